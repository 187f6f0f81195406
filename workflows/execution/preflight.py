"""Make sure that a cluster's workers have our code and can see the campaign."""

import hashlib
import importlib
import os
from collections.abc import Iterable, Sequence
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

from beamtrack.pipeline.errors import InputError

if TYPE_CHECKING:
    from distributed import Client

PROBED_FILES = 64  # of a campaign's files, evenly spread; the tasks meet the rest
# A new reader, tracker, report or command leaves the estimates of the same values as they are.
ESTIMATION = (
    "pipeline/",
    "io/campaign/calibration_file.py",
    "io/storage/flat.py",
    "workflows/stages/",
)
AFTER_ESTIMATION = ("pipeline/tracking/", "pipeline/positioning/")


@cache
def release() -> str:
    """The version, and a digest of all the code: checkouts share a version."""
    return _with_digest(_sources().values())


@cache
def estimation_release() -> str:
    """The same for only the code that calibrates and estimates."""
    return _with_digest(
        digest
        for name, digest in _sources().items()
        if name.startswith(ESTIMATION) and not name.startswith(AFTER_ESTIMATION)
    )


@cache
def _sources() -> dict[str, bytes]:
    digests = {}
    for layer in ("pipeline", "io", "workflows"):
        root = Path(importlib.import_module(f"beamtrack.{layer}").__path__[0])
        for path in sorted(root.rglob("*.py"), key=Path.as_posix):
            text = path.read_bytes().replace(b"\r\n", b"\n")
            digests[f"{layer}/{path.relative_to(root).as_posix()}"] = hashlib.sha256(text).digest()
    return digests


def _with_digest(digests: Iterable[bytes]) -> str:
    return f"{version('beamtrack')}+{hashlib.sha256(b''.join(digests)).hexdigest()[:12]}"


def check_workers(
    client: "Client", files: Sequence[Path], folder: Path | None, workers: list[str]
) -> bool:
    """Refuse `workers` if one has another beamtrack, or none, or lacks a file.

    Returns:
        Whether all of them can write in the `folder`.
    """
    probed = [str(path) for path in files[:: max(len(files) // PROBED_FILES, 1)]]
    module, place = __name__, str(folder or "")

    # Defined here so that it travels as code, to a worker that may not have this module.
    def probe(paths: list[str]) -> tuple[str, list[int | None], bool]:
        sizes = [os.path.getsize(path) if os.access(path, os.R_OK) else None for path in paths]
        try:
            return importlib.import_module(module).release(), sizes, os.access(place, os.W_OK)
        except ImportError as error:
            return f"missing or broken ({error})", sizes, False

    # A worker that leaves just now cannot answer, and each task checks the code again.
    answers = client.run(probe, probed, workers=workers, on_error="ignore")
    for worker, (theirs, sizes, _) in answers.items():
        if theirs != release():
            raise InputError(other_release(f"the worker {worker}", theirs, release()))
        for path, size in zip(probed, sizes, strict=True):
            if size != os.path.getsize(path):
                cause = "cannot read it" if size is None else "sees another file there"
                raise InputError(
                    f"{path}: the worker {worker} {cause}: "
                    "put the campaign where every worker finds it under the same path"
                )
    return all(shares for *_, shares in answers.values())


def other_release(worker: str, theirs: str, ours: str) -> str:
    """The message for a worker whose code differs."""
    return f"beamtrack is {theirs} on {worker} and {ours} here: install the same version on both"
