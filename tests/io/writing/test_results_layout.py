"""Results of several links, lazy results, and the notes."""

import pickle
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from beamtrack.io.results.columns import VARIABLES
from beamtrack.io.results.files import open_results, write_results
from beamtrack.io.results.links import results_table, results_timeline
from beamtrack.io.results.map_columns import _yaw_pitch_roll
from beamtrack.io.results.summary import truth_errors, warnings
from beamtrack.pipeline.links import Link, Node
from beamtrack.pipeline.notes import Note
from beamtrack.pipeline.settings import LocalizationSettings, Settings
from beamtrack.pipeline.sounder.parameters import ParameterLayout


@pytest.mark.parametrize("engine", ["h5netcdf", "netcdf4"])
def test_results_open_beside_xarray_in_either_order(results, folder, engine):
    lazy = open_results(folder, chunks={"path": 7})
    with xr.open_dataset(folder / "results.nc", engine=engine) as plain:
        xr.testing.assert_identical(open_results(folder), plain)
        xr.testing.assert_identical(lazy, results)


def test_lazy_results_give_any_selection_and_outlive_their_file(invent, tmp_path, monkeypatch):
    results = invent(700)
    write_results(results, tmp_path)
    monkeypatch.setattr("beamtrack.io.results.files.LAZY_BYTES", 0)
    lazy, chunked = open_results(tmp_path), open_results(tmp_path, chunks="auto")
    assert not any(lazy.variables[k]._in_memory for k in ("x", "kind")) and chunked["delay"].chunks
    for rows in (5, -1, slice(3, 90, 7), slice(None, None, -3), slice(9, 9), [8, 2, 650]):
        chosen = {"snapshot": rows, "path": rows, "world": 1}
        xr.testing.assert_identical(lazy.isel(chosen), results.isel(chosen))
    sent = pickle.dumps(chunked["delay"])
    assert len(sent) < results["delay"].nbytes
    assert pickle.loads(sent).sum() == results["delay"].sum()
    if sys.platform != "win32":
        write_results(invent(3), tmp_path)
        xr.testing.assert_identical(lazy, results)


def test_links_of_different_layouts_share_one_table(parts, results_dataset, tmp_path):
    plain, localization, poses, _ = parts()
    layout, rng = ParameterLayout(True, (1, 2)), np.random.default_rng(0)
    size, rows = layout.size * plain.count, len(plain.value)
    rich = replace(
        plain,
        layout=layout,
        mirror=np.array([[0.0, 0, 1], [0, 0, 0]]),
        value=rng.random((rows, layout.size)),
        std=rng.random((rows, layout.size)),
        correlation=rng.random((size * (size - 1) // 2).sum(), np.float32),
    )
    link = Link.from_poses(poses)
    links = [replace(link, name="a", uplink=True, mobile=Node()), replace(link, name="b")]
    by_path = {"bounce_point": None, "bounce_covariance": None}
    fixes = replace(localization.fixes, kind=np.tile(localization.fixes.kind, 2), **by_path)
    both = replace(
        localization, fixes=fixes, track=np.r_[localization.track, localization.track + 3]
    )
    write_results(results_dataset([rich, plain], both, links, Settings()), tmp_path)
    opened, paths = open_results(tmp_path), pd.read_csv(tmp_path / "paths.csv", engine="pyarrow")
    for station, table in enumerate([rich, plain]):
        back = results_table(opened, station)
        assert back.layout == table.layout and (back.mirrors == table.mirrors).all()
        assert_array_equal(back.value, table.value)
        assert_array_equal(back.covariance(7), table.covariance(7))
    assert [(k.uplink, k.mobile.rotation is None) for k in results_timeline(opened).links] == [
        (1, 1),
        (0, 0),
    ]
    own = paths[paths.station == "a"]
    assert_array_equal(own[["doppler", "gain_real", "gain_hv_imag"]], rich.value[:, [5, 6, 9]])
    assert_allclose(10 ** (own.power_db / 10), (rich.value[:, 6:] ** 2).sum(1))
    assert paths[paths.station == "b"].doppler_std.isna().all()
    assert paths.track[:6].tolist() == [0, 1, 2, 3, 4, 5]


def test_a_stations_angles_give_back_its_rotation():
    angles = [[0.3, -0.4, 2.0], [-2.5, 1.0, -3.0], [1.0, np.pi / 2, 0.4], [1.0, -np.pi / 2, 0.4]]
    rotation = Rotation.from_euler("ZYX", angles).as_matrix()
    found = _yaw_pitch_roll(rotation)
    assert_allclose(found[:2], angles[:2])
    assert_allclose(Rotation.from_euler("ZYX", found).as_matrix(), rotation, atol=1e-12)


def test_units_and_history_are_those_that_cf_allows(results):
    """UDUNITS has no dB. These are all of its units that the results use."""
    allowed = {None, "1", "s", "m", "m2", "rad", "Hz", "m-1", "m s-1", "m2 s-2", "bit s-1 Hz-1"}
    assert {each.attributes.get("units") for each in VARIABLES.values()} <= allowed
    assert "dB" in results["snr_db"].attrs["long_name"]
    assert "beamtrack" in results.attrs["history"]


def test_notes_come_once_a_cause_in_order_and_in_plain_numbers(invent, tmp_path):
    notes = ["No time is given.", Note("The ports share no phase.", "incoherent")]
    results = invent(60, 3, extras={"notes": notes})
    spoilt = {
        f"link_{name}": results["link_fit"] * 1.4 for name in ("hardware_error", "diffuse_power")
    }
    write_results(results.assign(spoilt), tmp_path)
    said = warnings(open_results(tmp_path))
    assert [line[:14] for line in said] == [
        "The ports shar", "There is no po", "No time is giv",
    ]  # fmt: skip
    clean = invent(60, 2, failed=())
    (line,) = warnings(clean.assign(link_hardware_error=clean["link_fit"] * 1.4))
    assert "about 140 %" in line


def test_a_given_height_is_left_out_of_the_coverage(invent):
    settings = Settings(localization=LocalizationSettings(height=1.5))
    results = invent(2000, 1, failed=(), settings=settings)
    exact = {name: 0 * results["x"] for name in ("cov_xz", "cov_yz", "cov_zz")}
    results = results.assign(
        exact | {"z": 0 * results["z"] + 1.5, "true_z": results["true_z"] + 0.004}
    )
    errors = truth_errors(results)
    assert 0.935 < np.mean(errors.level < 0.95) < 0.965 and errors.length.min() >= 0.004
    assert warnings(results) == []
