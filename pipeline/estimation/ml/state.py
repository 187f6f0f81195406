"""A set of paths fitted to a snapshot, and the step that fits them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from ...dtypes import BoolArray, FloatArray
from ...records import changed
from .array_errors.generalized_fit import refine_robustly
from .array_errors.random_effects import Effects, Errors
from .delay_projection import Problem, Projection, project
from .noise.residual_profile import Residual, examine
from .refinement.levenberg_marquardt import MAX_STEPS, Descent, Fit, refine

MAX_PROJECTIONS = 4  # that one fit may need to follow its delays
# Steps of a small fit that a snapshot may take, by its size. Twenty paths in 128,000 entries need
# a twentieth of theirs; only data that no set of paths fits reach the limit.
LEAST_EFFORT, SAMPLES_PER_STEP, MOST_EFFORT = 600, 25, 20_000
# Damping of the first step from a forecast. Without it, that of two close paths may overshoot into
# another minimum.
FROM_FORECAST = 5e-3
ROBUST_STEP = 4.0  # a step under hardware errors costs about this many plain ones


@dataclass
class Effort:
    """Bounds a snapshot's time by counting work, which unlike a clock gives repeatable results."""

    left: float

    def spend(self, fit: Fit, weight: float) -> None:
        """Count the steps that led to `fit`."""
        self.left -= weight * fit.steps * (1 + (len(fit.omega) / 10) ** 2)

    @property
    def spent(self) -> bool:
        """Whether the search must make do with what it has."""
        return self.left <= 0


class Ghosts(Protocol):
    """Tells which paths are not to be kept, whatever their support."""

    def among_candidates(
        self, known: "Solution", omega: FloatArray, energy: FloatArray
    ) -> BoolArray:
        """Which of these new paths."""

    def among_paths(self, problem: Problem, fit: Fit) -> BoolArray:
        """Which of the fitted ones; never all."""


@dataclass(frozen=True)
class Rules:
    """What stays the same while a snapshot's paths are sought.

    Attributes:
        threshold: Support that a path needs, in noise variances.
        least: The lowest noise variance to be believed: the declared one, or rounding.
        most: The largest number of paths.
        samples: The snapshot's usable entries.
        keeping: The same as `threshold` for a path that was expected, and so not searched for.
        pending: As in `Descent`.
        ghosts: A further test of every path, or None.
    """

    threshold: float
    least: float
    most: int
    samples: int
    ghosts: Ghosts | None = None
    keeping: float = np.inf
    pending: float = 0.0

    @cached_property
    def effort(self) -> Effort:
        """What is left to spend. A copy of the rules starts afresh."""
        return Effort(min(LEAST_EFFORT + self.samples / SAMPLES_PER_STEP, MOST_EFFORT))


@dataclass(frozen=True, eq=False)
class Solution:
    """The paths found so far and what they leave.

    Attributes:
        errors: The hardware errors to allow for, or None to trust the sounder.
        effects: Their covariance in the projection.
        final: Whether the residual is rounding, dense multipath or noise, and holds no path.
        followed: Whether these are just the last snapshot's paths, which were whole there.
        complete: Whether the search for further ones can wait for a later snapshot.
    """

    problem: Problem
    residual: Residual
    fit: Fit | None = None
    projection: Projection | None = None
    errors: Errors | None = None
    effects: Effects | None = None
    final: bool = False
    followed: bool = False
    complete: bool = False

    @property
    def omega(self) -> FloatArray:
        """The paths' nonlinear parameters."""
        return self.problem.dictionary.no_paths if self.fit is None else self.fit.omega

    @property
    def explained(self) -> float:
        """The energy that the paths take out of the data."""
        if self.fit is None or self.projection is None:
            return 0.0
        return self.projection.energy - self.fit.cost + self.fit.pending

    def examined(self, rules: Rules) -> "Solution":
        """The same with an up-to-date residual."""
        return changed(self, residual=examine(self.problem, self.fit, rules.least))


def fitted(
    solution: Solution,
    omega: FloatArray,
    rules: Rules,
    steps: int = MAX_STEPS,
    *,
    faint: float = 0.0,
    rise: float = np.inf,
) -> Solution:
    """Refine the paths `omega`, following them with the projection. The residual goes stale.

    Args:
        steps: Fewer than the most make a quick start, which the projection need not follow.
        faint: Stop at a path with less energy than this.
        rise: Stop once the cost is seen to stay this far above that of `solution`.
    """
    if len(omega) == 0:
        return replace(solution, fit=None)
    problem, projection = solution.problem, solution.projection
    errors, effects, before = solution.errors, solution.effects, solution.fit
    damping = 0.0 if before is None or before.settled else before.damping
    if before is None and problem.forecast is not None:
        damping = FROM_FORECAST
    for attempt in range(MAX_PROJECTIONS if steps == MAX_STEPS else 1):
        if attempt and rules.effort.spent:
            break
        hosted = omega if errors is None else np.vstack([omega, errors.omega])
        earlier, projection = projection, project(problem, hosted, projection)
        if attempt and projection is earlier:
            break
        goal = projection.energy - solution.explained + rise if before else np.inf
        same = projection is solution.projection
        floor, pending = solution.residual.floor, rules.pending * (errors is None)
        descent = Descent(rules.least, steps, damping, faint, goal, floor, pending)
        if errors is None:
            resumed = before if before and same and omega is before.omega and not effects else omega
            fit, effects = refine(problem, projection, resumed, descent), None
        else:
            if (
                effects is None
                or effects.errors is not errors
                or effects.projection is not projection
            ):
                effects = Effects(problem, projection, errors, floor)
            fit = refine_robustly(problem, effects, omega, descent)
        rules.effort.spend(fit, 1 if errors is None else ROBUST_STEP)
        omega = fit.omega
    return Solution(problem, solution.residual, fit, projection, errors, effects)


def refitted(solution: Solution, problem: Problem, rules: Rules) -> Solution:
    """The same paths, fitted to another problem."""
    return fitted(replace(solution, problem=problem, projection=None), solution.omega, rules)


def cost_rise(solution: Solution, trial: Solution) -> float:
    """The cost of `trial` over that of `solution`, whichever projection each has."""
    assert solution.fit is not None
    return solution.explained - trial.explained if trial.fit else float(solution.fit.support[0])


def gained(before: Solution, after: Solution) -> float:
    """By how many of `after`'s local noise variances the residual shrank."""
    samples = len(after.problem.data) * after.problem.band.used
    shrunk = (before.residual.power - after.residual.power) / after.residual.level
    return float(samples * shrunk.mean())
