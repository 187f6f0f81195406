"""The report's tables and sentences. The template escapes them, users' names included."""

import json

import numpy as np
import xarray as xr

from ..results.columns import vectors
from ..results.summary import format_length, two_digits
from .view import PALETTE, View, station_names, station_turns

LISTED_TRACKS = 15
LISTED_FILES = 20
PROBED = 10_000  # paths that show whether an end measures angles


def station_rows(dataset: xr.Dataset) -> list[list[str]]:
    """Each station as estimated, and how far that is from what was declared.

    There are none for one unnamed station that was taken as declared.
    """
    place, declared = vectors(dataset, "station_"), vectors(dataset, "station_declared_")
    turn, shift = np.degrees(station_turns(dataset)), np.linalg.norm(place - declared, axis=1)
    shift_std, turn_std = (
        np.linalg.norm(vectors(dataset, prefix, [f"{axis}_std" for axis in "xyz"]), axis=1)
        for prefix in ("station_", "station_rotation_")
    )
    offset, offset_std = 1e9 * vectors(dataset, "station_clock_offset", ("", "_std")).T
    names = station_names(dataset)
    if names == [""] and not (np.r_[shift_std, turn_std, offset_std] > 0).any():
        return []

    def stated(text: str, deviation: float, form: str) -> str:
        if deviation == 0:
            return "as declared"
        return f"{text} ± {form}" if np.isfinite(deviation) else "unknown"

    return [
        [
            name or "Base station",
            str(dataset["station_status"].values[n]),
            ", ".join(f"{x:.3f}" for x in place[n]) if np.isfinite(place[n]).all() else "unknown",
            stated(format_length(shift[n]), shift_std[n], format_length(shift_std[n])),
            stated(
                ", ".join(f"{angle:+.2f}" for angle in turn[n]),
                turn_std[n],
                two_digits(np.degrees(turn_std[n])),
            ),
            stated(f"{offset[n]:.3f}", offset_std[n], two_digits(offset_std[n])),
        ]
        for n, name in enumerate(names)
    ]


def mirror_sentences(dataset: xr.Dataset) -> list[str]:
    """For each end with angles, whether they cover the whole sphere."""
    links = json.loads(dataset.attrs["links"])
    folded = np.array([np.any(link["mirror"] or [[link["folded"]]] * 2, axis=1) for link in links])
    sentences = []
    for end, (prefix, word) in enumerate((("aod", "Departures"), ("aoa", "Arrivals"))):
        first = [dataset.variables[f"{prefix}_{a}"][:PROBED].values for a in ("azimuth", "zenith")]
        if np.isfinite(first).any():
            reach = "cover the whole sphere"
            if folded[:, end].any():
                where = "" if folded[:, end].all() else " at some stations"
                reach = f"from behind the array appear at their mirror image in front{where}"
            sentences.append(f"{word} {reach}.")
    return sentences


def calibration_sentences(dataset: xr.Dataset) -> list[str]:
    """How much each link's corrections achieved."""
    if "correction_part" not in dataset:
        return []
    sentences, removed = [], dataset["station_calibration_removed"].values
    for n, name in enumerate(station_names(dataset)):
        text = "the hardware is used as declared"
        if n in dataset["correction_station"].values:
            text = "the corrections below are applied"
            if np.isfinite(removed[n]):
                share = min(round(100 * removed[n], 1), 99.9)
                text = f"the corrections removed {share:g} % of the residual above the noise"
        sentences.append(f"Station {name}: {text}." if name else f"{text.capitalize()}.")
    return sentences


def track_rows(view: View) -> list[tuple[str, list[str]]]:
    """Colour and cells of the tracks that were seen most often."""
    names = ("", "_kind", "_first_snapshot", "_last_snapshot", "_sightings", "_lifetime")
    columns = [view.dataset.variables[f"track{name}"].values for name in (*names, "_power_db")]
    forms = ("{}", "{}", "{:,}", "{:,}", "{:,}", "{:,.2f}", "{:.1f}", "{}")
    listed = np.lexsort((-columns[6], -columns[4]))[:LISTED_TRACKS]
    if len(stations := station_names(view.dataset)) > 1:
        columns.append(np.array(stations, object)[view.dataset["track_station"].values])
    return [
        (
            PALETTE[view.track_colour[track]],
            [form.format(column[track]) for form, column in zip(forms, columns, strict=False)],
        )
        for track in listed
    ]


def settings_rows(dataset: xr.Dataset, files: list[str]) -> dict[str, dict[str, str]]:
    """Headed groups of names and values."""
    groups, attributes = {}, dataset.attrs
    for name, group in json.loads(attributes["settings"]).items():
        if group is not None:
            fields = ("latitude", "longitude", "height")
            items = group.items() if isinstance(group, dict) else zip(fields, group, strict=True)
            groups[name] = {k: "not set" if v is None else str(v).lower() for k, v in items}
            if "floor_plan" in group:
                groups[name]["floor_plan"] = f"{len(group['floor_plan'])} walls"
    if "subcarriers" in attributes:
        sounder = {
            name: "{} x {} transmit, {} x {} receive".format(*attributes[name])
            for name in ("elements", "beams")
            if name in attributes
        } or {"ports": "{} transmit, {} receive".format(*attributes["ports"])}
        spacing = attributes["subcarrier_spacing"] / 1e3
        sounder["subcarriers"] = f"{attributes['subcarriers']}, {spacing:g} kHz apart"
        if "carrier_frequency" in attributes:
            sounder["carrier"] = f"{attributes['carrier_frequency'] / 1e9:g} GHz"
        groups["first sounder" if dataset.sizes["station"] > 1 else "sounder"] = sounder
    if files:
        groups["input"] = {str(place + 1): name for place, name in enumerate(files[:LISTED_FILES])}
    if len(files) > LISTED_FILES:
        groups["input"]["and"] = f"{len(files) - LISTED_FILES:,} more, listed in results.nc"
    return groups
