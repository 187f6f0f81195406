"""Where the solution of a drive is not what continuous motion can reach."""

import numpy as np

from beamtrack.pipeline.dtypes import BoolArray, FloatArray, IntArray

from ..model import POSITION
from ..ragged import nearest_marked
from .graph import Estimate
from .motion import intervals

FASTER = 1.5  # how much the mobile may speed up unseen
AROUND = 7  # steps to each side whose median is the usual one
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


def slips(time: FloatArray, position: FloatArray, fixed: BoolArray) -> FloatArray:
    """How far the smoothed track has lurched since the nearest snapshot with a fix, in m.

    A step that differs from its neighbours by more than a whole usual step is no motion: there the
    map has slipped, and all beyond shares that.
    """
    slip, at = np.zeros(len(time)), np.flatnonzero(np.isfinite(position[:, 0] + time))
    if len(at) <= 2 * AROUND + 1 or not fixed[at].any() or not np.ptp(time[at]):
        return slip
    interval, step = intervals(time[at])[:, None], np.diff(position[at], axis=0)
    padded = np.pad(step / interval, ((AROUND, AROUND), (0, 0)), "reflect")
    usual = np.median(np.lib.stride_tricks.sliding_window_view(padded, 2 * AROUND + 1, 0), axis=2)
    lurch = np.linalg.norm(step - usual * interval, axis=1)
    limit = np.quantile(np.linalg.norm(usual, axis=1), 0.75) * interval[:, 0]
    total, index = np.r_[0, np.cumsum(lurch * (lurch > limit))], np.arange(len(at))
    slip[at] = abs(total - total[nearest_marked(0 * index, fixed[at], index)])
    return slip
