"""A floor plan, odometry and marks, from their files to the positions."""

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

from beamtrack.io import open_campaign, open_results
from beamtrack.io.results.columns import covariances, vectors
from beamtrack.pipeline import EstimationSettings, InputError, LocalizationSettings, Settings
from beamtrack.pipeline.geometry import ELLIPSOID_95, ELLIPSOID_999, squared_distance
from beamtrack.workflows import locate_paths, run_campaign, simulate_campaign
from beamtrack.workflows.cli import main

WALLS = np.array([[-3, -7, 22, -7], [22, -7, 22, 7], [22, 7, -3, 7], [-3, 7, -3, -7.0]])
SOUNDER = """
[sounder]
snr = 15
subcarriers = 96
subcarrier_spacing = 4e6
tx_elements = [4, 4]
rx_array = "irregular"
"""
HALL = f"""
floor_plan = "true.csv"
bounces = 1
snapshots = 60
[transmitter]
position = [0, 0, 3]
[mobile]
waypoints = [[8, -3, 1.2], [12, 3, 1.2], [17, 1, 1.2]]
[ground]
{SOUNDER}pose_errors = [1, 0]
"""
# The mobile turns into a side street, and round another corner, where nothing reaches it.
STREET = f"""
bounces = 1
snapshots = 200
[transmitter]
position = [0, 0, 6]
[mobile]
waypoints = [[8, -2, 1.5], [20, 1, 1.5], [32, -1, 1.5], [40, 6, 1.5], [41, 25, 1.5], [30, 36, 1.5]]
facing = "travel"
[ground]
[[wall]]
start = [-5, 5]
end = [36, 5]
{SOUNDER}"""
STRAIGHT = ", ".join(f"[{x}, 4, 1.5]" for x in (10, 20, 30, 36, 42)) + ", [46, 12, 1.5]"


def save_plan(path, walls):
    np.savetxt(path, walls, "%.3f", ",", header="x1,y1,x2,y2", comments="")
    return path


def recorded(folder, scene):
    save_plan(folder / "true.csv", WALLS)
    (folder / "scene.toml").write_text(scene)
    simulate_campaign(folder / "scene.toml", folder / "campaign.h5")
    return run_campaign(folder / "campaign.h5", folder / "run", workers=1).load()


@pytest.fixture(scope="module")
def hall(tmp_path_factory):
    return (folder := tmp_path_factory.mktemp("hall")), recorded(folder, HALL)


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    return (folder := tmp_path_factory.mktemp("street")), recorded(folder, STREET)


def judged(results):
    """The smoothed track's errors, stated deviations and squared Mahalanobis distances."""
    offset = vectors(results, "smooth_") - vectors(results, "true_")
    covariance = covariances(results, "smooth_")
    stated = np.sqrt(np.einsum("sii->s", covariance))
    return np.linalg.norm(offset, axis=1), stated, squared_distance(offset, covariance)


def with_plan(hall, walls):
    plan = save_plan(hall[0] / "plan.csv", walls)
    return locate_paths(hall[1], settings=LocalizationSettings(floor_plan=plan), workers=1)


def with_log(campaign, **columns):
    folder, results = campaign
    rows = np.column_stack([results.time, *columns.values()])
    np.savetxt(folder / "log.csv", rows, "%.6f", ",", header=",".join(["time", *columns]))
    layout = {"poses": {"file": folder / "log.csv"}}
    return run_campaign(folder / "campaign.h5", folder / "run", layout=layout, workers=1).load()


def test_a_plan_fixes_the_turn_of_the_world(hall):
    random, level = np.random.default_rng(0), []
    for _ in range(6):
        results = with_plan(hall, WALLS + random.normal(0, 0.05, WALLS.shape))
        assert "floor plan" not in results.attrs["warnings"]
        level.append([np.median(each) for each in judged(results)])
    error, stated, _ = np.sqrt(np.mean(np.square(level), axis=0))
    assert stated < np.median(judged(hall[1])[1]) / 3
    assert 0.3 < error / stated < 1.5


def test_missing_walls_are_mapped_and_a_wrong_one_is_named(hall):
    results = with_plan(hall, WALLS + np.outer([0, 0, 1, 0], [0, 0.6, 0, 0.6]))
    assert "contradicts the floor plan from (22, 7.6) to (-3, 7.6)," in results.attrs["warnings"]
    without = with_plan(hall, WALLS[[0, 1, 3]])
    assert "floor plan" not in without.attrs["warnings"]
    assert_allclose(vectors(results), vectors(without), atol=1e-6)
    assert (without.kind == "single").sum() == (hall[1].kind == "single").sum()


def turned(degrees):
    corners = (WALLS.reshape(-1, 2) @ [1, 1j]) * np.exp(1j * np.radians(degrees))
    return np.c_[corners.real, corners.imag].reshape(-1, 4)


@pytest.mark.parametrize(
    "walls",
    [1000 * WALLS, WALLS / 0.3048, WALLS + 0.5, np.add(WALLS, [0.5, 0] * 2), turned(8), turned(90)],
    ids=["mm", "feet", "shifted", "shifted along", "turned", "axes swapped"],
)
def test_a_plan_in_another_frame_is_named_and_does_no_harm(hall, walls):
    results = with_plan(hall, walls)
    assert "floor plan" in results.attrs["warnings"]
    assert_allclose(vectors(results), vectors(hall[1]), atol=1e-6)


def test_the_plan_stays_with_the_results(hall, tmp_path):
    (tmp_path / "run.toml").write_text('[localization]\nfloor_plan = "plan.csv"\n')
    plan = save_plan(tmp_path / "plan.csv", WALLS)
    for words in (
        [hall[0] / "run", "-o", tmp_path / "a", "--floor-plan", plan],
        [hall[0] / "run", "-o", tmp_path / "b", "--config", tmp_path / "run.toml"],
        [tmp_path / "a", "-o", tmp_path / "c"],
    ):
        done = CliRunner().invoke(main, ["locate", *map(str, words), "--workers", "1"])
        assert done.exit_code == 0, done.output
        assert np.median(judged(open_results(words[2]))[0]) < np.median(judged(hall[1])[0]) / 3


def test_marks_fix_the_turn_too_and_a_wrong_one_is_named(hall):
    marks = np.full((60, 3), np.nan)
    marks[[3, 20, 40, 55]] = vectors(hall[1], "true_")[[3, 20, 40, 55]]
    marks[20, 0] += 1
    results = with_log(hall, **dict(zip(("mark_x", "mark_y", "mark_z"), marks.T, strict=True)))
    assert f"marks at the times {hall[1].time.values[20]:.12g} were" in results.attrs["warnings"]
    error, stated, _ = judged(results)
    assert error.max() < 0.02
    assert 0.005 < np.median(stated) < 0.03


def odometry(results, kind, random):
    """With 1 % of error in scale and 1 % in each row, in a frame that is turned and drifts."""
    time, track = results.time.values, vectors(results, "true_")[:, :2] @ [1, 1j]
    gain = (1 + random.choice([-0.01, 0.01])) * (1 + random.normal(0, 0.01, len(time)))
    gain = gain * np.exp(1j * (1 + 0.004 * time))
    if kind == "poses":
        way = np.cumsum(gain * np.diff(track, prepend=track[0]))
        return {"odometry_x": way.real, "odometry_y": way.imag}
    velocity = gain * np.gradient(track, time, edge_order=2)
    if kind == "speed":
        return {"odometry_speed": abs(velocity)}
    return {"odometry_vx": velocity.real, "odometry_vy": velocity.imag}


@pytest.mark.parametrize("kind", ["speed", "velocity", "poses"])
def test_odometry_keeps_the_track_in_a_long_shadow(street, kind):
    assert np.isnan(street[1].smooth_x[-80:]).all()
    results = with_log(street, **odometry(street[1], kind, np.random.default_rng(0)))
    error, stated, distance = judged(results)
    assert "odometry" not in results.attrs["warnings"]
    assert error.max() < 1
    assert np.mean(distance < ELLIPSOID_95) > 0.85
    assert distance.max() < ELLIPSOID_999
    assert error[-1] < 3 * stated[-1] < 6
    assert_allclose(vectors(results), vectors(street[1]), atol=0.02)
    layout = {"poses": {"file": street[0] / "log.csv"}}
    for again in (
        locate_paths(street[0] / "run", workers=1),
        run_campaign(open_campaign(street[0] / "campaign.h5", layout), workers=1),
    ):
        assert_allclose(vectors(again, "smooth_"), vectors(results, "smooth_"), atol=0.01)


@pytest.mark.parametrize("facing", ["world", "transmitter"])
def test_a_heading_that_is_not_the_travels_leads_nowhere(tmp_path, facing):
    """In sight the route is straight, so any heading nearly fits it."""
    scene = STREET.replace("[8, -2, 1.5], [20, 1, 1.5], [32, -1, 1.5], [40, 6, 1.5]", STRAIGHT)
    campaign = tmp_path, recorded(tmp_path, scene.replace('"travel"', f'"{facing}"'))
    results = with_log(campaign, **odometry(campaign[1], "speed", np.random.default_rng(0)))
    assert "odometry" not in results.attrs["warnings"]
    assert np.isnan(results.smooth_x[-60:]).all()
    assert np.nanmax(judged(results)[0]) < 0.1


def test_a_mark_pins_the_end_of_the_shadow(street):
    mark = np.where(np.arange(200)[:, None] == 199, vectors(street[1], "true_"), np.nan)
    columns = odometry(street[1], "poses", np.random.default_rng(0))
    loose, pinned = (
        judged(with_log(street, **columns, **more))
        for more in ({}, {"mark_x": mark[:, 0], "mark_y": mark[:, 1], "mark_z": mark[:, 2]})
    )
    assert pinned[0][-1] < 0.02 < loose[0][-1]
    assert pinned[1][170] < loose[1][170]


def test_wrong_odometry_is_named(street):
    speed = odometry(street[1], "speed", random := np.random.default_rng(0))["odometry_speed"]
    results = with_log(street, odometry_speed=3.6 * speed)
    assert "moves 0.2" in results.attrs["warnings"]
    assert judged(results)[0].max() < 1
    results = with_log(street, odometry_speed=random.uniform(0, 10, 200))
    assert "odometry was not used" in results.attrs["warnings"]
    assert_allclose(vectors(results, "smooth_"), vectors(street[1], "smooth_"))


def test_estimator_and_localizer_are_chosen_apart(tmp_path):
    scene = HALL.replace('rx_array = "irregular"', "rx_elements = [4, 4]").replace(
        "[1, 0]", "[0, 0]"
    )
    scene = scene.replace("bounces = 1", "bounces = 2") + "[[blockage]]\nstart = 1.5\n"
    (tmp_path / "scene.toml").write_text(scene)
    save_plan(tmp_path / "true.csv", WALLS)
    simulate_campaign(tmp_path / "scene.toml", campaign := tmp_path / "campaign.h5", snapshots=20)
    settings = Settings(estimation=EstimationSettings(method="esprit"))
    paper = run_campaign(campaign, settings=settings, workers=1)
    ours, same = (
        locate_paths(paper, settings=LocalizationSettings(localizer=name), workers=1)
        for name in ("slam", "least_squares")
    )
    errors = [np.linalg.norm(vectors(r) - vectors(r, "true_"), axis=1) for r in (paper, ours)]
    assert np.nanmean(errors[1]) < min(0.05, np.nanmean(errors[0]) / 10)
    assert_allclose(vectors(same), vectors(paper), atol=1e-6)
    with pytest.raises(InputError, match="floor plan: use --localizer slam"):
        locate_paths(paper, settings=LocalizationSettings(floor_plan=[WALLS[0]]), workers=1)
