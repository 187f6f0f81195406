"""The results folder: writing it, and opening it again."""

import filecmp
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from beamtrack.pipeline.errors import InputError

from ..storage.lock import lock_folder
from ..storage.netcdf import read_netcdf, write_netcdf
from ..storage.ownership import maker_of, mark_outdated, replace_own
from .columns import TABLES, Columns
from .dataset import FORMAT_VERSION, TITLE
from .migration import upgraded
from .statistics import Mapper, Span, in_turn, with_statistics
from .summary import warning_attributes
from .tables import csv_text, table_columns

RESULT_FILES = ("results.nc", *(f"{table}.csv" for table in TABLES), "report.html")
ROWS_AT_ONCE = 1 << 14  # of a table; their text takes about 10 MB
LAZY_BYTES = 256 << 20  # a larger results.nc is read only as far as it is asked for
# Rows in a chunk of "auto", since Dask cannot tell the size of text.
CHUNKS = dict.fromkeys(("snapshot", "path", "track"), 1 << 20) | {"pair": 1 << 24}


def write_results(dataset: xr.Dataset, folder: str | os.PathLike[str]) -> None:
    """Write results, or a selection of them, as results.nc, the CSV tables and report.html.

    Earlier results in `folder` are replaced. Any other file of one of these names is refused.
    """
    dataset, folder = with_statistics(dataset), Path(folder)
    with lock_folder(folder, RESULT_FILES):
        write_files(dataset.assign_attrs(warning_attributes(dataset)), folder)


def write_files(dataset: xr.Dataset, folder: Path) -> None:
    """`write_results` for aligned results and a folder that is held."""
    with replace_results(folder) as draft:
        write_netcdf(dataset, draft)
    write_views(dataset, folder)


@contextmanager
def replace_results(folder: Path) -> Iterator[Path]:
    """Where to write results.nc. If it differs from the earlier one, their exports are renamed."""
    with replace_own(path := folder / "results.nc") as draft:
        yield draft
        exports = [file for file in folder.iterdir() if maker_of(file) == "export"]
        if exports and path.exists() and not filecmp.cmp(path, draft, shallow=False):
            for file in exports:
                mark_outdated(file)


def write_views(dataset: xr.Dataset, folder: Path, mapper: Mapper = in_turn) -> None:
    """The tables, whose lines the `mapper` formats a few thousand at a time, and the report."""
    from ..report.page import render_report

    spans = [
        (table, slice(start, start + ROWS_AT_ONCE))
        for table, (dimension, *_) in TABLES.items()
        for start in range(0, dataset.sizes[dimension] or 1, ROWS_AT_ONCE)
    ]
    texts = mapper(format_rows, _table_rows, dataset, spans)
    with ExitStack() as stack:
        drafts = {name: stack.enter_context(replace_own(folder / f"{name}.csv")) for name in TABLES}
        files = {name: stack.enter_context(draft.open("wb")) for name, draft in drafts.items()}
        for (table, _), text in zip(spans, texts, strict=True):
            files[table].write(text)
    with replace_own(folder / "report.html") as path:
        path.write_bytes(render_report(dataset).encode(errors="backslashreplace"))


def _table_rows(results: xr.Dataset, span: Span) -> tuple[Columns, bool]:
    return table_columns(results, *span), not span[1].start


def format_rows(piece: tuple[Columns, bool]) -> bytes:
    """The task: the lines of some rows, below the header if they are the first."""
    return csv_text(*piece)


def open_results(source: str | os.PathLike[str], *, chunks: Any = None) -> xr.Dataset:
    """The results in a folder or a results.nc.

    A file of over 256 MB is read only as far as it is asked for, and stays open until `close`.

    Args:
        source: The folder or the file.
        chunks: As in `xarray.open_dataset`, such as "auto" or {"path": 10**6}: Dask arrays then
            stand for the variables.
    """
    path = Path(source) / "results.nc" if Path(source).is_dir() else Path(source)
    cure = "give the folder that `beamtrack run` wrote"
    if not path.exists():
        raise InputError(f"{path} does not exist: {cure}")
    try:
        stored = read_netcdf(path, lazy=chunks is not None or path.stat().st_size > LAZY_BYTES)
    except PermissionError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}): mend that") from error
    except (OSError, KeyError, ValueError, RuntimeError, OverflowError) as error:
        raise InputError(
            f"{path} is damaged or is no results.nc ({error}): {cure}, or run it again"
        ) from error
    if "beamtrack_version" not in stored.attrs or "path_count" not in stored:
        raise InputError(f"{path} holds no {TITLE}: {cure}")
    if (version := stored.attrs["format_version"]) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this beamtrack reads up to "
            f"{FORMAT_VERSION}: upgrade to {stored.attrs['beamtrack_version']} or later"
        )
    results = upgraded(stored) if version < FORMAT_VERSION else stored
    if chunks is not None:
        auto = {name: size for name, size in CHUNKS.items() if name in results.dims}
        results = results.chunk(auto if chunks == "auto" else chunks)
        results.set_close(stored.close)
    return results
