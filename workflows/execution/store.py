"""Finished work on disk, each piece under a name that says exactly what it was computed from."""

import threading
import zlib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import DecodeError, msgpack
from xxhash import xxh3_128

from beamtrack.io.results.columns import Columns
from beamtrack.io.storage.atomic import PARTIAL, writing
from beamtrack.io.storage.ownership import PRIVATE
from beamtrack.pipeline.errors import InputError

SUFFIX, CHECKSUM_BYTES = ".piece", 4
_DECODER = msgpack.Decoder(dict[str, tuple[str, list[int], memoryview]])
DAMAGE = (OSError, ValueError, DecodeError)


class Store:
    """One stage's pieces in a results folder, as files that tasks make and the client keeps.

    It is a cache: a piece that a crash damaged fails its checksum, and is computed again. So
    nothing here waits for the disk.
    """

    def __init__(self, folder: Path, stage: str) -> None:
        self.folder = folder / PRIVATE / stage
        with writing(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)

    def has(self, key: str) -> bool:
        """Whether a whole piece is stored under `key`."""
        try:
            unpack(self._path(key).read_bytes(), SUFFIX)  # which begins no name
        except DAMAGE:
            return False
        return True

    def save(self, key: str, packed: bytes) -> None:
        """Store what `pack` made, atomically."""
        with writing(self.folder):
            (draft := self.folder / f"{threading.current_thread().name}{PARTIAL}").write_bytes(
                packed
            )
            draft.replace(self._path(key))

    def packed(self, key: str) -> bytes:
        """A piece as it is stored, for a task."""
        with self._reading():
            return self._path(key).read_bytes()

    def load(self, key: str, *prefixes: str) -> Columns:
        """A piece's arrays: all, or those whose names begin with one of `prefixes`."""
        with self._reading():
            return unpack(self._path(key).read_bytes(), *prefixes)

    def names(self) -> list[str]:
        """The names of all pieces, whole or not."""
        return [path.stem for path in self.folder.glob(f"*{SUFFIX}")]

    def keep_only(self, keys: Collection[str]) -> None:
        """Delete the pieces of other runs."""
        for key in set(self.names()).difference(keys):
            with suppress(OSError):
                self._path(key).unlink()

    def _path(self, key: str) -> Path:
        return self.folder / f"{key}{SUFFIX}"

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except DAMAGE as error:
            raise InputError(
                f"{self.folder} was changed during the run ({error}): give the same command again"
            ) from error


def pack(arrays: Mapping[str, Any]) -> bytes:
    """Named arrays as MessagePack behind a checksum. An .npz file takes many times as long."""
    plain = {name: np.asarray(values) for name, values in arrays.items()}
    body = msgpack.encode({k: (v.dtype.str, v.shape, v.tobytes()) for k, v in plain.items()})
    return _checksum(body) + body


def unpack(packed: bytes, *prefixes: str) -> Columns:
    """The arrays that `pack` took: all, or those whose names begin with one of `prefixes`."""
    if _checksum(body := memoryview(packed)[CHECKSUM_BYTES:]) != packed[:CHECKSUM_BYTES]:
        raise ValueError("a piece fails its checksum")
    return {
        name: np.frombuffer(values, dtype).reshape(shape).copy()
        for name, (dtype, shape, values) in _DECODER.decode(body).items()
        if name.startswith(prefixes or "")
    }


def _checksum(body: bytes | memoryview) -> bytes:
    return zlib.crc32(body).to_bytes(CHECKSUM_BYTES)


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
