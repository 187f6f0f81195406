"""Operations on rows for compiled loops, where a call into BLAS would cost more than its work."""

import numpy as np
from scipy import fft

from ..dtypes import ComplexArray, FloatArray
from .jit import compiled
from .simd import BYTES, add_parts, add_scaled, lane_count, load, store, sum_parts, times_i, zero


@compiled
def aligned(rows: int, columns: int, like: ComplexArray) -> ComplexArray:
    """An empty matrix in the precision of `like`, which starts on a cache line."""
    flat = np.empty(rows * columns + BYTES // like.itemsize, like.dtype)
    start = -np.int64(flat.ctypes.data) % BYTES // like.itemsize
    return flat[start : start + rows * columns].reshape(rows, columns)


@compiled
def gram(vectors: ComplexArray) -> ComplexArray:
    """Inner products of the rows, the first conjugated."""
    out = np.empty((len(vectors), len(vectors)), vectors.dtype)
    for i in range(len(vectors)):
        for j in range(i + 1):
            product = inner(vectors, i, vectors, j)
            out[i, j], out[j, i] = product, product.conjugate()
    return out


@compiled
def add_row(matrix: ComplexArray, row: int, source: ComplexArray, other: int, by: complex) -> None:
    """Add `by` times the row `other` of `source` to a `row` of `matrix`."""
    for k in range(0, matrix.shape[1], lane_count(matrix)):
        store(matrix, row, k, add_scaled(load(matrix, row, k), load(source, other, k), by))


@compiled
def scale_row(matrix: ComplexArray, row: int, by: complex) -> None:
    """Multiply a row in place."""
    for k in range(0, matrix.shape[1], lane_count(matrix)):
        store(matrix, row, k, load(matrix, row, k) * by)


@compiled
def real_product(matrix: ComplexArray, first: int, second: int) -> float:
    """The real part of the inner product of two rows."""
    total = zero(matrix)
    for column in range(0, matrix.shape[1], lane_count(matrix)):
        total = add_parts(total, load(matrix, first, column), load(matrix, second, column))
    return sum_parts(total)


@compiled
def inner(first: ComplexArray, row: int, second: ComplexArray, other: int) -> complex:
    """Inner product of a `row` of `first`, conjugated, with the row `other` of `second`."""
    real = imag = zero(first)
    for column in range(0, first.shape[1], lane_count(first)):
        ours, theirs = load(first, row, column), load(second, other, column)
        real, imag = add_parts(real, ours, theirs), add_parts(imag, times_i(ours), theirs)
    return complex(np.float64(sum_parts(real)), np.float64(sum_parts(imag)))


def fft_by_bin(rows: ComplexArray) -> ComplexArray:
    """The FFT of each row, as a C-contiguous matrix (bin, row)."""
    return np.ascontiguousarray(fft.fft(rows.T, axis=0))


def row_energy(rows: ComplexArray) -> FloatArray:
    """Squared length of each row; for callers that are not compiled."""
    return np.vecdot(rows, rows).real
