"""A channel as a CSV table or a workbook, with a row for each entry.

Text cannot be read in the middle, so a process parses it once, into a temporary file of numbers.
"""

import tempfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from math import prod
from pathlib import Path
from typing import IO
from weakref import finalize

import numpy as np

from beamtrack.pipeline.dtypes import ComplexArray, FloatArray, IntArray
from beamtrack.pipeline.errors import InputError

from ..containers.named_arrays import ArrayStore, Entry, Selection, array_entry, join_parts
from ..csv.pivot import Pivot
from ..csv.table import Table, split_heading, table_blocks
from ..messages import listing
from ..sounder.axes import MEASUREMENT_AXES
from . import Format

BLOCK_ROWS = 1 << 18  # in memory at a time; the first block decides which columns are axes
PARTS = (("real", "imag"), ("re", "im"), ("i", "q"), ("real", "imaginary"))
VALUES = (*(name for pair in PARTS for name in pair), "magnitude", "amplitude", "phase")
# Columns that count along one of our axes. Any other column of whole numbers may count along one.
COUNTERS = {axis: axis for axis in MEASUREMENT_AXES} | {
    "frequency": "subcarrier",
    "time": "snapshot",
}


class _Scratch:
    """The blocks of a table's numbers on disk, and then its columns as arrays on its grid."""

    def __init__(self, names: list[str]) -> None:
        self._names, self._blocks = names, 0
        self._file: IO[bytes] = tempfile.TemporaryFile(prefix="beamtrack-")  # noqa: SIM115
        finalize(self, self._file.close)

    def add(self, columns: dict[str, FloatArray], lines: IntArray) -> None:
        np.save(self._file, [lines, *(columns[name] for name in self._names)])
        self._blocks += 1

    def blocks(self) -> Iterator[tuple[dict[str, FloatArray], IntArray]]:
        place = 0
        for _ in range(self._blocks):
            self._file.seek(place)
            lines, *columns = np.load(self._file)
            place = self._file.tell()
            yield dict(zip(self._names, columns, strict=True)), lines.astype(np.int64)

    def on_grid(self, name: str, grid: Pivot, labels: tuple[str, ...], unit: str | None) -> Entry:
        """A column as an array with NaN where there is no row. No mapping outlives its use."""
        start, size = self._file.seek(0, 2), prod(grid.shape)
        for first in range(0, size, BLOCK_ROWS):
            self._file.write(np.full(min(BLOCK_ROWS, size - first), np.nan).tobytes())
        self._file.flush()
        for columns, _ in self.blocks():
            np.memmap(self._file, float, "r+", start, grid.shape)[grid.index(columns)] = columns[
                name
            ]

        def fetch(selection: Selection) -> FloatArray:
            return np.array(np.memmap(self._file, float, "r", start, grid.shape)[selection])

        return Entry(
            name=name,
            shape=grid.shape,
            dtype=np.dtype(float),
            fetch=fetch,
            labels=labels,
            unit=unit,
        )


def _open(path: Path) -> ArrayStore:
    blocks = table_blocks(path, [*COUNTERS, *VALUES], BLOCK_ROWS)
    try:
        first = next(blocks)
    except InputError as error:
        raise InputError(f"as a CSV table of a channel: {error}") from None
    if "delay" in first and any(f"{end}_azimuth" in first for end in ("aod", "aoa")):
        raise InputError("this CSV table holds paths, not a channel: give it to `beamtrack locate`")
    headings = {split_heading(c.heading)[0]: c.heading for c in first.columns if c.heading}
    counters = _counters(first, headings)
    if not counters:
        raise InputError(f"the CSV table needs columns that count, such as {listing(COUNTERS)}")
    names, grid = list(headings), Pivot()
    try:
        scratch = _Scratch(list(headings))
        for table in chain([first], blocks):
            columns = {}
            for name, heading in headings.items():
                with suppress(*[InputError] * (name not in (*counters, *VALUES, *COUNTERS))):
                    columns[name] = table.numbers(heading)
            names = [name for name in names if name in columns]  # remarks are no arrays
            grid.add({name: columns[name] for name in counters}, table.lines)
            scratch.add(dict.fromkeys(headings, np.zeros(len(table.lines))) | columns, table.lines)
        entries = _entries(scratch, grid, first, {name: headings[name] for name in names})
    except OSError as error:
        raise InputError(
            f"unpacking the table failed ({error}): set TMPDIR to a folder with room"
        ) from None
    store = ArrayStore("CSV table", entries)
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


def _entries(scratch: _Scratch, grid: Pivot, first: Table, headings: dict[str, str]) -> list[Entry]:
    """Each column, under its name and its heading; `channel` joins a real and an imaginary one."""
    labels = tuple(COUNTERS.get(name, name) for name in grid.ticks)
    vectors, found = _vectors(scratch, grid, [name for name in headings if name not in VALUES]), {}
    for name, heading in headings.items():
        unit = "s" if first.is_dated(heading) else first.unit(heading)
        if name in vectors:
            found[name] = array_entry(name, vectors[name], unit=unit)
        elif (
            name in VALUES
            and np.isnan(first.numbers(heading)).all()
            and len(first.lines) < BLOCK_ROWS
        ):
            raise InputError(f"column '{heading}' of the CSV table is empty: export it again")
        else:
            found[name] = scratch.on_grid(name, grid, labels, unit)
    entries = [*found.values(), *(replace(entry, name=headings[n]) for n, entry in found.items())]
    if pair := next((pair for pair in PARTS if set(pair) <= set(found)), None):

        def fetch(selection: Selection) -> ComplexArray:
            return join_parts(*(found[name].fetch(selection) for name in pair))

        entries.append(
            replace(found[pair[0]], name="channel", dtype=np.dtype(complex), fetch=fetch)
        )
    return entries


def _vectors(scratch: _Scratch, grid: Pivot, names: list[str]) -> dict[str, FloatArray]:
    """The columns that change along one axis at most, such as a time. Refuses a repeated row."""
    lengths = (1, *grid.shape)
    tried = {(name, axis): np.full(n, np.nan) for name in names for axis, n in enumerate(lengths)}
    for columns, lines in scratch.blocks():
        index = grid.index(columns)
        if (line := grid.repeated_line(index, lines)) is not None:
            raise InputError(
                f"line {line} repeats the {listing(grid.ticks)} of a line above it: give each row "
                f"of the CSV table its own place, with columns such as {listing(MEASUREMENT_AXES)}"
            )
        for (name, axis), values in list(tried.items()):
            given = ~np.isnan(columns[name])
            place, cells = (0 * lines, *index)[axis][given], columns[name][given]
            values[place] = np.where(np.isnan(values[place]), cells, values[place])
            if (values[place] != cells).any():
                del tried[name, axis]
    return {name: values for (name, _), values in reversed(tried.items())}


FORMAT = Format(
    name="a CSV table", suffixes=(".csv", ".tsv", ".txt", ".xlsx"), open=_open, keep=True, rank=2
)
