"""A flat xarray Dataset as a netCDF-4 file, and back.

netCDF-4 is HDF5 with dimension scales. Going to h5py directly is many times faster for a hundred
small variables than xarray's engines are, and lets a variable larger than memory pass in pieces.
"""

import mmap
from collections.abc import Iterable, Mapping
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from ..results.columns import Columns
from .lazy import OpenFile, lazy_values
from .page_cache import Passage

PIECE_BYTES = 1 << 25  # of one variable in memory at a time
SMALL_BYTES = 1 << 12  # a variable of this size is read at once, also from a lazy file
PLACEHOLDER = "placeholder"  # the key of `encoding` that marks a variable whose values come later
BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable."  # the format's own marker
BOOKKEEPING = ("CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST")


def write_netcdf(dataset: xr.Dataset, path: Path, pieces: Iterable[Columns] = ()) -> None:
    """Store `dataset`, whose variables hold real numbers or text.

    Variables marked `PLACEHOLDER` get their values from `pieces`, each of which holds the next
    rows of some of them.
    """
    labels = [name for name in dataset.coords if name not in dataset.dims]
    # Through a Python file, a full disk is an ordinary OSError and no file lock is needed.
    with path.open("w+b") as stream, h5py.File(stream, "w", track_order=True) as file:
        _write_attributes(file, dataset.attrs)
        scales = {name: _write_dimension(file, dataset, str(name)) for name in dataset.sizes}
        waiting = {}
        for name, variable in dataset.variables.items():
            if name in scales:
                continue
            stored = _write_variable(file, str(name), variable)
            if variable.encoding.get(PLACEHOLDER):
                waiting[name] = stored
            for axis, dimension in enumerate(variable.dims):
                h5py.h5ds.attach_scale(stored.id, scales[dimension].id, axis)
            own = [str(n) for n in labels if set(dataset.variables[n].dims) <= set(variable.dims)]
            if own and name not in labels:
                _write_attributes(stored, {"coordinates": " ".join(own)})
        filled, passage = dict.fromkeys(waiting, 0), Passage()
        for piece in pieces:
            for name in [name for name in waiting if len(piece.get(str(name), ()))]:
                filled[name] = _write_rows(waiting[name], filled[name], piece[str(name)])
            passage.passed(path, sum(values.nbytes for values in piece.values()))
        if short := [name for name, rows in filled.items() if rows != len(waiting[name])]:
            raise ValueError(f"the pieces do not fill {short}")


def add_attributes(path: Path, attributes: Mapping[str, Any]) -> None:
    """Give a stored file further global attributes."""
    with path.open("r+b") as stream, h5py.File(stream, "r+") as file:
        _write_attributes(file, attributes)


def read_netcdf(
    path: Path, *, lazy: bool, mapped: str = "", passage: Passage | None = None
) -> xr.Dataset:
    """The file's contents. A Python file has no HDF5 lock to clash with another library's.

    Args:
        path: The file.
        lazy: Read values when they are asked for, from the file that stays open until `close`.
        mapped: A variable that stays on disk as a memory map.
        passage: For lazy reads that need not stay in the system's cache.
    """
    source = OpenFile(path)
    source.passage = passage
    with source.hdf5() as file:
        stored = {name: item for name, item in file.items() if isinstance(item, h5py.Dataset)}
        scales = {item.id: name for name, item in stored.items() if item.is_scale}
        variables, labels = {}, set()
        for name, item in stored.items():
            if item.id not in scales:
                dimensions = [scales[axis[0].id] for axis in item.dims]
            elif _text(item.attrs.get("NAME", "")).startswith(BARE_DIMENSION):
                continue
            else:
                dimensions = [name]
            attributes = read_attributes(item)
            labels.update(attributes.pop("coordinates", "").split())
            if name == mapped and (offset := item.id.get_offset()) is not None:
                values = np.memmap(source.stream, item.dtype, "r", offset, item.shape)
            elif lazy and item.nbytes > SMALL_BYTES and name not in (*dimensions, *labels):
                values = lazy_values(source, item)
            else:
                values = item.asstr()[()].astype(str) if item.dtype == object else item[()]
            variables[name] = xr.Variable(dimensions, values, attributes, fastpath=bool(item.ndim))
        dataset = xr.Dataset(variables, attrs=read_attributes(file))
    dataset = dataset.set_coords(labels & set(variables))
    if lazy:
        dataset.set_close(source.close)
    else:
        source.close()
    return dataset


def read_attributes(item: h5py.HLObject) -> dict[str, Any]:
    """The attributes that netCDF shows its users."""
    names = [name for name in item.attrs if name not in BOOKKEEPING and not name.startswith("_")]
    return {name: _text(item.attrs[name]) for name in names}


def _text(value: Any) -> Any:
    if isinstance(value, h5py.Empty):
        return ""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.ravel()[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _write_dimension(file: h5py.File, dataset: xr.Dataset, name: str) -> h5py.Dataset:
    size = dataset.sizes[name]
    if name in dataset.variables:
        scale = _write_variable(file, name, dataset.variables[name])
        scale.make_scale(name)
    else:
        scale = file.create_dataset(name, (size,), "f4", maxshape=None if size else (None,))
        scale.make_scale(f"{BARE_DIMENSION}{size:10d}")
    return scale


def _write_variable(file: h5py.File, name: str, variable: xr.Variable) -> h5py.Dataset:
    text = variable.dtype.kind in "OU"
    dtype = h5py.string_dtype() if text else variable.dtype
    if variable.size:
        kind, space = _stored_type(dtype), _space(variable.shape)
        stored = h5py.Dataset(h5py.h5d.create(file.id, name.encode(), kind, space, _undated()))
    else:  # in netCDF only an unlimited dimension can be empty
        limits = tuple(size or None for size in variable.shape)
        stored = file.create_dataset(name, variable.shape, dtype, maxshape=limits)
    _write_attributes(stored, variable.attrs)
    if variable.size == 0 or variable.encoding.get(PLACEHOLDER):
        return stored
    if variable.nbytes <= PIECE_BYTES or variable.ndim == 0:
        values = np.asarray(variable.values, dtype, order="C")
        stored.id.write(h5py.h5s.ALL, h5py.h5s.ALL, values)
        return stored
    step = max(1, PIECE_BYTES * len(variable) // variable.nbytes)
    for start in range(0, len(variable), step):
        piece = variable[start : start + step].values
        _write_rows(stored, start, piece)
        _release_pages(piece)
    return stored


def _write_rows(stored: h5py.Dataset, start: int, values: Any) -> int:
    """Return where they end. h5py's own indexing takes longer than the writing."""
    values, space = np.asarray(values, stored.dtype, order="C"), stored.id.get_space()
    space.select_hyperslab((start, *[0] * (values.ndim - 1)), values.shape)
    stored.id.write(_space(values.shape), space, values)
    return start + len(values)


def _release_pages(array: Any) -> None:
    """Let go of what has been read of a memory map, which would else count as our memory."""
    while isinstance(array, np.ndarray):
        shared = isinstance(array, np.memmap) and array.mode != "c"
        array = array.base
        if shared and isinstance(array, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
            array.madvise(mmap.MADV_DONTNEED)


def _write_attributes(item: h5py.HLObject, attributes: Mapping[Any, Any]) -> None:
    for name, value in attributes.items():
        if not isinstance(value, str):
            item.attrs[name] = value
        elif value.isascii() and 0 < len(value) < 1000:
            # netCDF's classic text, which every reader knows, by h5py's fast low-level calls.
            kind = _text_type(len(value))
            attribute = h5py.h5a.create(item.id, name.encode(), kind, _space(()))
            attribute.write(np.array(value, "S"), kind)
        else:
            item.attrs[name] = value.encode(errors="backslashreplace").decode().replace("\0", "")


@cache
def _text_type(length: int) -> h5py.h5t.TypeID:
    return h5py.h5t.py_create(np.dtype(f"S{length}"))


@cache
def _stored_type(dtype: np.dtype[Any]) -> h5py.h5t.TypeID:
    return h5py.h5t.py_create(dtype, logical=True)


@cache
def _undated() -> h5py.h5p.PropDCID:
    """Without time stamps, the same results are the same bytes."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_obj_track_times(False)
    return properties


@lru_cache(maxsize=16)
def _space(shape: tuple[int, ...]) -> h5py.h5s.SpaceID:
    return h5py.h5s.create_simple(shape)
