"""File formats, each as named arrays. To add one, add a module here that defines `FORMAT`."""

import os
import pkgutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, lru_cache
from importlib import import_module
from pathlib import Path

from beamtrack.pipeline.errors import InputError

from ..containers.named_arrays import Store
from ..messages import naming
from ..text import read_bytes

HEAD_BYTES = 128  # that tell a format; a MATLAB file's header is this long
DAMAGED = "the file is truncated or damaged ({}): copy or record it again"


@dataclass(frozen=True, kw_only=True)
class Format:
    """A kind of file.

    Attributes:
        name: In words.
        suffixes: Of its files, in lower case, with `*` and `?` as in a glob.
        open: Gives the arrays of a file.
        recognize: Whether a file with these first bytes is one, whatever its suffix. Without it,
            the suffix decides.
        verify: Compares a whole file with the checksums that it states.
        keep: Whether a process keeps its latest files of this kind, as opening one is costly.
        rank: A folder stands for its files of the lowest rank; None is for no recordings.
    """

    name: str
    suffixes: tuple[str, ...]
    open: Callable[[Path], Store]
    recognize: Callable[[Path, bytes], bool] | None = None
    verify: Callable[[Path], None] | None = None
    keep: bool = False
    rank: int | None = 1

    def claims(self, path: Path) -> bool:
        """Whether `path` has one of the suffixes."""
        return any(Path(path.name.lower()).match(f"*{suffix}") for suffix in self.suffixes)


@cache
def formats() -> tuple[Format, ...]:
    """Every format that is read. A module imports its library only when it opens a file."""
    modules = (import_module(f"{__name__}.{item.name}") for item in pkgutil.iter_modules(__path__))
    return tuple(module.FORMAT for module in modules if hasattr(module, "FORMAT"))


@contextmanager
def open_store(path: Path, column_major: bool | None = None) -> Iterator[Store]:
    """Open a file without writing to it or locking it. Errors raised inside name the file.

    Args:
        path: A file of any of the `formats`.
        column_major: Whether an HDF5 file's axes are reversed; None follows MATLAB's marks.
    """
    with naming(path):
        kind = _format_of(path)
        store = _kept(kind, path, file_stamp(path), os.getpid()) if kind.keep else kind.open(path)
        with store.reading(column_major):
            yield store


def verify_checksums(path: Path) -> None:
    """Refuse a file that has changed since it was written. This reads all of it, so ask once."""
    with naming(path):
        if verify := _format_of(path).verify:
            verify(path)


def file_stamp(path: Path) -> tuple[int, ...]:
    """What changes when a file does."""
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _format_of(path: Path) -> Format:
    if not (head := read_bytes(path, HEAD_BYTES)):
        raise InputError("the file is empty: copy or record it again")
    by_content = (kind for kind in formats() if kind.recognize and kind.recognize(path, head))
    by_suffix = (kind for kind in formats() if not kind.recognize and kind.claims(path))
    if found := next(by_content, None) or next(by_suffix, None):
        return found
    if head.startswith(b"# Created by Octave"):
        raise InputError("this is Octave's text format: save it with -v7")
    if head.startswith(b"\x80") and path.suffix.lower() in (".pkl", ".pickle", ".npy", ".npz"):
        raise InputError("this is a pickle, and opening one can run code: use numpy.savez")
    others = (
        f"{kind.name} ({kind.suffixes[0].replace('[0-9]', 'N')})" for kind in formats() if kind.rank
    )
    raise InputError(f"not an HDF5 or MATLAB (v5 to v7.3) file, nor {', '.join(others)}")


@lru_cache(maxsize=1)
def _kept(kind: Format, path: Path, stamp: tuple[int, ...], process: int) -> Store:
    """A process reads the blocks of one file after another, so the latest file is worth keeping."""
    return kind.open(path)
