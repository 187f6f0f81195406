"""Make sure that a cluster's workers have our code and can see the campaign."""

import hashlib
import importlib
import os
import sys
from collections.abc import Callable, Sequence
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from beamtrack.pipeline.errors import InputError

if TYPE_CHECKING:
    from distributed import Client

Result = TypeVar("Result")

WAIT_SECONDS = 3600  # for a first worker; a batch queue can be slow
PROBED_FILES = 64  # of a campaign's files, evenly spread; the tasks meet the rest
AFTER_ESTIMATION = ("tracking", "positioning")  # a new tracker leaves the estimates as they are


@cache
def release() -> str:
    """The version, and a digest of the code that reads and estimates: checkouts share a version."""
    digest = hashlib.sha256()
    for package in ("beamtrack.pipeline", "beamtrack.io.reading"):
        root = Path(importlib.import_module(package).__path__[0])
        for path in sorted(root.rglob("*.py"), key=Path.as_posix):
            if path.relative_to(root).parts[0] not in AFTER_ESTIMATION:
                digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{version('beamtrack')}+{digest.hexdigest()[:12]}"


def checked_call(expected: str, task: Callable[[], Result]) -> Result:
    """Run a task, unless this worker, which may have joined late, has other code."""
    if release() != expected:
        raise InputError(_other_release("a worker", release(), expected))
    return task()


def check_workers(client: "Client", files: Sequence[Path]) -> None:
    """Refuse a cluster on which a worker has another beamtrack, or none, or lacks a file."""
    if not client.nthreads():
        print("Waiting for the cluster's first worker...", file=sys.stderr, flush=True)
        try:
            client.wait_for_workers(1, timeout=WAIT_SECONDS)
        except TimeoutError as error:
            raise InputError("the cluster has no workers: start some, and run again") from error
    probed = [str(path) for path in files[:: max(len(files) // PROBED_FILES, 1)]]

    # Defined here so that it travels as code, to a worker that may not have this module.
    def probe(paths: list[str]) -> tuple[str, list[int | None]]:
        sizes: list[int | None] = []
        for path in paths:
            sizes.append(os.path.getsize(path) if os.access(path, os.R_OK) else None)
        try:
            return importlib.import_module("beamtrack.workflows.preflight").release(), sizes
        except ImportError as error:
            return f"missing or broken ({error})", sizes

    for worker, (theirs, sizes) in client.run(probe, probed).items():
        if theirs != release():
            raise InputError(_other_release(f"the worker {worker}", theirs, release()))
        for path, size in zip(probed, sizes, strict=True):
            if size != os.path.getsize(path):
                cause = "cannot read it" if size is None else "sees another file there"
                raise InputError(
                    f"{path}: the worker {worker} {cause}: "
                    "put the campaign where every worker finds it under the same path"
                )


def _other_release(worker: str, theirs: str, ours: str) -> str:
    return f"beamtrack is {theirs} on {worker} and {ours} here: install the same version on both"
