"""Screen a recorded snapshot and bring it to the form that the estimators expect."""

from dataclasses import dataclass

import numpy as np

from .arrays import BoolArray, ComplexArray, FloatArray
from .compiled import compiled
from .errors import InputError
from .sounder import Sounder

FEWEST_SUBCARRIERS = 4  # below this a delay, a gain and the noise cannot be told apart


@dataclass(frozen=True, eq=False)
class Prepared:
    """A snapshot of unit mean power.

    Attributes:
        data: (tx_y, tx_z, rx_y, rx_z, subcarrier), zero on the subcarriers that are not usable.
        usable: False where a subcarrier is all zeros or holds a value that is not finite.
        scale: The recorded values over `data`.
        status: "ok", "invalid" or "empty".
    """

    data: ComplexArray
    usable: BoolArray
    scale: float
    status: str


def prepare_snapshot(snapshot: ComplexArray, sounder: Sounder) -> Prepared:
    """Mask the missing subcarriers and normalize. `snapshot` is left as it is."""
    snapshot = np.asarray(snapshot)
    if snapshot.shape != sounder.shape:
        raise InputError(
            f"the snapshot has shape {snapshot.shape} but the sounder records {sounder.shape}: "
            "give (tx_y, tx_z, rx_y, rx_z, subcarrier)"
        )
    single = snapshot.dtype.itemsize <= (8 if snapshot.dtype.kind == "c" else 4)
    rows = np.ascontiguousarray(snapshot, np.complex64 if single else np.complex128)
    rows = rows.reshape(-1, snapshot.shape[-1])
    power = column_power(rows)
    usable = np.isfinite(power) & (power > 0)
    if sounder.calibration_subcarrier is not None:
        usable &= sounder.calibration_subcarrier != 0
    if usable.sum() < min(FEWEST_SUBCARRIERS, len(usable)):
        return Prepared(snapshot, usable, 1.0, "invalid" if power.any() else "empty")
    scale = float(np.sqrt(power[usable].mean() / len(rows)))
    with np.errstate(invalid="ignore", over="ignore"):
        data = (rows.view(rows.real.dtype) * (1 / scale)).view(rows.dtype)
    if not usable.all():
        data[:, ~usable] = 0
    return Prepared(data.reshape(snapshot.shape), usable, scale, "ok")


def column_power(rows: ComplexArray) -> FloatArray:
    """Sum of squared magnitudes down each column of a contiguous matrix, in double precision."""
    squares = _column_squares(rows.view(rows.real.dtype))
    return squares[::2] + squares[1::2]


@compiled
def _column_squares(rows: FloatArray) -> FloatArray:
    total = np.zeros(rows.shape[1])
    for row in range(rows.shape[0]):
        for column in range(rows.shape[1]):
            value = np.float64(rows[row, column])
            total[column] += value * value
    return total
