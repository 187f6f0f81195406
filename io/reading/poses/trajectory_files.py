"""Trajectories with a time, a position and a quaternion in each row: TUM, EuRoC and their kin."""

import re
from itertools import islice
from pathlib import Path

from beamtrack.pipeline.errors import InputError

from ..csv.headings import HEADER_LINES, UNITS, Header, split_heading
from ..csv.table import TIMES
from ..text import open_text, read_bytes
from .fields import LATITUDE

TUM = ("time", "x", "y", "z", "qx", "qy", "qz", "qw")
NUMBERS = re.compile(r"(?:[-+]?[\d.]+(?:e[-+]?\d+)?(?:[ \t,]+|$)){8,}", re.IGNORECASE)
WORD = re.compile(r"[\w.]+(?:\[\d\])?(?:\s*[\[(][^\])]*[\])])?")  # with its unit, if it has one
QUATERNION = re.compile(r"(?:q|.*(?:quat|ori|rot|_q)).*?([wxyz0-4rsijk])|(w)")
POSITION = re.compile(r"(?:.*_|[tp]|pos\w*)?([xyz])")
AXES = str.maketrans("0123rsijk", "wxyzwwxyz")  # other names of a quaternion's components


def trajectory_header(
    path: Path, mobile: str, ours: tuple[str, ...], notes: list[str]
) -> Header | None:
    """Our headings for a file of numbers below comments, unless those name `ours` or a latitude.

    The columns are in the order that a comment gives, and else in TUM's.
    """
    if read_bytes(path, 2) in (b"PK", b"\xd0\xcf"):
        return None
    with open_text(path) as file:
        lines = [line.strip() for line in islice(file, HEADER_LINES)]
    first = next((n for n, line in enumerate(lines) if line[:1] not in "#%"), None)
    if first is None or not NUMBERS.fullmatch(lines[first]):
        return None
    comments = [WORD.findall(line) for line in lines[:first]]
    names = {split_heading(word)[0] for words in comments for word in words}
    if names.intersection(ours) or any(map(LATITUDE.search, names)):
        return None
    count = len(lines[first].replace(",", " ").split())
    if not (columns := _columns(comments, count)):
        if count > len(TUM):
            return None
        notes.append(f"{path.name} is read as TUM's {' '.join(TUM)}. If not, add a # header.")
    prefixes = {"t": "", "q": f"{mobile}_"}
    headings = [prefixes.get(name[0], "true_") + name for name in columns or TUM]
    delimiter = "," if "," in lines[first] else " "
    return Header(headings + ["more"] * (count - len(TUM)), first, delimiter)


def _columns(comments: list[list[str]], count: int) -> list[str] | None:
    """The first eight columns, each one of `TUM` with its unit."""
    for words in reversed(comments):
        roles = [_role(word) for word in words]
        named = [role for role in roles if role] if count == len(TUM) else roles[: len(TUM)]
        bare = [role.partition(" ")[0] for role in named]
        if sorted(bare) == sorted(TUM):
            return named
        turns = [role for role in bare if role.startswith("q")]
        if sorted(turns) == sorted(TUM[4:]) and bare[-4:] == turns and count == len(TUM):
            return [*TUM[:4], *turns]
        if bare[-7:] == [*TUM[1:4], "qw", *TUM[1:4]] and count == len(TUM):
            return [*TUM[:4], "qw", *TUM[4:7]]
        if len(bare) > 3 and turns and bare[-1] != "qw":
            raise InputError(
                f"its header, {' '.join(words)}, leaves the order of the quaternion open: call its "
                "columns time x y z qx qy qz qw, each in its place"
            )
    return None


def _role(word: str) -> str:
    name, unit = split_heading(re.sub(r"\[(\d)\]", r"\1", word))
    unit = f" ({unit})" if unit in UNITS else ""
    if name in TIMES or name.startswith("time"):
        return "time" + unit
    if found := QUATERNION.fullmatch(name):
        return "q" + (found[1] or found[2]).translate(AXES)
    return found[1] + unit if (found := POSITION.fullmatch(name)) else ""
