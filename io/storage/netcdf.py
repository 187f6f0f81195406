"""A flat xarray Dataset as a netCDF-4 file, and back.

netCDF-4 is HDF5 with dimension scales. xarray reads it. It is written through h5py, which takes a
tenth of `to_netcdf`'s time for a hundred small variables: 0.04 s against 0.4 s, and 0.9 s in a
new process, which would be half of the demo's whole run again.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

PIECE_BYTES = 1 << 25  # of one variable in memory at a time
PLACEHOLDER = "placeholder"  # the key of `encoding` that marks a variable whose values come later
SCALAR = h5py.h5s.create(h5py.h5s.SCALAR)
BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable."  # the format's own marker


def read_netcdf(path: Path, *, lazy: bool) -> xr.Dataset:
    """The file's contents; if `lazy`, read when they are asked for, until `close`."""
    store = xr.backends.H5NetCDFStore.open(path)
    variables, attributes = store.load()
    for variable in variables.values() if lazy else ():
        del variable.encoding["dtype"]  # to learn its width, xarray would read all text at once
    stored = xr.Dataset(variables, attrs=attributes)
    dataset = xr.decode_cf(stored, decode_times=False, decode_timedelta=False).drop_encoding()
    dataset.set_close(store.close)
    if not lazy:
        dataset.load().close()
    return dataset


def write_netcdf(
    dataset: xr.Dataset, path: Path, pieces: Iterable[Mapping[str, Any]] = (), mode: str = "w"
) -> None:
    """Store `dataset`, whose variables hold real numbers or text.

    Variables marked `PLACEHOLDER` get their values from `pieces`, each of which holds the next
    rows of some of them. The `mode` "r+" adds attributes, and the variables that the file lacks.
    """
    labels = {str(k): set(dataset.variables[k].dims) for k in dataset.coords.keys() - dataset.dims}
    with hdf5_file(path, mode) as file:
        _write_attributes(file, dataset.attrs)
        variables = {name: v for name, v in dataset.variables.items() if name not in file}
        stored = {name: _create(file, name, v) for name, v in variables.items()}
        for name, size in dataset.sizes.items():
            if name in stored:
                stored[name].make_scale(name)
            elif name in file:
                stored[name] = file[name]
            else:
                stored[name] = _create(
                    file, name, xr.Variable(name, np.broadcast_to(0, size), fastpath=True)
                )
                stored[name].make_scale(f"{BARE_DIMENSION}{size:10d}")
        for name, variable in variables.items():
            for axis, dimension in enumerate(variable.dims if name not in dataset.dims else ()):
                h5py.h5ds.attach_scale(stored[name].id, stored[dimension].id, axis)
            own = sorted(label for label, dims in labels.items() if dims <= set(variable.dims))
            if own and name not in dataset.coords:
                _write_attributes(stored[name], {"coordinates": " ".join(own)})
        filled = dict.fromkeys(stored, 0)
        for piece in chain(_own_pieces(variables), pieces):
            for name, values in piece.items():
                filled[name] = _write_rows(stored[name], filled[name], values)


@contextmanager
def hdf5_file(path: Path, mode: str) -> Iterator[h5py.File]:
    """To write, through a Python file: a full disk is then an ordinary OSError, and no crash."""
    with path.open(f"{mode[0]}+b") as stream, h5py.File(stream, mode, track_order=True) as file:
        yield file


def _own_pieces(variables: Mapping[Any, xr.Variable]) -> Iterator[dict[Any, Any]]:
    for name, variable in variables.items():
        if variable.encoding.get(PLACEHOLDER):
            continue
        if variable.nbytes <= PIECE_BYTES:
            yield {name: variable.values}
        else:
            step = max(1, PIECE_BYTES * len(variable) // variable.nbytes)
            yield from (
                {name: variable[n : n + step].values} for n in range(0, len(variable), step)
            )


def _create(file: h5py.File, name: Any, variable: xr.Variable) -> h5py.Dataset:
    dtype = h5py.string_dtype() if variable.dtype.kind in "OUT" else variable.dtype
    # In netCDF only an unlimited dimension can be empty.
    limits = None if variable.size else tuple(size or None for size in variable.shape)
    stored = file.create_dataset(name, variable.shape, dtype, maxshape=limits)
    _write_attributes(stored, variable.attrs)
    return stored


def _write_rows(stored: h5py.Dataset, start: int, values: Any) -> int:
    """Return where they end. h5py's own indexing takes longer than the writing."""
    values, space = np.asarray(values, stored.dtype, order="C"), stored.id.get_space()
    if values.ndim and values.size:
        space.select_hyperslab((start, *[0] * (values.ndim - 1)), values.shape)
    if values.size:
        stored.id.write(h5py.h5s.create_simple(values.shape), space, values)
    return start + len(np.atleast_1d(values))


def _write_attributes(item: h5py.HLObject, attributes: Mapping[Any, Any]) -> None:
    for name, value in attributes.items():
        if not isinstance(value, str):
            item.attrs[name] = value
        elif value.isascii() and 0 < len(value) < 1000:
            # netCDF's classic text, which every reader knows, by h5py's fast low-level calls.
            kind = h5py.h5t.py_create((text := np.array(value, "S")).dtype)
            h5py.h5a.create(item.id, name.encode(), kind, SCALAR).write(text, kind)
        else:
            item.attrs[name] = value.encode(errors="backslashreplace").decode().replace("\0", "")
