"""Self-calibration, judged on snapshots that it has not seen."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.spatial.transform import Rotation

from beamtrack.io.campaign.dataset import campaign_dataset, write_campaign
from beamtrack.io.reading.recording import open_links
from beamtrack.pipeline.calibration.aperture import aperture_families
from beamtrack.pipeline.calibration.sample import Fitted, Question, answer
from beamtrack.pipeline.calibration.scenes import scene_folds
from beamtrack.pipeline.calibration.strong_paths import Doubt, strong_paths
from beamtrack.pipeline.estimation.snapshot import estimate_paths
from beamtrack.pipeline.geometry import unit_vector, wrap
from beamtrack.pipeline.links import Link, Node
from beamtrack.pipeline.sounder.channel_model import angular_frequencies
from beamtrack.pipeline.sounder.pattern import PatternArray
from beamtrack.pipeline.sounder.sounder import Sounder
from beamtrack.pipeline.sounder.spherical import ElementArray
from beamtrack.workflows import run_campaign
from beamtrack.workflows.cli import main
from beamtrack.workflows.stages import calibrate

FAN = np.exp(1j * np.outer(np.arange(6), np.pi / 3 * (np.arange(4) - 1.5))) / 6**0.5


def drive(lab, sounder, count=32, noise=0.02):
    return lab.record(sounder, [lab.paths(sounder, 2, 0.7) for _ in range(count)], noise)


def misfit(lab, actual, assumed):
    """The share of fresh, noiseless paths that `assumed` cannot explain, in dB; and their error."""
    left, errors = [], []
    for _ in range(20):
        omega = lab.paths(actual, 1, 0.6)
        seen = lab.record(replace(actual, port_time=None), [omega], 0)[0]
        start = np.c_[omega, 0][:, : assumed.layout.nonlinear], 1e-9
        fit = strong_paths(seen, assumed, Doubt(), (), start)
        left.append(fit.residual.left)
        errors.append(wrap(fit.omega[:, :5] - omega)[0])
    return 10 * np.log10(np.mean(left)), np.array(errors)


def test_elements_behind_beams_and_a_cable_echo_are_learned(lab):
    declared = lab.uniform(tx=(FAN, FAN), rx=(3, 3), subcarriers=48)
    echo = 1 + 0.1j * np.exp(-2j * np.pi * 4.3 * np.arange(48) / 48)
    gains = {"calibration_tx": lab.errors(6, 6), "calibration_rx": lab.errors(3, 3)}
    actual = replace(declared, calibration_subcarrier=echo, **gains)
    found = lab.calibrate(drive(lab, actual) * lab.errors(32, 1, 1, 1, 1, 1, size=2), declared)
    left, errors = misfit(lab, actual, found.sounder)
    assert misfit(lab, actual, declared)[0] > -17 and left < -55
    assert abs(errors[:, 4]).max() < 0.01 * 2 * np.pi / 48  # the echo does not pull the delays
    assert found.removed > 0.99 and "coupling" not in found.notes[0]
    assert set(found.corrections) == {"tx_element", "rx_port", "subcarrier"}
    assert np.std(found.corrections["subcarrier"] / echo) < 0.01


def test_snapshots_that_are_mostly_noise_lead_no_scene():
    signatures = [np.full(4, 2.0), None, *np.eye(3, 4)]
    folds, still = scene_folds(signatures, 0.01)
    assert [fold.tolist() for fold in folds] == [[0, 2], [3], [4]] and not still
    assert scene_folds(signatures[:2], 0.01)[1]


@pytest.mark.parametrize("step", ["screen", "learn_hardware"])
def test_a_breakdown_of_calibration_is_told_and_the_run_goes_on(lab, monkeypatch, step):
    def broken(*_, **__):
        raise np.linalg.LinAlgError("singular")

    monkeypatch.setattr(calibrate, step, broken)
    declared = lab.uniform(rx=(3, 3), subcarriers=48)
    channel = drive(lab, replace(declared, calibration_rx=lab.errors(3, 3)), count=8)
    results = run_campaign(lab.write({"": (channel, declared)}), workers=1)
    assert "used as it is" in results.warnings and "singular" in results.warnings
    assert (results.path_count > 0).all()


@pytest.mark.parametrize("size", [0.03, 0.004])
def test_errors_that_four_snapshots_barely_show_are_learned_beside_the_other_end(lab, size):
    declared = lab.uniform(tx=(3, 3), rx=(3, 3), subcarriers=48)
    gains = {
        "calibration_tx": lab.errors(3, 3, size=0.03),
        "calibration_rx": lab.errors(3, 3, size=size),
    }
    actual = replace(declared, **gains)
    found = lab.calibrate(drive(lab, actual, noise=0.1), declared)
    assert set(found.corrections) == {"tx_port", "rx_port"}
    assert 0.2 < found.pointing[1] / (size / 6**0.5 / np.pi) < 2.5


@pytest.mark.parametrize("kind", ["coupling", "beam gains", "ripple", "swept scatter", "positions"])
def test_errors_of_other_kinds(lab, kind):
    declared, limit = lab.uniform(rx=(3, 3), subcarriers=48), -50
    if kind == "coupling":
        actual = replace(declared, coupling_rx=np.eye(9) + 0.03 * lab.gaussian(9, 9))
    elif kind == "beam gains":
        declared = lab.uniform(rx=(FAN, FAN), subcarriers=48)
        actual = replace(declared, port_gain_rx=lab.errors(16))
    elif kind == "ripple":
        actual = replace(declared, calibration_subcarrier=lab.errors(48, size=0.05))
    else:
        places = lab.rng.uniform(-0.04, 0.04, (8, 3))
        time = 1e-4 * np.arange(8.0)[None] if kind == "swept scatter" else None
        declared = replace(
            declared, beams=(), tx=ElementArray(), rx=ElementArray(places), port_time=time
        )
        actual = replace(declared, calibration_rx=lab.errors(8))
        if kind == "positions":  # no family has these; coupling stands in for most of them
            actual, limit = (
                replace(declared, rx=ElementArray(places + lab.rng.normal(0, 1e-3, (8, 3)))),
                -30,
            )
    found = lab.calibrate(drive(lab, actual), declared)
    assert misfit(lab, actual, found.sounder)[0] < limit < misfit(lab, actual, declared)[0] - 3


def test_a_coupled_ring_that_met_few_directions_keeps_its_elevation(lab):
    turn = np.arange(16) * np.pi / 8
    places = np.c_[0.65 * np.cos(turn), 0.65 * np.sin(turn), np.arange(16) % 2 / 2]
    apart = np.linalg.norm(places[:, None] - places, axis=2) + np.eye(16)
    ends = {"tx": ElementArray(), "rx": ElementArray(0.05765 * places)}
    declared = replace(lab.uniform(subcarriers=64), beams=(), **ends)
    coupling = np.eye(16) + (1 - np.eye(16)) * 0.03 * np.exp(-2j * np.pi * apart) / apart
    actual = replace(declared, calibration_rx=lab.errors(16), coupling_rx=coupling)
    start = np.array([[0, 0, 0, 1.4, -0.25], [0, 0, 1.2, 1.45, -0.6], [0, 0, -0.8, 1.8, -1.1]])
    scenes = start + np.arange(32)[:, None, None] * [0, 0, 0.012, 0.002, 0]
    found = lab.calibrate(lab.record(actual, scenes, 0.03), declared)
    paths = estimate_paths(lab.record(actual, scenes[16:17], 0.01)[0], found.sounder)
    assert abs(paths.omega[0, 3] - scenes[16, 0, 3]) < 3 * found.pointing[1] < 0.01


def panel(gains, slants=()):
    zenith, azimuth = np.radians(np.arange(0, 181, 6)), np.radians(np.arange(-180, 180, 6))
    turn, tilt = (grid.ravel() for grid in np.meshgrid(azimuth, zenith))
    u, (y, z) = unit_vector(turn, tilt), np.indices((5, 4)).reshape(2, -1)
    places = np.c_[0.55 * (y - 1.7), 0.6 * (z - 1.5)]
    elements = np.exp(2j * np.pi * places @ u[:, 1:].T) * (1.2 + u[:, 0])
    aims = 0.35 * (np.indices((3, 3)).reshape(2, -1) - 1)
    beams = np.exp(-2j * np.pi * places @ aims).T
    # Currents along z, and along y times each slant.
    fields = [[s * np.sin(turn) * np.cos(tilt) - np.sin(tilt), s * np.cos(turn)] for s in slants]
    values = np.concatenate([((beams * gains) @ elements)[:, None] * f for f in fields or [1]])
    pattern = PatternArray.from_grid(values.reshape(len(values), -1, 31, 60), zenith, azimuth)
    return Sounder(tx=ElementArray(), rx=pattern, frequency=1e6 * np.arange(32))


def test_a_path_in_a_panels_plane_tells_no_phase_ramp(lab):
    sounder = panel(1, (1, -1))
    families = aperture_families(sounder.rx)[:1]
    omega = np.array([[0, 0, 0.3, 1.5, -0.5], [0, 0, np.pi / 2 - 3e-3, 1.7, -1.5]])
    unused = dict.fromkeys(("excess", "error", "shown"), np.full(2, np.nan))
    question = Question(
        sounder=sounder, families=((), families), band=False, doubt=Doubt(), search=False
    )
    snapshots = lab.record(sounder, [omega], 0)
    reply = answer(question, snapshots, [Fitted(omega=omega, noise=1e-6, **unused)])
    np.testing.assert_allclose(reply.fitted[0].omega[:, 2:], omega[:, 2:], atol=1e-3)
    y, curvature = families[0].sources.places[:, 0] + 0j, reply.equations[0][1].information
    ramp, taper = (each.view(float) @ curvature @ each.view(float) for each in (1j * y, y))
    assert abs(ramp) < 1e-6 * taper


@pytest.mark.parametrize("polarized", [False, True])
def test_elements_behind_a_measured_pattern_are_learned_and_saved(lab, polarized):
    declared, actual = panel(1, [1] * polarized), panel(lab.errors(20), [1] * polarized)
    path = lab.write({"": (drive(lab, actual), declared)})
    (found,) = lab.calibrate_file(path, folder=lab.folder)
    assert misfit(lab, actual, found.sounder)[0] < -45 < misfit(lab, actual, declared)[0] - 15
    (again,) = open_links(path, {"calibration": {"file": str(lab.folder / "calibration.h5")}})
    np.testing.assert_allclose(again.sounder.rx.values, found.sounder.rx.values, atol=1e-5)
    # A file that is written from that start holds it too.
    chained = {"calibration": {"file": str(lab.folder / "next.h5")}}
    calibrations = lab.calibrate_file(
        path, {"calibration": {"file": str(lab.folder / "calibration.h5")}}
    )
    calibrate.save_calibration(lab.recordings, calibrations, lab.folder / "next.h5", "calibrate")
    assert misfit(lab, actual, open_links(path, chained)[0].sounder)[0] < -45


def test_the_stated_pointing_is_the_error_that_is_left(lab):
    declared, ratios = lab.uniform(rx=(4, 4), subcarriers=16), []
    for _ in range(12):
        actual = replace(declared, calibration_rx=lab.errors(4, 4))
        found = lab.calibrate(drive(lab, actual, 12), declared)
        shift = misfit(lab, actual, found.sounder)[1][:, 2:4].mean(0) / np.pi
        ratios += list(shift / found.pointing[1])
    assert found.pointing[0] == 0 and 0.55 < np.sqrt(np.mean(np.square(ratios))) < 1.45


def test_about_that_pointing_the_paths_scatter_as_stated(lab):
    declared = lab.uniform(rx=(FAN, FAN), subcarriers=32)
    actual = replace(declared, calibration_rx=lab.errors(6, 6))
    sounder, errors, deviations = lab.calibrate(drive(lab, actual), declared).sounder, [], []
    for omega in (lab.paths(actual, 1, 0.5) for _ in range(60)):
        found = estimate_paths(lab.record(actual, [omega])[0], sounder)
        errors.append(wrap(found.omega - omega)[0, 2:])
        deviations.append(np.sqrt(found.covariance.diagonal()[2:5]))
    assert 0.8 < np.std((errors - np.mean(errors, axis=0)) / deviations) < 1.25


def test_stations_share_the_mobiles_array(lab):
    declared = lab.uniform(tx=(3, 1), rx=(3, 3), subcarriers=32)
    mobile = replace(declared, calibration_rx=lab.errors(3, 3))
    actual = [mobile, replace(mobile, calibration_tx=lab.errors(3, 1, size=0.3))]
    links = {
        name: (drive(lab, each, 16), declared) for name, each in zip("ab", actual, strict=True)
    }
    one, other = lab.calibrate_file(lab.write(links))
    np.testing.assert_array_equal(one.sounder.port_gain_rx, other.sounder.port_gain_rx)
    assert "tx_port" in other.corrections and "tx_port" not in one.corrections
    assert misfit(lab, actual[1], other.sounder)[0] < -50
    assert other.notes[0].startswith("Station b: ")


@pytest.mark.parametrize("share", [16, 24])
def test_hardware_that_changes_is_named_and_not_averaged(lab, share):
    declared = lab.uniform(rx=(4, 4), subcarriers=32)
    before, after = (replace(declared, calibration_rx=lab.errors(4, 4)) for _ in "12")
    channel = np.concatenate([drive(lab, before, share), drive(lab, after, 32 - share)])
    found = lab.calibrate(channel, declared)
    assert "change during the campaign" in found.notes[0] and not found.corrections
    # 0.14 rad on each element shifts a cosine by 0.14 / (pi sqrt(20)) = 0.01.
    assert 0.005 < found.pointing[1] < 0.025


def test_hardware_that_drifts_a_little_is_learned_and_named(lab):
    declared, errors = lab.uniform(rx=(4, 4), subcarriers=32), lab.errors(4, 4)
    channel = drive(lab, replace(declared, calibration_rx=errors))
    channel *= lab.errors(4, 4, 1, size=0.05) ** np.linspace(-0.5, 0.5, 32).reshape(-1, *[1] * 5)
    found = lab.calibrate(channel, declared)
    assert "rx_port" in found.corrections and "also change during" in found.notes[0]


def test_tasks_that_travel_to_workers_give_the_same_calibration(lab, monkeypatch):
    declared = lab.uniform(rx=(3, 3), subcarriers=32)
    actual = replace(declared, calibration_rx=lab.errors(3, 3))
    path = lab.write({"": (drive(lab, actual, 12), declared)})
    (here,) = lab.calibrate_file(path)

    def sent(value):
        return pickle.loads(pickle.dumps(value))

    def far_away(engine, function, items, count, heavy=False):
        return enumerate(sent(sent(function)(sent(item))) for item in items)

    monkeypatch.setattr(calibrate.Engine, "stream", far_away)
    (there,) = lab.calibrate_file(path)
    np.testing.assert_array_equal(here.corrections["rx_port"], there.corrections["rx_port"])
    sound = lab.calibrate(drive(lab, declared, 12), declared)
    assert sound.sounder is lab.recordings[0].sounder


def test_one_direction_is_too_few(lab):
    declared = lab.uniform(rx=(4, 4), subcarriers=32)
    actual = replace(declared, calibration_rx=lab.errors(4, 4))
    found = lab.calibrate(lab.record(actual, [lab.paths(actual, 1)] * 16), declared)
    assert "too few directions" in found.notes[0] and not found.corrections
    assert 0.005 < found.pointing[1] < 0.03


def test_two_paths_of_a_still_scene_check_each_other(lab):
    declared = lab.uniform(rx=(4, 4), subcarriers=64)
    actual = replace(declared, calibration_rx=lab.errors(4, 4))
    found = lab.calibrate(lab.record(actual, [lab.paths(actual, 2)] * 16), declared)
    assert misfit(lab, actual, found.sounder)[0] < -50


def test_multipath_at_places_that_are_visited_again_is_no_hardware_error(lab):
    sounder, places = lab.uniform(rx=(4, 2), subcarriers=48), []
    for _ in range(3):
        omega = lab.paths(sounder, 6)
        omega[:, 4] = omega[0, 4] + lab.rng.uniform(0, 0.01, 6)  # far closer than a delay cell
        places.append(lab.record(sounder, [omega], 0)[0])
    channel = np.array(places * 8)
    assert not lab.calibrate(channel + 0.02 * lab.gaussian(*channel.shape), sounder).corrections


def test_a_calibration_is_cached_saved_and_the_start_of_the_next(lab, monkeypatch):
    declared = lab.uniform(rx=(3, 3), subcarriers=32)
    actual = replace(declared, calibration_rx=lab.errors(3, 3))
    first, second = (lab.write({"": (drive(lab, actual, 12), declared)}) for _ in "12")
    file, out = lab.folder / "learned.h5", lab.folder / "out"
    done = CliRunner().invoke(main, ["calibrate", str(first), "-o", str(file), "--workers", "1"])
    assert done.exit_code == 0 and "learned the receiver's" in done.output
    (found,) = lab.calibrate_file(second, {"calibration": {"file": str(file)}})
    assert found.notes == () and misfit(lab, actual, found.sounder)[0] < -50
    assert found.pointing == lab.calibrate_file(first)[0].pointing and found.pointing[1] > 0.01

    results = run_campaign(first, out, workers=1)
    assert (results.path_count == 2).mean() > 0.9 and (out / "calibration.h5").exists()
    with monkeypatch.context() as patch:
        patch.delattr(calibrate, "_calibrate")
        (cached,) = lab.calibrate_file(first, folder=out)
    (fresh,) = lab.calibrate_file(first)
    np.testing.assert_array_equal(cached.sounder.port_gain_rx, fresh.sounder.port_gain_rx)
    assert (cached.notes, cached.pointing) == (fresh.notes, fresh.pointing)
    assert cached.notes[0].cause == fresh.notes[0].cause

    (untouched,) = lab.calibrate_file(first, folder=out, calibrate=False)
    assert untouched.sounder is lab.recordings[0].sounder
    assert not (out / "calibration.h5").exists()


@pytest.mark.parametrize("scale", [(1, 1), (1.1, 1.1), (1, 1.25)])
def test_a_wrong_spacing_is_told_from_mounts_that_are_off(lab, scale):
    half = 0.5 * 299_792_458 / 5.2e9
    declared = lab.uniform(tx=(3, 3), rx=(3, 3), subcarriers=16)
    actual = replace(declared, element_spacing=(half * scale[0], half * scale[1], half, half))
    out = unit_vector(lab.rng.uniform(-0.8, 0.8, 32), lab.rng.uniform(1.1, 2.0, 32))
    mobile = Rotation.from_euler("z", np.pi + lab.rng.uniform(-0.3, 0.3, (32, 1)))
    omega = angular_frequencies(actual, out, mobile.inv().apply(-out), np.full(32, 1e-7))
    station, mount = Rotation.from_rotvec(lab.rng.normal(0, 0.02, (2, 3)))
    link = Link(
        time=np.arange(32.0),
        station=Node(position=np.zeros((32, 3)), rotation=np.tile(station.as_matrix(), (32, 1, 1))),
        mobile=Node(rotation=(mobile * mount).as_matrix()),
    )
    channel = lab.record(actual, omega[:, None], 0.01)
    write_campaign(campaign_dataset(channel, declared, link), lab.folder / "poses.h5")
    (found,) = lab.calibrate_file(lab.folder / "poses.h5", folder=lab.folder)
    np.testing.assert_allclose(found.sounder.omega_scale, actual.omega_scale, rtol=0.012)
    assert ["element spacing" in note for note in found.notes] == [True] * (scale != (1, 1))
    if found.notes:
        layout = {"calibration": {"file": str(lab.folder / "calibration.h5")}}
        assert lab.calibrate_file(lab.folder / "poses.h5", layout)[0].notes == ()
