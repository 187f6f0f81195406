"""Notice beam squint that nobody declared."""

import numpy as np

from ..geometry import wrap
from . import kernels
from .fit import Fit, row_energy
from .problem import Problem

EVIDENCE = 10.0  # noise variances that squint must be worth; less makes no ghost
DOMINANT = 0.7  # of the residual; a path's unresolved twin seldom imitates squint this well
DOUBT = -3.0  # where ghosts may have absorbed it, it is tried unless it loses more than this


def squint_differs(problem: Problem, fit: Fit, noise: float) -> bool:
    """Whether the residual asks for squint to be switched, or ghosts may have taken its place."""
    gained, absorbed = _evidence(problem, fit, noise)
    return gained > (DOUBT if absorbed > 2 * EVIDENCE else EVIDENCE)


def squint_dominates(problem: Problem, fit: Fit, noise: float) -> bool:
    """Whether switching squint on would take away most of what the paths leave above the noise."""
    excess = fit.cost / noise - fit.residual.size
    plain = not problem.squint and excess > 10 * EVIDENCE
    return plain and _evidence(problem, fit, noise)[0] > DOMINANT * excess


def _evidence(problem: Problem, fit: Fit, noise: float) -> tuple[float, float]:
    """What switching squint would gain to first order, and how much of it the paths can imitate.

    Squint turns each spatial frequency in proportion to the subcarrier's offset from the carrier,
    so its signature is the mixed derivative by direction and delay. It has no free parameter.
    """
    sounder, count = problem.instrument.sounder, len(fit.gain)
    if sounder.carrier_frequency is None:
        return 0.0, 0.0
    step = sounder.subcarrier_spacing / sounder.carrier_frequency
    turn = wrap(fit.omega[:, :4]) * sounder.observable[:4]
    reach = step * problem.band.moments[1] * max(sounder.elements) / 2
    if reach**2 * (fit.energy @ row_energy(turn)) < EVIDENCE * noise:
        return 0.0, 0.0
    tx, rx, band = fit.vectors
    turned = []
    for end, vectors in zip(problem.instrument.ends, (tx, rx), strict=True):
        plain, *slopes = vectors.reshape(3, count, -1)
        slope = turn[:, end.first, None] * slopes[0] + turn[:, end.first + 1, None] * slopes[1]
        # What is parallel to the response only shifts the delay, which the fit has absorbed.
        turned.append(slope - plain * (np.vecdot(plain, slope) / row_energy(plain))[:, None])
    beams = kernels.signatures(turned[0], rx, fit.gain) + kernels.signatures(
        tx, turned[1], fit.gain
    )
    offset = -1j * band[count:] - problem.band.moments[0] * band[:count]
    signature = (-step if problem.squint else step) * offset.T @ beams
    whole = np.vdot(signature, signature).real / noise
    if whole < EVIDENCE:
        return 0.0, 0.0
    _, pull = kernels.normal_equations(fit.vectors, signature, fit.gain, sounder.observable * 1.0)
    absorbed = pull @ fit.inverse @ pull / noise
    gained = 2 * np.vdot(signature, fit.residual).real / noise - (whole - absorbed)
    return float(gained), float(absorbed)
