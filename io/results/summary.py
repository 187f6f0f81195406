"""What a run found and what to beware of, in plain sentences, for the terminal and the report."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from beamtrack.pipeline.dtypes import BoolArray, FloatArray
from beamtrack.pipeline.geometry import ELLIPSE_SCALE, ELLIPSOID_95, squared_distance
from beamtrack.pipeline.notes import Note, gravest_first
from beamtrack.pipeline.paths.estimate import ESTIMATION_STATUSES, PathFlag
from beamtrack.pipeline.positioning.results import POSITION_STATUSES

from .columns import covariances, vectors
from .dataset import NOTE_ATTRIBUTES, results_notes, results_settings

STATUSES = ESTIMATION_STATUSES | POSITION_STATUSES
POOR_FIT = 2.0  # the residual holds as much unexplained power as it holds noise
CHANCE_MISMATCH = 0.01  # of the snapshots: so many unresolved clusters pass for hardware errors
DENSE_SHARE = 0.01  # of the power; less than this changes no deviation by much
LOW_COVERAGE = 0.85  # ellipsoids that miss the truth three times as often as they should
PIECE = 1 << 15  # snapshots at a time, so that lazy results are never in memory as a whole
FLAG_WARNINGS = {
    PathFlag.OUTSIDE_PATTERN: "from where the pattern has no values, so their angles may be wrong",
    PathFlag.OUTSIDE_SECTOR: "outside the beams' sector, where angles are weakly known",
    PathFlag.AMBIGUOUS_DELAY: "near an end of the delay range, so the delay may have wrapped",
    PathFlag.AMBIGUOUS_ANGLE: "ambiguous in angle: a distant direction fits about as well",
}


@dataclass(frozen=True, eq=False)
class TruthErrors:
    """Of each snapshot's position; NaN where they are not known.

    Attributes:
        length: m.
        distance: The squared Mahalanobis length along the `free_axes`.
        limit: The `distance` at which the 95 % region ends.
    """

    length: FloatArray
    distance: FloatArray
    limit: float

    @property
    def inside(self) -> BoolArray:
        """For each known one, whether its 95 % region holds the truth."""
        return self.distance[~np.isnan(self.distance)] < self.limit


def summarize(dataset: xr.Dataset, errors: Mapping[str, TruthErrors] | None = None) -> list[str]:
    """A few lines on what the run found. `errors` by prefix are given if they are at hand."""
    snapshots, paths = dataset.sizes["snapshot"], dataset.sizes["path"]
    lines = [
        f"{_counted(snapshots, 'snapshot')}, {_counted(paths, 'path')} "
        f"({paths / max(snapshots, 1):.1f} a snapshot) "
        f"in {_counted(dataset.sizes['track'], 'track')}"
    ]
    if dataset.sizes.get("station", 1) > 1:
        lines[0] = f"{dataset.sizes['station']} stations, {lines[0]}"
    if np.isfinite(snr := median(dataset.variables["snr_db"].values)):
        lines[0] += f"; median SNR {snr:.1f} dB"
    fixed = int(np.isfinite(dataset.variables["x"].values).sum())
    lines.append(f"Positions for {_share(fixed, snapshots, 'snapshot')}")
    if np.isfinite(major := median(dataset.variables["ellipse_major"].values)):
        lines[-1] += f"; median 95 % ellipse {format_length(major)} (major semi-axis)"
    for prefix, label in (("", "Error"), ("smooth_", "Smoothed error")):
        own = errors[prefix] if errors else truth_errors(dataset, prefix)
        if np.isfinite(own.length).any():
            rmse = np.sqrt(np.nanmean(own.length**2))
            lines.append(
                f"{label} against the truth: median {format_length(median(own.length))}, "
                f"RMSE {format_length(rmse)}"
            )
        if len(inside := own.inside):
            lines[-1] += f"; {100 * inside.mean():.0f} % inside their 95 % {_region(dataset)}"
    if "rate" in dataset and np.isfinite(rate := median(dataset.variables["rate"].values)):
        lines.append(f"Median effective rate {rate:.2f} bit/s/Hz")
    return lines


def warnings(dataset: xr.Dataset, errors: TruthErrors | None = None) -> list[str]:
    """What failed, what does not fit and what was assumed: one note a cause, the gravest first."""
    snapshots, paths = dataset.sizes["snapshot"], dataset.sizes["path"]
    notes = [note for name in NOTE_ATTRIBUTES for note in results_notes(dataset, name)]
    statuses: Counter[str] = Counter()
    for rows in _pieces(dataset):
        statuses.update(dataset.variables["status"][rows].values.tolist())
    for status, count in statuses.most_common():
        if status != "ok":
            reason = STATUSES.get(status, "no reason is recorded")
            share = _share(count, snapshots, "snapshot")
            notes.append(Note(f"No position for {share}: {reason} (status {status}).", status))
    flags = dataset.variables["flags"].values
    for flag, meaning in FLAG_WARNINGS.items():
        if count := int(np.count_nonzero(flags & int(flag))):
            name = str(flag.name).lower()
            notes.append(Note(f"Marked {name}: {_share(count, paths, 'path')}, {meaning}.", name))
    notes += _model_warnings(dataset)
    notes += _uncertainty_warnings(dataset, (errors or truth_errors(dataset)).inside)
    return [str(note) for note in gravest_first(notes)]


def truth_errors(dataset: xr.Dataset, prefix: str = "") -> TruthErrors:
    """How far the positions are from the truth. `prefix` is "" or "smooth_"."""
    error, distance = np.full((2, dataset.sizes["snapshot"]), np.nan)
    level = free_axes(dataset) == 2
    for rows in _pieces(dataset) if "true_x" in dataset else ():
        offset = vectors(dataset, prefix, rows=rows) - vectors(dataset, "true_", rows=rows)
        error[rows], covariance = np.linalg.norm(offset, axis=1), covariances(dataset, prefix, rows)
        if level:
            offset[:, 2] = covariance[:, 2] = covariance[:, :, 2] = 0
        distance[rows] = squared_distance(offset, covariance)
    return TruthErrors(error, distance, ELLIPSE_SCALE**2 if level else ELLIPSOID_95)


def free_axes(dataset: xr.Dataset) -> int:
    """3, or 2 if the height was given: it is then no estimate, and has no error to cover."""
    given = results_settings(dataset).localization
    return 2 if given.height is not None or given.planar else 3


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


def _pieces(dataset: xr.Dataset) -> list[slice]:
    return [slice(row, row + PIECE) for row in range(0, dataset.sizes["snapshot"], PIECE)]


def _region(dataset: xr.Dataset) -> str:
    return "ellipsoid" if free_axes(dataset) == 3 else "ellipse"


def two_digits(value: float) -> str:
    """Two digits, and never an exponent."""
    return np.format_float_positional(value, 2, fractional=False, trim="-")


def _model_warnings(dataset: xr.Dataset) -> list[Note]:
    """From the worst station of each snapshot."""
    hardware, diffuse, fit = (
        np.fmax.reduce(dataset.variables[f"link_{name}"].values, axis=1)
        if f"link_{name}" in dataset
        else dataset.variables[name].values
        for name in ("hardware_error", "diffuse_power", "fit")
    )
    accounted = (hardware > 0) | (diffuse > DENSE_SHARE)
    findings = {
        "mismatch": (
            100 * hardware[(hardware > 0) & (np.mean(hardware > 0) > CHANCE_MISMATCH)],
            "The hardware does not match its description in {share} (element or beam errors of "
            "about {size} %). The covariances were widened; a calibration would narrow them.",
        ),
        "dense_multipath": (
            100 * np.minimum(diffuse[diffuse > DENSE_SHARE], 1),
            "Dense multipath or coloured noise holds about {size} % of the power in {share}. "
            "The covariances account for it.",
        ),
        "poor_fit": (
            fit[(fit > POOR_FIT) & ~accounted],
            "The paths fit poorly in {share}: the residual is about {size} times the noise. "
            "Paths may be missing or the beams misdescribed, and the ellipses too small.",
        ),
    }
    notes, snapshots = [], dataset.sizes["snapshot"]
    for cause, (values, text) in findings.items():
        if len(values):
            share, size = _share(len(values), snapshots, "snapshot"), two_digits(np.median(values))
            notes.append(Note(text.format(share=share, size=size), cause))
    return notes


def _uncertainty_warnings(dataset: xr.Dataset, inside: BoolArray) -> list[Note]:
    notes, fixed = [], np.isfinite(dataset.variables["x"].values)
    if bare := np.count_nonzero(fixed & np.isnan(dataset.variables["ellipse_major"].values)):
        share = _share(bare, int(fixed.sum()), "position")
        notes.append(Note(f"No covariance is known for {share}.", "no_covariance"))
    # Three binomial deviations keep a short campaign from raising this by chance.
    if len(inside) and inside.mean() < min(LOW_COVERAGE, 0.95 - 3 * (0.0475 / len(inside)) ** 0.5):
        text = (
            f"The truth lies inside only {100 * inside.mean():.0f} % of the 95 % "
            f"{_region(dataset)}s: they are too small, or the truth or the poses have errors of "
            "their own."
        )
        notes.append(Note(text, "coverage"))
    return notes
