"""One snapshot with its noise weights, and its projection onto the delays that hold paths."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.fft
from scipy.linalg import blas, lapack

from ..arrays import BoolArray, ComplexArray, FloatArray
from ..geometry import wrap
from ..prepare import column_power
from ..signal import synthesize_channel
from . import kernels
from .instrument import Band, Instrument, band_of

ORDERS = 3  # a path's delay response and two derivatives span its neighbourhood
REACH = 0.25  # cells that a delay may move before the projection loses 0.5 % of its information
RANK_TOLERANCE = 1e-7  # of a unit vector's energy: less adds no direction to the projection


@dataclass(frozen=True, eq=False)
class Problem:
    """What the fit works on. Here the noise is equal in all beams and on all subcarriers.

    Attributes:
        instrument: The sounder's tables.
        recorded: The prepared snapshot, (beam pair, recorded subcarrier).
        weight: Factor that evens out each recorded subcarrier's noise; 0 where it is missing.
        data: `recorded` weighted, whitened and placed on the FFT's grid, (beam pair, grid).
        band: The response across that grid.
        colour: Noise in each FFT bin over the thermal noise, or None if it is white.
        squint: Whether beam squint is modelled.
    """

    instrument: Instrument
    recorded: ComplexArray
    weight: FloatArray
    data: ComplexArray
    band: Band
    colour: FloatArray | None = None
    squint: bool = False

    @cached_property
    def spectrum(self) -> ComplexArray:
        """The FFT of `data` over subcarriers, (bin, beam pair)."""
        return np.ascontiguousarray(scipy.fft.fft(self.data.T, axis=0))

    @cached_property
    def power(self) -> float:
        """Mean power of the usable entries of `data`."""
        if self.data is self.recorded:
            return 1.0
        return float(column_power(self.data).sum()) / (len(self.data) * self.band.used)

    def coloured(self, colour: FloatArray | None) -> "Problem":
        """The same data under other noise."""
        problem = replace(self, colour=colour)
        vars(problem)["spectrum"] = self.spectrum
        return problem

    @property
    def separable(self) -> bool:
        """Whether a path's beams are the same on every subcarrier."""
        return self.instrument.separable and not self.squint

    def bins(self, omega: FloatArray) -> FloatArray:
        """Where the paths `omega` lie in the FFT over subcarriers, in fractional bins."""
        return omega[:, 4] * self.data.shape[1] / (2 * np.pi) % self.data.shape[1]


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
        return kernels.band_vectors(omega, len(self.basis), 2, 0.0) @ self.basis

    def covers(self, omega: FloatArray, band: Band) -> bool:
        """Whether each of the paths `omega` lies near a delay of the basis."""
        distance = abs(wrap(omega[:, 4, None] - self.omega)).min(1)
        return bool((distance < REACH * band.cell).all())


def pose_problem(
    instrument: Instrument, recorded: ComplexArray, weight: FloatArray | BoolArray, squint: bool
) -> Problem:
    """Weight, whiten and place a snapshot (beam pair, recorded subcarrier)."""
    sounder, weight = instrument.sounder, weight.astype(float)
    taper = np.zeros(sounder.fft_size)
    taper[sounder.subcarrier_index] = weight * abs(instrument.response)
    data = _weighted(instrument, recorded, weight, len(taper))
    return Problem(instrument, recorded, weight, data, band_of(taper), squint=squint)


def _weighted(
    instrument: Instrument, rows: ComplexArray, weight: FloatArray, size: int
) -> ComplexArray:
    factor = np.where(weight > 0, weight * instrument.unturn, 1)
    if (factor != 1).any():
        rows = rows * factor.astype(rows.dtype)
    if any(end.whitener is not None for end in instrument.ends):
        tx, rx = (end.mixing.astype(rows.dtype) for end in instrument.ends)
        rows = (tx @ (rx @ rows.reshape(len(tx), len(rx), -1)).reshape(len(tx), -1)).reshape(
            rows.shape
        )
    if rows.shape[1] == size:
        return rows
    data = np.zeros((len(rows), size), rows.dtype)
    data[:, instrument.sounder.subcarrier_index] = rows
    return data


def made_separable(problem: Problem, omega: FloatArray, gain: ComplexArray) -> Problem:
    """Take out of the data what squint and per-subcarrier calibration add to these paths."""
    instrument, size = problem.instrument, problem.data.shape[1]
    full = synthesize_channel(instrument.sounder, omega, gain, squint=problem.squint)
    rest = problem.recorded - full.reshape(problem.recorded.shape) * (problem.weight > 0)
    tx, rx = (end.vectors(omega) for end in instrument.ends)
    data = _weighted(instrument, rest, problem.weight, size)
    data += kernels.signatures(tx, rx, gain).T @ spectra_of(problem, omega)
    return replace(problem, data=data.astype(problem.data.dtype))


def project(problem: Problem, omega: FloatArray) -> Projection:
    """Reduce the snapshot to the few combinations of subcarriers that know about these paths."""
    taper, (centre, _) = problem.band.taper, problem.band.moments
    atoms = kernels.band_vectors(omega, len(taper), ORDERS, centre)
    atoms *= taper
    filters = atoms
    if problem.colour is not None:
        filters = scipy.fft.ifft(scipy.fft.fft(atoms) / problem.colour) * (taper > 0)
    gram = (
        filters.conj() @ filters.T
        if problem.colour is None
        else _noise_gram(filters, problem.colour)
    )
    norm = 1 / np.sqrt(np.maximum(gram.diagonal().real, 1e-300))
    factor, pivots, rank, _ = lapack.zpstrf(gram * norm * norm[:, None], tol=RANK_TOLERANCE)
    kept = pivots[:rank] - 1
    mixing = lapack.ztrtri(np.triu(factor[:rank, :rank]))[0] * norm[kept, None]
    # The data meet exactly the rounded filters that the model meets.
    basis = (mixing.T @ filters[kept]).conj().astype(problem.data.dtype)
    data = (basis @ problem.data.T).astype(complex)
    return Projection(omega[:, 4].copy(), np.ascontiguousarray((basis * taper).T, complex), data)


def _noise_gram(filters: ComplexArray, colour: FloatArray) -> ComplexArray:
    """The covariance of the filters' outputs.

    Dense multipath lies between the bins too, so its covariance is Toeplitz and not circulant:
    it takes a transform of twice the length.
    """
    density = np.stack([colour, (colour + np.roll(colour, -1)) / 2], axis=1).ravel()
    spectra = scipy.fft.fft(filters, len(density), norm="ortho")
    return spectra.conj() @ (spectra * density).T


def spectra_of(problem: Problem, omega: FloatArray) -> ComplexArray:
    """The paths' responses across the grid, (path, grid)."""
    return kernels.band_vectors(omega, problem.data.shape[1], 1, 0.0) * problem.band.taper


def less_product(matrix: ComplexArray, rows: ComplexArray, columns: ComplexArray) -> ComplexArray:
    """`matrix - rows.T @ columns` in one pass, in the precision of `matrix`."""
    product = blas.cgemm if matrix.dtype == np.complex64 else blas.zgemm
    return product(-1, columns.T, rows.T, beta=1, c=matrix.T, trans_b=1).T
