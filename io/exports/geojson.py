"""The trajectory, its ellipses, the stations and the map on WGS 84, as GeoJSON (RFC 7946)."""

import json
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pymap3d
import xarray as xr

from beamtrack.pipeline.dtypes import FloatArray
from beamtrack.pipeline.geometry import confidence_ellipse, ellipse_outline

from ..results.columns import ELLIPSE, Columns, covariances, table_columns, vectors
from ..results.map_columns import stored_surfaces
from ..results.summary import runs_of

DECIMALS = 12  # of a degree: 0.1 micrometres, so that a sub-millimetre ellipse keeps its shape
THINNEST = 1e-5  # m: a semi-axis below this would fold over on that grid, and is drawn this wide
CORNERS = 32  # the polygon then lies within 0.5 % of its ellipse
ROWS_AT_ONCE = 4096

Feature = dict[str, Any]


def write_geojson(results: xr.Dataset, origin: tuple[float, ...], path: Path) -> None:
    """Write one FeatureCollection, in which the property `layer` says what a feature is.

    The world's x points east, y north and z up at `origin`: latitude, longitude and height.
    """
    parts = (_stations, _lines, _positions, _bounce_points, _landmarks, _surfaces)
    features = (feature for part in parts for feature in part(results, origin))
    with path.open("w", encoding="utf-8") as file:
        file.write('{"type":"FeatureCollection","features":[')
        for place, feature in enumerate(features):
            text = json.dumps(feature, separators=(",", ":"), allow_nan=False)
            file.write(("," if place else "") + "\n" + text)
        file.write("\n]}\n")


def _geodetic(points: FloatArray, origin: tuple[float, ...]) -> FloatArray:
    """Longitude, latitude and height (..., 3) of world points (..., 3)."""
    if points.size == 0:
        return points
    latitude, longitude, height = pymap3d.enu2geodetic(*points.reshape(-1, 3).T, *origin)
    return np.c_[longitude, latitude, height].reshape(points.shape)


def _feature(kind: str, points: FloatArray, layer: str, /, **properties: Any) -> Feature:
    """A Point, LineString or Polygon; one that crosses the antimeridian is cut in two there."""
    parts = [points] if kind == "Point" else _cut(points, kind == "Polygon")
    listed = [
        np.concatenate([p[..., :2].round(DECIMALS), p[..., 2:].round(6)], -1).tolist()
        for p in parts
    ]
    listed = [[ring] for ring in listed] if kind == "Polygon" else listed
    geometry = {"type": kind, "coordinates": listed[0]}
    if len(listed) > 1:
        geometry = {"type": f"Multi{kind}", "coordinates": listed}
    known = {
        name: str(value) if isinstance(value, str) else value.item() if np.isfinite(value) else None
        for name, value in properties.items()
    }
    return {"type": "Feature", "geometry": geometry, "properties": {"layer": layer, **known}}


def _cut(points: FloatArray, ring: bool) -> list[FloatArray]:
    """The parts of a line or a ring (point, 3) on either side of 180 degrees (RFC 7946, 3.1.9)."""
    if np.ptp(points[:, 0]) <= 180:
        return [points]
    given, points = points, np.c_[np.unwrap(points[:, 0], period=360), points[:, 1:]]
    if ring and abs(points[-1, 0] - points[0, 0]) > 180:
        return [_polar_cap(given[:-1])]
    turns = np.floor((points[:, 0] + 180) / 360)
    runs: list[tuple[float, list[FloatArray]]] = [(turns[0], [points[0]])]
    for (start, stop), (before, after) in zip(pairwise(points), pairwise(turns), strict=True):
        if before != after:
            edge = 180 * (before + after)
            meeting = start + (stop - start) * (edge - start[0]) / (stop[0] - start[0])
            meeting[0] = edge
            runs[-1][1].append(meeting)
            runs.append((after, [meeting]))
        runs[-1][1].append(stop)
    if ring:
        sides = {turn: [p for t, run in runs if t == turn for p in run] for turn, _ in runs}
        runs = [(turn, [*side, side[0]]) for turn, side in sides.items()]
    parts = (np.array(run) - [360 * turn, 0, 0] for turn, run in runs)
    return [part for part in parts if np.ptp(part[:, : 2 - ring], axis=0).any()]


def _polar_cap(corners: FloatArray) -> FloatArray:
    """A ring round a pole, closed along the antimeridian and through the pole."""
    north = np.sign(corners[0, 1])
    edge = [np.interp(180, corners[:, 0], column, period=360) for column in corners.T[1:]]
    first, last = np.array([[-180 * north, *edge], [180 * north, *edge]])
    pole = [[180 * north, 90 * north, edge[1]], [-180 * north, 90 * north, edge[1]]]
    return np.vstack([first, corners[np.argsort(north * corners[:, 0])], last, pole, first])


def _points(
    points: FloatArray, origin: tuple[float, ...], layer: str, columns: Columns
) -> Iterator[Feature]:
    """Those rows of `points` (row, 3) that are known, with their `columns`."""
    rows = np.flatnonzero(np.isfinite(points).all(1))
    for row, point in zip(rows, _geodetic(points[rows], origin), strict=True):
        yield _feature("Point", point, layer, **{n: v[row] for n, v in columns.items()})


def _station_column(results: xr.Dataset, name: str) -> Columns:
    """The stations' names for a variable of their indices, if they have names."""
    if name not in results or not results["station_name"].values[0]:
        return {}
    return {"station": results["station_name"].values[results[name].values]}


def _stations(results: xr.Dataset, origin: tuple[float, ...]) -> Iterator[Feature]:
    """Where each was estimated to be. One that moves has a point for each of its places."""
    shift = np.nan_to_num(vectors(results, "station_") - vectors(results, "station_declared_"))
    table = table_columns(results, "stations")
    for n, declared in enumerate(results["link_position"].values.swapaxes(0, 1)):
        places = np.unique(declared, axis=0) + shift[n]
        columns = {name: values[[n] * len(places)] for name, values in table.items()}
        yield from _points(places, origin, "base_station", columns)


def _lines(results: xr.Dataset, origin: tuple[float, ...]) -> Iterator[Feature]:
    """The trajectories, broken where positions are missing."""
    for prefix, layer in (("", "trajectory"), ("smooth_", "smoothed")):
        points = vectors(results, prefix)
        for start, stop in runs_of(np.isfinite(points.sum(1))):
            if stop - start > 1:
                yield _feature("LineString", _geodetic(points[start:stop], origin), layer)


def _positions(results: xr.Dataset, origin: tuple[float, ...]) -> Iterator[Feature]:
    points, ellipse = vectors(results), vectors(results, names=ELLIPSE)
    columns = {name: results[name].values for name in ("snapshot", "time", *ELLIPSE)}
    located = np.isfinite(points).all(1)
    yield from _points(points, origin, "position", columns)
    rows = np.flatnonzero(located & np.isfinite(ellipse).all(1))
    ellipse[:, :2] = np.maximum(ellipse[:, :2], THINNEST)
    for part in np.array_split(rows, len(rows) // ROWS_AT_ONCE + 1):
        rings = np.empty((len(part), CORNERS + 1, 3))
        rings[..., :2] = ellipse_outline(points[part], ellipse[part], CORNERS)
        rings[..., 2] = points[part, 2:]
        for row, ring in zip(part, _geodetic(rings, origin), strict=True):
            yield _feature("Polygon", ring, "ellipse", **{n: v[row] for n, v in columns.items()})


def _bounce_points(results: xr.Dataset, origin: tuple[float, ...]) -> Iterator[Feature]:
    columns = {
        "snapshot": results["path_snapshot"].values,
        "track": results["path_track"].values,
        "power_db": results["power_db"].values,
    }
    columns |= _station_column(results, "path_station") | _ellipses(results, "bounce_")
    return _points(vectors(results, "bounce_"), origin, "bounce_point", columns)


def _landmarks(results: xr.Dataset, origin: tuple[float, ...]) -> Iterator[Feature]:
    columns = {"landmark": results["landmark"].values}
    columns |= {name: results[f"landmark_{name}"].values for name in ("kind", "sightings", "track")}
    columns |= _station_column(results, "landmark_station") | _ellipses(results, "landmark_")
    return _points(vectors(results, "landmark_"), origin, "landmark", columns)


def _surfaces(results: xr.Dataset, origin: tuple[float, ...]) -> Iterator[Feature]:
    """A wall is a line at its middle height, and any other surface is its rectangle."""
    found, table = stored_surfaces(results), table_columns(results, "surfaces")
    for row, corners in enumerate(found.corners):
        columns = {name: values[row] for name, values in table.items()}
        if columns["kind"] == "wall":
            ends = _geodetic((corners[:2] + corners[:1:-1]) / 2, origin)
            yield _feature("LineString", ends, "surface", **columns)
        else:  # anticlockwise from above
            ring = corners[[0, 1, 2, 3, 0]][:: 1 if found.normal[row, 2] > 0 else -1]
            yield _feature("Polygon", _geodetic(ring, origin), "surface", **columns)


def _ellipses(results: xr.Dataset, prefix: str) -> Columns:
    return dict(zip(ELLIPSE, confidence_ellipse(covariances(results, prefix)).T, strict=True))
