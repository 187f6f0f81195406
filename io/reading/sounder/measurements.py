"""Where a file keeps its measurements, and what their axes mean."""

from dataclasses import dataclass, replace
from math import prod

from beamtrack.pipeline.dtypes import SPATIAL_AXES
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.sounder.sounder import MAX_GRID

from ..config.layout import Axes, ChannelLayout, Layout
from ..containers.complex_values import Polar, polar_form
from ..containers.named_arrays import Entry, Store
from ..containers.stacks import Stack, as_pattern, find_stack
from ..limits import MAX_ENTRIES, MAX_SNAPSHOTS, check_limit
from .arrays import is_grid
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
    split_axis,
    usual_axes,
)
from .beams import beam_counts


@dataclass(frozen=True, eq=False, kw_only=True)
class Measurements:
    """The measurements as the file holds them.

    Attributes:
        names: Of the complex dataset or its two parts, or patterns for many.
        entries: Those arrays.
        stack: How a pattern's datasets make one array.
        polar: The units, if the two parts are a magnitude and a phase.
        arrangement: What the axes mean. An end's ports count as its y and z, or as its y alone.
        across_files: The lengths of the axes along which files lie side by side, slowest first.
        ported: The ends that have an axis of ports.
        known: The lengths of axes that other datasets or the user give.
        pilots: What was sent, if these are received symbols.
    """

    names: tuple[str, ...]
    entries: list[Entry]
    stack: Stack | None
    polar: Polar | None
    arrangement: Arrangement
    across_files: dict[str, int]
    ported: frozenset[str]
    known: dict[str, int]
    pilots: Entry | None


def settle_axis_order(store: Store, layout: Layout, notes: list[str]) -> None:
    """Recognize a file that a column-major language wrote without MATLAB's marks."""
    given = layout.channel
    if store.column_major or given.column_major is not None or given.axes is not None:
        return
    channel, frequency = store.find(given.dataset or "channel"), store.find("frequency")
    if channel is None or frequency is None or channel.labels:
        return
    shape, count = channel.shape, prod(frequency.shape)
    rank = len(CHANNEL_AXES if len(shape) >= len(CHANNEL_AXES) else PORT_AXES)
    if len(shape) != rank + (not channel.is_complex) or store.format != "HDF5":
        return
    if shape[rank - 1] == count or shape[-rank] != count:
        return
    # Reversed axes alone could be a transposed channel beside rotations that are not transposed.
    if len(frequency.shape) < 2 and channel.dtype.names != ("real", "imag"):
        raise InputError(
            f"dataset '{channel.name}' has shape {shape}, with the {count} subcarriers of "
            "'frequency' first: under [channel] in a TOML file, set column_major = true if MATLAB, "
            "Julia or Fortran wrote the file, and otherwise give its axes"
        )
    store.column_major = True
    notes.append("The file is stored as MATLAB stores arrays, so all its axes are read reversed.")


def find_measurements(store: Store, layout: Layout, files: int, notes: list[str]) -> Measurements:
    """Understand the measurements of one of `files` files that lie side by side."""
    given = layout.channel
    written = given.parts or (given.dataset or "channel",)
    if written == ("channel",) and store.find("channel") is None and store.find("received"):
        written = ("received",)
    names = tuple(as_pattern(store, name) for name in written)
    entries, typical, stack, series = _entries(store, names, given.axes, notes)
    first = entries[0]
    piloted = given.pilots is not None or written == ("received",)
    piloted |= SYMBOL in axis_names(given.axes) and store.find("pilots") is not None
    paired = len(names) == 1 and not first.is_complex
    if given.axes is None:
        ports = len(first.shape) - paired == len(PORT_AXES)
        usual = RECEIVED_AXES if piloted else PORT_AXES if ports else CHANNEL_AXES
        axes = usual_axes(first, usual, paired=paired)
    elif series and "snapshot" in axis_names(given.axes):
        raise InputError(f"each of the datasets '{names[0]}' is one snapshot: leave that axis out")
    else:
        axes = ("snapshot", *given.axes) if series else given.axes
    _check_numbers(typical, given, paired=paired, pair_axis=PAIR in axis_names(axes))
    spread: Axes = () if given.files.strip().lower() == "snapshot" else (given.files,)
    ported = frozenset(e for e in ("tx", "rx") if f"{e}_port" in axis_names((*axes, *spread)))
    wanted = _wanted(given, axis_names(axes), piloted)
    known = beam_counts(store, "tx", layout.tx) | beam_counts(store, "rx", layout.rx)
    known |= {axis.replace("_port", "_y"): length for axis, length in given.sizes.items()}
    axes, spread = (ports_as_axes(store, layout, listed) for listed in (axes, spread))
    arrangement = arrange(first, axes, wanted, known, stated=bool(given.axes), store=store)
    if wanted[-1] not in arrangement.sizes:
        raise InputError(f'the axes of dataset \'{first.name}\' need a "subcarrier" or a "{TAPS}"')
    name, cure = f"dataset '{names[0]}'", "check its axes, or record fewer"
    check_limit(f"entries in a snapshot of {name}", prod(arrangement.shape[1:]), MAX_ENTRIES, cure)
    check_limit(f"subcarriers in {name}", arrangement.shape[-1], MAX_GRID, cure)
    check_limit(f"snapshots in {name}", arrangement.shape[0], MAX_SNAPSHOTS, "split the campaign")
    return Measurements(
        names=names,
        entries=entries,
        stack=stack,
        polar=polar_form(given, entries),
        arrangement=arrangement,
        across_files=_across_files(axis_names(spread), files, arrangement, known),
        ported=ported,
        known=known,
        pilots=store.entry(given.pilots or "pilots") if piloted else None,
    )


def ports_as_axes(store: Store, layout: Layout, axes: Axes) -> Axes:
    """An axis of ports as y and z where they form a uniform grid, y slowest, and else as y."""
    for end in ("tx", "rx"):
        if (port := f"{end}_port") not in axis_names(axes):
            continue
        if {f"{end}_y", f"{end}_z"} & set(axis_names(axes)):
            raise InputError(f"axes holds {port} beside {end}_y or {end}_z: keep one kind")
        grid = is_grid(store, end, layout.end(end)) and layout.end(end).order is None
        own = f"{end}_y*{end}_z" if grid else f"{end}_y"
        axes = tuple(a.lower().replace(port, own) if isinstance(a, str) else a for a in axes)
    return axes


def _entries(
    store: Store, names: tuple[str, ...], axes: Axes | None, notes: list[str]
) -> tuple[list[Entry], list[Entry], Stack | None, bool]:
    """The arrays, a typical dataset of each, their stack, and whether that is a series."""
    stack, series = None, False
    if "*" in names[0]:
        stack, like, named = find_stack(store, names[0], axes, notes)
        series, groups = not named, [store.matches(name) for name in names]
        if len(groups[0]) != len(groups[-1]):
            raise InputError(
                f"{len(groups[0])} datasets match '{names[0]}', but {len(groups[-1])} match "
                f"'{names[-1]}': they must agree"
            )
        kinds = [like, *(find_stack(store, name, axes, [])[1] for name in names[1:])]
        entries = [
            replace(stack.entry(store, name, group), unit=kind.unit, files=kind.files)
            for name, group, kind in zip(names, groups, kinds, strict=True)
        ]
        if like.labels:
            entries[0] = replace(entries[0], labels=("snapshot", *like.labels))
    else:
        entries = kinds = [store.entry(name) for name in names]
    if kinds[0].shape != kinds[-1].shape or kinds[0].is_complex != kinds[-1].is_complex:
        about = " but ".join(f"'{entry.name}' is {entry.shape} {entry.dtype}" for entry in kinds)
        raise InputError(f"dataset {about}: they must agree")
    return entries, kinds, stack, series


def _wanted(given: ChannelLayout, named: list[str], piloted: bool) -> tuple[str, ...]:
    """Our axes in order. Without pilots, symbols are repeated estimates."""
    wanted = RECEIVED_AXES[:-1] if piloted else CHANNEL_AXES[:-1] + (SYMBOL,) * (SYMBOL in named)
    if TAPS not in named and (given.tap_spacing is not None or given.first_tap):
        raise InputError(f'tap_spacing and first_tap need an axis "{TAPS}" in channel.axes')
    return (*wanted, TAPS if TAPS in named else "subcarrier")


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


def _check_numbers(
    entries: list[Entry], given: ChannelLayout, *, paired: bool, pair_axis: bool
) -> None:
    first = entries[0]
    name = f"dataset '{first.name}'"
    if not first.is_numeric:
        raise InputError(f"{name} holds {first.dtype}: it must hold complex numbers")
    if paired and not (
        pair_axis and (given.axes or PAIR in first.labels or first.shape[-1:] == (2,))
    ):
        raise InputError(
            f"{name} is real, of shape {first.shape}: store complex numbers, or under [channel] "
            f'give an axis "{PAIR}" of length 2, the datasets real and imag, or magnitude and phase'
        )
    if (pair_axis and not paired) or (len(entries) == 2 and first.is_complex):
        raise InputError(f"{name} gets its imaginary part twice: check axes, real and imag")
    unsigned = (first.dtype[0] if first.dtype.names else first.dtype).kind == "u"
    if unsigned and given.offset is None and given.magnitude is None:
        raise InputError(f"{name} is unsigned: give the value that means zero as channel.offset")
