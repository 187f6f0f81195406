"""Which files a recording consists of."""

import glob
import os
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from os import PathLike
from pathlib import Path
from typing import TypeAlias

from beamtrack.pipeline.errors import InputError

from ..formats import formats
from ..ordering import in_order

Source: TypeAlias = str | PathLike[str] | Sequence[str | PathLike[str]]


def find_files(source: Source, *, ignore: Collection[Path] = ()) -> tuple[Path, ...]:
    """Absolute paths: a folder's or a glob's in natural order, a list's in its own order.

    Args:
        source: A file, a folder or a glob, or a list of them.
        ignore: Files that a folder or a glob may hold and that are no recordings.
    """
    names = [source] if isinstance(source, str | PathLike) else list(source)
    ignored = set(map(os.path.realpath, ignore))
    files = [file for name in names for file in _expand(Path(name).expanduser(), ignored)]
    if not files:
        raise InputError("no recording is named: give a file, a folder or a glob")
    twice = [file for file, count in Counter(map(os.path.realpath, files)).items() if count > 1]
    if twice:
        raise InputError(f"{twice[0]}: this file is named twice; list each file once")
    return tuple(files)


def _expand(path: Path, ignore: Collection[str]) -> list[Path]:
    try:
        if path.is_dir():
            found = _recordings_in(path.absolute(), ignore)
            absent = "this folder holds no file of a known format: name the files by a glob"
        elif path.exists():
            return [path.absolute()]
        else:
            found = _candidates(map(Path, glob.glob(str(path), recursive=True)), ignore)
            pattern = glob.escape(str(path)) != str(path)
            absent = ("no file matches" if pattern else "no such file") + ": check the path"
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if not found:
        raise InputError(f"{path}: {absent}")
    return [file.absolute() for file in in_order(found)]


def _candidates(files: Iterable[Path], ignore: Collection[str]) -> list[Path]:
    """Hidden files are no recordings, nor are those that beamtrack has a record of writing."""
    return [
        file
        for file in files
        if not (
            file.name.startswith(".")
            or file.is_dir()
            or (ignore and os.path.realpath(file) in ignore)
        )
        and not os.path.exists(f"{file.parent}/.beamtrack/written/{file.name}.json")
    ]


def _recordings_in(folder: Path, ignore: Collection[str]) -> list[Path]:
    """The files of the likeliest formats: beside HDF5 files, a CSV file is a log."""
    files = _candidates(folder.iterdir(), ignore)
    for rank in sorted({kind.rank for kind in formats() if kind.rank is not None}):
        kinds = [kind for kind in formats() if kind.rank == rank]
        if found := [file for file in files if any(kind.claims(file) for kind in kinds)]:
            return found
    return []
