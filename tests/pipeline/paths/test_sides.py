"""A tilted panel's paths from behind, told by their elevations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from beamtrack.pipeline import (
    Link,
    Node,
    PathEstimate,
    PathFlag,
    Sounder,
    angular_frequencies,
    estimate_paths,
    path_bound,
    synthesize_channel,
    tabulate_paths,
)
from beamtrack.pipeline.geometry import direction_angles, unit_vector
from beamtrack.pipeline.paths.sides import resolve_sides

AZIMUTH = np.array([0.2, 2.2, -0.8, -2.4, 0.9])  # at the station: the second and fourth are behind
ELEVATION, DELAY = np.array([-0.2, -0.3, -0.1, -0.15, -0.35]), 40e-9 * np.arange(1, 6)


def resolved(patterns, tilt, *, polarized=False, uplink=False, stray=0.0):
    rng, way = np.random.default_rng(0), -1 if uplink else 1
    tx, rx = [patterns[1](kind, polarized) for kind in ("panel", "ring")][::way]
    sounder = Sounder(tx=tx, rx=rx, frequency=28e9 + 2e6 * np.arange(48))
    turns = Rotation.from_euler("ZY", [[0, tilt], [1.0, 0]]).as_matrix()
    arrival = -ELEVATION * [1, -1, 1, 1, -1] + stray * rng.standard_normal(5)
    world = (
        unit_vector(AZIMUTH, np.pi / 2 - ELEVATION),
        unit_vector(AZIMUTH + 1, np.pi / 2 - arrival),
    )
    ends = [directions @ turn for directions, turn in zip(world, turns, strict=True)][::way]
    omega = angular_frequencies(sounder, *ends, DELAY)
    gain = np.exp(2j * np.pi * rng.random((5, *sounder.layout.gain_shape)))
    noise = 3e-3 * rng.standard_normal((*sounder.shape, 2)) @ [1, 1j]
    found = estimate_paths(synthesize_channel(sounder, omega, gain) + noise, sounder)
    table = tabulate_paths([found.of_paths(np.argsort(-found.omega[:, 4]))], sounder)
    station, mobile = (Node(rotation=turn[None]) for turn in turns)
    link = Link(time=np.zeros(1), station=station, mobile=mobile, uplink=uplink)
    truth = np.c_[*direction_angles(ends[0]), *direction_angles(ends[1]), DELAY]
    truth = np.c_[truth, gain.reshape(5, -1).view(float)]
    bound = path_bound(sounder, omega, gain, noise_variance=1.8e-5)
    return table, resolve_sides(table, link, sounder), truth, bound


@pytest.mark.parametrize(("polarized", "uplink"), [(False, False), (True, False), (True, True)])
def test_paths_go_behind_with_their_true_gains_and_the_bound_there(patterns, polarized, uplink):
    _, table, truth, bound = resolved(patterns, 0.15, polarized=polarized, uplink=uplink)
    assert (table.flags & PathFlag.BEHIND_ARRAY > 0).tolist() == [0, 1, 0, 1, 0]
    assert_allclose(table.std, bound, rtol=0.05)
    error = (table.value - truth).ravel() / table.std.ravel()
    correlation = table.covariance(0) / np.outer(table.std, table.std)
    assert 0.5 < error @ np.linalg.solve(correlation, error) / len(error) < 1.7


@pytest.mark.parametrize(
    ("tilt", "stray"), [(0.0, 0.0), (0.15, 0.2)], ids=["upright", "scatterers"]
)
def test_paths_stay_in_front_where_elevations_do_not_tell(patterns, tilt, stray):
    before, after, _, _ = resolved(patterns, tilt, stray=stray)
    assert np.array_equal(before.value, after.value)


def test_a_mount_that_is_off_the_level_is_allowed_for(patterns):
    rng, count = np.random.default_rng(1), 24
    sounder = Sounder(
        tx=patterns[1]("panel", False),
        rx=patterns[1]("ring", False),
        frequency=28e9 + 2e6 * np.arange(64),
    )
    behind = np.arange(count) % 3 == 1
    azimuth = rng.choice([-1, 1], count) * np.where(behind, 1.85, rng.uniform(0, 1.1, count))
    elevation = rng.uniform(-0.35, -0.15, count)
    turns = Rotation.from_euler("ZY", [[0, 0.15], [1.0, 0]])
    world = (
        unit_vector(azimuth, np.pi / 2 - elevation),
        unit_vector(rng.uniform(-3, 3, count), np.pi / 2 + elevation),
    )
    ends = [directions @ turn for directions, turn in zip(world, turns.as_matrix(), strict=True)]
    ends[0][:, 0] = abs(ends[0][:, 0])
    omega = angular_frequencies(sounder, *ends, 25e-9 * np.arange(1, count + 1))
    found = PathEstimate(omega=omega, gain=np.ones(count) + 0j, covariance=1e-7 * np.eye(7 * count))
    table = tabulate_paths([found], sounder)
    declared = (Rotation.from_rotvec([[0.03, 0.01, 0], [-0.02, 0.02, 0]]) * turns).as_matrix()
    station, mobile = (Node(rotation=turn[None]) for turn in declared)
    moved = resolve_sides(table, Link(time=np.zeros(1), station=station, mobile=mobile), sounder)
    moved = moved.flags & PathFlag.BEHIND_ARRAY > 0
    assert not moved[~behind].any() and moved[behind].mean() > 0.8
