"""Finished blocks on disk, each under a name that says exactly what it was computed from."""

import hashlib
import tempfile
import zipfile
from collections.abc import Iterable, Mapping
from dataclasses import fields, is_dataclass, replace
from pathlib import Path

import numpy as np

from beamtrack.io.folder import PARTIAL, PRIVATE, replace_atomically, unwritable
from beamtrack.io.reading.containers.part import Part
from beamtrack.io.reading.containers.streaming import content_stamps
from beamtrack.io.reading.formats import file_stamp
from beamtrack.pipeline.dtypes import FloatArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.paths.table import PATH_FIELDS, QUALITIES, PathTable, join_tables

from .blocks import Block, BlockResult
from .preflight import estimation_release

COLUMNS = ("count", "status", "correlation", *PATH_FIELDS)
SPILL_BYTES = 32 << 20  # more correlations than this wait on disk for the later stages


class BlockStore:
    """The blocks of a results folder. A block is a cache: one that is damaged is computed again.

    The name of a block is a digest of the input files' sizes and times, the layout, the sounder,
    the estimation settings and our own code. So blocks of other runs are never taken for this
    run's, and stay for the day when those runs are repeated.
    """

    def __init__(self, folder: Path, parts: Iterable[Part]) -> None:
        self.folder = folder / PRIVATE / "blocks"
        self._stamps = {part.path: file_stamp(part.path) for part in parts}
        self._digests: dict[int, str] = {}
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            for leftover in self.folder.glob(f".*{PARTIAL}"):
                leftover.unlink()
        except OSError as error:
            raise unwritable(self.folder, error) from error

    def load(self, block: Block) -> BlockResult | None:
        """The stored result of `block`, if there is a whole one."""
        try:
            with np.load(self._path(block)) as file:
                table = PathTable(
                    **{name: file[name] for name in COLUMNS},
                    quality=dict(zip(QUALITIES, file["quality"], strict=True)),
                    delay_period=1 / block.sounder.subcarrier_spacing,
                )
                return BlockResult(table, file["profiles"])
        except (OSError, EOFError, KeyError, ValueError, NotImplementedError, zipfile.BadZipFile):
            return None

    def save(self, block: Block, result: BlockResult) -> None:
        """Store a block atomically, unless a failed read left holes that another try may fill."""
        for part, _ in block.pieces:
            if not part.path.exists() or file_stamp(part.path) != self._stamps[part.path]:
                raise InputError(
                    f"{part.path} changed during the run: run again once it is at rest"
                )
        if result.unreadable:
            return
        arrays = {name: getattr(result.table, name) for name in COLUMNS}
        arrays["quality"] = np.array([result.table.quality[name] for name in QUALITIES])
        try:
            with replace_atomically(self._path(block)) as path, path.open("wb") as file:
                np.savez(file, profiles=result.profiles, **arrays)
        except OSError as error:
            raise _stopped(self.folder, error) from error

    def _path(self, block: Block) -> Path:
        pieces = [(self._digest_once(part), rows) for part, rows in block.pieces]
        profiled = (-block.first % block.profile_step, block.profile_step)
        sounder = self._digest_once(block.sounder)
        key = _digest(
            [estimation_release(), pieces, profiled, sounder, block.settings, block.noise_variance]
        )
        return self.folder / f"{key}.npz"

    def _digest_once(self, shared: object) -> str:
        if id(shared) not in self._digests:
            stamps = content_stamps(shared) if isinstance(shared, Part) else None
            self._digests[id(shared)] = _digest([shared, stamps])
        return self._digests[id(shared)]


class Collector:
    """Gathers blocks in any order into one table, whose large correlations stay on disk."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._results: dict[int, BlockResult] = {}
        self._places: dict[int, tuple[int, int]] = {}
        place = None if folder is None else str(folder)
        self._heap = tempfile.SpooledTemporaryFile(SPILL_BYTES, dir=place)  # noqa: SIM115

    def add(self, index: int, result: BlockResult) -> None:
        """Take the block of this index."""
        packed = np.asarray(result.table.correlation).tobytes()
        self._places[index] = (self._heap.tell(), len(packed))
        try:
            self._heap.write(packed)
        except OSError as error:
            raise _stopped(self._folder, error) from error
        self._results[index] = replace(result, table=replace(result.table, correlation=None))

    def joined(self) -> BlockResult:
        """All blocks, in order."""
        results = [self._results[index] for index in sorted(self._results)]
        with self._heap:
            table = join_tables([result.table for result in results], self._correlation())
        profiles = np.concatenate([result.profiles for result in results if len(result.profiles)])
        causes = dict.fromkeys(cause for result in results for cause in result.unreadable)
        return BlockResult(table, profiles, tuple(causes))

    def _correlation(self) -> FloatArray:
        def packed(index: int) -> bytes:
            self._heap.seek(self._places[index][0])
            return self._heap.read(self._places[index][1])

        if self._heap.tell() <= SPILL_BYTES:
            return np.frombuffer(bytearray().join(map(packed, sorted(self._places))), np.float32)
        try:
            with tempfile.TemporaryFile(dir=self._folder) as ordered:
                ordered.writelines(map(packed, sorted(self._places)))
                ordered.flush()
                return np.memmap(ordered, np.float32, "r")
        except OSError as error:
            raise _stopped(self._folder, error) from error


def _stopped(folder: Path | None, error: OSError) -> InputError:
    return InputError(
        f"{folder or tempfile.gettempdir()} cannot be written ({error.strerror}): make room, then "
        "give the same command; finished blocks are kept"
    )


def _digest(value: object) -> str:
    digest = hashlib.sha256()

    def feed(item: object) -> None:
        if is_dataclass(item):
            feed([getattr(item, field.name) for field in fields(item)])
        elif isinstance(item, Mapping):
            feed(list(item.items()))
        elif isinstance(item, np.ndarray):
            feed([item.dtype.str, item.shape])
            digest.update(item.tobytes())
        elif isinstance(item, list | tuple):
            digest.update(f"[{len(item)}".encode())
            for member in item:
                feed(member)
        elif not isinstance(item, Path):  # a file is known by its stamp, under whatever name
            digest.update(f"{item!r},".encode())

    feed(value)
    return digest.hexdigest()[:32]
