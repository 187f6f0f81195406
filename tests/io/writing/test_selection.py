"""What users select from results with xarray is written, exported and drawn as a whole."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from beamtrack import io
from beamtrack.pipeline import InputError

SELECTIONS = {
    "located": lambda r: r.sel(snapshot=r.status == "ok"),
    "slice": lambda r: r.isel(snapshot=slice(2, 11, 3)),
    "paths": lambda r: r.sel(path=r.kind != "single"),
    "both, shuffled": lambda r: r.sel(path=r.delay > 6e-8, snapshot=[9, 1, 4, 6]).sortby("delay"),
    "no paths": lambda r: r.sel(path=r.delay < 0),
}


@pytest.mark.parametrize("chunks", [None, "auto"])
@pytest.mark.parametrize("name", SELECTIONS)
def test_a_selection_keeps_its_own_paths_and_their_covariances(folder, tmp_path, name, chunks):
    whole = io.open_results(folder)
    source = io.open_results(folder, chunks=chunks)
    masks = {k: whole[k] for k in ("status", "kind", "delay")}  # xarray selects by no lazy mask
    chosen = SELECTIONS[name](source.assign(masks))
    io.write_results(chosen, tmp_path)
    table, original = io.results_table(io.open_results(tmp_path)), io.results_table(whole)
    snapshots = np.sort(chosen.snapshot.values)
    assert pd.read_csv(tmp_path / "trajectory.csv").snapshot.tolist() == snapshots.tolist()
    for row, snapshot in enumerate(snapshots):
        kept = np.isin(original.column("delay")[original.rows(snapshot)], chosen.delay)
        assert_array_equal(
            table.value[table.rows(row)], original.value[original.rows(snapshot)][kept]
        )
        rows = np.repeat(kept, 7)
        assert_array_equal(table.covariance(row), original.covariance(snapshot)[np.ix_(rows, rows)])
    paths = pd.read_csv(tmp_path / "paths.csv")
    assert np.allclose(paths.time.astype(float), 0.05 * paths.snapshot.astype(float))
    assert pd.read_csv(tmp_path / "tracks.csv").sightings.sum() == len(paths) == table.count.sum()


def test_a_selection_is_exported_and_drawn(results, tmp_path):
    chosen = results.sel(snapshot=(results.status == "ok") & (results.time > 0.12))
    io.export_results(chosen, tmp_path, to=["parquet", "mat", "geojson", "tum"], origin=(1, 2, 3))
    paths = pd.read_parquet(tmp_path / "paths.parquet")
    assert paths.snapshot.tolist() == np.repeat([3, *range(5, 12)], 3).tolist()
    (dots,) = [c for c in io.plot_delays(chosen).axes[0].collections if c.get_label() == "Delay"]
    assert np.allclose(dots.get_offsets(), np.c_[paths.time, 1e9 * paths.delay])


def test_a_station_is_selected_with_all_that_is_its_own(network, tmp_path):
    io.write_results(network.isel(station=[1]), tmp_path)
    alone = io.open_results(tmp_path)
    assert_array_equal(io.results_table(alone).value, io.results_table(network, 1).value)
    assert alone.track.values.tolist() == [3, 4, 5] and alone.landmark_track.values.tolist() == [4]
    assert set(pd.read_csv(tmp_path / "paths.csv").station) == {"'=1+1 é"}


@pytest.mark.parametrize(
    "spoil", [lambda r: r.isel(snapshot=0), lambda r: r[["x", "y"]], lambda r: r.isel(snapshot=[])]
)
def test_what_is_no_longer_results_is_refused_with_the_cure(results, tmp_path, spoil):
    with pytest.raises(InputError, match="select"):
        io.write_results(spoil(results), tmp_path)


def test_exports_of_replaced_results_are_renamed(results, tmp_path):
    io.write_results(results, tmp_path)
    (mat,) = io.export_results(results, tmp_path, to="mat")
    exported = mat.read_bytes()
    io.write_results(results, tmp_path)
    assert mat.exists()
    io.write_results(results.isel(snapshot=slice(5)), tmp_path)
    assert not mat.exists() and (tmp_path / "outdated-results.mat").read_bytes() == exported
