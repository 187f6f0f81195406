"""What order of arrival and power say of each path, before any geometry is tried."""

from dataclasses import dataclass

import numpy as np

from beamtrack.pipeline.dtypes import SPEED_OF_LIGHT, BoolArray, FloatArray, IntArray
from beamtrack.pipeline.paths.estimate import PathFlag
from beamtrack.pipeline.paths.table import PathTable
from beamtrack.pipeline.settings import LocalizationSettings

from ..directions import NOMINAL_LENGTH_STD

CREDIBLE_LOSS = 15.0  # dB under the best path: a weaker early one may be a ghost, or have wrapped
SHADOW = 10.0  # dB under the best path: more than antenna patterns usually explain
VAGUE_GAIN = 0.3  # relative deviation above which a gain sets no standard for others
FREE_SPACE_QUANTILE = 0.9  # of the snapshots' best paths: taken for the level of free space
OVERTAKEN = 3  # sightings behind a credible path that show a track not to be the direct one
EARLY_SHARE = 0.25  # of the delay period: how far a path may precede the strongest


@dataclass(frozen=True, eq=False, kw_only=True)
class Standing:
    """One value for each path of the campaign.

    Attributes:
        length: m, clock bias included.
        length_std: m.
        loss: dB under the snapshot's best path, after spreading where the clock is known.
        shortfall: dB under the campaign's free-space level; 0 where that cannot be told.
        reach: Length of the snapshot's first credible path and a margin, m.
        first: Whether no credible path clearly precedes it.
        shadowed: Whether it is first but weak, so that it may have bent round an edge.
        overtaken: Whether one does elsewhere along its track.
    """

    length: FloatArray
    length_std: FloatArray
    loss: FloatArray
    shortfall: FloatArray
    reach: FloatArray
    first: BoolArray
    shadowed: BoolArray
    overtaken: BoolArray


def path_standing(table: PathTable, track: IntArray, settings: LocalizationSettings) -> Standing:
    """Compare each path with the others of its snapshot, of its track and of the campaign."""
    amplitude = np.hypot(table.value[:, 5], table.value[:, 6])
    measured = np.isfinite(amplitude) & (amplitude > 0)
    level = 20 * np.log10(np.where(measured, amplitude, 1))
    sure = measured & ~(table.std[:, 5] > VAGUE_GAIN * amplitude)
    sure &= table.flags & (PathFlag.OUTSIDE_SECTOR | PathFlag.AMBIGUOUS_ANGLE) == 0
    length = _lengths(table, settings, np.where(sure, level, level - 1e3))
    std = table.std[:, 4] * SPEED_OF_LIGHT
    std = np.where(np.isfinite(std), std, NOMINAL_LENGTH_STD)
    real, shortfall = np.isfinite(length), np.zeros(len(length))
    if settings.clock == "known":
        real &= length > 0
        level = level + 20 * np.log10(np.where(real, length, 1))
    best = _largest(table, np.where(sure & real, level, -np.inf))
    loss = np.where(measured & np.isfinite(best), np.maximum(best - level, 0), 0)
    if settings.clock == "known" and np.isfinite(best).any():
        free_space = np.quantile(best[np.isfinite(best)], FREE_SPACE_QUANTILE)
        shortfall = np.where(measured, np.maximum(free_space - level, 0), 0)
    credible = real & (loss < CREDIBLE_LOSS)
    reach = -_largest(table, np.where(credible, -(length + 4 * std), -np.inf))
    first = length - 4 * std <= reach + 0.05
    return Standing(
        length=np.where(real, length, np.nan),
        length_std=std,
        loss=loss,
        shortfall=shortfall,
        reach=np.where(np.isfinite(reach), reach + 0.05, 1.0),
        first=first,
        shadowed=first & (loss > SHADOW),
        overtaken=(np.bincount(track, ~first) >= OVERTAKEN)[track],
    )


def _lengths(table: PathTable, settings: LocalizationSettings, level: FloatArray) -> FloatArray:
    """Path lengths; under an unknown clock, unwrapped about each snapshot's strongest path."""
    delay = table.value[:, 4]
    if settings.clock == "unknown" and np.isfinite(table.delay_period):
        strongest = _largest(table, np.where(level == _largest(table, level), delay, -np.inf))
        turns = np.floor((delay - strongest) / table.delay_period + EARLY_SHARE)
        delay = delay - turns * table.delay_period
    return delay * SPEED_OF_LIGHT


def _largest(table: PathTable, values: FloatArray) -> FloatArray:
    """The largest of each snapshot's values, for each of its paths."""
    filled = table.count > 0
    return np.repeat(np.fmax.reduceat(values, table.offset[:-1][filled]), table.count[filled])
