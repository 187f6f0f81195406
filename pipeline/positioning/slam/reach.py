"""Where the solution of a drive is not what continuous motion can reach."""

import numpy as np

from ...dtypes import BoolArray, FloatArray, IntArray
from ..association.joint_hypotheses import SURE
from ..measurement_model import ANCHOR, LINE_OF_SIGHT
from ..model import POSITION
from ..observations import MOBILE_END, Observations
from ..ragged import nearest_marked
from .graph import Estimate, Graph
from .landmarks import FEWEST_SIGHTINGS
from .motion import intervals

FASTER = 1.5  # how much the mobile may speed up unseen
FACET_BEND = 0.01  # rad: facades bend by a third of a degree, which turns their paths by twice that
FACET_WIDTH = 10.0  # m that the mobile goes between two such bends
ONE_SIDE = 0.1  # rad: paths this near one line tell nothing across it by their lengths
AROUND = 7  # snapshots to each side that tell where one should be
JUMP = 3.0  # usual steps, and deviations, by which a step must exceed that to be no motion


class Reach:
    """The pieces into which jumps cut the placed snapshots.

    Attributes:
        sharp: The placed snapshots that are known to within a step. Others would bridge any jump.
    """

    def __init__(self, estimate: Estimate, placed: BoolArray) -> None:
        self.placed, self.position = placed, estimate.state[:, POSITION]
        self.std = estimate.position_std
        steps = np.linalg.norm(np.diff(self.position, axis=0), axis=1)[placed[1:] & placed[:-1]]
        self.step = np.quantile(steps, 0.75) if len(steps) else 0.0
        self.sharp = placed & (self.std < self.step)

    def unreachable(self, doubt: FloatArray, paths: Observations) -> BoolArray:
        """The snapshots that only a jump joins to surer ones, though the paths show none.

        A reflection that is taken for the line of sight puts the mobile at its image in the wall.
        A track that passes to another wall's path displaces all that is mapped from there.
        `doubt` is the odds against each snapshot that stands by itself, and else infinite.
        """
        at, index = np.flatnonzero(self.sharp), np.arange(len(doubt))
        if not np.isfinite(doubt[at]).any():
            return np.zeros(len(doubt), bool)
        leaps = self._beyond(at[:-1], at[1:])
        pieces = np.split(at, np.flatnonzero(leaps | (np.diff(at) > FEWEST_SIGHTINGS)) + 1)
        stretch, kept = np.cumsum(_breaks(paths, len(doubt))), np.zeros(len(doubt), bool)
        for own in sorted(pieces, key=lambda own: -(1 / (doubt[own] + SURE / 10)).sum()):
            anchor, brief = doubt[own].min(), np.isfinite(doubt[own]).sum() < FEWEST_SIGHTINGS
            others = np.flatnonzero(kept & (np.isin(stretch, stretch[own]) | brief))
            place = np.searchsorted(others, own[0])
            near = others[max(place - 1, 0) : place + 1]
            far = self._beyond(near, np.where(near < own[0], own[0], own[-1])).any()
            kept[own] = anchor < SURE or not far
        # Vague angles meet by chance, so their snapshots must be near a sure one of the stretch.
        nearest = nearest_marked(0 * index, kept, index)
        stray = self._beyond(nearest, index) & ((stretch[nearest] == stretch) | (not leaps.any()))
        lost = self.placed & ~kept & (self.sharp | stray & (doubt >= SURE))
        return self.placed & lost[nearest_marked(0 * index, kept | lost, index)] & ~(doubt < SURE)

    def _beyond(self, start: IntArray, stop: IntArray) -> BoolArray:
        slack = JUMP * (self.step + np.hypot(self.std[start], self.std[stop]))
        distance = np.linalg.norm(self.position[stop] - self.position[start], axis=1)
        return distance > FASTER * self.step * abs(stop - start) + slack


def _breaks(paths: Observations, count: int) -> BoolArray:
    """The snapshots in which most tracks end and others begin, as when the mobile jumps."""
    sizes = np.bincount(paths.snapshot, minlength=count)
    sizes = np.minimum(sizes, np.roll(sizes, 1))
    return (2 * np.bincount(paths.snapshot[paths.steps[1]], minlength=count) < sizes) & (sizes > 2)


def odometry_variance(graph: Graph, position: FloatArray, fixed: BoolArray) -> FloatArray:
    """What a track has gathered since the nearest snapshot with a fix, in m^2.

    The graph takes anchors for fixed. But where a path passes to a nearly coplanar wall, or merges
    with its neighbour, its anchor turns about the mobile by less than any test can see. That skews
    each step. Multiple bounces alone, all from one side, also let the mobile slip across them,
    and so do any bounces if the mobile measures no direction to test them by.
    """
    estimate, at, count = graph.estimate, graph.paths.snapshot, len(fixed)
    source = estimate.point[estimate.landmark[graph.rows]]
    leg = np.where(graph.kind[:, None] > LINE_OF_SIGHT, source, graph.paths.origin) - position[at]
    seen = np.maximum(np.bincount(at, minlength=count), 1)
    # Doubled azimuths add up for paths along one line, from either side.
    turns, reach = np.exp(2j * np.arctan2(leg[:, 1], leg[:, 0])), np.linalg.norm(leg, axis=1)
    aligned = (
        np.hypot(np.bincount(at, turns.real, count), np.bincount(at, turns.imag, count)) / seen
    )
    two_ended = (graph.kind != ANCHOR) & graph.paths.known[:, MOBILE_END].any(1)
    held = np.bincount(at, two_ended | (graph.kind == LINE_OF_SIGHT), count) > 0
    blind = ((aligned > np.cos(2 * ONE_SIDE)) | ~graph.paths.known[:, MOBILE_END].any()) & ~held
    across = blind * FACET_BEND * np.bincount(at, reach, count) / seen
    step = np.nan_to_num(np.linalg.norm(np.diff(position, axis=0, prepend=np.nan), axis=1))
    sums = np.cumsum([step, np.nan_to_num(across) ** 2 * step / FACET_WIDTH], axis=1)
    nearest = nearest_marked(0 * fixed, fixed, sums[0])
    travelled, slipped = abs(sums - sums[:, nearest] * (nearest >= 0))
    return np.asarray((FACET_BEND * travelled) ** 2 + slipped)


def lurches(time: FloatArray, position: FloatArray) -> FloatArray:
    """How far in m each position is off the line of its neighbours, if by more than a step.

    That is a corner, or else a misread path has pulled the track aside.
    """
    lurch, at = np.zeros(len(time)), np.flatnonzero(np.isfinite(position[:, 0] + time))
    if len(at) > 2 * AROUND and np.ptp(time[at]):
        clock, own = np.r_[0, np.cumsum(intervals(time[at]))][:, None], position[at]
        near = np.arange(len(at)).clip(AROUND, len(at) - AROUND - 1) + np.c_[-AROUND : AROUND + 1]
        velocity = (own[near[AROUND:]] - own[near[: AROUND + 1]]) / (
            clock[near[AROUND:]] - clock[near[: AROUND + 1]]
        )
        off = np.median(own[near] - own - np.median(velocity, 0) * (clock[near] - clock), 0)
        lurch[at] = np.linalg.norm(off, axis=1)
        lurch *= lurch > np.median(np.linalg.norm(np.diff(own, axis=0), axis=1))
    return lurch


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
