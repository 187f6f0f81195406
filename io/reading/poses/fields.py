"""Poses from datasets, from numbers in the TOML file, or from the columns of a log."""

import re
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from beamtrack.pipeline.dtypes import FloatArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.links import AIDS, Aids, Link, Node

from .. import units
from ..config.layout import EndLayout, Layout, Values
from ..containers.named_arrays import Entry, Store, is_own, read_vector, without_ones
from ..messages import malformed
from .interpolation import interpolated
from .rotations import checked_matrices, from_euler, from_quaternions

# Arrays with a row for each snapshot, or one row for all, under the names in FIELDS.
PoseFields: TypeAlias = dict[str, FloatArray]

LATITUDE = re.compile(r"(?i:latitude|(?<![a-z])lat(deg|rad)?)(?![a-z])|Lat(itude)?(?![a-z])")
FARTHEST = 1e6  # m from the origin; positions further off are in another unit or order
FIELDS = ("tx_position", "rx_position", "tx_rotation", "rx_rotation", "true_position", *AIDS)


class Unit(NamedTuple):
    """The units that one component of a pose may have, the user's choice, and the default."""

    factors: Mapping[str, float]
    stated: str | None
    default: str

    def factor(self, own: str | None = None) -> float:
        """To SI units, for a dataset whose attribute says `own`."""
        return self.factors.get(self.stated or (own or "").lower(), self.factors[self.default])


PLAIN = Unit({"": 1.0}, None, "")
# Takes the TOML file's value (None for the usual dataset), that dataset's name, and each
# component's unit. Gives (row, component) in SI units, or None if this source has none.
Lookup: TypeAlias = Callable[[Values | None, str, list[Unit]], FloatArray | None]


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
        f"{station}_position": _position(lookup, layout, station, "position"),
        "tx_rotation": _rotation(lookup, "tx", layout.tx, notes),
        "rx_rotation": _rotation(lookup, "rx", layout.rx, notes),
        "true_position": _position(lookup, layout, mobile, "true_position"),
    }
    return {name: rows for name, rows in found.items() if rows is not None}


def typed_poses(layout: Layout, notes: list[str]) -> PoseFields:
    """The poses that stand in the TOML file as numbers, each as one row."""

    def lookup(given: Values | None, name: str, kinds: list[Unit]) -> FloatArray | None:
        if given is None or names_in(given):
            return None
        with malformed(f"{name} in the TOML file is {list(given)}: give {len(kinds)} numbers"):
            return np.array(given, float).reshape(1, len(kinds)) * [k.factor() for k in kinds]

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

    def lookup(given: Values | None, name: str, kinds: list[Unit]) -> FloatArray | None:
        names = [name] if given is None else names_in(given)
        if not names or (isinstance(given, tuple) and layout.poses.file is not None):
            return None
        rows = count
        if clocks is not None and not is_own(store, names[0]):
            rows = len(clocks[0])
            shared.add(name if name in FIELDS else f"{name[:2]}_rotation")
        if isinstance(given, tuple):
            check_count(names, name, kinds)
            entries = [store.entry(item) for item in names]
            values = np.transpose([read_vector(e, rows, "snapshots") for e in entries])
        elif entry := store.optional(given, name):
            entries, values = [entry] * len(kinds), _rows(entry, len(kinds), rows, notes)
        else:
            return None
        return values * [k.factor(e.unit) for k, e in zip(kinds, entries, strict=True)]

    found = pose_fields(layout, lookup, notes)
    found |= {name: rows for name in AIDS if (rows := lookup(None, name, [PLAIN])) is not None}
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
        if holders := [source for source, poses in sources.items() if name in poses]:
            rows = sources[holders[-1]][name]
            found[name] = rows if len(rows) == len(time) else np.repeat(rows, len(time), axis=0)
        if len(holders) > 1:
            notes.append(
                f"{name} is taken from {holders[-1]}. Remove it there to use {holders[-2]}."
            )
    fixed, moving = layout.roles
    if f"{fixed}_position" not in found and f"{fixed}_rotation" in found:
        notes.append(f"The station is taken as the origin. For your frame, give {fixed}_position.")
    position = found.get(f"{fixed}_position", np.zeros((len(time), 3)))
    link = Link(
        name=station,
        time=time,
        station=Node(position=position, rotation=found.get(f"{fixed}_rotation")),
        mobile=Node(rotation=found.get(f"{moving}_rotation")),
        uplink=moving == "tx",
        aids=Aids.from_columns(found),
    )
    return link, found.get("true_position")


def names_in(given: Values) -> list[str]:
    """The datasets or columns that a value of the TOML file names; none if it holds numbers."""
    return [given] if isinstance(given, str) else [item for item in given if isinstance(item, str)]


def check_count(names: list[str], name: str, kinds: list[Unit]) -> None:
    """Refuse a list that does not name each component once."""
    if len(names) != len(kinds):
        raise InputError(f"{name} in the TOML file names {names}: it needs {len(kinds)} names")


def _position(lookup: Lookup, layout: Layout, end: str, key: str) -> FloatArray | None:
    """Geodetic if the user says so, or if one of the first two names is a latitude's."""
    table, name = layout.end(end), key if key == "true_position" else f"{end}_{key}"
    given, length = getattr(table, key), Unit(units.LENGTH, table.length_unit, "m")
    names = names_in(given) if isinstance(given, tuple) else []
    named = [bool(LATITUDE.search(column)) for column in names[:2]]
    geodetic = any(named) if table.geodetic is None else table.geodetic
    level = Unit(units.ANGLE, None, "deg") if geodetic else length
    if (rows := lookup(given, name, [level, level, length])) is None:
        return None
    rows = np.where(np.isfinite(rows).all(axis=1, keepdims=True), rows, np.nan)
    if not geodetic:
        return rows
    if layout.origin is None:
        raise InputError(
            f"{name} is a latitude, a longitude and a height: give the world's origin = "
            "[latitude, longitude, height] above every table"
        )
    from pymap3d import geodetic2enu

    latitude, longitude, height = rows.T[[1, 0, 2]] if named == [False, True] else rows.T
    origin = *np.radians(layout.origin[:2]), layout.origin[2]
    local = np.column_stack(geodetic2enu(latitude, longitude, height, *origin, deg=False))
    if (abs(latitude) > np.pi / 2).any() or (np.linalg.norm(local, axis=1) > FARTHEST).mean() > 0.5:
        raise InputError(
            f"{name} holds no latitudes and longitudes near the origin: check their order and the "
            "origin, and state any unit but degrees, as in lat (rad)"
        )
    return local


def _rotation(lookup: Lookup, end: str, given: EndLayout, notes: list[str]) -> FloatArray | None:
    angle = Unit(units.ANGLE, given.angle_unit, "rad")
    if given.euler is not None:
        rows = lookup(given.euler, f"{end}.euler", [angle] * len(given.euler_axes))
        rows = rows if rows is None else from_euler(rows, given.euler_axes)
    elif given.quaternion is not None:
        if (rows := lookup(given.quaternion, f"{end}.quaternion", [PLAIN] * 4)) is not None:
            rows = from_quaternions(rows, given.quaternion_order or "", f"{end}.quaternion", notes)
    elif (rows := lookup(given.rotation, f"{end}_rotation", [PLAIN] * 9)) is not None:
        name = given.rotation if isinstance(given.rotation, str) else f"{end}_rotation"
        rows = checked_matrices(rows.reshape(-1, 3, 3), f"'{name}'", notes)
    if rows is not None and given.world_to_array:
        rows = rows.transpose(0, 2, 1)
    if rows is not None and given.mounting is not None:
        rows = rows @ from_euler(np.array([given.mounting]) * angle.factor(), "ZYX")
    return rows


def _rows(entry: Entry, size: int, count: int, notes: list[str]) -> FloatArray:
    """A dataset as (snapshot or 1, component), wherever it keeps its snapshots."""
    stored, row = without_ones(entry.shape), without_ones((3, 3) if size == 9 else (size,))
    if entry.is_complex or stored not in (row, (count, *row), (*row, count)):
        raise InputError(
            f"dataset '{entry.name}' is {entry.shape} {entry.dtype}: for {count} snapshots it must "
            f"be real, of shape {row} or {(count, *row)}"
        )
    values = entry.read().astype(float).reshape(stored)
    if stored not in (row, (count, *row)):
        values = np.moveaxis(values, -1, 0)
    elif row and stored == (*row, count):
        notes.append(
            f"The first axis of '{entry.name}', of shape {entry.shape}, is taken to count the "
            "snapshots. If the last one does, transpose it."
        )
    return values.reshape(-1, size)
