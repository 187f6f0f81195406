"""The results folder: writing it, and opening it again."""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

import xarray as xr

from beamtrack.pipeline.errors import InputError

from ..storage.folder import check_writable, replace_own, stream_own
from ..storage.lazy import OpenFile
from ..storage.netcdf import add_attributes, read_attributes, read_netcdf, write_netcdf
from ..storage.page_cache import Passage
from .columns import TABLES, Columns, table_columns
from .dataset import FORMAT_VERSION, TITLE, results_dataset, results_settings
from .link_columns import results_poses, results_table
from .summary import warnings

__all__ = [
    "open_results",
    "results_dataset",
    "results_poses",
    "results_settings",
    "results_table",
    "write_results",
]

LAZY_BYTES = 256 << 20  # a larger results.nc is read only as far as it is asked for


def write_results(dataset: xr.Dataset, folder: str | os.PathLike[str]) -> None:
    """Write results.nc, the CSV tables and report.html, each atomically.

    Earlier results in `folder` are replaced. Any other file of one of these names is refused.
    """
    folder = Path(folder)
    check_writable(folder)
    with replace_own(folder / "results.nc") as path:
        write_netcdf(dataset, path)
    write_views(dataset, folder, table_texts(dataset))


def stream_netcdf(dataset: xr.Dataset, pieces: Iterable[Columns], path: Path) -> None:
    """Write results whose long variables come in `pieces`, and add their warnings."""
    write_netcdf(dataset, path, pieces)
    with read_netcdf(path, lazy=True, passage=Passage()) as stored:
        attributes = warning_attributes(stored)
    add_attributes(path, attributes)


def warning_attributes(dataset: xr.Dataset) -> dict[str, str]:
    """The notes as the terminal and the report show them."""
    return {"warnings": "\n".join(warnings(dataset))}


def table_texts(dataset: xr.Dataset, tables: Iterable[str] = TABLES) -> Iterator[tuple[str, bytes]]:
    """Each table's name with its lines of CSV, a few thousand at a time."""
    from ..storage.tables import ROWS_AT_ONCE, csv_rows

    for table in tables:
        for start in range(0, dataset.sizes.get(TABLES[table], 0), ROWS_AT_ONCE):
            yield table, csv_rows(table_columns(dataset, table, slice(start, start + ROWS_AT_ONCE)))


def write_views(dataset: xr.Dataset, folder: Path, texts: Iterable[tuple[str, bytes]]) -> None:
    """The tables, whose `texts` may take turns, and the report."""
    from ..report.page import render_report
    from ..storage.tables import csv_header

    headers = (
        (table, csv_header(table_columns(dataset, table, slice(0)) or {dimension: ()}))
        for table, dimension in TABLES.items()
    )
    with ExitStack() as stack:
        files = {name: stack.enter_context(stream_own(folder / f"{name}.csv")) for name in TABLES}
        for table, text in chain(headers, texts):
            files[table](text)
    with replace_own(folder / "report.html") as path:
        path.write_bytes(render_report(dataset).encode(errors="backslashreplace"))


def open_results(source: str | os.PathLike[str], *, chunks: Any = None) -> xr.Dataset:
    """The results in a folder or a results.nc.

    The large `correlation` stays on disk, and so does the rest of a file of over 256 MB.

    Args:
        source: The folder or the file.
        chunks: As in `xarray.open_dataset`, such as "auto" or {"path": 10**6}: Dask arrays then
            stand for the variables.
    """
    with _results_file(source) as path:
        if chunks is None:
            return read_netcdf(path, lazy=path.stat().st_size > LAZY_BYTES, mapped="correlation")
        stored = read_netcdf(path, lazy=True)
    if chunks == "auto":  # Dask cannot tell the size of text
        chunks = dict.fromkeys(("snapshot", "path", "track"), 1 << 20) | {"pair": 1 << 24}
        chunks = {name: size for name, size in chunks.items() if name in stored.dims}
    chunked = stored.chunk(chunks)
    chunked.set_close(stored.close)
    return chunked


def open_lazily(source: str | os.PathLike[str]) -> xr.Dataset:
    """Results that read what is asked for and map nothing, so that `close` lets go of the file."""
    with _results_file(source) as path:
        return read_netcdf(path, lazy=True)


@contextmanager
def _results_file(source: str | os.PathLike[str]) -> Iterator[Path]:
    path = Path(source)
    if path.is_dir():
        path = path / "results.nc"
    if not path.exists():
        raise InputError(f"{path} does not exist: give the folder that `beamtrack run` wrote")
    try:
        _check_format(path)
        yield path
    except PermissionError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}): mend that") from error
    except (OSError, KeyError, RuntimeError, OverflowError) as error:
        raise InputError(
            f"{path} is damaged or is no results.nc ({error}): "
            "give the folder that `beamtrack run` wrote, or run it again"
        ) from error


def _check_format(path: Path) -> None:
    with OpenFile(path).hdf5() as file:
        attributes, counted = read_attributes(file), "path_count" in file
    if "beamtrack_version" not in attributes or not counted:
        raise InputError(f"{path} holds no {TITLE}: give the folder that `beamtrack run` wrote")
    if attributes["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {attributes['format_version']}, and this beamtrack reads "
            f"up to {FORMAT_VERSION}: upgrade to {attributes['beamtrack_version']} or later"
        )
