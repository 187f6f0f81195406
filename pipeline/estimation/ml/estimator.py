"""Maximum-likelihood paths of one snapshot, from start to covariance."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...dtypes import BoolArray, ComplexArray, FloatArray
from ...paths.estimate import INCOHERENT, Forecast, PathEstimate
from ...records import changed
from ...settings import MAX_PATHS, EstimationSettings
from ...sounder.parameters import DELAY, DOPPLER, FREQUENCIES
from ...sounder.sounder import Sounder
from .array_errors.generalized_fit import self_hosted
from .delay_projection import HALF_CELL, Problem, Projection, pose_problem, project
from .detection.add_paths import as_before, grow
from .detection.candidates import against_estimate, detection_threshold, find_candidates
from .detection.prune_paths import on_better_lobes
from .detection.rich_channels import with_rich_channel
from .dictionary import dictionary_of
from .marks import fit_marks
from .model_selection import best_explanation, incoherent
from .noise.dense_multipath import decay_share
from .noise.levels import SAMPLES
from .noise.residual_profile import Residual, examine, onset_excess, path_excess
from .noncoherent import estimate_incoherently
from .refinement.levenberg_marquardt import Descent, refine
from .state import Rules, Solution, fitted
from .warm_start import aligned, next_forecast, warm_start

ROUNDING = {np.dtype(np.complex64): 1e-14, np.dtype(complex): 1e-22}  # the noise of arithmetic
DECLARED = 1e12  # samples that a declared noise variance is as good as
# What a fit's last step may gain, in noise variances and as a share of the noise's energy. The
# residual is that before it, so this must not show as a path or as noise.
PENDING, PENDING_SHARE = 12.0, 1e-3
SAMPLES_PER_UNKNOWN = 2.5  # at least; the noise is estimated from those that the paths leave


def estimate_ml(
    data: ComplexArray,
    usable: BoolArray,
    sounder: Sounder,
    settings: EstimationSettings,
    noise_variance: float | None = None,
    forecast: Forecast | None = None,
    scale: float = 1.0,
) -> PathEstimate:
    """Find, refine and count the paths of a prepared snapshot.

    Args:
        data: Of unit power, of the sounder's shape, zero where not `usable`.
        usable: (subcarrier,).
        noise_variance: Declared thermal noise of `data`. More is used where the data show more.
        forecast: From the snapshot before, to start from if its paths still fit.
        scale: The recorded values over `data`.
    """
    dictionary = dictionary_of(sounder.squinting if settings.squint else sounder)
    rows = data.reshape(-1, data.shape[-1])
    if dictionary.live is not None:
        rows = rows[dictionary.live]
    problem = pose_problem(dictionary, rows, usable)
    samples = len(rows) * problem.band.used
    exact = DECLARED if noise_variance else samples
    threshold, keeping = (
        against_estimate(detection_threshold(problem, settings.false_alarm, longest), exact)
        for longest in (np.inf, 2 * HALF_CELL)
    )
    rules = Rules(
        threshold=threshold,
        least=max(noise_variance or 0, ROUNDING[rows.dtype]),
        most=min(MAX_PATHS, max(int(samples / SAMPLES_PER_UNKNOWN / dictionary.unknowns), 1)),
        samples=samples,
        keeping=keeping,
        pending=min(PENDING, samples * PENDING_SHARE) * dictionary.separable,
    )
    if sounder.incoherent == "ports":
        return reported(
            _without_phases(problem, 1.0, settings, rules), settings.paths, noise_variance
        )
    forecast = aligned(problem, forecast)
    warm = warm_start(problem, forecast, scale, rules)
    even = forecast.even_noise / scale**2 if warm and forecast else np.nan
    if (usual := warm is not None and (warm.final or _unchanged(warm, even, rules))) and warm:
        solution = warm
    else:
        start = warm or Solution(problem, examine(problem, None, rules.least))
        solution = grow(start, rules, wary=True, even=even)
        if not ((usual := as_before(solution, even, rules)) and solution.residual.flat):
            solution = with_rich_channel(solution, rules)
        solution = best_explanation(solution, rules, warm)
    if incoherent(solution):
        assert solution.errors is not None
        estimate = _without_phases(solution.problem, solution.errors.deviation, settings, rules)
        return reported(estimate, settings.paths, noise_variance)
    if solution.fit is not None and settings.paths is not None:
        solution = _filled_up(solution, settings.paths, rules)
    if solution.fit is None:
        estimate = PathEstimate(
            status="no_paths", **_qualities(solution.residual, 1.0, found=False)
        )
        return reported(estimate, settings.paths, noise_variance)
    fit = solution.fit
    omega, gains, covariance = _finished(solution)
    flags, doubts = fit_marks(solution.problem, fit, covariance, solution.residual.floor)
    estimate = _estimate(
        solution.problem,
        omega,
        gains,
        covariance,
        flags=flags,
        hardware_error=0.0 if solution.errors is None else solution.errors.deviation,
        diffuse_decay=decay_share(solution.residual) / sounder.subcarrier_spacing,
        **_qualities(solution.residual, _unexplained(solution)),
    )
    if solution.errors is None:
        plain = solution.problem.weight is problem.weight
        even = scale**2 * (even if usual else solution.residual.floor if plain else np.nan)
        following = next_forecast(
            solution, estimate, doubts, forecast, scale, even, warm is not None
        )
        estimate = changed(estimate, forecast=following)
    if (energy := fit.energy.tolist()) != sorted(energy, reverse=True):
        estimate = estimate.of_paths(np.argsort(-fit.energy, kind="stable"))
    return reported(estimate, settings.paths, noise_variance)


def _unchanged(warm: Solution, even: float, rules: Rules) -> bool:
    """Whether the last snapshot's paths leave just its noise, so that nothing is to do."""
    measured = warm.residual.flat or len(warm.problem.data) >= SAMPLES  # at each delay by itself
    if not (warm.complete and measured and warm.fit and warm.fit.settled):
        return False
    return as_before(warm, even, rules) and on_better_lobes(warm, rules) is warm


def _filled_up(solution: Solution, count: int, rules: Rules) -> Solution:
    """Add the best candidates, supported or not, until there are `count` paths."""
    while len(solution.omega) < min(count, rules.most):
        solution = solution.examined(rules)
        new = find_candidates(solution.problem, solution.residual, solution.omega, 0.0).omega[:1]
        if len(new) == 0:
            break
        solution = fitted(solution, np.vstack([solution.omega, new]), rules).examined(rules)
    return solution


def _finished(solution: Solution) -> tuple[FloatArray, ComplexArray, FloatArray]:
    """The `omega` and the gains to report, and their covariance."""
    problem, fit, residual = solution.problem, solution.fit, solution.residual
    assert fit is not None
    if solution.errors is not None and solution.effects is not None:
        fit = self_hosted(problem, solution.effects, fit, residual.floor)
    omega, gains, inverse = fit.finished()
    covariance = 0.5 * residual.floor * inverse
    if (excess := path_excess(problem, fit, residual)) is not None:
        # A delay is read from the response's slope, which an onset does not share.
        others = np.arange(problem.dictionary.layout.size) != DELAY
        onset = np.where(others, onset_excess(problem, fit, residual)[:, None], 1)
        widening = np.sqrt(np.maximum(excess[:, None], onset)).ravel()
        covariance = covariance * widening * widening[:, None]
    return omega, gains, covariance


def _estimate(
    problem: Problem, omega: FloatArray, gain: ComplexArray, covariance: FloatArray, **more: Any
) -> PathEstimate:
    layout = problem.dictionary.layout
    return PathEstimate(
        omega=np.ascontiguousarray(omega[:, :FREQUENCIES]),
        gain=gain.reshape(len(omega), *layout.gain_shape),
        doppler=omega[:, DOPPLER].copy() if layout.doppler else None,
        covariance=covariance,
        **more,
    )


def _without_phases(
    problem: Problem, deviation: float, settings: EstimationSettings, rules: Rules
) -> PathEstimate:
    """Start again from the recorded beams, whose magnitudes are all that can be trusted."""
    plain = pose_problem(
        dictionary_of(problem.dictionary.sounder), problem.recorded, problem.weight > 0
    )
    omega, gain, variance, residual = estimate_incoherently(
        plain, settings.false_alarm, rules.least
    )
    error, found = float(np.clip(deviation, 1.25 * INCOHERENT, 1)), len(gain) > 0
    # The coherent fit's crowd of ghosts may leave nothing, but it is not what is reported.
    left = _left_as_declared(plain, project(plain, omega), omega) if found else 1.0
    estimate = _estimate(plain, omega, gain, np.diag(variance.ravel()))
    return replace(
        estimate.of_paths(np.argsort(-(abs(gain) ** 2).sum(1))),
        status="ok" if found else "no_paths",
        hardware_error=error,
        **_qualities(residual, left, found=found),
    )


def _unexplained(solution: Solution) -> float:
    """Residual power per entry under the sounder as declared, hardware errors included."""
    if solution.errors is None or solution.projection is None:
        return solution.residual.left
    return _left_as_declared(solution.problem, solution.projection, solution.omega)


def _left_as_declared(problem: Problem, projection: Projection, omega: FloatArray) -> float:
    return examine(problem, refine(problem, projection, omega, Descent(0.0, steps=0)), 0.0).left


def _qualities(residual: Residual, left: float, *, found: bool = True) -> dict[str, Any]:
    """What the residual says of an estimate. `left` is the unexplained power per entry."""
    floor, total = residual.floor, residual.total
    return {
        "noise_variance": floor,
        "fit": left / floor,
        "snr_db": 10 * np.log10(max(total - left, 0) / floor) if found else np.nan,
        "diffuse_power": 0.0 if residual.flat else float((residual.level - floor).mean()) / total,
    }


def reported(estimate: PathEstimate, count: int | None, declared: float | None) -> PathEstimate:
    """Only the `count` strongest paths, though all shaped the fit; against the `declared` noise."""
    if count is None and not declared:
        return estimate
    over = estimate.noise_variance / declared if declared else 1.0
    return replace(
        estimate if count is None else estimate.of_paths(np.arange(len(estimate.gain))[:count]),
        noise_variance=estimate.noise_variance / over,
        snr_db=estimate.snr_db + 10 * np.log10(over),
        fit=estimate.fit * over,
    )
