"""The channel's figures for a paper, and one snapshot in depth."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from beamtrack.pipeline.dtypes import ComplexArray
from beamtrack.pipeline.paths.table import PathTable
from beamtrack.pipeline.sounder.sounder import Sounder
from beamtrack.pipeline.statistics.spectra import delay_angle_spectra, impulse_responses

from ..results.columns import ENDS
from ..results.statistics import with_statistics
from . import channel
from .plots import grid_figure, new_figure
from .view import PALETTE, TRUTH_COLOUR, view_of

MARGIN_CELLS, DELAYS = 12, (200, 600)  # beside the paths; and the fewest and most that are drawn
SHADES: dict[str, Any] = {"cmap": "bone_r", "vmin": -40, "vmax": 0, "rasterized": True}  # dB


def plot_path_loss(results: xr.Dataset, *, station: str | None = None) -> Figure:
    """Path loss over distance with its close-in and floating-intercept fits.

    Like the other channel figures, it is of all stations together, or of the one named.
    """
    return _charts(results, station, channel.loss_panels, 3.8, "No distances")


def plot_distributions(results: xr.Dataset, *, station: str | None = None) -> Figure:
    """The distributions of the spreads and the other statistics, by line of sight."""
    return _charts(results, station, channel.distribution_panels, 1.9, "No statistics")


def plot_clusters(results: xr.Dataset, *, station: str | None = None) -> Figure:
    """The strongest clusters in delay and azimuth, the clusters' number and their lifetimes."""
    return _charts(results, station, channel.cluster_panels, 2.6, "No clusters")


def plot_parameters(results: xr.Dataset, *, station: str | None = None) -> Figure:
    """The campaign's table: each parameter with its 95 % confidence interval."""
    view = view_of(with_statistics(results), station)
    rows = channel.parameter_table(view.dataset, station)
    figure, step = new_figure(0.15 * len(rows) + 0.3), 1 / (len(rows) + 1)
    for line, cells in enumerate(rows):
        for place, cell in zip(np.r_[0.02, np.linspace(0.42, 1, len(cells))], cells, strict=False):
            figure.text(
                place,
                1 - step * (line + 1),
                cell,
                size=7.5,
                va="center",
                weight="normal" if line else "bold",
            )
    for rule in (0.4, 1.5, len(rows) + 0.6):
        figure.add_artist(Line2D([0.01, 0.99], [1 - step * rule] * 2, color=TRUTH_COLOUR, lw=0.6))
    return figure


def _charts(
    results: xr.Dataset, station: str | None, panels: Callable[..., Any], height: float, none: str
) -> Figure:
    """With the quantities along the axes, as a paper has them."""
    view = view_of(with_statistics(results), station)
    figure = grid_figure(view, panels(view, station), height, none)
    for axes in figure.axes:
        axes.set_ylabel(axes.get_title("left"), fontsize=9)
        axes.set_title("", loc="left")
    return figure


def snapshot_figure(
    measured: ComplexArray, modelled: ComplexArray, paths: PathTable, sounder: Sounder, title: str
) -> Figure:
    """A snapshot's delay profile and delay-angle spectra, measured, modelled and residual."""
    cell, found = 1 / (sounder.grid_size * sounder.subcarrier_spacing), paths.column("delay")
    first, last = (found.min(), found.max()) if len(found) else (0, sounder.grid_size * cell)
    reach = min(1.2 * (last - first) / cell + 2 * MARGIN_CELLS, sounder.grid_size)
    delay = first + cell * (
        np.linspace(0, reach, int(np.clip(2 * reach, *DELAYS))) - min(MARGIN_CELLS, reach / 4)
    )
    parts = {"Measured": measured, "Modelled": modelled, "Residual": measured - modelled}
    responses = {name: impulse_responses(part, sounder, delay) for name, part in parts.items()}
    spectra: dict[tuple[str, str], list] = {}
    for end, prefix in enumerate(ENDS):
        for own in responses.values():
            for angle, spectrum in delay_angle_spectra(own, sounder, end).items():
                spectra.setdefault((prefix, angle), []).append(spectrum)
    figure = new_figure(2.6 + 1.55 * len(spectra))
    grid = figure.add_gridspec(len(spectra) + 1, 3, height_ratios=[1.5] + [1] * len(spectra))
    top = figure.add_subplot(grid[0, :], xlabel="Delay (ns)", ylabel="Mean power of the ports (dB)")
    for (name, own), colour in zip(
        responses.items(), (TRUTH_COLOUR, PALETTE[2], PALETTE[1]), strict=True
    ):
        level = _decibels((abs(own) ** 2).mean((0, 1)))
        top.plot(
            1e9 * delay,
            level,
            color=colour,
            lw=0.9,
            ls="--" if name == "Modelled" else "-",
            label=name,
        )
        if name == "Measured":
            top.plot(
                1e9 * found,
                np.interp(found, delay, level),
                "o",
                color=PALETTE[0],
                mfc="none",
                ms=4,
                label="Paths",
            )
            top.set(
                xlim=1e9 * delay[[0, -1]],
                ylim=(max(level.min(), level.max() - 120) - 8, level.max() + 4),
            )
    top.legend(fontsize=8, ncols=4, frameon=False, loc="lower right", bbox_to_anchor=(1, 0.98))
    top.set_title(title, loc="left", fontsize=9, parse_math=False)
    for row, ((prefix, angle), three) in enumerate(spectra.items(), 1):
        peak, marks = _decibels(three[0][1].max()), paths.column(f"{prefix}_{angle}")
        if angle == "azimuth":  # a line array knows only a direction cosine
            marks = np.where(
                np.isnan(marks),
                np.arcsin(paths.cosine[:, 2 * (prefix == "aoa")].clip(-1, 1)),
                marks,
            )
        for column, (name, (angles, power)) in enumerate(zip(parts, three, strict=True)):
            axes = figure.add_subplot(grid[row, column], xlim=top.get_xlim())
            mesh = axes.pcolormesh(
                1e9 * delay, np.degrees(angles), _decibels(power) - peak, **SHADES
            )
            axes.plot(
                1e9 * found, np.degrees(marks), "o", color=PALETTE[0], mfc="none", ms=3, mew=0.6
            )
            axes.set(
                xlabel="Delay (ns)",
                ylabel=f"{ENDS[prefix].capitalize()} {angle} (°)",
                title=name * (row == 1),
            )
            axes.tick_params(labelleft=not column)
            axes.yaxis.label.set_visible(not column)
            axes.xaxis.label.set_visible(row == len(spectra))
    if spectra:
        figure.colorbar(
            mesh, ax=figure.axes[1:], label="Below the measured peak (dB)", aspect=50, pad=0.02
        )
    for axes in figure.axes:
        axes.tick_params(labelsize=7)
        for text in (axes.xaxis.label, axes.yaxis.label, axes.title):
            text.set_fontsize(8)
    return figure


def _decibels(power: np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.asarray(power, float) + 1e-300)
