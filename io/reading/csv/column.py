"""The cells of one column as numbers, with either decimal mark."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime
from enum import IntFlag

import numpy as np

from beamtrack.pipeline.dtypes import FloatArray, IntArray

TYPED_POINT = "\N{ONE DOT LEADER}"  # stands for the point of a workbook's number; NFKC restores it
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


class Form(IntFlag):
    """How a cell is written. A number is doubtful if it fits `EITHER`."""

    POINT, COMMA, DOUBTFUL, DATE, LOCAL_DATE, UNREADABLE = (1 << bit for bit in range(6))


MARKS = {".": Form.POINT, ",": Form.COMMA}


def as_date(cell: object) -> datetime | None:
    """A date and time in ISO 8601; None for all else."""
    text = str(cell).strip().upper().replace(" UTC", "Z")
    try:
        return datetime.fromisoformat(text) if ISO_DATE.match(text) else None
    except ValueError:
        return None


def unix_time(date: datetime) -> float:
    """Its seconds since 1970, in UTC unless it names a zone."""
    return date.replace(tzinfo=date.tzinfo or UTC).timestamp()


def parse_cells(cells: Sequence[str]) -> tuple[FloatArray, IntArray]:
    """Numbers, dates as Unix time, and NaN for all else; and the `Form` of each cell."""
    import pandas as pd  # a worker that reads no table starts sooner without it

    text = pd.Series(cells, dtype="string[pyarrow]")
    typed = text.str.contains(TYPED_POINT).to_numpy(bool)
    if not (numeric := text.str.fullmatch(NUMBER).to_numpy(bool)).all():
        odd = text[~numeric].str.normalize("NFKC").str.lower().str.replace("\N{MINUS SIGN}", "-")
        for mark, grouped in GROUPED.items():
            odd = odd.mask(odd.str.fullmatch(grouped), odd.str.replace(mark, "", regex=False))
        text = text.where(numeric, odd.replace(WORDS))
        numeric = text.str.fullmatch(NUMBER).to_numpy(bool)
    numbers = text.where(numeric, "nan").str.replace(",", ".").astype("float64[pyarrow]")
    values = numbers.to_numpy(float, copy=True, na_value=np.nan)
    forms = np.where(text.str.fullmatch(EITHER), Form.DOUBTFUL, 0).astype(np.uint8)
    for mark, form in MARKS.items():
        forms[numeric & ~typed & text.str.contains(mark, regex=False).to_numpy(bool)] |= form.value
    for row in np.flatnonzero(~numeric).tolist():
        forms[row] = Form.UNREADABLE
        if date := as_date(cells[row]):
            values[row], forms[row] = unix_time(date), Form.DATE if date.tzinfo else Form.LOCAL_DATE
    return values, forms
