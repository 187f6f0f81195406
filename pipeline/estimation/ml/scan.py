"""The compiled scan of one end: which directions and Doppler shifts match its ports' values.

The values are matched against a grid of responses (Bartlett's spectrum), and a Gauss-Newton step
takes a peak off that grid. Every vector here is a matrix of one row. A *frame* holds a direction's
responses, a row for each polarization, and under them their derivatives by each coordinate.
"""

from typing import Any, NamedTuple

import numpy as np

from ...dtypes import ComplexArray, FloatArray, IntArray
from ...numerics.cholesky import solve
from ...numerics.jit import compiled
from ...numerics.small_matrices import (
    TILE,
    add_row,
    conjugate,
    energy_of,
    inner,
    multiply,
    real_product,
    rounded_like,
    scale_row,
)

POWER_STEPS = 3  # enough for a path at the detection threshold to dominate the iteration
DEGENERATE = 1e-8  # of a response's energy: a second polarization that adds less adds nothing
CONTENDER = 0.65  # of the best match: the grids in direction and Doppler lose less than this
CONFUSABLE = 0.35  # squared correlation with another peak, from which a path may have landed there
MOST_RIVALS = 8  # of a path at one end
POINTS_PER_PEAK = 9  # of the highest, among which each peak is sought
ADJACENT, OWN_PEAK = 1.7, 2.0  # grid steps: to a point's neighbours, and from a path to its peak
DOPPLER_BIAS = 1e-3  # the search loses this share at the edge of the Doppler range, to break ties


class Grid(NamedTuple):
    """An end's responses on a grid, as those of a line of equal subarrays behind a matrix.

    A uniform array is a line along y of columns along z, so its tables and its scan grow only with
    its sides. Any other end is a single subarray whose elements are the ports.

    Attributes:
        first: The end's first column in a path's parameters.
        coordinates: (point, 2), with the subarray's points running fastest.
        places: The same as `ArrayManifold.places`, in steps.
        steps: Between the points, for each coordinate.
        free: 1 for each coordinate that is observable, else 0.
        line: Steering vectors along the first coordinate, (point of the line, subarray).
        frames: The subarray's, (its point, 3 x polarization, element).
        matched: Their responses in single precision, (element, polarization x its point).
        matrix: (element, port), for `mixed`; empty if the ports are the elements.
        flipped: Its transpose, in single precision and of any scale.
        weight: Turns a point's squared match into an energy; 0 where it is no direction.
        rivals: What `rivalled` counts at each point, or -1; it fills this in as it needs to.
        time: s; the end's term of each port pair's time, (port,).
        loudest: The largest power gain.
    """

    first: int
    coordinates: FloatArray
    places: FloatArray
    steps: FloatArray
    free: FloatArray
    line: ComplexArray
    frames: ComplexArray
    matched: ComplexArray
    matrix: ComplexArray
    flipped: ComplexArray
    weight: FloatArray
    rivals: IntArray
    time: FloatArray
    loudest: float


class Search(NamedTuple):
    """What the compiled search needs.

    Attributes:
        slow: The end whose ports take longer to sound, which tells the Doppler shift.
        fast: The other.
        shifts: The Doppler shifts to try, in Hz.
        remainder: `Sweep.remainder`, (slow port x fast port,); empty in a nested sweep.
    """

    slow: Grid
    fast: Grid
    shifts: FloatArray
    remainder: FloatArray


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


@compiled
def mixed(rows: ComplexArray, matrix: ComplexArray) -> ComplexArray:
    """The product. A `matrix` of one row, as long as the `rows`, stands for that diagonal."""
    if len(matrix) == rows.shape[1]:
        return multiply(rows, matrix)
    product = rows.copy()
    for row in range(len(rows)):
        for k in range(rows.shape[1]):
            product[row, k] *= matrix[0, k]
    return product


@compiled
def dominant(matrix: ComplexArray) -> ComplexArray:
    """The unit combination of the rows that has the most energy, by power iteration."""
    best, most = 0, -1.0
    for row in range(len(matrix)):
        energy = real_product(matrix, row, row)
        if energy > most:
            best, most = row, energy
    vector, weights = matrix[best : best + 1].copy(), np.empty(len(matrix), np.complex128)
    for _ in range(POWER_STEPS if len(matrix) > 1 else 0):
        energy = 1e-300
        for row in range(len(matrix)):
            weights[row] = inner(matrix, row, vector, 0)
            energy += weights[row].real ** 2 + weights[row].imag ** 2
        scale_row(vector, 0, 0.0)
        for row in range(len(matrix)):
            add_row(vector, 0, matrix, row, weights[row] * (1 / np.sqrt(energy)))
    return vector


@compiled
def turned(rows: ComplexArray, time: FloatArray, doppler: float) -> ComplexArray:
    """`rows` (n, port) under a Doppler shift."""
    if doppler == 0:
        return rows
    result = np.empty(rows.shape, np.complex128)
    for k in range(len(time)):
        phase = np.exp(2j * np.pi * doppler * time[k])
        for row in range(len(rows)):
            result[row, k] = rows[row, k] * phase
    return result


@compiled
def scan(vectors: ComplexArray, grid: Grid) -> FloatArray:
    """The energy of `vectors` (n, port) that each direction explains, (n, point)."""
    subarrays, points, weight = grid.line.shape[1], len(grid.weight), grid.weight
    power = np.zeros((len(vectors), points), np.float32)
    for first in range(0, len(vectors), TILE):
        elements = rounded_like(conjugate(vectors[first : first + TILE]), grid.matched)
        if len(grid.flipped):
            elements = mixed(elements, grid.flipped)
        along = multiply(elements.reshape(len(elements) * subarrays, -1), grid.matched)
        for n in range(len(elements)):
            match, energy = along[n * subarrays : (n + 1) * subarrays], power[first + n]
            if subarrays > 1:
                match = multiply(grid.line, match)
            for polarization in range(match.size // points):
                values = match.reshape(-1, points)[polarization]
                for i in range(points):
                    real, imag = values[i].real, values[i].imag
                    energy[i] += (real * real + imag * imag) * weight[i]
    return power


@compiled
def doppler_preference(doppler: float, shifts: FloatArray) -> float:
    """A factor on the match, by which the smallest of equal Doppler shifts wins."""
    return 1 - DOPPLER_BIAS * (doppler / shifts[-1]) ** 2 if len(shifts) > 1 else 1.0


@compiled
def peaks(
    vector: ComplexArray,
    grid: Grid,
    shifts: FloatArray,
    most: int,
    least: float,
    share: float,
    own: FloatArray,
) -> IntArray:
    """The highest peaks, as indices into (shift, point).

    Args:
        shifts: The Doppler shifts to try, evenly spaced.
        least: The energy under which a peak is of no interest.
        share: The same as a share of the highest's.
        own: The place and the index of the shift whose peak is left out; or empty.
    """
    probes = np.zeros((len(shifts), vector.size), np.complex128)
    for k in range(len(shifts)):
        size = np.sqrt(doppler_preference(shifts[k], shifts)) + 0j
        add_row(probes, k, turned(vector, grid.time, -shifts[k]), 0, size)
    power, points, top = scan(probes, grid).reshape(-1), len(grid.weight), np.int32(0)
    ranks = power.view(np.int32)  # ordered alike, but their maximum vectorizes
    for i in range(len(ranks)):
        top = max(top, ranks[i])
    if most == 1:  # the usual case, in a fifth of the time
        best = 0
        while ranks[best] != top and best < len(ranks) - 1:
            best += 1
        return np.full(int(power[best] > least), best)
    highest: Any = np.int32(top).view(np.float32)
    high = largest(power, POINTS_PER_PEAK * most, max(least, share * highest))
    places, found, count = np.empty((len(high), grid.places.shape[1] + 1)), high.copy(), 0
    for i in range(len(high)):
        places[i, -1], point = divmod(high[i], points)
        for k in range(grid.places.shape[1]):
            places[i, k] = grid.places[point, k]
        higher = 0  # a peak has no higher point beside it
        while higher < i and not _near(places[i], places[higher], ADJACENT):
            higher += 1
        if higher == i and count < most and not (len(own) and _near(places[i], own, OWN_PEAK)):
            found[count], count = high[i], count + 1
    return found[:count]


@compiled
def _near(first: FloatArray, second: FloatArray, steps: float) -> bool:
    square = 0.0
    for k in range(len(first) - 1):
        square += (first[k] - second[k]) ** 2
    return square < steps**2 and abs(first[-1] - second[-1]) < steps


@compiled
def orthonormalize(frame: ComplexArray, polarizations: int) -> float:
    """Make the responses orthonormal and the derivatives cross them, in place; the power gain."""
    gain = energy_of(frame[:polarizations]) + 1e-300
    for own in range(polarizations):
        along = inner(frame, 0, frame, own) if own else 0j
        for order in range(0, len(frame) if own else 0, polarizations):
            add_row(frame, order + own, frame, order, -along)
        scale = 1 / np.sqrt(real_product(frame, own, own) + DEGENERATE * gain * own + 1e-300)
        for row in range(own, len(frame), polarizations):
            scale_row(frame, row, scale)
    for slope in range(polarizations, len(frame)):
        for own in range(polarizations):
            add_row(frame, slope, frame, own, -inner(frame, own, frame, slope))
    return gain


@compiled
def frames_of(responses: ComplexArray) -> tuple[ComplexArray, FloatArray]:
    """`responses` (3 or more, path, polarization, port) as orthonormal frames, and the gains."""
    _, count, polarizations, ports = responses.shape
    frames, gain = np.empty((count, 3 * polarizations, ports), np.complex128), np.empty(count)
    for path in range(count):
        for row in range(3 * polarizations):
            for k in range(ports):
                frames[path, row, k] = responses[row // polarizations, path, row % polarizations, k]
        gain[path] = orthonormalize(frames[path], polarizations)
    return frames, gain


@compiled
def frame_at(grid: Grid, point: int, orders: int) -> ComplexArray:
    """The orthonormal frame of a point of the grid; of one order, only its responses."""
    (count, rows, size), subarrays = grid.frames.shape, grid.line.shape[1]
    own, polarizations = grid.frames[point % count], rows // 3
    frame = np.empty((orders * polarizations, subarrays * size), np.complex128)
    for row in range(len(frame)):
        for m in range(subarrays):
            factor, slope = grid.line[point // count, m], 1j * m * (row // polarizations == 1)
            for k in range(size):
                frame[row, m * size + k] = factor * (own[row, k] + slope * own[0, k])
    if len(grid.matrix):
        frame = mixed(frame, grid.matrix)
    orthonormalize(frame, polarizations)
    return frame


@compiled
def polished(
    seen: ComplexArray, frame: ComplexArray, grid: Grid, doppler: float, reach: float, ridge: float
) -> tuple[FloatArray, ComplexArray]:
    """A Gauss-Newton step towards `seen` (row, port), of at most the grids' own.

    Args:
        frame: Orthonormal, where the step starts. It is overwritten.
        doppler, reach: The Doppler shift there, and its grid's step; 0 holds it.
        ridge: On the Hessian in units of the steps, which for a lone path is a few tenths.

    Returns:
        The step in both coordinates and the shift, and the responses there to first order.
    """
    count, vector = len(frame) // 3, turned(dominant(seen), grid.time, -doppler)
    slopes, energy = np.zeros((3, vector.size), np.complex128), 1e-300
    scales = grid.steps[0] * grid.free[0], grid.steps[1] * grid.free[1]
    for own in range(count):
        gain = inner(frame, own, vector, 0)
        energy += gain.real**2 + gain.imag**2
        for axis in range(2):
            add_row(slopes, axis, frame, (axis + 1) * count + own, gain * scales[axis])
        for k in range(vector.size if reach else 0):
            slopes[2, k] += gain * frame[own, k] * (2j * np.pi * reach * grid.time[k])
    for own in range(count):
        add_row(slopes, 2, frame, own, -inner(frame, own, slopes, 2))
    hessian, pull, extra = np.empty((3, 3)), np.empty(3), np.empty(3)
    for i in range(3):
        pull[i], extra[i] = inner(slopes, i, vector, 0).real, ridge * energy
        for j in range(3):
            hessian[i, j] = real_product(slopes, i, j)
    step = solve(hessian, extra, pull)
    longest = max(abs(step[0]), abs(step[1]), abs(step[2]), 1.0)
    step[2] *= reach / longest
    for axis in range(2):
        step[axis] *= grid.steps[axis] / longest
        for own in range(count):
            add_row(frame, own, frame, (axis + 1) * count + own, step[axis] + 0j)
    orthonormalize(frame[:count], count)
    return step, turned(frame[:count], grid.time, doppler + step[2])


@compiled
def rivalled(omega: FloatArray, search: Search) -> IntArray:
    """For each path and end, the distant directions in which its response nearly repeats itself."""
    counts = np.empty((len(omega), 2), np.int64)
    for grid in (search.slow, search.fast):
        swept = grid.first == search.slow.first and len(search.remainder) == 0
        shifts = search.shifts if swept else np.zeros(1)
        own, count = np.empty(grid.places.shape[1] + 1), len(grid.frames)
        for path in range(len(omega)):
            point = _nearest(grid, omega[path], 0, count, 1)
            point = _nearest(grid, omega[path], point, len(grid.rivals), count)
            if grid.rivals[point] < 0:
                for k in range(len(own) - 1):
                    own[k], own[-1] = grid.places[point, k], len(shifts) // 2
                responses, found = frame_at(grid, point, 1), 0
                for row in range(len(responses)):
                    vector = responses[row : row + 1]
                    found += len(peaks(vector, grid, shifts, MOST_RIVALS, 0.0, CONFUSABLE, own))
                grid.rivals[point] = found
            counts[path, grid.first // 2] = grid.rivals[point]
    return counts


@compiled
def _nearest(grid: Grid, path: FloatArray, start: int, stop: int, stride: int) -> int:
    best, least = start, np.inf
    for point in range(start, stop, stride):
        square = 0.0
        for axis in range(2):
            turns = (grid.coordinates[point, axis] - path[grid.first + axis]) * (0.5 / np.pi)
            square += (turns - np.rint(turns)) ** 2
        if square < least:
            best, least = point, square
    return best
