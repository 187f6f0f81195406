"""Stretches, their seams, and results that never are in memory as a whole."""

import pickle
import shutil
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from beamtrack.io import open_results, results_table, write_results
from beamtrack.io.results.summary import warnings
from beamtrack.pipeline import LinkBudget, LocalizationSettings, Settings
from beamtrack.workflows import locate_paths, run_campaign
from beamtrack.workflows.stages import blocks, rates, stitching, stretches


def test_stretches_join_into_the_results_of_one(campaign, reference, tmp_path, short_stretches):
    results = run_campaign(campaign, tmp_path / "long", workers=1)
    assert len(list(tmp_path.glob("long/.beamtrack/stretches/*.piece"))) == 3
    assert not results.variables["delay"]._in_memory
    assert set(results.variables) == set(reference.variables)
    same = ["delay", "correlation", "kind", "status", "path_track", "true_x", "link_rotation"]
    same += ["track_sightings", "track_lifetime", "track_last_snapshot", "delay_profile"]
    same += ["path_cluster", "cluster_sightings", "los", "delay_spread", "delay_spread_std"]
    xr.testing.assert_equal(results[same], reference[same])
    for name in ("x", "smooth_x"):
        assert (abs(results[name] - reference[name]) < reference.cov_xx**0.5).all()
    assert results.sizes["landmark"] == reference.sizes["landmark"]
    assert results.attrs["warnings"].splitlines() == warnings(results)
    assert_array_equal(
        results_table(results).covariance(300), results_table(reference).covariance(300)
    )

    with xr.open_dataset(tmp_path / "long" / "results.nc", engine="netcdf4") as plain:
        xr.testing.assert_identical(plain, results)
        write_results(plain.load(), tmp_path / "whole")
    for name in ("trajectory.csv", "paths.csv", "statistics.csv", "report.html"):
        assert (tmp_path / "long" / name).read_bytes() == (tmp_path / "whole" / name).read_bytes()
    paths = pd.read_csv(tmp_path / "long" / "paths.csv", engine="pyarrow")
    assert_array_equal(paths.time, np.repeat(reference.time, reference.path_count))
    unsaved = pickle.loads(pickle.dumps(locate_paths(tmp_path / "long")))
    xr.testing.assert_identical(unsaved, open_results(tmp_path / "long"))


def test_stretches_share_a_cable_delay_that_only_the_first_can_see(reference, short_stretches):
    snapshot = np.repeat(np.arange(320), reference.path_count)
    late = reference.assign(delay=reference.delay + 20e-9)  # 6 m
    results = locate_paths(late.isel(path=(snapshot < 60) | (reference.kind == "direct").values))
    error = np.hypot(results.x - reference.true_x, results.y - reference.true_y)[220:]
    assert error.max() < 0.6 and 0.2 < (error / results.ellipse_major[220:]).max() < 2


def test_each_stage_is_repeated_only_for_its_own_settings(campaign, tmp_path, monkeypatch):
    calls = []

    def counted(task, *args, **options):
        calls.append(task.__name__.strip("_").partition("_")[0])
        return task(*args, **options)

    for module, name in [
        (blocks, "prepare_snapshot"), (rates, "rate_block"), (stretches, "locate_stretch"),
    ]:  # fmt: skip
        monkeypatch.setattr(module, name, partial(counted, getattr(module, name)))

    def stages(**settings):
        calls.clear()
        run_campaign(
            campaign, tmp_path, settings=Settings(**settings), snapshots=slice(9), workers=1
        )
        return set(calls)

    link = LinkBudget(symbol_energy=1, noise_density=1e-9)
    assert stages() == {"prepare", "locate"}
    assert stages(origin=(48, 11, 500)) == set()
    assert stages(link=link) == {"rate"}
    assert stages(link=link, localization=LocalizationSettings(height=1.5)) == {"locate"}
    shutil.rmtree(tmp_path / ".beamtrack" / "blocks")
    assert stages(link=link, localization=LocalizationSettings(height=1.5)) == {"prepare"}


def test_a_track_continues_in_the_one_that_shares_most_of_its_paths():
    earlier = np.array([4, 4, 4, 4, 4, 7, 7, -1, -1, 9])
    later = np.array([0, 1, 1, 1, 2, 2, 2, 3, 3, 1])
    assert np.transpose(stitching.continued_tracks(later, earlier)).tolist() == [[1, 4], [2, 7]]


def test_a_cause_in_many_stretches_is_one_note():
    notes = [
        [("The clock drifts.", "clock")],
        [("The clock drifts.", "clock"), ("3 of 5,256 are odd.", "other")],
        [("The clock drifts.", "clock"), ("14 of 5,128 are odd.", "other")],
    ]
    assert stitching._merged_notes(notes) == [
        "The clock drifts.",
        "3 of 5,256 are odd. Likewise in 1 more of the campaign's 3 stretches.",
    ]


@pytest.mark.parametrize(
    ("snapshots", "pairs", "count"), [(1, 0, 1), (8192, 10**6, 1), (11000, 0, 2), (4000, 10**8, 8)]
)
def test_stretches_cover_the_campaign_and_shrink_with_many_paths(snapshots, pairs, count):
    plan = stretches.plan_stretches(snapshots, pairs)
    assert [row for core in plan for row in core] == list(range(snapshots))
    assert len(plan) == count
