"""What earlier releases wrote or read opens whole, and means what it meant."""

import json
import shutil
from dataclasses import asdict
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from beamtrack.io import (
    export_results,
    open_campaign,
    open_results,
    read_config,
    results_poses,
    results_table,
    write_results,
)
from beamtrack.io.results.dataset import results_settings
from beamtrack.workflows import evaluate_results, locate_paths, run_campaign, simulate_campaign

FILES = Path(__file__).parent / "files"
SECOND = FILES / "second"
PARAMETERS = ("aod_azimuth", "aod_zenith", "aoa_azimuth", "aoa_zenith", "delay")
CLEAR = slice(6)  # the snapshots with a line of sight


def assert_holds_the_file(campaign, name):
    with h5py.File(FILES / name) as file:
        assert len(file) >= 8
        for key, stored in {key: file[key][...] for key in file}.items():
            assert_allclose(campaign[key], stored, atol=1e-6 * abs(stored).max(), err_msg=key)
        for key in {"carrier_frequency", "element_spacing", "noise_variance"} & set(file.attrs):
            assert_allclose(campaign.attrs[key], file.attrs[key], err_msg=key)


@pytest.mark.parametrize("name", ["simulated.h5", "converted.h5"])
def test_a_campaign_opens_whole(name):
    assert_holds_the_file(open_campaign(FILES / name), name)


def test_a_layout_gives_the_same_campaign_and_settings():
    assert_holds_the_file(open_campaign(FILES / "layout.toml"), "converted.h5")
    now = json.loads(json.dumps(asdict(read_config(FILES / "layout.toml").settings)))
    then = json.loads(open_results(FILES / "lab_results.nc").attrs["settings"])
    assert now["origin"] == then.pop("origin")
    assert {group: {key: now[group][key] for key in then[group]} for group in then} == then


def test_a_scene_gives_the_same_campaign(tmp_path):
    simulate_campaign(FILES / "scene.toml", tmp_path / "again.h5")
    assert_holds_the_file(open_campaign(tmp_path / "again.h5"), "simulated.h5")


@pytest.mark.parametrize("name", ["plain_results.nc", "lab_results.nc", "second/plain_results.nc"])
def test_results_open_whole(name):
    results = open_results(FILES / name)
    with xr.open_dataset(FILES / name, engine="h5netcdf") as stored:
        for key, variable in stored.variables.items():
            xr.testing.assert_identical(results.variables[key], variable)
        del stored.attrs["format_version"]
        np.testing.assert_equal({key: results.attrs[key] for key in stored.attrs}, stored.attrs)
    table = results_table(results)
    deviations = np.concatenate([np.sqrt(table.covariance(k).diagonal()) for k in range(8)])
    assert_allclose(deviations[4::7], results["delay_std"], rtol=1e-6)
    assert_array_equal(results_poses(results).rx_rotation, results["rx_rotation"])


def test_results_give_their_tables_report_and_exports_again(tmp_path):
    results = open_results(FILES / "lab_results.nc")
    write_results(results, tmp_path)
    for name in ("trajectory", "paths"):
        then, now = pd.read_csv(FILES / f"lab_{name}.csv"), pd.read_csv(tmp_path / f"{name}.csv")
        pd.testing.assert_frame_equal(now[then.columns], then)
    assert "lab.h5" in (tmp_path / "report.html").read_text()
    files = export_results(results, tmp_path, to=["parquet", "mat", "tum", "geojson", "stonesoup"])
    assert {"paths.parquet", "results.mat", "map.geojson"} <= {path.name for path in files}


def test_results_and_truth_give_the_same_scores():
    then = json.loads((FILES / "scores.json").read_text())
    now = evaluate_results(FILES / "plain_results.nc", FILES / "simulated.truth.npz")
    assert {name: now[name] for name in then} == pytest.approx(then, rel=1e-4)


def test_a_run_finds_the_same_paths_and_positions(tmp_path):
    now = run_campaign(FILES / "layout.toml", tmp_path, workers=1)
    then = open_results(FILES / "lab_results.nc")
    assert_array_equal(now["path_count"], then["path_count"])
    for name in PARAMETERS:
        assert (abs(now[name] - then[name]) < 0.5 * then[f"{name}_std"]).all(), name
    assert (np.hypot(now.x - then.x, now.y - then.y) < then["ellipse_major"])[CLEAR].all()


@pytest.mark.parametrize("source", ["results", "path list"])
def test_paths_are_located_again(tmp_path, source):
    if source == "results":
        shutil.copy(FILES / "plain_results.nc", tmp_path / "results.nc")
        now = locate_paths(tmp_path, tmp_path / "again")
    else:
        now = locate_paths(FILES / "path_list.csv", tmp_path, config=FILES / "paths.toml")
    then = open_results(FILES / "plain_results.nc")
    assert (np.hypot(now.x - then.true_x, now.y - then.true_y)[CLEAR] < 0.2).all()


def test_a_campaign_of_version_2_opens_whole_with_its_calibration_and_settings():
    tree, then = open_campaign(SECOND / "settings.toml"), open_results(SECOND / "results.nc")
    assert read_config(SECOND / "settings.toml").settings == results_settings(then)
    with h5py.File(SECOND / "campaign.h5") as file, h5py.File(SECOND / "calibration.h5") as learned:
        assert file.attrs["format_version"] == 2 and set(file["stations"]) == {"gate", "north"}
        for name, group in list(file["stations"].items()):  # its iterator would lock Dask out
            link, own = tree[f"stations/{name}"], learned[f"stations/{name}"]
            assert link.attrs["mobile"] == "tx" and "port_gain_rx" in own
            assert_allclose(link.attrs["pointing_std"], own["pointing_std"])
            assert_allclose(link["port_gain_rx"].values.ravel(), own["port_gain_rx"])
            for key in list(group):
                moved = [0, 0, 0.01] if (name, key) == ("gate", "rx_position") else 0
                assert_allclose(link[key], group[key][...] + moved, atol=1e-9, err_msg=key)


def test_results_of_version_2_open_whole_and_give_their_tables_again(tmp_path):
    results = open_results(SECOND / "results.nc")
    with xr.open_dataset(SECOND / "results.nc", engine="h5netcdf") as stored:
        assert stored.attrs["format_version"] == 2
        for key, variable in stored.variables.items():
            xr.testing.assert_identical(results.variables[key], variable)
        tables = [results_table(results, name) for name in ("gate", "north")]
        assert_array_equal(np.concatenate([t.correlation for t in tables]), stored["correlation"])
    write_results(results, tmp_path)
    for name in ("paths.csv", "stations.csv"):
        then, now = pd.read_csv(SECOND / name), pd.read_csv(tmp_path / name)
        pd.testing.assert_frame_equal(now[then.columns], then)


@pytest.mark.parametrize(("job", "source"), [(run_campaign, "settings.toml"), (locate_paths, "")])
def test_files_of_version_2_give_the_same_positions(job, source):
    now, then = job(SECOND / source, workers=1), open_results(SECOND / "results.nc")
    assert (np.hypot(now.x - then.x, now.y - then.y) < then["ellipse_major"]).all()
