"""What the campaign-wide stages learn from a table of paths."""

from dataclasses import dataclass

import numpy as np

from ..dtypes import FloatArray, IntArray, TextArray
from .consensus import Consensus

POSITION_STATUSES = {
    "ok": "a position was found",
    "no_pose": "an array's rotation or the base station's position is missing",
    "unobservable": "the paths do not determine a position",
    "ambiguous": "more than one position explains the paths",
}
KINDS = ("direct", "single", "other")
STATION_STATUSES = {
    "ok": "its paths were used",
    "no_pose": "its position or rotation is missing",
    "left_out": "it contradicts the other stations",
}
LANDMARK_KINDS = ("virtual_anchor", "scatterer")
SURFACE_KINDS = ("wall", "floor", "ceiling", "slope")
SQUARE = 0.1  # rad within which a surface is named as upright or level


@dataclass(frozen=True, eq=False, kw_only=True)
class Fixes:
    """Positions in the world frame, and how each path was read. NaN marks what is not known.

    Attributes:
        status: A key of `POSITION_STATUSES`, or the estimation status where that is not "ok".
        position: m, (snapshot, 3).
        covariance: m^2, (snapshot, 3, 3).
        kind: One of `KINDS`, (path,).
        clock_bias: s, (snapshot, 2): the offset in the measured delays and its deviation. With
            several links it is that of the first one that sounded the snapshot.
        heading: rad, (snapshot, 2): the world azimuth of the receiver's +x and its deviation.
        bounce_point: m, (path, 3), for single bounces.
        bounce_covariance: m^2, (path, 3, 3).
        bounces: Reflections and scatterings, or -1 where the map does not tell, (path,).
        surfaces: The rows of `Surfaces` that it met, from the station on, then -1, (path, 3).
        notes: Plain sentences for the user: what could not be done, why, and the cure.
    """

    status: TextArray
    position: FloatArray
    covariance: FloatArray
    kind: TextArray
    clock_bias: FloatArray | None = None
    heading: FloatArray | None = None
    bounce_point: FloatArray | None = None
    bounce_covariance: FloatArray | None = None
    bounces: IntArray | None = None
    surfaces: IntArray | None = None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class Smoothed:
    """The trajectory under a motion model; NaN where there is none.

    Attributes:
        position: m, (snapshot, 3).
        covariance: m^2, (snapshot, 3, 3).
        velocity: m/s, (snapshot, 3).
        velocity_covariance: (m/s)^2, (snapshot, 3, 3).
    """

    position: FloatArray
    covariance: FloatArray
    velocity: FloatArray
    velocity_covariance: FloatArray


@dataclass(frozen=True, eq=False, kw_only=True)
class Stations:
    """Each link's station, as declared and as estimated. One that moves is given at its start.

    A quantity that was taken as declared has a deviation of zero.

    Attributes:
        name: (station,).
        status: A key of `STATION_STATUSES`, (station,).
        declared_position: m, (station, 3).
        position: m, (station, 3).
        position_std: m, (station, 3).
        declared_rotation: Array to world, (station, 3, 3).
        rotation: The same, as estimated.
        rotation_std: rad about the world's axes, (station, 3).
        clock_offset: s, (station, 2): the fixed offset in its delays, and its deviation. Under a
            drifting clock it is that of the first snapshot; NaN if it is new at each snapshot.
    """

    name: TextArray
    status: TextArray
    declared_position: FloatArray
    position: FloatArray
    position_std: FloatArray
    declared_rotation: FloatArray
    rotation: FloatArray
    rotation_std: FloatArray
    clock_offset: FloatArray


@dataclass(frozen=True, eq=False, kw_only=True)
class Landmarks:
    """The map: the fixed points that paths arrive from, over many snapshots.

    A virtual anchor is the station's image in the planes that reflect a path, however many.

    Attributes:
        station: Index of the link that sees it, (landmark,).
        kind: One of `LANDMARK_KINDS`, (landmark,).
        position: m in the world frame, (landmark, 3).
        covariance: m^2, (landmark, 3, 3).
        sightings: Paths that it explains, (landmark,).
        track: The track of those paths, (landmark,).
    """

    station: IntArray
    kind: TextArray
    position: FloatArray
    covariance: FloatArray
    sightings: IntArray
    track: IntArray


@dataclass(frozen=True, eq=False, kw_only=True)
class Surfaces:
    """The planes of the map, each with the rectangle that holds the reflections seen on it.

    Attributes:
        position: The middle of that, m in the world frame, (surface, 3).
        normal: Towards the side that reflects, (surface, 3).
        along: The direction of the rectangle's width, which is level on a wall, (surface, 3).
        size: Its width and its height, m, (surface, 2).
        offset_std: Of the position along the normal, m, (surface,).
        normal_std: Of the normal, where that is least sure, rad, (surface,).
        sightings: Reflections off it, (surface,).
    """

    position: FloatArray
    normal: FloatArray
    along: FloatArray
    size: FloatArray
    offset_std: FloatArray
    normal_std: FloatArray
    sightings: IntArray

    @classmethod
    def none(cls) -> "Surfaces":
        """An empty map."""
        vectors = dict.fromkeys(("position", "normal", "along"), np.zeros((0, 3)))
        spreads = dict.fromkeys(("offset_std", "normal_std"), np.zeros(0))
        return cls(**vectors, **spreads, size=np.zeros((0, 2)), sightings=np.zeros(0, int))

    @property
    def kind(self) -> TextArray:
        """One of `SURFACE_KINDS`, (surface,)."""
        rise = np.arcsin(self.normal[:, 2].clip(-1, 1))
        named = [abs(rise - angle) < SQUARE for angle in (0, np.pi / 2, -np.pi / 2)]
        return np.select(named, SURFACE_KINDS[:3], SURFACE_KINDS[3])

    @property
    def corners(self) -> FloatArray:
        """Of each rectangle, anticlockwise as seen from the front, (surface, 4, 3)."""
        sides = np.stack([self.along, np.cross(self.normal, self.along)], 1) * self.size[..., None]
        return self.position[:, None] + np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) @ sides / 2


@dataclass(frozen=True, eq=False, kw_only=True)
class Localization:
    """The outcome of `locate_links`. Arrays by path follow the links' tables, one after the other.

    Attributes:
        fixes: Each snapshot's own position.
        track: The track of each path, numbered from 0, link by link in order of birth, (path,).
        smoothed: The smoothed trajectory.
        stations: The stations' poses and clocks.
        landmarks: The points and virtual anchors of the map.
        surfaces: Its planes.
        consensus: What the other stretches of a long campaign may learn from this one.
    """

    fixes: Fixes
    track: IntArray
    smoothed: Smoothed
    stations: Stations | None = None
    landmarks: Landmarks | None = None
    surfaces: Surfaces | None = None
    consensus: Consensus | None = None
