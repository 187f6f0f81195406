"""Finished work on disk, each piece under a name that says exactly what it was computed from."""

import io
import os
import secrets
import shutil
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass, fields, is_dataclass
from math import prod
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import numpy as np
from msgspec import DecodeError, msgpack
from xxhash import xxh3_64_intdigest as checksum
from xxhash import xxh3_128

from beamtrack.io.results.columns import Columns
from beamtrack.io.storage.atomic import writing
from beamtrack.io.storage.ownership import PRIVATE
from beamtrack.pipeline.errors import InputError

SUFFIX, WORD = ".piece", 8  # bytes of a length or a checksum
_INDEX = msgpack.Decoder(dict[str, tuple[str, list[int], int]])  # type, shape and checksum
# While a task runs on a worker that shares the results folder: where it leaves what it packs.
OUTBOX = ContextVar[Path | None]("outbox", default=None)


@dataclass(frozen=True)
class PieceFile:
    """A piece on disk. Only a worker that does not share its folder is sent its bytes."""

    path: Path


Packed: TypeAlias = bytes | PieceFile


class Store:
    """One stage's pieces in a results folder, as files that tasks make and the client keeps.

    It is a cache: a piece that a crash damaged fails its checksums, and is computed again. So
    nothing here waits for the disk.
    """

    def __init__(self, folder: Path, stage: str) -> None:
        self.folder = folder.absolute() / PRIVATE / stage
        with writing(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)

    def has(self, key: str) -> bool:
        """Whether a whole piece is stored under `key`."""
        with suppress(InputError):
            return self.load(key) is not None
        return False

    def save(self, key: str, packed: Packed) -> None:
        """Store what `pack` made, atomically."""
        with writing(self.folder):
            draft = packed if isinstance(packed, PieceFile) else _draft(self.folder, [packed])
            shutil.move(draft.path, self.packed(key).path)

    def packed(self, key: str) -> PieceFile:
        """A piece as it is stored, for a task."""
        return PieceFile(self.folder / f"{key}{SUFFIX}")

    def load(self, key: str, *prefixes: str) -> Columns:
        """A piece's arrays: all, or those whose names begin with one of `prefixes`."""
        return unpack(self.packed(key), *prefixes)

    def names(self) -> list[str]:
        """The names of all pieces, whole or not, and of the drafts that a crash has left."""
        return [name.removesuffix(SUFFIX) for name in os.listdir(self.folder)]

    def keep_only(self, keys: Collection[str]) -> None:
        """Delete the pieces of other runs."""
        for key in set(self.names()).difference(keys):
            with suppress(OSError):
                self.packed(key).path.unlink()


def spooled(pieces: Iterable[Columns], folder: Path) -> Iterator[Columns]:
    """The same pieces, once the last has come. They wait on disk."""
    store, keys = Store(folder, "spool"), list[str]()
    for piece in pieces:
        keys.append(str(len(keys)))
        store.save(keys[-1], pack(piece))
    yield from map(store.load, keys)
    store.keep_only(())


def pack(arrays: Mapping[str, Any]) -> Packed:
    """Named arrays behind an index. An .npz file takes many times as long."""
    plain: Columns = {name: np.asarray(values, order="C") for name, values in arrays.items()}
    index = msgpack.encode({k: (v.dtype.str, v.shape, checksum(v)) for k, v in plain.items()})
    parts: list[Any] = [
        len(index).to_bytes(WORD),
        checksum(index).to_bytes(WORD),
        index,
        *plain.values(),
    ]
    if outbox := OUTBOX.get():
        with suppress(OSError):  # the client then meets the trouble, and says so
            return _draft(outbox, parts)
    return b"".join(parts)


def unpack(packed: Packed, *prefixes: str) -> Columns:
    """The arrays that `pack` took: all, or only those whose names begin with one of `prefixes`."""
    if not isinstance(packed, PieceFile):
        return _read(io.BytesIO(packed), prefixes)
    try:
        with packed.path.open("rb") as file:
            return _read(file, prefixes)
    except (OSError, ValueError, DecodeError) as error:
        raise InputError(
            f"{packed.path} was changed during the run, or a worker that joined late cannot read "
            f"it ({error}): give the same command again"
        ) from error


def _draft(folder: Path, parts: list[Any]) -> PieceFile:
    with (path := folder / f"{secrets.token_hex(8)}{SUFFIX}").open("xb") as file:
        file.writelines(parts)
    return PieceFile(path)


def _read(file: BinaryIO, prefixes: tuple[str, ...]) -> Columns:
    length, expected = int.from_bytes(file.read(WORD)), int.from_bytes(file.read(WORD))
    if checksum(index := file.read(min(length, 1 << 24))) != expected:
        raise ValueError("its index fails its checksum")
    found = Columns()
    for name, (dtype, shape, expected) in _INDEX.decode(index).items():
        if not name.startswith(prefixes or ""):
            file.seek(np.dtype(dtype).itemsize * prod(shape), io.SEEK_CUR)
            continue
        found[name] = np.empty(shape, dtype)
        file.readinto(found[name].reshape(-1).view(np.uint8))  # type: ignore[attr-defined]
        if checksum(found[name]) != expected:
            raise ValueError(f"{name} fails its checksum")
    return found


def digest(value: object) -> str:
    """A name for the contents of nested dataclasses, mappings, sequences and arrays."""
    state = xxh3_128()

    def feed(item: object) -> None:
        if is_dataclass(item):
            feed([type(item).__name__, *(getattr(item, field.name) for field in fields(item))])
        elif isinstance(item, Mapping):
            feed(list(item.items()))
        elif isinstance(item, np.ndarray):
            feed([item.dtype.str, item.shape])
            state.update(item.tobytes())
        elif isinstance(item, list | tuple):
            state.update(f"[{len(item)}".encode())
            for member in item:
                feed(member)
        else:
            state.update(f"{item!r},".encode())

    feed(value)
    return state.hexdigest()
