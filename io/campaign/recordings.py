"""A campaign's xarray objects as the recordings that a run reads, with no file in between."""

import sys
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import starmap
from pathlib import Path
from typing import Any, TypeAlias, cast

import numpy as np
import xarray as xr

from beamtrack.pipeline.dtypes import SPATIAL_AXES, ComplexArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.sounder.sounder import Sounder
from beamtrack.pipeline.sounder.spherical import ElementArray

from ..reading.config.layout import FrequencyLayout, Layout
from ..reading.containers.named_arrays import ArrayStore, Entry, array_entry
from ..reading.containers.part import Part
from ..reading.limits import check_station_name
from ..reading.messages import naming
from ..reading.poses.fields import FIELDS
from ..reading.poses.times import UNTIMED
from ..reading.recording import Recording, joined_files, understood
from ..reading.sounder.axes import CHANNEL_AXES, PORT_AXES
from ..reading.stations import Station
from .arrays import STATED, in_stored_order

Campaign: TypeAlias = xr.Dataset | xr.DataTree | Mapping[str, xr.Dataset]

SOURCE = Path("<Dataset>")  # stands for the file in messages and in the results
OF_THE_SOUNDER = ("beams_", "pattern_", "element", "calibration_", "coupling_", "port_", "dead_")
IN_HERTZ = Layout(frequency=FrequencyLayout(unit="Hz"))
LONG_CHUNK = 64 << 20  # bytes; blocks follow Dask chunks that are too long to be computed again


@dataclass(frozen=True, eq=False, kw_only=True)
class ArrayPart(Part):
    """The snapshots of a Dataset, which may be in memory or lazy."""

    channel: xr.Variable

    def batches(self, batches: Iterable[range]) -> Iterator[ComplexArray]:
        """What `read` gives for each of these rows."""
        for rows in batches:
            chosen = self.channel[rows.start : rows.stop : rows.step]
            values = np.array(chosen.compute(scheduler="synchronous").values, self.dtype, order="C")
            yield self.conversion.apply(values, taps=False).reshape(len(rows), *self.shape)

    def only(self, rows: range) -> "ArrayPart":
        """These rows alone: all that a worker is sent."""
        from dask.base import optimize

        (channel,) = optimize(self.channel[rows.start : rows.stop : rows.step])
        return replace(self, channel=channel, snapshots=len(rows), chunk=1)


def station_datasets(campaign: Campaign) -> dict[str, xr.Dataset]:
    """Each station's Dataset by its name."""
    if isinstance(campaign, xr.DataTree):
        nodes = campaign["stations"].children if "stations" in campaign.children else {"": campaign}
        campaign = {name: node.to_dataset() for name, node in nodes.items()}
    if not (links := {"": campaign} if isinstance(campaign, xr.Dataset) else dict(campaign)):
        raise InputError("the campaign has no station")
    for name in links if [*links] != [""] else ():
        check_station_name(name)
    return links


def campaign_recordings(campaign: Campaign) -> tuple[Recording, ...]:
    """A Recording for each station. Its Dataset is read, and checked, as a file is."""
    with naming(SOURCE):
        found = tuple(starmap(dataset_recording, station_datasets(campaign).items()))
        if "distributed" in sys.modules:
            from distributed import futures_of

            if futures_of([cast(ArrayPart, each.parts[0]).channel for each in found]):
                raise InputError("channel is persisted on a cluster: leave it lazy, or load it")
    return found


def campaign_sounder(dataset: xr.Dataset) -> Sounder:
    """The instrument that a campaign's Dataset describes."""
    if isinstance(dataset, xr.DataTree) and not dataset.has_data:
        raise InputError("this campaign has stations: choose one, as in tree['stations/NAME']")
    (own,) = station_datasets(dataset).values()
    recording = dataset_recording("", own.drop_vars(["time", *FIELDS], errors="ignore"))
    if recording.parts[0].conversion.subcarriers is not None:
        raise InputError(
            "the subcarriers do not ascend: put them in order with sortby('frequency')"
        )
    if recording.sounder.uniform and "tx_port" in own.dims:  # as a file's single antennas are
        return replace(recording.sounder, beams=(), tx=ElementArray(), rx=ElementArray())
    return recording.sounder


def dataset_recording(name: str, dataset: xr.Dataset) -> Recording:
    """That of one station."""
    with (station := Station(name, (SOURCE,), IN_HERTZ)).named():
        _check_selection(dataset)
        held: dict[str, Any] = {str(k): in_stored_order(v) for k, v in dataset.variables.items()}
        entries = [array_entry(k, v) for k in STATED if (v := dataset.attrs.get(k)) is not None]
        entries += (
            Entry(name=k, shape=v.shape, dtype=v.dtype, fetch=v.__getitem__)
            for k, v in held.items()
        )
        store = ArrayStore("Dataset", entries)
        file = understood([SOURCE], store, store, station)
    channel = held["channel"]
    chunk = max(channel.chunksizes.get("snapshot", [1]))
    chunk = chunk if chunk * channel.nbytes > LONG_CHUNK * len(channel) else 1
    part = replace(ArrayPart(**vars(file.part), channel=channel), chunk=chunk, stored=False)
    notes = dataset.attrs.get("notes", "").splitlines() + file.notes
    if file.time is None:
        file, notes = file._replace(time=dataset["snapshot"].values * 1.0), [*notes, UNTIMED]
    return joined_files([file._replace(part=part, notes=notes)], station)


def _check_selection(dataset: xr.Dataset) -> None:
    """Refuse what xarray's operations can make of a campaign, and no file holds."""
    if "channel" not in dataset or "frequency" not in dataset.variables:
        raise InputError(
            "the Dataset needs 'channel' and 'frequency': make it with campaign_dataset"
        )
    if set(dims := dataset["channel"].dims) not in (set(CHANNEL_AXES), set(PORT_AXES)):
        raise InputError(
            f"channel has the dimensions {dims}, but needs {CHANNEL_AXES} or {PORT_AXES}: "
            "select with lists, as in isel(snapshot=[0]), to keep a dimension"
        )
    for name, variable in dataset.variables.items():
        if str(name).startswith(OF_THE_SOUNDER) and "snapshot" in variable.dims:
            raise InputError(
                f"{name} has the dimension snapshot, as after `where`, but a sounder does not "
                "change: select with sel or isel, as in sel(snapshot=campaign.time > 1)"
            )
        if (
            name in SPATIAL_AXES
            and f"beams_{name}" not in dataset
            and (np.diff(variable) != 1).any()
        ):
            raise InputError(f"the elements of {name} are no neighbours: select a slice of them")
        if name == "time" and variable.dtype.kind not in "iuf":
            raise InputError(f"time holds {variable.dtype}: give it as a number of seconds")
