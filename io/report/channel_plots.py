"""The channel's figures for a paper, and one snapshot in depth."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import rc_context
from matplotlib.figure import Figure

from beamtrack.pipeline.dtypes import ComplexArray, FloatArray
from beamtrack.pipeline.paths.table import PathTable
from beamtrack.pipeline.settings import require
from beamtrack.pipeline.sounder.parameters import ANGLES
from beamtrack.pipeline.sounder.sounder import Sounder
from beamtrack.pipeline.statistics.spectra import delay_angle_spectra, impulse_responses

from ..results.columns import ENDS
from ..results.statistics import with_statistics
from . import channel
from .plots import grid_figure, new_figure
from .view import PALETTE, TRUTH_COLOUR, View

CHARTS = {  # each one's panels, and the height of a row of them in inches
    "path_loss": (channel.loss_panels, 3.8),
    "distributions": (channel.distribution_panels, 1.9),
    "clusters": (channel.cluster_panels, 2.6),
}
MARGIN_CELLS, DELAYS = 12, 500  # of delay, drawn beside a snapshot's paths; and the points
PARTS = {
    "Measured": ("-", TRUTH_COLOUR),
    "Modelled": ("--", PALETTE[2]),
    "Residual": ("-", PALETTE[1]),
}
SHADES: dict[str, Any] = {"cmap": "bone_r", "vmin": -40, "vmax": 0, "rasterized": True}  # dB
MARKS: dict[str, Any] = {"marker": "o", "ls": "", "color": PALETTE[0], "mfc": "none", "ms": 3.5}


def plot_channel(results: xr.Dataset, chart: str, *, station: str | None = None) -> Figure:
    """One of the channel's figures, of all stations together or of the one named.

    Args:
        chart: "path_loss" with its fits, the statistics' "distributions", "clusters", or the
            campaign's table of "parameters".
    """
    view = View(with_statistics(results), station)
    if chart == "parameters":
        return _table_figure(channel.parameter_table(view.dataset, station))
    require(chart in CHARTS, "chart", chart, f"one of {', '.join(CHARTS)} and parameters")
    figure = grid_figure(view, CHARTS[chart][0](view, station), CHARTS[chart][1], "No values")
    for axes in figure.axes:  # the quantities stand along the axes, as in a paper
        axes.set_ylabel(axes.get_title("left"), fontsize=9)
        axes.set_title("", loc="left")
    return figure


def _table_figure(rows: list[list[str]]) -> Figure:
    """Plain texts below a bold header: Matplotlib's own table takes a second to lay out."""
    (figure := new_figure(0.15 * (len(rows) + 1))).set_layout_engine(None)
    edges = np.cumsum([2, *np.char.str_len(rows).max(axis=0) + 2])
    for (row, column), text in np.ndenumerate(rows):
        place = edges[column] / edges[-1], 1 - (row + 1.2) / (len(rows) + 1)
        figure.text(*place, text, size=7.5, weight="normal" if row else "bold")
    return figure


@rc_context({"font.size": 8, "axes.titlesize": 9, "text.parse_math": False})
def snapshot_figure(
    measured: ComplexArray, modelled: ComplexArray, paths: PathTable, sounder: Sounder, title: str
) -> Figure:
    """A snapshot's delay profile and delay-angle spectra, measured, modelled and residual."""
    period, found = 1e9 / sounder.subcarrier_spacing, 1e9 * paths.column("delay")
    margin = min(MARGIN_CELLS / sounder.grid_size, 1 / 4) * period
    first, last = (found.min(), found.max() + margin) if len(found) else (0, period)
    delay = np.linspace(first - margin, min(last + margin, first - margin + period), DELAYS)
    parts = measured, modelled, measured - modelled
    responses = np.array([impulse_responses(part, sounder, delay / 1e9) for part in parts])
    spectra = delay_angle_spectra(responses, sounder)
    figure = new_figure(2.6 + 1.55 * len(spectra))
    grid = figure.add_gridspec(len(spectra) + 1, 3, height_ratios=[1.5] + [1] * len(spectra))
    top = figure.add_subplot(grid[0, :], xlabel="Delay (ns)", ylabel="Mean power of the ports (dB)")
    levels = _decibels((abs(responses) ** 2).mean((1, 2)))
    for (label, (style, colour)), level in zip(PARTS.items(), levels, strict=True):
        top.plot(delay, level, style, color=colour, lw=0.9, label=label)
    top.plot(found, np.interp(found, delay, levels[0]), **MARKS, label="Paths")
    top.set(xlim=delay[[0, -1]], ylim=np.quantile(levels[0], [0, 1]) + np.r_[-8, 4])
    top.legend(ncols=4, frameon=False, loc="lower right", bbox_to_anchor=(1, 0.98))
    top.set_title(title, loc="left")
    for row, (name, (angles, power)) in enumerate(spectra.items(), 1):
        marks, (end, angle) = paths.column(name), name.split("_")
        if np.isnan(marks).all():  # a line array knows only a direction cosine
            marks = np.arcsin(paths.cosine[:, ANGLES.index(name)].clip(-1, 1))
        for column, level in enumerate(_decibels(power / power[0].max())):
            axes = figure.add_subplot(grid[row, column], title=list(PARTS)[column] * (row == 1))
            mesh = axes.pcolormesh(delay, np.degrees(angles), level, **SHADES)
            axes.plot(found, np.degrees(marks), **MARKS)
            axes.set(xlabel="Delay (ns)", ylabel=f"{ENDS[end].capitalize()} {angle} (°)")
            axes.label_outer()
    if spectra:
        figure.colorbar(mesh, ax=figure.axes[1:], label="From the measured peak (dB)", aspect=50)
    return figure


def _decibels(power: FloatArray) -> FloatArray:
    return 10 * np.log10(np.asarray(power, float) + 1e-300)
