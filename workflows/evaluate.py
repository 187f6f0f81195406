"""Scoring results against a simulation's truth, or against another system's trajectory."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import xarray as xr

from beamtrack.io.campaign.truth import read_truth
from beamtrack.io.reading.config.toml_file import LayoutLike, as_config
from beamtrack.io.reading.messages import naming
from beamtrack.io.reading.poses.reference import Logged, read_reference
from beamtrack.io.results.columns import covariances, vectors
from beamtrack.io.results.dataset import results_settings
from beamtrack.io.results.files import open_results
from beamtrack.io.results.links import results_table, results_timeline
from beamtrack.io.results.selection import aligned
from beamtrack.io.results.summary import free_axes
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.metrics.alignment import Alignment, Reference, fit_alignment
from beamtrack.pipeline.metrics.positions import (
    Errors,
    Scores,
    bound_scores,
    position_errors,
    position_scores,
)
from beamtrack.pipeline.metrics.scores import path_scores, truth_bounds
from beamtrack.pipeline.settings import require
from beamtrack.pipeline.simulation.recording import Truth

PathLike = str | os.PathLike[str]

OVER_BOUNDS = ("over_bound", "path_over_bound", "doppler_over_bound")
BEFORE = ("median_m", "rmse_m", "coverage")
SUSPECT = 0.1  # coverage under which a reference more likely has a frame of its own


@dataclass(frozen=True, eq=False)
class Evaluation:
    """One run's measures, the errors behind them, and what was assumed of the reference."""

    scores: Scores
    errors: dict[str, Errors]
    notes: list[str]


def evaluate_results(
    results: xr.Dataset | PathLike,
    truth: PathLike,
    *,
    align: bool = False,
    reference_std: float = 0.0,
    layout: LayoutLike | None = None,
) -> dict[str, float]:
    """Compare results with a reference, or with a simulation's truth and its Cramér-Rao bounds.

    Args:
        results: A results folder, or its Dataset. Only the snapshots in it are scored.
        truth: A pose log, or the .truth.npz that `simulate_campaign` wrote.
        align: Fit the reference's frame, clock offset and lever arm first.
        reference_std: The reference's own error along each axis in m, which coverage allows for.
        layout: A TOML file or its tables, for a log whose columns or units must be named.

    Returns:
        The measures of docs/evaluation.md; NaN for one that has nothing to count.
    """
    return evaluate_runs({"": results}, truth, None, align, reference_std, layout)[""].scores


def evaluate_runs(
    runs: Mapping[str, xr.Dataset | PathLike],
    truth: PathLike,
    figure: PathLike | None = None,
    align: bool = False,
    reference_std: float = 0.0,
    layout: LayoutLike | None = None,
) -> dict[str, Evaluation]:
    """`evaluate_results` for several runs of one campaign, by their names.

    Each outcome has the `scores`, and `notes` on how the reference was read. `figure` names a PNG,
    PDF or SVG file for the errors' distributions and the calibration of the ellipses.
    """
    require(0 <= reference_std < np.inf, "reference_std", reference_std, "zero or positive, in m")
    found = {}
    for name, run in runs.items():
        dataset = aligned(run if isinstance(run, xr.Dataset) else open_results(run))
        with naming(truth):
            found[name] = _evaluate(dataset, Path(truth).expanduser(), align, reference_std, layout)
    if figure is not None:
        from beamtrack.io.report.comparisons import plot_accuracy, save_figure

        save_figure(plot_accuracy({name: each.errors for name, each in found.items()}), figure)
    return found


def _evaluate(
    dataset: xr.Dataset, path: Path, align: bool, reference_std: float, layout: LayoutLike | None
) -> Evaluation:
    notes: list[str] = []
    rows, time = dataset["snapshot"].values, dataset["time"].values
    truths = _matching_truths(dataset, path) if path.suffix.lower() == ".npz" else []
    if truths:
        count = np.arange(len(truths[0].position))
        logged = Logged(Reference(time=1.0 * count, position=truths[0].position), False, False)
    else:
        given = as_config(layout).layout
        given = replace(given, origin=given.origin or results_settings(dataset).origin)
        logged = read_reference(path, given, rows, notes)
    reference, clock = logged.reference, time if logged.clocked else 1.0 * rows
    axes, body = 2 if logged.level else free_axes(dataset), None

    def errors_under(alignment: Alignment) -> dict[str, Errors]:
        covered, errors = reference.covers(clock + alignment.offset), {}
        truth = alignment.truth(reference, clock[covered], body if body is None else body[covered])
        for prefix in ("", "smooth_"):
            offset = (vectors(dataset, prefix)[covered] - truth) * [1, 1, not logged.level]
            spread = covariances(dataset, prefix)[covered] + reference_std**2 * np.eye(3)
            errors[prefix] = position_errors(offset, spread, axes)
        return errors

    alignment, extra = Alignment(), Scores()
    if align:
        before = position_scores(*errors_under(alignment)[""])
        timeline, body = results_timeline(dataset), np.full((len(rows), 3, 3), np.nan)
        for link, own in zip(timeline.links, timeline.rows, strict=True):
            body[own] = body[own] if link.mobile.rotation is None else link.mobile.rotation
        body = body if np.isfinite(body).any() else None
        smoothed = vectors(dataset, "smooth_")
        track = np.where(np.isnan(smoothed), vectors(dataset), smoothed) * [1, 1, not logged.level]
        alignment = fit_alignment(reference, clock, track, body, clocked=logged.clocked)
        extra = {f"before_{name}": before[name] for name in BEFORE} | alignment.measures()
    elif not reference.covers(clock).any():
        raise InputError(
            f"it runs from {reference.time[0]:.12g} to {reference.time[-1]:.12g}, the snapshots "
            f"from {clock[0]:.12g} to {clock[-1]:.12g}: give --align to find its clock's offset"
        )
    errors = errors_under(alignment)
    scores = {p + k: v for p, each in errors.items() for k, v in position_scores(*each).items()}
    scores |= {"referenced": len(errors[""][0]) / len(rows)} | extra
    if truths:
        scores |= _simulation_scores(dataset, truths, errors)
    elif scores["coverage"] < SUSPECT:
        notes.append(
            f"{path.name} lies outside nearly all ellipses. If it has errors of its own, give "
            "--reference-std." + " If it has its own frame or clock, give --align." * (not align)
        )
    return Evaluation({name: float(value) for name, value in scores.items()}, errors, notes)


def _matching_truths(dataset: xr.Dataset, path: Path) -> list[Truth]:
    """Each link's truth, in the order of the results' stations."""
    truths = read_truth(path, dataset.attrs)
    if difference := _difference(dataset, truths):
        raise InputError(
            f"this is the truth of another campaign ({difference}): "
            "give the file that was written with the campaign of these results"
        )
    return sorted(truths, key=lambda link: dataset["station_name"].values.tolist().index(link.name))


def _simulation_scores(
    dataset: xr.Dataset, truths: list[Truth], errors: dict[str, Errors]
) -> Scores:
    """The measures that need the true paths."""
    rows, track = dataset["snapshot"].values, dataset["path_track"].values
    deviations, bound = truth_bounds(truths, rows)
    scores = bound_scores(errors[""][0], bound)
    scores["smooth_fix_rate"] = bound_scores(errors["smooth_"][0], bound)["fix_rate"]
    owner = dataset["path_station"].values if "path_station" in dataset else np.zeros(len(track))
    tables = [results_table(dataset, n) for n in range(len(truths))]
    tracks = [track[owner == n] for n in range(len(truths))]
    scores |= path_scores(tables, tracks, truths, rows, deviations)
    if not truths[0].noise_variance:
        scores |= dict.fromkeys(OVER_BOUNDS, np.nan) | {"median_bound_m": 0.0}
    return scores | _station_scores(dataset, truths)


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
