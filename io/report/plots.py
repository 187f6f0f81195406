"""The report's charts as Matplotlib figures; `figure.savefig` makes a PNG or a PDF of one."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import LinearSegmentedColormap, to_rgba, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from beamtrack.pipeline.dtypes import FloatArray
from beamtrack.pipeline.geometry import ellipse_outline
from beamtrack.pipeline.metrics.positions import quantile

from ..results.columns import station_names
from ..results.selection import aligned
from . import panels
from .view import COLOURS, PALETTE, View, cell_edges, map_layers, profile_image, status_spans

WIDTH = 7.16  # inches: two columns of an IEEE paper
DRAWN_ELLIPSES = 40
ELLIPSE_SHARE = 0.012  # of the map's extent: the least that a magnified median semi-axis measures
VECTOR_POINTS = 5_000  # more dots than this go into a PDF as an image
FAST_PNG: dict[str, Any] = {"pil_kwargs": {"compress_level": 2}}
ABOVE: dict[str, Any] = {"frameon": False, "borderpad": 0, "borderaxespad": 0.3}  # legends
BELOW: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "size": 8}  # names
LINES = {"plan": ("Floor plan", 5, 0.6), "truth": ("Truth", 0.8, 2), "smooth": ("Smoothed", 0.8, 2)}
SHADES = LinearSegmentedColormap.from_list("profile", ["white", "#3c4c60"])


def plot_trajectory(
    results: xr.Dataset, *, magnify: float | None = None, axes: Axes | None = None
) -> Figure:
    """The trajectory from above, with its 95 % ellipses, the stations and the map.

    Args:
        results: What `run_campaign` or `open_results` returns.
        magnify: How many times the ellipses are enlarged; by default, enough to be seen.
        axes: Where to draw; by default, in a new figure.
    """
    view, axes = View(aligned(results)), axes or new_figure(5.2).add_subplot()
    axes.set(xlabel="x (m)", ylabel="y (m)")
    if not np.isfinite(view["x"]).any():
        return _say(axes, "No positions")
    layers, palette = map_layers(view), to_rgba_array(PALETTE)
    points = {name: np.c_[own["x"], own["y"]] for name, own in layers.items() if "x" in own}
    _dots(axes, points["position"], COLOURS["position"], "Positions")
    for name, (label, width, order) in LINES.items():
        if np.isfinite(points[name]).any():
            axes.plot(*points[name].T, color=COLOURS[name], lw=width, label=label, zorder=order)
    for site in layers["stations"]:
        places = np.unique(np.c_[site["x"], site["y"]][np.isfinite(site["x"])], axis=0)
        axes.plot(*places.T, "^", color=COLOURS["truth"] if site["used"] else PALETTE[0], ms=8)
        for place in places[:1]:
            axes.annotate(site["label"], place, (0, -13), parse_math=False, **BELOW)
    planes = layers["surfaces"]
    for n, corners in enumerate(planes["corners"][planes["kind"] == "wall"]):
        axes.plot(*corners[:2, :2].T, color="0.25", lw=2.5, label=None if n else "Walls")
    # A few points far away must not shrink the rest to a dot.
    if len(bounce := points["bounce"]):
        axes.update_datalim(np.quantile(bounce, [0.02, 0.98], axis=0))
    limits, marks, found = axes.dataLim.frozen(), points["landmarks"], layers["landmarks"]
    if len(bounce):
        colours = palette[view.path_colour[layers["bounce"]["path"]]]
        _dots(axes, bounce, colours, "Bounce points", s=9, marker="x", linewidths=0.6)
    for anchor, marker, label in ((True, "D", "Virtual anchors"), (False, "s", "Scatterers")):
        if (own := found["anchor"] == anchor).any():
            style = {"s": 22, "marker": marker, "edgecolors": palette[found["colour"][own]]}
            _dots(axes, marks[own], "none", label, linewidths=1, **style)
    axes.dataLim.set(limits)
    reach = np.linalg.norm(marks - limits.get_points().mean(0), axis=1)
    axes.update_datalim(marks[reach < max(limits.size)])
    _draw_ellipses(axes, points["position"], layers["position"]["ellipse"], magnify)
    axes.set_aspect("equal", adjustable="datalim")
    axes.legend(fontsize=8, ncols=3, **ABOVE, loc="lower center", bbox_to_anchor=(0.5, 1))
    return _styled(axes)


def plot_delays(
    results: xr.Dataset, *, axes: Axes | None = None, station: str | None = None
) -> Figure:
    """The delay tracks over the measured power-delay profile, in `axes` or a new figure.

    They are those of all stations, or of the one named. The profile is drawn for one station.
    """
    view, axes = View(aligned(results), station), axes or new_figure(3.8).add_subplot()
    if not (charts := panels.delay_panels(view)):
        return _say(axes, "No delays")
    _draw_panel(axes, view, charts[0])
    axes.set(xlabel=view.abscissa_label, ylabel=charts[0].title)
    axes.set_title(station or "", loc="left", parse_math=False)
    names = station_names(view.dataset)
    alone = station is not None or len(names) == 1
    if alone and (image := profile_image(view, names.index(station or names[0]))) is not None:
        at, delay, level = image
        axes.margins(y=0.1)
        limits = axes.get_ylim() if np.isfinite(view["delay"]).any() else None
        edges = cell_edges(at), cell_edges(delay)
        mesh = axes.pcolormesh(*edges, level.T, cmap=SHADES, zorder=0, rasterized=True)
        axes.set_ylim(limits)
        bar = axes.figure.colorbar(mesh, ax=axes, label="Measured power (dB)", pad=0.02, aspect=30)
        bar.ax.tick_params(labelsize=8)
    axes.grid(False)
    return _root(axes)


def plot_angles(results: xr.Dataset, *, station: str | None = None) -> Figure:
    """The angles, Doppler shifts and polarization ratios over time, a colour to each track.

    They are those of all stations, or of the one named.
    """
    view = View(aligned(results), station)
    charts = panels.angle_panels(view) + panels.curvature_panels(view)
    figure = grid_figure(view, charts, 2.3, "No angles")
    if station:
        figure.suptitle(station, parse_math=False)
    return figure


def plot_calibration(results: xr.Dataset) -> Figure:
    """The gains and phases that self-calibration learned, over those that were declared."""
    view = View(aligned(results))
    return grid_figure(view, panels.calibration_panels(view.dataset), 1.9, "No corrections")


def plot_quality(results: xr.Dataset) -> Figure:
    """Status, SNR, path count, fit and the other figures of each snapshot over time."""
    view = View(aligned(results))
    axes = _grid(view, [panels.Panel("Status", ()), *panels.quality_panels(view)], height=1.5)[0]
    spans = status_spans(view)
    for lane, (name, edges) in enumerate(spans.items()):
        colour = PALETTE[3] if name == "ok" else PALETTE[0]
        bars = [(start, stop - start) for start, stop in edges]
        axes.broken_barh(bars, (lane - 0.3, 0.6), color=colour, linewidth=0.5)
    axes.set_yticks(range(len(spans)), list(spans))
    axes.set_ylim(len(spans) - 0.3, -0.7)
    return _root(axes)


def plot_errors(results: xr.Dataset) -> Figure:
    """Position errors over time, and how often the ellipsoids hold the truth."""
    view, figure = View(aligned(results)), new_figure(3.6)
    charts = panels.error_panels(view)
    if not charts:
        return _say(figure.add_subplot(), "No positions with a truth")
    grid = figure.add_gridspec(len(charts), 2, width_ratios=(3, 2))
    for row, panel in enumerate(charts):
        _draw_panel(axes := figure.add_subplot(grid[row, 0]), view, panel)
    axes.set_xlabel(view.abscissa_label)
    for panel in panels.coverage_panels(view):
        _draw_panel(figure.add_subplot(grid[:, 1], xlim=(0, 100), ylim=(0, 100)), view, panel)
    return _root(axes)


def grid_figure(view: View, charts: list[panels.Panel], height: float, none: str) -> Figure:
    """The `charts` in two columns and rows of this `height` in inches, or else the text `none`."""
    if not charts:
        return _say(new_figure(2).add_subplot(), none)
    return _root(_grid(view, charts, height)[0])


def new_figure(height: float) -> Figure:
    """An empty one, as wide as a paper's page."""
    return Figure(figsize=(WIDTH, height), dpi=200, layout="constrained")


def write_figure(figure: Figure, kind: str, path: Path) -> None:
    """As "png", "pdf" or "svg". Its layout is then fixed, which spares drawing it twice."""
    if layout := figure.get_layout_engine():
        layout.execute(figure)
    figure.set_layout_engine(None)
    figure.savefig(path, format=kind, **(FAST_PNG if kind == "png" else {}))


def _root(axes: Axes) -> Figure:
    return axes.figure.figure  # type: ignore[return-value]


def _styled(axes: Axes) -> Figure:
    axes.grid(color="#edf0f4")
    axes.set_axisbelow(True)
    axes.tick_params(which="both", labelsize=8)
    return _root(axes)


def _say(axes: Axes, text: str) -> Figure:
    axes.text(0.5, 0.5, text, ha="center", transform=axes.transAxes)
    axes.set_axis_off()
    return _root(axes)


def _dots(axes: Axes, points: FloatArray, colour: Any, label: str, **style: Any) -> None:
    many = len(points) > VECTOR_POINTS
    style = {"s": 1 if many else 5, "linewidths": 0, "rasterized": many} | style
    axes.scatter(points[:, 0], points[:, 1], facecolors=colour, label=label, **style)


def _draw_ellipses(
    axes: Axes, centre: FloatArray, ellipse: FloatArray, magnify: float | None
) -> None:
    rows = np.flatnonzero(np.isfinite(ellipse).all(1) & np.isfinite(centre).all(1))
    if not len(rows):
        return
    rows = rows[:: -(-len(rows) // DRAWN_ELLIPSES)]
    if magnify is None:
        wanted = ELLIPSE_SHARE * max(axes.dataLim.size) / (quantile(ellipse[:, 0]) or np.inf)
        power = 10 ** np.floor(np.log10(max(wanted, 1)))
        magnify = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= wanted)
    rings = PolyCollection(
        list(ellipse_outline(centre[rows], ellipse[rows] * [magnify, magnify, 1])),
        facecolors=[to_rgba(COLOURS["position"], 0.1)],
        edgecolors=[to_rgba(COLOURS["position"], 0.7)],
        linewidths=0.6,
        label="95 % ellipses" + (f", magnified {magnify:,g} times" if magnify != 1 else ""),
    )
    axes.add_collection(rings, autolim=False)


def _grid(view: View, charts: list[panels.Panel], height: float) -> list[Axes]:
    columns = min(len(charts), 2)
    rows = -(-len(charts) // columns)
    figure = new_figure(rows * height + 0.4)
    placed: list[Axes] = []
    for place, panel in enumerate(charts):
        shared = placed[0] if placed and not (panel.x_label or charts[0].x_label) else None
        placed.append(figure.add_subplot(rows, columns, place + 1, sharex=shared))
        _draw_panel(placed[-1], view, panel)
    for axes in placed[-columns:]:
        axes.set_xlabel(axes.get_xlabel() or view.abscissa_label, fontsize=9)
    return placed


def _draw_panel(axes: Axes, view: View, panel: panels.Panel) -> None:
    axes.set_xlabel(panel.x_label or "", fontsize=9)
    if panel.x_log:
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
        axes.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    if panel.log:
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
    for series in panel.series:
        at = view.abscissa[view.rows] if series.x is None else series.x
        if series.colour is None:
            colours = to_rgba_array(PALETTE)[view.path_colour]
            _dots(axes, np.c_[at[view.owner], series.values], colours, series.label)
        elif series.line and len(at) > 1:
            axes.plot(at, series.values, color=series.colour, lw=0.9, label=series.label)
        else:
            _dots(axes, np.c_[at, series.values], series.colour, series.label)
    axes.update_datalim([(0, value) for value in panel.includes], updatex=False)
    if panel.whole:
        axes.yaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
    columns = 4 if all(len(series.label) < 30 for series in panel.series) else 2
    pad = 4 + 10 * -(-len(panel.series) // columns) if len(panel.series) > 1 else 6
    axes.set_title(panel.title, loc="left", fontsize=9, pad=pad)
    if len(panel.series) > 1:
        style = {"fontsize": 7, "columnspacing": 0.8, "handlelength": 1, "labelspacing": 0.3}
        legend = axes.legend(
            **style, **ABOVE, ncols=columns, loc="lower left", bbox_to_anchor=(0, 1)
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
    if panel.log and np.ptp(np.log10(axes.get_ylim())) > 1:
        axes.yaxis.set_minor_formatter(NullFormatter())
    _styled(axes)
