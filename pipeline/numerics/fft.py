"""The FFT of many rows at once, with its result by bin.

SciPy's transform and a transposition take up to twice as long. This one carries a
vector of rows through each butterfly, and so transposes on the way.
"""

import math
from functools import lru_cache

import numpy as np
import scipy  # its `fft` is loaded if it is needed

from ..dtypes import ComplexArray, IntArray
from .jit import compiled
from .simd import add_scaled, interleave, load, store, times_i
from .small_matrices import aligned

RADICES = (4, 2, 3, 5)  # lengths with other factors are left to SciPy, as is double precision
ROWS = 8  # that one vector carries
GROUPS = 4  # vectors written side by side: memory likes runs
COS_72, COS_144 = math.cos(0.4 * math.pi), math.cos(0.8 * math.pi)
SIN_72, SIN_144, SIN_120 = math.sin(0.4 * math.pi), math.sin(0.8 * math.pi), math.sqrt(0.75)


def fft_by_bin(rows: ComplexArray) -> ComplexArray:
    """`scipy.fft.fft(rows).T` as a C-contiguous matrix, (bin, row)."""
    if rows.dtype != np.complex64 or (plan := _plan(rows.shape[1])) is None:
        return np.ascontiguousarray(scipy.fft.fft(rows).T)
    return _transform(np.ascontiguousarray(rows), *plan)


@lru_cache(maxsize=8)
def _plan(size: int) -> tuple[IntArray, IntArray, ComplexArray] | None:
    """Each pass's radix, each sample's place before the first pass, and the roots of unity."""
    radices, rest = [], size
    for radix in RADICES:
        while rest % radix == 0:
            radices.append(radix)
            rest //= radix
    if rest > 1 or size == 1:
        return None
    radices.reverse()
    places = np.arange(size).reshape(radices[::-1]).T.ravel()
    roots = np.exp(-2j * np.pi * np.arange(size) / size).astype(np.complex64)
    return np.array(radices, np.int64), np.r_[places, [size] * ROWS], roots


@compiled
def _transform(
    rows: ComplexArray, radices: IntArray, places: IntArray, roots: ComplexArray
) -> ComplexArray:
    """Cooley and Tukey's decimation in time, in place on a few rows at a time."""
    count, size = rows.shape
    result, room = aligned(size, count, rows), size + 1
    works = aligned(GROUPS * room, ROWS, rows)
    for left in range(0, count, GROUPS * ROWS):
        groups = min(GROUPS, -((left - count) // ROWS))
        for group in range(groups):
            work = works[group * room : (group + 1) * room]
            _transpose(rows, left + group * ROWS, places, work)
            span = 1
            for radix in radices:
                _join(work, radix, span, roots)
                span *= radix
        for k in range(size):
            for group in range(groups):
                store(result, k, left + group * ROWS, load(works, group * room + k, 0))
    return result


@compiled
def _transpose(rows: ComplexArray, first: int, places: IntArray, work: ComplexArray) -> None:
    """Put column k of the rows from `first` on into row `places[k]` of `work`."""
    last, work = len(rows) - 1, work.reshape(len(work), ROWS)
    for k in range(0, rows.shape[1], ROWS):
        a, b = load(rows, first, k), load(rows, min(first + 1, last), k)
        c, d = load(rows, min(first + 2, last), k), load(rows, min(first + 3, last), k)
        e, f = load(rows, min(first + 4, last), k), load(rows, min(first + 5, last), k)
        g, h = load(rows, min(first + 6, last), k), load(rows, min(first + 7, last), k)
        for _ in range(3):  # three perfect shuffles transpose eight by eight
            (a, b), (c, d), (e, f), (g, h) = (
                interleave(a, e), interleave(b, f), interleave(c, g), interleave(d, h)
            )  # fmt: skip
        for i, vector in enumerate((a, b, c, d, e, f, g, h)):
            store(work, places[np.uint64(k + i)], 0, vector)


@compiled
def _join(work: ComplexArray, radix: int, span: int, roots: ComplexArray) -> None:
    """One pass, in which each `radix` neighbouring transforms of length `span` become one."""
    work = work.reshape(len(work), ROWS)  # lets the compiler know the width
    step = len(roots) // (radix * span)
    for k in range(span):
        once, twice = roots[k * step], roots[min(2, radix - 1) * k * step]
        thrice, last = roots[min(3, radix - 1) * k * step], roots[(radix - 1) * k * step]
        if radix == 2:
            for start in range(step):
                i = k + start * radix * span
                a, b = load(work, i, 0), load(work, i + span, 0) * once
                store(work, i, 0, a + b)
                store(work, i + span, 0, a - b)
        elif radix == 3:
            for start in range(step):
                i = k + start * radix * span
                a, b = load(work, i, 0), load(work, i + span, 0) * once
                c = load(work, i + 2 * span, 0) * twice
                even, odd = add_scaled(a, b + c, -0.5), times_i(b - c) * SIN_120
                store(work, i, 0, a + (b + c))
                store(work, i + span, 0, even - odd)
                store(work, i + 2 * span, 0, even + odd)
        elif radix == 4:
            for start in range(step):
                i = k + start * radix * span
                a, b = load(work, i, 0), load(work, i + span, 0) * once
                c, d = load(work, i + 2 * span, 0) * twice, load(work, i + 3 * span, 0) * thrice
                store(work, i, 0, (a + c) + (b + d))
                store(work, i + span, 0, (a - c) - times_i(b - d))
                store(work, i + 2 * span, 0, (a + c) - (b + d))
                store(work, i + 3 * span, 0, (a - c) + times_i(b - d))
        else:
            for start in range(step):
                i = k + start * radix * span
                a, b = load(work, i, 0), load(work, i + span, 0) * once
                c, d = load(work, i + 2 * span, 0) * twice, load(work, i + 3 * span, 0) * thrice
                e = load(work, i + 4 * span, 0) * last
                outer, inner, across, within = b + e, c + d, times_i(b - e), times_i(c - d)
                store(work, i, 0, a + outer + inner)
                even = add_scaled(add_scaled(a, outer, COS_72), inner, COS_144)
                odd = add_scaled(across * SIN_72, within, SIN_144)
                store(work, i + span, 0, even - odd)
                store(work, i + 4 * span, 0, even + odd)
                even = add_scaled(add_scaled(a, outer, COS_144), inner, COS_72)
                odd = add_scaled(across * SIN_144, within, -SIN_72)
                store(work, i + 2 * span, 0, even - odd)
                store(work, i + 3 * span, 0, even + odd)
