"""A channel as a CSV table or a workbook, with a row for each entry.

Text cannot be read in the middle, so a process parses it once and keeps its numbers.
"""

from collections.abc import Iterator
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from beamtrack.pipeline.dtypes import SPATIAL_AXES, FloatArray
from beamtrack.pipeline.errors import InputError

from ..containers.named_arrays import COMPLEX_FIELDS, ArrayStore, Entry, array_entry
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
        if (name := column.name) in ("", "station"):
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
    chosen = list(ours)
    for name, column in columns.items():
        if name not in (*COUNTERS, *VALUES) and (column % 1 == 0).all():
            # A counter splits every group of rows, and a measured value only some or all into ones.
            ticks, split = _groups(columns, [name]), _groups(columns, [*chosen, name])
            if split >= 0.9 * _groups(columns, chosen) * ticks and 1 < ticks < len(column):
                chosen.append(name)
    if not chosen:
        raise InputError(f"the CSV table needs columns that count, such as {listing(COUNTERS)}")
    return [name for name in columns if name in chosen]


def _groups(columns: dict[str, FloatArray], names: list[str]) -> int:
    """How many different rows these columns have."""
    from pandas import DataFrame

    return DataFrame(columns, copy=False).groupby(names).ngroups if names else 1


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
    about: dict[str, Any] = {"labels": labels, "ticks": tuple(grid.ticks.values())}
    parts: dict[str, FloatArray] = {}
    if pair := next((pair for pair in PARTS if set(pair) <= set(columns)), None):
        channel = np.empty(prod(grid.shape), complex)
        parts = dict(zip(pair, (channel.real, channel.imag), strict=True))
    for name, column in columns.items():
        values = grid.ticks[name] if name in counters else grid.array(column, parts.get(name))
        vector = values if name in counters else None if name in VALUES else _vector(values)
        entry = array_entry(name, values, **about) if vector is None else array_entry(name, vector)
        entry = replace(entry, unit="s" if table.column(name).dated else table.unit(name))
        yield from (replace(entry, name=table.column(name).heading), entry)
    if parts:
        yield array_entry("channel", channel.reshape(grid.shape), **about)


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
