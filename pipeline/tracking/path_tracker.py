"""Tracks of paths across snapshots: a Kalman filter per feature and an optimal assignment."""

from typing import Any, TypeAlias

import numpy as np

from ..dtypes import BoolArray, FloatArray, IntArray
from ..geometry import Poses
from ..numerics.jit import compiled, kernel
from ..paths.table import PathTable
from .continuity import ARRIVAL_AZIMUTH, LENGTH, feature_periods, path_features

LONGEST_FADE = 20  # snapshots with paths that a track may miss before it ends
TAIL = 4.0  # degrees of freedom of the innovations: merged and weak paths are far from Gaussian
PEAK = 0.375  # Student's density at zero for that many
SPAN = np.array([1.0, 0.7, 1.0, 0.7, 50.0, 3.0])  # rad, m, Np: where a new path may turn up
LINK_EVIDENCE = 1.0  # least log ratio of a continued path's likelihood to a new one's
FADE_COST = 1.5  # log odds that a path seen in the last snapshot, not a faded one, is seen again
MANOEUVRE = 0.15  # of the drift: how much a feature, and its rate, wander in one step
LEVEL_DRIFT, LEVEL_NOISE = 0.05, 0.3  # Np: slow change and fast fading of a path's amplitude
JUMP = 25.0  # squared deviations by which every length must be off to suggest a jump of the clock

Record: TypeAlias = Any  # an array of one of the two types below
# A living track: a Kalman filter with a value and a rate for each feature of a path.
FEATURES = 6
TRACK = np.dtype(
    [(name, "f8", FEATURES) for name in ("value", "rate", "variance", "cross", "rate_variance")]
    + [("number", "i8"), ("missed", "i8")],  # type: ignore[list-item]
    align=True,
)
# How a path differs from a track's prediction.
PAIR = np.dtype([("innovation", "f8", FEATURES), ("variance", "f8", FEATURES)], align=True)


def track_paths(table: PathTable, poses: Poses, jumping: BoolArray, drift: FloatArray) -> IntArray:
    """The track of each path, numbered in order of birth, (path,).

    The mobile receives. `jumping` and `drift` are as in continuity.py.
    """
    track, filled = np.arange(len(table.value)), np.flatnonzero(table.count)
    if not len(filled):
        return track
    tracker, (value, std) = _Tracker(table, drift, jumping), path_features(table, track)
    steps, turns = _steps(poses.time[filled]), _turns(poses, jumping, filled)
    variance, rows = tracker.measurement_variance(std), table.offset[[filled, filled + 1]].tolist()
    for step, turn, own in zip(steps, turns, map(slice, *rows), strict=True):
        tracker.observe(value[own], variance[own], step, turn, track[own])
    return track


def _steps(time: FloatArray) -> FloatArray:
    """Time since the snapshot before, in typical steps; 1 where the times do not ascend."""
    step = np.diff(time, prepend=np.nan)
    usable = np.isfinite(step) & (step > 0)
    return np.where(usable, step / np.median(step[usable]), 1) if usable.any() else usable + 1.0


def _turns(poses: Poses, jumping: BoolArray, snapshots: IntArray) -> FloatArray:
    """The receiver's recorded turn about its own z since the snapshot before, rad."""
    turns = np.zeros(len(snapshots))
    if poses.rx_rotation is not None and not jumping[ARRIVAL_AZIMUTH]:
        rotation = poses.rx_rotation[snapshots]
        forward = np.einsum("sij,si->js", rotation[:-1], rotation[1:, :, 0])
        turns[1:] = np.nan_to_num(np.arctan2(forward[1], forward[0]))
    return turns


class _Tracker:
    """The living tracks."""

    def __init__(self, table: PathTable, drift: FloatArray, jumping: BoolArray) -> None:
        self.jumping, self.period = jumping, feature_periods(table)
        self.folded = bool(np.isinf(self.period[ARRIVAL_AZIMUTH]))
        self.drift = np.r_[drift, LEVEL_DRIFT]
        self.span = PEAK * np.where(self.period == 2 * np.pi, 2 * np.pi, SPAN)
        self.steady, self.every = ~jumping, np.ones(FEATURES, bool)
        self.timeless = self.steady & (np.arange(FEATURES) != LENGTH)
        most = int(table.count.max())
        self.tracks = np.zeros(most * (LONGEST_FADE + 2), TRACK)
        self.pairs = np.zeros((len(self.tracks), most), PAIR)
        self.alive = self.born = 0

    def measurement_variance(self, std: FloatArray) -> FloatArray:
        """Variances (path, 6); where a deviation is missing, the drift has measured the noise."""
        variance = np.where(np.isfinite(std), std, self.drift / 2) ** 2
        return variance + np.r_[MANOEUVRE * self.drift[:5], LEVEL_NOISE] ** 2

    def observe(
        self, value: FloatArray, variance: FloatArray, step: float, turn: float, number: IntArray
    ) -> None:
        """Take in the next snapshot's features (path, 6), and write its tracks into `number`."""
        living = self.tracks[: self.alive]
        _predict(living, step, turn, self.drift, self.folded)
        links, jumped = self._link(living, value, variance, self.steady)
        if jumped and not self.jumping[LENGTH]:
            links = self._link(living, value, variance, self.timeless)[0]
        if len(links[0]) and self.jumping[ARRIVAL_AZIMUTH]:
            turn = -self._common_jump(links, ARRIVAL_AZIMUTH)
            _predict(living, 0.0, turn, self.drift, self.folded)
        if len(links[0]) and (jumped or self.jumping[LENGTH]):
            living["value"][:, LENGTH] += self._common_jump(links, LENGTH)
        if jumped or self.jumping[LENGTH] or self.jumping[ARRIVAL_AZIMUTH]:
            links = self._link(living, value, variance, self.every)[0]
        self.alive, self.born = _update(
            self.tracks,
            self.alive,
            self.born,
            self.pairs,
            *links,
            value,
            variance,
            self.drift,
            number,
        )

    def _link(
        self, living: Record, value: FloatArray, variance: FloatArray, used: BoolArray
    ) -> tuple[tuple[IntArray, IntArray], bool]:
        """The best one-to-one links by some features, and whether every length seems to jump."""
        benefit = np.empty((len(living), len(value)))
        jumped = _compare(
            living, value, variance, used, self.span, self.period, self.pairs, benefit
        )
        return _assign(benefit), jumped

    def _common_jump(self, links: tuple[IntArray, IntArray], feature: int) -> float:
        """The shift on which most of the links agree, the precise ones counting more."""
        pairs = self.pairs[links]
        shift, variance = pairs["innovation"][:, feature], pairs["variance"][:, feature]
        agreement = np.exp(-((shift[:, None] - shift) ** 2) / (4 * variance)) / variance**0.5
        weight = agreement[agreement.sum(1).argmax()]
        return float(weight @ shift / weight.sum())


@compiled
def _assign(benefit: FloatArray) -> tuple[IntArray, IntArray]:
    """The pairs of a track and a path, each at most once, with the largest positive benefit.

    Each path joins along its shortest augmenting path (Jonker and Volgenant 1987). SciPy has this
    too, but its import takes longer than tracking a thousand snapshots.
    """
    tracks, paths = benefit.shape
    size = tracks + paths  # after the tracks, places for paths that stay alone
    holder, price = np.full(size + 1, -1), np.zeros(size + 1)
    share, before = np.zeros(paths), np.zeros(size, np.int64)
    for path in range(paths):
        holder[size], place = path, size
        slack, reached = np.full(size, np.inf), np.zeros(size + 1, np.bool_)
        while holder[place] >= 0:
            reached[place], mover, nearest = True, holder[place], -1
            for other in range(size):
                if not reached[other]:
                    gain = benefit[other, mover] if other < tracks else 0.0
                    if -gain - share[mover] - price[other] < slack[other]:
                        slack[other], before[other] = -gain - share[mover] - price[other], place
                    if nearest < 0 or slack[other] < slack[nearest]:
                        nearest = other
            step, place = slack[nearest], nearest
            for other in range(size + 1):
                if reached[other]:
                    share[holder[other]] += step
                    price[other] -= step
                else:
                    slack[other] -= step
        while place < size:
            holder[place], place = holder[before[place]], before[place]
    count = 0
    for track in range(tracks):
        if holder[track] >= 0 and benefit[track, holder[track]] > 0:
            before[count], holder[count], count = track, holder[track], count + 1
    return before[:count], holder[:count]


@kernel
def _predict(tracks: Record, step: float, turn: float, drift: FloatArray, folded: bool) -> None:
    """Move every track on by `step` typical time steps and a turn of the receiver."""
    for t in range(len(tracks)):
        track = tracks[t]
        value, variance, cross = track.value, track.variance, track.cross
        rate, rate_variance = track.rate, track.rate_variance
        for f in range(FEATURES):
            value[f] += step * rate[f]
            rate_variance[f] += step * (MANOEUVRE * drift[f]) ** 2
            variance[f] += step * (2 * cross[f] + step * rate_variance[f])
            cross[f] += step * rate_variance[f]
        value[ARRIVAL_AZIMUTH] -= turn
        if folded and turn:  # a path from behind the array turns the other way
            value[ARRIVAL_AZIMUTH] = np.arcsin(np.sin(value[ARRIVAL_AZIMUTH]))
            variance[ARRIVAL_AZIMUTH] += turn * turn


@kernel
def _compare(
    tracks: Record,
    value: FloatArray,
    variance: FloatArray,
    used: BoolArray,
    span: FloatArray,
    period: FloatArray,
    pairs: Record,
    benefit: FloatArray,
) -> bool:
    """Fill in each link's innovations and its log odds over a birth; True if no length fits."""
    jumped = True
    for t in range(len(tracks)):
        track = tracks[t]
        for p in range(len(value)):
            innovation, total = pairs[t, p].innovation, pairs[t, p].variance
            ratio = 1.0
            for f in range(FEATURES):
                gap, total[f] = value[p, f] - track.value[f], track.variance[f] + variance[p, f]
                if abs(gap) > period[f] / 2:
                    gap -= period[f] * np.rint(gap / period[f])
                innovation[f] = 0.0 if np.isnan(gap) else gap
                if used[f] and not np.isnan(gap):
                    fall = 1 + gap * gap / (TAIL * total[f])
                    ratio *= span[f] / (fall * fall * np.sqrt(fall * total[f]))
            odds = np.log(ratio) - LINK_EVIDENCE - FADE_COST * (track.missed > 0)
            benefit[t, p] = min(odds, 1e3) if odds > 0 else 0.0  # `_assign` needs it finite
            if odds > 0 and innovation[LENGTH] * innovation[LENGTH] < JUMP * total[LENGTH]:
                jumped = False
    return jumped


@kernel
def _update(
    tracks: Record,
    alive: int,
    born: int,
    pairs: Record,
    linked_tracks: IntArray,
    linked_paths: IntArray,
    value: FloatArray,
    variance: FloatArray,
    drift: FloatArray,
    number: IntArray,
) -> tuple[int, int]:
    """Update the linked tracks, end faded ones and start new ones; return the two counts."""
    for p in range(len(number)):
        number[p] = -1
    for k in range(len(linked_tracks)):
        track, pair = tracks[linked_tracks[k]], pairs[linked_tracks[k], linked_paths[k]]
        number[linked_paths[k]], track.missed = track.number, -1
        own, cross, rate_variance = track.variance, track.cross, track.rate_variance
        for f in range(FEATURES):
            # A surprise first widens the track, so that it follows a manoeuvre.
            gap = pair.innovation[f]
            surprise = max(gap * gap / TAIL - pair.variance[f], 0.0)
            total = pair.variance[f] + surprise
            gain, rate_gain = (own[f] + surprise) / total, cross[f] / total
            track.value[f] += gain * gap
            track.rate[f] += rate_gain * gap
            rate_variance[f] += surprise - rate_gain * cross[f]
            own[f], cross[f] = (own[f] + surprise) * (1 - gain), cross[f] * (1 - gain)
    kept = 0
    for t in range(alive):
        tracks[t].missed += 1
        if tracks[t].missed <= LONGEST_FADE:
            tracks[kept] = tracks[t]
            kept += 1
    for p in range(len(number)):
        if number[p] < 0:
            track = tracks[kept]
            number[p], track.number, track.missed = born, born, 0
            for f in range(FEATURES):
                track.value[f], track.variance[f] = value[p, f], variance[p, f]
                track.rate[f], track.cross[f], track.rate_variance[f] = (
                    0.0,
                    0.0,
                    drift[f] * drift[f],
                )
            kept, born = kept + 1, born + 1
    return kept, born
