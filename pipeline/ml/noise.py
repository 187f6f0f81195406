"""What the residual says about noise and dense multipath at each delay."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from ..arrays import ComplexArray, FloatArray, IntArray
from .fit import Fit, row_energy
from .instrument import FRACTIONS
from .levels import local_levels
from .problem import Problem, less_product, spectra_of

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
        total: The snapshot's own power.
    """

    spectrum: ComplexArray
    profile: FloatArray
    floor: float
    level: FloatArray
    samples: float
    total: float

    @property
    def power(self) -> FloatArray:
        """Mean power of the beams, (bin,)."""
        return self.profile[::2]


def examine(problem: Problem, fit: Fit | None, least: float) -> Residual:
    """Subtract the paths and measure the rest. `least` is the lowest floor to be believed."""
    if fit is None:
        return residual_of(problem, np.zeros((0, 5)), np.zeros((0, 0), complex), least)
    return residual_of(problem, fit.omega, fit.signatures, least)


def residual_of(
    problem: Problem, omega: FloatArray, signatures: ComplexArray, least: float
) -> Residual:
    """`examine` for paths with the given `signatures`, (path, beam pair)."""
    spectrum, band = problem.spectrum, problem.band
    if len(omega):
        spectrum = less_product(spectrum, scipy.fft.fft(spectra_of(problem, omega)), signatures)
    size, beams = spectrum.shape
    total = beams * band.used
    profile = _profile(problem, spectrum) / total
    floor, level, samples = local_levels(profile[::2].copy(), beams, band.used / size, least)
    if not np.isfinite(floor):
        raise np.linalg.LinAlgError("the residual is not finite")
    fitted = 3.5 * len(omega)  # complex samples that the paths absorb
    floor = max(floor * total / max(total - fitted, 1), least)
    return Residual(spectrum, profile, floor, np.maximum(level, floor), samples, problem.power)


def _profile(problem: Problem, spectrum: ComplexArray) -> FloatArray:
    """Energy in each bin, and in its best blend with the next, which halves the scalloping."""
    energy, product = np.empty(len(spectrum) + 1), np.empty(len(spectrum), complex)
    energy[:-1], product[:-1] = row_energy(spectrum), np.vecdot(spectrum[1:], spectrum[:-1])
    energy[-1], product[-1] = energy[0], np.vdot(spectrum[0], spectrum[-1])
    first, second = problem.band.interpolators[FRACTIONS // 2, 2:4].tolist()
    own, other, cross = abs(first) ** 2, abs(second) ** 2, 2 * first * second.conjugate()
    profile = energy[:-1].repeat(2)
    profile[1::2] = own * energy[:-1] + other * energy[1:] + (cross * product).real
    profile[1::2] /= own + other + (cross * problem.band.overlap[-1]).real
    return profile


def path_excess(problem: Problem, fit: Fit, residual: Residual) -> FloatArray:
    """The noise that each path really meets, over what the problem's weights assume."""
    bins = np.rint(problem.bins(fit.omega)).astype(np.int64) % len(residual.level)
    level = along_beams(problem, residual, bins, fit.signatures, residual.level[bins])
    return level / (residual.floor * (1 if problem.colour is None else problem.colour[bins]))


def along_beams(
    problem: Problem, residual: Residual, bins: IntArray, beams: ComplexArray, level: FloatArray
) -> FloatArray:
    """Raise each `level` where the dense multipath beside its bin comes mostly through `beams`.

    Args:
        bins, level: (path,).
        beams: (path, beam pair).
    """
    size, raised = len(residual.level), np.flatnonzero(level > residual.floor)
    if len(raised) == 0 or size <= 2 * len(NEIGHBOURS):
        return level
    beside, spectrum = (bins[raised, None] + NEIGHBOURS) % size, residual.spectrum
    unit = (beams[raised] / np.sqrt(row_energy(beams[raised]))[:, None]).astype(spectrum.dtype)
    seen = abs(
        np.array(
            [spectrum[rows] @ vector for rows, vector in zip(beside, unit.conj(), strict=True)]
        )
    )
    seen = seen.reshape(len(raised), 2, -1).astype(float) ** 2 / (problem.band.used * np.log(2))
    sides = _medians(seen / residual.level[beside].reshape(seen.shape))
    ratio = np.maximum(sides.mean(1), sides.max(1) / 1.2)
    # The cap keeps the sidelobes of a path not yet fitted from passing for dense multipath.
    directional = np.minimum(ratio * level[raised], 4 * _medians(seen).max(1))
    level = level.copy()
    level[raised] = np.maximum(directional * (ratio > DIRECTIONAL), level[raised])
    return level


def _medians(values: FloatArray) -> FloatArray:
    """Along the last axis, of even length; several times quicker than NumPy's on short rows."""
    middle = values.shape[-1] // 2
    return np.sort(values)[..., middle - 1 : middle + 1].mean(-1)
