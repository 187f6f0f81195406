"""Element positions, any codebook, port times, and every kind of calibration."""

from dataclasses import fields

import numpy as np
import pytest

from beamtrack.io import (
    campaign_dataset,
    campaign_sounder,
    open_campaign,
    write_campaign,
)
from beamtrack.io.reading.recording import open_links, open_recording
from beamtrack.pipeline.errors import InputError

WAVELENGTH = 299_792_458 / 28e9
DIRECTION = np.array([2, -1, 2]) / 3


def response(array):
    return array.responses(array.coordinates(DIRECTION[None]))[0, 0, 0]


def plane_wave(positions):
    return np.exp(2j * np.pi * positions @ DIRECTION / WAVELENGTH)


@pytest.fixture
def scattered(noise):
    return {
        "channel": noise(4, 5, 7, 8),
        "frequency": 28e9 + 1e6 * np.arange(-4, 4),
        "carrier_frequency": 28e9,
        "elements_tx": 0.004 * noise(6, 3).real,
        "beams_tx": noise(6, 5),
        "elements_rx": 0.004 * noise(7, 3).real,
        "port_time": 1e-5 * noise(5, 7).real,
        "incoherent": "ports",
    }


@pytest.mark.parametrize("kind", ["hdf5", "v7"])
def test_positions_codebook_and_port_time(scattered, save, reads_as, kind):
    names = ("channel", "port_time")
    sounder = reads_as(save(scattered, kind=kind), {n: scattered[n] for n in names}).sounder
    tx, rx = map(response, sounder.ends)
    np.testing.assert_allclose(
        tx, scattered["beams_tx"].conj().T @ plane_wave(scattered["elements_tx"])
    )
    np.testing.assert_allclose(rx, plane_wave(scattered["elements_rx"]))
    assert (sounder.incoherent, sounder.layout.doppler) == ("ports", True)


def test_the_same_through_a_layout(scattered, save, reads_as):
    shuffle = [3, 0, 6, 1, 5, 2, 4]
    back = np.argsort(shuffle)
    stored = {
        "H": scattered["channel"][:, :, back].transpose(3, 2, 1, 0),
        "frequency": scattered["frequency"],
        "xyz": 1e3 * scattered["elements_tx"].T,
        "W": scattered["beams_tx"].conj().T,
        "when": scattered["port_time"][:, back].T,
    }
    layout = {
        "channel": {
            "dataset": "H",
            "axes": ["subcarrier", "rx_port", "tx_port", "snapshot"],
            "port_time": "when",
        },
        "frequency": {"carrier": 28e9},
        "elements": {"unit": "mm"},
        "tx": {
            "element_positions": "xyz",
            "beams": "W",
            "transpose_beams": True,
            "conjugate_beams": True,
        },
        "rx": {"element_positions": (1e3 * scattered["elements_rx"]).tolist(), "order": shuffle},
    }
    expected = {name: scattered[name] for name in ("channel", "port_time")}
    found = reads_as(save(stored, "lab.h5"), expected, layout).sounder
    for ours, theirs in zip(found.ends, open_recording(save(scattered)).sounder.ends, strict=True):
        np.testing.assert_allclose(response(ours), response(theirs))
    layout["channel"]["port_time"] = 2e-6
    steps = open_recording(save(stored, "lab.h5"), layout).sounder.port_time
    np.testing.assert_allclose(steps, 2e-6 * np.arange(35).reshape(7, 5).T[:, shuffle])


def test_any_codebook_on_a_grid_beside_a_uniform_array(save, noise):
    stored = {"channel": noise(2, 5, 4, 2, 8), "frequency": 1e6 * np.arange(8), "W": noise(6, 5)}
    layout = {
        "channel": {"axes": ["snapshot", "tx_port", "rx_y", "rx_z", "subcarrier"]},
        "frequency": {"carrier": 28e9},
        "elements": {"spacing": [0.5, 0.7], "unit": "wavelengths"},
        "tx": {"elements": [3, 2], "beams": "W"},
    }
    recording = open_recording(save(stored), layout)
    np.testing.assert_array_equal(
        recording.parts[0].read(0, 2), stored["channel"].reshape(2, 5, 8, 8)
    )

    def grid(columns):
        places = [(0, 0.5 * y, 0.7 * z) for y in range(columns) for z in range(2)]
        return plane_wave(WAVELENGTH * np.array(places))

    np.testing.assert_allclose(response(recording.sounder.ends[0]), stored["W"].conj().T @ grid(3))
    np.testing.assert_allclose(response(recording.sounder.ends[1]), grid(4))


def test_ports_on_a_grid_keep_the_uniform_form(clean, save, reads_as):
    stored = clean | {
        "channel": clean["channel"].reshape(6, 6, 20, 16),
        "element_spacing": [0.005, 0.007],
    }
    expected = clean | {"element_spacing": (0.005, 0.007)}
    assert reads_as(save(stored), expected, {"rx": {"elements": [4, 5]}}).sounder.uniform


def test_one_array_of_several_with_its_calibration(save, reads_as, noise, line):
    csi, gains = noise(7, 12, 16), noise(12)
    path = save(line[1] | {"channel": csi, "calibration_rx": gains, "port_gain_rx": gains[:4]})
    layout = {
        "channel": {"axes": ["snapshot", "rx_y", "subcarrier"]},
        "rx": {"order": [4, 6, 5, 7]},
    }
    for elements in ([4, 1], [2, 2]):
        expected = {
            "channel": csi[:, [4, 6, 5, 7]].reshape(7, 1, 1, *elements, 16),
            "calibration_rx": gains[[4, 6, 5, 7]].reshape(elements),
            "port_gain_rx": gains[:4],
        }
        reads_as(path, expected, layout | {"rx": layout["rx"] | {"elements": elements}})
    with pytest.raises(InputError, match="from 0 to 11"):
        open_recording(path, layout | {"rx": {"order": [0, 12]}})


@pytest.mark.parametrize("uniform", [True, False])
def test_every_field_of_a_sounder_survives_the_file(
    clean, scattered, save, noise, tmp_path, uniform
):
    values, (elements, ports), grid = (
        (clean, (20, 20), (4, 5)) if uniform else (scattered, (7, 7), (7,))
    )
    count = len(values["frequency"])
    extra = {
        "calibration_rx": noise(*grid, count),
        "coupling_rx": noise(elements, elements),
        "port_gain_rx": noise(ports),
        "calibration_subcarrier": noise(count),
    }
    recording = open_recording(save(values | extra | {"dead_rx": 1 * (np.arange(ports) == 2)}))
    dataset = campaign_dataset(values["channel"], recording.sounder, recording.link)
    write_campaign(dataset.transpose(), tmp_path / "copy.h5")
    for sounder in (recording.sounder, campaign_sounder(open_campaign(tmp_path / "copy.h5"))):
        assert sounder.dead_rx == (2,)
        for name, value in extra.items():
            np.testing.assert_array_equal(getattr(sounder, name), value)
        for item in fields(sounder):
            if item.name not in ("beams", "tx", "rx"):
                np.testing.assert_array_equal(
                    getattr(sounder, item.name), getattr(recording.sounder, item.name)
                )
        np.testing.assert_allclose(response(sounder.ends[0]), response(recording.sounder.ends[0]))


def test_each_station_takes_its_calibration(line, save, noise):
    csi, shared = line
    stations = {f"stations/{name}/channel": shared["channel"] for name in "abc"}
    path = save(stations | {"frequency": shared["frequency"], "carrier_frequency": 5.2e9})
    gains = {name: noise(4, 1) for name in "ab"}
    learned = {f"stations/{name}/calibration_rx": value for name, value in gains.items()}
    learned |= {"stations/b/element_spacing": 0.03}
    layout = {"channel": {"conjugate": True}, "rx": {"reverse": ["y"]}}
    # A lab's file is in the recording's order and sign, and one of ours in the sounder's.
    for creator, change in ((None, lambda v: v[::-1].conj()), ("beamtrack", np.asarray)):
        file = save(learned | {"creator": creator}, "calibration.h5")
        a, b, c = open_links(path.parent, layout | {"calibration": {"file": file}})
        np.testing.assert_array_equal(a.sounder.calibration_rx, change(gains["a"]))
        np.testing.assert_array_equal(b.sounder.calibration_rx, change(gains["b"]))
        assert b.sounder.element_spacing == (creator and 0.03)
        assert c.sounder.calibration_rx is None
        assert any("no station 'c' to calibrate" in note for note in c.notes)
    np.testing.assert_array_equal(a.parts[0].read(0, 7).squeeze(), csi[:, ::-1].conj())


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("elements_rx", lambda v: None, "7 rx ports, but nothing describes their array"),
        ("elements_rx", lambda v: v[:5], "5 elements and dataset 'channel' has 7 rx ports"),
        ("elements_rx", lambda v: v[:, :2], r"'elements_rx' has shape \(7, 2\).*\(element, 3\)"),
        ("elements_rx", lambda v: 1e3 * v, "wavelengths: give it in m"),
        ("elements_rx", lambda v: v * np.nan, "finite position"),
        ("beams_tx", np.transpose, "transpose_beams"),
        ("port_time", np.transpose, r"'port_time' has shape \(7, 5\).*\(5, 7\)"),
        ("port_time", lambda v: 1e9 * v, "in seconds"),
        ("incoherent", lambda v: "yes", "subcarriers or ports"),
    ],
)
def test_faulty_arrays(scattered, save, name, change, cause):
    with pytest.raises(InputError, match=rf"campaign\.h5: .*{cause}"):
        open_recording(save(scattered | {name: change(scattered[name])}))


def test_a_slanted_line_is_refused_with_its_file(scattered, save):
    scattered["elements_rx"] = np.outer(np.arange(7), [0, 0.003, 0.003])
    with pytest.raises(InputError, match="neither y nor z") as refusal:
        open_recording(path := save(scattered))
    assert str(refusal.value).count(path.name) == 1
