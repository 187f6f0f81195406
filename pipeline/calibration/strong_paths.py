"""The paths of a snapshot that the hardware's errors cannot have made.

An array's errors put ghosts at a path's own delay, and a frequency response puts them in its own
direction. A candidate of either kind counts only if it is stronger than such errors may still be.
What is left out stays in the residual, where calibration finds it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..dtypes import BoolArray, ComplexArray, FloatArray
from ..estimation.ml.delay_projection import Problem, Projection, pose_problem
from ..estimation.ml.detection.add_paths import candidates_for, with_candidates
from ..estimation.ml.detection.candidates import detection_threshold
from ..estimation.ml.detection.prune_paths import settle
from ..estimation.ml.dictionary import Dictionary, dictionary_of
from ..estimation.ml.noise.residual_profile import Residual, assumed_residual, examine
from ..estimation.ml.refinement.levenberg_marquardt import Descent, Fit, refine
from ..estimation.ml.refinement.shapes import Shapes, shapes_at
from ..estimation.ml.state import Rules, Solution
from ..estimation.screening import prepare_snapshot
from ..estimation.squint import shows_squint
from ..geometry import wrap
from ..numerics.cholesky import invert
from ..sounder.parameters import DELAY, DOPPLER, FREQUENCIES
from ..sounder.sounder import Sounder
from .entries import without_silence

QUIETEST = 1e-10  # of a snapshot's power: less noise is the rounding of single precision
MOST_PATHS, FALSE_ALARM = 24, 1e-3  # of a snapshot, and the probability that noise makes one
SEARCHES = (8,) * 6
IRRELEVANT = 0.03  # of a ghost that was left out: weaker paths do not matter while it is there
SAME_DIRECTION = 0.9  # squared correlation of two footprints
MERGED = 0.02  # of a path's energy that is its own: with less it only mends a neighbour's shape


@dataclass(frozen=True)
class Doubt:
    """The largest ghosts that the hardware may make, relative to their host's energy.

    Attributes:
        reach: Cells from its delay, within which those of the arrays lie.
    """

    arrays: float = 1.0
    band: float = 1.0
    reach: float = 0.1

    def among_candidates(self, known: Solution, omega: FloatArray, energy: FloatArray) -> BoolArray:
        """Which are ghosts of the `known` paths or of each other, or far weaker than those."""
        energies = np.r_[energy, [] if known.fit is None else known.fit.energy]
        ghost = self._ghosts(known.problem, np.r_[omega, known.omega], energies)[: len(omega)]
        return ghost | (energy <= IRRELEVANT * energy[ghost].max(initial=0))

    def among_paths(self, problem: Problem, fit: Fit) -> BoolArray:
        """The ghosts; or else one that is only half of a path."""
        ghost = self._ghosts(problem, fit.omega, fit.energy)
        if len(ghost) > 1 and not ghost.any():
            own = _own_energy(fit)
            merged = own < MERGED * fit.energy
            ghost[np.where(merged, own, np.inf).argmin()] = merged.any()
        return ghost

    def _ghosts(self, problem: Problem, omega: FloatArray, energy: FloatArray) -> BoolArray:
        likeness = np.ones((len(omega), len(omega)))
        for end in problem.dictionary.ends if self.band else ():
            vectors = end.vectors(omega)[: len(omega)]
            gram = abs(vectors.conj() @ vectors.T)
            likeness *= gram**2 / (np.outer(gram.diagonal(), gram.diagonal()) + 1e-300)
        delay = omega[:, DELAY]
        together = abs(wrap(delay[:, None] - delay)) < self.reach * problem.band.cell
        largest = np.maximum(self.arrays * together, self.band * (likeness > SAME_DIRECTION))
        return (energy[:, None] < largest.clip(max=1) * energy).any(1)


GHOSTLESS, TRUSTING = Doubt(band=0.0), Doubt(0.0, 0.0)
SQUINTED = Doubt(0.02, 0.02)  # the most that squint moves, short of a wide array


@dataclass(frozen=True, eq=False)
class PathFit:
    """Paths at the nearest optimum, strongest first, in the live port pairs of unit power."""

    problem: Problem
    projection: Projection
    point: Fit
    residual: Residual

    @property
    def dictionary(self) -> Dictionary:
        """The sounder's tables."""
        return self.problem.dictionary

    def carried_on(self, doubt: Doubt, searches: Sequence[int] = SEARCHES) -> "PathFit":
        """With the further paths that another `doubt` allows."""
        start = self.omega, self.noise
        return strong_paths(self.problem, self.dictionary.sounder, doubt, searches, start) or self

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
    def noise(self) -> float:
        """Its variance."""
        return self.residual.floor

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


def _own_energy(fit: Fit) -> FloatArray:
    """What the cost would rise by without each path, the others' gains making up for it."""
    gain, index = fit.gains.view(float), np.arange(len(fit.omega))
    own = np.arange(len(fit.hessian)).reshape(len(gain), -1)[:, -gain.shape[1] :].ravel()
    inverse = invert(fit.hessian.take(own, 0).take(own, 1), np.zeros(len(own)))
    blocks = inverse.reshape(gain.shape * 2)[index, :, index]
    return np.vecdot(gain, np.linalg.solve(blocks, gain[..., None])[..., 0])


def strong_paths(
    snapshot: ComplexArray | Problem,
    sounder: Sounder,
    doubt: Doubt,
    searches: Sequence[int] = SEARCHES,
    start: tuple[FloatArray, float] | None = None,
    enough: Callable[[PathFit], bool] = lambda _: False,
) -> PathFit | None:
    """The estimator's rounds under this `doubt`; None if a port is missing or no path shows.

    Args:
        searches: How many new paths each round may try.
        start: The `omega` and the noise variance of an earlier fit.
        enough: Whether a fit already serves its purpose, so that no more paths are sought.
    """
    if not isinstance(problem := snapshot, Problem):
        prepared = without_silence(prepare_snapshot(problem.reshape(sounder.shape), sounder))
        if prepared.status != "ok" or prepared.dead:
            return None
        dictionary, rows = dictionary_of(sounder), prepared.data.reshape(-1, sounder.shape[-1])
        rows = rows if dictionary.live is None else rows[dictionary.live]
        problem = pose_problem(dictionary, rows, prepared.usable)
    samples = len(problem.data) * problem.band.used
    threshold = detection_threshold(problem, FALSE_ALARM)
    rules = Rules(threshold, QUIETEST, min(MOST_PATHS, samples // 8), samples, doubt)
    if start is None:
        solution = Solution(problem, examine(problem, None, QUIETEST))
    else:
        solution = settle(Solution(problem, assumed_residual(problem, start[1])), start[0], rules)
    fit = _strongest_first(solution)
    for most in searches:
        solution, advanced = with_candidates(solution, candidates_for(solution, rules), most, rules)
        fit = _strongest_first(solution) if advanced else fit
        if not advanced or (fit is not None and enough(fit)):
            break
    return fit


def _strongest_first(solution: Solution) -> PathFit | None:
    problem, projection, fit = solution.problem, solution.projection, solution.fit
    if fit is None or projection is None:
        return None
    if (np.diff(fit.energy) > 0).any():
        fit = refine(problem, projection, fit.omega[np.argsort(-fit.energy)], Descent(0.0, 0))
    return PathFit(problem, projection, fit, solution.residual)


def squints(snapshot: ComplexArray, sounder: Sounder, fit: PathFit | None = None) -> bool:
    """Whether a snapshot shows squint that the sounder lacks, by paths that cannot imitate it."""
    if sounder.squints or sounder.incoherent or not sounder.squint_phase:
        return False
    if (fit := fit or strong_paths(snapshot, sounder, SQUINTED, (4,))) is None:
        return False
    data = prepare_snapshot(snapshot.reshape(sounder.shape), sounder).data
    doppler = fit.omega[:, DOPPLER] if sounder.layout.doppler else None
    return shows_squint(data, sounder, fit.omega[:, :FREQUENCIES], fit.point.gains, doppler)
