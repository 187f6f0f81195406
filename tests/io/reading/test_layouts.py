"""Any other layout gives the clean arrays once it is described."""

import h5py
import numpy as np
import pytest
from scipy.io import loadmat, savemat

from beamtrack.io.reading.recording import open_recording
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.sounder.channel_model import synthesize_channel

AXES = ["snapshot", "tx_y", "tx_z", "rx_y", "rx_z", "subcarrier"]


@pytest.mark.parametrize("kind", ["hdf5", "v5", "v7.3"])
@pytest.mark.parametrize("seed", range(4))
def test_any_axis_order(make_clean, save, reads_as, kind, seed):
    clean = make_clean(6 if seed else 1)
    order = np.random.default_rng(seed).permutation(6) if seed else [5, 4, 3, 2, 1, 0]
    path = save(clean | {"channel": None, "H": clean["channel"].transpose(order)}, kind=kind)
    layout = {"channel": {"dataset": "H", "axes": [AXES[axis] for axis in order]}}
    part = reads_as(path, clean, layout).parts[0]
    np.testing.assert_array_equal(part.read(1, 6, 3), clean["channel"][1:6:3])


def test_labelled_axes_need_no_description(clean, save, reads_as):
    path = save(clean | {"channel": clean["channel"].swapaxes(3, 4)})
    with h5py.File(path, "r+") as file:
        for axis, place in zip(file["channel"].dims, [0, 1, 2, 4, 3, 5], strict=True):
            axis.label = AXES[place]
    reads_as(path, clean)


def test_merged_axes_and_a_chosen_index(clean, save, reads_as):
    merged = clean["channel"].transpose(0, 1, 2, 4, 3, 5).reshape(6, 6, 20, 16)
    path = save(clean | {"channel": np.stack([0 * merged, merged], axis=2)})
    channel = {"axes": ["snapshot", "tx_y*tx_z", 1, "rx_z * rx_y", "subcarrier"]}
    reads_as(path, clean, {"channel": channel | {"sizes": {"rx_y": 4}}})
    reads_as(path, clean, {"channel": channel, "rx": {"elements": [4, 5]}})
    with pytest.raises(InputError, match="say how it splits"):
        open_recording(path, {"channel": channel})
    with pytest.raises(InputError, match="does not fit rx_y = 3"):
        open_recording(path, {"channel": channel | {"sizes": {"rx_y": 3}}})


@pytest.mark.parametrize("z_first", [False, True])
def test_one_beam_matrix_for_a_whole_array(clean, save, reads_as, noise, z_first):
    way = -1 if z_first else 1
    factors = [clean.pop("beams_tx_y"), clean.pop("beams_tx_z")]
    merged = clean["channel"].swapaxes(1, 1 + z_first).reshape(6, 6, 4, 5, 16)
    stored = clean | {"channel": merged, "F": np.kron(*factors[::way])}
    layout = {
        "channel": {"axes": [AXES[0], "*".join(AXES[1:3][::way]), *AXES[3:]], "sizes": {"tx_y": 3}},
        "tx": {"beams": "F", "elements": [3, 4]},
    }
    beams = reads_as(save(stored), clean, layout).sounder.beams
    np.testing.assert_allclose(np.kron(*beams[:2]), np.kron(*factors))
    with pytest.raises(InputError, match="not a grid of beams"):
        open_recording(save(stored | {"F": noise(12, 6)}), layout)


def test_separate_parts_and_integer_samples(clean, save, reads_as):
    counts = np.rint(20 * clean["channel"])
    expected = clean | {"channel": counts / 16, "noise_variance": 0.25 / 256}
    parts = {"channel": None, "iq/i": counts.real.astype(">i2"), "iq/q": counts.imag.astype("i2")}
    layout = {"real": "/iq/i", "imag": "iq/q", "scale": 1 / 16}
    reads_as(save(clean | parts), expected, {"channel": layout})
    path = save(clean | {"channel": (counts.view(float) + 128).astype("u1")})
    layout = {"axes": [*AXES[:5], "subcarrier*complex"], "scale": 1 / 16}
    reads_as(path, expected, {"channel": layout | {"offset": 128}})
    with pytest.raises(InputError, match="unsigned"):
        open_recording(path, {"channel": layout})


def test_one_dataset_for_each_snapshot(make_clean, save, reads_as):
    clean = make_clean(12)
    series = {f"shot{n}/H": snapshot for n, snapshot in enumerate(clean["channel"])}
    series |= {f"shot{n}/R": rotation for n, rotation in enumerate(clean["rx_rotation"])}
    stored = clean | series | dict.fromkeys(["channel", "time", "rx_rotation"])
    path = save(stored)
    with h5py.File(path, "r+") as file:
        for n, time in enumerate(clean["time"]):
            file[f"shot{n}"].attrs["ms"] = 1e3 * time
    layout = {
        "channel": {"dataset": "shot*/H"},
        "time": {"dataset": "shot*@ms", "unit": "ms"},
        "rx": {"rotation": "shot*/R"},
    }
    part = reads_as(path, clean, layout).parts[0]
    np.testing.assert_array_equal(part.read(2, 12, 4), clean["channel"][2::4])


def test_matlab_structs_and_cells(clean, tmp_path, reads_as):
    cell = np.empty(6, object)
    cell[:] = list(clean["channel"])
    path = tmp_path / "struct.mat"
    savemat(path, {"run": {"H": cell, "setup": {"f": clean["frequency"] / 1e9, "fc": 28}}})
    layout = {
        "channel": {"dataset": "run/H/*"},
        "frequency": {"dataset": "run/setup/f", "carrier": "run/setup/fc", "unit": "ghz"},
    }
    names = ("channel", "frequency", "carrier_frequency")
    reads_as(path, {name: clean[name] for name in names}, layout)


@pytest.mark.parametrize("count", [15, 16])
def test_baseband_taps_give_the_delay_of_their_path(save, reads_as, count):
    spacing, first, delay = 2e-9, 40e-9, 47.3e-9
    frequency = np.fft.fftfreq(count, spacing)
    instants = first + spacing * np.arange(count)
    taps = np.exp(2j * np.pi * np.outer(instants - delay, frequency)).mean(axis=1)
    layout = {"axes": ["delay"], "tap_spacing": spacing, "first_tap": first}
    expected = {
        "frequency": np.sort(frequency),
        "channel": np.exp(-2j * np.pi * np.sort(frequency) * delay).reshape(1, 1, 1, 1, 1, -1),
        "noise_variance": 0.5 * count,
    }
    reads_as(save({"channel": taps, "noise_variance": 0.5}), expected, {"channel": layout})


def test_taps_beside_a_frequency_list_need_their_order(clean, save, reads_as):
    layout = {"channel": {"axes": [*AXES[:5], "delay"]}}
    expected = clean | {"noise_variance": 16 * 0.25}
    for order, shift in (("ascending", 0), ("fft", -8)):
        path = save(clean | {"channel": np.fft.ifft(np.roll(clean["channel"], shift, axis=-1))})
        reads_as(path, expected, layout | {"frequency": {"order": order}})
    with pytest.raises(InputError, match="how the taps"):
        open_recording(path, layout)


def test_subcarriers_by_spacing_indices_and_order(clean, save, reads_as):
    indices = np.r_[-9:-1, 2:10]
    path = save(clean | {"frequency": None, "channel": np.roll(clean["channel"], 8, axis=-1)})
    given = {"spacing": 720, "unit": "kHz", "indices": [[2, 9], [-9, -3], -2]}
    reads_as(path, clean | {"frequency": indices * 720e3}, {"frequency": given})
    given |= {"indices": [[-9, -2], [2, 9]], "order": "fft"}
    reads_as(path, clean | {"frequency": indices * 720e3}, {"frequency": given})
    kept = np.r_[1:8, 10:15]
    expected = {"frequency": indices[kept] * 720e3, "channel": clean["channel"][..., kept]}
    reads_as(path, expected, {"frequency": given | {"drop": [[0, 1]], "bandwidth": 16.5 * 720}})


def test_conjugate_conventions(clean, save, reads_as, noise):
    clean["calibration_rx"] = noise(4, 5)
    stored = {name: clean[name].conj() for name in ("channel", "calibration_rx")}
    stored |= {name: clean[name].conj().T for name in ("beams_tx_y", "beams_tx_z")}
    tx = {"conjugate_beams": True, "transpose_beams": True}
    reads_as(save(clean | stored), clean, {"channel": {"conjugate": True}, "tx": tx})


def test_element_order_carries_beams_and_calibration_along(clean, save, reads_as, noise):
    clean |= {"calibration_tx": noise(3, 4), "calibration_rx": noise(4, 5, 16)}
    wiring = np.random.default_rng(1).permutation(20)
    channel, response = np.empty((6, 3, 2, 20, 16), complex), np.empty((20, 16), complex)
    channel[..., wiring, :] = clean["channel"][..., ::-1, :].reshape(channel.shape)
    response[wiring] = clean["calibration_rx"][:, ::-1].reshape(20, 16)
    stored = {
        "channel": channel.reshape(clean["channel"].shape),
        "calibration_rx": response.reshape(4, 5, 16),
        "calibration_tx": clean["calibration_tx"][:, ::-1],
        "beams_tx_z": clean["beams_tx_z"][::-1],
    }
    layout = {"tx": {"reverse": ["z"]}, "rx": {"reverse": ["z"], "order": wiring.tolist()}}
    reads_as(save(clean | stored), clean, layout)


@pytest.mark.parametrize("reverse", [[], ["y"]])
@pytest.mark.parametrize("reference", ["first", "centre"])
def test_a_steered_beam_gathers_a_path_from_its_angle(clean, save, reverse, reference):
    angles = [-40, -10, 15, 35]
    given = {"steering_y": angles, "elements": [8, 5], "angle_unit": "deg", "reverse": reverse}
    layout = {
        "rx": given | {"phase_reference": reference},
        "elements": {"spacing": 0.6, "unit": "wavelengths"},
    }
    beams = open_recording(save(clean), layout).sounder.beams[2]
    step = 2 * np.pi * 0.6 * np.sin(np.radians(angles))
    still = 3.5 if reference == "centre" else 7 * len(reverse)
    outputs = beams.conj().T @ np.exp(1j * np.outer(np.arange(8) - still, step))
    np.testing.assert_allclose(np.diag(outputs), np.sqrt(8))


@pytest.mark.parametrize("kind", ["hdf5", "v7.3"])
def test_calibration_from_another_file(clean, save, reads_as, noise, kind):
    response, wide = noise(20), 720e3 * np.arange(9, -11, -1)
    response[5] = np.nan
    other = {"frequency": wide, "sweep": response, "calibration_rx": noise(4, 5)}
    layout = {"calibration": {"file": save(other, "calibration.h5", kind), "subcarrier": "sweep"}}
    expected = {"calibration_subcarrier": np.nan_to_num(response[17:1:-1])}
    path = save(clean)
    reads_as(path.parent, clean | expected | {"calibration_rx": other["calibration_rx"]}, layout)
    save(other | {"frequency": wide + 3e5}, "calibration.h5")
    with pytest.raises(InputError, match=r"calibration\.h5: dataset 'frequency' lacks"):
        open_recording(path, layout)


def test_subcarriers_that_were_not_calibrated_are_masked(clean, save, noise):
    response = noise(4, 5, 16)
    response[..., 8] = np.nan
    sounder = open_recording(save(clean | {"calibration_rx": response})).sounder
    np.testing.assert_array_equal(sounder.calibration_subcarrier, np.arange(16) != 8)


@pytest.mark.parametrize("kind", ["hdf5", "v7.3"])
@pytest.mark.parametrize("per_subcarrier", [False, True])
def test_received_symbols_and_pilots(clean, save, reads_as, noise, kind, per_subcarrier):
    pilots = noise(3, 2, 9, 16 if per_subcarrier else 1)
    received = np.einsum("sabcdk,abpk->scdpk", clean["channel"], pilots * np.ones(16))
    matrices = pilots.reshape(6, 9, -1).transpose(2, 0, 1)
    gain = np.mean([np.trace(np.linalg.inv(m @ m.conj().T)).real / 6 for m in matrices])
    stored = {"received": received, "pilots": pilots, "frequency": clean["frequency"]}
    stored = {name: value[..., ::-1] for name, value in stored.items()} | {"channel": None}
    recording = reads_as(save(clean | stored, kind=kind), clean | {"noise_variance": 0.25 * gain})
    assert any("coloured" in note for note in recording.notes)


def test_orthogonal_pilots_in_another_layout(clean, save, reads_as):
    pilots = np.fft.fft(np.eye(8))[:6]
    received = np.einsum("sbcdk,bp->spcdk", clean["channel"].reshape(6, 6, 4, 5, 16), pilots)
    channel = {
        "dataset": "Y",
        "axes": ["snapshot", "symbol", *AXES[3:]],
        "pilots": "S",
        "pilot_axes": ["symbol", "tx_y*tx_z"],
    }
    path = save(clean | {"channel": None, "Y": received, "S": pilots.T})
    assert not reads_as(path, clean | {"noise_variance": 0.25 / 8}, {"channel": channel}).notes


def test_reversed_elements_keep_the_signal_model(save):
    """An array numbered from the top sees a path from above with a falling phase."""
    frequency, omega = 1e6 * np.arange(8), np.array([[0, 0, 0, 0.9, -0.4]])
    stored = np.outer(np.exp(0.9j * np.arange(3, -1, -1)), np.exp(-0.4j * np.arange(8)))
    layout = {"channel": {"axes": ["rx_z", "subcarrier"]}, "rx": {"reverse": ["z"]}}
    recording = open_recording(save({"channel": stored, "frequency": frequency}), layout)
    expected = synthesize_channel(recording.sounder, omega, np.ones(1))
    np.testing.assert_allclose(recording.parts[0].read(0, 1)[0], expected)


def test_a_measured_line_array_from_a_short_file(shared, write):
    source = shared / "measured/usrp_ula/csi.mat"
    text = f"""source = '{source}'
        [channel]
        dataset = "csi"
        axes = ["subcarrier", "rx_y", "snapshot"]
        [frequency]
        carrier = 2.512e9
        spacing = 312.5e3
        indices = [[-122, -2], [2, 122]]"""
    recording = open_recording(write("usrp.toml", text))
    assert recording.sounder.grid_size == 245
    channel = recording.parts[0].read(0, 30)[:, 0, 0, :, 0]
    np.testing.assert_array_equal(channel, loadmat(source)["csi"].T)
