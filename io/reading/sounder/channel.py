"""Understanding one file: how to read its snapshots, and the sounder that recorded them."""

from collections.abc import Sequence
from math import lcm, prod
from pathlib import Path

import numpy as np

from beamtrack.pipeline.dtypes import SPATIAL_AXES, ComplexArray, FloatArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.sounder.sounder import Sounder

from .. import units
from ..config.layout import ChannelLayout, Layout
from ..containers.named_arrays import Store
from ..containers.part import Conversion, Part
from ..limits import MAX_ENTRIES, check_limit
from ..messages import suggestion
from .arrays import read_array, read_scale, sounder_arrays
from .axes import PAIR, SYMBOL, TAPS
from .calibration import calibrated
from .measurements import Measurements, find_measurements, settle_axis_order
from .pilots import read_pilots
from .sample_checks import check_symbols
from .subcarriers import Subcarriers, read_subcarriers

LARGE_CHUNK = 1 << 30  # bytes in the snapshots of one storage chunk: a worker's whole memory
LONGEST_SWEEP = 10.0  # s; channels do not last this long, so longer port times are in another unit


def read_channel(
    paths: Sequence[Path], store: Store, layout: Layout, station: str, notes: list[str]
) -> tuple[Part, Sounder, float | None]:
    """The reader of a file's snapshots, its sounder, and its noise variance if it states one.

    Args:
        paths: The file, and those that lie beside it along antennas' axes.
        store: The first of them.
        layout: How to read it.
        station: Its station's name, or "".
        notes: Gains what was assumed.
    """
    given = layout.channel
    settle_axis_order(store, layout, notes)
    stored = find_measurements(store, layout, len(paths), notes)
    name, sizes = stored.names[0], stored.across_files | stored.arrangement.sizes
    taps, count = TAPS in sizes, stored.arrangement.shape[-1]
    subcarriers = read_subcarriers(store, layout, count, name, notes, taps=taps)
    solver, repeats = None, sizes.get(SYMBOL, 1)
    if stored.pilots is not None:
        solver, tx_sizes = read_pilots(store, stored.pilots, stored, layout, subcarriers, notes)
        sizes |= tx_sizes
    _check_sizes(sizes, given, name)
    scale = read_scale(store, layout.elements, subcarriers.carrier)
    tx, rx = (
        read_array(store, end, layout, sizes, scale, name, notes, ported=end in stored.ported)
        for end in ("tx", "rx")
    )
    conversion = Conversion(
        offset=given.offset or 0.0,
        symbols=solver is None and SYMBOL in sizes,
        conjugate=given.conjugate,
        subcarriers=None if np.array_equal(subcarriers.place, range(count)) else subcarriers.place,
        pilots=solver,
        tx_order=tx.data_order,
        rx_order=rx.data_order,
        factor=_factor(given, subcarriers),
    )
    port_time = _port_time(store, given, sizes, name)
    if port_time is not None:
        port_time = conversion.in_order(port_time[None, ..., None])
    sounder = Sounder(
        **sounder_arrays(tx, rx, scale, port_time),
        frequency=subcarriers.frequency,
        carrier_frequency=subcarriers.carrier,
        incoherent=store.choice(given.incoherent, "incoherent", ("subcarriers", "ports")),
    )
    sounder = calibrated(sounder, store, layout, station, (tx, rx), subcarriers, notes)
    sounder.observable  # noqa: B018  refuses an array whose directions cannot be told apart
    part = _part(paths, store, stored, sounder, conversion, notes)
    if conversion.symbols and repeats > 1:
        check_symbols(part, name, notes)
    gain = given.scale**2 * (count if taps else 1) * (solver.noise_gain if solver else 1 / repeats)
    return part, sounder, _noise_variance(store, given, gain, notes)


def _port_time(
    store: Store, given: ChannelLayout, sizes: dict[str, int], name: str
) -> FloatArray | None:
    """s, (tx_y, tx_z, rx_y, rx_z) in the file's order of ports; None if all sound at once."""
    order = [axis for axis in sizes if axis in SPATIAL_AXES]
    shape = [sizes[axis] for axis in order]
    if isinstance(given.port_time, float):
        values = given.port_time * np.arange(prod(shape))
    elif (entry := store.optional(given.port_time, "port_time")) is None:
        return None
    else:
        # Merged axes fit too: each stored length must end where one of the channel's does.
        fits = set(np.cumprod([1, *entry.shape])) <= set(np.cumprod([1, *shape]))
        if entry.is_complex or not fits or prod(entry.shape) != prod(shape):
            raise InputError(
                f"dataset '{entry.name}' has shape {entry.shape}: it must hold a time for each "
                f"pair of ports, {tuple(n for n in shape if n > 1)}, in the order of '{name}'"
            )
        values = entry.read().astype(float) * units.TIME.get((entry.unit or "s").lower(), np.nan)
    if not (abs(values) <= LONGEST_SWEEP).all():
        raise InputError(
            f"port_time must be finite and within {LONGEST_SWEEP:g} s: give it in seconds from "
            "the snapshot's time"
        )
    order += [axis for axis in SPATIAL_AXES if axis not in order]
    values = values.reshape([sizes.get(axis, 1) for axis in order])
    return values.transpose([*map(order.index, SPATIAL_AXES)]) if np.ptp(values) > 0 else None


def _check_sizes(sizes: dict[str, int], given: ChannelLayout, name: str) -> None:
    for axis, length in given.sizes.items():
        if sizes.get(axis.replace("_port", "_y"), 1) != length:
            found = sizes.get(axis, f"no such axis{suggestion(axis, sizes)}")
            raise InputError(f"channel.sizes has {axis} = {length}, but '{name}' has {found}")
    entries = prod(n for axis, n in sizes.items() if axis not in ("snapshot", SYMBOL, PAIR))
    check_limit(f"entries in a snapshot of '{name}'", entries, MAX_ENTRIES, "check the axes")


def _factor(given: ChannelLayout, subcarriers: Subcarriers) -> ComplexArray | None:
    if given.first_tap:
        return given.scale * np.exp(-2j * np.pi * subcarriers.offsets * given.first_tap)
    return None if given.scale == 1 else np.array(given.scale)


def _part(
    paths: Sequence[Path],
    store: Store,
    stored: Measurements,
    sounder: Sounder,
    conversion: Conversion,
    notes: list[str],
) -> Part:
    chunk, arrangement = 1, stored.arrangement
    axis, snapshots = arrangement.snapshot_axis, arrangement.shape[0]
    if axis is not None and axis < len(stored.entries[0].shape) and len(paths) == 1:
        chunk = lcm(*(entry.chunks[axis] for entry in stored.entries if entry.chunks))
    chunk = min(chunk, snapshots)
    kinds = [e.dtype[0] if e.dtype.names else e.dtype for e in stored.entries]
    single = np.result_type(np.complex64, *kinds) == np.complex64
    dtype = np.dtype(np.complex64 if single else np.complex128)
    if chunk > 1 and chunk * prod(sounder.shape) * dtype.itemsize > LARGE_CHUNK:
        notes.append(
            f"Each storage chunk of '{stored.names[0]}' spans {chunk} snapshots, over 1 GB, which "
            "is slow to read in blocks. write_campaign(open_campaign(...), ...) stores a fast copy."
        )
    return Part(
        path=paths[0],
        snapshots=snapshots,
        chunk=chunk,
        shape=sounder.shape,
        dtype=dtype,
        datasets=stored.names,
        stored_shape=stored.entries[0].shape,
        column_major=store.column_major,
        arrangement=arrangement,
        conversion=conversion,
        stack=stored.stack,
        polar=stored.polar,
        siblings=tuple(paths[1:]),
        across_files=stored.across_files,
        linked=tuple({file: 0 for e in stored.entries for file in e.files if file != paths[0]}),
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
