"""NumPy's .npy and .npz files. Arrays of Python objects are pickles, and are never opened."""

import struct
import zipfile
from functools import partial
from math import prod
from pathlib import Path
from threading import Lock
from tokenize import TokenError
from typing import IO, Any, TypeAlias
from weakref import finalize

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from beamtrack.pipeline.errors import InputError

from ..containers.named_arrays import Entry, Selection, Store, names_below
from ..messages import malformed
from ..text import read_bytes
from . import DAMAGED, Format

SLAB_BYTES = 1 << 20  # of a compressed array that are unpacked at a time
LOCAL_HEADER = struct.Struct("<26xHH")  # of a ZIP member: ends with the lengths of what follows it

Shape: TypeAlias = tuple[int, ...]


class _NumpyStore(Store):
    """The one array of a .npy file is called `channel`."""

    format = "NumPy"

    def __init__(self, path: Path) -> None:
        self._path, self._lock = path, Lock()
        self._members: dict[str, zipfile.ZipInfo | None] = {"channel": None}
        self._found: dict[str, Entry] = {}
        if read_bytes(path, 2) == b"PK":
            with malformed(DAMAGED), zipfile.ZipFile(path) as archive:
                held = [info for info in archive.infolist() if info.filename.endswith(".npy")]
            self._members = {info.filename.removesuffix(".npy"): info for info in held}
            if len(self._members) < len(held):
                raise InputError("it holds several arrays under one name: join them, and save once")

    def children(self, name: str) -> list[str]:
        return names_below(self._members, name)

    def find(self, name: str) -> Entry | None:
        if (name := name.strip("/")) in self._members and name not in self._found:
            with malformed(DAMAGED, TokenError):
                self._found[name] = self._entry(name, self._members[name])
        return self._found.get(name)

    def _entry(self, name: str, member: zipfile.ZipInfo | None) -> Entry:
        # A compressed array can only be read forwards, so it stays open between the blocks.
        finalize(self, (file := self._open(member)).close)
        first = npy.read_magic(file) == (1, 0)
        read = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
        (shape, fortran, dtype), start = read(file), file.tell()
        if dtype.hasobject:
            raise InputError(
                f"'{name}' holds pickled Python objects, and opening those can run code: save "
                "plain arrays, as in numpy.savez(file, channel=..., frequency=...)"
            )
        size = member.file_size if member else self._path.stat().st_size
        if (spare := size - start - prod(shape) * dtype.itemsize) < 0:
            raise EOFError(f"'{name}' has {size} bytes, too few for {shape} {dtype}")
        if spare:
            raise InputError(
                f"{spare:,} bytes follow the array '{name}' of shape {shape}: if several arrays "
                "were saved one after another, join them and save once, or give each a file"
            )
        stored = shape[::-1] if fortran else shape
        if member and member.compress_type != zipfile.ZIP_STORED:
            file.MAX_SEEK_READ = SLAB_BYTES  # a seek unpacks what it skips, this much at a time
            values = partial(self._unpacked, file, start, stored, dtype)
        else:
            file.close()
            values = partial(self._mapped, start + self._offset(member), stored, dtype)

        def fetch(selection: Selection) -> NDArray[Any]:
            if not prod(shape) * dtype.itemsize:
                return np.zeros(shape, dtype)[selection]
            return values(selection[::-1]).T if fortran else values(selection)

        return Entry(name=name, shape=shape, dtype=dtype, fetch=fetch)

    def _open(self, member: zipfile.ZipInfo | None) -> Any:
        return zipfile.ZipFile(self._path).open(member) if member else self._path.open("rb")

    def _offset(self, member: zipfile.ZipInfo | None) -> int:
        if member is None:
            return 0
        with self._path.open("rb") as file:
            file.seek(member.header_offset)
            lengths = LOCAL_HEADER.unpack(file.read(LOCAL_HEADER.size))
        return member.header_offset + LOCAL_HEADER.size + sum(lengths)

    def _mapped(self, start: int, shape: Shape, dtype: Any, selection: Selection) -> NDArray[Any]:
        """Mapped for one read at a time, so that the pages do not stay with the process."""
        mapped = np.memmap(self._path, dtype, "r", start, (prod(shape),))
        return np.array(mapped.reshape(shape)[selection])

    def _unpacked(
        self, file: IO[bytes], start: int, shape: Shape, dtype: Any, selection: Selection
    ) -> NDArray[Any]:
        rows = range(shape[0] if shape else 1)[selection[0] if selection else slice(None)]
        size, slabs = prod(shape[1:]) * dtype.itemsize, []
        most = max(SLAB_BYTES // (size * rows.step), 1)
        with self._lock, malformed(DAMAGED):
            for slab in (rows[first : first + most] for first in range(0, len(rows), most)):
                file.seek(start + slab[0] * size)
                data = np.frombuffer(file.read((slab[-1] + 1 - slab[0]) * size), dtype)
                slabs.append(data.reshape(-1, *shape[1:])[:: rows.step, *selection[1:]].copy())
        return np.concatenate(slabs) if shape else slabs[0].reshape(())


def _verify(path: Path) -> None:
    if read_bytes(path, 2) == b"PK":
        with malformed(DAMAGED), zipfile.ZipFile(path) as archive:
            if name := archive.testzip():
                raise ValueError(f"'{name}' does not match its checksum")


def _recognize(path: Path, head: bytes) -> bool:
    packed = head.startswith(b"PK") and (path.suffix.lower() == ".npz" or b".npy" in head)
    return packed or head.startswith(npy.MAGIC_PREFIX)


FORMAT = Format(
    name="NumPy",
    suffixes=(".npy", ".npz"),
    open=_NumpyStore,
    recognize=_recognize,
    verify=_verify,
    keep=True,
)
