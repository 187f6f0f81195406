import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

from beamtrack.io.campaign.dataset import open_campaign, write_campaign
from beamtrack.io.campaign.scene_file import read_scene
from beamtrack.io.campaign.truth import read_truth
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.metrics.scores import truth_bounds
from beamtrack.pipeline.sounder.channel_model import synthesize_channel
from beamtrack.workflows.cli import main
from beamtrack.workflows.evaluate import evaluate_results
from beamtrack.workflows.run import run_campaign
from beamtrack.workflows.simulate import simulate_campaign

SAMPLES = Path(__file__).parents[3] / "data_samples"
SCENE = (SAMPLES / "demo.toml").read_text()
TINY = {"snapshots": 3, "subcarriers": 16}


def beamtrack(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)))


@pytest.mark.parametrize(
    ("name", "station"), [("demo", None), ("switched", None), ("stations", "depot")]
)
def test_a_sample_is_what_its_scene_makes(tmp_path, name, station):
    truth = simulate_campaign(SAMPLES / f"{name}.toml", tmp_path / f"{name}.h5")
    made, kept = (
        open_campaign(each / f"{name}.h5", station=station) for each in (tmp_path, SAMPLES)
    )
    assert_allclose(made["channel"], kept["channel"], atol=1e-5 * float(abs(kept["channel"]).max()))
    assert_array_equal(made["true_position"], read_truth(truth, {})[0].position)
    assert sum(path.stat().st_size for path in SAMPLES.iterdir()) < 5e6


def test_options_take_the_place_of_the_scenes(tmp_path):
    options = ["--snapshots", 5, "--paths", 2, "--subcarriers", 20, "--beams", "elements"]
    done = beamtrack("simulate", SAMPLES / "demo.toml", "-o", tmp_path / "a b" / "é.h5", *options)
    assert done.exit_code == 0, done.output
    assert open_campaign(tmp_path / "a b" / "é.h5")["channel"].shape == (5, 4, 3, 4, 3, 20)
    assert np.load(tmp_path / "a b" / "é.truth.npz")["link0/gain"].shape == (5, 2)


def test_only_an_earlier_simulation_is_replaced(tmp_path):
    for seed in (0, 1):
        simulate_campaign("paper", tmp_path / "own.h5", seed=seed, **TINY)
    measured = open_campaign(tmp_path / "own.h5")
    del measured.attrs["simulation"]
    write_campaign(measured, tmp_path / "measured.h5")
    (tmp_path / "notes.h5").write_text("mine")
    np.savez(tmp_path / "other.truth.npz", mine=1)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for name in ("measured.h5", "notes.h5", "other.h5"):
        with pytest.raises(InputError, match="no earlier simulation"):
            simulate_campaign("paper", tmp_path / name, **TINY)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_scene_saved_on_windows_is_the_same(tmp_path, encoding):
    (tmp_path / "scene.toml").write_text(SCENE.replace("speed", "Speed"), encoding, newline="\r\n")
    assert read_scene(tmp_path / "scene.toml") == read_scene(SAMPLES / "demo.toml")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[[wall]]", "[[walls]]", "did you mean 'wall'"),
        ("reflection = 0.5", "reflectoin = 0.5", "wall 2: unknown key .* 'reflection'"),
        ("reflection = 0.5", "reflection = 0,5", "decimal point"),
        ("reflection = 0.5", "reflection = 5", "from 0 to 1"),
        ("position = [0, 0, 8]", "position = [0, 8]", "a list of 3"),
        ("position = [0, 0, 8]", "", "position is missing"),
        ("format_version = 1", "format_version = 99", "upgrade"),
        ("[transmitter]", "[[station]]\nposition = [1, 1, 1]\n[transmitter]", "either one"),
        (
            "[transmitter]",
            '[[station]]\nposition = [1, 1, 1]\n[[station]]\nname = "1"',
            "different",
        ),
        ("[transmitter]", '[[station]]\nname = "a/b"', "free of /"),
        ("stop = 5.5", 'station = "roof"', "a blockage's station"),
        ("snr = 10", "coupling = -20", "not dB"),
        ("snr = 10", "polarized = true", "panel or a ring"),
        ("snr = 10", 'rx_array = "rnig"', "did you mean 'ring'"),
    ],
)
def test_a_faulty_scene_is_explained(tmp_path, old, new, message):
    (tmp_path / "scene.toml").write_text(SCENE.replace(old, new))
    with pytest.raises(InputError, match=rf"scene\.toml: .*{message}"):
        read_scene(tmp_path / "scene.toml")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gain": np.ones((200, 3))}, "'gain' has shape"),
        ({"arrival": np.ones((200, 10, 3))}, "unit vectors"),
        ({"rx_rotation": -np.eye(3)}, "rotation matrices"),
        ({"format_version": 3}, "upgrade"),
        ({"jones": np.full((200, 10, 2, 2), np.nan)}, "'jones' must be finite"),
    ],
)
def test_a_faulty_path_list_is_explained(tmp_path, change, message):
    np.savez(tmp_path / "drive.npz", **dict(np.load(SAMPLES / "canyon.npz")) | change)
    refused = beamtrack("simulate", tmp_path / "drive.npz", "-o", tmp_path / "out.h5")
    assert refused.exit_code == 2 and message in refused.output and "drive.npz" in refused.output
    assert not (tmp_path / "out.h5").exists()


def test_a_quick_look_is_scored_against_its_own_truth_only(tmp_path):
    options = ["--method", "esprit", "--snapshots", "0:30:3", "--workers", 1]
    assert beamtrack("run", SAMPLES / "demo.h5", "-o", tmp_path, *options).exit_code == 0
    scores = json.loads(beamtrack("evaluate", tmp_path, SAMPLES / "demo.truth.npz").output)
    assert scores["fix_rate"] == 1 and scores["recall"] > 0.9 and scores["median_m"] < 0.2
    assert scores["switches"] is not None and scores["smooth_median_m"] < 0.2
    other = simulate_campaign("paper", tmp_path / "paper.h5", snapshots=30, subcarriers=16)
    for truth, message in ((other, "another campaign"), (SAMPLES / "canyon.npz", "no truth file")):
        with pytest.raises(InputError, match=message):
            evaluate_results(tmp_path, truth)


@pytest.mark.parametrize("source", ["paper", "canyon.npz"])
def test_simulation_and_scores_agree_with_the_independent_tools(shared, tmp_path, source):
    def tool(name, *arguments):
        command = [sys.executable, "-B", shared / "tools" / name, *map(str, arguments)]
        return subprocess.run(command, check=True, capture_output=True).stdout

    source = source if source == "paper" else SAMPLES / source
    tool("make_campaign.py", source, tmp_path / "theirs.h5", "--snapshots", 8, "--snr", 10)
    (ours,) = read_truth(simulate_campaign(source, tmp_path / "ours.h5", snapshots=8, snr=10), {})
    theirs = np.load(tmp_path / "theirs.truth.npz")
    assert_allclose(ours.omega(), theirs["omega"], atol=1e-9)
    assert_allclose(ours.sounder.beams, theirs["beams"], atol=1e-9)
    assert_allclose(ours.noise_variance, theirs["noise"], rtol=2e-3)
    options = ["--method", "esprit", "--workers", 1]
    assert beamtrack("run", tmp_path / "theirs.h5", "-o", tmp_path, *options).exit_code == 0
    expected = json.loads(tool("score.py", tmp_path, tmp_path / "theirs.truth.npz"))
    scores = evaluate_results(tmp_path, tmp_path / "theirs.truth.npz")
    ours = {name: scores[name.replace("track_", "smooth_")] for name in expected}
    assert ours == pytest.approx(expected, rel=1e-3)


def test_stations_and_an_uplink_are_scored_at_the_bound(tmp_path):
    results = run_campaign(SAMPLES / "stations.h5", tmp_path, workers=1)
    scores = evaluate_results(tmp_path, SAMPLES / "stations.truth.npz")
    assert scores["located"] == 1 and 0.8 < scores["over_bound"] < 1.5 and scores["misleading"] == 0
    angles = [f"station_{angle}" for angle in ("yaw", "pitch", "roll")]
    declared = results.assign({a: results[a.replace("_", "_declared_")] for a in angles})
    askew = evaluate_results(declared, SAMPLES / "stations.truth.npz")["station_rad"]
    assert scores["station_rad"] < 0.005 and 0.02 < askew < 0.07
    assert scores["recall"] > 0.97 and scores["ghosts"] < 0.1 and scores["gain_error"] < 0.03
    assert 0.85 < scores["path_over_bound"] < 1.15 and scores["median_bound_m"] < 0.02
    with pytest.raises(InputError, match="another campaign"):
        evaluate_results(tmp_path, SAMPLES / "demo.truth.npz")


def test_a_switched_sounder_is_scored_at_the_bound(tmp_path):
    run_campaign(SAMPLES / "switched.h5", tmp_path, workers=1)
    scores = evaluate_results(tmp_path, SAMPLES / "switched.truth.npz")
    assert scores["recall"] > 0.95 and scores["ghosts"] < 0.2 and scores["gain_error"] < 0.04
    assert 0.75 < scores["path_over_bound"] < 1.25 and 0.6 < scores["doppler_over_bound"] < 1.4
    assert scores["located"] >= 0.9 and scores["median_m"] < 0.04


def test_a_recordings_own_sounder_records_another_drive(tmp_path):
    lists = [SAMPLES / "canyon.npz"] * 2
    options = ["-o", tmp_path / "plan.h5", "--snapshots", 3, "--sounder", SAMPLES / "switched.h5"]
    done = beamtrack("simulate", *lists, *options)
    assert done.exit_code == 0, done.output
    planned, own = (
        open_campaign(tmp_path / "plan.h5", station="2"),
        open_campaign(SAMPLES / "switched.h5"),
    )
    truth = read_truth(tmp_path / "plan.truth.npz", {})[1]
    for name in ("pattern_tx", "pattern_rx", "port_time", "frequency"):
        assert_array_equal(planned[name], own[name])
    there = truth.drive.present[2]
    paths = truth.omega()[2, there], truth.gain()[2, there]
    clean = synthesize_channel(truth.sounder, *paths, doppler=truth.doppler[2, there])
    assert_allclose(np.var(planned["channel"].values[2] - clean), truth.noise_variance, rtol=0.06)
    assert (
        "leave out tx_array" in beamtrack("simulate", *lists, *options, "--tx-array", "ring").output
    )
    refused = beamtrack("simulate", lists[0], SAMPLES / "munich.npz", *options)
    assert refused.exit_code == 2 and "is not the route of" in refused.output


def test_a_polarized_swept_uplink_agrees_with_the_independent_tools(shared, tmp_path):
    drives, theirs = sorted((shared / "drives").glob("baptistery-[12].npz")), tmp_path / "theirs.h5"
    options = "--station panel --mobile ring --polarized --sweep --uplink --snapshots 3 --snr 40"
    tool = [sys.executable, "-B", shared / "tools" / "make_field.py"]
    subprocess.run([*tool, *drives, theirs, *options.split()], check=True)
    truths = read_truth(
        simulate_campaign(drives, tmp_path / "ours.h5", snapshots=3, snr=40, sounder=theirs), {}
    )
    for name in "12":
        one, other = (
            open_campaign(tmp_path / f, station=name)["channel"].values
            for f in ("ours.h5", "theirs.h5")
        )
        assert np.linalg.norm(one - other) < 0.02 * np.linalg.norm(other)  # the noises are 0.014
    information = np.load(tmp_path / "theirs.truth.npz")["information"].sum(0)
    expected = np.sqrt(np.linalg.inv(information).trace(axis1=1, axis2=2))
    assert_allclose(truth_bounds(truths, np.arange(3))[1], expected, rtol=0.03)
