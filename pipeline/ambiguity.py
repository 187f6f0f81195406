"""Mark the paths whose direction or delay the sounder cannot vouch for."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from .arrays import BoolArray, ComplexArray, FloatArray
from .estimate import PER_PATH, PathEstimate, PathFlag
from .geometry import wrap
from .signal import steering
from .sounder import Sounder
from .table import early_margin

GRID_PER_ELEMENT = 16
SECTOR = 0.1  # of an axis's best power gain; the first sidelobe of a uniform array is at 0.05
RIVAL = 1e-3  # posterior probability from which a distant direction is a rival
DISTANT = 6.0  # deviations; the main peak holds next to nothing beyond
INCOHERENT = 0.4  # relative hardware error from which the beams' phases say little of direction


@dataclass(frozen=True, eq=False)
class _Pattern:
    """An axis's unit responses (point, beam) on a grid of directions, and its best power gain."""

    grid: FloatArray
    unit: ComplexArray
    best: float


def mark_paths(estimate: PathEstimate, sounder: Sounder, usable: BoolArray) -> PathEstimate:
    """Set the flags, and widen the covariance where a distant direction fits nearly as well."""
    estimate, aliased = _earliest_alias(estimate, sounder, usable)
    omega, covariance = wrap(estimate.omega), estimate.covariance.copy()
    flags = np.zeros(len(omega), np.uint8)
    rows = PER_PATH * np.arange(len(omega))
    for axis, pattern in _patterns(sounder).items():
        response = sounder.beams[axis].conj().T @ steering(sounder.elements[axis], omega[:, axis])
        power = (abs(response) ** 2).sum(0)
        flags[power < SECTOR * pattern.best] |= PathFlag.OUTSIDE_SECTOR.value
        variance = covariance[rows + axis, rows + axis]
        rivals, spread = _rivals(sounder, axis, pattern, omega[:, axis], response, variance)
        if estimate.hardware_error > INCOHERENT:
            rivals, spread = (
                np.ones(len(omega)),
                np.maximum(spread, (2 * np.pi / sounder.elements[axis]) ** 2),
            )
        grating = 2 * np.pi - abs(omega[:, axis]) < sounder.omega_scale[axis] * (1 - 1e-9)
        flags[(rivals > RIVAL) | grating] |= PathFlag.AMBIGUOUS_ANGLE.value
        covariance[rows + axis, rows + axis] += np.where(rivals > RIVAL, spread, 0)
    margin = early_margin(sounder)
    turns = (margin - omega[:, 4]) % (2 * np.pi) - margin
    flags[aliased | (turns < 0) | (turns > 2 * np.pi - 2 * margin)] |= (
        PathFlag.AMBIGUOUS_DELAY.value
    )
    return replace(estimate, omega=omega, covariance=covariance, flags=flags)


@lru_cache(maxsize=4)
def _patterns(sounder: Sounder) -> dict[int, _Pattern]:
    patterns = {}
    for axis in np.flatnonzero(sounder.observable[:4]).tolist():
        count = GRID_PER_ELEMENT * sounder.elements[axis]
        grid = (2 * (np.arange(count) + 0.5) / count - 1) * min(sounder.omega_scale[axis], np.pi)
        response = steering(sounder.elements[axis], grid).T @ sounder.beams[axis].conj()
        norm = np.maximum(np.linalg.norm(response, axis=1), 1e-150)
        patterns[axis] = _Pattern(grid, response / norm[:, None], float(norm.max() ** 2))
    return patterns


def _rivals(
    sounder: Sounder,
    axis: int,
    pattern: _Pattern,
    omega: FloatArray,
    response: ComplexArray,
    variance: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """Posterior probability of the directions beyond the main peak, and their squared distance.

    The path's signal-to-noise ratio is taken from its variance, so that neighbouring paths and
    hardware errors count as well as noise.
    """
    index = np.arange(sounder.elements[axis])
    slope = sounder.beams[axis].conj().T @ (1j * index[:, None] * steering(len(index), omega))
    norm = np.maximum(np.linalg.norm(response, axis=0), 1e-150)
    unit, slope = response / norm, slope / norm
    bend = (abs(slope) ** 2).sum(0) - abs((unit.conj() * slope).sum(0)) ** 2
    snr = 1 / np.maximum(2 * variance * bend, 1e-200)
    loss = snr * np.maximum(1 - abs(pattern.unit.conj() @ unit) ** 2, 0)
    step, distance = pattern.grid[1] - pattern.grid[0], (pattern.grid[:, None] - omega) ** 2
    far = distance > np.maximum(DISTANT**2 * variance, step**2)
    mass = np.exp(-loss) * far * step
    total = mass.sum(0) + np.sqrt(2 * np.pi * variance) + 1e-300
    return mass.sum(0) / total, (mass * distance).sum(0) / total


def _earliest_alias(
    estimate: PathEstimate, sounder: Sounder, usable: BoolArray
) -> tuple[PathEstimate, bool]:
    """Where only every n-th subcarrier is usable, n delays fit alike: take the earliest."""
    index = sounder.subcarrier_index[usable]
    comb = int(np.gcd.reduce(np.diff(index)))
    if comb <= 1:
        return estimate, False
    period = 2 * np.pi / comb
    shift = period * np.floor((early_margin(sounder) / comb - estimate.omega[:, 4]) / period)
    turn = np.exp(-1j * shift * index[0])
    rotation = np.eye(len(estimate.covariance))
    for path, value in enumerate(turn):
        gain = slice(PER_PATH * path + 5, PER_PATH * (path + 1))
        rotation[gain, gain] = [[value.real, -value.imag], [value.imag, value.real]]
    known = np.isfinite(estimate.covariance)
    covariance = rotation @ np.where(known, estimate.covariance, 0) @ rotation.T
    moved = replace(
        estimate,
        omega=estimate.omega + shift[:, None] * [0, 0, 0, 0, 1],
        gain=estimate.gain * turn,
        covariance=np.where(known, covariance, np.nan),
    )
    return moved, True
