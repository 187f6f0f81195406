"""The places at one end that the search for exact waves tries, with their responses."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...dtypes import ComplexArray, FloatArray, IntArray
from ...errors import InputError
from ...numerics.small_matrices import row_energy
from ...sounder.aperture import Aperture
from ...sounder.spherical import ElementArray
from ..ml.ends import CHUNK, STEEPEST, SURVEY_STEP, WIDEST_STEP

GRID_PHASE, FOCUS_PHASE = 1.1, 2.0  # rad rms between directions, and curvatures: 1 dB lost on each
FAR_ENTRIES, NEAR_ENTRIES = 40_000_000, 8_000_000  # of a table; beyond them it leaves elements out
FEWEST_ELEMENTS, ROUGH_ELEMENTS = 32, 64  # that are left in any table, and in that for strong paths
NEAREST = 0.6  # of an array's radius: the search for near sources goes no closer
# Where a table has room for fewer curvatures than this, near sources are first sought by so many
# pairs of elements, which lie up to this share of the radius apart.
FEWEST_LEVELS, LAGGED_PAIRS, LAG = 4, 96, 0.15
SURVEY_ENTRIES = 100_000  # of the responses from which a grid's steps are found
RIM_HEIGHT = 0.02  # rad over a flat array's plane; in it, a direction has no derivative


@dataclass(frozen=True, eq=False)
class Grid:
    """Places at one end, with their responses.

    Attributes:
        places: (point, 3).
        spots: The same, so that distances count steps, (point, n).
        ports: Those that are listened to.
        matched: Conjugate responses of unit energy, (part, point x polarization, port).
    """

    places: FloatArray
    spots: FloatArray
    ports: IntArray
    matched: ComplexArray

    def beams(self, values: ComplexArray) -> ComplexArray:
        """(part, point, polarization, ...) of `values` (part, port, ...)."""
        beams = self.matched @ values[:, self.ports].reshape(len(values), self.matched.shape[2], -1)
        return beams.reshape(len(values), len(self.places), -1, *values.shape[2:])

    def scanned(self, values: ComplexArray, turns: ComplexArray) -> tuple[ComplexArray, FloatArray]:
        """The `beams` of some values, and their powers (offset, point, delay).

        Args:
            values: (part, port, other end's port, delay).
            turns: What brings the parts in phase at each offset from a delay, (offset, part).
        """
        beams = self.beams(values)
        summed = turns.astype(np.complex64) @ beams.reshape(len(beams), -1)
        power = np.square(abs(summed)).reshape(len(turns), len(self.places), -1, beams.shape[-1])
        return beams, power.sum(2) if power.shape[2] > 1 else power[:, :, 0]


@dataclass(frozen=True, eq=False, kw_only=True)
class Lagged(Aperture):
    """The `chosen` elements times the conjugates of their `partners`: a much smaller array.

    A wave's phases then change as slowly with its place as the partners are close, whatever its
    gain and delay.
    """

    partners: IntArray

    def responses(
        self,
        places: FloatArray,
        stretch: FloatArray,
        by: tuple[int, ...] = (),
        kind: type = complex,
    ) -> ComplexArray:
        ends = (
            Aperture(self.array, self.wavelength, True, own) for own in (self.chosen, self.partners)
        )
        one, other = (end.responses(places, stretch, by, kind) for end in ends)
        products = one * other[:, :, :1].conj()
        products[:, :, 1:] += one[:, :, :1] * other[:, :, 1:].conj()
        return products

    def thinned(self, count: int) -> tuple[Aperture, IntArray]:
        return self, np.arange(len(self.partners))


@dataclass(frozen=True, eq=False)
class Scanner:
    """The grids of one end, for the parts of the band that have this `stretch`."""

    end: Aperture
    stretch: FloatArray

    @cached_property
    def rates(self) -> FloatArray:
        """The rms phase change per unit of each part of a place."""
        directions = self.end.array.search_grid(SURVEY_STEP)
        directions = directions[:: len(directions) * self.end.array.elements // SURVEY_ENTRIES | 1]
        places = np.c_[directions, np.zeros(len(directions))]
        rows = self.end.responses(places, self.stretch[-1:], (0, 1, 2)).reshape(len(places), 4, -1)
        gain = row_energy(rows[:, 0].copy())[:, None] + 1e-300
        squares = np.vecdot(rows, rows).real - abs(np.vecdot(rows[:, :1], rows)) ** 2 / gain
        steepest = np.minimum((squares / gain).max(0), STEEPEST**2 * squares.sum(0) / gain.sum())
        return abs(steepest[1:]) ** 0.5 * self.end.observable

    @cached_property
    def step(self) -> float:
        """Between directions."""
        return GRID_PHASE / max(self.rates[:2].max(), GRID_PHASE / WIDEST_STEP)

    @cached_property
    def directions(self) -> FloatArray:
        """Their coordinates, (point, 2). A level array has most paths on its rim."""
        array, finer = self.end.array, SURVEY_STEP / self.step
        count = len(array.search_grid(SURVEY_STEP)) * finer ** array.observable.sum()
        fewest = len(self.end.thinned(FEWEST_ELEMENTS)[1])
        if (over := count * len(self.stretch) * fewest / FAR_ENTRIES) > 1:
            raise InputError(
                f"an array of {self.end.radius:.3g} m radius tells {count:,.0f} directions apart "
                f"in each of {len(self.stretch)} parts of the band, which is {over:.2g} times the "
                "limit: choose a part of its elements or of the band"
            )
        grid = array.search_grid(self.step)
        if not (isinstance(array, ElementArray) and array.mirror.any() and array.observable.all()):
            return grid
        flat = (way := array.directions(grid)) - np.outer(way @ array.mirror, array.mirror)
        rim = flat[np.linalg.norm(flat, axis=1) > 1 - self.step]
        rim = rim / np.linalg.norm(rim, axis=1)[:, None] + RIM_HEIGHT * array.mirror
        return np.r_[grid, array.coordinates(rim / np.hypot(1, RIM_HEIGHT))]

    @cached_property
    def far(self) -> Grid:
        """Plane waves."""
        places = _places(self.directions, np.zeros(1))
        return self.grid(places, FAR_ENTRIES // (len(places) * len(self.stretch)))

    @cached_property
    def rough(self) -> Grid | None:
        """The same on a few of the elements, if there are many."""
        few = 2 * len(self.end.thinned(ROUGH_ELEMENTS)[1]) < len(self.far.ports)
        return self.grid(self.far.places, ROUGH_ELEMENTS) if few else None

    @cached_property
    def near(self) -> Grid | None:
        """Curved ones, on as many elements as memory allows: a near source is a strong one."""
        end, size = self.end, len(self.directions) * len(self.stretch)
        wanted = int(1 / self.focus / (NEAREST * end.radius or 1))
        elements = max(NEAR_ENTRIES // (size * wanted + 1), FEWEST_ELEMENTS)
        levels = min(wanted, 2 * NEAR_ENTRIES // (size * len(end.thinned(elements)[1])))
        if not levels or (levels < min(wanted, FEWEST_LEVELS) and self.lagged):
            return None
        return self.grid(_places(self.directions, np.arange(1, levels + 1) * self.focus), elements)

    @property
    def focus(self) -> float:
        """The step between curvatures."""
        return FOCUS_PHASE / (self.rates[2] or 1e-9)

    @cached_property
    def lagged(self) -> "Scanner | None":
        """That of pairs of close elements, if the array is dense and has many."""
        end, chosen = self.end.thinned(LAGGED_PAIRS)
        if end is self.end or end.array.polarizations > 1:
            return None
        apart = np.linalg.norm(end.positions[chosen, None] - end.positions, axis=2) / end.radius
        partners = (np.random.default_rng(0).random(apart.shape) * apart * (apart < LAG)).argmax(1)
        return Scanner(
            Lagged(end.array, end.wavelength, True, chosen, partners=partners), self.stretch
        )

    def about_sources(self, values: ComplexArray) -> Grid | None:
        """Curved waves that may be those in `values` (part, port, other end's port, column)."""
        if self.near or self.focus * NEAREST * self.end.radius > 1 or not (coarse := self.lagged):
            return self.near
        pairs = values[:, coarse.end.chosen] * values[:, coarse.end.partners].conj()  # type: ignore[attr-defined, index]
        grids = [grid for grid in (coarse.far, coarse.near) if grid]
        fits = np.vstack([grid.beams(pairs.sum(2)).real.sum((0, 2)) for grid in grids])
        reach, places = coarse.step / self.step, []
        for place in np.vstack([grid.places for grid in grids])[np.unique(fits.argmax(0))]:
            spot = self.end.array.places(place[None, :2].copy(), np.full(2, self.step))
            close = self.directions[np.linalg.norm(self.far.spots - spot, axis=1) < reach]
            bends = np.arange(-coarse.focus, coarse.focus, self.focus) * 0.75 + place[2]
            places.append(_places(close, bends[bends > 0]))
        return self.grid(np.vstack(places), FEWEST_ELEMENTS)

    def best(self, values: ComplexArray) -> FloatArray:
        """The place that explains most of `values` (part, port, polarization)."""
        beams = self.far.beams(values.astype(np.complex64)).sum(0)
        return self.far.places[(abs(beams) ** 2).sum((1, 2)).argmax()]

    def grid(self, places: FloatArray, elements: int | None = None) -> Grid:
        """Of these places (point, 3), on at most so many `elements`."""
        array, parts = self.end.array, len(self.stretch)
        end, ports = self.end.thinned(elements or array.ports)
        matched = np.empty((parts, len(places), array.polarizations, len(ports)), np.complex64)
        for first in range(0, len(places), CHUNK):
            own = slice(first, first + CHUNK)
            some = end.responses(places[own], self.stretch, (), np.complex64)[:, :, 0]
            energy = np.vecdot(some, some).real.sum(0)[..., None]
            np.multiply(some.conj(), (energy + 1e-30) ** -0.5, out=matched[:, own])
        spots = array.places(places[:, :2].copy(), np.full(2, self.step)).astype(np.float32)
        return Grid(places, spots, ports, matched.reshape(parts, -1, len(ports)))


def _places(directions: FloatArray, curvatures: FloatArray) -> FloatArray:
    """Each direction at each curvature, (point, 3)."""
    return np.c_[np.tile(directions, (len(curvatures), 1)), curvatures.repeat(len(directions))]
