"""What each axis of a stored array means, and how to bring its values into our order."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from beamtrack.pipeline.dtypes import SPATIAL_AXES
from beamtrack.pipeline.errors import InputError

from ..config.layout import Axes
from ..containers.named_arrays import Entry, Selection, Store, join_parts
from ..messages import listing, suggestion

Names: TypeAlias = tuple[str, ...]

CHANNEL_AXES = ("snapshot", *SPATIAL_AXES, "subcarrier")
PORT_AXES = ("snapshot", "tx_port", "rx_port", "subcarrier")
MEASUREMENT_AXES = (*CHANNEL_AXES, "tx_port", "rx_port")
RECEIVED_AXES = ("snapshot", "rx_y", "rx_z", "symbol", "subcarrier")
PILOT_AXES = ("tx_y", "tx_z", "symbol", "subcarrier")
MATRIX_AXES = ("world_axis", "array_axis")
OWN_AXES = ("polarization", "zenith", "azimuth", "coupled_to", "coupled_from")  # of each end
# The order in which a campaign file holds the axes of any of its datasets.
STORED_ORDER = (
    "snapshot", "tx_element", "rx_element", *(f"{axis}_element" for axis in SPATIAL_AXES),
    *MEASUREMENT_AXES[1:5], "tx_port", "rx_port", *MATRIX_AXES, "subcarrier",
    *(f"{end}_{axis}" for end in ("tx", "rx") for axis in OWN_AXES),
)  # fmt: skip
SYMBOL = "symbol"
PAIR = "complex"  # an axis of length 2: the real part, then the imaginary part
TAPS = "delay"  # takes the place of "subcarrier" in impulse responses


@dataclass(frozen=True, kw_only=True)
class Arrangement:
    """The meaning of a stored array's axes.

    Attributes:
        stored: For each stored axis, the names merged in it, slowest first, or the index to take.
        sizes: The length of each name, in stored order.
        wanted: The order to return; a name that is not stored gets length 1.
    """

    stored: tuple[Names | int, ...]
    sizes: dict[str, int]
    wanted: Names

    @property
    def shape(self) -> tuple[int, ...]:
        """Length of each wanted axis."""
        return tuple(self.sizes.get(name, 1) for name in self.wanted)

    @property
    def snapshot_axis(self) -> int | None:
        """The stored axis that counts snapshots and nothing else, if there is one."""
        return self.stored.index(("snapshot",)) if ("snapshot",) in self.stored else None

    def read(self, entry: Entry, snapshots: slice = slice(None)) -> NDArray[Any]:
        """Values in the wanted order; complex ones if an axis holds the two parts."""
        rows = range(self.sizes.get("snapshot", 1))[snapshots]
        if rows.step > 1 and "snapshot" in self.sizes and self.snapshot_axis is None:
            return np.concatenate([self.read(entry, slice(row, row + 1)) for row in rows])
        data = entry.read(self._selection(rows)[: len(entry.shape)])
        names = [*self.wanted, PAIR] if PAIR in self.sizes else list(self.wanted)
        split = [*self.sizes, *(name for name in names if name not in self.sizes)]
        data = data.reshape([-1 if n == "snapshot" else self.sizes.get(n, 1) for n in split])
        data = np.transpose(data, [split.index(name) for name in names])
        return join_parts(data[..., 0], data[..., 1]) if PAIR in self.sizes else data

    def _selection(self, rows: range) -> Selection:
        def along(axis: Names | int) -> slice:
            if isinstance(axis, int):
                return slice(axis, axis + 1)
            if axis[0] != "snapshot":
                return slice(None)
            length = prod(self.sizes[name] for name in axis[1:])
            return slice(rows[0] * length, (rows[-1] + 1) * length, rows.step)

        return tuple(map(along, self.stored))


def arrange(
    store: Store, entry: Entry, axes: Axes, wanted: Names, known: Mapping[str, int], stated: bool
) -> Arrangement:
    """Match the names in `axes` to the shape of `entry`.

    Args:
        store: The open file.
        entry: The stored array.
        axes: For each of its axes a name, names joined by `*`, or the index to take.
        wanted: The names that may occur, in the order to return.
        known: Lengths that other datasets or the user give; they split merged axes.
        stated: Whether the axes are the user's. These may leave out axes of length 1, or name
            trailing ones that MATLAB has dropped.
    """
    shape = entry.shape + (1,) * (len(axes) - len(entry.shape)) * (stated and store.column_major)
    if stated and len(shape) > len(axes) == len(shape) - shape.count(1):
        named = iter(axes)
        axes = tuple(0 if length == 1 else next(named) for length in shape)
    if len(shape) != len(axes):
        raise InputError(
            f"dataset '{entry.name}' has shape {entry.shape}, but {len(axes)} axes are expected "
            f"({', '.join(map(str, axes))}): name each axis in a TOML file, which "
            f"`beamtrack inspect` drafts{store.advice and '. '}{store.advice}"
        )
    stored = tuple(axis if isinstance(axis, int) else _names(axis, wanted) for axis in axes)
    sizes: dict[str, int] = {}
    for axis, length in zip(stored, shape, strict=True):
        if isinstance(axis, int):
            if not 0 <= axis < length:
                raise InputError(f"axes takes index {axis} of '{entry.name}', of shape {shape}")
            continue
        if twice := [name for name in axis if name in sizes or axis.count(name) > 1]:
            raise InputError(f"axes names '{twice[0]}' twice: name each axis once")
        where = f"axis '{'*'.join(axis)}' of dataset '{entry.name}' has length {length}"
        sizes |= split_axis(where, axis, length, {**known, PAIR: 2})
    if 0 in shape:
        raise InputError(f"dataset '{entry.name}' has shape {entry.shape}: it holds nothing")
    return Arrangement(stored=stored, sizes=sizes, wanted=wanted)


def usual_axes(entry: Entry, names: Sequence[str], *, paired: bool) -> Axes:
    """The axes of a dataset for which the user gave none: its own labels, or else `names`."""
    labels = [label for label in entry.labels if label != PAIR]
    if 0 < len(labels) == len({*names, *MEASUREMENT_AXES, TAPS}.intersection(labels)):
        return entry.labels
    return (*names, PAIR) if paired else tuple(names)


def axis_names(axes: Axes | None) -> list[str]:
    """The names in `axes`, with merged ones apart."""
    merged = (axis for axis in axes or () if isinstance(axis, str))
    return [name.strip().lower() for axis in merged for name in axis.split("*")]


def renamed(axes: Axes, old: str, new: str) -> Axes:
    """With one name in place of another, also within merged axes."""
    return tuple(axis.lower().replace(old, new) if isinstance(axis, str) else axis for axis in axes)


def _names(axis: str, wanted: Names) -> Names:
    names = tuple(axis_names((axis,)))
    known = [*wanted, *(f"{end}_port" for end in ("tx", "rx") if f"{end}_y" in wanted), PAIR]
    for name in names:
        if name not in (*wanted, PAIR):
            raise InputError(
                f"axes holds '{name}'{suggestion(name, known)}: each axis must be one of "
                f"{listing(known)}, several of them joined by *, or an index to take"
            )
    if "snapshot" in names[1:]:
        raise InputError(f"axes holds '{axis}': snapshots must be the slowest of merged axes")
    return names


def split_axis(where: str, names: Names, length: int, known: Mapping[str, int]) -> dict[str, int]:
    """The length of each name in one stored axis, which `where` describes in messages."""
    if len(names) == 1 and names != (PAIR,):
        return {names[0]: length}
    unknown = [name for name in names if name not in known]
    rest, remainder = divmod(length, prod(known.get(name, 1) for name in names))
    if len(unknown) > 1 and rest > 1:
        wanted = next(name for name in unknown if name != "snapshot")
        raise InputError(f"{where}: say how it splits, with sizes = {{ {wanted} = ... }}")
    if remainder or (not unknown and rest != 1):
        given = ", ".join(f"{name} = {known[name]}" for name in names if name in known)
        raise InputError(f"{where}, which does not fit {given}: check axes and sizes")
    return {name: known.get(name, rest) for name in names}
