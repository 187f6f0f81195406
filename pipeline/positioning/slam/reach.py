"""Where the solution of a drive is not what continuous motion can reach."""

import numpy as np

from beamtrack.pipeline.dtypes import BoolArray, FloatArray, IntArray

from ..model import POSITION
from ..ragged import nearest_marked
from .graph import Estimate
from .motion import intervals

FASTER = 1.5  # how much the mobile may speed up unseen
ODOMETRY_ERROR = 0.01  # of the distance: facades bend by half a degree, and turn their paths twice
JUMP = 3.0  # usual steps, and deviations, by which a step must exceed that to be no motion


class Reach:
    """The pieces into which jumps cut the placed snapshots.

    Attributes:
        sharp: The placed snapshots that are known to within a step. Others would bridge any jump.
        nearest: The nearest of those to each snapshot.
        piece: Its piece, numbered from 0.
    """

    def __init__(self, estimate: Estimate, placed: BoolArray) -> None:
        self.placed, self.position = placed, estimate.state[:, POSITION]
        self.std = np.sqrt(np.einsum("sii->s", estimate.covariance[:, POSITION, POSITION]))
        steps = np.linalg.norm(np.diff(self.position, axis=0), axis=1)[placed[1:] & placed[:-1]]
        self.step = np.quantile(steps, 0.75) if len(steps) else 0.0
        self.sharp, index = placed & (self.std < self.step), np.arange(len(placed))
        at, self.nearest = np.flatnonzero(self.sharp), nearest_marked(0 * index, self.sharp, index)
        self.piece = np.r_[0, np.cumsum(self._beyond(at[:-1], at[1:]))][
            np.searchsorted(at, self.nearest)
        ]

    def stranded(self, anchored: BoolArray) -> BoolArray:
        """The pieces that hold none of the `anchored` snapshots.

        A track that passes to another wall's path fits its old landmark at a displaced position,
        and all that is mapped from there shares the displacement.
        """
        if not (self.sharp & anchored).any():
            return np.zeros(len(anchored), bool)
        return self.placed & ~np.isin(self.piece, self.piece[self.placed & anchored])

    def strays(self, anchored: BoolArray) -> BoolArray:
        """Vague snapshots far from a sure track that never jumps: their angles met by chance."""
        if (
            len(np.unique(self.piece[self.sharp & anchored])) != 1
            or 2 * self.sharp.sum() < self.placed.sum()
        ):
            return np.zeros(len(anchored), bool)
        return self.placed & self._beyond(self.nearest, np.arange(len(anchored)))

    def _beyond(self, start: IntArray, stop: IntArray) -> BoolArray:
        slack = JUMP * (self.step + np.hypot(self.std[start], self.std[stop]))
        distance = np.linalg.norm(self.position[stop] - self.position[start], axis=1)
        return distance > FASTER * self.step * abs(stop - start) + slack


def odometry_drift(position: FloatArray, fixed: BoolArray) -> FloatArray:
    """The deviation in m that a track has gathered since the nearest snapshot with a fix.

    The graph takes anchors for fixed. But where a path passes to a nearly coplanar wall, or merges
    with its neighbour, its anchor moves by less than any test can see.
    """
    step = np.nan_to_num(np.linalg.norm(np.diff(position, axis=0, prepend=np.nan), axis=1))
    travelled = np.cumsum(step)
    nearest = nearest_marked(0 * fixed, fixed, travelled)
    return ODOMETRY_ERROR * abs(travelled - travelled[nearest] * (nearest >= 0))


def jumps(time: FloatArray, position: FloatArray, covariance: FloatArray) -> FloatArray:
    """The pairs (jump, 2, 3) of consecutive positions that no continuous motion joins."""
    known = np.isfinite(position[:, 0] + time)
    if known.sum() < 3:
        return np.zeros((0, 2, 3))
    pairs = np.stack([position[known][:-1], position[known][1:]], axis=1)
    step, timed = np.linalg.norm(pairs[:, 1] - pairs[:, 0], axis=1), np.isfinite(time)
    interval = np.diff(np.r_[0, np.cumsum(intervals(time[timed]))][known[timed]])
    variance = np.nan_to_num(np.einsum("sii->s", covariance[known]))
    nearby = np.lib.stride_tricks.sliding_window_view(np.pad(step / interval, 2, "reflect"), 5)
    speed = np.maximum(np.quantile(step / interval, 0.75), np.median(nearby, axis=1))
    leeway = speed * np.median(interval) + np.sqrt(variance[1:] + variance[:-1])
    return pairs[step > FASTER * speed * interval + JUMP * leeway]
