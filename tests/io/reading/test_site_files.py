"""Floor plans, and the odometry and marks of a pose log."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pymap3d import enu2geodetic

from beamtrack.io import open_campaign, read_floor_plan, write_campaign
from beamtrack.io.reading.recording import open_recording
from beamtrack.pipeline.errors import InputError

ORIGIN = (48.1, 11.5, 520.0)
ROOM = [[0, 0], [8, 0], [8, 5], [0, 0]]
TIME = 0.1 * np.arange(7)


def test_a_table_of_walls(write):
    text = "Hall 3\nX1 (mm);Y1 (mm);X2 (mm);Y2 (mm);Height;Std (cm)\n0;0;8000;0;2,5;\n"
    walls = read_floor_plan(write("plan.csv", text + "1;1;1;1;;\n8000;0;8000;5000;;2\n"))
    assert walls == ((0, 0, 8, 0, 2.5, None), (8, 0, 8, 5, None, 0.02))


@pytest.mark.parametrize("geodetic", [False, True])
def test_geojson_in_metres_or_on_the_earth(write, geodetic):
    ring = [enu2geodetic(*p, 0, *ORIGIN)[1::-1] for p in ROOM] if geodetic else ROOM
    shapes = [("MultiPolygon", [[ring]]), ("LineString", ring[:2]), ("MultiPoint", ring)]
    features = [
        {
            "type": "Feature",
            "properties": {"Height": "3"},
            "geometry": {"type": t, "coordinates": c},
        }
        for t, c in shapes
    ]
    file = write("plan.geojson", json.dumps({"type": "FeatureCollection", "features": features}))
    expected = [[0, 0, 8, 0, 3], [8, 0, 8, 5, 3], [8, 5, 0, 0, 3], [0, 0, 8, 0, 3]]
    assert_allclose([wall[:5] for wall in read_floor_plan(file, ORIGIN)], expected, atol=1e-4)
    if geodetic:
        with pytest.raises(InputError, match=r"longitude 11\.50000.*origin = "):
            read_floor_plan(file)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.csv", "x1,y1,x2\n0,0,1\n", "'y2' is missing.*a row for each wall"),
        ("a.csv", "x1,y1,x2,y2\n0,0,1,1\n0,,1,1\n", "line 3: 'y1' is empty.*fill it in"),
        ("a.csv", "x1,y1,x2,y2,std\n0,0,1,1,0\n", "line 2.*make it positive"),
        ("a.json", '{"type": "LineString",\n"coordinates": [[0, 0] [1, 1]]}', "line 2.*export it"),
        ("a.json", '{"type": "Point", "coordinates": [0, 0]}', "no wall"),
    ],
)
def test_an_unusable_plan(write, name, text, message):
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        read_floor_plan(write(name, text))


@pytest.fixture
def aids(line, save, write):
    def read(text):
        layout = {"poses": {"file": write("log.csv", text)}}
        return open_recording(save(line[1] | {"time": TIME}), layout).link.aids

    return read


@pytest.mark.parametrize("by", ["time", "snapshot", "row"])
def test_a_speed_is_summed_to_the_snapshots(aids, by):
    time = np.arange(-10, 70) / 100 if by == "time" else TIME
    rows = (f"{t if by == 'time' else n},{3.6 * (2 + t)},0.36\n" for n, t in enumerate(time))
    found = aids(f"{by},odometry_speed (km/h),odometry_std (km/h)\n" + "".join(rows))
    assert_allclose(found.distance - found.distance[0], 2 * TIME + TIME**2 / 2, atol=1e-9)
    assert_allclose(np.diff(found.variance), 0.1**2 * 0.1 * (time[1] - time[0]))


def test_marks_go_to_the_nearest_snapshot(aids):
    found = aids("time,mark_x,mark_y,mark_std\n0.12,1,2,\n0.3,,,\n0.49,3,4,0.1\n9,5,6,\n")
    rows = np.c_[found.mark_x, found.mark_y, found.mark_z, found.mark_std, found.mark_lag]
    assert_allclose(rows[[1, 5]], [[1, 2, np.nan, 0.02, 0.02], [3, 4, np.nan, 0.1, -0.01]])
    assert np.isnan(np.delete(rows, [1, 5], axis=0)).all()


def test_a_references_columns_are_no_aids(aids):
    assert not aids("time,true_x,true_y,true_z,speed\n0,0,0,0,1\n1,1,0,0,1\n").columns


def test_a_campaign_file_keeps_them(line, save, write, tmp_path):
    layout = {"poses": {"file": write("log.csv", "time,odometry_speed\n0,1\n1,1\n")}}
    write_campaign(open_campaign(save(line[1] | {"time": TIME}), layout), tmp_path / "new.h5")
    assert_allclose(open_recording(tmp_path / "new.h5").link.aids.distance, TIME)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,odometry_x\n0,0\n1,1\n", "'odometry_y' is missing"),
        ("time,odometry_speed\n5,1\n6,1\n", "covers no snapshot.*time_offset"),
        ("time,odometry_speed (rpm)\n0,1\n1,1\n", "unit that is not one of m/s"),
        ("time,mark_x,mark_y\n0,1,1\n0.2,1,\n", "line 3: 'mark_y' is empty.*fill it in"),
    ],
)
def test_an_unusable_log(aids, text, message):
    with pytest.raises(InputError, match=f"log.csv: .*{message}"):
        aids(text)
