"""Fit paths through hardware that is not as declared, and tell when that is needed."""

from dataclasses import replace

import numpy as np
from scipy import special

from ..arrays import BoolArray, FloatArray
from ..estimate import PER_PATH
from ..geometry import wrap
from .error_model import FAMILIES, Errors, Model, no_errors
from .fit import Fit, invert, lone_curvature, next_damping, row_energy, solve
from .noise import chance_excess
from .problem import Problem, Projection

MAX_STEPS = 12
MAX_ERRORS = 320  # complex unknowns in a family; beyond, its equations would take seconds
VARIANCES = np.r_[0, np.logspace(-12, 2, 85)]  # tried for either kind of error
LARGEST_FITTED = 0.25  # variance beyond which log-gains are no longer small
EVIDENCE = 6.0  # log-likelihood that errors must gain; noise alone does once in 4,000 snapshots
SUSPICION = 2e-3  # probability that a clean residual asks for the closer look
SAME_DELAY = 0.02  # cells, beside three deviations: a ghost has its host's delay
CROWD = 4  # paths at the delay of a stronger one, from which hardware errors are the likelier cause
CONFIDENCE = 0.05  # the covariance allows for errors as large as the data leave this likely
PHASE_SHARE = 1.5  # errors may lie more in phase, which turns angles, than in amplitude


def companions(problem: Problem, fit: Fit, noise: float) -> BoolArray:
    """The paths that have the delay of a stronger one."""
    variance = fit.covariance(noise).diagonal()[4::PER_PATH]
    distance = abs(wrap(fit.omega[:, 4, None] - fit.omega[:, 4]))
    weaker = fit.energy[:, None] < fit.energy
    faint = fit.energy[:, None] < 0.1 * fit.energy
    slack = np.minimum(3 * np.sqrt(variance[:, None] + variance), 0.3 * problem.band.cell) * faint
    return (weaker & (distance < SAME_DELAY * problem.band.cell + slack)).any(1)


def crowded(problem: Problem, fit: Fit, noise: float) -> bool:
    """Whether so many paths share delays that they are probably ghosts."""
    return len(fit.gain) > CROWD and bool(companions(problem, fit, noise).sum() >= CROWD)


def residual_suspect(fit: Fit, noise: float) -> bool:
    """Whether the strongest path leaves more than noise where hardware errors would show."""
    strongest = fit.energy.argmax()
    tx, rx, band = (v[strongest] / np.linalg.norm(v[strongest]) for v in fit.vectors)
    left = (band.conj() @ fit.residual).reshape(len(tx), len(rx))
    at_ends = row_energy(left @ rx.conj()) + row_energy(tx.conj() @ left)
    tx_share, rx_share = abs(tx) ** 2, abs(rx) ** 2
    in_pairs = tx_share @ abs(left) ** 2 @ rx_share
    ends, pairs = max(len(tx) + len(rx) - 4, 1), 1 / (tx_share @ tx_share * (rx_share @ rx_share))
    return bool(
        at_ends > noise * ends * chance_excess(ends, SUSPICION)
        or in_pairs > noise * chance_excess(round(pairs), SUSPICION)
    )


def diagnose(problem: Problem, projection: Projection, fit: Fit, noise: float) -> Errors:
    """The family of errors, with its variances, that best explains what `fit` leaves."""
    verdicts = []
    for family in FAMILIES:
        errors = no_errors(problem, family)
        if family == "line" or len(errors.values) <= MAX_ERRORS:
            verdicts.append(_reassessed(Model(problem, projection, fit.omega, errors), noise))
    return max(verdicts, key=lambda errors: errors.evidence)


def _reassessed(model: Model, noise: float) -> Errors:
    """The variances of largest marginal likelihood, with the model linear in its errors."""
    errors, size = model.errors, PER_PATH * len(model.gain)
    energy = (abs(model.paths) ** 2).sum(0)
    excess = abs(np.vecdot(model.paths, model.residual, axis=0)) ** 2 / np.maximum(energy, 1e-300)
    pair_variance, *by_pairs = _best_variance(energy / noise, excess / noise, 1.0, np.inf)
    # The family is tried alone and behind the beam pairs: each can imitate part of the other.
    verdicts = []
    for variance in {0.0, pair_variance}:
        model.errors = replace(errors, pair_variance=variance)
        matrix, gradient = model.normal_equations(model.pair_directions(noise))
        coupling = solve(matrix[:size, :size], np.zeros(size), matrix[:size, size:])
        curvature = matrix[size:, size:] - matrix[size:, :size] @ coupling
        pull = (
            gradient[size:] - coupling.T @ gradient[:size] + curvature @ errors.values.view(float)
        )
        values, vectors = np.linalg.eigh(curvature)
        seen = values > 1e-9 * values.max(initial=0)
        values, excess = values[seen] / noise, (pull @ vectors[:, seen]) ** 2 / values[seen] / noise
        best, *by_family = _best_variance(values, excess, 0.5, LARGEST_FITTED)
        known = 0.5 * float((best * values / (1 + best * values)).sum())
        evidence, price = np.add(by_family, by_pairs if variance else 0)
        verdicts.append(
            Errors(
                errors.family, errors.values * (best > 0), best, variance, evidence, known, price
            )
        )
    model.errors = errors
    return max(verdicts, key=lambda verdict: verdict.evidence)


def _best_variance(
    sensitivity: FloatArray, excess: FloatArray, share: float, largest: float
) -> tuple[float, float, float]:
    """The prior variance that best explains independent components, its evidence and its price.

    Args:
        sensitivity: Each component's energy per unit of squared error, in noise variances.
        excess: Each component's energy in the residual, in noise variances.
        share: 1 for complex components, 1/2 for real ones.
    """
    variances = VARIANCES[largest >= VARIANCES]
    spread = variances[:, None] * sensitivity
    gained = (excess * spread / (1 + spread) - share * np.log1p(spread)).sum(1)
    best = int(gained.argmax()) if gained.max() > 2 else 0  # less is common by chance
    taken = (excess * (1 - (1 + spread[best]) ** -2.0)).sum()
    return float(variances[best]), float(gained[best]), float(taken - gained[best])


def refine(
    problem: Problem,
    projection: Projection,
    omega: FloatArray,
    errors: Errors,
    noise: float,
    tolerance: float,
) -> tuple[Fit, Errors]:
    """Fit paths, errors and the errors' variances together.

    Args:
        omega: Starting values, (path, 5).
        errors: Starting values.
        noise: Thermal noise variance.
        tolerance: Stop when a step promises less than this many noise variances.
    """
    model = Model(problem, projection, omega, errors)
    model = _descend(model, noise, max(tolerance, 0.05))
    if tolerance < 0.05:
        errors = _reassessed(model, noise)
        model = _descend(Model(problem, projection, model.omega, errors), noise, 0.05)
    return _summarized(model, noise), model.errors


def _prior(errors: Errors, noise: float) -> float:
    return noise / max(errors.variance, 1e-30)


def _descend(model: Model, noise: float, tolerance: float) -> Model:
    """Levenberg-Marquardt steps under fixed variances."""
    size, prior = PER_PATH * len(model.gain), _prior(model.errors, noise)
    pairs, damping = model.pair_directions(noise), 0.0
    model = Model(model.problem, model.projection, model.omega, model.errors, pairs)
    cost, (matrix, gradient) = model.cost(pairs, prior), model.normal_equations(pairs)
    for _ in range(MAX_STEPS):
        values = model.errors.values.view(float)
        energy = row_energy(model.signatures) * row_energy(model.vectors[2][: len(model.gain)])
        extra = np.r_[damping * lone_curvature(model.problem, energy), np.full(len(values), prior)]
        pull = gradient - np.r_[np.zeros(size), prior * values]
        step = solve(matrix, extra, pull)
        if step @ pull < tolerance * noise:
            break
        omega = model.omega + step[:size].reshape(-1, PER_PATH)[:, :5]
        errors = replace(model.errors, values=(values + step[size:]).view(complex))
        trial = Model(model.problem, model.projection, omega, errors, pairs)
        gained = (cost - trial.cost(pairs, prior)) / (step @ pull)
        if gained > 0:
            model, cost = trial, trial.cost(pairs, prior)
            matrix, gradient = model.normal_equations(pairs)
        damping = next_damping(damping, gained)
    return model


def _summarized(model: Model, noise: float) -> Fit:
    """The fit with the errors integrated out, at the largest variances that are still likely."""
    errors, size = model.errors, PER_PATH * len(model.gain)
    pairs = model.pair_directions(noise)
    taken = np.vecdot(pairs, model.residual, axis=0)
    # The beam pairs' most probable errors are part of the paths as recorded.
    scale = np.vecdot(model.paths, pairs, axis=0) / np.maximum(
        (abs(model.paths) ** 2).sum(0), 1e-300
    )
    matrix, _ = model.normal_equations(pairs)
    freedom = max(errors.freedom, 2.0)
    widening = PHASE_SHARE * freedom / special.gammaincinv(freedom, CONFIDENCE)
    prior = np.full(len(matrix) - size, _prior(errors, noise) / widening)
    coupling = matrix[:size, size:]
    curvature = matrix[:size, :size]
    if len(prior):
        curvature = curvature - coupling @ invert(matrix[size:, size:], prior) @ coupling.T
    return Fit(
        model.omega,
        model.gain,
        model.vectors,
        model.signatures * (1 + scale * taken),
        model.residual - pairs * taken,
        model.cost(pairs, _prior(errors, noise)),
        curvature,
    )
