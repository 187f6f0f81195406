"""The variables of the results, and how to take them out.

variables.csv has a row for each, in the order of the files. It belongs to one of the `TABLES`, or
else is in results.nc alone and states its `dimensions`. Text has no `unit`. Where positioning gives
it, `field` names the array that it is the next component of, and `type` is what it is stored as.
"""

import csv
from collections.abc import Iterable, Mapping
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from beamtrack.pipeline.dtypes import FloatArray
from beamtrack.pipeline.links import AIDS
from beamtrack.pipeline.paths.estimate import Fault, PathFlag
from beamtrack.pipeline.paths.table import QUALITIES

from ..storage.netcdf import variable_of

Columns = dict[str, Any]

AXES, PAIRS = "xyz", ("xx", "xy", "xz", "yy", "yz", "zz")
ELLIPSE = ("ellipse_major", "ellipse_minor", "ellipse_angle")
ANGLES = ("yaw", "pitch", "roll")
POLARIZATIONS = ("vv", "vh", "hv", "hh")  # the receiver's first
ENDS = {"aod": "departure", "aoa": "arrival"}
ROUTE = ("path_surface_1", "path_surface_2", "path_surface_3")
POINTING = ("station_pointing_std", "station_mobile_pointing_std")
BITS = {  # of the variables that hold flags, by name
    name: {str(flag.name).lower(): int(flag) for flag in kind}
    for name, kind in (("flags", PathFlag), ("faults", Fault))
}
LINK = ("snapshot", "station")
ITEMS = ("path", "track", "station", "landmark", "surface", "cluster", "parameter")
# Each table's dimensions. That of the statistics has a row for each link that sounded a snapshot.
TABLES = {"trajectory": LINK[:1], **{f"{item}s": (item,) for item in ITEMS}, "statistics": LINK}
FEW = 1 << 13  # values: up to so many are read whole, which is faster than xarray's indexing


class Described(NamedTuple):
    """A row of variables.csv, with its unit and its meaning among its CF `attributes`."""

    dimensions: tuple[str, ...]
    attributes: dict[str, Any]
    table: str = ""
    field: str = ""
    type: str = ""


def _catalogue() -> dict[str, Described]:
    found = {}
    for row in csv.DictReader(Path(__file__).with_name("variables.csv").read_text().splitlines()):
        about = {"long_name": row["meaning"]} | ({"units": row["unit"]} if row["unit"] else {})
        dimensions = TABLES.get(row["table"], tuple(row["dimensions"].split()))
        found[row["name"]] = Described(dimensions, about, row["table"], row["field"], row["type"])
    each = {name: dict(found[name].attributes) for name in ("path_count", *QUALITIES)}
    each |= {name: {"long_name": "given odometry or mark", "units": AIDS[name]} for name in AIDS}
    found["path_count"].attributes["sample_dimension"] = "path"
    for name, bits in BITS.items():
        masks = np.array([*bits.values()], np.min_scalar_type(sum(bits.values())))
        found[name].attributes.update(flag_masks=masks, flag_meanings=" ".join(bits))
    return found | {f"link_{name}": Described(LINK, about) for name, about in each.items()}


VARIABLES = _catalogue()
COLUMNS = {table: [k for k, v in VARIABLES.items() if v.table == table] for table in TABLES}
CHANNEL = ("path_cluster", *COLUMNS["statistics"], *COLUMNS["clusters"], *COLUMNS["parameters"])
CORRECTIONS = [name for name in VARIABLES if name.startswith("correction_")]
HEARD = [name for name in VARIABLES if name.endswith(("_heard_share", "_span"))]


def labelled(columns: Columns) -> dict[str, xr.Variable]:
    """Those of the `columns` that are variables of the results, described and in their order."""
    held = ((name, own) for name, own in VARIABLES.items() if name in columns)
    return {k: variable_of(k, own.dimensions, columns[k], own.attributes) for k, own in held}


def joined(pieces: Iterable[Mapping[str, Any]]) -> Columns:
    """The rows of all `pieces`, one piece after the other."""
    parts: dict[str, list[Any]] = {}
    for name, values in (item for piece in pieces for item in piece.items()):
        parts.setdefault(name, []).append(values)
    return {name: np.concatenate(own) for name, own in parts.items()}


def read(results: xr.Dataset, name: str, rows: Any = slice(None)) -> Any:
    """Some rows of a variable, which may lie on disk and be far larger than they are."""
    variable = results.variables[name]
    return variable.values[rows] if prod(variable.shape) <= FEW else variable[rows].values


def vectors(
    results: xr.Dataset, prefix: str = "", names: Iterable[str] = AXES, rows: Any = slice(None)
) -> FloatArray:
    """The variables `prefix` + x, y and z (or other `names`) side by side, (row, name)."""
    return np.stack([read(results, prefix + name, rows) for name in names], axis=-1)


def covariances(results: xr.Dataset, prefix: str = "", rows: Any = slice(None)) -> FloatArray:
    """The variables `prefix` + cov_xx to cov_zz as matrices, (row, 3, 3)."""
    return vectors(results, f"{prefix}cov_", PAIRS, rows)[:, [[0, 1, 2], [1, 3, 4], [2, 4, 5]]]


def station_names(results: xr.Dataset) -> list[str]:
    """In the order of their indices; one empty name if the campaign names none."""
    return read(results, "station_name").tolist()
