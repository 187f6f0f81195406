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
    usable, count, total = _usable(power if response is None else np.where(response, power, 0))
    if count < min(FEWEST_SUBCARRIERS, len(usable)):
        return Prepared(snapshot, usable, 1.0, "invalid" if power.any() else "empty")
    scale = math.sqrt(total / (count * pairs))
    with np.errstate(invalid="ignore", over="ignore"):
        data = np.multiply(parts, 1 / scale, parts if overwrite else None).view(rows.dtype)
    if count < len(usable):
        data[:, ~usable] = 0
    return Prepared(data.reshape(snapshot.shape), usable, scale, "ok", dead)


def _dead_ports(
    rows: ComplexArray, sounder: Sounder
) -> tuple[tuple[int, ...], tuple[int, ...]] | None:
    """As `Prepared.dead`."""
    silent = _silent(rows.view(rows.real.dtype))
    if not np.count_nonzero(silent):
        return None
    silent = silent.reshape(sounder.ports) | ~np.outer(*sounder.live)
    tx, rx = (np.flatnonzero(silent.all(1 - n) & sounder.live[n]).tolist() for n in (0, 1))
    return (tuple(tx), tuple(rx)) if (tx or rx) and not silent.all() else None


@compiled
def _silent(parts: FloatArray) -> BoolArray:
    """Which rows have no finite value but zero."""
    silent = np.ones(len(parts), np.bool_)
    for row in range(len(parts)):
        for value in parts[row]:
            if 0 < abs(value) < np.inf:
                silent[row] = False
                break
    return silent


@compiled
def _usable(power: FloatArray) -> tuple[BoolArray, int, float]:
    """Which powers are positive and finite, how many, and their sum."""
    usable, count, total = np.zeros(len(power), np.bool_), 0, 0.0
    for k in range(len(power)):
        if 0 < power[k] < np.inf:
            usable[k], count, total = True, count + 1, total + power[k]
    return usable, count, total


def column_power(rows: ComplexArray) -> FloatArray:
    """Sum of squared magnitudes down each column of a contiguous matrix, in double precision."""
    return _column_power(rows.view(rows.real.dtype))


@compiled
def _column_power(parts: FloatArray) -> FloatArray:
    total, whole = np.zeros(parts.shape[1]), len(parts) - len(parts) % 4
    for row in range(0, whole, 4):  # four at a time spare loads and stores of the totals
        a, b, c, d = parts[row], parts[row + 1], parts[row + 2], parts[row + 3]
        for k in range(len(total)):
            first = np.float64(a[k]) ** 2 + np.float64(b[k]) ** 2
            total[k] += first + np.float64(c[k]) ** 2 + np.float64(d[k]) ** 2
    for row in range(whole, len(parts)):
        for k in range(len(total)):
            total[k] += np.float64(parts[row, k]) ** 2
    power = np.empty(len(total) // 2)
    for k in range(len(power)):
        power[k] = total[2 * k] + total[2 * k + 1]
    return power
