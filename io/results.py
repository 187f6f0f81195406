"""The results folder: writing it, and opening it again."""

import os
from pathlib import Path

import h5py
import xarray as xr

from beamtrack.pipeline.errors import InputError

from .columns import result_tables
from .dataset import (
    FORMAT_VERSION,
    TITLE,
    relocated_dataset,
    results_dataset,
    results_poses,
    results_settings,
    results_table,
)
from .folder import check_writable, replace_own
from .netcdf import read_attributes, read_netcdf, write_netcdf
from .report.page import render_report
from .tables import write_csv

__all__ = [
    "open_results",
    "relocated_dataset",
    "results_dataset",
    "results_poses",
    "results_settings",
    "results_table",
    "write_results",
]


def write_results(dataset: xr.Dataset, folder: str | os.PathLike[str]) -> None:
    """Write results.nc, trajectory.csv, paths.csv, tracks.csv and report.html, each atomically.

    Earlier results in `folder` are replaced. Any other file of one of these names is refused.
    """
    folder = Path(folder)
    check_writable(folder)
    with replace_own(folder / "results.nc") as path:
        write_netcdf(dataset, path)
    for name, columns in result_tables(dataset).items():
        with replace_own(folder / f"{name}.csv") as path:
            write_csv(columns, path)
    with replace_own(folder / "report.html") as path:
        path.write_bytes(render_report(dataset).encode(errors="backslashreplace"))


def open_results(source: str | os.PathLike[str]) -> xr.Dataset:
    """The results in a folder or a results.nc. The large `correlation` stays on disk."""
    path = Path(source)
    if path.is_dir():
        path = path / "results.nc"
    if not path.exists():
        raise InputError(f"{path} does not exist: give the folder that `beamtrack run` wrote")
    try:
        with h5py.File(path, "r", locking=False) as file:
            _check_format(path, file)
            return read_netcdf(file, mapped="correlation")
    except (OSError, KeyError, RuntimeError) as error:
        raise InputError(
            f"{path} is damaged or is no results.nc ({error}): "
            "give the folder that `beamtrack run` wrote, or run it again"
        ) from error


def _check_format(path: Path, file: h5py.File) -> None:
    attributes = read_attributes(file)
    if "beamtrack_version" not in attributes or "path_count" not in file:
        raise InputError(f"{path} holds no {TITLE}: give the folder that `beamtrack run` wrote")
    if attributes["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {attributes['format_version']}, and this beamtrack reads "
            f"up to {FORMAT_VERSION}: upgrade to {attributes['beamtrack_version']} or later"
        )
