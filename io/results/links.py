"""Results as the pipeline's types again: each station's link, and its table of paths."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
import xarray as xr

from beamtrack.pipeline.dtypes import FloatArray, IntArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.geometry import Poses
from beamtrack.pipeline.links import AIDS, Aids, Link, Node
from beamtrack.pipeline.paths.table import COSINES, CURVATURES, QUALITIES, SIDE_DOUBTS, PathTable

from .columns import read, station_names, vectors
from .dataset import results_links
from .link_columns import STATUS, format_fields
from .selection import aligned
from .timeline import Timeline

POSES = ("position", "rotation", "mobile_rotation")


def results_table(dataset: xr.Dataset, station: str | int | None = None) -> PathTable:
    """The paths of `dataset`, with their joint covariances.

    Args:
        dataset: Results, or a selection of them.
        station: Its name or index, if there are several. The table has the snapshots it sounded.
    """
    return stored_table(aligned(dataset), station_index(dataset, station), slice(0, None))


def results_poses(dataset: xr.Dataset, station: str | int | None = None) -> Poses:
    """The poses that the run was given; `tx` is the station, also in an uplink.

    Args:
        dataset: Results, or a selection of them.
        station: Its name or index, if there are several. The poses are of the snapshots it sounded.
    """
    return results_timeline(aligned(dataset)).links[station_index(dataset, station)].poses


def results_timeline(dataset: xr.Dataset) -> Timeline:
    """The snapshots of aligned results, and each station's link as it was declared."""
    time, links = read(dataset, "time"), []
    sounded = tuple(np.flatnonzero(status != "") for status in read(dataset, "link_status").T)
    for index, (stored, rows) in enumerate(zip(results_links(dataset), sounded, strict=True)):
        held = (*compress(POSES, [True, *stored["rotations"]]), *AIDS)
        own = {
            k: read(dataset, f"link_{k}", np.s_[:, index])[rows]
            for k in held
            if f"link_{k}" in dataset
        }
        link = Link(
            name=stored["name"],
            time=time[rows],
            station=Node(position=own["position"], rotation=own.get("rotation")),
            mobile=Node(rotation=own.get("mobile_rotation")),
            uplink=stored["uplink"],
            aids=Aids.from_columns(own),
        )
        links.append(link)
    truth = vectors(dataset, "true_") if "true_x" in dataset else None
    return Timeline(tuple(links), sounded, read(dataset, "snapshot"), time, truth)


def stored_table(dataset: xr.Dataset, station: int, rows: slice) -> PathTable:
    """One station's paths in some consecutive snapshots of aligned results."""
    total, described = read(dataset, "path_count"), format_fields(results_links(dataset)[station])
    paths = slice(first := int(total[: rows.start].sum()), first + int(total[rows].sum()))
    own = read(dataset, "path_station", paths) == station if "path_station" in dataset else ...
    sounded = (status := read(dataset, "link_status", (rows, station))) != ""

    def of_link(name: str) -> Any:
        return read(dataset, f"link_{name}", (rows, station))[sounded]

    def of_paths(name: str) -> Any:
        return read(dataset, name, paths)[own]

    def stacked(names: Sequence[str], suffix: str = "") -> FloatArray:
        return np.stack([of_paths(name + suffix) for name in names], axis=-1)

    count, layout, correlation = of_link("path_count"), described["layout"], None
    if "correlation" in dataset:
        triangles = of_link("pair_start"), of_link("pair_paths"), count, of_paths("path_place")
        correlation = _correlation(dataset, layout.size, *triangles)
    return PathTable(
        count=count,
        status=status[sounded].astype(STATUS),
        value=stacked(layout.names),
        std=stacked(layout.names, "_std"),
        correlation=correlation,
        cosine=stacked(COSINES),
        cosine_std=stacked(COSINES, "_std"),
        flags=of_paths("flags"),
        quality={name: of_link(name) for name in QUALITIES if f"link_{name}" in dataset},
        sides={name: of_paths(name) for name in SIDE_DOUBTS if name in dataset},
        curvatures={name: of_paths(name) for name in CURVATURES if name in dataset},
        **described,
    )


def _correlation(
    dataset: xr.Dataset, size: int, start: IntArray, had: IntArray, count: IntArray, place: IntArray
) -> FloatArray:
    """The triangles at each `start`, cut from the paths they `had` to those at each `place`."""
    stop = start + had * size * (had * size - 1) // 2
    first = start.min(initial=(last := stop.max(initial=0)))
    values = read(dataset, "correlation", slice(first, last))
    if (had == count).all() and (start[1:] == stop[:-1]).all():
        return values
    kept = []
    for row, own in enumerate(np.split(place, count.cumsum()[:-1])):
        chosen = np.isin(np.arange(had[row] * size) // size, own)
        pairs = (chosen & chosen[:, None])[np.triu_indices(len(chosen), 1)]
        kept.append(values[start[row] - first : stop[row] - first][pairs])
    return np.concatenate(kept)


def station_index(dataset: xr.Dataset, station: str | int | None) -> int:
    """Of a station that is given by its name or index, or of the only one."""
    names = station_names(dataset)
    if station is None and len(names) == 1:
        return 0
    if station in names:
        return names.index(station)
    if isinstance(station, int | np.integer) and 0 <= station < len(names):
        return int(station)
    raise InputError(f"station is {station!r}: give one of {names}, or its index")
