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
from .rotations import UP, cross, dot, unit

UNRESOLVED = 15.0  # deviations: a twin that moves an estimate farther is detected
GLINTING = 4.0  # log odds against a piece's having merged
BIASED = 0.2  # of the glint's variance: the part that lasts
DEEP_SHADOW = 20.0  # dB beyond the shadow's edge, at which a ray is bent by `EDGE_BEND`


def twin_offsets(paths: Observations, model: Model, estimate: Estimate) -> FloatArray:
    """What the twin of each path would measure, less what the path does, (path, 6)."""
    offset, map_ = np.zeros((len(paths), MEASUREMENTS)), estimate.map
    floors = estimate.sightings * (map_.level & (map_.frame[:, 0, HEIGHT] > 0))
    ground = map_.geometry()[floors.argmax(), 0, HEIGHT] if floors.any() else 0.0
    state = estimate.state[paths.snapshot]
    length = paths.value[:, LENGTH] - state[np.arange(len(paths)), BIAS + paths.slot]
    leaving, mobile = paths.direction[:, 0], np.maximum(state[:, HEIGHT] - ground, 0)
    rise = length * leaving[:, HEIGHT]
    raised = rise > mobile  # a ceiling raises the station's image
    source = np.where(raised, rise + mobile, abs(paths.origin[:, HEIGHT] - ground))
    # The station sees the mobile's image in the ground, and the mobile that of the station.
    station = (UP - leaving * leaving[:, HEIGHT, None]) * np.where(raised, mobile, -mobile)[:, None]
    turn = 2 * np.stack([station, -source[:, None] * UP], axis=1)
    offset[:, :LENGTH] = dot(paths.axes, turn[:, :, None]).reshape(-1, LENGTH)
    offset[:, LENGTH] = 2 * mobile * source
    told = paths.known[:, LENGTH] & (length > 0) & (mobile > 0) & (not model.planar)
    return offset * paths.known * (told / np.where(told, length, 1))[:, None]


def seen_glint(
    both: FloatArray, covariance: FloatArray, used: BoolArray, piece: IntArray
) -> FloatArray:
    """One deviation of each path's glint as a share of its twin's offset, by its piece's residuals.

    `both` holds the offsets and the residuals, (row, 6, 2). A piece has merged if, from one
    sighting to the next, its elevations and its length move towards the twin together.
    """
    whiten(both, covariance, used)
    way, left = both[:, :RATE, 0], both[:, :RATE, 1]
    order, distance = np.argsort(piece, kind="stable"), np.sqrt(dot(way, way)) + 1e-300
    left[order[1:]] = np.diff(left[order], axis=0) / 2**0.5
    left[order[begins(piece[order])]] = 0
    left /= np.maximum(np.sqrt(dot(left, left)) / UNRESOLVED, 1)[:, None]
    angle, length = dot(unit(way[:, :LENGTH]), left[:, :LENGTH]), left[:, LENGTH]
    count, along = np.bincount(piece)[piece] - 1, dot(way, left) / distance
    together, angles, lengths, along = (
        np.bincount(piece, each)[piece] / count.clip(1)
        for each in (angle * length, angle**2, length**2, along**2)
    )
    correlation = together.clip(0) / np.sqrt(angles.clip(1) * lengths.clip(1))
    merged = (1 - correlation**2) ** count < np.exp(-2 * GLINTING)
    return np.sqrt(np.maximum(along - 1, 0)) * merged / np.maximum(distance, 1)


def edge_bends(paths: Observations, estimate: Estimate, direct: BoolArray) -> FloatArray:
    """One deviation of the bend of each `direct` path, as the station sees it, (path, 6).

    A knife edge takes 6 dB at the shadow's edge and more as the bend grows. A bend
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
