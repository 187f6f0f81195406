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
from ...numerics.small_matrices import add_row, real_product, row_energy
from .detection.grating_lobes import gain_penalty
from .refinement.levenberg_marquardt import Fit
from .state import Rules, Solution, cost_rise, fitted

# Relative deviations of a magnitude: under the first its prior moves it by less than 2 dB, and over
# the second after a move, that move fell short.
VAGUE_GAIN, STILL_VAGUE = 0.5, 2.0
TRIFLING = 0.05  # of the paths' power: mildly vague gains that hold less are not worth a move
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
        step, spread = _prior_step(fit.gains.view(float), covariance, limit)
        vague, power = spread > limit, row_energy(fit.gains)
        if spread.max() < STILL_VAGUE and power @ vague < TRIFLING * power.sum():
            break
        step = share * step[:, : dictionary.layout.nonlinear]
        moved = fitted(solution, dictionary.moved(fit.omega, step), rules, steps=0)
        assert moved.fit is not None
        affordable = cost_rise(solution, moved) < PRICE * vague.sum() * noise
        if affordable and gain_penalty(moved.fit) < gain_penalty(fit):
            solution, limit = moved, STILL_VAGUE
            if spread.max() < STILL_VAGUE:
                break
        else:
            share *= SHORTER
    return solution


@compiled
def _prior_step(
    parts: FloatArray, covariance: FloatArray, limit: float
) -> tuple[FloatArray, FloatArray]:
    """The step (path, parameter) that the gains vaguer than `limit` ask for, and each path's s.

    The response r near a null is linear in the parameters and so Gaussian, with the relative
    deviation s that the gain's magnitude shows. The prior multiplies its density by r, which moves
    the mode from 1 to (1 + sqrt(1 + 4 s^2)) / 2. The parameters follow by regression, by less than
    a deviation each.
    """
    (count, size), step, spread = parts.shape, np.zeros((1, len(covariance))), np.empty(len(parts))
    for path in range(count):
        first, variance = (path + 1) * len(covariance) // count - size, 0.0
        power = real_product(parts, path, path) + 1e-300
        for i in range(size):
            for j in range(size):
                variance += (
                    parts[path, i] * covariance[first + i, first + j] * parts[path, j] / power**2
                )
        spread[path] = np.sqrt(abs(variance))
        if variance > limit**2:
            move = -2 / (1 + np.sqrt(1 + 4 * variance))
            for i in range(size):
                add_row(step, 0, covariance, first + i, move * parts[path, i] / power)
    return step.reshape(count, -1), spread


def with_polarization_prior(fit: Fit, noise: float) -> Fit:
    """The fit under a Gaussian prior on each gain, whose variance is the power that the ports see.

    A polarization that the ports do not span then gets no gain, and that variance.
    """
    count, gains = fit.gains.shape
    if gains == 1:
        return fit
    own = np.arange(len(fit.hessian)).reshape(count, -1)[:, -2 * gains :]
    precision = (noise * fit.response / np.maximum(fit.energy, noise)).repeat(2 * gains)
    own, hessian = own.ravel(), fit.hessian.copy()
    block = hessian[np.ix_(own, own)]
    gain = solve(block, precision, block @ fit.gain.view(float)).view(complex)
    hessian[own, own] += precision
    return replace(fit, gain=gain, hessian=hessian)
