"""One end of the sounder as the estimator sees it: live ports, white noise and a search grid."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...dtypes import BoolArray, ComplexArray, FloatArray
from ...numerics.jit import compiled
from ...numerics.small_matrices import inner, real_product
from ...sounder.manifold import ArrayManifold, steering
from ...sounder.parameters import DOPPLER
from ...sounder.sounder import Sounder
from .refinement import normal_equations as kernels

GRID_PER_ELEMENT = 4  # search points per resolution cell: at most 0.2 dB is lost on an axis
GRID_PHASE = 0.55  # rad of rms phase change between the points of any other grid: 0.3 dB
WIDEST_STEP = 0.25  # rad; for the smallest arrays, and for the first look at any
VISIBLE = 1.15  # the search covers (u_y, u_z) up to this length, a margin beyond the unit disc
SECTOR_BIAS = 0.01  # the search prefers a direction by this power of the beams' gain, to break ties
DEGENERATE = 1e-8  # of a response's energy: a second polarization that adds less adds nothing


@dataclass(frozen=True, eq=False)
class SearchGrid:
    """The directions that the search tries.

    Attributes:
        coordinates: (point, 2).
        step: Their distance.
        frames: `End.frames` there.
        gain: Power gain, (point,).
        matched: Matched filters in single precision, (port, polarization x point).
    """

    coordinates: FloatArray
    step: float
    frames: ComplexArray
    gain: FloatArray
    matched: ComplexArray


@dataclass(frozen=True, eq=False, kw_only=True)
class End:
    """One array with its codebook.

    Attributes:
        manifold: Supplies the elements' responses.
        beams: Live ports' outputs per unit of element signal, (port, element), with calibration.
        first: This end's first column in a path's parameters.
        time: s; this end's term of each port pair's time, (port,), or None without Doppler.
        whitener: Applied to the ports to make their noise white, (port, port).
    """

    manifold: ArrayManifold
    beams: ComplexArray
    first: int
    time: FloatArray | None = None
    whitener: ComplexArray | None = None

    @property
    def columns(self) -> slice:
        """Its two coordinates among a path's parameters."""
        return slice(self.first, self.first + 2)

    @cached_property
    def duration(self) -> float:
        """Standard deviation of `time`."""
        return 0.0 if self.time is None else float(self.time.std())

    @property
    def mixing(self) -> ComplexArray:
        """The whitener, or the identity where there is none."""
        return np.eye(len(self.beams), dtype=complex) if self.whitener is None else self.whitener

    @cached_property
    def matrix(self) -> ComplexArray:
        """Whitened port outputs per unit of element signal, (element, port)."""
        return np.ascontiguousarray((self.mixing @ self.beams).T)

    @cached_property
    def _unmixed(self) -> bool:
        return np.array_equal(self.matrix, np.eye(len(self.matrix)))

    def responses(self, coordinates: FloatArray) -> ComplexArray:
        """Responses and their two derivatives, (3, path, polarization, port)."""
        elements = self.manifold.element_responses(coordinates)
        if self._unmixed:
            return np.ascontiguousarray(elements)
        ports = elements.reshape(-1, len(self.matrix)) @ self.matrix
        return ports.reshape(*elements.shape[:3], len(self.beams))

    def phases(self, doppler: FloatArray) -> ComplexArray:
        """What Doppler shifts (...) do to the ports, (..., port)."""
        assert self.time is not None
        return np.exp(2j * np.pi * doppler[..., None] * self.time)

    def vectors(self, omega: FloatArray) -> ComplexArray:
        """`responses` to the paths `omega`, as (3 path, polarization x port).

        In a sweep they hold the Doppler shift, and the derivatives by it follow as further rows.
        """
        responses = self.responses(omega[:, self.columns])
        if self.time is not None:
            responses = kernels.swept_vectors(responses, self.time, omega[:, DOPPLER].copy())
        return responses.reshape(len(responses) * len(omega), -1)

    def frames(self, coordinates: FloatArray) -> tuple[ComplexArray, FloatArray]:
        """`responses` with orthonormal polarizations and the derivatives across them; the gains."""
        frames = self.responses(coordinates)
        return frames, _orthonormalize(frames)

    @cached_property
    def metric(self) -> FloatArray:
        """Mean square of the phase change per unit of each coordinate, weighted by gain, (2,)."""
        frames, gain = self.frames(self.manifold.search_grid(WIDEST_STEP))
        return (abs(frames[1:]) ** 2).sum(3).mean(2) @ gain / gain.sum() * self.manifold.observable

    @cached_property
    def grid(self) -> SearchGrid:
        """As fine as the aperture needs."""
        step = GRID_PHASE / max(np.sqrt(self.metric.max()), GRID_PHASE / WIDEST_STEP)
        coordinates = self.manifold.search_grid(step)
        frames, gain = self.frames(coordinates)
        matched = frames[0].T.conj() * (gain / gain.max()) ** (SECTOR_BIAS / 2)
        matched = np.ascontiguousarray(matched.reshape(len(self.beams), -1), np.complex64)
        return SearchGrid(coordinates, step, frames, gain, matched)

    @cached_property
    def lengths(self) -> FloatArray:
        """How many deviations of phase each coordinate sweeps over its whole range, (2,)."""
        across = len(self.grid.gain) ** (1 / max(self.manifold.observable.sum(), 1))
        return np.sqrt(self.metric) * self.grid.step * across


@compiled
def _orthonormalize(frames: ComplexArray) -> FloatArray:
    """Gram-Schmidt, in place, for `End.frames`; the gains."""
    _, count, polarizations, ports = frames.shape
    rows, gain = frames.reshape(-1, ports), np.full(count, 1e-300)
    for path in range(count):
        first, order = path * polarizations, count * polarizations
        for own in range(first, first + polarizations):
            gain[path] += real_product(rows, own, own)
        for own in range(first, first + polarizations):
            along = inner(rows, first, rows, own) if own > first else 0j
            for offset in range(0, len(rows), order):
                for k in range(ports):
                    rows[offset + own, k] -= along * rows[offset + first, k]
            scale = 1 / np.sqrt(real_product(rows, own, own) + DEGENERATE * gain[path])
            for offset in range(0, len(rows), order):
                for k in range(ports):
                    rows[offset + own, k] *= scale
        for own in range(first, first + polarizations):
            for slope in range(own + order, len(rows), order):
                for other in range(first, first + polarizations):
                    along = inner(rows, other, rows, slope)
                    for k in range(ports):
                        rows[slope, k] -= along * rows[other, k]
    return gain


@dataclass(frozen=True, eq=False, kw_only=True)
class UniformEnd(End):
    """A uniform array without Doppler, whose steering vectors factor into its two axes.

    Attributes:
        shape: Elements along y and z.
        grids: The spatial frequencies to search on each axis.
        visible: Which points of the two grids are directions.
    """

    shape: tuple[int, int]
    grids: tuple[FloatArray, FloatArray]
    visible: BoolArray

    def vectors(self, omega: FloatArray) -> ComplexArray:
        return kernels.end_vectors(self.matrix, self.shape[0], omega, self.first)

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


def uniform_end(sounder: Sounder, first: int, beams: ComplexArray) -> UniformEnd:
    """The end whose axes start at `first`, with the given (port, element) matrix."""
    grids, cosines = [], []
    leaking = not sounder.as_designed and len(beams) < beams.shape[1]
    for axis in (first, first + 1):
        # Half a step off the DFT grid, where a fan of DFT beams has common nulls; but on it where
        # the elements' errors make a response of their own there.
        count = max(GRID_PER_ELEMENT * sounder.elements[axis], 16)
        grid = 2 * np.pi * (np.arange(count) + (0 if leaking else 0.5)) / count - np.pi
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
    return UniformEnd(
        manifold=sounder.ends[first // 2],
        beams=beams,
        first=first,
        shape=shape,
        grids=(grids[0], grids[1]),
        visible=visible,
    )
