"""One snapshot with its noise weights, and its projection onto the delays that hold paths."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...dtypes import BoolArray, ComplexArray, FloatArray
from ...numerics.fft import fft_by_bin
from ...numerics.jit import compiled
from ...numerics.small_matrices import add_row, gram, multiply
from ...sounder.channel_model import channel_factors, synthesize_channel
from ...sounder.parameters import DELAY, DOPPLER
from ..screening import column_power
from .band import Band, band_of
from .dictionary import Dictionary
from .folding import filtered, upper_half
from .refinement import normal_equations as kernels

ORDERS = 3  # a path's delay response and two derivatives span its neighbourhood
REACH = 0.36  # cells that a delay may move before the projection loses 3 % of its information
RANK_TOLERANCE = 1e-7  # of a unit vector's energy: less adds no direction to the projection


@dataclass(frozen=True, eq=False)
class Problem:
    """What the fit works on. Here the noise is equal in all beams and on all subcarriers.

    Attributes:
        dictionary: The sounder's tables.
        recorded: The prepared snapshot, (beam pair, recorded subcarrier).
        weight: Factor that evens out each recorded subcarrier's noise; 0 where it is missing.
        data: `recorded` weighted, whitened and placed on the FFT's grid, (beam pair, grid).
        band: The response across that grid.
        noise_profile: Noise in each FFT bin over the thermal noise, or None if it is white.
        squint: Whether beam squint is modelled.
    """

    dictionary: Dictionary
    recorded: ComplexArray
    weight: FloatArray
    data: ComplexArray
    band: Band
    noise_profile: FloatArray | None = None
    squint: bool = False

    @cached_property
    def spectrum(self) -> ComplexArray:
        """The FFT of `data` over subcarriers, (bin, beam pair)."""
        return fft_by_bin(self.data)

    @cached_property
    def power(self) -> float:
        """Mean power of the usable entries of `data`."""
        if self.data is self.recorded:
            return 1.0
        return float(column_power(self.data).sum()) / (len(self.data) * self.band.used)

    def with_noise_profile(self, noise_profile: FloatArray | None) -> "Problem":
        """The same data under other noise."""
        problem = replace(self, noise_profile=noise_profile)
        vars(problem).update(spectrum=self.spectrum, power=self.power)
        return problem

    @property
    def separable(self) -> bool:
        """Whether a path's beams are the same on every subcarrier."""
        return self.dictionary.separable and not self.squint

    def bins(self, omega: FloatArray) -> FloatArray:
        """Where the paths `omega` lie in the FFT over subcarriers, in fractional bins."""
        return omega[:, DELAY] * self.data.shape[1] / (2 * np.pi) % self.data.shape[1]


@dataclass(frozen=True, eq=False)
class Projection:
    """The snapshot on an orthonormal basis of the delays near `omega`, with white noise.

    The model is projected too, so a delay that strays loses information and gains no bias.

    Attributes:
        omega: The delay frequencies that the basis was built for.
        middle: The band's.
        basis: Takes a response's cosines and sines about that to its coordinates; see folding.py.
        data: (basis, beam pair).
    """

    omega: FloatArray
    middle: float
    basis: ComplexArray
    data: ComplexArray

    def vectors(self, omega: FloatArray) -> ComplexArray:
        """The delay responses of the paths `omega`, then their derivatives: (2 path, basis)."""
        return kernels.projected(omega, self.basis, self.middle, len(self.data))

    def covers(self, omega: FloatArray, band: Band) -> bool:
        """Whether each of the paths `omega` lies near a delay of the basis."""
        return _all_near(omega, self.omega, REACH * band.cell)


@compiled
def _all_near(omega: FloatArray, delays: FloatArray, reach: float) -> bool:
    near = 0
    for path in range(len(omega)):
        for delay in delays:
            if abs((omega[path, DELAY] - delay + np.pi) % (2 * np.pi) - np.pi) < reach:
                near += 1
                break
    return near == len(omega)


def pose_problem(
    dictionary: Dictionary, recorded: ComplexArray, weight: FloatArray | BoolArray, squint: bool
) -> Problem:
    """Weight, whiten and place a snapshot (beam pair, recorded subcarrier)."""
    sounder, weight = dictionary.sounder, weight.astype(float)
    if (band := dictionary.ideal_band) is not None and not np.count_nonzero(weight != 1):
        return Problem(dictionary, recorded, weight, recorded, band, squint=squint)
    taper = np.zeros(sounder.fft_size)
    taper[sounder.subcarrier_index] = weight * abs(dictionary.response)
    data = _weighted(dictionary, recorded, weight, len(taper))
    problem = Problem(dictionary, recorded, weight, data, band_of(taper), squint=squint)
    if dictionary.white and np.array_equal(weight, weight > 0):  # only phases have changed
        vars(problem)["power"] = 1.0
    return problem


def _weighted(
    dictionary: Dictionary, rows: ComplexArray, weight: FloatArray, size: int
) -> ComplexArray:
    factor = np.where(weight > 0, weight * dictionary.unturn, 1)
    if (factor != 1).any():
        rows = rows * factor.astype(rows.dtype)
    if not dictionary.white:
        tx, rx = (end.mixing.astype(rows.dtype) for end in dictionary.ends)
        rows = (tx @ (rx @ rows.reshape(len(tx), len(rx), -1)).reshape(len(tx), -1)).reshape(
            rows.shape
        )
    if rows.shape[1] == size:
        return rows
    data = np.zeros((len(rows), size), rows.dtype)
    data[:, dictionary.sounder.subcarrier_index] = rows
    return data


def made_separable(
    problem: Problem, omega: FloatArray, gain: ComplexArray, signatures: ComplexArray
) -> Problem:
    """Take out of the data what squint and per-subcarrier calibration add to these paths.

    Args:
        signatures: Their footprints without either, (path, pair).
    """
    dictionary, size, kind = problem.dictionary, problem.data.shape[1], problem.data.dtype
    doppler = omega[:, DOPPLER] if dictionary.layout.doppler else None
    paths = dictionary.sounder, omega, gain.reshape(len(omega), *dictionary.layout.gain_shape)
    if dictionary.separable:
        footprints, spectra = channel_factors(*paths, squint=problem.squint, doppler=doppler)
        full = footprints.T.astype(kind) @ spectra.astype(kind)
    else:
        full = synthesize_channel(*paths, squint=problem.squint, doppler=doppler)
        full = full.reshape(-1, full.shape[-1]).astype(kind, order="C")
    left = problem.recorded - (full if dictionary.live is None else full[dictionary.live])
    left[:, problem.weight == 0] = 0
    data = _weighted(dictionary, left.astype(kind, copy=False), problem.weight, size)
    data += signatures.T.astype(kind) @ spectra_of(problem, omega).astype(kind)
    return replace(problem, data=data)


def project(problem: Problem, omega: FloatArray) -> Projection:
    """Reduce the snapshot to the few combinations of subcarriers that know about these paths."""
    band, profile = problem.band, problem.noise_profile
    if profile is not None:
        filters = kernels.band_atoms(omega, band.taper, ORDERS, band.middle)
        filters = _against_noise(filters, profile) * (band.taper > 0)
        overlap = _noise_gram(filters, profile)
        filters = upper_half(filters, band) if band.symmetric else filters
    elif band.symmetric:  # the upper half at once
        filters = kernels.band_atoms(omega, band.fold.prod(0), ORDERS, -(band.middle % 1))
        overlap = gram(filters)
    else:
        filters = kernels.band_atoms(omega, band.taper, ORDERS, band.middle)
        overlap = gram(filters)
    if band.symmetric:
        overlap.imag = 0
    data, basis = filtered(problem.data, _orthonormal(filters, overlap), band)
    return Projection(omega[:, DELAY].copy(), band.middle, basis, data)


@compiled
def _orthonormal(filters: ComplexArray, overlap: ComplexArray) -> ComplexArray:
    """Combinations of the `filters` whose outputs have white noise: Cholesky's, with pivots."""
    size, rank = len(overlap), 0
    rest, mixing = overlap.copy(), np.zeros((size, size), np.complex128)
    result = np.zeros((size, size), np.complex128)
    for i in range(size):
        mixing[i, i] = 1
    while rank < size:
        pivot, share = 0, RANK_TOLERANCE
        for i in range(size):
            if rest[i, i].real > share * overlap[i, i].real:
                pivot, share = i, rest[i, i].real / overlap[i, i].real
        if share == RANK_TOLERANCE:
            break
        norm, products = 1 / np.sqrt(rest[pivot, pivot].real), rest[pivot : pivot + 1].copy()
        add_row(result, rank, mixing, pivot, norm + 0j)
        for i in range(size):
            add_row(mixing, i, result, rank, products[0, i] * -norm)
            add_row(rest, i, products, 0, products[0, i].conjugate() * -norm * norm)
        rank += 1
    return multiply(result[:rank], filters)


def _against_noise(filters: ComplexArray, noise_profile: FloatArray) -> ComplexArray:
    """Weighted in delay by the inverse of the noise. Single precision only costs information."""
    spectra = fft_by_bin(filters.astype(np.complex64)).T.conj()
    spectra *= (1 / (len(noise_profile) * noise_profile)).astype(np.float32)
    return np.array(fft_by_bin(spectra).T.conj(), complex, order="C")


def _noise_gram(filters: ComplexArray, noise_profile: FloatArray) -> ComplexArray:
    """The covariance of the filters' outputs.

    Dense multipath lies between the bins too, so its covariance is Toeplitz and not circulant:
    it takes a transform of twice the length.
    """
    density = noise_profile.repeat(2)
    density[1::2] = (noise_profile + np.append(noise_profile[1:], noise_profile[0])) / 2
    padded = np.zeros((len(filters), len(density)), np.complex64)
    padded[:, : len(noise_profile)] = filters
    spectra = fft_by_bin(padded) * np.sqrt(density / len(density))[:, None]
    return spectra.conj().T @ spectra


def spectra_of(problem: Problem, omega: FloatArray) -> ComplexArray:
    """The paths' responses across the grid, (path, grid)."""
    return kernels.band_atoms(omega, problem.band.taper, 1, 0.0)
