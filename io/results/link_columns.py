"""The links' poses and paths as columns of the results, and back as the pipeline's types."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from beamtrack.pipeline.dtypes import SPEED_OF_LIGHT, FloatArray, IntArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.geometry import Poses
from beamtrack.pipeline.links import Link, Node
from beamtrack.pipeline.paths.table import COSINES, QUALITIES, PathTable
from beamtrack.pipeline.sounder.parameters import SCALAR, ParameterLayout

from .columns import AXES, Columns, split, vectors
from .timeline import Timeline, are_plain

Format = dict[str, Any]  # what a table of paths, and its link, need besides their arrays; as JSON
STATUS = "U16"


def table_format(table: PathTable) -> Format:
    """The fields of a table that are no columns."""
    return {
        "doppler": bool(table.layout.doppler),
        "polarizations": [*map(int, table.layout.polarizations)],
        "folded": bool(table.folded),
        "mirror": None if table.mirror is None else table.mirror.tolist(),
        "delay_period": float(table.delay_period) if np.isfinite(table.delay_period) else None,
        "wavelength": float(table.wavelength) if np.isfinite(table.wavelength) else None,
    }


def format_fields(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `PathTable` that `table_format` stored."""
    return {
        "layout": ParameterLayout(stored["doppler"], tuple(stored["polarizations"])),
        "folded": stored["folded"],
        "mirror": None if stored["mirror"] is None else np.array(stored["mirror"], float),
        "delay_period": stored["delay_period"] or np.inf,
        "wavelength": stored.get("wavelength") or np.nan,
    }


def link_formats(links: Sequence[Link], tables: Sequence[Format]) -> list[Format]:
    """What the attribute `links` holds."""
    return [
        {
            "name": link.name,
            "uplink": bool(link.uplink),
            "rotations": [node.rotation is not None for node in (link.station, link.mobile)],
            **table,
        }
        for link, table in zip(links, tables, strict=True)
    ]


def path_order(timeline: Timeline, tables: Sequence[PathTable]) -> IntArray:
    """What sorts the tables' paths, one table after the other, by snapshot and then by station."""
    rows = [own[table.snapshot] for own, table in zip(timeline.rows, tables, strict=True)]
    return np.argsort(np.concatenate(rows), kind="stable")


def link_columns(timeline: Timeline, tables: Sequence[PathTable]) -> Columns:
    """All that is known before positioning, but for the correlations."""
    columns = {"snapshot": timeline.snapshot, "time": timeline.time}
    if timeline.true_position is not None:
        columns |= split("true_", AXES, timeline.true_position, len(timeline))
    return columns | _snapshot_columns(timeline, tables) | _path_columns(timeline, tables)


def results_table(dataset: xr.Dataset, station: str | int | None = None) -> PathTable:
    """The paths of `dataset`, with their joint covariances.

    Args:
        dataset: Results.
        station: Its name or index, if there are several. The table has the snapshots it sounded.
    """
    return stored_table(dataset, _station_index(dataset, station), 0, dataset.sizes["snapshot"])


def stored_table(dataset: xr.Dataset, station: int, start: int, stop: int) -> PathTable:
    """One station's paths in some consecutive snapshots of the results."""
    variables, formats, rows = dataset.variables, _formats(dataset), slice(start, stop)
    total, described = variables["path_count"].values, format_fields(formats[station])
    paths = slice(int(total[:start].sum()), int(total[:stop].sum()))
    owners = np.repeat(variables["snapshot"].values[rows], total[rows])
    if total.sum() != dataset.sizes["path"] or (variables["path_snapshot"][paths] != owners).any():
        raise ValueError("the paths do not belong to these snapshots: pass the whole results")
    own: Any = slice(None)
    if "link_status" in variables:
        own = variables["path_station"][paths].values == station if len(formats) > 1 else own
        sounded = variables["link_status"][rows, station].values != ""
        by_snapshot = {
            name: variables[f"link_{name}"][rows, station].values[sounded]
            for name in ("status", "path_count", *QUALITIES)
        }
    else:
        by_snapshot = {name: variables[name][rows].values for name in ("path_count", *QUALITIES)}
        by_snapshot["status"] = variables["estimation_status"][rows].values

    def stacked(names: Sequence[str], suffix: str = "") -> FloatArray:
        return np.stack([variables[name + suffix][paths].values[own] for name in names], axis=-1)

    return PathTable(
        count=by_snapshot.pop("path_count"),
        status=by_snapshot.pop("status").astype(STATUS),
        value=stacked(described["layout"].names),
        std=stacked(described["layout"].names, "_std"),
        correlation=_correlation(dataset, station, start, stop),
        cosine=stacked(COSINES),
        cosine_std=stacked(COSINES, "_std"),
        flags=variables["flags"][paths].values[own],
        quality=by_snapshot,
        **described,
    )


def results_rows(dataset: xr.Dataset, station: str | int | None = None) -> IntArray:
    """The rows of the snapshots that a station sounded."""
    index = _station_index(dataset, station)
    if "link_status" not in dataset:
        return np.arange(dataset.sizes["snapshot"])
    return np.flatnonzero(dataset.variables["link_status"][:, index].values != "")


def results_links(dataset: xr.Dataset) -> list[Link]:
    """Each station's link as it was declared, with a row for each snapshot that it sounded."""
    variables, time = dataset.variables, dataset.variables["time"].values
    if "link_status" not in variables:
        names = ("tx_position", "tx_rotation", "rx_rotation")
        poses = {name: variables[name].values for name in names if name in variables}
        return [Link.from_poses(Poses(time=time, **poses))]
    links = []
    for index, stored in enumerate(_formats(dataset)):
        rows = results_rows(dataset, index)
        position, station, mobile = (
            variables[f"link_{name}"][:, index].values[rows] if known else None
            for name, known in zip(_POSES, (True, *stored["rotations"]), strict=True)
        )
        nodes = Node(position=position, rotation=station), Node(rotation=mobile)
        named = {"name": stored["name"], "uplink": stored["uplink"]}
        links.append(Link(time=time[rows], station=nodes[0], mobile=nodes[1], **named))
    return links


def results_timeline(dataset: xr.Dataset) -> Timeline:
    """The snapshots of the results, and which links sounded them."""
    links = results_links(dataset)
    return Timeline(
        links=tuple(links),
        rows=tuple(results_rows(dataset, index) for index in range(len(links))),
        snapshot=dataset.variables["snapshot"].values,
        time=dataset.variables["time"].values,
        true_position=vectors(dataset, "true_") if "true_x" in dataset else None,
    )


def results_poses(dataset: xr.Dataset, station: str | int | None = None) -> Poses:
    """The poses that the run was given; `tx` is the station, also in an uplink.

    Args:
        dataset: Results.
        station: Its name or index, if there are several. The poses are of the snapshots it sounded.
    """
    return results_links(dataset)[_station_index(dataset, station)].poses


_POSES = ("position", "rotation", "mobile_rotation")


def _formats(dataset: xr.Dataset) -> list[Format]:
    if "links" in dataset.attrs:
        return json.loads(dataset.attrs["links"])
    first = {"name": "", "doppler": False, "polarizations": SCALAR.polarizations, "mirror": None}
    period, carrier = float(dataset.attrs["delay_period"]), dataset.attrs.get("carrier_frequency")
    first |= {"folded": bool(dataset.attrs["folded"]), "delay_period": period}
    return [first | {"wavelength": carrier and SPEED_OF_LIGHT / float(carrier)}]


def _station_index(dataset: xr.Dataset, station: str | int | None) -> int:
    names = [stored["name"] for stored in _formats(dataset)]
    if station is None and len(names) == 1:
        return 0
    if station in names:
        return names.index(station)
    if isinstance(station, int | np.integer) and 0 <= station < len(names):
        return int(station)
    raise InputError(f"station is {station!r}: give one of {names}, or its index")


def _correlation(dataset: xr.Dataset, station: int, start: int, stop: int) -> FloatArray | None:
    if "correlation" not in dataset:
        return None
    counts = dataset.variables.get("link_path_count", dataset.variables["path_count"]).values
    size = counts.reshape(len(counts), -1) * [
        format_fields(stored)["layout"].size for stored in _formats(dataset)
    ]
    pairs = size * (size - 1) // 2
    first = int(pairs[:, :station].sum() + pairs[:start, station].sum())
    last = first + int(pairs[start:stop, station].sum())
    return dataset.variables["correlation"][first:last].values


def _snapshot_columns(timeline: Timeline, tables: Sequence[PathTable]) -> Columns:
    def spread(values: Sequence[Any], fill: Any, shape: tuple[int, ...] = ()) -> Any:
        """Each link's values at its snapshots, (snapshot, station, ...)."""
        whole = np.full((len(timeline), len(tables), *shape), fill)
        for index, (rows, own) in enumerate(zip(timeline.rows, values, strict=True)):
            if own is not None:
                whole[rows, index] = own
        return whole

    links = timeline.links
    status = spread([table.status for table in tables], np.array("", STATUS))
    by_link = {
        "path_count": spread([table.count for table in tables], np.int64(0)),
        **{name: spread([t.quality.get(name) for t in tables], np.nan) for name in QUALITIES},
    }
    best = np.argmax((status != "").astype(int) + (status == "ok"), axis=1)
    columns = {"estimation_status": status[np.arange(len(status)), best]}
    with np.errstate(invalid="ignore"):
        for name in QUALITIES:
            columns[name] = np.nansum(by_link[name], 1) / (~np.isnan(by_link[name])).sum(1)
    columns["path_count"] = by_link["path_count"].sum(1)
    if are_plain(links):
        poses = vars(links[0].poses)
        return columns | {name: poses[name] for name in poses if poses[name] is not None}
    by_link |= {
        "status": status,
        "position": spread([link.poses.tx_position for link in links], np.nan, (3,)),
        "rotation": spread([link.station.rotation for link in links], np.nan, (3, 3)),
        "mobile_rotation": spread([link.mobile.rotation for link in links], np.nan, (3, 3)),
    }
    return columns | {f"link_{name}": values for name, values in by_link.items()}


def _path_columns(timeline: Timeline, tables: Sequence[PathTable]) -> Columns:
    each = [_table_columns(table) for table in tables]
    for index, (own, rows, table) in enumerate(zip(each, timeline.rows, tables, strict=True)):
        own["path_snapshot"] = timeline.snapshot[rows[table.snapshot]]
        if len(tables) > 1 or timeline.links[0].name:
            own["path_station"] = np.full(len(table.value), index)
    order = path_order(timeline, tables)
    return {
        name: np.concatenate(
            [own[name] if name in own else np.full(len(own["flags"]), np.nan) for own in each]
        )[order]
        for name in dict.fromkeys(name for own in each for name in own)
    }


def _table_columns(table: PathTable) -> Columns:
    """A polarized path's `gain_real` and `gain_imag` repeat its first gain."""
    rows, first = len(table.value), slice(table.layout.nonlinear, table.layout.nonlinear + 2)
    columns: Columns = {}
    for names, value, std in (
        (("gain_real", "gain_imag"), table.value[:, first], table.std[:, first]),
        (table.layout.names, table.value, table.std),
        (COSINES, table.cosine, table.cosine_std),
    ):
        columns |= split("", names, value, rows) | split("", [f"{n}_std" for n in names], std, rows)
    with np.errstate(divide="ignore"):
        power_db = 20 * np.log10(np.hypot.reduce(table.value[:, first.start :], axis=1))
    return columns | {
        "gain_std": np.hypot(*table.std[:, first].T),
        "power_db": np.where(np.isfinite(power_db), power_db, np.nan),
        "flags": np.asarray(table.flags, np.uint8),
    }
