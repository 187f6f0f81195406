"""Split a power profile into a flat floor and the stretches that stand significantly above it."""

from functools import lru_cache

import numpy as np
from scipy import special

from beamtrack.pipeline.dtypes import FloatArray, IntArray
from beamtrack.pipeline.numerics.jit import compiled

SAMPLES = 128  # behind each local noise level, which is then known to 9 %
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
    means = _running_mean(power, spans[0])
    floor = _flat_floor(power, means, limits[0])
    if not floor:
        means.partition(len(means) // 4)
        floor = means[len(means) // 4] / chance_excess(samples, 0.75)
    return *_raised(power, max(floor, least), spans, limits), samples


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
def _flat_floor(power: FloatArray, means: FloatArray, limit: float) -> float:
    """The mean power if no window stands out of it, else 0."""
    total, largest = 0.0, 0.0
    for k in range(len(power)):
        total, largest = total + power[k], max(largest, means[k])
    return total / len(power) if largest * len(power) <= limit * total else 0.0


@compiled
def _raised(
    power: FloatArray, floor: float, spans: IntArray, limits: FloatArray
) -> tuple[float, FloatArray]:
    level, rest = np.zeros(len(power)), power.copy()
    for scale in range(len(spans)):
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
