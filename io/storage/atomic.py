"""Files that appear whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from beamtrack.pipeline.errors import InputError

PARTIAL = ".beamtrack-partial"


@contextmanager
def replace_atomically(path: Path) -> Iterator[Path]:
    """A temporary path to write, which becomes `path` in one step if the block succeeds."""
    temporary = path.with_name(f".{path.name[:100]}.{secrets.token_hex(6)}{PARTIAL}")
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield temporary
            flush_to_disk(temporary)
            os.replace(temporary, path)
    finally:
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's errors into the message for a place that cannot be written."""
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise InputError(
            f"{path} cannot be written ({cause}): mend that, or choose another folder"
        ) from error


def flush_to_disk(path: Path) -> None:
    """Wait until what was written outlasts a crash, and other hosts can read it."""
    with path.open("r+b") as file:
        os.fsync(file.fileno())
