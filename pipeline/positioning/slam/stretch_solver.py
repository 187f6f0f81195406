"""Simultaneous localization and mapping of one stretch, from one set of assumptions.

It alternates as expectation-maximization does: explain the paths at the present states, solve the
graph, and learn the noise, the motion and the priors. The clock is the one with the most evidence.
"""

from copy import copy
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ...dtypes import BoolArray, FloatArray, IntArray
from ...numerics.gaussian import Likelihood
from ..association.joint_hypotheses import MOST_DOUBT
from ..association.priors import (
    BLURRED,
    CREDIBLE_LOSS,
    LENGTH_TOLERANCE,
    REFLECTION_LOSS,
    sounding_maximum,
)
from ..association.trials import OBSERVABLE
from ..landmarks import ANCHOR, CLUTTER, IMAGE, Estimate
from ..model import (
    BIAS,
    HEADING,
    HEIGHT,
    OFFSET,
    POSITION,
    RATES,
    SHIFT,
    Clock,
    Model,
    Noise,
    by_station,
)
from ..nuisance import open_unknowns
from ..observations import LENGTH, MOBILE_END, RATE, Observations
from ..ragged import nearest_marked, ranks
from ..rotations import unit
from ..snapshot_fix import snapshot_graph
from ..variance_components import LASTS, fit_noise, lasting_weights
from .candidates import SPREAD
from .graph import ITERATIONS, Graph, Marks
from .growth import grow
from .mapping import GLANCE, JUDGES, ROUGHNESS, Mapper
from .motion import Motion, fit_motion, timed_span
from .seeds import FEWEST_SIGHTINGS, JUMP, Seeds, find_seeds, runs_of
from .unrelated import borne_out

ROUNDS = 8  # of explaining and solving, at most
ATTEMPTS = 4  # runs of doubtful seeds that are tried
SLIGHT_DRIFT = 0.1  # m, root mean square: a free oscillator strays so far within a second
SHARP = 2e-3  # of the range: positions within this read the paths alike
OUTGROWN = 3  # times as many snapshots as decided on the clock, at which that is weighed again
LEAST_SCALE = 0.5  # on the stated deviations: less would drop the paths that show it wrong
BRIEF = 7.0  # nats: in shadow, two brief paths that fix a place may as well have bounced thrice
DECISIVE = 100.0  # nats behind the best clock, at which another is given up


class Slam:
    """The solution of one stretch.

    Attributes:
        model: As given, with the clock, the noise and the priors that the paths ask for.
        estimate: The unknowns, and how each path is explained.
        doubtful: The snapshots that some reading of their paths would place.
        determined: Those whose own paths fix their position, given the map.
        graph: That of the last solve.
        rivals: The solutions under the other clocks that were tried.
        odds: The log posterior of its clock, to compare with theirs.
    """

    def __init__(
        self, paths: Observations, time: FloatArray, model: Model, others: Likelihood
    ) -> None:
        self.paths, self.time, self.others = paths, time, others
        sightings = np.unique(paths.track, return_counts=True)[1]
        share = np.minimum(sightings, LASTS).sum() / max(len(paths), 1)
        share = 1.0 if np.any(model.lasting_std) else share  # see `Graph.calibrated_share`
        self.model = replace(model, noise=replace(model.noise, independence=share))
        size = BIAS + len(model.used) + RATES
        self.estimate = Estimate.empty(len(time), size, paths.track, model.shared)
        self.doubtful, self.determined = np.zeros((2, len(time)), bool)
        self.motion: Motion | None = None
        self.marks: Marks | None = None
        self.rivals: list[Slam] = []
        self.odds = 0.0

    def run(self, given: Seeds | None = None) -> None:
        """Begin from the proven seeds and those `given`, and try others for what is left.

        The first and the last that are `given` also hold the solution in place.
        """
        seeds = self._search(bounces=not self.model.drive)
        # A misread bounce moves a seed along the line of sight, but a new place moves it across.
        way, turning = seeds.state[:, POSITION] - self.paths.origin[0], seeds.state.copy()
        turning[:, POSITION] = unit(way) * np.median(np.linalg.norm(way, axis=1))
        if seeds.leaping and replace(seeds, state=turning).leaping:
            self.model = replace(self.model, drive=False)
            seeds = self._search(bounces=True)
        if not self.model.drive:
            return self._run_unrelated(seeds)
        for run in seeds.runs(seeds.sure):
            proven = seeds.proven[run].sum()
            brief = proven >= max(FEWEST_SIGHTINGS, len(run) / 2) and self._reachable(seeds, run)
            if proven >= LASTS or brief:
                self._adopt(seeds, run)
        if given is not None:
            at = np.flatnonzero(given.proven)
            self._adopt(given, at[~self.estimate.placed[at]])
            at = np.unique(at[[0, -1]])
            self.marks = Marks(at, given.state[at, POSITION], given.covariance[at, :3, :3])
        if self.estimate.placed.any():
            self._settle()
        return self._try_doubtful(seeds)

    def _try_doubtful(self, seeds: Seeds) -> None:
        """Grow from the best runs of what is left, and keep each that the map then bears out."""
        tried = self.estimate.placed | ~np.isin(np.arange(len(self.time)), self.paths.snapshot)
        for attempt in range(ATTEMPTS):
            if (tried := tried | self.estimate.placed).all():
                break
            seeds = seeds if attempt else self._search(bounces=True)
            runs = seeds.runs(~tried & (seeds.doubt < 1)) or seeds.runs(~tried)
            if not self.model.still:  # then no map bears a doubtful one out
                runs = seeds.runs(~tried & (seeds.proven if self.model.clock_free else seeds.sure))
                runs = [run for run in runs if len(run) >= FEWEST_SIGHTINGS]
            if self.estimate.placed.any():
                runs = [
                    run for run in runs if len(run) >= FEWEST_SIGHTINGS or seeds.sure[run].all()
                ]
            if not (runs := [run for run in runs if self._reachable(seeds, run)]):
                break
            trial, before = self._copy(), self.estimate.placed
            trial._adopt(seeds, runs[0])
            trial._settle()
            new = trial.estimate.placed & ~before
            sure = trial.model.still or seeds.sure[runs[0]].all()
            if sure:
                tried[runs[0]] = True
                tried |= trial.estimate.placed & seeds.sure
            # Of many snapshots, a few convince by chance.
            chances = 1 + (~before).sum() / max(new.sum(), 1) / FEWEST_SIGHTINGS
            if sure and trial.identification(new) > np.log(chances**2 / MOST_DOUBT):
                vars(self).update(vars(trial))
            else:
                self.doubtful |= trial.estimate.placed
                self.model = replace(self.model, still=trial.model.still)

    def identification(self, snapshots: BoolArray) -> float:
        """Log odds that these snapshots are where they are placed, and not anywhere else.

        Unknown images of the station explain any track of the right shape. Against that stands the
        lead of the lines of sight, planes and points, less the price of choosing the place.
        """
        estimate, paths = self.estimate, self.paths
        if not (rows := np.flatnonzero(snapshots[paths.snapshot])).size:
            return -np.inf
        sightings, link = np.bincount(paths.track[rows])[paths.track[rows]], paths.link[rows]
        lead = estimate.lead[rows] / np.maximum(sightings, min(snapshots.sum(), JUDGES))
        if self.model.drive:
            own = np.bincount(estimate.parts[rows].ravel() + 1, minlength=len(estimate.map) + 1)
            closes = np.r_[estimate.sightings > own[1:], False][estimate.parts[rows, 0]]
            lead *= self._founders(rows) & ((estimate.kind[rows] < IMAGE) | closes)
        # Nothing that lasts arrives before a line of sight would, but it does at a mirror image.
        slack = GLANCE[1] + JUMP * np.einsum("sii->s", estimate.jitter) ** 0.5
        early = (self.detours()[rows] < -slack[paths.snapshot[rows]]) & (sightings >= JUDGES)
        early &= self._losses(rows) < CREDIBLE_LOSS  # or else its delay has wrapped
        lead = np.bincount(link, lead) @ (np.bincount(link, early) <= snapshots.sum() / JUDGES)
        # One antenna needs lines of sight that no reflection outshines: planes alone fit too many
        # places, and it cannot see that a path bends round an edge.
        sighted = np.sum((estimate.bounces[rows] == 0) & ~(self._losses(rows) > REFLECTION_LOSS))
        if not (paths.known[:, MOBILE_END].any() or sighted > snapshots.sum() / JUDGES):
            return -np.inf
        free = np.setdiff1d(np.flatnonzero(self.model.free(1)), HEIGHT)  # images tell that too
        spread = estimate.covariance[snapshots][:, free][:, :, free]
        way = np.linalg.norm(estimate.state[paths.snapshot, POSITION] - paths.origin, axis=1)
        way = np.median((way + np.nan_to_num(self.detours()))[rows])
        width = np.where(free == HEADING, 1, SPREAD * max(way, 1))
        price = np.linalg.slogdet(spread / np.outer(width, width) + 1e-14 * np.eye(len(free)))[1]
        lasting = np.unique(paths.track[rows][(estimate.bounces[rows] == 1) & (sightings >= LASTS)])
        return float(lead + np.median(price) / 2 - BRIEF * (not sighted and len(lasting) < 2))

    def _founders(self, rows: IntArray) -> BoolArray:
        """The rows of the longest track of each route in plan.

        A path that returns after a fade, or its twin off the ground, would fit at any other place.
        """
        estimate, track = self.estimate, self.paths.track[rows]
        parts = np.where(np.r_[estimate.map.level, True][estimate.parts], -1, estimate.parts)[rows]
        route = np.c_[self.paths.link[rows], np.sort(parts) + 1]
        route = np.ravel_multi_index(route.T, route.max(0) + 1)
        _, run, size = np.unique(route * (track.max() + 1) + track, False, True, True)
        return np.isin(run, run[ranks(route, -size[run]) == 0])

    def _losses(self, rows: IntArray) -> FloatArray:
        """dB by which each is weaker for its length than the best path of its sounding."""
        paths = self.paths
        bias = self.estimate.state[paths.snapshot, BIAS + self.model.slot(paths.link)]
        offset = by_station(self.estimate.shared)[paths.link, OFFSET]
        length = np.where(paths.known[:, LENGTH], paths.value[:, LENGTH] - bias - offset, 1)
        level = paths.level + 20 * np.log10(abs(length) + 1e-9)
        return (sounding_maximum(paths, np.where(paths.firm, level, np.nan)) - level)[rows]

    def finish(self) -> None:
        """Explain the single bounces that no track accounts for, and solve the whole drive."""
        estimate = self.estimate
        if self.model.still and self.model.drive:
            left = estimate.placed[self.paths.snapshot] & (estimate.kind == CLUTTER)
            Mapper(self.paths, self.model, estimate).explain(np.flatnonzero(left), alone=True)
        self.solve(ITERATIONS, whole=True)

    def detours(self) -> FloatArray:
        """How much longer each path is than a line of sight would be, m, or NaN."""
        paths = self.paths.corrected(self.estimate.shared)
        state = self.estimate.state[paths.snapshot]
        bias = state[np.arange(len(paths)), BIAS + self.model.slot(paths.link)]
        distance = np.linalg.norm(state[:, POSITION] - paths.origin, axis=1)
        return np.where(paths.known[:, LENGTH], paths.value[:, LENGTH] - bias - distance, np.nan)

    def solve(self, iterations: int = 3, *, whole: bool = False, robust: bool = True) -> None:
        """Optimize the placed snapshots, or the `whole` drive from the first to the last."""
        estimate, model, motion = self.estimate, self.model, self.motion
        active = estimate.placed.copy()
        if whole and motion is not None and (span := timed_span(self.time, active)):
            active[span] = True
            motion = replace(motion, doppler=bool(self.paths.known[:, RATE].any()))
        self.graph = graph = Graph(
            self.paths, model, estimate, active, motion=motion, marks=self.marks
        )
        graph.robust = robust
        graph.optimize(iterations, self.others, open_unknowns(model))
        self.model = replace(model, prior_std=graph.shared.prior_std, shared=estimate.shared)

    def _search(self, *, bounces: bool) -> Seeds:
        paths = replace(self.paths, slot=self.model.slot(self.paths.link))
        paths = paths.corrected(self.estimate.shared)
        seeds = find_seeds(paths, self.model, ~self.estimate.placed, bounces=bounces)
        self.doubtful |= seeds.determined
        return seeds

    def _copy(self) -> "Slam":
        other = copy(self)
        other.estimate = self.estimate.copy()
        return other

    def _adopt(self, seeds: Seeds, at: IntArray) -> None:
        estimate, size = self.estimate, seeds.state.shape[1]
        estimate.state[at], estimate.covariance[at], estimate.placed[at] = 0, 0, True
        estimate.state[at, :size] = seeds.state[at]
        estimate.covariance[at, :size, :size] = seeds.covariance[at]
        estimate.jitter[at] = estimate.covariance[at]

    def _reachable(self, seeds: Seeds, run: IntArray) -> bool:
        """Whether the mobile can have come to a run from the placed snapshots around it."""
        estimate, index = self.estimate, np.arange(len(self.time))
        placed, position = estimate.placed, estimate.state[:, POSITION]
        steps = np.linalg.norm(np.diff(position, axis=0), axis=1)[placed[1:] & placed[:-1]]
        if not len(steps):
            return True
        ends = run[[0, -1]]
        near = nearest_marked(0 * index, placed, index)[ends]
        std = np.einsum("sii->s", seeds.covariance[ends][:, POSITION, POSITION]) ** 0.5
        slack = JUMP * (np.hypot(std, estimate.position_std[near]) + np.median(steps))
        distance = np.linalg.norm(seeds.state[ends, POSITION] - position[near], axis=1)
        return bool((distance < 2 * np.median(steps) * abs(ends - near) + slack).all())

    def _run_unrelated(self, seeds: Seeds) -> None:
        """Map from the sure snapshots, and keep those others that the map bears out."""
        if not self.paths.known[:, LENGTH].any():  # then only its ellipse can doubt a position
            seeds = replace(
                seeds, doubt=np.zeros(len(self.time)), determined=np.isfinite(seeds.doubt)
            )
        self._adopt(seeds, np.flatnonzero(seeds.sure if seeds.sure.any() else seeds.determined))
        if not self.estimate.placed.any():
            return
        self._refine()
        self._choose_clock()
        sure, estimate = seeds.sure, self.estimate
        if (left := ~estimate.placed).any():
            seeds = self._search(bounces=True)
            self._adopt(seeds, np.flatnonzero(seeds.determined))
            sure = np.where(left, seeds.sure, sure)
        self._explain()
        estimate.placed &= borne_out(estimate, self.paths, sure, self.detours())
        estimate.forget(~estimate.placed[self.paths.snapshot])
        self.solve()

    def _settle(self) -> None:
        """Refine what is placed, choose its clock, and grow it, unless the scene proves to move."""
        if not hasattr(self, "graph"):
            self._fit_motion(self.estimate)
        self._refine()
        if not self.estimate.placed.any():
            return
        self._choose_clock()
        start = self._copy()
        if not self._moving():
            self._grow()
            self._mend_leaps()
        if self._moving():
            vars(self).update(vars(start), model=replace(start.model, still=False))
            self._settle()

    def _moving(self) -> bool:
        """Whether the scene was taken as still, and lasting landmarks explain too little of it.

        A bare anchor counts half, since the track can bend to follow one that moves.
        """
        estimate, paths = self.estimate, self.paths
        rows = np.flatnonzero(estimate.placed[paths.snapshot] & (estimate.bounces != 0))
        rows = rows[np.bincount(paths.track[rows])[paths.track[rows]] >= 2 * JUDGES]
        rows = rows[paths.blur[rows].max(1) < BLURRED]
        lasting = np.r_[estimate.sightings, 0][estimate.parts[rows, 0]] >= JUDGES
        return self.model.still and lasting @ (2 - (estimate.kind[rows] == ANCHOR)) < len(rows)

    def _grow(self) -> None:
        before = self.estimate.placed.sum()
        if self.motion is not None:
            grow(self.paths, self.model, self.estimate, self.motion)
        if (after := self.estimate.placed.sum()) > before:
            self._learn(noise=False)
            self.solve()
            self._refine()
            decided = all(each.odds < self.odds - DECISIVE / 2 for each in self.rivals)
            if after > before + FEWEST_SIGHTINGS and not (decided and after < OUTGROWN * before):
                self._choose_clock()

    def _mend_leaps(self) -> None:
        """Grow the longest run over the others, and keep that if it explains the paths better."""
        estimate, before = self.estimate, self.estimate.placed
        runs = runs_of(np.flatnonzero(before), estimate.state, estimate.jitter)
        if any(later[0] - run[-1] == 1 for run, later in pairwise(runs)):
            trial = self._copy()
            trial.estimate.placed &= np.isin(np.arange(len(before)), max(runs, key=len))
            trial.estimate.forget(~trial.estimate.placed[self.paths.snapshot])
            trial._grow()
            if trial.identification(trial.estimate.placed) > self.identification(before):
                vars(self).update(vars(trial))

    def _explain(self) -> None:
        self.estimate.piece[:] = self.paths.track
        rows = np.flatnonzero(self.estimate.placed[self.paths.snapshot])
        Mapper(self.paths, self.model, self.estimate).explain(rows)

    def _refine(self) -> None:
        """Explain, solve and learn, until the noise and the states stay as they are."""
        estimate, at = self.estimate, self.paths.snapshot
        for _ in range(ROUNDS):
            noise, before = self.model.noise, estimate.copy()
            self._explain()
            estimate.placed &= np.bincount(at, estimate.kind != CLUTTER, len(self.time)) > 0
            self.solve()
            counting = np.median(np.r_[estimate.weight[self.graph.rows], 1])
            estimate.placed &= estimate.position_std * counting**0.5 < self.graph.range
            estimate.forget(~estimate.placed[at])
            if not estimate.placed.any():
                return
            self._learn()
            now = self.model.noise
            steady = np.allclose(now.angle_floor, noise.angle_floor, 0.5, ROUGHNESS[0])
            steady &= np.allclose(now.length_floor, noise.length_floor, 0.5, ROUGHNESS[1])
            steady &= (now.scale, now.exponent) == (noise.scale, noise.exponent)
            if steady and self._like(before):
                break

    def _like(self, before: Estimate) -> bool:
        """Whether the positions have changed too little for any path to be read otherwise."""
        estimate, placed = self.estimate, self.estimate.placed
        way = np.linalg.norm((estimate.state - before.state)[placed, POSITION], axis=1)
        moved, std = np.median(way), np.median(before.position_std[placed])
        gain = np.median((before.position_std / (estimate.position_std + 1e-300))[placed])
        return bool(max(moved, std) < SHARP * self.graph.range or (gain < 2 and moved < std))

    def _learn(self, *, noise: bool = True) -> None:
        """The noise, the motion and the jitter, from what each snapshot says given the map."""
        estimate, alone = self.estimate, self.estimate.copy()
        brief = estimate.sightings < FEWEST_SIGHTINGS
        graph = Graph(self.paths, self.model, alone, estimate.placed, free_parts=brief)
        graph.optimize(1)
        own, whole = (each.covariance[estimate.placed] for each in (alone, estimate))
        total = own + whole + np.eye(own.shape[1]) * (np.einsum("sii->si", own) == 0)[:, None]
        estimate.jitter[estimate.placed] = own @ np.linalg.solve(total, whole)
        self.determined = estimate.placed & (alone.position_std < OBSERVABLE * graph.range)
        if noise and not (self.model.rigid and self.model.still):  # or it hides what moves
            self.model = replace(self.model, noise=self._own_noise(fit_noise(graph)))
            estimate.weight[graph.rows] = lasting_weights(graph, self.model.noise)
        self._fit_motion(alone)

    def _own_noise(self, noise: Noise) -> Noise:
        """No more than each snapshot's paths show by themselves; the rest is the map's fault."""
        noise = replace(noise, scale=max(noise.scale, LEAST_SCALE))
        if noise.scale <= 1 and not (noise.angle_floor.any() or noise.length_floor):
            return noise
        graph = snapshot_graph(self.paths, self.model, self.estimate)
        if graph.used.sum() - graph.count < self.estimate.placed.sum():
            return noise
        graph.optimize(2)
        own = fit_noise(graph)
        own = replace(own, scale=max(own.scale, LEAST_SCALE))
        names = ("scale", "angle_floor", "length_floor")
        return replace(noise, **{k: np.minimum(vars(noise)[k], vars(own)[k]) for k in names})

    def _fit_motion(self, alone: Estimate) -> None:
        placed, state = self.estimate.placed, self.estimate.state
        found = fit_motion(self.time, alone.state, alone.covariance, placed, self.model)
        self.motion = found and found[0]
        if found:
            state[~placed], state[:, -RATES:] = found[1][~placed], found[1][:, -RATES:]

    def _choose_clock(self) -> None:
        """Take the clock with the most evidence, and read the paths anew if that moves them."""
        clocks, own = list(self.model.clocks), self.model.clock
        if len(clocks) < 2 or not self.estimate.placed.any():
            return
        self.solve(1)
        self.odds = self.graph.evidence() + self.model.clocks[own]
        found, place = [self._copy()], clocks.index(own)
        if own != "unknown" and not self.model.noise.length_floor:
            clocks = [each for each in clocks if each != "unknown"]  # it would leave one
        for way in (clocks[:place][::-1], clocks[place + 1 :]):
            last = self
            for clock in way:
                found.append(last := last._with_clock(clock))
                if last.odds < max(each.odds for each in found) - DECISIVE:
                    break
        by_clock = {each.model.clock: each for each in found}
        if (drift := by_clock.get("drift")) and (known := by_clock.get("known")):
            # Lasting errors and moving reflectors mimic a slight drift, so that stays a rival.
            stray = np.std(drift.estimate.state[self.estimate.placed, BIAS])
            if stray < SLIGHT_DRIFT:
                drift.odds = min(
                    drift.odds, known.odds - (1 if stray > LENGTH_TOLERANCE else DECISIVE)
                )
        best = max(found, key=lambda each: each.odds)
        if best.model.clock != own:
            vars(self).update(vars(best))
        self.odds = best.odds
        self.rivals = [each for each in found if each is not best]
        freer = clocks.index(best.model.clock) > place
        if freer or (best is not found[0] and not self._like(found[0].estimate)):
            self._refine()
        self.model = replace(self.model, shifting=True)

    def _with_clock(self, clock: Clock) -> "Slam":
        """The same paths under another clock, in which the graph is nearly linear."""
        other = self._copy()
        estimate, other.rivals = other.estimate, []
        estimate.state[:, BIAS:-RATES], estimate.state[:, -1] = 0, 0
        by_station(estimate.shared)[:, OFFSET] = 0
        # Or else a station would move to its image, if a reflection has passed for its direct path.
        shifted = bool(by_station(estimate.shared)[:, SHIFT].any())
        other.model = replace(self.model, clock=clock, shifting=shifted)
        other.motion = self.motion and replace(self.motion, density=self.motion.density[:, :3])
        other.solve(1, robust=False)
        if clock == "drift" and self.motion:
            other._learn(noise=False)
            density = np.c_[
                self.motion.density[:, :3], (other.motion or self.motion).density[:, -1]
            ]
            other.motion = replace(self.motion, density=density)
            other.solve(1)
        if clock != "known" and not other._like(self.estimate):  # then it is not linear
            other.solve(ITERATIONS)
        other.odds = other.graph.evidence() + self.model.clocks[clock]
        return other
