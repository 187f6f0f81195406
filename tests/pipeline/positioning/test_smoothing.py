import numpy as np
import pytest
from scipy.stats import multivariate_normal

from beamtrack.pipeline.geometry import ELLIPSOID_95, squared_distance
from beamtrack.pipeline.positioning.least_squares.smoothing import smooth_fixes
from beamtrack.pipeline.positioning.slam.motion import RandomWalk

NOISE = np.array([[0.2, 0, 0], [0.15, 0.05, 0], [0, 0.02, 0.03]])


def circle(time):
    phase = 0.25 * time
    position = np.c_[20 * np.cos(phase), 20 * np.sin(phase), 1.5 + 0 * time]
    return position, np.c_[-5 * np.sin(phase), 5 * np.cos(phase), 0 * time]


def noisy(position, seed=0):
    error = np.random.default_rng(seed).standard_normal(position.shape) @ NOISE.T
    return position + error, np.tile(NOISE @ NOISE.T, (len(position), 1, 1))


def rmse(offset):
    return np.sqrt((offset**2).sum(1).mean())


def coverage(offset, covariance):
    return (squared_distance(offset, covariance) < ELLIPSOID_95).mean()


def test_a_random_walks_mean_and_evidence_are_those_of_its_gaussian_process():
    random = np.random.default_rng(0)
    time, value = np.cumsum(random.uniform(0.3, 2, 9)), random.standard_normal(9)
    walk = RandomWalk(np.diff(time), value[:, None], np.full((9, 1, 1), 25.0))
    early, late = np.minimum.outer(time, time) - time[0], np.maximum.outer(time, time) - time[0]
    found, wanted = [], []
    for density in (0.1, 3.0):
        prior = density * early**2 * (3 * late - early) / 6 + 1e5 * (1 + early * late)
        smooth, _, evidence = walk.smooth(np.array([density]))
        mean = prior @ np.linalg.solve(prior + np.eye(9) / 25, value)
        np.testing.assert_allclose(smooth[:, 0], mean, atol=1e-4)
        found.append(evidence)
        wanted.append(
            multivariate_normal(cov=prior + np.eye(9) / 25, allow_singular=True).logpdf(value)
        )
    assert np.diff(found) == pytest.approx(np.diff(wanted), abs=1e-3)


def test_uneven_steps_and_outages():
    time = np.cumsum(np.random.default_rng(1).exponential(0.05, 600))
    (position, velocity), covered = circle(time), []
    for seed in range(6):
        fixes, covariance = noisy(position, seed)
        fixes[:5] = fixes[300:340] = np.nan
        result, seen = smooth_fixes(time, fixes, covariance), np.isfinite(fixes[:, 0])
        offset, spread = result.position - position, result.covariance
        assert np.isnan(offset[:5]).all() and rmse(offset[seen]) < 0.5 * np.linalg.norm(NOISE)
        assert np.trace(spread[320]) > 3 * np.trace(spread[200])
        slip = (result.velocity - velocity)[5:], result.velocity_covariance[5:]
        covered.append([coverage(offset[5:], spread[5:]), coverage(*slip)])
    assert (np.mean(covered, axis=0) > 0.9).all()


def test_a_sudden_turn_neither_misleads_nor_spoils_the_straights():
    time = 0.05 * np.arange(1000)
    position = np.c_[5 * np.minimum(time, 25), 5 * np.maximum(time - 25, 0), 0 * time]
    result = smooth_fixes(time, *noisy(position))
    offset = result.position - position
    assert rmse(offset[:400]) < 0.3 * np.linalg.norm(NOISE)
    assert np.trace(result.covariance[500]) > 1.5 * np.trace(result.covariance[200])
    assert coverage(offset[480:520], result.covariance[480:520]) > 0.85


def test_fixes_without_covariance_are_smoothed_and_get_none():
    time = 0.05 * np.arange(300)
    fixes, covariance = noisy(circle(time)[0])
    result = smooth_fixes(time, fixes, np.nan * covariance)
    assert rmse(result.position - circle(time)[0]) < 0.5 * np.linalg.norm(NOISE)
    assert np.isnan(result.covariance).all()


def test_exact_fixes_stay_exact():
    time = 0.05 * np.arange(50)
    position, velocity = circle(time)
    result = smooth_fixes(time, position, np.zeros((50, 3, 3)))
    np.testing.assert_allclose(result.position, position, atol=1e-6)
    np.testing.assert_allclose(result.velocity, velocity, atol=0.05)


def test_needle_ellipses_and_a_pause_of_hours():
    time = 0.05 * np.arange(200) + 1e4 * (np.arange(200) >= 100)
    position, needle = circle(time)[0], np.array([[3, 1e-3, 0], [2, -1e-3, 0], [0.1, 0, 1e-4]])
    covered = []
    for seed in range(10):
        fixes = position + np.random.default_rng(seed).standard_normal((200, 3)) @ needle.T
        result = smooth_fixes(time, fixes, np.tile(needle @ needle.T, (200, 1, 1)))
        assert (np.linalg.eigvalsh(result.covariance) > 0).all()
        assert rmse(result.position - position) < 0.5 * rmse(fixes - position)
        covered.append(coverage(result.position - position, result.covariance))
    assert np.mean(covered) > 0.85
