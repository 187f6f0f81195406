"""The sounder as the search sees it: two ends and a band, with their tables worked out once."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import scipy.fft

from beamtrack.pipeline.dtypes import BoolArray, ComplexArray, FloatArray
from beamtrack.pipeline.sounder.axis_scan import rivalries
from beamtrack.pipeline.sounder.channel_model import axis_factors
from beamtrack.pipeline.sounder.manifold import steering
from beamtrack.pipeline.sounder.sounder import Sounder

from .refinement import normal_equations as kernels

GRID_PER_ELEMENT = 4  # search points per resolution cell: at most 0.2 dB is lost on an axis
VISIBLE = 1.15  # the search covers (u_y, u_z) up to this length, a margin beyond the unit disc
COVERED = 0.25  # of an axis's best power gain
TWIN = 0.6  # squared correlation of two directions that the search confuses among other paths
SECTOR_BIAS = 0.01  # the search prefers a direction by this power of the beams' gain, to break ties
FRINGE = 0.35  # sidelobes in delay above this come from gaps; a whole band has 0.22
FRACTIONS = 8  # delays tried within one FFT bin
TAPS = np.arange(-2, 4)  # neighbouring bins from which a fractional delay is interpolated


@dataclass(frozen=True, eq=False)
class End:
    """One array with its beams.

    Attributes:
        beams: Beam outputs per unit of element signal, (beam, element), calibration included.
        first: This end's first column in a path's frequencies.
        shape: Elements along y and z.
        grids: The spatial frequencies to search on each axis.
        visible: Which points of the two grids are directions.
        whitener: Applied to the beam outputs to make their noise white, (beam, beam).
    """

    beams: ComplexArray
    first: int
    shape: tuple[int, int]
    grids: tuple[FloatArray, FloatArray]
    visible: BoolArray
    whitener: ComplexArray | None = None

    @property
    def mixing(self) -> ComplexArray:
        """The whitener, or the identity where there is none."""
        return np.eye(len(self.beams), dtype=complex) if self.whitener is None else self.whitener

    def vectors(self, omega: FloatArray) -> ComplexArray:
        """Responses to the paths `omega`, then derivatives along y and z: (3 path, beam)."""
        return kernels.end_vectors(self.matrix, self.shape[0], omega, self.first)

    @cached_property
    def matrix(self) -> ComplexArray:
        """Whitened beam outputs per unit of element signal, (element, beam)."""
        return np.ascontiguousarray((self.mixing @ self.beams).T)

    @cached_property
    def tables(self) -> tuple[ComplexArray, ComplexArray, ComplexArray, ComplexArray, FloatArray]:
        """For the search: the matrix both ways, steering vectors, and 1 / energy on the grid."""
        along_y, along_z = (
            steering(m, grid) for m, grid in zip(self.shape, self.grids, strict=True)
        )
        matrix, energy = self.matrix / abs(self.matrix).max(), np.zeros(self.visible.shape)
        for beams in np.array_split(matrix.T.reshape(-1, *self.shape), -(-len(self.beams) // 16)):
            energy += (abs(along_y.T @ beams @ along_z) ** 2).sum(0)
        inverse = self.visible / np.maximum(energy, 1e-10 * energy.max()) ** (1 - SECTOR_BIAS)
        matrix, flipped, along_y, along_z = (
            np.ascontiguousarray(x, np.complex64) for x in (matrix, matrix.T, along_y.T, along_z)
        )
        return matrix, flipped, along_y, along_z, inverse.astype(np.float32)


@dataclass(frozen=True, eq=False)
class Band:
    """How a path shows across the subcarriers.

    Attributes:
        taper: Real response on the FFT's grid, zero where a subcarrier is missing.
    """

    taper: FloatArray

    @cached_property
    def used(self) -> int:
        """Number of subcarriers that carry data."""
        return int(np.count_nonzero(self.taper))

    @cached_property
    def moments(self) -> tuple[float, float]:
        """Mean and deviation of the subcarrier index under the path's energy."""
        index, weight = np.arange(len(self.taper)), self.taper**2 / (self.taper**2).sum()
        centre = float(weight @ index)
        return centre, float(np.sqrt(weight @ (index - centre) ** 2))

    @cached_property
    def cell(self) -> float:
        """The delay resolution in rad per subcarrier: 2 pi / subcarriers for a flat band."""
        return 2 * np.pi / (np.sqrt(12) * self.moments[1])

    @cached_property
    def overlap(self) -> ComplexArray:
        """Correlation of white noise between FFT bins, by their distance."""
        return scipy.fft.fft(self.taper > 0) / self.used

    @cached_property
    def interpolators(self) -> ComplexArray:
        """Weights (fraction, tap) that gather a path from its bins and keep the noise level."""
        size = len(self.taper)
        kernel = scipy.fft.fft(self.taper, FRACTIONS * size)
        shape = kernel[(FRACTIONS * TAPS - np.arange(FRACTIONS)[:, None]) % len(kernel)]
        noise = self.overlap[(TAPS[:, None] - TAPS) % size]
        weights = np.linalg.solve(noise + 0.05 * np.eye(len(TAPS)), shape.T).T
        variance = np.einsum("fi,ij,fj->f", weights.conj(), noise, weights).real
        return np.ascontiguousarray(weights.conj() / np.sqrt(variance * self.used)[:, None])

    @cached_property
    def sidelobes(self) -> FloatArray:
        """Largest correlation of two delays within a bin of each whole distance in bins."""
        kernel = abs(scipy.fft.fft(self.taper**2, FRACTIONS * len(self.taper)))
        peak = (kernel / kernel[0]).reshape(-1, FRACTIONS).max(1)
        return np.maximum(peak, np.roll(peak, 1))

    @cached_property
    def fringed(self) -> bool:
        """Whether gaps give a path further strong peaks in delay."""
        kernel = abs(scipy.fft.rfft(self.taper**2, FRACTIONS * len(self.taper)))
        return bool(((kernel[1:] > kernel[:-1]) & (kernel[1:] > FRINGE * kernel[0])).any())


@dataclass(frozen=True, eq=False)
class Instrument:
    """The part of a sounder that separates into transmitter, receiver and band.

    Attributes:
        sounder: The full description.
        ends: Transmitter and receiver.
        response: Complex response of each recorded subcarrier.
        separable: False if the calibration has a part that `ends` and `response` cannot hold.
        lengths: How many deviations of phase each spatial axis sweeps over its whole range.
    """

    sounder: Sounder
    ends: tuple[End, End]
    response: ComplexArray
    separable: bool
    lengths: FloatArray

    @cached_property
    def ideal_band(self) -> Band | None:
        """The band of a whole snapshot, if that needs no weighting, whitening or padding."""
        ideal = (self.response == 1).all() and len(self.response) == self.sounder.fft_size
        white = all(end.whitener is None for end in self.ends)
        return band_of(np.ones(len(self.response))) if ideal and white else None

    @cached_property
    def free(self) -> FloatArray:
        """1 for each frequency that can be observed, else 0."""
        return self.sounder.observable.astype(float)

    @cached_property
    def unturn(self) -> ComplexArray:
        """Factors that take the phase out of `response`."""
        return np.exp(-1j * np.angle(self.response))

    @cached_property
    def repetitive(self) -> bool:
        """Whether a well-covered direction has a distant twin that the search may take for it."""
        tables = zip(*rivalries(self.sounder), strict=True)
        return any((rival[gain > COVERED] > TWIN).any() for gain, rival in tables)

    def on_grids(self, places: FloatArray) -> FloatArray:
        """The frequencies (..., 4) at fractional indices of the four search grids."""
        grids = self.ends[0].grids + self.ends[1].grids
        return [grid[0] for grid in grids] + places * [2 * np.pi / len(grid) for grid in grids]

    def whitened(self, whiteners: list[ComplexArray]) -> "Instrument":
        """The same instrument with a further whitener behind each end."""
        tx, rx = (
            replace(end, whitener=whitener @ end.mixing)
            for end, whitener in zip(self.ends, whiteners, strict=True)
        )
        return replace(self, ends=(tx, rx))


@lru_cache(maxsize=4)
def instrument_of(sounder: Sounder) -> Instrument:
    """The tables of a sounder, kept for its next snapshot."""
    response = np.ones(len(sounder.frequency), complex)
    if sounder.calibration_subcarrier is not None:
        response = response * sounder.calibration_subcarrier
    ends, separable = [], True
    for first, calibration in ((0, sounder.calibration_tx), (2, sounder.calibration_rx)):
        beams = np.kron(*(matrix.conj().T for matrix in sounder.beams[first : first + 2]))
        if calibration is not None and calibration.ndim == 3:
            left, values, right = np.linalg.svd(calibration.reshape(-1, len(response)), False)
            size = np.sqrt(len(response))
            calibration, response = left[:, 0] * values[0] / size, response * right[0] * size
            separable = separable and bool(values[1:].sum() < 1e-12 * values[0])
        if calibration is not None:
            beams = beams * calibration.ravel()
        ends.append(_end(sounder, first, beams))
    return Instrument(sounder, (ends[0], ends[1]), response, separable, _lengths(sounder))


def band_of(taper: FloatArray) -> Band:
    """The tables of a taper, kept for the next snapshot with the same gaps."""
    return _band_of_bytes(taper.tobytes())


@lru_cache(maxsize=8)
def _band_of_bytes(taper: bytes) -> Band:
    return Band(np.frombuffer(taper).copy())


def _end(sounder: Sounder, first: int, beams: ComplexArray) -> End:
    grids, cosines = [], []
    for axis in (first, first + 1):
        # Half a step off the DFT grid, where a fan of DFT beams has common nulls.
        count = max(GRID_PER_ELEMENT * sounder.elements[axis], 16)
        grid = 2 * np.pi * (np.arange(count) + 0.5) / count - np.pi
        cosine = np.maximum(abs(grid) - np.pi / count, 0) / sounder.omega_scale[axis]
        if not sounder.observable[axis]:  # held where the one beam is strongest
            grid = np.r_[0, grid]
            response = sounder.beams[axis].conj().T @ steering(sounder.elements[axis], grid)
            best = np.linalg.norm(response, axis=0).round(12).argmax()
            grid, cosine = grid[[best]], np.zeros(1)
        grids.append(grid)
        cosines.append(cosine)
    visible = np.hypot(cosines[0][:, None], cosines[1]) < VISIBLE
    shape = (sounder.elements[first], sounder.elements[first + 1])
    return End(beams, first, shape, (grids[0], grids[1]), visible)


def _lengths(sounder: Sounder) -> FloatArray:
    """Arc length of each spatial axis's normalized response, phase aside."""
    count = 16 * max(sounder.elements)
    grid = np.tile(2 * np.pi * (np.arange(count)[:, None] + 0.5) / count, 5)
    lengths = []
    for value, slope in zip(
        axis_factors(sounder, grid)[:4], axis_factors(sounder, grid, 1), strict=False
    ):
        energy = np.maximum((abs(value) ** 2).sum(0), 1e-300)
        across = slope - value * (value.conj() * slope).sum(0) / energy
        lengths.append(2 * np.pi * np.sqrt((abs(across) ** 2).sum(0) / energy).mean())
    return np.where(sounder.observable[:4], lengths, 0)
