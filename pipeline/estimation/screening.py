"""Screen a recorded snapshot and bring it to the form that the estimators expect."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ..dtypes import BoolArray, ComplexArray, FloatArray
from ..errors import InputError
from ..numerics.jit import compiled
from ..sounder.sounder import Sounder

FEWEST_SUBCARRIERS = 4  # below this a delay, a gain and the noise cannot be told apart


@dataclass(frozen=True, eq=False)
class Prepared:
    """A snapshot of unit mean power.

    Attributes:
        data: Zero on dead ports, and on the subcarriers that are not usable.
        usable: False where a subcarrier is all zeros or holds a value that is not finite.
        scale: The recorded values over `data`.
        status: "ok", "invalid" or "empty".
        dead: The ports of the transmitter and the receiver that hold only zeros or NaN in this
            snapshot, if the sounder does not know of them.
    """

    data: ComplexArray
    usable: BoolArray
    scale: float
    status: str
    dead: tuple[tuple[int, ...], tuple[int, ...]] | None = None

    def recorded_by(self, sounder: Sounder) -> Sounder:
        """The sounder without the ports that are `dead`."""
        return sounder if self.dead is None else _without(sounder, *self.dead)


@lru_cache(maxsize=4)
def _without(sounder: Sounder, tx: tuple[int, ...], rx: tuple[int, ...]) -> Sounder:
    return replace(sounder, dead_tx=sounder.dead_tx + tx, dead_rx=sounder.dead_rx + rx)


def prepare_snapshot(
    snapshot: ComplexArray, sounder: Sounder, *, overwrite: bool = False
) -> Prepared:
    """Mask the missing subcarriers and normalize; with `overwrite`, in place where that can be."""
    snapshot = np.asarray(snapshot)
    if snapshot.shape != sounder.shape:
        raise InputError(
            f"the snapshot has shape {snapshot.shape} but the sounder records {sounder.shape}: "
            + ("give (tx_y, tx_z, rx_y, rx_z, " if sounder.uniform else "give (tx_port, rx_port, ")
            + "subcarrier)"
        )
    single = snapshot.dtype.itemsize <= (8 if snapshot.dtype.kind == "c" else 4)
    rows = np.ascontiguousarray(snapshot, np.complex64 if single else np.complex128)
    rows = rows.reshape(-1, snapshot.shape[-1])
    dead, pairs = _dead_ports(rows, sounder), len(rows)
    if dead or sounder.dead_tx or sounder.dead_rx:
        live = np.outer(*(_without(sounder, *dead) if dead else sounder).live).ravel()
        rows, pairs = np.where(live[:, None], rows, 0), live.sum()
    power, parts = column_power(rows), rows.view(rows.real.dtype)
    response = sounder.calibration_subcarrier
    usable = (power > 0) & (power < np.inf)
    if response is not None:
        usable &= response != 0
    if (count := np.count_nonzero(usable)) < min(FEWEST_SUBCARRIERS, len(usable)):
        return Prepared(snapshot, usable, 1.0, "invalid" if power.any() else "empty")
    scale = math.sqrt(np.add.reduce(power[usable]) / (count * pairs))
    with np.errstate(invalid="ignore", over="ignore"):
        data = np.multiply(parts, 1 / scale, parts if overwrite else None).view(rows.dtype)
    if count < len(usable):
        data[:, ~usable] = 0
    return Prepared(data.reshape(snapshot.shape), usable, scale, "ok", dead)


def _dead_ports(
    rows: ComplexArray, sounder: Sounder
) -> tuple[tuple[int, ...], tuple[int, ...]] | None:
    """As `Prepared.dead`."""
    first = abs(rows[:, len(rows.T) // 4])  # a subcarrier that is seldom a guard or the carrier
    if np.minimum.reduce(first) > 0 and np.maximum.reduce(first) < np.inf:
        return None
    parts = rows.view(rows.real.dtype)
    silent = ~(np.isfinite(parts) & (parts != 0)).any(1)
    silent = silent.reshape(sounder.ports) | ~np.outer(*sounder.live)
    tx, rx = (np.flatnonzero(silent.all(1 - n) & sounder.live[n]).tolist() for n in (0, 1))
    return (tuple(tx), tuple(rx)) if (tx or rx) and not silent.all() else None


def column_power(rows: ComplexArray) -> FloatArray:
    """Sum of squared magnitudes down each column of a contiguous matrix, in double precision."""
    total = _column_power(rows.view(rows.real.dtype))
    return total[::2] + total[1::2]


@compiled
def _column_power(parts: FloatArray) -> FloatArray:
    total = np.zeros(parts.shape[1])
    for row in range(len(parts)):
        for k in range(len(total)):
            value = np.float64(parts[row, k])
            total[k] += value * value
    return total
