"""The trajectory, its ellipses, the stations and the map on WGS 84, as GeoJSON (RFC 7946)."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymap3d
import shapely
import xarray as xr
from shapely.affinity import translate

from beamtrack.pipeline.dtypes import FloatArray
from beamtrack.pipeline.geometry import confidence_ellipse, ellipse_outline

from ..results.columns import ELLIPSE, Columns, covariances, read, vectors
from ..results.link_pieces import station_moves
from ..results.map_columns import stored_surfaces
from ..results.summary import runs_of
from ..results.tables import table_columns

# Of a degree and of a metre of height: a sub-millimetre ellipse keeps its shape.
GRID = np.array([1e12, 1e12, 1e6])
THINNEST = 1e-5  # m: a semi-axis below this would fold over on that grid, and is drawn this wide
CORNERS = 32  # the polygon then lies within 0.5 % of its ellipse
ROWS_AT_ONCE = 4096
FEATURE = '{{"type":"Feature","geometry":{},"properties":{}}}'


def write_geojson(results: xr.Dataset, origin: tuple[float, ...], path: Path) -> None:
    """Write one FeatureCollection, in which the property `layer` says what a feature is.

    The world's x points east, y north and z up at `origin`: latitude, longitude and height.
    """
    with path.open("w", encoding="utf-8") as file:
        before = '{"type":"FeatureCollection","features":[\n'
        for layer, kind, points, columns in _layers(results):
            known = np.flatnonzero(np.isfinite(points).all(axis=tuple(range(1, points.ndim))))
            for start in range(0, len(known), ROWS_AT_ONCE):
                rows = known[start : start + ROWS_AT_ONCE]
                table = pd.DataFrame(
                    {"layer": layer} | {k: v[rows] for k, v in columns.items()}, rows
                )
                properties = table.to_json(orient="records", lines=True, double_precision=15)
                shapes = shapely.to_geojson(_shapes(kind, points[rows], origin))
                file.write(before + ",\n".join(map(FEATURE.format, shapes, properties.split("\n"))))
                before = ",\n"
        file.write("\n]}\n")


def _layers(results: xr.Dataset) -> Iterator[tuple[str, Any, FloatArray, Columns]]:
    """A layer's name, how its shapes are made, their points in the world, and their properties."""
    table, shift = table_columns(results, "stations"), station_moves(results)[0]
    for n, declared in enumerate(read(results, "link_position").swapaxes(0, 1)):
        places = np.unique(declared, axis=0) + shift[n]  # one that moves has several
        columns = {name: values[[n] * len(places)] for name, values in table.items()}
        yield "base_station", shapely.points, places, columns
    for prefix, layer in (("", "trajectory"), ("smooth_", "smoothed")):
        for start, stop in runs_of(np.isfinite((points := vectors(results, prefix)).sum(1))):
            if stop - start > 1:
                yield layer, shapely.linestrings, points[None, start:stop], {}
    points, ellipse = vectors(results), vectors(results, names=ELLIPSE)
    columns = {name: read(results, name) for name in ("snapshot", "time", *ELLIPSE)}
    yield "position", shapely.points, points, columns
    for rows in np.array_split(np.arange(len(points)), len(points) // ROWS_AT_ONCE + 1):
        rings = points[rows, None].repeat(CORNERS + 1, axis=1)
        rings[..., :2] = ellipse_outline(
            points[rows], ellipse[rows].clip([THINNEST, THINNEST, -np.inf]), CORNERS
        )
        yield "ellipse", shapely.polygons, rings, {k: v[rows] for k, v in columns.items()}
    for layer, prefix, title, names in (
        ("bounce_point", "bounce_", "paths", ("snapshot", "track", "power_db")),
        ("landmark", "landmark_", "landmarks", ("landmark", "kind", "sightings", "track")),
    ):
        table = table_columns(results, title)
        columns = {
            k: table[k] for k in (*names, "station") if k in table and (table[k] != "").any()
        }
        columns |= zip(ELLIPSE, confidence_ellipse(covariances(results, prefix)).T, strict=True)
        yield layer, shapely.points, vectors(results, prefix), columns
    # A wall is a line at its middle height, and any other surface is its rectangle.
    table, corners = table_columns(results, "surfaces"), stored_surfaces(results.variables).corners
    wall, middle = table["kind"] == "wall", (corners[:, :2] + corners[:, :1:-1]) / 2
    for kind, points, own in (
        (shapely.linestrings, middle, wall),
        (shapely.polygons, corners, ~wall),
    ):
        yield "surface", kind, points[own], {k: v[own] for k, v in table.items()}


def _shapes(kind: Any, points: FloatArray, origin: tuple[float, ...]) -> Any:
    """On the Earth, with rings anticlockwise, and cut where they cross the antimeridian."""
    latitude, longitude, height = pymap3d.enu2geodetic(*points.reshape(-1, 3).T, *origin)
    points = np.rint(np.c_[longitude, latitude, height].reshape(points.shape) * GRID) / GRID
    shapes = kind(points)
    for row in np.flatnonzero(np.ptp(points[..., 0].reshape(len(points), -1), axis=1) > 180):
        line = np.c_[np.unwrap(points[row, :, 0], period=360), points[row, :, 1:]]
        if kind is shapely.polygons and abs(line[-1, 0] - line[0, 0]) > 180:  # round a pole
            line = np.r_[line, line[[-1, 0]] * [1, 0, 1] + [0, 90 * np.sign(line[0, 1]), 0]]
        turns = range(
            *(np.array([line[:, 0].min() + 180, line[:, 0].max() + 540]) // 360).astype(int)
        )
        moved = [translate(kind(line), -360 * turn) for turn in turns]
        shapes[row] = shapely.union_all(
            shapely.intersection(moved, shapely.box(-180, -90, 180, 90))
        )
    return shapely.orient_polygons(shapes)
