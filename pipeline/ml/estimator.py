"""Maximum-likelihood paths of one snapshot, from start to covariance."""

from dataclasses import replace

import numpy as np

from ..arrays import BoolArray, ComplexArray, FloatArray
from ..estimate import PER_PATH, PathEstimate
from ..settings import MAX_PATHS, EstimationSettings
from ..sounder import Sounder
from . import hardware, kernels
from .growth import FINE, Rules, Solution, fitted, grow, restart, settle
from .fit import refine
from .instrument import instrument_of
from .noise import examine, path_excess
from .problem import pose_problem
from .search import against_estimate, detection_threshold, find_candidates

ROUNDING = {np.dtype(np.complex64): 1e-14, np.dtype(complex): 1e-26}  # the noise of arithmetic
SAMPLES_PER_PATH = 12  # complex samples; a path has 3.5 unknowns, and the noise needs the rest


def estimate_ml(
    data: ComplexArray,
    usable: BoolArray,
    sounder: Sounder,
    settings: EstimationSettings,
    noise_variance: float | None = None,
) -> PathEstimate:
    """Find, refine and count the paths of a prepared snapshot.

    Args:
        data: Of unit power, (tx_y, tx_z, rx_y, rx_z, subcarrier), zero where not `usable`.
        usable: (subcarrier,).
        noise_variance: Declared thermal noise of `data`. More is used where the data show more.
    """
    rows = data.reshape(-1, data.shape[-1])
    problem = pose_problem(instrument_of(sounder), rows, usable, settings.squint)
    samples = len(rows) * problem.band.used
    threshold = detection_threshold(problem, settings.false_alarm)
    rules = Rules(
        threshold=threshold if noise_variance else against_estimate(threshold, samples),
        least=max(noise_variance or 0, ROUNDING[rows.dtype]),
        most=min(MAX_PATHS, max(samples // SAMPLES_PER_PATH, 1)),
    )
    solution = Solution(problem, examine(problem, None, rules.least))
    profile = solution.residual.power
    solution = grow(solution, rules, wary=True)
    solution = _checked_for_hardware(_checked_for_squint(solution, rules), rules)
    if solution.fit is not None and settings.paths is not None:
        solution = _filled_up(solution, settings.paths, rules)
    return replace(_summarize(solution, settings.paths, noise_variance), delay_profile=profile)


def _checked_for_squint(solution: Solution, rules: Rules) -> Solution:
    """The better explanation: the paths as they are, or fewer paths through squinting beams."""
    if solution.squinting is None:
        return solution
    squinted = restart(solution, replace(solution.problem, squint=True), solution.squinting, rules)
    squinted = grow(squinted, rules, wary=True)
    return squinted if squinted.fit and _advantage(squinted, solution, rules) > 0 else solution


def _checked_for_hardware(trusting: Solution, rules: Rules) -> Solution:
    """The better explanation: the paths as they are, or fewer paths through erring hardware."""
    problem, fit = trusting.problem, trusting.fit
    if fit is None or len(problem.data) == 1:
        return trusting
    floor = trusting.residual.floor
    ghosts = hardware.companions(problem, fit, floor)
    if ghosts.any() or hardware.residual_suspect(fit, floor):
        doubting = _with_errors(trusting, ghosts, rules)
        if doubting is not None and _advantage(doubting, trusting, rules) > 0:
            return doubting
    return grow(trusting, rules) if ghosts.sum() >= hardware.CROWD else trusting


def _with_errors(trusting: Solution, ghosts: BoolArray, rules: Rules) -> Solution | None:
    """The paths found anew, without the `ghosts`, if hardware errors explain what that leaves."""
    solution = fitted(trusting, trusting.omega[~ghosts], rules, FINE)
    assert solution.fit is not None and solution.projection is not None and trusting.fit is not None
    floor = solution.residual.floor
    errors = hardware.diagnose(solution.problem, solution.projection, solution.fit, floor)
    # A lone companion that explains much more than errors do is a path.
    lost = (solution.fit.cost - trusting.fit.cost) / floor - rules.threshold * ghosts.sum()
    if errors.evidence < hardware.EVIDENCE + (0.5 * lost if ghosts.sum() == 1 else 0):
        return None
    solution = grow(settle(replace(solution, errors=errors), solution.omega, rules), rules)
    shown = solution.errors is not None and solution.errors.evidence >= hardware.EVIDENCE
    return solution if shown and solution.fit is not None else None


def _advantage(doubting: Solution, trusting: Solution, rules: Rules) -> float:
    """Log-likelihood of `doubting` over `trusting`, each paying for its parameters."""
    problem, level = doubting.problem, doubting.residual.level
    if (
        not np.array_equal(problem.weight, trusting.problem.weight)
        or problem.instrument is not trusting.problem.instrument
    ):
        alike = pose_problem(
            problem.instrument, problem.recorded, problem.weight, trusting.problem.squint
        )
        trusting = fitted(
            replace(trusting, problem=alike, projection=None), trusting.omega, rules, FINE
        )
        trusting = replace(trusting, residual=examine(trusting.problem, trusting.fit, rules.least))
    saved = ((trusting.residual.power - doubting.residual.power) / level).mean()
    saved *= len(problem.data) * problem.band.used
    fewer = len(trusting.omega) - len(doubting.omega)
    price = 0.0 if doubting.errors is None else doubting.errors.price
    return float(saved + rules.threshold * fewer - price)


def _filled_up(solution: Solution, count: int, rules: Rules) -> Solution:
    """Add the best candidates, supported or not, until there are `count` paths."""
    while len(solution.omega) < min(count, rules.most):
        new = find_candidates(solution.problem, solution.residual, solution.omega, 0.0)[:1]
        if len(new) == 0:
            break
        solution = fitted(solution, np.r_[solution.omega, new], rules, FINE)
        solution = replace(solution, residual=examine(solution.problem, solution.fit, rules.least))
    return solution


def _summarize(solution: Solution, count: int | None, declared: float | None) -> PathEstimate:
    """The `count` strongest paths with their covariance; the others still shape both."""
    problem, fit, residual = solution.problem, solution.fit, solution.residual
    thermal = declared or residual.floor
    diffuse = float((residual.level - residual.floor).mean())
    if fit is None:
        return PathEstimate(status="no_paths", noise_variance=thermal, diffuse_power=diffuse)
    widening = np.sqrt(np.maximum(path_excess(problem, fit, residual), 1)).repeat(PER_PATH)
    covariance = fit.covariance(residual.floor) * widening * widening[:, None]
    kept = np.argsort(-fit.energy, kind="stable")[:count]
    rows = (PER_PATH * kept[:, None] + np.arange(PER_PATH)).ravel()
    left = _unexplained(solution)
    band = kernels.band_vectors(fit.omega, problem.data.shape[1], 1, 0.0) * problem.band.taper
    power = (kernels.gram(fit.signatures) * kernels.gram(band)).sum().real
    power /= len(problem.data) * problem.band.used
    return PathEstimate(
        omega=fit.omega[kept],
        gain=fit.gain[kept],
        covariance=covariance[np.ix_(rows, rows)],
        noise_variance=thermal,
        snr_db=10 * np.log10(power / thermal),
        explained_power=power / (power + left),
        fit=left / thermal,
        diffuse_power=diffuse / (power + left),
        hardware_error=0.0 if solution.errors is None else solution.errors.deviation,
    )


def _unexplained(solution: Solution) -> float:
    """Residual power per entry under the sounder as declared, hardware errors included."""
    problem, residual = solution.problem, solution.residual
    if solution.errors is not None and solution.projection is not None:
        declared = refine(problem, solution.projection, solution.omega, np.inf, residual.floor)
        residual = examine(problem, declared, 0.0)
    return float(residual.power.mean())
