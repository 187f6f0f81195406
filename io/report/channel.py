"""The channel's charts and tables, described once for the page and for the figures."""

import numpy as np
import pandas as pd
import xarray as xr

from beamtrack.pipeline.dtypes import FloatArray
from beamtrack.pipeline.statistics.campaign import path_loss

from ..results.columns import ENDS, table_columns
from ..results.dataset import results_settings
from ..results.statistics import loss_scale
from .panels import Panel, Series, known_panels
from .view import GREY, PALETTE, View, station_names

CONDITIONS = {
    "los": ("Line of sight", 1, PALETTE[1]),
    "nlos": ("No line of sight", 0, PALETTE[0]),
    "unknown": ("Not known", -1, PALETTE[2]),
}
MODELS = {"close_in": ("close-in", "#1c2733"), "floating_intercept": ("floating intercept", None)}
DEGREES = 180 / np.pi
DISTRIBUTIONS = {
    "delay_spread": ("Delay spread (ns)", 1e9),
    **{
        f"{end}_{a}_spread": (f"{word.capitalize()} {a} spread (°)", DEGREES)
        for end, word in ENDS.items()
        for a in ("azimuth", "zenith")
    },
    "k_factor_db": ("K-factor (dB)", 1),
    "doppler_spread": ("Doppler spread (Hz)", 1),
    "xpr_db": ("Cross-polarization ratio (dB)", 1),
    "coherence_bandwidth": ("Coherence bandwidth (MHz)", 1e-6),
    "diffuse_decay_time": ("Dense multipath's decay time (ns)", 1e9),
}
# How the table shows a unit: by the parameter's name, or else by the unit itself.
SHOWN_UNITS = {
    "cluster_lifetime": ("s", 1),
    "coherence_bandwidth": ("MHz", 1e-6),
    "s": ("ns", 1e9),
    "rad": ("°", DEGREES),
}
POINTS = 2000  # of one series


def loss_panels(view: View, station: str | None) -> list[Panel]:
    """Path loss over distance with both models, of one station or of all."""
    settings, stations = results_settings(view.dataset).statistics, _stations(view.dataset, station)
    names = ("distance", "distance_std", "path_gain_db", "detection_limit_db", "los")
    rows = {name: view[name][:, stations] for name in names}
    rows["system_gain_db"] = np.array(
        [loss_scale(view.dataset, n, settings)["system_gain_db"] for n in stations]
    )
    (loss, lost), fits = (
        path_loss(rows),
        _parameters(view.dataset, station).groupby(["condition", "name"]).value,
    )
    groups = [("Lost in the noise (at least)", PALETTE[GREY], lost)]
    groups += [
        (label, colour, (np.nan_to_num(rows["los"], nan=-1) == los) & ~lost)
        for label, los, colour in CONDITIONS.values()
    ]
    series = [
        Series(label, _thinned(loss[own]), colour, x=_thinned(rows["distance"][own]))
        for label, colour, own in groups
    ]
    for (condition, name), values in fits:
        if name in MODELS:
            (label, los, colour), (intercept, exponent, shadowing) = CONDITIONS[condition], values
            own = rows["distance"][(np.nan_to_num(rows["los"], nan=-1) == los) & np.isfinite(loss)]
            ends = np.array([own.min(initial=np.inf), own.max(initial=0)])
            text = f"{condition.upper()} {MODELS[name][0]}: n = {exponent:.2f}, \N{GREEK SMALL LETTER SIGMA} = {shadowing:.1f} dB"
            series += [
                Series(
                    text,
                    intercept + 10 * exponent * np.log10(ends),
                    MODELS[name][1] or colour,
                    True,
                    ends,
                )
            ] * bool(len(own))
    title = "Relative path loss (dB)" if settings.system_gain_db is None else "Path loss (dB)"
    return known_panels([Panel(title, tuple(series), x_label="Distance (m)", x_log=True)])


def distribution_panels(view: View, station: str | None) -> list[Panel]:
    """The cumulative distribution of each statistic, with and without a line of sight."""
    stations, panels = _stations(view.dataset, station), []
    los = np.nan_to_num(view["los"][:, stations], nan=-1)
    for name, (title, scale) in DISTRIBUTIONS.items():
        values = scale * view[name][:, stations]
        series = tuple(
            _distribution(label, values[los == own], colour)
            for label, own, colour in CONDITIONS.values()
        )
        panels.append(
            Panel("Share of snapshots below (%)", series, x_label=title, includes=(0, 100))
        )
    return known_panels(panels)


def cluster_panels(view: View, station: str | None) -> list[Panel]:
    """The strongest clusters in delay and angle, their number over time, and their lifetimes."""
    dataset, stations = view.dataset, _stations(view.dataset, station)
    clusters = pd.DataFrame(table_columns(dataset, "clusters"))[
        np.isin(dataset["cluster_station"].values, stations)
    ]
    energy = clusters.power_db + 10 * np.log10(clusters.sightings)
    strongest, member = clusters.cluster[energy.nlargest(GREY - 2).index], view["path_cluster"]
    groups = [
        (
            "Other clusters",
            PALETTE[GREY],
            np.isin(member, clusters.cluster) & ~np.isin(member, strongest),
        )
    ]
    groups += [
        (f"Cluster {number}", colour, member == number)
        for number, colour in zip(strongest, PALETTE, strict=False)
    ]
    panels = []
    for end, word in ENDS.items():
        delay, azimuth = 1e9 * view["delay"], DEGREES * view[f"{end}_azimuth"]
        series = tuple(
            Series(label, _thinned(azimuth[own]), colour, x=_thinned(delay[own]))
            for label, colour, own in groups
        )
        panels.append(Panel(f"{word.capitalize()} azimuth (°)", series, x_label="Delay (ns)"))
    names = station_names(dataset)
    counts = tuple(
        Series(names[n] or "Clusters", view["clusters"][:, n], PALETTE[(n + 1) % GREY])
        for n in stations
    )
    lives = (_distribution("Lifetime", clusters.lifetime.to_numpy(), PALETTE[1]),)
    panels += [
        Panel("Number of clusters", counts, whole=True, includes=(0,)),
        Panel(
            "Share of clusters below (%)",
            lives,
            x_label="Lifetime on this route (s)",
            includes=(0, 100),
        ),
    ]
    return known_panels(panels)


def parameter_table(dataset: xr.Dataset, station: str | None) -> list[list[str]]:
    """A header and a row for each parameter, with its 95 % interval under each condition."""
    rows: dict[str, dict[str, str]] = {}
    table = _parameters(dataset, station)
    for row in table.itertuples():
        unit, scale = SHOWN_UNITS.get(row.name, SHOWN_UNITS.get(row.unit, (row.unit, 1)))
        label = f"{row.name.removesuffix('_db')}, {row.statistic}".replace(
            "_", " "
        ) + f" ({unit})" * (unit != "1")
        value, low, high = (
            f"{scale * x:.3g}".replace("inf", "∞") for x in (row.value, row.low, row.high)
        )
        rows.setdefault(label, {})[row.condition] = value + f"  [{low}, {high}]" * bool(
            row.low < row.high
        )
    shown = table.condition.unique()
    header = ["Parameter", *(CONDITIONS[condition][0] for condition in shown)]
    labels = sorted(rows, key=lambda label: " vs " in label)
    return [header, *([label, *(rows[label].get(c, "") for c in shown)] for label in labels)]


def heard_sentences(dataset: xr.Dataset) -> list[str]:
    """For each link, the directions and the dynamic range that its statistics rest on."""
    sentences, wanted = [], results_settings(dataset).statistics.dynamic_range_db
    for n, name in enumerate(station_names(dataset)):
        parts = []
        for end, word in ENDS.items():
            names = (
                f"station_{end}_{key}" for key in ("heard_share", "azimuth_span", "zenith_span")
            )
            share, azimuth, zenith = (
                dataset[k].values[n] if k in dataset else np.nan for k in names
            )
            if share < 1:
                parts.append(
                    f"{word}s from {share:.0%} of the sphere ({DEGREES * azimuth:.0f}° of azimuth, {DEGREES * zenith:.0f}° of zenith)"
                )
            elif share == 1:
                parts.append(f"{word}s from all directions")
        reach = dataset.variables["dynamic_range_db"][:, n].values
        if len(reach := reach[np.isfinite(reach)]):
            parts.append(
                f"a median dynamic range of {np.median(reach):.0f} dB, which is under the {wanted:g} dB that count in {np.mean(reach < wanted):.0%} of the snapshots with paths"
            )
        if parts:
            sentences.append(
                f"{f'Station {name}' if name else 'The sounder'} heard {'; '.join(parts)}."
            )
    return sentences


def _stations(dataset: xr.Dataset, station: str | None) -> list[int]:
    return [n for n, name in enumerate(station_names(dataset)) if station in (None, name)]


def _parameters(dataset: xr.Dataset, station: str | None) -> pd.DataFrame:
    table, names = pd.DataFrame(table_columns(dataset, "parameters")), station_names(dataset)
    return table[table.link == (names[0] if len(names) == 1 else station or "")]


def _thinned(values: FloatArray) -> FloatArray:
    return values[:: len(values) // POINTS + 1]


def _distribution(label: str, values: FloatArray, colour: str) -> Series:
    ordered = np.sort(values[np.isfinite(values)])
    shares = 100 * (np.arange(len(ordered)) + 0.5) / max(len(ordered), 1)
    return Series(label, _thinned(shares), colour, True, _thinned(ordered))
