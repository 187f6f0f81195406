"""The paths of a scene, by the method of images."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, product

import numpy as np

from ..dtypes import SPEED_OF_LIGHT, BoolArray, FloatArray
from ..errors import InputError
from .scene import Ground, Scene, Wall, array_rotation, receiver_route
from .true_paths import Drive

MAX_CANDIDATES = 100_000  # sequences of reflectors; each costs some 0.1 ms, and more on long routes
GRAZE = 1e-9  # of a segment: a surface this near its end is the one that it starts from


@dataclass(frozen=True, eq=False)
class _Surface:
    """The plane normal . p = level, as far as `along` . p lies in `extent` and z under `top`."""

    normal: FloatArray
    level: float
    reflection: float
    along: FloatArray
    extent: tuple[float, float] = (-np.inf, np.inf)
    top: float = np.inf

    def mirror(self, point: FloatArray) -> FloatArray:
        return point - 2 * (point @ self.normal - self.level) * self.normal

    def meet(self, start: FloatArray, end: FloatArray) -> tuple[FloatArray, BoolArray]:
        """Where the lines from `start` to `end` (n, 3) meet the plane, and which are hits."""
        with np.errstate(divide="ignore", invalid="ignore"):
            share = (self.level - start @ self.normal) / ((end - start) @ self.normal)
            point = start + share[:, None] * (end - start)
            place = point @ self.along
        within = (place >= self.extent[0]) & (place <= self.extent[1]) & (point[:, 2] <= self.top)
        return point, within & (share > GRAZE) & (share < 1 - GRAZE)


@dataclass(frozen=True, eq=False)
class _Ray:
    """One path, in the snapshots `rows`: its corners (row, 3) from transmitter to receiver."""

    rows: FloatArray
    corners: list[FloatArray]
    amplitude: float
    scattered: bool = False


def trace_scene(
    scene: Scene,
    carrier_frequency: float,
    name: str | None = None,
    points: FloatArray | None = None,
) -> Drive:
    """The line of sight, specular reflections and single bounces off scatterers, in free space.

    The paths lead from the station of this `name`, by default the first, to the mobile: along its
    route, or at `points` (n, 3), where no blockage passes.
    """
    name = next(iter(scene.stations)) if name is None else name
    time, position, rotation = receiver_route(scene, points)
    scene = scene if points is None else replace(scene, blockage=())
    station = scene.stations[name]
    source = np.array(station.position, float)
    surfaces = [_wall_surface(wall) for wall in scene.wall]
    surfaces += [_level_surface(each) for each in (scene.ground, scene.ceiling) if each]
    rays = [_unblocked(ray, surfaces) for ray in _candidates(scene, name, surfaces, time, position)]
    rays = [ray for ray in rays if len(ray.rows)]
    if not rays:
        origin = f" from station {name}" if name else ""
        raise InputError(f"no path reaches the receiver{origin}: move walls, or allow more bounces")
    facing = array_rotation(np.array([station.heading]), station.tilt)
    return Drive(
        **_path_arrays(rays, len(time), carrier_frequency),
        time=time,
        tx_position=np.tile(source, (len(time), 1)),
        rx_position=position,
        tx_rotation=np.repeat(facing, len(time), axis=0),
        rx_rotation=rotation,
    )


def _wall_surface(wall: Wall) -> _Surface:
    start, end = np.r_[wall.start, 0.0], np.r_[wall.end, 0.0]
    along = (end - start) / np.linalg.norm(end - start)
    normal = np.array([-along[1], along[0], 0])
    extent = (start @ along, end @ along)
    return _Surface(normal, start @ normal, wall.reflection, along, extent, wall.height)


def _level_surface(ground: Ground) -> _Surface:
    return _Surface(np.array([0, 0, 1.0]), ground.height, ground.reflection, np.zeros(3))


def _candidates(
    scene: Scene, name: str, surfaces: list[_Surface], time: FloatArray, position: FloatArray
) -> Iterator[_Ray]:
    source, rows = np.array(scene.stations[name].position, float), np.arange(len(time))
    for blockage in (each for each in scene.blockage if each.station in (None, name)):
        rows = rows[(time[rows] < blockage.start) | (time[rows] >= blockage.stop)]
    yield _Ray(rows, [np.broadcast_to(source, (len(rows), 3)), position[rows]], 1.0)
    for scatterer in scene.scatterer:
        fixed = [np.broadcast_to(point, position.shape) for point in (source, scatterer.position)]
        yield _Ray(np.arange(len(time)), [*fixed, position], scatterer.strength, True)
    mirrors = [surface for surface in surfaces if surface.reflection > 0]
    if len(mirrors) ** scene.bounces > MAX_CANDIDATES:
        raise InputError(
            f"{len(mirrors)} reflectors with {scene.bounces} bounces are too many to trace: "
            "lower bounces, or give the path list of a ray tracer"
        )
    for bounces in range(1, scene.bounces + 1):
        for sequence in product(mirrors, repeat=bounces):
            if all(first is not second for first, second in pairwise(sequence)):
                yield _reflected(source, sequence, position)


def _reflected(source: FloatArray, sequence: Sequence[_Surface], position: FloatArray) -> _Ray:
    """Aim from the receiver at the last image of the source, and so on back to the source."""
    images = [source]
    for surface in sequence:
        images.append(surface.mirror(images[-1]))
    rows, corners = np.arange(len(position)), [position]
    for surface, image in zip(sequence[::-1], images[::-1], strict=False):
        point, hit = surface.meet(corners[0], image)
        rows, corners = rows[hit], [corner[hit] for corner in (point, *corners)]
    amplitude = float(np.prod([-surface.reflection for surface in sequence]))
    return _Ray(rows, [np.broadcast_to(source, (len(rows), 3)), *corners], amplitude)


def _unblocked(ray: _Ray, surfaces: list[_Surface]) -> _Ray:
    clear = np.ones(len(ray.rows), bool)
    for start, end in pairwise(ray.corners) if len(ray.rows) else ():
        clear &= (start != end).any(axis=1)
        for surface in surfaces:
            clear &= ~surface.meet(start, end)[1]
    return replace(ray, rows=ray.rows[clear], corners=[corner[clear] for corner in ray.corners])


def _path_arrays(rays: list[_Ray], snapshots: int, carrier: float) -> dict[str, FloatArray]:
    shape = (snapshots, np.bincount(np.concatenate([ray.rows for ray in rays])).max())
    arrays = {name: np.full((*shape, 3), np.nan) for name in ("departure", "arrival", "point")}
    arrays |= {name: np.full(shape, -1) for name in ("bounces", "path_id")}
    arrays |= {"gain": np.full(shape, np.nan, complex), "delay": np.full(shape, np.nan)}
    arrays["scattered"], filled = np.zeros(shape, bool), np.zeros(snapshots, int)
    for number, ray in enumerate(rays):
        legs = np.diff(ray.corners, axis=0)
        lengths = np.linalg.norm(legs, axis=-1, keepdims=True)
        delay = lengths.sum(axis=0)[:, 0] / SPEED_OF_LIGHT
        phase = 2 * np.pi * carrier * delay
        values = {
            "gain": ray.amplitude * np.exp(-1j * phase) / (2 * phase),  # Friis
            "delay": delay,
            "departure": legs[0] / lengths[0],
            "arrival": -legs[-1] / lengths[-1],
            "bounces": len(legs) - 1,
            "point": ray.corners[1] if len(legs) > 1 else np.nan,
            "path_id": number,
            "scattered": ray.scattered,
        }
        for name, value in values.items():
            arrays[name][ray.rows, filled[ray.rows]] = value
        filled[ray.rows] += 1
    return arrays
