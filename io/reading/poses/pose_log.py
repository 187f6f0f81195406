"""Poses in the columns of a table or in a trajectory file, and their values at the snapshots."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from beamtrack.pipeline.dtypes import FloatArray, IntArray
from beamtrack.pipeline.errors import InputError

from ..config.layout import EndLayout, Layout, Values
from ..csv.table import Table, read_table
from ..messages import listing, naming
from .aids import AID_COLUMNS, Logged, aids_at, table_aids
from .fields import PLAIN, PoseFields, Unit, check_count, names_in, pose_fields
from .interpolation import interpolated, known_rows
from .times import checked_time
from .trajectory_files import trajectory_header

TURNS = {"Z": ("yaw", "heading"), "Y": ("pitch",), "X": ("roll",)}
POSE_COLUMNS = (
    *(f"{end}_{turn}" for end in ("rx", "tx") for names in TURNS.values() for turn in names),
    *(f"{end}_{axis}" for end in ("tx", "rx", "true") for axis in "xyz"),
    *(f"{end}_q{axis}" for end in ("rx", "tx") for axis in "wxyz"),
)
UNTIMED = "add a column 'time' or 'snapshot', or name its times under [poses]"


@dataclass(frozen=True, eq=False, kw_only=True)
class PoseLog:
    """A pose CSV.

    Attributes:
        path: The file.
        snapshot: Each row's snapshot, ascending, if rows are matched by that.
        time: Each row's time in s on the snapshots' clock, if the file has it.
        poses: A row for each row of the file.
        aids: The columns of odometry and marks, likewise.
        max_gap: The longest time in s to interpolate over, or None for `GAP_STEPS` steps.
        by_row: Whether its rows may stand for the snapshots, if their times do not match.
        untimed: Why it has no times, or how to give it some.
        reference: Whether it is another system's trajectory, whose frame need not be the world's.
    """

    path: Path
    snapshot: IntArray | None
    time: FloatArray | None
    poses: PoseFields
    aids: Logged
    max_gap: float | None
    by_row: bool
    untimed: str
    reference: bool

    def time_of(self, snapshot: IntArray) -> FloatArray | None:
        """The times of the given snapshots, NaN where the log has none, if it lists both."""
        if self.snapshot is None or self.time is None:
            return None
        return _looked_up(self.snapshot, self.time, snapshot)

    def at(self, snapshot: IntArray, time: FloatArray | None, notes: list[str]) -> PoseFields:
        """The poses of the given snapshots, NaN where the log does not cover them."""
        if self.by_row and self.time is not None and len(self.time) == len(snapshot):
            first, last = np.fmin.reduce(self.time), np.fmax.reduce(self.time)
            if time is None or not (first <= time[-1] and time[0] <= last):
                notes.append(
                    f"{self.path.name} has another clock, so each row is taken as one snapshot. "
                    "To match them by time, give time and time_offset under [poses]."
                )
                return self.poses | self._aids_at(snapshot, time, notes, by_row=True)
        with naming(self.path):
            found = {name: self._at(rows, snapshot, time) for name, rows in self.poses.items()}
            absent = {name: np.count_nonzero(~known_rows(rows)) for name, rows in found.items()}
            if found and min(absent.values()) == len(snapshot):
                raise InputError(self._no_overlap(snapshot, time))
        notes += [
            f"{self.path.name} has no {name} for {count} of {len(snapshot)} snapshots: they lie "
            "outside the log or in a gap of it. Check time_offset and max_gap under [poses]."
            for name, count in absent.items()
            if count
        ]
        return found | self._aids_at(snapshot, time, notes, by_row=self.time is None)

    def _aids_at(
        self, snapshot: IntArray, time: FloatArray | None, notes: list[str], *, by_row: bool
    ) -> PoseFields:
        columns, logged = self.aids, self.time
        with naming(self.path):
            if columns and (by_row or self.snapshot is not None):
                own = replace(self, time=None)
                columns = {name: own._at(rows, snapshot, None) for name, rows in columns.items()}
                logged = time = self.time_of(snapshot) if time is None else time
            if logged is not None and time is not None:
                return aids_at(columns, logged, time, self.max_gap, notes)
            if columns and (logged is not None or {"odometry_speed", "odometry_vx"} & {*columns}):
                raise InputError(
                    "the snapshots need times for these columns: give them under [time]"
                )
            return aids_at(columns, 1.0 * snapshot, 1.0 * snapshot, None, notes)

    def ranked(self, own: PoseFields, others: dict[str, PoseFields]) -> dict[str, PoseFields]:
        """All sources of poses, the decisive one last. A reference's rotations only fill a lack."""
        given = {name for poses in others.values() for name in poses if name.endswith("rotation")}
        kept = {name: rows for name, rows in own.items() if not (self.reference and name in given)}
        return others | {self.path.name: kept}

    def _at(self, rows: FloatArray, snapshot: IntArray, time: FloatArray | None) -> FloatArray:
        if self.snapshot is not None:
            return _looked_up(self.snapshot, rows, snapshot)
        if len(rows) == 1:
            return np.repeat(rows, len(snapshot), axis=0)
        if self.time is None:
            if len(rows) == len(snapshot):
                return rows
            raise InputError(
                f"it has {len(rows)} rows for {len(snapshot)} snapshots: {self.untimed}"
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


def read_pose_log(path: Path, layout: Layout, notes: list[str], station: str = "") -> PoseLog:
    """Read a log with the usual pose columns, or with those that `layout` names.

    A log with a column `station` gives the rows of that station.
    """
    given = layout.poses
    with naming(path):
        named, mobile = named_columns(layout), layout.roles[1]
        ours = (*POSE_COLUMNS, *AID_COLUMNS)
        header = None if named else trajectory_header(path, mobile, ours, notes)
        aliases = {"time": given.time} if given.time and not header else {}
        names = ["time", "snapshot", *ours, *named]
        table = read_table(path, names, decimal=given.decimal, aliases=aliases, header=header)
        if station and "" not in (tables := table.by_station()):
            if station not in tables:
                raise InputError(
                    f"it has no rows for the station '{station}', only for {listing(tables)}"
                )
            table = tables[station]
        poses, aids = table_poses(table, layout, notes), table_aids(table, notes)
        snapshot = table.whole("snapshot") if "snapshot" in table and not given.time else None
        if not poses and not aids and snapshot is None:
            raise table.missing("rx_yaw", "use the usual names, or name columns under [rx] or [tx]")
        time, untimed, guessed = None, UNTIMED, "time" in table and table.is_synonym("time")
        try:
            if "time" in table:
                time = table.time(given.time_unit, notes) + given.time_offset
        except InputError as error:
            if not guessed:
                raise
            untimed = str(error)  # a column such as `stamp` matters only if the rows need a time
        order = _row_order(table, snapshot, time)
        if snapshot is None and time is not None and _shares_times(table, time, poses):
            time = checked_time(time, f"the log {path.name}", notes)
    if snapshot is None and time is None and len(order) > 1:
        notes.append(f"{path.name} is read as a row for each snapshot. If not, add its times.")
    return PoseLog(
        path=path,
        snapshot=None if snapshot is None else snapshot[order],
        time=None if time is None else time[order],
        poses={name: rows[order] for name, rows in poses.items()},
        aids={name: rows[order] for name, rows in aids.items()},
        max_gap=given.max_gap,
        by_row=guessed and snapshot is None,
        untimed=untimed,
        reference=header is not None,
    )


def _shares_times(table: Table, time: FloatArray, poses: PoseFields) -> bool:
    """Whether different poses have one time, as with a coarse clock.

    Rows of several things in turn are refused: their poses then leap to and fro, and the way
    through them is far shorter if the first row of each time is followed by the next time's first.
    """
    shared = False
    for name, values in poses.items():
        rows = np.flatnonzero(known_rows(values) & np.isfinite(time))
        stamps, flat = time[rows], values.reshape(len(values), -1)[rows]
        turn = np.arange(len(rows)) - np.searchsorted(stamps, stamps)
        leaps = abs(np.diff(flat, axis=0)).sum(axis=1)
        if not (clashes := (turn[1:] > 0) & (leaps > 0)).any():
            continue
        order, shared = np.argsort(turn, kind="stable"), True
        if 2 * abs(np.diff(flat[order], axis=0))[np.diff(turn[order]) == 0].sum() < leaps.sum():
            cure = "name the column that tells them apart 'station', or keep one row for each time"
            bad = np.arange(len(time)) == rows[1:][clashes][0]
            table.refuse("time", bad, f"repeated with another {name}: {cure}")
    return shared


def named_columns(layout: Layout) -> list[str]:
    """The columns that the TOML file names."""
    return [name for v in layout.given_poses if isinstance(v, tuple) for name in names_in(v)]


def table_poses(table: Table, layout: Layout, notes: list[str]) -> PoseFields:
    """The poses in each row of a table."""
    station, mobile = layout.roles
    ends = {
        station: _with_usual(table, station, layout.end(station), "position", notes),
        mobile: _with_usual(table, mobile, layout.end(mobile), "true_position", notes),
    }

    def lookup(given: Values | None, name: str, kinds: list[Unit]) -> FloatArray | None:
        if not isinstance(given, tuple) or not (names := names_in(given)):
            return None
        level = len(names) == 2 and name.endswith("position") and kinds[0] == kinds[2]
        check_count(names, name, kinds[:2] if level else kinds)
        columns = np.zeros((len(table), len(kinds)))
        for place, (item, kind) in enumerate(zip(names, kinds, strict=False)):
            if kind is PLAIN:
                columns[:, place] = table.numbers(item)
            elif name.endswith("euler"):
                columns[:, place] = table.angle(item, layout.end(name[:2]).angle_unit)
            else:
                columns[:, place] = table.quantity(item, kind.factors, kind.stated or kind.default)
        if level:
            notes.append(f"Beside {listing(names)}, z is taken as 0. If it is not, add its column.")
        return columns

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
                notes.append(
                    f"Angles besides {listing(turns.values())} are taken as 0. If not, add them."
                )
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
    return np.arange(len(table))


def _looked_up(listed: IntArray, rows: FloatArray, wanted: IntArray) -> FloatArray:
    place = np.minimum(np.searchsorted(listed, wanted), len(listed) - 1)
    found = rows[place]
    found[listed[place] != wanted] = np.nan
    return found
