"""Campaigns as labelled, lazy xarray Datasets, and the campaign file that stores one."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from math import prod
from pathlib import Path
from typing import Any

import dask.array as da
import h5py
import numpy as np
import xarray as xr
from dask.base import tokenize

from beamtrack.pipeline.dtypes import ComplexArray, FloatArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.geometry import Poses
from beamtrack.pipeline.links import AIDS, Link
from beamtrack.pipeline.sounder.sounder import Sounder

from ..reading.config.toml_file import LayoutLike
from ..reading.containers.files import Source
from ..reading.containers.part import Part
from ..reading.formats import open_store
from ..reading.limits import CAMPAIGN_VERSION, ELEMENT_PATTERN_VERSION
from ..reading.messages import listing, naming
from ..reading.poses.fields import FIELDS
from ..reading.recording import Recording, open_links
from ..reading.sounder.axes import CHANNEL_AXES, MATRIX_AXES, PORT_AXES
from ..reading.sounder.calibration import CREATOR
from ..storage.atomic import replace_atomically
from ..storage.netcdf import hdf5_file
from .arrays import STATED, about, in_stored_order, sounder_variables
from .recordings import dataset_recording, station_datasets

BLOCK_BYTES = 32 << 20  # of one Dask chunk: the scheduler's cost vanishes, and many fit in memory


def open_campaign(
    source: Source, layout: LayoutLike | None = None, *, station: str | None = None
) -> Any:
    """Open a recording without reading its snapshots.

    Args:
        source: A file, a folder or glob of them, a list of those, or a TOML file that names them.
        layout: A TOML file that describes the files (docs/your-data.md), or its tables as a
            dictionary; None for files with the usual names.
        station: The one station to open.

    Returns:
        A Dataset named as a campaign file is, in our conventions whatever the layout. `channel` is
        a Dask array (snapshot, tx_y, tx_z, rx_y, rx_z, subcarrier), or (snapshot, tx_port,
        rx_port, subcarrier). The attribute `notes` says what was assumed, if anything was.
        A campaign with named stations gives a DataTree, with such a Dataset at `stations/NAME`.
    """
    recordings = {recording.name: recording for recording in open_links(source, layout)}
    if station is None and "" not in recordings:
        return xr.DataTree.from_dict({f"stations/{n}": _opened(r) for n, r in recordings.items()})
    if (station or "") not in recordings:
        held = listing(filter(None, recordings))
        raise InputError(f"{source}: it has no station {station!r}; its stations are: {held}")
    return _opened(recordings[station or ""])


def campaign_dataset(
    channel: Any,
    sounder: Sounder,
    poses: Poses | Link,
    *,
    true_position: FloatArray | None = None,
    noise_variance: float | None = None,
) -> xr.Dataset:
    """Label one station's campaign as `open_campaign` does.

    Args:
        channel: NumPy or Dask array (snapshot, *sounder.shape).
        sounder: The instrument that recorded it.
        poses: A time and poses for each snapshot. A `Link` may be an uplink.
        true_position: m, (snapshot, 3), to score results with.
        noise_variance: Per entry of `channel`, if it is known.
    """
    link = poses if isinstance(poses, Link) else Link.from_poses(poses)
    axes = CHANNEL_AXES if sounder.uniform else PORT_AXES
    if channel.shape != (expected := (len(link.time), *sounder.shape)):
        raise InputError(f"channel has shape {channel.shape}, but its sounder and poses {expected}")
    variables = {"channel": (axes, channel, about("channel estimate"))} | sounder_variables(sounder)
    fixed, moving = ("rx", "tx") if link.uplink else ("tx", "rx")
    for name, rows, meaning in (
        (f"{fixed}_position", link.station.position, about("position of the base station", "m")),
        (f"{fixed}_rotation", link.station.rotation, about("rotation from its array to world")),
        (f"{moving}_rotation", link.mobile.rotation, about("rotation from the mobile to world")),
        ("true_position", true_position, about("true position of the mobile", "m")),
        *((k, v, about("odometry or mark", AIDS[k])) for k, v in link.aids.columns.items()),
    ):
        if rows is not None:
            variables[name] = (("snapshot", *MATRIX_AXES)[: np.ndim(rows)], rows, meaning)
    coordinates = {
        "time": ("snapshot", link.time, about("time of the snapshot", "s")),
        "frequency": ("subcarrier", sounder.frequency, about("subcarrier frequency", "Hz")),
        "world_axis": list("xyz"),
    } | {axis: np.arange(size) for axis, size in zip(axes[:-1], expected, strict=False)}
    stated = vars(sounder) | {"noise_variance": noise_variance, "mobile": link.uplink and "tx"}
    stated["pointing_std"] = any(sounder.pointing_std) and sounder.pointing_std
    attributes = {name: stated[name] for name in STATED if stated[name]}
    return xr.Dataset(variables, coordinates, attributes | {"format_version": _version(variables)})


def write_campaign(
    dataset: xr.Dataset | xr.DataTree | Mapping[str, xr.Dataset], path: str | os.PathLike[str]
) -> None:
    """Store a campaign, a few blocks at a time. The file appears only once it is complete.

    Args:
        dataset: One station's Dataset; or each station's by name, or as `open_campaign` gives them.
        path: An earlier file there is replaced only if beamtrack wrote it.
    """
    path = Path(path).expanduser()
    with naming(path):
        groups = {}
        for name, link in station_datasets(dataset).items():
            dataset_recording(name, link.drop_vars(FIELDS, errors="ignore"))  # checks it
            groups[f"stations/{name}" if name else "/"] = link
        if os.path.lexists(path) and not _is_ours(path):
            raise InputError("it exists and beamtrack did not write it: choose another name")
    with replace_atomically(path) as draft, hdf5_file(draft, "w") as file:
        for name, link in groups.items():
            _write_link(file.require_group(name), link)
        texts = _shared_texts(dataset, groups)
        file.attrs.update(
            texts, creator=CREATOR, format_version=max(map(_version, groups.values()))
        )


class _Snapshots:
    """A Part as an array that Dask can slice."""

    def __init__(self, part: Part) -> None:
        self.part, self.dtype = part, part.dtype
        self.shape, self.ndim = (part.snapshots, *part.shape), 1 + len(part.shape)

    def __getitem__(self, key: tuple[slice | int, ...]) -> ComplexArray:
        if not self.part.growing:
            self.part.check_unchanged()
        rows = range(self.part.snapshots)[key[0]]
        if isinstance(rows, int):
            return self.part.read(rows, rows + 1)[0, *key[1:]]
        way = 1 if rows.step > 0 else -1
        rising = rows[::way]
        return self.part.read(rising.start, rising.stop, rising.step)[::way, *key[1:]]


def _opened(recording: Recording) -> xr.Dataset:
    dataset = campaign_dataset(
        da.concatenate([_lazy_channel(part) for part in recording.parts]),
        recording.sounder,
        recording.link,
        true_position=recording.true_position,
        noise_variance=recording.noise_variance,
    )
    with open_store(recording.files[0]) as store:
        group = f"stations/{recording.name}" if recording.name else ""
        held = store.attributes() | store.attributes(group)
    kept = {k: v for k, v in held.items() if isinstance(v, str) and k not in (*STATED, "creator")}
    notes = dict.fromkeys([*kept.get("notes", "").splitlines(), *recording.notes])
    dataset.attrs = kept | dataset.attrs | ({"notes": "\n".join(notes)} if notes else {})
    return dataset


def _version(variables: Mapping[Any, Any]) -> int:
    """The oldest format that holds a link's variables."""
    patterned = any(f"element_pattern_{end}" in variables for end in ("tx", "rx"))
    return ELEMENT_PATTERN_VERSION if patterned else CAMPAIGN_VERSION


def _shared_texts(campaign: Any, groups: Mapping[str, xr.Dataset]) -> dict[Any, Any]:
    """The root's attributes: a tree's own, and the texts that all stations have, such as credit."""
    first, *others = (link.attrs for link in groups.values())
    texts = {
        k: v for k, v in first.items() if isinstance(v, str) and all(o.get(k) == v for o in others)
    }
    return texts | (dict(campaign.attrs) if isinstance(campaign, xr.DataTree) else {})


def _block_length(shape: Sequence[int], dtype: np.dtype[Any], multiple: int = 1) -> int:
    return max(BLOCK_BYTES // (max(prod(shape), 1) * dtype.itemsize * multiple), 1) * multiple


def _lazy_channel(part: Part) -> da.Array:
    return da.from_array(
        _Snapshots(part),
        chunks=(_block_length(part.shape, part.dtype, part.chunk), *part.shape),
        name="channel-" + tokenize(part),
        fancy=False,
        meta=np.empty((0,) * (1 + len(part.shape)), part.dtype),
    )


def _is_ours(path: Path) -> bool:
    with suppress(InputError), open_store(path) as store:
        return not path.is_symlink() and str(store.attributes().get("creator")) == CREATOR
    return False


def _write_link(group: h5py.Group, dataset: xr.Dataset) -> None:
    group.attrs.update({k: v for k, v in dataset.attrs.items() if v is not None})
    for name, given in dataset.variables.items():
        if name in dataset.dims or given.dtype.kind not in "biufc":
            continue
        variable = in_stored_order(given)
        stored = group.create_dataset(name, variable.shape, variable.dtype)
        stored.attrs.update({k: v for k, v in variable.attrs.items() if isinstance(v, str)})
        for axis, label in zip(stored.dims, variable.dims, strict=True):
            axis.label = str(label)
        if name == "channel" and variable.chunks:
            # Threads, whatever scheduler is active: an open file cannot be sent to a cluster.
            da.store(variable.data, stored, lock=True, scheduler="threads")
        else:
            stored[...] = variable.values
