import json
import shutil
import subprocess

import numpy as np
import pandas as pd
import pymap3d
import pytest
import scipy.io
import shapely.geometry
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

from beamtrack.io.exports.formats import export_results
from beamtrack.io.results.columns import covariances, vectors
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.settings import Settings
from beamtrack.workflows.cli import main

ORIGIN = (-33.86, 151.21, 40.0)
FIXED = np.arange(12) != 4


def test_parquet_holds_the_csv_tables_with_units(results, folder, tmp_path):
    import pyarrow.parquet

    for path in export_results(results, tmp_path, to="parquet"):
        expected = pd.read_csv(folder / f"{path.stem}.csv")
        pd.testing.assert_frame_equal(pd.read_parquet(path), expected, check_dtype=False)
    schema = pyarrow.parquet.read_schema(tmp_path / "paths.parquet")
    assert schema.field("delay").metadata[b"units"] == b"s"


def test_scipy_reads_complex_gains(results, tmp_path):
    (path,) = export_results(results, tmp_path, to="mat")
    loaded = scipy.io.loadmat(path, simplify_cells=True)
    assert_array_equal(loaded["paths"]["gain"], results["gain_real"] + 1j * results["gain_imag"])
    assert list(loaded["trajectory"]["status"]) == list(results["status"].values)


@pytest.mark.skipif(not shutil.which("octave"), reason="Octave is not installed")
def test_octave_reads_the_mat_file(results, tmp_path):
    export_results(results, tmp_path, to="mat")
    script = "load results.mat; printf('%.17g ', imag(paths.gain(2)), size(trajectory.x), "
    script += "sum(strcmp(trajectory.status, 'ok')))"
    command = ["octave", "--no-gui", "--norc", "--quiet", "--eval", script]
    printed = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    assert list(map(float, printed.split())) == [results["gain_imag"].values[1], 12, 1, 11]


def test_evo_finds_the_same_rmse(results, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))  # evo writes its settings when it is imported
    from evo.core import metrics, sync
    from evo.tools.file_interface import read_tum_trajectory_file

    export_results(results.assign(heading=results["fit"] * 0.5), tmp_path, to="tum")
    truth, found = (
        read_tum_trajectory_file(tmp_path / f"{n}.tum") for n in ("truth", "trajectory")
    )
    assert found.num_poses == 11 and found.check()[0]
    assert_allclose(found.get_orientations_euler(), [[0, 0, 0.5]] * 11, atol=1e-8)
    error = metrics.APE(metrics.PoseRelation.translation_part)
    error.process_data(sync.associate_trajectories(truth, found))
    squares = ((vectors(results) - vectors(results, "true_")) ** 2).sum(1)
    assert_allclose(error.get_all_statistics()["rmse"], np.sqrt(np.nanmean(squares)), rtol=1e-5)


def test_stone_soup_reads_the_track_with_whole_covariances(results, tmp_path):
    from stonesoup.reader.generic import CSVTrackReader

    export_results(results, tmp_path, to="stonesoup")
    reader = CSVTrackReader(
        path=tmp_path / "stonesoup.csv",
        state_vector_fields=("x", "y", "z"),
        time_field="time",
        timestamp=True,
        track_id_field="track_id",
        default_covar=np.zeros((3, 3)),
        covar_fields_index={f"cov_{'xyz'[i]}{'xyz'[j]}": (i, j) for i, j in np.ndindex(3, 3)},
    )
    (track,) = {track for _, tracks in reader for track in tracks}
    assert_array_equal([state.state_vector.ravel() for state in track], vectors(results)[FIXED])
    assert_array_equal([state.covar for state in track], covariances(results)[FIXED])


def geojson_layers(results, folder, origin=None):
    """The shapes of each layer, all valid and within the longitudes of RFC 7946."""
    (path,), layers = export_results(results, folder, to="geojson", origin=origin), {}
    for feature in json.loads(path.read_text(), parse_constant=pytest.fail)["features"]:
        shape = shapely.geometry.shape(feature["geometry"])
        assert shape.is_valid and -180 <= shape.bounds[0] <= shape.bounds[2] <= 180
        layers.setdefault(feature["properties"]["layer"], []).append(shape)
    return layers


@pytest.mark.parametrize("side", [1, -1])
def test_what_crosses_the_antimeridian_is_cut_there(results, tmp_path, side):
    whole = geojson_layers(results, tmp_path, (10, 0, 0))
    # The seventh position and its ellipse then lie on the antimeridian.
    longitude = 180 - whole["position"][6].x + 1e-10
    cut = geojson_layers(results.assign(x=side * results["x"]), tmp_path, (10, side * longitude, 0))
    for layer, size in (("trajectory", "length"), ("ellipse", "area")):
        assert sum(shape.geom_type.startswith("Multi") for shape in cut[layer]) == 1
        sizes = [[getattr(shape, size) for shape in each[layer]] for each in (cut, whole)]
        assert_allclose(*sizes, rtol=2e-3)
    assert all(part.exterior.is_ccw for part in cut["ellipse"][6].geoms)


def test_an_ellipse_round_a_pole_is_closed_through_it(results, tmp_path):
    centred = results.assign({axis: results[axis] - results[axis][0] for axis in "xy"})
    cap = geojson_layers(centred.assign(x=centred["x"] + 1e-5), tmp_path, (-90, 0, 0))["ellipse"][0]
    assert cap.bounds[:3] == (-180, -90, 180) and cap.bounds[3] < -89.99999 and cap.exterior.is_ccw


def test_stations_and_landmarks_reach_every_export(network, tmp_path):
    export_results(network, tmp_path, to=["parquet", "mat", "tum", "geojson"], origin=ORIGIN)
    names = network["station_name"].values.tolist()
    loaded = scipy.io.loadmat(tmp_path / "results.mat", simplify_cells=True)
    for table in ("stations", "landmarks"):
        assert pd.read_parquet(tmp_path / f"{table}.parquet")["station"].tolist() == names
        assert list(loaded[table]["station"]) == names
    assert set(loaded["paths"]["gain_hh"][loaded["paths"]["station"] == names[1]]) == {0.5j}
    assert_allclose(np.loadtxt(tmp_path / "trajectory.tum")[0, 4:], [0, 0, 0.5**0.5, 0.5**0.5])
    features = json.loads((tmp_path / "map.geojson").read_text())["features"]
    for layer, prefix in (("base_station", "station_"), ("landmark", "landmark_")):
        own = [each for each in features if each["properties"]["layer"] == layer]
        assert [each["properties"]["station"] for each in own] == names
        longitude, latitude, height = np.transpose([f["geometry"]["coordinates"] for f in own])
        local = pymap3d.geodetic2enu(latitude, longitude, height, *ORIGIN)
        assert_allclose(np.transpose(local), vectors(network, prefix), atol=1e-5)


@pytest.mark.parametrize("origin", [ORIGIN, (10.0, 179.9972, 0.0)])
def test_shapely_reads_valid_ellipses_of_the_right_size(invent, tmp_path, origin):
    results = invent(settings=Settings(origin=origin))
    layers = geojson_layers(results, tmp_path)
    assert max(shape.length for shapes in layers.values() for shape in shapes) < 0.01
    counts = [len(layers[name]) for name in ("trajectory", "position", "ellipse", "bounce_point")]
    assert counts == [2, 11, 11, 11]
    ring = layers["ellipse"][0].exterior
    longitude, latitude, height = np.array(ring.coords).T
    local = np.transpose(pymap3d.geodetic2enu(latitude, longitude, height, *origin))
    offset = (local - vectors(results)[0])[:, :2]
    squared = np.sum(offset @ np.linalg.inv(covariances(results)[0, :2, :2]) * offset, axis=1)
    assert ring.is_ccw
    assert_allclose(squared, 5.991, rtol=0.005)


def test_the_command_writes_nothing_unless_it_can_write_everything(folder, tmp_path):
    def export(*options):
        return CliRunner().invoke(main, ["export", str(folder), "-o", str(tmp_path), *options])

    refused = export("--to", "tum,geojson")
    assert refused.exit_code == 2 and "--origin" in refused.output
    assert "choose from parquet" in export("--to", "xlsx").output
    assert "origin is" in export("--to", "geojson", "--origin", "151", "-33", "0").output
    assert not list(tmp_path.iterdir())
    for _ in range(2):
        assert (
            export("--to", "tum", "--to", "geojson", "--origin", *map(str, ORIGIN)).exit_code == 0
        )
    (tmp_path / "results.mat").write_text("mine")
    assert export("--to", "mat").exit_code == 2
    assert (tmp_path / "results.mat").read_text() == "mine"


def test_sparse_results_export_or_say_why_not(sparse_results, tmp_path):
    export_results(sparse_results, tmp_path, to=["parquet", "mat"])
    assert len(pd.read_parquet(tmp_path / "paths.parquet")) == sparse_results.sizes["path"]
    if np.isnan(sparse_results["x"]).all():
        with pytest.raises(InputError, match="no position"):
            export_results(sparse_results, tmp_path, to="tum")
    else:
        (path,) = export_results(sparse_results, tmp_path, to="geojson", origin=ORIGIN)
        assert json.loads(path.read_text(), parse_constant=pytest.fail)["features"]
