"""What positioning and calibration found, as columns of the results."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from beamtrack.pipeline.calibration.results import Calibration
from beamtrack.pipeline.dtypes import FloatArray, IntArray
from beamtrack.pipeline.geometry import confidence_ellipse
from beamtrack.pipeline.positioning.results import (
    KINDS,
    Landmarks,
    Localization,
    Stations,
    Surfaces,
)

from .columns import ANGLES, AXES, CORRECTIONS, ELLIPSE, PAIRS, POINTING, ROUTE, Columns, split

DEVIATIONS = tuple(f"{axis}_std" for axis in AXES)
SURFACE_FIELDS = {  # and the columns of each
    "position": tuple(AXES),
    **{name: tuple(f"{name}_{axis}" for axis in AXES) for name in ("normal", "along")},
    "size": ("width", "height"),
    **{name: (name,) for name in ("offset_std", "normal_std", "sightings")},
}


def located_columns(localization: Localization, rows: IntArray, order: IntArray) -> Columns:
    """The columns of the snapshots `rows`, and of the paths in this `order`."""
    fixes, smoothed = localization.fixes, localization.smoothed
    snapshots, paths = len(fixes.status), len(fixes.kind)
    by_snapshot = {
        "status": np.asarray(fixes.status, "U16"),
        **_gaussian("", fixes.position, fixes.covariance, snapshots),
        **split("", ELLIPSE, confidence_ellipse(fixes.covariance), snapshots),
        **_gaussian("smooth_", smoothed.position, smoothed.covariance, snapshots),
        **split("smooth_", ELLIPSE, confidence_ellipse(smoothed.covariance), snapshots),
        **_gaussian("velocity_", smoothed.velocity, smoothed.velocity_covariance, snapshots),
        **split("clock_bias", ("", "_std"), fixes.clock_bias, snapshots),
        **split("heading", ("", "_std"), fixes.heading, snapshots),
    }
    bounces = np.full(paths, -1) if fixes.bounces is None else fixes.bounces
    route = np.full((paths, len(ROUTE)), -1) if fixes.surfaces is None else fixes.surfaces
    by_path = {
        "path_track": np.asarray(localization.track, np.int64),
        "kind": np.asarray(fixes.kind, "U6"),
        "bounces": np.where(bounces < 0, np.nan, bounces).astype(np.float32),
        **{name: route[:, n].astype(np.int32) for n, name in enumerate(ROUTE)},
        **_gaussian("bounce_", fixes.bounce_point, fixes.bounce_covariance, paths),
    }
    return {k: v[rows] for k, v in by_snapshot.items()} | {k: v[order] for k, v in by_path.items()}


def station_columns(stations: Stations | None, names: Sequence[str], places: IntArray) -> Columns:
    """A row for each of `names`. The `stations` have these `places`; the rest never sounded."""
    found: Columns = {"status": np.zeros(0, "U16")}
    if stations is None:
        places = np.zeros(0, int)
    else:
        found["status"] = np.asarray(stations.status, "U16")
    for prefix, suffixes, field in (
        ("", AXES, "position"),
        ("", DEVIATIONS, "position_std"),
        ("", ANGLES, "rotation"),
        ("rotation_", DEVIATIONS, "rotation_std"),
        ("clock_offset", ("", "_std"), "clock_offset"),
        ("declared_", AXES, "declared_position"),
        ("declared_", ANGLES, "declared_rotation"),
    ):
        values = getattr(stations, field, None)
        if values is not None and suffixes == ANGLES:
            values = _yaw_pitch_roll(values)
        found |= split(prefix, suffixes, values, 0)
    columns = {"station_name": np.array(names, str)}
    for name, values in found.items():
        whole = np.full(len(names), "absent" if name == "status" else np.nan, values.dtype)
        whole[places] = values
        columns[f"station_{name}"] = whole
    return columns


def landmark_columns(landmarks: Landmarks | None, places: IntArray) -> Columns:
    """The map. The stations that positioning was given have these `places`."""

    def whole(field: str) -> IntArray:
        return np.asarray(getattr(landmarks, field, ()), np.int64)

    position, covariance = (getattr(landmarks, name, None) for name in ("position", "covariance"))
    return {
        "landmark": np.arange(len(whole("track"))),
        "landmark_station": places[whole("station")],
        "landmark_kind": np.asarray(getattr(landmarks, "kind", ()), "U16"),
        **_gaussian("landmark_", position, covariance, 0),
        "landmark_sightings": whole("sightings"),
        "landmark_track": whole("track"),
    }


def surface_columns(surfaces: Surfaces | None) -> Columns:
    """The planes of the map."""
    found = surfaces or Surfaces.none()
    columns = {"surface": np.arange(len(found.size)), "surface_kind": found.kind.astype("U8")}
    for name, suffixes in SURFACE_FIELDS.items():
        values = getattr(found, name).reshape(-1, len(suffixes))
        columns |= split("surface_", suffixes, values, 0)
    return columns


def stored_surfaces(columns: Mapping[Any, Any]) -> Surfaces:
    """The planes of some results, or of their columns."""
    fields = {
        name: np.stack([np.asarray(columns[f"surface_{each}"]) for each in suffixes], axis=1)
        for name, suffixes in SURFACE_FIELDS.items()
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


def path_tally(columns: Columns) -> Columns:
    """What tracks are summarized from, with each path counted as a track of one sighting."""
    row = np.repeat(np.arange(len(columns["snapshot"])), columns["path_count"])
    power = 10 ** (columns["power_db"] / 10)
    station = {"first_station": columns["path_station"]} if "path_station" in columns else {}
    return station | {
        "track": columns["path_track"],
        **dict.fromkeys(("first_snapshot", "last_snapshot"), columns["snapshot"][row]),
        **dict.fromkeys(("first_time", "last_time"), columns["time"][row]),
        **{kind: columns["kind"] == kind for kind in KINDS},
        "sightings": np.ones(len(row)),
        "power": np.nan_to_num(power),
        "powers": np.isfinite(power),
    }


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


def track_columns(tally: Columns) -> Columns:
    """The table of tracks."""
    tally = merged_tally(tally)
    with np.errstate(divide="ignore", invalid="ignore"):
        power_db = 10 * np.log10(tally["power"] / tally["powers"])
    station = {"track_station": tally["first_station"]} if "first_station" in tally else {}
    return station | {
        "track": tally["track"],
        "track_kind": np.array(KINDS)[np.argmax([tally[kind] for kind in KINDS], axis=0)],
        "track_first_snapshot": tally["first_snapshot"],
        "track_last_snapshot": tally["last_snapshot"],
        "track_lifetime": tally["last_time"] - tally["first_time"],
        "track_sightings": tally["sightings"].astype(np.int64),
        "track_power_db": power_db,
    }


def _gaussian(
    prefix: str, mean: FloatArray | None, covariance: FloatArray | None, rows: int
) -> Columns:
    columns = split(prefix, AXES, mean, rows)
    if covariance is None:
        return columns | split(f"{prefix}cov_", PAIRS, None, rows)
    return columns | {f"{prefix}cov_{pair}": covariance[:, i, j] for pair, (i, j) in PAIRS.items()}


def _yaw_pitch_roll(rotation: FloatArray) -> FloatArray:
    """The angles (n, 3) of Rz Ry Rx; an array that looks straight up or down has no roll."""
    level = np.hypot(rotation[:, 0, 0], rotation[:, 1, 0])
    upright = level < 1e-7  # what single precision leaves of a zero
    roll = np.where(upright, 0, np.arctan2(rotation[:, 2, 1], rotation[:, 2, 2]))
    y_axis = np.cos(roll)[:, None] * rotation[:, :, 1] - np.sin(roll)[:, None] * rotation[:, :, 2]
    pitch = np.arctan2(-rotation[:, 2, 0], level)
    return np.c_[np.arctan2(-y_axis[:, 0], y_axis[:, 1]), pitch, roll] + 0.0
