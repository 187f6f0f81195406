"""The estimator's fit of a snapshot's paths, with what calibration reads from it.

Port pairs are the live ones, as in the estimator.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..dtypes import ComplexArray, FloatArray
from ..estimation.ml.delay_projection import Problem, Projection, pose_problem, project
from ..estimation.ml.detection.candidates import detection_threshold
from ..estimation.ml.dictionary import Dictionary, dictionary_of
from ..estimation.ml.noise.residual_profile import Residual, examine
from ..estimation.ml.refinement.levenberg_marquardt import Descent, Fit, refine
from ..estimation.ml.refinement.shapes import Shapes, shapes_at
from ..estimation.ml.state import Ghosts, Rules, Solution
from ..estimation.screening import prepare_snapshot
from ..sounder.sounder import Sounder
from .entries import without_silence

QUIETEST = 1e-10  # of a snapshot's power: less noise is the rounding of single precision
MOST_PATHS, FALSE_ALARM = 24, 1e-3  # of a snapshot, and the probability that noise makes one
STEPS = 5  # of one fit; the next search or round carries it on


def observed(snapshot: ComplexArray, sounder: Sounder) -> Problem | None:
    """A snapshot as the fits take it. None if a live port is missing, or most subcarriers are."""
    prepared = without_silence(prepare_snapshot(snapshot.reshape(sounder.shape), sounder))
    if prepared.status != "ok" or prepared.dead:
        return None
    dictionary, rows = dictionary_of(sounder), prepared.data.reshape(-1, sounder.shape[-1])
    rows = rows if dictionary.live is None else rows[dictionary.live]
    return pose_problem(dictionary, rows, prepared.usable)


def rules_for(problem: Problem, ghosts: Ghosts | None = None) -> Rules:
    """Those of calibration's search."""
    samples, threshold = (
        len(problem.data) * problem.band.used,
        detection_threshold(problem, FALSE_ALARM),
    )
    return Rules(threshold, QUIETEST, min(MOST_PATHS, samples // 8), samples, ghosts)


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

    @classmethod
    def strongest_first(cls, solution: Solution) -> "PathFit | None":
        """A solution's paths, if it has any."""
        problem, projection, fit = solution.problem, solution.projection, solution.fit
        if fit is None or projection is None:
            return None
        if (np.diff(fit.energy) > 0).any():
            fit = refine(problem, projection, fit.omega[np.argsort(-fit.energy)], Descent(0.0, 0))
        found = cls(problem, projection, fit, solution.residual.floor)
        vars(found)["residual"] = solution.residual
        return found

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

    @cached_property
    def residual(self) -> Residual:
        """What the paths leave at each delay."""
        return examine(self.problem, self.point, QUIETEST)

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


def inner(one: ComplexArray, other: ComplexArray, axis: int) -> ComplexArray:
    """Inner products along an axis, with `one` conjugated."""
    return np.vecdot(np.moveaxis(one, axis, -1), np.moveaxis(other, axis, -1))
