import subprocess
import sys
import time

import pytest

from beamtrack.workflows import run_campaign, simulate_campaign

COMMAND = [sys.executable, "-P", "-c", "from beamtrack.workflows.cli import program; program()"]


@pytest.fixture(scope="session")
def campaign(tmp_path_factory):
    """Five blocks of small snapshots."""
    path = tmp_path_factory.mktemp("campaign") / "campaign.h5"
    simulate_campaign("paper", path, snapshots=320, subcarriers=32, snr=10)
    return path


@pytest.fixture(scope="session")
def reference(campaign):
    return run_campaign(campaign, workers=1)


@pytest.fixture
def short_stretches(monkeypatch):
    """The campaign is then a long one: three stretches, and tables written in pieces."""
    monkeypatch.setattr("beamtrack.workflows.stages.stretches.STRETCH", 110)
    monkeypatch.setattr("beamtrack.workflows.stages.stretches.OVERLAP", 32)
    monkeypatch.setattr("beamtrack.io.results.files.ROWS_AT_ONCE", 100)


@pytest.fixture
def start():
    """Starts processes, by default of the command line, and ends those that are left."""
    started = []

    def launch(*arguments, program=COMMAND, **options):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, **options}
        started.append(subprocess.Popen([*program, *map(str, arguments)], **options))
        return started[-1]

    yield launch
    for process in started:
        with process:
            process.kill()


@pytest.fixture
def wait_until():
    def wait(condition):
        deadline = time.monotonic() + 120
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.01)

    return wait


@pytest.fixture
def stored():
    """The finished blocks of a results folder, with the times at which they were written."""
    return lambda folder: {
        path.name: path.stat().st_mtime_ns for path in folder.glob(".beamtrack/blocks/*.piece")
    }
