"""The search of single delays for their best directions and Doppler shift, on any manifold.

One end after the other is matched on its grid, as in SAGE's initialization (Fleury et al. 1999),
and a Gauss-Newton step takes the peak off the grid. All delays go through together. Arrays of
port pairs are (n, tx port, rx port); an end's `vector` is (n, port).
"""

from dataclasses import dataclass, replace

import numpy as np

from beamtrack.pipeline.dtypes import BoolArray, ComplexArray, FloatArray, IntArray
from beamtrack.pipeline.numerics.jit import compiled
from beamtrack.pipeline.paths.parameters import DOPPLER

from ..dictionary import Dictionary
from ..ends import End

FIRST_LOOK = 0.35  # of a path's energy: what three grids and one of two polarizations still see
PROBES_AT_ONCE = 64  # rows of one matrix product, so that its result stays in the cache
DOPPLER_BIAS = 1e-3  # the search loses this share at the edge of the Doppler range, to break ties
MAIN_LOBE = 3.0  # grid steps from a peak to where its correlation has fallen to a few per cent
SCHEDULE_PEAKS = 3  # Doppler shifts that are tried where the sweep is not nested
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
    return omega[best], parts[best] * phases[tried[best]]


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
    second = scan(dictionary, fast, _dominant(oriented), doppler)[0]
    vector = _dominant(second.basis(fast).conj() @ oriented.mT)
    first, energy = scan(dictionary, slow, vector, shift)
    if not len(rows := np.flatnonzero(energy > FIRST_LOOK * least)):
        return omega, parts
    first = polished(dictionary, slow, first.take(rows), vector[rows], doppler=shift is None)
    basis = first.basis(slow)
    seen = basis.conj() @ oriented[rows]
    vector = _dominant(seen)
    second = scan(dictionary, fast, vector, first.doppler)[0]
    second = polished(dictionary, fast, second, vector, doppler=False)
    other = second.basis(fast)
    (parts.mT if slow.first else parts)[rows] = basis.mT @ (seen @ other.conj().mT @ other)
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
    seen = held.basis(other).conj() @ (pairs if end.first else pairs.mT)
    vector = _dominant(seen)
    free = sweep is not None and sweep.remainder is None and end.duration >= other.duration
    peak = scan(dictionary, end, vector, None if free else doppler, avoided=own)[0]
    for _ in range(2):
        peak = polished(dictionary, end, peak, vector, doppler=free)
    moved = omega.copy()
    moved[:, end.columns] = peak.coordinates
    left = _energies(seen @ own.basis(end).conj().mT)
    if free:
        moved[:, DOPPLER] = peak.doppler
        seen = replace(held, doppler=peak.doppler).basis(other).conj() @ (
            pairs if end.first else pairs.mT
        )
    return moved, left - _energies(seen @ peak.basis(end).conj().mT), peak.gain / own.gain


def scan(
    dictionary: Dictionary,
    end: End,
    vector: ComplexArray,
    doppler: FloatArray | None,
    avoided: Peak | None = None,
) -> tuple[Peak, FloatArray]:
    """The point of the end's grid that matches each `vector` best, and the energy there.

    Args:
        doppler: The shifts (n,), or None to try the sweep's whole grid.
        avoided: Peaks whose main lobes are left out.
    """
    grid, sweep, count = end.grid, dictionary.sweep, len(vector)
    shifts, probes = np.zeros((1, 1)), vector[:, None]
    if sweep is not None:
        shifts = sweep.grid[None] if doppler is None else doppler[:, None]
        probes = (
            probes
            * end.phases(-shifts)
            * (1 - DOPPLER_BIAS * (shifts[..., None] / sweep.span) ** 2)
        )
    tried, points = shifts.shape[1], len(grid.gain)
    near_shift, near_point = np.zeros((count, tried), bool), np.zeros((count, points), bool)
    if avoided is not None:
        near_shift = abs(shifts - avoided.doppler[:, None]) <= (
            (sweep and MAIN_LOBE * sweep.step) or 0
        )
        near_point = (
            end.manifold.distances(avoided.coordinates, grid.coordinates) < MAIN_LOBE * grid.step
        )
    probes, found = probes.astype(np.complex64), np.empty((count, 3))
    for start in range(0, count, batch := max(PROBES_AT_ONCE // tried, 1)):
        rows = slice(start, start + batch)
        match = probes[rows].reshape(-1, probes.shape[2]) @ grid.matched
        _highest(match.view(np.float32), near_shift[rows], near_point[rows], found[rows])
    shift, point = found[:, :2].astype(np.int64).T
    doppler = np.broadcast_to(shifts, (count, tried))[np.arange(count), shift]
    return Peak(grid.coordinates[point], doppler, grid.frames[:, point], grid.gain[point]), found[
        :, 2
    ]


@compiled
def _highest(
    match: FloatArray, near_shift: BoolArray, near_point: BoolArray, found: FloatArray
) -> None:
    """Write the shift, the point and the energy of each vector's best match.

    Args:
        match: (vector x shift, polarization x point x real part).
        near_shift, near_point: Left out where both hold.
    """
    shifts, points = near_shift.shape[1], near_point.shape[1]
    power = np.empty(points, np.float32)
    ranks = power.view(np.int32)  # ordered alike, but their maximum vectorizes
    for n in range(len(found)):
        top = np.int32(-1)
        for shift in range(shifts):
            row = match[n * shifts + shift]
            for i in range(points):
                power[i] = row[2 * i] * row[2 * i] + row[2 * i + 1] * row[2 * i + 1]
            row = row[2 * points :]
            for i in range(len(row) // 2):
                power[i] += row[2 * i] * row[2 * i] + row[2 * i + 1] * row[2 * i + 1]
            for i in range(points if near_shift[n, shift] else 0):
                power[i] = 0 if near_point[n, i] else power[i]
            highest = top
            for i in range(points):
                highest = max(highest, ranks[i])
            if highest > top or shift == 0:
                top, point = highest, 0
                while point < points - 1 and ranks[point] != top:
                    point += 1
                found[n, 0], found[n, 1], found[n, 2] = shift, point, power[point]


def polished(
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
    if doppler and sweep is not None:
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
