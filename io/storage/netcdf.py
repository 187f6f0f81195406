"""A flat xarray Dataset as a netCDF-4 file, and back.

netCDF-4 is HDF5 with dimension scales, and xarray reads ours with either engine. They are written
and read here by h5py's low-level calls, since those engines take 0.2 s and 0.6 s for the 250 small
variables of a result, and cannot be given one piece after another.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import xarray as xr
from h5py import h5a, h5d, h5ds, h5p, h5s, h5t
from xarray.core import indexing

PIECE_BYTES = 1 << 25  # of one variable in memory at a time
BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable."  # the format's own marker
SCALE_ATTRIBUTES = ("CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST", "_NC", "_Netcdf4")
TEXT, TIMELESS = h5py.string_dtype(), h5p.create(h5p.DATASET_CREATE)
TIMELESS.set_obj_track_times(False)  # the same results are then the same bytes

_type = lru_cache(partial(h5t.py_create, logical=True))
_space = lru_cache(h5s.create_simple)


@contextmanager
def hdf5_file(path: Path, mode: str) -> Iterator[h5py.File]:
    """To write, through a Python file: a full disk is then an ordinary OSError, and no crash."""
    with path.open(f"{mode[0]}+b") as stream, h5py.File(stream, mode, track_order=True) as file:
        yield file


def variable_of(name: str, dimensions: tuple[str, ...], values: Any, about: Any) -> xr.Variable:
    """Left to check the values or to make an index, xarray would spend a second to import Dask."""
    if dimensions == (name,):
        return xr.IndexVariable(name, pd.Index(np.asarray(values)), about)
    return xr.Variable(dimensions, values, about, fastpath=True)


def read_netcdf(path: Path, *, lazy: bool) -> xr.Dataset:
    """The file's contents; if `lazy`, read when they are asked for, until `close`."""
    dataset = _contents(manager := xr.backends.CachingFileManager(h5py.File, path, mode="r"), lazy)
    dataset.set_close(manager.close)
    if not lazy:
        dataset.close()
    return dataset


def write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    """Store `dataset`, whose variables hold real numbers or text."""
    labels = {k: dataset.variables[k].dims for k in dataset.coords.keys() - dataset.dims}
    with hdf5_file(path, "w") as file:
        writer = Writer(file, dataset.sizes, labels)
        writer.describe(dataset.attrs)
        writer.append(dataset.variables)


class Writer:
    """Fills a new file piece by piece.

    Args:
        file: Open for writing.
        sizes: Of the dimensions that come in pieces.
        labels: The dimensions of each coordinate that is no dimension's own.
    """

    def __init__(self, file: h5py.File, sizes: Mapping[Any, int], labels: dict[Any, Any]) -> None:
        self._file, self._root, self._sizes, self._labels = file, file.id, sizes, labels
        self._stored: dict[Any, Any] = {}
        self._filled: dict[Any, int] = {}

    def describe(self, attributes: Mapping[Any, Any]) -> None:
        """Add attributes to the file."""
        for name in attributes:
            if h5a.exists(self._root, name.encode()):
                h5a.delete(self._root, name.encode())
        _write_attributes(self._root, attributes)

    def append(self, variables: Mapping[Any, xr.Variable]) -> None:
        """The next rows of some variables. A dimension's own must not come after its first use."""
        for name in sorted(variables, key=lambda name: variables[name].dims != (name,)):
            variable = variables[name]
            if name not in self._stored:
                self._declare(name, variable)
            if variable.nbytes <= PIECE_BYTES:
                self._write(name, variable.values)
                continue
            step = PIECE_BYTES * len(variable) // variable.nbytes + 1
            for start in range(0, len(variable), step):
                self._write(name, variable[start : start + step].values)

    def written(self) -> xr.Dataset:
        """What the file holds so far, to be read while it is open."""
        return _contents(xr.backends.DummyFileManager(self._file), lazy=True)

    def _declare(self, name: Any, variable: xr.Variable) -> None:
        dims, shape = variable.dims, tuple(map(self._sizes.get, variable.dims, variable.shape))
        stored, attributes = self._create(name, shape, variable.dtype), variable.attrs
        labels = sorted(label for label, own in self._labels.items() if {*own} <= {*dims})
        if labels and name not in (*labels, *dims):
            attributes = attributes | {"coordinates": " ".join(labels)}
        _write_attributes(stored, attributes)
        for axis, (dimension, size) in enumerate(zip(dims, shape, strict=True)):
            if dimension not in self._stored:
                bare = self._create(dimension, (size,), np.dtype(np.int8))
                h5ds.set_scale(bare, f"{BARE_DIMENSION}{size:10d}".encode())
            if dimension == name:
                h5ds.set_scale(stored, name.encode())
            else:
                h5ds.attach_scale(stored, self._stored[dimension], axis)

    def _create(self, name: Any, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Any:
        dtype = TEXT if dtype.kind in "OUT" else dtype
        if all(shape):
            stored = h5d.create(self._root, name.encode(), _type(dtype), _space(shape), TIMELESS)
        else:  # in netCDF only an unlimited dimension can be empty
            limits = [size or None for size in shape]
            stored = self._file.create_dataset(name, shape, dtype, maxshape=limits).id
        self._stored[name], self._filled[name] = stored, 0
        return stored

    def _write(self, name: Any, values: Any) -> None:
        values = np.asarray(values, TEXT if values.dtype.kind in "OUT" else None, "C")
        kind, place = None if values.dtype.hasobject else _type(values.dtype), h5s.ALL
        if values.size and values.shape != self._stored[name].shape:
            place = self._stored[name].get_space()
            place.select_hyperslab((self._filled[name], *[0] * (values.ndim - 1)), values.shape)
            self._filled[name] += len(values)
        if values.size:
            self._stored[name].write(_space(values.shape), place, values, kind)


class _OnDisk(xr.backends.BackendArray):
    """A variable that is read in parts. It can be sent to another process."""

    def __init__(self, manager: Any, stored: h5py.Dataset) -> None:
        self.manager, self.name, self.shape = manager, stored.name, stored.shape
        self.dtype = np.dtype(stored.dtype.str)

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.OUTER_1VECTOR
        return indexing.explicit_indexing_adapter(key, self.shape, support, self.read)

    def read(self, key: Any) -> Any:
        values = np.asarray(self.manager.acquire()[self.name][key], self.dtype)
        if not self.dtype.hasobject:
            return values
        places, words = pd.factorize(values.ravel())  # millions of rows share a few
        return np.array([word.decode() for word in words], object)[places].reshape(values.shape)


def _contents(manager: Any, lazy: bool) -> xr.Dataset:
    file, variables, labels = manager.acquire(), {}, set()
    items = dict(file.items())
    scales = {item.id: name for name, item in items.items() if h5ds.is_scale(item.id)}
    for name, item in items.items():
        if item.id in scales and BARE_DIMENSION.encode() in (h5ds.get_scale_name(item.id) or b""):
            continue
        attached = (h5ds.iterate(item.id, axis, scales.get) for axis in range(item.ndim))
        dimensions = (name,) if item.id in scales else tuple(attached)
        stored, attributes = _OnDisk(manager, item), _read_attributes(item)
        labels.update(attributes.pop("coordinates", "").split())
        attributes.pop("_FillValue", None)  # xarray's own writer marks NaN so
        values: Any = indexing.LazilyIndexedArray(stored) if lazy else stored.read(())
        values = values.astype(str) if stored.dtype.hasobject and not lazy else values
        variables[name] = variable_of(name, dimensions, values, attributes)
    return xr.Dataset(variables, attrs=_read_attributes(file)).set_coords(labels & {*variables})


def _read_attributes(item: h5py.HLObject) -> dict[str, Any]:
    found, stored = {}, item.attrs
    for name in (name for name in stored if not name.startswith(SCALE_ATTRIBUTES)):
        value = "" if isinstance(value := stored[name], h5py.Empty) else value
        value = value[0] if np.shape(value) == (1,) else value
        found[name] = value.decode() if isinstance(value, bytes) else value
    return found


def _write_attributes(item: Any, attributes: Mapping[Any, Any]) -> None:
    for name, value in attributes.items():
        if not isinstance(value, str):
            h5py.HLObject(item).attrs[name] = value
        elif value.isascii() and 0 < len(value) < 1000:  # netCDF's classic text, known to all
            kind = _type((text := np.array(value, "S")).dtype)
            h5a.create(item, name.encode(), kind, _space(())).write(text, kind)
        else:
            clean = value.encode(errors="backslashreplace").decode().replace("\0", "")
            h5py.HLObject(item).attrs[name] = clean
