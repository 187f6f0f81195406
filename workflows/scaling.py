"""Measure how a run's time and memory grow with workers, snapshots and subcarriers."""

import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from .benchmark import seconds_of, timed_job
from .engine import run_tasks
from .local import local_client
from .run import run_campaign
from .simulate import simulate_campaign

SUBCARRIERS = 330  # and ten times as many, a whole 400 MHz carrier
EMPTY_TASKS = 500
HELP_RUNS = 5
ROUNDS = 3  # of one worker and two in turn, so that the machine's drift hits them alike


def measure_scaling(source: str | Path, snapshots: int) -> Iterator[tuple[str, float]]:
    """Named measurements, one by one, on a campaign of `snapshots` (1 MB each, in TMPDIR)."""
    command = [sys.executable, "-c", "from beamtrack.workflows.cli import main; main()", "--help"]
    helps = (
        seconds_of(lambda: subprocess.run(command, capture_output=True, check=True))
        for _ in range(HELP_RUNS)
    )
    yield "--help, s", min(helps)
    with tempfile.TemporaryDirectory(prefix="beamtrack-") as scratch:
        campaign, tenth = Path(scratch) / "campaign.h5", max(snapshots // 10, 1)
        times = []
        for subcarriers in (SUBCARRIERS, 10 * SUBCARRIERS):
            simulate_campaign(source, campaign, snapshots=min(tenth, 200), subcarriers=subcarriers)
            timed_job(campaign, snapshots=slice(8))
            times.append(timed_job(campaign))
        yield "ten times the subcarriers, time ratio", times[1] / times[0]
        simulate_campaign(source, campaign, snapshots=snapshots)
        yield from _on_campaign(campaign, snapshots, tenth)


def _on_campaign(campaign: Path, snapshots: int, tenth: int) -> Iterator[tuple[str, float]]:
    output, short, alone, shared = campaign.with_name("kept"), 0.0, 0.0, 0.0
    with local_client(2) as client:
        timed_job(campaign, snapshots=slice(256), client=client)  # the workers' start-up
        with _peak_memory() as peaks:
            for _ in range(ROUNDS):
                short += timed_job(campaign, snapshots=slice(tenth)) / ROUNDS
                alone += timed_job(campaign) / ROUNDS
                shared += timed_job(campaign, client=client) / ROUNDS
        run_campaign(campaign, output, client=client)
        empty = seconds_of(lambda: run_tasks(abs, range(EMPTY_TASKS), client=client))
    yield "ten times the snapshots, time ratio", alone * snapshots / (short * tenth)
    yield "one worker, ms a snapshot", 1e3 * alone
    yield "two workers against one, speed ratio", alone / shared
    yield "peak memory of the client, MB", peaks.pop(psutil.Process().pid) / 1e6
    yield "peak memory of a worker, MB", max(peaks.values()) / 1e6
    yield "scheduler, ms a task", 1e3 * empty / EMPTY_TASKS
    # With every block stored, a run is its serial stages: load, track, locate, smooth and write.
    serial = seconds_of(lambda: run_campaign(campaign, output, workers=1)) / snapshots
    yield "serial stages, ms a snapshot", 1e3 * serial
    yield "workers at which they are half of the run", (alone - serial) / serial


@contextmanager
def _peak_memory() -> Iterator[dict[int, int]]:
    """The largest resident size of this process and each of its children, in bytes."""
    peaks: dict[int, int] = {}
    done, processes = threading.Event(), [psutil.Process(), *psutil.Process().children(True)]

    def watch() -> None:
        while True:
            for process in processes:
                with suppress(psutil.Error):
                    peaks[process.pid] = max(peaks.get(process.pid, 0), process.memory_info().rss)
            if done.wait(0.5):
                return

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peaks
    finally:
        done.set()
        watcher.join()
