"""Errors of several deviations that lie in one known direction, and of which a part lasts.

*Glint:* every path has a twin that meets the ground just before the mobile. Where the sounder
cannot resolve the two, the estimate wanders along the line between them as their phases turn.

*Bend:* as the mobile passes behind a corner, its line of sight fades into a ray round the edge.
"""

import numpy as np

from ..dtypes import BoolArray, FloatArray, IntArray
from .association.priors import REFLECTION_LOSS, usual_level
from .landmarks import Estimate
from .measurement_model import whiten
from .model import BIAS, HEIGHT, POSITION, Model
from .observations import EDGE_BEND, LENGTH, MEASUREMENTS, RATE, Observations
from .ragged import begins
from .rotations import UP, cross, dot

WANDER = 0.3  # of the way to the twin: r / sqrt(2) for a ground that reflects r = 0.4
UNRESOLVED = 5.0  # deviations: a twin that moves an estimate farther is detected
GLINTING = 4.0  # log odds against a piece's having merged
BIASED = 0.2  # of the glint's variance: the part that lasts
DEEP_SHADOW = 20.0  # dB beyond the shadow's edge, at which a ray is bent by `EDGE_BEND`


def twin_offsets(
    paths: Observations, model: Model, estimate: Estimate, rows: IntArray
) -> FloatArray:
    """What the twin of each of these paths would measure, less what the path does, (row, 6)."""
    offset, map_ = np.zeros((len(rows), MEASUREMENTS)), estimate.map
    floors = estimate.sightings * (map_.level & (map_.frame[:, 0, HEIGHT] > 0))
    ground = map_.geometry()[floors.argmax(), 0, HEIGHT] if floors.any() else 0.0
    state = estimate.state[paths.snapshot[rows]]
    length = paths.value[rows, LENGTH] - state[np.arange(len(rows)), BIAS + paths.slot[rows]]
    direction, mobile = paths.direction[rows], np.maximum(state[:, HEIGHT] - ground, 0)
    # The height of the station's image, which a ceiling raises.
    rise = length * direction[:, 0, HEIGHT]
    source = np.clip(paths.origin[rows, HEIGHT] - ground, abs(rise) - mobile, abs(rise) + mobile)
    turn = 2 * np.c_[mobile * np.sign(rise - mobile), -source]
    upward = turn[..., None] * (UP - direction * direction[..., HEIGHT, None])
    offset[:, :LENGTH] = dot(paths.axes[rows], upward[:, :, None]).reshape(-1, LENGTH)
    offset[:, LENGTH] = 2 * mobile * source
    told = paths.known[rows, LENGTH] & (length > 0) & (mobile > 0)
    told &= model.drive and not model.planar
    return offset * paths.known[rows] * (told / np.where(told, length, 1))[:, None]


def likely_glint(offset: FloatArray, covariance: FloatArray) -> FloatArray:
    """One deviation of the glint of paths that have merged, (row, 6)."""
    distance = np.sqrt((offset**2 / np.einsum("pii->pi", covariance)).sum(1, keepdims=True))
    return offset * np.minimum(WANDER, UNRESOLVED / (distance + 1e-300))


def seen_glint(
    both: FloatArray, covariance: FloatArray, used: BoolArray, piece: IntArray
) -> FloatArray:
    """One deviation of each path's glint as a share of its twin's offset, by its piece's residuals.

    `both` holds the offsets and the residuals, (row, 6, 2). A piece has merged if these change more
    from one sighting to the next towards the twin than in other directions.
    """
    whiten(both, covariance, used)
    way, left = both[:, :RATE, 0], both[:, :RATE, 1]
    order, distance = np.argsort(piece, kind="stable"), np.sqrt(dot(way, way)) + 1e-300
    left[order[1:]] = np.diff(left[order], axis=0) / 2**0.5
    left[order[begins(piece[order])]] = 0
    along, count = (dot(way, left) / distance) ** 2, np.bincount(piece)[piece] - 1
    across = (dot(left, left) - along) / np.maximum(used[:, :RATE].sum(1) - 1, 1)
    along, across = (
        np.bincount(piece, np.minimum(each, (3 * UNRESOLVED) ** 2))[piece] / count.clip(1)
        for each in (along, across)
    )
    ratio = np.maximum(along / np.maximum(across, 1), 1)
    merged = count * (ratio - 1 - np.log(ratio)) / 2 > GLINTING
    return np.sqrt(np.maximum(along - 1, 0)) * merged / np.maximum(distance, 1)


def edge_bends(paths: Observations, estimate: Estimate, direct: BoolArray) -> FloatArray:
    """One deviation of the bend of each `direct` path, as the station sees it, (path, 6).

    A knife edge takes 6 dB at the shadow's edge and more as the bend grows (ITU-R P.526). A bend
    that the mobile's array would show is left to the loss for outliers.
    """
    way = estimate.state[paths.snapshot, POSITION] - paths.origin
    level, loss = paths.level + 10 * np.log10(dot(way, way) + 1e-18), np.zeros(len(paths))
    direct = direct & np.isfinite(level)
    for link in np.unique(paths.link[direct]):
        usual, leeway = usual_level(level[own := direct & (paths.link == link)])
        loss[own] = usual - leeway - REFLECTION_LOSS - level[own]
    bend, found = np.zeros((len(paths), MEASUREMENTS)), EDGE_BEND * (loss / DEEP_SHADOW).clip(0, 1)
    unseen = np.where(paths.known[:, 2], paths.blur[:, 1], np.inf)
    bend[:, :2] = dot(paths.axes[:, 0], cross(UP, paths.direction[:, :1]))
    return bend * np.minimum(found, unseen)[:, None] * paths.known
