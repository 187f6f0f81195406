"""Columns as Arrow tables and as CSV."""

import re
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from ..results.columns import Columns

ROWS_AT_ONCE = 1 << 13  # their text takes about 10 MB
FORMULA = re.compile(r"[\t\r]|\s*(?![-+]\d+\Z)[-+=@]")


def arrow_table(columns: Columns, rows: slice = slice(None)) -> pa.Table:
    """The given rows, with NaN and empty text as null."""
    arrays = {}
    for name, values in columns.items():
        text = values.dtype.kind in "OU"
        part = np.ascontiguousarray(values[rows])
        kind, missing = (pa.string(), part == "") if text else (None, None)
        arrays[name] = pa.array(part, kind, missing, from_pandas=True)
    return pa.table(arrays)


def write_csv(columns: Columns, path: Path) -> None:
    """Write a header and all rows."""
    path.write_bytes(csv_header(columns) + csv_rows(columns))


def csv_header(columns: Columns) -> bytes:
    """The line of names."""
    return ",".join(columns).encode() + b"\n"


def csv_rows(columns: Columns) -> bytes:
    """Every number with the fewest digits that read back exactly; NaN is an empty cell."""
    named = "station" in columns  # the one column that holds users' own text
    if named:
        names, which = np.unique(columns["station"].astype(str), return_inverse=True)
        columns = columns | {"station": np.array([*map(_as_text, names)], str)[which]}
    quoting = "needed" if named else "none"
    options = pyarrow.csv.WriteOptions(include_header=False, quoting_style=quoting)
    text = pa.BufferOutputStream()
    pyarrow.csv.write_csv(arrow_table(columns), text, options)
    return text.getvalue().to_pybytes()


def _as_text(name: str) -> str:
    """With an apostrophe before what a spreadsheet would run as a formula."""
    return f"'{name}" if FORMULA.match(name) else name
