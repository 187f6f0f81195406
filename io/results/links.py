"""Results as the pipeline's types again: each station's link, and its table of paths."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from beamtrack.pipeline.dtypes import FloatArray, IntArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.geometry import Poses
from beamtrack.pipeline.links import AIDS, Aids, Link, Node
from beamtrack.pipeline.paths.table import COSINES, CURVATURES, QUALITIES, SIDE_DOUBTS, PathTable

from .columns import vectors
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
    variables, time, links = dataset.variables, dataset.variables["time"].values, []
    sounded = tuple(np.flatnonzero(status != "") for status in variables["link_status"].values.T)
    for index, stored in enumerate(json.loads(dataset.attrs["links"])):
        rows = sounded[index]
        position, station, mobile = (
            variables[f"link_{name}"][:, index].values[rows] if known else None
            for name, known in zip(POSES, (True, *stored["rotations"]), strict=True)
        )
        nodes = Node(position=position, rotation=station), Node(rotation=mobile)
        named = {"name": stored["name"], "uplink": stored["uplink"]}
        held = (name for name in AIDS if f"link_{name}" in variables)
        aids = {name: variables[f"link_{name}"][:, index].values[rows] for name in held}
        named["aids"] = Aids.from_columns(aids)
        links.append(Link(time=time[rows], station=nodes[0], mobile=nodes[1], **named))
    return Timeline(
        links=tuple(links),
        rows=sounded,
        snapshot=variables["snapshot"].values,
        time=time,
        true_position=vectors(dataset, "true_") if "true_x" in dataset else None,
    )


def stored_table(dataset: xr.Dataset, station: int, rows: slice) -> PathTable:
    """One station's paths in some consecutive snapshots of aligned results."""
    variables, total = dataset.variables, dataset.variables["path_count"].values
    described = format_fields(json.loads(dataset.attrs["links"])[station])
    first = int(total[: rows.start].sum())
    paths = slice(first, first + int(total[rows].sum()))
    own = variables["path_station"][paths].values == station if "path_station" in dataset else ...
    sounded = variables["link_status"][rows, station].values != ""

    def of_link(name: str) -> Any:
        return variables[f"link_{name}"][rows, station].values[sounded]

    def of_paths(name: str) -> Any:
        return variables[name][paths].values[own]

    def stacked(names: Sequence[str], suffix: str = "") -> FloatArray:
        return np.stack([of_paths(name + suffix) for name in names], axis=-1)

    count, layout, correlation = of_link("path_count"), described["layout"], None
    if "correlation" in dataset:
        places = np.split(of_paths("path_place").astype(int), count.cumsum())
        triangles = list(zip(of_link("pair_start"), of_link("pair_paths"), places, strict=False))
        correlation = _correlation(variables["correlation"], layout.size, triangles)
    return PathTable(
        count=count,
        status=of_link("status").astype(STATUS),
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
    stored: xr.Variable, size: int, triangles: Sequence[tuple[int, int, IntArray]]
) -> FloatArray:
    """The triangles at these starts and of so many paths, cut down to the paths at these places."""
    first = min((start for start, *_ in triangles), default=0)
    last = max((start + n * size * (n * size - 1) // 2 for start, n, _ in triangles), default=0)
    values, kept = stored[first:last].values, [np.zeros(0, np.float32)]
    for start, paths, places in triangles:
        n = paths * size
        triangle = values[start - first :][: n * (n - 1) // 2]
        if len(places) < paths:
            chosen = np.isin(np.arange(n) // size, places)
            triangle = triangle[(chosen & chosen[:, None])[np.triu_indices(n, 1)]]
        kept.append(triangle)
    return np.concatenate(kept)


def station_index(dataset: xr.Dataset, station: str | int | None) -> int:
    """Of a station that is given by its name or index, or of the only one."""
    names = dataset.variables["station_name"].values.tolist()
    if station is None and len(names) == 1:
        return 0
    if station in names:
        return names.index(station)
    if isinstance(station, int | np.integer) and 0 <= station < len(names):
        return int(station)
    raise InputError(f"station is {station!r}: give one of {names}, or its index")
