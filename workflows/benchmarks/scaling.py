"""Measure how a run's time and memory grow with workers, snapshots and subcarriers."""

import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from timeit import timeit
from typing import TYPE_CHECKING

import numpy as np
import psutil

from beamtrack.pipeline.dtypes import FloatArray
from beamtrack.pipeline.errors import InputError

from ..execution.local import local_client
from ..run import run_campaign
from ..simulate import simulate_campaign
from .features import COMMAND, HERE, Row
from .libraries import job_seconds

if TYPE_CHECKING:
    from distributed import Client

SUBCARRIERS = 330  # and ten times as many, a whole 400 MHz carrier
WATCH_SECONDS = 0.02  # between two looks at the processes' memory
LAP = 796  # snapshots in a file: twice there and back on a drive of 200, or once round lap.toml


def measure_growth(source: str | Path, snapshots: int) -> Iterator[Row]:
    """Ratios of whole runs on a campaign of `snapshots` (1 MB each, in TMPDIR)."""
    with tempfile.TemporaryDirectory(prefix="beamtrack-") as scratch, local_client(2) as client:
        campaign, tenth, times = Path(scratch, "campaign.h5"), max(snapshots // 10, 1), []
        for subcarriers in (SUBCARRIERS, 10 * SUBCARRIERS):
            simulate_campaign(source, campaign, snapshots=min(tenth, 200), subcarriers=subcarriers)
            run_campaign(campaign, client=client)  # the workers' start-up
            times.append(min(job_seconds(campaign) for _ in range(2)))
        yield "ten times the subcarriers, time ratio", [times[1] / times[0]]
        simulate_campaign(source, campaign, snapshots=snapshots)
        short, whole = (job_seconds(campaign, snapshots=slice(n)) * n for n in (tenth, snapshots))
        yield "ten times the snapshots, time ratio", [whole / short]
        shared = timeit(partial(run_campaign, campaign, client=client), number=1)
        yield "two workers against one, speed ratio", [whole / shared]


def measure_shares(drive: Path | None, lengths: Sequence[int]) -> Iterator[Row]:
    """Whole commands on two workers, with a column for each length.

    The snapshots are those of the `drive`, or 2 x 2 x 2 x 2 x 32. One file is repeated as links.
    """
    with tempfile.TemporaryDirectory(prefix="beamtrack-") as scratch, local_client(2) as client:
        simulate_campaign(drive or HERE / "lap.toml", lap := Path(scratch, "0.h5"), snapshots=LAP)
        run_campaign(lap, client=client, snapshots=slice(256))  # the workers' start-up
        laps = [Path(scratch, f"{n}.h5") for n in range(-(-max(lengths) // LAP))]
        for path in laps[1:]:
            path.hardlink_to(lap)
        found = [_on_cluster(laps[: -(-count // LAP)], count, client) for count in lengths]
    seconds, own, scheduler, working, *peaks = np.transpose(found)
    added = np.diff([own, scheduler, working], prepend=np.nan)
    rows = {
        "snapshots": np.array(lengths),
        "whole command on two workers, s": seconds,
        "client's share of all CPU time, %": 100 * own / (own + scheduler + working),
        "scheduler's share, %": 100 * scheduler / (own + scheduler + working),
        "workers that the busier of them could feed": working / np.maximum(own, scheduler),
        "the same, for the added snapshots alone": added[2] / added[:2].max(axis=0),
        "peak memory of the client, MB": peaks[0] / 1e6,
        "peak memory of a worker, MB": np.max(peaks[1:], axis=0) / 1e6,
    }
    yield from ((name, values.tolist()) for name, values in rows.items())


def _on_cluster(files: list[Path], count: int, client: "Client") -> FloatArray:
    """`beamtrack run` as a client of this process's scheduler: its time, CPU times and memory."""
    output, pids = files[0].with_name("measured"), client.run(os.getpid).values()
    workers = [psutil.Process(pid) for pid in pids]

    def cpu_seconds() -> FloatArray:
        """Of the finished commands, of the scheduler and the nannies, and of the workers."""
        own, working = os.times(), sum(sum(worker.cpu_times()[:2]) for worker in workers)
        return np.array([sum(own[2:4]), sum(own[:2]) - time.thread_time(), working])

    options = ["-o", output, "--quiet", "--scheduler", client.scheduler.address]
    keys = client.security.get_tls_config_for_role("client")
    names = {"CA_FILE": "ca_file", "CLIENT__CERT": "cert", "CLIENT__KEY": "key"}
    secrets = {f"DASK_DISTRIBUTED__COMM__TLS__{name}": keys[key] for name, key in names.items()}
    command = [*COMMAND, "run", *files, "--snapshots", f":{count}", *options]
    before, start, peaks = cpu_seconds(), time.perf_counter(), np.zeros(1 + len(workers))
    with psutil.Popen(command, stdout=subprocess.DEVNULL, env=os.environ | secrets) as run:
        while run.poll() is None:
            with suppress(psutil.Error):
                peaks = np.maximum(peaks, [each.memory_info().rss for each in (run, *workers)])
            time.sleep(WATCH_SECONDS)
    if run.returncode:
        raise InputError(f"the measured run ended with status {run.returncode}: see above")
    found = np.r_[time.perf_counter() - start, cpu_seconds() - before, peaks]
    shutil.rmtree(output)
    return found
