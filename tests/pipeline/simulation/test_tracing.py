from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from beamtrack.pipeline.dtypes import SPEED_OF_LIGHT
from beamtrack.pipeline.simulation.image_method import trace_scene
from beamtrack.pipeline.simulation.scene import (
    Blockage,
    Ground,
    Receiver,
    Scatterer,
    Scene,
    Transmitter,
    Wall,
)

STILL = Scene(
    transmitter=Transmitter(position=(0, 1, 8), heading=90, tilt=30),
    receiver=Receiver(waypoints=((30, -2, 1.5),)),
    snapshots=1,
)


def trace(**changes):
    return trace_scene(replace(STILL, **changes), 30e9)


def test_reflections_are_the_shortest_ways_over_their_walls():
    north, south = Wall(start=(-9, 9), end=(50, 14)), Wall(start=(50, -8), end=(-9, -7))
    drive = trace(wall=(north, south))
    assert drive.bounces[0].tolist() == [0, 1, 1, 2, 2]
    ends = drive.tx_position[0], drive.rx_position[0]
    for path, walls in enumerate([[north], [south], [north, south], [south, north]], 1):

        def corners(places, walls=walls):
            pairs = zip(walls, places.reshape(-1, 2), strict=True)
            points = [[*np.add(w.start, s * np.subtract(w.end, w.start)), z] for w, (s, z) in pairs]
            return np.array([ends[0], *points, ends[1]])

        def length(places):
            return np.linalg.norm(np.diff(corners(places), axis=0), axis=1).sum()

        best = minimize(length, np.full(2 * len(walls), 0.5), tol=1e-10, jac="3-point")
        last = corners(best.x)[-2] - ends[1]
        assert_allclose(drive.delay[0, path] * SPEED_OF_LIGHT, best.fun, rtol=1e-9)
        assert_allclose(drive.point[0, path], corners(best.x)[1], atol=1e-4)
        assert_allclose(drive.arrival[0, path], last / np.linalg.norm(last), atol=1e-5)
        friis = SPEED_OF_LIGHT / 30e9 / (4 * np.pi * best.fun)
        assert_allclose(abs(drive.gain[0, path]), friis * 0.5 ** len(walls))


def test_a_wall_path_has_one_twin_over_the_ground():
    drive = trace(wall=(Wall(start=(-9, 9), end=(50, 9)),), ground=Ground())
    expected = [np.linalg.norm([30, y, z]) for y in (3, 19) for z in (6.5, 9.5)]
    assert_allclose(np.sort(drive.delay[0]) * SPEED_OF_LIGHT, expected)


@pytest.mark.parametrize(("height", "bounces"), [(4.5, [0, 1]), (5, [1])])
def test_a_wall_blocks_up_to_its_height(height, bounces):
    screen = Wall(start=(15, -3), end=(15, 3), height=height, reflection=0)
    drive = trace(wall=(screen,), scatterer=(Scatterer(position=(15, 9, 2)),))
    assert drive.bounces[0].tolist() == bounces


def test_the_route_is_even_and_the_arrays_look_where_they_are_told():
    waypoints = ((10, 0, 1), (15, 5, 1), (30, 0, 1), (32, -4, 1))
    drive = trace(
        receiver=Receiver(waypoints=waypoints, speed=2, facing="travel"),
        blockage=(Blockage(start=3, stop=5),),
        snapshots=400,
    )
    velocity = np.gradient(drive.rx_position, drive.time, axis=0)[1:-1]
    assert_allclose(velocity, 2 * drive.rx_rotation[1:-1, :, 0], atol=2e-3)
    assert_allclose(drive.rx_position[[0, -1]], np.array(waypoints)[[0, -1]], atol=1e-9)
    assert_allclose(drive.tx_rotation[0, :, 0], [0, np.sqrt(0.75), -0.5], atol=1e-12)
    assert (drive.present[:, 0] == ((drive.time < 3) | (drive.time >= 5))).all()


def test_a_drive_is_retraced_beyond_its_end():
    drive = trace(receiver=Receiver(waypoints=((10, 0, 1), (12, 0, 1)), speed=1), snapshots=3)
    longer = drive.with_length(7)
    assert_allclose(longer.rx_position[:, 0], [10, 11, 12, 11, 10, 11, 12])
    assert_allclose(longer.time, np.arange(7))
