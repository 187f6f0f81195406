"""Times and pose logs as recorders write them."""

from datetime import UTC, datetime, timedelta, timezone

import h5py
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from beamtrack.io.reading.config.layout import TimeLayout
from beamtrack.io.reading.containers.named_arrays import ArrayStore, array_entry
from beamtrack.io.reading.poses.times import read_time
from beamtrack.io.reading.recording import open_recording
from beamtrack.pipeline.errors import InputError

EPOCH = 1_740_000_000
LOGGED = 0.1 * np.arange(-1, 9)  # s after EPOCH; the yaw in rad is the same number


@pytest.fixture
def timed(line, save):
    """A recording whose seven snapshots lie between the log's rows."""
    return save(line[1] | {"time": EPOCH + 0.05 + 0.1 * np.arange(7)})


def check_yaw(recording, end="mobile"):
    yaw = Rotation.from_matrix(getattr(recording.link, end).rotation).as_euler("ZYX")[:, 0]
    np.testing.assert_allclose(yaw, 0.05 + 0.1 * np.arange(7), atol=1e-5)


def moment(seconds, zone=UTC):
    return datetime.fromtimestamp(EPOCH + seconds, zone)


@pytest.mark.parametrize(("unit", "factor"), [("milli", 10**3), ("micro", 10**6), ("nano", 10**9)])
def test_unix_time_in_a_smaller_unit(line, save, unit, factor):
    stamps = EPOCH * factor + factor // 10 * np.arange(7)
    recording = open_recording(save(line[1] | {"time": stamps}))
    np.testing.assert_allclose(recording.link.time - EPOCH, 0.1 * np.arange(7), atol=1e-6)
    assert any(f"Unix time in {unit}" in note for note in recording.notes)
    stated = open_recording(save(line[1] | {"time": stamps}), {"time": {"unit": "s"}})
    assert stated.link.time[0] == stamps[0]


def test_dates_in_a_recording(line, save, tmp_path):
    texts = [moment(0.1 * n).isoformat() for n in range(7)]
    dates = np.array([text.removesuffix("+00:00") for text in texts], "datetime64[us]")
    np.savez(tmp_path / "a.npz", **line[1], time=dates)
    for path in (save(line[1] | {"time": texts}), tmp_path / "a.npz"):
        np.testing.assert_allclose(
            open_recording(path).link.time - EPOCH, 0.1 * np.arange(7), atol=1e-6
        )


@pytest.mark.parametrize("step", [0.2, 0.23, 0.011, 0.7])
def test_a_coarse_clock(save, noise, step):
    true = 0.37 + step * np.arange(round(8 / step))
    true[len(true) // 2 :] += 30.4  # a pause
    stored = {"channel": noise(len(true), 1, 1, 2), "frequency": [0, 1e6]}
    recording = open_recording(save(stored | {"time": EPOCH + np.floor(true)}))
    assert abs(recording.link.time - EPOCH - true).max() < 1.2 * step
    assert any("too coarse" in note for note in recording.notes)


@pytest.mark.parametrize(
    ("heading", "stamp"),
    [
        ("time", lambda t: moment(t).strftime("%Y-%m-%dT%H:%M:%S.%fZ")),
        ("Time", lambda t: str(moment(t, timezone(timedelta(hours=-5))))),
        ("DateTime", lambda t: moment(t).strftime("%Y-%m-%d %H:%M:%S.%f")),
        ("timestamp", lambda t: EPOCH + t),
        ("#timestamp [ns]", lambda t: EPOCH * 10**9 + round(1e9 * t)),
        ("stamp", lambda t: EPOCH * 1000 + round(1e3 * t)),
    ],
)
def test_a_log_s_times(timed, write, heading, stamp):
    log = write("log.csv", f"{heading},rx_yaw\n" + "".join(f"{stamp(t)},{t}\n" for t in LOGGED))
    recording = open_recording(timed, {"poses": {"file": log}})
    check_yaw(recording)
    assert any("name no zone" in note for note in recording.notes) == (heading == "DateTime")


def test_a_row_for_each_snapshot_beside_another_clock(timed, write):
    log = write("log.csv", "stamp,rx_yaw\n" + "".join(f"{n},{0.05 + 0.1 * n}\n" for n in range(7)))
    check_yaw(open_recording(timed, {"poses": {"file": log}}))


def test_a_date_that_could_be_read_two_ways(timed, write):
    log = write("log.csv", "stamp,rx_yaw\n01/02/2025 10:00:00,0\n01/02/2025 10:00:01,0\n")
    with pytest.raises(InputError, match=r"line 2: .*as in 2025-03-01T12"):
        open_recording(timed, {"poses": {"file": log}})


@pytest.mark.parametrize("header", ["", "# trajectory\n# timestamp tx ty tz qx qy qz qw\n"])
@pytest.mark.parametrize("mobile", ["rx", "tx"])
def test_a_tum_trajectory(timed, write, header, mobile):
    rows = "".join(f"{EPOCH + t} {t} 2 1.5 0 0 {np.sin(t / 2)} {np.cos(t / 2)}\n" for t in LOGGED)
    recording = open_recording(
        timed, {"mobile": mobile, "poses": {"file": write("a.txt", header + rows)}}
    )
    check_yaw(recording)
    np.testing.assert_allclose(recording.true_position[1], [0.15, 2, 1.5], atol=1e-5)
    assert recording.link.station.rotation is None


def test_a_reference_leaves_the_recorded_rotations_alone(timed, write):
    rows = "".join(f"{EPOCH + t} {t} 2 1.5 0 0 {np.sin(t)} {np.cos(t)}\n" for t in LOGGED)
    log = {"poses": {"file": write("a.tum", rows)}}
    typed = open_recording(timed, log | {"rx": {"euler": [0, 0, 0], "angle_unit": "deg"}})
    with h5py.File(timed, "a") as file:
        file["rx_rotation"] = np.eye(3)
    for recording in (typed, open_recording(timed, log)):
        np.testing.assert_allclose(recording.link.mobile.rotation - np.eye(3), 0)
        np.testing.assert_allclose(recording.true_position[1], [0.15, 2, 1.5], atol=1e-5)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        (
            "#timestamp [ns],p_RS_R_x [m],p_RS_R_y [m],p_RS_R_z [m],q_RS_w [],q_RS_x [],q_RS_y [],q_RS_z []",  # noqa: E501
            "{ns},{x},2,1.5,{w},0,0,{z}",
        ),
        (
            "#timestamp, p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], q_RS_w [], q_RS_x [], q_RS_y [], q_RS_z [], v_RS_R_x [m s^-1]",  # noqa: E501
            "{ns},{x},2,1.5,{w},0,0,{z},7",
        ),
        ("# t x y z qw qx qy qz", "{t} {x} 2 1.5 {w} 0 0 {z}"),
        ("# format: time[s] px py pz q_w q_x q_y q_z\n# lap 2", "{t}\t{x}\t2\t1.5\t{w}\t0\t0\t{z}"),
        ("% t x y z q0 q1 q2 q3", "{t} {x} 2 1.5 {w} 0 0 {z}"),
        ("# t x y z q1 q2 q3 q0", "{t} {x} 2 1.5 0 0 {z} {w}"),
        ("# t x y z w x y z", "{t} {x} 2 1.5 {w} 0 0 {z}"),
        ("# t x y z x y z w", "{t} {x} 2 1.5 0 0 {z} {w}"),
        ("# stamp east north up quatW quatX quatY quatZ", "{t} {x} 2 1.5 {w} 0 0 {z}"),
        ("# Time qx qy qz qw x y (mm) z_cm", "{t} 0 0 {z} {w} {x} 2000 150"),
        ("# t pos.x pos.y pos.z orientation.w orientation.x orientation.y orientation.z", "{t} {x} 2 1.5 {w} 0 0 {z}"),  # noqa: E501
    ],
)  # fmt: skip
def test_a_trajectory_in_the_order_of_its_header(timed, write, header, row):
    rows = (
        row.format(t=EPOCH + t, ns=round(1e9 * (EPOCH + t)), x=t, w=np.cos(t / 2), z=np.sin(t / 2))
        for t in LOGGED
    )
    recording = open_recording(
        timed, {"poses": {"file": write("a.csv", "\n".join([header, *rows]))}}
    )
    check_yaw(recording)
    np.testing.assert_allclose(recording.true_position[1], [0.15, 2, 1.5], atol=1e-5)


def test_a_quaternion_that_is_numbered_from_one(timed, write):
    log = write("a.txt", f"# t x y z q1 q2 q3 q4\n{EPOCH} 0 0 0 1 0 0 0\n")
    with pytest.raises(InputError, match="leaves the order of the quaternion open"):
        open_recording(timed, {"poses": {"file": log}})


@pytest.mark.parametrize("times", [LOGGED, LOGGED[:1]])
def test_two_things_logged_at_each_time(timed, write, times):
    rows = "".join(f"{EPOCH + t},{n},{t},{5 * n},0,0\n" for t in times for n in (1, 2))
    log = write("log.csv", "time,anchor,rx_yaw,tx_x,tx_y,tx_z\n" + rows)
    with pytest.raises(InputError, match=r"line 3: .*repeated with another tx_position.*'station'"):
        open_recording(timed, {"poses": {"file": log}})


def test_repeated_rows_and_a_log_s_coarse_clock(timed, write):
    twice = write("a.csv", "time,rx_yaw\n" + "".join(2 * f"{EPOCH + t},{t}\n" for t in LOGGED))
    check_yaw(open_recording(timed, {"poses": {"file": twice}}))
    rows = "".join(f"{EPOCH + np.floor(t)},{t}\n" for t in np.arange(-2.95, 3, 0.1))
    check_yaw(open_recording(timed, {"poses": {"file": write("b.csv", "time,rx_yaw\n" + rows)}}))


def test_the_sheets_of_a_workbook(timed, tmp_path):
    """A hidden sheet does not count, and the visible ones follow one another."""
    workbook = pytest.importorskip("openpyxl").Workbook()
    for row in (["time", "rx_yaw"], *([EPOCH + t, 1] for t in LOGGED)):
        workbook.active.append(row)
    old, first, second = workbook.active, workbook.create_sheet("a"), workbook.create_sheet("b")
    for row in (["time", "rx_yaw"], *([EPOCH + t, t] for t in LOGGED[:4])):
        first.append(row)
    for row in (["rx_yaw", "time", "remark"], *([str(t), EPOCH + t] for t in LOGGED[4:])):
        second.append(row)
    old.sheet_state, workbook.active = "hidden", 1
    layout = {"poses": {"file": (path := tmp_path / "log.xlsx")}}
    workbook.save(path)
    check_yaw(open_recording(timed, layout))
    for cell, text, cause in (
        ("A3", "north", "line 3 of the sheet 'b': 'rx_yaw' is 'north'"),
        ("A1", "tx_yaw", "the sheets 'a' and 'b' have different columns"),
    ):
        second[cell] = text
        workbook.save(path)
        with pytest.raises(InputError, match=cause):
            open_recording(timed, layout)


def test_a_workbook(timed, write, tmp_path):
    workbook = pytest.importorskip("openpyxl").Workbook()
    workbook.active.append(["Notes on the day"])
    sheet = workbook.create_sheet()
    for row in (["Drive 3"], [], ["Time", "RX yaw (deg)", "remark"]):
        sheet.append(row)
    for t in LOGGED:
        sheet.append([moment(t).replace(tzinfo=None), np.degrees(t), *["two\nlines"] * int(t < 0)])
    workbook.save(path := tmp_path / "log.xlsx")
    check_yaw(open_recording(timed, {"poses": {"file": path}}))
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(InputError, match=r"log\.xlsx: .*damaged"):
        open_recording(timed, {"poses": {"file": path}})


@pytest.mark.parametrize(
    ("columns", "degree", "metre"),
    [
        (["lat", "lon", "alt"], 1, 1),
        (["Longitude (deg)", "Latitude (deg)", "h"], 1, 1),
        (["lat (rad)", "lon (rad)", "alt (mm)"], np.pi / 180, 1000),
        (["Lat (°N)", "Lon (°E)", "alt (ft MSL)"], 1, 1 / 0.3048),
        (["LatitudeDegrees", "LongitudeDegrees", "AltitudeMeters"], 1, 1),
        (["gpsLatRad", "gpsLonRad", "alt_ft"], np.pi / 180, 1 / 0.3048),
    ],
)
def test_geodetic_positions(timed, write, columns, degree, metre):
    """At the equator, a degree is 111,319.5 m to the east and 110,574.3 m to the north."""
    way = 1 if "lat" in columns[0].lower() else -1
    rows = [
        (EPOCH + t, *(1e-4 * t * degree, (10 + 2e-4) * degree)[::way], 103 * metre) for t in LOGGED
    ]
    log = write(
        "log.csv", "\n".join(",".join(map(str, row)) for row in [("time", *columns), *rows])
    )
    layout = {"poses": {"file": log}, "rx": {"true_position": columns}}
    layout["tx"] = {"position": [0, 10, 108], "geodetic": True}
    recording = open_recording(timed, layout | {"origin": [0, 10, 100]})
    np.testing.assert_allclose(recording.true_position[1], [22.2639, 1.6586, 3], atol=1e-3)
    np.testing.assert_allclose(recording.link.station.position[0], [0, 0, 8], atol=1e-6)
    with pytest.raises(InputError, match=r"latitude.*origin"):
        open_recording(timed, layout)
    with pytest.raises(InputError, match="near the origin"):
        open_recording(timed, layout | {"origin": [48, 11, 100]})


def test_the_units_of_stored_positions(line, save):
    path = save(line[1] | {"tx_position": [1500, 0, 0]})
    with h5py.File(path, "r+") as file:
        file["tx_position"].attrs["units"] = "mm"
    assert open_recording(path).link.station.position[0, 0] == 1.5


def test_a_counter_that_overflows_is_continued():
    true = 60_000 + 700 * np.arange(120)
    store, notes = ArrayStore("test", [array_entry("time", true.astype(np.uint16))]), []
    np.testing.assert_allclose(read_time(store, TimeLayout(unit="ms"), 120, notes), true / 1000)
    assert "16-bit counter" in notes[0]
