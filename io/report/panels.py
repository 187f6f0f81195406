"""The charts, described once for the page and for the figures."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import xarray as xr

from beamtrack.pipeline.dtypes import SPEED_OF_LIGHT, FloatArray

from ..results.columns import CORRECTIONS, ENDS, POLARIZATIONS, read, station_names
from ..results.summary import REGIONS, free_axes
from .view import GREY, PALETTE, POSITION_COLOUR, SMOOTH_COLOUR, TRUTH_COLOUR, View

ESTIMATES = (("", "Snapshot by snapshot", POSITION_COLOUR), ("smooth_", "Smoothed", SMOOTH_COLOUR))
CORRECTED = {
    "tx_element": "Transmit element",
    "tx_port": "Transmit port",
    "rx_element": "Receive element",
    "rx_port": "Receive port",
    "subcarrier": "Subcarrier",
}


@dataclass(frozen=True, eq=False)
class Series:
    """One quantity, for each shown snapshot or, if `colour` is None, for each shown path.

    In a panel with an `x_label` it stands against its own `x` instead.
    """

    label: str
    values: FloatArray
    colour: str | None = POSITION_COLOUR
    line: bool = False
    x: FloatArray | None = None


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
        x_label: What the series stand against, if that is not the time.
        x_log: Whether that axis is logarithmic.
    """

    title: str
    series: tuple[Series, ...]
    log: bool = False
    whole: bool = False
    profile: bool = False
    includes: tuple[float, ...] = ()
    x_label: str | None = None
    x_log: bool = False


LEVELS = np.linspace(0, 100, 201)
IDEAL = Series("Ideal", LEVELS, PALETTE[GREY], True, LEVELS)


def delay_panels(view: View) -> list[Panel]:
    """The delay tracks, unless the paths are bearings alone."""
    delays = Series("Delay", (1e9 * view["delay"]).astype("f4"), None)
    bearings = len(view.paths) and np.isnan(delays.values).all()
    return [] if bearings else [Panel("Delay (ns)", (delays,), profile=True)]


@np.errstate(divide="ignore", invalid="ignore")
def angle_panels(view: View) -> list[Panel]:
    """The angles, the Doppler shifts and the polarization ratios, where they are measured."""
    charts = {}
    for (end, word), (angle, axis) in product(ENDS.items(), (("azimuth", "y"), ("zenith", "z"))):
        values, title = view[f"{end}_{angle}"], f" {angle} (°)"
        if not np.isfinite(values).any():  # a line array knows only the angle from its broadside
            values, title = np.arcsin(view[f"{end}_u_{axis}"].clip(-1, 1)), f", asin(u_{axis}) (°)"
        charts[word.capitalize() + title] = np.degrees(values)
    vv, vh, hv, hh = (
        view[f"gain_{k}_real"] ** 2 + view[f"gain_{k}_imag"] ** 2 for k in POLARIZATIONS
    )
    cross = np.nansum([vv, hh], axis=0) / np.nansum([vh, hv], axis=0)
    charts["Doppler shift (Hz)"] = view["doppler"]
    charts["Cross-polarization ratio (dB)"] = 10 * np.log10(cross)
    charts["Vertical over horizontal, vv / hh (dB)"] = 10 * np.log10(vv / hh)
    return known_panels([Panel(title, (Series(title, v, None),)) for title, v in charts.items()])


@np.errstate(divide="ignore")
def curvature_panels(view: View) -> list[Panel]:
    """Where a wave's curvature is three deviations from none, its radius against its length."""
    length, series = SPEED_OF_LIGHT * view["delay"], []
    for (end, word), colour in zip(ENDS.items(), PALETTE, strict=False):
        sure = (curvature := view[f"{end}_curvature"]) > 3 * view[f"{end}_curvature_std"]
        series += [
            Series(word.capitalize(), 1 / curvature[sure], colour, False, length[sure])
        ] * int(sure.any())
    span = np.array([0, np.nanmax(length)]) if series else np.zeros(0)
    series.append(Series("Off planes only, with a known clock", span, PALETTE[GREY], True, span))
    return known_panels([Panel("Radius of the wave (m)", tuple(series), x_label="Path length (m)")])


def calibration_panels(dataset: xr.Dataset) -> list[Panel]:
    """Gain and phase of what self-calibration learned, over what was declared."""
    if "correction_part" not in dataset:
        return []
    station, part, index, real, imag = (read(dataset, name) for name in CORRECTIONS)
    value, panels = np.where(np.hypot(real, imag) > 0, real + 1j * imag, np.nan), []
    forms = {"gain (dB)": 20 * np.log10(abs(value)), "phase (°)": np.angle(value, deg=True)}
    for name, label in CORRECTED.items():
        for form, values in forms.items():
            series = tuple(
                Series(word, values[own], colour, name == "subcarrier", index[own])
                for n, (word, colour) in enumerate(_station_styles(dataset))
                if (own := (part == name) & (station == n)).any()
            )
            panels.append(Panel(f"{label} {form}", series, includes=(0,), x_label=label))
    return known_panels(panels)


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
    return known_panels(
        [
            Panel("SNR per entry (dB)", (Series("SNR", view["snr_db"]),)),
            Panel("Paths", (Series("Paths", view["path_count"]),), whole=True, includes=(0,)),
            Panel("Fit (residual over noise)", (Series("Fit", view["fit"]),), includes=(0.9, 1.1)),
            *_link_panels(view),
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
                Series("Predicted RMS", predicted, TRUTH_COLOUR, line=True),
            )
            panels.append(Panel(f"Position error, {label.lower()} (m)", series, log=True))
    return known_panels(panels)


def coverage_panels(view: View) -> list[Panel]:
    """How often the confidence region of each level holds the truth."""
    curves = (coverage(label, view.errors[p].level, colour) for p, label, colour in ESTIMATES)
    title = f"Truth inside the {REGIONS[free_axes(view.dataset)]} (%)"
    found = known_panels([Panel(title, (IDEAL, *curves), x_label="Confidence level (%)")])
    return [panel for panel in found if len(panel.series) > 1]


def coverage(label: str, level: FloatArray, colour: str) -> Series:
    """The share of some confidence levels that lie under each level, in %."""
    known = np.sort(100 * level[np.isfinite(level)])
    return Series(
        label, 100 * known.searchsorted(LEVELS) / (len(known) or np.nan), colour, True, LEVELS
    )


def _station_styles(dataset: xr.Dataset) -> list[tuple[str, str]]:
    names = station_names(dataset)
    return [(name or "Correction", PALETTE[(n + 1) % GREY]) for n, name in enumerate(names)]


def _link_panels(view: View) -> list[Panel]:
    """Each station's own SNR, path count and fit."""
    styles, panels = _station_styles(view.dataset), []
    titles = {"snr_db": "SNR by station (dB)", "path_count": "Paths by station"}
    for name, title in (titles | {"fit": "Fit by station"}).items() if len(styles) > 1 else ():
        values = np.where(view["link_status"] == "", np.nan, view[f"link_{name}"]).T
        series = (Series(w, v, colour) for (w, colour), v in zip(styles, values, strict=True))
        panels.append(Panel(title, tuple(series), whole=name == "path_count"))
    return panels


def known_panels(panels: list[Panel]) -> list[Panel]:
    """The panels without their series that hold nothing to draw, and in single precision."""
    kept = []
    for panel in panels:
        floor = 0 if panel.log else -np.inf
        series = [s for s in panel.series if ((floor < s.values) & (s.values < 1e38)).any()]
        single = tuple(replace(each, values=each.values.astype("f4")) for each in series)
        kept += [replace(panel, series=single)] if series else []
    return kept
