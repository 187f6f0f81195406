"""Understanding one file: how to read its snapshots, and the sounder that recorded them."""

from dataclasses import dataclass
from math import lcm, prod
from pathlib import Path

import numpy as np

from beamtrack.pipeline.dtypes import SPEED_OF_LIGHT, ComplexArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.sounder.pilots import PilotSolver, pilot_solver
from beamtrack.pipeline.sounder.sounder import MAX_GRID, Sounder

from ..config.layout import ChannelLayout, Layout
from ..containers.named_arrays import Entry, Store, join_parts
from ..containers.part import Conversion, Part
from ..limits import MAX_ENTRIES, MAX_SNAPSHOTS, check_limit
from ..messages import suggestion
from .axes import (
    CHANNEL_AXES,
    PAIR,
    PILOT_AXES,
    RECEIVED_AXES,
    TAPS,
    Arrangement,
    arrange,
    usual_axes,
)  # fmt: skip
from .beams import beam_counts, read_end, read_spacing
from .calibration import read_calibration
from .subcarriers import Subcarriers, read_subcarriers

WHITE_SPREAD = 1.1  # noise levels within 0.4 dB of each other change a deviation by under 5 %
LARGE_CHUNK = 1 << 30  # bytes in the snapshots of one storage chunk: a worker's whole memory


@dataclass(frozen=True, eq=False, kw_only=True)
class _Stored:
    """The measurements as the file holds them; `entries` are the first snapshot's for a pattern."""

    names: tuple[str, ...]
    entries: list[Entry]
    arrangement: Arrangement
    snapshots: int
    pilots: Entry | None


def read_channel(
    path: Path, store: Store, layout: Layout, notes: list[str]
) -> tuple[Part, Sounder, float | None]:
    """The reader of one file's snapshots, its sounder, and its noise variance if it states one."""
    given, ends = layout.channel, {"tx": layout.tx, "rx": layout.rx}
    _settle_axis_order(store, layout, notes)
    known = beam_counts(store, "tx", layout.tx) | beam_counts(store, "rx", layout.rx) | given.sizes
    stored = _find_measurements(store, given, known)
    name, sizes = stored.names[0], dict(stored.arrangement.sizes)
    taps, count = TAPS in sizes, stored.arrangement.shape[-1]
    subcarriers = read_subcarriers(store, layout, count, name, notes, taps=taps)
    solver = None
    if stored.pilots is not None:
        solver, tx_sizes = _read_pilots(store, stored, given, known, subcarriers, notes)
        sizes |= tx_sizes
    _check_sizes(sizes, given, name)
    spacing = read_spacing(store, layout.elements, subcarriers.carrier)
    wavelengths = spacing * (subcarriers.carrier or 0) / SPEED_OF_LIGHT if spacing else 0.5
    arrays = {end: read_end(store, end, ends[end], sizes, wavelengths, name) for end in ends}
    sounder = Sounder(
        beams=arrays["tx"].beams + arrays["rx"].beams,
        frequency=subcarriers.frequency,
        carrier_frequency=subcarriers.carrier,
        element_spacing=spacing,
        **read_calibration(store, layout, arrays, subcarriers),
    )
    conversion = Conversion(
        offset=given.offset or 0.0,
        conjugate=given.conjugate,
        subcarriers=None if np.array_equal(subcarriers.place, range(count)) else subcarriers.place,
        pilots=solver,
        tx_order=arrays["tx"].data_order,
        rx_order=arrays["rx"].data_order,
        factor=_factor(given, subcarriers),
    )
    part = _part(path, store, stored, sounder, conversion, notes)
    gain = given.scale**2 * (count if taps else 1) * (solver.noise_gain if solver else 1)
    return part, sounder, _noise_variance(store, given, gain, notes)


def _settle_axis_order(store: Store, layout: Layout, notes: list[str]) -> None:
    """Recognize a file that a column-major language wrote without MATLAB's marks."""
    given = layout.channel
    if store.column_major or given.column_major is not None or given.axes is not None:
        return
    channel, frequency = store.find(given.dataset or "channel"), store.find("frequency")
    if channel is None or frequency is None or channel.labels or len(channel.shape) < 6:
        return
    shape, count = channel.shape, prod(frequency.shape)
    forward, backward = (shape[5], shape[-6])
    if forward == count or backward != count:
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


def _find_measurements(store: Store, given: ChannelLayout, known: dict[str, int]) -> _Stored:
    names = (given.real, given.imag) if given.real and given.imag else (given.dataset or "channel",)
    if names == ("channel",) and store.find("channel") is None and store.find("received"):
        names = ("received",)
    written = "*".join(map(str, given.axes or ())).lower()
    piloted = given.pilots is not None or names == ("received",) or "symbol" in written
    wanted: tuple[str, ...] = RECEIVED_AXES if piloted else CHANNEL_AXES
    groups = [store.matches(name) if "*" in name else [name] for name in names]
    entries = [store.entry(group[0]) for group in groups]
    first, series = entries[0], "*" in names[0]
    _check_alike(store, groups, first)
    paired = len(names) == 1 and not first.is_complex
    axes = given.axes or usual_axes(first, wanted[series:], paired=paired)
    if TAPS in written or TAPS in axes:
        wanted = (*wanted[:-1], TAPS)
    elif given.tap_spacing is not None or given.first_tap:
        raise InputError(f'tap_spacing and first_tap need an axis "{TAPS}" in channel.axes')
    _check_numbers(
        entries, given, paired=paired, pair_axis=PAIR in "*".join(map(str, axes)).lower()
    )
    arrangement = arrange(
        first, axes, wanted, known, padded=store.column_major and bool(given.axes)
    )
    if series and "snapshot" in arrangement.sizes:
        raise InputError(f"each of the datasets '{names[0]}' is one snapshot: leave that axis out")
    if wanted[-1] not in arrangement.sizes:
        raise InputError(f'the axes of dataset \'{first.name}\' need a "subcarrier" or a "{TAPS}"')
    snapshots = len(groups[0]) if series else arrangement.shape[0]
    name, cure = f"dataset '{names[0]}'", "check its axes, or record fewer"
    check_limit(f"entries in a snapshot of {name}", prod(arrangement.shape[1:]), MAX_ENTRIES, cure)
    check_limit(f"subcarriers in {name}", arrangement.shape[-1], MAX_GRID, cure)
    check_limit(f"snapshots in {name}", snapshots, MAX_SNAPSHOTS, "split the campaign")
    pilots = store.entry(given.pilots or "pilots") if piloted else None
    return _Stored(
        names=names, entries=entries, arrangement=arrangement, snapshots=snapshots, pilots=pilots
    )


def _check_alike(store: Store, groups: list[list[str]], first: Entry) -> None:
    """Both parts, and the datasets of all snapshots, must have one shape and kind."""
    if len(groups[0]) != len(groups[-1]):
        raise InputError(f"{len(groups[0])} datasets match real, but {len(groups[-1])} match imag")
    for name in (name for group in groups for name in group):
        entry = store.entry(name)
        if entry.shape != first.shape or entry.is_complex != first.is_complex:
            raise InputError(
                f"dataset '{name}' is {entry.shape} {entry.dtype}, but '{first.name}' is "
                f"{first.shape} {first.dtype}: they must agree"
            )


def _check_numbers(
    entries: list[Entry], given: ChannelLayout, *, paired: bool, pair_axis: bool
) -> None:
    first = entries[0]
    name = f"dataset '{first.name}'"
    if not first.is_numeric:
        raise InputError(f"{name} holds {first.dtype}: it must hold complex numbers")
    if paired and not (pair_axis and (given.axes or first.labels or first.shape[-1:] == (2,))):
        raise InputError(
            f"{name} is real, of shape {first.shape}: store complex numbers, or under [channel] "
            f'give an axis "{PAIR}" of length 2, or the datasets real and imag'
        )
    if (pair_axis and not paired) or (len(entries) == 2 and first.is_complex):
        raise InputError(f"{name} gets its imaginary part twice: check axes, real and imag")
    if (first.dtype[0] if first.dtype.names else first.dtype).kind == "u" and given.offset is None:
        raise InputError(f"{name} is unsigned: give the value that means zero as channel.offset")


def _check_sizes(sizes: dict[str, int], given: ChannelLayout, name: str) -> None:
    for axis, length in given.sizes.items():
        if sizes.get(axis, 1) != length:
            found = sizes.get(axis, f"no such axis{suggestion(axis, sizes)}")
            raise InputError(f"channel.sizes has {axis} = {length}, but '{name}' has {found}")
    entries = prod(n for axis, n in sizes.items() if axis not in ("snapshot", "symbol", PAIR))
    check_limit(f"entries in a snapshot of '{name}'", entries, MAX_ENTRIES, "check the axes")


def _read_pilots(
    store: Store,
    stored: _Stored,
    given: ChannelLayout,
    known: dict[str, int],
    subcarriers: Subcarriers,
    notes: list[str],
) -> tuple[PilotSolver, dict[str, int]]:
    """The least-squares step, and the lengths of the transmit axes in the pilots' order."""
    entry, symbols = (
        stored.pilots or store.entry("pilots"),
        stored.arrangement.sizes.get("symbol", 1),
    )
    paired = not entry.is_complex and len(entry.shape) > 3 and entry.shape[-1] == 2
    usual = usual_axes(entry, PILOT_AXES[: max(len(entry.shape) - paired, 3)], paired=paired)
    axes = given.pilot_axes or usual
    arrangement = arrange(entry, axes, PILOT_AXES, known, padded=store.column_major)
    if arrangement.shape[2] != symbols or arrangement.shape[3] not in (1, subcarriers.stored):
        raise InputError(
            f"dataset '{entry.name}' has shape {entry.shape} as ({', '.join(map(str, axes))}), but "
            f"'{stored.names[0]}' has {symbols} symbols and {subcarriers.stored} subcarriers: "
            "they must agree; channel.pilot_axes names other axes"
        )
    check_limit(f"entries of '{entry.name}'", prod(arrangement.shape), MAX_ENTRIES, "store fewer")
    pilots = arrangement.read(entry)
    if PAIR in arrangement.sizes:
        pilots = join_parts(pilots[..., 0], pilots[..., 1])
    if pilots.shape[3] > 1:
        pilots = pilots[..., subcarriers.place]
    solver = pilot_solver(pilots.conj() if given.conjugate else pilots)
    if solver.noise_spread > WHITE_SPREAD:
        notes.append(
            f"The pilots in '{entry.name}' are not orthogonal and equally strong, so the noise of "
            "the channel estimates is coloured: its level spans "
            f"{10 * np.log10(solver.noise_spread):.1f} dB over transmit beams and subcarriers. "
            "Its mean is carried on, so deviations are approximate and weak paths may be noise."
        )
    return solver, {axis: n for axis, n in arrangement.sizes.items() if axis.startswith("tx")}


def _factor(given: ChannelLayout, subcarriers: Subcarriers) -> ComplexArray | None:
    if given.first_tap:
        return given.scale * np.exp(-2j * np.pi * subcarriers.offsets * given.first_tap)
    return None if given.scale == 1 else np.array(given.scale)


def _part(
    path: Path,
    store: Store,
    stored: _Stored,
    sounder: Sounder,
    conversion: Conversion,
    notes: list[str],
) -> Part:
    chunk, arrangement = 1, stored.arrangement
    if ("snapshot",) in arrangement.stored[: len(stored.entries[0].shape)]:
        axis = arrangement.stored.index(("snapshot",))
        chunk = lcm(*(entry.chunks[axis] for entry in stored.entries if entry.chunks))
    chunk = min(chunk, stored.snapshots)
    kinds = [e.dtype[0] if e.dtype.names else e.dtype for e in stored.entries]
    single = np.result_type(np.complex64, *kinds) == np.complex64
    dtype = np.dtype(np.complex64 if single else np.complex128)
    if chunk > 1 and chunk * prod(sounder.shape) * dtype.itemsize > LARGE_CHUNK:
        notes.append(
            f"Each storage chunk of '{stored.names[0]}' spans {chunk} snapshots, over 1 GB, which "
            "is slow to read in blocks. write_campaign(open_campaign(...), ...) stores a fast copy."
        )
    return Part(
        path=path,
        snapshots=stored.snapshots,
        chunk=chunk,
        shape=sounder.shape,
        dtype=dtype,
        datasets=stored.names,
        stored_shape=stored.entries[0].shape,
        column_major=store.column_major,
        arrangement=arrangement,
        conversion=conversion,
    )


def _noise_variance(
    store: Store, given: ChannelLayout, gain: float, notes: list[str]
) -> float | None:
    variance = store.number(given.noise_variance, "noise_variance")
    if variance is not None and (variance == 0 or np.isnan(variance)):
        notes.append(f"noise_variance is {variance:g}, so the noise is estimated from the data.")
        return None
    if variance is not None and not 0 < variance < np.inf:
        raise InputError(f"noise_variance is {variance:g}: give a positive power, not decibels")
    return None if variance is None else variance * gain
