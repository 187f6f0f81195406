"""The report: one page that holds its data, draws them in the browser and needs no network.

report.html words its tables and sentences, and escapes them, users' names included.
"""

import json
import math
from base64 import b64encode
from functools import cache, partial
from pathlib import Path
from typing import Any

import jinja2
import msgspec
import numpy as np
import xarray as xr

from beamtrack.pipeline.positioning.results import KINDS

from ..results import summary
from ..results.columns import Columns, read, station_names
from ..results.dataset import results_links
from ..results.link_pieces import station_moves
from ..results.statistics import with_statistics
from ..results.tables import table_columns
from . import channel, panels
from .view import COLOURS, PALETTE, View, cell_edges, map_layers, profile_image, status_spans

ASSETS = Path(__file__).parent
SCRIPTS = ("canvas.js", "charts.js", "map.js", "report.js")
LISTED_TRACKS = 15


def render_report(dataset: xr.Dataset) -> str:
    """The page's HTML."""
    view = View(dataset := with_statistics(dataset))
    figures, data = summary.key_figures(dataset), _page_data(view)
    tracks = table_columns(dataset, "tracks") | {"colour": np.take(PALETTE, view.track_colour)}
    longest = np.lexsort((-tracks["power_db"], -tracks["sightings"]))[:LISTED_TRACKS]
    shift, turn = station_moves(dataset)
    stations = table_columns(dataset, "stations") | {
        "shift": shift,
        "turn": _rotation_vectors(turn),
    }
    links = results_links(dataset)
    folded = [np.any(link["mirror"] or [[link["folded"]]] * 2, axis=1) for link in links]
    text = msgspec.json.encode(data, enc_hook=_packed).replace(b"<", b"\\u003c")
    return _template().render(
        read=partial(read, dataset),
        view=view,
        about=dataset.attrs,
        settings=json.loads(dataset.attrs["settings"]),
        figures=figures,
        summary=summary.summarize(dataset, figures),
        warnings=summary.warnings(dataset),
        tracks=_rows({name: values[longest] for name, values in tracks.items()}),
        stations=_rows(stations),
        folded=np.transpose(folded),
        parameters=partial(channel.parameter_table, dataset),
        data=text.decode(),
        errors=data["panels"]["errors"],
        style=(ASSETS / "report.css").read_text("utf-8"),
        script="\n".join((ASSETS / name).read_text("utf-8") for name in SCRIPTS),
    )


@cache
def _template() -> jinja2.Template:
    # A run renders the page once, which would not repay the optimizer.
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, optimized=False
    )
    environment.filters |= {"metres": summary.format_length, "digits": summary.two_digits}
    environment.tests["finite"] = math.isfinite
    return environment.from_string((ASSETS / "report.html").read_text("utf-8"), {"np": np})


def _rotation_vectors(turns: Any) -> Any:
    if np.allclose(turns, np.eye(3)):  # as declared, which spares most runs this import
        return np.zeros((len(turns), 3))
    from scipy.spatial.transform import Rotation

    return Rotation.from_matrix(turns).as_rotvec()


def _rows(columns: Columns) -> list[Columns]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _packed(values: Any) -> Any:
    """An array as the script's `unpack` reads it; whole numbers take the least room."""
    if values.dtype.kind in "OU" or not values.ndim:
        return values.tolist()
    kind = values.dtype
    if kind.kind != "f":
        low, high = int(values.min(initial=0)), int(values.max(initial=0))
        kind = np.min_scalar_type(min(low, -high - 1) if low else high)
        kind = kind if kind.itemsize < 8 else np.dtype(float)
    raw = np.ascontiguousarray(values, kind.newbyteorder("<"))
    return {"dtype": kind.str[1:], "base64": b64encode(raw.tobytes()).decode()}


def _page_data(view: View) -> dict[str, Any]:
    statuses, status = np.unique(view["status"], return_inverse=True)
    names, kind = station_names(view.dataset), view["kind"].astype(str)
    return {
        "palette": PALETTE,
        "colours": COLOURS,
        "abscissa": view.abscissa[view.rows],
        "abscissaLabel": view.abscissa_label,
        "range": cell_edges(view.abscissa)[[0, -1]].tolist(),
        "snapshot": view["snapshot"],
        "statuses": statuses,
        "status": status,
        "spans": list(status_spans(view).items()),
        "kinds": KINDS,
        "stations": names,
        "paths": {
            "owner": view.owner,
            "station": np.nan_to_num(view["path_station"]).astype(int),
            "track": view["path_track"],
            "colour": view.path_colour,
            "kind": np.argmax([kind == each for each in KINDS], axis=0),
            "power": view["power_db"].astype("f4"),
        },
        "map": map_layers(view) if np.isfinite(view["smooth_x"]).any() else None,
        "profiles": [_profile_data(view, n) for n in range(len(names))],
        "panels": {
            "delay": panels.delay_panels(view),
            "angles": panels.angle_panels(view) + panels.curvature_panels(view),
            "quality": panels.quality_panels(view),
            "errors": panels.error_panels(view),
            "coverage": panels.coverage_panels(view),
            "corrections": panels.calibration_panels(view.dataset),
            "loss": channel.loss_panels(view, None),
            "distributions": channel.distribution_panels(view, None),
            "clusters": channel.cluster_panels(view, None),
        },
    }


def _profile_data(view: View, station: int) -> dict[str, Any] | None:
    if (image := profile_image(view, station)) is None:
        return None
    at, delay, level = image
    floor = min(float(level.min()), -1.0)
    shade = np.rint(255 * (1 - level / floor)).astype("u1")
    return {"columns": cell_edges(at), "rows": cell_edges(delay), "shade": shade, "floor": floor}
