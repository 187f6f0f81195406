"""Columns as Arrow tables and as CSV."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from .columns import Columns

ROWS_AT_ONCE = 1 << 16  # keeps the copy that Arrow makes to some tens of MB


def arrow_table(columns: Columns, rows: slice = slice(None)) -> pa.Table:
    """The given rows, with NaN as null."""
    arrays = {}
    for name, values in columns.items():
        text = values.dtype.kind in "OU"
        part = np.ascontiguousarray(values[rows])
        arrays[name] = pa.array(part, pa.string() if text else None, from_pandas=True)
    return pa.table(arrays)


def write_csv(columns: Columns, path: Path) -> None:
    """Write every number with the fewest digits that read back exactly; NaN is an empty cell."""
    options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
    length = len(next(iter(columns.values())))
    with path.open("wb") as file:
        file.write(",".join(columns).encode() + b"\n")
        for start in range(0, length, ROWS_AT_ONCE):
            table = arrow_table(columns, slice(start, start + ROWS_AT_ONCE))
            pyarrow.csv.write_csv(table, file, options)
