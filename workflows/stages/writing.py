"""The last stage: the results as a Dataset, and as files."""

import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from beamtrack.io.results.columns import TABLES, VARIABLES, Columns
from beamtrack.io.results.dataset import assemble, run_attributes
from beamtrack.io.results.files import (
    RESULT_FILES,
    replace_results,
    table_texts,
    write_files,
    write_views,
)
from beamtrack.io.results.link_columns import pair_columns
from beamtrack.io.results.summary import warning_attributes
from beamtrack.io.results.timeline import Timeline
from beamtrack.io.storage.lock import lock_folder
from beamtrack.io.storage.netcdf import PLACEHOLDER, read_netcdf, write_netcdf
from beamtrack.pipeline.dtypes import IntArray
from beamtrack.pipeline.settings import Settings

from ..execution.engine import Engine
from ..execution.store import unpack
from .statistics import run_statistics
from .stitching import Located, final_piece, joined
from .stored_paths import Estimates

LONG_TABLES = ("trajectory", "paths")


@dataclass(frozen=True)
class Folders:
    """Where a run writes.

    Attributes:
        output: For the results, or None if they are only returned.
        work: For the stages' stores: `output`, or else a temporary folder.
    """

    output: Path | None
    work: Path


@dataclass(frozen=True, eq=False)
class Extras:
    """What the results hold besides paths and positions."""

    columns: Columns
    attributes: Mapping[str, Any]
    notes: Iterable[str]


@contextmanager
def held_folders(output: Any) -> Iterator[Folders]:
    """The results folder, checked before any work is done and closed to other runs."""
    if output is None:
        with scratch_folder() as scratch:
            yield Folders(None, scratch)
        return
    with lock_folder(Path(output), RESULT_FILES):
        yield Folders(Path(output), Path(output))


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """A temporary folder."""
    with tempfile.TemporaryDirectory(prefix="beamtrack-", ignore_cleanup_errors=True) as scratch:
        yield Path(scratch)


def write_run(
    timeline: Timeline,
    estimates: Estimates,
    located: Located,
    extras: Extras,
    settings: Settings,
    engine: Engine,
    folders: Folders,
) -> xr.Dataset:
    """The results. Those of several stretches go to disk piece by piece, and stay there."""
    formats = [own[0].format for own in estimates.blocks]
    attributes = run_attributes(timeline.links, formats, settings, extras.notes, located.notes)
    attributes, whole = {**extras.attributes, **attributes}, located.columns | extras.columns
    counts = [located.store.load(key, "link_path_count")["link_path_count"] for key in located.keys]
    whole |= pair_columns(np.concatenate(counts), formats)
    correlations = located.correlations(len(timeline.links)) or estimates.correlations()
    pieces, path = chain(located.pieces(), correlations), folders.work / "results.nc"
    if len(located.keys) == 1:
        whole = joined(list(pieces)) | whole
        with scratch_folder() as scratch:
            found, later = run_statistics(assemble(whole, attributes), engine, scratch)
            results = assemble(whole | found | joined(list(later)), attributes)
        results.attrs |= warning_attributes(results)
        if folders.output is not None:
            with engine.stage("Writing"):
                write_files(results, folders.output)
        return results
    sizes = {"snapshot": len(timeline), "path": int(whole["track_sightings"].sum())}
    times = {"snapshot": timeline.snapshot, "time": timeline.time}
    first = next(located.pieces())
    if estimates.pairs is not None:
        first["correlation"], sizes["pair"] = np.zeros(0, np.float32), estimates.pairs
    with replace_results(folders.work) as draft, scratch_folder() as scratch:
        with engine.stage("Writing"):
            write_netcdf(_outline(whole | times, first, sizes, attributes), draft, pieces)
        with read_netcdf(draft, lazy=True) as stored:
            said = warning_attributes(stored)
            found, later = run_statistics(stored, engine, scratch)
        outline = _outline(found | times, first := next(later), sizes, said)
        write_netcdf(outline, draft, chain([first], later), "r+")
    with engine.stage("Writing"):
        results = read_netcdf(path, lazy=folders.output is not None)
        if folders.output is not None:
            short = table_texts(results, [name for name in TABLES if name not in LONG_TABLES])
            write_views(
                results, folders.output, chain(short, _long_texts(located, whole, results, engine))
            )
        return results


def _long_texts(
    located: Located, whole: Columns, results: xr.Dataset, engine: Engine
) -> Iterator[tuple[str, bytes]]:
    """The long tables as a map over the stored stretches, which the client need not open."""
    names = {name: values for name, values in whole.items() if name == "station_name"}
    rows = {name: values for name, values in whole.items() if VARIABLES[name][0] == ("snapshot",)}
    first = np.r_[0, results.variables["path_count"].values.cumsum()]

    def others(core: range) -> Columns:
        cluster = results.variables["path_cluster"][first[core.start] : first[core.stop]].values
        return names | {k: v[core] for k, v in rows.items()} | {"path_cluster": cluster}

    items = (
        (located.store.packed(key), tracks, others(core))
        for key, tracks, core in zip(located.keys, located.tracks, located.cores, strict=True)
    )
    for _, texts in engine.stream(format_stretch, items, len(located.keys), heavy=True):
        yield from texts


def format_stretch(
    item: tuple[bytes, tuple[IntArray, IntArray, IntArray], Columns],
) -> list[tuple[str, bytes]]:
    """The task: a stretch's lines, from its stored form, its tracks and what others found."""
    packed, tracks, others = item
    columns = final_piece(unpack(packed), *tracks) | others
    return list(table_texts(assemble(columns, {}), LONG_TABLES))


def _outline(
    known: Columns, piece: Columns, sizes: Mapping[str, int], attributes: Mapping[str, Any]
) -> xr.Dataset:
    """The results, with placeholders that take no memory for what comes in such pieces."""
    later = {
        name: np.broadcast_to(np.zeros((), v.dtype), (sizes[VARIABLES[name][0][0]], *v.shape[1:]))
        for name, v in piece.items()
    }
    outline = assemble(later | known, attributes)
    for name in later:
        outline.variables[name].encoding[PLACEHOLDER] = True
    return outline
