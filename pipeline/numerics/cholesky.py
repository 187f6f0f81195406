"""Solutions and inverses of positive semidefinite normal equations."""

import numpy as np

from ..dtypes import FloatArray
from .jit import compiled
from .simd import add_scaled, lane_count, load, store, zero
from .small_matrices import aligned, multiply, transposed

# Shares of the diagonal, tried in turn. The first lets coincident paths through.
RIDGES = (1e-12, 1e-8, 1e-4, 1.0)


@compiled
def solve(matrix: FloatArray, extra: FloatArray, right: FloatArray) -> FloatArray:
    """Solve (matrix + diag(extra)) x = right for a vector."""
    size = len(matrix)
    rows, result = _factored(matrix, extra, right.reshape(size, 1)), np.empty(size)
    for i in range(size - 1, -1, -1):
        total, row, known = rows[i, size], rows[i, i + 1 : size], result[i + 1 :]
        for k in range(len(row)):
            total -= row[k] * known[k]
        result[i] = total / rows[i, i]
    return result


@compiled
def inverse_root(matrix: FloatArray, extra: FloatArray) -> FloatArray:
    """The lower triangular H for which H^T H is the inverse of matrix + diag(extra)."""
    size = len(matrix)
    root = np.zeros((size, size))
    for i in range(size):
        root[i, i] = 1
    rows = _factored(matrix, extra, root)
    for i in range(size):
        for k in range(size):
            root[i, k] = rows[i, size + k]
    return root


@compiled
def invert(matrix: FloatArray, extra: FloatArray) -> FloatArray:
    """The inverse of matrix + diag(extra)."""
    root = inverse_root(matrix, extra)
    return multiply(transposed(root), root)


@compiled
def _factored(matrix: FloatArray, extra: FloatArray, right: FloatArray) -> FloatArray:
    """Cholesky's upper factor U, and beside it U^-T `right`; what lies under U is not defined.

    Parameters that the data say nothing about get a unit diagonal, and so stay put.
    """
    size, lanes = len(matrix), lane_count(matrix)
    width = size + right.shape[1]
    rows = aligned(size, width + -width % (2 * lanes), matrix)
    for ridge in RIDGES:
        for i in range(size):
            for k in range(size):
                rows[i, k] = matrix[i, k]
            for k in range(rows.shape[1] - size):
                rows[i, np.uint64(size + k)] = right[i, k] if size + k < width else 0.0
            rows[i, i] = abs(matrix[i, i]) * (1 + ridge) + extra[i] + (matrix[i, i] == 0)
        if _eliminate(rows):
            return rows
    raise np.linalg.LinAlgError("the normal equations are not finite")


@compiled
def _eliminate(rows: FloatArray) -> bool:
    """Row by row, in place. False if a pivot is not positive."""
    lanes = lane_count(rows)
    for i in range(len(rows)):
        first = i - i % (2 * lanes)
        for column in range(first, rows.shape[1], 2 * lanes):
            s0 = s1 = zero(rows)
            for k in range(i):
                above = rows[k, np.uint64(i)]
                s0 = add_scaled(s0, load(rows, k, column), above)
                s1 = add_scaled(s1, load(rows, k, column + lanes), above)
            store(rows, i, column, load(rows, i, column) - s0)
            store(rows, i, column + lanes, load(rows, i, column + lanes) - s1)
        if not rows[i, i] > 0:
            return False
        scale = 1 / np.sqrt(rows[i, i])
        for k in range(first, i):  # these would grow without bound
            rows[i, k] = 0
        for column in range(first, rows.shape[1], lanes):
            store(rows, i, column, load(rows, i, column) * scale)
    return True
