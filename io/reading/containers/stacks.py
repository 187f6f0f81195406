"""Many datasets as one array: one for each snapshot, for each antenna, or for both."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamtrack.pipeline.errors import InputError

from ..config.layout import Axes
from ..ordering import numbers_in
from .named_arrays import Entry, Selection, Store, without_ones


@dataclass(frozen=True, kw_only=True)
class Stack:
    """The datasets that a pattern stands for, as the first axes of one array.

    Attributes:
        counts: How many datasets lie along each of those axes.
        shape: Of each dataset. One that cannot fill it reads as NaN.
        picked: Its axes from which one index is taken, and whose lengths may therefore vary.
        dtype: That they are read as.
        chunks: Of a typical one's storage.
        down_columns: Whether the first of those axes counts fastest, as in a cell array.
        series: Whether the user names no such axis, so that each dataset is a snapshot.
    """

    counts: tuple[int, ...]
    shape: tuple[int, ...]
    picked: tuple[int, ...]
    dtype: np.dtype[Any]
    chunks: tuple[int, ...] | None = None
    down_columns: bool = False
    series: bool = False

    def fits(self, entry: Entry | None) -> bool:
        """Whether a dataset can fill its place."""
        if entry is None or not entry.is_numeric or len(entry.shape) > len(self.shape):
            return False
        shape = entry.shape + (1,) * (len(self.shape) - len(entry.shape))
        return all(
            found >= wanted if axis in self.picked else found == wanted
            for axis, (found, wanted) in enumerate(zip(shape, self.shape, strict=True))
        )

    def entry(self, store: Store, pattern: str, names: Sequence[str]) -> Entry:
        """The whole array. Only the datasets that are read are opened."""
        if len(names) < prod(self.counts):
            raise InputError(f"'{pattern}' changed after the file was opened: run again")
        shape, lead = (*self.counts, *self.shape), len(self.counts)

        def fetch(selection: Selection) -> NDArray[Any]:
            selection = selection or (slice(None),) * len(shape)
            chosen = [range(n)[part] for n, part in zip(shape, selection, strict=True)]
            values = np.full([*map(len, chosen)], np.nan, self.dtype)
            for place in np.ndindex(values.shape[:lead]):
                index = [chosen[axis][step] for axis, step in enumerate(place)]
                order: Any = "F" if self.down_columns else "C"
                member = store.find(names[np.ravel_multi_index(index, self.counts, order=order)])
                if member is not None and self.fits(member):
                    inner = selection[lead : lead + len(member.shape)]
                    values[place] = member.read(inner).reshape(values.shape[lead:])
            return values

        chunks = self.chunks and (1,) * lead + self.chunks
        return Entry(name=pattern, shape=shape, dtype=self.dtype, fetch=fetch, chunks=chunks)


def as_pattern(store: Store, name: str) -> str:
    """A name as MATLAB's users type it: `H` for a cell array's items, `p/*/csi` for `p(n).csi`."""
    name = store.locate(name)
    owner, star, field = name.partition("/*/")
    if star and store.grid(owner) is None and store.grid(f"{owner}/{field}") is not None:
        return f"{owner}/{field}/*"
    if "*" not in name and (cell := store.grid(name)) is not None:
        return f"{name}/*" if prod(cell) > 1 else f"{name}/1"
    return name


def find_arrays(
    store: Store, names: Sequence[str], axes: Axes | None, notes: list[str]
) -> tuple[list[Entry], Stack | None]:
    """A complex array or its two parts, and how they stack up if the names are patterns."""
    found = [
        _stacked(store, n, axes, notes) if "*" in names[0] else (store.entry(n), None)
        for n in names
    ]
    entries = [entry for entry, _ in found]
    if len({(entry.shape, entry.is_complex) for entry in entries}) > 1:
        about = " but ".join(f"'{entry.name}' is {entry.shape} {entry.dtype}" for entry in entries)
        raise InputError(f"dataset {about}: they must agree")
    return entries, found[0][1]


def _stacked(
    store: Store, pattern: str, axes: Axes | None, notes: list[str]
) -> tuple[Entry, Stack]:
    names = store.matches(pattern)
    # Without its reader, which would hold the dataset open: there may be a million.
    members = [(e := store.find(name)) and replace(e, fetch=np.asarray) for name in names]
    filled = [member for member in members if member is not None and 0 not in member.shape]
    if not filled:
        store.entry(names[0])
        raise InputError(f"the datasets '{pattern}' are all empty")
    rank, axes = max(len(member.shape) for member in filled), axes or ()
    counts, cell = _counts(store, pattern, names)
    spare = len(axes) - rank
    if "snapshot" in str(axes).lower() and spare < len(counts):  # a vector's other axis is left out
        spare = len(axes) - max(len(without_ones(member.shape)) for member in filled)
    # MATLAB drops trailing axes of length 1, so there a spare name proves nothing.
    named = spare > 0 and (not store.column_major or "snapshot" in str(axes).lower())
    if cell and not (named and spare >= len(counts)):
        raise InputError(
            f"'{pattern}' is a cell array of {' x '.join(map(str, counts))} items, and only "
            "you know what its rows and columns count: start channel.axes with a name for "
            f'each, as in ["snapshot", "rx_y", ...], before the {rank} axes of an item'
        )
    counts = counts if named and spare >= len(counts) else (len(names),)
    inner = axes[len(counts) if named else 0 :][:rank]
    taken = {place: axis + 1 for place, axis in enumerate(inner) if isinstance(axis, int)}

    def needed(member: Entry) -> tuple[int, ...]:
        shape = member.shape + (1,) * (rank - len(member.shape))
        return tuple(taken.get(axis, length) for axis, length in enumerate(shape))

    shape = Counter(map(needed, filled)).most_common(1)[0][0]
    # MATLAB stores an array as real if it happens to have no imaginary part.
    like = max((m for m in filled if needed(m) == shape), key=lambda member: member.is_complex)
    if not like.is_numeric:
        raise InputError(f"dataset '{like.name}' holds {like.dtype}: it must hold numbers")
    stack = Stack(
        counts=counts,
        shape=shape,
        picked=tuple(taken),
        dtype=np.result_type(like.kind, np.complex64 if like.is_complex else np.float32),
        chunks=like.chunks if len(like.shape) == rank else None,
        down_columns=cell,
        series=not named,
    )
    odd = [name for name, member in zip(names, members, strict=True) if not stack.fits(member)]
    if 2 * len(odd) >= len(names):
        raise InputError(
            f"{len(odd)} of the {len(names)} datasets '{pattern}' do not have the shape {shape} "
            f"that the axes need, first '{odd[0]}': check the axes, or name datasets that agree"
        )
    if odd:
        notes.append(
            f"{len(odd)} of the {len(names)} datasets '{pattern}' are empty or differ in shape "
            f"from the others, first '{odd[0]}'. They count as not measured: check them."
        )
    ticks = [np.unique(numbers) for numbers in numbers_in(names)]
    entry = replace(
        stack.entry(store, pattern, names),
        dtype=like.dtype,
        unit=like.unit,
        labels=like.labels and ("snapshot", *like.labels),
        ticks=tuple(ticks) if tuple(map(len, ticks)) == counts else (),
        files=tuple({path: 0 for member in filled for path in member.files}),
    )
    return entry, stack


def _counts(store: Store, pattern: str, names: list[str]) -> tuple[tuple[int, ...], bool]:
    """The matches along each `*` if they form a grid, and whether it is a cell array's."""
    owner, star, rest = pattern.partition("/*")
    if star and "*" not in owner + rest:
        cell = without_ones(store.grid(owner) or ())
        if len(cell) > 1 and prod(cell) == len(names):
            return cell, True
    levels = pattern.partition("@")[0].strip("/").split("/")
    found = zip(*(name.partition("@")[0].split("/") for name in names), strict=True)
    counts = tuple(
        len(set(seen)) for level, seen in zip(levels, found, strict=True) if "*" in level
    )
    return (counts if prod(counts) == len(names) else (len(names),)), False
