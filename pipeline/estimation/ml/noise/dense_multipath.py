"""Dense multipath with its own power in each delay bin, as a rival to further paths."""

import numpy as np

from ....dtypes import FloatArray
from ....numerics.small_matrices import row_energy
from ..delay_projection import Problem
from .residual_profile import Residual

HANN_WIDTH = 1.5  # bins; the window's noise bandwidth
BIN_PRICE = 0.5  # of a path's: a bin's power is one number at a known place
ABSORBED = 2.0  # the fitted paths take up to half of the power in their own bins


def _excess(problem: Problem, residual: Residual, floor: float) -> FloatArray:
    """Each bin's power over the floor, under a Hann window, which keeps sidelobes from counting."""
    spectrum, overlap = residual.spectrum, problem.band.overlap.real
    windowed = 2 * spectrum - np.roll(spectrum, 1, 0) - np.roll(spectrum, -1, 0)
    gain = 6 - 8 * overlap[1 % len(overlap)] + 2 * overlap[2 % len(overlap)]
    return row_energy(windowed) / (gain * spectrum.shape[1] * problem.band.used * floor) + 1e-300


def _as_diffuse(excess: FloatArray, beams: int, threshold: float) -> FloatArray:
    return 1 + np.log(np.maximum(excess, 1)) / HANN_WIDTH + BIN_PRICE * threshold / beams


def diffuse_cost(problem: Problem, residual: Residual, floor: float, threshold: float) -> float:
    """Minus the residual's log-likelihood, each bin as thermal noise or as dense multipath."""
    excess, beams = _excess(problem, residual, floor), len(problem.data)
    cost = np.minimum(excess, _as_diffuse(excess, beams, threshold))
    return float(beams * problem.band.used * cost.mean())


def fine_noise_profile(
    problem: Problem, residual: Residual, floor: float, threshold: float
) -> FloatArray:
    """Noise over the floor in each bin, where that cost takes it for dense multipath."""
    excess = _excess(problem, residual, floor)
    diffuse = excess > _as_diffuse(excess, len(problem.data), threshold)
    return np.where(diffuse, ABSORBED * excess, 1.0)


def decay_share(residual: Residual) -> float:
    """The dense multipath's decay time as a share of the delays' period; NaN if there is none.

    An exponential profile e has the decay time (sum of e)^2 / (2 sum of e^2) wherever it starts.
    Products of neighbouring bins take the place of the squares, which noise would inflate.
    """
    if residual.flat:
        return np.nan
    excess = np.where(residual.level > residual.floor, residual.power - residual.floor, 0)
    products = excess @ np.roll(excess, 1)
    bins = excess.sum() ** 2 / (2 * products) - 1 if products > 0 else np.nan
    return bins / len(excess) if bins >= 1 else np.nan
