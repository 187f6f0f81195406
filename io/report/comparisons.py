"""Figures that compare runs, or candidate stations."""

import os
from collections.abc import Mapping
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.metrics.positions import Errors
from beamtrack.pipeline.simulation.scene import Scene

from ..storage.ownership import check_writable, replace_own
from .panels import IDEAL, coverage
from .plots import WIDTH, new_figure, write_figure
from .view import PALETTE

SHARES = np.linspace(0, 1, 501)  # at which a distribution is drawn


def plot_accuracy(runs: Mapping[str, Mapping[str, Errors]]) -> Figure:
    """Each run's distributions of errors and of confidence levels, by the columns' prefix.

    A snapshot without a position counts as an infinite error, so its curve ends below 100 %.
    """
    spread, calibration = (figure := new_figure(3.4)).subplots(1, 2)
    calibration.plot(IDEAL.x, IDEAL.values, color=IDEAL.colour, lw=0.8)
    for colour, (name, errors) in zip(cycle(PALETTE), runs.items()):
        for prefix, dashes, label in (("", "-", name), ("smooth_", "--", f"{name}, smoothed")):
            (error, level), style = errors[prefix], {"color": colour, "ls": dashes, "lw": 1.2}
            if np.isfinite(level).any():
                shares = 100 * np.isfinite(error).mean() * SHARES
                spread.plot(np.nanquantile(error, SHARES), shares, **style)
                calibration.plot(
                    IDEAL.x, coverage("", level, "").values, label=f" {label}", **style
                )
    spread.set(xscale="log", xlabel="Position error (m)", ylabel="Snapshots within it (%)")
    calibration.set(xlabel="Confidence level (%)", ylabel="Reference inside the region (%)")
    for axes in (spread, calibration):
        axes.set_ylim(0, 100)
        axes.grid(color="#edf0f4")
    for text in figure.legend(loc="outside upper center", ncols=4, frameon=False).get_texts():
        text.set(parse_math=False, fontsize=8)
    return figure


def plot_bounds(bound: xr.DataArray, scene: Scene) -> Figure:
    """A map of the position bound (station, y, x) for each station, with the scene's walls."""
    columns = min(len(bound), 2)
    rows, shape = -(-len(bound) // columns), np.clip(bound.sizes["y"] / bound.sizes["x"], 0.3, 1.5)
    figure = new_figure(rows * (0.8 * shape * WIDTH / columns + 0.6))
    known, stations = bound.values[bound.notnull()], scene.stations
    scale = LogNorm(*(np.quantile(known, [0.02, 0.98]) * [0.9, 1.1] if len(known) else (0.01, 1)))
    for place, own in enumerate(bound, 1):
        axes, name = figure.add_subplot(rows, columns, place), own.station.item()
        mesh = axes.pcolormesh(own.x, own.y, own, norm=scale, cmap="viridis_r", rasterized=True)
        axes.add_collection(LineCollection([(w.start, w.end) for w in scene.wall], colors="black"))
        for station in [stations[name]] if name in stations else stations.values():
            arrow: Any = (3, 0, station.heading - 90)
            axes.plot(*station.position[:2], marker=arrow, color=PALETTE[0], ms=10, clip_on=False)
        axes.set(aspect="equal", xlabel="x (m)", ylabel="y (m)")
        axes.set_title(name, loc="left", fontsize=9, parse_math=False)
    figure.colorbar(mesh, ax=figure.axes, label="Position bound (m)", extend="both")
    return figure


def save_figure(figure: Figure, file: str | os.PathLike[str]) -> None:
    """Write a figure in the format that its name asks for. Only one of our own is replaced."""
    path = Path(file).expanduser()
    if (kind := path.suffix.lower()[1:]) not in ("png", "pdf", "svg"):
        raise InputError(f"{path} is no picture's name: end it in .png, .pdf or .svg")
    check_writable(path.parent, [path.name])
    with replace_own(path, "export") as draft:
        write_figure(figure, kind, draft)
