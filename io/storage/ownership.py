"""A folder's record of the files that beamtrack wrote. No other file is ever replaced."""

import json
import os
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from beamtrack.pipeline.errors import InputError

from .atomic import replace_atomically, writing

PRIVATE = ".beamtrack"
READ_BYTES = 1 << 20


@contextmanager
def replace_own(path: Path, maker: str = "run") -> Iterator[Path]:
    """`replace_atomically` for a file that users see: it replaces only what we wrote.

    The new content is put on record beside the old before the rename, so that the file is
    recognized whichever of the two a crash leaves behind.

    Args:
        maker: The command that writes it.
    """
    _refuse_foreign(path)
    with replace_atomically(path) as temporary:
        yield temporary
        _refuse_foreign(path)
        status = temporary.stat()
        entry = {"size": status.st_size, "modified": status.st_mtime_ns, "maker": maker}
        _record(path, [entry | {"crc32": _checksum(temporary)}, *_matching_entries(path)[:1]])


class GrowingFile:
    """One of our files, to which text is added whole or not at all. Another's is refused."""

    def __init__(self, path: Path) -> None:
        _refuse_foreign(path)
        self._path, self._entry = path, dict[str, Any]()

    def begin(self, text: bytes) -> None:
        """Start it anew."""
        with replace_own(self._path) as draft:
            draft.write_bytes(text)
        self._entry = {"size": len(text), "modified": None, "crc32": zlib.crc32(text)}

    def append(self, text: bytes) -> None:
        """In one write, which is put on record first."""
        size, checksum = self._entry["size"], zlib.crc32(text, self._entry["crc32"])
        entry = {"size": size + len(text), "modified": None, "crc32": checksum}
        _record(self._path, [entry, self._entry])
        with writing(self._path):
            try:
                with self._path.open("ab") as file:
                    file.write(text)
            except OSError:
                os.truncate(self._path, size)
                raise
        self._entry = entry


def maker_of(path: Path) -> str | None:
    """The command that wrote a file; None if it is missing, foreign or edited."""
    return next((entry.get("maker", "run") for entry in _matching_entries(path)), None)


def mark_outdated(path: Path) -> None:
    """Rename one of our files that describes results which are being replaced."""
    with replace_own(path.with_name(f"outdated-{path.name}"), "outdated") as draft:
        os.replace(path, draft)


def check_writable(folder: Path, names: Iterable[str]) -> None:
    """Create `folder`, and refuse it if it is read-only or one of `names` is another's file."""
    for name in names:
        _refuse_foreign(folder / name)
    with writing(folder):
        (folder / PRIVATE).mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()


def _record(path: Path, entries: list[dict[str, Any]]) -> None:
    with replace_atomically(_record_path(path)) as draft:
        draft.write_text(json.dumps({"format_version": 1, "contents": entries}))


def _record_path(path: Path) -> Path:
    return path.parent / PRIVATE / "written" / f"{path.name}.json"


def _checksum(path: Path) -> int:
    checksum = 0
    with path.open("rb") as file:
        while piece := file.read(READ_BYTES):
            checksum = zlib.crc32(piece, checksum)
    return checksum


def _matching_entries(path: Path) -> list[dict[str, Any]]:
    """The recorded contents that `path` now has. A copied folder has new times: read it then."""
    try:
        status = path.stat()
        entries = json.loads(_record_path(path).read_text())["contents"]
        entries = [entry for entry in entries if entry["size"] == status.st_size]
        untouched = [entry for entry in entries if entry["modified"] == status.st_mtime_ns]
        if untouched or not entries:
            return untouched
        checksum = _checksum(path)
        return [entry for entry in entries if entry["crc32"] == checksum]
    except (OSError, ValueError, KeyError, TypeError):
        return []


def _refuse_foreign(path: Path) -> None:
    if os.path.lexists(path) and (path.is_symlink() or not _matching_entries(path)):
        raise InputError(
            f"{path} exists, and beamtrack did not write it or it has been changed since: "
            "move it away, or choose another folder"
        )
