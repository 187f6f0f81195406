"""Real processes that are killed, interrupted, starved of disk or run twice."""

import os
import pickle
import signal
import subprocess
import sys

import psutil
import pytest
import xarray as xr

from beamtrack.io import open_results
from beamtrack.io.results.files import RESULT_FILES
from beamtrack.pipeline import InputError
from beamtrack.workflows import run_campaign, simulate_campaign
from beamtrack.workflows.execution import local

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")

SLOW_DISK = """
import signal, time
from beamtrack.workflows.cli import main
from beamtrack.workflows.execution.store import Store

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it ignored
save = Store.save
Store.save = lambda *arguments: (save(*arguments), time.sleep(0.4))
main()
"""


@pytest.fixture(scope="module")
def slowly(tmp_path_factory):
    """The command, with a pause after each block, so that a signal always finds it at work."""
    script = tmp_path_factory.mktemp("command") / "slowly.py"
    script.write_text(SLOW_DISK)
    return [sys.executable, script]


def assert_resumes(campaign, folder, reference, stored):
    before = stored(folder)
    xr.testing.assert_identical(run_campaign(campaign, folder, workers=1), reference)
    assert before and before.items() <= stored(folder).items()


@pytest.mark.parametrize(("how", "workers"), [("SIGKILL", 1), ("SIGINT", 2)])
def test_a_stopped_run_goes_on(
    campaign, reference, tmp_path, start, wait_until, stored, slowly, how, workers
):
    run = start(
        "run",
        campaign,
        "-o",
        tmp_path,
        "--workers",
        workers,
        program=slowly,
        start_new_session=True,
    )
    wait_until(lambda: stored(tmp_path))
    children = psutil.Process(run.pid).children(recursive=True)
    os.killpg(run.pid, getattr(signal, how))
    _, errors = run.communicate()
    assert len(stored(tmp_path)) < 6
    if how == "SIGINT":
        assert run.returncode == 130
        assert "same command" in errors and "Traceback" not in errors
    wait_until(lambda: not any(c.is_running() and c.status() != "zombie" for c in children))
    assert_resumes(campaign, tmp_path, reference, stored)


@pytest.fixture
def full_at(monkeypatch):
    """What limits a new process's files to a size. Python would keep its bytecode cut short."""
    import resource

    def limit(size):
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))

    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    return lambda size: lambda: limit(size)


def test_a_full_disk_loses_nothing(campaign, reference, tmp_path, start, stored, full_at):
    limit = full_at(150_000)  # blocks fit, results.nc does not
    run = start("run", campaign, "-o", tmp_path, "--workers", 1, preexec_fn=limit)
    _, errors = run.communicate()
    assert run.returncode == 2
    assert "cannot be written" in errors and "Traceback" not in errors
    assert [path.name for path in tmp_path.iterdir()] == [".beamtrack"]
    assert_resumes(campaign, tmp_path, reference, stored)


def test_a_full_disk_under_the_calibration_file_is_a_message(tmp_path, start, full_at):
    rough, file = tmp_path / "rough.h5", tmp_path / "calibration.h5"
    simulate_campaign("paper", rough, snapshots=4, subcarriers=32)
    run = start("calibrate", rough, "-o", file, "--workers", 1, preexec_fn=full_at(1500))
    _, errors = run.communicate()
    assert run.returncode == 2 and not file.exists()
    assert "cannot be written" in errors and "Traceback" not in errors


def test_a_second_run_is_refused_and_a_killed_worker_replaced(
    campaign, reference, tmp_path, start, wait_until, stored, slowly
):
    (tmp_path / "h5py.py").write_text("raise SystemExit('a script of the user')")
    run = start("run", campaign, "-o", tmp_path, "--workers", 2, program=slowly, cwd=tmp_path)
    wait_until(lambda: stored(tmp_path))
    run.send_signal(signal.SIGSTOP)
    family = [psutil.Process(run.pid), *psutil.Process(run.pid).children(recursive=True)]
    ports = [c for process in family for c in process.net_connections() if c.status == "LISTEN"]
    assert {port.laddr.ip for port in ports} == {"127.0.0.1"}
    with pytest.raises(InputError, match="in use by another run"):
        run_campaign(campaign, tmp_path)
    next(process for process in family[1:] if process.net_connections()).kill()
    run.send_signal(signal.SIGCONT)
    run.communicate()
    assert run.returncode == 0
    xr.testing.assert_equal(open_results(tmp_path), reference)


# Runs on one LocalCluster, each in a fork. The victim dies when a stage's first task is done.
KILLS = """
import os, pickle, signal, sys, time
from distributed import Client
from beamtrack.workflows import run_campaign
from beamtrack.workflows.stages import stretches
from beamtrack.workflows.execution.engine import Engine

campaign, folder, address, victim, *stages = sys.argv[1:]
stretches.STRETCH, stretches.OVERLAP = 110, 32
security = pickle.loads(bytes.fromhex(input()))
stage, stream, now = Engine.stage, Engine.stream, [None]

def named(engine, name, *counts):
    now[0] = name
    return stage(engine, name, *counts)

def deadly(engine, *arguments, **options):
    for finished in stream(engine, *arguments, **options):
        yield finished
        if now[0] in doomed:
            doomed.remove(now[0])
            print(now[0], flush=True)
            while len(workers := client.run(os.getpid, on_error="ignore")) < 2:
                time.sleep(0.1)
            os.kill(os.getpid() if victim == "run" else min(workers.values()), signal.SIGKILL)

Engine.stage, Engine.stream = named, deadly
for doomed in [[name] for name in stages] + [[]] if victim == "run" else [stages]:
    if os.fork() == 0:
        with Client(address, security=security) as client:
            run_campaign(campaign, folder, client=client)
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.wait()[1]), flush=True)
"""


def test_killing_the_run_or_a_worker_in_each_stage_changes_no_byte(
    campaign, tmp_path, start, short_stretches, monkeypatch
):
    stages, script = ["Calibrating", "Estimating", "Locating", "Writing"], tmp_path / "kills.py"
    script.write_text(KILLS)
    run_campaign(campaign, tmp_path / "calm", workers=1)
    expected = {"run": [*(w for s in stages for w in (s, "-9")), "0"], "worker": [*stages, "0"]}
    monkeypatch.setitem(local._start, "method", "forkserver later")  # restarts are then cheap
    with local.local_client(2) as client:
        for victim, told in expected.items():
            arguments = campaign, tmp_path / victim, client.scheduler.address, victim, *stages
            run = start(script, *arguments, program=[sys.executable], stdin=subprocess.PIPE)
            said, errors = run.communicate(pickle.dumps(client.security).hex())
            assert said.split() == told, errors
            for name in RESULT_FILES:
                calm = (tmp_path / "calm" / name).read_bytes()
                assert (tmp_path / victim / name).read_bytes() == calm, name
