"""When workers start, and what happens when there are none, or no memory."""

import multiprocessing
import os
import sys
import time
from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest
from click.testing import CliRunner
from distributed import Client, LocalCluster

from beamtrack.pipeline import InputError
from beamtrack.workflows import run_campaign
from beamtrack.workflows.cli import main
from beamtrack.workflows.execution import cluster, engine, preflight
from beamtrack.workflows.execution.engine import Engine


def run_tasks(function, items, **where):
    with Engine(**where) as running:
        return running.map(function, items)


@contextmanager
def threaded_cluster(workers):
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, processes=False, **options) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield local, client


@pytest.mark.parametrize(("seconds", "started"), [(0.01, []), (3.0, [4])])
def test_workers_start_for_a_few_slow_tasks_and_not_for_quick_ones(monkeypatch, seconds, started):
    asked, clock = [], iter(np.arange(100) * seconds)

    @contextmanager
    def local_client(workers):
        asked.append(workers)
        yield object()

    monkeypatch.setattr("dask.system.CPU_COUNT", 4)
    monkeypatch.setattr(engine, "time", type("Clock", (), {"perf_counter": clock.__next__}))
    monkeypatch.setattr(engine, "local_client", local_client)
    monkeypatch.setattr(engine, "stream_on", lambda _, f, rest, __: ((i, f(x)) for i, x in rest))
    assert run_tasks(abs, range(-6, 0)) == [6, 5, 4, 3, 2, 1]
    assert asked == started


def test_an_adaptive_cluster_starts_from_no_worker():
    with threaded_cluster(0) as (local, client):
        local.adapt(minimum=0, maximum=1, interval="50ms")
        assert run_tasks(abs, [-1, -2], client=client) == [1, 2]


def test_a_cluster_that_loses_its_last_worker_ends_the_run(monkeypatch, capsys):
    monkeypatch.setenv(cluster.WAIT_VARIABLE, "0.2")
    monkeypatch.setattr(cluster, "POLL_SECONDS", 0.05)
    with threaded_cluster(1) as (local, client):
        ended = pytest.raises(InputError, match=r"no worker for 0\.2 s.*finished work is kept")
        with ended, Engine(client=client) as running:
            for _ in running.stream(time.sleep, [0.02] * 200, 200):
                local.scale(0)
        assert "has no worker: waiting up to 0.2 s" in capsys.readouterr().err
        with pytest.raises(InputError, match="has had no worker"):
            run_tasks(abs, [1], client=client)


def test_a_tasks_own_error_is_not_blamed_on_the_cluster(tmp_path):
    with threaded_cluster(1) as (_, client), pytest.raises(FileNotFoundError, match="absent"):
        run_tasks(os.stat, [tmp_path / "absent"], client=client)


def test_a_result_that_is_slow_to_fetch_arrives(monkeypatch):
    monkeypatch.setattr(cluster, "POLL_SECONDS", 0.05)
    with threaded_cluster(1) as (_, client):
        result = type(client.submit(int)).result
        fetched = []

        def slowly(future, timeout):
            fetched.append(timeout)
            assert len(fetched) < 10
            if timeout < 0.5:
                raise TimeoutError
            return result(future)

        monkeypatch.setattr("distributed.Future.result", slowly)
        assert run_tasks(abs, [-1], client=client) == [1]


def test_a_large_function_travels_once_and_reaches_late_workers(monkeypatch):
    table, sizes = np.arange(100_000), []
    with threaded_cluster(1) as (local, client), Engine(client=client) as running:
        submit = client.submit

        def weighed(function, *args, **options):
            sizes.append(sum(len(each) for each in args if each is not None))
            return submit(function, *args, **options)

        monkeypatch.setattr(client, "submit", weighed)
        results = running.stream(partial(np.take, table), range(6), 6, heavy=True)
        found = [next(results)]
        (first,) = client.nthreads()
        local.scale(2)
        client.wait_for_workers(2)
        client.retire_workers([first])
        assert [*found, *results] == [(row, row) for row in range(6)]
        assert max(sizes) < 1000
        assert not any(name.startswith("beamtrack") for name in local.scheduler.worker_plugins)


def test_workers_are_checked_for_all_code_and_blocks_for_their_own(monkeypatch):
    def after_a_change(name):
        changed = sources | {name: b"other"}
        assert name in sources
        monkeypatch.setattr(preflight, "_sources", lambda: changed)
        return preflight.release.__wrapped__(), preflight.estimation_release.__wrapped__()

    sources, before = preflight._sources(), (preflight.release(), preflight.estimation_release())
    for name, estimates in [
        ("pipeline/positioning/stages.py", False),
        ("io/results/tables.py", False),
        ("pipeline/estimation/snapshot.py", True),
        ("workflows/stages/calibrate.py", True),
    ]:
        assert [a != b for a, b in zip(after_a_change(name), before, strict=True)] == [
            True,
            estimates,
        ]


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_run_inside_a_pool_stays_in_its_process(campaign):
    expected = run_campaign(campaign, workers=1, snapshots=slice(6))
    with multiprocessing.get_context("fork").Pool(1) as pool:
        results = pool.apply_async(run_campaign, [campaign], {"workers": 2, "snapshots": slice(6)})
        assert results.get(120).identical(expected)


def test_out_of_memory_is_one_line_with_the_cure(campaign, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "beamtrack.workflows.stages.blocks.tabulate_paths", lambda *_: np.ones(1 << 58)
    )
    arguments = ["run", os.fspath(campaign), "-o", os.fspath(tmp_path), "--workers", "1", "--quiet"]
    outcome = CliRunner().invoke(main, arguments, catch_exceptions=False)
    (line,) = outcome.output.splitlines()
    assert outcome.exit_code == 2 and "out of memory" in line and "--workers" in line
