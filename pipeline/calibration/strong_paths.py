"""The paths of a snapshot that the hardware's errors cannot have made.

An array's errors put ghosts at a path's own delay, and a frequency response puts them in its own
direction. A candidate of either kind counts only if it is stronger than such errors may still be.
What is left out stays in the residual, where calibration finds it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..dtypes import BoolArray, ComplexArray, FloatArray
from ..estimation.ml.delay_projection import Problem
from ..estimation.ml.detection.add_paths import candidates_for, with_candidates
from ..estimation.ml.detection.prune_paths import settle
from ..estimation.ml.noise.residual_profile import assumed_residual, examine
from ..estimation.ml.refinement.levenberg_marquardt import Fit
from ..estimation.ml.state import Solution
from ..estimation.screening import prepare_snapshot
from ..estimation.squint import shows_squint
from ..geometry import wrap
from ..numerics.cholesky import invert
from ..sounder.parameters import DELAY, DOPPLER, FREQUENCIES
from ..sounder.sounder import Sounder
from .path_fit import QUIETEST, PathFit, observed, rules_for

SEARCHES = (8,) * 6
IRRELEVANT = 0.03  # of a ghost that was left out: weaker paths do not matter while it is there
SAME_DIRECTION = 0.9  # squared correlation of two footprints
SQUINTED = 0.02  # of a path's energy: the most that squint moves, short of a wide array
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


def _own_energy(fit: Fit) -> FloatArray:
    """What the cost would rise by without each path, the others' gains making up for it."""
    gain, index = fit.gains.view(float), np.arange(len(fit.omega))
    own = np.arange(len(fit.hessian)).reshape(len(gain), -1)[:, -gain.shape[1] :].ravel()
    inverse = invert(fit.hessian.take(own, 0).take(own, 1), np.zeros(len(own)))
    blocks = inverse.reshape(gain.shape * 2)[index, :, index]
    return np.vecdot(gain, np.linalg.solve(blocks, gain[..., None])[..., 0])


def strong_paths(
    problem: Problem | None,
    doubt: Doubt,
    start: tuple[FloatArray, float] | None = None,
    searches: Sequence[int] = SEARCHES,
    enough: Callable[[PathFit], bool] = lambda _: False,
) -> PathFit | None:
    """The estimator's rounds under this `doubt`; None if nothing stands out of the noise.

    Args:
        start: The `omega` and the noise variance of an earlier fit.
        searches: How many new paths each round may try.
        enough: Whether a fit already serves its purpose, so that no more paths are sought.
    """
    if problem is None:
        return None
    rules = rules_for(problem, doubt)
    if start is None:
        solution = Solution(problem, examine(problem, None, QUIETEST))
    else:
        empty = Solution(problem, assumed_residual(problem, start[1]))
        solution = settle(empty, start[0], rules)
    fit = PathFit.strongest_first(solution)
    for most in searches:
        solution, advanced = with_candidates(solution, candidates_for(solution, rules), most, rules)
        fit = PathFit.strongest_first(solution) if advanced else fit
        if not advanced or (fit is not None and enough(fit)):
            break
    return fit


def squints(snapshot: ComplexArray, sounder: Sounder) -> bool:
    """Whether a snapshot shows squint that the sounder lacks, by paths that cannot imitate it."""
    if sounder.squints or sounder.incoherent or not sounder.squint_phase:
        return False
    if (
        fit := strong_paths(observed(snapshot, sounder), Doubt(SQUINTED, SQUINTED), None, (4,))
    ) is None:
        return False
    data = prepare_snapshot(snapshot.reshape(sounder.shape), sounder).data
    doppler = fit.omega[:, DOPPLER] if sounder.layout.doppler else None
    return shows_squint(data, sounder, fit.omega[:, :FREQUENCIES], fit.point.gains, doppler)
