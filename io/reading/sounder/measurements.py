"""Where a file keeps its measurements, and what their axes mean."""

from collections.abc import Sequence
from math import lcm, prod
from pathlib import Path
from typing import NamedTuple

import numpy as np

from beamtrack.pipeline.dtypes import SPATIAL_AXES, FloatArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.sounder.sounder import MAX_GRID

from ..config.layout import Axes, ChannelLayout
from ..containers.complex_values import polar_form
from ..containers.named_arrays import Entry, Store
from ..containers.part import Part
from ..containers.stacks import as_pattern, find_arrays
from ..limits import MAX_ENTRIES, MAX_SNAPSHOTS, check_limit
from ..ordering import numbers_in, refuse_gaps
from .arrays import EndReader
from .axes import (
    CHANNEL_AXES,
    PAIR,
    PORT_AXES,
    RECEIVED_AXES,
    SYMBOL,
    TAPS,
    Arrangement,
    arrange,
    axis_names,
    renamed,
    split_axis,
    usual_axes,
)


class Measurements(NamedTuple):
    """The measurements as the file holds them.

    Attributes:
        part: Their reader, as yet without a conversion. Ports count as y and z, or as y alone.
        ported: The ends that have an axis of ports.
        known: The lengths of axes that other datasets or the user give.
        pilots: What was sent, if these are received symbols.
        ticks: The file's own number for each subcarrier, if it has some.
    """

    part: Part
    ported: list[str]
    known: dict[str, int]
    pilots: Entry | None
    ticks: FloatArray | None


def is_reversed(store: Store, given: ChannelLayout) -> bool:
    """Whether a column-major language wrote the file, though it lacks MATLAB's marks."""
    if store.format != "HDF5" or store.column_major or given.column_major is not None or given.axes:
        return False
    channel, frequency = store.find(given.dataset or "channel"), store.find("frequency")
    if channel is None or frequency is None or channel.labels:
        return False
    shape, count = channel.shape, prod(frequency.shape)
    rank = len(CHANNEL_AXES if len(shape) >= len(CHANNEL_AXES) else PORT_AXES)
    if (
        len(shape) != rank + (not channel.is_complex)
        or not shape[rank - 1] != count == shape[-rank]
    ):
        return False
    # Reversed axes alone could be a transposed channel beside rotations that are not transposed.
    if len(frequency.shape) < 2 and channel.dtype.names != ("real", "imag"):
        raise InputError(
            f"dataset '{channel.name}' has shape {shape}, with the {count} subcarriers of "
            "'frequency' first: under [channel] in a TOML file, set column_major = true if MATLAB, "
            "Julia or Fortran wrote the file, and otherwise give its axes"
        )
    return True


def find_measurements(
    paths: Sequence[Path], ends: Sequence[EndReader], given: ChannelLayout, notes: list[str]
) -> Measurements:
    """Understand the measurements in the first of `paths`, which lie side by side."""
    store, written = ends[0].store, given.named or ("channel",)
    if written == ("channel",) and store.find("channel") is None and store.find("received"):
        written = ("received",)
    names = tuple(as_pattern(store, name) for name in written)
    entries, stack = find_arrays(store, names, given.axes, notes)
    first, name = entries[0], f"dataset '{names[0]}'"
    piloted = given.pilots is not None or written == ("received",)
    piloted |= SYMBOL in axis_names(given.axes) and store.find("pilots") is not None
    paired = len(names) == 1 and not first.is_complex
    usual = PORT_AXES if len(first.shape) - paired == len(PORT_AXES) else CHANNEL_AXES
    axes = given.axes or usual_axes(first, RECEIVED_AXES if piloted else usual, paired=paired)
    if given.axes and stack and stack.series:
        if "snapshot" in axis_names(axes):
            raise InputError(f"each {name} is one snapshot: leave that axis out")
        axes = ("snapshot", *axes)
    named = axis_names(axes)
    _check_numbers(first, given, paired=paired, pair_axis=PAIR in named)
    if TAPS not in named and (given.tap_spacing is not None or given.first_tap):
        raise InputError(f'tap_spacing and first_tap need an axis "{TAPS}" in channel.axes')
    # Without pilots, symbols are repeated estimates.
    wanted = RECEIVED_AXES[:-1] if piloted else CHANNEL_AXES[:-1] + (SYMBOL,) * (SYMBOL in named)
    wanted += (TAPS if TAPS in named else "subcarrier",)
    spread = (given.files,) * given.abreast
    ported = [each.end for each in ends if f"{each.end}_port" in named + axis_names(spread)]
    known = ends[0].counts() | ends[1].counts()
    known |= {axis.replace("_port", "_y"): length for axis, length in given.sizes.items()}
    arrangement = arrange(store, first, ports_as_axes(ends, axes), wanted, known, bool(given.axes))
    if wanted[-1] not in arrangement.sizes:
        raise InputError(f'the axes of {name} need a "subcarrier" or a "{TAPS}"')
    shape, cure = arrangement.shape, "check its axes, or record fewer"
    check_limit(f"entries in a snapshot of {name}", prod(shape[1:]), MAX_ENTRIES, cure)
    check_limit(f"subcarriers in {name}", shape[-1], MAX_GRID, cure)
    check_limit(f"snapshots in {name}", shape[0], MAX_SNAPSHOTS, "split the campaign")
    across = _across_files(axis_names(ports_as_axes(ends, spread)), len(paths), arrangement, known)
    ticks = dict(zip(arrangement.stored, first.ticks, strict=False))
    free = {a for a in (*SPATIAL_AXES, TAPS) if a not in known and a[:2] not in ported}
    for along, numbers in [*ticks.items(), *((tuple(across), n) for n in numbers_in(paths))]:
        if not isinstance(along, int) and free.intersection(along):
            refuse_gaps(numbers, "*".join(along))
    axis, chunk = arrangement.snapshot_axis, 1
    if axis is not None and axis < len(first.shape) and len(paths) == 1:
        chunk = lcm(*(entry.chunks[axis] for entry in entries if entry.chunks))
    single = np.result_type(np.complex64, *(entry.kind for entry in entries)) == np.complex64
    part = Part(
        path=paths[0],
        snapshots=shape[0],
        chunk=min(chunk, shape[0]),
        dtype=np.dtype(np.complex64 if single else np.complex128),
        datasets=names,
        stored_shape=first.shape,
        column_major=store.column_major,
        arrangement=arrangement,
        stack=stack,
        polar=polar_form(given, entries),
        siblings=tuple(paths[1:]),
        across_files=across,
        linked=tuple({file: 0 for entry in entries for file in entry.files if file != paths[0]}),
    )
    pilots = store.entry(given.pilots or "pilots") if piloted else None
    return Measurements(part, ported, known, pilots, ticks.get(("subcarrier",)))


def ports_as_axes(ends: Sequence[EndReader], axes: Axes) -> Axes:
    """An axis of ports as y and z where they form a uniform grid, y slowest, and else as y."""
    for reader in ends:
        y, z, port = (f"{reader.end}_{axis}" for axis in ("y", "z", "port"))
        if port in axis_names(axes):
            if {y, z} & set(axis_names(axes)):
                raise InputError(f"axes holds {port} beside {y} or {z}: keep one kind")
            grid = reader.is_grid and reader.given.order is None
            axes = renamed(axes, port, f"{y}*{z}" if grid else y)
    return axes


def _across_files(
    names: list[str], files: int, arrangement: Arrangement, known: dict[str, int]
) -> dict[str, int]:
    free = [n for n in arrangement.wanted if n in SPATIAL_AXES and n not in arrangement.sizes]
    if not set(names) <= set(free) or len(set(names)) < len(names):
        raise InputError(
            f"channel.files is '{'*'.join(names)}': it must be \"snapshot\", or antennas' axes "
            f"that the dataset does not have ({', '.join(free) or 'there is none'})"
        )
    return split_axis(f"there are {files} files", tuple(names), files, known) if names else {}


def _check_numbers(entry: Entry, given: ChannelLayout, *, paired: bool, pair_axis: bool) -> None:
    name = f"dataset '{entry.name}'"
    if not entry.is_numeric:
        raise InputError(f"{name} holds {entry.dtype}: it must hold complex numbers")
    plausible = given.axes or PAIR in entry.labels or entry.shape[-1:] == (2,)
    if paired and not (pair_axis and plausible):
        raise InputError(
            f"{name} is real, of shape {entry.shape}: store complex numbers, or under [channel] "
            f'give an axis "{PAIR}" of length 2, the datasets real and imag, or magnitude and phase'
        )
    if (pair_axis and not paired) or (given.parts and entry.is_complex):
        raise InputError(f"{name} gets its imaginary part twice: check axes, real and imag")
    if entry.kind.kind == "u" and given.offset is None and given.magnitude is None:
        raise InputError(f"{name} is unsigned: give the value that means zero as channel.offset")
