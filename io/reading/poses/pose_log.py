"""Poses in the columns of a CSV file, and their values at the snapshots."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from beamtrack.pipeline.dtypes import FloatArray, IntArray
from beamtrack.pipeline.errors import InputError

from .. import units
from ..config.layout import EndLayout, Layout, Values
from ..csv.table import Table, read_table
from ..messages import listing, naming
from .fields import PoseFields, check_count, is_geodetic, names_in, pose_fields
from .interpolation import interpolated, known_rows

TURNS = {"Z": ("yaw", "heading"), "Y": ("pitch",), "X": ("roll",)}
POSE_COLUMNS = (
    *(f"{end}_{turn}" for end in ("rx", "tx") for names in TURNS.values() for turn in names),
    *(f"{end}_{axis}" for end in ("tx", "rx", "true") for axis in "xyz"),
    *(f"{end}_q{axis}" for end in ("rx", "tx") for axis in "wxyz"),
)


@dataclass(frozen=True, eq=False, kw_only=True)
class PoseLog:
    """A pose CSV.

    Attributes:
        path: The file.
        snapshot: Each row's snapshot, ascending, if rows are matched by that.
        time: Each row's time in s on the snapshots' clock, if the file has it.
        poses: A row for each row of the file.
        max_gap: The longest time in s to interpolate over, or None for `GAP_STEPS` steps.
    """

    path: Path
    snapshot: IntArray | None
    time: FloatArray | None
    poses: PoseFields
    max_gap: float | None

    def time_of(self, snapshot: IntArray) -> FloatArray | None:
        """The times of the given snapshots, NaN where the log has none, if it lists both."""
        if self.snapshot is None or self.time is None:
            return None
        return _looked_up(self.snapshot, self.time, snapshot)

    def at(self, snapshot: IntArray, time: FloatArray | None, notes: list[str]) -> PoseFields:
        """The poses of the given snapshots, NaN where the log does not cover them."""
        with naming(self.path):
            found = {name: self._at(rows, snapshot, time) for name, rows in self.poses.items()}
            absent = {name: np.count_nonzero(~known_rows(rows)) for name, rows in found.items()}
            if found and min(absent.values()) == len(snapshot):
                raise InputError(self._no_overlap(snapshot, time))
        notes += [
            f"{self.path.name} has no {name} for {count} of {len(snapshot)} snapshots: they lie "
            "outside the log or in a gap of it."
            for name, count in absent.items()
            if count
        ]
        return found

    def _at(self, rows: FloatArray, snapshot: IntArray, time: FloatArray | None) -> FloatArray:
        if self.snapshot is not None:
            return _looked_up(self.snapshot, rows, snapshot)
        if len(rows) == 1:
            return np.repeat(rows, len(snapshot), axis=0)
        if self.time is None:
            if len(rows) == len(snapshot):
                return rows
            raise InputError(
                f"it has {len(rows)} rows for {len(snapshot)} snapshots: add a column 'time' or "
                "'snapshot'"
            )
        if time is None:
            raise InputError(
                "its rows have times, but the snapshots have no clock to match them to: give "
                "the snapshots a time that runs on, or the log a column 'snapshot'"
            )
        return interpolated(self.time, rows, time, self.max_gap)

    def _no_overlap(self, snapshot: IntArray, time: FloatArray | None) -> str:
        ours, theirs, cure = snapshot, self.snapshot, "snapshots count from 0"
        if theirs is None and self.time is not None and time is not None:
            ours, theirs, cure = time, self.time, "check time_unit and time_offset under [poses]"
        if theirs is None:
            return "its pose columns are empty"
        return (
            f"it gives no snapshot a pose: it runs from {np.nanmin(theirs):.12g} to "
            f"{np.nanmax(theirs):.12g}, the snapshots from {ours[0]:.12g} to {ours[-1]:.12g}; "
            + cure
        )


def read_pose_log(path: Path, layout: Layout, notes: list[str]) -> PoseLog:
    """Read a CSV with the usual pose columns, or with those that `layout` names."""
    given = layout.poses
    with naming(path):
        aliases = {"time": given.time} if given.time else {}
        names = ["time", "snapshot", *POSE_COLUMNS, *named_columns(layout)]
        table = read_table(path, names, decimal=given.decimal, aliases=aliases)
        poses = table_poses(table, layout, notes)
        snapshot = table.whole("snapshot") if "snapshot" in table and not given.time else None
        if not poses and snapshot is None:
            raise table.missing("rx_yaw", "use the usual names, or name columns under [rx] or [tx]")
        time = None
        if "time" in table:
            time = table.time(given.time_unit) + given.time_offset
        order = _row_order(table, snapshot, time)
    if snapshot is None and time is None and len(order) > 1:
        notes.append(f"{path.name} has no time or snapshot column: each row is one snapshot.")
    return PoseLog(
        path=path,
        snapshot=None if snapshot is None else snapshot[order],
        time=None if time is None else time[order],
        poses={name: rows[order] for name, rows in poses.items()},
        max_gap=given.max_gap,
    )


def named_columns(layout: Layout) -> list[str]:
    """The columns that the TOML file names."""
    keys = ("position", "true_position", "rotation", "euler", "quaternion")
    values = [getattr(end, key) for end in (layout.tx, layout.rx) for key in keys]
    return [name for value in values if isinstance(value, tuple) for name in names_in(value)]


def table_poses(table: Table, layout: Layout, notes: list[str]) -> PoseFields:
    """The poses in each row of a table."""
    station, mobile = layout.roles
    ends = {
        station: _with_usual(table, station, layout.end(station), "position", notes),
        mobile: _with_usual(table, mobile, layout.end(mobile), "true_position", notes),
    }

    def lookup(given: Values | None, name: str, shape: tuple[int, ...]) -> FloatArray | None:
        if not isinstance(given, tuple) or not (names := names_in(given)):
            return None
        end = mobile if name == "true_position" else name[:2]
        stated, used = layout.end(end), ends[end]
        if name.endswith("position") and is_geodetic(given, used):
            columns, factor = [table.numbers(item) for item in names], 1.0
        elif name.endswith("position"):
            columns = [table.quantity(item, units.LENGTH, used.length_unit) for item in names]
            if len(names) == 2:
                notes.append(f"No z stands beside {listing(names)}, so it is taken as 0.")
                names, columns = [*names, ""], [*columns, np.zeros(len(table.lines))]
            factor = units.LENGTH[used.length_unit or "m"]
        elif name.endswith("euler"):
            columns = [table.angle(item, stated.angle_unit) for item in names]
            factor = units.ANGLE[used.angle_unit or "rad"]
        else:
            columns, factor = [table.numbers(item) for item in names], 1.0
        check_count(names, name, shape)
        return np.stack(columns, axis=1).reshape(-1, *shape) / factor

    return pose_fields(replace(layout, tx=ends["tx"], rx=ends["rx"]), lookup, notes)


def _with_usual(
    table: Table, end: str, given: EndLayout, position: str, notes: list[str]
) -> EndLayout:
    """`given`, with the table's usual columns wherever the user named no columns."""

    def named(*keys: str) -> bool:
        return any(isinstance(v := getattr(given, key), tuple) and names_in(v) for key in keys)

    changes: dict[str, Any] = {}
    axes = [f"{end if position == 'position' else 'true'}_{axis}" for axis in "xyz"]
    if not named(position) and any(name in table for name in axes):
        changes[position] = tuple(axes if axes[2] in table else axes[:2])
    if not named("rotation", "euler", "quaternion"):
        turns = {
            axis: f"{end}_{name}"
            for axis, names in TURNS.items()
            for name in names[::-1]
            if f"{end}_{name}" in table
        }
        quaternion = tuple(f"{end}_q{axis}" for axis in "wxyz")
        cleared = {"rotation": None, "euler": None, "quaternion": None}
        if any(name in table for name in quaternion):
            changes |= cleared | {"quaternion": quaternion, "quaternion_order": "wxyz"}
        elif turns and "Z" not in turns:
            raise table.missing(f"{end}_yaw", "give 0 if the heading is to be estimated")
        elif turns:
            changes |= cleared | {"euler": tuple(turns.values()), "euler_axes": "".join(turns)}
            changes["angle_unit"] = given.angle_unit or "rad"
            if len(turns) < 3:
                notes.append(f"Only {listing(turns.values())} is given; the other angles are 0.")
    return replace(given, **changes)


def _row_order(table: Table, snapshot: IntArray | None, time: FloatArray | None) -> IntArray:
    """Rows by snapshot, which may stand in any order, or by time, which must not run backwards."""
    if snapshot is not None:
        order, first = np.unique(snapshot, return_index=True)[1], np.zeros(len(snapshot), bool)
        first[order] = True
        table.refuse("snapshot", ~first, "listed twice: keep one row for each snapshot")
        return order
    if time is not None:
        backwards = time < np.fmax.accumulate(time)
        table.refuse("time", backwards, "earlier than a row above it: sort the log by time")
    return np.arange(len(table.lines))


def _looked_up(listed: IntArray, rows: FloatArray, wanted: IntArray) -> FloatArray:
    place = np.minimum(np.searchsorted(listed, wanted), len(listed) - 1)
    found = rows[place]
    found[listed[place] != wanted] = np.nan
    return found
