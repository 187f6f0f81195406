"""Poses in the columns of a table or a TUM trajectory, and their values at the snapshots."""

import re
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from beamtrack.pipeline.dtypes import FloatArray, IntArray
from beamtrack.pipeline.errors import InputError

from .. import units
from ..config.layout import EndLayout, Layout, Values
from ..csv.table import HEADER_LINES, Table, read_table
from ..messages import listing, naming, read_bytes, read_lines
from .fields import PoseFields, check_count, is_geodetic, names_in, pose_fields
from .interpolation import interpolated, known_rows

TURNS = {"Z": ("yaw", "heading"), "Y": ("pitch",), "X": ("roll",)}
POSE_COLUMNS = (
    *(f"{end}_{turn}" for end in ("rx", "tx") for names in TURNS.values() for turn in names),
    *(f"{end}_{axis}" for end in ("tx", "rx", "true") for axis in "xyz"),
    *(f"{end}_q{axis}" for end in ("rx", "tx") for axis in "wxyz"),
)
UNTIMED = "add a column 'time' or 'snapshot', or name its times under [poses]"
TUM_ROW = re.compile(r"(?:[-+]?[\d.]+(?:e[-+]?\d+)?(?:[ \t,]+|$)){8}", re.IGNORECASE)


@dataclass(frozen=True, eq=False, kw_only=True)
class PoseLog:
    """A pose CSV.

    Attributes:
        path: The file.
        snapshot: Each row's snapshot, ascending, if rows are matched by that.
        time: Each row's time in s on the snapshots' clock, if the file has it.
        poses: A row for each row of the file.
        max_gap: The longest time in s to interpolate over, or None for `GAP_STEPS` steps.
        by_row: Whether its rows may stand for the snapshots, if their times do not match.
        untimed: Why it has no times, or how to give it some.
    """

    path: Path
    snapshot: IntArray | None
    time: FloatArray | None
    poses: PoseFields
    max_gap: float | None
    by_row: bool
    untimed: str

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
                notes.append(f"{self.path.name} has another clock, so each row is one snapshot.")
                return self.poses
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
        aliases = {"time": given.time} if given.time else {}
        names = ["time", "snapshot", *POSE_COLUMNS, *named_columns(layout)]
        if header := _tum_header(path, layout, notes):
            aliases = {}
        table = read_table(path, names, decimal=given.decimal, aliases=aliases, header=header)
        if station and "" not in (tables := table.by_station()):
            if station not in tables:
                raise InputError(
                    f"it has no rows for the station '{station}', only for {listing(tables)}"
                )
            table = tables[station]
        poses = table_poses(table, layout, notes)
        snapshot = table.whole("snapshot") if "snapshot" in table and not given.time else None
        if not poses and snapshot is None:
            raise table.missing("rx_yaw", "use the usual names, or name columns under [rx] or [tx]")
        time, untimed, guessed = None, UNTIMED, "time" in table and table.is_synonym("time")
        try:
            time = (
                table.time(given.time_unit, notes) + given.time_offset if "time" in table else None
            )
        except InputError as error:
            if not guessed:
                raise
            untimed = str(error)  # a column such as `stamp` matters only if the rows need a time
        order = _row_order(table, snapshot, time)
    if snapshot is None and time is None and len(order) > 1:
        notes.append(f"{path.name} has no time or snapshot column: each row is one snapshot.")
    return PoseLog(
        path=path,
        snapshot=None if snapshot is None else snapshot[order],
        time=None if time is None else time[order],
        poses={name: rows[order] for name, rows in poses.items()},
        max_gap=given.max_gap,
        by_row=guessed and snapshot is None,
        untimed=untimed,
    )


def _tum_header(path: Path, layout: Layout, notes: list[str]) -> str | None:
    """The columns of a TUM trajectory, if this is one: rows of eight numbers, and only comments."""
    if named_columns(layout) or read_bytes(path, 2) in (b"PK", b"\xd0\xcf"):
        return None
    lines = [line.strip() for line in islice(read_lines(path), HEADER_LINES) if line.strip()]
    first = next((place for place, line in enumerate(lines) if not line.startswith("#")), 0)
    above = re.findall(r"\w+", " ".join(lines[:first]).lower())
    if not lines or not TUM_ROW.fullmatch(lines[first]) or set(above) & set(POSE_COLUMNS):
        return None
    if "qw" in above and "qx" in above and above.index("qw") < above.index("qx"):
        raise InputError(
            "its header puts qw first, but a TUM trajectory has it last: name the columns as "
            'quaternion = ["qw", "qx", "qy", "qz"], with quaternion_order = "wxyz"'
        )
    mobile = layout.roles[1]
    notes.append(
        f"{path.name} is read as a TUM trajectory (time, x, y, z, qx, qy, qz, qw) of the mobile. "
        "Its positions serve only to score the results."
    )
    delimiter = next(mark for mark in ",\t " if mark in lines[first])
    return delimiter.join(
        ["time", *(f"true_{a}" for a in "xyz"), *(f"{mobile}_q{a}" for a in "xyzw")]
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
