"""Simultaneous localization and mapping of the snapshots that are placed.

It alternates as expectation-maximization does: explain the paths at the present states, solve the
graph, and learn the noise, the motion and the priors.
"""

from copy import copy
from dataclasses import replace

import numpy as np

from ...dtypes import FloatArray, IntArray
from ...numerics.gaussian import Likelihood
from ..association.trials import OBSERVABLE
from ..glint import BIASED, edge_bends, seen_glint, twin_offsets
from ..landmarks import CLUTTER, Estimate
from ..measurement_model import RESIDUAL, covariances
from ..model import BIAS, POSITION, RATES, SHIFT, Model, Noise, by_station
from ..nuisance import BY_EYE, open_unknowns
from ..observations import LENGTH, MOBILE_END, RATE, Observations
from ..snapshot_fix import snapshot_graph
from ..variance_components import LASTS, fit_noise, lasting_weights
from .graph import ITERATIONS, Graph, Marks
from .mapping import JUDGES, ROUGHNESS, Mapper
from .motion import Motion, fit_motion, timed_span
from .seeds import Seeds

ROUNDS = 8  # of explaining and solving, at most
SHARP = 2e-3  # of the range: positions within this read the paths alike
LEAST_SCALE = 0.5  # on the stated deviations: less would drop the paths that show it wrong


class Slam:
    """The solution of one stretch.

    Attributes:
        model: As given, with the clock, the noise and the priors that the paths ask for.
        estimate: The unknowns, and how each path is explained.
        doubtful: The snapshots that some reading of their paths would place.
        determined: Those whose own paths fix their position, given the map, or that an aid holds.
        final_weight: The most that each path counts in the last solve; see `lasting_weights`.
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
        self.final_weight = np.ones(len(paths))
        self.motion: Motion | None = None
        self.marks: Marks | None = None
        self.rivals: list[Slam] = []
        self.odds = 0.0

    def finish(self) -> None:
        """Explain the single bounces that no track accounts for, and solve the whole drive."""
        estimate = self.estimate
        if self.model.still and self.model.drive:
            left = estimate.placed[self.paths.snapshot] & (estimate.kind == CLUTTER)
            Mapper(self.paths, self.model, estimate).explain(np.flatnonzero(left), alone=True)
        estimate.weight[:] = np.minimum(estimate.weight, self.final_weight)
        self.solve(ITERATIONS, whole=True)

    def detours(self) -> FloatArray:
        """How much longer each path is than a line of sight would be, m, or NaN."""
        paths = self.paths.corrected(self.estimate.shared)
        state = self.estimate.state[paths.snapshot]
        bias = state[np.arange(len(paths)), BIAS + self.model.slot(paths.link)]
        distance = np.linalg.norm(state[:, POSITION] - paths.origin, axis=1)
        return np.where(paths.known[:, LENGTH], paths.value[:, LENGTH] - bias - distance, np.nan)

    def score(self) -> float:
        """Log odds of all paths as they are explained, against their being clutter."""
        return Mapper(self.paths, self.model, self.estimate).score()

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

    def copy(self) -> "Slam":
        """One to try something on."""
        other = copy(self)
        other.estimate = self.estimate.copy()
        return other

    def become(self, other: "Slam") -> None:
        """Take over a copy's solution."""
        vars(self).update(vars(other))

    def adopt(self, seeds: Seeds, at: IntArray) -> None:
        """Place some snapshots where their seeds are."""
        estimate, size = self.estimate, seeds.state.shape[1]
        estimate.state[at], estimate.covariance[at], estimate.placed[at] = 0, 0, True
        estimate.state[at, :size] = seeds.state[at]
        estimate.covariance[at, :size, :size] = seeds.covariance[at]
        estimate.jitter[at] = estimate.covariance[at]

    def explain(self) -> None:
        """Map anew from the placed snapshots."""
        self.estimate.piece[:] = self.paths.track
        rows = np.flatnonzero(self.estimate.placed[self.paths.snapshot])
        # Only walls and floors tell one antenna of a station's tilt, so at first they may lean.
        unseen = not (hasattr(self, "graph") or self.paths.known[:, MOBILE_END].any())
        Mapper(self.paths, self.model, self.estimate, BY_EYE * unseen).explain(rows)

    def refine(self) -> None:
        """Explain, solve and learn, until the noise and the states stay as they are.

        The stations stay in place at first, since they would follow the paths that are misread.
        """
        estimate, at, shifting = self.estimate, self.paths.snapshot, self.model.shifting
        fresh = not (hasattr(self, "graph") or by_station(estimate.shared)[:, SHIFT].any())
        for turn in range(ROUNDS):
            held = fresh and turn < 2 and self.model.used.sum() > 1
            self.model = replace(self.model, shifting=shifting and not held)
            noise, before = self.model.noise, estimate.copy()
            self.explain()
            estimate.placed &= np.bincount(at, estimate.kind != CLUTTER, len(self.time)) > 0
            self.solve()
            self.model = replace(self.model, shifting=shifting)
            counting = np.median(np.r_[estimate.weight[self.graph.rows], 1])
            estimate.placed &= estimate.position_std * counting**0.5 < self.graph.range
            estimate.forget(~estimate.placed[at])
            if not estimate.placed.any():
                return
            self.learn()
            now = self.model.noise
            steady = np.allclose(now.angle_floor, noise.angle_floor, 0.5, ROUGHNESS[0])
            steady &= np.allclose(now.length_floor, noise.length_floor, 0.5, ROUGHNESS[1])
            steady &= (now.scale, now.exponent) == (noise.scale, noise.exponent)
            steady &= not (held and (now.angle_floor.any() or now.length_floor))
            if steady and self.like(before):
                break

    def like(self, before: Estimate) -> bool:
        """Whether the positions have changed too little for any path to be read otherwise."""
        estimate, placed = self.estimate, self.estimate.placed
        way = np.linalg.norm((estimate.state - before.state)[placed, POSITION], axis=1)
        moved, std = np.median(way), np.median(before.position_std[placed])
        gain = np.median((before.position_std / (estimate.position_std + 1e-300))[placed])
        return bool(max(moved, std) < SHARP * self.graph.range or (gain < 2 and moved < std))

    def learn(self, *, noise: bool = True, drive: Motion | None = None) -> None:
        """The noise, the motion and the jitter, from what each snapshot says given the map.

        With a `drive`, only the clock's motion is new.
        """
        estimate = self.estimate
        if noise and self.model.drive:
            self._learn_glint()
        alone, brief = estimate.copy(), estimate.sightings < JUDGES
        alone.repeats[:] = 1
        graph = Graph(self.paths, self.model, alone, estimate.placed, free_parts=brief)
        graph.optimize(1)
        own, whole = (each.covariance[estimate.placed] for each in (alone, estimate))
        total = own + whole + np.eye(own.shape[1]) * (np.einsum("sii->si", own) == 0)[:, None]
        estimate.jitter[estimate.placed] = own @ np.linalg.solve(total, whole)
        self.determined = estimate.placed & (alone.position_std < OBSERVABLE * graph.range)
        # A lone track may have passed to another path, and nothing would show it.
        lasting = np.r_[estimate.sightings >= LASTS, False][estimate.parts[:, 0]]
        witnesses = lasting + 2 * (estimate.bounces == 0)
        self.determined &= np.bincount(self.paths.snapshot, witnesses, len(self.time)) > 1
        if noise and not (self.model.rigid and self.model.still):  # or it hides what moves
            self.model = replace(self.model, noise=self._own_noise(fit_noise(graph)))
            now, final = lasting_weights(graph, self.model.noise)
            self.final_weight = np.ones(len(self.paths))
            estimate.weight[graph.rows], self.final_weight[graph.rows] = now, final
        self.fit_motion(alone, drive)

    def _learn_glint(self) -> None:
        estimate, graph = self.estimate, self.graph
        offset = twin_offsets(graph.corrected, self.model, estimate)
        residual = graph.linearized(white=False)[..., RESIDUAL]
        both, bare = np.stack([offset, residual], 2), covariances(graph.paths, self.model.noise)
        piece = estimate.piece[graph.rows]
        glint = offset * seen_glint(both, bare, graph.used, piece)[:, None]
        # Under a free heading, `observe` has allowed for a bend at both ends.
        direct = (estimate.bounces[graph.rows] == 0) & (not self.model.heading_free)
        bend = edge_bends(graph.corrected, estimate, direct)
        bent, estimate.glint[:] = np.count_nonzero(bend, axis=1) > 0, 0
        estimate.glint[graph.rows] = np.where(bent[:, None], bend, glint)
        count = np.bincount(2 * piece + bent)[2 * piece + bent]
        estimate.repeats[graph.rows] = 1 + np.where(bent, 1, BIASED) * (count - 1)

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

    def fit_motion(self, alone: Estimate, drive: Motion | None = None) -> None:
        """Learn it from these states, and start the others where it leads."""
        placed, state = self.estimate.placed, self.estimate.state
        found = fit_motion(self.time, alone.state, alone.covariance, placed, self.model, drive)
        self.motion = found and found[0]
        if found:
            state[~placed], state[:, -RATES:] = found[1][~placed], found[1][:, -RATES:]
