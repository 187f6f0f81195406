"""Time the whole job against single steps of other libraries, as ratios within one run."""

import shutil
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np
import scipy.fft

from beamtrack.io.reading.recording import open_recording
from beamtrack.pipeline.settings import EstimationSettings, Settings

from .baselines import scipy_subspace, tensorly_factors
from .engine import one_thread
from .run import run_campaign
from .simulate import simulate_campaign

ROUNDS = 5  # the contestants take turns, so that a slow spell of the machine hits them alike
BASELINE_SNAPSHOTS = 10  # in each round, half before the job and half after it
SLOW_SHARE = 8  # ESPRIT runs on every eighth snapshot
DRIVE_RANK = 10


@dataclass(frozen=True)
class Case:
    """A simulated campaign, and the rank that the baselines are told."""

    name: str
    source: str | Path
    rank: int


def benchmark_cases(drive: Path | None) -> list[Case]:
    """The paper's scene with 2 and 6 paths, and a drive if one is given."""
    cases = [Case(f"paper, {paths} paths", "paper", paths) for paths in (2, 6)]
    return cases + ([] if drive is None else [Case(drive.stem, drive, DRIVE_RANK)])


def time_case(case: Case, snapshots: int) -> dict[str, float]:
    """Milliseconds a snapshot on one core: each contestant's mean over the rounds."""
    with tempfile.TemporaryDirectory(prefix="beamtrack-") as scratch, one_thread():
        campaign = Path(scratch) / "campaign.h5"
        paths = case.rank if case.source == "paper" else None
        simulate_campaign(case.source, campaign, snapshots=snapshots, paths=paths)
        timed_job(campaign, snapshots=slice(8))  # start-up: imports and compiled code
        timed_job(campaign, method="esprit", snapshots=slice(2))
        rounds = [dict(_one_round(campaign, case.rank, turn)) for turn in range(ROUNDS)]
    return {name: 1e3 * float(np.mean([times[name] for times in rounds])) for name in rounds[0]}


def timed_job(campaign: Path, *, method: str = "ml", **options: Any) -> float:
    """Seconds a snapshot of a whole run, into a new folder; on one core unless told otherwise."""
    output = campaign.with_name("results")
    settings = Settings(estimation=EstimationSettings(method=cast(Any, method)))
    options = options if "client" in options else {"workers": 1, **options}
    start = time.perf_counter()
    results = run_campaign(campaign, output, settings=settings, **options)
    seconds = time.perf_counter() - start
    shutil.rmtree(output)
    return seconds / results.sizes["snapshot"]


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


def seconds_of(work: Callable[[], object]) -> float:
    """The time that a call takes."""
    start = time.perf_counter()
    work()
    return time.perf_counter() - start
