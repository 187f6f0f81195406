"""The trajectory, its ellipses and the bounce points on WGS 84, as GeoJSON (RFC 7946)."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pymap3d
import xarray as xr

from beamtrack.pipeline.dtypes import FloatArray
from beamtrack.pipeline.geometry import confidence_ellipse, ellipse_outline

from .columns import ELLIPSE, covariances, vectors

DECIMALS = 12  # of a degree: 0.1 micrometres, so that a sub-millimetre ellipse keeps its shape
THINNEST = 1e-5  # m: a semi-axis below this would fold over on that grid, and is drawn this wide
CORNERS = 32  # the polygon then lies within 0.5 % of its ellipse
ROWS_AT_ONCE = 4096

Feature = dict[str, Any]


def write_geojson(results: xr.Dataset, origin: tuple[float, ...], path: Path) -> None:
    """Write one FeatureCollection, in which the property `layer` says what a feature is.

    The world's x points east, y north and z up at `origin`: latitude, longitude and height.
    """
    parts = (_stations, _lines, _positions, _bounce_points)
    features = (feature for part in parts for feature in part(results, origin))
    with path.open("w", encoding="utf-8") as file:
        file.write('{"type":"FeatureCollection","features":[')
        for place, feature in enumerate(features):
            text = json.dumps(feature, separators=(",", ":"), allow_nan=False)
            file.write(("," if place else "") + "\n" + text)
        file.write("\n]}\n")


def _geodetic(points: FloatArray, origin: tuple[float, ...]) -> list[Any]:
    """Longitude, latitude and height (..., 3) of world points (..., 3)."""
    if points.size == 0:
        return []
    latitude, longitude, height = pymap3d.enu2geodetic(*points.reshape(-1, 3).T, *origin)
    # Longitudes run on past 180 degrees, so that no line goes round the Earth the other way.
    longitude = origin[1] + (longitude - origin[1] + 180) % 360 - 180
    placed = np.c_[np.round(longitude, DECIMALS), np.round(latitude, DECIMALS), np.round(height, 6)]
    return placed.reshape(points.shape).tolist()


def _feature(kind: str, coordinates: Any, layer: str, **properties: Any) -> Feature:
    known = {
        name: value.item() if np.isfinite(value) else None for name, value in properties.items()
    }
    geometry = {"type": kind, "coordinates": coordinates}
    return {"type": "Feature", "geometry": geometry, "properties": {"layer": layer, **known}}


def _stations(results: xr.Dataset, origin: tuple[float, ...]) -> Iterator[Feature]:
    stations = results["tx_position"].values
    stations = np.unique(stations[np.isfinite(stations).all(1)], axis=0)
    for point in _geodetic(stations, origin):
        yield _feature("Point", point, "base_station")


def _lines(results: xr.Dataset, origin: tuple[float, ...]) -> Iterator[Feature]:
    """The trajectories, broken where positions are missing."""
    for prefix, layer in (("", "trajectory"), ("smooth_", "smoothed")):
        points = vectors(results, prefix)
        changes = np.diff(np.isfinite(points).all(1), prepend=False, append=False)
        for start, stop in np.flatnonzero(changes).reshape(-1, 2):
            if stop - start > 1:
                yield _feature("LineString", _geodetic(points[start:stop], origin), layer)


def _positions(results: xr.Dataset, origin: tuple[float, ...]) -> Iterator[Feature]:
    points, ellipse = vectors(results), vectors(results, names=ELLIPSE)
    columns = {name: results[name].values for name in ("snapshot", "time", *ELLIPSE)}
    located = np.isfinite(points).all(1)
    for row, point in zip(np.flatnonzero(located), _geodetic(points[located], origin), strict=True):
        yield _feature("Point", point, "position", **{n: v[row] for n, v in columns.items()})
    rows = np.flatnonzero(located & np.isfinite(ellipse).all(1))
    ellipse[:, :2] = np.maximum(ellipse[:, :2], THINNEST)
    for part in np.array_split(rows, len(rows) // ROWS_AT_ONCE + 1):
        rings = np.empty((len(part), CORNERS + 1, 3))
        rings[..., :2] = ellipse_outline(points[part], ellipse[part], CORNERS)
        rings[..., 2] = points[part, 2:]
        for row, ring in zip(part, _geodetic(rings, origin), strict=True):
            yield _feature("Polygon", [ring], "ellipse", **{n: v[row] for n, v in columns.items()})


def _bounce_points(results: xr.Dataset, origin: tuple[float, ...]) -> Iterator[Feature]:
    points = vectors(results, "bounce_")
    columns = {
        "snapshot": results["path_snapshot"].values,
        "track": results["path_track"].values,
        "power_db": results["power_db"].values,
        **dict(zip(ELLIPSE, confidence_ellipse(covariances(results, "bounce_")).T, strict=True)),
    }
    rows = np.flatnonzero(np.isfinite(points).all(1))
    for row, point in zip(rows, _geodetic(points[rows], origin), strict=True):
        yield _feature("Point", point, "bounce_point", **{n: v[row] for n, v in columns.items()})
