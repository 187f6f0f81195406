"""Tables of numbers as loggers and spreadsheets save them."""

import re
import sys
import unicodedata
from array import array
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from beamtrack.pipeline.dtypes import BoolArray, FloatArray, IntArray
from beamtrack.pipeline.errors import InputError

from .. import units
from ..messages import listing, suggestion
from ..ordering import natural_key
from .cells import Sheet, read_sheets
from .column import MARKS, TYPED_POINT, Form, parse_cells
from .headings import Header, split_heading

CELLS_AT_ONCE = 1 << 16  # as text; only their numbers are kept
# What else people call the column `time`. One of these serves if it is the only one.
TIMES = ("timestamp", "time_stamp", "stamp", "t", "datetime", "date_time", "utc", "unix_time")
# What the unit of a geodetic column may say besides: its datum, and the way that it counts.
DATUM = r"wgs.?84|a?msl|hae|ellipsoid\w*|decimal|north|east|\b(dd|n|e)\b|(?<=deg)[ne]\b|[\s,_]"


class Column(NamedTuple):
    """A column under its heading, with its `name` and `unit`, and what `parse_cells` found."""

    heading: str
    name: str
    unit: str | None
    values: FloatArray
    forms: IntArray

    def has(self, form: Form) -> BoolArray:
        """The rows that are written in any of these forms."""
        return self.forms & form.value > 0

    @property
    def dated(self) -> bool:
        """Whether it holds dates."""
        return bool(self.has(Form.DATE | Form.LOCAL_DATE).any())

    def proves(self, mark: str) -> bool:
        """Whether it holds numbers, and some use `mark` as no thousands separator could be used."""
        sure = (self.has(MARKS[mark]) & ~self.has(Form.DOUBTFUL)).any()
        return bool(sure) and not (self.dated or self.has(Form.UNREADABLE).any())


@dataclass(frozen=True, eq=False)
class Table:
    """The columns of a CSV file or a workbook. Names match whatever their case, spacing and unit.

    Attributes:
        columns: In the file's order, with all its rows.
        sheets: Where those are read from, by name.
        sheet: The number of each row's sheet.
        stations: The cells of the column `station`, or none.
        decimal: The decimal mark, if the user stated it.
        aliases: The user's name for a column of ours.
        rows: Those that belong to this table.
    """

    columns: Sequence[Column]
    sheets: Mapping[str, Sheet]
    sheet: IntArray
    stations: Sequence[str]
    decimal: str | None
    aliases: Mapping[str, str]
    rows: Any = ...

    def __len__(self) -> int:
        return len(self.sheet[self.rows])

    def __contains__(self, name: str) -> bool:
        return name in self.aliases or bool(self._matches(name))

    def line(self, bad: BoolArray) -> str:
        """Where the first of the `bad` rows stands in the file, for a message."""
        return self._written(bad)[0]

    def column(self, name: str) -> Column:
        """The one column of that name."""
        if not (found := self._matches(name)):
            raise self.missing(name)
        if len(found) > 1:
            raise InputError(f"the columns {listing(c.heading for c in found)} are alike: keep one")
        return found[0]

    def unit(self, name: str) -> str | None:
        """The unit that a column's heading gives, as in `delay_ns` or `Delay (ns)`."""
        return self.column(name).unit

    def numbers(self, name: str | Column) -> FloatArray:
        """A column's values, if they and their decimal mark are beyond doubt; NaN if empty."""
        column = self.column(name) if isinstance(name, str) else name
        if (bad := column.has(Form.UNREADABLE)[self.rows]).any():
            cure, place = "mend it, or leave it empty", self._cell(column, bad)
            if re.search(r"\d:\d\d|\d[/.]\d+[/.]\d", place.rpartition(" is ")[2]):
                cure = "write times in seconds, or with their date as in 2025-03-01T12:00:00.25Z"
            raise InputError(f"{place}, which is not a number: {cure}")
        for mark, other in (".,", ",."):
            bad = column.has(MARKS[mark])[self.rows]
            if not bad.any() or self.decimal == mark or (not self.decimal and column.proves(mark)):
                continue
            if self.decimal or any(each.proves(other) for each in self.columns):
                raise InputError(
                    f"{self._cell(column, bad)}, but the file's decimal mark is '{other}': save "
                    "the numbers with one decimal mark and without thousands separators"
                )
            if mark == "," and not any(each.proves(mark) for each in self.columns):
                raise InputError(
                    f"{self._cell(column, bad)}, and that comma may mark decimals or thousands: "
                    'set decimal = "," in the TOML file, or save it without thousands separators'
                )
        return column.values[self.rows]

    def is_synonym(self, name: str) -> bool:
        """Whether a column stands for `name` only by one of the `TIMES`."""
        return name not in self.aliases and self.column(name).name != name

    def by_station(self) -> dict[str, "Table"]:
        """The rows of each name in the column `station`, or all rows under no name."""
        if not any(self.stations):
            return {"": self}
        self.column("station")  # refuses two of them
        cells = {text: place for place, text in enumerate(sorted(set(self.stations)))}
        index = np.fromiter(map(cells.get, self.stations), np.int32)
        # An apostrophe in front keeps a spreadsheet from taking a name for a formula.
        plain_cells = (re.sub(r"^'(?=[-+=@'])", "", c.replace(TYPED_POINT, ".")) for c in cells)
        names = [unicodedata.normalize("NFC", text) for text in plain_cells]
        spellings: dict[str, str] = {}
        for place, name in enumerate(names):
            plain = " ".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".,;")
            other = spellings.setdefault(plain, name)
            if not name or "\ufffd" in name or other != name:
                cure = f"spell it as {other!r}" if other != name else "name it in UTF-8 text"
                raise InputError(f"{self.line(index == place)}: the station is {name!r}: {cure}")
        return {
            name: replace(self, rows=np.flatnonzero(np.equal(names, name)[index]))
            for name in sorted(set(names), key=natural_key)
        }

    def quantity(self, name: str, factors: Mapping[str, float], unit: str | None) -> FloatArray:
        """A column in SI units. Its heading's unit goes before `unit`; with neither it is SI."""
        stated = re.sub(DATUM, "", self.unit(name) or "") or unit
        if stated is not None and stated not in factors:
            raise InputError(
                f"column '{self.column(name).heading}' has a unit that is not one of "
                f"{listing(factors)}: write one of these in its heading"
            )
        return self.numbers(name) * (1.0 if stated is None else factors[stated])

    def time(self, unit: str | None, notes: list[str]) -> FloatArray:
        """The column `time` in s, with NaN for whatever is not finite."""
        column, values = self.column("time"), self.numbers("time")
        name = f"column '{column.heading}'"
        if column.has(Form.LOCAL_DATE).any():
            notes.append(f"The dates in {name} name no zone and are read as UTC. If not, add it.")
        if not column.dated:
            unit = unit or self.unit("time") or units.unix_unit(values, name, notes)
            values = self.quantity("time", units.TIME, unit)
        return np.where(np.isfinite(values), values, np.nan)

    def angle(self, name: str, unit: str | None) -> FloatArray:
        """A column of angles in rad. With no unit stated, values past a full turn are refused."""
        values = self.quantity(name, units.ANGLE, unit)
        if unit is None and self.unit(name) is None:
            cure = f'too large for radians: name the column {name}_deg, or set angle_unit = "deg"'
            self.refuse(name, abs(values) > 2 * np.pi + 1e-2, cure)
        return values

    def whole(self, name: str) -> IntArray:
        """A column of counts from 0."""
        values = self.numbers(name)
        counts = (values >= 0) & (values < 2**53) & (values == np.floor(values))
        self.refuse(name, ~counts, "not a whole number from 0 up")
        return values.astype(np.int64)

    def refuse(self, name: str, bad: BoolArray, cause: str) -> None:
        """Name the first row of a column in which `bad` holds, if there is one."""
        if bad.any():
            value = self.numbers(name)[bad.argmax()]
            raise InputError(
                f"{self.line(bad)}: '{self.column(name).heading}' is "
                f"{'empty' if np.isnan(value) else format(value, '.12g')}, which is {cause}"
            )

    def missing(self, name: str, cure: str = "") -> InputError:
        """The error for a column that is not there."""
        headings = [column.heading for column in self.columns if column.heading]
        name = self.aliases.get(name, name)
        return InputError(
            f"column '{name}' is missing{suggestion(name, headings)}; the header holds "
            f"{listing(headings, 30)}{cure and ': '}{cure}"
        )

    def _written(self, bad: BoolArray) -> tuple[str, dict[str, str]]:
        """The place of the first of the `bad` rows, and its cells, from the file once more."""
        row = np.arange(len(self.sheet))[self.rows][bad.argmax()]
        title, sheet = [*self.sheets.items()][self.sheet[row]]
        headings, rows = sheet.body()
        line, cells = next(islice(rows, row - self.sheet.searchsorted(self.sheet[row]), None))
        place = f"line {line}" + (title and f" of the sheet '{title}'")
        return place, dict(zip(headings, cells, strict=True))

    def _cell(self, column: Column, bad: BoolArray) -> str:
        place, cells = self._written(bad)
        return f"{place}: '{column.heading}' is {cells[column.heading][:40]!r}"

    def _matches(self, name: str) -> list[Column]:
        wanted = split_heading(self.aliases.get(name, name))
        exact = [c for c in self.columns if wanted[1] and (c.name, c.unit) == wanted]
        found = exact or [c for c in self.columns if c.name == wanted[0]]
        if found or name != "time" or name in self.aliases:
            return found
        found = [c for c in self.columns if c.name in TIMES]
        return found if len(found) == 1 else []


def read_table(
    path: Path,
    names: Collection[str],
    *,
    decimal: str | None = None,
    aliases: Mapping[str, str] | None = None,
    header: Header | None = None,
) -> Table:
    """Read a CSV file, or the sheets of a workbook one after another.

    Args:
        path: The file.
        names: The header is the line that holds most of these and of `aliases`' values.
        decimal: The decimal mark, if the user stated it.
        aliases: The user's name for a column of ours.
        header: Stands in for that of a text file in which no search would find it.
    """
    aliases = aliases or {}
    known = dict.fromkeys(split_heading(name)[0] for name in (*names, *aliases.values()))
    station = split_heading(aliases.get("station", "station"))[0]
    sheets, owner, stations = read_sheets(path, known, station, header), array("H"), list[str]()
    # Sheets are joined by their headings, each with the number of its like before it.
    bodies = [sheet.body() for sheet in sheets.values()]
    keys = [[(h, headings[:n].count(h)) for n, h in enumerate(headings)] for headings, _ in bodies]
    found = {key: (array("d"), array("B")) for own in keys for key in own}
    for number, (own, (_, rows)) in enumerate(zip(keys, bodies, strict=True)):
        while batch := [cells for _, cells in islice(rows, CELLS_AT_ONCE // len(own) + 1)]:
            owner.extend([number] * len(batch))
            written = dict(zip(own, zip(*batch, strict=True), strict=True))
            for key, (values, forms) in found.items():
                parsed = parse_cells(cells := written.get(key, ("",) * len(batch)))
                values.frombytes(parsed[0].tobytes())
                forms.frombytes(parsed[1].tobytes())
                stations += map(sys.intern, cells) if split_heading(key[0])[0] == station else ()
    if not owner:
        raise InputError("there are no rows below the header")
    columns = [Column(h, *split_heading(h), *map(np.asarray, v)) for (h, _), v in found.items()]
    return Table(columns, sheets, np.asarray(owner), stations, decimal, aliases)
