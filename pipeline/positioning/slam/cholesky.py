"""Cholesky factors of a sparse matrix whose variables live for a while, and its inverse's blocks.

This is the frontal method (Irons 1970): the variables are eliminated in blocks, and only those
that a block couples to are held, as one dense matrix. The marginal covariances follow from the
backward recursion of Takahashi et al. (1973). Time and memory are linear in the variables.
"""

from typing import Any, TypeAlias

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from beamtrack.pipeline.dtypes import FloatArray, IntArray

Sparse: TypeAlias = Any  # a SciPy array in compressed rows
BLOCK = 48  # variables eliminated at once: fewer cost more calls, more cost more arithmetic
ROUNDING = 1e-14  # added to the unit diagonal, and raised if a pivot still is not positive


class SparseCholesky:
    """The factors of a symmetric positive definite matrix."""

    def __init__(self, matrix: Sparse, groups: IntArray) -> None:
        """Factorize; `groups` are the first variables of those whose covariance is wanted."""
        size = matrix.shape[0]
        self.scale = 1 / np.sqrt(matrix.diagonal())
        self.edges = np.r_[groups[np.diff(groups // BLOCK, prepend=-1) > 0], size]
        self.roots: list[FloatArray] = []  # inverse factors of the pivot blocks
        self.couplings: list[FloatArray] = []
        self.later: list[IntArray] = []  # the variables that each block is coupled to
        rows = np.repeat(np.arange(size), np.diff(matrix.indptr))
        values = matrix.data * self.scale[rows] * self.scale[matrix.indices]
        held, update, place = np.zeros(0, int), np.zeros((0, 0)), np.zeros(size, int)
        for start, stop in zip(self.edges[:-1].tolist(), self.edges[1:].tolist(), strict=True):
            own, count = slice(matrix.indptr[start], matrix.indptr[stop]), stop - start
            ahead = matrix.indices[own] >= start
            columns = matrix.indices[own][ahead]
            members = np.union1d(
                np.concatenate([np.arange(start, stop), held]), columns[columns >= stop]
            )
            place[members] = np.arange(len(members))
            front = np.zeros((len(members), len(members)))
            front[place[held, None], place[held]] = update
            front[rows[own][ahead] - start, place[columns]] += values[own][ahead]
            root = _inverse_root(front[:count, :count])
            coupling = root @ front[:count, count:]
            held, update = members[count:], front[count:, count:] - coupling.T @ coupling
            self.roots.append(root)
            self.couplings.append(coupling)
            self.later.append(held)

    @property
    def log_determinant(self) -> float:
        """Of the matrix."""
        pivots = np.concatenate([self.scale, *(root.diagonal() for root in self.roots)])
        return float(-2 * np.log(pivots + 1e-300).sum())

    def solve(self, right: FloatArray) -> FloatArray:
        """The matrix's inverse times `right`, (variable, column)."""
        x = right * self.scale[:, None]
        blocks = list(
            zip(
                map(slice, self.edges, self.edges[1:]),
                self.roots,
                self.couplings,
                self.later,
                strict=True,
            )
        )
        for own, root, coupling, later in blocks:
            x[own] = root @ x[own]
            x[later] -= coupling.T @ x[own]
        for own, root, coupling, later in reversed(blocks):
            x[own] = root.T @ (x[own] - coupling @ x[later])
        return x * self.scale[:, None]

    def marginals(self, *wanted: IntArray) -> list[FloatArray]:
        """The inverse's blocks (group, n, n) for each index (group, n); -1 gives zeros."""
        width = int(np.diff(self.edges).max(initial=1))
        stored = np.zeros((len(self.scale) + 1, width))
        members, front = np.zeros(0, int), np.zeros((0, 0))
        for k in range(len(self.roots) - 1, -1, -1):
            start, stop = self.edges[k : k + 2]
            root, later, count = self.roots[k], self.later[k], stop - start
            place, gain = np.searchsorted(members, later), root.T @ self.couplings[k]
            rest = front[place[:, None], place]
            members = np.concatenate([np.arange(start, stop), later])
            front = np.empty((len(members), len(members)))
            front[count:, count:], front[:count, count:] = rest, -gain @ rest
            front[count:, :count] = front[:count, count:].T
            front[:count, :count] = root.T @ root - front[:count, count:] @ gain.T
            stored[start:stop, :count] = front[:count, :count]
        column = np.arange(len(self.scale)) - np.repeat(self.edges[:-1], np.diff(self.edges))
        column, scale = np.r_[column, 0], np.r_[self.scale, 0]
        return [
            stored[index[:, :, None], column[index][:, None]]
            * scale[index][:, :, None]
            * scale[index][:, None]
            for index in wanted
        ]


def _inverse_root(block: FloatArray) -> FloatArray:
    """The inverse of the lower Cholesky factor."""
    for jitter in ROUNDING * 100.0 ** np.arange(9):
        root, failed = dpotrf(block + jitter * np.eye(len(block)), lower=True)
        if not failed:
            return np.asarray(dtrtri(root, lower=True)[0])
    return np.zeros_like(block)
