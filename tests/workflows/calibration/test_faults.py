"""Faults of a field day: each is named, and the paths come out right."""

from dataclasses import replace

import numpy as np
import pytest

from beamtrack.pipeline.calibration.flaws import Flaw
from beamtrack.pipeline.calibration.trials import Trial
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.estimation.snapshot import estimate_paths
from beamtrack.pipeline.geometry import wrap
from beamtrack.pipeline.paths.estimate import Fault


def still(lab, sounder, number=2):
    omega = lab.paths(sounder, number)
    return omega, lab.record(sounder, [omega] * 10)


def assert_right(lab, found, omega, word):
    """One note, with `word`, and just the true paths in all snapshots but one."""
    assert len(found.notes) == 1 and word in found.notes[0], found.notes
    assert (
        "snapshots that were checked (10 " in found.notes[0] and "every snapshot" in found.notes[0]
    )
    tolerance = np.r_[[0.05] * 4, 0.3 / found.sounder.grid_size]
    right = 0
    for snapshot in lab.snapshots:
        paths = estimate_paths(snapshot, found.sounder).omega
        paths = paths[np.argsort(-wrap(paths[:, 4]))]
        right += len(paths) == len(omega) and not (abs(wrap(paths - omega)) > tolerance).any()
    assert right >= len(lab.snapshots) - 1


@pytest.mark.parametrize(
    ("rx", "subcarriers", "paths"),
    [((4, 1), 128, 2), ((1, 1), 64, 6), ((3, 1), 56, 10), ((2, 1), 30, 1), ((4, 2), 64, 4)],
)
@pytest.mark.parametrize("noise", [1e-3, 0.05, 3.0])
def test_sound_hardware_keeps_its_sounder(lab, rx, subcarriers, paths, noise):
    sounder = lab.uniform(rx=rx, subcarriers=subcarriers)
    scenes = [lab.paths(sounder, paths) for _ in range(12)]
    frozen = lab.record(sounder, scenes[:1], 0).repeat(12, 0)
    frozen += noise * frozen.std() * lab.gaussian(*frozen.shape)
    for channel in (lab.record(sounder, scenes, noise), frozen):
        found = lab.calibrate(channel, sounder)
        assert found.sounder is lab.recordings[0].sounder
        assert (found.notes, found.pointing) == ((), (0, 0))


@pytest.mark.parametrize("junk", ["constants", "one constant", "loud noise"])
def test_junk_in_guard_bins_is_left_out(lab, junk):
    sounder, bins = lab.uniform(subcarriers=64), [0, 1, 2, 3, 4, 5, 32, 59, 60, 61, 62, 63]
    omega, channel = still(lab, sounder)
    noise = lab.gaussian(*channel[..., bins].shape)
    values = {"constants": 20 * lab.gaussian(12), "one constant": 127 - 128j}
    channel[..., bins] = (values | {"loud noise": 9 * noise})[junk]
    found = lab.calibrate(channel, sounder)
    assert np.flatnonzero(found.sounder.calibration_subcarrier == 0).tolist() == bins
    assert_right(lab, found, omega, "guard")


@pytest.mark.parametrize("value", ["zeros", "nan", "noise"])
@pytest.mark.parametrize("beams", [np.eye(5), np.fft.fft(np.eye(8), norm="ortho")], ids=len)
def test_a_dead_port_is_left_out(lab, value, beams):
    sounder = lab.uniform(rx=(beams, 1))
    omega = lab.paths(sounder, 2)
    channel = lab.record(sounder, [omega] * 10)
    port = int(np.argsort(-(abs(channel) ** 2).sum((0, 1, 2, 4, 5)))[1])
    dead = channel[:, 0, 0, port]
    noise = 0.02 * channel.std() * lab.gaussian(*dead.shape)
    dead[:] = {"zeros": 0, "nan": np.nan, "noise": noise}[value]
    found = lab.calibrate(channel, sounder)
    assert (found.sounder.dead_tx, found.sounder.dead_rx) == ((), (port,))
    assert_right(lab, found, omega, f" {port} (only {'noise' if value == 'noise' else 'zeros'}")


def test_a_beam_that_looks_elsewhere_is_not_dead(lab):
    sounder = lab.uniform(rx=(np.fft.fft(np.eye(8), norm="ortho"), 1))
    on_a_beam = np.array([[0, 0, np.pi / 4, 0, -0.2]])
    assert lab.calibrate(lab.record(sounder, [on_a_beam] * 8), sounder).notes == ()


def test_silencing_a_beam_does_not_pay_for_the_faint_path_in_it(lab):
    sounder = lab.uniform(rx=(np.fft.fft(np.eye(8), norm="ortho"), 1))
    omega = np.array([[0, 0, np.pi / 4, 0, -0.2], [0, 0, np.pi, 0, -0.6]])
    strong, faint = (lab.record(sounder, [path[None]] * 4, 0) for path in omega)
    channel = (strong + 0.1 * faint).reshape(4, 1, 8, 128)
    sound = Trial(channel + 0.1 * strong.std() * lab.gaussian(*channel.shape), sounder)
    beam = abs(faint).reshape(4, 8, 128).sum((0, 2))
    assert (sound.plus(Flaw(Fault.NOISY_PORTS, beam == beam.max(), 1)).advantage(sound) < 0).all()


@pytest.mark.parametrize(
    ("rx", "chains", "factor", "word"),
    [
        ((5, 1), [2], -1, "half a turn"),
        ((5, 1), [4], -1, "half a turn"),
        ((8, 1), [1, 6], -1, "half a turn"),
        ((4, 2), [3], -1, "half a turn"),
        ((6, 1), [0], 0.7j, "-3.1 dB and 90 degrees"),
    ],
)
def test_a_chain_that_is_far_off_is_put_right(lab, rx, chains, factor, word):
    sounder = lab.uniform(rx=rx)
    omega, channel = still(lab, sounder)
    channel.reshape(10, -1, 128)[:, chains] *= factor
    assert_right(lab, lab.calibrate(channel, sounder), omega, word)


def test_an_inverted_chain_that_could_be_another_costs_the_pointing(lab):
    sounder = lab.uniform()
    channel = still(lab, sounder)[1]
    channel[:, 0, 0, 1] *= -1  # with a ramp of half a turn an element, chain 3 is the odd one
    found = lab.calibrate(channel, sounder)
    assert "half a turn" in found.notes[0] and "may be shifted" in found.notes[0]
    assert found.pointing[1] >= 1


@pytest.mark.parametrize(
    ("subcarriers", "steps"),
    [(128, {64: 1j}), (256, {64: -1}), (128, {64: -1}), (256, {64: 1j, 128: -0.8, 192: -1j})],
)
def test_phase_steps_between_sub_bands_are_taken_out(lab, subcarriers, steps):
    sounder = lab.uniform(subcarriers=subcarriers)
    omega, channel = still(lab, sounder)
    for place, factor in steps.items():
        channel[..., place:] *= factor
    assert_right(lab, lab.calibrate(channel, sounder), omega, "phase step")


def test_a_step_is_found_across_the_gap_at_the_carrier(lab):
    sounder = lab.uniform()
    omega, channel = still(lab, sounder)
    channel[..., 64:] *= 1j
    channel[..., [0, 1, 2, 3, 4, 5, 63, 64, 65, 123, 124, 125, 126, 127]] = 0
    assert_right(lab, lab.calibrate(channel, sounder), omega, "phase step")


def test_a_sub_band_with_a_new_phase_in_each_snapshot_is_left_out(lab):
    sounder = lab.uniform(subcarriers=192)
    omega, channel = still(lab, sounder)
    channel[..., 128:] *= np.exp(2j * np.pi * lab.rng.random((10, 1, 1, 1, 1, 1)))
    assert_right(lab, lab.calibrate(channel, sounder), omega, "sub-band")


@pytest.mark.parametrize(("subcarriers", "guards"), [(128, 0), (63, 0), (64, 5)])
def test_fft_order_is_undone(lab, subcarriers, guards):
    sounder = lab.uniform(subcarriers=subcarriers)
    omega = lab.paths(sounder)
    cells = np.floor(omega[:, 4] * subcarriers / (2 * np.pi)) + np.array([0.3, 0.6])
    omega[:, 4] = 2 * np.pi * cells / subcarriers  # on whole cells, the order makes no difference
    channel = lab.record(sounder, [omega] * 10)
    if guards:
        channel[..., [*range(guards), subcarriers // 2, *range(-guards, 0)]] = 0
    assert_right(lab, lab.calibrate(np.fft.ifftshift(channel, -1), sounder), omega, "FFT order")


def test_hopping_subcarriers_are_noticed_unless_the_stage_is_told_otherwise(lab):
    sounder = lab.uniform(rx=(4, 4), subcarriers=37)
    channel = still(lab, sounder)[1] * lab.errors(10, 1, 1, 1, 1, 37, size=0.3)
    channel *= np.exp(2j * np.pi * lab.rng.random((10, 1, 1, 1, 1, 37)))
    for learn in (True, False):
        found = lab.calibrate(channel, sounder, calibrate=learn)
        assert found.sounder.incoherent == "subcarriers" and "no delays" in found.notes[0]
    assert lab.calibrate(channel, replace(sounder, incoherent="subcarriers")).notes == ()


@pytest.mark.parametrize("kept", [[3, 4, 9, 14, 20], [3, 4, 5, 12, 20, 21]])
def test_few_neighbouring_subcarriers_are_not_taken_for_hopping(lab, kept):
    sounder = lab.uniform(subcarriers=24)
    channel = still(lab, sounder, 1)[1] * np.isin(np.arange(24), kept)
    assert lab.calibrate(channel, sounder).sounder.incoherent is None


@pytest.mark.parametrize("anew", [True, False])
@pytest.mark.parametrize("noise", [0.1, 1.0])
def test_beams_that_share_no_phase_still_give_their_path(lab, anew, noise):
    beams = np.exp(1j * np.outer(np.arange(16), np.linspace(-2.2, 2.2, 31))) / 4
    sounder = lab.uniform(rx=(beams, 1), subcarriers=64)
    omega = lab.paths(sounder, 1, spread=0.6)
    channel = lab.record(sounder, [omega] * 8, noise)
    channel *= np.exp(2j * np.pi * lab.rng.random((8 if anew else 1, 1, 1, 31, 1, 1)))
    found = lab.calibrate(channel, sounder)
    assert found.sounder.incoherent == "ports" and "phase" in found.notes[0]
    paths = estimate_paths(lab.snapshots[0], found.sounder)
    assert len(paths.gain) == 1 and abs(paths.omega[0, 2] - omega[0, 2]) < 0.15


@pytest.mark.parametrize(
    ("rx", "wavelengths"), [((16, 1), 30), ((8, 8), 12), ((8, 1), 60), ((32, 32), 250)]
)
def test_the_near_field_is_not_blamed_on_the_hardware(lab, rx, wavelengths):
    sounder = lab.uniform(rx=rx, subcarriers=32)
    places = np.c_[np.zeros(np.prod(rx)), np.indices(rx).reshape(2, -1).T / 2]
    turn = lab.rng.uniform(-0.5, 0.5) + np.linspace(0, 0.3, 8)
    source = places.mean(0) + wavelengths * np.c_[np.cos(turn), np.sin(turn), 0 * turn]
    wave = np.exp(-2j * np.pi * np.linalg.norm(source[:, None] - places, axis=2))
    channel = (wave[..., None] * np.exp(-0.5j * np.arange(32))).reshape(8, *sounder.shape)
    found = lab.calibrate(channel + 0.02 * lab.gaussian(*channel.shape), sounder)
    assert found.notes == () and not found.corrections
    paths = estimate_paths(lab.snapshots[0], found.sounder)
    ((_, curvature),), ((_, deviation),) = paths.curvature, paths.curvature_std
    assert abs(curvature - 1 / (wavelengths * 0.05765)) < 4 * deviation < 0.2 * curvature


def test_a_method_that_cannot_skip_a_dead_port_is_refused_with_the_cause(lab):
    sounder = lab.uniform()
    channel = still(lab, sounder)[1]
    channel[:, 0, 0, 2] = 0
    with pytest.raises(InputError, match=r"dead.*antenna 2.*ml"):
        lab.calibrate(channel, sounder, method="esprit")


@pytest.mark.parametrize("value", [0, np.nan, np.inf, 1e30, 1])
def test_useless_snapshots_change_nothing(lab, value):
    sounder = lab.uniform(subcarriers=16)
    channel = still(lab, sounder)[1].astype(np.complex64)
    channel[::2] = value
    for snapshots in (channel, channel[::2], channel[:1]):
        assert lab.calibrate(snapshots, sounder).notes == ()
