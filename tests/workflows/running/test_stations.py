"""Several links through the run, its stores, its results and `locate`."""

import csv

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from beamtrack.io import open_results, results_poses, results_table, write_results
from beamtrack.io.reading.recording import open_links
from beamtrack.pipeline import InputError, LinkBudget, Settings, estimate_paths, tabulate_paths
from beamtrack.workflows import locate_paths, run_campaign
from beamtrack.workflows.stages.blocks import plan_blocks

# Which of the campaign's snapshots each station sounded. One leaves early, and one is irregular.
HEARD = {
    '=HYPERLINK("x"), é': np.r_[0:40],
    "007": np.r_[0:160],
    "north": np.r_[3:9, 12, 20:170:3],
}


@pytest.fixture(scope="module")
def stations(campaign, tmp_path_factory):
    path = tmp_path_factory.mktemp("stations") / "stations.h5"
    with h5py.File(campaign) as source, h5py.File(path, "w", track_order=True) as file:
        file.attrs.update(source.attrs)
        group = file.create_group("stations", track_order=True)
        for key in source:
            values = source[key][()]
            if len(values) != 320:
                file[key] = values
            for name, rows in HEARD.items() if len(values) == 320 else ():
                group[f"{name}/{key}"] = values[rows]
    return path


@pytest.fixture(scope="module")
def folder(stations, tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    run_campaign(stations, folder, workers=1, snapshots=slice(2, 60, 2))
    return folder


def test_each_station_has_the_paths_and_poses_of_its_own_snapshots(stations, folder, reference):
    results = open_results(folder)
    assert results.snapshot.values.tolist() == list(range(2, 60, 2))
    for recording in open_links(stations):
        heard, table = HEARD[recording.name], results_table(results, recording.name)
        rows = np.flatnonzero(np.isin(heard, results.snapshot))
        assert_array_equal(results_poses(results, recording.name).time, reference.time[heard[rows]])
        estimates = []
        for block in plan_blocks(recording, rows):  # each starts without a forecast
            for place, row in enumerate(rows[block.first : block.stop]):
                (snapshot,) = recording.parts[0].read(row, row + 1)
                previous = estimates[-1] if place else None
                estimates.append(estimate_paths(snapshot, recording.sounder, previous=previous))
        expected = tabulate_paths(estimates, recording.sounder)
        for field in ("count", "value", "std", "correlation"):
            assert_array_equal(getattr(table, field), getattr(expected, field), field)
    with pytest.raises(InputError, match="north"):
        results_table(results)


def test_names_stay_text_in_the_tables(folder):
    written = {'\'=HYPERLINK("x"), é', "007", "north"}
    for table in ("paths", "tracks", "stations"):
        with (folder / f"{table}.csv").open(encoding="utf-8", newline="") as file:
            assert {row["station"] for row in csv.DictReader(file)} == written
    assert set(open_results(folder).station_name.values) == set(HEARD)
    assert pd.read_csv(folder / "paths.csv").snapshot.is_monotonic_increasing


def test_locate_repeats_the_run_and_lets_go_of_its_source(folder, tmp_path, monkeypatch):
    import psutil

    from beamtrack.io.storage import atomic as safe_writing

    xr.testing.assert_identical(locate_paths(folder, tmp_path), open_results(folder))
    replace, replaced = safe_writing.os.replace, []

    def as_on_windows(draft, path):
        process = psutil.Process()
        held = [*process.open_files(), *getattr(process, "memory_maps", list)()]
        assert str(path) not in [file.path for file in held]
        replaced.append(path.name)
        replace(draft, path)

    monkeypatch.setattr(safe_writing.os, "replace", as_on_windows)
    locate_paths(tmp_path, tmp_path)
    assert "results.nc" in replaced


def test_stations_may_be_missing_from_a_stretch_or_from_the_run(stations, short_stretches):
    results = run_campaign(stations, workers=1)
    for name, rows in HEARD.items():
        assert_array_equal(results_table(results, name).count, np.full(len(rows), 2))
    assert float(np.hypot(results.x - results.true_x, results.y - results.true_y).max()) < 0.2
    assert_array_equal(results.track_station[results.path_track], results.path_station)
    late = run_campaign(stations, workers=1, snapshots=slice(50, 60))
    status = dict(zip(late.station_name.values, late.station_status.values, strict=True))
    assert [status[name] for name in HEARD] == ["absent", "ok", "ok"]


def test_stretches_are_formatted_with_their_names_and_rates(stations, tmp_path, short_stretches):
    settings = Settings(link=LinkBudget(symbol_energy=1, noise_density=1e-9))
    results = run_campaign(stations, tmp_path / "long", settings=settings, workers=1)
    assert len(np.unique(results.rate)) > 100
    write_results(results.load(), tmp_path / "whole")
    for table in ("trajectory", "paths", "tracks", "stations", "landmarks"):
        long, whole = (tmp_path / name / f"{table}.csv" for name in ("long", "whole"))
        assert long.read_bytes() == whole.read_bytes()


def test_locate_takes_a_table_of_several_stations_paths(folder, tmp_path):
    paths, results = pd.read_csv(folder / "paths.csv", dtype={"station": str}), open_results(folder)
    paths[paths.station.isin(["007", "north"])].to_csv(tmp_path / "paths.csv", index=False)
    poses = results_poses(results, "007")
    lines = ['source = "paths.csv"']
    for name in ("tx_position", "tx_rotation", "rx_rotation"):
        lines.append(f"{name.replace('_', '.')} = {getattr(poses, name)[0].tolist()}")
    (tmp_path / "paths.toml").write_text("\n".join(lines))
    located = locate_paths(tmp_path / "paths.toml")
    assert sorted(located.station_name.values) == ["007", "north"]
    assert_array_equal(located.snapshot, results.snapshot)
    assert float(np.hypot(located.x - results.true_x, located.y - results.true_y).max()) < 0.2
