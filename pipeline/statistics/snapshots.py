"""The statistics of each snapshot of a link, with their deviations."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from ..dtypes import BoolArray, FloatArray, IntArray
from ..numerics.jit import kernel
from ..paths.sides import BEHIND
from ..sounder.parameters import DELAY
from .moments import AZIMUTH_TERMS, ENDS, STATISTICS, LinkPaths, path_terms, statistics_of

NUDGE = 1e-3  # of a parameter's deviation: the step of the derivatives
# A path is detected from this many times the variance of its complex gain: the logarithm of a
# million resolution cells over a false-alarm probability of a thousandth.
DETECTABLE = 20.0
DETOUR = 0.3  # of its delay: what one more bounce usually adds to a path in halls and streets
COHERENCE = 0.9  # the frequency correlation that ends the coherence bandwidth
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
    of three doubts: that a path belongs across the threshold, is unheard, or is on another side.
    `los` is 1 where the direct path counts, and else NaN.
    """
    table, counted = paths.table, counted_paths(paths, dynamic_range_db)
    terms, owner, power = path_terms(paths, table.value), table.snapshot, table.power
    values = statistics_of(sums := paths.summed(np.where(counted, terms, 0)))

    def effect(change: FloatArray) -> FloatArray:
        """On the statistics (statistic, path), if each path alone changed its terms so."""
        return _finite(statistics_of(sums[:, owner] + change) - values[:, owner])

    slopes = np.zeros((len(STATISTICS), *table.value.shape))
    for parameter, step in enumerate(NUDGE * np.nan_to_num(table.std.T)):
        nudged = table.value + np.outer(step, np.arange(table.layout.size) == parameter)
        moved = path_terms(paths, nudged, turned=parameter < DELAY)
        slopes[..., parameter] = _finite(effect(moved - terms) / step) * counted
    variance, amplitude_variance = _propagated(paths, slopes)
    strongest, limit = np.full((2, len(table.count)), np.nan)
    strongest[owner] = power[paths.strongest]
    phased = (amplitude_variance > 0) & np.isfinite(table.value[:, DELAY])
    np.fmin.at(limit, owner[phased], np.minimum(2 * DETECTABLE * amplitude_variance, power)[phased])

    threshold = strongest[owner] * 10 ** (-dynamic_range_db / 10)
    margin = abs(np.sqrt(power) - np.sqrt(threshold)) / np.sqrt(amplitude_variance)
    across = np.where(counted, -terms, terms * threshold / power), ndtr(-margin)
    doubts = across, _unheard(paths, threshold, limit[owner]), *_sides(paths, terms, threshold)
    for change, chance in (map(_finite, doubt) for doubt in doubts):
        variance += _finite(statistics_of(sums + paths.summed(chance * change)) - values) ** 2
        variance += paths.summed(chance * (1 - chance) * effect(change) ** 2)

    count = paths.summed(counted[None])[0]
    values[np.outer(NEED_TWO_PATHS, count < 2) | ~np.isfinite(values)] = np.nan
    deviations = np.where(np.isnan(values) | np.isnan(limit), np.nan, np.sqrt(variance))
    found = dict(zip(STATISTICS, values, strict=True))
    found |= {f"{name}_std": std for name, std in zip(STATISTICS, deviations, strict=True)}
    bandwidth = _coherence_bandwidth(paths, np.where(counted, power, 0), found["delay_spread"])
    return found | {
        "coherence_bandwidth": bandwidth,
        # At so high a correlation it is nearly in inverse proportion to the delay spread.
        "coherence_bandwidth_std": bandwidth * found["delay_spread_std"] / found["delay_spread"],
        "los": np.where(sums[0] > 0, 1, np.nan),
        "counted_paths": count,
        "detection_limit_db": 10 * np.log10(limit),
        "dynamic_range_db": 10 * np.log10(strongest / limit),
    }


def _coherence_bandwidth(paths: LinkPaths, power: FloatArray, spread: FloatArray) -> FloatArray:
    """Sought upwards from its lower bound, which the delay `spread` gives (Fleury 1996)."""
    lags = np.geomspace(1, 16, 32)[:, None] * np.arccos(COHERENCE) / (2 * np.pi * spread)
    turn = 2 * np.pi * lags[:, paths.table.snapshot] * paths.excess_delay(paths.table.value)
    parts = (paths.summed(power * part(turn.astype(np.float32))) for part in (np.cos, np.sin))
    excess = np.hypot(*parts) / paths.summed(power[None]) - COHERENCE
    around = (excess[1:] < 0).argmax(0) + np.c_[:2]
    (low, high), (above, below) = (np.take_along_axis(each, around, 0) for each in (lags, excess))
    return np.where(below < 0, low + (high - low) * above / (above - below), np.nan)


def _propagated(paths: LinkPaths, slopes: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The variances of the statistics (statistic, snapshot), and of each path's amplitude (path,).

    Args:
        slopes: The statistics' derivatives, (statistic, path, parameter).
    """
    table, std = paths.table, np.nan_to_num(paths.table.std)
    slopes, gain = slopes * std, table.value * std
    gain[:, : table.layout.nonlinear] = 0  # the rest is the amplitude times its derivatives
    through, own = np.zeros((len(slopes), std.size)), np.vecdot(gain, gain)
    if table.correlation is not None:
        packed, first = np.require(table.correlation, "f4", ["C", "W"]), table.offset * std.shape[1]
        _add_pairs(first, packed, slopes.reshape(through.shape), gain.ravel(), through, own)
    variance = paths.summed(np.vecdot(slopes + 2 * through.reshape(slopes.shape), slopes))
    return abs(variance), own / table.power


@kernel
def _add_pairs(
    first: IntArray, packed: FloatArray, slopes: FloatArray, gain: FloatArray,
    through: FloatArray, own: FloatArray,
) -> None:  # fmt: skip
    """Take `slopes` through the triangles of correlations, and add each path's `own` pairs."""
    pair, size = 0, len(gain) // max(len(own), 1)
    for snapshot in range(len(first) - 1):
        for one in range(first[snapshot], first[snapshot + 1]):
            row = packed[pair : pair + first[snapshot + 1] - one - 1]
            pair += len(row)
            for statistic in range(len(slopes)):
                later, slope = through[statistic, one + 1 :], slopes[statistic, one]
                for other in range(len(row)):
                    later[other] += row[other] * slope
            for other in range(size - 1 - one % size):
                own[one // size] += 2 * row[other] * gain[one] * gain[one + 1 + other]


def _unheard(paths: LinkPaths, threshold: FloatArray, limit: FloatArray) -> Change:
    """That the noise hides paths that count.

    They are taken to be as many to a decibel as the heard ones, to come from all round, and
    to be later than those by a `DETOUR`.
    """
    table = paths.table
    hidden = np.maximum(limit - threshold, 0) / np.log1p(table.power[paths.strongest] / limit)
    later = table.value.copy()
    later[:, DELAY] += DETOUR * abs(later[:, DELAY])
    terms = path_terms(paths, later) * hidden / table.power
    terms[1], terms[[0, *AZIMUTH_TERMS]] = terms[:2].sum(0), 0  # none of them is the direct path
    return terms, np.ones(len(hidden))


def _sides(paths: LinkPaths, terms: FloatArray, threshold: FloatArray) -> Iterator[Change]:
    """For each flat array, that a path comes from its mirror image, with the power it has there."""
    table = paths.table
    for end in np.flatnonzero(table.mirrors.any(1)):
        unplaced = BEHIND / (1 + BEHIND) * np.isnan(paths.towards[end, :, 0])
        chance = table.sides.get(f"{ENDS[end]}_mirror_probability", unplaced)
        ratio = 10 ** (table.sides.get(f"{ENDS[end]}_mirror_db", 0) / 10)
        other = replace(paths)
        other.mirrored[end] ^= True
        there = path_terms(other, table.value) * ratio
        counts = table.power * ratio >= threshold, table.power >= threshold
        yield there * counts[0] - terms * counts[1], chance


def _finite(values: FloatArray) -> FloatArray:
    return np.where(np.isfinite(values), values, 0)
