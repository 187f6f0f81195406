"""Whether a solution is the only one: its odds against paths that fix no place."""

import numpy as np

from ...dtypes import BoolArray, FloatArray, IntArray
from ..association.priors import CREDIBLE_LOSS, REFLECTION_LOSS, sounding_maximum
from ..landmarks import IMAGE
from ..model import BIAS, HEADING, HEIGHT, OFFSET, POSITION, by_station
from ..observations import LENGTH, MOBILE_END
from ..ragged import ranks
from ..variance_components import LASTS
from .candidates import SPREAD
from .mapping import GLANCE, JUDGES
from .seeds import JUMP
from .state import Slam

BRIEF = 7.0  # nats: in shadow, two brief paths that fix a place may as well have bounced thrice


def identification(slam: Slam, snapshots: BoolArray) -> float:
    """Log odds that these snapshots are where they are placed, and not anywhere else.

    Unknown images of the station explain any track of the right shape. Against that stands the
    lead of the lines of sight, planes and points, less the price of choosing the place.
    """
    estimate, paths = slam.estimate, slam.paths
    if not (rows := np.flatnonzero(snapshots[paths.snapshot])).size:
        return -np.inf
    sightings, link = np.bincount(paths.track[rows])[paths.track[rows]], paths.link[rows]
    lead = estimate.lead[rows] / np.maximum(sightings, min(snapshots.sum(), JUDGES))
    if slam.model.drive:
        own = np.bincount(estimate.parts[rows].ravel() + 1, minlength=len(estimate.map) + 1)
        closes = np.r_[estimate.sightings > own[1:], False][estimate.parts[rows, 0]]
        lead *= _founders(slam, rows) & ((estimate.kind[rows] < IMAGE) | closes)
    # Nothing that lasts arrives before a line of sight would, but it does at a mirror image.
    slack = GLANCE[1] + JUMP * np.einsum("sii->s", estimate.jitter) ** 0.5
    early = (slam.detours()[rows] < -slack[paths.snapshot[rows]]) & (sightings >= JUDGES)
    early &= _losses(slam, rows) < CREDIBLE_LOSS  # or else its delay has wrapped
    lead = np.bincount(link, lead) @ (np.bincount(link, early) <= snapshots.sum() / JUDGES)
    # One antenna needs lines of sight that no reflection outshines: planes alone fit too many
    # places, and it cannot see that a path bends round an edge.
    sighted = np.sum((estimate.bounces[rows] == 0) & ~(_losses(slam, rows) > REFLECTION_LOSS))
    if not (paths.known[:, MOBILE_END].any() or sighted > snapshots.sum() / JUDGES):
        return -np.inf
    free = np.setdiff1d(np.flatnonzero(slam.model.free(1)), HEIGHT)  # images tell that too
    spread = estimate.covariance[snapshots][:, free][:, :, free]
    way = np.linalg.norm(estimate.state[paths.snapshot, POSITION] - paths.origin, axis=1)
    way = np.median((way + np.nan_to_num(slam.detours()))[rows])
    width = np.where(free == HEADING, 1, SPREAD * max(way, 1))
    price = np.linalg.slogdet(spread / np.outer(width, width) + 1e-14 * np.eye(len(free)))[1]
    lasting = np.unique(paths.track[rows][(estimate.bounces[rows] == 1) & (sightings >= LASTS)])
    return float(lead + np.median(price) / 2 - BRIEF * (not sighted and len(lasting) < 2))


def _founders(slam: Slam, rows: IntArray) -> BoolArray:
    """The rows of the longest track of each route in plan.

    A path that returns after a fade, or its twin off the ground, would fit at any other place.
    """
    estimate, track = slam.estimate, slam.paths.track[rows]
    parts = np.where(np.r_[estimate.map.level, True][estimate.parts], -1, estimate.parts)[rows]
    route = np.c_[slam.paths.link[rows], np.sort(parts) + 1]
    route = np.ravel_multi_index(route.T, route.max(0) + 1)
    _, run, size = np.unique(route * (track.max() + 1) + track, False, True, True)
    return np.isin(run, run[ranks(route, -size[run]) == 0])


def _losses(slam: Slam, rows: IntArray) -> FloatArray:
    """dB by which each is weaker for its length than the best path of its sounding."""
    paths = slam.paths
    bias = slam.estimate.state[paths.snapshot, BIAS + slam.model.slot(paths.link)]
    offset = by_station(slam.estimate.shared)[paths.link, OFFSET]
    length = np.where(paths.known[:, LENGTH], paths.value[:, LENGTH] - bias - offset, 1)
    level = paths.level + 20 * np.log10(abs(length) + 1e-9)
    return (sounding_maximum(paths, np.where(paths.firm, level, np.nan)) - level)[rows]
