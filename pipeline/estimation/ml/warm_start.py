"""Start from the paths of the snapshot before, moved on as they moved before."""

from dataclasses import replace

import numpy as np

from beamtrack.pipeline.dtypes import FloatArray
from beamtrack.pipeline.numerics.jit import compiled
from beamtrack.pipeline.paths.estimate import PathEstimate
from beamtrack.pipeline.paths.parameters import DELAY, FREQUENCIES

from .delay_projection import Problem
from .detection.splitting import look_alikes
from .dictionary import Dictionary
from .state import Rules, Solution, fitted

STEPS = 3  # in which paths that have moved a third of a cell arrive
SETTLED = 0.1  # cells: a delay with a wider standard deviation is part of an unresolved cluster
SAME_PATH = 1.2  # rad of rms phase, two thirds of a cell: as far as a fit follows a path
PIECES = 3  # look-alikes of one path; a wall and the ground make up to two
KEPT = 0.8  # of the power that stands out of the noise; paths that explain less are another scene's


def warm_start(empty: Solution, previous: PathEstimate | None, rules: Rules) -> Solution | None:
    """The `previous` paths fitted to this snapshot, or None if they are no use."""
    if previous is None or not len(previous.gain) or previous.hardware_error > 0:
        return None
    problem, residual = empty.problem, empty.residual
    variance = previous.covariance.diagonal()[DELAY :: problem.dictionary.layout.size]
    omega = _parameters(problem.dictionary, previous)
    if previous.change is not None:
        omega = problem.dictionary.moved(omega, previous.change)
    kept = variance < (SETTLED * problem.band.cell) ** 2
    if (
        not problem.dictionary.uniform
    ):  # a path in pieces would stay so: each fits this snapshot too
        alike = look_alikes(problem, omega, omega)
        crowded = alike.sum(1) >= PIECES
        kept &= ~(crowded | alike @ crowded)
    solution = fitted(empty, omega[kept][: rules.most], rules, STEPS)
    if solution.fit is None or solution.projection is None:
        return None
    explained = np.vdot(solution.projection.data, solution.projection.data).real - solution.fit.cost
    return (
        solution if explained > KEPT * rules.samples * (residual.total - residual.floor) else None
    )


def with_change(
    estimate: PathEstimate, previous: PathEstimate | None, problem: Problem
) -> PathEstimate:
    """The estimate with each path's `change` since the `previous` one."""
    if previous is None or not len(previous.gain) or not len(estimate.gain):
        return estimate
    now, before = (_parameters(problem.dictionary, paths) for paths in (estimate, previous))
    expected = np.zeros_like(before) if previous.change is None else previous.change
    weights = problem.dictionary.lone_hessian(problem.band)
    return replace(estimate, change=_changes(now, before, expected, weights))


@compiled
def _changes(
    now: FloatArray, before: FloatArray, expected: FloatArray, weights: FloatArray
) -> FloatArray:
    """Each path less the earlier one that was expected nearest to it; zero if none was near."""
    changes, change = np.zeros(now.shape), np.empty(len(weights))
    for path in range(len(now)):
        nearest = SAME_PATH**2
        for other in range(len(before)):
            distance = 0.0
            for k in range(len(weights)):
                change[k] = now[path, k] - before[other, k]
                if k < FREQUENCIES:
                    change[k] = (change[k] + np.pi) % (2 * np.pi) - np.pi
                distance += weights[k] * (change[k] - expected[other, k]) ** 2
            if distance < nearest:
                nearest = distance
                for k in range(len(weights)):
                    changes[path, k] = change[k]
    return changes


def _parameters(dictionary: Dictionary, estimate: PathEstimate) -> FloatArray:
    """An estimate's `omega` as the estimator has it: with Doppler, and nothing missing."""
    omega = np.where(np.isnan(estimate.omega), dictionary.resting, estimate.omega)
    return omega if estimate.doppler is None else np.c_[omega, estimate.doppler]
