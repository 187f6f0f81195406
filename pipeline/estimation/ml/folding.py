"""The band folded about its middle, where a delay response is a cosine and a sine.

Two subcarriers u and l at the same distance from the middle give the coordinates x[u] + x[l] and
-j (x[u] - x[l]), in turn. On a symmetric band every filter for a delay is real in these, as in
unitary ESPRIT (Haardt and Nossek 1995), which halves the work. The real and imaginary parts of a
complex number then serve two filters.
"""

import math
from typing import Any

import numpy as np

from beamtrack.pipeline.dtypes import ComplexArray, FloatArray
from beamtrack.pipeline.numerics.jit import compiled
from beamtrack.pipeline.numerics.simd import (
    add_parts,
    interleave,
    lane_count,
    load,
    reverse,
    store,
    sum_lanes,
    times_i,
    zero,
)
from beamtrack.pipeline.numerics.small_matrices import aligned

from .band import Band

RUN = 256  # pairs of subcarriers at a time: they stay in the cache, and their sums stay exact


def folded_filters(filters: ComplexArray, band: Band) -> ComplexArray:
    """Filters (n, grid), with phases about the band's middle, in unitary folded coordinates.

    On a symmetric band each complex number holds a cosine's and a sine's real coordinate.
    """
    scale, first = band.fold[0], math.ceil(band.middle)
    upper = filters[:, first : first + len(scale)]
    if band.symmetric:
        return upper * (2 * scale)
    lower = filters[:, math.floor(band.middle) :: -1][:, : len(scale)]
    both = np.stack([(upper + lower) * scale, (lower - upper) * (1j * scale)], axis=2)
    return both.reshape(len(filters), -1)


def filtered(data: ComplexArray, filters: ComplexArray, band: Band) -> tuple[ComplexArray, ...]:
    """`data` (pair, grid) through `folded_filters`, (filter, pair), and the basis for the model.

    The model meets the same rounded filters as the data.
    """
    rows = filters.view(float)
    if not band.symmetric:
        rows = np.stack([filters.real, -filters.imag], axis=1).reshape(2 * len(filters), -1)
    weights, basis = _rounded(rows, band.fold, data)
    found = _folded_product(data, weights, band.middle)[: len(rows)]
    return found if band.symmetric else found[::2] + 1j * found[1::2], basis


@compiled
def _rounded(
    rows: FloatArray, fold: FloatArray, like: ComplexArray
) -> tuple[ComplexArray, ComplexArray]:
    """Real filters in both parts of numbers `like` the data, and what they make of a response.

    That is (cosine or sine, filter), with two of the `rows` in each complex number.
    """
    count, size = rows.shape
    weights = aligned(count + -count % 4, size, like)
    for i in range(len(weights)):
        for k in range(size):
            value = rows[i, k] * fold[0, k // 2] if i < count else 0.0
            weights[i, k] = complex(value, value)
    basis = aligned(size, (count + 1) // 2, np.empty((0, 0), np.complex128))
    for k in range(size // 2):
        even, odd = fold[1, k], fold[2, k]
        for i in range(basis.shape[1]):
            a, b = weights[2 * i, 2 * k].real, weights[2 * i + 1, 2 * k].real
            c, d = weights[2 * i, 2 * k + 1].real, weights[2 * i + 1, 2 * k + 1].real
            basis[2 * k, i] = complex(a * even + d * odd, b * even - c * odd)
            basis[2 * k + 1, i] = complex(c * even - b * odd, d * even + a * odd)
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
