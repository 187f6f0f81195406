import numpy as np
import pytest

from beamtrack.io.reading.recording import open_recording
from beamtrack.pipeline.errors import InputError

BARE = dict.fromkeys(["tx_position", "tx_rotation", "rx_rotation", "true_position"])


def turn(axis, angle):
    """A right-handed turn about a world axis, written out."""
    first, second = (axis + 1) % 3, (axis + 2) % 3
    matrix = np.eye(3)
    matrix[first, first] = matrix[second, second] = np.cos(angle)
    matrix[second, first], matrix[first, second] = np.sin(angle), -np.sin(angle)
    return matrix


def test_absent_poses(clean, save):
    recording = open_recording(save(clean | BARE | {"time": None}))
    assert recording.link.poses.tx_rotation is recording.link.poses.rx_rotation is None
    assert recording.true_position is None
    assert not recording.link.poses.tx_position.any()
    assert list(recording.link.poses.time) == list(range(6))


def test_euler_angles_quaternions_and_units(clean, save, reads_as, noise):
    angles = noise(6, 3).real
    half = angles[:, :1] / 2
    stored = {"ypr": np.degrees(angles), "q": np.c_[0 * half, np.sin(half), 0 * half, np.cos(half)]}
    stored |= dict(zip("xyz", 100 * clean["tx_position"].T, strict=True))
    layout = {
        "tx": {"euler": "ypr", "angle_unit": "deg", "position": [*"xyz"], "length_unit": "cm"},
        "rx": {"quaternion": "q", "quaternion_order": "xyzw", "world_to_array": True},
    }
    expected = {
        "tx_position": clean["tx_position"],
        "tx_rotation": [turn(2, a) @ turn(1, b) @ turn(0, c) for a, b, c in angles],
        "rx_rotation": [turn(1, -a) for a in angles[:, 0]],
    }
    reads_as(save(clean | BARE | stored), expected, layout)


def test_typed_poses_and_mounting(clean, save, reads_as):
    layout = {
        "tx": {"position": [1, 2, 3.5], "rotation": [[0.71, -0.71, 0], [0.71, 0.71, 0], [0, 0, 1]]},
        "rx": {"mounting": [90, 0, 0], "angle_unit": "deg"},
    }
    expected = {
        "tx_position": [[1, 2, 3.5]] * 6,
        "tx_rotation": [turn(2, np.pi / 4)] * 6,
        "rx_rotation": clean["rx_rotation"] @ turn(2, np.pi / 2),
    }
    reads_as(save(clean), expected, layout)


def test_single_bad_rows_do_not_stop_a_run(clean, save):
    clean["rx_rotation"][1], clean["rx_rotation"][2], clean["rx_rotation"][4] = np.nan, 0, 7
    time, clean["time"] = clean["time"], clean["time"] * [np.nan, 1, 1, np.nan, 1, 1]
    recording = open_recording(save(clean))
    assert list(np.isnan(recording.link.poses.rx_rotation).all(axis=(1, 2))) == [0, 1, 1, 0, 1, 0]
    np.testing.assert_allclose(recording.link.poses.time, time)
    assert any("first in row 4" in note for note in recording.notes)


def log_text(times, header="time,rx_yaw_deg,true_x,true_y,true_z"):
    """A receiver that turns through 180 degrees, where the logged yaw jumps."""
    rows = [
        f"{t:.3f},{(170 + 100 * (t - 10) + 180) % 360 - 180:.3f},{2 * t:.3f},1,0" for t in times
    ]
    return "\n".join([header, *rows])


def test_a_log_is_interpolated_the_short_way(clean, save, write, reads_as):
    time = clean["time"]
    expected = {
        "rx_rotation": [turn(2, np.radians(170 + 100 * (t - 10))) for t in time],
        "true_position": [[2 * t, 1, 0] for t in time],
        "tx_rotation": clean["tx_rotation"],
    }
    write("log.csv", log_text(np.arange(9.93, 10.4, 0.08)))
    reads_as(save(clean), expected, write("a.toml", '[poses]\nfile = "log.csv"'))
    layout = {
        "poses": {"file": write("own.csv", log_text(time, "Stamp,Psi,E,N,U")), "time": "stamp"},
        "rx": {"euler": ["psi"], "euler_axes": "Z", "angle_unit": "deg", "true_position": [*"ENU"]},
    }
    reads_as(save(clean), expected, layout)
    layout["poses"]["time_offset"] = -10
    reads_as(save(clean | {"time": time - 10}), expected, layout)


def test_a_log_is_not_stretched_over_gaps_or_past_its_ends(clean, save, write):
    path = write("log.csv", log_text(np.r_[10.02:10.11:0.01, 10.19:10.225:0.01]))
    recording = open_recording(save(clean), {"poses": {"file": path}})
    assert list(np.isnan(recording.link.poses.rx_rotation[:, 0, 0])) == [1, 0, 0, 1, 0, 1]
    assert any("3 of 6 snapshots" in note for note in recording.notes)
    bridged = open_recording(save(clean), {"poses": {"file": path, "max_gap": 0.1}})
    assert list(np.isnan(bridged.link.poses.rx_rotation[:, 0, 0])) == [1, 0, 0, 0, 0, 1]


def test_a_log_by_snapshot_may_bring_the_times(clean, save, write, reads_as):
    rows = [f"{n},{250 * n},{np.cos(n / 4)},0,0,{np.sin(n / 4)}" for n in (5, 0, 1, 2, 3, 4)]
    path = write("log.csv", "\n".join(["snapshot,time_ms,rx_qw,rx_qx,rx_qy,rx_qz", *rows]))
    expected = {"time": np.arange(6) / 4, "rx_rotation": [turn(2, n / 2) for n in range(6)]}
    reads_as(save(clean | {"time": None}), expected, {"poses": {"file": path}})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (log_text([1, 2, 3]), "gives no snapshot a pose.*time_offset"),
        (log_text([10, 10.2, 10.1]), "line 4: 'time' is 10.1, which is earlier"),
        (log_text([10, 11], "time,rx_yaw,a,b,c"), "line 2: 'rx_yaw' is 170.* radians"),
        (log_text([10, 11], "time,yaw,a,b,c"), "'rx_yaw' is missing"),
        ("snapshot,rx_yaw\n0,1\n0,2", "line 3: .* twice"),
        ("rx_yaw\n1\n2", "2 rows for 6 snapshots"),
        ("time,rx_qw,rx_qx,rx_qy,rx_qz\n10,1,1,1,1", "length 1"),
        ("time,rx_qw,rx_qx,rx_qy\n10,1,0,0", "'rx_qz' is missing"),
    ],
)
def test_faulty_logs(clean, save, write, text, cause):
    with pytest.raises(InputError, match=rf"log\.csv: .*{cause}"):
        open_recording(save(clean), {"poses": {"file": write("log.csv", text)}})


def test_a_timed_log_needs_timed_snapshots(clean, save, write):
    layout = {"poses": {"file": write("log.csv", log_text(range(6)))}}
    with pytest.raises(InputError, match="no clock"):
        open_recording(save(clean | {"time": None}), layout)
