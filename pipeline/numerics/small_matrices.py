"""Matrix products for compiled loops. At our sizes a call into BLAS costs more than its work."""

import numpy as np

from ..dtypes import ComplexArray, FloatArray
from .jit import compiled
from .simd import (
    BYTES,
    add_parts,
    add_scaled,
    conjugated,
    lane_count,
    load,
    store,
    sum_parts,
    times_i,
    zero,
)

TILE = 4  # rows of a product that share each load of the right factor
TINY = 64  # entries: finding a cache line would take longer than their arithmetic


@compiled
def aligned(rows: int, columns: int, like: ComplexArray) -> ComplexArray:
    """An empty matrix in the precision of `like`, which starts on a cache line unless tiny."""
    if rows * columns <= TINY:
        return np.empty((rows, columns), like.dtype)
    flat = np.empty(rows * columns + BYTES // like.itemsize, like.dtype)
    start = -np.int64(flat.ctypes.data) % BYTES // like.itemsize
    return flat[start : start + rows * columns].reshape(rows, columns)


@compiled
def multiply_into(
    left: ComplexArray, right: ComplexArray, out: ComplexArray, start: int, stop: int, width: int
) -> None:
    """Fill `out[start:stop, :width]`, and perhaps more of those rows, from `left @ right`.

    Columns of `left` beyond the rows of `right` count as zero.
    """
    lanes = lane_count(right)
    for first in range(start, stop, TILE):
        r0, r1 = np.uint64(first), np.uint64(min(first + 1, stop - 1))  # unsigned: no test for -1
        r2, r3 = np.uint64(min(first + 2, stop - 1)), np.uint64(min(first + 3, stop - 1))
        for column in range(0, width, 2 * lanes):
            s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = zero(right)
            if column + lanes >= width:  # one vector across
                for k in range(len(right)):
                    v = load(right, k, column)
                    s0, s1 = add_scaled(s0, v, left[r0, k]), add_scaled(s1, v, left[r1, k])
                    s2, s3 = add_scaled(s2, v, left[r2, k]), add_scaled(s3, v, left[r3, k])
            elif r1 == r0:  # one row down
                for k in range(len(right)):
                    v, w = load(right, k, column), load(right, k, column + lanes)
                    s0, t0 = add_scaled(s0, v, left[r0, k]), add_scaled(t0, w, left[r0, k])
            else:
                for k in range(len(right)):
                    v, w = load(right, k, column), load(right, k, column + lanes)
                    s0, t0 = add_scaled(s0, v, left[r0, k]), add_scaled(t0, w, left[r0, k])
                    s1, t1 = add_scaled(s1, v, left[r1, k]), add_scaled(t1, w, left[r1, k])
                    s2, t2 = add_scaled(s2, v, left[r2, k]), add_scaled(t2, w, left[r2, k])
                    s3, t3 = add_scaled(s3, v, left[r3, k]), add_scaled(t3, w, left[r3, k])
            # Where rows run out, the last is repeated; its own sums are written last.
            store(out, r3, column, s3)
            store(out, r3, column + lanes, t3)
            store(out, r2, column, s2)
            store(out, r2, column + lanes, t2)
            store(out, r1, column, s1)
            store(out, r1, column + lanes, t1)
            store(out, r0, column, s0)
            store(out, r0, column + lanes, t0)


@compiled
def multiply(left: ComplexArray, right: ComplexArray) -> ComplexArray:
    """`left @ right` for C-contiguous matrices, in the precision of `right`."""
    if left.shape[1] != len(right):
        raise ValueError("the shapes of a product's factors do not match")
    out = aligned(len(left), right.shape[1], right)
    multiply_into(left, right, out, 0, len(left), right.shape[1])
    return out


@compiled
def conjugate(matrix: ComplexArray) -> ComplexArray:
    """The complex conjugate."""
    result = np.empty(matrix.shape, matrix.dtype)
    for row in range(len(matrix)):
        for column in range(0, matrix.shape[1], lane_count(matrix)):
            store(result, row, column, conjugated(load(matrix, row, column)))
    return result


@compiled
def transposed(matrix: ComplexArray) -> ComplexArray:
    """The transpose, C-contiguous."""
    result = aligned(matrix.shape[1], matrix.shape[0], matrix)
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            result[j, i] = matrix[i, j]
    return result


@compiled
def gram(vectors: ComplexArray) -> ComplexArray:
    """Inner products of the rows, the first conjugated."""
    left, right, count = conjugate(vectors), transposed(vectors), len(vectors)
    out = aligned(count, count, vectors)
    for first in range(0, count, TILE):
        last = min(first + TILE, count)
        multiply_into(left, right, out, first, last, last)
    for i in range(count):
        for j in range(i - i % TILE):
            out[j, i] = out[i, j].conjugate()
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
def energy_of(matrix: ComplexArray) -> float:
    """The sum of the squared magnitudes."""
    return real_product(matrix.reshape(1, matrix.size), 0, 0)


@compiled
def inner(first: ComplexArray, row: int, second: ComplexArray, other: int) -> complex:
    """Inner product of a `row` of `first`, conjugated, with the row `other` of `second`."""
    real = imag = zero(first)
    for column in range(0, first.shape[1], lane_count(first)):
        ours, theirs = load(first, row, column), load(second, other, column)
        real, imag = add_parts(real, ours, theirs), add_parts(imag, times_i(ours), theirs)
    return complex(np.float64(sum_parts(real)), np.float64(sum_parts(imag)))


@compiled
def rounded_like(matrix: ComplexArray, like: ComplexArray) -> ComplexArray:
    """A copy in the precision of `like`."""
    result = aligned(len(matrix), matrix.shape[1], like)
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            result[i, j] = matrix[i, j]
    return result


def row_energy(rows: ComplexArray) -> FloatArray:
    """Squared length of each row; for callers that are not compiled."""
    return np.vecdot(rows, rows).real
