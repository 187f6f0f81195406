"""Safe writing into a results folder: atomic files, a record of which are ours, and a lock."""

import glob
import json
import os
import secrets
import socket
import threading
import time
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from beamtrack.pipeline.errors import InputError

from .page_cache import KEPT_BYTES, Passage

RESULT_FILES = (
    "results.nc", "trajectory.csv", "paths.csv", "tracks.csv", "stations.csv", "landmarks.csv",
    "report.html",
)  # fmt: skip
PRIVATE = ".beamtrack"
PARTIAL = ".beamtrack-partial"

HEARTBEAT = 10.0  # s between two signs of life of a run that holds a folder
SILENCE = 120.0  # s without one until another host's run counts as dead; NFS caches for 60 s
CLAIM_ATTEMPTS = 4  # two runs that start in the same instant both step back, and try again


@contextmanager
def replace_atomically(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary path to write, which becomes `path` in one step if the block succeeds."""
    path = Path(path)
    temporary = path.with_name(f".{path.name[:100]}.{secrets.token_hex(6)}{PARTIAL}")
    try:
        yield temporary
        _flush(temporary, os.O_RDWR)
        os.replace(temporary, path)
        with suppress(OSError):  # not every system can open or flush a folder
            _flush(path.parent, os.O_RDONLY)
    finally:
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def replace_own(path: Path, checksum: Callable[[], int] | None = None) -> Iterator[Path]:
    """`replace_atomically` for a file that users see: it replaces only what we wrote.

    The new content is put on record beside the old before the rename, so that the file is
    recognized whichever of the two a crash leaves behind.

    Args:
        checksum: Gives the CRC-32 of what was written, which then need not be read again.
    """
    _refuse_foreign(path)
    record = _record_path(path)
    try:
        record.parent.mkdir(parents=True, exist_ok=True)
        with replace_atomically(path) as temporary:
            yield temporary
            _refuse_foreign(path)
            status, crc32 = temporary.stat(), checksum() if checksum else _checksum(temporary)
            entry = {"size": status.st_size, "modified": status.st_mtime_ns, "crc32": crc32}
            entries = [entry, *_matching_entries(path)[:1]]
            with replace_atomically(record) as draft:
                draft.write_text(json.dumps({"format_version": 1, "contents": entries}))
    except OSError as error:
        raise unwritable(path, error) from error


@contextmanager
def stream_own(path: Path) -> Iterator[Callable[[bytes], None]]:
    """`replace_own` for a file that comes in pieces: the function that appends one."""
    checksum, passage = 0, Passage()

    def append(piece: bytes) -> None:
        nonlocal checksum
        try:
            with draft.open("ab") as file:
                file.write(piece)
        except OSError as error:  # now, or another file that is under way would take the blame
            raise unwritable(path, error) from error
        checksum = zlib.crc32(piece, checksum)
        passage.passed(draft, len(piece))

    with replace_own(path, lambda: checksum) as draft:
        yield append


def check_writable(folder: str | os.PathLike[str], names: Iterable[str] = RESULT_FILES) -> None:
    """Create `folder`, and refuse it if it is read-only or one of `names` is another's file."""
    folder = Path(folder)
    for name in names:
        _refuse_foreign(folder / name)
    try:
        (folder / PRIVATE).mkdir(parents=True, exist_ok=True)
        probe = folder / f".{secrets.token_hex(6)}{PARTIAL}"
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise unwritable(folder, error) from error


def unwritable(path: Path, error: OSError) -> InputError:
    """The message for a place that cannot be written."""
    cause = os.strerror(error.errno) if error.errno else error
    return InputError(f"{path} cannot be written ({cause}): mend that, or choose another folder")


@contextmanager
def lock_folder(folder: str | os.PathLike[str]) -> Iterator[None]:
    """Hold `folder` for one run, and refuse at once if another run holds it.

    Each run leaves a claim and then looks for the claims of others, which needs no locks of the
    file system. A dead run's claim is void at once on its own host, and after `SILENCE` elsewhere.
    """
    folder = Path(folder)
    try:
        claim = _claim(folder)
    except OSError as error:
        raise unwritable(folder, error) from error
    released = threading.Event()
    threading.Thread(target=_beat, args=(claim, released), daemon=True).start()
    try:
        for name in RESULT_FILES:
            for leftover in folder.glob(f".{glob.escape(name)}.*{PARTIAL}"):
                leftover.unlink(missing_ok=True)
        yield
    finally:
        released.set()
        with suppress(OSError):
            claim.unlink()


def _flush(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _record_path(path: Path) -> Path:
    return path.parent / PRIVATE / "written" / f"{path.name}.json"


def _checksum(path: Path) -> int:
    checksum, passage = 0, Passage()
    with path.open("rb") as file:
        while piece := file.read(KEPT_BYTES):
            checksum = zlib.crc32(piece, checksum)
            passage.passed(path, len(piece))
    return checksum


def _matching_entries(path: Path) -> list[dict[str, int]]:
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


def _host() -> str:
    """A name for the set of processes that this one can see; containers have their own."""
    namespace = ""
    with suppress(OSError):
        namespace = os.readlink("/proc/self/ns/pid")
    return f"{socket.gethostname()} {namespace}"


def _claim(folder: Path) -> Path:
    claims = folder / PRIVATE / "claims"
    claims.mkdir(parents=True, exist_ok=True)
    claim = claims / f"{secrets.token_hex(8)}.json"
    holder = {"host": _host(), "pid": os.getpid(), "started": psutil.Process().create_time()}
    for _ in range(CLAIM_ATTEMPTS):
        with replace_atomically(claim) as draft:
            draft.write_text(json.dumps(holder))
        now = claim.stat().st_mtime  # the file server's clock, which every host shares
        others = (_live_holder(other, now) for other in claims.glob("*.json") if other != claim)
        rival = next(filter(None, others), None)
        if rival is None:
            return claim
        claim.unlink()
        time.sleep(secrets.randbelow(50) / 1000)
    assert rival is not None
    raise InputError(
        f"{folder} is in use by another run (process {rival['pid']} on "
        f"{rival['host'].split()[0]}): wait for it, or choose another folder. "
        f"A run that died on another host lets go after {SILENCE:.0f} s"
    )


def _live_holder(claim: Path, now: float) -> dict[str, Any] | None:
    """Who holds `claim`, or None if nobody does any more; a void claim is removed."""
    with suppress(FileNotFoundError, ValueError, psutil.NoSuchProcess):
        holder = json.loads(claim.read_text())
        heard = now - claim.stat().st_mtime < SILENCE
        if holder["host"] == _host():
            process = psutil.Process(holder["pid"])
            same = heard or abs(process.create_time() - holder["started"]) < HEARTBEAT
            heard = same and process.status() != psutil.STATUS_ZOMBIE
        if heard:
            return holder
    claim.unlink(missing_ok=True)
    return None


def _beat(claim: Path, released: threading.Event) -> None:
    while not released.wait(HEARTBEAT):
        with suppress(OSError):
            os.utime(claim)
