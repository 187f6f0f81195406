"""The outcome of a run as one labelled Dataset, and the way back to the pipeline's types."""

import json
from collections.abc import Iterable
from dataclasses import asdict
from functools import cache, partial
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from beamtrack.pipeline.dtypes import FloatArray, IntArray
from beamtrack.pipeline.geometry import Poses, confidence_ellipse
from beamtrack.pipeline.paths.table import COSINES, PARAMETERS, QUALITIES, PathTable
from beamtrack.pipeline.positioning.results import KINDS, Localization
from beamtrack.pipeline.settings import (
    EstimationSettings,
    LinkBudget,
    LocalizationSettings,
    Settings,
)
from beamtrack.pipeline.sounder.sounder import Sounder

from .columns import AXES, DIMENSIONS, ELLIPSE, FLAG_NAMES, PAIRS, Columns, path_rows, vectors

FORMAT_VERSION = 1
TITLE = "beamtrack results"
CORRELATION = (
    "for each snapshot in turn, the strict upper triangle, row by row, of the joint correlation "
    "matrix of its paths; each path has the parameters " + ", ".join(PARAMETERS)
)

_variable = partial(xr.Variable, fastpath=True)  # spares xarray a second's import of dask.array


def results_dataset(
    table: PathTable,
    localization: Localization,
    poses: Poses,
    settings: Settings,
    *,
    snapshot: IntArray | None = None,
    sounder: Sounder | None = None,
    true_position: FloatArray | None = None,
    rate: FloatArray | None = None,
    delay_profile: tuple[IntArray, FloatArray, FloatArray] | None = None,
    notes: Iterable[str] = (),
    sources: Iterable[object] = (),
) -> xr.Dataset:
    """Everything that a run found; docs/results.md lists the variables.

    Args:
        table: The paths. Its correlations are not copied.
        localization: Positions, tracks and the smoothed trajectory.
        poses: A row for each snapshot of `table`.
        settings: What the run was told.
        snapshot: The campaign's index of each row, (snapshot,); by default 0, 1, 2 and so on.
        sounder: The instrument, if it is known.
        true_position: m, (snapshot, 3).
        rate: bit/s/Hz, (snapshot,).
        delay_profile: Snapshot indices (m,), delays in s (d,) and measured power (m, d).
        notes: Sentences on what was assumed.
        sources: Names of the input files.
    """
    index = np.arange(len(table.count)) if snapshot is None else np.asarray(snapshot, np.int64)
    columns = {"snapshot": index, "time": np.asarray(poses.time, float)}
    columns |= _estimate_columns(table, index)
    if rate is not None:
        columns["rate"] = np.asarray(rate, float)
    if true_position is not None:
        columns |= _split("true_", AXES, true_position, len(index))
    columns |= _localization_columns(localization, columns)
    variables = _labelled(columns) | _pose_variables(poses) | _profile_variables(delay_profile)
    if table.correlation is not None:
        described = {"units": "1", "long_name": CORRELATION}
        variables["correlation"] = _variable("pair", table.correlation, described)
    attributes = {
        "Conventions": "CF-1.11",
        "title": TITLE,
        **_provenance(localization, settings),
        "input_files": "\n".join(map(str, sources)),
        "notes": "\n".join(notes),
        "folded": int(table.folded),
        "delay_period": float(table.delay_period),
        **({} if sounder is None else _sounder_attributes(sounder)),
    }
    time = variables.pop("time")
    return xr.Dataset(variables, {"time": time}, attributes)


def relocated_dataset(
    dataset: xr.Dataset, localization: Localization, settings: Settings
) -> xr.Dataset:
    """Earlier results with a new localization of the same paths."""
    known = {name: dataset.variables[name].values for name in ("snapshot", "time", "path_count")}
    known["power_db"] = dataset.variables["power_db"].values
    variables = _labelled(_localization_columns(localization, known))
    result = dataset.drop_dims("track").assign(variables)
    return result.assign_attrs(_provenance(localization, settings))


def results_table(dataset: xr.Dataset) -> PathTable:
    """The paths of `dataset`, with their joint covariances."""
    if not np.array_equal(dataset["snapshot"].values[path_rows(dataset)], dataset["path_snapshot"]):
        raise ValueError("the paths do not belong to these snapshots: pass the whole results")
    return PathTable(
        count=dataset["path_count"].values,
        status=dataset["estimation_status"].values.astype("U16"),
        value=vectors(dataset, names=PARAMETERS),
        std=vectors(dataset, names=[f"{name}_std" for name in PARAMETERS]),
        correlation=dataset["correlation"].values if "correlation" in dataset else None,
        cosine=vectors(dataset, names=COSINES),
        cosine_std=vectors(dataset, names=[f"{name}_std" for name in COSINES]),
        flags=dataset["flags"].values,
        quality={name: dataset[name].values for name in QUALITIES},
        folded=bool(dataset.attrs["folded"]),
        delay_period=float(dataset.attrs["delay_period"]),
    )


def results_poses(dataset: xr.Dataset) -> Poses:
    """The poses that the run was given."""
    names = ("time", "tx_position", "tx_rotation", "rx_rotation")
    return Poses(**{name: dataset[name].values for name in names if name in dataset.variables})


def results_settings(dataset: xr.Dataset) -> Settings:
    """The settings that made `dataset`."""
    stored = json.loads(dataset.attrs["settings"])
    return Settings(
        estimation=EstimationSettings(**stored["estimation"]),
        localization=LocalizationSettings(**stored["localization"]),
        link=stored["link"] and LinkBudget(**stored["link"]),
        origin=stored["origin"] and tuple(stored["origin"]),
    )


@cache
def package_version() -> str:
    """The version of beamtrack that is running."""
    return version("beamtrack")


def _provenance(localization: Localization, settings: Settings) -> dict[str, Any]:
    return {
        "source": f"beamtrack {package_version()}",
        "beamtrack_version": package_version(),
        "format_version": FORMAT_VERSION,
        "settings": json.dumps(asdict(settings), default=lambda value: value.tolist()),
        "localization_notes": "\n".join(localization.fixes.notes),
    }


def _sounder_attributes(sounder: Sounder) -> dict[str, Any]:
    attributes = {
        "elements": np.array(sounder.elements),
        "beams": np.array(sounder.shape[:4]),
        "subcarriers": sounder.shape[4],
        "subcarrier_spacing": sounder.subcarrier_spacing,
        "lowest_frequency": float(sounder.frequency[0]),
        "carrier_frequency": sounder.carrier_frequency,
        "element_spacing": sounder.element_spacing,
    }
    return {name: value for name, value in attributes.items() if value is not None}


def _labelled(columns: Columns) -> dict[str, xr.Variable]:
    variables = {}
    for dimension, described in DIMENSIONS.items():
        for name, (unit, meaning) in described.items():
            if name in columns:
                attributes = {"long_name": meaning} | ({} if unit is None else {"units": unit})
                variables[name] = _variable(dimension, columns[name], attributes)
    if "flags" in variables:
        variables["path_count"].attrs["sample_dimension"] = "path"
        variables["flags"].attrs["flag_masks"] = np.array(list(FLAG_NAMES.values()), np.uint8)
        variables["flags"].attrs["flag_meanings"] = " ".join(FLAG_NAMES)
    return variables


def _split(prefix: str, names: Iterable[str], values: FloatArray | None, rows: int) -> Columns:
    """The columns of `values` (row, name), or of NaN if there are none."""
    return {
        prefix + name: np.broadcast_to(np.nan, rows) if values is None else values[:, place]
        for place, name in enumerate(names)
    }


def _gaussian(
    prefix: str, mean: FloatArray | None, covariance: FloatArray | None, rows: int
) -> Columns:
    columns = _split(prefix, AXES, mean, rows)
    if covariance is None:
        return columns | _split(f"{prefix}cov_", PAIRS, None, rows)
    return columns | {f"{prefix}cov_{pair}": covariance[:, i, j] for pair, (i, j) in PAIRS.items()}


def _estimate_columns(table: PathTable, index: IntArray) -> Columns:
    rows = len(table.value)
    with np.errstate(divide="ignore"):
        power_db = 20 * np.log10(np.hypot(table.value[:, 5], table.value[:, 6]))
    return {
        "estimation_status": np.asarray(table.status, str),
        "path_count": np.asarray(table.count, np.int64),
        **{name: table.quality.get(name, np.full(len(index), np.nan)) for name in QUALITIES},
        "path_snapshot": index[table.snapshot],
        **_split("", PARAMETERS, table.value, rows),
        **_split("", [f"{name}_std" for name in PARAMETERS], table.std, rows),
        "gain_std": np.hypot(table.std[:, 5], table.std[:, 6]),
        "power_db": np.where(np.isfinite(power_db), power_db, np.nan),
        **_split("", COSINES, table.cosine, rows),
        **_split("", [f"{name}_std" for name in COSINES], table.cosine_std, rows),
        "flags": np.asarray(table.flags, np.uint8),
    }


def _localization_columns(localization: Localization, known: Columns) -> Columns:
    fixes, smoothed = localization.fixes, localization.smoothed
    snapshots, paths = len(fixes.status), len(fixes.kind)
    columns = {
        "status": np.asarray(fixes.status, str),
        **_gaussian("", fixes.position, fixes.covariance, snapshots),
        **_split("", ELLIPSE, confidence_ellipse(fixes.covariance), snapshots),
        **_gaussian("smooth_", smoothed.position, smoothed.covariance, snapshots),
        **_split("smooth_", ELLIPSE, confidence_ellipse(smoothed.covariance), snapshots),
        **_gaussian("velocity_", smoothed.velocity, smoothed.velocity_covariance, snapshots),
        **_split("clock_bias", ("", "_std"), fixes.clock_bias, snapshots),
        **_split("heading", ("", "_std"), fixes.heading, snapshots),
        "path_track": np.asarray(localization.track, np.int64),
        "kind": np.asarray(fixes.kind, "U6"),
        **_gaussian("bounce_", fixes.bounce_point, fixes.bounce_covariance, paths),
    }
    return columns | _track_columns(known | columns)


def _track_columns(columns: Columns) -> Columns:
    row = np.repeat(np.arange(len(columns["snapshot"])), columns["path_count"])
    track, first, member = np.unique(columns["path_track"], return_index=True, return_inverse=True)
    last = np.zeros(len(track), np.int64)
    np.maximum.at(last, member, row)

    def total(weights: FloatArray | None = None) -> FloatArray:
        return np.bincount(member, weights, minlength=len(track))

    votes = np.array([total(columns["kind"] == kind) for kind in KINDS])
    power = 10 ** (columns["power_db"] / 10)
    with np.errstate(divide="ignore", invalid="ignore"):
        power_db = 10 * np.log10(total(np.nan_to_num(power)) / total(np.isfinite(power)))
    return {
        "track": track,
        "track_kind": np.array(KINDS)[votes.argmax(0)],
        "track_first_snapshot": columns["snapshot"][row[first]],
        "track_last_snapshot": columns["snapshot"][last],
        "track_lifetime": columns["time"][last] - columns["time"][row[first]],
        "track_sightings": total(),
        "track_power_db": power_db,
    }


def _pose_variables(poses: Poses) -> dict[str, xr.Variable]:
    described = {"units": "m", "long_name": "position of the base station"}
    variables = {"tx_position": _variable(("snapshot", "world"), poses.tx_position, described)}
    for name, end in (("tx_rotation", "transmitter"), ("rx_rotation", "receiver")):
        if (rotation := getattr(poses, name)) is not None:
            described = {"units": "1", "long_name": f"rotation from the {end}'s array to the world"}
            variables[name] = _variable(("snapshot", "world", "array"), rotation, described)
    return variables


def _profile_variables(
    profile: tuple[IntArray, FloatArray, FloatArray] | None,
) -> dict[str, xr.Variable]:
    if profile is None:
        return {}
    dimensions = ("profile_snapshot", "profile_delay")
    parts = {
        dimensions[0]: (dimensions[0], np.int64, "1", "snapshot of the power-delay profile"),
        dimensions[1]: (dimensions[1], float, "s", "delay of the power-delay profile"),
        "delay_profile": (dimensions, np.float32, "1", "measured power-delay profile"),
    }
    return {
        name: _variable(dims, np.asarray(values, dtype), {"units": unit, "long_name": meaning})
        for values, (name, (dims, dtype, unit, meaning)) in zip(profile, parts.items(), strict=True)
    }
