"""A picture of patterns as they were read, to check their frame and their grid."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.sounder.pattern import PatternArray

from ..messages import listing, malformed, naming

PORTS_SHOWN = 5  # of each pattern, evenly chosen, after the sum over all
MOST_ROWS = 12
RANGE_DB = 40
TAKEN = "it cannot be written ({}): choose another name"


def plot_patterns(patterns: Mapping[str, PatternArray], path: Path) -> None:
    """Draw a row of panels for each pattern: the power of all ports, and that of a few."""
    from matplotlib.figure import Figure

    shown = list(patterns.items())[:MOST_ROWS]
    columns = 1 + min(max(pattern.ports for _, pattern in shown), PORTS_SHOWN)
    figure = Figure((1 + 2.6 * columns, 0.5 + 2.1 * len(shown)), layout="constrained")
    kinds = figure.canvas.get_supported_filetypes()
    if (kind := path.suffix.lower().lstrip(".")) not in kinds:
        raise InputError(f"{path}: a picture's name must end in one of {listing(kinds, 20)}")
    grid = figure.subplots(len(shown), columns, squeeze=False)
    for row, (name, pattern) in zip(grid, shown, strict=True):
        power = (abs(np.tensordot(pattern.matrix, pattern.values, 1)) ** 2).sum(axis=1)
        ports = np.unique(np.linspace(0, pattern.ports - 1, PORTS_SHOWN).round().astype(int))
        panels = {f"{name}, all ports": power.sum(axis=0)} | {f"port {n}": power[n] for n in ports}
        azimuth, zenith = np.degrees(pattern.azimuth), np.degrees(pattern.zenith)
        for axes, (title, values) in zip(row, panels.items(), strict=False):
            peak = values.max() if axes is row[0] else power.max()
            level = 10 * np.log10(np.maximum(values / peak, 10 ** (-RANGE_DB / 10)))
            axes.set_title(title, fontsize="medium", parse_math=False)
            if pattern.cut.any():
                axes.plot(zenith if pattern.cut[0] else azimuth, level.ravel())
                axes.set(xlabel=f"{'zenith' if pattern.cut[0] else 'azimuth'} (°)", ylabel="dB")
                continue
            mesh = axes.pcolormesh(azimuth, zenith, level, vmin=-RANGE_DB, vmax=0, rasterized=True)
            axes.set(xlabel="azimuth (°)", ylabel="zenith (°)" * (axes is row[0]))
            axes.invert_yaxis()
        if not pattern.cut.any():
            figure.colorbar(mesh, ax=row, label="dB from the peak", pad=0.01)
        for axes in row[len(panels) :]:
            axes.set_visible(False)
    with naming(path), malformed(TAKEN), path.open("xb") as file:
        figure.savefig(file, format=kind, dpi=110)
