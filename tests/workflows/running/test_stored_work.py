"""A stored result is used for the very values that made it, and for no others."""

import os
import shutil

import h5py
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

from beamtrack.io import open_campaign, write_campaign
from beamtrack.pipeline import InputError
from beamtrack.workflows import run_campaign, simulate_campaign
from beamtrack.workflows.cli import main
from beamtrack.workflows.execution.engine import Engine
from beamtrack.workflows.stages import blocks, calibrate


@pytest.fixture
def short(campaign, tmp_path):
    write_campaign(open_campaign(campaign).isel(snapshot=slice(16)), tmp_path / "short.h5")
    return tmp_path / "short.h5"


@pytest.fixture
def blind_stamps(monkeypatch):
    """A file system on which sizes and times tell nothing."""
    for module in ("recording", "containers.part"):
        monkeypatch.setattr(f"beamtrack.io.reading.{module}.file_stamp", lambda path: ())


@pytest.fixture
def estimated(monkeypatch):
    """Gains an entry for each snapshot that is estimated."""
    calls, estimate = [], blocks.Sequel.estimate
    monkeypatch.setattr(blocks.Sequel, "estimate", lambda *a: calls.append(1) or estimate(*a))
    return calls


def test_files_with_equal_stamps_are_told_apart(short, tmp_path, blind_stamps):
    for n in range(4):
        piece = open_campaign(short).isel(snapshot=slice(4 * n, 4 * n + 4))
        write_campaign(piece, tmp_path / "drive" / f"{n}.h5")
    split, whole = run_campaign(tmp_path / "drive", tmp_path / "out"), run_campaign(short)
    xr.testing.assert_equal(split.gain_real, whole.gain_real)


def test_only_the_block_with_other_values_is_repeated(campaign, tmp_path, blind_stamps, estimated):
    write_campaign(open_campaign(campaign).isel(snapshot=slice(68)), short := tmp_path / "68.h5")
    first = run_campaign(short, tmp_path / "out", workers=1)
    estimated.clear()
    copy = shutil.copy(short, tmp_path / "copy.h5")
    xr.testing.assert_equal(run_campaign(copy, tmp_path / "out", workers=1), first)
    assert not estimated
    with h5py.File(copy, "r+") as file:
        file["channel"][65] *= 2
    again = run_campaign(copy, tmp_path / "out", workers=1)
    assert len(estimated) == 4
    rise = (again.power_db - first.power_db).values
    np.testing.assert_allclose(rise, 6.02 * (first.path_snapshot == 65), atol=0.05)


def test_appended_snapshots_cost_their_block_and_give_a_fresh_runs_results(
    tmp_path, estimated, monkeypatch
):
    whole, grown = tmp_path / "whole.h5", tmp_path / "grown.h5"
    simulate_campaign("paper", whole, snapshots=75, subcarriers=32, snr=30, echo=0.2)
    write_campaign(open_campaign(whole).isel(snapshot=slice(73)), grown)
    assert run_campaign(grown, tmp_path / "out", workers=1).sizes["correction"]
    fresh = run_campaign(shutil.copy(whole, grown), workers=1)
    estimated.clear()
    monkeypatch.setattr(calibrate, "_calibrate", None)
    xr.testing.assert_identical(run_campaign(grown, tmp_path / "out", workers=1), fresh)
    assert len(estimated) == 75 - 64


def test_an_array_that_is_edited_in_place_is_estimated_again(short, tmp_path):
    campaign = open_campaign(short).load()
    assert run_campaign(campaign, tmp_path / "out").status[3] == "ok"
    campaign["channel"][3] = 0
    assert run_campaign(campaign, tmp_path / "out").status[3] == "empty"


def test_calibration_is_repeated_for_other_values(short, tmp_path, blind_stamps, monkeypatch):
    calls, learn = [], calibrate._calibrate
    monkeypatch.setattr(calibrate, "_calibrate", lambda *a: calls.append(1) or learn(*a))
    for _ in range(2):
        run_campaign(short, tmp_path / "out", workers=1)
    assert len(calls) == 1
    with h5py.File(short, "r+") as file:
        file["channel"][...] *= 1j
    run_campaign(short, tmp_path / "out", workers=1)
    assert len(calls) == 2


@pytest.mark.parametrize("stage", ["Calibrating", "Estimating"])
@pytest.mark.parametrize("opened", [str, open_campaign])
def test_an_input_that_is_replaced_ends_the_run(short, tmp_path, monkeypatch, stage, opened):
    other, begin = shutil.copy2(short, tmp_path / "other.h5"), Engine.stage

    def replacing(engine, name, *counts):
        if name == stage:
            os.replace(other, short)
        return begin(engine, name, *counts)

    monkeypatch.setattr(Engine, "stage", replacing)
    with pytest.raises(InputError, match="changed after it was opened"):
        run_campaign(opened(short), tmp_path / "out", workers=1)
    assert not (tmp_path / "out" / "results.nc").exists()


def test_a_run_repeats_in_its_datas_folder_and_spares_a_calibration_file(short, tmp_path):
    rough, file = tmp_path / "data" / "rough.h5", tmp_path / "calibration.h5"
    simulate_campaign("paper", rough, snapshots=8, subcarriers=32, snr=30, echo=0.2)
    first = run_campaign(rough.parent, rough.parent, workers=1)
    assert (rough.parent / "calibration.h5").exists()
    xr.testing.assert_identical(run_campaign(rough.parent, rough.parent, workers=1), first)
    CliRunner().invoke(main, ["calibrate", str(rough), "-o", str(file), "--workers", "1"])
    made = file.stat()
    for source in (short, rough):
        run_campaign(source, tmp_path, workers=1)
        assert (file.stat().st_ino, file.stat().st_mtime_ns) == (made.st_ino, made.st_mtime_ns)
