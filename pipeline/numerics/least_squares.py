"""Levenberg-Marquardt steps (Marquardt 1963) for any model that gives its normal equations."""

from abc import ABC, abstractmethod
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from ..dtypes import ComplexArray, FloatArray
from .cholesky import solve

FIRST_DAMPING = 1e-3  # once a plain Gauss-Newton step has failed
SETTLED = 1e-7  # of the cost: a smaller fall is not worth a step


def turned_gains(gain: ComplexArray, step: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """Gains (source, n) after a step, and the factors (source, 1) by which it turns their phases.

    A gain turns with the nonlinear parameters, often by far more than first order holds.
    """
    turn = 1j * (np.vecdot(gain, step) / (np.vecdot(gain, gain) + 1e-300)).imag[:, None]
    return (gain * (1 - turn) + step) * np.exp(turn), np.exp(turn)


class Costed(Protocol):
    """Whatever a model works out at one value of its parameters."""

    @property
    def cost(self) -> float:
        """The sum of squares."""


Point = TypeVar("Point", bound=Costed)


class Progress(NamedTuple):
    """Where a fit stands.

    Attributes:
        hessian: Half the cost's Gauss-Newton Hessian.
        gradient: Minus half its gradient.
        steps: How many points were tried.
        damping: That of the next step.
        step: That step, which has not been taken.
        promised: The fall in the cost that it should bring.
        settled: Whether that is next to nothing.
    """

    hessian: FloatArray
    gradient: FloatArray
    steps: int
    damping: float
    step: FloatArray
    promised: float
    settled: bool


class Model(ABC, Generic[Point]):
    """A least-squares problem."""

    @abstractmethod
    def linearized(self, point: Point) -> tuple[FloatArray, FloatArray]:
        """The `hessian` and the `gradient` at a point."""

    @abstractmethod
    def after(self, point: Point, step: FloatArray) -> Point:
        """The point that a step leads to."""

    def step(
        self, point: Point, hessian: FloatArray, gradient: FloatArray, damping: float
    ) -> tuple[FloatArray, float, bool]:
        """The damped step, the fall in the cost that it promises, and whether that is `settled`."""
        step = solve(hessian, damping * hessian.diagonal(), gradient)
        return step, float(step @ gradient), not step @ gradient > SETTLED * point.cost

    def fall(self, point: Point, trial: Point) -> float:
        """By how much a `trial` is the better of the two."""
        return point.cost - trial.cost

    def futile(self, point: Point, promised: float, steps: int) -> bool:
        """Whether the fit can no longer serve its purpose."""
        return False


def minimize(
    model: Model[Point], point: Point, most: int, damping: float = 0.0
) -> tuple[Point, Progress]:
    """The nearest minimum to `point`, within `most` steps."""
    (hessian, gradient), steps = model.linearized(point), 1
    while True:
        step, promised, settled = model.step(point, hessian, gradient, damping)
        if settled or steps > most or model.futile(point, promised, steps):
            return point, Progress(hessian, gradient, steps, damping, step, promised, settled)
        trial, steps = model.after(point, step), steps + 1
        delivered = model.fall(point, trial) / promised
        if delivered > 0:
            point, (hessian, gradient) = trial, model.linearized(trial)
        if delivered > 0.6:
            damping /= 10
        elif not delivered > 0.25:
            damping = max(damping * (3 if delivered > 0 else 10), FIRST_DAMPING)
