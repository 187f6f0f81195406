"""Solve a campaign under one model: a map over its windows, and their merge."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..dtypes import FloatArray
from ..numerics.gaussian import Likelihood
from .aiding.window import Plan
from .consensus import Consensus
from .heading import reoriented
from .model import CLOCKS, Model, Noise
from .nuisance import average
from .slam.seeds import Seeds
from .solution import Solution, merge_windows, settled
from .stretches import Stretch, plan_windows
from .window import Job, solve_window

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


class Solver:
    """The passes over a campaign's windows.

    If it is a stretch of a longer one, the first call leaves out the last pass, and the second
    makes only that, with what all `others` have said.
    """

    def __init__(
        self,
        campaign: Stretch,
        drifts: Sequence[FloatArray],
        mapper: Mapper,
        plan: Plan,
        others: Consensus | bool = False,
    ) -> None:
        self.campaign, self.drifts, self.mapper, self.others = campaign, drifts, mapper, others
        paths = len(campaign.path_snapshot) * max(len(campaign.links), 12) // 12
        self.windows = plan_windows(campaign.time, paths)
        self.plan = replace(plan, windows=len(self.windows))

    def job(self, index: int, model: Model, others: Likelihood, given: Seeds | None = None) -> Job:
        """The task of one window."""
        chosen, core = self.windows[index]
        stretch = reoriented(self.campaign.take(chosen), model.convention)
        return Job(
            stretch=stretch,
            core=core,
            model=model,
            drifts=self.drifts,
            others=others,
            plan=self.plan,
            given=given,
        )

    def solve(self, start: Model, pilot: int = 0) -> tuple[Model, Solution]:
        """Solve the window with the `pilot` snapshot, and the others from what that finds.

        If stations, mounts or clocks prove to be off, a last pass tells each window what all the
        others say of them.
        """
        everyone, flat = range(len(self.windows)), Likelihood.flat(len(start.shared))
        if isinstance(self.others, Consensus):
            told = {k: self.others.window(k) for k in everyone}
            shared = average(told[0], start)
            parts = self._pass({}, replace(start, shared=shared.mean), told)
            total = told[0] + parts[0].findings[0].likelihood
            return _pooled(parts, total, start), self._merged(parts)
        first = int(np.argmax([pilot in chosen[core] for chosen, core in self.windows]))
        parts = self._pass({}, start, {first: flat})
        (found,) = parts[first].findings
        model = found.model
        if start.clock == model.clock == "known" and not model.prior_std.any():
            model = replace(model, clocks={"known": 0.0})
        parts = self._pass(parts, model, {k: found.likelihood for k in everyone if k != first})
        total = Likelihood.total([part.findings[0].likelihood for part in parts.values()])
        model = _pooled(parts, total, start)
        if len(parts) > 1 and not (
            self.others or settled([each.findings[0] for each in parts.values()], model)
        ):
            others = {k: total + parts[k].findings[0].likelihood * -1 for k in everyone}
            parts = self._pass({}, replace(model, clocks={model.clock: 0.0}), others)
        return model, self._merged(parts)

    def _merged(self, parts: dict[int, Solution]) -> Solution:
        return merge_windows(self.campaign, self.windows, [parts[k] for k in sorted(parts)])

    def _pass(
        self, parts: dict[int, Solution], model: Model, others: dict[int, Likelihood]
    ) -> dict[int, Solution]:
        """Solve the windows that `others` has, and again those that a neighbour can help."""
        wanted: dict[int, Seeds | None] = dict.fromkeys(others)
        helped = dict.fromkeys(others, 0)
        while wanted:
            jobs = (self.job(k, model, others[k], given) for k, given in wanted.items())
            parts = parts | dict(zip(wanted, self.mapper(solve_window, jobs), strict=True))
            offers = {k: self._handover(k, parts) for k in others if model.drive}
            wanted = {k: own for k, own in offers.items() if own.proven.sum() > helped[k]}
            helped |= {k: int(offers[k].proven.sum()) for k in wanted}
        return parts

    def _handover(self, index: int, parts: dict[int, Solution]) -> Seeds:
        """What the neighbours placed in each margin, unless the window has its own there."""
        (chosen, core), own = self.windows[index], parts[index].snapshots
        state, covariance = own.state.copy(), own.state_covariance.copy()
        given = np.zeros(len(chosen), bool)
        for side in {index - 1, index + 1} & parts.keys():
            _, here, there = np.intersect1d(chosen, self.windows[side][0], return_indices=True)
            theirs = parts[side].snapshots
            kept = theirs.placed[there] & ((here < core.start) | (here >= core.stop))
            here, there = here[kept], there[kept]
            if not (own.placed & ~own.given)[here].any():
                state[here], covariance[here] = theirs.state[there], theirs.state_covariance[there]
                given[here] = True
        doubt = np.where(given, 0, np.inf)
        return Seeds(
            state=state,
            covariance=covariance,
            doubt=doubt,
            determined=given,
            proven=given,
            crossing=np.zeros(len(chosen), bool),
        )


def _pooled(parts: dict[int, Solution], likelihood: Likelihood, start: Model) -> Model:
    """The freest of the windows' clocks, their usual noise, and what all say of the stations."""
    models = [part.findings[0].model for part in parts.values() if part.snapshots.placed.any()]
    if len(models) < 2:
        return models[0] if models else start
    clock = max((each.clock for each in models), key=CLOCKS.index)
    noises: list[dict[str, Any]] = [vars(each.noise) for each in models]
    usual: dict[str, Any] = {k: np.median([own[k] for own in noises], axis=0) for k in noises[0]}
    model = replace(start, clock=clock, noise=Noise(**usual))
    shared = average(likelihood, model)
    return replace(model, prior_std=shared.prior_std, shared=shared.mean)
