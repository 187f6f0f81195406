"""The search of single delays for their best directions and Doppler shift, on any manifold.

One end after the other is matched on its grid, as in SAGE's initialization (Fleury et al. 1999),
and a Gauss-Newton step takes the peak off the grid. All delays go through together. Arrays of
port pairs are (n, tx port, rx port); an end's `vector` is (n, port).
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from beamtrack.pipeline.dtypes import BoolArray, ComplexArray, FloatArray, IntArray
from beamtrack.pipeline.numerics.jit import compiled
from beamtrack.pipeline.paths.parameters import DOPPLER

from ..dictionary import Dictionary
from ..ends import End
from .delay_bins import largest

FIRST_LOOK = 0.35  # of a path's energy: what three grids and one of two polarizations still see
PROBES_AT_ONCE = 64  # rows of one matrix product, so that its result stays in the cache
DOPPLER_BIAS = 1e-3  # the search loses this share at the edge of the Doppler range, to break ties
MAIN_LOBE = 3.0  # grid steps from a peak to where its correlation has fallen to a few per cent
SCHEDULE_PEAKS = 3  # Doppler shifts that are tried where the sweep is not nested
CONTENDER = 0.65  # of the best match: the grids in direction and Doppler lose less than this
CONTENDERS = 5  # Doppler aliases that are polished before the best is chosen
SQUARINGS = 3  # of a Gram matrix: enough for a path at the detection threshold to dominate it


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


def best_paths(
    dictionary: Dictionary, pairs: ComplexArray, least: FloatArray | float = 0.0
) -> tuple[FloatArray, ComplexArray]:
    """The best path through each of `pairs`: its `omega` without a delay, and its part of them.

    That part is zero where a first look finds too little to reach the energy `least`.
    """
    sweep = dictionary.sweep
    if sweep is None or sweep.remainder is None:
        return _best_nested(dictionary, pairs, least, None)
    # A wrong Doppler shift spreads a path over many singular values; then the ends decide.
    phases = np.exp(2j * np.pi * sweep.grid[:, None, None] * sweep.remainder).astype(pairs.dtype)
    spikes = np.array([_spikiness(matrix * phases.conj()) for matrix in pairs])
    tried = np.argsort(-spikes, axis=1, kind="stable")[:, :SCHEDULE_PEAKS].ravel()
    each = len(tried) // len(pairs)
    steadied, least = pairs.repeat(each, 0) * phases[tried].conj(), np.resize(least, len(pairs))
    omega, parts = _best_nested(dictionary, steadied, least.repeat(each), sweep.grid[tried])
    best = _energies(parts).reshape(-1, each).argmax(1) + each * np.arange(len(pairs))
    omega, parts = omega[best], parts[best] * phases[tried[best]]
    # A Gauss-Newton step takes the shift off its grid.
    power = abs(parts) ** 2 + 1e-300
    time = sweep.time - (power * sweep.time).sum((1, 2), keepdims=True) / power.sum(
        (1, 2), keepdims=True
    )
    pull = (time * (parts.conj() * pairs).imag).sum((1, 2))
    step = (pull / (2 * np.pi * (power * time**2).sum((1, 2)) + 1e-300)).clip(
        -sweep.step, sweep.step
    )
    omega[:, DOPPLER] += step
    parts *= np.exp(2j * np.pi * step[:, None, None] * time)
    return omega, parts * ((parts.conj() * pairs).sum((1, 2)) / power.sum((1, 2)))[:, None, None]


def _best_nested(
    dictionary: Dictionary, pairs: ComplexArray, least: FloatArray | float, shift: FloatArray | None
) -> tuple[FloatArray, ComplexArray]:
    """`best_paths` for port times that are a sum; with `shift`, the Doppler shifts are given."""
    slow, fast = sorted(dictionary.ends, key=lambda end: -end.duration)
    omega, parts = (
        np.zeros((len(pairs), dictionary.layout.nonlinear)),
        np.zeros(pairs.shape, complex),
    )
    oriented = pairs.mT if slow.first else pairs
    doppler = np.zeros(len(pairs)) if shift is None else shift
    second = _scan(dictionary, fast, _dominant(oriented), doppler)[0]
    vector = _dominant(second.basis(fast).conj() @ oriented.mT)
    first, rows = best_peaks(dictionary, slow, vector, shift, least=FIRST_LOOK * least)
    if not len(rows):
        return omega, parts
    basis = first.basis(slow)
    seen = basis.conj() @ oriented[rows]
    second = best_peaks(dictionary, fast, _dominant(seen), first.doppler)[0]
    other = second.basis(fast)
    gains = seen @ other.conj().mT
    best = _winners(dictionary, rows, _energies(gains), first.doppler)
    rows, first, second = rows[best], first.take(best), second.take(best)
    (parts.mT if slow.first else parts)[rows] = basis[best].mT @ (gains[best] @ other[best])
    omega[rows, slow.columns], omega[rows, fast.columns] = first.coordinates, second.coordinates
    if dictionary.sweep is not None:
        omega[rows, DOPPLER] = first.doppler
    return omega, parts


def rival_peaks(
    dictionary: Dictionary, end: End, pairs: ComplexArray, omega: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The best peak of one end outside the main lobe of each path `omega`.

    Returns:
        The paths moved there, the energy of `pairs` that this loses, and the end's power gain
        there over that at the path.
    """
    other, sweep = dictionary.ends[1 - end.first // 2], dictionary.sweep
    doppler = np.zeros(len(omega)) if sweep is None else omega[:, DOPPLER]
    if sweep is not None and sweep.remainder is not None:
        pairs = pairs * np.exp(-2j * np.pi * doppler[:, None, None] * sweep.remainder)
    own, held = (
        Peak(omega[:, e.columns], doppler, *e.frames(omega[:, e.columns])) for e in (end, other)
    )
    oriented = pairs if end.first else pairs.mT
    seen = held.basis(other).conj() @ oriented
    free = sweep is not None and sweep.remainder is None and end.duration >= other.duration
    peak, rows = best_peaks(
        dictionary, end, _dominant(seen), None if free else doppler, avoided=own
    )
    moved, left = omega.copy(), _energies(seen @ own.basis(end).conj().mT)
    if free:
        seen = replace(held.take(rows), doppler=peak.doppler).basis(other).conj() @ oriented[rows]
    energy = _energies(seen @ peak.basis(end).conj().mT)
    best = _winners(dictionary, rows, energy, peak.doppler)
    moved[:, end.columns] = peak.coordinates[best]
    if free:
        moved[:, DOPPLER] = peak.doppler[best]
    return moved, left - energy[best], peak.gain[best] / own.gain


def _winners(
    dictionary: Dictionary, rows: IntArray, energy: FloatArray, doppler: FloatArray
) -> IntArray:
    """The best contender of each row. An alias at one end may fit worse at the other."""
    if dictionary.sweep is None:
        return np.arange(len(rows))
    order = np.lexsort((-energy * _preference(dictionary, doppler), rows))
    return order[np.diff(rows, prepend=-1) > 0]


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
    peak, rows = _scan(dictionary, end, vector, doppler, least, avoided)
    if not len(rows):
        return peak, rows
    vector, contested = vector[rows], np.count_nonzero(rows[1:] == rows[:-1])
    for _ in range(2 if contested or avoided else 1):
        peak = _polished(dictionary, end, peak, vector, doppler=doppler is None)
    return peak, rows


def _preference(dictionary: Dictionary, doppler: FloatArray) -> FloatArray:
    assert dictionary.sweep is not None
    return 1 - DOPPLER_BIAS * (2 * doppler / dictionary.sweep.span) ** 2


def _scan(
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
    return (end.phases(-grid) * np.sqrt(_preference(dictionary, grid))[:, None]).astype(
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
    ridge = (1e-3 * _energies(gain) + 1e-300)[:, None, None] * np.eye(slopes.shape[1])
    pull = np.vecdot(slopes, vector[:, None]).real
    step = np.linalg.solve((slopes.conj() @ slopes.mT).real + ridge, pull[..., None])[..., 0]
    step /= np.sqrt(np.maximum(np.vecdot(step, pull) / (_energies(gain) + 1e-300), 1))[:, None]
    coordinates = end.manifold.moved(peak.coordinates, step[:, :2] * end.grid.step)
    shift = (
        peak.doppler + sweep.step * step[:, 2] if doppler and sweep is not None else peak.doppler
    )
    return Peak(coordinates, shift, *end.frames(coordinates))


def _energies(matrices: ComplexArray) -> FloatArray:
    flat = matrices.reshape(len(matrices), -1)
    return np.vecdot(flat, flat).real


def _unit_gram(matrices: ComplexArray) -> ComplexArray:
    """Of the rows, with unit trace."""
    return matrices @ matrices.conj().mT / (_energies(matrices) + 1e-30)[:, None, None]


def _spikiness(matrices: ComplexArray) -> FloatArray:
    """The sum of the fourth powers of the singular values' shares."""
    square = _unit_gram(matrices)
    return _energies(square @ square)


def _dominant(matrices: ComplexArray) -> ComplexArray:
    """The combination of each matrix's rows, of unit length, that has the most energy."""
    if matrices.shape[1] == 1:
        return matrices[:, 0]
    square = _unit_gram(matrices)
    for _ in range(SQUARINGS - 1):
        square = square @ square
        square /= square.trace(0, 1, 2).real[:, None, None] + 1e-30
    weights = square[np.arange(len(square)), square.diagonal(0, 1, 2).real.argmax(1), None] @ square
    return (weights @ matrices)[:, 0] / np.sqrt(_energies(weights) + 1e-30)[:, None]
