"""Tracks of paths across snapshots: a Kalman filter per feature and an optimal assignment."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..arrays import BoolArray, FloatArray, IntArray
from ..geometry import Poses, wrap
from ..settings import LocalizationSettings
from ..table import PathTable
from .continuity import (
    ARRIVAL_AZIMUTH,
    LENGTH,
    Continuity,
    feature_difference,
    jumping_features,
    path_features,
)

LONGEST_FADE = 20  # snapshots with paths that a track may miss before it ends
TAIL = 4.0  # degrees of freedom of the innovations: merged and weak paths are far from Gaussian
SPAN = np.array([1.0, 0.7, 1.0, 0.7, 50.0, 3.0])  # rad, m, Np: where a new path may turn up
LINK_EVIDENCE = 1.0  # least log ratio of a continued path's likelihood to a new one's
FADE_COST = 1.5  # log odds that a path seen in the last snapshot, not a faded one, is seen again
MANOEUVRE = 0.15  # of the drift: how much a feature, and its rate, wander in one step
LEVEL_DRIFT, LEVEL_NOISE = 0.05, 0.3  # Np: slow change and fast fading of a path's amplitude
BATCH = 1024  # snapshots whose features are held at once

# Rows of a track's state; each holds one number for each feature.
VALUE, RATE, VALUE_VARIANCE, CROSS, RATE_VARIANCE = range(5)


def track_paths(
    table: PathTable, poses: Poses, settings: LocalizationSettings, continuity: Continuity
) -> IntArray:
    """The track of each path, numbered in order of birth, (path,)."""
    track = np.arange(len(table.value))
    if not continuity.drive:
        return track
    tracker = _Tracker(table, continuity.drift, jumping_features(settings))
    filled = np.flatnonzero(table.count)
    steps, turns = _steps(poses.time[filled]), _turns(poses, settings, filled)
    for first in range(0, len(filled), BATCH):
        starts = table.offset[filled[first : first + BATCH]]
        stops = starts + table.count[filled[first : first + BATCH]]
        value, std = path_features(table, slice(starts[0], stops[-1]))
        variance = tracker.measurement_variance(std)
        for index, (start, stop) in enumerate(zip(starts, stops, strict=True), first):
            rows = slice(start - starts[0], stop - starts[0])
            tracker.predict(steps[index])
            track[start:stop] = tracker.observe(value[rows], variance[rows], turns[index])
    return track


def _steps(time: FloatArray) -> FloatArray:
    """Time since the snapshot before, in typical steps; 1 where the times do not ascend."""
    step = np.diff(time, prepend=np.nan)
    usable = np.isfinite(step) & (step > 0)
    return np.where(usable, step / np.median(step[usable]), 1) if usable.any() else usable + 1.0


def _turns(poses: Poses, settings: LocalizationSettings, snapshots: IntArray) -> FloatArray:
    """The receiver's recorded turn about its own z since the snapshot before, rad."""
    turns = np.zeros(len(snapshots))
    if poses.rx_rotation is not None and settings.heading == "known":
        rotation = poses.rx_rotation[snapshots]
        forward = np.einsum("sij,si->js", rotation[:-1], rotation[1:, :, 0])
        turns[1:] = np.nan_to_num(np.arctan2(forward[1], forward[0]))
    return turns


class _Tracker:
    """The living tracks."""

    def __init__(self, table: PathTable, drift: FloatArray, jumping: BoolArray) -> None:
        self.table, self.jumping = table, jumping
        self.drift = np.r_[drift, LEVEL_DRIFT]
        self.wander = (MANOEUVRE * self.drift) ** 2
        span = SPAN * np.where([not table.folded, False] * 2 + [False] * 2, 2 * np.pi, 1)
        self.log_span = np.log(span * 0.375)  # 0.375 is the peak of Student's t with 4 degrees
        self.state = np.zeros((5, 0, 6))
        self.number, self.missed = np.zeros(0, np.int64), np.zeros(0, np.int64)
        self.born = 0

    def measurement_variance(self, std: FloatArray) -> FloatArray:
        """Variances (path, 6); where a deviation is missing, the drift has measured the noise."""
        variance = np.where(np.isfinite(std), std, self.drift / 2) ** 2
        return variance + np.r_[self.wander[:5], LEVEL_NOISE**2]

    def predict(self, step: float) -> None:
        """Move every track on by `step` typical time steps."""
        value, rate, value_variance, cross, rate_variance = self.state
        value += step * rate
        rate_variance += step * self.wander
        value_variance += step * (2 * cross + step * rate_variance)
        cross += step * rate_variance

    def observe(self, value: FloatArray, variance: FloatArray, turn: float) -> IntArray:
        """Take in one snapshot's features (path, 6), and return its paths' tracks."""
        self._turn(turn)
        total = self.state[VALUE_VARIANCE, :, None] + variance
        innovation, (tracks, paths) = self._associate(value, total)
        self._update(tracks, innovation[tracks, paths], total[tracks, paths])
        number = np.full(len(value), -1)
        number[paths] = self.number[tracks]
        self.missed += 1
        self.missed[tracks] = 0
        if len(paths) < len(value):
            new = number < 0
            number[new] = self._start(value[new], variance[new])
        if self.missed.max() > LONGEST_FADE:
            alive = self.missed <= LONGEST_FADE
            self.state = self.state[:, alive]
            self.number, self.missed = self.number[alive], self.missed[alive]
        return number

    def _turn(self, turn: float) -> None:
        """Follow a turn of the receiver. A folded path from behind turns the other way."""
        if turn:
            azimuth = self.state[VALUE, :, ARRIVAL_AZIMUTH]
            azimuth -= turn
            if self.table.folded:
                azimuth[:] = np.arcsin(np.sin(azimuth))
                self.state[VALUE_VARIANCE, :, ARRIVAL_AZIMUTH] += turn**2

    def _associate(
        self, value: FloatArray, total: FloatArray
    ) -> tuple[FloatArray, tuple[IntArray, IntArray]]:
        """Innovations (track, path, 6) and the linked pairs, after any jump of clock or heading."""
        innovation = feature_difference(value, self.state[VALUE, :, None], self.table)
        evidence = self._evidence(innovation, total)
        jumping = self.jumping.copy()
        if not jumping[LENGTH]:
            pairs = self._assign(
                evidence[..., ~jumping].sum(2) if jumping.any() else evidence.sum(2)
            )
            jumping[LENGTH] = len(self.number) and not (evidence[(*pairs, LENGTH)] > 0).any()
            if not jumping.any():
                return innovation, pairs
        anchors = self._assign(evidence[..., ~jumping].sum(2))
        if not len(anchors[0]):
            return innovation, anchors
        for feature in np.flatnonzero(jumping):
            jump = _common_jump(innovation[(*anchors, feature)], total[(*anchors, feature)])
            if feature == LENGTH:
                self.state[VALUE, :, LENGTH] += jump
            else:
                self._turn(-float(wrap(np.array(jump))))
        innovation = feature_difference(value, self.state[VALUE, :, None], self.table)
        return innovation, self._assign(self._evidence(innovation, total).sum(2))

    def _evidence(self, innovation: FloatArray, total: FloatArray) -> FloatArray:
        """Log likelihood ratio of each feature, continued against new; 0 where it is missing."""
        misfit = (TAIL + 1) * np.log1p(innovation**2 / (TAIL * total))
        evidence = self.log_span - 0.5 * (misfit + np.log(total))
        evidence[np.isnan(evidence)] = 0
        return evidence

    def _assign(self, evidence: FloatArray) -> tuple[IntArray, IntArray]:
        """The best one-to-one links whose evidence (track, path) beats a birth."""
        benefit = evidence - (LINK_EVIDENCE + FADE_COST * (self.missed > 0))[:, None]
        tracks, paths = linear_sum_assignment(np.maximum(benefit, 0), maximize=True)
        linked = benefit[tracks, paths] > 0
        return tracks[linked], paths[linked]

    def _update(self, tracks: IntArray, innovation: FloatArray, total: FloatArray) -> None:
        """Kalman update. A surprise first widens the track, so that it follows a manoeuvre."""
        state = self.state[:, tracks]
        value, rate, value_variance, cross, rate_variance = state
        innovation[np.isnan(innovation)] = 0
        surprise = np.maximum(innovation**2 / TAIL - total, 0)
        value_variance += surprise
        rate_variance += surprise
        value_gain, rate_gain = state[VALUE_VARIANCE : CROSS + 1] / (total + surprise)
        value += value_gain * innovation
        rate += rate_gain * innovation
        rate_variance -= rate_gain * cross
        state[VALUE_VARIANCE : CROSS + 1] *= 1 - value_gain
        self.state[:, tracks] = state

    def _start(self, value: FloatArray, variance: FloatArray) -> IntArray:
        """Begin a track at each of these paths."""
        state = np.zeros((5, *value.shape))
        state[VALUE], state[VALUE_VARIANCE], state[RATE_VARIANCE] = value, variance, self.drift**2
        number = np.arange(self.born, self.born + len(value))
        self.born += len(value)
        self.state = np.concatenate([self.state, state], axis=1)
        self.number = np.concatenate([self.number, number])
        self.missed = np.concatenate([self.missed, 0 * number])
        return number


def _common_jump(innovation: FloatArray, variance: FloatArray) -> float:
    """The shift on which most of the links agree, the precise ones counting more."""
    innovation = np.nan_to_num(innovation)
    agreement = np.exp(-((innovation[:, None] - innovation) ** 2) / (4 * variance)) / variance**0.5
    weight = agreement[agreement.sum(1).argmax()]
    return float(weight @ innovation / weight.sum())
