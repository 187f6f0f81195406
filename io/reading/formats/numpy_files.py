"""NumPy's .npy and .npz files. Arrays of Python objects are pickles, and are never opened."""

import struct
import zipfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from math import prod
from pathlib import Path
from threading import Lock
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from beamtrack.pipeline.errors import InputError

from ..containers.named_arrays import Entry, Selection, Store, names_below
from . import DAMAGED, Format

SLAB_BYTES = 16 << 20  # of a compressed array that are unpacked at a time
LOCAL_HEADER = struct.Struct("<26xHH")  # of a ZIP member: ends with the lengths of what follows it
FAULTS = (
    OSError,
    EOFError,
    ValueError,
    SyntaxError,
    TokenError,
    NotImplementedError,
    zipfile.BadZipFile,
    zlib.error,
)


class _NumpyStore(Store):
    """The one array of a .npy file is called `channel`."""

    format = "NumPy"

    def __init__(self, path: Path) -> None:
        self._path = path
        self._members: dict[str, zipfile.ZipInfo | None] = {"channel": None}
        self._found: dict[str, Entry] = {}
        with path.open("rb") as file:
            if file.read(len(npy.MAGIC_PREFIX)) == npy.MAGIC_PREFIX:
                return
        try:
            with zipfile.ZipFile(path) as archive:
                held = [info for info in archive.infolist() if info.filename.endswith(".npy")]
        except FAULTS as error:
            raise InputError(DAMAGED.format(error)) from None
        self._members = {info.filename.removesuffix(".npy"): info for info in held}

    def children(self, name: str) -> list[str]:
        return names_below(self._members, name)

    def find(self, name: str) -> Entry | None:
        if (name := name.strip("/")) in self._members and name not in self._found:
            try:
                self._found[name] = self._entry(name, self._members[name])
            except FAULTS as error:
                if isinstance(error, InputError):
                    raise
                raise InputError(DAMAGED.format(f"in '{name}': {error}")) from None
        return self._found.get(name)

    def _open(self, member: zipfile.ZipInfo | None) -> IO[bytes]:
        if member is None:
            return self._path.open("rb")
        with zipfile.ZipFile(self._path) as archive:  # the member keeps the file open
            file: Any = archive.open(member)
        file.MAX_SEEK_READ = SLAB_BYTES // 16  # a seek unpacks what it skips, this much at a time
        return file

    def _entry(self, name: str, member: zipfile.ZipInfo | None) -> Entry:
        with self._open(member) as file:
            read = (
                npy.read_array_header_1_0
                if npy.read_magic(file) == (1, 0)
                else npy.read_array_header_2_0
            )
            (shape, fortran, dtype), start = read(file), file.tell()
        if dtype.hasobject:
            raise InputError(
                f"'{name}' holds pickled Python objects, and opening those can run code: save "
                "plain arrays, as in numpy.savez(file, channel=..., frequency=...)"
            )
        size = self._path.stat().st_size if member is None else member.file_size
        if size < start + prod(shape) * dtype.itemsize:
            raise EOFError(f"it has {size} bytes, too few for {shape} {dtype}")
        stored = shape[::-1] if fortran else shape
        if member is None or member.compress_type == zipfile.ZIP_STORED:
            fetch = _mapped(self._path, start + self._offset(member), stored, dtype)
        else:
            fetch = _Unpacker(lambda: self._open(member), start, stored, dtype).fetch
        entry = Entry(name=name, shape=shape, dtype=dtype, fetch=fetch)
        return (
            replace(entry, fetch=lambda selection: fetch(selection[::-1]).T) if fortran else entry
        )

    def _offset(self, member: zipfile.ZipInfo | None) -> int:
        if member is None:
            return 0
        with self._path.open("rb") as file:
            file.seek(member.header_offset)
            lengths = LOCAL_HEADER.unpack(file.read(LOCAL_HEADER.size))
        return member.header_offset + LOCAL_HEADER.size + sum(lengths)


def _mapped(
    path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype[Any]
) -> Callable[[Selection], NDArray[Any]]:
    """Mapped for one read at a time, so that the pages do not stay with the process."""

    def fetch(selection: Selection) -> NDArray[Any]:
        if not prod(shape) * dtype.itemsize:
            return np.zeros(shape, dtype)[selection]
        return np.array(
            np.memmap(path, dtype, "r", offset, (prod(shape),)).reshape(shape)[selection]
        )

    return fetch


class _Unpacker:
    """A compressed array. It can only be read forwards, so it stays open between the blocks."""

    def __init__(
        self,
        opener: Callable[[], IO[bytes]],
        start: int,
        shape: tuple[int, ...],
        dtype: np.dtype[Any],
    ) -> None:
        self._opener, self._start, self._shape, self._dtype = opener, start, shape, dtype
        self._file: IO[bytes] | None = None
        self._lock = Lock()

    def fetch(self, selection: Selection) -> NDArray[Any]:
        shape = self._shape or (1,)
        rows, size = range(shape[0])[selection[0] if selection else slice(None)], prod(shape[1:])
        most = max(SLAB_BYTES // max(size * self._dtype.itemsize * rows.step, 1), 1)
        inner = np.broadcast_to(0, shape[1:])[selection[1:]].shape
        values = np.empty((len(rows), *inner), self._dtype)
        with self._lock:
            for first in range(0, len(rows) if values.nbytes else 0, most):
                slab = rows[first : first + most]
                data = self._read(slab[0] * size, (slab[-1] + 1 - slab[0]) * size)
                values[first : first + most] = data.reshape(-1, *shape[1:])[
                    :: rows.step, *selection[1:]
                ]
            if rows and rows[-1] == shape[0] - 1:
                self._close()
        return values.reshape(values.shape if self._shape else ())

    def _read(self, first: int, count: int) -> NDArray[Any]:
        try:
            self._file = self._file or self._opener()
            self._file.seek(self._start + first * self._dtype.itemsize)
            return np.frombuffer(self._file.read(count * self._dtype.itemsize), self._dtype, count)
        except FAULTS as error:
            self._close()
            raise OSError(error) from None

    def _close(self) -> None:
        with suppress(*FAULTS):
            if self._file is not None:
                self._file.close()
        self._file = None

    __del__ = _close


def _recognize(path: Path, head: bytes) -> bool:
    packed = head.startswith(b"PK") and (path.suffix.lower() == ".npz" or b".npy" in head)
    return packed or head.startswith(npy.MAGIC_PREFIX)


FORMAT = Format(
    name="NumPy", suffixes=(".npy", ".npz"), open=_NumpyStore, recognize=_recognize, keep=True
)
