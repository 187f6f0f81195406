"""One snapshot with its noise weights, and its projection onto the delays that hold paths."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.fft
from scipy.linalg import blas, lapack

from ..arrays import BoolArray, ComplexArray, FloatArray
from ..geometry import wrap
from ..signal import synthesize_channel
from . import kernels
from .instrument import Band, Instrument, band_of

ORDERS = 3  # a path's delay response and two derivatives span its neighbourhood
REACH = 0.2  # cells that a delay may move before the projection loses 0.2 % of its information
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
    factor = np.where(weight > 0, weight * np.exp(-1j * np.angle(instrument.response)), 1)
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
    spectra = kernels.band_vectors(omega, size, 1, 0.0) * problem.band.taper
    data = _weighted(instrument, rest, problem.weight, size)
    data += kernels.signatures(tx, rx, gain).T @ spectra
    return replace(problem, data=data.astype(problem.data.dtype))


def project(problem: Problem, omega: FloatArray) -> Projection:
    """Reduce the snapshot to the few combinations of subcarriers that know about these paths."""
    taper, (centre, _) = problem.band.taper, problem.band.moments
    atoms = kernels.band_vectors(omega, len(taper), ORDERS, centre)
    atoms *= taper
    filters = atoms
    if problem.colour is not None:
        filters = scipy.fft.ifft(scipy.fft.fft(atoms) / problem.colour) * (taper > 0)
    gram = atoms.conj() @ filters.T
    norm = 1 / np.sqrt(np.maximum(gram.diagonal().real, 1e-300))
    factor, pivots, rank, _ = lapack.zpstrf(gram * norm * norm[:, None], tol=RANK_TOLERANCE)
    kept = pivots[:rank] - 1
    mixing = lapack.ztrtri(np.triu(factor[:rank, :rank]))[0] * norm[kept, None]
    # The data meet exactly the rounded filters that the model meets.
    basis = (mixing.T @ filters[kept]).conj().astype(problem.data.dtype)
    data = (basis @ problem.data.T).astype(complex)
    return Projection(omega[:, 4].copy(), np.ascontiguousarray((basis * taper).T, complex), data)


def residual_of(problem: Problem, omega: FloatArray, signatures: ComplexArray) -> ComplexArray:
    """The data less paths with the given `signatures` (path, beam pair): (beam pair, grid)."""
    data = problem.data
    if len(omega) == 0:
        return data.copy()
    spectra = kernels.band_vectors(omega, data.shape[1], 1, 0.0) * problem.band.taper
    product = blas.cgemm if data.dtype == np.complex64 else blas.zgemm
    return product(-1, spectra.T, signatures.T, beta=1, c=data.T, trans_b=1).T
