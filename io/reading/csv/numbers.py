"""The cells of one CSV column as numbers, with either decimal mark."""

import re
import sys
import unicodedata
from collections.abc import Collection, Sequence
from datetime import UTC, datetime

import numpy as np

from beamtrack.pipeline.dtypes import FloatArray
from beamtrack.pipeline.errors import InputError

EMPTY = {"", "-", "--", "na", "n/a", "#n/a", "nan", "null", "none"}
TRUTH = {"false": "0", "true": "1"}
# 1,234 and 1.234 are either a thousand or about one; every other number shows its decimal mark.
EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
# With both marks, with one of them twice, or with spaces between
# the thousands, there is no doubt.
GROUPED = re.compile(
    r"[-+]?\d{1,3}(?:([.,])\d{3}(?:(?:\1\d{3})*(?!\1)[.,]\d+|(?:\1\d{3})+)"
    r"|(\s)\d{3}(?:\2\d{3})*(?:[.,]\d+)?)"
)
OTHER = {".": ",", ",": "."}
ZONE = re.compile(r"z|utc|[-+]\d\d")
ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d")


def iso_seconds(text: str) -> float | None:
    """An ISO 8601 date and time as Unix time, in UTC unless it has an offset; None for all else."""
    try:
        moment = datetime.fromisoformat(text.strip().upper().removesuffix(" UTC"))
    except ValueError:
        return None
    if not ISO_DATE.match(text.strip().upper()):
        return None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


class Column:
    """Collects a column. What is wrong with it is raised only if the column is used.

    Attributes:
        heading: As written.
        certain_marks: The decimal marks that cannot be thousands separators.
        dated: Whether it holds ISO 8601 dates, which are read as Unix time.
        zoneless: Whether some of those name no time zone.
        texts: Its cells as written, if it is to hold names.
    """

    def __init__(self, heading: str, *, names: bool = False) -> None:
        self.heading, self.dated, self.zoneless = heading, False, False
        self.texts: list[str] | None = [] if names else None
        self.certain_marks: set[str] = set()
        self._blocks: list[FloatArray] = []
        self._examples: dict[str, str] = {}  # for each mark, where it first occurs
        self._fault: str | None = None

    def extend(self, cells: Sequence[str], lines: Sequence[int]) -> None:
        """Add the cells that stand on `lines`."""
        if self.texts is not None:
            self.texts += [sys.intern(cell.strip()) for cell in cells]
        if self._fault is not None or self.texts is not None:
            return
        try:
            values = np.array([float(cell) if cell else np.nan for cell in cells])
        except ValueError:
            cells = [_ungrouped(cell) for cell in cells]
            values = np.array([self._number(*pair) for pair in zip(cells, lines, strict=True)])
        if self._fault is not None:
            self.certain_marks.clear()  # text says nothing about the numbers beside it
            return
        self._blocks.append(values)
        text = "" if self.dated else "".join(cells)
        for mark in (mark for mark in OTHER if mark in text and mark not in self.certain_marks):
            marked = (pair for pair in zip(cells, lines, strict=True) if mark in pair[0])
            for cell, line in marked:
                self._examples.setdefault(mark, self._place(cell, line))
                if not EITHER.fullmatch(cell.strip()):
                    self.certain_marks.add(mark)
                    break

    def numbers(self, decimal: str | None, file_marks: Collection[str]) -> FloatArray:
        """The values, if their decimal mark is beyond doubt.

        Args:
            decimal: The mark that the user stated.
            file_marks: The marks that some column of the file certainly uses.
        """
        if self._fault is not None:
            cure = "mend it, or leave it empty"
            if re.search(r"\d:\d\d|\d[/.]\d+[/.]\d", self._fault.rpartition(" is ")[2]):
                cure = "write times in seconds, or with their date as in 2025-03-01T12:00:00.25Z"
            raise InputError(f"{self._fault}, which is not a number: {cure}")
        for mark, place in self._examples.items():
            if mark in self.certain_marks and decimal in (None, mark):
                continue
            if decimal == OTHER[mark] or (decimal is None and OTHER[mark] in file_marks):
                raise InputError(
                    f"{place}, but the file's decimal mark is '{OTHER[mark]}': save the numbers "
                    "with one decimal mark and without thousands separators"
                )
            if decimal is None and mark == "," and mark not in file_marks:
                raise InputError(
                    f"{place}, and that comma may mark decimals or thousands: set decimal = "
                    '"," in the TOML file, or save the numbers without thousands separators'
                )
        return np.concatenate(self._blocks)

    def _number(self, cell: str, line: int) -> float:
        text = (
            unicodedata.normalize("NFKC", cell).strip().lower().replace("\u2212", "-")
        )  # the typographic minus
        try:
            return np.nan if text in EMPTY else float(TRUTH.get(text, text).replace(",", "."))
        except ValueError:
            if (seconds := iso_seconds(cell)) is not None:
                self.dated = True
                self.zoneless |= not ZONE.search(text[10:])
                return seconds
            self._fault = self._fault or self._place(cell, line)
            return np.nan

    def _place(self, cell: str, line: int) -> str:
        return f"line {line}: '{self.heading}' is {cell[:40]!r}"


def _ungrouped(cell: str) -> str:
    grouped = GROUPED.fullmatch(cell.strip())
    return cell.replace(grouped[1] or grouped[2], "") if grouped else cell
