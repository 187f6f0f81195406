"""The cells of one column as numbers, with either decimal mark."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from beamtrack.pipeline.dtypes import BoolArray, FloatArray

if TYPE_CHECKING:
    from pandas import Series

WORDS = dict.fromkeys(("", "-", "--", "na", "n/a", "#n/a", "null", "none"), "nan")
WORDS |= {"false": "0", "true": "1"}
NUMBER = r"[-+]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?|nan|inf|infinity)"
# 1,234 and 1.234 are either a thousand or about one; every other number shows its decimal mark.
EITHER = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
# With both marks, with one of them twice, or with spaces, the thousands are beyond doubt.
GROUPED = {
    ".": r"[-+]?\d{1,3}(?:\.\d{3})+(?:\.\d{3}|,\d+)",
    ",": r"[-+]?\d{1,3}(?:,\d{3})+(?:,\d{3}|\.\d+)",
    " ": r"[-+]?\d{1,3}(?: \d{3})+(?:[.,]\d+)?",
}
ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d")


def as_date(cell: object) -> datetime | None:
    """A date and time, as such or in ISO 8601; None for all else."""
    if not isinstance(cell, str):
        return cell if isinstance(cell, datetime) else None
    text = cell.strip().upper().replace(" UTC", "Z")
    try:
        return datetime.fromisoformat(text) if ISO_DATE.match(text) else None
    except ValueError:
        return None


def unix_time(date: datetime) -> float:
    """Its seconds since 1970, in UTC unless it names a zone."""
    return date.replace(tzinfo=date.tzinfo or UTC).timestamp()


@dataclass(frozen=True, eq=False)
class Column:
    """A column under its heading. Its cells are texts, or a workbook's numbers and dates."""

    heading: str
    cells: "Series"

    @cached_property
    def values(self) -> FloatArray:
        """Numbers, dates as Unix time, and NaN for all else. A comma counts as a decimal mark."""
        numbers = self._text.where(self._numeric, "nan").str.replace(",", ".")
        values = numbers.astype("float64[pyarrow]").to_numpy(float, copy=True, na_value=np.nan)
        values[self._typed] = self.cells[self._typed]
        values[list(self.dates)] = [unix_time(date) for date in self.dates.values()]
        return values

    @cached_property
    def dates(self) -> dict[int, datetime]:
        """The cells that are dates, by their row."""
        rows = np.flatnonzero(~self._numeric)
        found = zip(rows.tolist(), map(as_date, self.cells.iloc[rows]), strict=True)
        return {row: date for row, date in found if date}

    @property
    def unreadable(self) -> BoolArray:
        """The rows that hold neither a number nor a date, and are not empty."""
        return ~self._numeric & np.isnan(self.values)

    def marked(self, mark: str) -> BoolArray:
        """The rows whose number is written with this mark."""
        return self._numeric & self._text.str.contains(mark, regex=False).to_numpy(bool)

    def proves(self, mark: str) -> bool:
        """Whether it holds numbers, and some use `mark` as no thousands separator could be used."""
        return bool(
            self._numeric.all() and not self._text[self.marked(mark)].str.fullmatch(EITHER).all()
        )

    @cached_property
    def _typed(self) -> BoolArray:
        if self.cells.dtype == "string":
            return np.zeros(len(self.cells), bool)
        return np.array([isinstance(cell, int | float) for cell in self.cells])

    @cached_property
    def _text(self) -> "Series":
        """The cells that are not `_typed`, with each number in a form that fits NUMBER."""
        text = self.cells.mask(self._typed, "nan").astype("string[pyarrow]")
        if (plain := text.str.fullmatch(NUMBER)).all():
            return text
        odd = text[~plain].str.normalize("NFKC").str.lower().str.replace("\N{MINUS SIGN}", "-")
        for mark, grouped in GROUPED.items():
            odd = odd.mask(odd.str.fullmatch(grouped), odd.str.replace(mark, "", regex=False))
        return text.where(plain, odd.replace(WORDS))

    @cached_property
    def _numeric(self) -> BoolArray:
        return self._text.str.fullmatch(NUMBER).to_numpy(bool)
