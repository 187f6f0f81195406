"""The scan of one end: which directions and Doppler shifts match its ports' values.

The values are matched against a grid of responses (Bartlett's spectrum), and Gauss-Newton steps
take a peak off that grid. Each function serves many sets of values, each with a row of `omega`.
"""

import numpy as np

from ...dtypes import ComplexArray, FloatArray, IntArray
from ...numerics.cholesky import solve
from ...numerics.jit import compiled
from ...numerics.small_matrices import add_row, inner, real_product, scale_row
from ...sounder.parameters import DOPPLER
from .ends import End

POWER_STEPS = 3  # enough for a path at the detection threshold to dominate the iteration
CONTENDER = 0.65  # of the best match: the grids in direction and Doppler lose less than this
POINTS_PER_PEAK = 9  # of the highest, among which each peak is sought
ADJACENT, OWN_PEAK = 1.7, 2.0  # grid steps: to a point's neighbours, and from a path to its peak
MATCHES = 1 << 15  # that are worked out at a time, and stay in the cache


@compiled
def dominant(matrices: ComplexArray) -> ComplexArray:
    """The unit combination of each matrix's rows that has the most energy, by power iteration."""
    count, rows, columns = matrices.shape
    vectors, weights = np.zeros((count, columns), np.complex128), np.empty(rows, np.complex128)
    for n in range(count):
        matrix, best, most = matrices[n], 0, -1.0
        for row in range(rows):
            own = real_product(matrix, row, row)
            if own > most:
                best, most = row, own
        add_row(vectors, n, matrix, best, 1 + 0j)
        for _ in range(POWER_STEPS if rows > 1 else 0):
            energy = 1e-300
            for row in range(rows):
                weights[row] = inner(matrix, row, vectors, n)
                energy += weights[row].real ** 2 + weights[row].imag ** 2
            scale_row(vectors, n, 0.0)
            for row in range(rows):
                add_row(vectors, n, matrix, row, weights[row] * (1 / np.sqrt(energy)))
    return vectors


def peaks(
    end: End,
    targets: ComplexArray,
    omega: FloatArray,
    most: int = 1,
    *,
    swept: bool = False,
    least: FloatArray | None = None,
    others: bool = False,
) -> tuple[IntArray, FloatArray]:
    """The `most` highest peaks for each of `targets` (n, port): whose each is, and its `omega`.

    Args:
        swept: Whether to try the end's Doppler shifts, or to keep to those of `omega`.
        least: For each target, the energy under which a peak is of no interest.
        others: Whether to leave out the peak at `omega` itself.
    """
    grid, shifts = end.grid, end.shifts if swept else None
    probes = targets[:, None]
    own = np.zeros((len(omega), grid.places.shape[1] + 1 if others else 0))
    if shifts is not None:
        probes = probes * end.steadying
    elif end.time is not None:
        probes = probes * np.exp(-2j * np.pi * omega[:, DOPPLER, None, None] * end.time)
    if others:
        own[:, :-1] = end.manifold.places(omega[:, end.columns], grid.steps)
        if shifts is not None:
            own[:, -1] = (omega[:, DOPPLER] - shifts[0]) / (shifts[1] - shifts[0])
    found = np.empty((len(omega), most), np.int64)
    least = np.zeros(len(own)) if least is None else least
    count = max(MATCHES // (probes.shape[1] * len(grid.weight)), 1)
    for first in range(0, len(omega), count):
        some = slice(first, first + count)
        match = grid.match(probes[some])
        _peaks(match, grid.weight, grid.places, least[some], own[some], found[some])
    which, rank = (found >= 0).nonzero()
    (shift, point), omega = np.divmod(found[which, rank], len(grid.weight)), omega[which]
    omega[:, end.columns] = grid.coordinates[point]
    if shifts is not None:
        omega[:, DOPPLER] = shifts[shift]
    return which, omega


@compiled
def _peaks(
    match: ComplexArray,
    weight: FloatArray,
    places: FloatArray,
    least: FloatArray,
    own: FloatArray,
    found: IntArray,
) -> None:
    """Fill each row of `found` with indices into (shift, point), and then with -1.

    Args:
        match: (n, shift, polarization, point).
        own: For each, the place and the index of the shift whose peak is left out; or no columns.
    """
    count, shifts, polarizations, points = match.shape
    power, most = np.empty(shifts * points, np.float32), found.shape[1]
    ranks = power.view(np.int32)  # ordered alike, but their maximum vectorizes
    where = np.empty((POINTS_PER_PEAK * most + 1, places.shape[1] + 1))
    for n in range(count):
        for shift in range(shifts):
            energy = power[shift * points : (shift + 1) * points]
            for polarization in range(polarizations):
                values, kept = match[n, shift, polarization], np.float32(polarization > 0)
                for i in range(points):
                    square = (values[i].real ** 2 + values[i].imag ** 2) * weight[i]
                    energy[i] = square + energy[i] if kept else square
        top = np.int32(0)
        for i in range(len(ranks)):
            top = max(top, ranks[i])
        highest = float(np.int32(top).view(np.float32))
        floor = max(least[n], highest * (CONTENDER if most > 1 else 1 - 1e-9))
        high, filled = largest(power, POINTS_PER_PEAK * most, floor), 0
        for k in range(own.shape[1]):
            where[0, k] = own[n, k]
        for i in range(1, len(high) + 1):
            where[i, -1], point = divmod(high[i - 1], points)
            for k in range(places.shape[1]):
                where[i, k] = places[point, k]
            peak = filled < most
            for j in range(0 if own.shape[1] else 1, i):  # it has no higher point beside it
                square, steps = 0.0, ADJACENT if j else OWN_PEAK
                for k in range(places.shape[1]):
                    square += (where[i, k] - where[j, k]) ** 2
                peak &= square >= steps**2 or abs(where[i, -1] - where[j, -1]) >= steps
            if peak:
                found[n, filled], filled = high[i - 1], filled + 1
        for k in range(filled, most):
            found[n, k] = -1


@compiled
def largest(values: FloatArray, most: int, above: float) -> IntArray:
    """Indices of the largest values, at most so many, the largest first."""
    chosen, count = np.empty(most + 1, np.int64), 0
    for index in range(len(values)):
        if values[index] > above:
            place = count
            while place > 0 and values[chosen[place - 1]] < values[index]:
                chosen[place], place = chosen[place - 1], place - 1
            chosen[place], count = index, min(count + 1, most)
    return chosen[:count]


def polished(
    end: End, targets: ComplexArray, omega: FloatArray, frames: ComplexArray, ridge: float
) -> FloatArray:
    """`omega` after a Gauss-Newton step towards `targets` (n, port), of at most the grids' own.

    Args:
        frames: `End.frames` at `omega`.
        ridge: On the Hessian in units of the steps, which for a lone path is a few tenths.
    """
    step, moved = _steps(frames, targets, end.strides, ridge), omega.copy()
    moved[:, end.columns] = end.manifold.moved(omega[:, end.columns], step[:, :2])
    if end.shifts is not None:
        moved[:, DOPPLER] += step[:, 2]
    return moved


@compiled
def _steps(
    frames: ComplexArray, targets: ComplexArray, strides: FloatArray, ridge: float
) -> FloatArray:
    size, (count, _, polarizations, ports) = len(strides), frames.shape
    steps, slopes = np.empty((count, size)), np.zeros((size, ports), np.complex128)
    hessian, pull, extra = np.empty((size, size)), np.empty(size), np.empty(size)
    for n in range(count):
        for i in range(size):
            scale_row(slopes, i, 0.0)
            extra[i] = 1e-300
            for own in range(polarizations):
                gain = inner(frames[n, 0], own, targets, n)
                extra[i] += ridge * (gain.real**2 + gain.imag**2)
                add_row(slopes, i, frames[n, i + 1], own, gain * strides[i])
            pull[i] = inner(slopes, i, targets, n).real
            for j in range(i + 1):
                hessian[i, j] = hessian[j, i] = real_product(slopes, i, j)
        step, longest = solve(hessian, extra, pull), 1.0
        for i in range(size):
            longest = max(longest, abs(step[i]))
        for i in range(size):
            steps[n, i] = step[i] * strides[i] / longest
    return steps
