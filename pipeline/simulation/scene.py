"""A scene to simulate: stations, the mobile's route, and what reflects and blocks.

Lengths are in m, times in s and angles in degrees, as in the scene file of docs/simulation.md.
Its reader has refused numbers that are not finite.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..dtypes import FloatArray
from ..errors import InputError
from ..settings import require

MAX_BOUNCES = 4  # the candidates grow as the number of walls to this power
MAX_SNAPSHOTS = 2_000_000
STILL_INTERVAL = 0.05  # s between the snapshots of a receiver that stands still
ROUTE_SAMPLES = 256  # between two waypoints, to measure the curve's length

Point = tuple[float, float, float]


@dataclass(frozen=True, kw_only=True)
class Transmitter:
    """A station. It looks along `heading`, from +x towards +y, and `tilt` downwards."""

    position: Point
    heading: float = 0.0
    tilt: float = 0.0
    name: str = ""

    def __post_init__(self) -> None:
        plain = "/" not in self.name and self.name != "." and min(self.name, default=" ") >= " "
        require(plain, "name", self.name, "free of / and of control characters")


@dataclass(frozen=True, kw_only=True)
class Receiver:
    """The mobile, which follows a smooth curve at an even speed.

    Attributes:
        waypoints: The curve passes through these. With only one, the receiver stands still.
        speed: m/s.
        facing: What `heading` is counted from: the world's +x, the direction of travel, or the
            direction of the first station.
        heading: Where the array looks, anticlockwise from there.
        tilt: How far it looks downwards.
    """

    waypoints: tuple[Point, ...]
    speed: float = 5.0
    facing: Literal["world", "travel", "transmitter"] = "transmitter"
    heading: float = 0.0
    tilt: float = 0.0

    def __post_init__(self) -> None:
        require(len(self.waypoints) > 0, "waypoints", self.waypoints, "at least one point")
        apart = bool(np.diff(self.waypoints, axis=0).any(axis=1).all())
        require(apart, "waypoints", self.waypoints, "free of a point that repeats the one before")
        require(self.speed > 0, "speed", self.speed, "positive")
        moving = len(self.waypoints) > 1 or self.facing != "travel"
        require(moving, "facing", self.facing, "something else for a receiver that stands still")


@dataclass(frozen=True, kw_only=True)
class Wall:
    """A vertical wall from `start` to `end` (x, y), up to the world z of `height`.

    It blocks what meets it, and both faces reflect the share `reflection` of the amplitude.
    """

    start: tuple[float, float]
    end: tuple[float, float]
    height: float = np.inf
    reflection: float = 0.5

    def __post_init__(self) -> None:
        require(tuple(self.start) != tuple(self.end), "end", self.end, "another point than start")
        require(0 <= self.reflection <= 1, "reflection", self.reflection, "from 0 to 1")


@dataclass(frozen=True, kw_only=True)
class Ground:
    """A level plane at the world z of `height`, which reflects a share of the amplitude."""

    height: float = 0.0
    reflection: float = 0.4

    def __post_init__(self) -> None:
        require(0 <= self.reflection <= 1, "reflection", self.reflection, "from 0 to 1")


@dataclass(frozen=True, kw_only=True)
class Ceiling(Ground):
    """The same overhead."""

    height: float = 3.0


@dataclass(frozen=True, kw_only=True)
class Scatterer:
    """A point whose path has `strength` times the free-space amplitude of its whole length."""

    position: Point
    strength: float = 0.3

    def __post_init__(self) -> None:
        require(self.strength > 0, "strength", self.strength, "positive")


@dataclass(frozen=True, kw_only=True)
class Blockage:
    """The line of sight is blocked from the time `start` until `stop`, to one station or all."""

    start: float = 0.0
    stop: float = np.inf
    station: str | None = None

    def __post_init__(self) -> None:
        require(self.stop > self.start, "stop", self.stop, "later than start")


@dataclass(frozen=True, kw_only=True)
class Scene:
    """Everything that decides the paths.

    Attributes:
        transmitter: The one station; or else
        station: Several. Those without a name are numbered from 1.
        receiver: The mobile.
        snapshots: How many are spread evenly over the route.
        bounces: The most reflections of one path, off walls, the ground and the ceiling.
    """

    transmitter: Transmitter | None = None
    station: tuple[Transmitter, ...] = ()
    receiver: Receiver
    wall: tuple[Wall, ...] = ()
    ground: Ground | None = None
    ceiling: Ceiling | None = None
    scatterer: tuple[Scatterer, ...] = ()
    blockage: tuple[Blockage, ...] = ()
    snapshots: int = 200
    bounces: int = 2

    def __post_init__(self) -> None:
        count = self.snapshots
        require(1 <= count <= MAX_SNAPSHOTS, "snapshots", count, f"from 1 to {MAX_SNAPSHOTS:,}")
        require(0 <= self.bounces <= MAX_BOUNCES, "bounces", self.bounces, f"0 to {MAX_BOUNCES}")
        if bool(self.station) == (self.transmitter is not None):
            raise InputError(
                "a scene needs either one [transmitter] or any number of [[station]]; "
                "`beamtrack plan` also takes them as --station X Y Z HEADING"
            )
        names = list(self.stations)
        require(len(names) >= len(self.station), "the stations' names", names, "all different")
        if self.ceiling is not None:
            ends = [*self.receiver.waypoints, *(each.position for each in self.stations.values())]
            top = self.ceiling.height
            require(top > max(z for *_, z in ends), "the ceiling", top, "above both ends")
        for name in {blockage.station for blockage in self.blockage} - {None}:
            require(name in names, "a blockage's station", name, f"one of {names}")

    @property
    def stations(self) -> dict[str, Transmitter]:
        """By their names."""
        if self.transmitter is not None:
            return {self.transmitter.name: self.transmitter}
        return {each.name or str(n): each for n, each in enumerate(self.station, 1)}


PAPER_CARRIER = 30e9
# Jiang et al. do not place their scatterers; docs/paper.md says how these were chosen.
PAPER_SCATTERERS = ((10, 2.5, 0), (9, 1, 4), (11, 8, 3), (7, 7.5, 6), (12, 2, 7))


def paper_scene(paths: int = 2) -> Scene:
    """The still scene of Jiang et al.: the direct path and `paths` - 1 scatterers."""
    most = len(PAPER_SCATTERERS) + 1
    require(1 <= paths <= most, "paths", paths, f"from 1 to {most} in the paper's scene")
    return Scene(
        transmitter=Transmitter(position=(20, 5, 8), heading=180),
        receiver=Receiver(waypoints=((0, 5, 1.5),)),
        scatterer=tuple(Scatterer(position=point) for point in PAPER_SCATTERERS[: paths - 1]),
    )


def array_rotation(heading: FloatArray, tilt: float) -> FloatArray:
    """Array-to-world matrices (n, 3, 3) of headings (n,) and a downward tilt, in degrees."""
    from scipy.spatial.transform import Rotation

    angles = np.c_[heading, np.full(len(heading), tilt)]
    return Rotation.from_euler("ZY", angles, degrees=True).as_matrix()


def receiver_route(
    scene: Scene, points: FloatArray | None = None
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Times (snapshot,), positions (snapshot, 3) and rotations (snapshot, 3, 3).

    `points` take the place of the route. A mobile that faces its travel then faces +x.
    """
    from scipy.interpolate import CubicSpline

    receiver, count = scene.receiver, scene.snapshots if points is None else len(points)
    waypoints = np.array(receiver.waypoints, float)
    time, position = STILL_INTERVAL * np.arange(count), np.repeat(waypoints[:1], count, axis=0)
    reference = np.tile([1.0, 0, 0], (count, 1))
    if points is not None:
        position = points
    elif len(waypoints) > 1:
        chord = np.r_[0, np.linalg.norm(np.diff(waypoints, axis=0), axis=1).cumsum()]
        curve = CubicSpline(chord, waypoints, bc_type="natural")
        fine = np.linspace(0, chord[-1], ROUTE_SAMPLES * len(chord))
        arc = np.r_[0, np.linalg.norm(np.diff(curve(fine), axis=0), axis=1).cumsum()]
        travelled = np.linspace(0, arc[-1], count)
        place = np.interp(travelled, arc, fine)
        time, position = travelled / receiver.speed, curve(place)
        if receiver.facing == "travel":
            reference = curve(place, 1)
    if receiver.facing == "transmitter":
        reference = np.array(next(iter(scene.stations.values())).position) - position
    heading = np.degrees(np.arctan2(reference[:, 1], reference[:, 0])) + receiver.heading
    return time, position, array_rotation(heading, receiver.tilt)
