"""Reading blocks of snapshots from one file: all that a worker needs."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamtrack.pipeline.dtypes import ComplexArray, IntArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.sounder.pilots import PilotSolver

from ..formats import file_stamp, open_store
from ..sounder.axes import PAIR, TAPS, Arrangement
from .named_arrays import Entry, Store, join_parts


@dataclass(frozen=True, eq=False, kw_only=True)
class Conversion:
    """The steps from stored numbers to channel estimates, in the order of the fields.

    Attributes:
        offset: The stored value that means zero.
        conjugate: Whether the stored values are the conjugates of ours.
        subcarriers: The stored place of each subcarrier that is kept, ascending in frequency.
            Impulse responses are transformed first.
        pilots: The least-squares step, if the file holds received symbols.
        tx_order: The stored place of each transmit element, y slowest.
        rx_order: The same for the receiver.
        factor: Multiplies the result: one number, or one for each subcarrier.
    """

    offset: float = 0.0
    conjugate: bool = False
    subcarriers: IntArray | None = None
    pilots: PilotSolver | None = None
    tx_order: IntArray | None = None
    rx_order: IntArray | None = None
    factor: ComplexArray | None = None

    def apply(self, data: ComplexArray, *, taps: bool) -> ComplexArray:
        """Convert a block. It is returned as it is if nothing needs doing, and never changed."""
        if self.offset:
            data = data - complex(self.offset, self.offset)
        if self.conjugate:
            data = data.conj()
        if taps:
            data = np.fft.fft(data)
        if self.subcarriers is not None:
            data = np.take(data, self.subcarriers, axis=-1)
        if self.pilots is not None:
            data = self.pilots.solve(data)
        for axis, order in ((1, self.tx_order), (3, self.rx_order)):
            if order is not None:
                merged = data.reshape(*data.shape[:axis], -1, *data.shape[axis + 2 :])
                data = np.take(merged, order, axis=axis).reshape(data.shape)
        return data if self.factor is None else data * self.factor.astype(data.dtype)


@dataclass(frozen=True, eq=False, kw_only=True)
class Part:
    """One file of a recording. It is small, holds no open file, and can be sent to a worker.

    Attributes:
        path: The file.
        snapshots: How many it holds.
        chunk: Snapshots in one storage chunk; blocks that are multiples of it read each chunk once.
        shape: Of one snapshot as `read` returns it.
        dtype: Of what `read` returns.
        datasets: The complex dataset, or its two parts; with `*`, one for each snapshot.
        stored_shape: Of such a dataset.
        column_major: Whether the file's axes are reversed.
        arrangement: What the dataset's axes mean.
        conversion: What is done to its values.
    """

    path: Path
    snapshots: int
    chunk: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    datasets: tuple[str, ...]
    stored_shape: tuple[int, ...]
    column_major: bool
    arrangement: Arrangement
    conversion: Conversion

    def read(self, start: int, stop: int, step: int = 1) -> ComplexArray:
        """Channel estimates (snapshot, tx_y, tx_z, rx_y, rx_z, subcarrier), ascending in frequency.

        The arguments are those of a slice over this file's snapshots, with a positive step.
        """
        if step < 1:
            raise ValueError(f"step is {step}: it must be positive")
        rows = range(self.snapshots)[start:stop:step]
        if not rows:
            return np.zeros((0, *self.shape), self.dtype)
        with open_store(self.path, self.column_major) as store:
            parts = [self._values(store, name, rows) for name in self.datasets]
        if PAIR in self.arrangement.sizes:
            parts = [parts[0][..., 0], parts[0][..., 1]]
        data = join_parts(*parts) if len(parts) == 2 else parts[0]
        with np.errstate(invalid="ignore", over="ignore"):  # a bad snapshot is flagged later
            data = self.conversion.apply(data, taps=TAPS in self.arrangement.sizes)
        return np.require(data, self.dtype, ["C", "W"])

    def _values(self, store: Store, name: str, rows: range) -> NDArray[Any]:
        if "*" not in name:
            # One selection for the whole block: HDF5 then visits each chunk once.
            chosen = slice(rows[0], rows[-1] + 1, rows.step)
            return self.arrangement.read(self._entry(store, name), chosen)
        names = _snapshot_names(self.path, file_stamp(self.path), name)
        if len(names) < self.snapshots:
            raise InputError(f"the datasets '{name}' changed after the file was opened: run again")
        return np.concatenate([self.arrangement.read(self._entry(store, names[r])) for r in rows])

    def _entry(self, store: Store, name: str) -> Entry:
        entry = store.entry(name)
        expected, found = list(self.stored_shape), list(entry.shape)
        if ("snapshot",) in self.arrangement.stored[: min(len(expected), len(found))]:
            axis = self.arrangement.stored.index(("snapshot",))
            found[axis] = min(found[axis], expected[axis])  # a recording may have grown since
        if found != expected:
            raise InputError(f"dataset '{name}' changed after the file was opened: run again")
        return entry


@lru_cache(maxsize=4)
def _snapshot_names(path: Path, stamp: tuple[int, ...], pattern: str) -> list[str]:
    """Listing a large group costs more than reading a block, so each process does it once."""
    with open_store(path) as store:
        return store.matches(pattern)
