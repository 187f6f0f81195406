"""The position bound over a floor."""

import json

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

from beamtrack.io.campaign.truth import read_truth
from beamtrack.pipeline import InputError, LocalizationSettings, Settings
from beamtrack.workflows import plan_site, run_campaign, simulate_campaign
from beamtrack.workflows.cli import main

WALLS = "x1,y1,x2,y2\n-1,-6,15,-6\n15,-6,15,6\n15,6,-1,6\n"
SCENE = """
floor_plan = "hall.csv"
bounces = 1
snapshots = 60
[transmitter]
position = [0, 0, 2.5]
[mobile]
waypoints = [[4, -3, 1.2], [9, 3, 1.2], [13, -1, 1.2]]
[ceiling]
height = 4
[sounder]
power = -5
subcarriers = 64
subcarrier_spacing = 6e6
tx_elements = [4, 4]
rx_elements = [3, 3]
"""


@pytest.fixture
def scene(tmp_path):
    (tmp_path / "hall.csv").write_text(WALLS)
    (tmp_path / "hall.toml").write_text(SCENE)
    return tmp_path / "hall.toml"


@pytest.mark.parametrize("power", [5, 20])
def test_simulated_runs_meet_the_plan(scene, tmp_path, power):
    simulate_campaign(scene, tmp_path / "hall.h5", power=power)
    settings = Settings(localization=LocalizationSettings(clock="known"))
    results = run_campaign(tmp_path / "hall.h5", settings=settings, workers=1)
    bound = plan_site(scene, power=power, step=0.8)[0].interp(x=results.true_x, y=results.true_y)
    error = np.sqrt(sum((results[axis] - results[f"true_{axis}"]) ** 2 for axis in "xyz"))
    assert 0.7 < float(np.sqrt(np.mean((error.values / bound.values) ** 2))) < 1.3


def test_the_link_budget_and_the_ceiling(scene, tmp_path):
    (truth,) = read_truth(simulate_campaign(scene, tmp_path / "hall.h5", snapshots=1), {})
    noise = 1.380649e-23 * 290 * 10**0.7 * 64 * 6e6  # W in the band
    assert_allclose(truth.noise_variance, noise / 10**-3.5, 2e-3)
    overhead = truth.drive.point[0, :, 2] == 4
    length = np.linalg.norm(np.subtract([0, 0, 5.5], [4, -3, 1.2]))
    assert_allclose(truth.drive.delay[0, overhead] * 299792458, [length])


def test_candidates_on_a_floor_plan(scene, tmp_path):
    (plan := tmp_path / "hall.csv").write_text(WALLS + "7,-6,7,6\n")
    stations = [(-0.8, 0, 3, 0), (14.8, 0, 3, 180)]
    bound = plan_site(plan, stations=stations, step=2)
    assert bound.sel(station="1", x=slice(8, None)).isnull().all()
    assert_allclose(bound.sel(station="all stations"), bound[:2].min("station"))
    words = [word for each in stations for word in ("--station", *each)]
    words = ["plan", plan, *words, "--step", 2, "--power", 30, "-o", tmp_path / "plan.pdf"]
    shown = json.loads(CliRunner().invoke(main, list(map(str, words))).stdout)
    assert [each["located"] for each in shown.values()] == [0.5, 0.5, 1]
    assert_allclose(shown["1"]["median_bound_m"], bound[0].median() / 10, 0.2)
    assert (tmp_path / "plan.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("options", "cure"),
    [({}, "--station X Y Z"), ({"stations": [(0, 0, 3, 0)], "ceiling": 2}, "above both ends")],
)
def test_what_cannot_be_planned(scene, options, cure):
    with pytest.raises(InputError, match=f"hall.csv.*{cure}"):
        plan_site(scene.with_suffix(".csv"), **options)
