"""Radio odometry: carry the mobile from placed snapshots into shadow, by its paths alone.

However often a path was reflected, it shortens by the mobile's step along its direction of
arrival. An extended Kalman filter holds the mobile's state, and each track's direction and length;
in these polar coordinates the measurements stay linear though an anchor is metres uncertain
sideways. It only finds a start for the graph, and which sightings share an anchor.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...dtypes import BoolArray, FloatArray, IntArray
from ..association.trials import OBSERVABLE
from ..measurement_model import ANCHOR, GATES, floored
from ..model import BIAS, DRIFT, POSITION, RATES, VELOCITY, Model
from ..observations import LENGTH, MOBILE_END, Observations
from ..rotations import dot
from .graph import Estimate
from .landmarks import FEWEST_SIGHTINGS, is_mapped, mappable
from .motion import Motion

LEAD = 2 * FEWEST_SIGHTINGS  # placed snapshots in which the filter learns its first tracks
WANDER = 1e-3  # rad per root metre by which a direction strays, as walls are not quite flat
SWERVES = (0.03, 1.0)  # of the speed: its least change in a step, and that at a corner
CHECKED = 0.3  # of the speed: how well the paths must know the velocity after a corner
MEASURED = slice(MOBILE_END.start, LENGTH + 1)
PER_TRACK = 4  # a direction and a length


@dataclass(frozen=True, eq=False, kw_only=True)
class Followed:
    """The snapshots of a gap that the filter reached.

    Attributes:
        snapshot: (snapshot,).
        state: (snapshot, state).
        pieces: The rows of each run of a track that one anchor explains.
        anchors: Those, m, (piece, 3); NaN where the side of the array stayed open.
    """

    snapshot: IntArray
    state: FloatArray
    pieces: list[list[int]]
    anchors: FloatArray

    def enter(
        self, paths: Observations, estimate: Estimate, placed: BoolArray, piece: IntArray
    ) -> None:
        """Place them, and number each path's `piece`, which keeps its landmark or gets one."""
        estimate.state[self.snapshot] = self.state
        new, mapped = np.isin(paths.snapshot, self.snapshot), is_mapped(estimate)
        piece[new] = piece.max() + 1 + np.arange(new.sum())
        for each, anchor in zip(self.pieces, self.anchors, strict=True):
            rows = np.array(each)
            own, old = rows[new[rows]], rows[mapped[rows]]
            if len(own) and len(old) and np.isfinite(anchor[0]):
                source = old[abs(paths.snapshot[old] - paths.snapshot[own[0]]).argmin()]
                for values in (estimate.kind, estimate.landmark, piece):
                    values[own] = values[source]
            elif len(own) and len(rows) >= FEWEST_SIGHTINGS:
                rows = rows[new[rows] | placed[paths.snapshot[rows]] & ~mapped[rows]]
                piece[rows] = piece[own[0]]
                if np.isfinite(anchor[0]):
                    estimate.kind[rows], estimate.landmark[rows] = ANCHOR, own[0]
                    estimate.point[own[0]] = anchor
        placed[self.snapshot] = True


def gaps(placed: BoolArray) -> Iterator[IntArray]:
    """Each run of other snapshots with the placed ones around it: forwards, then backwards."""
    for order in (np.arange(len(placed)), np.arange(len(placed))[::-1]):
        edges = np.flatnonzero(np.diff(placed[order], prepend=True, append=True))
        for before, start, stop in zip(
            np.r_[0, edges[1::2]], edges[::2], edges[1::2], strict=False
        ):
            if start:
                yield order[max(start - LEAD, before) : stop + 1]


class Odometer:
    """The filter, on the paths of one stretch. The heading must be known."""

    def __init__(self, paths: Observations, model: Model, motion: Motion) -> None:
        known = paths.known[:, MEASURED]
        self.rows = np.flatnonzero(mappable(paths) & known[:, 0] & (known[:, 1] | model.planar))
        self.paths = paths = paths.take(self.rows)
        self.start = np.searchsorted(paths.snapshot, np.arange(len(motion.interval) + 2)).tolist()
        self.model, self.motion = model, motion
        self.density = np.zeros(RATES)  # without what the graph allows for in outages
        self.density[: motion.density.shape[1]] = motion.density.min(0)
        known = paths.known[:, MEASURED]
        self.value, self.design = paths.value[:, MEASURED], np.zeros((len(paths), 3, PER_TRACK))
        self.design[:, :2, :3], self.design[:, 2, 3] = paths.axes[:, 1] * known[:, :2, None], 1
        noise = floored(paths, model.noise.angle_floor)[:, MEASURED, MEASURED]
        self.noise = np.where(known[:, None] & known[..., None], noise, np.eye(3))
        self.sides = paths.sides()[:, 1]

    def follow(self, order: IntArray, estimate: Estimate, placed: BoolArray) -> Followed | None:
        """Go through snapshots that begin with placed ones. None if it misses one of those."""
        self._begin(estimate.state[order[0]])
        states, reached = [], 0
        for index, at in enumerate(order.tolist()):
            rows = np.arange(*self.start[at : at + 2])
            held = (estimate.state[at], estimate.covariance[at]) if placed[at] else None
            seen = self._step(order[max(index - 1, 0)], at, rows, held)
            if seen is None:
                leading = index and placed[order[:index]].all()
                return self.follow(order[index:], estimate, placed) if leading else None
            self._admit([row for row in rows.tolist() if row not in seen])
            states.append(self.x[: self.size].copy())
            offset = self.x[POSITION] - self.paths.origin[rows[:1]]
            if (self.p[POSITION, POSITION].trace() > OBSERVABLE**2 * dot(offset, offset)).any():
                break
            clocks = len(set(self.paths.slot[seen])) * (self.model.clock == "unknown")
            reached = index + 1 if len(seen) > clocks else reached
        self._drop(np.ones(len(self.track), bool))
        self.ended += [(piece, np.full(3, np.nan)) for piece, _, _ in self.waiting.values()]
        fresh = ~placed[order[:reached]]
        return Followed(
            snapshot=order[:reached][fresh],
            state=np.array(states)[:reached][fresh],
            pieces=[self.rows[each].tolist() for each, _ in self.ended],
            anchors=np.array([anchor for _, anchor in self.ended]).reshape(-1, 3),
        )

    def _begin(self, state: FloatArray) -> None:
        """Start where nothing is known but the mobile's speed."""
        self.free = np.zeros(len(state), bool)
        self.free[:-RATES] = self.model.free(len(state) - BIAS - RATES)
        self.moving = np.append(self.free[POSITION], True)  # of the rates
        self.size, self.x, self.time = len(state), state.copy(), 0.0
        self.speed = max(float(np.linalg.norm(state[VELOCITY])), 1e-3 / self.motion.step)
        variance = 1.0 * self.free
        variance[VELOCITY] = self.speed**2 * self.free[POSITION]
        variance[DRIFT] = self.speed**2 * (self.model.clock == "drift")
        self.p, self.track = np.diag(variance), np.zeros(0, int)
        self.pieces: list[list[int]] = []
        self.ended: list[tuple[list[int], FloatArray]] = []
        self.waiting: dict[int, tuple[list[int], FloatArray, float]] = {}  # since state and time

    @property
    def _tracks(self) -> FloatArray:
        return self.x[self.size :].reshape(-1, PER_TRACK)

    def _step(
        self, before: int, at: int, rows: IntArray, held: tuple[FloatArray, FloatArray] | None
    ) -> list[int] | None:
        """Predict and update; return the rows that agree, or None if the `held` state does not.

        A track that the others contradict ends. If that is many of them, the mobile has swerved.
        """
        interval = self.motion.interval[min(before, at, len(self.motion.interval) - 1)]
        change, saved = self.density * interval, (self.x, self.p)
        self.time += interval * (at - before)
        tried = []
        for swerve in SWERVES:
            self.x, self.p = saved[0].copy(), saved[1].copy()
            change[:2] = np.maximum(change[:2], (swerve * self.speed) ** 2)
            self._predict(interval * (at - before), change, rows)
            sound = held is None or self._hold(*held)
            own, places, agree = self._update(rows)
            tried.append((self.x, self.p, sound, agree))
            if sound and 3 * (~agree).sum() <= len(own):
                break
        # A swerve that nothing checks would explain any track that passes to another path.
        spread = self.p[
            self.size - RATES : self.size - 2, self.size - RATES : self.size - 2
        ].trace()
        if held is None and not (agree.all() and spread < (CHECKED * self.speed) ** 2):
            self.x, self.p, sound, agree = tried[0]
        for place, row in zip(places[agree].tolist(), own[agree].tolist(), strict=True):
            self.pieces[place].append(row)
        ended = abs(self.paths.snapshot[[each[-1] for each in self.pieces]] - at) > LEAD
        ended[places[~agree]] = True
        self._drop(ended)
        return own[agree].tolist() if sound else None

    def _predict(self, interval: float, change: FloatArray, rows: IntArray) -> None:
        """Let the rates `change` by these variances, and move at them."""
        size, tracks, p = self.size, self._tracks, self.p
        rates, count = np.arange(size - RATES, size), len(tracks)
        p[rates, rates] += change * self.moving
        move, direction = self.x[VELOCITY.start + size : size - 1] * interval, tracks[:, :3]
        across = np.eye(3) - direction[:, :, None] * direction[:, None]
        slope, first = np.eye(len(p)), size + PER_TRACK * np.arange(count)[:, None]
        slope[[0, 1, 2, BIAS], rates] = interval
        by_move = np.concatenate([across / tracks[:, 3, None, None], direction[:, None]], axis=1)
        slope[size:, rates[:3]] = -interval * by_move.reshape(-1, 3)
        slope[first + 3, first + np.arange(3)] = -across @ move
        self.p = p = slope @ p @ slope.T
        own = first + np.arange(3)
        p[own[..., None], own[:, None]] += WANDER**2 * np.sqrt(move @ move) * across
        leg = direction * tracks[:, 3:] - move
        tracks[:, 3] = np.sqrt(dot(leg, leg))
        tracks[:, :3] = leg / tracks[:, 3:]
        self.x[POSITION] += move
        self.x[BIAS] += self.x[size - 1] * interval * (self.model.clock == "drift")
        if self.model.clock == "unknown":  # each bias is new, and one of its tracks suggests it
            clocks = np.arange(BIAS, size - RATES)
            p[clocks], p[:, clocks] = 0, 0
            p[clocks, clocks] = 1e3
            own, _, _, gap = self._innovation(rows)
            self.x[BIAS + self.paths.slot[own]] += gap[:, 2]

    def _innovation(self, rows: IntArray) -> tuple[IntArray, IntArray, FloatArray, FloatArray]:
        """The rows whose tracks are held, the places of those, Jacobians and innovations."""
        which, places = np.nonzero(self.paths.track[rows, None] == self.track)
        own, index = rows[which], np.arange(len(which))
        design = np.zeros((len(own), len(self.x), 3))
        columns = self.size + PER_TRACK * places[:, None] + np.arange(PER_TRACK)
        design[index[:, None], columns] = self.design[own].mT
        design[index, BIAS + self.paths.slot[own], 2] = 1
        return own, places, design.mT, self.value[own] - self.x @ design

    def _correct(self, cross: FloatArray, inverse: FloatArray, gap: FloatArray) -> None:
        gain = cross.T @ inverse
        self.x += gain @ gap
        self.p -= gain @ cross
        self.p = (self.p + self.p.T) / 2
        direction = self._tracks[:, :3]
        direction /= np.sqrt(dot(direction, direction))[:, None]

    def _hold(self, state: FloatArray, covariance: FloatArray) -> bool:
        """Take in a placed snapshot's state, unless it contradicts the prediction."""
        free = np.flatnonzero(self.free)
        gap, noise = state[free] - self.x[free], covariance[free][:, free]
        inverse = np.linalg.inv(self.p[free][:, free] + noise + (WANDER**2) * np.eye(len(free)))
        self._correct(self.p[free], inverse, gap)
        return bool(gap @ inverse @ gap < 10 * GATES[3])

    def _update(self, rows: IntArray) -> tuple[IntArray, IntArray, BoolArray]:
        """Take in the held tracks that pass a leave-one-out test: rows, places, and which do."""
        own, places, design, gap = self._innovation(rows)
        agree, design = np.ones(len(own), bool), design.reshape(-1, len(self.x))
        cross, blocks = design @ self.p, (len(own), 3, len(own), 3)
        total = cross @ design.T
        np.einsum("iaib->iab", total.reshape(blocks))[:] += self.noise[own]
        while agree.any():
            inverse = np.linalg.inv(total)
            pull = (inverse @ gap.ravel()).reshape(-1, 3, 1)
            left = np.linalg.solve(np.einsum("iaib->iab", inverse.reshape(blocks)), pull)
            misfit = (pull * left).sum((1, 2))
            if not misfit[worst := int(misfit.argmax())] > GATES[3]:
                self._correct(cross, inverse, gap.ravel())
                break
            out = slice(3 * worst, 3 * worst + 3)
            agree[worst], gap[worst], cross[out], total[out], total[:, out] = False, 0, 0, 0, 0
            total[out, out] = np.eye(3)
        return own, places, agree

    def _drop(self, ended: BoolArray) -> None:
        if ended.any():
            anchors = self.x[POSITION] + self._tracks[:, :3] * self._tracks[:, 3:]
            self.ended += [(self.pieces[k], anchors[k]) for k in np.flatnonzero(ended)]
            self.pieces = [each for each, gone in zip(self.pieces, ended, strict=True) if not gone]
            kept = np.concatenate([np.ones(self.size, bool), np.repeat(~ended, PER_TRACK)])
            self.x, self.p, self.track = self.x[kept], self.p[kept][:, kept], self.track[~ended]

    def _admit(self, rows: list[int]) -> None:
        """Hold the tracks that the motion since their first sighting explains from one side."""
        paths, state, size = self.paths, self.x[: self.size].copy(), self.size
        for row in rows:
            track, slot = int(paths.track[row]), BIAS + paths.slot[row]
            if self.p[slot, slot] > 1 and self.model.clock == "unknown":
                continue
            piece, then, time = self.waiting.setdefault(track, ([], state, self.time))
            piece.append(row)
            if (before := piece[0]) == row:
                continue
            move, span = state[POSITION] - then[POSITION], self.time - time
            length = self.value[before, 2] - then[BIAS + paths.slot[before]]
            leg = length * self.sides[before, :, 0] - move
            reach, expected, slope = np.sqrt(dot(leg, leg)), np.empty((2, 4)), np.full((2, 4), span)
            expected[:, :3], expected[:, 3] = leg / reach[:, None], reach + state[slot]
            gap = self.value[row] - expected @ self.design[row].T
            slope[:, :3] *= -expected[:, :3]
            variance = np.array([(self.noise[row] + self.noise[before]).diagonal()] * 2)
            variance[:, :2] += move @ move / length**2
            variance[:, 2] += dot(slope @ self.p[size - RATES : size, size - RATES : size], slope)
            variance[:, 2] += ((self.sides[before, :, 1:] @ move) ** 2).sum(1)
            variance[:, 2] += 2 * self.p[slot, slot] * (self.model.clock == "unknown")
            misfit = (gap**2 / variance).sum(1)
            if misfit.min() > GATES[3]:
                self.waiting[track] = [row], state, self.time
            elif abs(misfit[0] - misfit[1]) > GATES[1] or not paths.folded[row, 1]:
                del self.waiting[track]
                toward = self.sides[row, :, 0] @ leg[misfit.argmin()]
                self._add(row, self.sides[row, toward.argmax()], slot)
                self.pieces.append(piece)

    def _add(self, row: int, vectors: FloatArray, slot: int) -> None:
        count, floor = len(self.x), self.model.noise.angle_floor[self.paths.link[row]]
        p = np.zeros((count + PER_TRACK,) * 2)
        p[:count, :count], p[-1, :count], p[:count, -1] = self.p, -self.p[slot], -self.p[slot]
        p[count:-1, count:-1] = vectors[1:].T @ vectors[1:]
        p[count:-1, count:-1] += floor**2 * (np.eye(3) - np.outer(vectors[0], vectors[0]))
        p[-1, -1] = self.noise[row, 2, 2] + self.p[slot, slot]
        self.x = np.concatenate([self.x, vectors[0], [self.value[row, 2] - self.x[slot]]])
        self.p, self.track = p, np.append(self.track, self.paths.track[row])
