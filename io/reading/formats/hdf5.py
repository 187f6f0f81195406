"""HDF5 files, MATLAB's v7.3 and netCDF-4 among them."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from beamtrack.pipeline.errors import InputError

from ..containers.named_arrays import Entry, Store, array_entry
from ..sounder.axes import MEASUREMENT_AXES, STORED_ORDER
from ..text import as_text, read_bytes
from . import Format
from .hdf5_storage import (
    STILL_OPEN,
    member,
    open_hdf5,
    settled_shapes,
    storage,
    unreadable_cause,
    writer_flags,
)
from .matlab import MAT_5_MARKS

MATLAB_GROUPS = ("#refs#", "#subsystem#")  # hold the insides of cell arrays and objects
UNFINISHED = (
    "is still being written, or its recorder was stopped, so only its whole snapshots are used: "
    "run again if more arrive."
)


class _Hdf5Store(Store):
    def __init__(self, path: Path) -> None:
        self._path, self._settled = path, dict[str, tuple[int, ...]]()

    @contextmanager
    def reading(self, column_major: bool | None) -> Iterator[None]:
        try:
            with open_hdf5(self._path) as file:
                self._file = file["/"]  # a File would open its root anew for each attribute
                self._read_marks(column_major)
                yield
        except (OSError, RuntimeError, KeyError) as error:  # the last for a half-written object
            raise InputError(unreadable_cause(self._path, error)) from None
        except InputError as error:
            if not writer_flags(self._path):
                raise
            raise InputError(f"{error}. {STILL_OPEN}") from None

    def _read_marks(self, column_major: bool | None) -> None:
        name = next((n for n in self._file if as_text(n) not in MATLAB_GROUPS), "/")
        first = self._file.get(name)
        marks = set(() if first is None else first.attrs)
        matlab = read_bytes(self._path, 6) == b"MATLAB" or "MATLAB_class" in marks
        self._octave = "OCTAVE_NEW_FORMAT" in marks
        if writer_flags(self._path):
            self.caution = f"{self._path.name} {UNFINISHED}"
        self.format = "MATLAB v7.3" if matlab else "HDF5"
        self.column_major = (matlab or self._octave) if column_major is None else column_major

    def settle(self, names: Iterable[str], time: str) -> bool:
        nodes = {name: self._node(name) for name in names}
        arrays = {k: v for k, v in nodes.items() if isinstance(v, h5py.Dataset) and v.shape}
        if shapes := settled_shapes(arrays, time):
            self._settled |= shapes
            self.caution = f"{self._path.name} {UNFINISHED}"
        return bool(shapes)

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
            return [child for child in map(as_text, node) if child not in MATLAB_GROUPS]
        return [str(place + 1) for place in range(node.size)] if _is_cell(node) else []

    def grid(self, name: str) -> tuple[int, ...] | None:
        return node.shape[::-1] if _is_cell(node := self._node(name)) else None

    def attributes(self, name: str = "") -> dict[str, Any]:
        node, found = self._node(name), {}
        for key in () if node is None else node.attrs:
            with suppress(OSError, TypeError):  # a type that NumPy lacks; no array of ours has one
                found[as_text(key)] = node.attrs[key]
        return found

    def _node(self, name: str) -> Any:
        node = self._file
        for level in filter(None, name.split("/")):
            if isinstance(node, h5py.Group):
                node = member(node, f"{level}/value" if self._octave else level)
            elif _is_cell(node) and level.isdecimal() and 1 <= int(level) <= node.size:
                node = self._file[node[np.unravel_index(int(level) - 1, node.shape)]]
            else:
                return None
        return node

    def _dataset_entry(self, name: str, dataset: h5py.Dataset) -> Entry:
        attributes = dataset.attrs
        if dataset.shape is None or "MATLAB_empty" in attributes:
            return array_entry(name, np.zeros(0))
        if as_text(attributes.get("MATLAB_class")) == "char":
            return array_entry(name, "".join(map(chr, dataset[()].ravel()[:200])))
        files, chunks = storage(name, dataset)
        labels, shape = _labels(dataset), self._settled.get(name, dataset.shape)
        order = list(range(dataset.ndim))[:: -1 if self.column_major else 1]
        if set(labels) <= set(STORED_ORDER) and not set(labels) <= set(MEASUREMENT_AXES):
            order.sort(key=lambda axis: STORED_ORDER.index(labels[axis]))  # xarray's may be any

        def fetch(selection: tuple[slice, ...]) -> Any:
            chosen = dict(zip(order, selection, strict=False))
            stored = (slice(*chosen.get(a, slice(None)).indices(n)) for a, n in enumerate(shape))
            return np.asarray(dataset[tuple(stored)]).transpose(order)

        return Entry(
            name=name,
            shape=tuple(shape[axis] for axis in order),
            dtype=dataset.dtype,
            fetch=fetch,
            chunks=chunks and tuple(chunks[axis] for axis in order),
            files=files,
            labels=labels and tuple(labels[axis] for axis in order),
            unit=as_text(np.ravel(attributes.get("units", ""))[0]).strip() or None,
        )


def _is_cell(node: Any) -> bool:
    return isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype) is h5py.Reference


def _labels(dataset: h5py.Dataset) -> tuple[str, ...]:
    """The axes' names from HDF5 labels or from netCDF dimensions."""
    if "DIMENSION_LABELS" in dataset.attrs:
        return tuple(map(as_text, dataset.attrs["DIMENSION_LABELS"]))
    if "DIMENSION_LIST" in dataset.attrs:
        return tuple(axis[0].name.rpartition("/")[2] if len(axis) else "" for axis in dataset.dims)
    return ()


def _recognize(path: Path, head: bytes) -> bool:
    """The signature may stand behind a user block, as it does in MATLAB's files."""
    if head.startswith(b"MATLAB"):
        return head[124:128] not in MAT_5_MARKS
    return head.startswith(b"\x89HDF") or h5py.is_hdf5(path)


FORMAT = Format(
    name="HDF5",
    suffixes=(".h5", ".hdf5", ".hdf", ".he5"),
    open=_Hdf5Store,
    recognize=_recognize,
    rank=0,
)
