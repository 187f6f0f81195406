"""Reading blocks of snapshots from one file: all that a worker needs."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamtrack.pipeline.dtypes import ComplexArray, IntArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.sounder.pilots import PilotSolver
from beamtrack.pipeline.sounder.reading import Reading

from ..formats import file_stamp, open_store
from ..sounder.axes import TAPS, Arrangement
from .complex_values import Polar, complex_values
from .named_arrays import Entry, Store
from .stacks import Stack


@dataclass(frozen=True, eq=False, kw_only=True)
class Conversion:
    """The steps from stored numbers to channel estimates, in the order of the fields.

    Attributes:
        offset: The stored value that means zero.
        symbols: Whether the axis before the last holds repeated estimates, which are averaged.
        conjugate: Whether the stored values are the conjugates of ours.
        subcarriers: The stored place of each subcarrier that is kept, ascending in frequency.
            Impulse responses are transformed first.
        pilots: The least-squares step, if the file holds received symbols.
        tx_order: The stored place of each transmit port that is kept, y slowest.
        rx_order: The same for the receiver.
        factor: Multiplies the result: one number, or one for each subcarrier.
        reading: What calibration found to undo, with the numbers of transmit and receive ports.
    """

    offset: float = 0.0
    symbols: bool = False
    conjugate: bool = False
    subcarriers: IntArray | None = None
    pilots: PilotSolver | None = None
    tx_order: IntArray | None = None
    rx_order: IntArray | None = None
    factor: ComplexArray | None = None
    reading: tuple[Reading, tuple[int, int]] | None = None

    def apply(self, data: ComplexArray, *, taps: bool) -> ComplexArray:
        """A block as (snapshot, ..., subcarrier), with y slowest. `data` is never changed."""
        if self.offset:
            data = data - complex(self.offset, self.offset)
        if self.symbols:
            data = data.mean(axis=-2)
        if self.conjugate:
            data = data.conj()
        if taps:
            data = np.fft.fft(data)
        if self.subcarriers is not None:
            data = np.take(data, self.subcarriers, axis=-1)
        if self.pilots is not None:
            data = self.pilots.solve(data)
        data = self.in_order(data)
        data = data if self.factor is None else data * self.factor.astype(data.dtype)
        if self.reading is None:
            return data
        reading, ports = self.reading
        return reading.apply(data.reshape(len(data), *ports, -1)).reshape(data.shape)

    def in_order(self, data: NDArray[Any]) -> NDArray[Any]:
        """Values (any, tx_y, tx_z, rx_y, rx_z, any) with the ports that are kept, in our order."""
        if self.tx_order is not None or self.rx_order is not None:
            data = data.reshape(len(data), data.shape[1] * data.shape[2], -1, data.shape[-1])
        for axis, order in ((1, self.tx_order), (2, self.rx_order)):
            data = data if order is None else np.take(data, order, axis=axis)
        return data


@dataclass(frozen=True, eq=False, kw_only=True)
class Part:
    """One file of a recording. It is small, holds no open file, and can be sent to a worker.

    Attributes:
        path: The file.
        snapshots: How many it holds.
        chunk: Snapshots in one storage chunk; blocks that are multiples of it read each chunk once.
        shape: Of one snapshot as `read` returns it.
        dtype: Of what `read` returns.
        datasets: The complex dataset, or its two parts; with `*`, those of a `stack`.
        stored_shape: Of such a dataset, or of the stack.
        column_major: Whether the file's axes are reversed.
        arrangement: What the dataset's axes mean.
        conversion: What is done to its values.
        stack: How the datasets of a pattern make one array.
        polar: The units, if the two parts are a magnitude and a phase.
        siblings: The files that follow `path` along `across_files`, with the same snapshots.
        across_files: The lengths of those axes, slowest first.
        linked: The other files that hold its values, such as a virtual dataset's sources.
        stamps: The `file_stamp` of `path`, `siblings` and `linked` when they were first opened.
        growing: Whether a recorder may still add to the file.
        stored: Whether there is such a file, and not an array in its place.
    """

    path: Path
    snapshots: int
    chunk: int
    shape: tuple[int, ...] = ()
    dtype: np.dtype[Any]
    datasets: tuple[str, ...]
    stored_shape: tuple[int, ...]
    column_major: bool
    arrangement: Arrangement
    conversion: Conversion = Conversion()
    stack: Stack | None = None
    polar: Polar | None = None
    siblings: tuple[Path, ...] = ()
    across_files: dict[str, int] = field(default_factory=dict)
    linked: tuple[Path, ...] = ()
    stamps: tuple[tuple[int, ...], ...] = ()
    growing: bool = False
    stored: bool = True

    def check_unchanged(self) -> None:
        """Refuse to pair other snapshots with the poses and the sounder that were read before."""
        for path, stamp in zip(
            (self.path, *self.siblings, *self.linked), self.stamps, strict=False
        ):
            same = slice(1 if self.growing else None)  # one that grows stays only the same file
            if not path.is_file() or file_stamp(path)[same] != stamp[same]:
                raise InputError(
                    f"{path} changed after it was opened: start again once it is at rest"
                )

    def read(self, start: int, stop: int, step: int = 1) -> ComplexArray:
        """Channel estimates (snapshot, *shape), ascending in frequency.

        The arguments are those of a slice over this file's snapshots, with a positive step.
        """
        if step < 1:
            raise ValueError(f"step is {step}: it must be positive")
        rows = range(self.snapshots)[start:stop:step]
        (snapshots,) = self.batches([rows]) if rows else [np.zeros((0, *self.shape), self.dtype)]
        return snapshots

    def batches(self, batches: Iterable[range]) -> Iterator[ComplexArray]:
        """What `read` gives for each of these rows, from a file that is opened once."""
        stored = map(self.stored_values, batches)
        for values in stored if self.siblings else self._file_values(self.path, batches):
            with np.errstate(invalid="ignore", over="ignore"):  # a bad snapshot is flagged later
                data = self.conversion.apply(values, taps=TAPS in self.arrangement.sizes)
            yield np.require(data, self.dtype, ["C", "W"]).reshape(len(values), *self.shape)

    def stored_values(self, rows: range) -> ComplexArray:
        """Complex values with the axes `arrangement.wanted`, before the conversion."""
        paths = (self.path, *self.siblings)
        files = [values for path in paths for values in self._file_values(path, [rows])]
        data, lead = np.stack(files), len(self.across_files)
        data = data.reshape(*self.across_files.values(), *data.shape[1:])
        for place, name in enumerate(self.across_files):
            data = data.swapaxes(place, lead + self.arrangement.wanted.index(name))
        return data[(0,) * lead]

    def _file_values(self, path: Path, batches: Iterable[range]) -> Iterator[ComplexArray]:
        with open_store(path, self.column_major) as store:
            entries = [self.entry(store, path, name) for name in self.datasets]
            for rows in batches:
                # One selection for the whole batch: HDF5 then visits each chunk once.
                chosen = slice(rows[0], rows[-1] + 1, rows.step)
                parts = [self.arrangement.read(entry, chosen) for entry in entries]
                yield complex_values(parts, self.polar)

    def entry(self, store: Store, path: Path, name: str) -> Entry:
        """One of the `datasets` in the open file `path`, if it is still as it was."""
        if self.stack is not None:
            return self.stack.entry(store, name, _matches(path, file_stamp(path), name))
        entry = store.entry(name)
        expected, found = list(self.stored_shape), list(entry.shape)
        axis = self.arrangement.snapshot_axis
        if axis is not None and axis < min(len(expected), len(found)):
            found[axis] = min(found[axis], expected[axis])  # a recording may have grown since
        if found != expected:
            raise InputError(f"dataset '{name}' changed after the file was opened: run again")
        return entry


@lru_cache(maxsize=4)
def _matches(path: Path, stamp: tuple[int, ...], pattern: str) -> list[str]:
    """Listing a large group costs more than reading a block, so each process does it once."""
    with open_store(path) as store:
        return store.matches(pattern)
