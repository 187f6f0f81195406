"""Solutions and inverses of positive semidefinite normal equations."""

import numpy as np
from scipy.linalg import lapack

from ..dtypes import ComplexArray, FloatArray
from .jit import compiled
from .simd import add_scaled, lane_count, load, store, zero
from .small_matrices import aligned

# Shares of the diagonal, tried in turn. The first lets coincident paths through.
RIDGES = (1e-12, 1e-8, 1e-4, 1.0)


@compiled
def solve(matrix: FloatArray, extra: FloatArray, right: FloatArray) -> FloatArray:
    """Solve (matrix + diag(extra)) x = right for a vector."""
    size = len(matrix)
    rows, result = _factored(matrix, extra, right), np.empty(size)
    for i in range(size - 1, -1, -1):
        total = rows[i, size]
        for k in range(size - 1, i, -1):
            total -= rows[i, k] * result[k]
        result[i] = total / rows[i, i]
    return result


@compiled
def real_form(matrix: ComplexArray) -> FloatArray:
    """The matrix that does the same to a vector whose real and imaginary parts take turns."""
    real = np.empty((2 * len(matrix), 2 * len(matrix)))
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            real[2 * i, 2 * j] = real[2 * i + 1, 2 * j + 1] = matrix[i, j].real
            real[2 * i + 1, 2 * j], real[2 * i, 2 * j + 1] = matrix[i, j].imag, -matrix[i, j].imag
    return real


def inverse_root(matrix: FloatArray, extra: FloatArray) -> FloatArray:
    """The lower triangular H for which H^T H is the inverse of matrix + diag(extra)."""
    upper = np.triu(_factored(matrix, extra, extra)[:, : len(matrix)])
    return lapack.dtrtri(upper)[0].T if len(matrix) else upper


@compiled
def invert(matrix: FloatArray, extra: FloatArray) -> FloatArray:
    """The inverse of matrix + diag(extra), from its last row up (Takahashi's recursion)."""
    size, lanes = len(matrix), lane_count(matrix)
    rows, inverse = _factored(matrix, extra, extra), np.empty((size, size))
    for i in range(size - 1, -1, -1):
        total = scale = -1 / rows[i, i]
        for column in range(i + 1, size, 2 * lanes):
            s0 = s1 = zero(rows)
            for k in range(i + 1, size):
                weight = rows[np.uint64(i), np.uint64(k)]
                s0 = add_scaled(s0, load(inverse, k, column), weight)
                s1 = add_scaled(s1, load(inverse, k, column + lanes), weight)
            store(inverse, i, column, s0 * scale)
            store(inverse, i, column + lanes, s1 * scale)
        for k in range(i + 1, size):
            inverse[k, i] = inverse[i, k]
            total += rows[i, k] * inverse[i, k]
        inverse[i, i] = total * scale
    return inverse


@compiled
def _factored(matrix: FloatArray, extra: FloatArray, right: FloatArray) -> FloatArray:
    """Cholesky's upper factor U, and beside it U^-T `right`; what lies under U is not defined.

    Parameters that the data say nothing about get a unit diagonal, and so stay put.
    """
    size, lanes = len(matrix), lane_count(matrix)
    rows = aligned(size, size + 1 + -(size + 1) % (2 * lanes), matrix)
    for ridge in RIDGES:
        for i in range(size):
            for column in range(0, rows.shape[1], lanes):
                store(rows, i, column, load(matrix, i, column))
            rows[i, size] = right[i]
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


@compiled
def inverse_factors(matrices: FloatArray) -> FloatArray:
    """The inverse lower Cholesky factors of many small matrices; NaN for one that has none."""
    inverse, size = np.zeros(matrices.shape), matrices.shape[1]
    along = np.empty(size)
    for n in range(len(matrices)):
        for i in range(size):
            pivot = matrices[n, i, i]
            for j in range(i):
                total = 0.0
                for k in range(j + 1):
                    total += inverse[n, j, k] * matrices[n, i, k]
                along[j], pivot = total, pivot - total * total
            inverse[n, i, i] = scale = 1 / np.sqrt(pivot) if pivot > 0 else np.nan
            for j in range(i):
                for k in range(j + 1):
                    inverse[n, i, k] -= along[j] * scale * inverse[n, j, k]
    return inverse


@compiled
def posteriors(information: FloatArray, std: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Covariances (case, n, n) under priors of deviations `std` (case, n), where 0 holds a value.

    Also the log of the share of the prior's volume that each leaves.
    """
    (count, size), scaled = std.shape, np.empty(information.shape)
    for n in range(count):
        for i in range(size):
            for j in range(i + 1):
                value = information[n, i, j] * std[n, i] * std[n, j]
                scaled[n, i, j] = value if np.isfinite(value) else 0.0
            scaled[n, i, i] += 1 + 1e-13 * abs(scaled[n, i, i])
    root, volume = inverse_factors(scaled), np.empty(count)
    for n in range(count):
        share = 1.0
        for i in range(size):
            share *= root[n, i, i]
            for j in range(i + 1):
                total = 0.0
                for k in range(i, size):
                    total += root[n, k, i] * root[n, k, j]
                scaled[n, i, j] = scaled[n, j, i] = total * std[n, i] * std[n, j]
        volume[n] = np.log(share)
    return scaled, volume
