"""A campaign's xarray objects as the recordings that a run reads, with no file in between."""

import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias, cast

import numpy as np
import xarray as xr

from beamtrack.pipeline.dtypes import ComplexArray
from beamtrack.pipeline.errors import InputError

from ..reading.config.layout import Layout
from ..reading.containers.named_arrays import ArrayStore, array_entry
from ..reading.containers.part import Conversion, Part
from ..reading.limits import check_station_name
from ..reading.messages import naming
from ..reading.poses.fields import FIELDS, merged_poses, stored_poses
from ..reading.poses.times import read_time
from ..reading.recording import UNTIMED, Recording
from .arrays import campaign_sounder, in_stored_order

Campaign: TypeAlias = xr.Dataset | xr.DataTree | Mapping[str, xr.Dataset]

SOURCE = Path("<Dataset>")  # stands for the file in messages and in the results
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
            yield self.conversion.apply(values, taps=False)

    def only(self, rows: range) -> "ArrayPart":
        """These rows alone: all that a worker is sent."""
        from dask.base import optimize

        (channel,) = optimize(self.channel[rows.start : rows.stop : rows.step])
        return replace(self, channel=channel, snapshots=len(rows), chunk=1)


def station_datasets(campaign: Campaign) -> dict[str, xr.Dataset]:
    """Each station's Dataset by its name, once it is known to be a whole campaign."""
    if isinstance(campaign, xr.DataTree):
        nodes = campaign["stations"].children if "stations" in campaign.children else {"": campaign}
        campaign = {name: node.to_dataset() for name, node in nodes.items()}
    links = {"": campaign} if isinstance(campaign, xr.Dataset) else dict(campaign)
    if not links:
        raise InputError("the campaign has no station")
    for name, dataset in links.items():
        if name or len(links) > 1:
            check_station_name(name)
        with naming(f"station '{name}'") if name else nullcontext():
            campaign_sounder(_ascending(dataset))
            if dataset["channel"].dtype.kind != "c" or dataset["channel"].size == 0:
                raise InputError("channel must be complex, with at least one snapshot")
            if "time" in dataset.variables and (kind := dataset["time"].dtype).kind not in "iuf":
                raise InputError(f"time holds {kind}: give it as a number of seconds")
    return links


def campaign_recordings(campaign: Campaign) -> tuple[Recording, ...]:
    """A Recording for each station. Times and poses are checked as those of a file are."""
    with naming(SOURCE):
        return tuple(_recording(k, _ascending(v)) for k, v in station_datasets(campaign).items())


def _ascending(dataset: xr.Dataset) -> xr.Dataset:
    frequency = dataset.variables.get("frequency")
    falls = frequency is not None and frequency.ndim == 1 and (np.diff(frequency) < 0).any()
    return dataset.sortby("frequency") if falls else dataset


def _recording(name: str, dataset: xr.Dataset) -> Recording:
    held = (key for key in ("time", *FIELDS) if key in dataset.variables)
    store = ArrayStore(
        "Dataset", (array_entry(k, in_stored_order(dataset.variables[k])) for k in held)
    )
    layout = Layout(mobile=dataset.attrs.get("mobile"))
    count, notes = dataset.sizes["snapshot"], dataset.attrs.get("notes", "").splitlines()
    if (time := read_time(store, layout.time, count, notes)) is None:
        time, notes = dataset["snapshot"].values.astype(float), [*notes, UNTIMED]
    poses = {"the Dataset": stored_poses(store, layout, count, notes)}
    link, true_position = merged_poses(poses, time, layout, name, notes)
    channel = in_stored_order(dataset.variables["channel"])
    if channel.chunks and "distributed" in sys.modules:
        from distributed import futures_of

        if futures_of(channel.data):
            raise InputError("channel is persisted on a cluster: leave it lazy, or load it")
    chunk = max(channel.chunksizes.get("snapshot", [1]))
    part = ArrayPart(
        path=SOURCE,
        snapshots=count,
        chunk=chunk if chunk * channel.nbytes > LONG_CHUNK * count else 1,
        shape=channel.shape[1:],
        dtype=channel.dtype,
        datasets=(),
        stored_shape=channel.shape,
        column_major=False,
        arrangement=cast(Any, None),
        conversion=Conversion(),
        channel=channel,
    )
    return Recording(
        parts=(part,),
        sounder=campaign_sounder(dataset),
        link=link,
        true_position=true_position,
        noise_variance=dataset.attrs.get("noise_variance"),
        notes=tuple(dict.fromkeys(notes)),
    )
