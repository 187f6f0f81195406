"""Where one end's manifold matches vectors (n, port) best, on its grid and then off it."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ....dtypes import BoolArray, ComplexArray, FloatArray, IntArray
from ....numerics.jit import compiled
from ..dictionary import Dictionary
from ..ends import End
from .delay_bins import largest

PROBES_AT_ONCE = 64  # rows of one matrix product, so that its result stays in the cache
DOPPLER_BIAS = 1e-3  # the search loses this share at the edge of the Doppler range, to break ties
MAIN_LOBE = 3.0  # grid steps from a peak to where its correlation has fallen to a few per cent
CONTENDER = 0.65  # of the best match: the grids in direction and Doppler lose less than this
CONTENDERS = 5  # Doppler aliases that are polished before the best is chosen


@dataclass(frozen=True, eq=False)
class Peak:
    """Where one end's ports match best.

    Attributes:
        coordinates: (n, 2).
        doppler: Hz, (n,).
        frames, gain: From `End.frames`, without the Doppler shift.
    """

    coordinates: FloatArray
    doppler: FloatArray
    frames: ComplexArray
    gain: FloatArray

    def basis(self, end: End) -> ComplexArray:
        """Orthonormal responses (n, polarization, port), with the Doppler shift."""
        plain = self.frames[0]
        return plain if end.time is None else plain * end.phases(self.doppler[:, None])

    def take(self, rows: IntArray | BoolArray) -> "Peak":
        """Some of the peaks."""
        return Peak(
            self.coordinates[rows], self.doppler[rows], self.frames[:, rows], self.gain[rows]
        )


def best_peaks(
    dictionary: Dictionary,
    end: End,
    vector: ComplexArray,
    doppler: FloatArray | None,
    *,
    least: FloatArray | float = -1.0,
    avoided: Peak | None = None,
) -> tuple[Peak, IntArray]:
    """The best peak of each `vector`, and its Doppler aliases, if it has the energy `least`.

    Args:
        doppler: The shifts (n,), or None to search them too.
        avoided: Peaks whose main lobes are left out.

    Returns:
        The peaks, and the rows of their vectors.
    """
    peak, rows = grid_peaks(dictionary, end, vector, doppler, least, avoided)
    if not len(rows):
        return peak, rows
    vector, contested = vector[rows], np.count_nonzero(rows[1:] == rows[:-1])
    for _ in range(2 if contested or avoided else 1):
        peak = _polished(dictionary, end, peak, vector, doppler=doppler is None)
    return peak, rows


def doppler_preference(dictionary: Dictionary, doppler: FloatArray) -> FloatArray:
    """A factor on the match, by which the smallest of equal Doppler shifts wins."""
    assert dictionary.sweep is not None
    return 1 - DOPPLER_BIAS * (2 * doppler / dictionary.sweep.span) ** 2


def grid_peaks(
    dictionary: Dictionary,
    end: End,
    vector: ComplexArray,
    doppler: FloatArray | None,
    least: FloatArray | float = -1.0,
    avoided: Peak | None = None,
) -> tuple[Peak, IntArray]:
    """As `best_peaks`, but on the grid."""
    grid, sweep, count = end.grid, dictionary.sweep, len(vector)
    shifts, probes = np.zeros((count, 1)), vector[:, None].astype(np.complex64)
    if sweep is not None and doppler is None:
        shifts = np.broadcast_to(sweep.grid, (count, len(sweep.grid)))
        probes = probes * _doppler_filters(dictionary, end)
    elif sweep is not None and doppler is not None:
        shifts = doppler[:, None]
        probes *= end.phases(-shifts)
    near_shift, near_point = np.zeros(shifts.shape, bool), np.zeros((count, len(grid.gain)), bool)
    if avoided is not None:
        near_shift = abs(shifts - avoided.doppler[:, None]) <= (
            MAIN_LOBE * sweep.step if sweep else 0
        )
        near_point = (
            end.manifold.distances(avoided.coordinates, grid.coordinates) < MAIN_LOBE * grid.step
        )
    energy, point = np.empty(shifts.shape), np.empty(shifts.shape, np.int64)
    for start in range(0, count, batch := max(PROBES_AT_ONCE // shifts.shape[1], 1)):
        rows = slice(start, start + batch)
        match = probes[rows].reshape(-1, probes.shape[2]) @ grid.matched
        _highest(
            match.view(np.float32), near_shift[rows], near_point[rows], energy[rows], point[rows]
        )
    row, shift = _contenders(energy, least + np.zeros(count))
    point = point[row, shift]
    return Peak(
        grid.coordinates[point], shifts[row, shift], grid.frames[:, point], grid.gain[point]
    ), row


@lru_cache(maxsize=8)
def _doppler_filters(dictionary: Dictionary, end: End) -> ComplexArray:
    """What takes each shift of the sweep's grid out of an end's ports, (shift, port)."""
    assert dictionary.sweep is not None
    grid = dictionary.sweep.grid
    return (end.phases(-grid) * np.sqrt(doppler_preference(dictionary, grid))[:, None]).astype(
        np.complex64
    )


@compiled
def _contenders(energy: FloatArray, least: FloatArray) -> tuple[IntArray, IntArray]:
    """Rows and columns of the highest peaks of each row whose highest is over `least`."""
    rows, columns = np.empty((2, CONTENDERS * len(energy)), np.int64)
    count, size = 0, energy.shape[1]
    for row in range(len(energy)):
        line, peaks, highest = energy[row], np.full(size, -1.0), 0.0
        for k in range(size):
            highest = max(highest, line[k])
            if line[k] >= line[k - 1] and line[k] >= line[k + 1 - size]:
                peaks[k] = line[k]
        if highest > least[row]:
            for k in largest(peaks, CONTENDERS, CONTENDER * highest - 1e-300):
                rows[count], columns[count], count = row, k, count + 1
    return rows[:count], columns[:count]


@compiled
def _highest(
    match: FloatArray,
    near_shift: BoolArray,
    near_point: BoolArray,
    energy: FloatArray,
    best: IntArray,
) -> None:
    """Write the `energy` and the point of the `best` match of each vector under each shift.

    Args:
        match: (vector x shift, polarization x point x real part).
        near_shift, near_point: Left out where both hold.
    """
    shifts, points = near_shift.shape[1], near_point.shape[1]
    power = np.empty(points, np.float32)
    ranks = power.view(np.int32)  # ordered alike, but their maximum vectorizes
    for n in range(len(energy)):
        for shift in range(shifts):
            row = match[n * shifts + shift]
            for i in range(points):
                power[i] = row[2 * i] * row[2 * i] + row[2 * i + 1] * row[2 * i + 1]
            row = row[2 * points :]
            for i in range(len(row) // 2):
                power[i] += row[2 * i] * row[2 * i] + row[2 * i + 1] * row[2 * i + 1]
            for i in range(points if near_shift[n, shift] else 0):
                power[i] = 0 if near_point[n, i] else power[i]
            top, point = np.int32(-1), 0
            for i in range(points):
                top = max(top, ranks[i])
            while point < points - 1 and ranks[point] != top:
                point += 1
            energy[n, shift], best[n, shift] = power[point], point


def _polished(
    dictionary: Dictionary, end: End, peak: Peak, vector: ComplexArray, *, doppler: bool
) -> Peak:
    """After a Gauss-Newton step of at most the grids' own; with `doppler`, in the shift too."""
    sweep, basis = dictionary.sweep, peak.frames[0]
    if sweep is not None:
        vector = vector * end.phases(-peak.doppler)
    gain = np.vecdot(basis, vector[:, None])[:, None]
    slopes = (gain @ peak.frames[1:])[:, :, 0] * (end.grid.step * end.manifold.observable)[
        :, None, None
    ]
    if doppler and sweep is not None and end.time is not None:
        turning = gain @ basis * (2j * np.pi * sweep.step * end.time)
        slopes = np.concatenate([slopes, (turning - turning @ basis.conj().mT @ basis)[None, :, 0]])
    slopes = slopes.swapaxes(0, 1)
    # In units of the steps, a lone path has a Hessian of a few tenths of its energy.
    ridge = (1e-3 * energies(gain) + 1e-300)[:, None, None] * np.eye(slopes.shape[1])
    pull = np.vecdot(slopes, vector[:, None]).real
    step = np.linalg.solve((slopes.conj() @ slopes.mT).real + ridge, pull[..., None])[..., 0]
    step /= np.sqrt(np.maximum(np.vecdot(step, pull) / (energies(gain) + 1e-300), 1))[:, None]
    coordinates = end.manifold.moved(peak.coordinates, step[:, :2] * end.grid.step)
    shift = (
        peak.doppler + sweep.step * step[:, 2] if doppler and sweep is not None else peak.doppler
    )
    return Peak(coordinates, shift, *end.frames(coordinates))


def energies(matrices: ComplexArray) -> FloatArray:
    """The sum of the squared magnitudes of each."""
    flat = matrices.reshape(len(matrices), -1)
    return np.vecdot(flat, flat).real
