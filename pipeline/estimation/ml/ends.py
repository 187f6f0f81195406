"""One end of the sounder as the estimator sees it: live ports, white noise and a search grid."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...dtypes import ComplexArray, FloatArray
from ...numerics.jit import compiled
from ...numerics.small_matrices import add_row, inner, real_product, row_energy, scale_row
from ...sounder.manifold import ArrayManifold, UniformArray, diagonal_of, mesh, steering
from ...sounder.parameters import DOPPLER

GRID_PER_ELEMENT = 4  # search points per resolution cell: at most 0.2 dB is lost on an axis
GRID_PHASE = 0.55  # rad of rms phase change between the points of any other grid: 0.3 dB
WIDEST_STEP = 0.25  # rad; for the smallest arrays
SURVEY_STEP = 0.22  # rad; 29 points round a circle, which miss the nulls of DFT beams
VISIBLE = 1.15  # the search covers (u_y, u_z) up to this length, a margin beyond the unit disc
SECTOR_BIAS = 0.01  # the search prefers a direction by this power of the beams' gain, to break ties
DOPPLER_BIAS = 0.1  # share lost at the edge of the Doppler range: of aliases, the small is likelier
DEGENERATE = 1e-8  # of a response's energy: a second polarization that adds less adds nothing
CHUNK = 512  # directions whose responses are worked out at a time
# In a null of all beams the phase change means nothing: the share of the best power gain under
# which it is left out, and the most that it may be of the typical one.
NULL, STEEPEST = 1e-8, 3.0


@dataclass(frozen=True, eq=False)
class Grid:
    """The directions that a search tries, with their responses in single precision.

    A uniform array is a line along y of columns along z, so its tables grow only with its sides.

    Attributes:
        coordinates: (point, 2).
        places: The same as `ArrayManifold.places`, in steps.
        steps: Between the points, for each coordinate.
        weight: Turns a point's squared match into an energy; 0 where it is no direction.
        loudest: The largest power gain.
        matched: The responses, (port, polarization x point); or a column's, (element, its point).
        line: With a column's, the steering vectors along y, (point of the line, column).
        flipped: With those, the transpose of `End.matrix` at any scale, unless that is None.
    """

    coordinates: FloatArray
    places: FloatArray
    steps: FloatArray
    weight: FloatArray
    loudest: float
    matched: ComplexArray
    line: ComplexArray | None = None
    flipped: ComplexArray | None = None

    def match(self, values: ComplexArray) -> ComplexArray:
        """The products of `values` (..., port) with the responses, (..., polarization, point)."""
        rows = values.reshape(-1, values.shape[-1]).conj().astype(np.complex64)
        if self.line is not None:
            columns = _mixed(rows, self.flipped).reshape(len(rows), self.line.shape[1], -1)
            rows = (self.line @ columns).reshape(-1, len(self.matched))
        return (rows @ self.matched).reshape(*values.shape[:-1], -1, len(self.weight))


def _mixed(rows: ComplexArray, matrix: ComplexArray | None) -> ComplexArray:
    """The product, where a vector stands for a diagonal and None for the identity."""
    return rows if matrix is None else rows * matrix if matrix.ndim == 1 else rows @ matrix


@dataclass(frozen=True, eq=False, kw_only=True)
class End:
    """One array with its codebook.

    Attributes:
        manifold: Supplies the elements' responses.
        beams: Live ports' outputs per unit of element signal, (port, element), with calibration.
        first: This end's first column in a path's parameters.
        time: s; this end's term of each port pair's time, (port,), or None without Doppler.
        shifts: Hz; the Doppler shifts to try, if this end is the one that tells them apart.
        whitener: Applied to the ports to make their noise white, (port, port).
        leaking: Whether the elements' errors give the beams a response in their common nulls.
    """

    manifold: ArrayManifold
    beams: ComplexArray
    first: int
    time: FloatArray | None = None
    shifts: FloatArray | None = None
    whitener: ComplexArray | None = None
    leaking: bool = False

    @cached_property
    def columns(self) -> slice:
        """Its two coordinates among a path's parameters."""
        return slice(self.first, self.first + 2)

    @property
    def mixing(self) -> ComplexArray:
        """The whitener, or the identity where there is none."""
        return np.eye(len(self.beams), dtype=complex) if self.whitener is None else self.whitener

    @cached_property
    def matrix(self) -> ComplexArray | None:
        """Whitened port outputs per unit of element signal, (element, port), for `_mixed`."""
        matrix = self.beams if self.whitener is None else self.whitener @ self.beams
        if (own := diagonal_of(matrix)) is None:
            return np.ascontiguousarray(matrix.T)
        return None if (own == 1).all() else own

    def responses(self, coordinates: FloatArray) -> ComplexArray:
        """Responses and their two derivatives, (3, path, polarization, port)."""
        elements = self.manifold.element_responses(coordinates)
        ports = _mixed(elements.reshape(-1, elements.shape[3]), self.matrix)
        return ports.reshape(*elements.shape[:3], len(self.beams))

    def _swept(self, omega: FloatArray) -> ComplexArray:
        responses = self.responses(omega[:, self.first : self.first + 2])
        return responses if self.time is None else _shifted(responses, self.time, omega)

    def vectors(self, omega: FloatArray) -> ComplexArray:
        """`responses` to the paths `omega`, as (3 path, polarization x port).

        In a sweep they hold the Doppler shift, and the derivatives by it follow as further rows.
        """
        responses = self._swept(omega)
        return responses.reshape(len(responses) * len(omega), -1)

    def frames(self, omega: FloatArray) -> tuple[ComplexArray, FloatArray]:
        """The same as orthonormal `frames_of`, and the power gains."""
        return frames_of(self._swept(omega))

    @cached_property
    def strides(self) -> FloatArray:
        """The grids' steps in both coordinates and any `shifts`; 0 where nothing is observable."""
        shifts = np.diff([] if self.shifts is None else self.shifts[:2])
        return np.r_[self.grid.steps * self.manifold.observable, shifts]

    def preference(self, doppler: FloatArray) -> FloatArray:
        """A factor on the match, by which the smallest of like Doppler shifts wins."""
        assert self.shifts is not None
        return 1 - DOPPLER_BIAS * (doppler / self.shifts[-1]) ** 2

    @cached_property
    def steadying(self) -> ComplexArray:
        """Factors (shift, port) that undo each of the `shifts`, with its `preference`."""
        assert self.shifts is not None and self.time is not None
        shifts = self.shifts[:, None]
        return np.exp(-2j * np.pi * shifts * self.time) * self.preference(shifts) ** 0.5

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
        coordinates, steps = self.manifold.search_grid(step), np.full(2, step)
        frames, gain = frames_of(self.responses(coordinates)[:1].copy())
        matched = frames[:, 0].T.reshape(len(self.beams), -1).astype(np.complex64)
        weight = ((gain / gain.max()) ** SECTOR_BIAS).astype(np.float32)
        places = self.manifold.places(coordinates, steps)
        return Grid(coordinates, places, steps, weight, float(gain.max()), matched)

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

    def move(self, omega: FloatArray, step: FloatArray, moved: FloatArray) -> None:
        pass

    @cached_property
    def grid(self) -> Grid:
        array = self.manifold
        counts = np.maximum(GRID_PER_ELEMENT * np.array(array.shape), 16)
        along_y, along_z = array.search_axes(counts.tolist(), 0 if self.leaking else 0.5)
        coordinates, steps = mesh(along_y, along_z), 2 * np.pi / counts
        line, column = steering(array.shape[0], along_y).T, steering(array.shape[1], along_z)
        scale = 1.0 if self.matrix is None else float(abs(self.matrix).max())
        flipped = None if self.matrix is None else (self.matrix.T / scale).astype(np.complex64)
        places, gain = array.places(coordinates, steps), np.ones(len(coordinates))
        tables = column.astype(np.complex64), line.astype(np.complex64), flipped
        grid = Grid(coordinates, places, steps, gain, 1.0, *tables)
        if flipped is None or flipped.ndim == 1:
            gain = gain * (array.elements if flipped is None else row_energy(flipped))
        else:
            gain = sum(abs(grid.match(port + 0j)[0]) ** 2 for port in np.eye(len(flipped))) * gain
        cosines = np.maximum(abs(coordinates) - steps / 2, 0) / array.scale * array.observable
        heard = np.maximum(gain, 1e-10 * gain.max())
        weight = (np.hypot(*cosines.T) < VISIBLE) * (heard / gain.max()) ** SECTOR_BIAS / heard
        return replace(grid, weight=weight.astype(np.float32), loudest=float(gain.max() * scale**2))


@compiled
def _shifted(responses: ComplexArray, time: FloatArray, omega: FloatArray) -> ComplexArray:
    """`responses` (3, path, polarization, port) under Doppler shifts, then their derivative."""
    _, count, polarizations, ports = responses.shape
    swept = np.empty((4, count, polarizations, ports), np.complex128)
    for path in range(count):
        for k in range(ports):
            turn = 2 * np.pi * omega[path, DOPPLER] * time[k]
            phase = complex(np.cos(turn), np.sin(turn))
            for p in range(polarizations):
                for order in range(3):
                    swept[order, path, p, k] = responses[order, path, p, k] * phase
                swept[3, path, p, k] = swept[0, path, p, k] * (2j * np.pi * time[k])
    return swept


@compiled
def frames_of(responses: ComplexArray) -> tuple[ComplexArray, FloatArray]:
    """`responses` (order, path, polarization, port) as frames, path first; and the power gains.

    In a frame the polarizations' responses are orthonormal, and the derivatives cross them.
    """
    orders, count, polarizations, ports = responses.shape
    frames, gain = np.empty((count, orders * polarizations, ports), np.complex128), np.empty(count)
    for path in range(count):
        frame, gain[path] = frames[path], 1e-300
        for row in range(len(frame)):
            for k in range(ports):
                frame[row, k] = responses[row // polarizations, path, row % polarizations, k]
            gain[path] += real_product(frame, row, row) if row < polarizations else 0.0
        for own in range(polarizations):
            along = inner(frame, 0, frame, own)
            for order in range(0, len(frame) if own else 0, polarizations):
                add_row(frame, order + own, frame, order, -along)
            square = real_product(frame, own, own) + DEGENERATE * gain[path] * own + 1e-300
            for row in range(own, len(frame), polarizations):
                scale_row(frame, row, 1 / np.sqrt(square))
        for slope in range(polarizations, len(frame)):
            for own in range(polarizations):
                add_row(frame, slope, frame, own, -inner(frame, own, frame, slope))
    return frames.reshape(count, orders, polarizations, ports), gain


def turning(frames: ComplexArray) -> FloatArray:
    """The squared phase change per unit of each coordinate in orthonormal frames, (frame, 2)."""
    return row_energy(frames[:, 1:3]).mean(2)
