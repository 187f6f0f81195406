"""Split a power profile into a flat floor and the stretches that stand significantly above it."""

import math
from functools import lru_cache

import numpy as np
from scipy import special

from ....dtypes import FloatArray, IntArray
from ....numerics.jit import compiled

SAMPLES = 128  # behind each local noise level, which is then known to 9 %
TINY = 1e-300  # a floor of next to nothing
FALSE_COLOUR = 1e-3  # probability that one test takes white noise for coloured


@lru_cache(maxsize=256)
def chance_excess(samples: float, probability: float) -> float:
    """Mean power of white noise over its variance that `samples` exceed with `probability`."""
    return float(special.gammainccinv(samples, probability) / samples)


def local_levels(
    power: FloatArray, beams: int, fill: float, least: float, samples: float = SAMPLES
) -> tuple[float, FloatArray, float]:
    """The floor, the level of each entry (0 on the floor), and the samples behind a level.

    Args:
        power: Each a mean over `beams` independent samples.
        fill: Independent values per entry of `power`; below 1 where subcarriers are missing.
        least: The lowest floor to be believed.
        samples: The fewest samples to put behind a level.
    """
    spans, limits, samples = _windows(len(power), beams, fill, samples)
    if len(spans) == 0:
        return float(power.mean()), np.zeros(len(power)), beams * len(power) * fill
    floor, level = _levels(power, least, spans, limits, 0.0)
    if math.isnan(floor):
        level.partition(len(level) // 4)
        floor = max(level[len(level) // 4] / chance_excess(samples, 0.75), TINY)
        floor, level = _levels(power, least, spans, limits, floor)
    return floor, level, samples


@lru_cache(maxsize=32)
def _windows(
    size: int, beams: int, fill: float, samples: float
) -> tuple[IntArray, FloatArray, float]:
    """Window lengths, the excess that each must show, and the samples in the shortest."""
    width = int(np.ceil(samples / beams / (1 if beams >= samples else fill)))
    spans = width * 4 ** np.arange(10)  # a faint, long tail shows only in the longer windows
    spans = spans[2 * spans <= size]
    limits = [chance_excess(beams * max(span * fill, 1), FALSE_COLOUR / size) for span in spans]
    return spans, np.array(limits), beams * max(width * fill, 1.0)


@compiled
def _running_mean(values: FloatArray, width: int) -> FloatArray:
    """Mean of each entry and the `width - 1` after it, round the circle."""
    size, total, largest = len(values), 0.0, np.inf
    means = np.empty(size)
    for k in range(size):
        if total < 1e-6 * largest:  # sum anew, or a peak's rounding would stay behind
            total = 0.0
            for i in range(k - size, k + width - size):
                total += values[i]
            largest = total
        means[k] = total / width
        total += values[k + width - size] - values[k]
        largest = max(largest, total)
    return means


@compiled
def _levels(
    power: FloatArray, least: float, spans: IntArray, limits: FloatArray, floor: float
) -> tuple[float, FloatArray]:
    """The floor and the levels, from a first guess of the `floor`; 0 stands for the mean power.

    If a window stands out of that mean, the result is NaN and the means of the shortest windows.
    """
    means = _running_mean(power, spans[0])
    if floor == 0:
        largest = 0.0
        for k in range(len(power)):
            floor, largest = floor + power[k], max(largest, means[k])
        floor /= len(power)
        if not largest <= limits[0] * floor:
            return np.nan, means
    floor = max(floor, least)
    level, rest = np.zeros(len(power)), power.copy()
    for scale in range(len(spans)):
        if scale:
            means = _running_mean(rest, spans[scale])
        for k in range(len(power)):
            # The greater of the windows after and before an entry keeps a sharp onset covered.
            greater = max(means[k], means[k - spans[scale] + 1])
            if greater > floor * limits[scale] and level[k] == 0:
                level[k], rest[k] = greater, floor
    total, quiet = 0.0, 0
    for k in range(len(power)):
        if level[k] == 0:
            total, quiet = total + power[k], quiet + 1
    return total / quiet if quiet >= spans[0] else floor, level
