"""What a run found and what to beware of, in plain sentences, for the terminal and the report."""

from collections import Counter

import numpy as np
import xarray as xr

from beamtrack.pipeline.dtypes import FloatArray
from beamtrack.pipeline.geometry import ELLIPSOID_95, squared_distance
from beamtrack.pipeline.paths.estimate import ESTIMATION_STATUSES, PathFlag
from beamtrack.pipeline.positioning.results import POSITION_STATUSES

from .columns import covariances, vectors

STATUSES = ESTIMATION_STATUSES | POSITION_STATUSES
POOR_FIT = 2.0  # the residual holds as much unexplained power as it holds noise
DENSE_SHARE = 0.01  # of the power; less than this changes no deviation by much
LOW_COVERAGE = 0.85  # ellipsoids that miss the truth three times as often as they should
FLAG_WARNINGS = {
    PathFlag.OUTSIDE_SECTOR: "outside the beams' sector, where angles are weakly known",
    PathFlag.AMBIGUOUS_DELAY: "near an end of the delay range, so the delay may have wrapped",
    PathFlag.AMBIGUOUS_ANGLE: "ambiguous in angle: a distant direction fits about as well",
}


def summarize(dataset: xr.Dataset) -> list[str]:
    """A few lines on what the run found."""
    snapshots, paths = dataset.sizes["snapshot"], dataset.sizes["path"]
    lines = [
        f"{_counted(snapshots, 'snapshot')}, {_counted(paths, 'path')} "
        f"({paths / max(snapshots, 1):.1f} a snapshot) "
        f"in {_counted(dataset.sizes['track'], 'track')}"
    ]
    if np.isfinite(snr := median(dataset.variables["snr_db"].values)):
        lines[0] += f"; median SNR {snr:.1f} dB"
    fixed = int(np.isfinite(dataset.variables["x"].values).sum())
    lines.append(f"Positions for {_share(fixed, snapshots, 'snapshot')}")
    if np.isfinite(major := median(dataset.variables["ellipse_major"].values)):
        lines[-1] += f"; median 95 % ellipse {format_length(major)} (major semi-axis)"
    for prefix, label in (("", "Error"), ("smooth_", "Smoothed error")):
        error, inside = truth_errors(dataset, prefix)
        if np.isfinite(error).any():
            rmse = np.sqrt(np.nanmean(error**2))
            lines.append(
                f"{label} against the truth: median {format_length(median(error))}, "
                f"RMSE {format_length(rmse)}"
            )
        if np.isfinite(inside).any():
            lines[-1] += f"; {100 * np.nanmean(inside):.0f} % inside their 95 % ellipsoid"
    if "rate" in dataset and np.isfinite(rate := median(dataset.variables["rate"].values)):
        lines.append(f"Median effective rate {rate:.2f} bit/s/Hz")
    return lines


def warnings(dataset: xr.Dataset) -> list[str]:
    """What failed, what was assumed, and where the model does not fit."""
    snapshots, paths = dataset.sizes["snapshot"], dataset.sizes["path"]
    lines = [
        f"No position for {_share(count, snapshots, 'snapshot')}: "
        f"{STATUSES.get(status, 'no reason is recorded')} (status {status})."
        for status, count in Counter(dataset.variables["status"].values.tolist()).most_common()
        if status != "ok"
    ]
    for name in ("localization_notes", "notes"):
        lines += dataset.attrs.get(name, "").splitlines()
    lines += _model_warnings(dataset)
    for flag, meaning in FLAG_WARNINGS.items():
        if count := np.count_nonzero(dataset.variables["flags"].values & int(flag)):
            column = str(flag.name).lower()
            lines.append(f"Marked {column}: {_share(count, paths, 'path')}, {meaning}.")
    return list(dict.fromkeys(lines + _uncertainty_warnings(dataset)))


def truth_errors(dataset: xr.Dataset, prefix: str = "") -> tuple[FloatArray, FloatArray]:
    """Each position's error in m, and 1 or 0 for whether its 95 % ellipsoid holds the truth.

    Both are (snapshot,), and NaN where they are not known. `prefix` is "" or "smooth_".
    """
    if "true_x" not in dataset:
        return np.full(dataset.sizes["snapshot"], np.nan), np.full(
            dataset.sizes["snapshot"], np.nan
        )
    offset = vectors(dataset, prefix) - vectors(dataset, "true_")
    distance = squared_distance(offset, covariances(dataset, prefix))
    inside = np.where(np.isnan(distance), np.nan, distance < ELLIPSOID_95)
    return np.linalg.norm(offset, axis=1), inside


def median(values: FloatArray) -> float:
    """The median of the finite values, or NaN."""
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if len(finite) else np.nan


def format_length(metres: float) -> str:
    """A length to three digits, in the unit that suits it."""
    if metres >= 999.5:
        return f"{metres:,.0f} m"
    return f"{metres:.3g} m" if metres >= 0.1 else f"{1e3 * metres:.3g} mm"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _share(count: int | np.integer, total: int, noun: str) -> str:
    return f"{count:,} of {_counted(total, noun)}"


def _model_warnings(dataset: xr.Dataset) -> list[str]:
    hardware, diffuse, fit = (
        dataset.variables[n].values for n in ("hardware_error", "diffuse_power", "fit")
    )
    accounted = (hardware > 0) | (diffuse > DENSE_SHARE)
    findings = [
        (
            100 * hardware[hardware > 0],
            "The hardware does not match its description in {share} (element or beam errors of "
            "about {size:.2g} %). The covariances were widened; a calibration would narrow them.",
        ),
        (
            100 * diffuse[diffuse > DENSE_SHARE],
            "Dense multipath or coloured noise holds about {size:.2g} % of the power in {share}. "
            "The covariances account for it.",
        ),
        (
            fit[(fit > POOR_FIT) & ~accounted],
            "The paths fit poorly in {share}: the residual is about {size:.3g} times the noise. "
            "Paths may be missing or the beams misdescribed, and the ellipses too small.",
        ),
    ]
    snapshots = dataset.sizes["snapshot"]
    return [
        text.format(share=_share(len(values), snapshots, "snapshot"), size=np.median(values))
        for values, text in findings
        if len(values)
    ]


def _uncertainty_warnings(dataset: xr.Dataset) -> list[str]:
    lines, fixed = [], np.isfinite(dataset.variables["x"].values)
    if bare := np.count_nonzero(fixed & np.isnan(dataset.variables["ellipse_major"].values)):
        lines.append(f"No covariance is known for {_share(bare, int(fixed.sum()), 'position')}.")
    inside = truth_errors(dataset)[1]
    inside = inside[np.isfinite(inside)]
    # Three binomial deviations keep a short campaign from raising this by chance.
    if len(inside) and inside.mean() < min(LOW_COVERAGE, 0.95 - 3 * (0.0475 / len(inside)) ** 0.5):
        lines.append(
            f"The truth lies inside only {100 * inside.mean():.0f} % of the 95 % ellipsoids: "
            "they are too small, or the truth or the poses have errors of their own."
        )
    return lines
