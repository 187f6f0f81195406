"""The links' poses and paths as columns of the results."""

from collections.abc import Mapping, Sequence
from operator import or_
from typing import Any

import numpy as np

from beamtrack.pipeline.dtypes import IntArray
from beamtrack.pipeline.links import Link
from beamtrack.pipeline.paths.estimate import Fault
from beamtrack.pipeline.paths.table import COSINES, QUALITIES, PathTable
from beamtrack.pipeline.sounder.parameters import ParameterLayout

from .columns import AXES, Columns, joined
from .timeline import Timeline

Format = dict[str, Any]  # what a table of paths, and its link, need besides their arrays; as JSON
STATUS, FAULTS = "U16", np.min_scalar_type(sum(Fault))
NOISE_JUMP_DB = 10.0  # deviations three times the usual; estimates of the noise scatter by 1 dB
NOISELESS_DB = 80.0  # of SNR: less noise is a simulation's rounding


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
        columns |= {f"true_{axis}": timeline.true_position[:, n] for n, axis in enumerate(AXES)}
    return columns | _snapshot_columns(timeline, tables) | _path_columns(timeline, tables)


def pair_columns(counts: IntArray, formats: Sequence[Format]) -> Columns:
    """Where each link's triangle is in `correlation`, from all path counts (snapshot, station).

    These stay with a snapshot that users select, so its correlations are still found.
    """
    size = counts * [format_fields(stored)["layout"].size for stored in formats]
    pairs = (size * (size - 1) // 2).T
    start = pairs.cumsum().reshape(pairs.shape) - pairs
    return {"link_pair_start": start.T, "link_pair_paths": counts}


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
    for name in dict.fromkeys(name for link in links for name in link.aids.columns):
        by_link[name] = spread([link.aids.columns.get(name) for link in links], np.nan)
    best = np.argmax((status != "").astype(int) + (status == "ok"), axis=1)
    columns = {"estimation_status": status[np.arange(len(status)), best]}
    with np.errstate(invalid="ignore"):
        for name in QUALITIES:
            columns[name] = np.nansum(by_link[name], 1) / (~np.isnan(by_link[name])).sum(1)
    by_link["faults"] = np.nan_to_num(by_link["faults"]).astype(FAULTS) | _noise_jumps(by_link)
    columns["faults"] = np.bitwise_or.reduce(by_link["faults"], axis=1)
    columns["path_count"] = by_link["path_count"].sum(1)
    by_link |= {
        "status": status,
        "position": spread([link.poses.tx_position for link in links], np.nan, (3,)),
        "rotation": spread([link.station.rotation for link in links], np.nan, (3, 3)),
        "mobile_rotation": spread([link.mobile.rotation for link in links], np.nan, (3, 3)),
    }
    return columns | {f"link_{name}": values for name, values in by_link.items()}


def _noise_jumps(by_link: Columns) -> IntArray:
    """Where a link's noise is far above its usual level, and its signal has not risen as much."""
    noise, jumps = by_link["noise_variance"], np.zeros(by_link["faults"].shape, FAULTS)
    with np.errstate(divide="ignore"):
        levels = np.stack([10 * np.log10(noise), -by_link["snr_db"]], axis=-1).swapaxes(0, 1)
    for link, own in enumerate(levels):
        if len(known := own[np.isfinite(own).all(1) & (-own[:, 1] < NOISELESS_DB)]):
            rise = own - np.quantile(known, 0.25, axis=0)
            jumps[(rise > NOISE_JUMP_DB).all(1), link] = Fault.NOISE_JUMP
    rounded = np.nan_to_num(by_link["faults"]).astype(FAULTS) & Fault.ROUNDED.value
    return jumps * (rounded == 0)  # there the noise was only assumed to be high


def _path_columns(timeline: Timeline, tables: Sequence[PathTable]) -> Columns:
    each = [_table_columns(table) for table in tables]
    for index, (own, rows, table) in enumerate(zip(each, timeline.rows, tables, strict=True)):
        own["path_snapshot"] = timeline.snapshot[rows[table.snapshot]]
        if len(tables) > 1 or timeline.links[0].name:
            own["path_station"] = np.full(len(table.value), index)
    unknown = [{k: np.full(len(t.value), np.nan) for own in each for k in own} for t in tables]
    order = path_order(timeline, tables)
    return {name: values[order] for name, values in joined(map(or_, unknown, each)).items()}


def _table_columns(table: PathTable) -> Columns:
    """A polarized path's `gain_real` and `gain_imag` repeat its first gain."""
    rows, first = len(table.value), slice(table.layout.nonlinear, table.layout.nonlinear + 2)
    columns: Columns = table.sides | table.curvatures
    for names, value, std in (
        (("gain_real", "gain_imag"), table.value[:, first], table.std[:, first]),
        (table.layout.names, table.value, table.std),
        (COSINES, table.cosine, table.cosine_std),
    ):
        for place, name in enumerate(names):
            columns |= {name: value[:, place], f"{name}_std": std[:, place]}
    with np.errstate(divide="ignore"):
        power_db = 20 * np.log10(np.hypot.reduce(table.value[:, first.start :], axis=1))
    return columns | {
        "gain_std": np.hypot(*table.std[:, first].T),
        "power_db": np.where(np.isfinite(power_db), power_db, np.nan),
        "flags": np.asarray(table.flags, np.uint8),
        "path_place": (np.arange(rows) - table.offset[table.snapshot]).astype(np.int16),
    }
