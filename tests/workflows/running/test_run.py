import os
import shutil
import subprocess
import sys
from dataclasses import replace

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

from beamtrack.io import open_results
from beamtrack.io.reading.containers import streaming
from beamtrack.io.reading.recording import open_recording
from beamtrack.pipeline import (
    EstimationSettings,
    LinkBudget,
    LocalizationSettings,
    Settings,
    estimate_paths,
)
from beamtrack.workflows import run_campaign
from beamtrack.workflows.cli import main
from beamtrack.workflows.stages import blocks


def cli(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def rechunked(campaign, path, **storage):
    shutil.copy(campaign, path)
    with h5py.File(path, "r+") as file:
        channel = file.pop("channel")[:]
        file.create_dataset("channel", data=channel, **storage)
    return channel


def test_the_run_gives_the_plain_functions_numbers(campaign, reference):
    recording = open_recording(campaign)
    estimate = None
    for snapshot in recording.parts[0].read(64, 78):  # from the start of a block
        estimate = estimate_paths(snapshot, recording.sounder, previous=estimate)
    rows = reference.path_snapshot.values == 77
    assert np.array_equal(reference.gain_real.values[rows], estimate.gain.real)
    assert float(np.hypot(reference.x, reference.y - 5).max()) < 0.2


def test_block_size_changes_far_less_than_the_noise(campaign, reference, monkeypatch):
    monkeypatch.setattr(blocks, "block_length", lambda first, sounder: 7)
    results = run_campaign(campaign, workers=1)
    for name in ("delay", "aoa_azimuth", "gain_real"):
        moved = abs(results[name] - reference[name]) / reference[f"{name}_std"]
        assert moved.max() < 1 and (moved**2).mean() < 0.1**2


@pytest.mark.parametrize(
    "chosen",
    [
        range(320),
        range(5, 300, 7),
        range(99, 100),
        range(0, 320, 150),
        np.r_[3:9, 12, 50:120:3, 319],
    ],
)
def test_blocks_hold_each_snapshot_once_and_outlast_appending(campaign, chosen):
    (part,) = (whole := open_recording(campaign)).parts
    sizes = [(100, 72), (1, 1), (2, 1), (217, 5)]
    parts = [replace(part, snapshots=n, chunk=chunk, shape=(1 << 20,)) for n, chunk in sizes]
    plan = blocks.plan_blocks(recording := replace(whole, parts=parts), chosen)
    assert [row for block in plan for row in chosen[block.first : block.stop]] == list(chosen)
    long = [{row // 72 for row in chosen[b.first : b.stop] if row < 100} for b in plan]
    assert sum(map(len, long)) == len(set().union(*long))
    for count in range(1, len(chosen)):
        *kept, last = blocks.plan_blocks(recording, chosen[:count])
        assert kept == plan[: len(kept)] and last.stop == count


def test_a_short_campaign_in_one_small_chunk_is_still_shared_out(campaign):
    recording = open_recording(campaign)
    part = replace(recording.parts[0], snapshots=100, chunk=100)
    for each, stops in ((part, [64, 100]), (replace(part, shape=(64, 64, 3300)), [100])):
        plan = blocks.plan_blocks(replace(recording, parts=[each]), range(100))
        assert [block.stop for block in plan] == stops


def test_chunks_too_long_for_memory_are_unpacked_on_disk(campaign, tmp_path, monkeypatch):
    channel = rechunked(
        campaign, tmp_path / "long.h5", chunks=(200, 1, 2, 4, 4, 8), compression="lzf"
    )
    monkeypatch.setattr(streaming, "MEMORY_BYTES", 2 << 20)
    part, asked = open_recording(tmp_path / "long.h5").parts[0], []
    read = type(part).read
    monkeypatch.setattr(
        type(part), "read", lambda self, *a: asked.append(self.path) or read(self, *a)
    )
    assert np.array_equal(list(streaming.stream_snapshots(part, range(3, 320, 2))), channel[3::2])
    assert part.path not in asked


def test_bad_snapshots_and_a_damaged_chunk_are_flagged(campaign, tmp_path):
    path = tmp_path / "bad.h5"
    rechunked(campaign, path, chunks=(2, 4, 4, 4, 4, 32), compression="gzip")
    with h5py.File(path, "r+") as file:
        noise = np.random.default_rng(0).standard_normal((4, 4, 4, 4, 64)).view(complex)
        file["channel"][1], file["channel"][2], file["channel"][3] = np.nan, 0, noise
        file["channel"].id.write_direct_chunk((6, 0, 0, 0, 0, 0), b"not gzip")
    outcome = cli("run", path, "-o", tmp_path / "out", "--snapshots", ":10")
    rows = pd.read_csv(tmp_path / "out" / "trajectory.csv")
    assert outcome.exit_code == 0
    assert "damaged" in outcome.output
    bad = {1: "invalid", 2: "empty", 3: "no_paths", 6: "invalid", 7: "invalid"}
    assert rows.status.tolist() == [bad.get(row, "ok") for row in range(10)]
    assert rows.x.isna().tolist() == [row in bad for row in range(10)]


@pytest.mark.parametrize(("chunks", "header"), [(None, 0), (None, 512), ((1, 4, 4, 4, 4, 32), 0)])
def test_snapshots_that_were_never_written_read_as_zeros(
    campaign, tmp_path, monkeypatch, chunks, header
):
    path = tmp_path / "unwritten.h5"
    with h5py.File(campaign) as source, h5py.File(path, "w", userblock_size=header) as file:
        file.attrs.update(source.attrs)
        for name in set(source) - {"channel"}:
            file[name] = source[name][()]
        file.create_dataset(
            "channel", source["channel"].shape, "c8", chunks=chunks, fill_time="never"
        )
    part = open_recording(path).parts[0]
    monkeypatch.setattr(np, "empty", np.ones)  # what fresh memory may still hold
    assert not part.read(0, 2).any()


def test_only_changed_input_or_estimation_settings_repeat_the_work(campaign, tmp_path, stored):
    path, output = shutil.copy(campaign, tmp_path), tmp_path / "out"

    def run(**settings):
        return run_campaign(path, output, settings=Settings(**settings), snapshots=slice(20))

    first, before = run(), stored(output)
    link = LinkBudget(symbol_energy=1, noise_density=1e-9)
    relocated = run(localization=LocalizationSettings(height=1.5), link=link)
    assert stored(output) == before
    assert np.allclose(relocated.z, 1.5) and (relocated.rate > 1).all()
    assert run(estimation=EstimationSettings(paths=1)).sizes["path"] == 20
    times = os.stat(path)
    with h5py.File(path, "r+") as file:
        file["channel"][4] = 0
    os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))
    assert (first.status[4], run().status[4]) == ("ok", "empty")


def test_a_change_behind_a_link_is_noticed(campaign, tmp_path):
    data, front = (
        shutil.copy(campaign, tmp_path / "data.h5"),
        shutil.copy(campaign, tmp_path / "front.h5"),
    )
    with h5py.File(front, "r+") as file:
        del file["channel"]
        file["channel"] = h5py.ExternalLink("data.h5", "channel")
    assert run_campaign(front, tmp_path / "out", snapshots=slice(2)).status[1] == "ok"
    with h5py.File(data, "r+") as file:
        file["channel"][1] = 0
    assert run_campaign(front, tmp_path / "out", snapshots=slice(2)).status[1] == "empty"


def test_a_damaged_block_is_computed_again(campaign, tmp_path):
    first = run_campaign(campaign, tmp_path, snapshots=slice(70))
    cut, holed, *_ = tmp_path.glob(".beamtrack/blocks/*.piece")
    cut.write_bytes(cut.read_bytes()[:-200])
    for piece in (holed, *tmp_path.glob(".beamtrack/stretches/*.piece")):
        piece.write_bytes(piece.read_bytes()[:1000] + bytes(500) + piece.read_bytes()[1500:])
    xr.testing.assert_identical(run_campaign(campaign, tmp_path, snapshots=slice(70)), first)


def test_a_foreign_file_stops_the_run_before_any_work(campaign, tmp_path, stored):
    (tmp_path / "paths.csv").write_text("mine")
    outcome = cli("run", campaign, "-o", tmp_path)
    assert (outcome.exit_code, (tmp_path / "paths.csv").read_text()) == (2, "mine")
    assert not stored(tmp_path)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--snapshots", "400:"], "none of its 320"),
        (["--snapshots", "7"], "START:STOP"),
        (["--paths", "0"], "from 1 to 100"),
        (["--workers", "0"], "at least 1"),
        (["--method", "esprit", "--clock", "unknown"], "--localizer slam"),
        (["--scheduler", "missing.json"], "neither a file nor an address"),
        (["--scheduler", "missing.json", "--workers", "2"], "exclude each other"),
    ],
)
def test_unusable_options_name_the_cause(campaign, tmp_path, options, cause):
    outcome = cli("run", campaign, "-o", tmp_path, *options)
    assert outcome.exit_code == 2
    assert cause in outcome.output


def test_options_override_the_toml_file_and_locate_starts_from_results(campaign, tmp_path):
    config, output = tmp_path / "run.toml", tmp_path / "out"
    config.write_text(
        f"source = '{campaign}'\n[localization]\nheight = 1.5\n[estimation]\npaths = 1\n"
    )
    cli("run", config, "-o", output, "--paths", 2, "--snapshots", "10:50:4")
    first = open_results(output).load()
    assert first.snapshot.values.tolist() == list(range(10, 50, 4))
    assert first.sizes["path"] == 20 and np.allclose(first.z, 1.5)
    assert cli("locate", output, "-o", output, "--clock", "unknown").exit_code == 0
    again = open_results(output)
    assert np.isfinite(again.clock_bias).all() and np.allclose(again.z, 1.5)
    assert np.array_equal(again.delay, first.delay)


def test_help_imports_no_numerical_library():
    code = (
        "import sys; from beamtrack.workflows.cli import main\n"
        "main(['--help'], standalone_mode=False); print('numpy' in sys.modules)"
    )
    output = subprocess.run(
        [sys.executable, "-P", "-c", code], capture_output=True, text=True
    ).stdout
    assert "reproduce" in output and output.endswith("False\n")
