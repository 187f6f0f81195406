"""Understanding one file: how to read its snapshots, and the sounder that recorded them."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod
from pathlib import Path

import numpy as np

from beamtrack.pipeline.dtypes import SPATIAL_AXES, ComplexArray, FloatArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.sounder.pilots import PilotSolver, pilot_solver
from beamtrack.pipeline.sounder.sounder import Sounder

from .. import units
from ..config.layout import Layout
from ..containers.named_arrays import Entry, Store, read_vector
from ..containers.part import Conversion, Part
from ..limits import MAX_ENTRIES, check_limit
from ..messages import suggestion
from .arrays import EndReader, read_scale, sounder_arrays
from .axes import PAIR, PILOT_AXES, SYMBOL, TAPS, arrange, usual_axes
from .calibration import calibrated
from .measurements import find_measurements, ports_as_axes
from .sample_checks import check_symbols
from .subcarriers import read_subcarriers

LARGE_CHUNK = 1 << 30  # bytes in the snapshots of one storage chunk: a worker's whole memory
LONGEST_SWEEP = 10.0  # s; channels do not last this long, so longer port times are in another unit
WHITE_SPREAD = 1.1  # noise levels within 0.4 dB of each other change a deviation by under 5 %


class Channel:
    """What the first of `paths` holds; the others lie beside it along antennas' axes.

    Attributes:
        part: The reader of its snapshots.
        sounder: The instrument, with the calibration that is known for the named `station`.
        noise_variance: Per entry of the channel estimates, if the file states one.
    """

    def __init__(
        self, paths: Sequence[Path], store: Store, layout: Layout, station: str, notes: list[str]
    ) -> None:
        given = self._given = layout.channel
        self._store, self._notes = store, notes
        self._ends = EndReader(store, "tx", layout.tx), EndReader(store, "rx", layout.rx)
        stored = self._stored = find_measurements(paths, self._ends, given, notes)
        part, name = stored.part, stored.part.datasets[0]
        sizes = self._sizes = part.across_files | part.arrangement.sizes
        band = self._band = read_subcarriers(store, layout, stored, notes)
        solver = self._pilots(stored.pilots) if stored.pilots else None
        repeats = sizes.get(SYMBOL, 1)
        self._check_sizes(name)
        scale = read_scale(store, layout.elements, band.carrier)
        tx, rx = (e.read(sizes, scale, name, e.end in stored.ported, notes) for e in self._ends)
        conversion = Conversion(
            offset=given.offset or 0.0,
            symbols=solver is None and SYMBOL in sizes,
            conjugate=given.conjugate,
            subcarriers=None if np.array_equal(band.place, range(band.stored)) else band.place,
            pilots=solver,
            tx_order=tx.data_order,
            rx_order=rx.data_order,
            factor=self._factor(),
        )
        pointing = store.optional(None, "pointing_std")  # of a calibration that is in the file
        sounder = Sounder(
            **sounder_arrays(tx, rx, scale),
            frequency=band.frequency,
            carrier_frequency=band.carrier,
            first_tap=given.first_tap,
            incoherent=store.choice(given.incoherent, "incoherent", ("subcarriers", "ports")),
            pointing_std=(*np.resize(abs(read_vector(pointing)) if pointing else 0.0, 2).tolist(),),
        )
        if (times := self._port_time(name)) is not None:
            times = conversion.in_order(times[None, ..., None]).reshape(sounder.shape[:-1])
            sounder = replace(sounder, port_time=times)
        self.sounder = calibrated(sounder, store, layout, station, (tx, rx), band, notes)
        self.part: Part = replace(part, shape=sounder.shape, conversion=conversion)
        if part.chunk > 1 and part.chunk * prod(sounder.shape) * part.dtype.itemsize > LARGE_CHUNK:
            notes.append(
                f"Each storage chunk of '{name}' spans {part.chunk} snapshots, over 1 GB, which is "
                "slow to read. write_campaign(open_campaign(...), ...) stores a fast copy."
            )
        if conversion.symbols and repeats > 1:
            check_symbols(self.part, name, notes)
        gain = given.scale**2 * sizes.get(TAPS, 1) * (solver.noise_gain if solver else 1 / repeats)
        self.noise_variance = self._noise_variance(gain)

    def _pilots(self, entry: Entry) -> PilotSolver:
        """The least-squares step. The pilots also give the lengths of the transmit axes."""
        given, band, symbols = self._given, self._band, self._sizes.get(SYMBOL, 1)
        paired = not entry.is_complex and len(entry.shape) > 3 and entry.shape[-1] == 2
        usual = usual_axes(entry, PILOT_AXES[: max(len(entry.shape) - paired, 3)], paired=paired)
        axes = ports_as_axes(self._ends, given.pilot_axes or usual)
        found = arrange(self._store, entry, axes, PILOT_AXES, self._stored.known, True)
        if found.shape[2] != symbols or found.shape[3] not in (1, band.stored):
            raise InputError(
                f"dataset '{entry.name}' has shape {entry.shape} as {axes}, but "
                f"'{self._stored.part.datasets[0]}' has {symbols} symbols and {band.stored} "
                "subcarriers: they must agree; channel.pilot_axes names other axes"
            )
        check_limit(f"entries of '{entry.name}'", prod(found.shape), MAX_ENTRIES, "store fewer")
        pilots = found.read(entry)[..., band.place if found.shape[3] > 1 else slice(None)]
        solver = pilot_solver(pilots.conj() if given.conjugate else pilots)
        if solver.noise_spread > WHITE_SPREAD:
            self._notes.append(
                f"The pilots in '{entry.name}' are not orthogonal and equally strong, so the noise "
                f"is coloured, over {10 * np.log10(solver.noise_spread):.1f} dB. Take the "
                "deviations as approximate, and weak paths as possibly noise."
            )
        self._sizes |= {axis: n for axis, n in found.sizes.items() if axis.startswith("tx")}
        return solver

    def _port_time(self, name: str) -> FloatArray | None:
        """s, (tx_y, tx_z, rx_y, rx_z) in the file's order of ports; None if all sound at once."""
        sizes = {axis: n for axis, n in self._sizes.items() if axis in SPATIAL_AXES}
        shape, stated = [*sizes.values()], self._given.port_time
        if isinstance(stated, float):
            values = stated * np.arange(prod(shape))
        elif (entry := self._store.optional(stated, "port_time")) is None:
            return None
        else:
            # Merged axes fit too: each stored length must end where one of the channel's does.
            fits = set(np.cumprod([1, *entry.shape])) <= set(np.cumprod([1, *shape]))
            if entry.is_complex or not fits or prod(entry.shape) != prod(shape):
                raise InputError(
                    f"dataset '{entry.name}' has shape {entry.shape}: it must hold a time for each "
                    f"pair of ports, {tuple(n for n in shape if n > 1)}, in the order of '{name}'"
                )
            values = entry.read() * np.float64(units.TIME.get((entry.unit or "s").lower(), np.nan))
        if not (abs(values) <= LONGEST_SWEEP).all():
            raise InputError(f"give port_time in seconds, finite and within {LONGEST_SWEEP:g}")
        order = [*dict.fromkeys([*sizes, *SPATIAL_AXES])]
        values = values.reshape([sizes.get(axis, 1) for axis in order])
        return values.transpose([*map(order.index, SPATIAL_AXES)]) if np.ptp(values) > 0 else None

    def _check_sizes(self, name: str) -> None:
        sizes = self._sizes
        for axis, length in self._given.sizes.items():
            if sizes.get(axis.replace("_port", "_y"), 1) != length:
                found = sizes.get(axis, f"no such axis{suggestion(axis, sizes)}")
                raise InputError(f"channel.sizes has {axis} = {length}, but '{name}' has {found}")
        entries = prod(n for axis, n in sizes.items() if axis not in ("snapshot", SYMBOL, PAIR))
        check_limit(f"entries in a snapshot of '{name}'", entries, MAX_ENTRIES, "check the axes")

    def _factor(self) -> ComplexArray | None:
        scale, delay = self._given.scale, self._given.first_tap
        if delay:
            return scale * np.exp(-2j * np.pi * self._band.offsets * delay)
        return None if scale == 1 else np.array(scale)

    def _noise_variance(self, gain: float) -> float | None:
        variance = self._store.number(self._given.noise_variance, "noise_variance")
        if not variance or np.isnan(variance):
            return None
        if not 0 < variance < np.inf:
            raise InputError(f"noise_variance is {variance:g}: give a positive power, not decibels")
        return variance * gain
