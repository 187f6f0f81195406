"""Which files a recording consists of."""

import glob
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TypeAlias

from beamtrack.pipeline.errors import InputError

from ..messages import natural_key

Source: TypeAlias = str | PathLike[str] | Sequence[str | PathLike[str]]

SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5", ".mat")


def find_files(source: Source, *, ignore: Path | None = None) -> tuple[Path, ...]:
    """Absolute paths: a folder's or a glob's in natural order, a list's in its own order.

    Args:
        source: A file, a folder or a glob, or a list of them.
        ignore: A file that a folder or a glob may hold and that is no recording.
    """
    names = [source] if isinstance(source, str | PathLike) else list(source)
    files = [file.absolute() for name in names for file in _expand(Path(name).expanduser(), ignore)]
    if not files:
        raise InputError("no recording is named: give a file, a folder or a glob")
    seen = set()
    for file in files:
        if file.resolve() in seen:
            raise InputError(f"{file}: this file is named twice; list each file once")
        seen.add(file.resolve())
    return tuple(files)


def _expand(path: Path, ignore: Path | None) -> list[Path]:
    try:
        if path.is_dir():
            found = [file for file in path.iterdir() if file.suffix.lower() in SUFFIXES]
            absent = f"this folder holds no {', '.join(SUFFIXES)} file: name the files by a glob"
        elif path.exists():
            return [path]
        else:
            found = [Path(name) for name in glob.glob(str(path), recursive=True)]
            pattern = glob.escape(str(path)) != str(path)
            absent = ("no file matches" if pattern else "no such file") + ": check the path"
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    skipped = ignore.resolve() if ignore else None
    found = [
        f for f in found if not (f.name.startswith(".") or f.is_dir() or f.resolve() == skipped)
    ]
    if not found:
        raise InputError(f"{path}: {absent}")
    return sorted(found, key=natural_key)
