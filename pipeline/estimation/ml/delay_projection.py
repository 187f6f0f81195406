"""One snapshot with its noise weights, and its projection onto the delays that hold paths."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from beamtrack.pipeline.dtypes import BoolArray, ComplexArray, FloatArray
from beamtrack.pipeline.numerics.fft import fft_by_bin
from beamtrack.pipeline.numerics.jit import compiled
from beamtrack.pipeline.numerics.small_matrices import aligned, gram, multiply, transposed
from beamtrack.pipeline.paths.parameters import DELAY, DOPPLER
from beamtrack.pipeline.sounder.channel_model import synthesize_channel

from ..screening import column_power
from .band import Band, band_of
from .dictionary import Dictionary
from .refinement import normal_equations as kernels

ORDERS = 3  # a path's delay response and two derivatives span its neighbourhood
REACH = 0.36  # cells that a delay may move before the projection loses 3 % of its information
RANK_TOLERANCE = 1e-7  # of a unit vector's energy: less adds no direction to the projection
FEW_TERMS = 1024  # of a sum in single precision; beyond them BLAS is more exact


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
        vars(problem)["spectrum"] = self.spectrum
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
        basis: Takes a response on the grid to its coordinates, (grid, basis).
        data: (basis, beam pair).
    """

    omega: FloatArray
    basis: ComplexArray
    data: ComplexArray

    def vectors(self, omega: FloatArray) -> ComplexArray:
        """The delay responses of the paths `omega`, then their derivatives: (2 path, basis)."""
        return kernels.band_atoms(omega, np.ones(len(self.basis)), 2, 0.0) @ self.basis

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
    return Problem(dictionary, recorded, weight, data, band_of(taper), squint=squint)


def _weighted(
    dictionary: Dictionary, rows: ComplexArray, weight: FloatArray, size: int
) -> ComplexArray:
    factor = np.where(weight > 0, weight * dictionary.unturn, 1)
    if (factor != 1).any():
        rows = rows * factor.astype(rows.dtype)
    if any(end.whitener is not None for end in dictionary.ends):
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
    dictionary, size = problem.dictionary, problem.data.shape[1]
    doppler = omega[:, DOPPLER] if dictionary.layout.doppler else None
    gain = gain.reshape(len(omega), *dictionary.layout.gain_shape)
    full = synthesize_channel(
        dictionary.sounder, omega, gain, squint=problem.squint, doppler=doppler
    )
    full = full.reshape(-1, full.shape[-1])[
        slice(None) if dictionary.live is None else dictionary.live
    ]
    data = _weighted(
        dictionary, problem.recorded - full * (problem.weight > 0), problem.weight, size
    )
    data += signatures.T @ spectra_of(problem, omega)
    return replace(problem, data=data.astype(problem.data.dtype))


def project(problem: Problem, omega: FloatArray) -> Projection:
    """Reduce the snapshot to the few combinations of subcarriers that know about these paths."""
    taper = problem.band.taper
    filters = kernels.band_atoms(omega, taper, ORDERS, problem.band.moments[0])
    if problem.noise_profile is None:
        overlap = gram(filters)
    else:
        filters = np.fft.ifft(np.fft.fft(filters) / problem.noise_profile) * (taper > 0)
        overlap = _noise_gram(filters, problem.noise_profile)
    basis, rounded = _basis(filters, overlap, taper, problem.data)
    small = len(rounded) <= FEW_TERMS
    data = multiply(problem.data, rounded) if small else problem.data @ rounded
    return Projection(omega[:, DELAY].copy(), basis, np.array(data.T, complex, order="C"))


@compiled
def _orthonormalizer(overlap: ComplexArray) -> ComplexArray:
    """Combinations (rank, vector) of unit Gram matrix, by Cholesky's factorization with pivots."""
    size = len(overlap)
    rest, mixing = overlap.copy(), np.zeros((size, size), np.complex128)
    result = np.empty((size, size), np.complex128)
    for i in range(size):
        mixing[i, i] = 1
    for rank in range(size):
        pivot, share = 0, RANK_TOLERANCE
        for i in range(size):
            if rest[i, i].real > share * overlap[i, i].real:
                pivot, share = i, rest[i, i].real / overlap[i, i].real
        if share == RANK_TOLERANCE:
            return result[:rank]
        norm, products, chosen = (
            1 / np.sqrt(rest[pivot, pivot].real),
            rest[pivot].copy(),
            result[rank],
        )
        for k in range(size):
            chosen[k] = mixing[pivot, k] * norm
        for i in range(size):
            along = products[i] * norm
            for k in range(size):
                mixing[i, k] -= along * chosen[k]
                rest[i, k] -= along.conjugate() * norm * products[k]
    return result


@compiled
def _basis(
    filters: ComplexArray, overlap: ComplexArray, taper: FloatArray, data: ComplexArray
) -> tuple[ComplexArray, ComplexArray]:
    """A projection's basis, and the filters for `data`: the model meets the same rounded ones."""
    basis = transposed(multiply(_orthonormalizer(overlap), filters))
    rounded = aligned(len(basis), basis.shape[1], data)
    for k in range(len(basis)):
        for i in range(basis.shape[1]):
            rounded[k, i] = basis[k, i].conjugate()
            basis[k, i] = complex(rounded[k, i].real * taper[k], rounded[k, i].imag * taper[k])
    return basis, rounded


def _noise_gram(filters: ComplexArray, noise_profile: FloatArray) -> ComplexArray:
    """The covariance of the filters' outputs.

    Dense multipath lies between the bins too, so its covariance is Toeplitz and not circulant:
    it takes a transform of twice the length.
    """
    density = np.stack(
        [noise_profile, (noise_profile + np.roll(noise_profile, -1)) / 2], axis=1
    ).ravel()
    spectra = np.fft.fft(filters, len(density), norm="ortho")
    return spectra.conj() @ (spectra * density).T


def spectra_of(problem: Problem, omega: FloatArray) -> ComplexArray:
    """The paths' responses across the grid, (path, grid)."""
    return kernels.band_atoms(omega, problem.band.taper, 1, 0.0)
