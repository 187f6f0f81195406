"""Tables of numbers as loggers and spreadsheets save them."""

import csv
import re
import unicodedata
from array import array
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from beamtrack.pipeline.dtypes import FloatArray, IntArray
from beamtrack.pipeline.errors import InputError

from .. import units
from ..messages import listing, natural_key, suggestion
from .lines import sheets
from .numbers import Column

DELIMITERS = (",", ";", "\t", "|", " ")
HEADER_LINES = 200  # how far down the header may stand, below titles and comments
ROWS_AT_ONCE = 1000  # cells are held as text for this many rows only
COMMENT = re.compile(r"%|#(?!N/A|[A-Z/0]+[!?])")  # a spreadsheet's errors also start with #
UNITS = {*units.DELAY, *units.LENGTH, *units.ANGLE, *units.FREQUENCY}
# What else people call a column of ours. One of these serves if it is the only one.
SYNONYMS = {
    "time": ("timestamp", "time_stamp", "stamp", "t", "datetime", "date_time", "utc", "unix_time")
}
NAMES = ("station",)  # the columns that hold text

SYMBOLS = str.maketrans(
    {"\u00b0": "deg", "\u03bc": "u", "\ufffd": "?"}
)  # degree, micro, unreadable


@dataclass(frozen=True, eq=False, kw_only=True)
class Table:
    """The columns of a CSV file. Names match whatever their case, spacing and unit.

    Attributes:
        columns: In the file's order.
        lines: The line of the file that each row ends on, from 1.
        decimal: The decimal mark, if the user stated it.
        aliases: The user's name for a column of ours.
        rows: Those of the columns' rows that belong to it.
    """

    columns: Sequence[Column]
    lines: IntArray
    decimal: str | None
    aliases: Mapping[str, str]
    rows: IntArray | None = None

    def __contains__(self, name: str) -> bool:
        return name in self.aliases or bool(self._matches(name))

    def unit(self, name: str) -> str | None:
        """The unit that a column's heading gives, as in `delay_ns` or `Delay (ns)`."""
        return split_heading(self._column(name).heading)[1]

    def numbers(self, name: str) -> FloatArray:
        """A column as it is written; NaN for an empty cell."""
        return self.values(self._column(name))

    def values(self, column: Column) -> FloatArray:
        """`numbers` of one of `columns`."""
        marks = {mark for other in self.columns for mark in other.certain_marks}
        values = column.numbers(self.decimal, marks)
        return values if self.rows is None else values[self.rows]

    def heading(self, name: str) -> str:
        """A column's heading as it is written."""
        return self._column(name).heading

    def is_dated(self, name: str) -> bool:
        """Whether a column holds dates, which `numbers` gives as Unix time."""
        return self._column(name).dated

    def is_synonym(self, name: str) -> bool:
        """Whether a column stands for `name` only by one of the `SYNONYMS`."""
        return name not in self.aliases and split_heading(self.heading(name))[0] != name

    def by_station(self) -> dict[str, "Table"]:
        """The rows of each name in the column `station`, or all rows under no name."""
        if "station" not in self or not any(texts := self._column("station").texts or []):
            return {"": self}
        cells, index = np.unique(np.array(texts, object), return_inverse=True)
        # An apostrophe in front keeps a spreadsheet from taking a name for a formula.
        names = [unicodedata.normalize("NFC", re.sub(r"^'(?=[-+=@'])", "", text)) for text in cells]
        spellings: dict[str, str] = {}
        for cell, name in zip(cells, names, strict=True):
            plain = " ".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".,;")
            other = spellings.setdefault(plain, name)
            if not name or "\ufffd" in name or other != name:
                cure = f"spell it as {other!r}" if other != name else "name it in UTF-8 text"
                raise InputError(
                    f"line {self.lines[texts.index(cell)]}: the station is {name!r}: {cure}"
                )
        chosen = {
            name: np.flatnonzero(np.equal(names, name)[index])
            for name in sorted(set(names), key=natural_key)
        }
        return {
            name: replace(self, rows=rows, lines=self.lines[rows]) for name, rows in chosen.items()
        }

    def quantity(self, name: str, factors: Mapping[str, float], unit: str | None) -> FloatArray:
        """A column in SI units. Its heading's unit goes before `unit`; with neither it is SI."""
        stated = self.unit(name) or unit
        if stated is not None and stated not in factors:
            raise InputError(
                f"column '{self._column(name).heading}' has a unit that is not one of "
                f"{listing(factors)}: write one of these in its heading"
            )
        return self.numbers(name) * (1.0 if stated is None else factors[stated])

    def time(self, unit: str | None, notes: list[str]) -> FloatArray:
        """The column `time` in s, with NaN for whatever is not finite."""
        column, values = self._column("time"), self.numbers("time")
        if column.zoneless:
            notes.append(f"The dates in column '{column.heading}' name no zone, and count as UTC.")
        if not column.dated:
            unit = (
                unit
                or self.unit("time")
                or units.unix_unit(values, f"column '{column.heading}'", notes)
            )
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

    def refuse(self, name: str, bad: IntArray, cause: str) -> None:
        """Name the first row of a column in which `bad` holds, if there is one."""
        if bad.any():
            row = int(bad.argmax())
            value = self.numbers(name)[row]
            raise InputError(
                f"line {self.lines[row]}: '{self._column(name).heading}' is "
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

    def _matches(self, name: str) -> list[Column]:
        wanted = split_heading(self.aliases.get(name, name))
        exact = [c for c in self.columns if wanted[1] and split_heading(c.heading) == wanted]
        found = exact or [c for c in self.columns if split_heading(c.heading)[0] == wanted[0]]
        if found or name in self.aliases:
            return found
        others = SYNONYMS.get(name, ())
        found = [c for c in self.columns if split_heading(c.heading)[0] in others]
        return found if len(found) == 1 else []

    def _column(self, name: str) -> Column:
        found = self._matches(name)
        if not found:
            raise self.missing(name)
        if len(found) > 1:
            raise InputError(f"the columns {listing(c.heading for c in found)} are alike: keep one")
        return found[0]


def read_table(path: Path, names: Collection[str], **options: Any) -> Table:
    """All rows of `table_blocks` as one table."""
    (table,) = table_blocks(path, names, None, **options)
    return table


def table_blocks(
    path: Path,
    names: Collection[str],
    most: int | None,
    *,
    decimal: str | None = None,
    aliases: Mapping[str, str] | None = None,
    header: str | None = None,
) -> Iterator[Table]:
    """Read a CSV file, or the first sheet of a workbook that has a header.

    Args:
        path: The file.
        names: The header is the line that holds most of these and of `aliases`' values.
        most: Rows in each table, or None for all.
        decimal: The decimal mark, if the user stated it.
        aliases: The user's name for a column of ours.
        header: Stands in for that of a file that has none, and has the same delimiter.
    """
    aliases = aliases or {}
    known = [*names, *aliases.values()]
    for lines in sheets(path):
        head = list(islice(lines, HEADER_LINES))
        if found := _find_header([header] if header else head, known):
            start, delimiter = found
            headings = _cells((header or head[start]).lstrip("#% "), delimiter)
            first = 0 if header else start + 1
            rows = _rows(chain(head[first:], lines), first, delimiter, headings)
            yield (table := _collected(headings, islice(rows, most), decimal, aliases))
            for row in rows:
                headings = [column.heading for column in table.columns]
                yield _collected(headings, islice(chain([row], rows), most), decimal, aliases)
            return
    raise InputError(f"no header is found: one line must name columns such as {listing(known)}")


def _collected(
    headings: list[str],
    rows: Iterator[tuple[int, list[str]]],
    decimal: str | None,
    aliases: Mapping[str, str],
) -> Table:
    named = {split_heading(aliases.get(name, name))[0] for name in NAMES}
    columns = [Column(text.strip(), names=split_heading(text)[0] in named) for text in headings]
    numbers = array("q")
    while block := list(islice(rows, ROWS_AT_ONCE)):
        if not numbers and _take_units(columns, block[0][1]) and not (block := block[1:]):
            break
        places, cells = zip(*block, strict=True)
        numbers.extend(places)
        for column, texts in zip(columns, zip(*cells, strict=False), strict=False):
            column.extend(texts, places)
    if not numbers:
        raise InputError("there are no rows below the header")
    return Table(columns=columns, lines=np.array(numbers), decimal=decimal, aliases=aliases)


def split_heading(heading: str) -> tuple[str, str | None]:
    """A heading's name and unit: "AoA azimuth [deg]" gives ("aoa_azimuth", "deg")."""
    text = unicodedata.normalize("NFKC", heading).lower().translate(SYMBOLS).strip()
    bracketed = re.fullmatch(r"(.+?)[(\[]([^()\[\]]+)[)\]]", text)
    words = re.findall(r"[^\W_]+|\?", bracketed[1] if bracketed else text)
    if bracketed:
        return "_".join(words), bracketed[2].strip()
    if len(words) > 1 and words[-1] in (*UNITS, "?"):
        return "_".join(words[:-1]), words[-1]
    return "_".join(words), None


def _take_units(columns: Sequence[Column], cells: Sequence[str]) -> bool:
    """If the first row holds units and no numbers, move them into the headings."""
    found = [split_heading(f"a ({cell.strip().strip('()[]')})")[1] for cell in cells]
    if not UNITS.intersection(found) or any(re.match(r"\s*[-+.]?\d", cell) for cell in cells):
        return False
    for column, unit in zip(columns, found, strict=False):
        if unit not in (None, "-") and split_heading(column.heading)[1] is None:
            column.heading += f" ({unit})"
    return True


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _find_header(lines: Sequence[str], names: Collection[str]) -> tuple[int, str] | None:
    known = {split_heading(name)[0] for name in names}
    best, found = (0, False), None
    for place, line in enumerate(lines):
        for delimiter in DELIMITERS:
            cells = _cells(line.lstrip("#% "), delimiter)
            count = len(known & {split_heading(cell)[0] for cell in cells})
            # A comment may list the columns too; the header proper goes before it.
            if count and (score := (count, not COMMENT.match(line))) > best:
                best, found = score, (place, delimiter)
    return found


def _rows(
    lines: Iterable[str], start: int, delimiter: str, headings: list[str]
) -> Iterator[tuple[int, list[str]]]:
    """Each row with its line, without empty rows, comments and repeats of the header."""
    width = max(place + 1 for place, heading in enumerate(headings) if heading.strip())
    kept = ("" if COMMENT.match(line) else line.strip(" ") for line in lines)
    reader = csv.reader(kept, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if not any(map(str.strip, cells)) or cells == headings:
                continue
            if len(cells) < width or any(map(str.strip, cells[len(headings) :])):
                cause = "is it cut short, or a remark?" if len(cells) < width else "decimal commas?"
                raise InputError(
                    f"line {start + reader.line_num} has {len(cells)} cells, but the header has "
                    f"{width} ({cause}): mend that line, or start it with #"
                )
            yield start + reader.line_num, cells + [""] * (len(headings) - len(cells))
    except csv.Error as error:
        raise InputError(f"line {start + reader.line_num}: {error}: check its quotes") from None
