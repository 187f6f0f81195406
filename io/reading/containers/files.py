"""Which files a recording consists of."""

import glob
from collections.abc import Collection, Sequence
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
    ignore = {path.resolve() for path in ignore}
    files = [file.absolute() for name in names for file in _expand(Path(name).expanduser(), ignore)]
    if not files:
        raise InputError("no recording is named: give a file, a folder or a glob")
    seen = set()
    for file in files:
        if file.resolve() in seen:
            raise InputError(f"{file}: this file is named twice; list each file once")
        seen.add(file.resolve())
    return tuple(files)


def _expand(path: Path, ignore: Collection[Path]) -> list[Path]:
    try:
        if path.is_dir():
            found = _recordings_in(path, ignore)
            absent = "this folder holds no file of a known format: name the files by a glob"
        elif path.exists():
            return [path]
        else:
            found = [Path(name) for name in glob.glob(str(path), recursive=True)]
            pattern = glob.escape(str(path)) != str(path)
            absent = ("no file matches" if pattern else "no such file") + ": check the path"
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if not (found := [file for file in found if _is_candidate(file, ignore)]):
        raise InputError(f"{path}: {absent}")
    return in_order(found)


def _is_candidate(file: Path, ignore: Collection[Path]) -> bool:
    """Hidden files are no recordings, nor are those that beamtrack has a record of writing."""
    ours = (file.parent / ".beamtrack" / "written" / f"{file.name}.json").exists()
    return not (ours or file.name.startswith(".") or file.is_dir() or file.resolve() in ignore)


def _recordings_in(folder: Path, ignore: Collection[Path]) -> list[Path]:
    """The files of the likeliest formats: beside HDF5 files, a CSV file is a log."""
    ranks = {
        file: kind.rank
        for file in folder.iterdir()
        for kind in formats()
        if kind.rank is not None and kind.claims(file) and _is_candidate(file, ignore)
    }
    lowest = min(ranks.values(), default=0)
    return [file for file, rank in ranks.items() if rank == lowest]
