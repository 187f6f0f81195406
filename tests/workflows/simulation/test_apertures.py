"""Large apertures from the scene to the exports."""

import h5py
import numpy as np
import pytest

from beamtrack.io import campaign_sounder, export_results, open_campaign
from beamtrack.io.campaign.truth import read_truth
from beamtrack.pipeline import estimate_paths
from beamtrack.workflows import evaluate_results, run_campaign, simulate_campaign

SCENE = """
snapshots = 6
bounces = 1
[transmitter]
position = [0, 0, 2]
[receiver]
waypoints = [[2, -1, 1], [3, 1, 1]]
[[wall]]
start = [-5, 3]
end = [9, 3]
[[scatterer]]
position = [1, -1.5, 1.2]
[sounder]
carrier_frequency = 10e9
subcarriers = 101
subcarrier_spacing = 20e6
rx_array = "single"
snr = 20
"""


def simulated(folder, **options):
    (folder / "scene.toml").write_text(SCENE)
    return folder / "c.h5", simulate_campaign(folder / "scene.toml", folder / "c.h5", **options)


def test_a_circle_is_simulated_located_and_replayed(tmp_path):
    campaign, truth = simulated(tmp_path, tx_array="circle", tx_beams=(8, 8))
    results = run_campaign(campaign, tmp_path / "run", workers=1)
    scores = evaluate_results(tmp_path / "run", truth)
    assert scores["recall"] == 1 and scores["ghosts"] == 0
    assert 0.6 < scores["path_over_bound"] < 1.5
    ranges = 1 / results["aod_curvature"].values
    assert (abs(ranges - np.linalg.norm([1, 1.5, 0.8])) < 0.1).sum() == 6  # the scatterer's
    with h5py.File(export_results(results, tmp_path, to="sionna")[0]) as file:
        a, tau, frequencies = (file[key][...] for key in ("a", "tau_ports", "frequencies"))
    replay = (a * np.exp(-2j * np.pi * tau[..., None] * frequencies)).sum(-2)
    left = open_campaign(campaign).channel.values.ravel() - replay.ravel()
    assert np.mean(abs(left) ** 2) == pytest.approx(
        read_truth(truth, {})[0].noise_variance, rel=0.05
    )


@pytest.mark.parametrize(
    "options",
    [
        {"tx_array": "horn", "tx_beams": (36, 3)},
        {"tx_elements": (6, 6), "beams": "elements", "subcarrier_spacing": 5e6, "exact": True},
    ],
)
def test_the_simulated_curvatures_are_measured(tmp_path, options):
    campaign, truth = simulated(tmp_path, snapshots=1, paths=1, snr=30, **options)
    (truth,), recorded = read_truth(truth, {}), open_campaign(campaign)
    found = estimate_paths(recorded.channel.values[0], campaign_sounder(recorded).exact)
    expected, deviation = 1 / np.linalg.norm([2, 1, 1]), found.curvature_std[0, 0]
    assert len(found.gain) == 1 and truth.sounder.ports == campaign_sounder(recorded).ports
    assert abs(found.curvature[0, 0] - expected) < 4 * deviation < expected
