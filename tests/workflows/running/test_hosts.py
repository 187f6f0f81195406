"""A scheduler and two workers on hosts of their own: network namespaces with no way out."""

import os
import shutil
import subprocess
import sys

import pytest
from distributed import Security

from beamtrack.io.results.files import RESULT_FILES
from beamtrack.workflows import run_campaign

HEAD, WORKERS = "192.0.2.1", ("192.0.2.2", "192.0.2.3")  # a range that is kept for examples

# The command, on three stretches and with every function sent as a large one is. When the `stage`
# stores its first piece, the second worker's link goes down.
CLIENT = """
import subprocess, sys
from beamtrack.workflows.cli import main
from beamtrack.workflows.execution import cluster, store
from beamtrack.workflows.stages import stretches

stretches.STRETCH, stretches.OVERLAP, cluster.INLINE_BYTES = 110, 32, 0
save, stage = store.Store.save, sys.argv.pop(1)

def saving(self, key, packed):
    save(self, key, packed)
    if self.folder.name == "blocks":
        print(type(packed).__name__)
    if self.folder.name == stage:
        subprocess.run(["ip", "link", "set", "to1", "down"], check=True)

store.Store.save = saving
main()
"""


def ip(*arguments):
    subprocess.run(["ip", *" ".join(arguments).split()], check=True, capture_output=True)


@pytest.fixture
def hosts():
    """The namespaces of the head, whose bridge has the ports `to0` and `to1`, and the workers'."""
    if sys.platform != "linux" or os.geteuid() or not shutil.which("ip"):
        pytest.skip("needs Linux, root and iproute2")
    head, *workers = names = [f"beamtrack-{os.getpid()}-{n}" for n in range(3)]
    try:
        try:
            for name in names:
                ip("netns add", name)
                ip("-n", name, "link set lo up")
            ip("-n", head, "link add hub up type bridge")
        except subprocess.CalledProcessError as error:
            pytest.skip(f"cannot make network namespaces: {error.stderr.decode()}")
        ip("-n", head, f"address add {HEAD}/24 dev hub")
        for n, (name, address) in enumerate(zip(workers, WORKERS, strict=True)):
            ip("-n", head, f"link add to{n} up master hub type veth peer name wire netns", name)
            ip("-n", name, f"address add {address}/24 dev wire")
            ip("-n", name, "link set wire up")
        yield names
    finally:
        for name in names:
            subprocess.run(["ip", "netns", "delete", name], capture_output=True, check=False)


@pytest.mark.parametrize(("stage", "pieces"), [("blocks", "PieceFile"), ("calibration", "bytes")])
def test_a_cut_link_changes_no_byte(
    campaign, tmp_path, hosts, start, wait_until, short_stretches, monkeypatch, stage, pieces
):
    """With `bytes`, the workers do not see the results folder."""
    keys, out, log = Security.temporary(), tmp_path / "out", tmp_path / "scheduler.log"
    files = {"CA_FILE": keys.tls_ca_file}
    for role in ("CLIENT", "SCHEDULER", "WORKER"):
        files |= {f"{role}__CERT": keys.tls_client_cert, f"{role}__KEY": keys.tls_client_key}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
        monkeypatch.setenv(f"DASK_DISTRIBUTED__COMM__TLS__{name}", str(tmp_path / name))
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION", "True")
    for name in ("TCP", "CONNECT"):  # Dask's 30 s would only make the test longer
        variable = f"DASK_DISTRIBUTED__COMM__TIMEOUTS__{name}"
        monkeypatch.setenv(variable, os.environ.get(variable, "11s"))

    def on(host, *arguments, hidden=None, **options):
        hiding = ["sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"', hidden] if hidden else []
        program = ["ip", "netns", "exec", host, *hiding, sys.executable, "-P"]
        return start(*arguments, program=program, cwd=tmp_path, **options)

    out.mkdir()
    address, pageless = (
        f"tls://{HEAD}:8786",
        ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    )
    with log.open("w") as file:
        on(hosts[0], "-m", "dask", "scheduler", "--host", address, *pageless, stderr=file)
    wait_until(lambda: "Scheduler at" in log.read_text())
    for host, own in zip(hosts[1:], WORKERS, strict=True):
        worker = "-m", "dask", "worker", address, "--host", own, "--nthreads", 1, "--no-nanny"
        hidden = out if pieces == "bytes" else None
        on(host, *worker, *pageless, hidden=hidden, stderr=subprocess.DEVNULL)
    wait_until(lambda: log.read_text().count("Starting worker compute stream") == 2)
    run = on(hosts[0], "-c", CLIENT, stage, "run", campaign, "-o", out, "--scheduler", address)
    said, errors = run.communicate(timeout=600)
    assert run.returncode == 0 and said.startswith(pieces), errors
    assert any("Remov" in line and WORKERS[1] in line for line in log.read_text().splitlines())
    run_campaign(campaign, tmp_path / "calm", workers=1)
    for name in RESULT_FILES:
        assert (out / name).read_bytes() == (tmp_path / "calm" / name).read_bytes(), name
