"""Mark the paths whose direction or delay the sounder cannot vouch for."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from .arrays import BoolArray, ComplexArray, FloatArray
from .compiled import compiled
from .estimate import PER_PATH, PathEstimate, PathFlag
from .geometry import wrap
from .peaks import match_at, scan, scan_grid
from .sounder import Sounder
from .table import early_margin

NUDGE = 1e-3  # rad; the step from which the main peak's curvature is read
SECTOR = 0.1  # of an axis's best power gain; the first sidelobe of a uniform array is at 0.05
RIVAL = 1e-3  # posterior probability from which a distant direction is a rival
DISTANT = 6.0  # deviations; the main peak holds next to nothing beyond


def mark_paths(estimate: PathEstimate, sounder: Sounder, usable: BoolArray) -> PathEstimate:
    """Set the flags, and widen the covariance where a distant direction fits nearly as well."""
    estimate, aliased = _earliest_alias(estimate, sounder, usable)
    omega, covariance = wrap(estimate.omega), estimate.covariance.copy()
    variance = np.einsum("ii->i", covariance).reshape(-1, PER_PATH)  # a view
    gain, rivals, spread = judged = np.zeros((3, len(omega), 4))
    gain[:] = 1
    for axis, pattern in _patterns(sounder).items():
        judged[..., axis] = _judge(*pattern, omega[:, axis].copy(), variance[:, axis].copy())
    variance[:, :4] += np.where(rivals > RIVAL, spread, 0)
    grating = 2 * np.pi - abs(omega[:, :4]) < sounder.omega_scale[:4] * (1 - 1e-9)
    margin = early_margin(sounder)
    turns = (margin - omega[:, 4]) % (2 * np.pi) - margin
    marks = {
        PathFlag.OUTSIDE_SECTOR: (gain < SECTOR).any(1),
        PathFlag.AMBIGUOUS_DELAY: aliased | (turns < 0) | (turns > 2 * np.pi - 2 * margin),
        PathFlag.AMBIGUOUS_ANGLE: ((rivals > RIVAL) | grating & sounder.observable[:4]).any(1),
    }
    flags = np.array(sum(flag.value * marked for flag, marked in marks.items()), np.uint8)
    return replace(estimate, omega=omega, covariance=covariance, flags=flags)


@lru_cache(maxsize=4)
def _patterns(sounder: Sounder) -> dict[int, tuple[ComplexArray, FloatArray, ComplexArray, float]]:
    """For each axis: its beams at unit best gain, its scan's grid, and its largest frequency."""
    patterns = {}
    for axis in np.flatnonzero(sounder.observable[:4]).tolist():
        beams, (grid, vectors) = sounder.beams[axis].conj(), scan_grid(sounder.elements[axis])
        best = np.linalg.norm(vectors @ beams, axis=1).max()
        patterns[axis] = beams / best, grid, vectors, sounder.omega_scale[axis]
    return patterns


@compiled
def _judge(
    beams: ComplexArray,
    grid: FloatArray,
    vectors: ComplexArray,
    limit: float,
    omega: FloatArray,
    variance: FloatArray,
) -> FloatArray:
    """Each path's power gain on one axis, the probability of distant directions and their spread.

    The path's signal-to-noise ratio is taken from its variance, so that neighbouring paths and
    hardware errors count as well as noise. A direction is the likelier the more gain it has.
    """
    judged, step = np.zeros((3, len(omega))), grid[1] - grid[0]
    for path in range(len(omega)):
        elements = np.empty(len(beams), np.complex128)
        for index in range(len(beams)):
            elements[index] = np.exp(1j * index * omega[path])
        response = np.dot(elements, beams)
        gain = match_at(beams, response, omega[path])[1]
        bend = (1 - match_at(beams, response, omega[path] + NUDGE)[0] / gain) / NUDGE**2
        snr, width = 1 / max(2 * variance[path] * bend, 1e-12), np.sqrt(2 * np.pi * variance[path])
        mass, moment, rows = 0.0, 0.0, scan(beams, response, grid, vectors)
        for point in range(len(rows)):
            place, loss = rows[point, 0], snr * (1 - rows[point, 1] / gain)
            distance = (place - omega[path]) ** 2
            if (
                loss < 40
                and abs(place) <= limit
                and distance > max(DISTANT**2 * variance[path], step**2)
            ):
                likely = (
                    np.exp(-max(loss, 0.0)) * min(step, width) * min(rows[point, 2] / gain, 1.0)
                )
                mass, moment = mass + likely, moment + likely * distance
        total = mass + width + 1e-300
        judged[0, path], judged[1, path], judged[2, path] = gain, mass / total, moment / total
    return judged


def _earliest_alias(
    estimate: PathEstimate, sounder: Sounder, usable: BoolArray
) -> tuple[PathEstimate, bool]:
    """Where only every n-th subcarrier is usable, n delays fit alike: take the earliest."""
    if usable.all():
        return estimate, False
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
