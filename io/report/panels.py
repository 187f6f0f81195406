"""The charts over time, described once for the page and for the figures."""

from dataclasses import dataclass, replace
from math import erf, exp, pi, sqrt

import numpy as np

from beamtrack.pipeline.dtypes import FloatArray
from beamtrack.pipeline.geometry import squared_distance

from ..columns import covariances, vectors
from .view import POSITION_COLOUR, SMOOTH_COLOUR, View

ESTIMATES = (("", "Snapshot by snapshot", POSITION_COLOUR), ("smooth_", "Smoothed", SMOOTH_COLOUR))


@dataclass(frozen=True, eq=False)
class Series:
    """One quantity, for each shown snapshot or, if `colour` is None, for each shown path."""

    label: str
    values: FloatArray
    colour: str | None = POSITION_COLOUR
    line: bool = False


@dataclass(frozen=True, eq=False)
class Panel:
    """One chart.

    Attributes:
        title: The quantity and its unit.
        series: What is drawn.
        log: Whether the axis is logarithmic.
        whole: Whether the values are counts.
        profile: Whether the measured power-delay profile lies under the series.
        includes: Values that the axis always reaches, so that trifles look like trifles.
    """

    title: str
    series: tuple[Series, ...]
    log: bool = False
    whole: bool = False
    profile: bool = False
    includes: tuple[float, ...] = ()


def delay_panels(view: View) -> list[Panel]:
    """The delay tracks."""
    return [Panel("Delay (ns)", (Series("Delay", 1e9 * view["delay"], None),), profile=True)]


def angle_panels(view: View) -> list[Panel]:
    """The angle tracks. A line array knows only the angle from its broadside."""
    panels = []
    for end, word in (("aod", "Departure"), ("aoa", "Arrival")):
        for angle, axis in (("azimuth", "y"), ("zenith", "z")):
            values, title = view[f"{end}_{angle}"], f"{word} {angle} (°)"
            if not np.isfinite(values).any():
                values = np.arcsin(np.clip(view[f"{end}_u_{axis}"], -1, 1))
                title = f"{word}, asin(u_{axis}) (°)"
            panels.append(Panel(title, (Series(title, np.degrees(values), None),)))
    return _known(panels)


def quality_panels(view: View) -> list[Panel]:
    """SNR, path count and fit, and whatever else the run estimated for each snapshot."""
    speed = np.sqrt(sum(view[f"velocity_{axis}"] ** 2 for axis in "xyz"))
    hardware = view["hardware_error"]
    plain = {
        "Explained power (%)": 100 * view["explained_power"],
        "Hardware error (%)": 100 * hardware if (hardware > 0).any() else np.nan * hardware,
        "Clock bias (ns)": 1e9 * view["clock_bias"],
        "Heading (°)": np.degrees(view["heading"]),
        "Effective rate (bit/s/Hz)": view["rate"],
    }
    sizes = tuple(Series(n, view[f"{p}ellipse_major"], colour) for p, n, colour in ESTIMATES)
    heights = tuple(Series(n, view[f"{p}z"], colour, bool(p)) for p, n, colour in ESTIMATES)
    return _known(
        [
            Panel("SNR per entry (dB)", (Series("SNR", view["snr_db"]),)),
            Panel("Paths", (Series("Paths", view["path_count"]),), whole=True, includes=(0,)),
            Panel("Fit (residual over noise)", (Series("Fit", view["fit"]),), includes=(0.9, 1.1)),
            *(Panel(title, (Series(title, values),)) for title, values in plain.items()),
            Panel("95 % ellipse, major semi-axis (m)", sizes, log=True),
            Panel("Height (m)", heights),
            Panel("Speed (m/s)", (Series("Speed", speed, SMOOTH_COLOUR, True),), includes=(0,)),
        ]
    )


def error_panels(view: View) -> list[Panel]:
    """Position errors beside the errors that the covariances predict."""
    panels = []
    for prefix, label, colour in ESTIMATES:
        error = np.linalg.norm([view[prefix + a] - view[f"true_{a}"] for a in "xyz"], axis=0)
        predicted = np.sqrt(abs(np.sum([view[f"{prefix}cov_{a}{a}"] for a in "xyz"], axis=0)))
        if np.isfinite(error).any():
            series = (
                Series("Error", error, colour),
                Series("Predicted RMS", predicted, "#1c2733", line=True),
            )
            panels.append(Panel(f"Position error, {label.lower()} (m)", series, log=True))
    return _known(panels)


def coverage_curves(view: View) -> tuple[FloatArray, list[Series]]:
    """Confidence levels in %, and how often the ellipsoid of each level holds the truth."""
    radii, curves, dataset = np.linspace(0, 5, 101), [], view.dataset
    # The chi distribution with three degrees of freedom.
    levels = 100 * np.array([erf(r / sqrt(2)) - sqrt(2 / pi) * r * exp(-r * r / 2) for r in radii])
    for prefix, label, colour in ESTIMATES if "true_x" in dataset else ():
        offset = vectors(dataset, prefix) - vectors(dataset, "true_")
        distance = squared_distance(offset, covariances(dataset, prefix))
        distance = np.sort(distance[np.isfinite(distance)])
        if len(distance):
            inside = np.searchsorted(distance, radii**2)
            curves.append(Series(label, 100 * inside / len(distance), colour, line=True))
    return levels, curves


def _known(panels: list[Panel]) -> list[Panel]:
    """The panels without their series that hold nothing to draw."""
    kept = []
    for panel in panels:
        floor = 0 if panel.log else -np.inf
        series = tuple(
            s for s in panel.series if (np.isfinite(s.values) & (s.values > floor)).any()
        )
        if series:
            kept.append(replace(panel, series=series))
    return kept
