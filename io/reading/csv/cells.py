"""The cells below a table's header, from a text file or from the sheets of a workbook.

Each function gives a frame with the headings as its columns and the lines as its index.
"""

import io
import sys
import warnings
from collections.abc import Collection, Iterator
from itertools import islice
from pathlib import Path
from typing import TextIO

import numpy as np
import pandas as pd

from beamtrack.pipeline.errors import InputError

from ..messages import listing, malformed, optional_library
from ..text import PADDING, open_text, read_bytes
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


def read_sheets(
    path: Path, known: Collection[str], station: str, header: Header | None
) -> dict[str, pd.DataFrame]:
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
        with open_text(path) as file:
            sheets = _text(file, known, station, header)
    if not sheets:
        raise InputError(f"no header is found: one line must name columns such as {listing(known)}")
    return sheets


def _text(
    file: TextIO, known: Collection[str], station: str, header: Header | None = None
) -> dict[str, pd.DataFrame]:
    if not (header := header or text_header([*islice(file, HEADER_LINES)], known)):
        return {}
    headings, start, mark = header

    def lines() -> Iterator[str]:
        file.seek(0)
        return (line.rstrip(PADDING + "\n").strip(" ") for line in islice(file, start, None))

    counts = np.fromiter((len(line.split(None if mark == " " else mark)) for line in lines()), int)
    width = max(place + 1 for place, heading in enumerate(headings) if heading.strip())
    firsts = [sys.intern(line.partition(mark)[0].strip()) for line in lines()]
    comments = set(_comments(firsts, counts >= width, header, station))
    with io.TextIOWrapper(io.BytesIO(), "utf-8", newline="") as body:
        print(*range(max(counts.max(initial=0), len(headings))), sep=mark, file=body)
        for place, line in enumerate(lines()):
            if "\0" in line:
                raise InputError(f"line {start + place + 1} holds zero bytes: copy the file again")
            body.write("\n" if place in comments else line + "\n")
        body.seek(0)
        with malformed(f"below line {start}, a quote is not closed ({{}}): mend it"):
            cells = pd.read_csv(
                body,
                sep=r"\s+" if mark == " " else mark,
                dtype="string[pyarrow]",
                na_filter=False,
                skipinitialspace=True,
                skip_blank_lines=False,
            )
    spans = np.ones(len(cells), int)
    if len(cells) < len(counts):  # quoted cells hold line ends
        spans += cells.apply(lambda column: column.str.count("\n")).sum(axis=1).to_numpy(int)
    ends = np.cumsum(spans)
    counts = np.add.reduceat(counts - 1, ends - spans) + 1
    for column in cells:
        cells[column] = cells[column].str.strip()
    cells.index = start + ends
    return {"": _rows(cells, headings, np.where(counts < width, counts, 0))}


def _workbook(path: Path, known: Collection[str], station: str) -> dict[str, pd.DataFrame]:
    """The sheets with our columns. Hidden ones count only if no visible one has any."""
    openpyxl = optional_library("openpyxl", "excel", "an Excel workbook")
    visible: dict[str, pd.DataFrame] = {}
    hidden: dict[str, pd.DataFrame] = {}
    with (
        path.open("rb") as file,
        warnings.catch_warnings(action="ignore"),  # all about styles
        malformed("this is no Excel workbook, or a damaged one ({}): save it as .xlsx or CSV"),
    ):
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # some writers state a wrong size
            rows = [[c.strip() if isinstance(c, str) else c for c in row] for row in sheet.values]
            group = visible if sheet.sheet_state == "visible" else hidden
            group[sheet.title] = pd.DataFrame(rows, dtype=object).fillna("")
    return _tables(visible, known, station) or _tables(hidden, known, station)


def _tables(
    sheets: dict[str, pd.DataFrame], known: Collection[str], station: str
) -> dict[str, pd.DataFrame]:
    """The sheets that have most of our columns. Others may hold remarks, but no other table."""
    tables = {name: t for name, cells in sheets.items() for t in _sheet(cells, known, station)}
    names = {name: Header(list(table), 0).names(known) for name, table in tables.items()}
    best = max(names, key=lambda name: len(names[name]), default="")
    for name, own in names.items():
        if own != names[best] and len(own) > 1 and own - KEYS and len(tables[name]):
            raise InputError(
                f"the sheets '{best}' and '{name}' have different columns: give them the same "
                "ones, or hide the sheet that is not to be read"
            )
    return {name: table for name, table in tables.items() if names[name] == names[best]}


def _sheet(cells: pd.DataFrame, known: Collection[str], station: str) -> list[pd.DataFrame]:
    """A sheet's table, if it has one. Its numbers and dates keep their types."""
    firsts = [str(cell) for cell in cells.get(0, ())]
    if cells.shape[1] == 1:  # the lines of a text file, pasted into one column
        return list(_text(io.StringIO("\n".join(firsts)), known, station).values())
    rows = (Header([*map(str, row)], n) for n, row in enumerate(cells.values[:HEADER_LINES], 1))
    remarks = [n for n, first in enumerate(firsts[:HEADER_LINES], 1) if COMMENT.match(first)]
    if not (header := find_header(rows, known, remarks)):
        return []
    cells = cells.set_axis(cells.index + 1).iloc[header.line :]
    comments = _comments(firsts[header.line :], cells.iloc[:, 1].values != "", header, station)
    return [_rows(cells.drop(cells.index[comments]), header.headings, 0)]


def _comments(firsts: list[str], whole: np.ndarray, header: Header, station: str) -> list[int]:
    """The rows that are comments, by their first cells. A station may be called #2, though."""
    marked = [place for place, first in enumerate(firsts) if COMMENT.match(first)]
    if split_heading(header.headings[0])[0] != station:
        return marked
    others = {header.headings[0], *firsts}
    named = {n for n in marked if whole[n] and firsts[n][1:2].strip("#% ")}
    named = {n for n in named if firsts[n][1:] not in others}
    if doubtful := [n for n in sorted(named) if not firsts[n][1].isdigit()]:
        raise InputError(
            f"line {header.line + doubtful[0] + 1}: {firsts[doubtful[0]]!r} may be a station or a "
            "comment: put another column first, or a space after the comment's mark"
        )
    return [place for place in marked if place not in named]


def _rows(cells: pd.DataFrame, headings: list[str], short: np.ndarray | int) -> pd.DataFrame:
    """Without empty rows and repeats of the header; `short` counts the cells of cut rows."""
    headings, filled = [heading.strip() for heading in headings], (cells != "").to_numpy(bool)
    long = filled[:, len(headings) :].any(axis=1)
    cells = cells.iloc[:, : len(headings)]
    own = [cells[column] != heading for column, heading in zip(cells, headings, strict=True)]
    kept = filled.any(axis=1) & np.array(own, bool).any(axis=0)
    if (odd := kept & (long | (np.asarray(short) > 0))).any():
        row = odd.argmax()
        count = np.flatnonzero(filled[row])[-1] + 1 if long[row] else np.take(short, row)
        cause = "decimal commas?" if long[row] else "is it cut short, or a remark?"
        raise InputError(
            f"line {cells.index[row]} has {count} cells, but the header has {len(headings)} "
            f"({cause}): mend that line, or start it with #"
        )
    cells = cells[kept]
    if len(cells) and (longer := with_units(headings, [*map(str, cells.iloc[0])])):
        headings, cells = longer, cells.iloc[1:]
    # Sheets are joined by their headings, which must therefore differ.
    return cells.set_axis([h + " " * headings[:n].count(h) for n, h in enumerate(headings)], axis=1)
