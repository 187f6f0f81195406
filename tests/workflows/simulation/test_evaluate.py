"""Scoring against another system's trajectory."""

import json
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation, RotationSpline

from beamtrack.io import export_results, open_results
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.metrics.alignment import Reference, fit_alignment
from beamtrack.workflows import evaluate_results, run_campaign
from beamtrack.workflows.cli import main

SAMPLES = Path(__file__).parents[3] / "data_samples"
TRUTH = SAMPLES / "demo.truth.npz"
TURN, SHIFT = Rotation.from_euler("z", 30, degrees=True), np.array([4.0, -7, 0.5])
LEVER = np.array([0.4, -0.2, 0])


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    run_campaign(SAMPLES / "demo.h5", folder := tmp_path_factory.mktemp("run"), workers=1)
    return folder


def logged(run, turn=TURN, shift=SHIFT, late=0.12, lever=LEVER):
    """Rows of a TUM file at 50 Hz, from a system with its own frame, clock and marker."""
    results = open_results(run)
    known, position = results.time.values, np.c_[results.true_x, results.true_y, results.true_z]
    time = np.linspace(known[0], known[-1], 390)
    body = RotationSpline(known, Rotation.from_matrix(results.link_mobile_rotation[:, 0]))(time)
    marker = CubicSpline(known, position)(time) + body.apply(lever)
    return np.c_[time + late, turn.inv().apply(marker - shift), (turn.inv() * body).as_quat()]


def beamtrack(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)))


@pytest.mark.parametrize("late", [0.12, 1.74e9])
@pytest.mark.parametrize("turning", [True, False])
def test_frame_clock_and_lever_arm_are_found(run, tmp_path, late, turning):
    rows = logged(run, late=late)
    rows[:, 4:] = rows[:, 4:] if turning else [0, 0, 0, 1]
    np.savetxt(file := tmp_path / "mocap.tum", rows, "%.6f")
    scores, best = evaluate_results(run, file, align=True), evaluate_results(run, TRUTH)
    assert not scores["before_median_m"] < 1
    assert 0.7 < scores["median_m"] / best["median_m"] < 1.1
    for name, true in (("yaw_rad", np.pi / 6), ("clock_offset_s", late), ("lever_x_m", 0.4)):
        assert abs(scores[name] - true) < 3 * scores[f"{name}_std"] < 0.15
    assert np.isnan(scores["lever_z_m"])  # on a level route it is the same as a shift


def test_errors_are_those_of_evo(run, tmp_path):
    from evo.core import metrics, sync
    from evo.tools.file_interface import read_tum_trajectory_file as read

    export_results(open_results(run), tmp_path, to="tum")
    rows = np.loadtxt(tmp_path / "truth.tum")
    rows[:, 1:4] = TURN.apply(rows[:, 1:4]) + SHIFT
    np.savetxt(file := tmp_path / "turned.tum", rows)
    scores = evaluate_results(run, file, align=True)
    theirs, ours = sync.associate_trajectories(read(file), read(tmp_path / "smoothed.tum"))
    plain, turns = evaluate_results(run, file), []
    for found, tolerance in ((plain, 1e-6), (scores, 0.1)):
        (error := metrics.APE()).process_data((theirs, ours))
        expected = [error.get_all_statistics()[name] for name in ("rmse", "median")]
        assert_allclose([found["smooth_rmse_m"], found["smooth_median_m"]], expected, tolerance)
        turns.append(ours.align(theirs)[0])
    angles = [scores[f"{name}_rad"] for name in ("roll", "pitch", "yaw")]
    assert_allclose(Rotation.from_euler("xyz", angles).as_matrix(), turns[0].T, atol=1e-3)


@pytest.mark.parametrize("noisy", ["track", "reference"])
def test_a_straight_route_leaves_roll_clock_and_lever_arm_open(noisy):
    random, time = np.random.default_rng(0), np.arange(200) / 20
    route, noise = np.outer(time, [3, 1, 0]), random.normal(0, 0.01, (200, 3))
    theirs = TURN.inv().apply(route + noise * (noisy == "reference"))
    reference = Reference(time=time, position=theirs, max_gap=1)
    track, body = route + noise * (noisy == "track"), np.tile(np.eye(3), (200, 1, 1))
    found = fit_alignment(reference, time, track, body).measures()
    assert_allclose(
        [found[f"{a}_rad"] for a in ("roll", "pitch", "yaw")], [0, 0, np.pi / 6], 0, 0.02
    )
    assert np.isnan([found["clock_offset_s"], found["lever_x_m"], found["lever_y_m"]]).all()


def test_wild_positions_and_a_frame_with_y_up_do_no_harm():
    random, time = np.random.default_rng(0), np.arange(300) / 10
    route = np.c_[5 * np.cos(time / 3), 3 * np.sin(time / 2), 0 * time]
    turn, track = (
        Rotation.from_euler("x", 90, degrees=True),
        route + random.normal(0, 0.01, (300, 3)),
    )
    track[100:130] += [8, -5, 0]
    reference = Reference(time=time + 3, position=turn.inv().apply(route), max_gap=1)
    found = fit_alignment(reference, time, track, None)
    assert_allclose(found.turn, turn.as_matrix(), atol=3e-3)
    assert_allclose(found.offset, 3, atol=0.01)


@pytest.mark.parametrize(
    "header",
    ["snapshot,x,y,z", "time,true_x,true_y,true_z", "Time (ms);X (mm);Y (mm);Z (mm)", "x,y,z"],
)
def test_any_pose_log_scores_as_the_truth_does(run, tmp_path, header):
    results = open_results(run)
    first = results.snapshot if "snapshot" in header else results.time
    rows = np.c_[first, results.true_x, results.true_y, results.true_z] * (
        1e3 if "mm" in header else 1
    )
    mark = ";" if ";" in header else ","
    np.savetxt(
        file := tmp_path / "log.csv",
        rows[:, header == "x,y,z" :],
        "%.9f",
        mark,
        header=header,
        comments="",
    )
    scores, best = evaluate_results(run, file), evaluate_results(run, TRUTH)
    for name in ("median_m", "rmse_m", "coverage", "smooth_rmse_m", "referenced"):
        assert_allclose(scores[name], best[name], 1e-5)


def test_a_coarse_reference_without_heights_in_part_of_the_run(run, tmp_path):
    results = open_results(run).isel(snapshot=slice(0, 80))
    level = np.c_[results.true_x, results.true_y] + np.random.default_rng(0).normal(0, 0.2, (80, 2))
    np.savetxt(
        file := tmp_path / "gnss.csv", np.c_[results.time, level], header="time x y", comments=""
    )
    assert "--reference-std" in beamtrack("evaluate", run, file).stderr
    scores = evaluate_results(run, file, reference_std=0.2)
    assert scores["referenced"] == 0.8
    assert 0.88 < scores["coverage"] < 0.995
    assert_allclose(scores["rmse_m"], 0.2 * 2**0.5, 0.2)


def test_several_runs_share_a_figure(run, tmp_path):
    (other := tmp_path / "$b$").symlink_to(run)
    done = beamtrack("evaluate", run, other, TRUTH, "--figure", tmp_path / "errors.svg")
    assert list(json.loads(done.stdout)) == [str(run), str(other)]
    assert "$b$, smoothed" in (tmp_path / "errors.svg").read_text()


@pytest.mark.parametrize(
    ("text", "cure"),
    [
        ("time,x,y,z\n900,0,0,0\n901,1,0,0\n", "runs from 900 to 901.*--align"),
        ("time,x,y,z\n0,0,0,0\n1,one,0,0\n", "line 3.*not a number"),
        ("time,a,b\n0,0,0\n", "'x' is missing"),
        ("x,y,z\n0,0,0\n1,1,1\n", "2 rows.*'time' or 'snapshot'"),
    ],
)
def test_an_unusable_reference(run, tmp_path, text, cure):
    (file := tmp_path / "log.csv").write_text(text)
    with pytest.raises(InputError, match=f"log.csv.*{cure}"):
        evaluate_results(run, file)
