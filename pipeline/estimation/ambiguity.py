"""Mark the paths whose direction or delay the sounder cannot vouch for."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from ..dtypes import BoolArray, FloatArray, IntArray
from ..geometry import wrap
from ..numerics.jit import compiled
from ..paths.estimate import INCOHERENT, PER_PATH, PathEstimate, PathFlag
from ..paths.table import early_margin
from ..records import changed
from ..sounder.axis_scan import look_up, match_at, rivalries, scan, scan_grid
from ..sounder.parameters import DELAY, FREQUENCIES
from ..sounder.sounder import Sounder

NUDGE = 1e-3  # rad; the step from which the main peak's curvature is read
SECTOR = 0.1  # of an axis's best power gain; the first sidelobe of a uniform array is at 0.05
RIVAL = 1e-3  # posterior probability from which a distant direction is a rival
DISTANT = 6.0  # deviations; the main peak holds next to nothing beyond
NEGLIGIBLE_LOSS = 40.0  # nats by which a direction may trail before it no longer counts
TABLE_MARGIN = (
    0.95  # a rival that the table puts under this is not a perfect one between its points
)
OUTSIDE, WRAPPED, ANGLE = (np.uint8(flag) for flag in list(PathFlag)[:3])

Tables = tuple[FloatArray, ...]


def mark_paths(estimate: PathEstimate, sounder: Sounder, usable: BoolArray) -> PathEstimate:
    """Set the flags, and widen the covariance where a distant direction fits nearly as well."""
    estimate, aliased = _earliest_alias(estimate, sounder, usable)
    omega, covariance = wrap(estimate.omega), estimate.covariance.copy()
    if sounder.uniform and not sounder.layout.doppler:
        flags = _mark(omega, covariance, *_patterns(sounder), sounder.omega_scale)
    else:  # the estimator has marked the directions
        flags = np.zeros(len(omega), np.uint8) if estimate.flags is None else estimate.flags.copy()
        if not sounder.uniform:
            omega[:, 1:4:2] = estimate.omega[:, 1:4:2]  # a zenith may be pi
    _mark_delays(omega, early_margin(sounder), flags)
    if aliased:
        flags |= WRAPPED
    if estimate.hardware_error > INCOHERENT:
        flags |= ANGLE
    return changed(estimate, omega=omega, covariance=covariance, flags=flags)


@lru_cache(maxsize=4)
def _patterns(sounder: Sounder) -> tuple[Tables, Tables, Tables, Tables]:
    """For each axis: its beams at unit best gain (none if it observes nothing), scan and rivals."""
    grids, vectors = zip(*map(scan_grid, sounder.elements), strict=True)
    beams = []
    for matrix, steering, observable in zip(
        sounder.beams, vectors, sounder.observable, strict=False
    ):
        best = np.linalg.norm(steering @ matrix.conj(), axis=1).max()
        beams.append(matrix.conj()[: None if observable else 0] / best)
    return tuple(beams), grids, vectors, rivalries(sounder)[1]


@compiled
def _mark_delays(omega: FloatArray, margin: float, flags: IntArray) -> None:
    for path in range(len(omega)):
        turns = (margin - omega[path, DELAY]) % (2 * np.pi) - margin
        if turns < 0 or turns > 2 * np.pi - 2 * margin:
            flags[path] |= WRAPPED


@compiled
def _mark(
    omega: FloatArray,
    covariance: FloatArray,
    beams: Tables,
    grids: Tables,
    vectors: Tables,
    rivals: Tables,
    scale: FloatArray,
) -> IntArray:
    """The flags. `covariance` is widened in place.

    A path's signal-to-noise ratio is taken from its variance, so that neighbouring paths and
    hardware errors count as well as noise.
    """
    flags = np.zeros(len(omega), np.uint8)
    for path in range(len(omega)):
        for axis in range(4):
            matrix, own, row = beams[axis], omega[path, axis], PER_PATH * path + axis
            if len(matrix) == 0:
                continue
            response, variance = np.zeros(matrix.shape[1], np.complex128), covariance[row, row]
            element, turn = 1 + 0j, np.exp(1j * own)
            for index in range(len(matrix)):
                for beam in range(len(response)):
                    response[beam] += element * matrix[index, beam]
                element *= turn
            gain = match_at(matrix, response, own)[1]
            bend = (1 - match_at(matrix, response, own + NUDGE)[0] / gain) / NUDGE**2
            snr = 1 / max(2 * variance * bend, 1e-12)
            if gain < SECTOR:
                flags[path] |= OUTSIDE
            if 2 * np.pi - abs(own) < scale[axis] * (1 - 1e-9):  # a grating lobe
                flags[path] |= ANGLE
            if snr * min(TABLE_MARGIN - look_up(rivals[axis], own), 0.1) < NEGLIGIBLE_LOSS:
                rows = scan(matrix, response, grids[axis], vectors[axis])
                share, spread = _rivals(rows, own, gain, snr, variance, scale[axis])
                if share > RIVAL:
                    flags[path] |= ANGLE
                    covariance[row, row] += spread
    return flags


@compiled
def _rivals(
    rows: FloatArray, own: float, gain: float, snr: float, variance: float, limit: float
) -> tuple[float, float]:
    """The probability of the distant directions among a `scan`'s rows, and their mean square.

    A direction is the likelier the more gain it has, up to that of the path's own.
    """
    step, width = 2 * np.pi / len(rows), np.sqrt(2 * np.pi * variance)
    mass, moment = 0.0, 0.0
    for point in range(len(rows)):
        place, loss = rows[point, 0], snr * (1 - rows[point, 1] / gain)
        distance = (place - own) ** 2
        if (
            loss < NEGLIGIBLE_LOSS
            and abs(place) <= limit
            and distance > max(DISTANT**2 * variance, step**2)
        ):
            likely = np.exp(-max(loss, 0.0)) * min(step, width) * min(rows[point, 2] / gain, 1.0)
            mass, moment = mass + likely, moment + likely * distance
    return mass / (mass + width + 1e-300), moment / (mass + width + 1e-300)


def _earliest_alias(
    estimate: PathEstimate, sounder: Sounder, usable: BoolArray
) -> tuple[PathEstimate, bool]:
    """Where only every n-th subcarrier is usable, n delays fit alike: take the earliest."""
    if np.count_nonzero(usable) == len(usable):
        return estimate, False
    index = sounder.subcarrier_index[usable]
    comb = int(np.gcd.reduce(np.diff(index)))
    if comb <= 1:
        return estimate, False
    period = 2 * np.pi / comb
    shift = period * np.floor((early_margin(sounder) / comb - estimate.omega[:, DELAY]) / period)
    turn = np.exp(-1j * shift * index[0])
    rotation, layout = np.eye(len(estimate.covariance)), sounder.layout
    for path, value in enumerate(turn):
        gains = slice(layout.size * path + layout.nonlinear, layout.size * (path + 1))
        one = [[value.real, -value.imag], [value.imag, value.real]]
        rotation[gains, gains] = np.kron(np.eye(layout.gains), one)
    known = np.isfinite(estimate.covariance)
    covariance = rotation @ np.where(known, estimate.covariance, 0) @ rotation.T
    moved = replace(
        estimate,
        omega=estimate.omega + shift[:, None] * np.eye(FREQUENCIES)[DELAY],
        gain=(estimate.gain.T * turn).T,
        covariance=np.where(known, covariance, np.nan),
    )
    return moved, True
