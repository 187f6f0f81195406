"""One snapshot with its noise weights, and its projection onto the delays that hold paths."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import get_lapack_funcs

from ...dtypes import BoolArray, ComplexArray, FloatArray, IntArray
from ...numerics.jit import compiled
from ...numerics.small_matrices import fft_by_bin, row_energy
from ...paths.estimate import Forecast
from ...sounder.channel_model import synthesize_channel
from ...sounder.parameters import DELAY, DOPPLER, FREQUENCIES
from ..screening import column_power
from .band import Band, band_atoms, band_of
from .dictionary import Dictionary

ORDERS = 3  # a path's delay response and two derivatives span its neighbourhood
REACH = 0.36  # cells that a delay may move before the projection loses 3 % of its information
HALF_CELL = 0.9  # rad of rms phase
RANK_TOLERANCE = 1e-6  # of a unit vector's energy: less adds no direction to the projection
PLACES = 32  # in a cell, to which a basis rounds its delays; it loses 1e-11 of a path by that
FEW_FILTERS = 9  # up to which folding the data costs more than it saves
_DELAY_ALONE = np.eye(FREQUENCIES)[DELAY]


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
        forecast: The paths that the last snapshots lead one to expect.
        trusted: Those of them whose other lobes need no new look; None if all paths' do.
    """

    dictionary: Dictionary
    recorded: ComplexArray
    weight: FloatArray
    data: ComplexArray
    band: Band
    noise_profile: FloatArray | None = None
    forecast: Forecast | None = None
    trusted: BoolArray | None = None

    @cached_property
    def spectrum(self) -> ComplexArray:
        """The FFT of `data` over subcarriers, (bin, beam pair)."""
        return fft_by_bin(self.data)

    @cached_property
    def folded(self) -> FloatArray:
        """`Band.folded` of `data`."""
        return self.band.folded(self.data)

    @cached_property
    def power(self) -> float:
        """Mean power of the usable entries of `data`."""
        if self.data is self.recorded:
            return 1.0
        return float(column_power(self.data).sum()) / (len(self.data) * self.band.used)

    def amended(self, **fields: object) -> "Problem":
        """The same data under another `noise_profile`, or with a `forecast`."""
        problem = object.__new__(Problem)
        vars(problem).update(vars(self), **fields)
        return problem

    def expected(self, omega: FloatArray) -> IntArray:
        """For each of the paths `omega`, the forecast's one within half a cell of it, or -1."""
        others = omega[:0] if self.forecast is None else self.forecast.omega
        return _nearest(omega, others, self.dictionary.lone_hessian(self.band), HALF_CELL)

    def fresh(self, omega: FloatArray) -> BoolArray:
        """Which of the paths `omega` are not among the `trusted` ones."""
        if self.trusted is None:
            return np.ones(len(omega), bool)
        index = self.expected(omega)
        return (index < 0) | ~self.trusted[index]

    def bins(self, omega: FloatArray) -> FloatArray:
        """Where the paths `omega` lie in the FFT over subcarriers, in fractional bins."""
        return omega[:, DELAY] * self.data.shape[1] / (2 * np.pi) % self.data.shape[1]


@dataclass(frozen=True, eq=False)
class Projection:
    """The snapshot on an orthonormal basis of the delays near `omega`, with white noise.

    The model is projected too, so a delay that strays loses information and gains no bias.

    Attributes:
        omega: The paths that the basis was built for.
        band: The response across the subcarriers.
        basis: Takes `Band.responses` to their coordinates, (subcarrier, basis).
        data: (basis, beam pair).
    """

    omega: FloatArray
    band: Band
    basis: ComplexArray
    data: ComplexArray

    @cached_property
    def energy(self) -> float:
        """Of `data`."""
        return float(np.vdot(self.data, self.data).real)

    def vectors(self, omega: FloatArray) -> ComplexArray:
        """The delay responses of the paths `omega`, then their derivatives: (2 path, basis)."""
        middle = 1j * self.band.middle
        both = (self.band.responses(omega, 2) @ self.basis).reshape(2, len(omega), len(self.data))
        both = both * np.exp(middle * omega[:, DELAY, None])
        both[1] += middle * both[0]
        return both.reshape(-1, len(self.data))

    def strays(self, omega: FloatArray) -> FloatArray:
        """Those of the paths `omega` that lie near no delay of the basis."""
        return omega[_nearest(omega, self.omega, _DELAY_ALONE, REACH * self.band.cell) < 0]


@compiled
def _nearest(omega: FloatArray, others: FloatArray, weights: FloatArray, reach: float) -> IntArray:
    """The nearest of the `others` within `reach`, by these `weights` on the squares; or -1."""
    nearest = np.full(len(omega), -1)
    for path in range(len(omega)):
        least = reach**2
        for other in range(len(others)):
            square = 0.0
            for k in range(len(weights)):
                square += weights[k] * difference(omega[path, k], others[other, k], k) ** 2
            if square < least:
                nearest[path], least = other, square
    return nearest


@compiled
def difference(value: float, other: float, parameter: int) -> float:
    """Of two values of a path's parameter; the short way round if that is a frequency."""
    turns = np.rint((value - other) / (2 * np.pi)) if parameter < FREQUENCIES else 0.0
    return value - other - 2 * np.pi * turns


def pose_problem(
    dictionary: Dictionary, recorded: ComplexArray, weight: FloatArray | BoolArray
) -> Problem:
    """Weight, whiten and place a snapshot (beam pair, recorded subcarrier)."""
    sounder, weight = dictionary.sounder, weight.astype(float)
    if (band := dictionary.ideal_band) is not None and not np.count_nonzero(weight != 1):
        return Problem(dictionary, recorded, weight, recorded, band)
    taper = np.zeros(sounder.fft_size)
    taper[sounder.subcarrier_index] = weight * abs(dictionary.response)
    data = _weighted(dictionary, recorded, weight, len(taper))
    problem = Problem(dictionary, recorded, weight, data, band_of(taper))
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
    full = synthesize_channel(*paths, doppler=doppler)
    full = full.reshape(-1, full.shape[-1]).astype(kind, order="C")
    left = problem.recorded - (full if dictionary.live is None else full[dictionary.live])
    left[:, problem.weight == 0] = 0
    data = _weighted(dictionary, left.astype(kind, copy=False), problem.weight, size)
    data += signatures.T.astype(kind) @ spectra_of(problem, omega).astype(kind)
    return replace(problem, data=data)


def project(problem: Problem, omega: FloatArray, known: Projection | None = None) -> Projection:
    """Reduce the snapshot to the few combinations of subcarriers that know about these paths.

    Args:
        known: An earlier projection of this problem. It is kept if it reaches the paths, and
            extended if it lacks only a few.
    """
    band, profile = problem.band, problem.noise_profile
    if known is not None:
        if not len(new := known.strays(omega)):
            return known
        if profile is None and len(known.data) + len(new) <= ORDERS * (len(omega) - len(new) + 1):
            filters = band.responses(new, ORDERS)
            energy = row_energy(filters)
            for _ in range(2):  # the second pass takes out the rounding of the first
                filters -= filters @ known.basis @ known.basis.conj().T
            basis = _orthonormal(filters, filters.conj() @ filters.T, energy)
            return Projection(
                np.concatenate([known.omega, new[:, :FREQUENCIES]]),
                band,
                np.concatenate([known.basis, basis], axis=1),
                np.concatenate([known.data, _filtered(problem, basis)]),
            )
    if profile is None:
        places = np.rint(omega[:, DELAY] * (PLACES / band.cell)).tolist()
        rounded, basis = _basis_at(band, frozenset(places))
        return Projection(rounded, band, basis, _filtered(problem, basis))
    filters = band_atoms(omega, band.taper, ORDERS, band.middle)
    filters = _against_noise(filters, profile) * (band.taper > 0)
    overlap = _noise_gram(filters, profile)
    if band.symmetric:
        filters, overlap = (filters[:, band.upper] * (2 * band.fold)).view(float), overlap.real
    basis = _orthonormal(filters, overlap, overlap.diagonal().real)
    return Projection(omega[:, :FREQUENCIES].copy(), band, basis, _filtered(problem, basis))


@lru_cache(maxsize=8)  # delays that hardly move keep it for the next snapshots
def _basis_at(band: Band, places: frozenset[float]) -> tuple[FloatArray, ComplexArray]:
    """Paths at these `PLACES`, and their basis in white noise."""
    omega = np.multiply.outer(sorted(places), _DELAY_ALONE * (band.cell / PLACES))
    filters = band.responses(omega, ORDERS)
    overlap = filters.conj() @ filters.T
    return omega, _orthonormal(filters, overlap, overlap.diagonal().real)


def _orthonormal(filters: ComplexArray, overlap: ComplexArray, energy: FloatArray) -> ComplexArray:
    """A basis whose outputs have white noise, by Cholesky's factor with pivots.

    Args:
        filters, overlap: (filter, subcarrier), and the covariance of their outputs.
        energy: What each filter's own part is measured against.
    """
    scale = 1 / np.sqrt(energy + 1e-300)
    overlap = overlap * scale * scale[:, None]
    if not overlap.diagonal().real.max() > RANK_TOLERANCE:
        return filters[:0].T
    factorize, solve = get_lapack_funcs(("pstrf", "trtrs"), dtype=overlap.dtype)
    factor, order, rank, _ = factorize(overlap, tol=RANK_TOLERANCE)
    chosen = order[:rank] - 1
    mixing = solve(factor[:rank, :rank], np.eye(rank))[0] * scale[chosen, None]
    return (filters[chosen].T @ mixing).conj()


def _filtered(problem: Problem, basis: ComplexArray) -> ComplexArray:
    """The data's coordinates (basis, pair), worked out in their own precision."""
    band, data = problem.band, problem.data
    if band.symmetric and basis.shape[1] > FEW_FILTERS:
        weights = (basis * band.fold.repeat(2)[:, None]).astype(problem.folded.dtype)
        return (problem.folded @ weights).T.astype(float, order="C").view(complex)
    weights = band.unfolded(basis) if band.symmetric else basis
    return (data @ weights.astype(data.dtype)).T.astype(complex, order="C")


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
    return band_atoms(omega, problem.band.taper, 1, 0.0)
