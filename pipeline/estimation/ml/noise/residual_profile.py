"""What the residual says about noise and dense multipath at each delay."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....dtypes import ComplexArray, FloatArray, IntArray
from ....numerics.fft import fft_by_bin
from ....numerics.jit import compiled
from ....numerics.simd import lane_count, load, store
from ....numerics.small_matrices import inner, real_product
from ..delay_projection import Problem, spectra_of
from ..refinement.levenberg_marquardt import Fit
from .levels import local_levels

NEIGHBOURS = np.r_[-17:-1, 2:18]  # bins in which the noise from a path's own direction is read
DIRECTIONAL = 2.0  # their median is this far over the mean of all beams once in 200 by chance


@dataclass(frozen=True, eq=False)
class Residual:
    """What the paths leave. Powers are per entry: thermal noise alone gives its variance.

    Attributes:
        spectrum: The FFT over subcarriers, (bin, beam pair).
        profile: Mean power of the beams at each bin and half way to the next, (2 bin,).
        floor: Thermal noise variance.
        level: Noise, dense multipath and paths not yet found, (bin,); `floor` where none shows.
        samples: Independent samples behind each raised `level`.
        left: The mean of `power`.
        total: The snapshot's own power.
    """

    spectrum: ComplexArray
    profile: FloatArray
    floor: float
    level: FloatArray
    samples: float
    left: float
    total: float

    @cached_property
    def flat(self) -> bool:
        """Whether nothing stands above the floor."""
        return bool(self.level.max() <= self.floor)

    @property
    def power(self) -> FloatArray:
        """Mean power of the beams, (bin,)."""
        return self.profile[::2]


def examine(problem: Problem, fit: Fit | None, least: float) -> Residual:
    """Subtract the paths and measure the rest. `least` is the lowest floor to be believed."""
    if fit is None:
        return residual_of(problem, problem.dictionary.no_paths, np.zeros((0, 0), complex), least)
    return residual_of(problem, fit.omega, fit.signatures, least)


def assumed_residual(problem: Problem, floor: float) -> Residual:
    """One that is not measured, for a first fit: that needs only the `floor`."""
    return Residual(problem.data[:0], np.zeros(0), floor, np.zeros(0), 0.0, floor, problem.power)


def residual_of(
    problem: Problem, omega: FloatArray, signatures: ComplexArray, least: float
) -> Residual:
    """`examine` for paths with the given `signatures`, (path, beam pair)."""
    band, (size, beams), spectrum = problem.band, problem.spectrum.shape, problem.spectrum
    if len(omega):
        spectra = fft_by_bin(spectra_of(problem, omega).astype(spectrum.dtype))
        spectrum = spectra @ signatures.astype(spectrum.dtype)
    total, shared = beams * band.used, band.overlap[-1].real
    profile, power = _less_paths(problem.spectrum, spectrum, len(omega) > 0, shared, total)
    left = float(power.sum()) / size
    floor, level, samples = local_levels(power, beams, band.used / size, least)
    if not math.isfinite(floor):
        raise np.linalg.LinAlgError("the residual is not finite")
    fitted = problem.dictionary.unknowns * len(omega)  # complex samples that the paths absorb
    floor = max(floor * total / max(total - fitted, 1), least)
    return Residual(
        spectrum, profile, floor, np.maximum(level, floor), samples, left, problem.power
    )


@compiled
def _less_paths(
    spectrum: ComplexArray, rest: ComplexArray, paths: bool, overlap: float, samples: int
) -> tuple[FloatArray, FloatArray]:
    """The `profile` and `power` of `rest`, which first becomes the `spectrum` less its `paths`.

    The difference of two bins, whose noise has this `overlap`, shows a path between them.
    """
    size = len(rest)
    profile, power = np.empty(2 * size), np.empty(size)
    for i in range(size if paths else 0):
        for k in range(0, rest.shape[1], lane_count(rest)):
            store(rest, i, k, load(spectrum, i, k) - load(rest, i, k))
    for i in range(size):
        profile[2 * i] = power[i] = real_product(rest, i, i) / samples
        profile[2 * i + 1] = real_product(rest, i, (i + 1) % size) / samples
    for i in range(size):
        between = power[i] + power[i + 1 - size] - 2 * profile[2 * i + 1]
        profile[2 * i + 1] = between / max(2 - 2 * overlap, 1e-3)
    return profile, power


def path_excess(problem: Problem, fit: Fit, residual: Residual) -> FloatArray | None:
    """The noise that each path really meets, over what the weights assume; None if just that."""
    if residual.flat and problem.noise_profile is None:
        return None
    bins = np.rint(problem.bins(fit.omega)).astype(np.int64) % len(residual.level)
    level = along_beams(problem, residual, bins, fit.signatures, residual.level[bins])
    return level / (
        residual.floor * (1 if problem.noise_profile is None else problem.noise_profile[bins])
    )


def along_beams(
    problem: Problem, residual: Residual, bins: IntArray, beams: ComplexArray, level: FloatArray
) -> FloatArray:
    """Raise each `level` where the dense multipath beside its bin comes mostly through `beams`.

    Args:
        bins, level: (path,).
        beams: (path, beam pair).
    """
    if len(residual.level) <= 2 * len(NEIGHBOURS):
        return level
    known = residual.spectrum, residual.level, residual.floor, problem.band.used
    return _along_beams(*known, bins, beams.astype(residual.spectrum.dtype, order="C"), level)


@compiled
def _along_beams(
    spectrum: ComplexArray,
    levels: FloatArray,
    floor: float,
    used: int,
    bins: IntArray,
    beams: ComplexArray,
    level: FloatArray,
) -> FloatArray:
    level, half = level.copy(), len(NEIGHBOURS) // 2
    seen, relative = np.empty(2 * half), np.empty(2 * half)
    for path in range(len(bins)):
        if not level[path] > floor:
            continue
        scale = 1 / (real_product(beams, path, path) * used * np.log(2))
        for i in range(2 * half):
            row = (bins[path] + NEIGHBOURS[i]) % len(spectrum)
            seen[i] = abs(inner(beams, path, spectrum, row)) ** 2 * scale
            relative[i] = seen[i] / levels[row]
        before, after = _median(relative[:half]), _median(relative[half:])
        ratio = max((before + after) / 2, max(before, after) / 1.2)
        if ratio > DIRECTIONAL:
            # The cap keeps the sidelobes of a path not yet fitted from passing for dense multipath.
            cap = 4 * max(_median(seen[:half]), _median(seen[half:]))
            level[path] = max(min(ratio * level[path], cap), level[path])
    return level


@compiled
def _median(values: FloatArray) -> float:
    """Of a few values, even in number, which are sorted in place."""
    for i in range(1, len(values)):
        while i > 0 and values[i - 1] > values[i]:
            values[i - 1], values[i] = values[i], values[i - 1]
            i -= 1
    return (values[len(values) // 2 - 1] + values[len(values) // 2]) / 2
