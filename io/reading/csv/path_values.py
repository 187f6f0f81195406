"""The parameters and deviations of paths, from the columns of a CSV file."""

import numpy as np

from beamtrack.pipeline.dtypes import FloatArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.geometry import wrap
from beamtrack.pipeline.paths.table import COSINES
from beamtrack.pipeline.sounder.parameters import (
    ANGLES,
    DELAY,
    DOPPLER,
    END_COLUMNS,
    ParameterLayout,
)

from .. import units
from ..config.layout import PathLayout
from .table import Table

LONGEST_DELAY = 0.1  # s, or 30,000 km; a longer one is in another unit
ROUNDING = 1e-2  # rad; how far an angle with two decimals may lie beyond its range
ELEVATIONS = {"aod_zenith": "aod_elevation", "aoa_zenith": "aoa_elevation"}
GAINS = ParameterLayout(polarizations=(2, 2)).names[DELAY + 1 :]


def read_parameters(
    table: Table, given: PathLayout, notes: list[str], *, planar: bool
) -> tuple[FloatArray, FloatArray, ParameterLayout]:
    """Values and deviations (row, parameter), NaN for what the file lacks, and their layout."""

    def filled(name: str) -> bool:
        return name in table and bool(np.isfinite(table.numbers(name)).any())

    polarizations = (1 + filled("gain_vh_real"), 1 + filled("gain_hv_real"))
    layout = ParameterLayout(filled("doppler"), polarizations)
    value, std = np.full((2, len(table), layout.size), np.nan)
    columns = [ELEVATIONS.get(name, name) if name not in table else name for name in ANGLES]
    for place, name in enumerate(columns):
        if name in table:
            value[:, place] = _angle(table, name, given)
            std[:, place] = _deviation(table, name, given, needed=filled(name))
    value[:, DELAY] = _delay(table, given)
    std[:, DELAY] = _deviation(table, "delay", given, needed=filled("delay"))
    if layout.doppler:
        value[:, DOPPLER] = table.quantity("doppler", units.FREQUENCY, None)
        std[:, DOPPLER] = _deviation(table, "doppler", given, needed=False)
        if np.isnan(std[:, DOPPLER]).all():
            notes.append(
                "The Doppler shifts are not used: give doppler_std, as a column or under [paths]."
            )
            value[:, DOPPLER] = np.nan
    if not any(name in table for name in (*columns, *COSINES)):
        raise table.missing("aoa_azimuth", "name the angles' columns under [paths]")
    flat = [z for z in (1, 3) if columns[z] not in table and columns[z - 1] in table]
    if flat and not planar:
        notes.append(
            "The paths have azimuths but no zenith angles. If they all lie in one horizontal "
            "plane, say so with planar = true under [localization]."
        )
    for zenith in flat if planar else ():
        value[:, zenith], std[:, zenith] = np.pi / 2, std[:, zenith - 1]
    for place, name in list(enumerate(layout.names))[layout.nonlinear :]:
        if layout.gains > 1 or "gain_real" in table or "gain_imag" in table:
            value[:, place] = table.numbers(name)
        elif power := next((n for n in ("power_db", "power") if _in_decibels(table, n)), None):
            value[:, place] = 10 ** (table.numbers(power) / 20) if name == "gain_real" else 0
        if f"{name}_std" in table:
            std[:, place] = table.numbers(f"{name}_std")
        elif "gain_std" in table and layout.gains == 1:
            std[:, place] = table.numbers("gain_std") / np.sqrt(2)
    std[np.isnan(value)] = np.nan
    return value, std, layout


def read_cosines(table: Table, value: FloatArray, std: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The `COSINES` and their deviations, each (row, 4): from columns, or else from the angles."""
    cosine, spread = np.empty((2, len(value), len(COSINES)))
    for y, z in ((0, 1), (2, 3)):
        azimuth, zenith = value[:, y], value[:, z]
        cosine[:, y], cosine[:, z] = np.sin(azimuth) * np.sin(zenith), np.cos(zenith)
        spread[:, y] = np.hypot(
            np.cos(azimuth) * np.sin(zenith) * std[:, y], np.sin(azimuth) * cosine[:, z] * std[:, z]
        )
        spread[:, z] = np.sin(zenith) * std[:, z]
    for place, name in enumerate(COSINES):
        if name in table:
            cosine[:, place], spread[:, place] = table.numbers(name), table.numbers(f"{name}_std")
    return cosine, spread


def folded_ends(
    value: FloatArray, given: PathLayout, notes: list[str], *, planar: bool
) -> tuple[bool, bool]:
    """For each end, whether a path from behind its array may stand at its mirror image."""
    azimuth = value[:, [columns.start for columns in END_COLUMNS]]
    behind = np.asarray((abs(azimuth) > np.pi / 2 + ROUNDING).any(axis=0))
    if given.folded is not None:
        folded = np.array([given.folded in (True, end) for end in ("tx", "rx")])
        if (folded & behind).any():
            stated = str(given.folded).lower()
            raise InputError(f"paths.folded is {stated}, but some azimuths point behind the array")
    elif behind.any() and (planar or (behind | np.isnan(azimuth).all(axis=0)).all()):
        folded = np.zeros(2, bool)
    else:
        folded = ~behind
        which = "" if folded.all() else " of departure" if folded[0] else " of arrival"
        notes.append(
            f"All azimuths{which} point ahead, so any of them may be the mirror image of one "
            "behind; set folded = false under [paths] if the estimator tells front from back."
        )
    return bool(folded[0]), bool(folded[1])


def _delay(table: Table, given: PathLayout) -> FloatArray:
    if "delay" not in table:
        cure = 'name it under [paths], as in columns = { delay = "tau" }; add it empty for bearings'
        raise table.missing("delay", cure)
    delay = table.quantity("delay", units.DELAY, given.delay_unit)
    cure = "too long: name the column delay_ns or delay_m, or set delay_unit under [paths]"
    table.refuse("delay", abs(delay) > LONGEST_DELAY, cure)
    return delay


def _angle(table: Table, name: str, given: PathLayout) -> FloatArray:
    angle = table.angle(name, given.angle_unit)
    table.refuse(name, np.isinf(angle), "not an angle")
    if name.endswith("elevation"):
        table.refuse(name, abs(angle) > np.pi / 2 + ROUNDING, "not an elevation, within 90 degrees")
        return np.pi / 2 - angle
    if name.endswith("zenith"):
        outside = abs(angle - np.pi / 2) > np.pi / 2 + ROUNDING
        table.refuse(name, outside, "not a zenith angle, from 0 (up) to 180 degrees (down)")
        return angle
    return np.where(abs(angle) > np.pi, wrap(angle), angle)


def _deviation(table: Table, name: str, given: PathLayout, *, needed: bool) -> FloatArray:
    """From a column or the TOML file, in the unit of the value unless they state their own."""
    key, column = f"{name.split('_')[0]}_std", f"{name}_std"
    kinds = {"delay": (units.DELAY, given.delay_unit), "doppler": (units.FREQUENCY, None)}
    factors, stated = kinds.get(name, (units.ANGLE, given.angle_unit))
    unit, typed = table.unit(name) or stated, getattr(given, key)
    fallback = np.nan if typed is None else typed * factors.get(stated or unit or "", 1.0)
    if column not in table and typed is None and needed:
        raise table.missing(column, f"add it, or give {key} for all paths under [paths]")
    if column not in table:
        return np.full(len(table), fallback)
    std = table.quantity(column, factors, unit)
    table.refuse(column, std < 0, "not a deviation")
    return np.where(np.isnan(std), fallback, std)


def _in_decibels(table: Table, name: str) -> bool:
    return name in table and (name == "power_db" or table.unit(name) in ("db", "dbm"))
