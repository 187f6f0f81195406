"""Joint maximum-likelihood refinement of all paths, for a sounder that is as declared."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from beamtrack.pipeline.dtypes import ComplexArray, FloatArray
from beamtrack.pipeline.numerics.cholesky import invert, solve
from beamtrack.pipeline.numerics.jit import compiled
from beamtrack.pipeline.paths.estimate import PER_PATH

from ..delay_projection import Problem, Projection
from . import normal_equations as kernels
from .normal_equations import Vectors

MAX_STEPS = 40
TOLERANCE = 0.05  # noise variances that a further step must promise; 0.5 is one deviation's worth
FIRST_DAMPING = 1e-3  # of a lone path's curvature, once a plain Gauss-Newton step has failed
UNIFORM_VARIANCE = np.pi**2 / 3  # of a frequency about which nothing is known


@dataclass(frozen=True, eq=False)
class Point:
    """Paths at given frequencies, with the best gains.

    Attributes:
        omega: (path, 5).
        vectors: Responses and derivatives of the transmitter, the receiver and the band.
        gain: (path,).
        energy: Each path's weighted energy over the snapshot.
        signatures: Each path's value in each beam pair, (path, beam pair).
        residual: In the projection, (basis, beam pair).
        cost: Minus the log-likelihood in the projection, times the thermal noise variance.
    """

    omega: FloatArray
    vectors: Vectors
    gain: ComplexArray
    energy: FloatArray
    signatures: ComplexArray
    residual: ComplexArray
    cost: float


AnyPoint = TypeVar("AnyPoint", bound=Point)


@dataclass(frozen=True, eq=False)
class Fit(Point):
    """The point at a minimum of the cost.

    Attributes:
        curvature: Half the cost's Gauss-Newton Hessian, (7 path, 7 path).
        steps: How many points were tried.
        damping: That of the next step.
        settled: Whether that step would gain next to nothing.
        assured: Support that each path is known to have at least.
    """

    curvature: FloatArray
    steps: int = 0
    damping: float = 0.0
    settled: bool = True
    assured: FloatArray | None = None

    @cached_property
    def inverse(self) -> FloatArray:
        """Of the curvature."""
        return invert(self.curvature, np.zeros(len(self.curvature)))

    def covariance(self, noise: float) -> FloatArray:
        """First-order covariance (7 path, 7 path) under thermal noise of variance `noise`."""
        if 0.5 * noise * _widest(self.inverse) < 1e-3 * UNIFORM_VARIANCE:
            return 0.5 * noise * self.inverse
        prior = np.tile([0.5 * noise / UNIFORM_VARIANCE] * 5 + [0, 0], len(self.gain))
        return 0.5 * noise * invert(self.curvature, prior)

    @cached_property
    def support(self) -> FloatArray:
        """How far the cost rises, to first order, when a path goes and the others adjust."""
        support = _support(self.inverse, self.gain)
        return support if self.assured is None else np.maximum(support, self.assured)


@compiled
def _widest(inverse: FloatArray) -> float:
    """The largest diagonal entry that belongs to a frequency."""
    widest = 0.0
    for i in range(len(inverse)):
        if i % PER_PATH < 5:
            widest = max(widest, inverse[i, i])
    return widest


@compiled
def _support(inverse: FloatArray, gain: ComplexArray) -> FloatArray:
    """Wald's statistic of each gain. A path without gain has no frequencies: its own are held."""
    support = np.zeros(len(gain))
    for path in range(len(gain)):
        rows = slice(PER_PATH * path, PER_PATH * (path + 1))
        block = inverse[rows, rows].copy()
        for i in range(5):
            for j in range(i + 1, PER_PATH):
                factor = block[j, i] / block[i, i] if block[i, i] > 0 else 0.0
                for k in range(i + 1, PER_PATH):
                    block[j, k] -= factor * block[i, k]
        real, imag = gain[path].real, gain[path].imag
        form = real**2 * block[6, 6] - 2 * real * imag * block[5, 6] + imag**2 * block[5, 5]
        determinant = block[5, 5] * block[6, 6] - block[5, 6] ** 2
        if determinant > 0 and form > 0:
            support[path] = form / determinant
    return support


def row_energy(rows: ComplexArray) -> FloatArray:
    """Squared length of each row."""
    return np.vecdot(rows, rows).real


@compiled
def _step(
    curvature: FloatArray,
    gradient: FloatArray,
    omega: FloatArray,
    energy: FloatArray,
    lone: tuple[float, ...],
    damping: float,
) -> tuple[FloatArray, float]:
    """The frequencies after a step from `omega`, and the gain that it promises.

    Args:
        lone: The curvature by each frequency that a path of unit `energy` would have alone.
    """
    omega, extra, promised = omega.copy(), np.zeros(len(gradient)), 0.0
    for path in range(len(omega)):
        for axis in range(5):
            extra[PER_PATH * path + axis] = damping * energy[path] * lone[axis]
    step = solve(curvature, extra, gradient)
    for i in range(len(step)):
        promised += step[i] * gradient[i]
        if i % PER_PATH < 5:
            omega[i // PER_PATH, i % PER_PATH] += step[i]
    return omega, promised


def _next_damping(damping: float, gained: float) -> float:
    """The damping after a step that delivered the share `gained` of what it promised."""
    if gained > 0.6:
        return damping / 10
    if gained > 0.25:
        return damping
    return max(damping * (3 if gained > 0 else 10), FIRST_DAMPING)


def _point(problem: Problem, projection: Projection, omega: FloatArray) -> Point:
    tx, rx = problem.instrument.ends
    ends = tx.matrix, tx.shape[0], rx.matrix, rx.shape[0]
    return Point(omega, *kernels.evaluate(omega, *ends, projection.basis, projection.data))


@dataclass(frozen=True)
class Descent:
    """How far a fit goes.

    Attributes:
        least: The smallest residual per sample that is worth resolving. A fit stops when a step
            promises little against the residual that it has.
        steps: The most steps to take.
        damping: That of the first step; a fit that is carried on passes on its own.
    """

    least: float
    steps: int = MAX_STEPS
    damping: float = 0.0


def refine(problem: Problem, projection: Projection, omega: FloatArray, descent: Descent) -> Fit:
    """The nearest minimum to the starting values `omega`, (path, 5)."""
    free = problem.instrument.free
    point, outcome = descend(
        problem,
        partial(_point, problem, projection),
        lambda point: kernels.normal_equations(*point.vectors, point.residual, point.gain, free),
        omega,
        descent,
    )
    return Fit(**vars(point), **outcome)


def descend(
    problem: Problem,
    evaluate: Callable[[FloatArray], AnyPoint],
    linearize: Callable[[AnyPoint], tuple[FloatArray, FloatArray]],
    omega: FloatArray,
    descent: Descent,
) -> tuple[AnyPoint, dict[str, Any]]:
    """Levenberg-Marquardt steps in the frequencies, with the gains solved exactly at each.

    Args:
        evaluate: The point at given frequencies.
        linearize: A point's normal equations.
        omega: Starting values, (path, 5).

    Returns:
        The last point, and the further fields that make a `Fit` of it.
    """
    point, damping, steps = evaluate(omega), descent.damping, 1
    curvature, gradient = linearize(point)
    spreads = [(size**2 - 1) / 12 for size in problem.instrument.sounder.elements]
    lone = *spreads, problem.band.moments[1] ** 2  # in element space
    while True:
        omega, promised = _step(curvature, gradient, point.omega, point.energy, lone, damping)
        settled = not promised >= TOLERANCE * max(point.cost / point.residual.size, descent.least)
        if settled or steps > descent.steps:
            return point, {
                "curvature": curvature,
                "steps": steps,
                "damping": damping,
                "settled": settled,
            }
        trial, steps = evaluate(omega), steps + 1
        gained = point.cost - trial.cost
        if gained > 0:
            point = trial
            curvature, gradient = linearize(point)
        damping = _next_damping(damping, gained / promised)
