"""Measure how a run's time and memory grow with workers, snapshots and subcarriers."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import psutil

from beamtrack.io.campaign.dataset import open_campaign, write_campaign
from beamtrack.pipeline.dtypes import FloatArray
from beamtrack.pipeline.errors import InputError

from ..execution.local import local_client
from ..simulate import simulate_campaign
from .benchmark import timed_job

if TYPE_CHECKING:
    from distributed import Client

COMMAND = [sys.executable, "-P", "-c", "from beamtrack.workflows.cli import program; program()"]
SUBCARRIERS = 330  # and ten times as many, a whole 400 MHz carrier
HELP_RUNS = 5
ROUNDS = 3  # of one worker and two in turn, so that the machine's drift hits them alike
WATCH_SECONDS = 0.02  # between two looks at the processes' memory
LAP = 1000  # snapshots of one round of `LAP_SCENE`: a direct path, and one off a wall
LAP_SCENE = Path(__file__).with_name("lap.toml")


def measure_scaling(source: str | Path, snapshots: int) -> Iterator[tuple[str, float]]:
    """Named measurements, one by one, on a campaign of `snapshots` (1 MB each, in TMPDIR)."""
    helped = partial(subprocess.run, [*COMMAND, "--help"], capture_output=True, check=True)
    yield "--help, s", min(timeit.repeat(helped, number=1, repeat=HELP_RUNS))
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
    short = alone = shared = 0.0
    with local_client(2) as client:
        timed_job(campaign, snapshots=slice(256), client=client)  # the workers' start-up
        for _ in range(ROUNDS):
            short += timed_job(campaign, snapshots=slice(tenth)) / ROUNDS
            alone += timed_job(campaign) / ROUNDS
            shared += timed_job(campaign, client=client) / ROUNDS
        yield "ten times the snapshots, time ratio", alone * snapshots / (short * tenth)
        yield "one worker, ms a snapshot", 1e3 * alone
        yield "two workers against one, speed ratio", alone / shared
        yield from _on_cluster(campaign, client)


def measure_long_campaigns(lengths: Sequence[int]) -> Iterator[tuple[str, float]]:
    """Whole commands on two workers; snapshots are 2 x 2 x 2 x 2 x 32 (10 kB each in TMPDIR)."""
    with tempfile.TemporaryDirectory(prefix="beamtrack-") as scratch, local_client(2) as client:
        lap, campaign = Path(scratch, "lap.h5"), Path(scratch, "laps.h5")
        simulate_campaign(LAP_SCENE, lap, snapshots=LAP + 1)
        once = open_campaign(lap).isel(snapshot=slice(LAP)).load()
        timed_job(lap, snapshots=slice(256), client=client)  # the workers' start-up
        for snapshots in lengths:
            rows = np.arange(snapshots)
            laps = once.chunk().isel(snapshot=rows % LAP)
            write_campaign(
                laps.assign_coords(time=("snapshot", rows * once.time.item(1))), campaign
            )
            yield "snapshots", snapshots
            yield from _on_cluster(campaign, client)


def _on_cluster(campaign: Path, client: "Client") -> Iterator[tuple[str, float]]:
    """`beamtrack run`, from its start to its report, as a client of this process's scheduler."""
    output, pids = campaign.with_name("measured"), client.run(os.getpid).values()
    workers = [psutil.Process(pid) for pid in pids]

    def cpu_seconds() -> FloatArray:
        """Of the finished commands, of the scheduler and the nannies, and of the workers."""
        own, working = os.times(), sum(sum(worker.cpu_times()[:2]) for worker in workers)
        return np.array([sum(own[2:4]), sum(own[:2]) - time.thread_time(), working])

    options = ["-o", output, "--quiet", "--scheduler", client.scheduler.address]
    keys = client.security.get_tls_config_for_role("client")
    names = {"CA_FILE": "ca_file", "CLIENT__CERT": "cert", "CLIENT__KEY": "key"}
    secrets = {f"DASK_DISTRIBUTED__COMM__TLS__{name}": keys[key] for name, key in names.items()}
    command = [*COMMAND, "run", campaign, *options]
    before, start, peaks = cpu_seconds(), time.perf_counter(), np.zeros(1 + len(workers))
    with psutil.Popen(command, stdout=subprocess.DEVNULL, env=os.environ | secrets) as run:
        while run.poll() is None:
            with suppress(psutil.Error):
                peaks = np.maximum(peaks, [each.memory_info().rss for each in (run, *workers)])
            time.sleep(WATCH_SECONDS)
    if run.returncode:
        raise InputError(f"the measured run ended with status {run.returncode}: see above")
    seconds, (own, scheduler, working) = time.perf_counter() - start, cpu_seconds() - before
    shutil.rmtree(output)
    yield "whole command on two workers, s", seconds
    yield "client's share of all CPU time, %", 100 * own / (own + scheduler + working)
    yield "scheduler's share, %", 100 * scheduler / (own + scheduler + working)
    yield "workers that the busier of them could feed", working / max(own, scheduler)
    yield "peak memory of the client, MB", peaks[0] / 1e6
    yield "peak memory of a worker, MB", peaks[1:].max() / 1e6
