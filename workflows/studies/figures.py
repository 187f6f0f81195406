"""The figures of the studies: published points in black, our curves in colour."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

BEAM_TITLES = {"dft": "DFT beams", "directional": "directional beams"}
LABELS = {
    "angle": "Angle RMSE (rad)",
    "delay": "Delay RMSE (m)",
    "gain": "Complex gain RMSE",
    "position": "Position RMSE (m)",
    "frequency": "Angular frequency RMSE (rad)",
    "channel": "Channel RMSE per element",
    "rate": "Effective rate (bit/s/Hz)",
    "loss": "Rate below perfect (bit/s/Hz)",
    "time": "Processor time per snapshot (s)",
}
_PUBLISHED = {"color": "black", "linestyle": "none", "markerfacecolor": "none", "zorder": 3}
STYLES: dict[tuple[str, str], dict[str, Any]] = {
    ("published", "esprit"): {**_PUBLISHED, "marker": "s", "label": "published, matrix ESPRIT"},
    ("published", "analytical"): {**_PUBLISHED, "marker": "+", "label": "published, analytical"},
    ("published", "tensor"): {**_PUBLISHED, "marker": "^", "label": "published, tensor ESPRIT"},
    ("published", "perfect"): {**_PUBLISHED, "marker": "x", "label": "published, perfect"},
    ("beamtrack", "esprit"): {"color": "#0072b2", "marker": "o", "ls": "none", "label": "esprit"},
    ("beamtrack", "analytical"): {"color": "#0072b2", "label": "esprit, analytical"},
    ("beamtrack", "printed"): {"color": "#cc79a7", "marker": ".", "label": "localizer as printed"},
    ("beamtrack", "tensor"): {"color": "#009e73", "marker": "^", "label": "tensor"},
    ("beamtrack", "ml"): {"color": "#d55e00", "marker": "D", "ls": "none", "label": "ml (default)"},
    ("beamtrack", "bound"): {"color": "#d55e00", "ls": "--", "label": "Cramér-Rao bound"},
    ("beamtrack", "perfect"): {"color": "#d55e00", "ls": "--", "label": "perfect knowledge"},
    ("beamtrack", "beamspace"): {"color": "#009e73", "ls": ":", "label": "perfect, on the beams"},
}

# Each figure's panels (quantity, path), which come once for each kind of beams, and the series
# that it leaves out.
FIGURES: dict[str, tuple[list[tuple[str, str]], set[str]]] = {
    **{
        name: ([(name, "direct"), (name, "reflected")], {"tensor"})
        for name in ("angle", "delay", "gain")
    },
    "position": ([("position", "all")], {"tensor"}),
    "rate": ([("rate", "all"), ("loss", "all")], set()),
    "tensor": ([(name, "all") for name in ("frequency", "channel", "position")], {"printed"}),
    "time": ([("time", "all")], set()),
}


def draw_figure(name: str, curves: pd.DataFrame) -> Figure:
    """One of the `FIGURES`, from the table of curves."""
    panels, hidden = FIGURES[name]
    shown = pd.concat([curves, _rate_loss(curves)])
    shown = shown[~shown["series"].isin(hidden)]
    beams = ["dft"] if name == "time" else list(BEAM_TITLES)
    size = (2.2 + 3.4 * len(beams), 0.4 + 2.6 * len(panels))
    figure = Figure(figsize=size, dpi=90, layout="constrained")
    grid = figure.subplots(len(panels), len(beams), sharex=True, sharey="row", squeeze=False)
    for row, (quantity, path) in zip(grid, panels, strict=True):
        row[0].set_ylabel(LABELS[quantity])
        for axes, kind in zip(row, beams, strict=True):
            chosen = shown[["quantity", "beams", "path"]] == [quantity, kind, path]
            _draw_panel(axes, shown[chosen.all(axis=1)], quantity)
            title = BEAM_TITLES[kind] + ("" if path == "all" else f", {path} path")
            axes.set_title(title, fontsize="medium")
    for axes in grid[-1]:
        axes.set_xlabel("Paths" if name == "time" else "SNR (dB)")
    entries = {line.get_label(): line for axes in grid.flat for line in axes.get_lines()}
    figure.legend(handles=list(entries.values()), loc="outside right upper", fontsize="small")
    return figure


def _draw_panel(axes: Axes, points: pd.DataFrame, quantity: str) -> None:
    for (source, series), style in STYLES.items():
        curve = points[(points["source"] == source) & (points["series"] == series)]
        if len(curve):
            size = 7 if source == "published" else 4
            (line,) = axes.plot(curve["x"], curve["value"], markersize=size, **style)
            if quantity == "time":
                line.set_linestyle(":" if source == "published" else "-")
                axes.set_xticks(curve["x"])
    axes.set_yscale("linear" if quantity in ("rate", "loss") else "log")
    axes.grid(alpha=0.3)


def _rate_loss(curves: pd.DataFrame) -> pd.DataFrame:
    """Each rate's distance from that of perfect knowledge, which the rate's own scale hides."""
    rates = curves[(curves["quantity"] == "rate") & (curves["series"] != "beamspace")]
    perfect = rates["series"] == "perfect"
    both = rates[~perfect].merge(
        rates[perfect], on=["source", "beams", "x"], suffixes=("", "_best")
    )
    loss = both.assign(quantity="loss", value=both["value_best"] - both["value"])
    return loss[curves.columns]
