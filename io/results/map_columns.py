"""What positioning and calibration found, as columns of the results."""

from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from beamtrack.pipeline.calibration.results import Calibration
from beamtrack.pipeline.dtypes import FloatArray, IntArray
from beamtrack.pipeline.geometry import confidence_ellipse
from beamtrack.pipeline.positioning.results import KINDS, Localization, Surfaces

from .columns import COLUMNS, CORRECTIONS, POINTING, VARIABLES, Columns

MISSING = {"f": np.nan, "i": -1, "U": "absent"}  # by the kind of a type


def field_columns(table: str, fields: Mapping[str, Any], rows: IntArray) -> Columns:
    """The columns that variables.csv makes of some `fields`, missing where `rows` is -1."""
    columns, held = Columns(), rows >= 0
    for field, names in _components(table).items():
        dtype = np.dtype(VARIABLES[names[0]].type)
        whole = np.full((len(names), len(rows)), MISSING[dtype.kind], dtype)
        if (values := fields.get(field)) is not None:
            values = values[:, *np.triu_indices(3)] if values.ndim == 3 else values
            whole[:, held] = values[rows[held]].T
        columns |= dict(zip(names, whole, strict=True))
    return columns


def located_columns(found: Localization, rows: IntArray, order: IntArray) -> Columns:
    """The columns of the snapshots `rows`, and of the paths in this `order`."""
    fields = vars(found.fixes) | {f"smooth_{k}": v for k, v in vars(found.smoothed).items()}
    fields |= {f"{p}ellipse": confidence_ellipse(fields[f"{p}covariance"]) for p in ("", "smooth_")}
    paths = field_columns("paths", fields | {"track": found.track}, order)
    paths["bounces"][paths["bounces"] < 0] = np.nan
    return field_columns("trajectory", fields, rows) | paths


def map_columns(found: Localization, names: Sequence[str], places: IntArray) -> Columns:
    """The stations and their map. Those that were `found` have these `places` among `names`."""
    stations, landmarks = (
        dict(vars(own)) if own else {} for own in (found.stations, found.landmarks)
    )
    stations |= {k: _yaw_pitch_roll(v) for k, v in stations.items() if k.endswith("rotation")}
    rows, numbers = np.full(len(names), -1), np.arange(len(landmarks.get("track", ())))
    rows[places] = range(len(places))
    columns = field_columns("stations", stations, rows) | field_columns(
        "landmarks", landmarks, numbers
    )
    columns |= {"landmark": numbers, "landmark_station": places[columns["landmark_station"]]}
    return columns | {"station_name": np.array(names, str)} | surface_columns(found.surfaces)


def surface_columns(surfaces: Surfaces | None) -> Columns:
    """The planes of the map."""
    found = surfaces or Surfaces.none()
    rows = np.arange(len(found.size))
    return {"surface": rows} | field_columns("surfaces", vars(found) | {"kind": found.kind}, rows)


def stored_surfaces(columns: Mapping[Any, Any]) -> Surfaces:
    """The planes in the columns of some results, or in their `variables`."""
    fields = {
        field: np.stack([np.asarray(columns[name]) for name in names], axis=1)
        for field, names in _components("surfaces").items()
        if field != "kind"
    }
    return Surfaces(**{k: v[:, 0] if v.shape[1] == 1 else v for k, v in fields.items()})


def calibration_columns(calibrations: Sequence[Calibration]) -> Columns:
    """What each link's calibration achieved and left, and its corrections as one long table."""
    pointing = np.array([calibration.pointing for calibration in calibrations], float)
    columns = dict(zip(POINTING, pointing.T, strict=True))
    columns["station_calibration_removed"] = np.array([c.removed for c in calibrations], float)
    rows = [
        (station, part, index, value.real, value.imag)
        for station, calibration in enumerate(calibrations)
        for part, values in calibration.corrections.items()
        for index, value in enumerate(np.ravel(values).astype(complex))
    ]
    return columns | dict(zip(CORRECTIONS, map(np.array, zip(*rows, strict=True)), strict=False))


def sighting_tally(numbers: IntArray, rows: Columns, **quantities: FloatArray) -> Columns:
    """What tracks and clusters are summarized from, with each sighting as a life of its own.

    Args:
        numbers: Of each sighting's track or cluster.
        rows: Its `snapshot`, its `time` and perhaps its `station`.
        quantities: Those that are averaged over a life, where they are known.
    """
    tally = {"track": numbers, "sightings": np.ones(len(numbers))}
    tally |= {f"{edge}_{name}": rows[name] for edge in ("first", "last") for name in rows}
    for name, values in quantities.items():
        tally |= {name: np.nan_to_num(values), f"{name}s": np.isfinite(values)}
    return tally


def path_tally(columns: Columns) -> Columns:
    """That of the tracks."""
    rows = {name: np.repeat(columns[name], columns["path_count"]) for name in ("snapshot", "time")}
    rows |= {"station": columns["path_station"]} if "path_station" in columns else {}
    tally = sighting_tally(columns["path_track"], rows, power=10 ** (columns["power_db"] / 10))
    return tally | {kind: columns["kind"] == kind for kind in KINDS}


def merged_tally(tally: Columns) -> Columns:
    """One row for each track, from rows in the order of the snapshots."""
    track, first, member = np.unique(tally["track"], return_index=True, return_inverse=True)
    last = np.zeros(len(track), np.int64)
    np.maximum.at(last, member, np.arange(len(member)))
    merged = {}
    for name, values in tally.items():
        if name == "track" or name.startswith(("first_", "last_")):
            merged[name] = values[last if name.startswith("last_") else first]
        else:
            merged[name] = np.bincount(member, values, len(track))
    return merged


@np.errstate(divide="ignore", invalid="ignore")
def life_columns(tally: Columns, title: str, *averaged: str) -> Columns:
    """The table of each "track" or "cluster" in a merged tally."""
    columns = {name: tally[name] for name in ("first_snapshot", "last_snapshot")}
    columns |= {"station": tally["first_station"]} if "first_station" in tally else {}
    columns |= {f"mean_{name}": tally[name] / tally[f"{name}s"] for name in averaged}
    columns["lifetime"] = tally["last_time"] - tally["first_time"]
    columns["sightings"] = tally["sightings"].astype(np.int64)
    columns["power_db"] = 10 * np.log10(tally["power"] / tally["powers"])
    return {title: tally["track"]} | {f"{title}_{name}": v for name, v in columns.items()}


def track_columns(tally: Columns) -> Columns:
    """The table of tracks."""
    tally = merged_tally(tally)
    kind = np.array(KINDS)[np.argmax([tally[kind] for kind in KINDS], axis=0)]
    return life_columns(tally, "track") | {"track_kind": kind}


def _components(table: str) -> dict[str, list[str]]:
    fields = groupby(COLUMNS[table], lambda name: VARIABLES[name].field)
    return {field: list(names) for field, names in fields if field}


def _yaw_pitch_roll(rotation: FloatArray) -> FloatArray:
    """The angles (n, 3) of Rz Ry Rx; an array that looks straight up or down has no roll."""
    level = np.hypot(rotation[:, 0, 0], rotation[:, 1, 0])
    upright = level < 1e-7  # what single precision leaves of a zero
    roll = np.where(upright, 0, np.arctan2(rotation[:, 2, 1], rotation[:, 2, 2]))
    y_axis = np.cos(roll)[:, None] * rotation[:, :, 1] - np.sin(roll)[:, None] * rotation[:, :, 2]
    pitch = np.arctan2(-rotation[:, 2, 0], level)
    return np.c_[np.arctan2(-y_axis[:, 0], y_axis[:, 1]), pitch, roll] + 0.0
