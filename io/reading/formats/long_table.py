"""A channel as a CSV table or a workbook, with a row for each entry."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from beamtrack.pipeline.dtypes import FloatArray
from beamtrack.pipeline.errors import InputError

from ..containers.named_arrays import ArrayStore, Entry, array_entry, join_parts
from ..csv.pivot import Pivot
from ..csv.table import Table, read_table, split_heading
from ..messages import listing
from ..sounder.axes import MEASUREMENT_AXES
from . import Format

PARTS = (("real", "imag"), ("re", "im"), ("i", "q"), ("real", "imaginary"))
VALUES = (*(name for pair in PARTS for name in pair), "magnitude", "amplitude", "phase")
# Columns that count along one of our axes. Any other column of whole numbers may count along one.
COUNTERS = {axis: axis for axis in MEASUREMENT_AXES} | {
    "frequency": "subcarrier",
    "time": "snapshot",
}


def _open(path: Path) -> ArrayStore:
    try:
        table = read_table(path, [*COUNTERS, *VALUES])
    except InputError as error:
        raise InputError(f"as a CSV table of a channel: {error}") from None
    if "delay" in table and any(f"{end}_azimuth" in table for end in ("aod", "aoa")):
        raise InputError("this CSV table holds paths, not a channel: give it to `beamtrack locate`")
    headings = {split_heading(c.heading)[0]: c.heading for c in table.columns if c.heading}
    counters = _counters(table, headings)
    grid = Pivot({name: table.numbers(headings[name]) for name in counters}, table.lines)
    if (line := grid.repeated_line()) is not None:
        raise InputError(
            f"line {line} repeats the {listing(counters)} of a line above it: give each row of "
            f"the CSV table its own place, with columns such as {listing(MEASUREMENT_AXES)}"
        )
    labels = tuple(COUNTERS.get(name, name) for name in counters)
    store = ArrayStore("CSV table", _entries(table, headings, grid, labels))
    store.advice = f"The axes of this CSV table are its columns {listing(counters)}"
    return store


def _counters(table: Table, headings: dict[str, str]) -> list[str]:
    """The columns that tell the rows apart: ours, and then as many others as that takes."""
    ours = {COUNTERS[name]: name for name in reversed(COUNTERS) if name in headings}
    chosen, code = [], np.zeros(len(table.lines), np.int64)
    for name in [*ours.values(), *(n for n in headings if n not in (*COUNTERS, *VALUES))]:
        try:
            column = table.numbers(headings[name])
        except InputError:
            if name in ours.values():
                raise
            continue
        ticks, index = np.unique(column, return_inverse=True)
        finer = np.unique(code * len(ticks) + index, return_inverse=True)[1]
        # A counter splits every group of rows, and a measured value only some or all into ones.
        splits = (finer.max() + 1) >= 0.9 * (code.max() + 1) * len(ticks) > 0.9 * (code.max() + 1)
        if name in ours.values() or (
            splits and len(ticks) < len(column) and (column % 1 == 0).all()
        ):
            chosen.append(name)
            code = finer
    return [name for name in headings if name in chosen]


def _entries(
    table: Table, headings: dict[str, str], grid: Pivot, labels: tuple[str, ...]
) -> Iterator[Entry]:
    """Each column on the grid, or as a vector if it changes along one axis only."""
    found: dict[str, FloatArray] = {}
    parts = next((pair for pair in PARTS if set(pair) <= set(headings)), ())
    for name, heading in headings.items():
        with suppress(*[InputError] * (name not in (*parts, *COUNTERS))):  # remarks are no arrays
            found[name] = grid.array(table.numbers(heading))
    for name, values in found.items():
        unit = "s" if table.is_dated(headings[name]) else table.unit(headings[name])
        vector = None if name in VALUES else _vector(values)
        for key in dict.fromkeys([name, headings[name]]):
            if vector is None:
                yield array_entry(key, values, labels=labels, unit=unit)
            else:
                yield array_entry(key, vector, unit=unit)
    if empty := [headings[name] for name in parts if np.isnan(found[name]).all()]:
        raise InputError(f"column '{empty[0]}' of the CSV table is empty: export it again")
    if parts:
        yield array_entry("channel", join_parts(found[parts[0]], found[parts[1]]), labels=labels)


def _vector(values: FloatArray) -> FloatArray | None:
    for axis in [None, *range(values.ndim)]:
        others = tuple(other for other in range(values.ndim) if other != axis)
        low, high = np.fmin.reduce(values, others), np.fmax.reduce(values, others)
        if np.array_equal(low, high, equal_nan=True):
            return low
    return None


FORMAT = Format(
    name="a CSV table", suffixes=(".csv", ".tsv", ".txt", ".xlsx"), open=_open, keep=True, rank=2
)
