"""Which of some unrelated snapshots are where they seem, and not at a mirror image of that."""

import numpy as np

from ...dtypes import BoolArray, FloatArray
from ..association.joint_hypotheses import ECHO_LAG
from ..association.priors import REFLECTION_LOSS, usual_level
from ..landmarks import PLANE, REFLECTIONS, Estimate
from ..model import POSITION
from ..observations import MOBILE_END, Observations
from ..rotations import dot
from ..surfaces import routes
from .seeds import FEWEST_SIGHTINGS

PARALLEL = np.cos(0.05)  # of two arrays, so that the scene's image in them fits as well
SOLID = 1.0  # m round a reflection, within which its plane is taken for a wall


def borne_out(
    estimate: Estimate, paths: Observations, sure: BoolArray, detour: FloatArray
) -> BoolArray:
    """The snapshots that are `sure` or share landmarks with such, and that no wall hides.

    `detour` is how much longer each path is than a line of sight would be.
    """
    at, position, direct = paths.snapshot, estimate.state[:, POSITION], estimate.bounces == 0

    def having(marked: BoolArray) -> FloatArray:
        return np.bincount(at, marked, len(sure))

    witnesses = estimate.parts[sure[at] | (not sure.any())]
    known = np.bincount(witnesses.ravel() + 1, minlength=len(estimate.map) + 1) >= FEWEST_SIGHTINGS
    # An image of the scene shares the planes at right angles to its mirror, but lies behind it.
    planes = estimate.map.geometry()[known[1:] & (estimate.map.role == PLANE)]
    ahead = dot(position[:, None] - planes[:, 0], planes[:, 1]) > 0
    inside = ahead[:, 2 * ahead[sure].sum(0) > sure.sum()].all(1)
    shared = (known[estimate.parts + 1] | (estimate.parts < 0)).all(1) & (estimate.bounces >= 0)
    offset, (station, mobile) = position[at] - paths.origin, paths.mirror.swapaxes(0, 1)
    level = paths.level + 10 * np.log10(dot(offset, offset) + 1e-18)
    weak = level < usual_level(level[direct & np.isfinite(level)])[0] - REFLECTION_LOSS
    # Between parallel planar arrays, only a continuous track tells the station's side. A first
    # path that is weak and bent may have come through the wall behind the station.
    first = paths.firm & (abs(detour) < ECHO_LAG)
    through = (having(first & weak) > 0) & (having(direct | first & ~weak) == 0)
    unsided = (abs(dot(station, mobile)) > PARALLEL) & paths.known[:, MOBILE_END.start]
    unsided &= (dot(station, offset) < 0) | through[at]
    hidden = having(_obstructed(estimate, paths, weak)) > 0
    hidden |= having(detour < -ECHO_LAG) > 1  # one early path may be a ghost
    return (sure | (having(shared) > 1) & inside) & (having(~unsided) > 0) & ~hidden


def _obstructed(estimate: Estimate, paths: Observations, weak: BoolArray) -> BoolArray:
    """The `weak` lines of sight that would pass through a wall, as those between two walls seem to.

    A plane that as many strong ones pass through is no wall.
    """
    mobile, direct = estimate.state[paths.snapshot, POSITION], estimate.bounces == 0
    rows = np.flatnonzero((estimate.kind == REFLECTIONS) & ~direct)
    planes, points = routes(estimate.parts[rows], paths.origin[rows], mobile[rows], estimate.map)
    ends, found = np.stack([paths.origin[direct], mobile[direct]]), np.zeros(len(paths), bool)
    for plane in np.flatnonzero(np.bincount(planes[planes >= 0]) >= FEWEST_SIGHTINGS):
        seen = points[planes == plane]
        before, beyond = (ends - seen.mean(0)) @ estimate.map.geometry()[plane, 1]
        crossing = ends[0] + (before / (before - beyond))[:, None] * (ends[1] - ends[0])
        near = (np.linalg.norm(crossing[:, None] - seen, axis=2) < SOLID).any(1)
        crossed = near & (before > 0) & (beyond < -SOLID)
        found[direct] |= crossed & weak[direct] & (2 * weak[direct][crossed].sum() > crossed.sum())
    return found
