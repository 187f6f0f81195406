"""A channel as a CSV table or a workbook, with a row for each entry.

Text cannot be read in the middle, so a process parses it once and keeps its numbers.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from beamtrack.pipeline.dtypes import SPATIAL_AXES, FloatArray
from beamtrack.pipeline.errors import InputError

from ..containers.named_arrays import COMPLEX_FIELDS, ArrayStore, Entry, array_entry, join_parts
from ..csv.headings import split_heading
from ..csv.pivot import Pivot
from ..csv.table import Table, read_table
from ..limits import check_station_name
from ..messages import listing
from ..ordering import even_grid
from ..sounder.axes import MEASUREMENT_AXES
from . import Format

PARTS = [pair for pair in COMPLEX_FIELDS if pair != ("r", "i")]
VALUES = (*(name for pair in PARTS for name in pair), "magnitude", "amplitude", "phase")
# Columns that count along one of our axes. Any other column of whole numbers may count along one.
COUNTERS = {axis: axis for axis in MEASUREMENT_AXES} | {
    "frequency": "subcarrier",
    "time": "snapshot",
}


def _open(path: Path) -> ArrayStore:
    """Each name in a column `station` becomes a group `stations/NAME`."""
    try:
        table = read_table(path, [*COUNTERS, *VALUES])
    except InputError as error:
        raise InputError(f"as a CSV table of a channel: {error}") from None
    if "delay" in table and any(f"{end}_azimuth" in table for end in ("aod", "aoa")):
        raise InputError("this CSV table holds paths, not a channel: give it to `beamtrack locate`")
    entries = []
    for station, own in table.by_station().items():
        if station:
            check_station_name(station)
        columns = _columns(own)
        counters = _counters(columns)
        for entry in _entries(own, columns, counters):
            entries.append(replace(entry, name=(station and f"stations/{station}/") + entry.name))
    advice = f"The axes of this CSV table are its columns {listing(counters)}"
    return ArrayStore("CSV table", entries, advice=advice)


def _columns(table: Table) -> dict[str, FloatArray]:
    """The numbers under each name. Remarks are no arrays."""
    columns = {}
    for column in table.columns:
        if (name := split_heading(column.heading)[0]) in ("", "station"):
            continue
        try:
            columns[name] = table.numbers(name)
        except InputError:
            if name in (*VALUES, *COUNTERS):
                raise
        if name in VALUES and np.isnan(columns[name]).all():
            raise InputError(f"column '{column.heading}' is empty: export the table again")
    return columns


def _counters(columns: dict[str, FloatArray]) -> list[str]:
    """The columns that tell the rows apart: ours, and then as many others as that takes."""
    ours = {COUNTERS[name]: name for name in reversed(COUNTERS) if name in columns}.values()
    chosen, code = [], np.zeros(1, np.int64)
    for name in [*ours, *(n for n in columns if n not in (*COUNTERS, *VALUES))]:
        ticks, index = np.unique(column := columns[name], return_inverse=True)
        finer = np.unique(code * len(ticks) + index, return_inverse=True)[1]
        # A counter splits every group of rows, and a measured value only some or all into ones.
        splits = finer.max() + 1 >= 0.9 * (code.max() + 1) * len(ticks)
        if name in ours or (splits and 1 < len(ticks) < len(column) and (column % 1 == 0).all()):
            chosen.append(name)
            code = finer
    if not chosen:
        raise InputError(f"the CSV table needs columns that count, such as {listing(COUNTERS)}")
    return [name for name in columns if name in chosen]


def _entries(table: Table, columns: dict[str, FloatArray], counters: list[str]) -> Iterator[Entry]:
    """Each column, under its name and its heading; `channel` joins a real and an imaginary one."""
    grid = Pivot({name: columns[name] for name in counters}, table.line)
    for name in set(counters) & {"snapshot", *SPATIAL_AXES}:  # what has no rows was not measured
        if (ticks := even_grid(grid.ticks[name])) is not None:
            grid.ticks[name] = ticks
        elif name != "snapshot":
            raise InputError(f"column '{name}' has uneven steps: number the elements 0, 1, 2, ...")
    grid.refuse_repeats(f"give each row its own place, with columns such as {listing(COUNTERS)}")
    labels = tuple(COUNTERS.get(name, name) for name in counters)
    arrays = {name: grid.array(column) for name, column in columns.items()}
    if pair := next((pair for pair in PARTS if set(pair) <= set(arrays)), None):
        arrays["channel"] = join_parts(*(arrays[name] for name in pair))
        arrays |= zip(pair, (arrays["channel"].real, arrays["channel"].imag), strict=True)
    for name, values in arrays.items():
        values.flags.writeable = False  # later reads share it
        entry = array_entry(name, values, labels=labels, ticks=tuple(grid.ticks.values()))
        if name not in (*VALUES, "channel") and (vector := _vector(values)) is not None:
            entry = array_entry(name, vector)
        if name in columns:
            entry = replace(entry, unit="s" if table.column(name).dates else table.unit(name))
            yield replace(entry, name=table.column(name).heading)
        yield entry


def _vector(values: FloatArray) -> FloatArray | None:
    """The values of a column that changes along one axis at most, such as a time."""
    for axis in (None, *range(values.ndim)):
        others = tuple(other for other in range(values.ndim) if other != axis)
        low = np.fmin.reduce(values, others)
        if np.array_equal(low, np.fmax.reduce(values, others), equal_nan=True):
            return np.atleast_1d(low)
    return None


FORMAT = Format(
    name="a CSV table", suffixes=(".csv", ".tsv", ".txt", ".xlsx"), open=_open, keep=True, rank=2
)
