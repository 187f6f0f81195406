"""Scoring the results of a simulated campaign."""

import os
from pathlib import Path

import numpy as np
import xarray as xr

from beamtrack.io.campaign.truth import read_truth
from beamtrack.io.results.columns import covariances, vectors
from beamtrack.io.results.files import open_results
from beamtrack.io.results.links import results_table
from beamtrack.io.results.selection import aligned
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.metrics.scores import Scores, path_scores, position_scores, truth_bounds
from beamtrack.pipeline.simulation.recording import Truth

SMOOTHED = ("fix_rate", "median_m", "p90_m", "rmse_m", "within_m", "coverage", "misleading")
OVER_BOUNDS = ("over_bound", "path_over_bound", "doppler_over_bound")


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
    dataset = aligned(results if isinstance(results, xr.Dataset) else open_results(results))
    known = read_truth(Path(truth).expanduser(), dataset.attrs)
    if difference := _difference(dataset, known):
        raise InputError(
            f"{truth} is the truth of another campaign ({difference}): "
            "give the file that was written with the campaign of these results"
        )
    known.sort(key=lambda link: dataset["station_name"].values.tolist().index(link.name))
    rows = dataset["snapshot"].values
    deviations, bound = truth_bounds(known, rows)
    position = known[0].position[rows]
    scores, smoothed = (
        position_scores(vectors(dataset, prefix) - position, covariances(dataset, prefix), bound)
        for prefix in ("", "smooth_")
    )
    scores |= {f"smooth_{name}": smoothed[name] for name in SMOOTHED}
    track = dataset["path_track"].values
    owner = dataset["path_station"].values if "path_station" in dataset else np.zeros(len(track))
    tables = [results_table(dataset, n) for n in range(len(known))]
    tracks = [track[owner == n] for n in range(len(known))]
    scores |= path_scores(tables, tracks, known, rows, deviations)
    scores |= _station_scores(dataset, known)
    if not known[0].noise_variance:
        scores |= dict.fromkeys(OVER_BOUNDS, np.nan) | {"median_bound_m": 0.0}
    return {name: float(value) for name, value in scores.items()}


def _station_scores(dataset: xr.Dataset, truths: list[Truth]) -> Scores:
    """The largest errors of the stations' estimated poses, at the first snapshot."""
    from scipy.spatial.transform import Rotation

    shifts, turns = [], []
    for n, truth in enumerate(truths):
        true = truth.link.station.take(dataset["snapshot"].values[:1])
        angles = vectors(dataset, "station_", ("yaw", "pitch", "roll"))[n]
        if np.isfinite(angles).all():
            shifts.append(float(np.linalg.norm(vectors(dataset, "station_")[n] - true.position)))
            turn = Rotation.from_euler("ZYX", angles).inv() * Rotation.from_matrix(true.rotation)
            turns.append(turn.magnitude()[0])
    return {"station_m": max(shifts, default=np.nan), "station_rad": max(turns, default=np.nan)}


def _difference(dataset: xr.Dataset, truths: list[Truth]) -> str | None:
    """What shows that the two do not belong together, if anything does."""
    rows, first = dataset["snapshot"].values, truths[0]
    if rows.max() >= (count := len(first.drive.time)):
        return f"it has {count} snapshots, and the results reach snapshot {rows.max()}"
    if "true_x" in dataset and not np.allclose(vectors(dataset, "true_"), first.position[rows]):
        return "the true positions differ"
    names = dataset["station_name"].values.tolist()
    if sorted(names) != sorted(truth.name for truth in truths):
        return "the stations differ"
    if dataset.attrs.get("subcarriers", first.sounder.shape[-1]) != first.sounder.shape[-1]:
        return "the subcarriers differ"
    if ("doppler" in dataset) != first.sounder.layout.doppler:
        return "only one has Doppler shifts"
    return None
