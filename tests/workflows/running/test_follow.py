"""Following a recording that another process writes."""

import shutil
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from beamtrack.io import open_campaign, open_results, write_campaign
from beamtrack.io.results.files import RESULT_FILES
from beamtrack.pipeline import InputError, LinkBudget, Settings
from beamtrack.workflows import follow, run_campaign
from beamtrack.workflows.stages import blocks

follow_campaign = partial(follow.follow_campaign, idle=120)  # a test that fails must end
RECORDER = [sys.executable, "-P", Path(__file__).with_name("recorder.py")]
STATIONS = Path(__file__).parents[3] / "data_samples" / "stations.h5"


@pytest.fixture
def recorder(start):
    """Starts one, and returns it with a function that has it write and waits for that."""

    def launch(*arguments):
        process = start(*arguments, program=RECORDER, stdin=subprocess.PIPE, stderr=None)

        def write(count):
            print(f"{count} 0" if count != "half" else count, file=process.stdin, flush=True)
            for _ in range(1 if count == "half" else count):
                assert process.stdout.readline()

        return process, write

    return launch


def until(steps, stop):
    """The next provisional results, up to this snapshot."""
    found = [next(steps)]
    while found[-1].snapshot[-1] + 1 < stop:
        found.append(next(steps))
    return found


def live_rows(folder):
    text = (folder / "live.csv").read_text() if (folder / "live.csv").exists() else ""
    return max(text.count("\n") - 1, 0)


def assert_live_file_is_whole(folder):
    live, final = (pd.read_csv(folder / f"{name}.csv") for name in ("live", "trajectory"))
    assert list(live) == list(final)
    pd.testing.assert_frame_equal(live[["snapshot", "time"]], final[["snapshot", "time"]])
    assert (abs(live.x - final.x) < 3 * live.cov_xx**0.5).mean() > 0.9


@pytest.mark.parametrize("mode", ["swmr", "latest", "flush", "reopen", "room", "files"])
def test_a_recorder_that_dies_within_a_snapshot_loses_no_whole_one(
    campaign, tmp_path, recorder, mode
):
    target, out = tmp_path / ("takes" if mode == "files" else "live.h5"), tmp_path / "out"
    process, write = recorder(campaign, target, mode)
    steps, found = follow_campaign(target, out, workers=1), []
    for stop in (1, 7, 11):
        write(stop - live_rows(out))
        found += until(steps, stop)
        assert live_rows(out) == stop and found[-1].attrs["behind"] == 0
    assert np.concatenate([each.snapshot for each in found]).tolist() == list(range(11))
    write(1), write("half")
    process.kill()
    signal.raise_signal(signal.SIGINT)
    (final,) = steps
    xr.testing.assert_equal(final, run_campaign(campaign, snapshots=slice(12), workers=1))
    assert ("take12.h5" if mode == "files" else "recorder was stopped") in final.attrs["warnings"]
    assert_live_file_is_whole(out)


def test_a_backlog_is_worked_off_in_pieces_and_each_snapshot_estimated_once(
    campaign, reference, tmp_path, recorder, monkeypatch
):
    calls, estimate, said = [], blocks.Sequel.estimate, []
    monkeypatch.setattr(blocks.Sequel, "estimate", lambda *a: calls.append(1) or estimate(*a))
    monkeypatch.setattr(follow, "MOST_AT_ONCE", 100)
    monkeypatch.setattr(follow, "LATE_SECONDS", 1e-9)
    recorder(campaign, tmp_path / "live.h5", "reopen")[1](320)
    steps = follow_campaign(tmp_path / "live.h5", tmp_path, workers=1, notify=said.append)
    assert [each.attrs["behind"] for each in until(steps, 320)] == [256, 192, 92, 0]
    assert "is 256 snapshots and" in said[0]
    signal.raise_signal(signal.SIGINT)
    xr.testing.assert_equal(next(steps), reference)
    assert len(calls) == 320


def test_stations_a_dying_port_and_a_new_recording(tmp_path, recorder):
    source, target, said = shutil.copy(STATIONS, tmp_path), tmp_path / "live.h5", []
    with h5py.File(source, "r+") as file:
        next(iter(file["stations"].values()))["channel"][9:, ..., 1, 0, :] = 0
    process, write = recorder(source, target, "swmr")
    options = {
        "workers": 1,
        "settings": Settings(link=LinkBudget(symbol_energy=1, noise_density=1)),
    }
    steps = follow_campaign(target, tmp_path / "out", notify=said.append, **options)
    write(9)
    assert until(steps, 9)[-1].sizes["station"] > 1 and not any("signal" in n for n in said)
    for stop in (11, 13):
        write(2), until(steps, stop)
        assert sum("of station depot had no signal" in note for note in said) == 1, said
    process.kill(), process.wait()
    recorder(STATIONS, target, "flush")[1](5)
    until(steps, 5)
    assert live_rows(tmp_path / "out") == 5
    signal.raise_signal(signal.SIGINT)
    xr.testing.assert_equal(next(steps), run_campaign(STATIONS, snapshots=slice(5), **options))
    assert list(pd.read_csv(tmp_path / "out" / "live.csv")).count("rate") == 1


def test_files_wait_for_a_half_written_one_but_not_for_ever(campaign, tmp_path, monkeypatch):
    monkeypatch.setattr("beamtrack.io.reading.arrivals.PATIENCE", 1e9)
    takes, said = [tmp_path / "takes" / f"{n}.h5" for n in range(3)], []
    for n, path in enumerate(takes):
        write_campaign(open_campaign(campaign).isel(snapshot=slice(4 * n, 4 * n + 4)), path)
    whole = takes[1].read_bytes()
    takes[1].write_bytes(whole[:5000])
    steps = follow_campaign(takes[0].parent, workers=1)
    assert next(steps).sizes["snapshot"] == 4
    takes[1].write_bytes(whole)
    assert next(steps).snapshot.values.tolist() == list(range(4, 12))
    steps.close()
    monkeypatch.setattr("beamtrack.io.reading.arrivals.PATIENCE", 0)
    takes[1].write_bytes(b"")
    *_, final = follow_campaign(takes[0].parent, idle=0, workers=1, notify=said.append)
    assert final.sizes["snapshot"] == 8 and "1.h5: the file is empty" in said[0]


def test_nothing_to_follow_and_a_foreign_live_file_are_refused(campaign, tmp_path):
    with pytest.raises(InputError, match=r"absent\.h5: no such file"):
        list(follow_campaign(tmp_path / "absent.h5", idle=0))
    (tmp_path / "live.csv").write_text("mine")
    with pytest.raises(InputError, match="beamtrack did not write it"):
        next(follow_campaign(campaign, tmp_path))


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_the_command_survives_a_kill_and_ends_with_an_ordinary_runs_files(
    campaign, tmp_path, start, recorder, wait_until
):
    target, out = tmp_path / "live.h5", tmp_path / "out"
    arguments = "run", target, "-o", out, "--workers", 1, "--follow"
    run, (process, write) = start(*arguments), recorder(campaign, target, "swmr")
    write(10)
    wait_until((out / "report.html").exists)
    assert "provisional" in (out / "report.html").read_text()
    write(10)
    wait_until(lambda: open_results(out).sizes["snapshot"] == 20)
    write(10)
    run.kill(), run.wait()
    assert (out / "live.csv").read_text().endswith("\n")
    run = start(*arguments)
    write(10)
    wait_until(lambda: live_rows(out) == 40)
    run.send_signal(signal.SIGINT)
    said, errors = run.communicate()
    assert run.returncode == 0 and "40 snapshots" in said and "Traceback" not in errors
    run_campaign(target, tmp_path / "plain", workers=1)
    for name in RESULT_FILES:
        assert (out / name).read_bytes() == (tmp_path / "plain" / name).read_bytes(), name
    assert_live_file_is_whole(out)
    process.communicate("")
    assert start(*arguments, "--idle", 0.1).wait() == 0
    assert_live_file_is_whole(out)
