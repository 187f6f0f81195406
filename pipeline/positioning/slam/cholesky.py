"""Sparse linear least squares whose variables live for a while, with marginal covariances.

This is the frontal method (Irons 1970): the variables are eliminated in blocks, and only those
that a block couples to are held, as one dense matrix. The marginal covariances follow from the
backward recursion of Takahashi et al. (1973). Time and memory are linear in the variables.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from beamtrack.pipeline.dtypes import FloatArray, IntArray

from ..ragged import spans

BLOCK = 48  # variables eliminated at once: fewer cost more calls, more cost more arithmetic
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
        self.size, total = size, size + border + 1  # the last takes what is left out
        self.edges = np.r_[groups[np.diff(groups // BLOCK, prepend=-1) > 0], size]
        count = len(self.edges) - 1
        last = np.minimum(np.searchsorted(self.edges, np.arange(total), "right"), count) - 1
        self.columns = [each % total for each in columns]
        entry, first = [last[each.min(1)] for each in self.columns], last.copy()
        for each, block in zip(self.columns, entry, strict=True):
            np.minimum.at(first, each.ravel(), np.repeat(block, each.shape[1]))
        variable, block = spans(first, last + 1)
        keys = np.sort(block * total + variable)
        start = np.searchsorted(keys, total * np.arange(count + 1))
        self.members = np.split(keys % total, start[1:-1])
        self.batches = []  # the factors' order, each block's share of them, and their places
        for each, block in zip(self.columns, entry, strict=True):
            order = np.argsort(block, kind="stable")
            block = block[order, None]
            place = np.searchsorted(keys, block * total + each[order]) - start[block]
            flat = (place * np.diff(start)[block])[..., None] + place[:, None]
            cuts = np.searchsorted(block[:, 0], np.arange(count + 1)) * each.shape[1] ** 2
            self.batches.append((order, cuts.tolist(), flat.ravel()))
        # Where the variables that a block leaves stand in the next.
        self.heirs = [np.zeros(0, int)] + [
            np.searchsorted(after, before[done:])
            for (before, after), done in zip(
                pairwise(self.members), np.diff(self.edges), strict=False
            )
        ]

    def factorize(self, jacobians: Sequence[FloatArray], ridge: FloatArray) -> None:
        """Take each batch's Jacobians (factor, row, n), and a `ridge` on the variables."""
        normals, diagonal = [], np.zeros(self.members[-1][-1] + 1)
        for each, columns, (order, _, _) in zip(jacobians, self.columns, self.batches, strict=True):
            normal = each.mT @ each
            diagonal += np.bincount(
                columns.ravel(), normal.diagonal(0, 1, 2).ravel(), len(diagonal)
            )
            normals.append(normal[order].ravel())
        self.roots: list[FloatArray] = []  # inverse factors of the pivot blocks
        self.couplings: list[FloatArray] = []
        update = np.zeros((0, 0))
        for k, (start, stop) in enumerate(pairwise(self.edges.tolist())):
            width, count, heirs = len(self.members[k]), stop - start, self.heirs[k]
            flat = np.zeros(width * width)
            flat[heirs[:, None] * width + heirs] = update
            for normal, (_, cuts, places) in zip(normals, self.batches, strict=True):
                np.add.at(flat, places[cuts[k] : cuts[k + 1]], normal[cuts[k] : cuts[k + 1]])
            flat[: count * width : width + 1] += ridge[start:stop]
            front = flat.reshape(width, width)
            root = _inverse_root(front[:count, :count], diagonal[start:stop])
            coupling = root @ front[:count, count:]
            update = front[count:, count:] - coupling.T @ coupling
            self.roots.append(root)
            self.couplings.append(coupling)
        self.reduced = update[:-1, :-1]
        pivots = np.concatenate([root.diagonal() for root in self.roots])
        self.log_determinant = float(-2 * np.log(pivots + 1e-300).sum())

    def solve(self) -> FloatArray:
        """The least-squares fit of the variables to each of the border's columns."""
        border = len(self.reduced)
        x = np.vstack([np.empty((self.size, border)), -np.eye(border + 1, border)])
        for k in range(len(self.roots) - 1, -1, -1):
            start, stop = self.edges[k : k + 2]
            later = x[self.members[k][stop - start :]]
            x[start:stop] = -self.roots[k].T @ (self.couplings[k] @ later)
        return x[: self.size]

    def marginals(self, *wanted: IntArray) -> list[FloatArray]:
        """Covariances (group, n, n), given the border, for each index (group, n); -1 gives 0."""
        stored = np.zeros((self.size + 1, int(np.diff(self.edges).max(initial=1))))
        rest = np.zeros((0, 0))
        for k in range(len(self.roots) - 1, -1, -1):
            start, stop = self.edges[k : k + 2]
            root, count, width = self.roots[k], stop - start, stop - start + len(rest)
            gain, front = root.T @ self.couplings[k][:, : len(rest)], np.empty((width, width))
            front[count:, count:], front[:count, count:] = rest, -gain @ rest
            front[count:, :count] = front[:count, count:].T
            front[:count, :count] = root.T @ root - front[:count, count:] @ gain.T
            stored[start:stop, :count] = front[:count, :count]
            heirs = self.heirs[k][self.heirs[k] < width]
            rest = front[heirs][:, heirs]
        column = np.r_[np.arange(self.size) - np.repeat(self.edges[:-1], np.diff(self.edges)), 0]
        return [stored[at[:, :, None], column[at][:, None]] * (at >= 0)[:, None] for at in wanted]


def _inverse_root(block: FloatArray, diagonal: FloatArray) -> FloatArray:
    """The inverse of the lower Cholesky factor."""
    for power in range(9):
        root, failed = dpotrf(block + np.diag(ROUNDING * 100.0**power * diagonal), lower=True)
        if not failed:
            return np.asarray(dtrtri(root, lower=True, overwrite_c=True)[0])
    return np.zeros_like(block)
