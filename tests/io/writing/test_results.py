import gzip
import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from beamtrack.io import open_results, results_poses, results_table, write_results
from beamtrack.io.results.dataset import results_settings
from beamtrack.io.results.summary import summarize, warnings
from beamtrack.io.storage import netcdf
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.settings import LinkBudget, LocalizationSettings, Settings

TRAJECTORY = "snapshot time status x y z cov_xx cov_xy cov_xz cov_yy cov_yz cov_zz ellipse_major"
TRAJECTORY += " ellipse_minor ellipse_angle smooth_x smooth_y smooth_z"
ESTIMATED = ("delay", "aod_azimuth", "aod_zenith", "aoa_azimuth", "aoa_zenith")


@pytest.mark.parametrize("engine", ["h5netcdf", "netcdf4"])
def test_plain_xarray_reads_what_was_written(results, folder, engine):
    with xr.open_dataset(folder / "results.nc", engine=engine) as plain:
        xr.testing.assert_identical(plain, results)


def test_every_variable_is_real_and_described(results):
    assert results.attrs["Conventions"].startswith("CF-")
    for name, variable in results.variables.items():
        assert variable.attrs["long_name"], name
        assert variable.dtype.kind == "U" or (
            variable.dtype.kind in "iuf" and variable.attrs["units"]
        )
    assert results["path_count"].attrs["sample_dimension"] == "path"


def test_the_pipelines_types_come_back(parts, folder):
    table, _, poses, _ = parts()
    opened = open_results(folder)
    back = results_table(opened)
    for snapshot in (0, 4, 11):
        assert_array_equal(back.covariance(snapshot), table.covariance(snapshot))
    for name in ("status", "value", "cosine", "cosine_std", "flags", "delay_period", "folded"):
        assert_array_equal(getattr(back, name), getattr(table, name))
    assert_array_equal(results_poses(opened).rx_rotation, poses.rx_rotation)


def test_lazy_results_are_written_in_pieces_over_its_own_file(
    folder, results, tmp_path, monkeypatch
):
    shutil.copytree(folder, tmp_path / "copy")
    monkeypatch.setattr(netcdf, "PIECE_BYTES", 1000)
    monkeypatch.setattr("beamtrack.io.results.files.LAZY_BYTES", 0)
    write_results(open_results(tmp_path / "copy"), tmp_path / "copy")
    xr.testing.assert_identical(open_results(tmp_path / "copy" / "results.nc"), results)


def test_the_settings_come_back(invent):
    settings = Settings(
        localization=LocalizationSettings(clock="unknown", height=1.5),
        link=LinkBudget(symbol_energy=1, noise_density=2),
        origin=(48.1, 11.5, 500),
    )
    assert results_settings(invent(settings=settings)) == settings


def test_csv_files_keep_the_contract_and_every_digit(parts, folder):
    table, localization, _, _ = parts()
    trajectory, paths = (
        pd.read_csv(folder / f"{name}.csv", engine="pyarrow") for name in ("trajectory", "paths")
    )
    assert list(trajectory)[:18] == TRAJECTORY.split()
    assert_array_equal(trajectory[["x", "y", "z"]], localization.fixes.position)
    assert_array_equal(trajectory["cov_yz"], localization.fixes.covariance[:, 1, 2])
    assert (folder / "trajectory.csv").read_text().splitlines()[5].startswith("4,0.2,no_paths,,,")
    assert list(paths)[:4] == ["snapshot", "time", "track", "kind"]
    order = [4, 0, 1, 2, 3]
    assert_array_equal(paths[list(ESTIMATED)], table.value[:, order])
    assert_array_equal(paths[[f"{name}_std" for name in ESTIMATED]], table.std[:, order])
    assert_allclose(paths["gain_std"] ** 2, (table.std[:, 5:] ** 2).sum(1))
    assert_allclose(
        10 ** (paths["power_db"] / 10), paths["gain_real"] ** 2 + paths["gain_imag"] ** 2
    )
    assert paths[["outside_sector", "ambiguous_delay", "ambiguous_angle"]].sum().tolist() == [
        11,
        0,
        11,
    ]


def test_tracks_are_summarized_with_the_campaigns_indices(parts, results_dataset, tmp_path):
    table, localization, poses, _ = parts(failed=(0,))
    index = 100 + 10 * np.arange(12)
    write_results(results_dataset(table, localization, poses, Settings(), snapshot=index), tmp_path)
    tracks, paths = pd.read_csv(tmp_path / "tracks.csv"), pd.read_csv(tmp_path / "paths.csv")
    assert tracks["kind"].tolist() == ["direct", "single", "other"]
    assert set(zip(tracks["first_snapshot"], tracks["last_snapshot"], strict=True)) == {(110, 210)}
    assert_allclose(tracks["lifetime"], 0.5)
    power = (10 ** (paths["power_db"] / 10)).groupby(paths["track"]).mean()
    assert_allclose(tracks["power_db"], 10 * np.log10(power))


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_sparse_results_are_written_and_read(sparse_results, tmp_path):
    write_results(sparse_results, tmp_path)
    xr.testing.assert_identical(open_results(tmp_path), sparse_results)
    with xr.open_dataset(tmp_path / "results.nc", engine="netcdf4") as plain:
        assert plain.sizes == sparse_results.sizes
    assert len(pd.read_csv(tmp_path / "paths.csv")) == sparse_results.sizes["path"]
    assert "nan" not in " ".join(summarize(sparse_results) + warnings(sparse_results))


def test_unusable_results_are_refused_by_name(folder, tmp_path):
    with pytest.raises(InputError, match=r"results\.nc does not exist"):
        open_results(tmp_path)
    whole, path = (folder / "results.nc").read_bytes(), tmp_path / "results.nc"
    path.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(InputError, match="damaged"):
        open_results(tmp_path)
    path.write_bytes(whole)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(InputError, match="format version 99"):
        open_results(tmp_path)
    h5py.File(path, "w").close()
    with pytest.raises(InputError, match="holds no beamtrack results"):
        open_results(tmp_path)


def test_warnings_name_what_is_wrong_and_nothing_else(invent):
    clean = invent(60, 2, failed=())
    assert warnings(clean) == []
    asks_nothing = {"link_diffuse_power": clean["link_fit"] * 0.05, "flags": clean["flags"] + 1}
    assert warnings(clean.assign(asks_nothing)) == []
    changes = {
        "covariances were widened": {"link_hardware_error": clean["link_fit"] * 0.03},
        "fit poorly": {"link_fit": clean["link_fit"] * 4},
        "60 of 60 snapshots (0 to 59), the true position lies outside": {
            "true_x": clean["true_x"] + 0.01
        },
        "(3 to 4), 4 of 120 paths have a delay": {"flags": 2 * clean["path_snapshot"].isin([3, 4])},
        "(0): more than one position explains the paths (status ambiguous). Use": {
            "status": clean["status"].where(clean["snapshot"] > 0, "ambiguous")
        },
    }
    for expected, change in changes.items():
        (warning,) = warnings(clean.assign(change))
        assert expected in warning


def test_results_of_format_version_1_still_open(tmp_path):
    """The stored file must never be made anew: users keep such files."""
    stored = Path(__file__).with_name("results_version_1.nc.gz").read_bytes()
    (tmp_path / "results.nc").write_bytes(gzip.decompress(stored))
    results = open_results(tmp_path)
    assert results_settings(results).origin == (48.1, 11.5, 500)
    assert results_table(results).covariance(3).shape == (14, 14)
    assert summarize(results)[1].startswith("Positions for 4 of 5 snapshots")
    write_results(results, tmp_path / "again")
    assert_allclose(pd.read_csv(tmp_path / "again" / "trajectory.csv")["x"][0], 320, atol=0.01)
