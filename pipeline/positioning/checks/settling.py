"""Solve and revise in turn, to the simplest model that the campaign does not contradict."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...dtypes import FloatArray
from ...geometry import ELLIPSOID_95, squared_distance
from ...settings import LocalizationSettings
from ..model import OFFSET, Model, by_station
from ..results import KINDS
from ..solution import Solution
from ..solver import Solver
from .heading import judge_heading
from .revision import (
    ANY_OFFSET,
    LEEWAY,
    contradicted_links,
    pooled,
    revise_noise,
    revise_shared,
    simplest_clock,
)

MOST_PASSES = 7
KEPT_FIXES, KEPT_PATHS = 0.8, 0.5  # a revision that is right seldom loses fixes, or paths it reads
ELSEWHERE = 0.25  # of a track; a misread stretch is shorter


def settle(
    solver: Solver, start: Model, declared: Model, settings: LocalizationSettings
) -> tuple[Model, Solution]:
    """The model and its solution."""
    model, reviser = start, _Reviser(solver, start, declared, settings)
    solution = solver.solve(model)
    for _ in range(MOST_PASSES):
        revised, before = reviser.revise(model, solution)
        if wrong := contradicted_links(solver.campaign, revised, solution):
            used = model.used & ~np.isin(np.arange(len(model.used)), wrong)
            revised, before = replace(start, used=used), None
            reviser = _Reviser(solver, revised, declared, settings)
        if _alike(model, revised):
            break
        for attempt in _attempts(revised, model, start):
            trial = solver.solve(attempt, before)
            if before is None or not _worse(trial, solution):
                model, solution = attempt, trial
                break
        else:
            if (revised.clock, revised.heading_free) == (model.clock, model.heading_free):
                break
    if model.clock == "offset" and model.drive:
        drifting = _drifting(model)
        if _contradicts(trial := solver.solve(drifting), solution):
            model, solution = drifting, trial
    floor = np.median([each.angle_floor for each in solution.findings], axis=0)
    shared = pooled(solution).posterior(model.prior_std)[0]
    return replace(model.with_floor(floor), shared=shared), solution


class _Reviser:
    """Proposes the next model. What was freed is tested once, so the passes cannot go round."""

    def __init__(
        self, solver: Solver, start: Model, declared: Model, settings: LocalizationSettings
    ) -> None:
        self.campaign, self.start = solver.campaign, start
        self.declared, self.settings = declared, settings
        self.tested = {
            name for name in ("clock", "heading") if getattr(settings, name) == "unknown"
        }
        self.tested |= {"jump"} if settings.clock == "unknown" else set()
        # What a clock that is freed on suspicion replaces, and the misfit that it must beat.
        self.simpler: Model | None = None
        self.misfit, self.jumped = np.inf, False

    def revise(self, model: Model, solution: Solution) -> tuple[Model, Solution | None]:
        """The next model, and the solution that it builds on and must not fall behind, if any."""
        revised = revise_noise(model, solution)
        revised = revise_shared(
            revised, self.declared.prior_std, solution, offsets=model.clock == "known"
        )
        simplified = self._clock(self._heading(revised, solution), solution)
        if simplified is not revised:
            return simplified, None if simplified is self.simpler else solution
        freed = self._suspect_clock(model, revised, solution)
        return freed, solution if freed is revised else None

    def _heading(self, model: Model, solution: Solution) -> Model:
        if not model.heading_free or "heading" in self.tested:
            return model
        self.tested.add("heading")
        test = judge_heading(self.campaign, solution)
        if test.holds and test.convention:
            return replace(model, heading_free=False, convention=test.convention)
        return model

    def _clock(self, model: Model, solution: Solution) -> Model:
        """Take back what a clock that is new at each snapshot does not need."""
        if model.clock != "unknown" or "clock" in self.tested:
            return model
        jumps = any(each.radial_jump for each in solution.findings)
        self.tested |= {"clock", "jump"} if jumps else {"clock"}
        clock, offset = simplest_clock(self.campaign, solution)
        innocent = jumps or solution.misfit > self.misfit or (clock is None and not self.jumped)
        if self.simpler is not None and (innocent or clock == self.simpler.clock):
            return self.simpler  # the clock is not to blame
        if clock is None or clock == "unknown":
            return model
        clock = "drift" if self.settings.clock == "drift" else clock
        return with_clock(replace(model, clock=clock), offset)

    def _suspect_clock(self, model: Model, revised: Model, solution: Solution) -> Model:
        """Free the clock before loose mounts or wide errors take the blame for it."""
        if model.clock_free or "jump" in self.tested:
            return revised
        # A jump along the line to a station is the clock's, unless a free clock leaves it too.
        jumps = any(each.radial_jump for each in solution.findings)
        if "clock" in self.tested:
            return _drifting(model) if jumps else revised
        turned = model.turned_from(self.declared)
        poor = solution.misfit > LEEWAY ** (2 if turned else 4) or revised.clock != model.clock
        if jumps or poor or revised.looser_than(self.declared) or (turned and not solution.still):
            self.simpler, self.jumped = revised, jumps
            self.misfit = LEEWAY**2 * max(solution.misfit, 1)
            return replace(
                self.start,
                clock="unknown",
                convention=model.convention,
                heading_free=model.heading_free,
            )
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


def _drifting(model: Model) -> Model:
    return with_clock(replace(model, clock="drift"), by_station(model.shared)[:, OFFSET])


def _attempts(revised: Model, model: Model, start: Model) -> Iterator[Model]:
    """A revision of `model`, and milder forms of it in case that it fails."""
    yield revised
    if model.drive and model.clock == "unknown" and not revised.clock_free:
        yield (revised := _drifting(revised))
    if revised.turned_from(model):  # the mounts may move so far that angles must be loose again
        yield replace(revised.with_floor(start.noise.angle_floor), shared=model.shared)


def _worse(solution: Solution, freer: Solution) -> bool:
    fixes, before = (np.isfinite(each.snapshots.position).sum() for each in (solution, freer))
    read, earlier = (np.sum(each.paths.kind != KINDS.index("other")) for each in (solution, freer))
    lost = fixes < KEPT_FIXES * before or read < KEPT_PATHS * earlier
    lost |= solution.mapped_share < KEPT_PATHS * freer.mapped_share and not solution.still
    return bool(lost or solution.misfit > LEEWAY**4 * max(freer.misfit, 1))


def _contradicts(freer: Solution, solution: Solution) -> bool:
    """Whether the track of a freer model, which fits as well, is often clearly elsewhere.

    The map shows a slow drift that is lost in the scatter of single snapshots' biases.
    """
    ours = freer.snapshots
    distance = squared_distance(ours.smooth - solution.snapshots.smooth, ours.smooth_covariance)
    often = np.sum(distance > ELLIPSOID_95) > ELSEWHERE * np.isfinite(distance).sum()
    return bool(often and freer.still and freer.misfit <= LEEWAY * max(solution.misfit, 1))


def _alike(model: Model, other: Model) -> bool:
    """Whether a new pass under `other` would change nothing that matters."""
    plain = [
        (m.clock, m.heading_free, m.noise.scale, m.noise.exponent, m.used.tolist())
        for m in (model, other)
    ]
    return plain[0] == plain[1] and np.allclose(model.prior_std, other.prior_std, rtol=0.6, atol=0)
