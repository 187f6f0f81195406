"""What the residual says about noise and dense multipath at each delay."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft

from ..arrays import ComplexArray, FloatArray, IntArray
from ..compiled import compiled
from .fit import Fit, row_energy
from .levels import local_levels
from .problem import Problem, spectra_of

NEIGHBOURS = np.r_[-17:-1, 2:18]  # bins in which the noise from a path's own direction is read
PIECE = 1 << 14  # numbers subtracted at a time, so that they stay in the cache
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
        return residual_of(problem, np.zeros((0, 5)), np.zeros((0, 0), complex), least)
    return residual_of(problem, fit.omega, fit.signatures, least)


def residual_of(
    problem: Problem, omega: FloatArray, signatures: ComplexArray, least: float
) -> Residual:
    """`examine` for paths with the given `signatures`, (path, beam pair)."""
    band, (size, beams) = problem.band, problem.spectrum.shape
    spectra = (
        scipy.fft.fft(spectra_of(problem, omega)) if len(omega) else np.zeros((0, size), complex)
    )
    spectrum, energy, product = less_paths(problem.spectrum, np.arange(size), spectra, signatures)
    total = beams * band.used
    profile, power = _profile(energy, product, band.overlap[-1].real, total)
    floor, level, samples = local_levels(power, beams, band.used / size, least)
    if not math.isfinite(floor):
        raise np.linalg.LinAlgError("the residual is not finite")
    fitted = 3.5 * len(omega)  # complex samples that the paths absorb
    floor = max(floor * total / max(total - fitted, 1), least)
    return Residual(spectrum, profile, floor, np.maximum(level, floor), samples, problem.power)


def less_paths(
    matrix: ComplexArray, rows: IntArray, down: ComplexArray, across: ComplexArray
) -> tuple[ComplexArray, FloatArray, FloatArray]:
    """`(matrix - down.T @ across)[rows]` in the precision of `matrix`, in one pass.

    Also each row's energy, and the real part of its product with the next. With no paths, `rows`
    must be all of them, and `matrix` itself comes back.
    """
    rest, energy, product = _less_paths(matrix.view(matrix.real.dtype), rows, down, across)
    return rest.view(matrix.dtype), energy, product


@compiled
def _less_paths(
    matrix: FloatArray, rows: IntArray, down: ComplexArray, across: ComplexArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    count, width = len(down), matrix.shape[1]
    left, right = (
        np.empty((len(rows), 2 * count), matrix.dtype),
        np.empty((2 * count, width), matrix.dtype),
    )
    for path in range(count):  # a complex product as a real one over interleaved parts
        for i in range(len(rows)):
            left[i, 2 * path], left[i, 2 * path + 1] = (
                down[path, rows[i]].real,
                down[path, rows[i]].imag,
            )
        for k in range(width // 2):
            value = across[path, k]
            right[2 * path, 2 * k], right[2 * path, 2 * k + 1] = value.real, value.imag
            right[2 * path + 1, 2 * k], right[2 * path + 1, 2 * k + 1] = -value.imag, value.real
    rest = np.empty((len(rows), width), matrix.dtype) if count else matrix
    energy, product, piece = np.empty(len(rows)), np.empty(len(rows)), max(PIECE // width, 1)
    for i in range(len(rows)):
        row = rest[i]
        if count:
            if i % piece == 0:
                np.dot(left[i : i + piece], right, rest[i : i + piece])
            source = matrix[rows[i]]
            for k in range(width):
                row[k] = source[k] - row[k]
        energy[i], product[i - 1] = np.dot(row, row), np.dot(row, rest[max(i - 1, 0)])
    product[-1] = np.dot(rest[0], rest[-1])
    return rest, energy, product


@compiled
def _profile(
    energy: FloatArray, product: FloatArray, overlap: float, samples: int
) -> tuple[FloatArray, FloatArray]:
    """Power in each bin and in its difference from the next, which is a path's between them."""
    profile, power = np.empty(2 * len(energy)), np.empty(len(energy))
    for k in range(len(energy)):
        profile[2 * k] = power[k] = energy[k] / samples
        between = energy[k] + energy[k + 1 - len(energy)] - 2 * product[k]
        profile[2 * k + 1] = between / (samples * max(2 - 2 * overlap, 1e-3))
    return profile, power


def path_excess(problem: Problem, fit: Fit, residual: Residual) -> FloatArray:
    """The noise that each path really meets, over what the problem's weights assume."""
    if residual.flat and problem.colour is None:
        return np.ones(len(fit.gain))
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
