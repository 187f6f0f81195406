"""Dask workers on this machine."""

import logging
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from distributed import Client

LOOPBACK = "127.0.0.1"
# Dask's web pages ask for no credentials, and show logs and tasks: no server of ours has any.
NO_PAGES: dict[str, Any] = {f"distributed.{n}.http.routes": [] for n in ("scheduler", "worker")}
WORKER_MODULES = ["distributed", "beamtrack.workflows.run"]

# About what starting workers costs, s, by how they start; less work is done without them.
START_SECONDS = {"forkserver": 2.5, "forkserver later": 3.5, "spawn": 5.0}

_start = {"method": "spawn"}


def expect_workers(*, surely: bool) -> None:
    """Have one process import the workers' modules, so that workers are quick copies of it.

    If they are `surely` needed it does so now, beside the caller's own imports, which should
    follow. It changes the whole program's fork server, so it is for commands, not library calls.
    """
    if sys.platform == "linux" and len(os.sched_getaffinity(0)) > 1:
        _start["method"] = "forkserver later"
        if surely:
            _start_fork_server()


def _start_fork_server() -> None:
    from multiprocessing import forkserver

    earlier, _start["method"] = os.environ.copy(), "spawn"
    os.environ["PYTHONSAFEPATH"] = "1"  # the user's scripts in this folder are not our modules
    try:
        with _interrupt_deferred(), suppress(OSError):  # as when TMPDIR cannot hold a socket
            forkserver.set_forkserver_preload(WORKER_MODULES)
            forkserver.ensure_running()
            _start["method"] = "forkserver"
    finally:
        del os.environ["PYTHONSAFEPATH"]
        os.environ.update(earlier)


def start_seconds() -> float:
    """About what starting workers costs now."""
    return START_SECONDS[_start["method"]]


@contextmanager
def local_client(workers: int) -> Iterator["Client"]:
    """Worker processes on this machine, on its loopback interface.

    A scheduler runs any client's code, and other users reach loopback too. So every connection
    needs a TLS certificate that is made for this cluster, and ends with it.
    """
    if _start["method"] == "forkserver later":
        _start_fork_server()
    import dask
    from distributed import Client, LocalCluster

    quiet = {  # nobody watches a dashboard, and its bookkeeping would take cores from the work
        "distributed.worker.profile.enabled": False,
        "distributed.admin.tick.limit": "1h",
        "distributed.admin.tick.interval": "500ms",
        "distributed.admin.system-monitor.interval": "10s",
        "distributed.admin.system-monitor.gil.enabled": False,
        "distributed.scheduler.work-stealing-interval": "1s",
    }
    starting = {"distributed.worker.multiprocessing-method": _start["method"]}
    with _main_hidden(), dask.config.set(quiet | starting | NO_PAGES), ExitStack() as stack:
        with _interrupt_deferred():
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host=LOOPBACK,
                security=True,
                scheduler_port=0,
                dashboard_address=f"{LOOPBACK}:0",
                worker_dashboard_address=f"{LOOPBACK}:0",
                scheduler_kwargs={"dashboard": False},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(cluster)
        yield stack.enter_context(Client(cluster, set_as_default=False))


@contextmanager
def _interrupt_deferred() -> Iterator[None]:
    """Workers started in here never see Ctrl-C, so that we alone end them, and quietly."""
    if sys.platform == "win32":
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # it would lift the mask when it starts
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


@contextmanager
def _main_hidden() -> Iterator[None]:
    """Keep new processes from running the caller's script again, as they would without a guard."""
    main = vars(sys.modules["__main__"])
    saved: dict[str, Any] = {
        name: main.pop(name) for name in ("__file__", "__spec__") if name in main
    }
    main["__spec__"] = None
    try:
        yield
    finally:
        main.update(saved)
