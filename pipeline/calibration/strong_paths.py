"""The paths of a snapshot that the hardware's errors cannot have made.

An array's errors put ghosts at a path's own delay, and a frequency response puts them in its own
direction. A candidate of either kind counts only if it is stronger than such errors may still be.
What is left out stays in the residual, where calibration finds it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..dtypes import BoolArray, FloatArray
from ..estimation.ml.delay_projection import Problem
from ..estimation.ml.detection.candidates import detection_threshold, find_candidates
from ..estimation.ml.detection.grating_lobes import better_lobes
from ..estimation.ml.detection.score_test import promising
from ..estimation.ml.noise.residual_profile import examine
from ..geometry import wrap
from ..sounder.parameters import DELAY
from .path_fit import QUIETEST, PathFit

MOST_PATHS, SEARCHES = 24, (8,) * 6
JUMPS = 3  # to other lobes, tried in one fit
FALSE_ALARM = 1e-3  # probability that noise makes a path in a snapshot
IRRELEVANT = 0.03  # of a ghost that was left out: weaker paths do not matter while it is there
SAME_DELAY = 0.1  # cells
SAME_DIRECTION = 0.9  # squared correlation of two footprints
MERGED = 0.02  # of a path's energy that is its own: with less it only mends a neighbour's shape


@dataclass(frozen=True)
class Doubt:
    """The largest ghosts that the hardware may make, relative to their host's energy."""

    arrays: float = 1.0
    band: float = 1.0


def strong_paths(
    problem: Problem | None,
    doubt: Doubt,
    start: PathFit | None = None,
    searches: Sequence[int] = SEARCHES,
    enough: Callable[[PathFit], bool] = lambda _: False,
) -> PathFit | None:
    """The fit, strongest path first; None if nothing stands out of the noise.

    Args:
        searches: How many new paths each may try.
        enough: Whether a fit already serves its purpose, so that no more paths are sought.
    """
    if problem is None:
        return None
    fit = start and _pruned(start, doubt)
    room = min(MOST_PATHS, len(problem.data) * problem.band.used // 8)
    for most in searches:
        known = problem.dictionary.no_paths if fit is None else fit.omega
        residual = examine(problem, None, QUIETEST) if fit is None else fit.residual
        found = find_candidates(problem, residual, known, threshold := path_threshold(problem))
        if fit is not None:
            found = promising(problem, fit.projection, fit.point, found, threshold)
        new = _real(problem, fit, found.omega, found.energy, doubt)[: min(most, room - len(known))]
        if len(new) == 0:
            fit = fit and replace(fit, noise=residual.floor)
            break
        fit = PathFit.of(problem, np.vstack([known, new]), QUIETEST)
        fit = _pruned(replace(fit, noise=min(residual.floor, _projected_noise(fit))), doubt)
        if len(fit.omega) <= len(known) or enough(fit := _strongest_first(fit)):
            break
    return fit and _strongest_first(fit)


def on_right_lobes(fit: PathFit) -> PathFit:
    """After the jumps that lower the cost: errors that were since learned may have misled it."""
    start = fit.omega
    for path, step in better_lobes(fit.problem, fit.point, fit.noise, thorough=False)[:JUMPS]:
        omega = fit.omega.copy()
        omega[path] = np.where(step == 0, omega[path], start[path] + step)
        if (trial := fit.refitted(omega)).explained > fit.explained + fit.noise:
            fit = trial
    return fit


def path_threshold(problem: Problem) -> float:
    """The energy, in noise variances, that makes a path."""
    return detection_threshold(problem, FALSE_ALARM)


def _projected_noise(fit: PathFit) -> float:
    """The noise is at most what the fit leaves at its own delays."""
    freedom = fit.point.residual.size - fit.dictionary.unknowns * len(fit.omega)
    return max(fit.point.cost / freedom, QUIETEST) if freedom > 16 else np.inf


def _strongest_first(fit: PathFit) -> PathFit:
    return fit.only(np.argsort(-fit.energy), 0) if (np.diff(fit.energy) > 0).any() else fit


def _real(
    problem: Problem, fit: PathFit | None, new: FloatArray, energy: FloatArray, doubt: Doubt
) -> FloatArray:
    """The candidates that are no ghosts of the fit's paths or of each other."""
    if len(new) == 0:
        return new
    known = (new[:0], energy[:0]) if fit is None else (fit.omega, fit.energy)
    ghost = _ghosts(problem, np.r_[new, known[0]], np.r_[energy, known[1]], doubt)[: len(new)]
    return new[~ghost & (energy > IRRELEVANT * energy[ghost].max(initial=0))]


def _ghosts(problem: Problem, omega: FloatArray, energy: FloatArray, doubt: Doubt) -> BoolArray:
    likeness = np.ones((len(omega), len(omega)))
    for end in problem.dictionary.ends:
        vectors = end.vectors(omega)[: len(omega)]
        gram = abs(vectors.conj() @ vectors.T)
        likeness *= gram**2 / (np.outer(gram.diagonal(), gram.diagonal()) + 1e-300)
    delay = omega[:, DELAY]
    together = abs(wrap(delay[:, None] - delay)) < SAME_DELAY * problem.band.cell
    largest = np.maximum(doubt.arrays * together, doubt.band * (likeness > SAME_DIRECTION))
    return (energy[:, None] < largest.clip(max=1) * energy).any(1)


def _pruned(fit: PathFit, doubt: Doubt) -> PathFit:
    """Without the paths that turned out to be ghosts, noise or halves of one."""
    needed = path_threshold(fit.problem) * fit.noise
    while len(fit.omega) > 1:
        energy = fit.energy
        dropped = _ghosts(fit.problem, fit.omega, energy, doubt) | (energy < needed)
        if not dropped.any():
            shaky = fit.own_energy < np.maximum(MERGED * energy, needed)
            dropped[np.where(shaky, fit.own_energy, np.inf).argmin()] = shaky.any()
        dropped[energy.argmax()] &= not dropped.all()
        if not dropped.any():
            break
        fit = fit.only(~dropped, 3)
    return fit
