"""The directions and the Doppler shift of the path that best explains some port pairs' values.

One end after the other is scanned, as in SAGE's initialization (Fleury et al. 1999).
"""

import numpy as np

from ....dtypes import ComplexArray, FloatArray, IntArray
from ....numerics.small_matrices import row_energy
from ....sounder.parameters import DOPPLER
from ..dictionary import Dictionary
from ..ends import End
from ..scan import dominant, peaks, polished

# Of a path's energy: what both ends' grids still see, and with Doppler or one of two polarizations.
FIRST_LOOK, DIM_LOOK = 0.57, 0.35
ALIASES = 5  # Doppler shifts that are followed to the other end, where one may fit better
SCHEDULE_PEAKS = 3  # Doppler shifts that are tried where the sweep is not nested
RIDGE = 0.02  # keeps a step short along a coordinate that hardly shows


def best_paths(dictionary: Dictionary, pairs: ComplexArray) -> tuple[FloatArray, FloatArray]:
    """For each of `pairs` (n, pair), the best `omega` but for its delay, and its share of them."""
    omega, shares = np.zeros((len(pairs), dictionary.layout.nonlinear)), np.zeros(len(pairs))
    unit = pairs.astype(complex) / np.sqrt(row_energy(pairs).astype(float) + 1e-300)[:, None]
    which, found, parts = best_parts(dictionary, unit, shares)
    omega[which], shares[which] = found, row_energy(parts)
    return omega, shares


def best_parts(
    dictionary: Dictionary, pairs: ComplexArray, least: FloatArray
) -> tuple[IntArray, FloatArray, ComplexArray]:
    """Which of `pairs` (n, pair) have a best path, its `omega`, and its part of them.

    One has none where a first look finds too little to reach its energy `least`.
    """
    (slow, fast), ports = dictionary.slow_and_fast, [len(end.beams) for end in dictionary.ends]
    owner, omega = np.arange(len(pairs)), np.zeros((len(pairs), dictionary.layout.nonlinear))
    if not dictionary.nested:
        owner, omega = _likely_shifts(dictionary, pairs)
        pairs = dictionary.turned(pairs[owner, None], omega, -1)
    pairs = pairs.reshape(len(owner), *ports).swapaxes(1, 2 if slow.first else 1).copy()
    which, omega = peaks(fast, dominant(pairs), omega)
    owner, pairs = owner[which], pairs[which]
    if len(owner):
        seen = dominant(fast.frames(omega)[0][:, 0].conj() @ pairs.mT)
        dim = dictionary.layout.doppler or fast.manifold.polarizations > 1
        least = least[owner] * (DIM_LOOK if dim else FIRST_LOOK)
        most = 1 if slow.shifts is None else ALIASES
        which, omega = peaks(slow, seen, omega, most, swept=True, least=least)
        owner, pairs = owner[which], pairs[which]
    if not len(owner):
        return owner, omega, np.zeros((0, ports[0] * ports[1]), complex)
    omega, near = _off_the_grid(slow, seen[which], omega)
    back = near.conj() @ pairs
    seen = dominant(back)
    which, omega = peaks(fast, seen, omega)
    omega, far = _off_the_grid(fast, seen[which], omega)
    owner, near, gains = owner[which], near[which], back[which] @ far.conj().mT
    if dictionary.layout.doppler:  # the best of each one's shifts
        energy = row_energy(gains).sum(1)
        energy *= 1 if slow.shifts is None else slow.preference(omega[:, DOPPLER])
        order = np.argsort(-energy, kind="stable")
        best = order[np.unique(owner[order], return_index=True)[1]]
        owner, omega = owner[best], omega[best]
        near, gains, far = near[best], gains[best], far[best]
    parts = (near.mT @ (gains @ far)).swapaxes(1, 2 if slow.first else 1)
    return owner, omega, dictionary.turned(parts.reshape(len(owner), 1, -1), omega)[:, 0]


def _off_the_grid(
    end: End, targets: ComplexArray, omega: FloatArray
) -> tuple[FloatArray, ComplexArray]:
    """`omega` nearer to the peaks, and the orthonormal responses there."""
    if end.strides.any():
        omega = polished(end, targets, omega, end.frames(omega)[0], RIDGE)
    return omega, end.frames(omega)[0][:, 0]


def _likely_shifts(dictionary: Dictionary, pairs: ComplexArray) -> tuple[IntArray, FloatArray]:
    """Where the sweep is not nested, a wrong shift spreads a path over many singular values."""
    assert dictionary.sweep is not None
    shifts, shape = dictionary.sweep.grid, dictionary.sweep.time.shape
    tried = np.outer(shifts, np.eye(dictionary.layout.nonlinear)[DOPPLER])
    turns = dictionary.turned(np.ones(1, complex), tried, -1)
    spikes = [row_energy(dominant((turns * each).reshape(-1, *shape))) for each in pairs]
    logs = np.log(np.reshape(spikes, (-1, len(shifts))) + 1e-300)
    best = np.argsort(-logs, kind="stable")[:, :SCHEDULE_PEAKS]
    owner, best = np.arange(len(pairs)).repeat(best.shape[1]), best.ravel()
    before, peak, after = (logs[owner, (best + step) % len(shifts)] for step in (-1, 0, 1))
    bend = np.minimum(before + after - 2 * peak, -abs(before - after) - 1e-300)
    return owner, tried[best] + np.outer(0.5 * (before - after) / bend, tried[1] - tried[0])
