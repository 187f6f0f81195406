"""Tasks on a Dask cluster, whose workers may come late, die, or never return."""

import json
import os
import pickle
import queue
import sys
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from tqdm import tqdm

from beamtrack.pipeline.errors import InputError

from .preflight import other_release, release
from .threads import keep_heap, one_thread

if TYPE_CHECKING:
    from distributed import Client

CONNECT_SECONDS = 15
FIRST_WORKER_SECONDS = 3600  # a batch queue can be slow
NO_WORKER_SECONDS = 300  # once the last one has left: a nanny or an adaptive cluster needs less
WAIT_VARIABLE = "BEAMTRACK_WORKER_WAIT"  # seconds, in place of both
POLL_SECONDS = 2.0
TASKS_PER_THREAD = 3  # submitted at a time, so the graph is as small for any campaign
BACKLOG = 64  # but at least this many light ones: an adaptive cluster grows by what is waiting
INLINE_BYTES = 1 << 16  # a larger function, as with a measured pattern, goes to each worker once


def stream_on(
    client: "Client",
    function: Callable[[Any], Any],
    numbered: Iterator[tuple[int, Any]],
    heavy: bool,
) -> Iterator[tuple[int, Any]]:
    """Each item's index and result: as they finish or, if they are `heavy`, in order."""
    from distributed import KilledWorker

    name = getattr(getattr(function, "func", function), "__name__", "task").strip("_<>")
    pending: dict[Any, int] = {}
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    workers, patience = _Workers(client), POLL_SECONDS
    try:
        with _sent_once(client, function) as sent:
            while True:
                threads = max(workers.threads(), 1)
                window = threads + 1 if heavy else max(TASKS_PER_THREAD * threads, BACKLOG)
                for index, item in islice(numbered, max(window - len(pending), 0)):
                    key = f"beamtrack_{name}-{uuid.uuid4().hex}"
                    # As an array it travels beside the message, and is neither copied nor searched.
                    payload = np.frombuffer(_pickled(item), np.uint8)
                    with warnings.catch_warnings():  # the window bounds what is under way
                        warnings.filterwarnings("ignore", "Sending large graph")
                        future = client.submit(_call, release(), sent, payload, key=key)
                    future.add_done_callback(finished.put)
                    pending[future] = index
                if not pending:
                    return
                future = next(iter(pending))
                if not future.done():
                    try:
                        other = finished.get(timeout=POLL_SECONDS)
                    except queue.Empty:
                        continue
                    if heavy or other not in pending:
                        continue
                    future = other
                try:  # a result is lost with its worker, and then takes another one
                    result = future.result(timeout=patience)
                except TimeoutError:
                    if future.status == "error":
                        raise
                    if future.status == "finished" and workers.threads():
                        patience *= 4  # it is there, but slow to fetch
                    continue
                index = pending.pop(future)
                future.release()
                yield index, result
    except (KilledWorker, CancelledError, OSError) as error:
        if isinstance(error, OSError) and any(future.status == "error" for future in pending):
            raise  # a task's own
        raise InputError(
            f"the cluster lost a task for good ({error}): see that its scheduler runs and its "
            "workers have memory, then give the same command; finished work is kept"
        ) from error
    finally:
        for future in pending:
            future.release()


@contextmanager
def first_worker(client: "Client") -> Iterator[None]:
    """Wait for a worker, and keep it meanwhile. An adaptive cluster starts one only for a task."""
    if client.nthreads():
        yield
        return
    seconds = _wait_seconds(FIRST_WORKER_SECONDS)
    print(f"Waiting up to {seconds:g} s for the cluster's first worker...", file=sys.stderr)
    demand = client.submit(int, key=f"beamtrack_demand-{uuid.uuid4().hex}")
    try:
        try:
            demand.result(timeout=seconds)
        except (TimeoutError, CancelledError) as error:
            raise InputError("the cluster has no workers: start some, and run again") from error
        yield
    finally:
        demand.release()


class _Workers:
    """Counts a cluster's threads now and then, and gives up when it has had none for too long."""

    def __init__(self, client: "Client") -> None:
        self._client, self._threads = client, 0
        self._counted, self._deadline = -float("inf"), float("inf")

    def threads(self) -> int:
        if (now := time.monotonic()) - self._counted < POLL_SECONDS:
            return self._threads
        self._threads, self._counted = sum(self._client.nthreads().values()), now
        seconds = _wait_seconds(NO_WORKER_SECONDS)
        if self._threads:
            self._deadline = float("inf")
        elif self._deadline == float("inf"):
            self._deadline = now + seconds
            tqdm.write(f"No worker is left: waiting up to {seconds:g} s for one...", sys.stderr)
        elif now > self._deadline:
            raise InputError(
                f"the cluster has had no worker for {seconds:g} s, as after a job's wall time: "
                f"start some and give the same command, or raise {WAIT_VARIABLE}; "
                "finished work is kept"
            )
        return self._threads


def _wait_seconds(default: float) -> float:
    try:
        return float(os.environ.get(WAIT_VARIABLE, default))
    except ValueError:
        raise InputError(f"{WAIT_VARIABLE} must be a number of seconds") from None


@contextmanager
def _sent_once(client: "Client", function: object) -> Iterator[bytes | str]:
    """The pickled function, or the name of a plugin that holds it on every worker, new ones too."""
    from distributed import WorkerPlugin

    class Holder(WorkerPlugin):  # local, so that it travels as code and needs no beamtrack
        def __init__(self, payload: bytes) -> None:
            self.payload = payload

    payload, name = _pickled(function), f"beamtrack-{uuid.uuid4().hex}"
    if len(payload) <= INLINE_BYTES:
        yield payload
        return
    client.register_plugin(Holder(payload), name=name)
    try:
        yield name
    finally:
        with suppress(OSError, ValueError, KeyError):  # the scheduler or a worker is gone
            client.unregister_worker_plugin(name)


def _pickled(value: object) -> bytes:
    """As bytes, a task's arguments are neither searched by Dask nor opened by the scheduler."""
    import cloudpickle

    return cloudpickle.dumps(value)


def _call(expected: str, sent: bytes | str, item: Any) -> Any:
    """Run a task, unless this worker, which may have joined late, has other code."""
    from distributed import get_worker

    if release() != expected:
        raise InputError(other_release("a worker", release(), expected))
    if isinstance(sent, str):
        sent = vars(get_worker().plugins[sent])["payload"]
    keep_heap()
    with one_thread():
        return _function(sent)(pickle.loads(item))


@lru_cache(maxsize=2)
def _function(payload: bytes) -> Callable[[Any], Any]:
    return pickle.loads(payload)


def connect(scheduler: str) -> "Client":
    """A client of the scheduler at this address, or in this scheduler file."""
    from distributed import Client

    is_file = Path(scheduler).is_file()
    if not is_file and not scheduler.rpartition(":")[2].isdigit():
        raise InputError(
            f"the scheduler {scheduler} is neither a file nor an address: give the scheduler file "
            "that `dask scheduler` wrote, or tls://HOST:PORT"
        )
    try:
        address = json.loads(Path(scheduler).read_text())["address"] if is_file else scheduler
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"the scheduler {scheduler} cannot be reached ({error}): start it, or check its "
            "address and your credentials (docs/running.md)"
        ) from error
