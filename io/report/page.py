"""The report: one page that holds its data, draws them in the browser and needs no network."""

from base64 import b64encode
from functools import cache
from pathlib import Path, PurePath
from typing import Any

import jinja2
import numpy as np
import xarray as xr

from beamtrack.pipeline.positioning.results import KINDS

from ..results.columns import ELLIPSE, ROUTE
from ..results.map_columns import stored_surfaces
from ..results.statistics import with_statistics
from ..results.summary import TruthErrors, format_length, median, region, summarize, warnings
from . import channel, panels, tables
from .view import (
    PALETTE,
    POSITION_COLOUR,
    SMOOTH_COLOUR,
    TRUTH_COLOUR,
    View,
    cell_edges,
    profile_image,
    shown_landmarks,
    station_names,
    station_sites,
    status_spans,
    track_colours,
    view_of,
)

ASSETS = Path(__file__).parent
SCRIPTS = ("canvas.js", "charts.js", "map.js", "report.js")


def render_report(dataset: xr.Dataset) -> str:
    """The page's HTML."""
    dataset = with_statistics(dataset)
    view, files = view_of(dataset), dataset.attrs.get("input_files", "").splitlines()
    data = _page_data(view)
    return _template().render(
        title=_title(files),
        source=dataset.attrs["source"],
        figures=_key_figures(dataset, view.errors[""]),
        summary=summarize(dataset, view.errors),
        warnings=warnings(dataset, view.errors[""]),
        shown=len(view.rows),
        sizes=dict(dataset.sizes),
        tracks=tables.track_rows(view),
        stations=tables.station_rows(dataset),
        mirrors=tables.mirror_sentences(dataset),
        calibration=tables.calibration_sentences(dataset),
        heard=channel.heard_sentences(dataset),
        parameters=channel.parameter_tables(dataset),
        settings=tables.settings_rows(dataset, files),
        data=data,
        style=(ASSETS / "report.css").read_text("utf-8"),
        script="\n".join((ASSETS / name).read_text("utf-8") for name in SCRIPTS),
    )


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    return environment.from_string((ASSETS / "report.html").read_text("utf-8"))


def _packed(values: Any, dtype: str = "f4") -> dict[str, str]:
    """An array as the script's `unpack` reads it."""
    with np.errstate(over="ignore"):
        raw = np.ascontiguousarray(values, "<" + dtype).tobytes()
    return {"dtype": dtype, "base64": b64encode(raw).decode()}


def _page_data(view: View) -> dict[str, Any]:
    coverage = panels.coverage_panel(view)
    statuses, status = np.unique(view["status"], return_inverse=True)
    groups = {
        "delay": panels.delay_panels(view),
        "angles": panels.angle_panels(view) + panels.motion_and_polarization_panels(view),
        "quality": panels.quality_panels(view),
        "errors": panels.error_panels(view),
        "coverage": [coverage] if len(coverage.series) > 1 else [],
        "corrections": panels.calibration_panels(view.dataset),
        "loss": channel.loss_panels(view, None),
        "distributions": channel.distribution_panels(view, None),
        "clusters": channel.cluster_panels(view, None),
    }
    return {
        "palette": PALETTE,
        "colours": {"position": POSITION_COLOUR, "smooth": SMOOTH_COLOUR, "truth": TRUTH_COLOUR},
        "abscissa": _packed(view.abscissa[view.rows], "f8"),
        "abscissaLabel": view.abscissa_label,
        "range": cell_edges(view.abscissa)[[0, -1]].tolist() if len(view.rows) else [0, 1],
        "snapshot": _packed(view["snapshot"], "i4"),
        "statuses": statuses.tolist(),
        "status": _packed(status, "u1"),
        "spans": [[name, _packed(spans, "f8")] for name, spans in status_spans(view).items()],
        "kinds": KINDS,
        "stations": station_names(view.dataset),
        "paths": {
            "owner": _packed(view.owner, "u2"),
            "station": _packed(view.of_paths("path_station", 0), "u2"),
            "track": _packed(view["path_track"], "i4"),
            "colour": _packed(view.path_colour, "u1"),
            "kind": _packed(sum(n * (view["kind"] == kind) for n, kind in enumerate(KINDS)), "u1"),
            "power": _packed(view["power_db"]),
        },
        "map": _map_data(view),
        "profiles": [_profile_data(view, n) for n in range(view.dataset.sizes["station"])],
        "panels": {name: [_panel_data(panel) for panel in group] for name, group in groups.items()},
    }


def _series_data(series: panels.Series) -> dict[str, Any]:
    x = None if series.x is None else _packed(series.x)
    return vars(series) | {"values": _packed(series.values), "x": x}


def _panel_data(panel: panels.Panel) -> dict[str, Any]:
    return vars(panel) | {"series": [_series_data(series) for series in panel.series]}


def _map_data(view: View) -> dict[str, Any] | None:
    """Points in double precision, since a world frame's origin may be far away."""
    if not np.isfinite(view["smooth_x"]).any():
        return None
    landmarks, surfaces = shown_landmarks(view.dataset), stored_surfaces(view.dataset)
    single = np.flatnonzero(np.isfinite(view["bounce_x"]))
    anchor = [median(view["smooth_x"]), median(view["smooth_y"])]

    def layer(prefix: str) -> dict[str, Any]:
        return {axis: _packed(view[prefix + axis], "f8") for axis in "xy"}

    def ellipses(prefix: str) -> dict[str, Any]:
        return {"ellipse": _packed(np.stack([view[prefix + name] for name in ELLIPSE], axis=-1))}

    return {
        "position": layer("") | ellipses("") | {"z": _packed(view["z"])},
        "smooth": layer("smooth_") | ellipses("smooth_") | {"z": _packed(view["smooth_z"])},
        "truth": layer("true_") if "true_x" in view.dataset else None,
        "stations": [
            {"label": site.label, "used": site.used, "facing": _packed(site.facing)}
            | {axis: _packed(site.position[:, place], "f8") for place, axis in enumerate("xyz")}
            for site in station_sites(view)
        ],
        "landmarks": {
            **{axis: _packed(landmarks[axis], "f8") for axis in "xy"},
            "ellipse": _packed(landmarks["ellipse"]),
            "anchor": _packed(landmarks["anchor"], "u1"),
            "track": _packed(landmarks["track"], "i4"),
            "colour": _packed(track_colours(view, landmarks["track"]), "u1"),
        },
        "surfaces": {
            "kind": surfaces.kind.tolist(),
            **{name: _packed(getattr(surfaces, name), "f8") for name in ("corners", "normal")},
            "met": _packed(np.stack([view.of_paths(name, -1) for name in ROUTE], axis=1), "i4"),
        },
        "anchor": anchor,
        "bounce": {
            "path": _packed(single, "u2"),
            "x": _packed(view["bounce_x"][single] - anchor[0]),
            "y": _packed(view["bounce_y"][single] - anchor[1]),
            "ellipse": _packed(view.bounce_ellipse[single]),
        },
    }


def _profile_data(view: View, station: int) -> dict[str, Any] | None:
    image = profile_image(view, station)
    if image is None:
        return None
    at, delay, level = image
    floor = min(float(level.min()), -1.0)
    return {
        "columns": _packed(cell_edges(at), "f8"),
        "rows": _packed(cell_edges(delay), "f8"),
        "shade": _packed(np.rint(255 * (1 - level / floor)), "u1"),
        "floor": floor,
    }


def _title(files: list[str]) -> str:
    if not files:
        return "Results"
    return PurePath(files[0]).name + (f" and {len(files) - 1:,} more" if len(files) > 1 else "")


def _key_figures(dataset: xr.Dataset, errors: TruthErrors) -> list[tuple[str, str]]:
    snapshots = max(dataset.sizes["snapshot"], 1)
    fixed = int(np.isfinite(dataset.variables["x"].values).sum())
    figures = [
        (f"{dataset.sizes['snapshot']:,}", "snapshots"),
        (f"{1000 * fixed // snapshots / 10:g} %", "with a position"),
        (f"{dataset.sizes['path'] / snapshots:.1f}", "paths a snapshot"),
    ]
    if dataset.sizes["station"] > 1:
        figures.insert(0, (str(dataset.sizes["station"]), "stations"))
    if np.isfinite(snr := median(dataset.variables["snr_db"].values)):
        figures.append((f"{snr:.1f} dB", "median SNR"))
    if np.isfinite(major := median(dataset.variables["ellipse_major"].values)):
        figures.append((format_length(major), "median semi-axis"))
    if np.isfinite(error := median(errors.length)):
        figures.append((format_length(error), "median error"))
    if len(inside := errors.inside):
        figures.append((f"{100 * inside.mean():.0f} %", f"in their 95 % {region(dataset)}"))
    return figures
