"""The estimator's fit of a snapshot's paths, with what calibration reads from it.

Port pairs are the live ones, as in the estimator.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..dtypes import BoolArray, ComplexArray, FloatArray, IntArray
from ..estimation.ml.delay_projection import Problem, Projection, pose_problem, project
from ..estimation.ml.dictionary import Dictionary, dictionary_of
from ..estimation.ml.noise.residual_profile import Residual, examine
from ..estimation.ml.refinement.levenberg_marquardt import Descent, Fit, refine
from ..estimation.ml.refinement.shapes import Shapes, shapes_at
from ..estimation.screening import prepare_snapshot
from ..numerics.cholesky import invert
from ..sounder.sounder import Sounder

QUIETEST = 1e-10  # of a snapshot's power: less noise is the rounding of single precision
STEPS = 5  # of one fit; the next search or round carries it on


def observed(snapshot: ComplexArray, sounder: Sounder) -> Problem | None:
    """A snapshot as the fits take it. None if a live port is missing, or most subcarriers are."""
    prepared = prepare_snapshot(snapshot.reshape(sounder.shape), sounder)
    if prepared.status != "ok" or prepared.dead:
        return None
    dictionary, rows = dictionary_of(sounder), prepared.data.reshape(-1, sounder.shape[-1])
    rows = rows if dictionary.live is None else rows[dictionary.live]
    return pose_problem(dictionary, rows, prepared.usable, False)


@dataclass(frozen=True, eq=False)
class PathFit:
    """Paths at the nearest optimum, and the noise variance of the snapshot, whose power is 1."""

    problem: Problem
    projection: Projection
    point: Fit
    noise: float

    @classmethod
    def of(cls, problem: Problem, omega: FloatArray, noise: float, steps: int = STEPS) -> "PathFit":
        """From the starting values `omega`, (path, nonlinear parameter)."""
        projection = project(problem, omega)
        point = refine(problem, projection, omega, Descent(noise, steps))
        return cls(problem, projection, point, noise)

    def refitted(self, omega: FloatArray, steps: int = STEPS) -> "PathFit":
        """From other starting values."""
        if not self.projection.covers(omega, self.problem.band):
            return PathFit.of(self.problem, omega, self.noise, steps)
        descent = Descent(self.noise, steps)
        return replace(self, point=refine(self.problem, self.projection, omega, descent))

    def only(self, kept: BoolArray | IntArray, steps: int = STEPS) -> "PathFit":
        """The fit of some of the paths."""
        return self.refitted(self.omega[kept], steps)

    def under(self, sounder: Sounder) -> "PathFit":
        """The same paths through other hardware with the same live ports."""
        own = self.problem
        problem = pose_problem(dictionary_of(sounder), own.recorded, own.weight, False)
        return PathFit.of(problem, self.omega, self.noise)

    @property
    def dictionary(self) -> Dictionary:
        """The sounder's tables."""
        return self.problem.dictionary

    @property
    def omega(self) -> FloatArray:
        """(path, nonlinear parameter)."""
        return self.point.omega

    @property
    def energy(self) -> FloatArray:
        """Of each path."""
        return self.point.energy

    @property
    def ports(self) -> tuple[int, int]:
        """Those of each end that are alive."""
        return len(self.dictionary.ends[0].beams), len(self.dictionary.ends[1].beams)

    @property
    def samples(self) -> int:
        """Usable entries, which is also their energy."""
        return len(self.problem.data) * self.problem.band.used

    @cached_property
    def residual(self) -> Residual:
        """What the paths leave at each delay."""
        return examine(self.problem, self.point, QUIETEST)

    @property
    def explained(self) -> float:
        """The energy that the paths take out of the snapshot."""
        return float(np.vdot(self.projection.data, self.projection.data).real - self.point.cost)

    @cached_property
    def band_gram(self) -> ComplexArray:
        """Inner products of the paths' spectra, and then of their derivatives by delay."""
        band = self.point.vectors[2]
        return band.conj() @ band.T

    @cached_property
    def left(self) -> ComplexArray:
        """The residual's inner products with the paths' spectra, (path, tx port, rx port)."""
        band = self.point.vectors[2][: len(self.omega)]
        return (band.conj() @ self.point.residual).reshape(-1, *self.ports)

    @cached_property
    def shapes(self) -> Shapes:
        """The derivatives by the paths' parameters."""
        return shapes_at(self.dictionary, self.omega, self.point.vectors, self.point.gain)

    @cached_property
    def own_energy(self) -> FloatArray:
        """What the cost would rise by without each path, the others' gains making up for it."""
        layout, index = self.dictionary.layout, np.arange(len(self.omega))
        own = (layout.size * index[:, None] + np.arange(layout.nonlinear, layout.size)).ravel()
        inverse = invert(self.point.hessian.take(own, 0).take(own, 1), np.zeros(len(own)))
        blocks = inverse.reshape((len(index), 2 * layout.gains) * 2)[index, :, index]
        gain = self.point.gains.view(float)
        return np.vecdot(gain, np.linalg.solve(blocks, gain[..., None])[..., 0])


def inner(one: ComplexArray, other: ComplexArray, axis: int) -> ComplexArray:
    """Inner products along an axis, with `one` conjugated."""
    return np.vecdot(np.moveaxis(one, axis, -1), np.moveaxis(other, axis, -1))
