"""Poses from datasets, from numbers in the TOML file, or from the columns of a log."""

import re
from collections.abc import Callable
from math import prod
from typing import TypeAlias

import numpy as np

from beamtrack.pipeline.dtypes import FloatArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.links import Link, Node

from .. import units
from ..config.layout import EndLayout, Layout, Values
from ..containers.named_arrays import Entry, Store, is_own, read_vector
from .interpolation import interpolated
from .rotations import checked_matrices, from_euler, from_quaternions

# Arrays with a row for each snapshot, or one row for all, under the names in FIELDS.
PoseFields: TypeAlias = dict[str, FloatArray]
# Given names (None for the usual dataset), that dataset's name and one row's shape: rows, or None.
Lookup: TypeAlias = Callable[[Values | None, str, tuple[int, ...]], FloatArray | None]

LATITUDE = re.compile(r"(^|[^a-z])lat(itude)?([^a-z]|$)", re.IGNORECASE)
LONGITUDE = re.compile(r"(^|[^a-z])(lon|lng|long|longitude)([^a-z]|$)", re.IGNORECASE)
FIELDS = ("tx_position", "rx_position", "tx_rotation", "rx_rotation", "true_position")


def pose_fields(layout: Layout, lookup: Lookup, notes: list[str]) -> PoseFields:
    """The poses that `lookup` finds, in m and as rotations from array to world."""
    station, mobile = layout.roles
    for end, key, other in (
        (mobile, "position", "true_position"),
        (station, "true_position", "position"),
    ):
        if getattr(layout.end(end), key) is not None:
            raise InputError(
                f'{end}.{key} is given, but the mobile is "{mobile}": give {end}.{other} instead, '
                f'or set mobile = "{station}" above every table'
            )
    found = {
        f"{station}_position": _position(lookup, layout, station, "position", notes),
        "tx_rotation": _rotation(lookup, "tx", layout.tx, notes),
        "rx_rotation": _rotation(lookup, "rx", layout.rx, notes),
        "true_position": _position(lookup, layout, mobile, "true_position", notes),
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


def stored_poses(
    store: Store,
    layout: Layout,
    count: int,
    notes: list[str],
    clocks: tuple[FloatArray, FloatArray] | None = None,
) -> PoseFields:
    """The poses in a file of `count` snapshots. With a pose log, lists name its columns instead.

    Args:
        clocks: The root's times and a station's own, if both have some. The root's poses are then
            interpolated to the station's times.
    """
    shared = set()

    def lookup(given: Values | None, name: str, shape: tuple[int, ...]) -> FloatArray | None:
        names = [name] if given is None else names_in(given)
        if not names or (isinstance(given, tuple) and layout.poses.file is not None):
            return None
        rows = count
        if clocks is not None and not is_own(store, names[0]):
            rows = len(clocks[0])
            shared.add(name if name in FIELDS else f"{name[:2]}_rotation")
        if given is None or isinstance(given, str):
            entry = store.optional(given, name)
            return None if entry is None else _rows(entry, shape, rows, notes)
        check_count(names, name, shape)
        columns = [read_vector(store.entry(item), rows, "snapshots") for item in names]
        return np.stack(columns, axis=1).astype(float).reshape(rows, *shape)

    found = pose_fields(layout, lookup, notes)
    for name in shared.intersection(found):
        if clocks is not None and len(found[name]) > 1:
            found[name] = interpolated(clocks[0], found[name], clocks[1])
    return found


def merged_poses(
    sources: dict[str, PoseFields], time: FloatArray, layout: Layout, station: str, notes: list[str]
) -> tuple[Link, FloatArray | None]:
    """The link and the true positions; each pose is from the last named source that has it."""
    found = {}
    for name in FIELDS:
        holders = [source for source, poses in sources.items() if name in poses]
        if holders:
            found[name] = for_each_snapshot(sources[holders[-1]][name], len(time))
        if len(holders) > 1:
            notes.append(f"{name} is taken from {holders[-1]}, not from {holders[-2]}.")
    fixed, moving = layout.roles
    if f"{fixed}_position" not in found and f"{fixed}_rotation" in found:
        notes.append(f"No {fixed}_position is given, so the base station is the world's origin.")
    position = found.get(f"{fixed}_position", np.zeros((len(time), 3)))
    link = Link(
        name=station,
        time=time,
        station=Node(position=position, rotation=found.get(f"{fixed}_rotation")),
        mobile=Node(rotation=found.get(f"{moving}_rotation")),
        uplink=moving == "tx",
    )
    return link, found.get("true_position")


def is_geodetic(given: Values | None, end: EndLayout) -> bool:
    """Whether a position is a latitude, a longitude and a height: as stated, or by their names."""
    if end.geodetic is not None:
        return end.geodetic
    return any(LATITUDE.search(name) for name in names_in(given or ())[:2]) and not isinstance(
        given, str
    )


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


def _position(
    lookup: Lookup, layout: Layout, end: str, key: str, notes: list[str]
) -> FloatArray | None:
    table, name = layout.end(end), key if key == "true_position" else f"{end}_{key}"
    given = getattr(table, key)
    if (rows := lookup(given, name, (3,))) is None:
        return None
    rows = np.where(np.isfinite(rows).all(axis=1, keepdims=True), rows, np.nan)
    if not is_geodetic(given, table):
        return rows * units.LENGTH[table.length_unit or "m"]
    if layout.origin is None:
        raise InputError(
            f"{name} is a latitude, a longitude and a height: give the world's origin = "
            "[latitude, longitude, height] above every table"
        )
    from pymap3d import geodetic2enu

    swapped = isinstance(given, tuple) and any(map(LONGITUDE.search, names_in(given)[:1]))
    latitude, longitude, height = rows.T[[1, 0, 2]] if swapped else rows.T
    if (abs(latitude) > 90).any() or (abs(longitude) > 360).any():
        raise InputError(f"{name} holds no latitudes and longitudes in degrees: check their order")
    notes.append(f"{name} is read as latitude, longitude and height on WGS 84, about the origin.")
    height = height * units.LENGTH[table.length_unit or "m"]
    return np.column_stack(geodetic2enu(latitude, longitude, height, *layout.origin))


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
