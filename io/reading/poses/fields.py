"""Poses from datasets, from numbers in the TOML file, or from the columns of a log."""

from collections.abc import Callable
from math import prod
from typing import TypeAlias

import numpy as np

from beamtrack.pipeline.dtypes import FloatArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.geometry import Poses

from .. import units
from ..config.layout import EndLayout, Layout, Values
from ..containers.named_arrays import Entry, Store, read_vector
from .rotations import checked_matrices, from_euler, from_quaternions

# Arrays with a row for each snapshot, or one row for all, under the names in FIELDS.
PoseFields: TypeAlias = dict[str, FloatArray]
# Given names (None for the usual dataset), that dataset's name and one row's shape: rows, or None.
Lookup: TypeAlias = Callable[[Values | None, str, tuple[int, ...]], FloatArray | None]

FIELDS = ("tx_position", "tx_rotation", "rx_rotation", "true_position")


def pose_fields(layout: Layout, lookup: Lookup, notes: list[str]) -> PoseFields:
    """The poses that `lookup` finds, in m and as rotations from array to world."""
    found = {
        "tx_position": _position(lookup, layout.tx.position, "tx_position", layout.tx),
        "tx_rotation": _rotation(lookup, "tx", layout.tx, notes),
        "rx_rotation": _rotation(lookup, "rx", layout.rx, notes),
        "true_position": _position(lookup, layout.rx.true_position, "true_position", layout.rx),
    }
    return {name: rows for name, rows in found.items() if rows is not None}


def typed_poses(layout: Layout, notes: list[str]) -> PoseFields:
    """The poses that stand in the TOML file as numbers, each as one row."""

    def lookup(given: Values | None, name: str, shape: tuple[int, ...]) -> FloatArray | None:
        if given is None or names_in(given):
            return None
        try:
            return np.array(given, float).reshape(1, *shape)
        except ValueError:
            size = " by ".join(map(str, shape))
            raise InputError(f"{name} in the TOML file is {given}: give {size} numbers") from None

    return pose_fields(layout, lookup, notes)


def stored_poses(store: Store, layout: Layout, count: int, notes: list[str]) -> PoseFields:
    """The poses in a file of `count` snapshots. With a pose log, lists name its columns instead."""

    def lookup(given: Values | None, name: str, shape: tuple[int, ...]) -> FloatArray | None:
        if given is None or isinstance(given, str):
            entry = store.optional(given, name)
            return None if entry is None else _rows(entry, shape, count, notes)
        if layout.poses.file is not None or not (names := names_in(given)):
            return None
        check_count(names, name, shape)
        columns = [read_vector(store.entry(item), count, "snapshots") for item in names]
        return np.stack(columns, axis=1).astype(float).reshape(count, *shape)

    return pose_fields(layout, lookup, notes)


def merged_poses(
    sources: dict[str, PoseFields], time: FloatArray, notes: list[str]
) -> tuple[Poses, FloatArray | None]:
    """The poses and the true positions; each is taken from the last named source that has it."""
    found = {}
    for name in FIELDS:
        holders = [source for source, poses in sources.items() if name in poses]
        if holders:
            found[name] = for_each_snapshot(sources[holders[-1]][name], len(time))
        if len(holders) > 1:
            notes.append(f"{name} is taken from {holders[-1]}, not from {holders[-2]}.")
    if "tx_position" not in found and "tx_rotation" in found:
        notes.append("No tx_position is given, so the base station is the world's origin.")
    poses = Poses(
        time=time,
        tx_position=found.get("tx_position", np.zeros((len(time), 3))),
        tx_rotation=found.get("tx_rotation"),
        rx_rotation=found.get("rx_rotation"),
    )
    return poses, found.get("true_position")


def names_in(given: Values) -> list[str]:
    """The datasets or columns that a value of the TOML file names; none if it holds numbers."""
    return [given] if isinstance(given, str) else [item for item in given if isinstance(item, str)]


def check_count(names: list[str], name: str, shape: tuple[int, ...]) -> None:
    """Refuse a list that does not name each component once."""
    if len(names) != prod(shape):
        raise InputError(f"{name} in the TOML file names {names}: it needs {prod(shape)} names")


def for_each_snapshot(rows: FloatArray, count: int) -> FloatArray:
    """`rows`, repeated if there is only one."""
    return rows if len(rows) == count else np.repeat(rows, count, axis=0)


def _position(lookup: Lookup, given: Values | None, name: str, end: EndLayout) -> FloatArray | None:
    rows = lookup(given, name, (3,))
    if rows is None:
        return None
    known = np.isfinite(rows).all(axis=1, keepdims=True)
    return np.where(known, rows * units.LENGTH[end.length_unit or "m"], np.nan)


def _rotation(lookup: Lookup, end: str, given: EndLayout, notes: list[str]) -> FloatArray | None:
    if given.euler is not None:
        rows = lookup(given.euler, f"{end}.euler", (len(given.euler_axes),))
        if rows is not None:
            rows = from_euler(rows * units.ANGLE[given.angle_unit or "rad"], given.euler_axes)
    elif given.quaternion is not None:
        rows = lookup(given.quaternion, f"{end}.quaternion", (4,))
        if rows is not None:
            rows = from_quaternions(rows, given.quaternion_order or "", f"{end}.quaternion", notes)
    else:
        rows = lookup(given.rotation, f"{end}_rotation", (3, 3))
        name = given.rotation if isinstance(given.rotation, str) else f"{end}_rotation"
        if rows is not None:
            rows = checked_matrices(rows, f"'{name}'", notes)
    if rows is not None and given.world_to_array:
        rows = rows.transpose(0, 2, 1)
    if rows is not None and given.mounting is not None:
        angles = np.array([given.mounting]) * units.ANGLE[given.angle_unit or "rad"]
        rows = rows @ from_euler(angles, "ZYX")
    return rows


def _rows(entry: Entry, shape: tuple[int, ...], count: int, notes: list[str]) -> FloatArray:
    """A dataset as (snapshot or 1, *shape), wherever it keeps its snapshots."""
    stored = tuple(length for length in entry.shape if length != 1)
    row = tuple(length for length in shape if length != 1)
    if entry.is_complex or stored not in (row, (count, *row), (*row, count)):
        raise InputError(
            f"dataset '{entry.name}' is {entry.shape} {entry.dtype}: for {count} snapshots it must "
            f"be real, of shape {shape} or {(count, *shape)}"
        )
    values = entry.read().astype(float).reshape(stored)
    if stored not in (row, (count, *row)):
        values = np.moveaxis(values, -1, 0)
    elif row and stored == (*row, count):
        notes.append(
            f"'{entry.name}' has shape {entry.shape} and there are {count} snapshots: its first "
            "axis is taken to count the snapshots."
        )
    return values.reshape(-1, *shape)
