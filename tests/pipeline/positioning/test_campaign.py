"""The stages together: statuses, odd input, and measured paths."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.io import loadmat

from beamtrack.pipeline.dtypes import SPEED_OF_LIGHT
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.geometry import Poses
from beamtrack.pipeline.paths.table import PathTable
from beamtrack.pipeline.positioning.rotations import turn_about_vertical
from beamtrack.pipeline.positioning.stages import locate_campaign
from beamtrack.pipeline.settings import LocalizationSettings


@pytest.mark.parametrize("method", ["ml", "esprit"])
def test_outages_and_missing_poses_get_statuses_and_are_bridged(street, measure, judge, method):
    heard = ((np.arange(80) < 30) | (np.arange(80) > 35))[:, None]
    data = measure(street(), keep=lambda drive: heard)
    rotation = data.poses.rx_rotation.copy()
    rotation[50] = np.nan
    found = locate_campaign(data.table, replace(data.poses, rx_rotation=rotation), method=method)
    expected = np.where(heard[:, 0], "ok", "no_paths")
    expected[50] = "no_pose"
    np.testing.assert_array_equal(found.fixes.status, expected)
    assert (np.isfinite(found.fixes.position).all(1) == (expected == "ok")).all()
    smooth, own = judge(found.smoothed, data.position), judge(found.fixes, data.position)
    assert smooth.rate == 1 and smooth.rmse < 0.7 * own.rmse and smooth.coverage > 0.9


def test_without_rotations_there_are_tracks_and_a_reason(street, measure):
    data = measure(street(bounces=1))
    poses = replace(data.poses, rx_rotation=None)
    found = locate_campaign(data.table, poses)
    assert (found.fixes.status == "no_pose").all() and "rx_rotation" in found.fixes.notes[0]
    assert found.track.max() + 1 == len(set(data.identity))
    level = locate_campaign(data.table, poses, LocalizationSettings(heading="unknown"))
    assert (level.fixes.status == "ok").all()


@pytest.mark.parametrize("motion", ["auto", "drive", "unrelated"])
@pytest.mark.parametrize("snapshots", [0, 1, 3])
def test_campaigns_without_paths(street, measure, snapshots, motion):
    data = measure(street().take(np.arange(snapshots)), keep=lambda drive: False)
    found = locate_campaign(data.table, data.poses, LocalizationSettings(motion=motion))
    assert list(found.fixes.status) == ["no_paths"] * snapshots and not len(found.track)
    assert found.smoothed.position.shape == (snapshots, 3)


@pytest.mark.parametrize("seed", range(8))
def test_random_paths_with_holes_break_nothing_and_are_seldom_located(street, measure, seed):
    random, data = np.random.default_rng(seed), measure(street(snapshots=8).strongest(9))
    value, std = data.table.value, data.table.std
    value[:, :4] = random.uniform([-1.5, 0.5] * 2, [1.5, 2.6] * 2, (len(value), 4))
    value[:, 4] = random.uniform(-2e-8, 5e-7, len(value))
    for field, hole in ((value, np.nan), (std, np.nan), (std, 0), (std, np.inf)):
        field[random.random(field.shape) < 0.01] = hole
    settings = LocalizationSettings(
        clock=("known", "unknown")[seed % 2],
        heading=("known", "unknown")[seed // 2 % 2],
        motion=("drive", "unrelated")[seed // 4],
    )
    fixes = locate_campaign(data.table, data.poses, settings).fixes
    assert ((fixes.status == "ok") == np.isfinite(fixes.position).all(1)).all()
    assert (fixes.status == "ok").sum() <= 2


def test_results_repeat_and_follow_the_world_frame(street, measure):
    data = measure(street(snapshots=40))
    first, again = (locate_campaign(data.table, data.poses) for _ in range(2))
    np.testing.assert_array_equal(first.smoothed.position, again.smoothed.position)
    turn, shift = turn_about_vertical(np.array(2.5)), np.array([6e5, 5e6, 300])
    poses = Poses(
        time=data.poses.time + 1.7e9,
        tx_position=data.poses.tx_position @ turn.T + shift,
        tx_rotation=turn @ data.poses.tx_rotation,
        rx_rotation=turn @ data.poses.rx_rotation,
    )
    moved = locate_campaign(data.table, poses)
    np.testing.assert_allclose(
        moved.fixes.position - shift, first.fixes.position @ turn.T, atol=1e-4
    )
    np.testing.assert_allclose(moved.smoothed.velocity, first.smoothed.velocity @ turn.T, atol=1e-2)


def test_poses_of_another_length_are_refused(street, measure):
    data = measure(street(snapshots=3))
    with pytest.raises(InputError, match="tx_position has shape"):
        locate_campaign(data.table, replace(data.poses, tx_position=np.zeros(3)))
    with pytest.raises(InputError, match="method"):
        locate_campaign(data.table, data.poses, method="music")


def test_the_tampere_measurements(shared):
    file = shared / "measured/tampere/Kampusareena_slam_measurements_svd_p999.mat"
    recorded = loadmat(file, simplify_cells=True)["sim"]
    count = np.array([paths.shape[1] for paths in recorded["y"]])
    length, departure, arrival = np.hstack(list(recorded["y"]))
    bias = np.repeat(10 + np.random.default_rng(0).standard_normal(45).cumsum(), count)
    amplitude, none = 10 ** (np.hstack(list(recorded["power"])) / 20), np.nan * length
    delay, angle = (length + bias) / SPEED_OF_LIGHT, np.radians(3)
    table = PathTable(
        count=count,
        status=np.full(45, "ok"),
        value=np.c_[departure, none, arrival, none, delay, amplitude, 0 * amplitude],
        std=np.tile([angle, np.nan, angle, np.nan, 1e-9, np.nan, np.nan], (len(none), 1)),
        cosine=np.full((len(none), 4), np.nan),
        cosine_std=np.full((len(none), 4), np.nan),
        flags=np.zeros(len(none), np.uint8),
        folded=False,
    )
    poses = Poses(
        time=np.arange(45.0),
        tx_position=np.c_[recorded["tx"][:2].T, np.zeros(45)],
        tx_rotation=turn_about_vertical(recorded["tx"][2] - np.radians(1.6)),
    )
    settings = LocalizationSettings(clock="unknown", heading="unknown", planar=True)
    found = locate_campaign(table, poses, settings)
    for each, limit in ((found.fixes, 0.358), (found.smoothed, 0.22)):
        assert np.sqrt(((each.position[:, :2] - recorded["rx"][:2].T) ** 2).sum(1).mean()) < limit
