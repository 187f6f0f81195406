"""Odometry and surveyed marks in the columns of a pose log, and their values at the snapshots."""

from typing import TypeAlias

import numpy as np

from beamtrack.pipeline.dtypes import FloatArray
from beamtrack.pipeline.errors import InputError

from .. import units
from ..csv.table import Table
from .interpolation import GAP_STEPS, interpolated, known_rows

Logged: TypeAlias = dict[str, FloatArray]  # a column of the log by its name, in SI units

# The kinds of odometry, the most telling first.
ODOMETRY = (("odometry_x", "odometry_y"), ("odometry_vx", "odometry_vy"), ("odometry_speed",))
MARK = ("mark_x", "mark_y", "mark_z", "mark_std")
AID_COLUMNS = (*(name for names in ODOMETRY for name in names), "odometry_std", *MARK)
USUAL_SHARE, USUAL_SPEED = 0.01, 0.01  # of the speed, and m/s: the noise of a wheel encoder
USUAL_MARK = 0.02  # m: a total station's point, and the mobile set on it by hand
LOST = 1e4  # m^2: the variance of the way through a gap in the log


def table_aids(table: Table, notes: list[str]) -> Logged:
    """The columns of the best odometry in a table, and those of its marks."""
    kind = next((names for names in ODOMETRY if any(name in table for name in names)), ())
    if not kind and any(name in table for name in ("speed", "wheel_speed", "velocity")):
        notes.append("The log's speed is not used. If it is an odometer's, call it odometry_speed.")
    unit = units.LENGTH if kind == ODOMETRY[0] else units.SPEED
    factors = dict.fromkeys((*kind, "odometry_std") if kind else (), unit)
    factors |= dict.fromkeys(MARK if any(name in table for name in MARK) else (), units.LENGTH)
    found = {}
    for name, known in factors.items():
        found[name] = np.full(len(table), np.nan)
        if name in table or not name.endswith(("_z", "_std")):
            found[name] = table.quantity(name, known, None)
            table.refuse(name, np.isinf(found[name]), "not finite: leave it empty")
        if name.endswith("_std"):
            table.refuse(name, found[name] <= 0, "no deviation: make it positive, or empty")
    for name, other in (MARK[:2], MARK[1::-1]) if "mark_x" in found else ():
        lone = np.isnan(found[name]) & np.isfinite(found[other])
        table.refuse(name, lone, f"needed beside {other}: fill it in")
    return found


def aids_at(
    columns: Logged, logged: FloatArray, time: FloatArray, max_gap: float | None, notes: list[str]
) -> dict[str, FloatArray]:
    """The fields of `Aids`, each (snapshot, 1), from a log whose rows have the times `logged`."""
    found = _marks(columns, logged, time, notes) if "mark_x" in columns else {}
    if kind := next((names for names in ODOMETRY if names[0] in columns), ()):
        values = np.stack([columns[name] for name in kind], axis=1)
        if (rows := known_rows(values) & np.isfinite(logged)).sum() < 2:
            raise InputError(f"{kind[0]} has fewer than two values: fill it in, or remove it")
        way = _way(values[rows], columns["odometry_std"][rows], logged[rows], kind, max_gap)
        names = ["distance"] if len(kind) == 1 else ["odometry_x", "odometry_y"]
        way = interpolated(logged[rows], way, time, max_gap)
        if not known_rows(way).any():
            raise InputError(f"{kind[0]} covers no snapshot: check time_offset under [poses]")
        found |= dict(zip([*names, "variance"], way.T, strict=True))
    return {f"aid_{name}": values[:, None] for name, values in found.items()}


def _way(
    values: FloatArray, std: FloatArray, time: FloatArray, kind: tuple[str, ...], gap: float | None
) -> FloatArray:
    """The sums of the steps since the first row, and beside them that of their variances."""
    lapse = np.diff(time)
    if kind == ODOMETRY[0]:
        steps, std = np.diff(values, axis=0), std[1:]
    else:
        steps, std = lapse[:, None] * (values[1:] + values[:-1]) / 2, lapse * std[1:]
    usual = USUAL_SHARE * np.linalg.norm(steps, axis=1) + USUAL_SPEED * lapse
    lost = lapse > (gap or GAP_STEPS * np.median(lapse)) * 1.001
    variance = np.where(np.isnan(std), usual, std) ** 2 + LOST * lost
    return np.pad(np.c_[steps, variance].cumsum(0), ((1, 0), (0, 0)))


def _marks(columns: Logged, logged: FloatArray, time: FloatArray, notes: list[str]) -> Logged:
    """Each mark at the snapshot that is nearest in time, if that is within a step."""
    rows = np.flatnonzero(np.isfinite(columns["mark_x"]))
    nearest = np.searchsorted((time[1:] + time[:-1]) / 2, logged[rows])
    lag = logged[rows] - time[nearest]
    near = abs(lag) <= (np.median(np.diff(time)) if len(time) > 1 else 0)
    if not near.all():
        notes.append(
            f"{(~near).sum()} of {len(near)} marks have no snapshot at their time, and are not "
            "used. If they should have one, check time_offset under [poses]."
        )
    order = np.flatnonzero(near)[np.argsort(-abs(lag[near]))]  # the closest is entered last
    given = {name: columns[name][rows] for name in MARK} | {"mark_lag": lag}
    given["mark_std"] = np.nan_to_num(given["mark_std"], nan=USUAL_MARK)
    found = {name: np.full(len(time), np.nan) for name in given}
    for name, values in given.items():
        found[name][nearest[order]] = values[order]
    return found
