"""Joint maximum-likelihood refinement of all paths, for a sounder that is as declared.

The gains are eliminated at every step (variable projection, Golub and Pereyra 1973), and the rest
follows Levenberg-Marquardt as in RIMAX (Richter 2005).

The ports measure a gain only times their response. Where that is small and uncertain, the
likelihood's maximum has a gain that may be any number of decibels too large: near a null that all
beams share, in a pair of paths that nearly cancels, and in a polarization that the ports do not
span. Two priors that need no scale mend this, and leave a well-measured gain as it is. The steps
heed a prior 1 / |gain|, and polarized gains are Gaussian with the power that the ports see.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ....dtypes import ComplexArray, FloatArray
from ....numerics.cholesky import invert, solve
from ....numerics.jit import compiled
from ....numerics.least_squares import Model, minimize, turned_gains
from ..delay_projection import Problem, Projection
from ..dictionary import Dictionary
from .normal_equations import Vectors, normal_equations
from .shapes import factors_of, signatures, vectors_at

MAX_STEPS = 40
TOLERANCE = 0.05  # noise variances a path that a step must promise; 0.5 is one deviation's worth
# Noise variances: a step may go unchecked if no path's energy times the fourth power of its rms
# turn is more. That is about what first order misses of the path.
CURVED = 0.25
SHRINKING = 0.6  # of a gain: a step that takes this much off one is made, whatever it promises
PROMISES = 10.0  # of the next step: all further steps together seldom gain as much
CANCELLATION = 1e-6  # of the energy: a smaller cost is too inexact as a difference
WHITE = np.zeros((0, 0), complex)
PINNED = 1e6  # a lone path's Hessians that hold a path which presses against its manifold's edge


@dataclass(eq=False)
class Fit:
    """Paths at given nonlinear parameters, with the best gains. It is not changed once it is made.

    Attributes:
        dictionary: The sounder's tables.
        data: What is fitted, (basis, beam pair).
        omega: (path, nonlinear parameter).
        vectors: Responses and derivatives of the transmitter, the receiver and the band.
        gain: Path by path, (path x gain,).
        energy: Each path's weighted energy over the snapshot.
        cost: Minus the log-likelihood in the projection, times the thermal noise variance.
        penalty: Minus the log of the gains' priors.
        hessian, gradient, steps, damping, step, promised, settled: As in `Progress`, over all
            paths' real parameters. The step is None unless it is `pending`.
        assured: Support that each path is known to have at least.
        thermal: The noise variance that priors are weighed against.
    """

    dictionary: Dictionary
    data: ComplexArray
    omega: FloatArray
    vectors: Vectors
    gain: ComplexArray
    energy: FloatArray
    cost: float
    penalty: float
    hessian: FloatArray
    gradient: FloatArray
    steps: int = 0
    damping: float = 0.0
    step: FloatArray | None = None
    promised: float = 0.0
    settled: bool = True
    assured: FloatArray | None = None
    thermal: float = 0.0

    @property
    def gains(self) -> ComplexArray:
        """`gain` as (path, gain)."""
        return self.gain.reshape(len(self.omega), -1)

    @property
    def noise(self) -> float:
        """The power that is left in each entry of the projection."""
        return self.cost / self.data.size

    @cached_property
    def signatures(self) -> ComplexArray:
        """Each path's value in each beam pair, (path, beam pair)."""
        return signatures(self.dictionary, self.omega, self.vectors, self.gain)

    @cached_property
    def overlaps(self) -> ComplexArray:
        """The paths' inner products, (path, path)."""
        band = self.vectors[2][: len(self.omega)]
        return (band.conj() @ band.T) * (self.signatures.conj() @ self.signatures.T)

    @cached_property
    def residual(self) -> ComplexArray:
        """In the projection, (basis, beam pair)."""
        return self.data - self.vectors[2][: len(self.omega)].T @ self.signatures

    @cached_property
    def inverse(self) -> FloatArray:
        """Of the Hessian, with the parameters' ranges as priors."""
        ranges = (0.5 * self.thermal * self.dictionary.prior)[None].repeat(len(self.omega), 0)
        return invert(self.hessian, ranges.ravel())

    @property
    def response(self) -> FloatArray:
        """The energy that a unit of each path's gain gives, in the mean over its polarizations."""
        count, gains = self.gains.shape
        return self.hessian.diagonal().reshape(count, -1)[:, -2 * gains :].mean(1)

    @property
    def pending(self) -> float:
        """The fall in the cost that is left to a last step, which first order is sure to hold."""
        return 0.0 if self.step is None else self.promised

    def finished(self) -> tuple[FloatArray, ComplexArray, FloatArray]:
        """`omega`, `gains` and `inverse` after that step: a one-step estimator (Le Cam 1956)."""
        if self.step is None:
            return self.omega, self.gains, self.inverse
        move, more = self.step[:, : self.omega.shape[1]], self.step[:, self.omega.shape[1] :]
        gains, turn = turned_gains(self.gains, more.view(complex))
        inverse = self.dictionary.layout.turned(self.inverse, turn)
        return self.dictionary.moved(self.omega, move), gains, inverse

    def amended(self, **fields: Any) -> "Fit":
        """`replace` at the same point, which keeps what has been worked out and still holds."""
        fit = object.__new__(Fit)
        vars(fit).update(vars(self), **fields)
        vars(fit).pop("support", None)
        if fit.hessian is not self.hessian:
            vars(fit).pop("inverse", None)
        return fit

    def assuring(self, support: FloatArray) -> "Fit":
        """The same fit, once its paths are known to have at least this support."""
        known = 0.0 if self.assured is None else self.assured
        return self.amended(assured=np.maximum(known, support))

    @cached_property
    def support(self) -> FloatArray:
        """How far the cost rises, to first order, when a path goes and the others adjust."""
        support = wald_statistics(self.inverse, self.gains.view(float))
        if self.step is not None:  # each path's share of what is `pending`
            support += np.vecdot(self.step, self.gradient.reshape(self.step.shape))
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
    gains: ComplexArray,
    lone: FloatArray,
    damping: float,
    prior: FloatArray,
    noise: float,
) -> tuple[FloatArray, float, bool, float]:
    """The step (path, parameter), the fall that it promises, if a gain shrinks, and its `CURVED`.

    Args:
        lone: The Hessian by each of them that a path of unit `energy` would have alone.
        prior, noise: `Dictionary.prior` and half the noise; they keep a step within its range.
    """
    size, extra, promised, shrinking = len(prior), np.zeros(len(gradient)), 0.0, False
    for path in range(len(energy)):
        for axis in range(len(lone)):
            extra[size * path + axis] = damping * energy[path] * lone[axis] + noise * prior[axis]
        power = 1e-300
        for gain in gains[path]:
            power += gain.real**2 + gain.imag**2
        for axis in range(len(lone), size):  # the curvature of the prior 1 / |gain|
            extra[size * path + axis] = noise / power
    whole, curved = solve(hessian, extra, gradient), 0.0
    for i in range(len(whole)):
        promised += whole[i] * gradient[i]
    for path in range(len(energy)):
        first, along, turn = size * path + len(lone), 0.0, 0.0
        for axis in range(len(lone)):
            turn += lone[axis] * whole[size * path + axis] ** 2
        for k, gain in enumerate(gains[path]):
            along += gain.real * whole[first + 2 * k] + gain.imag * whole[first + 2 * k + 1]
        shrinking |= along * extra[first] < -SHRINKING * noise
        turn += (along * extra[first] / noise) ** 2  # the relative change of the gain's size
        curved = max(curved, energy[path] * turn**2)
    return whole.reshape(len(energy), size), promised, shrinking, curved


def _pinned(point: Fit) -> FloatArray:
    """The Hessian with the paths held that the gradient pushes beyond an edge: an active set."""
    dictionary, hessian = point.dictionary, point.hessian
    pulls = point.gradient.reshape(len(point.omega), -1)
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
        noise: The most noise that the gains' priors are weighed against; 0 leaves them out.
        pending: The most that may be left to `Fit.finished`, in noise variances.
    """

    least: float
    steps: int = MAX_STEPS
    damping: float = 0.0
    faint: float = 0.0
    goal: float = np.inf
    noise: float = 0.0
    pending: float = 0.0


class PathModel(Model[Fit]):
    """Paths in a projection. A step moves their nonlinear parameters; the gains follow exactly."""

    def __init__(self, problem: Problem, projection: Projection, descent: Descent) -> None:
        self.projection, self.descent, self.dictionary = projection, descent, problem.dictionary
        self.data, self.energy = projection.data, projection.energy
        self.lone, self.linear = problem.dictionary.lone_hessian(problem.band), False

    def at(self, omega: FloatArray) -> Fit:
        """The point with these nonlinear parameters."""
        return self.point(omega, vectors_at(self.dictionary, self.projection, omega), WHITE)

    def point(self, omega: FloatArray, vectors: Vectors, absorbed: ComplexArray) -> Fit:
        """See `normal_equations`."""
        dictionary, data = self.dictionary, self.data
        factors, gathered = factors_of(dictionary, omega, vectors), vectors[2].conj() @ data
        whole = self.energy, data.size, float(self.descent.noise)
        found = normal_equations(factors, dictionary.structure, gathered, absorbed, whole)
        fit = Fit(dictionary, data, omega, vectors, *found)
        if fit.cost < CANCELLATION * self.energy and not len(absorbed):
            fit.cost = float(np.vdot(fit.residual, fit.residual).real)
        return fit

    def after(self, point: Fit, step: FloatArray) -> Fit:
        return self.at(self.dictionary.moved(point.omega, step[:, : len(self.lone)]))

    def linearized(self, point: Fit) -> tuple[FloatArray, FloatArray]:
        return point.hessian, point.gradient

    def fall(self, point: Fit, trial: Fit) -> float:
        weight = min(point.noise, self.descent.noise)
        return point.cost - trial.cost + weight * (point.penalty - trial.penalty)

    def step(
        self, point: Fit, hessian: FloatArray, gradient: FloatArray, damping: float
    ) -> tuple[FloatArray, float, bool]:
        noise, prior = max(point.noise, self.descent.least), self.dictionary.prior
        scales = point.energy, point.gains, self.lone
        step, promised, shrinking, curved = _step(
            _pinned(point), gradient, *scales, damping, prior, noise / 2
        )
        small = not promised >= TOLERANCE * len(step) * noise
        sure = promised < self.descent.pending * noise and curved < CURVED * noise
        self.linear = sure and not small
        return step, promised, (small or sure) and not shrinking

    def futile(self, point: Fit, promised: float, steps: int) -> bool:
        if min(point.energy.tolist()) < self.descent.faint / (1 if steps > 1 else 2):
            return True
        return steps > 1 and point.cost - PROMISES * promised > self.descent.goal

    def fitted(self, start: FloatArray | Fit) -> Fit:
        """The nearest minimum to starting values, or to an unfinished fit of this model."""
        first = start if isinstance(start, Fit) else self.at(start)
        point, progress = minimize(self, first, self.descent.steps, self.descent.damping)
        thermal = max(min(point.noise, self.descent.noise), self.descent.least)
        step = progress.step if progress.settled and self.linear else None
        return point.amended(**progress._asdict() | {"step": step}, thermal=thermal)


def refine(
    problem: Problem, projection: Projection, start: FloatArray | Fit, descent: Descent
) -> Fit:
    """`PathModel.fitted`, for a sounder that is as declared."""
    return PathModel(problem, projection, descent).fitted(start)
