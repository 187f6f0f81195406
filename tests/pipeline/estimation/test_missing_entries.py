"""A missing entry costs what it would have told, and no more."""

import numpy as np
import pytest

from beamtrack.pipeline import Sounder, estimate_paths, synthesize_channel

SOUNDER = Sounder(beams=(np.eye(4), np.eye(2)) * 2, frequency=28e9 + 2e6 * np.arange(64))


def deviations(estimate):
    return np.sqrt(np.diag(estimate.covariance)).reshape(3, -1)[:, :5]


@pytest.mark.parametrize("noise", [0.3, 3e-4])
@pytest.mark.parametrize("stated", [False, True])
def test_holes_in_every_subcarrier(noise, stated):
    """An eighth is missing, so deviations grow by the root of 8/7, and still cover the errors."""
    rng, errors, growth = np.random.default_rng(0), [], []
    for _ in range(12):
        omega = np.c_[rng.uniform(-1.8, 1.8, (3, 4)), rng.uniform(-0.2, 0, 3) - [0.4, 1.1, 2]]
        gain = [1, 0.4, 0.15] * np.exp(2j * np.pi * rng.random(3))
        channel = synthesize_channel(SOUNDER, omega, gain)
        channel += np.sqrt(noise / 2) * rng.standard_normal((*SOUNDER.shape, 2)) @ [1, 1j]
        whole = estimate_paths(channel, SOUNDER)
        channel[rng.random(channel.shape) < 1 / 8] = np.nan
        found = estimate_paths(channel, SOUNDER, noise_variance=noise if stated else None)
        assert len(found.gain) == 3
        assert found.noise_variance == pytest.approx(noise, rel=0.1)
        errors.append(np.angle(np.exp(1j * (found.omega - omega))) / deviations(found))
        growth.append(deviations(found) / deviations(whole))
    assert np.mean(growth) == pytest.approx(np.sqrt(8 / 7), rel=0.03)
    assert 0.8 < np.sqrt(np.mean(np.square(errors))) < 1.2


def test_a_missing_pair_costs_one_port():
    rng = np.random.default_rng(0)
    channel = synthesize_channel(SOUNDER, np.array([[0.3, -0.5, 1, 0.2, -0.7]]), np.ones(1))
    channel += 0.1 * rng.standard_normal((*SOUNDER.shape, 2)) @ [1, 1j]
    channel[1, 0, 2, 1] = np.nan
    found = estimate_paths(channel, SOUNDER)
    channel[1, 0] = 0
    expected = estimate_paths(channel, SOUNDER)
    assert len(found.gain) == 1
    np.testing.assert_allclose(found.covariance, expected.covariance)
