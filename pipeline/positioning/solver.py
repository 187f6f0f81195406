"""Solve a campaign under the simplest model that it does not contradict."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..dtypes import FloatArray, IntArray
from ..settings import LocalizationSettings
from .checks.heading import judge_heading, reoriented
from .checks.revision import (
    ANY_OFFSET,
    contradicted_links,
    pooled,
    revise_noise,
    revise_shared,
    simplest_clock,
)
from .model import OFFSET, Likelihood, Model, by_station
from .slam.graph import StatePrior
from .solution import Solution, merge_windows
from .stretches import Stretch, plan_windows
from .window import Job, solve_window

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
MOST_PASSES = 6


class Solver:
    """The passes over a campaign's windows."""

    def __init__(self, campaign: Stretch, drifts: Sequence[FloatArray], mapper: Mapper) -> None:
        self.campaign, self.drifts, self.mapper = campaign, drifts, mapper
        self.windows = plan_windows(campaign.time)
        self.tested: set[str] = set()
        self.before_jump: Model | None = None

    def settle(
        self, model: Model, declared: FloatArray, settings: LocalizationSettings
    ) -> tuple[Model, Solution]:
        """Solve and revise in turn. `declared` is the given prior on the shared unknowns."""
        before: Solution | None = None
        start, self.tested = model, set()
        for turn in range(MOST_PASSES):
            solution = self.solve(model, before)
            revised = self._revise(model, declared, settings, solution)
            if wrong := contradicted_links(self.campaign, revised, solution):
                used = model.used & ~np.isin(np.arange(len(model.used)), wrong)
                revised, self.tested = replace(start, used=used), set()
            lonely = before is None and len(self.windows) > 1 and revised.prior_std.any()
            if turn == MOST_PASSES - 1 or (_alike(model, revised) and not lonely):
                break
            model, before = revised, None if wrong else solution
        noise = replace(model.noise, angle_floor=revised.noise.angle_floor)
        shared = pooled(solution).posterior(model.prior_std)[0]
        return replace(model, noise=noise, shared=shared), solution

    def solve(self, model: Model, before: Solution | None = None) -> Solution:
        """One pass. Each window knows what the others said of the shared unknowns `before`."""
        count, flat = len(self.windows), Likelihood.flat(len(model.shared))
        others = [flat] * count
        if before is not None and count > 1:
            total = pooled(before)
            others = [total + each.likelihood * -1 for each in before.findings]
        priors: dict[int, StatePrior | None] = dict.fromkeys(range(count))
        parts: dict[int, Solution] = {}
        helped: set[tuple[int, int]] = set()
        while priors:
            jobs = (self.job(k, model, others[k], prior) for k, prior in priors.items())
            parts |= zip(priors, self.mapper(solve_window, jobs), strict=True)
            priors = {}
            for k in range(count if model.drive else 0):
                offers = {
                    side: self._handover(k, side, parts)
                    for side in (k - 1, k + 1)
                    if 0 <= side < count
                }
                wanted = {(k, side) for side, offer in offers.items() if offer is not None} - helped
                if wanted:
                    helped |= wanted
                    priors[k] = self._prior(
                        k, [side for side in offers if (k, side) in helped], parts
                    )
        return merge_windows(self.campaign, self.windows, [parts[k] for k in range(count)])

    def job(
        self, index: int, model: Model, others: Likelihood, prior: StatePrior | None = None
    ) -> Job:
        """The task of one window."""
        chosen, core = self.windows[index]
        return Job(
            stretch=reoriented(self.campaign.take(chosen), model.convention),
            core=core,
            model=model,
            drifts=self.drifts,
            others=others,
            prior=prior,
        )

    def _overlap(
        self, index: int, side: int, parts: dict[int, Solution]
    ) -> tuple[IntArray, IntArray]:
        """Where, in a window and in its neighbour, lies what that placed in the margin."""
        (chosen, core), theirs = self.windows[index], self.windows[side][0]
        _, here, there = np.intersect1d(chosen, theirs, return_indices=True)
        kept = parts[side].snapshots.placed[there] & ((here < core.start) | (here >= core.stop))
        order = np.argsort(here[kept])
        return here[kept][order], there[kept][order]

    def _handover(self, index: int, side: int, parts: dict[int, Solution]) -> IntArray | None:
        """Those snapshots, if the window itself placed none of them."""
        here = self._overlap(index, side, parts)[0]
        return here if len(here) and not parts[index].snapshots.placed[here].any() else None

    def _prior(self, index: int, sides: list[int], parts: dict[int, Solution]) -> StatePrior:
        """The neighbours' states; the farthest of each is a factor, so that little counts twice."""
        rows = []
        for side in sides:
            here, there = self._overlap(index, side, parts)
            found, holds = parts[side].snapshots, np.zeros(len(here), bool)
            holds[slice(0, 1) if side < index else slice(-1, None)] = True
            rows.append((here, found.state[there], found.state_covariance[there], holds))
        snapshot, state, covariance, holds = map(np.concatenate, zip(*rows, strict=True))
        return StatePrior(snapshot=snapshot, state=state, covariance=covariance, holds=holds)

    def _revise(
        self, model: Model, declared: FloatArray, settings: LocalizationSettings, solution: Solution
    ) -> Model:
        """The next model. What was freed is tested once, so that the passes cannot go round."""
        revised = revise_noise(model, solution)
        revised = revise_shared(revised, declared, solution, offsets=model.clock == "known")
        if model.heading_free and settings.heading != "unknown" and "heading" not in self.tested:
            self.tested.add("heading")
            if (test := judge_heading(self.campaign, solution)).holds and test.convention:
                revised = replace(revised, heading_free=False, convention=test.convention)
        jumps = any(each.radial_jump for each in solution.findings)
        if settings.clock == "unknown":
            return revised
        if model.clock == "unknown" and "clock" not in self.tested:
            self.tested |= {"clock", "jump"} if jumps else {"clock"}
            if jumps and self.before_jump is not None:
                return self.before_jump
            clock, offset = simplest_clock(self.campaign, solution)
            clock = "drift" if settings.clock == "drift" and clock != "unknown" else clock
            return with_clock(replace(revised, clock=clock), offset)
        # A jump along the line to a station is the clock's, unless a free clock leaves it too.
        if jumps and not model.clock_free and "jump" not in self.tested:
            clock, self.before_jump = "drift" if "clock" in self.tested else "unknown", revised
            return with_clock(replace(model, clock=clock), by_station(model.shared)[:, OFFSET])
        return revised


def with_clock(model: Model, offset: FloatArray) -> Model:
    """Give the stations' offsets the prior that the model's clock implies, and a start."""
    prior, shared = model.prior_std.copy(), model.shared.copy()
    std = np.full(len(offset), ANY_OFFSET * (model.clock in ("offset", "drift")))
    if model.clock == "drift":  # the mobile's clock is counted from the first station's
        reference = int(np.argmax(model.used))
        std[reference], offset = 0, offset - offset[reference]
    by_station(prior)[:, OFFSET], by_station(shared)[:, OFFSET] = std, offset * (std > 0)
    return replace(model, prior_std=prior, shared=shared)


def _alike(model: Model, other: Model) -> bool:
    """Whether a new pass under `other` would change nothing that matters."""
    plain = [
        (m.clock, m.heading_free, m.noise.scale, m.noise.exponent, m.used.tolist())
        for m in (model, other)
    ]
    return plain[0] == plain[1] and np.allclose(model.prior_std, other.prior_std, rtol=0.6, atol=0)
