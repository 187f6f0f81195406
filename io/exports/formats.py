"""The results in the formats of other tools; see docs/results.md."""

import os
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from beamtrack.pipeline.dtypes import FloatArray, IntArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.settings import Settings

from ..results.columns import (
    AXES,
    POLARIZATIONS,
    TABLES,
    Columns,
    covariances,
    result_tables,
    vectors,
)
from ..results.dataset import results_settings
from ..results.statistics import with_statistics
from ..storage.ownership import check_writable, replace_own
from ..storage.tables import arrow_table, write_csv
from .geojson import write_geojson

REPLAYS = ("cdl", "quadriga", "sionna", "sionna-rt")
FORMATS = ("parquet", "mat", "tum", "geojson", "stonesoup", "png", "pdf", *REPLAYS)
CHANNEL_FIGURES = ("path_loss", "distributions", "clusters", "parameters")
MAT_LIMIT = 2**31  # bytes in one variable of a version 5 MAT-file

Writers = dict[str, Callable[[Path], object]]


def export_results(
    results: xr.Dataset,
    folder: str | os.PathLike[str],
    *,
    to: str | Iterable[str],
    origin: tuple[float, float, float] | None = None,
) -> list[Path]:
    """Write `results` for other tools. Earlier exports are replaced; other files never are.

    Args:
        results: What `run_campaign` or `open_results` returns, or a selection of it.
        folder: Where the files go.
        to: One or more of "parquet", "mat", "tum", "geojson", "stonesoup", "png", "pdf", "cdl",
            "quadriga", "sionna" and "sionna-rt".
        origin: Latitude, longitude (degrees) and height (m) of the world's origin, for GeoJSON;
            by default the run's setting.

    Returns:
        The files that were written.
    """
    results, writers = with_statistics(results), Writers()
    for name in [to] if isinstance(to, str) else to:
        writers |= _writers(results, name.lower(), origin)
    folder = Path(folder)
    check_writable(folder, writers)
    for name, write in writers.items():
        with replace_own(folder / name, "export") as path:
            write(path)
    return [folder / name for name in writers]


def _writers(results: xr.Dataset, name: str, origin: tuple[float, float, float] | None) -> Writers:
    """A function for each file of a format. Whatever is refused is refused here, before writing."""
    if name not in FORMATS:
        raise InputError(f"there is no export to {name!r}: choose from {', '.join(FORMATS)}")
    if name == "parquet":
        return {
            f"{table}.parquet": partial(_write_parquet, results, columns, TABLES[table])
            for table, columns in result_tables(results).items()
        }
    if name == "mat":
        return {"results.mat": partial(_write_mat, _mat_variables(results))}
    if name in REPLAYS:
        from .channels import channel_writers

        return channel_writers(results, name)
    if name in ("png", "pdf"):
        return _figure_writers(results, name)
    if not np.isfinite(results["x"].values).any():
        raise InputError(
            f"the results hold no position to export as {name}: the report says why. "
            "The paths can be exported as parquet or mat"
        )
    if name == "geojson":
        return {"map.geojson": partial(write_geojson, results, _origin(results, origin))}
    return _tum_writers(results) if name == "tum" else _stone_soup_writers(results)


def _origin(results: xr.Dataset, given: tuple[float, float, float] | None) -> tuple[float, ...]:
    origin = Settings(origin=given).origin or results_settings(results).origin
    if origin is None:
        raise InputError(
            "GeoJSON needs the place of the world's origin on Earth, or metres would be read as "
            "degrees: give --origin LATITUDE LONGITUDE HEIGHT, or origin in the run's settings"
        )
    return origin


def _write_parquet(results: xr.Dataset, columns: Columns, dimension: str, path: Path) -> None:
    import pyarrow as pa
    import pyarrow.parquet

    table, fields = arrow_table(columns), []
    for field in table.schema:
        stored = next((n for n in (f"{dimension}_{field.name}", field.name) if n in results), None)
        attributes = results[stored].attrs if stored else {}
        fields.append(
            field.with_metadata({k: v for k, v in attributes.items() if isinstance(v, str)})
        )
    provenance = {name: results.attrs[name] for name in ("source", "settings")}
    with path.open("wb") as file:
        pyarrow.parquet.write_table(table.cast(pa.schema(fields, provenance)), file)


def _mat_variables(results: xr.Dataset) -> dict[str, object]:
    """Structs of columns. Numbers are doubles, since MATLAB's integers spread through sums."""
    tables = {
        table: {
            name: values if values.dtype.kind in "OU" else values.astype(float)
            for name, values in columns.items()
        }
        for table, columns in result_tables(results).items()
    }
    paths = tables["paths"]
    for gain in ("gain", *(f"gain_{pair}" for pair in POLARIZATIONS)):
        if f"{gain}_real" in paths:
            paths[gain] = paths[f"{gain}_real"] + 1j * paths[f"{gain}_imag"]
    cell = 64  # bytes of a short text in a cell array
    if len(paths["gain"]) * (8 * len(paths) + cell) > MAT_LIMIT:
        raise InputError(
            f"{len(paths['gain']):,} paths exceed the 2 GB of a MAT-file's variable: "
            "export to parquet, which MATLAB opens with parquetread"
        )
    for columns in tables.values():
        columns.update({n: v.astype(object) for n, v in columns.items() if v.dtype.kind == "U"})
    return {**tables, "settings": results.attrs["settings"], "made_by": results.attrs["source"]}


def _write_mat(variables: dict[str, object], path: Path) -> None:
    from scipy.io import savemat

    with path.open("wb") as file:
        savemat(file, variables, oned_as="column", do_compression=True)


def _located_rows(results: xr.Dataset, prefix: str) -> IntArray:
    """The snapshots with a position and a time, in order of time."""
    time = results["time"].values
    rows = np.flatnonzero(np.isfinite(vectors(results, prefix)).all(1) & np.isfinite(time))
    return rows[np.argsort(time[rows], kind="stable")]


def _tum_writers(results: xr.Dataset) -> Writers:
    writers: Writers = {}
    for prefix, name in (("", "trajectory"), ("smooth_", "smoothed"), ("true_", "truth")):
        if prefix + "x" in results and len(rows := _located_rows(results, prefix)):
            poses = [results["time"].values[rows], *vectors(results, prefix)[rows].T]
            poses += list(_quaternions(results, rows, estimated=prefix != "true_").T)
            writers[f"{name}.tum"] = partial(
                np.savetxt, X=np.transpose(poses), fmt="%.9f", header="time x y z qx qy qz qw"
            )
    return writers


def _quaternions(results: xr.Dataset, rows: IntArray, estimated: bool) -> FloatArray:
    """The mobile's recorded rotation, turned to the estimated heading if there is one."""
    from scipy.spatial.transform import Rotation

    matrix = np.tile(np.eye(3), (len(rows), 1, 1))
    for recorded in results["link_mobile_rotation"].values[rows].swapaxes(0, 1)[::-1]:
        known = np.isfinite(recorded).all((1, 2), keepdims=True)
        matrix = np.where(known, recorded, matrix)  # that of the first station which has one
    turn = results["heading"].values[rows] - np.arctan2(matrix[:, 1, 0], matrix[:, 0, 0])
    about_vertical = np.outer(np.nan_to_num(turn) * estimated, [0, 0, 1])
    return (Rotation.from_rotvec(about_vertical) * Rotation.from_matrix(matrix)).as_quat()


def _stone_soup_writers(results: xr.Dataset) -> Writers:
    writers: Writers = {}
    for prefix, name in (("", "stonesoup"), ("smooth_", "stonesoup_smoothed")):
        covariance, rows = covariances(results, prefix), _located_rows(results, prefix)
        rows = rows[np.isfinite(covariance[rows]).all((1, 2))]
        if not len(rows):
            continue
        columns = {"time": results["time"].values[rows], "track_id": np.full(len(rows), "receiver")}
        columns |= {axis: results[prefix + axis].values[rows] for axis in AXES}
        for i, j in np.ndindex(3, 3):
            columns[f"cov_{AXES[i]}{AXES[j]}"] = covariance[rows, i, j]
        writers[f"{name}.csv"] = partial(write_csv, columns)
    if not writers:
        raise InputError("no position has a covariance, which Stone Soup needs: export to tum")
    return writers


def _figure_writers(results: xr.Dataset, suffix: str) -> Writers:
    from ..report import channel_plots, plots
    from ..report.view import station_names

    def write(name: str, options: dict[str, str], path: Path) -> None:
        plot = getattr(plots, f"plot_{name}", partial(channel_plots.plot_channel, chart=name))
        plot(results, **options).savefig(path, format=suffix)

    names = ["trajectory", "delays", "angles", "quality", *CHANNEL_FIGURES]
    names += ["errors"] * ("true_x" in results) + ["calibration"] * ("correction_part" in results)
    writers: Writers = {f"{name}.{suffix}": partial(write, name, {}) for name in names}
    stations = station_names(results)
    # Numbered, since a station's name need not be one that a file can have.
    for number, station in enumerate(stations if len(stations) > 1 else (), 1):
        for name in ("delays", "angles", *CHANNEL_FIGURES):
            writers[f"{name}_{number}.{suffix}"] = partial(write, name, {"station": station})
    return writers
