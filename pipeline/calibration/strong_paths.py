"""The paths of a snapshot that the hardware's errors cannot have made.

An array's errors put ghosts at a path's own delay, and a frequency response puts them in its own
direction. A candidate of either kind counts only if it is stronger than such errors may still be.
What is left out stays in the residual, where calibration finds it.
"""

from dataclasses import dataclass

import numpy as np

from ..dtypes import BoolArray, ComplexArray, FloatArray
from ..estimation.direction_scan import best_direction
from ..geometry import wrap
from ..paths.estimate import PathEstimate
from ..paths.parameters import DELAY
from ..sounder.sounder import Sounder
from .path_fit import Observation, PathFit

MOST_PATHS, MOST_SEARCHES = 24, 6
NEW_PATHS = 8  # tried in one search
THRESHOLD = 8.0  # nats beyond the log of the number of samples: noise passes in 1 snapshot of 100
SIDELOBES = 3e-3  # of the highest peak; those of Hann's window lie at 7e-4
IRRELEVANT = 0.03  # of a ghost that was left out: weaker paths do not matter while it is there
SAME_DELAY = 0.1  # cells
SAME_DIRECTION = 0.9  # squared correlation of two footprints
MERGED = 0.02  # of a path's energy that is its own: with less it only mends a neighbour's shape
BATCH = 1 << 16  # entries that are transformed at a time; they stay in the cache
MANY_PAIRS = 16  # from so many, what a candidate leaves at its delay measures the diffuse power


@dataclass(frozen=True)
class Doubt:
    """The largest ghosts that the hardware may make, relative to their host's energy."""

    arrays: float = 1.0
    band: float = 1.0


def strong_paths(
    seen: Observation,
    doubt: Doubt,
    start: PathEstimate | None = None,
    searches: int = MOST_SEARCHES,
) -> tuple[PathFit, float] | None:
    """The fit and the noise variance; None if nothing stands out of the noise."""
    fit, noise = None, 1.0
    if start is not None and start.doppler is not None:
        noise = start.noise_variance
        fit = PathFit(seen, start.omega, start.doppler).refined(noise)
        fit = _pruned(fit, noise, doubt)
    for _ in range(searches):
        omega, doppler, noise = _candidates(seen, fit, doubt)
        known = 0 if fit is None else len(fit.omega)
        if (room := min(MOST_PATHS, seen.samples // 8) - known) <= 0 or len(omega) == 0:
            break
        omega, doppler = omega[:room], doppler[:room]
        if fit is not None:
            omega, doppler = np.vstack([fit.omega, omega]), np.r_[fit.doppler, doppler]
        fit = _pruned(PathFit(seen, omega, doppler).refined(noise), noise, doubt)
        if len(fit.omega) <= known:
            break
    if fit is None:
        return None
    return fit.only(np.argsort(-fit.energy)) if (np.diff(fit.energy) > 0).any() else fit, noise


def loudest_footprints(
    seen: Observation, residual: ComplexArray
) -> tuple[FloatArray, ComplexArray, float]:
    """The peaks of the delay profile, loudest first.

    Returns:
        Their delays' frequencies, their values (peak, pair), scaled so that a path's squares add
        up to its energy, and the noise variance.
    """
    from scipy import fft

    sounder, size = seen.sounder, 2 * seen.sounder.fft_size
    index, shared = sounder.subcarrier_index, sounder.calibration_subcarrier
    response = seen.usable * (1 if shared is None else shared)
    first, last = index[seen.usable][[0, -1]]
    taper = np.sin(np.pi * (index - first + 1) / (last - first + 2)) ** 2 * response.conj()
    profile, batch = np.full(size, 1e-30), max(BATCH // size, 1)
    for rows in np.split(residual, range(batch, len(residual), batch)):
        grid = np.zeros((len(rows), size), np.complex64)
        grid[:, slice(len(index)) if len(index) == sounder.grid_size else index] = rows * taper
        parts = fft.fft(grid, overwrite_x=True).view(np.float32)
        profile += np.einsum("pk,pk->k", parts, parts).reshape(-1, 2).sum(1)
    median = np.median(profile) / (seen.pairs - 1 / 3)  # of a gamma distribution
    noise = max(median / np.vdot(taper, taper).real, 1e-12)
    below, above = np.roll(profile, 1), np.roll(profile, -1)
    floor = median * seen.pairs
    least = floor + max(3 * median * np.sqrt(seen.pairs), SIDELOBES * (profile.max() - floor))
    peaks = np.flatnonzero((profile > below) & (profile >= above) & (profile > least))
    peaks = peaks[np.argsort(-profile[peaks])][:NEW_PATHS]
    low, top, high = np.log([below[peaks], profile[peaks], above[peaks]])
    delays = wrap(2 * np.pi / size * (peaks + 0.5 * (low - high) / (low - 2 * top + high - 1e-12)))
    scale = np.linalg.norm(response) / (taper * response).sum().real
    return delays, (np.exp(-1j * np.outer(delays, index)) * taper * scale) @ residual.T, noise


def _candidates(
    seen: Observation, fit: PathFit | None, doubt: Doubt
) -> tuple[FloatArray, FloatArray, float]:
    """The residual's peaks that are neither noise nor ghosts, and the noise variance."""
    delays, footprints, noise = loudest_footprints(seen, seen.data if fit is None else fit.residual)
    if len(delays) == 0:
        return np.zeros((0, DELAY + 1)), delays, noise
    found = [best_direction(seen.sounder, footprint) for footprint in footprints]
    coordinates, doppler, shapes = (np.array(column) for column in zip(*found, strict=True))
    energy, level = np.vecdot(shapes, shapes).real, 1.5 * noise  # Hann's noise bandwidth
    if seen.pairs >= MANY_PAIRS:
        level = np.maximum(level, (np.vecdot(footprints, footprints).real - energy) / seen.pairs)
    real, hosts = energy > detection_threshold(seen) * level, (delays, shapes, energy)
    if fit is not None:
        known = (fit.omega[:, DELAY], fit.footprints, fit.energy)
        hosts = tuple(np.concatenate(both) for both in zip(hosts, known, strict=True))  # type: ignore[assignment]
    ghost = _ghosts(seen.sounder, *hosts, doubt)[: len(delays)]
    kept = real & ~ghost & (energy > IRRELEVANT * energy[real & ghost].max(initial=0))
    return np.c_[coordinates, delays][kept], doppler[kept], noise


def detection_threshold(seen: Observation) -> float:
    """The energy, in noise variances, that makes a path."""
    return float(np.log(seen.samples)) + THRESHOLD + 2 * (seen.sounder.layout.gains - 1)


def _ghosts(
    sounder: Sounder, delay: FloatArray, footprints: ComplexArray, energy: FloatArray, doubt: Doubt
) -> BoolArray:
    unit = footprints / np.maximum(np.linalg.norm(footprints, axis=1, keepdims=True), 1e-150)
    aligned = abs(unit.conj() @ unit.T) ** 2 > SAME_DIRECTION
    together = abs(wrap(delay[:, None] - delay)) < SAME_DELAY * 2 * np.pi / sounder.grid_size
    largest = np.maximum(doubt.arrays * together, doubt.band * aligned).clip(max=1)
    return (energy[:, None] < largest * energy).any(1)


def _pruned(fit: PathFit, noise: float, doubt: Doubt) -> PathFit:
    """Without the paths that turned out to be ghosts, noise or halves of one."""
    while len(fit.omega) > 1:
        sounder, energy = fit.seen.sounder, fit.energy
        dropped = _ghosts(sounder, fit.omega[:, DELAY], fit.footprints, energy, doubt)
        dropped |= energy < detection_threshold(fit.seen) * noise
        shaky = fit.own_energy < np.maximum(MERGED * energy, detection_threshold(fit.seen) * noise)
        if shaky.any() and not dropped.any():
            dropped[np.where(shaky, fit.own_energy, np.inf).argmin()] = True
        dropped[energy.argmax()] &= not dropped.all()
        if not dropped.any():
            break
        fit = fit.only(~dropped).refined(noise, 3)
    return fit
