"""Several stations, the map, and the tests of each assumption."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from beamtrack.pipeline.dtypes import SPEED_OF_LIGHT
from beamtrack.pipeline.geometry import squared_distance
from beamtrack.pipeline.links import Link, Node
from beamtrack.pipeline.positioning import stretches
from beamtrack.pipeline.positioning.rotations import turn_about_vertical
from beamtrack.pipeline.positioning.stages import locate_links
from beamtrack.pipeline.settings import LocalizationSettings
from beamtrack.pipeline.simulation.scene import Receiver, Transmitter, Wall
from beamtrack.pipeline.sounder.parameters import ParameterLayout

COUNT = 48
STATIONS = (
    Transmitter(position=(0, 1, 9), heading=5, tilt=8),
    Transmitter(position=(66, -8, 7), heading=170, tilt=5),
    Transmitter(position=(55, 10, 11), heading=205, tilt=15),
)


@pytest.fixture(scope="module")
def drives(street):
    return [street(transmitter=each, snapshots=COUNT).strongest(7) for each in STATIONS]


@pytest.fixture
def campaign(drives, measure):
    def make(stations=3, bias=(0, 0, 0), **options):
        parts = [
            measure(drives[k], seed=k, bias=bias[k], std=5e-4, **options) for k in range(stations)
        ]
        links = [
            replace(Link.from_poses(part.poses), name="abc"[k]) for k, part in enumerate(parts)
        ]
        return links, [part.table for part in parts]

    return make


@pytest.fixture
def honest(drives, judge):
    """Checks that all snapshots are located without misleading, and returns the fixes' RMSE."""

    def check(found, widest=10):
        own, smooth = (judge(each, drives[0].rx_position) for each in (found.fixes, found.smoothed))
        assert own.rate > 0.95 and own.coverage > 0.8 and own.misleading == smooth.misleading == 0
        assert own.size < widest * own.rmse  # an error that all snapshots share may be small
        return own.rmse

    return check


def causes(found):
    return [note.cause.partition("/")[0] for note in found.fixes.notes]


def without(table, columns):
    fields = {
        name: getattr(table, name).copy() for name in ("value", "std", "cosine", "cosine_std")
    }
    for values in fields.values():
        values[:, [each for each in columns if each < values.shape[1]]] = np.nan
    return replace(table, **fields)


def uplink(link, table):
    swap = [2, 3, 0, 1, 4, 5, 6]
    fields = {name: getattr(table, name) for name in ("value", "std", "cosine", "cosine_std")}
    swapped = {name: values[:, swap[: values.shape[1]]] for name, values in fields.items()}
    return replace(link, uplink=True), replace(table, **swapped)


def test_stations_are_fused_and_a_sound_campaign_gets_no_note(campaign, honest):
    links, tables = campaign()
    one, three = locate_links(links[:1], tables[:1]), locate_links(links, tables)
    assert honest(three) < 0.6 * honest(one) and not one.fixes.notes and not three.fixes.notes
    assert three.fixes.clock_bias is None and three.stations.rotation_std.max() < 5e-5
    assert len(three.track) == sum(len(table.value) for table in tables)


@pytest.mark.parametrize("method", ["ml", "esprit"])
def test_an_uplink_gives_what_its_downlink_does(campaign, method):
    links, tables = campaign(2)
    down = locate_links(links, tables, method=method)
    up = locate_links(*zip(*map(uplink, links, tables), strict=True), method=method)
    np.testing.assert_allclose(up.smoothed.position, down.smoothed.position, atol=1e-6)
    assert np.isfinite(up.fixes.position).all()


@pytest.mark.parametrize("blind", [(2, 3), (2, 3, 4)])
def test_one_antenna_needs_no_rotation_and_bearings_no_delays(campaign, honest, blind):
    links, tables = campaign()
    links = [replace(link, mobile=Node()) for link in links]
    assert honest(locate_links(links, [without(table, blind) for table in tables])) < 0.1


def test_stations_that_sound_at_different_times_share_one_track(drives, measure, judge):
    parts = [measure(drives[k].take(np.arange(k, COUNT, 2)), seed=k) for k in range(2)]
    found = locate_links([Link.from_poses(p.poses) for p in parts], [p.table for p in parts])
    own, smooth = (judge(each, drives[0].rx_position) for each in (found.fixes, found.smoothed))
    assert own.rate == 1 and smooth.rmse < 0.5 * own.rmse and smooth.coverage > 0.8


def test_virtual_anchors_carry_the_track_through_shadow(street, measure, judge):
    drive = street(receiver=Receiver(waypoints=((25, -3, 1.5), (40, 4, 1.5), (45, -6, 1.5))))
    data = measure(drive, std=5e-4, keep=lambda d: (np.arange(80) < 25)[:, None] | (d.bounces > 1))
    found = locate_links([Link.from_poses(data.poses)], [data.table])
    smooth = judge(found.smoothed, data.position)
    assert np.isnan(found.fixes.position[25:]).all()
    assert smooth.rate == 1 and smooth.rmse < 0.05 and smooth.coverage > 0.8
    present = drive.present[10]
    anchors = (
        drive.rx_position[10]
        + (drive.arrival * drive.delay[..., None])[10, present] * SPEED_OF_LIGHT
    )
    landmarks, lasting = found.landmarks, found.landmarks.sightings > 20
    assert lasting.sum() > 5 and (landmarks.kind[lasting] == "virtual_anchor").all()
    for position, covariance in zip(
        landmarks.position[lasting], landmarks.covariance[lasting], strict=True
    ):
        assert (
            squared_distance(anchors - position, np.tile(covariance, (len(anchors), 1, 1))).min()
            < 25
        )


def test_doppler_shifts_sharpen_the_velocity(drives, measure):
    drive = drives[0]
    data, velocity = measure(drive), np.gradient(drive.rx_position, drive.time, axis=0)
    shift = (drive.arrival @ velocity[..., None])[drive.present][:, 0] / 0.01
    shift += 0.2 * np.random.default_rng(0).standard_normal(len(shift))
    fields = {
        "value": np.insert(data.table.value, 5, shift, 1),
        "std": np.insert(data.table.std, 5, 0.2, 1),
    }
    swept = replace(data.table, **fields, layout=ParameterLayout(doppler=True), wavelength=0.01)
    errors = [
        np.median(
            abs(locate_links([Link.from_poses(data.poses)], [table]).smoothed.velocity - velocity)[
                :, :2
            ]
        )
        for table in (data.table, swept)
    ]
    assert errors[1] < 0.6 * errors[0]


def test_windows_join_to_what_one_gives_whatever_maps_them(campaign, honest, monkeypatch):
    links, tables = campaign(2, bias=(3, 7))
    whole = locate_links(links, tables)
    monkeypatch.setattr(stretches, "CORE", 16)
    monkeypatch.setattr(stretches, "MARGIN", 6)

    def backwards(function, items):
        return [function(pickle.loads(pickle.dumps(item))) for item in list(items)[::-1]][::-1]

    cut, again = (locate_links(links, tables, mapper=mapper) for mapper in (map, backwards))
    np.testing.assert_array_equal(cut.smoothed.position, again.smoothed.position)
    np.testing.assert_array_equal(cut.track, whole.track)
    offset, std = whole.stations.clock_offset.T
    assert (abs(cut.stations.clock_offset[:, 0] - offset) < 2 * std).all()
    assert honest(cut) == pytest.approx(honest(whole), rel=0.1)


CLOCKS = {
    "cable": np.array([[6.0], [2.0]]) + np.zeros(COUNT),
    "drifts": np.array([[6.0], [2.0]]) + np.linspace(0, 2, COUNT) ** 2,
    "jumps": np.random.default_rng(0).uniform(0, 30, (2, COUNT)),
}


@pytest.mark.parametrize("stations", [1, 2])
@pytest.mark.parametrize("word", CLOCKS)
def test_the_simplest_clock_that_fits_is_taken_and_named(campaign, honest, word, stations):
    found = locate_links(*campaign(stations, CLOCKS[word]))
    assert honest(found) < 0.3 and causes(found) == ["clock"] and word in found.fixes.notes[0]
    bias, std = found.fixes.clock_bias.T * SPEED_OF_LIGHT
    assert np.nanmedian(abs(bias - CLOCKS[word][0]) / std) < 3


def test_a_drift_under_the_scatter_of_single_snapshots_is_no_cable(drives, measure, judge):
    data = measure(drives[0], bias=np.linspace(6, 6.4, COUNT))
    found = locate_links([Link.from_poses(data.poses)], [data.table])
    scores = judge(found.smoothed, data.position)
    assert "drifts" in found.fixes.notes[0] and scores.rmse < 0.1 and scores.coverage > 0.8


def test_a_clock_that_steps_late_in_the_campaign_misleads_nobody(campaign, honest):
    found = locate_links(*campaign(1, [4.0 * (np.arange(COUNT) > COUNT - 3)]))
    assert honest(found) < 0.3


def test_a_lone_path_under_a_jumping_clock_is_withheld(campaign):
    found = locate_links(*campaign(1, CLOCKS["jumps"], keep=lambda drive: drive.bounces == 0))
    assert np.isnan(found.fixes.position).all() and "clock" in causes(found)


def test_a_clock_declared_known_is_obeyed_and_still_checked(campaign, drives, judge):
    found = locate_links(*campaign(1, CLOCKS["cable"]), LocalizationSettings(clock="known"))
    scores = judge(found.fixes, drives[0].rx_position)
    assert scores.rate > 0.5 and scores.misleading == 0 and found.fixes.clock_bias is None
    assert scores.rmse == pytest.approx(6, rel=0.1) and scores.size == pytest.approx(6, rel=0.2)
    assert "--clock auto" in found.fixes.notes[0]


def test_a_compass_heading_is_named_and_estimated(campaign, honest):
    (link,), tables = campaign(1)
    rotation = link.mobile.rotation
    heading = np.arctan2(rotation[:, 1, 0], rotation[:, 0, 0])
    compass = Node(rotation=turn_about_vertical(np.pi / 2 - 2 * heading) @ rotation)
    found = locate_links([replace(link, mobile=compass)], tables)
    assert (
        honest(found) < 0.1 and causes(found) == ["heading"] and "compass" in found.fixes.notes[0]
    )


@pytest.mark.parametrize("stations", [1, 3])
def test_mounts_that_are_a_degree_off_are_estimated(campaign, honest, stations):
    links, tables = campaign(stations)
    turns = Rotation.from_rotvec(
        np.random.default_rng(1).standard_normal((4, 3)), degrees=True
    ).as_matrix()
    declared = [
        replace(
            link,
            station=replace(link.station, rotation=link.station.rotation @ turn),
            mobile=Node(rotation=link.mobile.rotation @ turns[3]),
        )
        for link, turn in zip(links, turns, strict=False)
    ]
    found = locate_links(declared, tables)
    assert honest(found) < (0.03 if stations > 1 else 1.5) and causes(found) == ["poses"]
    true = np.array([link.station.rotation[0] for link in links])
    error = Rotation.from_matrix(found.stations.rotation @ true.mT).as_rotvec()
    assert (abs(error) < 4 * found.stations.rotation_std).all()
    assert (found.stations.rotation_std.max() < 1e-3) == (stations > 1)


@pytest.mark.parametrize("fault", ["moved", "mirrored"])
def test_a_station_that_contradicts_the_others_is_named_and_left_out(campaign, honest, fault):
    links, tables = campaign()
    if fault == "moved":
        station = links[1].station
        links[1] = replace(links[1], station=replace(station, position=station.position + 2))
    else:
        tables[1].value[:, 0] *= -1
        tables[1].cosine[:, 0] *= -1
    found = locate_links(links, tables)
    assert honest(found) < 0.03 and list(found.stations.status) == ["ok", "left_out", "ok"]
    assert causes(found) == ["station"] and "'b'" in found.fixes.notes[0]


def test_two_stations_that_disagree_get_ellipses_that_reach_both(campaign, honest):
    links, tables = campaign(2)
    for wrong, link in enumerate(links):
        moved = replace(link, station=replace(link.station, position=link.station.position + 2))
        found = locate_links(
            [moved if k == wrong else each for k, each in enumerate(links)], tables
        )
        honest(found, widest=400)
        assert {"each", "positions"} & {*found.fixes.notes[0].split()}


def test_the_track_is_wide_where_the_mobile_may_have_jumped(drives, measure, judge):
    drive = drives[0].take(np.r_[0:15, 33:48])
    data = measure(drive, std=5e-4, keep=lambda _: (abs(np.arange(30) - 14) > 1)[:, None])
    link = replace(Link.from_poses(data.poses), time=drives[0].time[:30])
    found = locate_links([link], [data.table])
    scores = judge(found.smoothed, data.position)
    assert scores.rate == 1 and scores.misleading == 0 and scores.calibrated


def test_vague_bearings_far_worse_than_stated_do_not_mislead(drives, measure):
    parts = [measure(drive, seed=k, std=0.02, noise=12) for k, drive in enumerate(drives)]
    links = [replace(Link.from_poses(part.poses), mobile=Node()) for part in parts]
    found = locate_links(links, [without(part.table, (2, 3, 4)) for part in parts])
    miss = found.fixes.position - drives[0].rx_position
    assert np.sum(squared_distance(miss, found.fixes.covariance) > 16.3) <= 2


def test_odometry_carries_the_track_round_a_corner_on_paths_born_in_shadow(street, measure, judge):
    drive = street(receiver=Receiver(waypoints=((25, -3, 1.5), (40, 4, 1.5), (45, -6, 1.5))))
    time, place = np.arange(80)[:, None], np.arange(drive.bounces.shape[1])

    def keep(drive):  # no path of the shadow lasts, and none is a single bounce
        return (time < 20) | (drive.bounces > 1) & ((time + 7 * place) % 45 < 22)

    data = measure(drive, std=5e-4, keep=keep)
    smooth = judge(
        locate_links([Link.from_poses(data.poses)], [data.table]).smoothed, data.position
    )
    assert smooth.rate == 1 and smooth.rmse < 0.1 and smooth.coverage > 0.9


def test_a_track_that_passes_to_a_wall_at_a_slight_angle_gets_a_second_surface(street, measure):
    walls = (Wall(start=(-5, 11), end=(20, 11)), Wall(start=(20, 11), end=(70, 10.5)))
    data = measure(street(wall=walls, ground=None, bounces=1), std=1e-3)
    surfaces = locate_links([Link.from_poses(data.poses)], [data.table]).surfaces
    assert sorted(surfaces.normal[:, 0]) == pytest.approx([-0.01, 0], abs=1e-3)


@pytest.mark.parametrize(
    ("sign", "turn", "word"), [(-1, np.pi / 2, "compass"), (1, 0.5, "off by 29")]
)
def test_a_heading_in_another_convention_loses_no_accuracy(street, measure, sign, turn, word):
    route = Receiver(
        waypoints=((25, -3, 1.5), (40, 4, 1.5), (50, 0, 1.5)),
        facing="travel",
        heading=170 * (sign > 0),
    )
    data = measure(street(receiver=route), std=5e-4)
    link, rotation = Link.from_poses(data.poses), data.poses.rx_rotation
    heading = np.arctan2(rotation[:, 1, 0], rotation[:, 0, 0])
    recorded = Node(rotation=turn_about_vertical(sign * (heading - turn) - heading) @ rotation)
    right, found = (
        locate_links([each], [data.table]) for each in (link, replace(link, mobile=recorded))
    )
    np.testing.assert_allclose(found.smoothed.position, right.smoothed.position, atol=0.005)
    assert causes(found) == ["heading"] and word in found.fixes.notes[0]


def test_a_reflection_is_not_taken_for_the_line_of_sight_under_a_free_heading(
    drives, measure, judge
):
    data = measure(drives[0], keep=lambda d: (np.arange(COUNT) < 20)[:, None] | (d.bounces > 0))
    settings = LocalizationSettings(heading="unknown")
    found = locate_links([Link.from_poses(data.poses)], [data.table], settings)
    own, smooth = (judge(each, data.position) for each in (found.fixes, found.smoothed))
    assert own.rate > 0.4 and own.misleading == smooth.misleading == 0


def test_a_line_of_sight_that_no_single_bounce_bears_out_is_still_located(drives, measure, judge):
    data = measure(drives[0], keep=lambda d: d.bounces != 1, folded=False)
    scores = judge(locate_links([Link.from_poses(data.poses)], [data.table]).fixes, data.position)
    assert scores.rate == 1 and scores.calibrated


def test_loose_mounts_do_not_hide_a_drifting_clock_from_one_station(campaign, honest):
    (link,), tables = campaign(1, CLOCKS["drifts"])
    turn = Rotation.from_rotvec([1, -1, 1.5], degrees=True).as_matrix()
    found = locate_links([replace(link, mobile=Node(rotation=link.mobile.rotation @ turn))], tables)
    assert honest(found) < 2 and sorted(causes(found)) == ["clock", "poses"]


@pytest.mark.parametrize("clock", [0, CLOCKS["jumps"][0]], ids=["known", "jumps"])
def test_a_first_path_that_bends_over_an_edge_misleads_nobody(drives, measure, judge, clock):
    arrival = drives[0].arrival * np.where(drives[0].bounces[..., None] == 0, [1, 1, 0], 1)
    bent = replace(drives[0], arrival=arrival / np.linalg.norm(arrival, axis=-1, keepdims=True))
    data = measure(bent, std=5e-4, bias=clock, keep=lambda drive: drive.bounces != 1)
    found = locate_links([Link.from_poses(data.poses)], [data.table])
    for each in (found.fixes, found.smoothed):
        assert judge(each, data.position).misleading == 0


def test_a_phase_ramp_that_calibration_left_is_estimated(campaign, drives, judge):
    links, (table,) = campaign(1)
    cosine = table.cosine + np.array([4e-3, -3e-3, -2e-3, 3e-3])
    angles = table.value.copy()
    angles[:, 1:4:2] = np.arccos(cosine[:, 1::2])
    angles[:, 0:4:2] = np.arcsin((cosine[:, ::2] / np.sin(angles[:, 1:4:2])).clip(-1, 1))
    ramped = replace(table, cosine=cosine, value=angles)
    found = locate_links(links, [ramped], pointing=[(4e-3, 4e-3)])
    scores = judge(found.smoothed, drives[0].rx_position)
    assert scores.rmse < 0.05 and scores.coverage > 0.9 and not found.fixes.notes


def test_a_weak_long_path_does_not_wrap_the_strong_ones_under_a_clock_bias(campaign, honest):
    links, (table,) = campaign(1, CLOCKS["jumps"])
    period, value = 400 / SPEED_OF_LIGHT, table.value.copy()
    for place, length in ((1, 340), (2, 5)):
        weak = table.offset[1:] - place
        value[weak, 4], value[weak, 5:] = length / SPEED_OF_LIGHT, 0.1 * value[weak, 5:]
    found = locate_links(links, [replace(table, value=value, delay_period=period)])
    assert honest(found) < 0.3


def test_windows_together_do_not_tell_the_turn_that_one_station_cannot_see(
    street, measure, judge, monkeypatch
):
    monkeypatch.setattr(stretches, "CORE", 20)
    monkeypatch.setattr(stretches, "MARGIN", 4)
    route = Receiver(waypoints=((25, -3, 1.5), (40, 4, 1.5), (45, -6, 1.5)), facing="travel")
    data = measure(street(receiver=route), std=2e-5)
    link = Link.from_poses(data.poses)
    turns = Rotation.from_rotvec([[0.5, -1, 1], [-1, 0.7, 1]], degrees=True).as_matrix()
    station = replace(link.station, rotation=link.station.rotation @ turns[0])
    link = replace(link, station=station, mobile=Node(rotation=link.mobile.rotation @ turns[1]))
    found = locate_links([link], [data.table])
    assert found.stations.rotation_std[0, 2] > np.radians(0.4)
    assert judge(found.fixes, data.position).coverage > 0.9
