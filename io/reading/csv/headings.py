"""What the heading of a column says, and which line of a table is its header."""

import csv
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from .. import units

HEADER_LINES = 200  # how far down the header may stand, below titles and comments
COMMENT = re.compile(r"%|#(?!N/A|[A-Z/0]+[!?])")  # a spreadsheet's errors also start with #
UNITS = {*units.DELAY, *units.LENGTH, *units.ANGLE, *units.FREQUENCY}
SYMBOLS = str.maketrans({"\N{DEGREE SIGN}": "deg", "\N{GREEK SMALL LETTER MU}": "u", "\ufffd": "?"})
CAMEL_UNIT = re.compile(r"(?<=[a-z])(Deg(rees)?|Rad(ians)?|Met(er|re)s|Feet|Ft|[CKM]m)$")


class Header(NamedTuple):
    """The headings of a table, the line that its rows start below, and what parts its cells."""

    headings: list[str]
    line: int
    delimiter: str = ""

    @property
    def width(self) -> int:
        """How many cells reach to its last heading."""
        return max(place + 1 for place, heading in enumerate(self.headings) if heading.strip())

    def names(self, known: Collection[str]) -> set[str]:
        """Those of the `known` names that it holds."""
        return {split_heading(heading)[0] for heading in self.headings}.intersection(known)


def split_heading(heading: str) -> tuple[str, str | None]:
    """A heading's name and unit: "AoA azimuth [deg]" gives ("aoa_azimuth", "deg")."""
    text = CAMEL_UNIT.sub(r" \1", unicodedata.normalize("NFKC", heading).strip())
    text = text.lower().translate(SYMBOLS)
    bracketed = re.fullmatch(r"(.+?)[(\[]([^()\[\]]+)[)\]]", text)
    words = re.findall(r"[^\W_]+|\?", bracketed[1] if bracketed else text)
    if bracketed:
        return "_".join(words), bracketed[2].strip()
    if len(words) > 1 and words[-1] in (*UNITS, "?"):
        return "_".join(words[:-1]), words[-1]
    return "_".join(words), None


def find_header(
    rows: Iterable[Header], known: Collection[str], comments: Collection[int]
) -> Header | None:
    """The row with most `known` names. A comment may list them too, and loses against its equal."""
    best = max(rows, key=lambda h: (len(h.names(known)), h.line not in comments), default=None)
    return best if best and best.names(known) else None


def text_header(lines: Sequence[str], known: Collection[str]) -> Header | None:
    """`find_header` among the first lines of a text file, with each usual delimiter."""
    texts = (line.lstrip("#% ")[: csv.field_size_limit()].rstrip(" \n") for line in lines)
    rows = (
        Header(next(csv.reader([text], delimiter=mark, skipinitialspace=True)), number, mark)
        for number, text in enumerate(texts, 1)
        for mark in ",;\t| "
    )
    return find_header(rows, known, [n for n, line in enumerate(lines, 1) if COMMENT.match(line)])


def with_units(headings: Sequence[str], cells: Sequence[str]) -> list[str] | None:
    """The headings with the units of the row below them, if that holds units and no numbers."""
    found = [split_heading(f"a ({cell.strip('()[]')})")[1] for cell in cells]
    listed = UNITS.intersection(found) or set(found) == {"-"}
    if not listed or any(re.match(r"[-+.]?\d", cell) for cell in cells):
        return None
    return [
        heading if unit in (None, "-") or split_heading(heading)[1] else f"{heading} ({unit})"
        for heading, unit in zip(headings, found, strict=True)
    ]
