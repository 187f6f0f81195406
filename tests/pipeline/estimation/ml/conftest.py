from dataclasses import dataclass

import numpy as np
import pytest

from beamtrack.pipeline import PathEstimate, Sounder, synthesize_channel


def normal(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def fan(elements, count, kind, rng):
    if kind == "elements" or elements == 1:
        return np.eye(elements)
    if kind == "random":
        return np.exp(2j * np.pi * rng.random((elements, count))) / np.sqrt(elements)
    centres = (2 if kind == "dft" else 1) * np.pi / elements * (np.arange(count) - (count - 1) / 2)
    return np.exp(1j * np.outer(np.arange(elements), centres)) / np.sqrt(elements)


@dataclass
class Trial:
    """Random paths inside the beams' sector, and noise to go with them."""

    rng: np.random.Generator
    sounder: Sounder
    omega: np.ndarray
    gain: np.ndarray
    clean: np.ndarray
    variance: float

    def normal(self, *shape):
        return normal(self.rng, *shape)

    def noise(self):
        return np.sqrt(self.variance) * self.normal(*self.clean.shape)

    def errors(self, estimate: PathEstimate):
        """Each true path's error, and that over its reported deviation; both (path, 5)."""
        assert len(estimate.gain) == len(self.gain)
        error = np.angle(np.exp(1j * (estimate.omega - self.omega[:, None])))
        cells = [*self.sounder.elements, self.sounder.grid_size]
        nearest = np.nansum((error * cells) ** 2, axis=2).argmin(1)
        assert len(set(nearest)) == len(nearest)
        error = error[np.arange(len(nearest)), nearest]
        return error, error / np.sqrt(np.diag(estimate.covariance)).reshape(-1, 7)[nearest, :5]


@pytest.fixture
def trial():
    def make(
        seed, *, elements=(8,) * 4, beams=(4,) * 4, subcarriers=96, kind="dft", paths=3, snr=10
    ):
        rng = np.random.default_rng(seed)
        sounder = Sounder(
            beams=tuple(fan(m, n, kind, rng) for m, n in zip(elements, beams, strict=True)),
            frequency=28e9 + 360e6 * (np.arange(subcarriers) / subcarriers - 0.5),
            carrier_frequency=28e9,
        )
        width = {"dft": 2.4, "directional": 1.2}.get(kind, 100) * np.divide(beams, elements)
        spatial = rng.uniform(-1, 1, (paths, 4)) * np.minimum(width, 2) * (np.array(elements) > 1)
        cells = 3 + np.arange(paths) * 3 + rng.uniform(0, 2.5, paths)
        omega = np.c_[spatial, -2 * np.pi * cells / subcarriers]
        gain = np.exp(2j * np.pi * rng.random(paths)) * 0.6 ** np.arange(paths)
        clean = synthesize_channel(sounder, omega, gain)
        return Trial(rng, sounder, omega, gain, clean, np.mean(abs(clean) ** 2) / 10 ** (snr / 10))

    return make
