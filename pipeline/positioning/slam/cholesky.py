"""Sparse linear least squares whose variables live for a while, with marginal covariances.

This is the frontal method (Irons 1970): the variables are eliminated in their order, and only those
that are coupled to an eliminated one are held, each in a slot of one dense matrix. The marginal
covariances follow from the backward recursion of Takahashi et al. (1973). Time and memory are
linear in the variables.
"""

from collections.abc import Sequence

import numpy as np

from ...dtypes import FloatArray, IntArray
from ...numerics.jit import compiled, kernel
from ...numerics.simd import add_scaled, lane_count, load, store, zero

ROUNDING = 1e-14  # of the diagonal: added to it, and raised if a pivot still is not positive


class FrontalCholesky:
    """The normal equations of batches of factors, with a border of variables that stays.

    Attributes:
        reduced: The border's matrix once the variables are eliminated (the Schur complement).
        log_determinant: Of the variables' own matrix.
    """

    def __init__(
        self, columns: Sequence[IntArray], groups: IntArray, size: int, border: int
    ) -> None:
        """Plan the elimination.

        Args:
            columns: For each batch, each factor's variables (factor, n); -1 leaves one out.
            groups: The first variables of those whose joint covariance is wanted.
            size: Variables. The border's follow them.
            border: How many those are.
        """
        self.columns = [np.ascontiguousarray(each, np.int64) for each in columns]
        self.size, self.border, index = size, border, np.arange(size)
        first = np.zeros(size + border + 1, int)  # the step at which each enters the front
        first[:size] = groups[np.searchsorted(groups, index, "right") - 1]
        for each in self.columns:
            np.minimum.at(first, each.ravel(), (each % len(first)).min(1).repeat(each.shape[1]))
        order = np.argsort(first[:size], kind="stable")
        held = int((index + 1 - first[order]).max(initial=0))
        # Each that enters takes over the slot that has been free for longest.
        founder = np.empty(size, int)
        founder[order] = np.where(index < held, order, index - held)
        for _ in range(size.bit_length()):
            founder = founder[founder]
        self.slot = np.r_[border + np.argsort(order)[founder], np.arange(border)]
        self.width = border + held + -(border + held) % 8

    def factorize(self, jacobians: Sequence[FloatArray], ridge: FloatArray) -> None:
        """Take each batch's Jacobians (factor, row, n), and a `ridge` on the variables."""
        size, border = self.size, self.border
        for power in range(9):
            rows = np.zeros((size + border, self.width))
            for each, columns in zip(jacobians, self.columns, strict=True):
                _assemble(
                    np.ascontiguousarray(each).reshape(-1, each.shape[2]), columns, self.slot, rows
                )
            rows[np.arange(size), self.slot[:size]] *= 1 + ROUNDING * 100.0**power
            self.pivots, front = ridge.copy(), np.zeros((self.width, self.width))
            if _eliminate(rows, self.slot, self.pivots, front):
                break
        own = rows[size:, :border]
        self.rows, self.reduced = rows[:size], front[:border, :border] + own + np.triu(own, 1).T
        self.log_determinant = float(np.log(self.pivots).sum())

    def solve(self) -> FloatArray:
        """The least-squares fit of the variables to each of the border's columns."""
        return _back_substitute(self.rows, self.slot, -np.eye(self.width, self.border), np.zeros(0))

    def marginals(self, *wanted: IntArray) -> list[FloatArray]:
        """Covariances (group, n, n), given the border, for each index (group, n); -1 gives 0."""
        stored = _back_substitute(self.rows, self.slot, np.zeros((self.width,) * 2), self.pivots)
        found = []
        for at in wanted:
            early = np.minimum(at[..., None], at[:, None])
            late = np.maximum(at[..., None], at[:, None])
            found.append(np.where(early >= 0, stored[early, self.slot[late]], 0))
        return found


@compiled
def _assemble(jacobian: FloatArray, columns: IntArray, slot: IntArray, rows: FloatArray) -> None:
    """Add each product of two columns to the earlier variable's row, at the later one's slot."""
    height, width = len(jacobian) // max(len(columns), 1), columns.shape[1]
    packed, products = np.zeros((height, width + -width % 8)), np.empty((1, width + -width % 8))
    order, places = np.empty(width, np.int64), np.empty(width, np.int64)
    for factor in range(len(columns)):
        count = 0
        for a in range(width):  # the variables that it has, in ascending order
            if columns[factor, a] >= 0:
                place, count = count, count + 1
                while place and columns[factor, order[place - 1]] > columns[factor, a]:
                    order[place], place = order[place - 1], place - 1
                order[place] = a
        for a in range(count):
            places[a] = slot[columns[factor, order[a]]]
            for row in range(height):
                value = jacobian[factor * height + row, order[a]]
                packed[row, a] = value if np.isfinite(value) else 0.0
        first = 0
        for a in range(count):
            early = columns[factor, order[a]]
            first = first if columns[factor, order[first]] == early else a
            for b in range(first - first % lane_count(packed), count, lane_count(packed)):
                total = zero(packed)
                for row in range(height):
                    total = add_scaled(total, load(packed, row, b), packed[row, a])
                store(products, 0, b, total)
            for b in range(first, count):
                rows[np.uint64(early), np.uint64(places[b])] += products[0, np.uint64(b)]


@kernel
def _eliminate(rows: FloatArray, slot: IntArray, pivots: FloatArray, front: FloatArray) -> bool:
    """Turn `rows` into minus those of U, and the ridge in `pivots` into D, for U^T D U.

    The diagonal of U is left out. False if a pivot is not positive.
    """
    for k in range(len(pivots)):
        own = slot[k]
        pivots[k] += rows[k, own] + front[own, own]
        if not pivots[k] > 0:
            return False
        for j in range(0, len(front), lane_count(front)):
            store(rows, k, j, (load(rows, k, j) + load(front, own, j)) * (-1 / pivots[k]))
            store(front, own, j, zero(front))
        rows[k, own] = 0
        for i in range(len(front)):
            if rows[k, i] != 0:
                weight = -rows[k, i] * pivots[k]
                for j in range(0, len(front), lane_count(front)):
                    store(front, i, j, add_scaled(load(front, i, j), load(rows, k, j), weight))
            front[i, own] = 0
    return True


@compiled
def _back_substitute(
    rows: FloatArray, slot: IntArray, front: FloatArray, pivots: FloatArray
) -> FloatArray:
    """Each variable's row, from those of the later ones in `front`: with `pivots`, covariances."""
    result = np.zeros((len(rows), front.shape[1]))
    for k in range(len(rows) - 1, -1, -1):
        for i in range(len(front)):
            weight = rows[k, i]
            if weight != 0:
                for j in range(0, front.shape[1], lane_count(front)):
                    store(result, k, j, add_scaled(load(result, k, j), load(front, i, j), weight))
        if len(pivots):
            variance = 1 / pivots[k]
            for i in range(len(front)):
                variance += rows[k, i] * result[k, i]
                front[i, slot[k]] = result[k, i]
            result[k, slot[k]] = variance
        for j in range(0, front.shape[1], lane_count(front)):
            store(front, slot[k], j, load(result, k, j))
    return result
