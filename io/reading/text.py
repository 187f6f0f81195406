"""Bytes from files, and text from bytes."""

from pathlib import Path
from typing import TextIO

from beamtrack.pipeline.errors import InputError

# What editors, spreadsheets and instruments write. Numbers are the same in every code page, and a
# few letters cannot tell those apart, so that of western Windows stands for all.
ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
SAMPLE_BYTES = 200_000  # chardet's own limit
PADDING = "\0\x1a"  # after the text: space that a logger reserved, and DOS's end mark


def read_bytes(path: Path, count: int = -1) -> bytes:
    """The first `count` bytes of a file, or all of them."""
    try:
        with path.open("rb") as file:
            return file.read(count)
    except FileNotFoundError:
        raise InputError("no such file: check the path") from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None


def open_text(path: Path) -> TextIO:
    """A text file in any of the `ENCODINGS`, with plain line ends."""
    from chardet import detect

    # Without its PADDING, which would look like another encoding.
    sample = read_bytes(path, SAMPLE_BYTES).partition(bytes(8))[0].removesuffix(b"\x1a")
    if not (encoding := detect(sample, include_encodings=ENCODINGS)["encoding"]):
        raise InputError("this is not a text file: save it as plain text in UTF-8")
    return path.open(encoding=encoding, errors="replace")


def read_text(path: Path) -> str:
    """The whole text of a file."""
    with open_text(path) as file:
        return file.read().rstrip(PADDING)


def as_text(value: object) -> str:
    """A name or a word from a binary file. Bytes that are no UTF-8 stay distinct, as `\\xfc`."""
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)
