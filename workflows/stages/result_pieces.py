"""A map over pieces of the results, for the statistics and the tables."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from beamtrack.io.results.statistics import Reader, Span
from beamtrack.io.storage.netcdf import read_netcdf

from ..execution.engine import Engine
from ..execution.store import PieceFile, pack, unpack


def map_results(
    engine: Engine,
    path: Path | None,
    task: Callable[[Any], Any],
    reader: Reader,
    results: xr.Dataset,
    spans: Sequence[Span],
) -> Iterator[Any]:
    """A `Mapper`. If the `results` are in a file at `path`, workers that can read it do so."""
    if path is None or not engine.shares_folder:
        items = (reader(results, span) for span in spans)
        yield from (found for _, found in engine.stream(task, items, len(spans), heavy=True))
        return
    own = partial(_from_file, path.absolute(), task, reader)
    for _, found in engine.stream(own, spans, len(spans), heavy=True):
        if isinstance(found, PieceFile):
            yield unpack(found)["text"].data
            found.path.unlink()
        else:
            yield found


def _from_file(path: Path, task: Callable[[Any], Any], reader: Reader, span: Span) -> Any:
    """The task. Text goes back through the folder, not through the scheduler."""
    with read_netcdf(path, lazy=True) as results:
        found = task(reader(results, span))
    packed = pack({"text": np.frombuffer(found, np.uint8)}) if isinstance(found, bytes) else None
    return packed if isinstance(packed, PieceFile) else found
