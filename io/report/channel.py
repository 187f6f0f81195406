"""The channel's charts and tables, described once for the page and for the figures."""

from collections import defaultdict

import numpy as np
import xarray as xr

from beamtrack.pipeline.dtypes import FloatArray
from beamtrack.pipeline.statistics.campaign import conditions, path_loss

from ..results.columns import ENDS, read, station_names
from ..results.statistics import loss_scale
from ..results.tables import table_columns
from .panels import Panel, Series, known_panels
from .view import GREY, PALETTE, View

# Each condition's label, its colour, and that of its close-in fit.
CONDITIONS = {
    "los": ("Line of sight", PALETTE[1], PALETTE[5]),
    "nlos": ("No line of sight", PALETTE[0], PALETTE[2]),
    "all": ("All snapshots", PALETTE[4], PALETTE[7]),
}
MODELS = {"floating_intercept": "Floating", "close_in": "Close-in"}
CLASSIFYING = ("los", "path_gain_db", "path_gain_db_std", "detection_limit_db")
DEGREES = 180 / np.pi
DISTRIBUTIONS = {
    "delay_spread": ("Delay spread (ns)", 1e9),
    "k_factor_db": ("K-factor (dB)", 1),
    "aod_azimuth_spread": ("Departure azimuth spread (°)", DEGREES),
    "aoa_azimuth_spread": ("Arrival azimuth spread (°)", DEGREES),
    "aod_zenith_spread": ("Departure zenith spread (°)", DEGREES),
    "aoa_zenith_spread": ("Arrival zenith spread (°)", DEGREES),
    "doppler_spread": ("Doppler spread (Hz)", 1),
    "xpr_db": ("Cross-polarization ratio (dB)", 1),
    "diffuse_decay_time": ("Dense multipath's decay time (ns)", 1e9),
}
# How the table shows a unit: by the parameter's name, or else by the unit itself.
SHOWN_UNITS = {"cluster_lifetime": ("s", 1), "coherence_bandwidth": ("MHz", 1e-6)}
SHOWN_UNITS |= {"s": ("ns", 1e9), "rad": ("°", DEGREES)}
POINTS, COLOURED = 2000, 7  # of one series; clusters


def loss_panels(view: View, station: str | None) -> list[Panel]:
    """Path loss over distance with both models, of all stations or of the one named."""
    scale, stations = loss_scale(view.dataset), _stations(view.dataset, station)
    rows = {name: view[name][:, stations] for name in (*CLASSIFYING, "distance", "distance_std")}
    loss, lost = path_loss(rows | {"system_gain_db": scale["system_gain_db"][stations]})
    distance, models = np.where(np.isnan(loss), np.nan, rows["distance"]), defaultdict(list)
    for condition, name, _, _, value, *_ in _parameters(view.dataset, station):
        models[condition, name].append(value)
    series = [_points("Lost in the noise (lower bound)", PALETTE[GREY], distance[lost], loss[lost])]
    for condition, own in reversed(conditions(rows).items()):
        (label, *colours), own = CONDITIONS[condition], own & np.isfinite(loss)
        series.append(_points(label, colours[0], distance[own & ~lost], loss[own & ~lost]))
        for (name, word), colour in zip(MODELS.items(), colours, strict=True):
            if own.any() and models[condition, name]:
                intercept, exponent, shadowing = models[condition, name]
                text = f"{word}: exponent {exponent:.2f}, shadowing {shadowing:.1f} dB"
                ends = np.quantile(distance[own], [0, 1])
                line = intercept + 10 * exponent * np.log10(ends)
                series.append(Series(text, line, colour, True, ends))
    title = "Path loss (dB)" if scale["calibrated"] else "Relative path loss (dB)"
    return known_panels([Panel(title, tuple(series), x_label="Distance (m)", x_log=True)])


def distribution_panels(view: View, station: str | None) -> list[Panel]:
    """The cumulative distribution of each statistic, with and without a line of sight."""
    stations, panels = _stations(view.dataset, station), []
    groups = conditions({name: view[name][:, stations] for name in CLASSIFYING}).items()
    for name, (title, scale) in DISTRIBUTIONS.items():
        values = scale * view[name][:, stations]
        series = tuple(_distribution(*CONDITIONS[k][:2], values[own]) for k, own in groups)
        panels.append(Panel("Snapshots below (%)", series, x_label=title, includes=(0, 100)))
    return known_panels(panels)


def cluster_panels(view: View, station: str | None) -> list[Panel]:
    """The strongest clusters in delay and angle, their number over time, and their lifetimes."""
    stations, table = _stations(view.dataset, station), table_columns(view.dataset, "clusters")
    own = np.isin(read(view.dataset, "cluster_station"), stations)
    member, delay = view["path_cluster"], 1e9 * view["delay"]
    energy = table["power_db"] + 10 * np.log10(table["sightings"])
    strongest = table["cluster"][own][np.argsort(-energy[own])[:COLOURED]]
    groups = [("Others", PALETTE[GREY], (member >= 0) & ~np.isin(member, strongest))]
    groups += [(f"Cluster {n}", PALETTE[place], member == n) for place, n in enumerate(strongest)]
    panels, names, count = [], station_names(view.dataset), view["clusters"]
    for end, word in ENDS.items():
        title, azimuth = f"{word.capitalize()} azimuth by cluster (°)", view[f"{end}_azimuth"]
        series = (_points(name, hue, delay[at], DEGREES * azimuth[at]) for name, hue, at in groups)
        panels.append(Panel(title, tuple(series), x_label="Delay (ns)"))
    counts = (Series(f"Station {names[n]}", count[:, n], PALETTE[(n + 1) % GREY]) for n in stations)
    panels.append(Panel("Number of clusters", tuple(counts), whole=True, includes=(0,)))
    lives = (_distribution("Lifetime", PALETTE[1], table["lifetime"][own]),)
    panels.append(Panel("Clusters below (%)", lives, x_label="Lifetime (s)", includes=(0, 100)))
    return known_panels(panels)


def parameter_table(dataset: xr.Dataset, station: str | None) -> list[list[str]]:
    """A header and a row for each parameter, with its 95 % interval under each condition."""
    rows, shown = defaultdict[str, dict[str, str]](dict), {}
    for condition, name, statistic, stored, *estimate, _ in _parameters(dataset, station):
        unit, scale = SHOWN_UNITS.get(name, SHOWN_UNITS.get(stored, (stored, 1)))
        label = f"{name.removesuffix('_db')}, {statistic}" + f" ({unit})" * (unit != "1")
        form = ".2f" if statistic == "correlation" else ".3g"
        value, low, high = (
            f"{float(format(scale * x, form)) + 0:g}".replace("inf", "∞") for x in estimate
        )
        interval = f" [{low}, {high}]" if estimate[1] < estimate[2] else ""
        rows[label.replace("_", " ")][condition] = value + interval
        shown[condition] = CONDITIONS[condition][0]
    names = [label.partition(",")[0] for label in rows]
    labels = sorted(rows, key=lambda row: (" vs " in row, names.index(row.partition(",")[0])))
    body = [[label, *(rows[label].get(condition, "") for condition in shown)] for label in labels]
    return [["Parameter", *shown.values()], *body]


def _stations(dataset: xr.Dataset, station: str | None) -> list[int]:
    return [n for n, name in enumerate(station_names(dataset)) if station in (None, name)]


def _parameters(dataset: xr.Dataset, station: str | None) -> list[list]:
    """The rows of parameters.csv that belong to a station or to all, without their first cell."""
    names, table = station_names(dataset), table_columns(dataset, "parameters")
    wanted = names[0] if len(names) == 1 else station or ""
    rows = zip(*(values.tolist() for values in table.values()), strict=True)
    return [row for link, *row in rows if link == wanted]


def _points(label: str, colour: str, x: FloatArray, y: FloatArray, line: bool = False) -> Series:
    step = len(x) // POINTS + 1
    return Series(label, y[::step], colour, line, x[::step].astype("f4"))


def _distribution(label: str, colour: str, values: FloatArray) -> Series:
    ordered = np.sort(values[np.isfinite(values)])
    return _points(label, colour, ordered, np.linspace(0, 100, len(ordered)), line=True)
