"""The band folded about its middle, where a delay response is a cosine and a sine.

Two subcarriers u and l at the same distance from the middle give the coordinates x[u] + x[l] and
-j (x[u] - x[l]), in turn. On a symmetric band every filter for a delay is real in these, as in
unitary ESPRIT (Haardt and Nossek 1995), which halves the work. The real and imaginary parts of a
complex number then serve two filters.
"""

import math
from typing import Any

import numpy as np

from ...dtypes import ComplexArray, FloatArray
from ...numerics.jit import compiled
from ...numerics.simd import (
    add_parts,
    interleave,
    lane_count,
    load,
    prefetch,
    reverse,
    store,
    sum_lanes,
    times_i,
    zero,
)
from ...numerics.small_matrices import aligned, multiply
from .band import Band

FEW_TERMS = 1024  # of a plain sum in single precision; beyond them BLAS is more exact
RUN = 256  # pairs of subcarriers at a time: they stay in the cache, and their sums stay exact


def upper_half(filters: ComplexArray, band: Band) -> ComplexArray:
    """Filters (n, grid) of a symmetric band, with phases about its middle, as real coordinates.

    These are unitary, and each complex number holds a cosine's and a sine's.
    """
    scale, first = band.fold[0], math.ceil(band.middle)
    return filters[:, first : first + len(scale)] * (2 * scale)


def filtered(data: ComplexArray, filters: ComplexArray, band: Band) -> tuple[ComplexArray, ...]:
    """`data` (pair, grid) through filters, (filter, pair), and the basis for the model.

    The basis is what the same rounded filters make of a response, (cosine or sine, filter).

    Args:
        filters: (filter, grid), or on a symmetric band their `upper_half`.
    """
    if band.symmetric:
        weights, basis = _real_filters(filters.view(float), band.fold, data)
        return _folded_product(data, weights, band.middle)[: len(filters)], basis
    rounded, basis = _complex_filters(filters, band.taper, band.middle, band.fold.shape[1], data)
    found = multiply(data, rounded) if len(rounded) <= FEW_TERMS else data @ rounded
    return np.array(found.T, complex, order="C"), basis


@compiled
def _complex_filters(
    filters: ComplexArray, taper: FloatArray, middle: float, half: int, like: ComplexArray
) -> tuple[ComplexArray, ComplexArray]:
    """Their conjugates (grid, filter) in the precision of `like`, and the basis."""
    count, size = filters.shape
    rounded, basis = aligned(size, count, like), aligned(2 * half, count, filters)
    for k in range(size):
        for i in range(count):
            rounded[k, i] = filters[i, k].conjugate()
    for k in range(half):
        upper, lower = math.ceil(middle) + k, math.floor(middle) - k
        up, down = taper[upper] * (upper > lower), taper[lower]
        for i in range(count):
            high, low = rounded[upper, i], rounded[lower, i]
            a, b, c, d = high.real * up, high.imag * up, low.real * down, low.imag * down
            basis[2 * k, i], basis[2 * k + 1, i] = complex(a + c, b + d), complex(d - b, a - c)
    return rounded, basis


@compiled
def _real_filters(
    filters: FloatArray, fold: FloatArray, like: ComplexArray
) -> tuple[ComplexArray, ComplexArray]:
    """The filters in both parts of numbers `like` the data; the basis, with two in each number."""
    count, size = filters.shape
    weights = aligned(count + -count % 4, size, like)
    for i in range(len(weights)):
        for k in range(size):
            value = filters[i, k] * fold[0, k // 2] if i < count else 0.0
            weights[i, k] = complex(value, value)
    basis = aligned(size, (count + 1) // 2, np.empty((0, 0), np.complex128))
    for k in range(size):
        for i in range(basis.shape[1]):
            first, second = weights[2 * i, k].real, weights[2 * i + 1, k].real
            basis[k, i] = complex(first * fold[1, k // 2], second * fold[1, k // 2])
    return weights, basis


@compiled
def _folded_product(data: ComplexArray, weights: ComplexArray, middle: float) -> ComplexArray:
    """(filter, pair), in tiles of four by four."""
    lanes, half, last = lane_count(data), weights.shape[1] // 2, len(data) - 1
    result = np.zeros((len(weights), len(data)), np.complex128)
    for start in range(0, half, RUN):
        count = min(RUN, half - start)
        up, down = math.ceil(middle) + start, math.floor(middle) - start
        work = aligned(4, 2 * count + -2 * count % lanes, data)
        work[:] = 0
        for first in range(0, len(data), 4):
            for i in range(4):
                row, whole = min(first + i, last), count - count % lanes
                for k in range(0, whole, lanes):
                    u, v = load(data, row, up + k), reverse(load(data, row, down - k - lanes + 1))
                    u, v = interleave(u + v, times_i(v - u))
                    store(work, i, 2 * k, u)
                    store(work, i, 2 * k + lanes, v)
                for k in range(whole, count):
                    high, low = data[row, up + k], data[row, down - k]
                    work[i, 2 * k], work[i, 2 * k + 1] = high + low, 1j * (low - high)
            for n in range(0, len(weights), 4):
                a = b = c = d = (zero(data), zero(data), zero(data), zero(data))
                for k in range(0, work.shape[1], lanes):
                    if not n:  # the next rows arrive during the arithmetic
                        for i in range(first + 4, first + 8):
                            prefetch(data, i, down - count + 1 + k)
                    own = load(work, 0, k), load(work, 1, k), load(work, 2, k), load(work, 3, k)
                    a = _added(a, own, load(weights, n, 2 * start + k))
                    b = _added(b, own, load(weights, n + 1, 2 * start + k))
                    c = _added(c, own, load(weights, n + 2, 2 * start + k))
                    d = _added(d, own, load(weights, n + 3, 2 * start + k))
                for j, (p, q, r, s) in enumerate((a, b, c, d)):
                    sums = sum_lanes(p), sum_lanes(q), sum_lanes(r), sum_lanes(s)
                    for i in range(min(4, len(data) - first)):
                        result[n + j, first + i] += sums[i]
    return result


@compiled
def _added(sums: tuple[Any, ...], vectors: tuple[Any, ...], weight: Any) -> tuple[Any, ...]:
    return (
        add_parts(sums[0], vectors[0], weight),
        add_parts(sums[1], vectors[1], weight),
        add_parts(sums[2], vectors[2], weight),
        add_parts(sums[3], vectors[3], weight),
    )
