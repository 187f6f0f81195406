"""Positions, kinds and the map, on image-method scenes."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from beamtrack.pipeline.dtypes import SPEED_OF_LIGHT
from beamtrack.pipeline.geometry import ELLIPSOID_95, squared_distance, wrap
from beamtrack.pipeline.paths.table import PATH_FIELDS
from beamtrack.pipeline.positioning import stretches
from beamtrack.pipeline.positioning.rotations import turn_about_vertical
from beamtrack.pipeline.positioning.stages import locate_campaign
from beamtrack.pipeline.settings import LocalizationSettings
from beamtrack.pipeline.simulation.scene import Blockage, Receiver, Scatterer, Transmitter, Wall

SCATTERERS = tuple(Scatterer(position=p) for p in ((12, 6, 6), (15, -7, 0.5), (8, -3, 3)))
PARALLEL = (Wall(start=(-5, 10), end=(70, 10)), Wall(start=(-5, -12), end=(70, -12)))

SURVEYED = 1e-6  # rad; a station's yaw that nothing checks is else taken to be a degree off


def locate(data, **settings):
    return locate_campaign(data.table, data.poses, LocalizationSettings(**settings))


def out_of_sight(drive):
    """Neither the direct path nor its ground bounce."""
    return (drive.bounces > 1) | (drive.bounces == 1) & (abs(drive.point[..., 2]) > 1e-6)


def test_exact_paths_give_exact_positions_kinds_and_map(street, measure):
    data = measure(street(scatterer=SCATTERERS[:1]), std=1e-7, noise=0)
    fixes = locate(data).fixes
    np.testing.assert_allclose(fixes.position, data.position, atol=1e-7)
    assert (fixes.kind == np.array(["direct", "single", "other"])[data.bounces]).mean() > 0.99
    mapped = (fixes.kind == "single") & (data.bounces == 1)
    assert (data.point[mapped, 0] < 0).any()  # some lie behind the base station
    np.testing.assert_allclose(fixes.bounce_point[mapped], data.point[mapped], atol=1e-5)
    assert np.isnan(fixes.bounce_point[fixes.kind != "single"]).all()


@pytest.mark.parametrize("clock", ["known", "unknown"])
@pytest.mark.parametrize("heading", ["known", "unknown"])
def test_deviations_match_the_errors(street, measure, judge, clock, heading):
    drive = street(snapshots=300)
    bias = np.random.default_rng(1).uniform(0, 30, 300) * (clock == "unknown")
    data = measure(drive, bias=bias)
    if heading == "unknown":  # the recorded heading must not be used
        wrong = turn_about_vertical(np.random.default_rng(2).uniform(0, 6, 300))
        data.poses = replace(data.poses, rx_rotation=wrong @ drive.rx_rotation)
    fixes = locate(data, clock=clock, heading=heading, tx_rotation_std=SURVEYED).fixes
    scores = judge(fixes, data.position)
    assert scores.rate == 1 and 0.9 < scores.coverage < 0.99
    mapped = (fixes.kind == "single") & (data.bounces == 1)
    miss = squared_distance(
        (fixes.bounce_point - data.point)[mapped], fixes.bounce_covariance[mapped]
    )
    assert 0.9 < (miss < ELLIPSOID_95).mean() < 0.99
    assert (fixes.clock_bias is None) == (clock == "known")
    if clock == "unknown":
        ratio = (fixes.clock_bias[:, 0] - bias / SPEED_OF_LIGHT) / fixes.clock_bias[:, 1]
        assert 0.85 < np.sqrt(np.mean(ratio**2)) < 1.15
    if heading == "unknown":
        truth = np.arctan2(drive.rx_rotation[:, 1, 0], drive.rx_rotation[:, 0, 0])
        ratio = wrap(fixes.heading[:, 0] - truth) / fixes.heading[:, 1]
        assert 0.85 < np.sqrt(np.mean(ratio**2)) < 1.15


@pytest.mark.parametrize("seen", [slice(0, 15), slice(65, 80), slice(0, 0)])
def test_blocked_stretches_are_settled_either_way_in_time(
    street, measure, judge, monkeypatch, seen
):
    monkeypatch.setattr(stretches, "CORE", 27)
    monkeypatch.setattr(stretches, "MARGIN", 8)
    visible = np.zeros((80, 1), bool)
    visible[seen] = True
    data = measure(street(), keep=lambda drive: visible | out_of_sight(drive))
    scores = judge(locate(data).fixes, data.position)
    assert scores.rate > 0.95 and scores.misleading == 0 and scores.calibrated


@pytest.mark.parametrize("backwards", [False, True])
def test_the_campaign_settles_what_a_snapshot_cannot(
    street, measure, judge, monkeypatch, backwards
):
    monkeypatch.setattr(stretches, "CORE", 27)
    monkeypatch.setattr(stretches, "MARGIN", 8)
    drive = street(wall=(Wall(start=(-5, 11), end=(70, 14)), Wall(start=(-5, -9), end=(70, -30))))
    visible = (np.arange(80) < 10)[:: -1 if backwards else 1, None]
    data = measure(drive, keep=lambda drive: visible | out_of_sight(drive))
    for snapshot in (15, 40, 65):
        alone = measure(drive.take(np.array([snapshot])), keep=out_of_sight)
        assert locate(alone).fixes.status[0] == "ambiguous"
    scores = judge(locate(data).fixes, data.position)
    assert scores.rate == 1 and scores.misleading == 0


def test_two_bounces_between_parallel_walls_are_not_the_direct_path(street, measure):
    data = measure(street(wall=PARALLEL, bounces=3), keep=out_of_sight)
    found = locate(data)
    assert "direct" not in found.fixes.kind
    # No snapshot fixes a point, but the walls that single and double bounces share do.
    assert np.isnan(found.fixes.position).all()
    assert np.linalg.norm(found.smoothed.position - data.position, axis=1).max() < 0.1


def test_a_lone_weak_straight_path_is_not_trusted(street, measure, judge):
    def keep(drive):
        straight = np.linalg.norm(drive.departure + drive.arrival, axis=-1) < 1e-6
        detour = straight & (drive.bounces == 2) & (drive.departure[..., 1] > 0)
        return np.where(np.arange(80)[:, None] < 40, drive.bounces == 0, detour)

    data = measure(street(wall=PARALLEL), keep=keep)
    found = locate(data)
    assert (found.fixes.status[:40] == "ok").all() and np.isnan(found.fixes.position[40:]).all()
    assert judge(found.smoothed, data.position).misleading == 0


def test_a_wall_path_and_its_ground_twin_fix_nothing(street, measure):
    data = measure(street(wall=PARALLEL[:1]), keep=out_of_sight)
    fixes = locate(data).fixes
    assert "ok" not in fixes.status


def test_scatterers_alone_fix_single_snapshots(street, measure, judge):
    drive = street(wall=(), ground=None, scatterer=SCATTERERS, blockage=(Blockage(),))
    for snapshot in (0, 40, 79):
        data = measure(drive.take(np.array([snapshot])))
        scores = judge(locate(data).fixes, data.position)
        assert scores.rate == 1 and scores.rmse < 1


def test_shuffled_snapshots_are_noticed_and_keep_their_fixes(street, measure, judge):
    data = measure(street().take(np.random.default_rng(0).permutation(80)))
    data.poses = replace(data.poses, time=np.sort(data.poses.time))
    found = locate(data)
    scores = judge(found.fixes, data.position)
    assert scores.rate == 1 and scores.calibrated
    assert "unrelated" in found.fixes.notes[-1]
    np.testing.assert_array_equal(found.smoothed.position, found.fixes.position)
    assert np.isnan(found.smoothed.velocity).all()


def test_similar_snapshots_settle_each_other_in_any_order(street, measure, judge):
    drive = street(wall=(Wall(start=(-5, 11), end=(70, 14)), Wall(start=(-5, -9), end=(70, -30))))
    data = measure(drive.take(np.random.default_rng(0).permutation(80)), keep=out_of_sight)
    data.poses = replace(data.poses, time=np.sort(data.poses.time))
    scores = judge(locate(data, motion="unrelated").fixes, data.position)
    assert scores.rate > 0.9 and scores.misleading == 0


def test_a_receiver_that_faces_away_is_found(street, measure, judge):
    receiver = Receiver(waypoints=((25, -3, 1.5), (45, 0, 1.5)), heading=160)
    data = measure(street(receiver=receiver))
    scores = judge(locate(data).fixes, data.position)
    assert scores.rate == 1 and scores.rmse < 0.2


def test_a_direct_path_alone_gives_the_clock_only_with_a_known_height(street, measure, judge):
    data = measure(street(), keep=lambda drive: drive.bounces == 0, bias=12.0, std=3e-4)
    fixes = locate(data, clock="unknown", heading="unknown").fixes
    assert (fixes.status == "unobservable").all() and np.isnan(fixes.clock_bias).all()
    assert any("clock bias" in note for note in fixes.notes)
    fixes = locate(data, clock="unknown", height=1.5).fixes
    assert judge(fixes, data.position).coverage > 0.9 and (fixes.position[:, 2] == 1.5).all()
    assert np.median(fixes.clock_bias[:, 0]) * SPEED_OF_LIGHT == pytest.approx(12, abs=0.05)


def blinded(table, columns):
    """The table of a sounder that does not measure some cosines."""
    value, std, cosine = table.value.copy(), table.std.copy(), table.cosine.copy()
    angles = sorted({*columns, *(column // 2 * 2 for column in columns)})
    value[:, angles], std[:, angles], cosine[:, columns] = np.nan, np.nan, np.nan
    return replace(table, value=value, std=std, cosine=cosine)


@pytest.mark.parametrize(
    ("columns", "settings"), [([2, 3], {}), ([3], {}), ([0, 1], {}), ([1, 3], {"height": 1.5})]
)
def test_missing_angles_leave_the_direct_path(street, measure, judge, columns, settings):
    data = measure(street(blockage=(Blockage(start=3),)))
    data.table = blinded(data.table, columns)
    fixes = locate(data, clock="known", tx_rotation_std=SURVEYED, **settings).fixes
    scores = judge(fixes, data.position)
    assert (fixes.status[data.poses.time < 3] == "ok").all()
    assert scores.misleading == 0 and scores.calibrated


def test_line_arrays_need_a_planar_problem(street, measure, judge):
    flat = Transmitter(position=(0, 1, 1.5), heading=5)
    data = measure(street(transmitter=flat, ground=None), bias=np.linspace(3, 9, 80))
    data.table = blinded(data.table, [1, 3])
    fixes = locate(data, clock="unknown").fixes
    assert (fixes.status == "unobservable").all() and "planar" in fixes.notes[0]
    fixes = locate(data, clock="unknown", planar=True).fixes
    scores = judge(fixes, data.position)
    assert scores.rate == 1 and scores.rmse < 0.3 and scores.calibrated
    assert (fixes.bounce_point[fixes.kind == "single", 2] == 1.5).all()


def test_the_base_stations_pose_enters_both_ellipses(street, measure):
    drive, random = street(snapshots=12), np.random.default_rng(3)
    own, smooth = [], []
    for seed in range(16):
        data = measure(drive, seed=seed)
        tilt = Rotation.from_rotvec(0.005 * random.standard_normal(3)).as_matrix()
        shifted = drive.tx_position + 0.3 * random.standard_normal(3)
        data.poses = replace(data.poses, tx_position=shifted, tx_rotation=tilt @ drive.tx_rotation)
        found = locate(data, tx_position_std=0.3, tx_rotation_std=0.005, motion="drive")
        for distances, each in ((own, found.fixes), (smooth, found.smoothed)):
            distances.append(squared_distance(each.position - data.position, each.covariance))
    assert 1.7 < np.mean(own) < 4.5 and 1.7 < np.mean(smooth) < 4.5


def test_understated_deviations_are_noticed(street, measure, judge):
    data = measure(street(), noise=2.5)
    fixes = locate(data).fixes
    scores = judge(fixes, data.position)
    assert scores.rate > 0.95 and scores.coverage > 0.85 and scores.spread > 0.5
    assert any("typically disagree" in note for note in fixes.notes)


def test_one_deviation_for_all_paths_is_refined_by_power(street, measure, judge):
    data = measure(street(snapshots=150))
    stated = judge(locate(data).fixes, data.position)
    data.table = replace(
        data.table, std=np.tile(np.median(data.table.std, axis=0), (len(data.point), 1))
    )
    alike = judge(locate(data).fixes, data.position)
    assert alike.rmse < 1.2 * stated.rmse and alike.coverage > 0.85 and alike.spread > 0.4


def test_an_early_ghost_is_ignored(street, measure, judge):
    data = measure(street())
    weakest = data.table.offset[1:] - 1
    data.table.value[weakest, 4] = np.random.default_rng(0).uniform(1, 20, 80) / SPEED_OF_LIGHT
    scores = judge(locate(data).fixes, data.position)
    assert scores.rate == 1 and scores.calibrated


def test_an_echo_that_merges_with_the_line_of_sight_widens_the_ellipses(street, measure, judge):
    data = measure(street(), std=1e-3, keep=lambda drive: drive.bounces == 0)
    table, resolved = data.table, np.arange(80) < 30
    rows = np.repeat(np.arange(80), 1 + resolved)
    fields = {name: getattr(table, name)[rows] for name in PATH_FIELDS}
    lag = np.where(resolved[rows], np.r_[0, np.diff(rows) == 0] * 0.2, 0.1)
    fields["value"][:, 4] += lag / SPEED_OF_LIGHT
    data.table = replace(table, count=1 + resolved, **fields)
    fixes = locate(data, clock="known").fixes
    assert judge(fixes, data.position).coverage > 0.9
    assert fixes.covariance[:30, 0, 0].max() < 0.1 * fixes.covariance[30:, 0, 0].min()


def test_a_mobile_within_a_metre_of_the_station_is_located(street, measure, judge):
    near = Receiver(waypoints=((0.5, 0.7, 8.8), (0.7, 1.3, 8.8)))
    data = measure(street(receiver=near, snapshots=40))
    scores = judge(locate(data).fixes, data.position)
    assert scores.rate == 1 and scores.rmse < 0.01 and scores.calibrated


def test_the_papers_localizer_finds_a_direct_path_from_behind_the_mobile(street, measure, judge):
    data = measure(street(receiver=Receiver(waypoints=((25, -3, 1.5), (45, 0, 1.5)), heading=160)))
    fixes = locate_campaign(data.table, data.poses, method="esprit").fixes
    np.testing.assert_array_equal(fixes.kind == "direct", data.bounces == 0)
    assert judge(fixes, data.position).rmse < 0.2
    assert not any("no direct path" in note for note in fixes.notes)
