"""Variables of an HDF5 file that are read only when, and as far as, they are asked for."""

import math
import os
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

from beamtrack.pipeline.errors import InputError

from .page_cache import Passage

TEXT_ROWS = 1 << 14  # read at a time, since each is a Python object at first


class OpenFile:
    """A file held open, so that it outlives its name. A copy in another process opens it anew."""

    passage: Passage | None = None

    def __init__(self, path: Path, stamp: tuple[int, int] | None = None) -> None:
        self.path, self.stream, self.lock = path.absolute(), path.open("rb"), threading.Lock()
        self.close = weakref.finalize(self, self.stream.close)
        status = os.fstat(self.stream.fileno())
        self.stamp = status.st_size, status.st_mtime_ns
        if stamp not in (None, self.stamp):
            raise InputError(f"{path} has been replaced since it was opened: open it again")

    def __reduce__(self) -> tuple[Any, ...]:
        return OpenFile, (self.path, self.stamp)

    @contextmanager
    def hdf5(self) -> Iterator[h5py.File]:
        """The file through h5py, for one thread at a time."""
        with self.lock, h5py.File(self.stream, "r") as file:
            yield file


def lazy_values(source: OpenFile, item: h5py.Dataset) -> Any:
    """What xarray takes in place of the values of `item`. Text comes as objects."""
    lazy: Any = indexing.LazilyIndexedArray(_Stored(source, item))
    return indexing.CopyOnWriteArray(lazy)


class _Stored(BackendArray):
    def __init__(self, source: OpenFile, item: h5py.Dataset) -> None:
        self.source, self.name, self.shape = source, item.name, item.shape
        self.dtype = np.dtype(object if item.dtype == object else item.dtype)
        self.offset = item.id.get_offset()

    def __deepcopy__(self, memo: object) -> "_Stored":
        return self

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._select)

    def _select(self, key: tuple[int | slice, ...]) -> Any:
        rows = range(self.shape[0])[key[0]]
        if isinstance(rows, int):
            return self._rows(rows, rows + 1)[(0, *key[1:], ...)]
        stop = rows[-1] + 1 if rows else rows.start
        return self._rows(rows.start, stop)[(slice(None, None, rows.step), *key[1:])]

    def _rows(self, start: int, stop: int) -> Any:
        if start == stop:
            return np.empty((0, *self.shape[1:]), self.dtype)
        if self.dtype == object:
            words, codes = self._text
            return words[codes[start:stop]]
        if self.offset is None:  # compressed or cut into chunks by another program
            with self.source.hdf5() as file:
                return file[self.name][start:stop]
        values = np.empty((stop - start, *self.shape[1:]), self.dtype)
        with self.source.lock:
            self.source.stream.seek(
                self.offset + start * values.itemsize * math.prod(self.shape[1:])
            )
            self.source.stream.readinto(values.reshape(-1).view(np.uint8).data)
        if self.source.passage is not None:
            self.source.passage.passed(self.source.path, values.nbytes)
        return values

    @cached_property
    def _text(self) -> tuple[Any, Any]:
        """The few distinct words, and each entry's place among them: HDF5 is slow to read text."""
        places: dict[bytes, int] = {}
        pieces = []
        with self.source.hdf5() as file:
            for start in range(0, self.shape[0], TEXT_ROWS):
                raw = file[self.name][start : start + TEXT_ROWS].ravel().tolist()
                for word in set(raw):
                    places.setdefault(word, len(places))
                pieces.append(np.fromiter(map(places.get, raw), np.min_scalar_type(len(places))))
        words = np.array([word.decode(errors="replace") for word in places], object)
        return words, np.concatenate(pieces).reshape(self.shape)
