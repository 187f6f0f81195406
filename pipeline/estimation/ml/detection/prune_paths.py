"""From starting values to paths that are fitted, on their best lobes, and supported by the data."""

from dataclasses import replace

import numpy as np

from ....dtypes import BoolArray, FloatArray
from ..array_errors import diagnosis
from ..array_errors.generalized_fit import without_errors
from ..delay_projection import made_separable
from ..noise.levels import SAMPLES, local_levels
from ..noise.residual_profile import path_excess
from ..refinement.levenberg_marquardt import Fit
from ..refinement.shapes import signatures
from ..state import Rules, Solution, cost_rise, fitted, refitted
from .candidates import against_estimate
from .grating_lobes import better_lobes, gain_penalty, joinings
from .splitting import halves_of, without_look_alikes

MAX_CORRECTIONS = 8  # for squint and calibration; each gains a factor of ten or more
FEW_SAMPLES = 32  # behind a level that follows a decay over a few bins
# Stop when a burst of steps removes less than this share of the residual energy above the noise:
# undetected paths hold the rest.
MIN_COST_DECREASE = 0.2
BURST, MAX_BURSTS = 3, 10  # steps after which candidates are weeded, and how often
HOPELESS = 0.5  # of the threshold in energy, or its square in support, after a burst
ENTANGLED, OVERSTATED = 1e-2, 4.0  # under this share of its energy, by up to this factor
CANCELLED = 0.8  # of a path's energy; two that merely share one path add up
MAX_JUMPS = 12  # to another lobe, tried in one go
LOST_JUMP = 10.0  # noise variances: no prior on the gains makes up for more
JUMP_GAIN = 0.5  # noise variances; less is within what a fit leaves unconverged


def settle(solution: Solution, omega: FloatArray, rules: Rules, *, new: bool = True) -> Solution:
    """Fit the paths `omega` jointly, prune them and examine what is left.

    Args:
        new: Whether some may lie on a wrong lobe.
    """
    return confirmed(thinned(begun(solution, omega, rules), rules, new=new), rules)


def begun(solution: Solution, omega: FloatArray, rules: Rules) -> Solution:
    """The first burst of steps, without the paths that turn out to have next to no energy."""
    faint = HOPELESS * rules.threshold * solution.residual.floor
    solution = fitted(solution, omega, rules, BURST, faint=faint)
    if (fit := solution.fit) is None or fit.steps > 1 or fit.settled:
        return solution
    faint = HOPELESS * rules.threshold * _noise_bound(solution, rules)
    return fitted(solution, fit.omega[fit.energy >= faint / 2], rules, BURST, faint=faint)


def thinned(solution: Solution, rules: Rules, *, new: bool = True) -> Solution:
    """The fit that has `begun`, finished and pruned against the noise that is known so far."""
    solution = _weeded(_without_ghosts(solution, rules), rules)
    new = new and solution.problem.trusted is None  # on a drive one look at the end will do
    solution = _without_ghosts(on_better_lobes(solution, rules) if new else solution, rules)
    return _pruned(solution, _noise_bound(solution, rules), rules) if solution.fit else solution


def confirmed(solution: Solution, rules: Rules) -> Solution:
    """The `thinned` paths with their residual, and pruned against the noise that this shows."""
    while True:
        solution = _corrected(_with_errors_resized(solution, rules), rules).examined(rules)
        if solution.fit is None:
            return solution
        kept = _pruned(solution, _noise_met(solution, rules), rules)
        if len(kept.omega) == len(solution.omega):
            return solution
        solution = kept


def _without_ghosts(solution: Solution, rules: Rules) -> Solution:
    while rules.ghosts is not None and solution.fit is not None:
        if not (ghosts := rules.ghosts.among_paths(solution.problem, solution.fit)).any():
            break
        solution = fitted(solution, solution.omega[~ghosts], rules, BURST)
    return solution


def _weeded(solution: Solution, rules: Rules) -> Solution:
    """Fit in short bursts and drop hopeless candidates in between, since they slow all down."""
    cost = np.inf
    for _ in range(MAX_BURSTS):
        if (fit := solution.fit) is None or solution.projection is None:
            return solution
        covered = not len(solution.projection.strays(fit.omega))
        if fit.settled and covered:
            return solution
        need = rules.threshold * _noise_bound(solution, rules)
        hopeless = fit.energy < HOPELESS * need
        if not hopeless.any() and fit.support.min() < HOPELESS**2 * need:
            # Of two that share one path, the weaker goes.
            weaker = np.where(fit.support < HOPELESS**2 * need, fit.energy, np.inf).argmin()
            # A pair in which one undoes most of the other stands for a cluster, and stays.
            hopeless[weaker] = fit.overlaps[weaker].real.min() >= -CANCELLED * fit.energy[weaker]
        # While paths are missing, polishing these is wasted: the next round moves them anyway.
        size = fit.data.size
        missing = fit.cost - solution.residual.floor * (size + 4 * np.sqrt(size))
        if covered and not hopeless.any() and 0 <= cost - fit.cost < MIN_COST_DECREASE * missing:
            return solution
        omega, cost = fit.omega[~hopeless] if hopeless.any() else fit.omega, fit.cost
        solution = fitted(solution, omega, rules, BURST, faint=HOPELESS * need)
    return fitted(solution, solution.omega, rules)


def pruned_finely(solution: Solution, rules: Rules) -> Solution:
    """Prune once more, against a noise level that follows the delay closely.

    With few beams the usual level is a mean over many bins, and too low at the peak of dense
    multipath. While paths were missing, so close a level would have hidden them.
    """
    problem, residual = solution.problem, solution.residual
    if solution.fit is None or residual.flat or len(problem.data) >= SAMPLES:
        return solution
    fill = problem.band.used / len(residual.level)
    _, level, samples = local_levels(
        residual.power.copy(), len(problem.data), fill, residual.floor, FEW_SAMPLES
    )
    close = replace(residual, level=np.maximum(level, residual.level), samples=samples)
    kept = _pruned(solution, _noise_met(replace(solution, residual=close), rules), rules)
    if kept.fit is None or len(kept.omega) == len(solution.omega):
        return replace(solution, residual=close)
    return pruned_finely(kept.examined(rules), rules)


def _noise_met(solution: Solution, rules: Rules) -> FloatArray | float:
    """The noise that each path is judged against, with a margin where it is a local estimate."""
    assert solution.fit is not None
    residual = solution.residual
    if (excess := path_excess(solution.problem, solution.fit, residual)) is None:
        return residual.floor
    margin = against_estimate(rules.threshold, residual.samples) / rules.threshold
    return residual.floor * excess * np.where(excess > 1, margin, 1)


def on_better_lobes(solution: Solution, rules: Rules, *, thorough: bool = False) -> Solution:
    """The paths after each jump that lowers the cost; `solution` itself if none does."""
    if solution.fit is None or solution.errors is not None or rules.effort.spent:
        return solution
    noise, start = _noise_bound(solution, rules), solution.omega
    moves = better_lobes(solution.problem, solution.fit, noise, thorough=thorough)
    for path, step in moves[:MAX_JUMPS]:
        omega = solution.omega.copy()
        omega[path] = np.where(step == 0, omega[path], start[path] + step)
        trial = fitted(solution, omega, rules, rise=LOST_JUMP * noise)
        assert trial.fit and solution.fit
        rise = cost_rise(solution, trial) / noise
        rise += gain_penalty(trial.fit) - gain_penalty(solution.fit)
        if rise < -JUMP_GAIN:
            solution = trial
    return solution


def rearranged(solution: Solution, rules: Rules) -> Solution:
    """The paths after a thorough look for splits and better lobes; else `solution` itself."""
    if solution.fit is None or solution.errors is not None:
        return solution
    if (omega := without_look_alikes(solution.problem, solution.fit)) is not None:
        trial = fitted(solution, omega, rules, BURST)
        assert trial.fit is not None
        halves = halves_of(trial.problem, trial.fit, len(omega) - 1, trial.fit.residual)[0]
        trial = fitted(trial, np.vstack([trial.omega[:-1], halves]), rules)
        spared = rules.threshold * (len(solution.omega) - len(trial.omega)) - JUMP_GAIN
        if cost_rise(solution, trial) < spared * solution.residual.floor:
            return trial
    return on_better_lobes(solution, rules, thorough=True)


def with_pieces_joined(solution: Solution, rules: Rules) -> Solution:
    """One path on the right lobe in place of several on wrong ones; else `solution` itself."""
    if solution.fit is None or solution.errors is not None:
        return solution
    need = rules.threshold * solution.residual.floor
    for omega in joinings(solution.problem, solution.fit)[:MAX_JUMPS]:
        trial = on_better_lobes(fitted(solution, omega, rules), rules)
        if cost_rise(solution, trial) < need * (len(solution.omega) - len(omega)):
            return trial
    return solution


def _noise_bound(solution: Solution, rules: Rules) -> float:
    """What is known of the noise before a new fit's residual is examined: it is at most this."""
    assert solution.fit is not None
    return max(min(solution.fit.noise, solution.residual.floor), rules.least)


def _certain_support(fit: Fit) -> FloatArray:
    """The support, less what first order may overstate where a neighbour takes nearly all."""
    support = fit.support / np.where(fit.support < ENTANGLED * fit.energy, OVERSTATED, 1)
    return support if fit.assured is None else np.maximum(support, fit.assured)


def _pair_of(fit: Fit, path: int) -> BoolArray:
    """A path, and its partner if it has just one: without either, a fit ends at the same place."""
    alike = abs(fit.overlaps[path]) > CANCELLED * np.sqrt(fit.energy * fit.energy[path])
    return alike if alike.sum() == 2 else np.arange(len(alike)) == path


def _pruned(solution: Solution, noise: FloatArray | float, rules: Rules) -> Solution:
    """Drop the paths whose support is under the threshold times their `noise`."""
    assert solution.fit is not None
    if np.minimum.reduce(solution.fit.support / noise) > OVERSTATED * rules.threshold:
        return solution
    expected = solution.problem.expected(solution.omega) >= 0
    need = np.where(expected, min(rules.keeping, rules.threshold), rules.threshold) * noise
    while (fit := solution.fit) is not None and np.count_nonzero(
        weak := _certain_support(fit) < need
    ):
        drop = weak & (fit.energy < need)
        if drop.any():
            solution, need = fitted(solution, fit.omega[~drop], rules), need[~drop]
            continue
        if rules.effort.spent:  # the entangled ones stay, with the wide covariance that they have
            break
        # Entangled with a neighbour, where first order misleads: try the fit without it.
        weakest = np.where(weak, fit.support / np.maximum(need, 1e-300), np.inf).argmin()
        others = np.arange(len(need)) != weakest
        trial = solution
        if solution.errors is not None:  # its errors go with it, or they would stand in for it
            errors = replace(solution.errors, omega=fit.omega[others], gain=fit.gains[others])
            trial = replace(solution, errors=errors)
        trial = fitted(trial, fit.omega[others], rules, rise=need[weakest])
        if not (rise := cost_rise(solution, trial)) >= need[weakest]:
            solution, need = trial, need[others]
        else:
            solution = replace(solution, fit=fit.assuring(rise * _pair_of(fit, int(weakest))))
    return solution


def _with_errors_resized(solution: Solution, rules: Rules) -> Solution:
    """Make the fitted paths the hosts of the hardware errors, and fit again."""
    if solution.fit is None or solution.projection is None or solution.errors is None:
        return solution
    problem, noise = solution.problem, solution.residual.floor
    plain = without_errors(solution.effects, solution.fit) if solution.effects else solution.fit
    errors = diagnosis.diagnose(problem, solution.projection, plain, noise, solution.errors)
    return fitted(replace(solution, errors=errors), solution.omega, rules)


def _corrected(solution: Solution, rules: Rules) -> Solution:
    """Alternate between the fit and taking out what squint and calibration add to its paths."""
    moved = np.inf
    for _ in range(0 if solution.problem.dictionary.separable else MAX_CORRECTIONS):
        if (before := solution.fit) is None:
            break
        problem, omega, gain = solution.problem, before.omega, before.gain
        plain = signatures(problem.dictionary, omega, before.vectors, gain)
        trial = refitted(solution, made_separable(problem, omega, gain, plain), rules)
        assert trial.fit is not None
        earlier, moved = moved, np.linalg.norm(trial.fit.signatures - before.signatures) ** 2
        if not moved < earlier:  # paths that nearly cancel can make the alternation diverge
            break
        solution = trial
        if moved * solution.problem.band.used < 30 * _noise_bound(solution, rules):
            break
    return solution
