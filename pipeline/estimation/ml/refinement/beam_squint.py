"""Notice beam squint that nobody declared, on uniform arrays."""

import numpy as np

from ....dtypes import ComplexArray, FloatArray
from ....numerics.jit import compiled
from ....numerics.small_matrices import inner, real_product
from ..delay_projection import Problem
from .levenberg_marquardt import Fit
from .normal_equations import Vectors
from .shapes import shapes_at

EVIDENCE = 10.0  # noise variances that squint must be worth; less makes no ghost
PLAIN = 100.0  # from this much it matters even where it has moved no path and made no ghost
UNBIASED = 0.5  # paths that imitate less of it have moved by under one deviation in all
DOMINANT = 0.7  # of the residual; a path's unresolved twin seldom imitates squint this well
RULED_OUT = -30.0  # summed over snapshots: the sounder has none, and is not tested again
DOUBT = -3.0  # where ghosts may have absorbed it, it is tried unless it loses more than this


def squint_differs(gained: float, absorbed: float) -> bool:
    """Whether this evidence asks for squint to be switched, or ghosts may have taken its place."""
    if absorbed < UNBIASED:
        return gained > PLAIN
    return gained > (DOUBT if absorbed > 2 * EVIDENCE else EVIDENCE)


def squint_dominates(problem: Problem, fit: Fit, noise: float) -> bool:
    """Whether switching squint on would take away most of what the paths leave above the noise."""
    needed = DOMINANT * (fit.cost / noise - fit.data.size)
    plain = not problem.squint and needed > PLAIN
    return plain and squint_evidence(problem, fit, noise, needed / 2)[0] > needed


def squint_evidence(
    problem: Problem, fit: Fit, noise: float, least: float = EVIDENCE
) -> tuple[float, float]:
    """What switching squint would gain to first order, and how much of it the paths can imitate.

    Both are in noise variances, and 0 if all of the squint is worth less than `least`.
    """
    sounder = problem.dictionary.sounder
    if sounder.carrier_frequency is None or not sounder.uniform or sounder.layout.doppler:
        return 0.0, 0.0
    step = sounder.subcarrier_spacing / sounder.carrier_frequency * (-1 if problem.squint else 1)
    free = problem.dictionary.free
    signature = _signature(fit.vectors, fit.omega, fit.gain * step, free, problem.band.moments[0])
    whole, seen = (np.vdot(signature, other).real / noise for other in (signature, fit.residual))
    if whole < least or (whole < 2 * EVIDENCE and 2 * seen < EVIDENCE):
        return 0.0, 0.0
    pull = shapes_at(problem.dictionary, fit.omega, fit.vectors, fit.gain).pulls(signature)
    absorbed = pull @ fit.inverse @ pull / noise
    return float(2 * seen - (whole - absorbed)), float(absorbed)


def _signature(
    vectors: Vectors, omega: FloatArray, gain: ComplexArray, free: FloatArray, centre: float
) -> ComplexArray:
    """What squint adds to the paths, (basis, beam pair), per unit of relative subcarrier spacing.

    Squint turns each spatial frequency in proportion to the subcarrier's offset from the carrier,
    so its signature is the mixed derivative by direction and delay. It has no free parameter.
    """
    count, (tx, rx, band) = len(gain), vectors
    beams = _turned(tx, omega, free, 0)[:, :, None] * rx[:count, None]
    beams += tx[:count, :, None] * _turned(rx, omega, free, 2)[:, None]
    offset = -1j * band[count:] - centre * band[:count]
    return (offset.T * gain) @ beams.reshape(count, -1)


@compiled
def _turned(end: ComplexArray, omega: FloatArray, free: FloatArray, first: int) -> ComplexArray:
    """How one end's responses change as their frequencies scale, (path, beam)."""
    count = len(omega)
    turned = np.zeros((count, end.shape[1]), np.complex128)
    for path in range(count):
        for axis in range(2):
            turn = free[first + axis] * ((omega[path, first + axis] + np.pi) % (2 * np.pi) - np.pi)
            for k in range(end.shape[1]):
                turned[path, k] += turn * end[(axis + 1) * count + path, k]
        # What is parallel to the response only shifts the delay, which the fit has absorbed.
        along = inner(end, path, turned, path) * (1 / real_product(end, path, path))
        for k in range(end.shape[1]):
            turned[path, k] -= along * end[path, k]
    return turned
