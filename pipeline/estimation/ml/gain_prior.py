"""Keep the gains that the data hardly determine at a size that a path can have.

The ports measure a gain only times their response. Where that is small and uncertain, the
likelihood's maximum has a gain that may be any number of decibels too large: near a null that all
beams share, in a pair of paths that nearly cancels, and in a polarization that the ports do not
span. Two priors that need no scale mend this, and leave a well-measured gain as it is.
"""

from dataclasses import replace

import numpy as np

from ...dtypes import FloatArray
from ...numerics.cholesky import solve
from ...numerics.jit import compiled
from ...numerics.small_matrices import add_row, real_product
from .refinement.levenberg_marquardt import Fit
from .state import Rules, Solution, cost_rise, fitted

# Relative deviations of a magnitude: under the first its prior moves it by less than 2 dB, and over
# the second after a move, that move fell short.
VAGUE_GAIN, STILL_VAGUE = 0.5, 2.0
PRICE = 3.0  # nats that the move of a path may cost: six times what it should
TRIALS, SHORTER = 4, 0.3  # of moves, and the factor on one that fails as the response is not linear


def away_from_nulls(solution: Solution, rules: Rules) -> Solution:
    """The paths at the most probable place under a prior 1 / |gain|, with the best gains there."""
    dictionary, noise = solution.problem.dictionary, solution.residual.floor
    limit, share = VAGUE_GAIN, 1.0
    for _ in range(TRIALS):
        if (fit := solution.fit) is None:
            break
        covariance = fit.covariance(noise, dictionary.prior)
        step, vague = _prior_step(fit.gains.view(float), covariance, limit)
        if not vague:
            break
        step = share * step[:, : dictionary.layout.nonlinear]
        moved = fitted(solution, dictionary.moved(fit.omega, step), rules, steps=0)
        assert moved.fit is not None
        affordable = cost_rise(solution, moved) < PRICE * vague * noise
        if affordable and _log_power(moved.fit) < _log_power(fit):
            solution, limit = moved, STILL_VAGUE
        else:
            share *= SHORTER
    return solution


@compiled
def _prior_step(parts: FloatArray, covariance: FloatArray, limit: float) -> tuple[FloatArray, int]:
    """What the priors of the gains vaguer than `limit` do, (path, parameter); and their number.

    The response r near a null is linear in the parameters and so Gaussian, with the relative
    deviation s that the gain's magnitude shows. The prior multiplies its density by r, which moves
    the mode from 1 to (1 + sqrt(1 + 4 s^2)) / 2. The parameters follow by regression, by less than
    a deviation each.
    """
    (count, size), step, vague = parts.shape, np.zeros((1, len(covariance))), 0
    for path in range(count):
        first, power, variance = (
            (path + 1) * len(covariance) // count - size,
            real_product(parts, path, path) + 1e-300,
            0.0,
        )
        for i in range(size):
            for j in range(size):
                variance += (
                    parts[path, i] * covariance[first + i, first + j] * parts[path, j] / power**2
                )
        if variance > limit**2:
            move, vague = -2 / (1 + np.sqrt(1 + 4 * variance)), vague + 1
            for i in range(size):
                add_row(step, 0, covariance, first + i, move * parts[path, i] / power)
    return step.reshape(count, -1), vague


def with_polarization_prior(fit: Fit, noise: float) -> Fit:
    """The fit under a Gaussian prior on each gain, whose variance is the power that the ports see.

    A polarization that the ports do not span then gets no gain, and that variance.
    """
    count, gains = fit.gains.shape
    if gains == 1:
        return fit
    own = np.arange(len(fit.hessian)).reshape(count, -1)[:, -2 * gains :]
    response = fit.hessian.diagonal()[own].mean(1)
    precision = (noise * response / np.maximum(fit.energy, noise)).repeat(2 * gains)
    own, hessian = own.ravel(), fit.hessian.copy()
    block = hessian[np.ix_(own, own)]
    gain = solve(block, precision, block @ fit.gain.view(float)).view(complex)
    hessian[own, own] += precision
    return replace(fit, gain=gain, hessian=hessian)


def _log_power(fit: Fit) -> float:
    return float(np.log(np.vecdot(fit.gains, fit.gains).real + 1e-300).sum())
