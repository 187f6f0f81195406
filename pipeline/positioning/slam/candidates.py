"""Explanations to try for each piece of a track: new parts of the map, or those it already has."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from ...dtypes import BoolArray, FloatArray, IntArray
from ..landmarks import (
    ANCHOR,
    IMAGE,
    LEAN,
    MOST_PARTS,
    PLANE,
    POINT,
    REFLECTIONS,
    SCATTERED,
    TURN,
    Parts,
)
from ..rotations import UP, cross, dot, turn_about_vertical, unit

# The prior shares of the explanations: among single bounces, and among all other paths.
SHARES = {"plane": 0.6, "slope": 0.02, "point": 0.2, "image": 0.1, "anchor": 0.02, "known": 0.5}
SPREAD = 0.5  # of a path's length, and rad: how far from any guess an unknown part may lie
BESIDE = 0.5  # m: an image so near its station is the station itself, and no explanation
GROUND = 10.0  # times likelier that a level plane lies so near z = 0, than at any other height
OFF_AXIS = 0.3  # rad: a plane that seems this far from upright or level is not tried as such


@dataclass(frozen=True, eq=False, kw_only=True)
class Sightings:
    """One sighting of each piece, from which explanations are proposed.

    Attributes:
        ends: The station and the mobile, m, (piece, end, 3).
        direction: In front of each end's array and behind it, (piece, end, side, 3).
        seen: Which of those are measured, (piece, end, side).
        length: Without the clock's bias, m, (piece,).
        step: How the mobile moves over the piece, m, (piece, 3).
        image_step: How its image does, as the station sees that, (piece, side, 3).
        sight: The prior probability of a line of sight, (piece,).
        single: That of a single bounce, (piece,).
    """

    ends: FloatArray
    direction: FloatArray
    seen: BoolArray
    length: FloatArray
    step: FloatArray
    image_step: FloatArray
    sight: FloatArray
    single: FloatArray


@dataclass(frozen=True, eq=False, kw_only=True)
class Candidates:
    """Explanations of pieces.

    Attributes:
        piece: (candidate,).
        kind: (candidate,).
        parts: Rows of a table of parts, then -1, (candidate, 3).
        prior: Its probability, (candidate,).
        family: Numbers those that differ only in their start or in an array's side, (candidate,).
    """

    piece: IntArray
    kind: IntArray
    parts: IntArray
    prior: FloatArray
    family: IntArray

    @classmethod
    def joined(cls, each: Sequence["Candidates"]) -> "Candidates":
        """One after the other."""
        return cls(**{n: np.concatenate([vars(own)[n] for own in each]) for n in vars(each[0])})

    def take(self, rows: IntArray | BoolArray) -> "Candidates":
        """Some of them."""
        return Candidates(**{name: values[rows] for name, values in vars(self).items()})


Proposal = tuple[str, int, IntArray, list[Parts]]  # a key of `SHARES`, a kind, pieces, their parts


def new_candidates(seen: Sightings, planar: bool) -> tuple[Candidates, Parts]:
    """The line of sight, and every landmark of its own that a piece may have."""
    count, none = len(seen.length), np.zeros((0, 3))
    found = [
        Candidates(
            piece=np.arange(count),
            kind=np.full(count, REFLECTIONS),
            parts=np.full((count, MOST_PARTS), -1),
            prior=seen.sight,
            family=np.full(count, len(SHARES)),
        )
    ]
    table = [Parts.proposed(POINT, none, none)]
    for name, kind, piece, own in (*_bounces(seen, planar), *_images(seen, planar)):
        parts = np.full((len(piece), MOST_PARTS), -1)
        for k, each in enumerate(own):
            parts[:, k] = sum(map(len, table)) + np.arange(len(piece))
            table.append(each)
        share = seen.single[piece] if kind < IMAGE else 1 - seen.single[piece]
        # A level array sees a floor and its image above alike, but the world's z starts at a floor.
        share = share * np.where(own[0].level & (abs(own[0].centre[:, 2]) < BESIDE), GROUND, 1)
        found.append(
            Candidates(
                piece=piece,
                kind=np.full(len(piece), kind),
                parts=parts,
                prior=SHARES[name] * share,
                family=np.full(len(piece), list(SHARES).index(name)),
            )
        )
    return Candidates.joined(found), Parts.joined(table)


def _bounces(seen: Sightings, planar: bool) -> Iterator[Proposal]:
    """A point or a plane where each measured direction meets the ellipsoid of the path's length."""
    baseline = seen.ends[:, ::-1] - seen.ends
    detour = seen.length**2 - dot(baseline, baseline)[:, 0]
    piece, end, side = np.nonzero(seen.seen & ((detour > 0) & (seen.length > 0))[:, None, None])
    direction, length = seen.direction[piece, end, side], seen.length[piece]
    reach = detour[piece] / (length - dot(baseline[piece, end], direction) + 1e-12) / 2
    point = seen.ends[piece, end] + reach[:, None] * direction
    leg = np.minimum(reach, length - reach)[:, None] + LEAN * length[:, None]
    yield "point", SCATTERED, piece, [Parts.proposed(POINT, point, leg * [1, 1, not planar])]
    normal = unit(unit(seen.ends[piece] - point[:, None]).sum(1))
    level = abs(normal[:, 2:]) > np.cos(OFF_AXIS)
    squared = unit(normal * np.where(level, UP, 1 - UP))
    for name, facing, firm, tried in (
        ("plane", squared, level * [1, 1, 0] | [0, 1, 0], dot(squared, normal) > np.cos(OFF_AXIS)),
        ("slope", normal, 0 * normal, np.full(len(piece), not planar)),
    ):
        width = np.where(firm, LEAN, SPREAD * np.c_[np.ones((len(piece), 2)), length])
        plane = point, width * [1, not planar, 1], plane_frame(facing), firm > 0
        yield name, REFLECTIONS, piece[tried], [Parts.proposed(PLANE, *(v[tried] for v in plane))]


def plane_frame(normal: FloatArray) -> FloatArray:
    """A normal and two axes of its plane; a wall has a level one first, (plane, 3, 3)."""
    level = abs(normal[:, 2:]) > np.cos(OFF_AXIS)
    along = unit(cross(np.where(level, [0, 1.0, 0], UP), normal))
    return np.stack([normal, along, cross(normal, along)], axis=1)


def _images(seen: Sightings, planar: bool) -> Iterator[Proposal]:
    """The station's image in upright walls and level floors, which flip and turn it."""
    station, mobile = seen.ends.swapaxes(0, 1)
    timed = (seen.length > 0)[:, None]
    piece, side = np.nonzero(seen.seen[:, 1] & timed)
    length = seen.length[piece, None]
    anchor = (mobile - station)[piece] + length * seen.direction[piece, 1, side]
    apart, width = dot(anchor, anchor) > BESIDE**2, SPREAD * length * [1, 1, not planar]
    yield "anchor", ANCHOR, piece[apart], [Parts.proposed(POINT, anchor[apart], width[apart])]
    # The turn shows in the two ends' directions, or else in the steps of the mobile and its image.
    blind = ~seen.seen[:, 1, 0]
    sides = seen.seen[:, 0, :, None] & (seen.seen[:, 1] | blind[:, None] & [True, False])[:, None]
    flips = np.array(list(product((1,), (1, -1), (1,) if planar else (1, -1))))
    piece, out, back, flip = np.nonzero((sides & timed[..., None])[..., None] & (flips[:, 0] > 0))
    departure, length, flip = seen.direction[piece, 0, out], seen.length[piece, None], flips[flip]
    here = np.where(blind[piece, None], seen.step[piece], -seen.direction[piece, 1, back]) * flip
    there = np.where(blind[piece, None], seen.image_step[piece, out], departure)
    angle = np.arctan2(there[:, 1], there[:, 0]) - np.arctan2(here[:, 1], here[:, 0])
    frame = turn_about_vertical(angle) * flip[:, None]
    anchor = (mobile - station)[piece] - length * (departure[:, None] @ frame)[:, 0]
    firm = (flip > 0) & (UP > 0)  # upright walls alone keep the station's height
    width = np.where(firm, LEAN, SPREAD) * length * [1, 1, not planar]
    turn = np.array([2 * LEAN * (not planar)] * 2 + [SPREAD])
    parts = [
        Parts.proposed(POINT, anchor * ~firm, width, firm=firm),
        Parts.proposed(TURN, 0 * anchor, turn, frame, UP == 0),
    ]
    kept = np.flatnonzero((flip < 0).any(1) | (dot(anchor, anchor) > BESIDE**2))
    yield "image", IMAGE, piece[kept], [each.take(kept) for each in parts]


def mirror_images(
    station: FloatArray, geometry: FloatArray, planes: IntArray
) -> Iterator[tuple[IntArray, FloatArray]]:
    """For each number of reflections, the sequences of `planes` that face it, and its images."""
    point, normal = geometry[planes, 0], geometry[planes, 1]
    met, images = np.zeros((1, 0), int), station[None]
    for order in range(1, MOST_PARTS + 1):
        height = images @ normal.T - dot(point, normal)
        path, plane = np.nonzero(height > 0)
        met = np.c_[met[path], planes[plane]]
        images = images[path] - 2 * height[path, plane, None] * normal[plane]
        yield np.pad(met, ((0, 0), (0, MOST_PARTS - order)), constant_values=-1), images
