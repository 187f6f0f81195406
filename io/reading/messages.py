"""Text as people save it, and the wording that every reader's errors share."""

import codecs
import difflib
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from beamtrack.pipeline.errors import InputError

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
SNIFFED = 400  # bytes that tell an encoding
NOT_TEXT = "this is not a text file: save it as plain text in UTF-8"


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put `source` in front of any InputError raised inside, unless it stands there already."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{source}: "):
            raise
        raise InputError(f"{source}: {error}") from None


def optional_library(module: str, extra: str, purpose: str) -> Any:
    """A module of one of our optional extras, or else the way to install it."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f'reading {purpose} needs a library that is missing: pip install "beamtrack[{extra}]"'
        ) from None


def suggestion(word: str, known: Iterable[str]) -> str:
    """' (did you mean ...?)' if one of `known` is close to `word`, and otherwise nothing."""
    lowered = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), lowered, n=1, cutoff=0.7)
    return f" (did you mean '{lowered[close[0]]}'?)" if close else ""


def listing(names: Iterable[str], most: int = 12) -> str:
    """The first few of `names`, for a message."""
    every = list(names)
    return ", ".join(every[:most]) + (", ..." if len(every) > most else "") or "nothing"


def natural_key(name: object) -> tuple[list[str | int], str]:
    """Sorts run2 before run10."""
    pieces = re.split(r"([0-9]+)", str(name).lower())
    return [int(piece) if place % 2 else piece for place, piece in enumerate(pieces)], str(name)


def read_bytes(path: Path, count: int = -1) -> bytes:
    """The first `count` bytes of a file, or all of them."""
    try:
        with path.open("rb") as file:
            return file.read(count)
    except FileNotFoundError:
        raise InputError("no such file: check the path") from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None


def read_text(path: Path, *, strict: bool = True) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file, with plain line ends.

    Args:
        path: The file.
        strict: Whether to refuse bytes of an unnamed code page, or to mark them as unreadable.
    """
    data = read_bytes(path)
    encoding = _encoding(data[:SNIFFED])
    try:
        text = data.decode(encoding, "strict" if strict else "replace")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} is not {encoding.upper()} text: save it as UTF-8") from None
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(NOT_TEXT)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_lines(path: Path) -> Iterator[str]:
    """The lines of `read_text(path, strict=False)`, one at a time."""
    encoding = _encoding(read_bytes(path, SNIFFED))
    with path.open(encoding=encoding, errors="replace") as file:
        for line in file:
            line = line.lstrip("\ufeff").rstrip("\x1a\0").removesuffix("\n")
            if "\0" in line:
                raise InputError(NOT_TEXT)
            yield line


def _encoding(head: bytes) -> str:
    encoding = next((name for mark, name in MARKS if head.startswith(mark)), "utf-8")
    if encoding == "utf-8" and head.count(0) > len(head) / 3:  # UTF-16 without its mark
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return encoding
