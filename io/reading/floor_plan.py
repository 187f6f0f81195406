"""A floor plan: walls as the rows of a table, or as lines and outlines in GeoJSON."""

import json
import os
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from math import isfinite
from pathlib import Path
from typing import Any

import numpy as np

from beamtrack.pipeline.dtypes import FloatArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.settings import PlanWall, Settings

from . import units
from .csv.table import read_table
from .messages import malformed, naming
from .text import read_text

CORNERS = ("x1", "y1", "x2", "y2")
WIDEST_SITE = 0.1  # a plan that spans less is in degrees, since no site is that small in m

Origin = tuple[float, float, float] | None


def read_floor_plan(file: str | os.PathLike[str], origin: Origin = None) -> tuple[PlanWall, ...]:
    """The walls of a CSV file, a workbook or a GeoJSON file, in the world frame.

    Args:
        file: See docs/site-knowledge.md.
        origin: The world's, as in `Settings`, for GeoJSON in longitudes and latitudes.
    """
    with naming(path := Path(file).expanduser()):
        geojson = path.suffix.lower() in (".geojson", ".json")
        rows = _geojson_rows(path, origin) if geojson else _table_rows(path)
        rows = rows[(rows[:, :2] != rows[:, 2:4]).any(1)]
        if not len(rows):
            raise InputError("it holds no wall: give each wall two different ends")
    return tuple(PlanWall._make(x if isfinite(x) else None for x in row) for row in rows.tolist())


def with_walls(settings: Settings) -> Settings:
    """The settings, with the walls of the floor plan that they name in place of its name."""
    if isinstance(plan := settings.localization.floor_plan, tuple):
        return settings
    walls = read_floor_plan(plan, settings.origin)
    return replace(settings, localization=replace(settings.localization, floor_plan=walls))


def _table_rows(path: Path) -> FloatArray:
    table = read_table(path, PlanWall._fields)
    rows = np.full((len(table), len(PlanWall._fields)), np.nan)
    for column, name in zip(rows.T, PlanWall._fields, strict=True):
        if name in CORNERS and name not in table:
            raise table.missing(name, "give a row for each wall, with x1, y1, x2 and y2")
        if name in table:
            column[:] = table.quantity(name, units.LENGTH, None)
            table.refuse(name, ~np.isfinite(column) & (name in CORNERS), "no place: fill it in")
            table.refuse(name, (column <= 0) & (name == "std"), "no deviation: make it positive")
    return rows


def _geojson_rows(path: Path, origin: Origin) -> FloatArray:
    text = read_text(path)
    with malformed("this is not valid GeoJSON ({}): export it again"):
        rows = np.array([*_segments(json.loads(text), {})], float).reshape(-1, 6)
    corners = rows[:, :4].reshape(-1, 2)
    if not np.isfinite(corners).all() or (rows[:, -1] <= 0).any():
        raise InputError("a corner is not finite, or a std is not positive: mend it")
    if not len(rows) or np.ptp(corners, axis=0).max() > WIDEST_SITE:
        return rows
    if origin is None or abs(corners - origin[1::-1]).max() > 1:
        raise InputError(
            f"its walls lie at longitude {corners[0, 0]:.5f} and latitude {corners[0, 1]:.5f}: "
            "give the world's origin = [latitude, longitude, height] near them in the TOML file"
        )
    from pymap3d import geodetic2enu

    east, north, _ = geodetic2enu(corners[:, 1], corners[:, 0], origin[2], *origin)
    return np.c_[np.c_[east, north].reshape(-1, 4), rows[:, 4:]]


def _segments(item: Any, properties: dict[str, Any]) -> Iterator[list[Any]]:
    """The pieces of every line and ring within a GeoJSON object, or within its coordinates."""
    if isinstance(item, dict) and not str(item.get("type")).endswith("Point"):
        properties = {k.lower(): v for k, v in (item.get("properties") or properties).items()}
        for key in ("features", "geometry", "geometries", "coordinates"):
            yield from _segments(item.get(key), properties)
    elif isinstance(item, list) and item and isinstance(item[0], list | dict):
        if isinstance(item[0], dict) or not item[0] or isinstance(item[0][0], list):
            for inner in item:
                yield from _segments(inner, properties)
        else:
            for start, end in pairwise(item):
                yield [*start[:2], *end[:2], properties.get("height"), properties.get("std")]
