"""The results in the formats of other tools; see docs/results.md."""

import os
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from beamtrack.pipeline.dtypes import FloatArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.settings import Settings

from ..results.columns import AXES, POLARIZATIONS, TABLES, covariances, read, station_names, vectors
from ..results.dataset import results_settings
from ..results.link_pieces import with_heading
from ..results.statistics import with_statistics
from ..results.tables import arrow_table, csv_text, table_columns
from ..storage.ownership import check_writable, replace_own

REPLAYS = ("cdl", "quadriga", "sionna", "sionna-rt")
FORMATS = ("parquet", "mat", "tum", "geojson", "stonesoup", "png", "pdf", *REPLAYS)
CHANNEL_FIGURES = ("path_loss", "distributions", "clusters", "parameters")
TUM = "time x y z qx qy qz qw"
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
        return {f"{table}.parquet": partial(_write_parquet, results, table) for table in TABLES}
    if name == "mat":
        from scipy.io import savemat

        options = {"appendmat": False, "oned_as": "column", "do_compression": True}
        return {"results.mat": partial(savemat, mdict=_mat_variables(results), **options)}
    if name in REPLAYS:
        from .channels import channel_writers

        return channel_writers(results, name)
    if name in ("png", "pdf"):
        return _figure_writers(results, name)
    if not np.isfinite(read(results, "x")).any():
        raise InputError(
            f"the results hold no position to export as {name}: the report says why. "
            "The paths can be exported as parquet or mat"
        )
    if name != "geojson":
        return _tum_writers(results) if name == "tum" else _stone_soup_writers(results)
    if (origin := Settings(origin=origin).origin or results_settings(results).origin) is None:
        raise InputError(
            "GeoJSON needs the place of the world's origin on Earth, or metres would be read as "
            "degrees: give --origin LATITUDE LONGITUDE HEIGHT, or origin in the run's settings"
        )
    from .geojson import write_geojson

    return {"map.geojson": partial(write_geojson, results, origin)}


def _write_parquet(results: xr.Dataset, title: str, path: Path) -> None:
    import pyarrow as pa
    import pyarrow.parquet

    table, fields = arrow_table(table_columns(results, title)), []
    for field in table.schema:
        names = f"{TABLES[title][0]}_{field.name}", field.name
        about = next((results.variables[name].attrs for name in names if name in results), {})
        fields.append(field.with_metadata({k: v for k, v in about.items() if isinstance(v, str)}))
    provenance = {name: results.attrs[name] for name in ("source", "settings")}
    with path.open("wb") as file:
        pyarrow.parquet.write_table(table.cast(pa.schema(fields, provenance)), file)


def _mat_variables(results: xr.Dataset) -> dict[str, object]:
    """Structs of columns. Numbers are doubles, since MATLAB's integers spread through sums."""
    cell = 64  # bytes of a short text in a cell array
    if (
        results.sizes["path"] * (8 * len(table_columns(results, "paths", slice(0))) + cell)
        > MAT_LIMIT
    ):
        raise InputError(
            f"{results.sizes['path']:,} paths exceed the 2 GB of a MAT-file's variable: "
            "export to parquet, which MATLAB opens with parquetread"
        )
    tables = {title: table_columns(results, title) for title in TABLES}
    for columns in tables.values():
        columns |= {
            k: v.astype(object if v.dtype.kind in "OU" else float) for k, v in columns.items()
        }
    for gain in ("gain", *(f"gain_{pair}" for pair in POLARIZATIONS)):
        if f"{gain}_real" in (paths := tables["paths"]):
            paths[gain] = paths[f"{gain}_real"] + 1j * paths[f"{gain}_imag"]
    return {**tables, "settings": results.attrs["settings"], "made_by": results.attrs["source"]}


def _track(results: xr.Dataset, prefix: str, beside: FloatArray) -> FloatArray:
    """Rows of a time, a position and what stands `beside` it, where all are known, by time."""
    rows = np.c_[read(results, "time"), vectors(results, prefix), beside]
    rows = rows[np.isfinite(rows).all(1)]
    return rows[np.argsort(rows[:, 0], kind="stable")]


def _tum_writers(results: xr.Dataset) -> Writers:
    from scipy.spatial.transform import Rotation

    writers, recorded = Writers(), np.tile(np.eye(3), (results.sizes["snapshot"], 1, 1))
    for own in read(results, "link_mobile_rotation").swapaxes(0, 1)[
        ::-1
    ]:  # the first that is known
        recorded = np.where(np.isfinite(own).all((1, 2), keepdims=True), own, recorded)
    for prefix, name in (("", "trajectory"), ("smooth_", "smoothed"), ("true_", "truth")):
        turns = recorded if prefix == "true_" else with_heading(results, recorded, slice(None))
        if prefix + "x" in results and len(
            rows := _track(results, prefix, Rotation.from_matrix(turns).as_quat())
        ):
            writers[f"{name}.tum"] = partial(np.savetxt, X=rows, fmt="%.9f", header=TUM)
    return writers


def _stone_soup_writers(results: xr.Dataset) -> Writers:
    writers, names = Writers(), ["time", *AXES, *(f"cov_{i}{j}" for i in AXES for j in AXES)]
    for prefix, name in (("", "stonesoup"), ("smooth_", "stonesoup_smoothed")):
        if len(rows := _track(results, prefix, covariances(results, prefix).reshape(-1, 9))):
            columns = {"time": rows[:, 0], "track_id": np.full(len(rows), "receiver")}
            text = csv_text(columns | dict(zip(names, rows.T, strict=True)))
            writers[f"{name}.csv"] = partial(Path.write_bytes, data=text)
    if not writers:
        raise InputError("no position has a covariance, which Stone Soup needs: export to tum")
    return writers


def _figure_writers(results: xr.Dataset, suffix: str) -> Writers:
    from ..report import channel_plots, plots

    def write(name: str, options: dict[str, str], path: Path) -> None:
        plot = getattr(plots, f"plot_{name}", partial(channel_plots.plot_channel, chart=name))
        plots.write_figure(plot(results, **options), suffix, path)

    names = ["trajectory", "delays", "angles", "quality", *CHANNEL_FIGURES]
    names += ["errors"] * ("true_x" in results) + ["calibration"] * ("correction_part" in results)
    writers: Writers = {f"{name}.{suffix}": partial(write, name, {}) for name in names}
    stations = station_names(results)
    # Numbered, since a station's name need not be one that a file can have.
    for number, station in enumerate(stations if len(stations) > 1 else (), 1):
        for name in ("delays", "angles", *CHANNEL_FIGURES):
            writers[f"{name}_{number}.{suffix}"] = partial(write, name, {"station": station})
    return writers
