"""The studies of Jiang et al., run on Dask and written as figures and tables."""

import os
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from beamtrack.io.storage.lock import lock_folder
from beamtrack.io.storage.ownership import replace_own

from ..execution.engine import Engine
from .comparisons import compare
from .figures import FIGURES, draw_figure
from .trials import TIMING_SNR, Batch, Sample, measure_errors, measure_times

if TYPE_CHECKING:
    from distributed import Client

BEAMS = ("dft", "directional")
SNRS = (-10, 0, 10, 20, 30, 40)
PATH_COUNTS = (2, 3, 4, 5, 6)
KEYS = ["quantity", "beams", "path", "series", "x"]
UNITS = {
    "angle": "rad", "delay": "m", "gain": "1", "position": "m", "frequency": "rad", "channel": "1",
    "rate": "bit/s/Hz", "time": "s",
}  # fmt: skip

# Trials in a batch, and batches at each point. An RMSE from n trials is off by up to 1 / sqrt(2 n).
TRIALS, DEFAULT_TRIALS, SLOW_TRIALS = 100, 30, 5
QUICK_BATCHES, FULL_BATCHES = 2, 6
QUICK_TIMINGS, FULL_TIMINGS = 3, 20


def reproduce_paper(
    output: str | os.PathLike[str],
    *,
    quick: bool = False,
    workers: int | None = None,
    scheduler: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
    progress: bool = False,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Run the paper's studies, and write their figures, curves.csv and comparisons.csv.

    Args:
        output: The folder. Only files that beamtrack wrote are replaced.
        quick: Take a third of the trials.
        workers: Processes on this machine; None for all its cores.
        scheduler: Address or scheduler file of a running cluster.
        client: A `distributed.Client`.
        progress: Show a progress bar.

    Returns:
        The two tables; docs/paper.md describes them. All but the run times are repeatable.
    """
    folder = Path(output).expanduser()
    names = ["curves.csv", "comparisons.csv", *(f"{name}.png" for name in FIGURES)]
    batches = plan_studies(quick)
    with lock_folder(folder, names):
        with Engine(workers, scheduler, client, progress=progress) as run, run.stage("Studies"):
            samples = run.map(_measure, batches)
        curves = tabulate_curves(batches, samples)
        comparisons = compare(curves)
        for name, table in (("curves", curves), ("comparisons", comparisons)):
            with replace_own(folder / f"{name}.csv") as draft:
                table.to_csv(draft, index=False, float_format="%.5g")
        for name in FIGURES:
            with replace_own(folder / f"{name}.png") as draft:
                draw_figure(name, curves).savefig(draft, format="png")
    return curves, comparisons


def plan_studies(quick: bool) -> list[Batch]:
    """The batches, each with a seed of its own; the quick mode's are among the full mode's."""
    points = [(beams, snr) for beams in BEAMS for snr in SNRS]
    counts = {"trials": TRIALS, "default_trials": DEFAULT_TRIALS, "slow_trials": SLOW_TRIALS}
    errors = [
        Batch(beams=beams, snr=snr, seed=repeat * len(points) + index, **counts)
        for repeat in range(QUICK_BATCHES if quick else FULL_BATCHES)
        for index, (beams, snr) in enumerate(points)
    ]
    trials = QUICK_TIMINGS if quick else FULL_TIMINGS
    return errors + [
        Batch(beams="dft", snr=TIMING_SNR, seed=0, trials=trials, paths=paths)
        for paths in PATH_COUNTS
    ]


def tabulate_curves(batches: list[Batch], samples: list[list[Sample]]) -> pd.DataFrame:
    """Our points and the published ones: root mean squares, mean rates and median times."""
    rows = [
        (quantity, batch.beams, path, series, batch.paths if quantity == "time" else batch.snr, x)
        for batch, found in zip(batches, samples, strict=True)
        for quantity, path, series, x in found
    ]
    groups = pd.DataFrame(rows, columns=[*KEYS, "value"]).groupby(KEYS)["value"]
    ours = groups.agg(["mean", "median", "sem", "size"]).reset_index()
    plain, root = [ours["quantity"] == "rate", ours["quantity"] == "time"], np.sqrt(ours["mean"])
    ours = ours[KEYS].assign(
        source="beamtrack",
        value=np.select(plain, [ours["mean"], ours["median"]], root),
        standard_error=np.select(plain, [ours["sem"], np.nan], ours["sem"] / (2 * root)),
        trials=ours["size"].astype("Int64"),
    )
    with files(__package__).joinpath("published.csv").open(encoding="utf-8") as file:
        published = pd.read_csv(file, comment="#").assign(source="published")
    curves = pd.concat([ours, published], ignore_index=True)
    return curves.assign(unit=curves["quantity"].map(UNITS))


def _measure(batch: Batch) -> list[Sample]:
    return measure_errors(batch) if batch.slow_trials else measure_times(batch)
