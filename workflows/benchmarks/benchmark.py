"""Time the whole job against other libraries' steps and on harder campaigns, within one run."""

import shutil
import tempfile
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from timeit import timeit
from typing import Any, cast

import numpy as np
import scipy.fft
import xarray as xr

from beamtrack.io.reading.recording import open_recording
from beamtrack.io.results.links import results_table, results_timeline
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.positioning.stages import locate_links
from beamtrack.pipeline.settings import EstimationSettings, Settings

from ..execution.engine import one_thread
from ..run import run_campaign
from ..simulate import simulate_campaign
from .baselines import scipy_subspace, tensorly_factors

ROUNDS = 5  # the contestants take turns, so that a slow spell of the machine hits them alike
BASELINE_SNAPSHOTS = 10  # in each round, half before the job and half after it
SLOW_SHARE = 8  # ESPRIT runs on every eighth snapshot
DRIVE_RANK = 10
FIELD_SNR = 10  # dB per entry
WARM_UP = 8  # snapshots, for imports and compiled code
PANEL_AND_RING = {"tx_array": "panel", "rx_array": "ring"}

seconds_of = partial(timeit, number=1)


@dataclass(frozen=True)
class Study:
    """Campaigns of one drive, each timed against the first.

    Attributes:
        campaigns: The options of `simulate_campaign` for each.
        snapshots: How many, unless the user says.
        rounds: How often the campaigns take turns.
    """

    campaigns: dict[str, dict[str, Any]]
    snapshots: int
    rounds: int = 1


STUDIES = {
    "sounders": Study(
        {
            "ideal": {},
            "panel and ring": PANEL_AND_RING,
            "polarized and swept": PANEL_AND_RING | {"polarized": True, "sweep": 8.9e-6},
        },
        snapshots=100,
        rounds=2,
    ),
    "stations": Study({"all stations": {}}, snapshots=400),
    "errors": Study(
        {"sound": {}, "erring, calibrated": {"element_errors": (1, 10), "echo": 0.1}},
        snapshots=4000,
        rounds=2,
    ),
}


def time_case(source: str | Path, rank: int, snapshots: int) -> dict[str, float]:
    """Milliseconds a snapshot on one core: each contestant's mean over the rounds.

    The baselines are told the `rank`, and the paper's scene has so many paths.
    """
    with tempfile.TemporaryDirectory(prefix="beamtrack-") as scratch, one_thread():
        campaign = Path(scratch) / "campaign.h5"
        paths = rank if source == "paper" else None
        simulate_campaign(source, campaign, snapshots=snapshots, paths=paths)
        timed_job(campaign, snapshots=slice(WARM_UP))
        timed_job(campaign, method="esprit", snapshots=slice(2))
        rounds = [dict(_one_round(campaign, rank, turn)) for turn in range(ROUNDS)]
    return {name: 1e3 * float(np.mean([times[name] for times in rounds])) for name in rounds[0]}


def time_study(name: str, drives: Sequence[Path], snapshots: int | None) -> dict[str, Any]:
    """For each campaign of one of the `STUDIES`, on one core: ms a snapshot, and what it found.

    "stations" takes all `drives`, one for each station, and also times positioning alone. The
    others take the first.
    """
    study, several = STUDIES[name], name == "stations"
    if not drives or (several and [drive.suffix for drive in drives] == [".npz"]):
        wanted = "a scene, or a path list for each station" if several else "a scene or a path list"
        raise InputError(f"the study '{name}' needs --drive: give {wanted}")
    count, source = snapshots or study.snapshots, drives if several else drives[0]
    rows: dict[str, Any] = {label: {"ms": 0.0} for label in study.campaigns}
    with tempfile.TemporaryDirectory(prefix="beamtrack-") as scratch, one_thread():
        for turn, (label, options) in product(range(study.rounds), study.campaigns.items()):
            campaign = Path(scratch) / f"{label}.h5"
            if turn == 0:
                simulate_campaign(source, campaign, snapshots=count, snr=FIELD_SNR, **options)
                timed_job(campaign, snapshots=slice(WARM_UP))
            with _job(campaign) as (seconds, results):
                rows[label]["ms"] += 1e3 * seconds / count / study.rounds
                rows[label]["paths"] = results.sizes["path"] / count
                rows[label]["located"] = float(np.isfinite(results["x"]).mean())
                rows |= _positioning(results) if several else {}
            if turn == study.rounds - 1:
                campaign.unlink()
    return rows


def timed_job(campaign: Path, *, method: str = "ml", **options: Any) -> float:
    """Seconds a snapshot of a whole run, into a new folder; on one core unless told otherwise."""
    with _job(campaign, method, **options) as (seconds, results):
        return seconds / results.sizes["snapshot"]


@contextmanager
def _job(campaign: Path, method: str = "ml", **options: Any) -> Iterator[tuple[float, xr.Dataset]]:
    output = campaign.with_name("results")
    settings = Settings(estimation=EstimationSettings(method=cast(Any, method)))
    options = options if "client" in options else {"workers": 1, **options}
    start = time.perf_counter()
    results = run_campaign(campaign, output, settings=settings, **options)
    yield time.perf_counter() - start, results
    shutil.rmtree(output)


def _positioning(results: xr.Dataset) -> dict[str, Any]:
    """Tracking and positioning once more by themselves: all snapshots, and each half of them."""
    links, count = results_timeline(results).links, results.sizes["snapshot"]
    tables = [results_table(results, n) for n in range(len(links))]

    def milliseconds(start: int, stop: int) -> float:
        part = [link.take(slice(start, stop)) for link in links]
        paths = [table.between(start, stop) for table in tables]
        return 1e3 * seconds_of(lambda: locate_links(part, paths, Settings().localization)) / count

    halves = {(0, count // 2), (count // 2, count)} - {(0, 0)}
    return {
        "positioning alone": {"ms": milliseconds(0, count)},
        "the same in halves": {"ms": sum(milliseconds(*half) for half in halves)},
    }


def _one_round(campaign: Path, rank: int, turn: int) -> Iterator[tuple[str, float]]:
    part = open_recording(campaign).parts[0]
    rows = np.linspace(0, part.snapshots - 1, ROUNDS * BASELINE_SNAPSHOTS).astype(int)[turn::ROUNDS]
    samples = [part.read(row, row + 1)[0] for row in rows]

    def floor() -> None:
        for start in range(0, part.snapshots, 8):
            for snapshot in part.read(start, start + 8):
                scipy.fft.fft(snapshot)

    def subspaces(first: int) -> float:
        return seconds_of(lambda: [scipy_subspace(x, rank) for x in samples[first::2]]) / len(rows)

    before = subspaces(0)
    yield "default job", timed_job(campaign)
    yield "SciPy svds", before + subspaces(1)
    yield "esprit job", timed_job(campaign, method="esprit", snapshots=slice(0, None, SLOW_SHARE))
    with warnings.catch_warnings(action="ignore"):  # TensorLy warns of ranks above an axis's size
        yield "TensorLy CP", seconds_of(lambda: tensorly_factors(samples[0], rank))
    yield "read and FFT", seconds_of(floor) / part.snapshots
