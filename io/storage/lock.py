"""One run at a time in a folder."""

import glob
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from beamtrack.pipeline.errors import InputError

from .atomic import PARTIAL, writing
from .ownership import PRIVATE, check_writable


@contextmanager
def lock_folder(folder: Path, names: Collection[str]) -> Iterator[None]:
    """Hold `folder` for a run that will write the files `names`, or refuse it at once.

    The lock is the operating system's, so a run that is killed lets go.
    """
    check_writable(folder, ())
    with writing(folder):
        try:
            held = FileLock(folder / PRIVATE / "lock").acquire(blocking=False)
        except Timeout:
            raise InputError(
                f"{folder} is in use by another run: wait for it, or choose another folder"
            ) from None
    with held:
        check_writable(folder, names)
        for name in names:
            for leftover in folder.glob(f".{glob.escape(name)}.*{PARTIAL}"):
                leftover.unlink(missing_ok=True)
        yield
