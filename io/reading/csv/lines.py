"""The lines of a table, one at a time: those of a text file, or of each sheet of a workbook."""

import csv
import io
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

from beamtrack.pipeline.errors import InputError

from ..messages import optional_library, read_bytes, read_lines

OLD_EXCEL = b"\xd0\xcf\x11\xe0"  # also a workbook with a password
FAULTS = (
    LookupError,
    OSError,
    EOFError,
    TypeError,
    ValueError,
    NotImplementedError,
    ParseError,
    zipfile.BadZipFile,
    zlib.error,
)


def sheets(path: Path) -> Iterator[Iterator[str]]:
    """Each sheet's rows as lines of text. A text file is one sheet."""
    head = read_bytes(path, 4)
    if head == OLD_EXCEL:
        raise InputError("this is an old or a protected Excel workbook: save it as .xlsx or CSV")
    if head != b"PK\x03\x04":
        # Numbers are ASCII in every code page, so other bytes can spoil only titles and remarks.
        yield read_lines(path)
        return
    openpyxl = optional_library("openpyxl", "excel", "an Excel workbook")
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):  # all about styles
        try:
            workbook = openpyxl.load_workbook(file, read_only=True, data_only=True)
        except FAULTS as error:
            raise _no_workbook(error) from None
        yield from map(_sheet_lines, workbook.worksheets)


def _sheet_lines(sheet: Any) -> Iterator[str]:
    sheet.reset_dimensions()  # some writers state a wrong size
    width = 0
    try:
        for row in sheet.iter_rows(values_only=True):
            cells = [cell.isoformat() if isinstance(cell, datetime) else cell for cell in row]
            width = max(width, len(cells))  # a row ends with its last filled cell
            line = io.StringIO()
            csv.writer(line, delimiter="\t").writerow(cells + [None] * (width - len(cells)))
            yield " ".join(line.getvalue().splitlines())
    except FAULTS as error:
        raise _no_workbook(error) from None


def _no_workbook(error: Exception) -> InputError:
    return InputError(
        f"this is no Excel workbook, or a damaged one ({error}): save it as .xlsx or CSV"
    )
