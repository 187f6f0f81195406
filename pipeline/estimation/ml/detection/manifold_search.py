"""The search of single delays for their best directions and Doppler shift, on any manifold.

One end after the other is matched on its grid, as in SAGE's initialization (Fleury et al. 1999),
and a Gauss-Newton step takes the peak off the grid. All delays go through together. Arrays of
port pairs are (n, tx port, rx port).
"""

from dataclasses import replace

import numpy as np

from ....dtypes import ComplexArray, FloatArray, IntArray
from ....sounder.parameters import DOPPLER
from ..dictionary import Dictionary
from ..ends import End
from .manifold_peaks import Peak, best_peaks, doppler_preference, energies, grid_peaks

FIRST_LOOK = 0.35  # of a path's energy: what three grids and one of two polarizations still see
SCHEDULE_PEAKS = 3  # Doppler shifts that are tried where the sweep is not nested
SQUARINGS = 3  # of a Gram matrix: enough for a path at the detection threshold to dominate it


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
    best = energies(parts).reshape(-1, each).argmax(1) + each * np.arange(len(pairs))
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
    second = grid_peaks(dictionary, fast, _dominant(oriented), doppler)[0]
    vector = _dominant(second.basis(fast).conj() @ oriented.mT)
    first, rows = best_peaks(dictionary, slow, vector, shift, least=FIRST_LOOK * least)
    if not len(rows):
        return omega, parts
    basis = first.basis(slow)
    seen = basis.conj() @ oriented[rows]
    second = best_peaks(dictionary, fast, _dominant(seen), first.doppler)[0]
    other = second.basis(fast)
    gains = seen @ other.conj().mT
    best = _winners(dictionary, rows, energies(gains), first.doppler)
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
    moved, left = omega.copy(), energies(seen @ own.basis(end).conj().mT)
    if free:
        seen = replace(held.take(rows), doppler=peak.doppler).basis(other).conj() @ oriented[rows]
    energy = energies(seen @ peak.basis(end).conj().mT)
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
    order = np.lexsort((-energy * doppler_preference(dictionary, doppler), rows))
    return order[np.diff(rows, prepend=-1) > 0]


def _unit_gram(matrices: ComplexArray) -> ComplexArray:
    """Of the rows, with unit trace."""
    return matrices @ matrices.conj().mT / (energies(matrices) + 1e-30)[:, None, None]


def _spikiness(matrices: ComplexArray) -> FloatArray:
    """The sum of the fourth powers of the singular values' shares."""
    square = _unit_gram(matrices)
    return energies(square @ square)


def _dominant(matrices: ComplexArray) -> ComplexArray:
    """The combination of each matrix's rows, of unit length, that has the most energy."""
    if matrices.shape[1] == 1:
        return matrices[:, 0]
    square = _unit_gram(matrices)
    for _ in range(SQUARINGS - 1):
        square = square @ square
        square /= square.trace(0, 1, 2).real[:, None, None] + 1e-30
    weights = square[np.arange(len(square)), square.diagonal(0, 1, 2).real.argmax(1), None] @ square
    return (weights @ matrices)[:, 0] / np.sqrt(energies(weights) + 1e-30)[:, None]
