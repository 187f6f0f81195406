"""Notice beam squint that nobody declared."""

import numpy as np

from . import kernels
from .fit import Fit
from .problem import Problem

EVIDENCE = 10.0  # noise variances that squint must promise to gain; less makes no ghost
AGREEMENT = 0.5  # how far the squint that the residual shows may be from what physics gives


def looks_squinted(problem: Problem, fit: Fit, noise: float) -> bool:
    """Whether the residual holds what beam squint would leave.

    Squint turns each spatial frequency in proportion to the subcarrier's offset from the carrier,
    so its signature is the mixed derivative by direction and delay. It has no free parameter.
    """
    sounder, count = problem.instrument.sounder, len(fit.gain)
    if problem.squint or sounder.carrier_frequency is None:
        return False
    tx, rx, band = fit.vectors
    turn = ((fit.omega[:, :4] + np.pi) % (2 * np.pi) - np.pi) * sounder.observable[:4]
    turned = []
    for end, vectors in zip(problem.instrument.ends, (tx, rx), strict=True):
        plain, *slopes = vectors.reshape(3, count, -1)
        slope = turn[:, end.first, None] * slopes[0] + turn[:, end.first + 1, None] * slopes[1]
        # What is parallel to the response only shifts the delay, which the fit has absorbed.
        turned.append(slope - plain * (np.vecdot(plain, slope) / np.vecdot(plain, plain))[:, None])
    beams = kernels.signatures(turned[0], rx, fit.gain) + kernels.signatures(
        tx, turned[1], fit.gain
    )
    step = sounder.subcarrier_spacing / sounder.carrier_frequency
    offset = -1j * band[count:] - problem.band.moments[0] * band[:count]
    signature = step * offset.T @ beams
    expected, seen = np.vdot(signature, signature).real, np.vdot(signature, fit.residual)
    return bool(
        2 * seen.real - expected > EVIDENCE * noise and abs(seen / expected - 1) < AGREEMENT
    )
