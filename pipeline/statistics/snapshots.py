"""The statistics of each snapshot of a link, with their deviations."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from ..dtypes import BoolArray, FloatArray
from ..paths.table import PathTable
from ..sounder.parameters import DELAY
from .moments import (
    AZIMUTH_TERMS,
    ENDS,
    STATISTICS,
    Coherence,
    LinkPaths,
    coherence_of,
    path_terms,
    statistics_of,
)

NUDGE = 1e-3  # of a parameter's deviation: the step of the derivatives
# A path is detected from this many times the variance of its complex gain: the logarithm of a
# million resolution cells over a false-alarm probability of a thousandth.
DETECTABLE = 20.0
BEHIND = 0.25  # probability that a path which nothing places is behind an array without a pattern
DETOUR = 0.3  # of its delay: what one more bounce usually adds to a path in halls and streets
NEED_TWO_PATHS = [name not in ("path_gain_db", "xpr_db") for name in STATISTICS]

Change = tuple[FloatArray, FloatArray]  # of each path's terms (term, path), and its probability


def counted_paths(paths: LinkPaths, dynamic_range_db: float) -> BoolArray:
    """Those within the dynamic range of their snapshot's strongest."""
    power = paths.table.power
    return (power > 0) & (power >= power[paths.strongest] * 10 ** (-dynamic_range_db / 10))


@np.errstate(all="ignore")
def snapshot_statistics(paths: LinkPaths, dynamic_range_db: float) -> dict[str, FloatArray]:
    """The `STATISTICS` with their `_std`, and what they rest on; each (snapshot,).

    A variance is that of the paths' joint covariance, to first order, plus the mean squared effect
    of the discrete doubts. `los` is 1 where the direct path counts, and else NaN.
    """
    table, counted = paths.table, counted_paths(paths, dynamic_range_db)
    coherence = coherence_of(paths, np.where(counted, table.power, 0))
    terms = path_terms(paths, table.value, coherence.bandwidth)
    sums = paths.summed(np.where(counted, terms, 0))
    values, owner = statistics_of(sums, coherence), table.snapshot
    shared = sums[:, owner], values[:, owner], Coherence(*(part[owner] for part in coherence))

    def effect(change: FloatArray) -> FloatArray:
        """On the statistics (statistic, path), if each path alone changed its terms so."""
        return _finite(statistics_of(shared[0] + change, shared[2]) - shared[1])

    def slope(parameter: int) -> FloatArray:
        step = NUDGE * np.nan_to_num(table.std[:, parameter])
        nudged = table.value.copy()
        nudged[:, parameter] += step
        change = path_terms(paths, nudged, coherence.bandwidth) - terms
        return _finite(effect(change) / step) * counted

    variance, power_variance = _propagated(table, slope)
    limit, detectable = (
        np.full(len(table.count), np.nan),
        DETECTABLE * power_variance / (2 * table.power),
    )
    coherent = (power_variance > 0) & np.isfinite(table.value[:, DELAY])
    np.fmin.at(limit, owner[coherent], np.minimum(detectable, table.power)[coherent])
    threshold = table.power[paths.strongest] * 10 ** (-dynamic_range_db / 10)
    doubts = [
        _near_threshold(table.power, terms, threshold, power_variance, counted),
        _unheard(paths, threshold, limit[owner], coherence),
        *_sides(paths, terms, threshold, coherence),
    ]
    for change, chance in doubts:
        change, chance = _finite(change), np.nan_to_num(chance)
        variance += (
            _finite(statistics_of(sums + paths.summed(chance * change), coherence) - values) ** 2
        )
        variance += paths.summed(chance * (1 - chance) * effect(change) ** 2)

    count, strongest = paths.summed(counted[None])[0], np.zeros(len(limit))
    strongest[owner] = table.power[paths.strongest]
    values[np.outer(NEED_TWO_PATHS, count < 2) | ~np.isfinite(values)] = np.nan
    deviations = np.where(np.isnan(values) | np.isnan(limit), np.nan, np.sqrt(variance))
    return {
        **dict(zip(STATISTICS, values, strict=True)),
        **{f"{name}_std": std for name, std in zip(STATISTICS, deviations, strict=True)},
        "los": np.where(sums[0] > 0, 1, np.nan),
        "counted_paths": count,
        "detection_limit_db": 10 * np.log10(limit),
        "dynamic_range_db": 10 * np.log10(strongest / limit),
    }


def _propagated(
    table: PathTable, slope: Callable[[int], FloatArray]
) -> tuple[FloatArray, FloatArray]:
    """The variances of the statistics (statistic, snapshot), and of each path's power (path,)."""
    slopes = np.stack([slope(parameter) for parameter in range(table.layout.size)], axis=-1)
    gains = slice(table.layout.nonlinear, None)
    variance, own = (
        np.zeros((len(slopes), len(table.count))),
        np.zeros((*table.std.shape, table.layout.size)),
    )
    known = replace(table, std=np.nan_to_num(table.std))
    for snapshot in np.flatnonzero(table.count).tolist():
        rows, covariance = table.rows(snapshot), known.covariance(snapshot)
        gradient = slopes[:, rows].reshape(len(slopes), -1)
        variance[:, snapshot] = np.vecdot(gradient @ covariance, gradient)
        own[rows] = np.einsum("lilj->lij", covariance.reshape(2 * own[rows].shape[:2]))
    gain = table.value[:, gains]
    return abs(variance), 4 * np.einsum("li,lij,lj->l", gain, own[:, gains, gains], gain)


def _near_threshold(
    power: FloatArray,
    terms: FloatArray,
    threshold: FloatArray,
    power_variance: FloatArray,
    counted: BoolArray,
) -> Change:
    """That a path's true power lies on the other side of the threshold."""
    margin = abs(np.sqrt(power) - np.sqrt(threshold)) / np.sqrt(power_variance / (4 * power))
    return np.where(counted, -terms, terms * threshold / power), ndtr(-margin)


def _unheard(
    paths: LinkPaths, threshold: FloatArray, limit: FloatArray, coherence: Coherence
) -> Change:
    """That the noise hides paths that count.

    They are taken to be as many to a decibel as the heard ones, to come from all round, and
    to be later than those by a `DETOUR`.
    """
    table = paths.table
    hidden = np.maximum(limit - threshold, 0) / np.log1p(table.power[paths.strongest] / limit)
    later, scattered = table.value.copy(), replace(paths, direct=np.zeros(len(hidden), bool))
    later[:, DELAY] += DETOUR * abs(later[:, DELAY])
    terms = path_terms(scattered, later, coherence.bandwidth) * hidden / table.power
    terms[AZIMUTH_TERMS] = 0
    return terms, np.ones(len(hidden))


def _sides(
    paths: LinkPaths, terms: FloatArray, threshold: FloatArray, coherence: Coherence
) -> Iterator[Change]:
    """For each flat array, that a path comes from its mirror image, with the power it has there."""
    table = paths.table
    for end in np.flatnonzero(table.mirrors.any(1)):
        unplaced = BEHIND * np.isnan(paths.towards[end, :, 0])
        chance = table.sides.get(f"{ENDS[end]}_mirror_probability", unplaced)
        ratio = 10 ** (table.sides.get(f"{ENDS[end]}_mirror_db", 0) / 10)
        other = replace(paths)
        other.mirrored[end] ^= True
        there = path_terms(other, table.value, coherence.bandwidth) * ratio
        counts = table.power * ratio >= threshold, table.power >= threshold
        yield there * counts[0] - terms * counts[1], chance


def _finite(values: FloatArray) -> FloatArray:
    return np.where(np.isfinite(values), values, 0)
