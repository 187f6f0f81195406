"""Directions from subcarriers that share no phase."""

import numpy as np
import pytest

from beamtrack.pipeline.estimation.snapshot import estimate_paths
from beamtrack.pipeline.sounder.channel_model import synthesize_channel
from beamtrack.pipeline.sounder.sounder import Sounder

SOUNDER = Sounder(
    beams=(np.eye(1), np.eye(1), np.eye(4), np.eye(4)),
    frequency=2e6 * np.arange(37),
    incoherent="subcarriers",
)


def hopping(rng, omega, gain, noise, sounder=SOUNDER):
    channel = synthesize_channel(sounder, omega, gain)
    channel = channel + noise * rng.standard_normal((*channel.shape, 2)).view(complex)[..., 0]
    return channel * np.exp(2j * np.pi * rng.random(37))


def test_two_paths_are_counted_and_their_deviations_are_right():
    rng, errors, counts = np.random.default_rng(0), [], []
    omega = np.array([[0, 0, 0.8, -0.4, -0.3], [0, 0, -0.9, 0.7, -0.9]])
    for _ in range(100):
        paths = estimate_paths(hopping(rng, omega, np.array([1, 0.6j]), 0.1), SOUNDER)
        counts.append(len(paths.gain))
        errors.append((paths.omega[0, 2:4] - omega[0, 2:4], paths.covariance[2:4, 2:4]))
    assert np.isnan(paths.omega[:, [0, 1, 4]]).all() and set(counts) == {2}
    assert abs(paths.gain) == pytest.approx([1, 0.6], rel=0.05)
    squares = [error @ np.linalg.solve(matrix, error) for error, matrix in errors]
    assert 1.3 < np.mean(squares) < 2.5


def test_the_deviations_cover_multipath_that_is_not_resolved():
    rng, errors = np.random.default_rng(1), []
    for _ in range(100):
        direction = rng.standard_normal((30, 3))
        direction /= np.linalg.norm(direction, axis=1, keepdims=True)
        omega = np.c_[np.zeros((30, 2)), np.pi * direction[:, 1:], -rng.exponential(0.1, 30)]
        omega[0, 2:] = [*rng.uniform(-1.5, 1.5, 2), 0]
        gain = np.r_[1, 0.1 * np.exp(2j * np.pi * rng.random(29))]
        paths = estimate_paths(hopping(rng, omega, gain, 0.01), SOUNDER)
        errors.append((paths.omega[0, 2:4] - omega[0, 2:4], paths.covariance[2:4, 2:4]))
    squares = np.array([error @ np.linalg.solve(matrix, error) for error, matrix in errors])
    assert np.mean(squares < 5.99) >= 0.88 and 0.5 < np.median(squares) < 1.9  # 1.39 is exact


def test_a_polarized_ring_finds_a_path_from_behind(patterns):
    from beamtrack.pipeline.sounder.spherical import ElementArray

    ends = {"tx": ElementArray(), "rx": patterns[1]("ring", True)}
    sounder = Sounder(**ends, frequency=SOUNDER.frequency, incoherent="subcarriers")
    omega, gain = np.array([[0, 0, 2.7, 1.3, -0.2]]), np.array([[[1], [0.5j]]])
    paths = estimate_paths(hopping(np.random.default_rng(2), omega, gain, 0.02, sounder), sounder)
    np.testing.assert_allclose(paths.omega[:, 2:4], omega[:, 2:4], atol=0.01)


def test_noise_has_no_bearing():
    rng = np.random.default_rng(3)
    snapshots = (hopping(rng, np.zeros((0, 5)), np.zeros(0), 1.0) for _ in range(30))
    assert {estimate_paths(each, SOUNDER).status for each in snapshots} == {"no_paths"}
