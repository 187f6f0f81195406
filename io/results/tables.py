"""The results as tables: their columns, and those as Arrow and as CSV."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.csv
import xarray as xr

from .columns import BITS, COLUMNS, ROUTE, TABLES, Columns, read

FORMULA = re.compile(r"[\t\r]|\s*(?![-+]\d+\Z)[-+=@]")  # what a spreadsheet would run


def table_columns(results: xr.Dataset, table: str, rows: slice = slice(None)) -> Columns:
    """Consecutive rows of one of the `TABLES`. Stations are given by name."""
    columns = {
        name.removeprefix(f"{TABLES[table][0]}_"): read(results, name, rows)
        for name in COLUMNS[table]
        if name in results
    }
    if table == "statistics":
        row, link = np.nonzero(read(results, "link_status", rows) != "")
        leading = {name: read(results, name, rows)[row] for name in ("snapshot", "time")}
        columns = leading | {"station": link} | {k: v[row, link] for k, v in columns.items()}
    if "station" in columns:
        columns["station"] = read(results, "station_name")[columns["station"]]
    if "faults" in columns:
        distinct, which = np.unique(columns["faults"], return_inverse=True)
        words = [
            " ".join(k for k, bit in BITS["faults"].items() if bits & bit) for bits in distinct
        ]
        columns["faults"] = np.array(words, str)[which]
    if named := {"stations": "name", "parameters": "link"}.get(table):
        return {"station": columns.pop(named)} | columns
    if table != "paths":
        return columns
    owner = np.searchsorted(read(results, "snapshot"), columns["snapshot"])
    leading = {"snapshot": columns.pop("snapshot"), "time": read(results, "time")[owner]}
    if ROUTE[0] in results:  # one column of text, such as "3 0"
        route = np.stack([columns.pop(name.removeprefix("path_")) for name in ROUTE], axis=1)
        _, first, which = np.unique((route + 1) @ [1 << 40, 1 << 20, 1], True, True)
        words = [" ".join(map(str, each[each >= 0])) for each in route[first]]
        columns["surfaces"] = np.array(words, str)[which]
    flags = columns.pop("flags")
    marks = {name: (flags & bit > 0).astype(np.int8) for name, bit in BITS["flags"].items()}
    return leading | columns | marks


def arrow_table(columns: Columns) -> pa.Table:
    """With NaN and empty text as null."""
    arrays = {}
    for name, values in columns.items():
        kind, missing = (pa.string(), values == "") if values.dtype.kind in "OU" else (None, None)
        arrays[name] = pa.array(np.ascontiguousarray(values), kind, missing, from_pandas=True)
    return pa.table(arrays)


def csv_text(columns: Columns, header: bool = True) -> bytes:
    """Every number with the fewest digits that read back exactly; NaN is an empty cell."""
    if named := "station" in columns:  # the one column that holds users' own text
        names, which = np.unique(columns["station"].astype(str), return_inverse=True)
        names = np.array(["'" * bool(FORMULA.match(name)) + name for name in names], str)
        columns = columns | {"station": names[which]}
    text = pa.BufferOutputStream()
    text.write((",".join(columns) + "\n").encode() * header)
    quoting = "needed" if named else "none"
    options = pyarrow.csv.WriteOptions(include_header=False, quoting_style=quoting)
    pyarrow.csv.write_csv(arrow_table(columns), text, options)
    return text.getvalue().to_pybytes()
