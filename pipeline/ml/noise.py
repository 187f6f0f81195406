"""What the residual says about noise and dense multipath, over delay, subcarriers and beams."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.fft
from scipy import ndimage, special

from ..arrays import ComplexArray, FloatArray, IntArray
from ..compiled import compiled
from ..prepare import column_power
from .fit import Fit
from .problem import Problem, residual_of

SAMPLES = 128  # behind each local noise level, which is then known to 9 %
FALSE_COLOUR = 1e-3  # probability that one test takes white noise for coloured
NEIGHBOURS = np.r_[-17:-1, 2:18]  # bins in which the noise from a path's own direction is read
DIRECTIONAL = 2.0  # their median is this far over the mean of all beams once in 200 by chance
COVARIANCE_SAMPLES = 64  # per beam, so that a whitener estimated from them costs under 0.1 dB


@dataclass(frozen=True, eq=False)
class Residual:
    """What the paths leave. Powers are per entry: thermal noise alone gives its variance.

    Attributes:
        spectrum: The FFT over subcarriers, (beam pair, bin).
        subcarrier_power: Mean over the beams, on the grid.
        power: Mean over the beams, (bin,).
        between: The same, half a bin further on.
        peak: The strongest beam pair's power, (bin,).
        floor: Thermal noise variance.
        level: Noise, dense multipath and paths not yet found, (bin,); `floor` where none shows.
        samples: Independent samples behind each raised `level`.
    """

    spectrum: ComplexArray
    subcarrier_power: FloatArray
    power: FloatArray
    between: FloatArray
    peak: FloatArray
    floor: float
    level: FloatArray
    samples: float


def examine(problem: Problem, fit: Fit | None, least: float) -> Residual:
    """Subtract the paths and measure the rest. `least` is the lowest floor to be believed."""
    rest = problem.data.copy() if fit is None else residual_of(problem, fit.omega, fit.signatures)
    band, beams = problem.band, len(rest)
    subcarrier_power = column_power(rest) / beams
    spectrum = scipy.fft.fft(rest, overwrite_x=True)
    power, product, peak = _bin_statistics(spectrum.view(spectrum.real.dtype))
    first, second = band.interpolators[len(band.interpolators) // 2, 2:4]
    cross = first * second.conjugate()
    between = (
        abs(first) ** 2 * power + abs(second) ** 2 * np.roll(power, -1) + 2 * (cross * product).real
    )
    between /= abs(first) ** 2 + abs(second) ** 2 + 2 * (cross * band.overlap[-1]).real
    total = beams * band.used
    fill = band.used / len(power)
    floor, level, samples = local_levels(power / total, beams, fill, least)
    fitted = 0 if fit is None else 3.5 * len(fit.gain)  # complex samples that the paths absorb
    floor = max(floor * total / max(total - fitted, 1), least)
    level = np.maximum(level, floor)
    if not np.isfinite(floor):
        raise np.linalg.LinAlgError("the residual is not finite")
    return Residual(
        spectrum,
        subcarrier_power,
        power / total,
        between / total,
        peak / band.used,
        floor,
        level,
        samples,
    )


@compiled
def _bin_statistics(parts: FloatArray) -> tuple[FloatArray, ComplexArray, FloatArray]:
    """Over the beams: each bin's energy, its product with the next bin, and its largest term."""
    size = parts.shape[1] // 2
    sums = np.zeros((4, size), parts.dtype)
    real, imag = np.empty(size + 1, parts.dtype), np.empty(size + 1, parts.dtype)
    power, along, across, peak = sums[0], sums[1], sums[2], sums[3]
    for beam in range(len(parts)):
        row = parts[beam]
        for k in range(size):
            real[k], imag[k] = row[2 * k], row[2 * k + 1]
        real[size], imag[size] = real[0], imag[0]
        for k in range(size):
            term = real[k] * real[k] + imag[k] * imag[k]
            power[k] += term
            peak[k] = term if term > peak[k] else peak[k]
        for k in range(size):
            along[k] += real[k] * real[k + 1] + imag[k] * imag[k + 1]
            across[k] += imag[k] * real[k + 1] - real[k] * imag[k + 1]
    energy, product, largest = np.empty(size), np.empty(size, np.complex128), np.empty(size)
    for k in range(size):
        energy[k], product[k], largest[k] = power[k], complex(along[k], across[k]), peak[k]
    return energy, product, largest


@lru_cache(maxsize=256)
def chance_excess(samples: float, probability: float) -> float:
    """Mean power of white noise over its variance that `samples` exceed with `probability`."""
    return float(special.gammainccinv(samples, probability) / samples)


def local_levels(
    power: FloatArray, beams: int, fill: float, least: float
) -> tuple[float, FloatArray, float]:
    """Split a profile into a flat floor and the stretches that stand significantly above it.

    Args:
        power: Each a mean over `beams` independent samples.
        fill: Independent values per entry of `power`; below 1 where subcarriers are missing.
        least: The lowest floor to be believed.

    Returns:
        The floor, the level of each entry (0 on the floor), and the samples behind a level.
    """
    size, width = len(power), int(np.ceil(SAMPLES / beams / (1 if beams >= SAMPLES else fill)))
    if 2 * width > size:
        return float(power.mean()), np.zeros(size), beams * size * fill
    samples = beams * max(width * fill, 1)
    means = _running_mean(power, width)
    floor = max(np.partition(means, size // 4)[size // 4] / chance_excess(samples, 0.75), least)
    if means.max() <= floor * chance_excess(samples, FALSE_COLOUR / size):
        floor = max(power.mean(), least)
    level, rest, span = np.zeros(size), power, width
    while 2 * span <= size:  # a faint, long tail shows only in the longer windows
        means = _running_mean(rest, span)
        limit = floor * chance_excess(beams * max(span * fill, 1), FALSE_COLOUR / size)
        if means.max() > limit:
            # The greater of the windows before and after an entry keeps a sharp onset covered.
            greater = np.maximum(means, np.roll(means, span - 1))
            raised = (greater > limit) & (level == 0)
            level[raised] = greater[raised]
            rest = np.where(raised, floor, rest)
        span *= 4
    quiet = level == 0
    return float(power[quiet].mean() if quiet.sum() >= width else floor), level, samples


def _running_mean(values: FloatArray, width: int) -> FloatArray:
    """Mean of each entry and the `width - 1` after it, round the circle."""
    if width == 1:
        return values
    return ndimage.correlate1d(values, np.full(width, 1 / width), mode="wrap", origin=-(width // 2))


def nearest_bins(problem: Problem, omega: FloatArray) -> IntArray:
    """The FFT bin of each path."""
    return np.rint(problem.bins(omega)).astype(np.int64) % problem.data.shape[1]


def path_excess(problem: Problem, fit: Fit, residual: Residual) -> FloatArray:
    """The noise that each path really meets, over what the problem's weights assume.

    Dense multipath may come from a few directions only, so the bins beside a path are also read
    through that path's own beams.
    """
    size, bins = len(residual.level), nearest_bins(problem, fit.omega)
    assumed = residual.floor * (np.ones(size) if problem.colour is None else problem.colour)
    level = residual.level[bins]
    raised = np.flatnonzero(level > residual.floor)
    if len(raised) and size > 2 * len(NEIGHBOURS):
        beside = (bins[raised, None] + NEIGHBOURS) % size
        unit = fit.signatures[raised] / np.linalg.norm(fit.signatures[raised], axis=1)[:, None]
        seen = abs(np.einsum("lb,bln->ln", unit.conj(), residual.spectrum[:, beside])) ** 2
        seen = seen.reshape(len(raised), 2, -1) / (problem.band.used * np.log(2))
        ratio = seen / residual.level[beside].reshape(seen.shape)
        ratio = np.maximum(np.median(ratio, axis=(1, 2)), np.median(ratio, axis=2).max(1) / 1.5)
        # The cap keeps the sidelobes of a path not yet found from passing for dense multipath.
        directional = np.minimum(ratio * level[raised], 4 * np.median(seen, axis=2).max(1))
        level[raised] = np.where(
            ratio > DIRECTIONAL, np.maximum(directional, level[raised]), level[raised]
        )
    return level / assumed[bins]


def subcarrier_weights(problem: Problem, residual: Residual) -> FloatArray | None:
    """New weights if the noise differs between subcarriers, as under interference; else None."""
    recorded = np.flatnonzero(problem.weight)
    power = residual.subcarrier_power[problem.instrument.sounder.subcarrier_index[recorded]]
    beams = len(residual.spectrum)
    # Dense multipath fills few bins, so it fluctuates together over many subcarriers.
    together = (residual.level**2).mean() / residual.level.mean() ** 2
    if together > 1.5 or power.mean() < 0.5 * residual.floor:
        typical = max(float(np.median(power)), residual.floor) / chance_excess(beams, 0.5)
        level = np.where(
            power > 4 * typical * chance_excess(beams, FALSE_COLOUR / len(power)), power, typical
        )
        floor = typical
    else:
        floor, level, _ = local_levels(power, beams, 1.0, 0.0)
        spikes = power > np.maximum(level, floor) * chance_excess(beams, FALSE_COLOUR / len(power))
        level = np.where(spikes, power, np.maximum(level, floor))
    if level.max() < 1.25 * floor:  # less would gain under 1 % of information
        return None
    weight = problem.weight.copy()
    weight[recorded] *= np.sqrt(floor / level)
    return weight


def beam_whiteners(problem: Problem, residual: Residual) -> list[ComplexArray] | None:
    """A whitener for each end if the thermal noise differs or correlates between beams."""
    sizes = [len(end.beams) for end in problem.instrument.ends]
    quiet = np.flatnonzero(residual.level <= residual.floor)
    wanted = int(np.ceil(COVARIANCE_SAMPLES * max(sizes) / min(sizes)))
    # A Hann window keeps out the sidelobes of paths; it makes bins under three apart alike.
    size = len(residual.level)
    bins = quiet[:: max(len(quiet) // wanted, round(3 * size / problem.band.used))]
    before, here, after = (residual.spectrum[:, (bins + step) % size] for step in (-1, 0, 1))
    noise = (2 * here - before - after).reshape(*sizes, -1)
    whiteners, coloured = [], False
    for size, rows in zip(sizes, (noise, noise.transpose(1, 0, 2)), strict=True):
        rows = rows.reshape(size, -1)
        whiteners.append(np.eye(size, dtype=complex))
        if size == 1 or rows.shape[1] < 4 * size or not rows.any():
            continue
        covariance = (rows @ rows.conj().T).astype(complex)
        covariance *= size / np.trace(covariance).real
        departure = rows.shape[1] * np.linalg.norm(covariance - np.eye(size)) ** 2
        freedom = size**2 - 1  # `departure` is chi-squared with this many degrees for white noise
        if departure > 1.5 * freedom * chance_excess(freedom / 2, FALSE_COLOUR):
            shrink = max(freedom / departure, 1e-6) ** 2
            values, vectors = np.linalg.eigh((1 - shrink) * covariance + shrink * np.eye(size))
            whiteners[-1], coloured = (vectors / np.sqrt(values)) @ vectors.conj().T, True
    return whiteners if coloured else None
