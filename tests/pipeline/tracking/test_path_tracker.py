from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from beamtrack.pipeline.positioning.rotations import turn_about_vertical
from beamtrack.pipeline.simulation.scene import Receiver, Scatterer
from beamtrack.pipeline.tracking.continuity import jumping_features, measure_continuity
from beamtrack.pipeline.tracking.path_tracker import LONGEST_FADE, _assign, track_paths


def tracks(data, clock="known", heading="known"):
    jumping = jumping_features(clock=clock == "unknown", heading=heading == "unknown")
    drift = measure_continuity(data.table, jumping).drift
    return track_paths(data.table, data.poses, jumping, drift)


def assert_one_track_per_path(data, track):
    assert (
        len(set(zip(data.identity, track, strict=True)))
        == len(set(data.identity))
        == len(set(track))
    )
    assert (np.diff(np.unique(track, return_index=True)[1]) > 0).all()


def test_the_assignment_is_as_good_as_scipys():
    random = np.random.default_rng(0)
    for _ in range(300):
        shape = random.integers(0, 9, 2)
        benefit = random.integers(1, 9, shape) * (random.random(shape) < random.random()) * 0.3
        rows, columns = _assign(benefit)
        assert len(set(rows)) == len(set(columns)) == np.count_nonzero(benefit[rows, columns])
        best = benefit[linear_sum_assignment(benefit, maximize=True)].sum()
        assert benefit[rows, columns].sum() == pytest.approx(best)


def test_tracks_survive_a_crossing_in_delay_and_arrival(street, measure):
    points = ((15, 6, 1.5), (15, -6, 1.5), (20, 12, 1.5))
    receiver = Receiver(waypoints=((30, -8, 1.5), (30, 8, 1.5)))
    scatterers = tuple(Scatterer(position=point) for point in points)
    data = measure(street(wall=(), scatterer=scatterers, receiver=receiver))
    assert_one_track_per_path(data, tracks(data))


@pytest.mark.parametrize(("fade", "tracks_more"), [(LONGEST_FADE - 5, 0), (LONGEST_FADE + 5, 1)])
def test_a_short_fade_is_bridged_and_a_long_one_is_not(street, measure, fade, tracks_more):
    faded = ((np.arange(80) >= 30) & (np.arange(80) < 30 + fade))[:, None]
    data = measure(street(bounces=1), keep=lambda drive: ~faded | (drive.bounces > 0))
    assert len(set(tracks(data))) == len(set(data.identity)) + tracks_more


@pytest.mark.parametrize("clock", ["known", "unknown"])
def test_tracks_survive_clock_jumps(street, measure, clock):
    jumps = np.random.default_rng(0).uniform(0, 30, 80)
    data = measure(street(), bias=jumps if clock == "unknown" else 40.0 * (np.arange(80) > 33))
    assert_one_track_per_path(data, tracks(data, clock=clock))


@pytest.mark.parametrize("heading", ["known", "unknown"])
def test_tracks_survive_a_receiver_that_swings(street, measure, heading):
    drive = street(bounces=1)
    swing = turn_about_vertical(np.random.default_rng(0).uniform(-0.3, 0.3, 80))
    data = measure(replace(drive, rx_rotation=swing @ drive.rx_rotation))
    assert_one_track_per_path(data, tracks(data, heading=heading))


def test_uneven_steps_and_missing_deviations(street, measure):
    rows = np.sort(np.random.default_rng(0).choice(300, 100, replace=False))
    data = measure(street(snapshots=300, bounces=1).take(rows))
    data.table = replace(
        data.table, std=np.nan * data.table.std, cosine_std=np.nan * data.table.cosine
    )
    assert_one_track_per_path(data, tracks(data))


def test_a_delay_that_wraps_keeps_its_track(street, measure):
    data = measure(street(bounces=1))
    data.table.value[:, 4] %= 120e-9
    data.table = replace(data.table, delay_period=120e-9)
    assert_one_track_per_path(data, tracks(data))


def test_a_receiver_that_stands_still_is_a_drive(street, measure):
    data = measure(street(receiver=Receiver(waypoints=((30, 0, 1.5),))))
    assert_one_track_per_path(data, tracks(data))
    assert measure_continuity(data.table, jumping_features(clock=False, heading=False)).drive
