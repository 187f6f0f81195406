"""Paths from another estimator, or from our own paths.csv, with the poses that go with them."""

from contextlib import suppress
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

import numpy as np

from beamtrack.pipeline.dtypes import FloatArray, IntArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.geometry import Poses
from beamtrack.pipeline.links import Link
from beamtrack.pipeline.paths.estimate import PathFlag
from beamtrack.pipeline.paths.table import COSINES, PARAMETERS, PathTable
from beamtrack.pipeline.settings import MAX_PATHS

from .. import units
from ..config.layout import Files, Layout, PathLayout
from ..config.toml_file import Config, as_config, is_toml, read_config
from ..limits import check_limit
from ..messages import listing, naming, suggestion
from ..poses.fields import merged_poses, typed_poses
from ..poses.pose_log import POSE_COLUMNS, PoseLog, read_pose_log, table_poses
from ..poses.times import UNTIMED, checked_time
from ..stations import with_station_notes
from .path_values import ELEVATIONS, GAINS, folded_ends, read_cosines, read_parameters
from .table import Table, read_table

FLAGS = {str(flag.name).lower(): int(flag) for flag in PathFlag}
MEASURED = (*PARAMETERS, "doppler", *ELEVATIONS.values(), *COSINES, *GAINS)
COLUMNS = (
    "snapshot", "time", *MEASURED, "station", "power_db",
    *(f"{name}_std" for name in (*MEASURED, "gain")), *FLAGS, *POSE_COLUMNS,
)  # fmt: skip


@dataclass(frozen=True, eq=False, kw_only=True)
class PathFile:
    """All that `open_path_links` understood of one station.

    Attributes:
        table: The paths, in the file's order within each snapshot, with independent errors.
        link: A row for each snapshot of `table`.
        snapshot: The number that the files give each of those snapshots, ascending.
        true_position: m, (snapshot, 3), or None.
        notes: Plain sentences on what was assumed.
    """

    table: PathTable
    link: Link
    snapshot: IntArray
    true_position: FloatArray | None
    notes: tuple[str, ...]


def read_path_csv(
    path: str | PathLike[str],
    poses: str | PathLike[str] | None = None,
    *,
    config: Config | str | PathLike[str] | None = None,
) -> tuple[PathTable, Poses]:
    """Read a CSV with a row for each path; see docs/your-data.md.

    Args:
        path: The paths.
        poses: A CSV log of poses. Snapshots that it lists are kept even if they have no path.
        config: A TOML file, or what `read_config` made of one: column names, units, deviations,
            and the poses that neither CSV gives.
    """
    first, *others = found = open_path_links(path, poses, config=config)
    if others:
        names = listing(station.link.name for station in found)
        raise InputError(f"{path}: it has the stations {names}: give the file to locate_paths")
    if first.link.uplink:
        raise InputError(f"{path}: Poses cannot describe an uplink: give the file to locate_paths")
    return first.table, first.link.poses


def open_path_links(
    path: str | PathLike[str],
    poses: str | PathLike[str] | None = None,
    *,
    config: Config | str | PathLike[str] | None = None,
) -> tuple[PathFile, ...]:
    """`read_path_csv` for each name in the column `station`, and each station with its own file.

    `path` may be a TOML file that names the tables as its `source`, or as those of its stations.
    """
    named = Path(path).expanduser()
    config = config if isinstance(config, Config) else as_config(config)
    shared: Files | None = named
    if is_toml(path):
        own = read_config(named)
        shared = own.source
        config = replace(config, layout=own.layout) if config.layout == Layout() else config
    layout, planar = config.layout, config.settings.localization.planar
    tables = {} if shared is None else _station_tables(shared, layout)
    for name, station in layout.stations.items():
        if station.source is not None:
            held = _station_tables(station.source, station)
            if found_table := held.get(name, held.get("")):
                tables[name] = found_table
        elif list(tables) == [""] and len(layout.stations) == 1:
            tables = {name: tables[""]}
        if name not in tables:
            raise InputError(
                f"{named}: no path is of the station '{name}'{suggestion(name, tables)}: give the "
                "table a column 'station' with that name, or take the station out of the TOML file"
            )
    if not tables or ("" in tables and len(tables) > 1):
        raise InputError(f"{named}: give each station a source = \"FILE\", or a column 'station'")
    found = []
    for name, (source, table) in tables.items():
        described = layout.stations.get(name, layout)
        if poses is not None:
            log = replace(described.poses, file=Path(poses).expanduser())
            described = replace(described, poses=log)
        found.append(_station_paths(source, table, name, described, planar))
    return with_station_notes(found)


def _station_tables(source: Files, layout: Layout) -> dict[str, tuple[Path, Table]]:
    if not isinstance(source, Path):
        raise InputError(f"{source[0]}: paths are read from one table for each station: join them")
    given = layout.paths
    with naming(source):
        if unknown := [name for name in given.columns if name not in COLUMNS]:
            raise InputError(
                f"paths.columns renames '{unknown[0]}'{suggestion(unknown[0], COLUMNS)}, but its "
                f"keys must be our names: {listing(COLUMNS)}"
            )
        table = read_table(source, COLUMNS, decimal=given.decimal, aliases=given.columns)
        return {name: (source, own) for name, own in table.by_station().items()}


def _station_paths(path: Path, table: Table, name: str, layout: Layout, planar: bool) -> PathFile:
    notes: list[str] = []
    log = read_pose_log(layout.poses.file, layout, notes, name) if layout.poses.file else None
    with naming(path):
        if "rx_x" in table and "tx_x" not in table and not (layout.mobile or layout.tx.position):
            notes.append('The table has rx_x but no tx_x: for an uplink, set mobile = "tx".')
        snapshot, owner, time = _snapshots(table, layout, log, notes)
        paths = _path_table(table, layout.paths, snapshot, owner, notes, planar=planar)
        # With a log, the columns that the TOML file names are the log's.
        inline = table_poses(table, Layout(mobile=layout.mobile) if log else layout, notes)
        inline = {n: _per_snapshot(table, n, v, owner, len(snapshot)) for n, v in inline.items()}
    sources = {"the TOML file": typed_poses(layout, notes), path.name: inline}
    if log is not None:
        sources = log.ranked(log.at(snapshot, time, notes), sources)
    if time is None:
        notes.append(UNTIMED)
    time = snapshot.astype(float) if time is None else time
    link, truth = merged_poses(sources, time, layout, name, notes)
    return PathFile(table=paths, link=link, snapshot=snapshot, true_position=truth, notes=(*notes,))


def _snapshots(
    table: Table, layout: Layout, log: PoseLog | None, notes: list[str]
) -> tuple[IntArray, IntArray, FloatArray | None]:
    """The snapshots' numbers, each row's place among them, and their times if any are given."""
    stamps = None
    if "time" in table and layout.time.step is None:
        with suppress(*[InputError] * (table.is_synonym("time") and "snapshot" in table)):
            stamps = table.time(layout.time.unit, notes)
    if "snapshot" in table:
        numbers = table.whole("snapshot")
    elif stamps is not None:
        table.refuse("time", ~np.isfinite(stamps), "no time: give one, or a column 'snapshot'")
        if log is not None and log.snapshot is not None:
            raise table.missing("snapshot", f"add it, as {log.path.name} is matched by it")
        numbers = np.unique(stamps, return_inverse=True)[1]
    else:
        raise table.missing("snapshot", "it, or 'time', says which paths belong together")
    if (again := (np.diff(table.sheet[table.rows]) > 0) & (np.diff(numbers) < 0)).any():
        raise InputError(
            f"{table.line(np.r_[False, again])} starts the snapshots again: give the sheets a "
            "column 'station', or hide those that are not to be read"
        )
    listed = numbers if log is None or log.snapshot is None else log.snapshot
    snapshot = np.union1d(numbers, listed)
    owner = np.searchsorted(snapshot, numbers)
    if layout.time.step is not None:
        return snapshot, owner, snapshot * layout.time.step * units.TIME[layout.time.unit or "s"]
    time = None if log is None else log.time_of(snapshot)
    if stamps is not None:
        own = _per_snapshot(table, "'time'", stamps, owner, len(snapshot))
        time = own if time is None else np.where(np.isnan(own), time, own)
    if time is None or np.isnan(time).all():
        return snapshot, owner, None
    return snapshot, owner, checked_time(time, "column 'time'", notes)


def _per_snapshot(
    table: Table, name: str, rows: FloatArray, owner: IntArray, count: int
) -> FloatArray:
    """Each snapshot's value from those of its rows that give one."""
    flat = rows.reshape(len(rows), -1)
    given = np.flatnonzero(np.isfinite(flat).all(axis=1))[::-1]
    shared = np.full((count, flat.shape[1]), np.nan)
    shared[owner[given]] = flat[given]
    if (differs := (abs(flat - shared[owner]) > 1e-9).any(axis=1)).any():
        raise InputError(
            f"{table.line(differs)}: {name} differs from that of the other paths of its snapshot: "
            "give each snapshot one"
        )
    return shared.reshape(count, *rows.shape[1:])


def _path_table(
    table: Table,
    given: PathLayout,
    snapshot: IntArray,
    owner: IntArray,
    notes: list[str],
    *,
    planar: bool,
) -> PathTable:
    value, std, layout = read_parameters(table, given, notes, planar=planar)
    folded = folded_ends(value, given, notes, planar=planar)
    cosine, cosine_std = read_cosines(table, value, std)
    flags = np.zeros(len(value), np.uint8)
    for name in (name for name in FLAGS if name in table):
        flags[table.numbers(name) > 0] |= FLAGS[name]
    order = np.argsort(owner, kind="stable")
    # A row without a delay or any direction only says that its snapshot exists.
    order = order[np.isfinite(np.c_[value[:, [0, 2, 4]], cosine][order]).any(axis=1)]
    count = np.bincount(owner[order], minlength=len(snapshot))
    fullest = f"paths in snapshot {snapshot[count.argmax()]}"
    check_limit(fullest, int(count.max()), MAX_PATHS, "keep the strongest")
    return PathTable(
        count=count,
        status=np.where(count > 0, "ok", "no_paths").astype("U16"),
        value=value[order],
        std=std[order],
        cosine=cosine[order],
        cosine_std=cosine_std[order],
        flags=flags[order],
        folded=any(folded),
        layout=layout,
        mirror=None if folded[0] == folded[1] else np.outer(folded, [1.0, 0, 0]),
    )
