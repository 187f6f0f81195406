"""A real scheduler and real worker processes, all on loopback."""

import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from http.client import HTTPConnection
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from distributed import Client, Security
from threadpoolctl import threadpool_info, threadpool_limits

from beamtrack.io import open_campaign
from beamtrack.io.reading.recording import open_recording
from beamtrack.pipeline import InputError
from beamtrack.workflows import run_campaign
from beamtrack.workflows.execution import preflight
from beamtrack.workflows.execution.engine import Engine
from beamtrack.workflows.execution.local import local_client
from beamtrack.workflows.slurm import slurm_cluster
from beamtrack.workflows.stages.blocks import plan_blocks
from beamtrack.workflows.stages.sampling import Sample

DASK = [sys.executable, "-P", "-m", "dask"]
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def run_tasks(function, items, **where):
    with Engine(**where) as running:
        return running.map(function, items)


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    file = ["--scheduler-file", folder / "scheduler.json"]
    worker = [*DASK, "worker", *file, *LOOPBACK, "--nthreads", "2", "--no-nanny"]
    commands = [[*DASK, "scheduler", *file, *LOOPBACK, "--port", "0"], worker, worker]
    processes = [subprocess.Popen(c, cwd=folder, stderr=subprocess.DEVNULL) for c in commands]
    try:
        with Client(scheduler_file=str(file[1]), timeout=120, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
            yield file[1], client
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_file_address_and_client_give_the_serial_results(
    campaign, reference, scheduler, monkeypatch
):
    file, client = scheduler
    monkeypatch.setattr(
        "beamtrack.io.reading.containers.part.Part.read", None
    )  # only workers may read
    for where in ({"scheduler": file}, {"scheduler": client.scheduler.address}, {"client": client}):
        xr.testing.assert_identical(run_campaign(campaign, **where), reference)


def test_a_dataset_travels_to_the_workers(campaign, scheduler):
    lazy = open_campaign(campaign).isel(snapshot=slice(12))
    expected = run_campaign(lazy, workers=1)
    for source in (lazy, lazy.compute()):
        xr.testing.assert_identical(run_campaign(source, client=scheduler[1]), expected)
    persisted = lazy.channel.copy(data=scheduler[1].persist(lazy.channel.data))
    with pytest.raises(InputError, match="persisted"):
        run_campaign(lazy.assign(channel=persisted), client=scheduler[1])


def assert_closed_to_others(client):
    """Of a cluster that this test has started on loopback, and whose own client this is."""
    scheduler, (worker,) = client.scheduler.address, client.nthreads()
    assert scheduler.startswith("tls://127.0.0.1:") and worker.startswith("tls://127.0.0.1:")
    stranger = Security.temporary()  # who trusts the scheduler, but has a certificate of their own
    stranger.tls_ca_file = client.security.tls_ca_file
    for address, security in [(scheduler.replace("tls", "tcp"), None), (scheduler, stranger)]:
        with pytest.raises(OSError):
            Client(address, security=security, timeout=2, set_as_default=False)
    pages = client.run(
        lambda dask_worker: (dask_worker.http_server.address, dask_worker.http_server.port)
    )
    own = client.cluster.scheduler.http_server
    for host, port in (*pages.values(), (own.address, own.port)):
        assert host == "127.0.0.1"
        for page in ("/health", "/info/main/logs.html", "/json/identity.json", "/metrics"):
            with closing(HTTPConnection(host, port)) as connection:
                connection.request("GET", page)
                assert connection.getresponse().status == 404
    assert client.submit(abs, -1).result() == 1


def test_local_workers_refuse_a_client_without_credentials():
    with local_client(1) as client:
        assert_closed_to_others(client)


def test_any_thread_of_a_worker_can_limit_blas():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2), ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        before = threads()
        for pool in (first, second, first):
            assert pool.submit(run_tasks, lambda _: threads(), [0], workers=1).result() == [{1}]
        assert threads() == before


def test_blas_has_one_thread_inside_tasks(scheduler):
    def threads(_):
        return {pool["num_threads"] for pool in threadpool_info()}

    assert run_tasks(threads, range(4), client=scheduler[1]) == [{1}] * 4


def test_another_version_is_refused_at_the_start(campaign, scheduler, monkeypatch):
    monkeypatch.setattr(preflight, "release", lambda: "9.9")
    with pytest.raises(InputError, match=r"and 9\.9 here: install the same version"):
        run_campaign(campaign, client=scheduler[1])


@pytest.mark.skipif(
    not os.path.isdir("/proc/self/cwd"), reason="needs a path of each process's own"
)
def test_a_file_that_workers_cannot_see_is_refused_at_the_start(campaign, scheduler, monkeypatch):
    monkeypatch.chdir(campaign.parent)
    with pytest.raises(InputError, match=r"campaign\.h5: the worker .* cannot read it"):
        preflight.check_workers(scheduler[1], [Path("/proc/self/cwd/campaign.h5")], None, None)


def test_a_million_snapshots_make_few_small_tasks(campaign):
    recording = open_recording(campaign)
    parts = (replace(recording.parts[0], snapshots=10**6),)
    plan = plan_blocks(replace(recording, parts=parts), range(10**6))
    assert len(plan) < 4000
    assert len(pickle.dumps(Sample.of(parts, np.arange(plan[-1].first, 10**6)))) < 10_000


def test_a_script_needs_no_main_guard(campaign, tmp_path, start):
    script = tmp_path / "script.py"
    script.write_text(
        "from beamtrack.workflows import run_campaign\n"
        f"print(run_campaign({str(campaign)!r}, workers=2, snapshots=slice(64)).sizes['snapshot'])"
    )
    assert start(script, program=[sys.executable]).communicate()[0] == "64\n"


def test_the_slurm_recipe_runs_its_job_script(campaign, tmp_path, monkeypatch):
    """Stand-ins for sbatch and scancel start the real job script on this machine."""
    stand_ins = {
        "sbatch": f'cp "$1" {tmp_path}/job.sh\nbash {tmp_path}/job.sh >/dev/null 2>&1 &\necho $!',
        "scancel": "exit 0",
    }
    for name, body in stand_ins.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)
    with (
        slurm_cluster(cores=1, queue="short") as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        cluster.scale(jobs=1)
        results = run_campaign(campaign, client=client, snapshots=slice(40))
        assert_closed_to_others(client)
        keys = list(tmp_path.glob(".dask-jobqueue.worker.*"))
        assert keys and {key.stat().st_mode & 0o777 for key in keys} == {0o600}
        client.retire_workers(list(client.nthreads()), close_workers=True)
    assert "PRIVATE KEY" not in (tmp_path / "job.sh").read_text()
    assert "#SBATCH -p short" in (tmp_path / "job.sh").read_text()
    xr.testing.assert_identical(results, run_campaign(campaign, workers=1, snapshots=slice(40)))
