"""A file's snapshots one at a time, in bounded memory, reading no storage chunk twice."""

import math
import tempfile
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from dataclasses import replace
from itertools import groupby, product
from pathlib import Path

import h5py

from beamtrack.pipeline.dtypes import ComplexArray
from beamtrack.pipeline.errors import InputError

from ..formats import open_store
from .named_arrays import Entry
from .part import Part

BATCH_BYTES = 16 << 20  # read at a time where the chunks allow; more only spills the caches
MEMORY_BYTES = 192 << 20  # chunks that span more snapshots than this are unpacked on disk


def stream_snapshots(part: Part, *runs: range) -> Iterator[ComplexArray | InputError]:
    """Runs of a file's snapshots. In place of one whose storage is damaged comes the cause."""
    size = math.prod(part.shape) * part.dtype.itemsize
    batches = [batch for rows in runs for batch in _batches(rows, part.chunk, size)]
    chunked = part.stored and part.chunk > 1
    large = [chunked and len(b) > 1 and len(b) * size > MEMORY_BYTES for b in batches]
    done = 0
    with suppress(InputError):  # the batch is then read again, to find what is sound in it
        for snapshots in () if any(large) else part.batches(batches):
            yield from snapshots
            done += 1
    for batch, unpacked in zip(batches[done:], large[done:], strict=True):
        yield from _through_disk(part, batch) if unpacked else _read(part, batch)


def _batches(rows: range, chunk: int, size: int) -> list[range]:
    """The `rows`, of `size` bytes each, cut where storage chunks end."""
    span = chunk * max(BATCH_BYTES * rows.step // (size * chunk), 1)
    groups = (list(members) for _, members in groupby(rows, lambda row: row // span))
    return [range(group[0], group[-1] + 1, rows.step) for group in groups]


def _read(part: Part, rows: range) -> Iterator[ComplexArray | InputError]:
    try:
        snapshots = part.read(rows.start, rows.stop, rows.step)
    except InputError as error:
        with open_store(part.path) if part.stored else nullcontext():  # a lost file ends the run
            cause = error
    else:
        yield from snapshots
        return
    if rows[0] // part.chunk == rows[-1] // part.chunk:
        yield from [cause] * len(rows)
    else:
        yield from _read(part, rows[: len(rows) // 2])
        yield from _read(part, rows[len(rows) // 2 :])


def _through_disk(part: Part, rows: range) -> Iterator[ComplexArray | InputError]:
    """Unpack the rows into a temporary file, and read them from there."""
    axis = part.arrangement.stored.index(("snapshot",))
    shape = (*part.stored_shape[:axis], len(rows), *part.stored_shape[axis + 1 :])
    names = tuple(str(place) for place in range(len(part.datasets)))
    with tempfile.TemporaryDirectory(prefix="beamtrack-") as folder:
        path = Path(folder) / "unpacked.h5"
        with open_store(part.path, part.column_major) as store:
            try:
                with h5py.File(path, "w", locking=False) as target:
                    for name, original in zip(names, part.datasets, strict=True):
                        entry = part.entry(store, part.path, original)
                        _copy(entry, axis, rows, target.create_dataset(name, shape, entry.dtype))
            except OSError as error:
                raise InputError(
                    f"its chunks span {part.chunk} snapshots, and unpacking them in {folder} "
                    f"failed ({error}): set TMPDIR to a folder with room, or copy the file again"
                ) from error
        unpacked = replace(part, path=path, snapshots=len(rows), chunk=1, datasets=names)
        unpacked = replace(unpacked, stored_shape=shape, column_major=False, stack=None)
        yield from stream_snapshots(unpacked, range(len(rows)))


def _copy(entry: Entry, axis: int, rows: range, target: h5py.Dataset) -> None:
    """Copy the `rows` of `axis` in slabs of whole chunks, as long as fit, last axes first."""
    slab = list(entry.chunks or target.shape)
    slab[axis] = len(rows)
    for other in reversed(range(len(slab))):
        fits = MEMORY_BYTES // 2 // (math.prod(slab) * entry.dtype.itemsize)
        slab[other] = min(slab[other] * max(fits, 1), target.shape[other])
    edges = (range(0, size, step) for size, step in zip(target.shape, slab, strict=True))
    for corner in product(*edges):
        here = [slice(start, start + step) for start, step in zip(corner, slab, strict=True)]
        there = [*here[:axis], slice(rows.start, rows.stop, rows.step), *here[axis + 1 :]]
        target[tuple(here)] = entry.fetch(tuple(there))
