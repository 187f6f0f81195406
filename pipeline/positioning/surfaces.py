"""The map as users see it: the planes that reflect, each path's route, and the virtual anchors."""

from dataclasses import replace

import numpy as np

from ..dtypes import FloatArray, IntArray
from .landmarks import IMAGE, LEAN, MOST_PARTS, REFLECTIONS, Parts
from .results import Surfaces
from .rotations import dot, unit
from .slam.candidates import plane_frame

FLUSH = 0.02  # m: surfaces that are this near, beyond their errors, are one
DEVIATIONS = 4.0  # by which two estimates of one surface may differ


def sources(kind: IntArray, parts: IntArray, station: FloatArray, map_: Parts) -> FloatArray:
    """The point or the virtual anchor that each path arrives from, (path, 3)."""
    geometry, image = np.r_[map_.geometry(), np.zeros((1, 4, 3))], station.copy()
    for plane in parts.T:
        point, normal = geometry[plane, 0], geometry[plane, 1]
        image -= 2 * dot(image - point, normal)[:, None] * normal
    own = geometry[parts[:, 0], 0] + station * (kind >= IMAGE)[:, None]
    return np.where((kind == REFLECTIONS)[:, None], image, own)


def routes(
    planes: IntArray, station: FloatArray, mobile: FloatArray, map_: Parts
) -> tuple[IntArray, FloatArray]:
    """The `planes` (path, 3) in the order that each path meets them, and where it does.

    Reflections off planes at right angles commute, so their order changes along a track.
    """
    geometry, index = np.r_[map_.geometry(), np.zeros((1, 4, 3))], np.arange(len(planes))
    point, normal = geometry[planes, 0], geometry[planes, 1]
    target = sources(np.full(len(planes), REFLECTIONS), planes[:, ::-1], mobile, map_)
    here, way, left = station, unit(target - station), planes >= 0
    order, points = np.full(planes.shape, -1), np.full((*planes.shape, 3), np.nan)
    for bounce in range(MOST_PARTS):
        slope = dot(way[:, None], normal)
        reach = dot(point - here[:, None], normal) / np.where(slope == 0, 1, slope)
        nearest = np.where(left, abs(reach) + 1e9 * (slope >= 0), np.inf).argmin(1)
        going, own = left[index, nearest], normal[index, nearest]
        here = here + reach[index, nearest, None] * way
        way = way - 2 * slope[index, nearest, None] * own
        order[going, bounce], points[going, bounce] = planes[index, nearest][going], here[going]
        left[index, nearest] = False
    return order, points


def outlined(
    normal: FloatArray, surface: IntArray, points: FloatArray, centre: FloatArray
) -> dict[str, FloatArray]:
    """The rectangle in each plane, through `centre`, that holds the `points` of that `surface`."""
    frame = plane_frame(normal)
    own = dot(frame[surface, 1:], (points - centre[surface])[:, None])
    low, high = np.full((len(normal), 2), np.inf), np.full((len(normal), 2), -np.inf)
    np.minimum.at(low, surface, own)
    np.maximum.at(high, surface, own)
    position = centre + ((low + high)[:, None] / 2 @ frame[:, 1:])[:, 0]
    return {"position": position, "normal": normal, "along": frame[:, 1], "size": high - low}


def merge_surfaces(found: Surfaces) -> tuple[Surfaces, IntArray]:
    """One row for each plane, the best seen first, and the row that each of `found` has joined."""
    order = np.argsort(-found.sightings, kind="stable")
    owner = np.full(len(order), -1)
    heads: list[int] = []
    angle_std, offset_std = np.nan_to_num(found.normal_std), np.nan_to_num(found.offset_std)
    for head in order:
        if owner[head] < 0:
            gap, normal = found.position - found.position[head], found.normal[head]
            lever = np.linalg.norm(gap, axis=1) * np.minimum(angle_std[head], angle_std)
            leeway = DEVIATIONS * (np.hypot(offset_std[head], offset_std) + lever) + FLUSH
            turn = DEVIATIONS * np.hypot(angle_std[head], angle_std) + LEAN
            same = abs(dot(gap, normal + found.normal)) / 2 < leeway
            same &= np.linalg.norm(found.normal - normal, axis=1) < turn
            owner[same & (owner < 0)] = len(heads)
            heads.append(head)
    best = Surfaces(**{name: values[heads] for name, values in vars(found).items()})
    outline = outlined(best.normal, owner.repeat(4), found.corners.reshape(-1, 3), best.position)
    sightings = np.bincount(owner, found.sightings, len(heads)).astype(int)
    return replace(best, **outline, sightings=sightings), owner
