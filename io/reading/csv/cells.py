"""The rows below a table's header, from a text file or from the sheets of a workbook."""

import csv
import io
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple, TextIO

from beamtrack.pipeline.errors import InputError

from ..messages import listing, malformed, optional_library
from ..text import PADDING, open_text, read_bytes
from .column import TYPED_POINT
from .headings import (
    COMMENT,
    HEADER_LINES,
    Header,
    find_header,
    split_heading,
    text_header,
    with_units,
)

OLD_EXCEL = b"\xd0\xcf\x11\xe0"  # also a workbook with a password
KEYS = {"time", "snapshot", "station"}  # columns that a table of any kind may have

Rows = Iterator[tuple[int, list[str]]]  # each one's line, and its cells


class Sheet(NamedTuple):
    """A table's header, and a function that goes through the rows below it, as often as asked."""

    header: Header
    lines: Callable[[], Rows]

    def rows(self) -> Rows:
        """Stripped and as long as the header, without empty rows and repeats of the header."""
        headings = [heading.strip() for heading in self.header.headings]
        size, least = len(headings), self.header.width
        for line, written in self.lines():
            if not any(cells := [*map(str.strip, written)]) or cells[:least] == headings[:least]:
                continue
            if len(cells) < least or any(cells[size:]):
                cause = "decimal commas?" if len(cells) > size else "is it cut short, or a remark?"
                raise InputError(
                    f"line {line} has {len(cells)} cells, but the header has {size} ({cause}): "
                    "mend that line, or start it with #"
                )
            yield line, cells if len(cells) == size else (cells + [""] * size)[:size]

    def body(self) -> tuple[list[str], Rows]:
        """The headings, with the units of a row below them, and the other rows."""
        headings, rows = [heading.strip() for heading in self.header.headings], self.rows()
        first = [*islice(rows, 1)]
        longer = with_units(headings, first[0][1]) if first else None
        return (longer, rows) if longer else (headings, chain(first, rows))


def read_sheets(
    path: Path, known: Collection[str], station: str, header: Header | None
) -> dict[str, Sheet]:
    """The sheets that hold the table, by name. A text file is one sheet without a name.

    Args:
        path: The file.
        known: The header is the line that holds most of these names.
        station: The name of the column of stations.
        header: That of a text file, if it is known already.
    """
    if (head := read_bytes(path, 4)) == OLD_EXCEL:
        raise InputError("this is an old or a protected Excel workbook: save it as .xlsx or CSV")
    if head == b"PK\x03\x04":
        sheets = _workbook(path, known, station)
    else:
        sheets = dict(
            zip([""], _text(partial(open_text, path), known, station, header), strict=False)
        )
    if not sheets:
        raise InputError(f"no header is found: one line must name columns such as {listing(known)}")
    return sheets


def _text(
    opened: Callable[[], TextIO], known: Collection[str], station: str, given: Header | None = None
) -> list[Sheet]:
    with opened() as file:
        if not (header := given or text_header([*islice(file, HEADER_LINES)], known)):
            return []
    mark = None if header.delimiter == " " else header.delimiter

    def texts() -> Iterator[tuple[int, str]]:
        with opened() as file:
            for line, text in islice(enumerate(file, 1), header.line, None):
                if "\0" in (text := text.rstrip(PADDING + "\n").strip(" ")):
                    raise InputError(f"line {line} holds zero bytes: copy the file again")
                yield line, text if mark else text.replace("\t", " ").strip()

    def lines() -> Rows:
        named = _numbered(((n, t.split(mark)) for n, t in texts()), header, station)
        kept = ("\n" if COMMENT.match(t) and n not in named else t + "\n" for n, t in texts())
        reader = csv.reader(chain(kept, "\n"), delimiter=header.delimiter, skipinitialspace=True)
        with malformed(
            f"below line {header.line}, a quote is not closed ({{}}): mend it", csv.Error
        ):
            for cells in reader:
                yield header.line + reader.line_num, cells
            if cells:  # which have swallowed the empty line that was added
                raise csv.Error("its cell runs to the end")

    return [Sheet(header, lines)]


def _workbook(path: Path, known: Collection[str], station: str) -> dict[str, Sheet]:
    """The sheets with most of our columns. Hidden ones count only if no visible one has any."""
    openpyxl = optional_library("openpyxl", "excel", "an Excel workbook")
    groups: dict[bool, dict[str, Sheet]] = {True: {}, False: {}}
    with (
        path.open("rb") as file,
        warnings.catch_warnings(action="ignore"),  # all about styles
        malformed("this is no Excel workbook, or a damaged one ({}): save it as .xlsx or CSV"),
    ):
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # some writers state a wrong size
            for found in _sheet(list(sheet.values), known, station):
                groups[sheet.sheet_state == "visible"][sheet.title] = found
    sheets = groups[True] or groups[False]
    names = {title: sheet.header.names(known) for title, sheet in sheets.items()}
    best = max(names, key=lambda title: len(names[title]), default="")
    for title, own in names.items():  # others may hold remarks, but no other table
        if own != names[best] and len(own) > 1 and own - KEYS and any(sheets[title].rows()):
            raise InputError(
                f"the sheets '{best}' and '{title}' have different columns: give them the same "
                "ones, or hide the sheet that is not to be read"
            )
    return {title: sheet for title, sheet in sheets.items() if names[title] == names[best]}


def _sheet(values: list[Any], known: Collection[str], station: str) -> list[Sheet]:
    """A sheet's table, if it has one."""
    width = max(map(len, values), default=0)
    rows = [[*map(_cell, row), *[""] * (width - len(row))] for row in values]
    if width <= 1:  # the lines of a text file, pasted into one column
        return _text(partial(io.StringIO, "\n".join(map("".join, rows))), known, station)
    top = [Header(row, line) for line, row in enumerate(rows[:HEADER_LINES], 1)]
    if not (
        header := find_header(top, known, [h.line for h in top if COMMENT.match(h.headings[0])])
    ):
        return []
    below = list(enumerate(rows, 1))[header.line :]
    named = _numbered(((n, row if row[1] else row[:1]) for n, row in below), header, station)
    kept = [(n, row) for n, row in below if not COMMENT.match(row[0]) or n in named]
    return [Sheet(header, kept.__iter__)]


def _cell(value: Any) -> str:
    """A workbook's cell as text. The point of a fraction is beyond doubt, and has its own sign."""
    text = "" if value is None else str(value).strip()
    return text.replace(".", TYPED_POINT) if isinstance(value, float) else text


def _numbered(
    rows: Iterable[tuple[int, list[str]]], header: Header, station: str
) -> Collection[int]:
    """The lines that start as a comment does, but with the name of a station, such as #2."""
    firsts, named = {header.headings[0]}, {}
    for line, cells in rows if split_heading(header.headings[0])[0] == station else ():
        firsts.add(first := "".join(cells[:1]).strip())
        if COMMENT.match(first) and first[1:2].strip("#% ") and len(cells) >= header.width:
            named[line] = first
    named = {line: first for line, first in named.items() if first[1:] not in firsts}
    for line, first in named.items():
        if not first[1].isdigit():
            raise InputError(
                f"line {line}: {first!r} may be a station or a comment: put another column first, "
                "or a space after the comment's mark"
            )
    return named
