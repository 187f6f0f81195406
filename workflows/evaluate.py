"""Scoring the results of a simulated campaign."""

import os
from pathlib import Path

import numpy as np
import xarray as xr

from beamtrack.io.columns import covariances, vectors
from beamtrack.io.results import open_results, results_table
from beamtrack.io.truth import read_truth
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.metrics.scores import path_scores, position_scores, truth_bounds
from beamtrack.pipeline.simulation.recording import Truth

SMOOTHED = ("fix_rate", "median_m", "p90_m", "rmse_m", "coverage", "misleading")


def evaluate_results(
    results: xr.Dataset | str | os.PathLike[str], truth: str | os.PathLike[str]
) -> dict[str, float]:
    """Compare results with the truth, and with the Cramér-Rao bounds that follow from it.

    Args:
        results: A results folder, or its Dataset. Only the snapshots in it are scored.
        truth: The .truth.npz that `simulate_campaign` wrote.

    Returns:
        The measures of docs/simulation.md; NaN for one that has nothing to count.
    """
    dataset = results if isinstance(results, xr.Dataset) else open_results(results)
    known = read_truth(Path(truth).expanduser(), dataset.attrs)
    if difference := _difference(dataset, known):
        raise InputError(
            f"{truth} is the truth of another campaign ({difference}): "
            "give the file that was written with the campaign of these results"
        )
    rows = dataset["snapshot"].values
    deviation, bound = truth_bounds(known, rows)
    position = known.drive.rx_position[rows]
    scores, smoothed = (
        position_scores(vectors(dataset, prefix) - position, covariances(dataset, prefix), bound)
        for prefix in ("", "smooth_")
    )
    scores |= {f"smooth_{name}": smoothed[name] for name in SMOOTHED}
    track = dataset["path_track"].values
    scores |= path_scores(results_table(dataset), track, known, rows, deviation)
    if not known.noise_variance:
        scores |= {"over_bound": np.nan, "path_over_bound": np.nan, "median_bound_m": 0.0}
    return {name: float(value) for name, value in scores.items()}


def _difference(dataset: xr.Dataset, truth: Truth) -> str | None:
    """What shows that the two do not belong together, if anything does."""
    rows, drive = dataset["snapshot"].values, truth.drive
    if rows.max() >= len(drive.time):
        return f"it has {len(drive.time)} snapshots, and the results reach snapshot {rows.max()}"
    if "true_x" in dataset and not np.allclose(vectors(dataset, "true_"), drive.rx_position[rows]):
        return "the true positions differ"
    if dataset.attrs.get("subcarriers", truth.sounder.shape[4]) != truth.sounder.shape[4]:
        return "the subcarriers differ"
    return None
