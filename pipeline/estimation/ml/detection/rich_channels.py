"""Many paths on few ports, where none stands out of the sum of the others.

A search that adds one path at a time then takes them all for noise. ESPRIT with frequency smoothing
(Shan, Wax and Kailath 1985) finds them together, and the likelihood chooses between the two.
"""

from dataclasses import replace

import numpy as np

from ....dtypes import FloatArray
from ....sounder.parameters import DELAY
from ..array_errors.diagnosis import crowded
from ..delay_projection import Problem, spectra_of
from ..noise.dense_multipath import diffuse_cost
from ..state import Rules, Solution
from .add_paths import SMALL_SNAPSHOT, grow
from .direction_search import best_paths
from .prune_paths import settle

ROOM = 0.85  # of the smoothed matrix's largest possible rank
RESOLVED = 0.1  # of a typical path's energy is its own; imitations of dense multipath have less
CLEAR = 10.0  # ratio of eigenvalues at the edge of a signal subspace; dense multipath has no edge


def with_rich_channel(solution: Solution, rules: Rules) -> Solution:
    """The paths of a small snapshot's whole signal subspace, if they explain it better."""
    if rules.samples >= SMALL_SNAPSHOT or solution.errors is not None:
        return solution
    problem = solution.problem.amended(noise_profile=None)
    delays = _smoothed_esprit(problem, rules.most)
    if len(delays) <= len(solution.omega):
        return solution
    omega = np.zeros((len(delays), solution.omega.shape[1]))
    omega[:, DELAY] = delays
    footprints = np.linalg.lstsq(spectra_of(problem, omega).T, problem.data.T)[0]
    omega = best_paths(problem.dictionary, footprints)[0]
    omega[:, DELAY] = delays
    rules = replace(rules)
    rich = settle(Solution(problem, solution.residual), omega, rules)
    if not (_resolved(rich) and _resolved(rich := grow(rich, rules))):
        return solution

    def cost(found: Solution) -> float:
        left = diffuse_cost(found.problem, found.residual, rich.residual.floor, rules.threshold)
        return left + rules.threshold * len(found.omega)

    return (
        rich if len(rich.omega) > len(solution.omega) and cost(rich) < cost(solution) else solution
    )


def _resolved(solution: Solution) -> bool:
    """Whether it has paths, and these neither crowd at one delay nor lean on each other."""
    if (fit := solution.fit) is None or crowded(solution.problem, fit, solution.residual.floor):
        return False
    return bool(np.median(fit.support / fit.energy) >= RESOLVED)


def _smoothed_esprit(problem: Problem, most: int) -> FloatArray:
    """The delay frequencies of the signal subspace.

    The rows of the smoothed matrix are the subcarriers from which all shifts miss every gap.
    """
    taper = problem.band.taper
    data, place = problem.data / np.where(taper > 0, taper, 1), np.arange(len(taper))
    gaps = np.r_[place[taper == 0], len(taper)]
    ahead = gaps[np.searchsorted(gaps, place)] - place  # usable subcarriers in a row
    used = place[taper > 0]
    mirrored = np.array_equal(used[0] + used[-1] - used[::-1], used)  # so also read backwards
    rooms = np.minimum((ahead > place[:, None]).sum(1), place * len(data) * (1 + mirrored))
    shifts = max(int(rooms.argmax()), 1)
    rows = place[ahead >= shifts]
    matrix = data[:, rows[:, None] + np.arange(shifts)].astype(complex)
    covariance = (matrix @ matrix.conj().mT).sum(0)
    values, vectors = np.linalg.eigh(covariance + mirrored * covariance[::-1, ::-1].conj())
    # The smallest eigenvalues of a square matrix of noise fall steeply too.
    values = np.maximum(values[::-1], 1e-14 * values[-1])[: min(most + 1, int(ROOM * rooms.max()))]
    if not len(edges := np.flatnonzero(values[:-1] > CLEAR * values[1:])):
        return np.zeros(0)
    subspace, first = vectors[:, -1 - edges[-1] :], np.flatnonzero(np.diff(rows) == 1)
    return np.angle(np.linalg.eigvals(np.linalg.lstsq(subspace[first], subspace[first + 1])[0]))
