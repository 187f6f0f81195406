"""The statistics stage: a map over pieces of the results, whose outcome waits on disk."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import xarray as xr

from beamtrack.io.results.columns import Columns
from beamtrack.io.results.link_pieces import piece_rows
from beamtrack.io.results.statistics import statistics_columns

from ..execution.engine import Engine, one_thread
from ..execution.store import Store, pack


def run_statistics(
    results: xr.Dataset, engine: Engine, folder: Path
) -> tuple[Columns, Iterator[Columns]]:
    """`statistics_columns` on the workers. The `folder` must last until the pieces are read."""
    store, keys, tasks = Store(folder, "statistics"), map(str, count()), len(piece_rows(results))

    def mapper(task: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        return (found for _, found in engine.stream(task, items, tasks, heavy=True))

    def keep(piece: Columns) -> Callable[[], Columns]:
        store.save(key := next(keys), pack(piece))
        return partial(store.load, key)

    with engine.stage("Statistics"), one_thread():
        return statistics_columns(results, mapper, keep)
