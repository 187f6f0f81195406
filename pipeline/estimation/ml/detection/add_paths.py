"""Add paths for as long as the residual holds any."""

from dataclasses import replace

import numpy as np

from ....dtypes import FloatArray
from ....records import changed
from ..array_errors import diagnosis
from ..delay_projection import Problem
from ..noise.dense_multipath import diffuse_cost, fine_noise_profile
from ..noise.levels import SAMPLES
from ..noise.residual_profile import Residual
from ..noise.whitening import PROFILE_CHANGE, evened, recoloured, reweighted
from ..state import Rules, Solution, cost_rise, fitted, gained, refitted
from .candidates import Candidates, find_candidates, loud_limit
from .prune_paths import (
    begun,
    confirmed,
    on_better_lobes,
    pruned_finely,
    rearranged,
    settle,
    thinned,
    with_pieces_joined,
)
from .splitting import look_alikes, with_cluster_split, with_splits

MAX_ROUNDS = 24
MAX_REWEIGHTINGS = 4
NEW_PATHS = 12  # in one round, or half as many as are known; weaker ones wait for the next
SMALL_SNAPSHOT = 1024  # samples; in more, the noise shows between the paths' delays
FLOOD = 6  # candidates in one round
SINGLE_PRECISION_FLOOR = 1e-8  # of the snapshot's power: quieter noise needs double precision
EXACT = 1e-10  # of its power: a smaller residual is the rounding of whatever computed the channel
SAME_NOISE = 0.02  # interference that adds this share to the noise costs as much, unweighted
NEAR_MISS = 0.9  # of the threshold; a projection and a fit's tolerance lose less than the rest
SAME_FIT = 8.0  # noise variances: a jump to a lobe that gains less uncovers no path
QUIET = 0.02  # probability that noise alone calls for a search
HOPE = 3.0  # times what its next step promises, a fit that has begun may still gain
SLIGHT = 3.0  # thresholds: what a path hides of a weaker one is mostly under the threshold
PATIENCE = 2.0  # thresholds by which paths may trail dense multipath as an explanation


def grow(solution: Solution, rules: Rules, *, wary: bool = False, even: float = np.nan) -> Solution:
    """Search, fit and prune until nothing changes, and reweight as the residual demands.

    Args:
        wary: Stop early once paths crowd at the same delays, as the ghosts of hardware errors do.
        even: A noise variance at which an earlier snapshot was even over subcarriers and beams.
    """
    for _ in range(MAX_REWEIGHTINGS):
        solution = _grow_under_weights(solution, rules, wary)
        weigh = evened if rules.effort.spent else reweighted
        if as_before(solution, even, rules):
            if rules.effort.spent:
                break
            weigh = recoloured
        if solution.final or not (
            problem := weigh(solution.problem, solution.fit, solution.residual)
        ):
            break
        if rules.effort.spent:  # on the ghosts of uneven noise, so start afresh
            rules, solution = replace(rules), replace(solution, fit=None)
        solution = restart(solution, problem, rules)
    return solution


def as_before(solution: Solution, even: float, rules: Rules) -> bool:
    """Whether the paths leave thermal noise of the variance `even`: nothing has joined it."""
    return abs(solution.residual.floor / even - 1) < max(SAME_NOISE, 3 / rules.samples**0.5)


def quiet(residual: Residual, known: FloatArray | None = None) -> bool:
    """Whether no delay holds more than noise may, or than a `known` noise profile has nearby."""
    profile = residual.profile
    if known is not None:
        nearby = np.maximum.reduce([np.roll(known, shift) for shift in (-1, 0, 1)]).repeat(2)
        profile = profile / np.where(nearby > 1, PROFILE_CHANGE * nearby, 1)
    return bool(profile.max() < loud_limit(residual, QUIET))


def restart(solution: Solution, problem: Problem, rules: Rules) -> Solution:
    """Settle the same paths in another problem."""
    return settle(
        replace(solution, problem=problem, projection=None), solution.omega, rules, new=False
    )


def _grow_under_weights(solution: Solution, rules: Rules, wary: bool) -> Solution:
    stages: list[Solution] = []
    for _ in range(MAX_ROUNDS):
        problem, fit, residual = solution.problem, solution.fit, solution.residual
        if fit is not None:
            if problem.data.dtype == np.complex64 and residual.floor < SINGLE_PRECISION_FLOOR:
                solution = restart(
                    solution, replace(problem, data=problem.data.astype(complex)), rules
                )
                continue
            if residual.left < EXACT:
                return replace(solution, final=True)
            if any(_same(stage, solution) for stage in stages[:-1]):  # the rounds go in a circle
                break
            stages.append(solution)
            if wary and diagnosis.crowded(problem, fit, residual.floor):
                return _if_diffuse(stages, rules, 1.0) or solution
            if (simpler := _if_diffuse(stages, rules, PATIENCE)) is not None:
                return simpler
        solution, advanced = _advance(solution, rules)
        if not advanced:
            break
    band = solution.problem.band
    stages = [stage for stage in stages if stage.problem.band is band and stage is not solution]
    return _if_diffuse([*stages, solution], rules, 1.0) or pruned_finely(solution, rules)


def _same(one: Solution, other: Solution) -> bool:
    return len(one.omega) == len(other.omega) and abs(gained(one, other)) < SAME_FIT


def candidates_for(solution: Solution, rules: Rules) -> Candidates:
    """The paths that are worth a fit beside those of `solution`, strongest first."""
    known = solution.problem, solution.residual, solution.omega
    found = find_candidates(*known, rules.threshold, followed=solution.followed)
    if len(found.omega) and rules.ghosts is not None:
        found = found.only(~rules.ghosts.among_candidates(solution, found.omega, found.energy))
    return found


def with_candidates(
    solution: Solution, found: Candidates, most: int, rules: Rules
) -> tuple[Solution, bool]:
    """Fit and prune with at `most` so many of them. Also whether that gained anything."""
    known = solution.omega
    if not len(new := found.omega[: min(rules.most - len(known), most)]):
        return solution, False
    faint, split = _faint(found, rules), None
    if not (rules.ghosts or (faint and solution.followed)):
        split = with_splits(solution, new, found.energy[: len(new)])
    return _with_more(solution, [split, np.vstack([known, new])], rules, faint=faint)


def _with_more(
    solution: Solution, starts: list[FloatArray | None], rules: Rules, *, faint: bool
) -> tuple[Solution, bool]:
    """Fit and prune from each of the `starts`, until one gains anything; and whether one did.

    Args:
        faint: Whether the new paths are, so that their lobes can wait for the last look.
    """
    before, known = solution, solution.omega
    for start in (start for start in starts if start is not None):
        if _in_vain(before, trial := begun(before, start, rules), rules):
            continue
        solution = confirmed(thinned(trial, rules, new=not faint), rules)
        if len(solution.omega) > len(known) or gained(before, solution) > rules.threshold:
            return solution, True
    return solution, False


def _advance(solution: Solution, rules: Rules) -> tuple[Solution, bool]:
    """One round: new paths, or else better lobes. Also whether it gained anything."""
    problem, known = solution.problem, solution.omega
    if rules.effort.spent:
        return solution, False
    if solution.complete and solution.fit and solution.fit.settled:
        moved = (on_better_lobes if solution.followed else rearranged)(solution, rules)
        return _settled_if_moved(solution, moved, rules)
    found = candidates_for(solution, rules)
    # A flood of candidates may come from uneven noise, which is quicker to test than to fit. In a
    # small snapshot the paths themselves would pass that test.
    flood = len(found.omega) >= FLOOD and rules.samples >= SMALL_SNAPSHOT
    if flood and (even := evened(problem, solution.fit, solution.residual)):
        return restart(solution, even, rules), True
    # Look-alikes gather round a path that sits on a wrong lobe.
    followed = solution.followed
    slight = followed and _faint(found, rules)
    if not slight and look_alikes(problem, found.omega, known).any():
        moved = rearranged(solution, rules)
        solution, advanced = _settled_if_moved(solution, moved, rules)
        if advanced:
            return solution, True
    solution, advanced = with_candidates(solution, found, max(NEW_PATHS, len(known) // 2), rules)
    if not advanced:
        solution, advanced = _with_more(solution, [with_cluster_split(solution)], rules, faint=True)
    if advanced:  # on a drive, faint paths or one new one account for all that has changed
        done = followed and len(solution.omega) <= len(known) + 1 and quiet(solution.residual)
        return changed(solution, complete=done or slight, followed=slight), True
    if solution.fit is not None and not solution.fit.settled:
        before, solution = solution, fitted(solution, solution.omega, rules).examined(rules)
        if gained(before, solution) > 1:
            return settle(solution, solution.omega, rules), True
    if followed:
        return _settled_if_moved(solution, on_better_lobes(solution, rules), rules)
    return _settled_if_moved(
        solution, with_pieces_joined(rearranged(solution, rules), rules), rules
    )


def _faint(found: Candidates, rules: Rules) -> bool:
    """Whether all that is new is too faint to have misled the known paths, or to gather pieces."""
    return not (found.energy > SLIGHT * rules.threshold * found.level).any()


def _settled_if_moved(solution: Solution, moved: Solution, rules: Rules) -> tuple[Solution, bool]:
    """The paths on other lobes, and whether they leave so much less that the search goes on."""
    if moved is solution or abs(cost_rise(solution, moved)) < SAME_FIT * solution.residual.floor:
        return moved, False
    return settle(moved, moved.omega, rules), True


def _in_vain(before: Solution, trial: Solution, rules: Rules) -> bool:
    """Whether all new paths together gain less than one must, so that pruning would undo them."""
    plain = before.fit is not None and before.errors is None and before.problem.dictionary.separable
    if not plain or trial.fit is None:
        return False
    hoped = 0 if trial.fit.settled else HOPE * trial.fit.promised
    return hoped - cost_rise(before, trial) < NEAR_MISS * rules.threshold * before.residual.floor


def _if_diffuse(stages: list[Solution], rules: Rules, margin: float) -> Solution | None:
    """An earlier stage with the rest as dense multipath, if the later paths only imitate that.

    With few beams the noise level is a mean over many delays, so a short burst of dense multipath
    looks like a crowd of paths. Real paths soon pay for themselves by leaving nothing.
    """
    if len(stages) < 2 or len(stages[-1].problem.data) >= SAMPLES or stages[-1].errors is not None:
        return None
    floor = stages[-1].residual.floor
    costs = [
        diffuse_cost(stage.problem, stage.residual, floor, rules.threshold)
        + rules.threshold * len(stage.omega)
        for stage in stages
    ]
    best = stages[int(np.argmin(costs))]
    if costs[-1] <= min(costs) + margin * rules.threshold:
        return None
    noise_profile = fine_noise_profile(best.problem, best.residual, floor, rules.threshold)
    simpler = refitted(best, best.problem.amended(noise_profile=noise_profile), rules).examined(
        rules
    )
    residual = replace(simpler.residual, floor=floor, level=floor * noise_profile)
    return replace(simpler, residual=residual, final=True)
