"""Add paths while the residual holds any, and drop those that the data do not support."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import FloatArray
from ..estimate import PER_PATH
from ..geometry import wrap
from . import hardware
from .fit import Fit, refine
from .noise import (
    Residual,
    beam_whiteners,
    examine,
    path_excess,
    subcarrier_weights,
)
from .problem import Problem, Projection, made_separable, pose_problem, project
from .search import against_estimate, find_candidates
from .squint import looks_squinted

MAX_ROUNDS = 24
MAX_PASSES = 8  # of projecting anew, or of correcting for squint and calibration, within one fit
MAX_REWEIGHTINGS = 4
# A fit stops when its next step would gain less than this many noise variances.
ROUGH, FINE = 0.5, 0.005
SINGLE_PRECISION_FLOOR = 1e-8  # of the snapshot's power: quieter noise needs double precision


@dataclass(frozen=True)
class Rules:
    """What stays the same while a snapshot's paths are sought.

    Attributes:
        threshold: Support that a path needs, in noise variances.
        least: The lowest noise variance to be believed: the declared one, or rounding.
        most: The largest number of paths.
    """

    threshold: float
    least: float
    most: int


@dataclass(frozen=True, eq=False)
class Solution:
    """The paths found so far and what they leave.

    Attributes:
        errors: The hardware errors to fit beside the paths, or None to trust the sounder.
        squinting: The first paths whose residual looked like beam squint, if any did.
    """

    problem: Problem
    residual: Residual
    fit: Fit | None = None
    projection: Projection | None = None
    errors: hardware.Errors | None = None
    squinting: FloatArray | None = None

    @property
    def omega(self) -> FloatArray:
        """The paths' frequencies, (path, 5)."""
        return np.zeros((0, 5)) if self.fit is None else self.fit.omega


def grow(solution: Solution, rules: Rules, *, wary: bool = False) -> Solution:
    """Search, fit and prune until nothing changes, and reweight as the residual demands.

    Args:
        wary: Stop early once paths crowd at the same delays, as the ghosts of hardware errors do.
    """
    for _ in range(MAX_REWEIGHTINGS):
        solution = _grow_under_weights(solution, rules, wary)
        problem = _reweighted(solution)
        if problem is None:
            break
        solution = restart(solution, problem, solution.omega, rules)
    return solution


def restart(solution: Solution, problem: Problem, omega: FloatArray, rules: Rules) -> Solution:
    """Fit the paths `omega` to another problem."""
    if len(omega) == 0:
        return Solution(problem, examine(problem, None, rules.least), errors=solution.errors)
    return settle(replace(solution, problem=problem, projection=None), omega, rules)


def _grow_under_weights(solution: Solution, rules: Rules, wary: bool) -> Solution:
    for _ in range(MAX_ROUNDS):
        problem, residual, known = solution.problem, solution.residual, solution.omega
        if solution.fit is not None and solution.projection is not None:
            if problem.data.dtype == np.complex64 and residual.floor < SINGLE_PRECISION_FLOOR:
                double = replace(problem, data=problem.data.astype(complex))
                solution = restart(solution, double, known, rules)
                continue
            if solution.squinting is None and looks_squinted(problem, solution.fit, residual.floor):
                solution = replace(solution, squinting=known)
            if wary and hardware.crowded(problem, solution.fit, residual.floor):
                break
        new = find_candidates(problem, residual, known, rules.threshold)[: rules.most - len(known)]
        if len(new) == 0:
            break
        grown = settle(solution, np.r_[known, new], rules)
        advanced = len(grown.omega) > len(known) or _gained(solution, grown) > rules.threshold
        solution = grown
        if not advanced:
            break
    return solution


def _gained(before: Solution, after: Solution) -> float:
    """By how many local noise variances the residual shrank."""
    problem, level = after.problem, after.residual.level
    samples = len(problem.data) * problem.band.used
    return float(samples * ((before.residual.power - after.residual.power) / level).mean())


def settle(solution: Solution, omega: FloatArray, rules: Rules) -> Solution:
    """Fit the paths `omega` jointly, prune them and examine what is left."""
    solution = fitted(solution, omega, rules, ROUGH)
    assert solution.fit is not None
    # Until the new residual is examined, the noise is only known to lie under these two.
    noise = min(solution.fit.cost / solution.fit.residual.size, solution.residual.floor)
    if solution.fit.residual.size < 8 * PER_PATH * len(omega):
        noise = min(noise, rules.least)
    solution = _pruned(solution, np.full(len(omega), max(noise, rules.least)), rules)
    while True:
        if solution.fit is not None:
            solution = fitted(solution, solution.omega, rules, FINE)
        residual = examine(solution.problem, solution.fit, rules.least)
        solution = replace(solution, residual=residual)
        if solution.fit is None:
            return solution
        noise_met = residual.floor * path_excess(solution.problem, solution.fit, residual)
        raised = against_estimate(rules.threshold, residual.samples) / rules.threshold
        kept = _pruned(solution, np.where(noise_met > residual.floor, raised, 1) * noise_met, rules)
        if len(kept.omega) == len(solution.omega):
            return solution
        solution = kept


def fitted(solution: Solution, omega: FloatArray, rules: Rules, tolerance: float) -> Solution:
    """Refine the paths `omega`, following them with the projection. The residual goes stale."""
    if len(omega) == 0:
        return replace(solution, fit=None)
    problem, projection, errors = solution.problem, solution.projection, solution.errors
    for attempt in range(MAX_PASSES):
        if projection is None or not projection.covers(omega, problem.band):
            projection = project(problem, omega)
        if errors is None:
            fit = refine(problem, projection, omega, tolerance, rules.least)
        else:
            noise = solution.residual.floor
            fit, errors = hardware.refine(problem, projection, omega, errors, noise, tolerance)
        moved = np.c_[wrap(fit.omega - omega), np.zeros((len(omega), 2))].ravel()
        omega = fit.omega
        solution = replace(solution, problem=problem, fit=fit, projection=projection, errors=errors)
        if problem.separable or tolerance > FINE:
            if projection.covers(omega, problem.band):
                break
            continue
        noise = max(fit.cost / fit.residual.size, rules.least)
        if attempt and moved @ fit.curvature @ moved < 0.1 * noise:
            break
        problem, projection = made_separable(problem, omega, fit.gain), None
    return solution


def _pruned(solution: Solution, noise: FloatArray, rules: Rules) -> Solution:
    """Drop the paths whose support is under the threshold times their `noise`."""
    need = rules.threshold * noise
    while (fit := solution.fit) is not None:
        weak = fit.support < need
        if not weak.any():
            break
        faint = weak & (fit.energy < need)
        if faint.any():
            solution, need = fitted(solution, fit.omega[~faint], rules, ROUGH), need[~faint]
            continue
        # Entangled with a neighbour, where first order misleads: try the fit without it.
        weakest = np.where(weak, fit.support / np.maximum(need, 1e-300), np.inf).argmin()
        others = np.arange(len(need)) != weakest
        trial = fitted(solution, fit.omega[others], rules, ROUGH)
        if _cost_rise(solution, trial) < need[weakest]:
            solution, need = trial, need[others]
        else:
            need = np.where(others, need, 0)
    return solution


def _cost_rise(solution: Solution, trial: Solution) -> float:
    """The cost of `trial` over that of `solution`, whichever projection each has."""
    assert solution.fit is not None and solution.projection is not None
    if trial.fit is None or trial.projection is None:
        return float(solution.fit.support[0])
    rise = trial.fit.cost - solution.fit.cost
    if trial.projection is solution.projection:
        return rise
    inside = [np.linalg.norm(side.data) ** 2 for side in (solution.projection, trial.projection)]
    return float(rise + inside[0] - inside[1])


def _reweighted(solution: Solution) -> Problem | None:
    """The problem with weights that match the residual, or None if they already do."""
    problem, residual = solution.problem, solution.residual
    weight = subcarrier_weights(problem, residual)
    whiteners = None
    if weight is None and not any(end.whitener is not None for end in problem.instrument.ends):
        whiteners = beam_whiteners(problem, residual)
    if weight is not None or whiteners is not None:
        instrument = problem.instrument.whitened(whiteners) if whiteners else problem.instrument
        weight = problem.weight if weight is None else weight
        recorded = problem.recorded.astype(problem.data.dtype, copy=False)
        return pose_problem(instrument, recorded, weight, problem.squint)
    colour = residual.level / residual.floor
    change = abs(np.log(colour / (1 if problem.colour is None else problem.colour)))
    if solution.fit is None or change.max() < np.log(1.6):  # smaller ones hardly move a path
        return None
    return replace(problem, colour=colour if colour.max() > 1 else None)
