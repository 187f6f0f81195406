"""What the residual says about noise and dense multipath at each delay."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....dtypes import ComplexArray, FloatArray, IntArray
from ....numerics.jit import compiled
from ....numerics.simd import add_parts, add_scaled, lane_count, load, store, sum_parts, zero
from ....numerics.small_matrices import fft_by_bin, real_product, row_energy
from ..delay_projection import Problem, spectra_of
from ..refinement.levenberg_marquardt import Fit
from .levels import local_levels

NEIGHBOURS = np.r_[-17:-1, 2:18]  # bins in which the noise from a path's own direction is read
# Noise variances: where a path's sidelobes put less into a bin, they are not worth subtracting.
SIDELOBE, MANY_PAIRS = 0.05, 256  # in proportion less for fewer beam pairs
DIRECTIONAL = 2.0  # their median is this far over the mean of all beams once in 200 by chance
# A path's bin and the later ones, and the share of its excess noise that dense multipath has in the
# last three. The sidelobes of the path's errors put under half of that there.
BEHIND, TAIL = np.arange(6), 0.04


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
    return residual_of(problem, fit.omega, fit.signatures, least, fit.noise)


def assumed_residual(problem: Problem, floor: float, left: float = np.nan) -> Residual:
    """One that is not measured over delay, and taken to be flat."""
    return Residual(problem.data[:0], np.zeros(0), floor, np.zeros(1), 0.0, left, problem.power)


def residual_of(
    problem: Problem, omega: FloatArray, signatures: ComplexArray, least: float, noise: float = 0.0
) -> Residual:
    """`examine` for paths with `signatures` (path, beam pair), which leave about this `noise`."""
    band, (size, beams), spectrum = problem.band, problem.spectrum.shape, problem.spectrum
    spectra = np.zeros((size, 0), spectrum.dtype)
    if len(omega):
        spectra = fft_by_bin(spectra_of(problem, omega).astype(spectrum.dtype))
    total, faint = beams * band.used, SIDELOBE * min(beams / MANY_PAIRS, 1) * noise * band.used
    paths = signatures.astype(spectrum.dtype, order="C")
    spectrum, profile, power = _less_paths(
        spectrum, spectra, paths, faint, band.overlap[-1].real, total
    )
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
    spectrum: ComplexArray,
    spectra: ComplexArray,
    signatures: ComplexArray,
    faint: float,
    overlap: float,
    samples: int,
) -> tuple[ComplexArray, FloatArray, FloatArray]:
    """`spectrum - spectra @ signatures` in one pass, with its `profile` and `power`.

    Terms with less than the energy `faint` are left out. The difference of two bins, whose noise
    has this `overlap`, shows a path between them.
    """
    (size, beams), lanes = spectrum.shape, lane_count(spectrum)
    rest, profile, power = np.empty_like(spectrum), np.empty(2 * size), np.empty(size)
    energy, heard = np.empty(len(signatures)), np.empty(len(signatures), np.uint64)
    for path in range(len(energy)):
        energy[path] = real_product(signatures, path, path)
    for i in range(size):
        count, own, shared = 0, zero(rest), zero(rest)
        for path in range(len(energy)):
            heard[count], value = path, spectra[i, path]
            count += not (value.real**2 + value.imag**2) * energy[path] < faint
        for k in range(0, beams, 2 * lanes):
            u, v = load(spectrum, i, k), load(spectrum, i, k + lanes)
            for n in range(count):
                weight = -spectra[i, heard[n]]
                u = add_scaled(u, load(signatures, heard[n], k), weight)
                v = add_scaled(v, load(signatures, heard[n], k + lanes), weight)
            store(rest, i, k, u)
            store(rest, i, k + lanes, v)
            own = add_parts(add_parts(own, u, u), v, v)
            shared = add_parts(shared, u, load(rest, max(i - 1, 0), k))
            shared = add_parts(shared, v, load(rest, max(i - 1, 0), k + lanes))
        power[i], profile[2 * i - 1] = sum_parts(own) / samples, sum_parts(shared) / samples
    profile[-1] = real_product(rest, 0, size - 1) / samples
    for i in range(size):
        between = power[i] + power[i + 1 - size] - 2 * profile[2 * i + 1]
        profile[2 * i], profile[2 * i + 1] = power[i], between / max(2 - 2 * overlap, 1e-3)
    return rest, profile, power


def path_excess(problem: Problem, fit: Fit, residual: Residual) -> FloatArray | None:
    """The noise that each path really meets, over what the weights assume; None if just that."""
    if residual.flat and problem.noise_profile is None:
        return None
    bins = np.rint(problem.bins(fit.omega)).astype(np.int64) % len(residual.level)
    level = along_beams(problem, residual, bins, fit.signatures, residual.level[bins])
    return level / (
        residual.floor * (1 if problem.noise_profile is None else problem.noise_profile[bins])
    )


def onset_excess(problem: Problem, fit: Fit, residual: Residual) -> FloatArray:
    """The dense multipath at each path's very delay, over what the weights assume; at least 1.

    Its profile is known only from bin to bin, and is too low at a sharp onset, where the first path
    lies. What does not go on behind a path may be its hardware errors, and is not counted.
    """
    if residual.flat:
        return np.ones(len(fit.omega))
    bins = np.rint(problem.bins(fit.omega)).astype(np.int64)[:, None] - BEHIND
    power = residual.power.take(bins, mode="wrap") - residual.floor
    dense = power[:, 3:].mean(1) > TAIL * power[:, :2].max(1)
    band = fit.vectors[2][: len(bins)]
    left = row_energy(band.conj() @ fit.residual) / row_energy(band)
    return np.maximum(dense * left / (len(problem.data) * residual.floor), 1)


def along_beams(
    problem: Problem, residual: Residual, bins: IntArray, beams: ComplexArray, level: FloatArray
) -> FloatArray:
    """Raise each `level` where the dense multipath beside its bin comes mostly through `beams`.

    Args:
        bins, level: (path,).
        beams: (path, beam pair).
    """
    (raised,), level = (level > residual.floor).nonzero(), level.copy()
    if len(residual.level) <= 2 * len(NEIGHBOURS) or not len(raised):
        return level
    rows = (bins[raised, None] + NEIGHBOURS) % len(residual.level)
    probes = beams[raised].conj() / np.sqrt(row_energy(beams[raised]))[:, None]
    seen = abs(residual.spectrum[rows] @ probes.astype(residual.spectrum.dtype)[..., None]) ** 2
    seen = seen[..., 0] / (problem.band.used * np.log(2))
    sides = np.sort(np.reshape([seen / residual.level[rows], seen], (2, len(rows), 2, -1)))
    relative, absolute = sides[..., len(NEIGHBOURS) // 4 - 1 :][..., :2].mean(3)  # the medians
    ratio = np.maximum(relative.mean(1), relative.max(1) / 1.2)
    # The cap keeps the sidelobes of a path not yet fitted from passing for dense multipath.
    directional = np.minimum(ratio * level[raised], 4 * absolute.max(1)) * (ratio > DIRECTIONAL)
    level[raised] = np.maximum(directional, level[raised])
    return level
