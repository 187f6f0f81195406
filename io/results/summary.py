"""What a run found and what to beware of, in plain sentences, for the terminal and the report."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from beamtrack.pipeline.dtypes import BoolArray, FloatArray, IntArray
from beamtrack.pipeline.geometry import ELLIPSE_SCALE, ELLIPSOID_95, squared_distance
from beamtrack.pipeline.notes import Note, gravest_first
from beamtrack.pipeline.paths.estimate import ESTIMATION_STATUSES, Fault, PathFlag
from beamtrack.pipeline.positioning.results import POSITION_STATUSES

from .columns import covariances, vectors
from .dataset import NOTE_ATTRIBUTES, results_notes, results_settings

STATUSES = ESTIMATION_STATUSES | POSITION_STATUSES
POOR_FIT = 2.0  # the residual holds as much unexplained power as it holds noise
CHANCE_MISMATCH = 0.01  # of the snapshots: so many unresolved clusters pass for hardware errors
DENSE_SHARE = 0.01  # of the power; less than this changes no deviation by much
LOW_COVERAGE = 0.85  # ellipsoids that miss the truth three times as often as they should
PIECE = 1 << 15  # snapshots at a time, so that lazy results are never in memory as a whole
TOLD_RUNS = 4  # of consecutive snapshots that a note names; the tables have them all
KNOWN = "add a station, or state what is known, such as the height (--height)"
CURES = {
    "invalid": "check the recording there",
    "empty": "check the recording there",
    "no_paths": "check the signal's level there, and the axes with `beamtrack inspect`",
    "failed": "use the default --method, and report the fault if that fails too",
    "no_pose": "give the poses, or use --heading unknown",
    "unobservable": f"use the smoothed trajectory there, {KNOWN}",
    "ambiguous": f"use the smoothed trajectory there, {KNOWN}",
}
# A path outside the beams' sector needs no note: its deviations say how little is known.
FLAG_WARNINGS = {
    PathFlag.OUTSIDE_PATTERN: (
        "may come from directions in which the antenna pattern has no values, so their angles "
        "may be wrong. Give a pattern that covers more of the sphere"
    ),
    PathFlag.AMBIGUOUS_DELAY: (
        "have a delay near an end of the unambiguous range, which may have wrapped. Space the "
        "subcarriers more closely"
    ),
    PathFlag.AMBIGUOUS_ANGLE: (
        "fit a distant direction about as well as the reported one. Sound with more beams or "
        "with closer elements"
    ),
}
FAULT_WARNINGS = {
    Fault.CLIPPED: "values are clipped, and counted only as bounds. Lower the receiver's gain",
    Fault.SILENT_SUBCARRIERS: (
        "many subcarriers hold only noise, as guard bands or those between the teeth of a comb do, "
        "and were left out. If that is not meant, check which subcarriers are sounded"
    ),
    Fault.DROPPED_PORTS: "some ports hold no signal, and were left out. Check their connections",
    Fault.PORT_STEP: (
        "the gains or delays of {ports} had stepped, and were put right. They change during a "
        "campaign under gain control or when a radio restarts: fix the gain, and lock the chains"
    ),
    Fault.UNKNOWN_STEP: (
        "other ports may have stepped instead, so the directions at that end count as unknown. "
        "Record a source in a known direction after each restart"
    ),
    Fault.ROUNDED: (
        "the values are rounded so coarsely that weak paths, which may be quantization spurs, were "
        "left out. Raise the gain, or keep more bits"
    ),
    Fault.CUT_TAPS: (
        "the impulse response is cut off within the paths' tails, which were filled in from the "
        "paths. Save more taps, also before the first path"
    ),
    Fault.NOISE_JUMP: (
        "the noise is over ten times its usual level, so deviations are wider and weak paths are "
        "missing. Look for interference"
    ),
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
    if dataset.sizes["station"] > 1:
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
            lines[-1] += f"; {100 * inside.mean():.0f} % inside their 95 % {region(dataset)}"
    if "rate" in dataset and np.isfinite(rate := median(dataset.variables["rate"].values)):
        lines.append(f"Median effective rate {rate:.2f} bit/s/Hz")
    return lines


def warnings(dataset: xr.Dataset, errors: TruthErrors | None = None) -> list[Note]:
    """What failed, what does not fit and what was assumed: one note a cause, the gravest first."""
    notes = [note for name in NOTE_ATTRIBUTES for note in results_notes(dataset, name)]
    for status, rows in status_masks(dataset).items():
        if status != "ok" and status in STATUSES:
            text = f"There is no position in {_where(dataset, rows)}: {STATUSES[status]}"
            cure = CURES.get(status, "see docs/results.md")
            notes.append(Note(f"{text} (status {status}). {cure[0].upper()}{cure[1:]}.", status))
    flags, ends = dataset.variables["flags"].values, dataset.variables["path_count"].values.cumsum()
    for flag, meaning in FLAG_WARNINGS.items():
        if len(paths := np.flatnonzero(flags & int(flag))):
            name, rows = str(flag.name).lower(), np.zeros(len(ends), bool)
            rows[np.searchsorted(ends, paths, "right")] = True
            text = f"In {_where(dataset, rows)}, {_share(len(paths), len(flags), 'path')} {meaning}"
            notes.append(Note(f"{text}, or leave out the paths marked {name}.", name))
    for fault, meaning in FAULT_WARNINGS.items() if "faults" in dataset else ():
        if (rows := dataset.variables["faults"].values & int(fault) > 0).any():
            text = meaning.format(ports=dataset.attrs.get("stepped_ports", "some ports"))
            notes.append(Note(f"In {_where(dataset, rows)}, {text}.", f"mended/{fault.name}"))
    notes += _model_warnings(dataset)
    notes += _uncertainty_warnings(dataset, errors or truth_errors(dataset))
    return gravest_first(notes)


def warning_attributes(dataset: xr.Dataset) -> dict[str, str]:
    """The notes as the terminal and the report show them."""
    return {"warnings": "\n".join(warnings(dataset))}


def status_masks(dataset: xr.Dataset) -> dict[str, BoolArray]:
    """The snapshots (snapshot,) of each status that occurs, "ok" first."""
    masks: dict[str, BoolArray] = defaultdict(lambda: np.zeros(dataset.sizes["snapshot"], bool))
    for rows in _pieces(dataset):
        piece = dataset.variables["status"][rows].values
        for name in set(piece.tolist()):
            masks[name][rows] = piece == name
    return {name: masks[name] for name in sorted(masks, key=lambda name: (name != "ok", name))}


def runs_of(mask: BoolArray) -> IntArray:
    """The start and the stop (run, 2) of each run of true values."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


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


def _where(dataset: xr.Dataset, rows: BoolArray) -> str:
    """Such as "5 of 40 snapshots (3, 7 to 10)"."""
    runs = dataset.variables["snapshot"].values[runs_of(rows) - [0, 1]]
    told = [f"{a} to {b}" if b > a else f"{a}" for a, b in runs[:TOLD_RUNS]]
    listed = ", ".join(told) + " and others" * (len(runs) > TOLD_RUNS)
    return f"{_share(rows.sum(), len(rows), 'snapshot')} ({listed})"


def _pieces(dataset: xr.Dataset) -> list[slice]:
    return [slice(row, row + PIECE) for row in range(0, dataset.sizes["snapshot"], PIECE)]


def region(dataset: xr.Dataset) -> str:
    """The shape of a position's confidence region."""
    return "ellipsoid" if free_axes(dataset) == 3 else "ellipse"


def two_digits(value: float) -> str:
    """Two digits, and never an exponent."""
    return np.format_float_positional(value, 2, fractional=False, trim="-")


def _model_warnings(dataset: xr.Dataset) -> list[Note]:
    """From the worst station of each snapshot.

    Dense multipath gets no note: the covariances account for it, and `diffuse_power` reports it.
    """
    hardware, diffuse, fit = (
        np.fmax.reduce(dataset.variables[f"link_{name}"].values, axis=1)
        for name in ("hardware_error", "diffuse_power", "fit")
    )
    notes = []
    if np.mean(rows := hardware > 0) > CHANCE_MISMATCH:
        text = (
            f"In {_where(dataset, rows)}, the elements or beams differ from their description by "
            f"about {two_digits(100 * median(hardware[rows]))} %, so the covariances were widened. "
            "To narrow them, give a calibration (docs/calibration.md)."
        )
        notes.append(Note(text, "mismatch"))
    if (rows := (fit > POOR_FIT) & ~(hardware > 0) & ~(diffuse > DENSE_SHARE)).any():
        text = (
            f"In {_where(dataset, rows)}, the paths fit poorly: they leave about "
            f"{two_digits(median(fit[rows]))} times the noise power, so the ellipses may be too "
            "small. Check the arrays with `beamtrack inspect`, and leave the number of paths free."
        )
        notes.append(Note(text, "poor_fit"))
    return notes


def _uncertainty_warnings(dataset: xr.Dataset, errors: TruthErrors) -> list[Note]:
    notes, fixed, inside = [], np.isfinite(dataset.variables["x"].values), errors.inside
    if (bare := fixed & np.isnan(dataset.variables["ellipse_major"].values)).any():
        text = (
            f"In {_where(dataset, bare)}, the position has no covariance, as the paths have no "
            "deviations. Use the default --method, or give the deviations with a table of paths."
        )
        notes.append(Note(text, "no_covariance"))
    # Three binomial deviations keep a short campaign from raising this by chance.
    if len(inside) and inside.mean() < min(LOW_COVERAGE, 0.95 - 3 * (0.0475 / len(inside)) ** 0.5):
        text = (
            f"In {_where(dataset, errors.distance >= errors.limit)}, the true position lies "
            f"outside the 95 % {region(dataset)}. Check the truth's origin and times and the "
            f"declared poses; if they are right, the {region(dataset)}s are too small."
        )
        notes.append(Note(text, "coverage"))
    return notes
