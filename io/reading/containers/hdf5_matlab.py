"""Opening HDF5 files, MATLAB's v7.3 among them, and MATLAB's older formats."""

import importlib
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from math import prod
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from beamtrack.pipeline.errors import InputError

from ..limits import check_limit
from ..messages import naming, read_bytes
from ..sounder.axes import CHANNEL_AXES, STORED_ORDER
from .named_arrays import Entry, Store, array_entry

MAT_HEADER = 128  # bytes; the last four are the version and the byte order
MAT_5_MARKS = (b"\x00\x01IM", b"\x01\x00MI")
MAT_5_ENTRIES = 1 << 30  # MATLAB stores at most 2 GB in one variable of these formats
# Where snapshots are the fastest axis of a contiguous array, as MATLAB stores them uncompressed, a
# block is many short runs. HDF5 reads this much for each: one page, not its usual sixteen.
SIEVE_BYTES = 4096
DAMAGED = "the file is truncated or damaged ({}): copy or record it again"


@contextmanager
def open_store(path: Path, column_major: bool | None = None) -> Iterator[Store]:
    """Open a file without writing to it or locking it. Errors raised inside name the file.

    Args:
        path: An HDF5 or MATLAB file, whatever its suffix.
        column_major: Whether an HDF5 file's axes are reversed; None follows MATLAB's marks.
    """
    with naming(path):
        head = read_bytes(path, MAT_HEADER)
        if head[-4:] in MAT_5_MARKS and not head.startswith(b"\x89HDF"):
            yield _mat_store(path, file_stamp(path))
            return
        if not head.startswith((b"\x89HDF", b"MATLAB")) and not h5py.is_hdf5(path):
            what = "not an HDF5 or MATLAB (v5 to v7.3) file" if head else "the file is empty"
            octave = head.startswith(b"# Created by Octave")
            cure = "save it with -v7" if octave else "give a recording with a dataset 'channel'"
            raise InputError(f"{what}: {cure}")
        try:
            with open_hdf5(path) as file:
                yield _Hdf5Store(file, head.startswith(b"MATLAB"), column_major)
        except (OSError, RuntimeError) as error:
            raise InputError(DAMAGED.format(error)) from None


def file_stamp(path: Path) -> tuple[int, int, int]:
    """What changes when a file does."""
    status = path.stat()
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def open_hdf5(path: Path) -> h5py.File:
    """For reading, without locks where that is possible."""
    access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
    access.set_file_locking(False, ignore_when_disabled=False)
    access.set_sieve_buf_size(SIEVE_BYTES)
    try:
        return h5py.File(h5py.h5f.open(os.fsencode(path), h5py.h5f.ACC_RDONLY, access))
    except OSError as error:
        if "locking" not in str(error):
            raise
        return h5py.File(path, "r")  # this process has it open already, with locks


class _Hdf5Store(Store):
    def __init__(self, file: h5py.File, matlab: bool, column_major: bool | None) -> None:
        self._file = file
        first = file.get(next((name for name in file if not name.startswith("#")), "/"))
        marks = set(() if first is None else first.attrs)
        matlab, self._octave = matlab or "MATLAB_class" in marks, "OCTAVE_NEW_FORMAT" in marks
        self.format = "MATLAB v7.3" if matlab else "HDF5"
        self.column_major = (matlab or self._octave) if column_major is None else column_major

    def find(self, name: str) -> Entry | None:
        node = self._node(name)
        if isinstance(node, h5py.Dataset):
            return self._dataset_entry(name, node)
        owner, _, attribute = name.rpartition("@")
        holder = self._node(owner)
        if holder is None or not attribute or attribute not in holder.attrs:
            return None
        value = np.asarray(holder.attrs[attribute])
        return array_entry(name, value.T if self.column_major else value)

    def children(self, name: str) -> list[str]:
        node = self._node(name)
        if isinstance(node, h5py.Group):
            return [child for child in node if not child.startswith("#")]
        return [str(place + 1) for place in range(node.size)] if _is_cell(node) else []

    def attributes(self, name: str = "") -> dict[str, Any]:
        node, found = self._node(name), {}
        for key in () if node is None else node.attrs:
            try:
                found[key] = node.attrs[key]
            except (OSError, TypeError):  # a type that NumPy lacks; no array of ours has one
                continue
        return found

    def _node(self, name: str) -> Any:
        node = self._file
        for level in filter(None, name.split("/")):
            if isinstance(node, h5py.Group):
                node = node.get(f"{level}/value" if self._octave else level)
            elif _is_cell(node) and level.isdecimal() and 1 <= int(level) <= node.size:
                node = self._file[node[np.unravel_index(int(level) - 1, node.shape)]]
            else:
                return None
        return node

    def _dataset_entry(self, name: str, dataset: h5py.Dataset) -> Entry:
        attributes = dataset.attrs
        if dataset.shape is None or "MATLAB_empty" in attributes:
            return array_entry(name, np.zeros(0))
        if _text(attributes.get("MATLAB_class")) == "char":
            return array_entry(name, "".join(map(chr, dataset[()].ravel()[:200])))
        if dataset.chunks:
            _load_filters(name, dataset)
        labels = _labels(dataset)
        order = list(range(dataset.ndim))[:: -1 if self.column_major else 1]
        if set(labels) <= set(STORED_ORDER) and not set(labels) <= set(CHANNEL_AXES):
            order.sort(key=lambda axis: STORED_ORDER.index(labels[axis]))  # xarray's may be any

        def fetch(selection: tuple[slice, ...]) -> Any:
            stored = tuple(part for _, part in sorted(zip(order, selection, strict=False)))
            if len(stored) < dataset.ndim or not _plainly_stored(dataset):
                return np.asarray(dataset[stored]).transpose(order)
            ranges = [range(size)[part] for size, part in zip(dataset.shape, stored, strict=True)]
            values = np.empty([*map(len, ranges)], dataset.dtype)  # indexing would zero it first
            if values.size:
                dataset.read_direct(values, stored)
            return values.transpose(order)

        return Entry(
            name=name,
            shape=tuple(dataset.shape[axis] for axis in order),
            dtype=dataset.dtype,
            fetch=fetch,
            chunks=dataset.chunks and tuple(dataset.chunks[axis] for axis in order),
            labels=labels and tuple(labels[axis] for axis in order),
            unit=_text(attributes.get("units")),
        )


def _plainly_stored(dataset: h5py.Dataset) -> bool:
    """Whether it is an array of numbers in one piece of the file, so that a read leaves no gaps."""
    if dataset.ndim == 0 or dataset.dtype.kind not in "fc" or dataset.id.get_offset() is None:
        return False
    return dataset.id.get_storage_size() > 0  # behind a user block, no storage has an offset too


def _is_cell(node: Any) -> bool:
    return isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype) is h5py.Reference


def _text(value: object) -> str | None:
    text = value.decode(errors="replace") if isinstance(value, bytes) else value
    return text.strip() if isinstance(text, str) else None


def _labels(dataset: h5py.Dataset) -> tuple[str, ...]:
    """The axes' names from HDF5 labels or from netCDF dimensions."""
    if "DIMENSION_LABELS" in dataset.attrs:
        return tuple(axis.label for axis in dataset.dims)
    if "DIMENSION_LIST" in dataset.attrs:
        return tuple(axis[0].name.rpartition("/")[2] if len(axis) else "" for axis in dataset.dims)
    return ()


def _load_filters(name: str, dataset: h5py.Dataset) -> None:
    """Register hdf5plugin's filters when a dataset needs one."""
    properties = dataset.id.get_create_plist()
    for place in range(properties.get_nfilters()):
        code = properties.get_filter(place)[0]
        if not h5py.h5z.filter_avail(code):
            importlib.import_module("hdf5plugin")
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"dataset '{name}' is compressed with HDF5 filter {code}, which is not installed: "
                "point HDF5_PLUGIN_PATH at it, or store the dataset with gzip"
            )


class _MatStore(Store):
    """MATLAB v5 to v7. A variable can only be read whole, so it is kept once it has been read."""

    format = "MATLAB v5/v7"
    column_major = True

    def __init__(self, path: Path) -> None:
        self._path = path
        self._shapes = {name: shape for name, shape, _ in self._call("whosmat")}
        self._loaded: dict[str, Any] = {}

    def find(self, name: str) -> Entry | None:
        node = self._node(name)
        if node is None or node.dtype.hasobject:
            return None
        node.flags.writeable = False  # later reads share it
        return array_entry(name, node)

    def children(self, name: str) -> list[str]:
        if not name:
            return [variable for variable in self._shapes if not variable.startswith("__")]
        node = self._node(name)
        if node is None or not node.dtype.hasobject:
            return []
        return list(node.dtype.names or (str(place + 1) for place in range(node.size)))

    def _node(self, name: str) -> Any:
        variable, *levels = name.strip("/").split("/")
        if variable not in self._shapes:
            return None
        if variable not in self._loaded:
            size = prod(map(int, self._shapes[variable]))
            check_limit(f"entries of '{variable}'", size, MAT_5_ENTRIES, "save it with -v7.3")
            self._loaded[variable] = self._call("loadmat", variable_names=[variable])[variable]
        node = np.asarray(self._loaded[variable])
        for level in levels:
            if level in (node.dtype.names or ()):
                node = np.asarray(node[level].item() if node.size == 1 else node[level])
            elif node.dtype == object and level.isdecimal() and 1 <= int(level) <= node.size:
                node = np.asarray(node.T.flat[int(level) - 1])
            else:
                return None
        return node

    def _call(self, function: str, **options: Any) -> Any:
        from scipy.io import matlab

        try:
            with self._path.open("rb") as file:
                return getattr(matlab, function)(file, **options)
        except (
            OSError,
            ValueError,
            TypeError,
            IndexError,
            zlib.error,
            matlab.MatReadError,
        ) as error:
            where = "".join(f"in '{name}': " for name in options.get("variable_names", ()))
            raise InputError(DAMAGED.format(f"{where}{error}")) from None


@lru_cache(maxsize=1)
def _mat_store(path: Path, stamp: tuple[int, ...]) -> _MatStore:
    """A process reads the blocks of one file after another, so the latest file is worth keeping."""
    return _MatStore(path)
