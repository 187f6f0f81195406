"""Joint maximum-likelihood refinement of all paths, for a sounder that is as declared.

The gains are eliminated at every step (variable projection, Golub and Pereyra 1973), and the rest
follows Levenberg-Marquardt as in RIMAX (Richter 2005).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ....dtypes import ComplexArray, FloatArray
from ....numerics.cholesky import invert, solve
from ....numerics.jit import compiled
from ....numerics.least_squares import Model, minimize
from ..delay_projection import Problem, Projection
from . import normal_equations as kernels
from .normal_equations import Vectors
from .shapes import factors_of, vectors_at

MAX_STEPS = 40
TOLERANCE = 0.05  # noise variances a path that a step must promise; 0.5 is one deviation's worth
PROMISES = 10.0  # of the next step: all further steps together seldom gain as much
UNHEEDED = 0.02  # of the prior's variance: it would narrow a smaller one's deviation by under 1 %
WHITE = np.zeros((0, 0), complex)
PINNED = 1e6  # a lone path's Hessians that hold a path which presses against its manifold's edge


@dataclass(frozen=True, eq=False)
class Point:
    """Paths at given frequencies, with the best gains.

    Attributes:
        omega: (path, nonlinear parameter).
        vectors: Responses and derivatives of the transmitter, the receiver and the band.
        gain: Path by path, (path x gain,).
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

    @property
    def gains(self) -> ComplexArray:
        """`gain` as (path, gain)."""
        return self.gain.reshape(len(self.omega), -1)


@dataclass(frozen=True, eq=False)
class Fit(Point):
    """The point at a minimum of the cost.

    Attributes:
        hessian, gradient, steps, damping, promised, settled: As in `Progress`, over all paths' real
            parameters.
        assured: Support that each path is known to have at least.
    """

    hessian: FloatArray
    gradient: FloatArray
    steps: int = 0
    damping: float = 0.0
    promised: float = 0.0
    settled: bool = True
    assured: FloatArray | None = None

    @cached_property
    def inverse(self) -> FloatArray:
        """Of the Hessian."""
        return invert(self.hessian, np.zeros(len(self.hessian)))

    @property
    def response(self) -> FloatArray:
        """The energy that a unit of each path's gain gives, in the mean over its polarizations."""
        count, gains = self.gains.shape
        return self.hessian.diagonal().reshape(count, -1)[:, -2 * gains :].mean(1)

    def amended(self, **fields: Any) -> "Fit":
        """`replace` at the same point, which keeps the `inverse`."""
        fit = replace(self, **fields)
        if "inverse" in vars(self):
            vars(fit)["inverse"] = self.inverse
        return fit

    def assuring(self, support: FloatArray) -> "Fit":
        """The same fit, once its paths are known to have at least this support."""
        known = 0.0 if self.assured is None else self.assured
        return self.amended(assured=np.maximum(known, support))

    def covariance(self, noise: float, prior: FloatArray) -> FloatArray:
        """First-order covariance under thermal noise of variance `noise`.

        Args:
            prior: The inverse variances of one path's parameters before any data.
        """
        if 0.5 * noise * (self.inverse.diagonal().reshape(-1, len(prior)) * prior).max() < UNHEEDED:
            return 0.5 * noise * self.inverse
        return 0.5 * noise * invert(self.hessian, np.tile(0.5 * noise * prior, len(self.omega)))

    @cached_property
    def support(self) -> FloatArray:
        """How far the cost rises, to first order, when a path goes and the others adjust."""
        support = wald_statistics(self.inverse, self.gains.view(float))
        return support if self.assured is None else np.maximum(support, self.assured)


@compiled
def wald_statistics(inverse: FloatArray, gain: FloatArray) -> FloatArray:
    """Of the gains' real parts. A path without gain has no other parameters: its own are held."""
    support, size = np.empty(len(gain)), len(inverse) // len(gain)
    first, value, none = size - gain.shape[1], np.zeros(size), np.zeros(size)
    for path in range(len(gain)):
        rows, support[path] = slice(size * path, size * (path + 1)), 0.0
        for i in range(first, size):
            value[i] = gain[path, i - first]
        for i, pull in enumerate(solve(inverse[rows, rows].copy(), none, value)):
            support[path] += pull * value[i]
    return support


@compiled
def _step(
    hessian: FloatArray,
    gradient: FloatArray,
    energy: FloatArray,
    lone: FloatArray,
    damping: float,
    prior: FloatArray,
    noise: float,
) -> tuple[FloatArray, float]:
    """The step in the nonlinear parameters, and the fall in the cost that it promises.

    Args:
        lone: The Hessian by each of them that a path of unit `energy` would have alone.
        prior, noise: As for `Fit.covariance`; they keep a step within a parameter's range.
    """
    size, extra, promised = len(prior), np.zeros(len(gradient)), 0.0
    for path in range(len(energy)):
        for axis in range(len(lone)):
            extra[size * path + axis] = damping * energy[path] * lone[axis] + noise * prior[axis]
    whole, step = solve(hessian, extra, gradient), np.empty((len(energy), len(lone)))
    for i in range(len(whole)):
        promised += whole[i] * gradient[i]
        if i % size < len(lone):
            step[i // size, i % size] = whole[i]
    return step, promised


def _pinned(
    problem: Problem, point: Point, hessian: FloatArray, gradient: FloatArray
) -> FloatArray:
    """The Hessian with the paths held that the gradient pushes beyond an edge: an active set."""
    dictionary, pulls = problem.dictionary, gradient.reshape(len(point.omega), -1)
    for end in dictionary.ends:
        outward = end.manifold.edges(point.omega[:, end.columns])
        if outward is None:
            continue
        for path in np.flatnonzero(np.vecdot(outward, pulls[:, end.columns]) > 0):
            hessian, first = hessian.copy(), pulls.shape[1] * path + end.first
            stiffness = PINNED * point.energy[path] * dictionary.metric[end.columns].max()
            own = slice(first, first + 2)
            hessian[own, own] += stiffness * np.outer(outward[path], outward[path])
    return hessian


def linearized(
    problem: Problem, point: Point, residual: ComplexArray | None = None
) -> tuple[FloatArray, FloatArray]:
    """The normal equations at a point, for its own residual or another."""
    dictionary, residual = problem.dictionary, point.residual if residual is None else residual
    factors = factors_of(dictionary, point.omega, point.vectors)
    return kernels.normal_equations(factors, dictionary.structure, point.gain, residual)


@dataclass(frozen=True)
class Descent:
    """How far a fit goes.

    Attributes:
        least: The smallest residual per sample that is worth resolving. A fit stops when a step
            promises little against the residual that it has.
        steps: The most steps to take.
        damping: That of the first step; a fit that is carried on passes on its own.
        faint: Stop at a path with less energy than this; before the first step, half of it.
        goal: Stop once the cost is seen to stay above this.
    """

    least: float
    steps: int = MAX_STEPS
    damping: float = 0.0
    faint: float = 0.0
    goal: float = np.inf


class PathModel(Model[Point]):
    """Paths in a projection. A step moves their nonlinear parameters; the gains follow exactly."""

    def __init__(self, problem: Problem, projection: Projection, descent: Descent) -> None:
        self.problem, self.projection, self.descent = problem, projection, descent
        self.dictionary = problem.dictionary

    def at(self, omega: FloatArray) -> Point:
        """The point with these nonlinear parameters."""
        vectors = vectors_at(self.dictionary, self.projection, omega)
        return self.point(omega, vectors, self.projection.data, WHITE)

    def point(
        self, omega: FloatArray, vectors: Vectors, data: ComplexArray, absorbed: ComplexArray
    ) -> Point:
        """See `normal_equations.evaluate`."""
        factors = factors_of(self.dictionary, omega, vectors)
        return Point(
            omega, vectors, *kernels.evaluate(factors, self.dictionary.structure, data, absorbed)
        )

    def after(self, point: Point, step: FloatArray) -> Point:
        return self.at(self.dictionary.moved(point.omega, step))

    def linearized(self, point: Point) -> tuple[FloatArray, FloatArray]:
        return linearized(self.problem, point)

    def step(
        self, point: Point, hessian: FloatArray, gradient: FloatArray, damping: float
    ) -> tuple[FloatArray, float, bool]:
        noise = max(point.cost / point.residual.size, self.descent.least)
        lone, prior = self.dictionary.lone_hessian(self.problem.band), self.dictionary.prior
        held = _pinned(self.problem, point, hessian, gradient)
        step, promised = _step(held, gradient, point.energy, lone, damping, prior, noise / 2)
        return step, promised, not promised >= TOLERANCE * len(step) * noise

    def futile(self, point: Point, promised: float, steps: int) -> bool:
        if min(point.energy.tolist()) < self.descent.faint / (1 if steps > 1 else 2):
            return True
        return steps > 1 and point.cost - PROMISES * promised > self.descent.goal


def refine(
    problem: Problem, projection: Projection, start: FloatArray | Fit, descent: Descent
) -> Fit:
    """The nearest minimum to starting values, or to an unfinished fit in the same projection."""
    model = PathModel(problem, projection, descent)
    first, known = (
        (start, (start.hessian, start.gradient))
        if isinstance(start, Fit)
        else (model.at(start), None)
    )
    point, progress = minimize(model, first, descent.steps, descent.damping, known)
    if isinstance(point, Fit):
        return point.amended(**progress._asdict())
    return Fit(*vars(point).values(), *progress)  # type: ignore[call-arg]
