"""Flaws of real radios: the paths come out right, as sure as they are stated, with a note."""

import re
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline

from beamtrack.pipeline import ElementArray, PatternArray, Sounder, estimate_paths
from beamtrack.pipeline.geometry import unit_vector
from beamtrack.pipeline.paths.estimate import Fault
from beamtrack.pipeline.settings import EstimationSettings
from beamtrack.workflows import run_campaign, snapshot
from beamtrack.workflows.stages import blocks

COUNT, SIZE, SPACING, NOISE = 12, 128, 312.5e3, 0.02
DELAY, COSINE = np.array([58e-9, 191e-9]), np.array([0.42, -0.35])
OFFSETS = SPACING * (np.arange(SIZE) - SIZE // 2)
SOME = [2, 3, 7, 10]


@pytest.fixture
def channel(lab):
    """(snapshot, antenna, subcarrier), of two paths at four antennas."""
    gain = [1, 0.5] * np.exp(2j * np.pi * lab.rng.random((COUNT, 2)))
    waves = np.exp(1j * np.pi * np.outer(COSINE, range(4)))
    tones = np.exp(-2j * np.pi * np.outer(DELAY, OFFSETS))
    return np.einsum("np,pa,pk->nak", gain, waves, tones) + NOISE * lab.gaussian(COUNT, 4, SIZE)


def run(lab, channel, layout=None, **more):
    with h5py.File(path := lab.folder / "radio.h5", "w") as file:
        file.update({"channel": channel[:, None, None, :, None]} | more)
        file["frequency"] = 5.2e9 + OFFSETS
    return run_campaign(path, lab.folder / "out", layout=layout, workers=1)


def errors(results, delay=DELAY, cosine=COSINE):
    """Of the delays and the cosines over their deviations, in the snapshots with two paths."""
    assert (results.path_count.values != 2).sum() <= 1
    paths = results[["path_snapshot", "delay", "delay_std", "aoa_u_y", "aoa_u_y_std"]].to_pandas()
    paths = paths.groupby("path_snapshot").filter(lambda own: len(own) == 2)
    which = (paths.delay > delay.mean()).to_numpy(int)
    assert paths.delay_std.max() < 1e-9 and not paths.aoa_u_y_std.max() > 0.02
    return np.r_[
        (paths.delay - delay[which]) / paths.delay_std,
        (paths.aoa_u_y - cosine[which]) / paths.aoa_u_y_std,
    ]


def assert_right(results, words, widest=0.4):
    assert widest < np.sqrt(np.nanmean(errors(results) ** 2)) < 1.6
    assert words in results.attrs["warnings"], results.attrs["warnings"]


def faulty(lab, name):
    faults = pd.read_csv(lab.folder / "out" / "trajectory.csv").faults.fillna("")
    return [row for row, text in enumerate(faults) if name in str(text).split()]


def in_parts(function, channel):
    return function(channel.real) + 1j * function(channel.imag)


def test_a_sound_recording_has_no_fault(lab, channel):
    results = run(lab, channel)
    assert 0.7 < np.sqrt(np.mean(errors(results) ** 2)) < 1.3
    assert not results.faults.any() and "checked" not in results.attrs["warnings"]


@pytest.mark.parametrize("limit", [1.0, 0.7])
def test_clipped_values_count_as_bounds(lab, channel, limit):
    channel[SOME] = in_parts(lambda part: part.clip(-limit, limit), channel[SOME])
    assert_right(run(lab, channel), "(2 to 3, 7, 10), values are clipped")
    assert faulty(lab, "clipped") == SOME


@pytest.mark.parametrize("silent", [np.s_[1::2], np.s_[:80], np.arange(SIZE) % 4 != 1])
def test_subcarriers_with_only_noise_are_left_out(lab, channel, silent):
    for row in SOME:
        channel[row][:, silent] = NOISE * lab.gaussian(*channel[row][:, silent].shape)
    assert_right(run(lab, channel), "only noise")
    assert faulty(lab, "silent_subcarriers") == SOME


@pytest.mark.parametrize(
    "factor", [-1, 1j, 1.4, np.exp(-2j * np.pi * OFFSETS * 25e-9)], ids=np.size
)
def test_a_chain_that_steps_is_put_right(lab, channel, factor):
    channel[SOME, 1] *= factor
    assert_right(
        run(lab, channel), "(2 to 3, 7, 10), the gains or delays of the receiver's antenna 1"
    )
    assert faulty(lab, "port_step") == SOME and not faulty(lab, "unknown_step")


def test_a_restart_between_two_blocks_is_followed(lab, channel, monkeypatch):
    monkeypatch.setattr(blocks, "block_length", lambda *_: 6)
    channel[6:, 2:] *= 1j  # so would antennas 1 and 3, turned back by an eighth, look
    assert_right(
        run(lab, channel), "(6 to 11), the gains or delays of the receiver's antennas 2 and 3"
    )


def test_steps_that_nothing_tells_apart_leave_the_directions_unknown(lab, channel):
    channel[:, 2:] *= np.exp(1j * np.linspace(1, 2.5, COUNT))[:, None, None]
    results = run(lab, channel)
    assert faulty(lab, "unknown_step") == list(range(COUNT)) and results.aoa_u_y_std.min() > 1
    assert abs(results.delay.values[::2] - DELAY[0]).max() < 1e-9


def test_a_port_that_drops_out_is_left_out_there(lab, channel):
    channel[SOME, 2] = NOISE * lab.gaussian(len(SOME), SIZE)
    assert_right(run(lab, channel), "the receiver's antenna 2 had no signal")
    assert faulty(lab, "dropped_ports") == SOME


def test_a_jump_of_the_noise_is_named_but_not_one_of_the_gain(lab, channel):
    channel[SOME] += 5.5 * NOISE * lab.gaussian(len(SOME), 4, SIZE)
    channel[5] *= 30
    assert_right(run(lab, channel), "(2 to 3, 7, 10), the noise")
    assert faulty(lab, "noise_jump") == SOME


def _interpolated(channel):
    index = np.arange(SIZE)
    return np.apply_along_axis(lambda row: np.interp(index, index[1::3], row[1::3]), 2, channel)


LASTING = {
    "I/Q imbalance leaves an image at -26 dB": lambda c: c + 0.05j * c[..., ::-1].conj(),
    "antenna 3 by up to 25": lambda c: (
        c * np.exp(-2j * np.pi * np.outer([0, 0, 0, 25e-9], OFFSETS))
    ),
    "antennas 0 and 1 are crossed": lambda c: c[:, [1, 0, 2, 3]],
    "repeat or interpolate": _interpolated,
    "subcarriers 2, 6, 10": lambda c: CubicSpline(range(2, SIZE, 4), c[..., 2::4], 2)(range(SIZE)),
    "a filter has smoothed": lambda c: np.apply_along_axis(np.convolve, 2, c, [1, 1, 1], "same"),
    "subcarriers 0, 2, 4": lambda c: c[..., ::2].repeat(2, 2),
    "antenna 3 (identical": lambda c: c[:, [0, 1, 2, 2]],
    "cut off downwards": lambda c: in_parts(np.floor, 12 * c),
    "cut off towards zero": lambda c: in_parts(np.trunc, 10 * c),
}


@pytest.mark.parametrize("words", LASTING)
def test_a_lasting_flaw_is_undone(lab, channel, words):
    assert_right(results := run(lab, LASTING[words](channel)), words)
    assert (results.faults >= Fault.BLANK_PORTS).all()


def test_each_row_names_the_lasting_flaws_beside_its_own(lab, channel):
    channel = channel + 0.05j * channel[..., ::-1].conj()
    channel[SOME, 2] = 0
    run(lab, channel)
    assert faulty(lab, "iq_image") == list(range(COUNT)) and faulty(lab, "dropped_ports") == SOME


UNMENDED = {
    "compression": lambda c: c / np.sqrt(1 + 0.3 * abs(c) ** 2),
    "a limit on the magnitude": lambda c: c * np.minimum(1, 1.2 / abs(c)),
    "an echo": lambda c: c * (1 + 0.1 * np.cos(0.15 * np.arange(SIZE))),
}


@pytest.mark.parametrize("flaw", UNMENDED)
def test_the_ghosts_of_an_unknown_flaw_are_left_out_and_widen_the_paths(lab, channel, flaw):
    sound = run(lab, channel).delay_std.values.reshape(COUNT, 2)[SOME]
    channel[SOME] = UNMENDED[flaw](channel[SOME])
    results = run(lab, channel)
    assert faulty(lab, "ghosts") == SOME and (results.path_count == 2).all()
    delay, std = (results[name].values.reshape(COUNT, 2)[SOME] for name in ("delay", "delay_std"))
    assert (abs(delay - DELAY) < 3 * std).all() and (5 * sound < std).all() and std.max() < 4e-9


def with_port(channel, values):
    return np.concatenate([values[:, :1], channel[:, 1:]], 1)


def through_pilots(channel, period):
    return CubicSpline(range(0, SIZE, period), channel[..., ::period], -1)(range(SIZE))


PASSING = {
    "iq_image": lambda c: c + 0.04j * np.roll(c[..., ::-1], 1, -1).conj(),
    "conjugate": lambda c: with_port(c, c.conj()),
    "interpolated": lambda c: through_pilots(c, 4),
    "dropped_ports": lambda c: with_port(c, c * (1 + 0.2 * np.exp(-2j * np.pi * OFFSETS * 3e-7))),
}


@pytest.mark.parametrize("name", PASSING)
def test_a_flaw_of_some_snapshots_is_mended_there_and_named(lab, channel, name):
    channel[SOME] = PASSING[name](channel[SOME])
    assert_right(run(lab, channel), "(2 to 3, 7, 10)")
    assert faulty(lab, name) == SOME


def test_a_lasting_echo_in_one_port_is_not_learned_as_the_response_of_all(lab, channel):
    assert_right(run(lab, PASSING["dropped_ports"](channel)), "antenna 0 had no signal that fits")


def test_echoes_in_every_port_are_left_out(lab, channel):
    echo = 0.1 * np.exp(2j * np.pi * (lab.rng.random((4, 1)) - OFFSETS * 3e-7))
    channel[SOME] *= 1 + echo
    assert (run(lab, channel).path_count == 2).all() and faulty(lab, "ghosts") == SOME


def test_a_phase_that_comes_with_a_step_of_two_antennas_widens_the_directions(lab, channel):
    channel[SOME, 1] *= 1.2 * np.exp(0.15j)
    results = run(lab, channel[:, :2])
    assert (abs(results.aoa_u_y - np.tile(COSINE, COUNT)) < 4 * results.aoa_u_y_std).all()
    assert ((results.aoa_u_y_std.values[::2] > 0.01) == np.isin(range(COUNT), SOME)).all()


def test_the_tail_of_a_path_beyond_the_last_tap_has_no_sure_delay(lab, channel):
    late = 0.3 * np.exp(-2j * np.pi * OFFSETS * 307e-9)
    taps = np.fft.ifft(np.fft.ifftshift(channel[:4] + late, 2))[..., :12]
    layout = {"dataset": "taps", "axes": ["snapshot", "rx_y", "delay"], "tap_spacing": 25e-9}
    results = run(lab, channel[:4], {"channel": layout}, taps=taps)
    off = abs(results.delay.values[:, None] - [*DELAY, 307e-9]).min(1)
    assert (off < 5 * results.delay_std).all() and (results.delay_std < 1e-9).sum() == 8


def test_an_even_row_of_paths_is_no_distortion(lab):
    sounder = lab.uniform(rx=(8, 1))
    omega = np.outer(np.arange(6), [0, 0, 0.7, 0, -0.2]) - [0, 0, 2, 0, 0.1]
    found = estimate_paths(lab.record(sounder, [omega])[0], sounder)
    assert (found.faults, len(found.gain)) == (0, 6)


def test_ground_bounces_that_a_line_sees_in_their_paths_direction_are_no_ghosts(lab):
    sounder = lab.uniform(rx=(8, 1))
    direct = np.array([[0, 0, 1.2, 0, -0.1], [0, 0, -0.9, 0, -0.4], [0, 0, 0.2, 0, -0.7]])
    omega = np.stack([direct, direct - [0, 0, 0, 0, 0.03]], 1).reshape(6, 5)
    found = estimate_paths(lab.record(sounder, [omega])[0], sounder)
    assert (found.faults, len(found.gain)) == (0, 6)


@pytest.mark.parametrize("order", [[3, 0, 1, 2], [1, 0, 3, 2]])
def test_antennas_that_some_packets_permute_follow_the_packet_before(lab, channel, order):
    channel[SOME] = channel[SOME][:, order]
    assert_right(run(lab, channel), "(2 to 3, 7, 10), the gains or delays")


def test_a_port_with_a_flaw_that_has_no_name_is_left_out(lab, channel):
    channel[SOME, 2] = channel[SOME, 0]
    assert_right(run(lab, channel), "antenna 2 had no signal that fits")
    assert faulty(lab, "dropped_ports") == SOME


def test_a_step_that_is_exactly_a_ramp_leaves_the_directions_unknown(lab, channel):
    channel[SOME, 1] *= -1
    results = run(lab, channel[:, :3])
    assert faulty(lab, "unknown_step") == SOME
    assert abs(results.aoa_u_y.values.reshape(COUNT, 2) - COSINE).max() < 0.01
    assert ((results.aoa_u_y_std.values[::2] > 1) == np.isin(range(COUNT), SOME)).all()


def test_a_step_in_clipped_values_makes_no_ghosts(lab, channel):
    channel[3, 1] *= 1j
    results = run(lab, in_parts(lambda part: part.clip(-1.1, 1.1), channel[:5]))
    assert (results.path_count == 2).all() and faulty(lab, "clipped") == list(range(5))
    assert (abs(results.aoa_u_y - np.tile(COSINE, 5)) < 4 * results.aoa_u_y_std).all()


def test_coarse_rounding_makes_no_paths(lab, channel):
    assert abs(errors(run(lab, in_parts(np.rint, 2 * channel)))).max() < 4


def test_a_conjugate_is_undone_only_if_no_timing_error_explains_it(lab, channel):
    results = run(lab, channel.conj())
    assert "look mirrored" in results.attrs["warnings"] and results.delay.max() < 0
    results = run(lab, (channel * np.exp(-2j * np.pi * OFFSETS * 300e-9)).conj())
    assert abs(errors(results, DELAY + 300e-9)).max() < 4


@pytest.mark.parametrize("first", [0, 1])
def test_the_tails_of_a_cut_impulse_response_are_filled_in(lab, channel, first):
    taps = np.fft.ifft(np.fft.ifftshift(channel, 2))[..., first : first + 32]
    layout = {"dataset": "taps", "axes": ["snapshot", "rx_y", "delay"], "tap_spacing": 25e-9}
    results = run(lab, channel, {"channel": layout | {"first_tap": first * 25e-9}}, taps=taps)
    assert_right(results, "impulse response is cut")


@pytest.mark.parametrize("first", [300e-9, 7.31e-6, -2e-6])
def test_delays_begin_at_the_first_tap(lab, channel, first):
    taps = np.fft.ifft(np.fft.ifftshift(channel, 2))
    layout = {"dataset": "taps", "axes": ["snapshot", "rx_y", "delay"], "tap_spacing": 25e-9}
    results = run(lab, channel, {"channel": layout | {"first_tap": first}}, taps=taps)
    assert abs(errors(results, DELAY + first)).max() < 4


def test_a_counter_that_wraps_is_continued(lab, channel):
    counts = (2**32 - 450_000 + 100_000 * np.arange(COUNT)).astype(np.uint32)
    results = run(lab, channel, {"time": {"unit": "us"}}, time=counts)
    np.testing.assert_allclose(np.diff(results.time), 0.1, 1e-6)
    assert "32-bit counter" in results.attrs["warnings"]


def test_one_pair_of_ports_tells_no_direction(lab, channel):
    sounder = Sounder(beams=(np.eye(2), np.eye(1)) * 2, frequency=OFFSETS)
    pairs = channel[0].reshape(2, 2, SIZE)
    pairs[[0, 1], [0, 1]] = np.nan
    found = estimate_paths(pairs.reshape(sounder.shape), sounder)
    assert len(found.gain) == 2 and np.isnan(found.omega[:, :4]).all()


def test_a_pattern_needs_no_phase_reference(lab):
    places = lab.rng.uniform(-1, 1, (12, 3))

    def response(zenith, azimuth):
        x, y, z = (
            np.sin(zenith) * np.cos(azimuth),
            np.sin(zenith) * np.sin(azimuth),
            np.cos(zenith),
        )
        return np.exp(2j * np.pi * np.tensordot(places, np.broadcast_arrays(x, y, z), 1))

    zenith, azimuth = np.radians(np.arange(50, 131, 2)), np.radians(np.arange(0, 360, 2))
    values = response(zenith[:, None], azimuth)
    factor = np.exp(2j * np.pi * lab.rng.random(values.shape[1:])) * lab.errors(41, 180)
    pattern = PatternArray.from_grid(values * factor, zenith, azimuth)
    between = np.c_[lab.rng.uniform(-3.1, 3.1, 50), lab.rng.uniform(1.1, 2, 50)]
    ours, true = pattern.responses(between)[0, :, 0], response(*between.T[::-1]).T
    match = abs(np.vecdot(ours, true)) / np.linalg.norm(ours, axis=1) / np.sqrt(12)
    assert match.min() > 1 - 1e-5


def follow_recipe(title, folder):
    """Run the manual's Python and TOML blocks under a heading."""
    text = (Path(__file__).parents[3] / "docs/your-data.md").read_text().split(f"## {title}")[1]
    code, toml = re.findall(r"```\w+\n(.*?)```", text, re.DOTALL)[:2]
    exec(code, {})
    (folder / "radio.toml").write_text(toml)
    return run_campaign(folder / "radio.toml", workers=1)


def test_the_recipe_for_openairinterface(lab, monkeypatch):
    monkeypatch.chdir(lab.folder)
    used = np.arange(400, 1648)
    tones = np.exp(-2j * np.pi * np.outer(DELAY, 30e3 * (used - 1024)))
    gain = [1, 0.5] * np.exp(2j * np.pi * lab.rng.random((6, 2)))
    pilots = np.einsum(
        "np,pa,pk->nak", gain, np.exp(1j * np.pi * np.outer(COSINE, range(4))), tones
    )
    pilots = (pilots + 0.1 * lab.gaussian(*pilots.shape)) * (used % 2 == 0)
    grid = np.zeros((6, 4, 2048), complex)
    grid[..., used] = np.apply_along_axis(np.convolve, 2, pilots, [1, 2, 2, 2, 1], "same") * 200
    with h5py.File("channel_estimates.h5", "w") as file:
        event = file.create_group("events/GNB_PHY_UL_FREQ_CHANNEL_ESTIMATE")
        event["chest_f_data"] = np.rint(grid.view(float)).astype("<i2").ravel().view(np.uint8)
        event["antenna"] = np.tile(range(4), 6)
        event["timestamp_sec"] = np.full(24, 1_700_000_000)
        event["timestamp_nsec"] = np.arange(6).repeat(4) * 80_000_000
    results = follow_recipe("From OpenAirInterface", lab.folder)
    assert 0.5 < np.sqrt(np.mean(errors(results) ** 2)) < 1.8


def test_the_recipe_for_a_dw1000(lab, monkeypatch):
    monkeypatch.chdir(lab.folder)
    offsets, delay = np.fft.fftfreq(1016, 1 / 998.4e6), np.array([746.3e-9, 761.9e-9])
    pulse = np.cos(np.pi / 2 * np.clip(abs(offsets) / 250e6 - 0.5, 0, 1)) ** 2
    gain = [1, 0.5] * np.exp(2j * np.pi * lab.rng.random((COUNT, 2)))
    spectra = pulse * (gain @ np.exp(-2j * np.pi * np.outer(delay, offsets)))
    taps = 1e4 * np.fft.ifft(spectra + 0.1 * lab.gaussian(COUNT, 1016))
    octets = np.rint(taps.view(float)).astype("<i2").view(np.uint8)
    np.c_[np.zeros((COUNT, 1), np.uint8), octets].tofile("accumulator.bin")
    results = follow_recipe("From a DW1000", lab.folder)
    assert np.nanmax(abs(errors(results, delay))) < 4


def _dual_panel():
    """Six elements with two slanted feeds each."""
    zenith, azimuth = np.radians(np.arange(0, 181, 6)), np.radians(np.arange(-180, 180, 6))
    turn, tilt = np.meshgrid(azimuth, zenith)
    u = unit_vector(turn, tilt)
    waves = np.exp(
        1j * np.pi * np.tensordot(np.indices((3, 2)).reshape(2, -1).T, u[..., 1:], (1, 2))
    )
    feeds = [[s * np.sin(turn) * np.cos(tilt) - np.sin(tilt), s * np.cos(turn)] for s in (1, -1)]
    values = np.concatenate([(waves * (1.2 + u[..., 0]))[:, None] * feed for feed in feeds])
    pattern = PatternArray.from_grid(values, zenith, azimuth)
    return Sounder(tx=ElementArray(), rx=pattern, frequency=OFFSETS)


@pytest.mark.parametrize("factor", [-1, 0.5, np.exp(-2j * np.pi * OFFSETS * 25e-9)], ids=np.size)
@pytest.mark.parametrize("kind", ["beams", "polarized"])
def test_one_snapshot_of_any_array_is_mended_in_python(lab, kind, factor):
    beams = np.fft.fft(np.eye(8), norm="ortho")
    sounder = lab.uniform(rx=(beams, 1)) if kind == "beams" else _dual_panel()
    omega = lab.paths(sounder, 2, 0.6)
    sound, stepped = lab.record(sounder, [omega] * 2)
    ports = stepped.reshape(-1, SIZE)
    ports[np.argsort(-np.linalg.norm(ports, axis=1))[1]] *= factor
    before = estimate_paths(sound, sounder)
    found = estimate_paths(stepped, sounder, previous=before)
    assert (before.faults, found.faults, len(found.gain)) == (0, Fault.PORT_STEP, 2)
    deviation = np.sqrt(found.covariance.diagonal().reshape(2, -1)[:, [2, 4]])
    assert (abs(found.omega - omega)[:, [2, 4]] < 4 * deviation).all() and deviation.max() < 0.02
    assert not estimate_paths(stepped, sounder, EstimationSettings(calibrate=False)).faults


def test_denoising_by_a_window_of_delays_makes_no_paths(lab, channel):
    taps = np.fft.ifft(channel)
    taps[..., 32:-4] = 0
    assert_right(run(lab, np.fft.fft(taps)), "filter or interpolation")
    assert faulty(lab, "cut_taps") == list(range(COUNT))


def test_two_lasting_flaws_are_fitted_together(lab, channel):
    channel = (channel + 0.05j * channel[..., ::-1].conj()) * np.exp(
        -2j * np.pi * np.outer([0, 0, 0, 25e-9], OFFSETS)
    )
    results = run(lab, channel)
    assert_right(results, "antenna 3 by up to 25")
    assert "image at -26 dB" in results.attrs["warnings"]


def test_the_plot_of_a_snapshot_shows_it_mended(lab, channel, monkeypatch):
    channel[SOME, 1] *= -1
    results = run(lab, channel)
    monkeypatch.setattr(
        snapshot, "snapshot_figure", lambda measured, modelled, *_: measured - modelled
    )
    left = snapshot.plot_snapshot(lab.folder / "radio.h5", results, SOME[0])
    assert left.std() == pytest.approx(NOISE, rel=0.15)
