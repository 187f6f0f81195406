"""Screen a recorded snapshot and bring it to the form that the estimators expect."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ..dtypes import BoolArray, ComplexArray, FloatArray
from ..errors import InputError
from ..numerics.jit import compiled
from ..numerics.simd import lane_count, load, store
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
        holed: The recorded values, if some subcarrier is not finite in only a part of the pairs.
        clipped: The real and imaginary parts of `data`, side by side, that are only bounds.
    """

    data: ComplexArray
    usable: BoolArray
    scale: float
    status: str
    dead: tuple[tuple[int, ...], tuple[int, ...]] | None = None
    holed: ComplexArray | None = None
    clipped: BoolArray | None = None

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
    response = sounder.calibration_subcarrier
    usable = np.ones(rows.shape[1], bool) if response is None else response != 0
    data, dead, scale = rows if overwrite else np.empty_like(rows), None, np.nan
    holed = None
    if not (sounder.dead_tx or sounder.dead_rx):
        scale = _normalize(rows, data, usable, len(rows), True)
    if math.isnan(scale):
        dead = _dead_ports(rows, sounder)
        live = np.outer(*(_without(sounder, *dead) if dead else sounder).live).ravel()
        rows = np.where(live[:, None], rows, 0)
        scale = _normalize(rows, data, usable, int(live.sum()), False)
        lost = rows[:, ~usable]
        if (np.isfinite(lost) & (lost != 0)).any():
            holed = rows.reshape(snapshot.shape)
    if not scale:
        status = "invalid" if column_power(rows).any() else "empty"
        return Prepared(snapshot, usable, 1.0, status, holed=holed)
    return Prepared(data.reshape(snapshot.shape), usable, scale, "ok", dead, holed)


@compiled
def _normalize(
    rows: ComplexArray, data: ComplexArray, usable: BoolArray, pairs: int, wary: bool
) -> float:
    """Narrow down `usable`, fill `data` and return the scale; 0 if too few subcarriers are left.

    Args:
        pairs: How many of the `rows` are live.
        wary: Do nothing and return NaN if a port may be dead, or a subcarrier has holes.
    """
    for row in range(len(rows) if wary else 0):
        value = rows[row, rows.shape[1] // 4]  # a subcarrier that is seldom a guard or the carrier
        if not 0 < abs(value.real) + abs(value.imag) < np.inf:
            return np.nan
    power, total, count = column_power(rows), 0.0, 0
    for k in range(len(usable) if wary else 0):
        if not power[k] < np.inf and np.isfinite(rows[:, k]).any():
            return np.nan
    for k in range(len(usable)):
        usable[k] = usable[k] and 0 < power[k] < np.inf
        if usable[k]:
            total, count = total + power[k], count + 1
    if count < min(FEWEST_SUBCARRIERS, len(usable)):
        return 0.0
    scale = np.sqrt(total / (count * pairs))
    for row in range(len(rows) - 1, -1, -1):  # the last rows are still in the cache
        for k in range(0, len(usable), lane_count(rows)):
            store(data, row, k, load(rows, row, k) * (1 / scale))
        for k in range(len(usable) if count < len(usable) else 0):
            if not usable[k]:
                data[row, k] = 0
    return scale


def _dead_ports(
    rows: ComplexArray, sounder: Sounder
) -> tuple[tuple[int, ...], tuple[int, ...]] | None:
    """As `Prepared.dead`."""
    live = np.outer(*sounder.live)
    first = abs(rows[live.ravel(), rows.shape[1] // 4])
    if first.min() > 0 and first.max() < np.inf:
        return None
    parts = rows.view(rows.real.dtype)
    silent = ~(np.isfinite(parts) & (parts != 0)).any(1).reshape(sounder.ports) | ~live
    tx, rx = (np.flatnonzero(silent.all(1 - n) & sounder.live[n]).tolist() for n in (0, 1))
    return (tuple(tx), tuple(rx)) if (tx or rx) and not silent.all() else None


@compiled
def column_power(rows: ComplexArray) -> FloatArray:
    """Sum of squared magnitudes down each column of a contiguous matrix, in double precision."""
    parts = rows.view(rows.real.dtype)
    total, power = np.zeros(parts.shape[1]), np.empty(rows.shape[1])
    for row in range(len(parts)):
        for k in range(len(total)):
            value = np.float64(parts[row, k])
            total[k] += value * value
    for k in range(len(power)):
        power[k] = total[2 * k] + total[2 * k + 1]
    return power
