import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from beamtrack.pipeline.geometry import wrap
from beamtrack.pipeline.signal import steering
from beamtrack.pipeline.sounder import Sounder


def _steered(elements, beams, step):
    return steering(elements, step * (np.arange(beams) - beams // 2 + 1)) / np.sqrt(elements)


def _random(elements, beams, seed):
    phases = np.random.default_rng(seed).random((elements, beams))
    return np.exp(2j * np.pi * phases) / np.sqrt(elements)


ONE, DFT, DENSE = np.eye(1), _steered(8, 4, np.pi / 4), _steered(8, 4, np.pi / 8)
BEAMS = {
    "dft": (DFT,) * 4,
    "directional": (DENSE,) * 4,
    "hybrid": (_random(4, 6, 0), _random(3, 3, 1), DFT, np.eye(3)),
    "elements": (np.eye(3),) * 4,
    "random": tuple(_random(8, 4, seed) for seed in range(4)),
    "mixed": (_random(8, 5, 0), DENSE, ONE, np.eye(4)),
    "sixteen": (_steered(32, 16, np.pi / 16), ONE, ONE, _steered(8, 3, np.pi / 8)),
    "line": (ONE, ONE, np.eye(16), ONE),
    "panel": (ONE, ONE, np.eye(4), np.eye(2)),
    "single": (ONE,) * 4,
    "two dft": (DFT[:, 1:3],) * 4,
    "two dense": (DENSE[:, 1:3], DFT, DFT, DFT),
}


@pytest.fixture
def make_sounder():
    def make(kind, subcarriers=32):
        index = np.arange(subcarriers) if np.isscalar(subcarriers) else np.asarray(subcarriers)
        return Sounder(beams=BEAMS[kind], frequency=2e6 * index)

    return make


@pytest.fixture
def paths():
    omega = [[0.3, -0.2, 0.5, 0.1, -0.5], [-0.3, 0.5, -0.2, 0.6, -1.3], [0.6, 0.2, 0.1, -0.3, -2.4]]
    return np.array(omega), np.array([1, 0.6j, -0.3 + 0.2j])


@pytest.fixture
def noisy():
    rng = np.random.default_rng(0)
    return lambda clean, variance: (
        clean + rng.standard_normal((*clean.shape, 2)) @ [1, 1j] * np.sqrt(variance / 2)
    )


@pytest.fixture
def errors():
    """An estimate's errors (path, 7) in the truth's order, and that order."""

    def measure(estimate, omega, gain):
        assert len(estimate.gain) == len(gain)
        distance = np.nan_to_num(abs(wrap(omega[:, None] - estimate.omega))).sum(2)
        order = linear_sum_assignment(distance)[1]
        offset = estimate.gain[order] - gain
        return np.c_[wrap(estimate.omega[order] - omega), offset.real, offset.imag], order

    return measure
