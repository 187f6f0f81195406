"""One end of the sounder as the estimator sees it: live ports, white noise and a search grid."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...dtypes import ComplexArray, FloatArray
from ...numerics.jit import compiled
from ...numerics.small_matrices import row_energy
from ...sounder.kernels import uniform_waves
from ...sounder.manifold import ArrayManifold, UniformArray, diagonal_of, mesh, steering
from ...sounder.parameters import DOPPLER
from .refinement.normal_equations import swept_vectors
from .scan import Grid, frames_of, mixed, scan

GRID_PER_ELEMENT = 4  # search points per resolution cell: at most 0.2 dB is lost on an axis
GRID_PHASE = 0.55  # rad of rms phase change between the points of any other grid: 0.3 dB
WIDEST_STEP = 0.25  # rad; for the smallest arrays
SURVEY_STEP = 0.22  # rad; 29 points round a circle, which miss the nulls of DFT beams
VISIBLE = 1.15  # the search covers (u_y, u_z) up to this length, a margin beyond the unit disc
SECTOR_BIAS = 0.01  # the search prefers a direction by this power of the beams' gain, to break ties
CHUNK = 512  # directions whose responses are worked out at a time
# In a null of all beams the phase change means nothing: the share of the best power gain under
# which it is left out, and the most that it may be of the typical one.
NULL, STEEPEST = 1e-8, 3.0


@dataclass(frozen=True, eq=False, kw_only=True)
class End:
    """One array with its codebook.

    Attributes:
        manifold: Supplies the elements' responses.
        beams: Live ports' outputs per unit of element signal, (port, element), with calibration.
        first: This end's first column in a path's parameters.
        time: s; this end's term of each port pair's time, (port,), or None without Doppler.
        whitener: Applied to the ports to make their noise white, (port, port).
        leaking: Whether the elements' errors give the beams a response in their common nulls.
    """

    manifold: ArrayManifold
    beams: ComplexArray
    first: int
    time: FloatArray | None = None
    whitener: ComplexArray | None = None
    leaking: bool = False

    @cached_property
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
        """Whitened port outputs per unit of element signal, (element, port); see `scan.mixed`."""
        matrix = self.beams if self.whitener is None else self.whitener @ self.beams
        own = diagonal_of(matrix)
        return np.ascontiguousarray(matrix.T) if own is None else own[None]

    @cached_property
    def _unmixed(self) -> bool:
        return self.matrix.shape == (1, self.manifold.elements) and bool((self.matrix == 1).all())

    def responses(self, coordinates: FloatArray) -> ComplexArray:
        """Responses and their two derivatives, (3, path, polarization, port)."""
        elements = self.manifold.element_responses(coordinates)
        if self._unmixed:
            return elements
        ports = mixed(elements.reshape(-1, self.manifold.elements), self.matrix)
        return ports.reshape(*elements.shape[:3], len(self.beams))

    def vectors(self, omega: FloatArray) -> ComplexArray:
        """`responses` to the paths `omega`, as (3 path, polarization x port).

        In a sweep they hold the Doppler shift, and the derivatives by it follow as further rows.
        """
        responses = self.responses(omega[:, self.columns])
        if self.time is not None:
            responses = swept_vectors(responses, self.time, omega[:, DOPPLER].copy())
        return responses.reshape(len(responses) * len(omega), -1)

    def move(self, omega: FloatArray, step: FloatArray, moved: FloatArray) -> None:
        """Bring `moved`, the sum of the paths `omega` and a `step`, back onto this manifold."""
        moved[:, self.columns] = self.manifold.moved(omega[:, self.columns], step[:, self.columns])

    @cached_property
    def _survey(self) -> tuple[FloatArray, FloatArray]:
        """On a coarse grid: the squared phase change per unit of each coordinate, and the gain."""
        frames, gain = frames_of(self.responses(self.manifold.search_grid(SURVEY_STEP)))
        return turning(frames) * self.manifold.observable, gain

    @cached_property
    def metric(self) -> FloatArray:
        """Mean square of the phase change per unit of each coordinate, weighted by gain, (2,)."""
        return np.average(self._survey[0], 0, self._survey[1])

    @property
    def lengths(self) -> FloatArray:
        """How many deviations of phase each coordinate sweeps over its whole range, (2,)."""
        squares, gain = self._survey
        rates = np.sqrt(np.minimum(squares, STEEPEST**2 * self.metric))
        across = len(rates) ** (1 / max(self.manifold.observable.sum(), 1))
        return rates[gain > NULL * gain.max()].mean(0) * SURVEY_STEP * across

    @cached_property
    def grid(self) -> Grid:
        """The directions that the search tries, as fine as the aperture needs."""
        step = GRID_PHASE / max(np.sqrt(self.metric.max()), GRID_PHASE / WIDEST_STEP)
        coordinates = self.manifold.search_grid(step)
        frames, gain = frames_of(self.responses(coordinates))
        grid = self._grid(coordinates, np.full(2, step), np.ones((1, 1)), frames)
        weight = (gain / gain.max()) ** SECTOR_BIAS
        return grid._replace(weight=weight.astype(np.float32), loudest=float(gain.max()))

    def _grid(
        self, coordinates: FloatArray, steps: FloatArray, line: ComplexArray, frames: ComplexArray
    ) -> Grid:
        """With equal weights, and no matrix."""
        matched = frames[:, : self.manifold.polarizations].T.reshape(frames.shape[2], -1)
        return Grid(
            first=self.first,
            coordinates=np.ascontiguousarray(coordinates),
            places=self.manifold.places(coordinates, steps),
            steps=steps,
            free=1.0 * self.manifold.observable,
            line=np.ascontiguousarray(line, np.complex64),
            frames=np.ascontiguousarray(frames, np.complex64),
            matched=np.ascontiguousarray(matched, np.complex64),
            matrix=np.zeros((0, 0), complex),
            flipped=np.zeros((0, 0), np.complex64),
            weight=np.ones(len(coordinates), np.float32),
            rivals=np.full(len(coordinates), -1),
            time=np.zeros(len(self.beams)) if self.time is None else self.time,
            loudest=1.0,
        )

    @cached_property
    def waves(self) -> tuple[FloatArray, ComplexArray]:
        """The grid's directions, and their responses (point, polarization, port), at most unit."""
        coordinates = self.grid.coordinates[self.grid.weight > 0]
        pieces = np.split(coordinates, range(CHUNK, len(coordinates), CHUNK))
        waves = (self.responses(piece)[0] / self.grid.loudest**0.5 for piece in pieces)
        return coordinates, np.concatenate([each.astype(np.complex64) for each in waves])


@dataclass(frozen=True, eq=False, kw_only=True)
class UniformEnd(End):
    """A uniform array, whose coordinates add and whose steering vectors factor into its axes."""

    manifold: UniformArray

    def vectors(self, omega: FloatArray) -> ComplexArray:
        if self.time is not None or self._unmixed:
            return super().vectors(omega)
        return _uniform_vectors(*self.manifold.shape, omega, self.first, self.matrix)

    def move(self, omega: FloatArray, step: FloatArray, moved: FloatArray) -> None:
        pass

    @cached_property
    def grid(self) -> Grid:
        array = self.manifold
        counts = np.maximum(GRID_PER_ELEMENT * np.array(array.shape), 16)
        along_y, along_z = array.search_axes(counts.tolist(), 0 if self.leaking else 0.5)
        coordinates, steps = mesh(along_y, along_z), 2 * np.pi / counts
        column = UniformArray((1, array.shape[1])).element_responses(mesh(np.zeros(1), along_z))
        line, frames = steering(array.shape[0], along_y).T, column[:, :, 0].swapaxes(0, 1)
        grid, scale = self._grid(coordinates, steps, line, frames), abs(self.matrix).max()
        gain = np.full(len(coordinates), float(array.elements))
        if not self._unmixed:
            diagonal = self.matrix.shape == (1, array.elements)
            flipped = (self.matrix if diagonal else self.matrix.T) / scale
            flipped = np.ascontiguousarray(flipped, np.complex64)
            grid = grid._replace(matrix=self.matrix, flipped=flipped)
            gain[:] = row_energy(flipped)[0]
            if not diagonal:
                gain = scan(np.eye(len(flipped), dtype=complex), grid).sum(0, dtype=float)
        cosines = np.maximum(abs(coordinates) - steps / 2, 0) / array.scale * array.observable
        heard = np.maximum(gain, 1e-10 * gain.max())
        weight = (np.hypot(*cosines.T) < VISIBLE) * (heard / gain.max()) ** SECTOR_BIAS / heard
        return grid._replace(weight=weight.astype(np.float32), loudest=float(gain.max() * scale**2))


@compiled
def _uniform_vectors(
    rows: int, columns: int, omega: FloatArray, first: int, matrix: ComplexArray
) -> ComplexArray:
    """`End.vectors` in one call, which a fit makes at every step."""
    elements = uniform_waves(rows, columns, omega[:, first : first + 2])
    return mixed(elements.reshape(3 * len(omega), rows * columns), matrix)


def turning(frames: ComplexArray) -> FloatArray:
    """The squared phase change per unit of each coordinate in orthonormal frames, (frame, 2)."""
    return row_energy(frames).reshape(len(frames), 3, -1)[:, 1:].mean(2)
