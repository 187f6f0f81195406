"""The unknowns of a stretch: the mobile's states, the map, and what explains each path.

The map consists of *parts* of three numbers each, and a path depends on up to three of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from ..dtypes import BoolArray, FloatArray, IntArray
from ..numerics.jit import kernel
from ..numerics.triples import Triple, dot, plus, row_of, times, unit
from .model import HEIGHT, POSITION
from .observations import MEASUREMENTS
from .rotations import rotated

# What explains a path, and its parts:
# clutter       none.
# reflections   the planes that it meets; the line of sight meets none.
# scattered     the point at which it bounces once.
# image         the station's mirror image in unknown walls: its place, and how it is turned.
# anchor        only that place, which leaves the direction at the station open.
CLUTTER, REFLECTIONS, SCATTERED, IMAGE, ANCHOR = range(-1, 4)
POINT, PLANE, TURN = range(3)  # what a part is
MOST_PARTS = 3
LEAN = 0.004  # rad by which a wall is off upright, or a floor off level: builders allow 1 in 250


@dataclass(frozen=True, eq=False, kw_only=True)
class Parts:
    """Points, planes and turns. Each has a `value` that is counted from where it was proposed.

    A point lies at `centre + value`; that of an image is counted from its station. A plane's normal
    is `frame[0]` tilted by two values towards `frame[1]` and `frame[2]`, and the third value is its
    distance from `centre`. A turn is the matrix `frame`, turned by the rotation vector `value`.

    Attributes:
        role: `POINT`, `PLANE` or `TURN`, (part,).
        centre: m, (part, 3).
        frame: (part, 3, 3).
        value: m and rad, (part, 3).
        width: The deviation of each value's prior about zero; 0 holds it, (part, 3).
        firm: Where that prior is knowledge, such as that walls stand upright, (part, 3).
        covariance: Of the values, given the shared unknowns, (part, 3, 3).
    """

    role: IntArray
    centre: FloatArray
    frame: FloatArray
    value: FloatArray
    width: FloatArray
    firm: BoolArray
    covariance: FloatArray

    @classmethod
    def proposed(
        cls,
        role: int,
        centre: FloatArray,
        width: FloatArray,
        frame: FloatArray | None = None,
        firm: BoolArray | bool = False,
    ) -> "Parts":
        """New parts of one role."""
        count = len(centre)
        return cls(
            role=np.full(count, role),
            centre=centre,
            frame=np.zeros((count, 3, 3)) if frame is None else frame,
            value=np.zeros((count, 3)),
            width=width + np.zeros((count, 3)),
            firm=firm | np.zeros((count, 3), bool),
            covariance=np.zeros((count, 3, 3)),
        )

    @classmethod
    def joined(cls, each: Sequence["Parts"]) -> "Parts":
        """One after the other."""
        return cls(**{n: np.concatenate([vars(own)[n] for own in each]) for n in vars(each[0])})

    def __len__(self) -> int:
        return len(self.role)

    def take(self, rows: IntArray) -> "Parts":
        """Copies of some."""
        return Parts(**{name: values[rows] for name, values in vars(self).items()})

    @property
    def level(self) -> BoolArray:
        """The floors and ceilings."""
        return (self.role == PLANE) & (abs(self.frame[:, 0, HEIGHT]) == 1)

    def geometry(self) -> FloatArray:
        """Four vectors of each, (part, 4, 3).

        The first is a point, or a point of the plane. Then come a turn's rows, or a plane's normal
        and its derivatives by the two tilts.
        """
        found = np.empty((len(self), 4, 3))
        found[:, 0], found[:, 1:] = self.centre, self.frame
        _move(self.role, self.value, found.reshape(-1, 3))
        return found


@kernel
def _move(role: IntArray, values: FloatArray, vectors: FloatArray) -> None:
    """Apply each part's value to its four vectors, which are its centre and its frame."""
    for n in range(len(role)):
        value, (centre, one, two, three) = row_of(values, n), _rows(vectors, 4 * n)
        if role[n] == PLANE:
            tilted = plus(plus(one, value[0], two), value[1], three)
            one, shrink = unit(tilted), dot(tilted, tilted) ** -0.5
            two = times(shrink, plus(two, -dot(two, one), one))
            three = times(shrink, plus(three, -dot(three, one), one))
            value = times(value[2], one)
        elif role[n] == TURN:
            x, y, z = _columns(one, two, three)
            one, two, three = _columns(rotated(value, x), rotated(value, y), rotated(value, z))
        for k, vector in enumerate((plus(centre, 1.0, value), one, two, three)):
            vectors[4 * n + k, 0], vectors[4 * n + k, 1], vectors[4 * n + k, 2] = vector


@kernel
def _rows(vectors: FloatArray, first: int) -> tuple[Triple, Triple, Triple, Triple]:
    one, two = row_of(vectors, first), row_of(vectors, first + 1)
    return one, two, row_of(vectors, first + 2), row_of(vectors, first + 3)


@kernel
def _columns(x: Triple, y: Triple, z: Triple) -> tuple[Triple, Triple, Triple]:
    return (x[0], y[0], z[0]), (x[1], y[1], z[1]), (x[2], y[2], z[2])


@dataclass(eq=False, kw_only=True)
class Estimate:
    """All that is estimated of a stretch. The solver changes it in place.

    Attributes:
        state: (snapshot, state).
        placed: Which snapshots have one.
        covariance: Of the states, given the shared unknowns, (snapshot, state, state).
        jitter: The part of that which is new at each snapshot, as if the map were exact.
        shared: (shared,).
        map: The parts.
        kind: What explains each path, (path,).
        parts: Its rows of the map, then -1, (path, 3).
        piece: Numbers the runs of a track that one explanation is sought for, (path,).
        lead: Log odds of its piece's explanation against one that fixes no position, (path,).
        weight: How much it counts, which is less than 1 if its piece's errors last, (path,).
        glint: One deviation of the error that an unresolved twin or an edge causes, (path, 6).
        repeats: How often that error counts, since a part of it lasts, (path,).
    """

    state: FloatArray
    placed: BoolArray
    covariance: FloatArray
    jitter: FloatArray
    shared: FloatArray
    map: Parts
    kind: IntArray
    parts: IntArray
    piece: IntArray
    lead: FloatArray
    weight: FloatArray
    glint: FloatArray
    repeats: FloatArray

    @classmethod
    def empty(cls, count: int, size: int, track: IntArray, shared: FloatArray) -> "Estimate":
        """Nothing is placed or explained."""
        return cls(
            state=np.zeros((count, size)),
            placed=np.zeros(count, bool),
            covariance=np.zeros((count, size, size)),
            jitter=np.zeros((count, size, size)),
            shared=shared.copy(),
            map=Parts.proposed(POINT, np.zeros((0, 3)), np.zeros(3)),
            kind=np.full(len(track), CLUTTER),
            parts=np.full((len(track), MOST_PARTS), -1),
            piece=track.copy(),
            lead=np.zeros(len(track)),
            weight=np.ones(len(track)),
            glint=np.zeros((len(track), MEASUREMENTS)),
            repeats=np.ones(len(track)),
        )

    def copy(self) -> "Estimate":
        """One that can be changed by itself."""
        own = {f.name: getattr(self, f.name).copy() for f in fields(self) if f.name != "map"}
        return Estimate(**own, map=self.map.take(np.arange(len(self.map))))

    @property
    def position_std(self) -> FloatArray:
        """Of each state, over all three axes, m."""
        return np.sqrt(np.einsum("sii->s", self.covariance[:, POSITION, POSITION]))

    @property
    def bounces(self) -> IntArray:
        """Of each path; -1 where its explanation does not tell."""
        counted = (self.kind == REFLECTIONS) | (self.kind == SCATTERED)
        return np.where(counted, (self.parts >= 0).sum(1), -1)

    @property
    def sightings(self) -> IntArray:
        """The paths that depend on each part."""
        return np.bincount(self.parts[self.parts >= 0], minlength=len(self.map))

    def forget(self, rows: IntArray | BoolArray) -> None:
        """Leave some paths unexplained."""
        self.kind[rows], self.parts[rows], self.lead[rows] = CLUTTER, -1, 0

    def tidy(self) -> None:
        """Drop the parts that no path depends on."""
        kept = self.sightings > 0
        self.parts = np.r_[np.cumsum(kept) - 1, -1][self.parts]
        self.map = self.map.take(np.flatnonzero(kept))
