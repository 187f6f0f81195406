"""The last stage: the results as a Dataset, and as files."""

import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from beamtrack.io.results.columns import Columns, joined, labelled
from beamtrack.io.results.dataset import assemble, run_attributes
from beamtrack.io.results.files import RESULT_FILES, replace_results, write_files, write_views
from beamtrack.io.results.link_columns import pair_columns
from beamtrack.io.results.statistics import statistics_pieces
from beamtrack.io.results.summary import warning_attributes
from beamtrack.io.results.timeline import Timeline
from beamtrack.io.storage.atomic import flush_to_disk
from beamtrack.io.storage.lock import lock_folder
from beamtrack.io.storage.netcdf import Writer, hdf5_file, read_netcdf
from beamtrack.pipeline.settings import Settings

from ..execution.engine import Engine, one_thread
from ..execution.store import spooled
from .result_pieces import map_results
from .stitching import Located
from .stored_paths import Estimates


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
    pieces = chain(located.pieces(), correlations, [whole])
    mapper = partial(map_results, engine, None)
    if len(located.keys) == 1:
        with engine.stage("Statistics"), one_thread():
            statistics = statistics_pieces(assemble(whole := joined(pieces), attributes), mapper)
            results = assemble(whole | joined(statistics), attributes)
        results.attrs |= warning_attributes(results)
        if folders.output is not None:
            with engine.stage("Writing"):
                write_files(results, folders.output)
        return results
    sizes = {"snapshot": len(timeline), "path": int(whole["track_sightings"].sum())}
    with replace_results(folders.work) as draft, hdf5_file(draft, "w") as file:
        writer = Writer(file, sizes | {"pair": estimates.pairs or 0}, {"time": ["snapshot"]})
        writer.describe(attributes)
        with engine.stage("Writing"):
            for piece in pieces:
                writer.append(labelled(piece))
        with engine.stage("Statistics"), one_thread():
            file.flush()  # workers read it, so what they find waits until all have done
            flush_to_disk(draft)
            found = statistics_pieces(
                stored := writer.written(), partial(map_results, engine, draft)
            )
            for piece in spooled(found, folders.work):
                writer.append(labelled(piece))
        writer.describe(warning_attributes(stored))
    with engine.stage("Writing"):
        results = read_netcdf(path := folders.work / "results.nc", lazy=folders.output is not None)
        if folders.output is not None:
            write_views(results, folders.output, partial(map_results, engine, path))
        return results
