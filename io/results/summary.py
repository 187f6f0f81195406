"""What a run found and what to beware of, in plain sentences, for the terminal and the report."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from beamtrack.pipeline.dtypes import BoolArray, IntArray
from beamtrack.pipeline.metrics.positions import Errors, position_errors, position_scores, quantile
from beamtrack.pipeline.notes import Note, gravest_first
from beamtrack.pipeline.paths.estimate import ESTIMATION_STATUSES, Fault, PathFlag
from beamtrack.pipeline.positioning.results import POSITION_STATUSES

from .columns import covariances, read, vectors
from .dataset import NOTE_ATTRIBUTES, results_notes, results_settings

STATUSES = ESTIMATION_STATUSES | POSITION_STATUSES
POOR_FIT = 2.0  # the residual holds as much unexplained power as it holds noise
CHANCE_MISMATCH = 0.01  # of the snapshots: so many unresolved clusters pass for hardware errors
DENSE_SHARE = 0.01  # of the power; less than this changes no deviation by much
LOW_COVERAGE = 0.85  # ellipsoids that miss the truth three times as often as they should
PIECE = 1 << 15  # snapshots at a time, so that lazy results are never in memory as a whole
TOLD_RUNS = 4  # of consecutive snapshots that a note names; the tables have them all
REGIONS = {2: "ellipse", 3: "ellipsoid"}  # of confidence, by the `free_axes`
KNOWN = "add a station, or state what is known, such as the height (--height)"
CURES = {
    "invalid": "Check the recording there",
    "empty": "Check the recording there",
    "no_paths": "Check the signal's level there, and the axes with `beamtrack inspect`",
    "failed": "Use the default --method, and report the fault if that fails too",
    "no_pose": "Give the poses, or use --heading unknown",
    "unobservable": f"Use the smoothed trajectory there, {KNOWN}",
    "ambiguous": f"Use the smoothed trajectory there, {KNOWN}",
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
    Fault.DROPPED_PORTS: "{dropped} had no signal that fits, and went unused. Check the cables",
    Fault.PORT_STEP: (
        "the gains or delays of {stepped} had stepped, and were put right. They change during a "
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
        "the impulse response is cut off within the paths' tails, as by a short record or by a "
        "filter or interpolation along frequency. They were filled in from the paths. Save raw "
        "estimates, or more taps, also before the first path"
    ),
    Fault.GHOSTS: (
        "a flaw that could not be mended makes false paths: at a real path's delay, in its "
        "direction, or as products of distortion. Paths that weak were left out, and the others' "
        "deviations widened. Check the chains and the gain, and save raw estimates"
    ),
    Fault.TRANSIENT: (
        "an I/Q image, a conjugated port, or interpolation along frequency was mended; the column "
        "faults says which. Keep the radio's settings fixed, and save raw estimates"
    ),
    Fault.NOISE_JUMP: (
        "the noise is over ten times its usual level, so deviations are wider and weak paths are "
        "missing. Look for interference"
    ),
}
MISMATCH = (
    "In {}, the elements or beams differ from their description by about {} %, so the covariances "
    "were widened. To narrow them, give a calibration (docs/calibration.md)."
)
MISFIT = (
    "In {}, the paths fit poorly: they leave about {} times the noise power, so the ellipses may "
    "be too small. Check the arrays with `beamtrack inspect`, and leave the number of paths free."
)
BARE = (
    "In {}, the position has no covariance, as the paths have no deviations. Use the default "
    "--method, or give the deviations with a table of paths."
)
MISSED = (
    "In {0}, the true position lies outside the 95 % {1}. Check the truth's origin and times and "
    "the declared poses; if they are right, the {1}s are too small."
)


def key_figures(dataset: xr.Dataset) -> dict[str, Any]:
    """The `sizes`, how many are `located`, some medians, and the `position_scores` by prefix."""
    medians = (name for name in ("snr_db", "ellipse_major", "rate") if name in dataset)
    figures: dict[str, Any] = {"rate": np.nan} | {k: quantile(read(dataset, k)) for k in medians}
    figures |= {p: position_scores(*truth_errors(dataset, p)) for p in ("", "smooth_")}
    figures["region"] = REGIONS[free_axes(dataset)]
    return figures | {
        "sizes": dict(dataset.sizes),
        "located": np.isfinite(read(dataset, "x")).sum(),
    }


def summarize(dataset: xr.Dataset, figures: dict[str, Any] | None = None) -> list[str]:
    """A few lines on what the run found. Its `key_figures` are given if they are at hand."""
    figures, sizes = figures or key_figures(dataset), dataset.sizes
    lines = [
        f"{sizes['station']} stations, "
        * (sizes["station"] > 1)
        + f"{_counted(sizes['snapshot'], 'snapshot')}, {_counted(sizes['path'], 'path')} "
        f"({sizes['path'] / sizes['snapshot']:.1f} a snapshot) "
        f"in {_counted(sizes['track'], 'track')}",
        f"Positions for {figures['located']:,} of {_counted(sizes['snapshot'], 'snapshot')}",
    ]
    if np.isfinite(snr := figures["snr_db"]):
        lines[0] += f"; median SNR {snr:.1f} dB"
    if np.isfinite(major := figures["ellipse_major"]):
        lines[1] += f"; median 95 % ellipse {format_length(major)} (major semi-axis)"
    for label, own in (("Error", figures[""]), ("Smoothed error", figures["smooth_"])):
        if own["located"]:
            median, rmse = format_length(own["median_m"]), format_length(own["rmse_m"])
            lines.append(f"{label} against the truth: median {median}, RMSE {rmse}")
        if np.isfinite(own["coverage"]):
            lines[-1] += f"; {100 * own['coverage']:.0f} % inside their 95 % {figures['region']}"
    if np.isfinite(rate := figures["rate"]):
        lines.append(f"Median effective rate {rate:.2f} bit/s/Hz")
    return lines


def warnings(dataset: xr.Dataset) -> list[Note]:
    """What failed, what does not fit and what was assumed: one note a cause, the gravest first."""
    notes = [note for name in NOTE_ATTRIBUTES for note in results_notes(dataset, name)]
    for cause, rows, text in _troubles(dataset):
        if rows.any():
            runs = read(dataset, "snapshot")[runs_of(rows) - [0, 1]]
            told = ", ".join(f"{a} to {b}" if b > a else f"{a}" for a, b in runs[:TOLD_RUNS])
            where = f"{rows.sum():,} of {_counted(len(rows), 'snapshot')} ({told}"
            where += " and others)" if len(runs) > TOLD_RUNS else ")"
            notes.append(Note(text.replace("{}", where, 1), cause))
    return gravest_first(notes)


def warning_attributes(dataset: xr.Dataset) -> dict[str, str]:
    """The notes as the terminal and the report show them."""
    return {"warnings": "\n".join(warnings(dataset))}


def status_masks(dataset: xr.Dataset) -> dict[str, BoolArray]:
    """The snapshots (snapshot,) of each status that occurs, "ok" first."""
    status = read(dataset, "status")
    return {k: status == k for k in sorted(set(status.tolist()), key=lambda k: (k != "ok", k))}


def runs_of(mask: BoolArray) -> IntArray:
    """The start and the stop (run, 2) of each run of true values."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def truth_errors(dataset: xr.Dataset, prefix: str = "") -> Errors:
    """How far the positions are from the truth. `prefix` is "" or "smooth_"."""
    found = np.full((2, count := dataset.sizes["snapshot"]), np.nan)
    for rows in (slice(row, row + PIECE) for row in range(0, count * ("true_x" in dataset), PIECE)):
        offset = vectors(dataset, prefix, rows=rows) - vectors(dataset, "true_", rows=rows)
        found[:, rows] = position_errors(
            offset, covariances(dataset, prefix, rows), free_axes(dataset)
        )
    return Errors(*found)


def free_axes(dataset: xr.Dataset) -> int:
    """3, or 2 if the height was given: it is then no estimate, and has no error to cover."""
    given = results_settings(dataset).localization
    return 2 if given.height is not None or given.planar else 3


def format_length(metres: float) -> str:
    """A length to three digits, in the unit that suits it."""
    if metres >= 999.5:
        return f"{metres:,.0f} m"
    return f"{metres:.3g} m" if metres >= 0.1 else f"{1e3 * metres:.3g} mm"


def two_digits(value: float) -> str:
    """Two digits, and never an exponent."""
    return np.format_float_positional(value, 2, fractional=False, trim="-")


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _troubles(dataset: xr.Dataset) -> Iterator[tuple[str, BoolArray, str]]:
    """Each cause, the snapshots that have it, and its note with {} in their place."""
    for status, rows in status_masks(dataset).items():
        if status != "ok" and status in STATUSES:
            cure = CURES.get(status, "See docs/results.md")
            told = f"{STATUSES[status]} (status {status}). {cure}."
            yield status, rows, "There is no position in {}: " + told
    flags, ends = read(dataset, "flags"), read(dataset, "path_count").cumsum()
    for flag, meaning in FLAG_WARNINGS.items():
        name, paths = str(flag.name).lower(), np.flatnonzero(flags & int(flag))
        rows = np.bincount(np.searchsorted(ends, paths, "right"), minlength=len(ends)) > 0
        text = f"In {{}}, {len(paths):,} of {_counted(len(flags), 'path')} {meaning}"
        yield name, rows, f"{text}, or leave out the paths marked {name}."
    for fault, meaning in FAULT_WARNINGS.items() if "faults" in dataset else ():
        ports = {k: dataset.attrs.get(f"{k}_ports", "some ports") for k in ("stepped", "dropped")}
        text = meaning.format(**ports)
        yield f"mended/{fault.name}", read(dataset, "faults") & fault.value > 0, f"In {{}}, {text}."
    # Of each snapshot's worst station. Dense multipath gets no note: the covariances allow for it.
    hardware, diffuse, fit = (
        np.fmax.reduce(read(dataset, f"link_{name}"), axis=1)
        for name in ("hardware_error", "diffuse_power", "fit")
    )
    if np.mean(rows := hardware > 0) > CHANCE_MISMATCH:
        yield "mismatch", rows, MISMATCH.format("{}", two_digits(100 * quantile(hardware[rows])))
    rows = (fit > POOR_FIT) & ~(hardware > 0) & ~(diffuse > DENSE_SHARE)
    yield "poor_fit", rows, MISFIT.format("{}", two_digits(quantile(fit[rows])))
    located = np.isfinite(read(dataset, "x"))
    yield "no_covariance", located & np.isnan(read(dataset, "ellipse_major")), BARE
    known = np.isfinite(level := truth_errors(dataset).level).sum()
    # Three binomial deviations keep a short campaign from raising this by chance.
    if (level < 0.95).sum() < min(LOW_COVERAGE * known, 0.95 * known - 3 * (0.0475 * known) ** 0.5):
        yield "coverage", level >= 0.95, MISSED.format("{}", REGIONS[free_axes(dataset)])
