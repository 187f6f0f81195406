"""Small arrays in channels with nearly as many paths as they can resolve."""

import numpy as np
import pytest

from beamtrack.pipeline import Sounder, estimate_paths, synthesize_channel
from beamtrack.pipeline.geometry import wrap


def line_array(antennas, index):
    return Sounder(beams=(np.eye(1), np.eye(1), np.eye(antennas), np.eye(1)), frequency=3e5 * index)


@pytest.mark.parametrize(
    ("antennas", "index", "paths"),
    [
        (1, np.arange(64), 12),
        (1, np.arange(128), 28),
        (1, np.r_[0:26, 27:53], 9),
        (2, np.arange(64), 18),
        (3, np.arange(56), 20),
        (4, np.arange(30), 13),
    ],
)
def test_every_separate_path_is_found(antennas, index, paths):
    rng, sounder = np.random.default_rng(paths), line_array(antennas, index)
    cell, scores = 2 * np.pi / sounder.grid_size, []
    for _ in range(8):
        omega = np.zeros((paths, 5))
        omega[:, 2] = rng.uniform(-2.5, 2.5, paths)
        omega[:, 4] = -cell * np.cumsum(rng.uniform(1.5, 2.4, paths))
        gain = np.logspace(0, -0.5, paths) * np.exp(2j * np.pi * rng.random(paths))
        noise = 0.02 * rng.standard_normal((*sounder.shape, 2)) @ [1, 1j]
        found = estimate_paths(synthesize_channel(sounder, omega, gain) + noise, sounder)
        if len(found.gain) != paths:
            continue
        error = wrap(found.omega[:, 4, None] - omega[:, 4])
        nearest = error[range(paths), abs(error).argmin(1)]
        scores += list(nearest / np.sqrt(found.covariance.diagonal()[4::7]))
    # A gap halves the runs of subcarriers, and one such snapshot in six is taken for noise.
    assert len(scores) >= paths * (8 if len(index) == sounder.grid_size else 4)
    assert 0.75 < np.std(scores) < 1.3


def test_noise_and_dense_multipath_are_no_rich_channel():
    rng, sounder = np.random.default_rng(0), line_array(1, np.arange(64))
    omega = np.outer(-np.linspace(0.1, 2.5, 300), np.eye(5)[4])
    for size in (0, 0.05):
        for _ in range(10):
            gain = size * rng.standard_normal((300, 2)) @ [1, 1j]
            noise = 0.02 * rng.standard_normal((*sounder.shape, 2)) @ [1, 1j]
            found = estimate_paths(synthesize_channel(sounder, omega, gain) + noise, sounder)
            assert len(found.gain) <= 3 * bool(size)
