"""Walls and marks: what ties the solution to the world frame, unless the campaign contradicts it.

Each says three things about a part of the solution, which follows the shared unknowns. So
it is a measurement of those, and is tested against all the others before it is believed.
"""

from dataclasses import dataclass

import numpy as np

from ...dtypes import BoolArray, FloatArray, IntArray
from ...links import Aids
from ..landmarks import LEAN, PLANE, Parts
from ..measurement_model import GATES
from ..model import HEIGHT, POSITION, VELOCITY
from ..rotations import UP, cross, dot, unit
from ..slam.candidates import plane_frame
from ..slam.graph import Graph
from .factors import Equations

LEAST_SEEN = 8  # reflections off a plane, for it to be compared with the plan
ASKEW, APART = 0.17, 1.5  # rad and m: a plane further from a drawn wall is another wall
OVERHANG = 1.0  # m beyond its drawn ends and top, at which a wall may still have been seen
UNEVEN = np.array([1e-3, LEAN, 5e-3])  # rad, rad and m: how a part of a wall differs from its plan
MAJOR = 1 / 3  # of the best seen wall's reflections: a plane with so many is a wall itself
AGREEING = 2  # walls for each that is contradicted, or else the plan is in another frame
NO_HEIGHT = 1e3  # m: the deviation of a mark's z that was not surveyed


@dataclass(frozen=True, eq=False)
class Comparison:
    """Differences between a survey and the solution.

    Attributes:
        gap: The survey less the solution, (item, 3).
        slope: How the solution follows the shared unknowns, (item, 3, shared).
        noise: The covariance of `gap` given those, (item, 3, 3).
    """

    gap: FloatArray
    slope: FloatArray
    noise: FloatArray

    def take(self, rows: IntArray | BoolArray) -> "Comparison":
        """Some items."""
        return Comparison(self.gap[rows], self.slope[rows], self.noise[rows])

    def consistent(self, prior: FloatArray) -> BoolArray:
        """Drop the worst items until each agrees with what the others and the `prior` predict."""
        kept, gate = np.ones(len(self.gap), bool), GATES[3]
        while kept.any():
            own = self.take(kept)
            weighted = np.linalg.solve(own.noise, own.slope)
            information = np.einsum("ins,int->st", weighted, own.slope)
            covariance = np.linalg.solve(np.eye(len(prior)) + prior @ information, prior)
            change = covariance @ (pull := np.einsum("ins,in->s", weighted, own.gap))
            left = (own.gap - own.slope @ change)[..., None]
            spread = own.noise - own.slope @ covariance @ own.slope.mT
            square = abs(left * np.linalg.solve(spread, left)).sum((1, 2))
            if square.max() <= gate:
                # Together they may still overrule the prior, as a whole plan that is turned does.
                return kept & (change @ (pull - information @ change) <= gate)
            worst = np.argsort(-square)[: 1 + (square > gate).sum() // 10]
            kept[np.flatnonzero(kept)[worst]] = False
        return kept


def match_walls(
    graph: Graph, prior: FloatArray, walls: FloatArray, repeats: int
) -> tuple[IntArray, IntArray]:
    """Give the planes that agree with a wall of the plan that wall for their prior.

    Args:
        graph: As solved. Its map is changed.
        prior: The covariance of the shared unknowns.
        walls: A row for each, with the fields of `PlanWall`.
        repeats: The windows that share the walls' knowledge.

    Returns:
        The walls that agree, and those that are contradicted.
    """
    parts, geometry = graph.estimate.map, graph.estimate.map.geometry()
    seen = (parts.role == PLANE) & (graph.estimate.sightings >= LEAST_SEEN)
    seen = np.flatnonzero(seen & (abs(geometry[:, 1, HEIGHT]) < ASKEW))
    start, end = (np.pad(walls[:, k : k + 2], ((0, 0), (0, 1))) for k in (0, 2))
    length, along = np.linalg.norm(end - start, axis=1), unit(end - start)
    way = geometry[seen, None, 0] - (middle := (start + end) / 2)
    near = (abs(geometry[seen, 1] @ along.T) < ASKEW) & (abs(dot(way, cross(along, UP))) < APART)
    near &= abs(dot(way, along)) < length / 2 + OVERHANG
    plane, wall = np.nonzero(near & ~(way[..., HEIGHT] > walls[:, -2] + OVERHANG))
    plane = seen[plane]
    # The plane's tilts along the wall and upwards, and its distance from the wall's middle.
    point, normal, tilts = geometry[plane, 0], geometry[plane, 1], geometry[plane, 2:]
    along = along[wall] * np.sign(dot(cross(along[wall], UP), normal))[:, None]
    arms = np.stack([along, UP + 0 * point, (middle[wall] - point) * (1 - UP)], axis=1)
    slope = np.concatenate([arms @ tilts.mT, np.tile(-UP[:, None], (len(plane), 1, 1))], axis=2)
    drawn = np.c_[np.sqrt(2) / length, 0 * length, np.sqrt(0.5) + 0 * length] * walls[:, -1:]
    found = Comparison(
        -dot(arms, normal[:, None]),
        slope @ graph.sensitivity[graph.part_index[plane]],
        slope @ parts.covariance[plane] @ slope.mT
        + np.hypot(drawn[wall], UNEVEN)[..., None] ** 2 * np.eye(3),
    )
    # Each plane takes its nearest wall, and each wall the best seen of the planes that fit it.
    total = found.noise + found.slope @ prior @ found.slope.mT
    square = dot(found.gap, np.linalg.solve(total, found.gap[..., None])[..., 0])
    rows = np.lexsort((square, plane))
    rows = rows[np.unique(plane[rows], return_index=True)[1]]
    rows = rows[np.lexsort((-graph.estimate.sightings[plane[rows]], square[rows] > GATES[3]))]
    rows = rows[np.unique(wall[rows], return_index=True)[1]]
    own, sightings = found.take(rows), graph.estimate.sightings
    agrees = own.consistent(prior)
    # A small patch that stands askew near a wall is some other thing, and no witness against it.
    skew = own.gap[:, 0] - (np.median(own.gap[agrees, 0]) if agrees.any() else 0)
    major = sightings[plane[rows]] >= MAJOR * sightings[seen].max(initial=0)
    witness = parts.firm[plane[rows], 1] & (major | (skew**2 < GATES[1] * own.noise[:, 0, 0]))
    good, wrong = rows[agrees], rows[~agrees & witness]
    if len(good) < max(AGREEING * len(wrong), min(AGREEING, len(seen))):
        good = good[:0]
    width = np.hypot(drawn[wall] * repeats**0.5, UNEVEN)
    _centre_on(parts, plane[good], middle[wall[good]], cross(along[good], UP), width[good])
    return wall[good], wall[wrong]


def _centre_on(
    parts: Parts, planes: IntArray, middle: FloatArray, facing: FloatArray, width: FloatArray
) -> None:
    """Count the same planes from drawn walls, which their firm priors then hold them to."""
    point, normal = parts.geometry()[planes, :2].swapaxes(0, 1)
    frame = plane_frame(facing)
    centre, own = middle + point * UP, dot(frame, normal[:, None])
    parts.centre[planes], parts.frame[planes], parts.firm[planes] = centre, frame, True
    parts.value[planes] = np.c_[own[:, 1:] / own[:, :1], dot(point - centre, normal)]
    parts.width[planes] = width * (parts.width[planes] > 0)


def match_marks(graph: Graph, prior: FloatArray, aids: Aids) -> tuple[Equations | None, IntArray]:
    """The equations of the marks that agree, and their snapshots."""
    estimate, index = graph.estimate, graph.state_index[:, POSITION]
    names = (aids.mark_x, aids.mark_y, aids.mark_z, aids.mark_std, aids.mark_lag)
    given = np.stack([np.full(len(index), np.nan) if c is None else c for c in names], axis=1)
    at = np.flatnonzero(np.isfinite(given[:, [0, 1, 3]].sum(1)) & (index[:, 0] >= 0))
    place = given[at, :3] - np.nan_to_num(given[at, 4:]) * estimate.state[at, VELOCITY]
    told = np.isfinite(place) & (index[at] >= 0)
    place = np.where(told, place, estimate.state[at, POSITION])
    std = np.where(told, given[at, 3:4], NO_HEIGHT)
    noise = estimate.covariance[at, POSITION, POSITION] + std[..., None] ** 2 * np.eye(3)
    found = Comparison(place - estimate.state[at, POSITION], graph.sensitivity[index[at]], noise)
    good = found.consistent(prior)
    good &= good.sum() >= AGREEING * (~good).sum()
    equations = Equations(
        snapshot=at[good].repeat(3)[:, None],
        slope=(np.eye(3) / std[good, :, None]).reshape(-1, 1, 3),
        target=(place / std)[good].ravel(),
        own=np.zeros((3 * good.sum(), 0)),
    )
    return equations if good.any() else None, at[good]
