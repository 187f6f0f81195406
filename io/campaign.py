"""Campaigns as labelled, lazy xarray Datasets, and the campaign file that stores one."""

import os
from collections.abc import Sequence
from contextlib import suppress
from math import prod
from pathlib import Path
from typing import Any

import dask.array as da
import h5py
import numpy as np
import xarray as xr
from dask.base import tokenize

from beamtrack.pipeline.dtypes import SPATIAL_AXES, ComplexArray, FloatArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.geometry import Poses
from beamtrack.pipeline.sounder.sounder import Sounder

from .folder import replace_atomically, unwritable
from .reading.config.toml_file import LayoutLike
from .reading.containers.files import Source
from .reading.containers.part import Part
from .reading.formats import file_stamp, open_store
from .reading.limits import FORMAT_VERSION
from .reading.messages import naming
from .reading.recording import open_recording
from .reading.sounder.axes import CHANNEL_AXES, MATRIX_AXES, STORED_ORDER

BLOCK_BYTES = 32 << 20  # of one Dask chunk: the scheduler's cost vanishes, and many fit in memory
CREATOR = "beamtrack"  # the attribute `creator` of the files that we may replace
NUMBERS = ("carrier_frequency", "element_spacing", "noise_variance")


def open_campaign(source: Source, layout: LayoutLike | None = None) -> xr.Dataset:
    """Open a recording without reading its snapshots.

    Args:
        source: An HDF5 or MATLAB file, a folder or glob of them, a list of those, or a TOML file
            that names its `source`.
        layout: A TOML file that describes the files (docs/your-data.md), or its tables as a
            dictionary; None for files with the usual names.

    Returns:
        A Dataset named as a campaign file is, in our conventions whatever the layout. `channel` is
        a Dask array (snapshot, tx_y, tx_z, rx_y, rx_z, subcarrier). The attribute `notes` says
        what was assumed, if anything was.
    """
    recording = open_recording(source, layout)
    dataset = campaign_dataset(
        da.concatenate([_lazy_channel(part) for part in recording.parts]),
        recording.sounder,
        recording.poses,
        true_position=recording.true_position,
        noise_variance=recording.noise_variance,
    )
    with open_store(recording.files[0]) as store:
        texts = {key: text for key, text in store.attributes().items() if isinstance(text, str)}
    kept = {key: text for key, text in texts.items() if key not in (*NUMBERS, "creator")}
    notes = dict.fromkeys([*kept.get("notes", "").splitlines(), *recording.notes])
    dataset.attrs = kept | dataset.attrs | ({"notes": "\n".join(notes)} if notes else {})
    return dataset


def campaign_dataset(
    channel: Any,
    sounder: Sounder,
    poses: Poses,
    *,
    true_position: FloatArray | None = None,
    noise_variance: float | None = None,
) -> xr.Dataset:
    """Label a campaign as `open_campaign` does.

    Args:
        channel: NumPy or Dask array (snapshot, tx_y, tx_z, rx_y, rx_z, subcarrier).
        sounder: The instrument that recorded it.
        poses: A time and poses for each snapshot.
        true_position: m, (snapshot, 3), to score results with.
        noise_variance: Per entry of `channel`, if it is known.
    """
    expected = (len(poses.time), *sounder.shape)
    if channel.shape != expected:
        raise InputError(f"channel has shape {channel.shape}, but its sounder and poses {expected}")
    variables: dict[str, Any] = {"channel": (CHANNEL_AXES, channel, _about("channel estimate"))}
    for axis, matrix in zip(SPATIAL_AXES, sounder.beams, strict=True):
        if not np.array_equal(matrix, np.eye(len(matrix))):
            variables[f"beams_{axis}"] = ((f"{axis}_element", axis), matrix, _about("beam matrix"))
    for name in ("tx", "rx", "subcarrier"):
        if (response := getattr(sounder, f"calibration_{name}")) is not None:
            axes = (f"{name}_y_element", f"{name}_z_element", "subcarrier")
            dims = axes[2:] if name == "subcarrier" else axes[: response.ndim]
            variables[f"calibration_{name}"] = (dims, response, _about("measured response"))
    for name, rows, about in (
        ("tx_position", poses.tx_position, _about("position of the base station", "m")),
        ("tx_rotation", poses.tx_rotation, _about("rotation from transmit array to world")),
        ("rx_rotation", poses.rx_rotation, _about("rotation from receive array to world")),
        ("true_position", true_position, _about("true position of the receiver", "m")),
    ):
        if rows is not None:
            variables[name] = (("snapshot", *MATRIX_AXES)[: np.ndim(rows)], rows, about)
    coordinates = {
        "snapshot": np.arange(expected[0]),
        "time": ("snapshot", poses.time, _about("time of the snapshot", "s")),
        "frequency": ("subcarrier", sounder.frequency, _about("subcarrier frequency", "Hz")),
        "world_axis": list("xyz"),
    } | {axis: np.arange(size) for axis, size in zip(SPATIAL_AXES, expected[1:5], strict=True)}
    numbers = (sounder.carrier_frequency, sounder.element_spacing, noise_variance)
    stated = {k: float(v) for k, v in zip(NUMBERS, numbers, strict=True) if v is not None}
    return xr.Dataset(variables, coordinates, {"format_version": FORMAT_VERSION} | stated)


def campaign_sounder(dataset: xr.Dataset) -> Sounder:
    """The instrument that a campaign's Dataset describes."""
    for name in ("channel", "frequency"):
        if name not in dataset.variables:
            raise InputError(f"the Dataset has no '{name}': make it with campaign_dataset")
    if set(dataset["channel"].dims) != set(CHANNEL_AXES):
        raise InputError(
            f"channel has the dimensions {dataset['channel'].dims}, but needs {CHANNEL_AXES}: "
            "select with lists, as in isel(snapshot=[0]), to keep a dimension"
        )

    def values(name: str) -> ComplexArray | None:
        return _in_stored_order(dataset[name].variable).values if name in dataset else None

    beams = ((values(f"beams_{axis}"), dataset.sizes[axis]) for axis in SPATIAL_AXES)
    return Sounder(
        beams=tuple(np.eye(size) if matrix is None else matrix for matrix, size in beams),
        frequency=dataset["frequency"].values,
        carrier_frequency=dataset.attrs.get("carrier_frequency"),
        element_spacing=dataset.attrs.get("element_spacing"),
        calibration_tx=values("calibration_tx"),
        calibration_rx=values("calibration_rx"),
        calibration_subcarrier=values("calibration_subcarrier"),
    )


def write_campaign(dataset: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Store a campaign, a few blocks at a time. The file appears only once it is complete.

    An earlier file at `path` is replaced only if beamtrack wrote it.
    """
    path = Path(path).expanduser()
    with naming(path):
        _check_storable(dataset)
        if os.path.lexists(path) and not _is_ours(path):
            raise InputError("it exists and beamtrack did not write it: choose another name")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with (
            replace_atomically(path) as temporary,
            h5py.File(temporary, "w", locking=False) as file,
        ):
            file.attrs.update({k: v for k, v in dataset.attrs.items() if v is not None})
            file.attrs.update(format_version=FORMAT_VERSION, creator=CREATOR)
            for name, variable in dataset.variables.items():
                if name not in dataset.dims and variable.dtype.kind in "biufc":
                    _write_variable(file, str(name), _in_stored_order(variable))
    except OSError as error:
        raise unwritable(path, error) from error
    except RuntimeError as error:  # how HDF5 reports a full disk when it closes a file
        if not isinstance(error.__context__, OSError):
            raise
        raise unwritable(path, error.__context__) from error


class _Snapshots:
    """A Part as an array that Dask can slice."""

    def __init__(self, part: Part) -> None:
        self.part, self.dtype = part, part.dtype
        self.shape, self.ndim = (part.snapshots, *part.shape), 1 + len(part.shape)

    def __getitem__(self, key: tuple[slice | int, ...]) -> ComplexArray:
        rows = range(self.part.snapshots)[key[0]]
        if isinstance(rows, int):
            return self.part.read(rows, rows + 1)[0, *key[1:]]
        way = 1 if rows.step > 0 else -1
        rising = rows[::way]
        return self.part.read(rising.start, rising.stop, rising.step)[::way, *key[1:]]


def _block_length(shape: Sequence[int], dtype: np.dtype[Any], multiple: int = 1) -> int:
    return max(BLOCK_BYTES // (max(prod(shape), 1) * dtype.itemsize * multiple), 1) * multiple


def _lazy_channel(part: Part) -> da.Array:
    return da.from_array(
        _Snapshots(part),
        chunks=(_block_length(part.shape, part.dtype, part.chunk), *part.shape),
        name="channel-" + tokenize(part, file_stamp(part.path)),
        fancy=False,
        meta=np.empty((0,) * len(CHANNEL_AXES), part.dtype),
    )


def _about(long_name: str, units: str = "1") -> dict[str, str]:
    return {"long_name": long_name, "units": units}


def _in_stored_order(variable: xr.Variable) -> xr.Variable:
    if not set(variable.dims) <= set(STORED_ORDER):
        return variable
    return variable.transpose(*STORED_ORDER, missing_dims="ignore")


def _check_storable(dataset: xr.Dataset) -> None:
    """Refuse what could not be opened again."""
    ordered = "frequency" in dataset.variables and dataset["frequency"].ndim == 1
    campaign_sounder(dataset.sortby("frequency") if ordered else dataset)
    if dataset["channel"].dtype.kind != "c" or dataset["channel"].size == 0:
        raise InputError("channel must be complex, with at least one snapshot")
    if "time" in dataset.variables and dataset["time"].dtype.kind not in "iuf":
        raise InputError(f"time holds {dataset['time'].dtype}: give it as a number of seconds")


def _is_ours(path: Path) -> bool:
    with suppress(InputError), open_store(path) as store:
        return not path.is_symlink() and str(store.attributes().get("creator")) == CREATOR
    return False


def _write_variable(file: h5py.File, name: str, variable: xr.Variable) -> None:
    stored = file.create_dataset(name, variable.shape, variable.dtype)
    stored.attrs.update({k: v for k, v in variable.attrs.items() if isinstance(v, str)})
    for axis, label in zip(stored.dims, variable.dims, strict=True):
        axis.label = str(label)
    if name != "channel":
        stored[...] = variable.values
        return
    if variable.chunks is None:
        variable = variable.chunk({"snapshot": _block_length(variable.shape[1:], variable.dtype)})
    # Threads, whatever scheduler is active: an open file cannot be sent to a cluster.
    da.store(variable.data, stored, lock=True, scheduler="threads")
