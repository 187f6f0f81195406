"""Solve a campaign under one model: a map over its windows, and their merge."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..dtypes import FloatArray, IntArray
from .checks.heading import reoriented
from .checks.revision import pooled
from .model import Likelihood, Model
from .slam.graph import StatePrior
from .solution import Solution, merge_windows
from .stretches import Stretch, plan_windows
from .window import Job, solve_window

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


class Solver:
    """The passes over a campaign's windows."""

    def __init__(self, campaign: Stretch, drifts: Sequence[FloatArray], mapper: Mapper) -> None:
        self.campaign, self.drifts, self.mapper = campaign, drifts, mapper
        self.windows = plan_windows(campaign.time)

    def scout(self, model: Model) -> tuple[Model, list[Likelihood]]:
        """What one window finds of the shared unknowns and the floors, for all to start from.

        Returns:
            The model, and for each window what the others say.
        """
        flat, count = Likelihood.flat(len(model.shared)), len(self.windows)
        if count == 1 or not model.prior_std.any():
            return model, [flat] * count
        (found,) = next(
            iter(self.mapper(solve_window, [self.job(count // 2, model, flat)]))
        ).findings
        shared = found.likelihood.posterior(model.prior_std)[0]
        model = replace(model.with_floor(found.angle_floor), shared=shared)
        return model, [flat if k == count // 2 else found.likelihood for k in range(count)]

    def solve(self, model: Model, before: Solution | None = None) -> Solution:
        """One pass. Each window knows what the others said of the shared unknowns `before`."""
        count = len(self.windows)
        if before is None or count == 1:
            model, others = self.scout(model)
        else:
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
