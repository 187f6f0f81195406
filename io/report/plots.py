"""The report's charts as Matplotlib figures; `figure.savefig` makes a PNG or a PDF of one."""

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

from ..results.columns import ELLIPSE
from ..results.map_columns import stored_surfaces
from ..results.selection import aligned
from ..results.summary import median
from . import panels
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

WIDTH = 7.16  # inches: two columns of an IEEE paper
DRAWN_ELLIPSES = 40
ELLIPSE_SHARE = 0.012  # of the map's extent: the least that a magnified median semi-axis measures
VECTOR_POINTS = 5_000  # more dots than this go into a PDF as an image
ABOVE: dict[str, Any] = {"frameon": False, "borderpad": 0, "borderaxespad": 0.3}  # legends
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
    view, axes = view_of(aligned(results)), axes or new_figure(5.2).add_subplot()
    axes.set(xlabel="x (m)", ylabel="y (m)")
    if not np.isfinite(view["x"]).any():
        return _say(axes, "No positions")
    bounce = np.c_[view["bounce_x"], view["bounce_y"]]
    single = np.isfinite(bounce).all(1)
    if single.any():
        colours = to_rgba_array(PALETTE)[view.path_colour[single]]
        # A few ill-known points far away must not shrink the map.
        axes.update_datalim(np.quantile(bounce[single], [0.02, 0.98], axis=0))
        limits = axes.dataLim.frozen()
        many = len(colours) > VECTOR_POINTS
        style: dict[str, Any] = {"s": 9, "marker": "x", "linewidths": 0.6, "rasterized": many}
        axes.scatter(*bounce[single].T, color=colours, label="Bounce points", **style)
        axes.dataLim.set(limits)
    _dots(axes, view["x"], view["y"], POSITION_COLOUR, "Positions")
    for prefix, label, colour in (
        ("true_", "Truth", TRUTH_COLOUR),
        ("smooth_", "Smoothed", SMOOTH_COLOUR),
    ):
        if np.isfinite(view[prefix + "x"]).any():
            axes.plot(view[prefix + "x"], view[prefix + "y"], color=colour, lw=0.8, label=label)
    _draw_stations(axes, view)
    surfaces = stored_surfaces(results)
    for n, corners in enumerate(surfaces.corners[surfaces.kind == "wall"]):
        axes.plot(*corners[:2, :2].T, color="0.25", lw=2.5, label=None if n else "Walls")
    _draw_landmarks(axes, view)
    _draw_ellipses(axes, view, magnify)
    axes.set_aspect("equal", adjustable="datalim")
    axes.legend(fontsize=8, ncols=3, **ABOVE, loc="lower center", bbox_to_anchor=(0.5, 1))
    return _styled(axes)


def plot_delays(
    results: xr.Dataset, *, axes: Axes | None = None, station: str | None = None
) -> Figure:
    """The delay tracks over the measured power-delay profile, in `axes` or a new figure.

    They are those of all stations, or of the one named. The profile is drawn for one station.
    """
    view, axes = view_of(aligned(results), station), axes or new_figure(3.8).add_subplot()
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
    view = view_of(aligned(results), station)
    charts = panels.angle_panels(view) + panels.motion_and_polarization_panels(view)
    figure = grid_figure(view, charts, 2.3, "No angles")
    if station:
        figure.suptitle(station, parse_math=False)
    return figure


def plot_calibration(results: xr.Dataset) -> Figure:
    """The gains and phases that self-calibration learned, over those that were declared."""
    view = view_of(aligned(results))
    return grid_figure(view, panels.calibration_panels(view.dataset), 1.9, "No corrections")


def plot_quality(results: xr.Dataset) -> Figure:
    """Status, SNR, path count, fit and the other figures of each snapshot over time."""
    view = view_of(aligned(results))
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
    view, figure = view_of(aligned(results)), new_figure(3.6)
    charts = panels.error_panels(view)
    if not charts:
        return _say(figure.add_subplot(), "No positions with a truth")
    grid = figure.add_gridspec(len(charts), 2, width_ratios=(3, 2))
    for row, panel in enumerate(charts):
        _draw_panel(axes := figure.add_subplot(grid[row, 0]), view, panel)
    axes.set_xlabel(view.abscissa_label)
    _draw_panel(axes := figure.add_subplot(grid[:, 1]), view, panels.coverage_panel(view))
    axes.set(xlim=(0, 100), ylim=(0, 100))
    return _root(axes)


def grid_figure(view: View, charts: list[panels.Panel], height: float, none: str) -> Figure:
    """The `charts` in two columns and rows of this `height` in inches, or else the text `none`."""
    return (
        _root(_grid(view, charts, height)[0]) if charts else _say(new_figure(2).add_subplot(), none)
    )


def new_figure(height: float) -> Figure:
    """An empty one, as wide as a paper's page."""
    return Figure(figsize=(WIDTH, height), dpi=200, layout="constrained")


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


def _dots(axes: Axes, x: FloatArray, y: FloatArray, colour: FloatArray | str, label: str) -> None:
    many = len(x) > VECTOR_POINTS
    axes.scatter(x, y, 1 if many else 5, color=colour, linewidths=0, label=label, rasterized=many)


def _draw_stations(axes: Axes, view: View) -> None:
    for site in station_sites(view):
        places = np.unique(site.position[np.isfinite(site.position).all(1), :2], axis=0)
        colour, label = (TRUTH_COLOUR, "") if site.used else (PALETTE[0], " (not used)")
        axes.plot(*places.T, "^", color=colour, markersize=8)
        for place in places[:1]:
            below: dict[str, Any] = {
                "xytext": (0, -13),
                "textcoords": "offset points",
                "ha": "center",
            }
            axes.annotate(site.label + label, place, fontsize=8, parse_math=False, **below)


def _draw_landmarks(axes: Axes, view: View) -> None:
    marks = shown_landmarks(view.dataset)
    if not len(marks["x"]):
        return
    points, limits = np.c_[marks["x"], marks["y"]], axes.dataLim.frozen()
    colours = to_rgba_array(PALETTE)[track_colours(view, marks["track"])]
    for anchor, marker, label in ((True, "D", "Virtual anchors"), (False, "s", "Scatterers")):
        if (own := marks["anchor"] == anchor).any():
            style: dict[str, Any] = {"marker": marker, "facecolors": "none", "label": label}
            axes.scatter(points[own, 0], points[own, 1], 22, edgecolors=colours[own], **style)
    axes.dataLim.set(limits)
    # Far ones would shrink the rest to a dot.
    reach = np.linalg.norm(points - limits.get_points().mean(0), axis=1)
    axes.update_datalim(points[reach < max(limits.size)])


def _draw_ellipses(axes: Axes, view: View, magnify: float | None) -> None:
    ellipse = np.stack([view[name] for name in ELLIPSE], axis=-1)
    centre = np.c_[view["x"], view["y"]]
    rows = np.flatnonzero(np.isfinite(ellipse).all(1) & np.isfinite(centre).all(1))
    if not len(rows):
        return
    rows = rows[:: -(-len(rows) // DRAWN_ELLIPSES)]
    if magnify is None:
        wanted = ELLIPSE_SHARE * max(axes.dataLim.size) / (median(ellipse[:, 0]) or np.inf)
        power = 10 ** np.floor(np.log10(max(wanted, 1)))
        magnify = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= wanted)
    rings = PolyCollection(
        list(ellipse_outline(centre[rows], ellipse[rows] * [magnify, magnify, 1])),
        facecolors=[to_rgba(POSITION_COLOUR, 0.1)],
        edgecolors=[to_rgba(POSITION_COLOUR, 0.7)],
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
            _dots(axes, at[view.owner], series.values, colours, series.label)
        elif series.line and len(at) > 1:
            axes.plot(at, series.values, color=series.colour, lw=0.9, label=series.label)
        else:
            _dots(axes, at, series.values, series.colour, series.label)
    axes.set_title(panel.title, loc="left", fontsize=9)
    axes.update_datalim([(0, value) for value in panel.includes], updatex=False)
    if panel.whole:
        axes.yaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
    if len(panel.series) > 1:
        columns = 4 if max(len(series.label) for series in panel.series) < 30 else 2
        pad = 4 + 10 * -(-len(panel.series) // columns)
        axes.set_title(panel.title, loc="left", fontsize=9, pad=pad)
        style = {"fontsize": 7, "columnspacing": 0.8, "handlelength": 1, "labelspacing": 0.3}
        legend = axes.legend(
            **style, **ABOVE, ncols=columns, loc="lower left", bbox_to_anchor=(0, 1)
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
    if panel.log and np.ptp(np.log10(axes.get_ylim())) > 1:
        axes.yaxis.set_minor_formatter(NullFormatter())
    _styled(axes)
