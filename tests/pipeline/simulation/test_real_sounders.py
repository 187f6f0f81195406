"""Patterned, polarized and swept sounders, several stations, and what they do not declare."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from beamtrack.pipeline.dtypes import SPEED_OF_LIGHT
from beamtrack.pipeline.metrics.cramer_rao import position_bound
from beamtrack.pipeline.metrics.scores import path_scores, truth_bounds
from beamtrack.pipeline.paths.estimate import PathEstimate
from beamtrack.pipeline.paths.table import tabulate_paths
from beamtrack.pipeline.simulation.image_method import trace_scene
from beamtrack.pipeline.simulation.impairments import declared_link
from beamtrack.pipeline.simulation.recorder import Recorder
from beamtrack.pipeline.simulation.recording import plan_campaign, record_snapshots
from beamtrack.pipeline.simulation.scene import Blockage, Ground, Receiver, Scene, Transmitter, Wall

SCENE = Scene(
    station=(
        Transmitter(position=(0, 0, 6), tilt=10),
        Transmitter(position=(30, -6, 4), heading=150, name="mast"),
    ),
    receiver=Receiver(waypoints=((12, -2, 1.5), (12.3, -1.8, 1.5)), facing="travel", tilt=20),
    wall=(Wall(start=(-5, 11), end=(40, 14)),),
    ground=Ground(),
    blockage=(Blockage(start=0.06, station="mast"),),
    snapshots=12,
    bounces=1,
)
DRIVES = {name: trace_scene(SCENE, 28e9, name) for name in SCENE.stations}
SMALL = {"tx_elements": (4, 3), "rx_elements": (4, 3), "tx_beams": (3, 2), "rx_beams": (3, 2)}


def plan(**options):
    recorder = Recorder(**{"subcarriers": 32, "subcarrier_spacing": 4e6, **SMALL, **options})
    return plan_campaign(DRIVES, recorder), recorder


def record(link=0, **options):
    truths, recorder = plan(snr=np.inf, **options)
    return record_snapshots(truths[link], recorder, 0, 12)


def test_a_blockage_hides_only_its_own_station():
    assert list(DRIVES) == ["1", "mast"]
    assert [(drive.bounces == 0).sum() for drive in DRIVES.values()] == [12, 10]


def test_the_uplink_is_the_downlink_transposed():
    down = record(tx_array="panel", rx_array="ring", polarized=True)
    up = record(tx_array="ring", rx_array="panel", polarized=True, uplink=True)
    assert_allclose(up, down.swapaxes(1, 2), atol=1e-6 * abs(down).max())


def test_polarization_follows_the_arrays_and_the_reflectors():
    drive = DRIVES["1"]
    level = replace(drive, tx_rotation=drive.tx_rotation * 0 + np.eye(3))
    level = replace(level, rx_rotation=level.tx_rotation)
    direct, wall, ground = level.local_jones()[0] / drive.gain[0, :, None, None]
    # Facing each other, the two ends' phi point opposite ways. A conductor keeps the normal field.
    assert_allclose(
        [direct, wall, ground], np.eye(2) * [[[1, -1]], [[1, 1]], [[-1, -1]]], atol=1e-9
    )
    roll = Rotation.from_rotvec(np.pi / 2 * drive.arrival[:, 0]).as_matrix()
    rolled = replace(level, rx_rotation=roll).local_jones()[0, 0]
    assert_allclose(np.linalg.svd(rolled)[1], abs(drive.gain[0, 0]))
    assert abs(rolled[0, 1]) > 20 * abs(rolled[0, 0])
    given = replace(drive, jones=level.local_jones())
    assert_allclose(given.local_jones(), drive.local_jones(), atol=1e-12)


@pytest.mark.parametrize("uplink", [False, True])
def test_doppler_is_the_rate_of_the_measured_delay(uplink):
    truth = plan(sweep=1e-5, clock_drift=5, uplink=uplink)[0][0]
    rate = np.gradient(truth.drive.delay + truth.clock_bias[:, None], truth.drive.time, axis=0)
    assert_allclose(truth.doppler[1:-1], -28e9 * rate[1:-1], atol=1)
    assert abs(truth.doppler).min() > 100


def test_stations_share_the_mobile_and_its_clock_but_nothing_else():
    errors = {"element_errors": (1, 10), "coupling": 0.1, "pose_errors": (1, 0.1), "echo": 0.1}
    (first, second), recorder = plan(rx_array="irregular", clock_drift=2, **errors)
    assert_array_equal(first.built.ends[1].matrix, second.built.ends[1].matrix)
    assert_array_equal(first.sounder.rx.positions, second.sounder.rx.positions)
    assert not np.allclose(first.built.coupling_tx, second.built.coupling_tx, atol=0.05)
    apart = SPEED_OF_LIGHT * (first.clock_bias - second.clock_bias)
    assert np.ptp(apart) < 1e-9 < 0.1 < abs(apart[0])
    links = [declared_link(truth.link, recorder, truth.station) for truth in (first, second)]
    assert_array_equal(links[0].mobile.rotation, links[1].mobile.rotation)
    turns = [
        link.station.rotation[0].T @ t.link.station.rotation[0]
        for link, t in zip(links, (first, second), strict=True)
    ]
    sizes = np.degrees(Rotation.from_matrix([*turns, turns[0].T @ turns[1]]).magnitude())
    assert ((sizes > 0.3) & (sizes < 6)).all()
    noise = [
        record_snapshots(t, recorder, 0, 1)
        - record_snapshots(replace(t, noise_variance=0), recorder, 0, 1)
        for t in (first, second)
    ]
    assert abs(np.corrcoef(noise[0].ravel(), noise[1].ravel())[0, 1]) < 0.1


def test_hardware_errors_have_their_stated_sizes():
    big = {"tx_elements": (16, 16), "rx_array": "single", "beams": "elements"}
    ratio = record(element_errors=(1, 10), **big) / record(**big)
    assert_allclose(ratio, np.broadcast_to(ratio[:1, ..., :1], ratio.shape))
    assert_allclose(np.std(20 * np.log10(abs(ratio))), 1, rtol=0.15)
    assert_allclose(np.degrees(np.angle(ratio)).std(), 10, rtol=0.15)
    assert np.linalg.svd(np.log(ratio[0, :, :, 0, 0, 0]))[1][4] > 0.5  # not by rows and columns
    ripple = record(echo=0.2, **big) / record(**big) - 1
    assert_allclose(abs(ripple), 0.2)
    assert (np.angle(ripple[..., 1:] / ripple[..., :-1]) < 0).all()  # it comes later
    leaks = abs(plan(coupling=0.1, **big)[0][0].built.coupling_tx[0])
    assert_allclose(leaks[[0, 1, 16, 17, 2]], [1, 0.1, 0.1, 0.05, 0.025])


def test_a_panels_errors_act_behind_its_declared_pattern():
    sound = record(tx_array="panel")
    for degrees in (1e-3, 10):
        off = record(tx_array="panel", element_errors=(0, degrees))
        share = np.linalg.norm(off - sound) / np.linalg.norm(sound)
        assert 0.3 * np.radians(degrees) < share < 2 * np.radians(degrees) + 1e-4


def test_the_stations_information_adds_up():
    truths, information = (
        plan(snr=40, tx_array="ring", rx_array="panel", beams="elements", uplink=True)[0],
        0,
    )
    for truth in truths:
        poses = ("tx_position", "rx_position", "tx_rotation", "rx_rotation")
        bound = position_bound(
            truth.sounder,
            truth.gain()[0],
            noise_variance=truth.noise_variance,
            bounce_points=truth.drive.point[0],
            uplink=True,
            **{name: getattr(truth.drive, name)[0] for name in poses},
        )
        information += np.linalg.inv(bound)
    deviations, bound = truth_bounds(truths, np.arange(1))
    assert np.isfinite(deviations).all()
    assert_allclose(bound, np.sqrt(np.trace(np.linalg.inv(information))), rtol=1e-4)


def test_planted_errors_of_a_swept_polarized_sounder_are_measured():
    truths = plan(snr=40, tx_array="panel", rx_array="ring", polarized=True, sweep=1e-5)[0][:1]
    truth, rows = truths[0], np.arange(12)
    (deviation,), _ = truth_bounds(truths, rows)
    estimates = [
        PathEstimate(omega=omega, gain=1.1j * gain, doppler=doppler, covariance=np.eye(42))
        for omega, gain, doppler in zip(
            truth.omega() + 2 * deviation[..., :5],
            truth.gain(),
            truth.doppler - 3 * deviation[..., 5],
            strict=True,
        )
    ]
    table = tabulate_paths(estimates, truth.sounder)
    scores = path_scores([table], [np.tile(range(3), 12)], truths, rows, [deviation])
    expected = {"recall": 1, "path_over_bound": 2, "doppler_over_bound": 3, "gain_error": 0.1}
    assert {name: scores[name] for name in expected} == pytest.approx(expected)
