"""Uplinks and several stations: groups of one file, a file for each, and tables of paths."""

import h5py
import numpy as np
import pytest
import xarray as xr
from scipy.io import savemat
from scipy.spatial.transform import Rotation

from beamtrack.io import campaign_sounder, open_campaign, write_campaign
from beamtrack.io.reading.config.toml_file import read_config
from beamtrack.io.reading.csv.paths import open_path_links, read_path_csv
from beamtrack.io.reading.recording import open_links, open_recording
from beamtrack.pipeline.errors import InputError


def yawed(angles):
    return Rotation.from_euler("z", np.reshape(angles, (-1, 1))).as_matrix()


@pytest.fixture
def uplink(noise):
    """Two stations on the root's times, and one with its own array, band and times."""
    time = 0.1 * np.arange(6)
    values = {
        "mobile": "tx",
        "frequency": 28e9 + 1e6 * np.arange(8),
        "time": time,
        "tx_rotation": yawed(time),
        "true_position": np.outer(time, [1, 2, 0]),
        "element_spacing": 0.005,
        "carrier_frequency": 28e9,
        "stations/10/time": time[:4] + 0.03,
        "stations/10/frequency": 3.5e9 + 1e6 * np.arange(12),
        "stations/10/element_spacing": 0.04,
        "stations/10/channel": noise(4, 2, 1, 5, 1, 12),
    }
    for name in ("1", "2"):
        values[f"stations/{name}/channel"] = noise(6, 2, 1, 4, 2, 8)
    for name in ("1", "2", "10"):
        values[f"stations/{name}/rx_position"] = [float(name), 0, 5]
        values[f"stations/{name}/rx_rotation"] = yawed(float(name))[0]
    return values


def test_a_group_takes_what_it_lacks_from_the_root(uplink, save):
    recordings = open_links(save(uplink))
    assert [r.name for r in recordings] == ["1", "2", "10"]
    assert [r.sounder.element_spacing for r in recordings] == [0.005, 0.005, 0.04]
    assert [r.sounder.carrier_frequency for r in recordings] == [28e9, 28e9, 3.5055e9]
    for recording in recordings:
        link, group = recording.link, f"stations/{recording.name}"
        assert link.uplink
        np.testing.assert_array_equal(recording.parts[0].read(0, 9), uplink[f"{group}/channel"])
        np.testing.assert_array_equal(link.time, uplink.get(f"{group}/time", uplink["time"]))
        np.testing.assert_allclose(link.station.position[-1], uplink[f"{group}/rx_position"])
        np.testing.assert_allclose(link.station.rotation[-1], uplink[f"{group}/rx_rotation"])
        # The root's poses belong to the root's times, and follow a station to its own.
        np.testing.assert_allclose(link.mobile.rotation, yawed(link.time), atol=1e-12)
        np.testing.assert_allclose(recording.true_position, np.outer(link.time, [1, 2, 0]))


def test_stations_as_a_matlab_struct(uplink, tmp_path):
    own = {name: uplink[f"stations/1/{name}"] for name in ("channel", "rx_position")}
    shared = {name: uplink[name] for name in ("mobile", "frequency", "time")}
    savemat(tmp_path / "c.mat", shared | {"stations": {"north": own, "south": own}})
    north, south = open_links(tmp_path / "c.mat")
    assert (north.name, south.name, south.link.uplink) == ("north", "south", True)
    np.testing.assert_array_equal(south.parts[0].read(0, 6), own["channel"])


def test_a_station_may_miss_a_file(uplink, save):
    first = {k: v for k, v in uplink.items() if "/10/" not in k}
    second = {k: v for k, v in first.items() if "/2/" not in k} | {"time": 1 + first["time"]}
    folder = save(first, "drive/a.h5").parent
    save(second, "drive/b.h5")
    assert [recording.snapshots for recording in open_links(folder)] == [12, 6]


def test_stations_are_written_and_opened_again(uplink, save, tmp_path):
    tree = open_campaign(save(uplink))
    assert campaign_sounder(tree["stations/10"]).shape == (2, 1, 5, 1, 12)
    write_campaign(tree, tmp_path / "copy.h5")
    xr.testing.assert_allclose(open_campaign(tmp_path / "copy.h5"), tree)
    one = open_campaign(tmp_path / "copy.h5", station="2")
    write_campaign({"=a b": one}, tmp_path / "copy.h5")
    assert open_recording(tmp_path / "copy.h5").link.uplink
    with pytest.raises(InputError, match="without /"):
        write_campaign({"a/b": one}, tmp_path / "copy.h5")
    with pytest.raises(InputError, match=r"no station '3'.*1, 2, 10"):
        open_campaign(save(uplink), station="3")


def test_a_lab_s_own_group_of_that_name_is_left_alone(clean, save, reads_as):
    assert reads_as(save(clean | {"stations/mast/height": 8.0}), clean).name == ""


TWO_FILES = """mobile = "tx"

[channel]
dataset = "H"
axes = ["snapshot", "rx_y", "subcarrier"]

[frequency]
spacing = 1e6

[rx]
euler = [90, 0, 0]
angle_unit = "deg"

[stations.North]
source = "north.h5"
frequency.order = "ascending"
rx.position = [1, 2, 3]

[stations.south]
source = "south*.h5"
channel = { real = "I", imag = "Q" }
frequency.spacing = 2e6

[stations.south.rx]
position = [4, 5, 6]
quaternion = [1, 0, 0, 0]
quaternion_order = "wxyz"
"""


def test_a_file_for_each_station(save, write, noise):
    north, south = noise(5, 4, 8), noise(4, 3, 16)
    save({"H": north, "time": np.arange(5.0)}, "north.h5")
    for n in (0, 2):
        part = south[n : n + 2]
        save({"I": part.real, "Q": part.imag, "time": [n + 0.5, n + 1.5]}, f"south{n}.h5")
    found = open_links(write("run.toml", TWO_FILES))
    assert [(r.name, r.sounder.subcarrier_spacing) for r in found] == [
        ("North", 1e6),
        ("south", 2e6),
    ]
    for recording, values, place, yaw in zip(
        found, (north, south), (1, 4), (np.pi / 2, 0), strict=True
    ):
        read = np.concatenate([part.read(0, 9) for part in recording.parts])
        np.testing.assert_array_equal(read.squeeze(), values)
        assert recording.link.station.position[0, 0] == place
        np.testing.assert_allclose(recording.link.station.rotation[:1], yawed(yaw), atol=1e-12)
    assert any(note.startswith("Station 'south': ") for note in found[1].notes)


def test_stations_that_share_one_dataset(save, noise):
    csi = noise(5, 2, 4, 8)
    stations = {
        name: {"channel": {"axes": ["snapshot", place, "rx_y", "subcarrier"]}}
        for place, name in enumerate("ab")
    }
    path = save({"channel": csi, "frequency": 1e6 * np.arange(8)})
    for place, recording in enumerate(open_links(path, {"stations": stations})):
        np.testing.assert_array_equal(recording.parts[0].read(0, 5).squeeze(), csi[:, place])


@pytest.mark.parametrize(
    ("change", "layout", "cause"),
    [
        ({"stations/2/channel": None}, None, "station '2': dataset 'channel' is missing"),
        ({"stations/10/time": None}, None, "station '10': dataset 'time' .* 4 snapshots"),
        ({"time": None, "tx_rotation": None, "true_position": None}, None, "'1' has no time"),
        ({"mobile": "up"}, None, "'mobile' is 'up': it must be rx or tx"),
        ({}, {"stations": {"11": {}}}, "no station '11'.*only 1, 2, 10"),
        ({}, {"tx": {"position": [0, 0, 0]}}, 'tx.position is given, but the mobile is "tx"'),
    ],
)
def test_faults_name_their_station(uplink, save, change, layout, cause):
    with pytest.raises(InputError, match=rf"campaign\.h5: .*{cause}"):
        open_links(save(uplink | change), layout)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[stations.a.tx]\npostion = [1, 2, 3]", r"\[stations.a\]: .*did you mean 'position'"),
        ("[stations.a]\nposition = [1, 2, 3]", r"did you mean it under \[tx\] or under \[rx\]"),
        ("[stations.a.localization]\nheight = 1", "unknown key 'localization'"),
        ("[[stations]]\nsource = 'a.h5'", r"write \[stations.NAME\]"),
        ("[stations.'a/b']", "without /"),
    ],
)
def test_mistakes_in_a_station_s_table(write, text, cause):
    with pytest.raises(InputError, match=cause):
        read_config(write("run.toml", text))


PATHS = """station,snapshot,delay_ns,aod_azimuth_deg,aod_elevation_deg,aoa_azimuth_deg,aoa_zenith_deg,doppler,rx_x,rx_y,rx_z
b,0,10,170,30,20,80,-5,1,2,3
'=a,0,,,,-40,100,,7,8,9
b,2,12,-100,-10,25,85,6,1,2,3
'=a,1,,,,-41,101,,7,8,9
"""  # noqa: E501
DEVIATIONS = 'mobile = "tx"\n[paths]\ndelay_std = 1\naod_std = 1\naoa_std = 2\ndoppler_std = 0.5\n'


def test_a_table_of_paths_with_stations_doppler_and_bearings(write):
    path, config = write("p.csv", PATHS), write("p.toml", DEVIATIONS)
    a, b = open_path_links(path, config=config)
    assert (a.link.name, list(a.link.time), b.link.name, list(b.link.time)) == (
        "=a",
        [0, 1],
        "b",
        [0, 2],
    )
    assert a.link.uplink
    assert (list(a.link.station.position[0]), list(b.link.station.position[1])) == (
        [7, 8, 9],
        [1, 2, 3],
    )
    assert np.isnan(a.table.column("delay")).all()
    assert not a.table.layout.doppler
    np.testing.assert_allclose(b.table.value[0, :6], [*np.radians([170, 60, 20, 80]), 1e-8, -5])
    assert b.table.std[0, b.table.layout.index("doppler")] == 0.5
    assert b.table.mirrors.tolist() == [[0, 0, 0], [1, 0, 0]]  # only departures point behind
    with pytest.raises(InputError, match="the stations =a, b"):
        read_path_csv(path, config=config)
    with pytest.raises(InputError, match="no path is of the station 'c'"):
        open_path_links(path, config=write("p.toml", DEVIATIONS + "[stations.c]"))


def test_a_misspelt_station_does_not_become_another(write):
    path = write("p.csv", PATHS.replace("b,2", "B.,2"))
    with pytest.raises(InputError, match=r"line [24]: the station is .*spell it as"):
        open_path_links(path, config=write("p.toml", DEVIATIONS))


@pytest.mark.parametrize(
    ("name", "encoding"), [("süd", "cp1252"), ("#2", "utf-8"), ("%5", "utf-16")]
)
def test_unusual_names_in_the_first_column(write, name, encoding):
    text = PATHS.replace("'=a", name) + "#b,3,12,-100,-10,25,85,6,1,2,3\n# b,4,,,,,,,,,\n#end"
    found = open_path_links(write("p.csv", text, encoding), config=write("p.toml", DEVIATIONS))
    assert {f.link.name: list(f.snapshot) for f in found} == {name: [0, 1], "b": [0, 2]}


def test_a_station_that_may_be_a_comment(write):
    with pytest.raises(InputError, match="line 3: '#a' may be a station or a comment"):
        open_path_links(write("p.csv", PATHS.replace("'=a", "#a")))


def test_unusual_names_of_groups(line, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for number, name in enumerate((b"#2", b"s\xf6d", b"s\xfcd")):
            group = file.require_group("stations").create_group(name)
            group.update(line[1] | {"tx_position": [number, 0, 0]})
    found = {r.name: r.link.station.position[0, 0] for r in open_links(tmp_path / "a.h5")}
    assert found == {"#2": 0, r"s\xf6d": 1, r"s\xfcd": 2}


def test_a_table_of_paths_for_each_station(write):
    write("a.csv", "time,delay,aoa_azimuth,aoa_zenith\n0.5,1e-8,0.1,1\n")
    write("b.csv", "time,tau,aoa_azimuth,aoa_zenith\n0.7,2e-8,0.2,1\n")
    log = write("poses.csv", "station,tx_x,tx_y,tx_z\na,1,1,1\nb,2,2,2\n")
    text = "[paths]\ndelay_std = 1e-9\naoa_std = 0.01\n[stations.a]\nsource = 'a.csv'\n"
    text += "[stations.b]\nsource = 'b.csv'\npaths.columns.delay = 'tau'\n"
    found = open_path_links(write("run.toml", text), log)
    facts = [
        (f.link.time[0], f.table.column("delay")[0], f.link.station.position[0, 0]) for f in found
    ]
    assert facts == [(0.5, 1e-8, 1), (0.7, 2e-8, 2)]


@pytest.mark.parametrize(
    ("name", "stations", "shape"),
    [
        ("bluetooth/breakroom.h5", 5, (1, 1, 4, 4, 37)),
        ("espargos/four_arrays.h5", 4, (1, 1, 4, 2, 53)),
    ],
)
def test_measured_campaigns(shared, name, stations, shape):
    found = open_links(shared / "measured" / name)
    assert [(r.sounder.shape, r.link.uplink) for r in found] == [(shape, True)] * stations
    assert len({tuple(r.link.station.position[0]) for r in found}) == stations
