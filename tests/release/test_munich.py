"""The ray-traced city drive, from campaign to scores, across the loss of the line of sight."""

from pathlib import Path

import numpy as np
from scipy.stats import chi2

from beamtrack.io.results.columns import covariances, vectors
from beamtrack.pipeline.geometry import squared_distance
from beamtrack.workflows import evaluate_results, run_campaign, simulate_campaign

STRETCH = slice(80, 104)  # the line of sight ends with snapshot 91


def test_the_track_survives_the_loss_of_the_line_of_sight(tmp_path):
    drive = dict(np.load(Path(__file__).parents[2] / "data_samples" / "munich.npz"))
    drive = {name: value[STRETCH] if value.ndim else value for name, value in drive.items()}
    assert (drive["bounces"] == 0).any(axis=1).tolist() == [True] * 12 + [False] * 12
    np.savez(tmp_path / "stretch.npz", **drive)
    truth = simulate_campaign(tmp_path / "stretch.npz", tmp_path / "munich.h5", snr=10)
    results = run_campaign(tmp_path / "munich.h5", tmp_path / "results", workers=1)
    scores = evaluate_results(results, truth)
    assert np.isfinite(results["x"]).sum() >= 20 and scores["misleading"] == 0
    assert scores["median_m"] < 0.05 and 0.5 < scores["over_bound"] < 1.5
    # Two dozen positions are too few for a share to show ellipses that are too wide.
    error = vectors(results) - vectors(results, "true_")
    distance = squared_distance(error, covariances(results))
    distance = distance[np.isfinite(distance)]
    low, high = chi2.interval(0.999, 3 * len(distance))
    assert low < distance.sum() < high
    assert scores["smooth_fix_rate"] == 1 and scores["smooth_p90_m"] < 0.1
    assert scores["recall"] > 0.97 and scores["ghosts"] <= 0.1
    assert 0.85 < scores["path_over_bound"] < 1.15 and 0.9 < scores["delay_coverage"] < 0.99
