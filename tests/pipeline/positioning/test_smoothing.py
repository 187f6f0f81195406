import numpy as np
import pytest

from beamtrack.pipeline.geometry import ELLIPSOID_95, squared_distance
from beamtrack.pipeline.positioning import rts_smoother as smoothing
from beamtrack.pipeline.positioning.rts_smoother import smooth_trajectory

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


def test_the_recursions_equal_one_dense_solve():
    random, count = np.random.default_rng(0), 9
    step, agility = random.uniform(0.3, 2, count), random.uniform(0.1, 1, (count, 3, 5))
    agility = agility @ agility.mT
    fixes, noise = noisy(random.standard_normal((count, 3)))
    fixes[4] = np.nan
    _, state, spread = smoothing._filter(step, fixes, noise, agility)
    smoothing._sweep_back(step, agility, state, spread)
    information, pull = np.zeros((6 * count, 6 * count)), np.zeros(6 * count)
    for s, dt in enumerate(step):
        if s != 4:
            seen = np.eye(3, 6 * count, 6 * s)
            information += seen.T @ np.linalg.solve(noise[s], seen)
            pull += seen.T @ np.linalg.solve(noise[s], fixes[s])
        if s:
            motion = np.kron([[1, dt], [0, 1]], np.eye(3))
            jolt = np.eye(6, 6 * count, 6 * s) - motion @ np.eye(6, 6 * count, 6 * s - 6)
            process = np.kron([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]], agility[s])
            information += jolt.T @ np.linalg.solve(process, jolt)
    dense = np.linalg.inv(information)
    np.testing.assert_allclose(state.ravel(), dense @ pull, atol=1e-3)
    blocks = np.einsum("sisj->sij", dense.reshape(count, 6, count, 6))
    np.testing.assert_allclose(spread, blocks, atol=1e-3)


def test_uneven_steps_outages_and_any_order():
    time = np.cumsum(np.random.default_rng(1).exponential(0.05, 600))
    position, velocity = circle(time)
    fixes, covariance = noisy(position)
    fixes[:5] = fixes[300:340] = np.nan
    order = np.random.default_rng(2).permutation(600)
    result = smooth_trajectory(time[order], fixes[order], covariance[order])
    back = np.argsort(order)[5:]
    offset, spread = result.position[back] - position[5:], result.covariance[back]
    assert np.isnan(result.position[order < 5]).all()
    assert rmse(offset) < 0.45 * np.linalg.norm(NOISE) and coverage(offset, spread) > 0.9
    assert coverage(result.velocity[back] - velocity[5:], result.velocity_covariance[back]) > 0.9
    assert np.trace(spread[315]) > 3 * np.trace(spread[200])


def test_a_sudden_turn_neither_misleads_nor_spoils_the_straights():
    time = 0.05 * np.arange(1000)
    position = np.c_[5 * np.minimum(time, 25), 5 * np.maximum(time - 25, 0), 0 * time]
    result = smooth_trajectory(time, *noisy(position))
    offset = result.position - position
    assert rmse(offset[:400]) < 0.3 * np.linalg.norm(NOISE)
    assert np.trace(result.covariance[500]) > 1.5 * np.trace(result.covariance[200])
    assert coverage(offset[480:520], result.covariance[480:520]) > 0.85


@pytest.mark.parametrize("part", ["hardware", "survey"])
def test_a_shared_error_is_not_averaged_away(part):
    time, distances = 0.05 * np.arange(100), []
    shared = np.tile(0.25 * np.eye(3), (100, 1, 1))
    for seed in range(30):
        fixes, covariance = noisy(circle(time)[0], seed)
        fixes += 0.5 * np.random.default_rng(seed + 100).standard_normal(3)
        result = smooth_trajectory(time, fixes, covariance + shared, **{part: shared})
        distances.append(squared_distance(result.position - circle(time)[0], result.covariance))
    assert 2 < np.mean(distances) < 4


def test_fixes_without_covariance_are_smoothed_and_get_none():
    time = 0.05 * np.arange(300)
    fixes, covariance = noisy(circle(time)[0])
    result = smooth_trajectory(time, fixes, np.nan * covariance)
    assert rmse(result.position - circle(time)[0]) < 0.5 * np.linalg.norm(NOISE)
    assert np.isnan(result.covariance).all()


def test_exact_fixes_stay_exact():
    time = 0.05 * np.arange(50)
    position, velocity = circle(time)
    result = smooth_trajectory(time, position, np.zeros((50, 3, 3)))
    np.testing.assert_allclose(result.position, position, atol=1e-6)
    np.testing.assert_allclose(result.velocity, velocity, atol=0.05)


def test_needle_ellipses_and_a_pause_of_hours():
    time = 0.05 * np.arange(200) + 1e4 * (np.arange(200) >= 100)
    position, needle = circle(time)[0], np.array([[3, 1e-3, 0], [2, -1e-3, 0], [0.1, 0, 1e-4]])
    covered = []
    for seed in range(10):
        fixes = position + np.random.default_rng(seed).standard_normal((200, 3)) @ needle.T
        result = smooth_trajectory(time, fixes, np.tile(needle @ needle.T, (200, 1, 1)))
        assert (np.linalg.eigvalsh(result.covariance) > 0).all()
        assert rmse(result.position - position) < 0.5 * rmse(fixes - position)
        covered.append(coverage(result.position - position, result.covariance))
    assert np.mean(covered) > 0.85
