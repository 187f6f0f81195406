"""Tasks on a Dask cluster, whose workers may come late, die, or never return."""

import io
import json
import math
import os
import pickle
import queue
import sys
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import cloudpickle
import numpy as np
from tqdm import tqdm

from beamtrack.pipeline.errors import InputError

from .preflight import check_workers, other_release, release
from .store import OUTBOX, PieceFile
from .threads import keep_heap, one_thread

if TYPE_CHECKING:
    from distributed import Client

CONNECT_SECONDS = 15
FIRST_WORKER_SECONDS = 3600  # a batch queue can be slow
NO_WORKER_SECONDS = 300  # once the last one has left: a nanny or an adaptive cluster needs less
WAIT_VARIABLE = "BEAMTRACK_WORKER_WAIT"  # seconds, in place of both
POLL_SECONDS, SENDING_TRIES = 2.0, 4
TASKS_PER_THREAD = 3  # submitted at a time, so the graph is as small for any campaign
BACKLOG = 64  # but at least this many light ones: an adaptive cluster grows by what is waiting
INLINE_BYTES = 1 << 16  # a larger function, as with a measured pattern, goes to each worker once


def stream_on(
    workers: "Workers",
    function: Callable[[Any], Any],
    numbered: Iterator[tuple[int, Any]],
    heavy: bool,
) -> Iterator[tuple[int, Any]]:
    """Each item's index and result: as they finish or, if they are `heavy`, in order."""
    from distributed import KilledWorker

    name = getattr(getattr(function, "func", function), "__name__", "task").strip("_<>")
    pending: dict[Any, int] = {}
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    client, patience = workers.client, POLL_SECONDS
    try:
        with _sent_once(client, function) as sent:
            while True:
                threads = max(workers.threads(), 1)
                window = threads + 1 if heavy else max(TASKS_PER_THREAD * threads, BACKLOG)
                for index, item in islice(numbered, max(window - len(pending), 0)):
                    key = f"beamtrack_{name}-{uuid.uuid4().hex}"
                    # As an array of bytes it travels beside the message: Dask neither copies nor
                    # searches it, and the scheduler does not open it.
                    payload = np.frombuffer(workers.pickled(item), np.uint8)
                    with warnings.catch_warnings():  # the window bounds what is under way
                        warnings.filterwarnings("ignore", "Sending large graph")
                        future = client.submit(
                            _call, release(), workers.outbox, sent, payload, key=key
                        )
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
                workers.threads()  # one that has just joined is checked before its result counts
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


class Workers:
    """Watches a cluster: checks the workers that join, and gives up if it has none for too long.

    Args:
        files: What each must be able to read; None for our own local workers, which need no check.
        outbox: A folder beside the stores. While all workers find it, they read and write the
            stores' pieces themselves, and only the names pass through the client.
    """

    def __init__(self, client: "Client", files: Sequence[Path] | None, outbox: Path | None) -> None:
        self.outbox = outbox
        self.client, self._files, self._threads = client, files, dict[str, int]()
        self._counted, self._deadline, self._seconds = -math.inf, math.inf, FIRST_WORKER_SECONDS

    def threads(self) -> int:
        """Of all workers, as counted now and then."""
        if (now := time.monotonic()) - self._counted > POLL_SECONDS or not self._threads:
            before, self._threads, self._counted = self._threads, self.client.nthreads(), now
            if self._files is not None and (new := list(self._threads.keys() - before)):
                shared = check_workers(self.client, self._files, self.outbox, new)
                self.outbox = self.outbox if shared else None
        seconds = _wait_seconds(self._seconds)
        if self._threads:
            self._deadline, self._seconds = math.inf, NO_WORKER_SECONDS
        elif self._deadline == math.inf:
            self._deadline = now + seconds
            tqdm.write(f"The cluster has no worker: waiting up to {seconds:g} s...", sys.stderr)
        elif now > self._deadline:
            raise InputError(
                f"the cluster has had no worker for {seconds:g} s, as after a job's wall time: "
                f"start some and give the same command, or raise {WAIT_VARIABLE}; "
                "finished work is kept"
            )
        return sum(self._threads.values())

    def pickled(self, item: object) -> memoryview:
        """A task's item, with the bytes of those pieces that the workers cannot read."""

        def piece(file: PieceFile) -> Any:
            shared = self._threads and self.outbox and self.outbox.parents[1] in file.path.parents
            return (PieceFile, (file.path,)) if shared else (bytes, (file.path.read_bytes(),))

        class Pickler(cloudpickle.Pickler):
            dispatch_table = cloudpickle.Pickler.dispatch_table.new_child({PieceFile: piece})

        Pickler(stream := io.BytesIO()).dump(item)
        return stream.getbuffer()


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

    payload, name = cloudpickle.dumps(function), f"beamtrack-{uuid.uuid4().hex}"
    if len(payload) <= INLINE_BYTES:
        yield payload
        return
    for tries in reversed(range(SENDING_TRIES)):
        try:
            client.register_plugin(Holder(payload), name=name)
            break
        except OSError:  # a worker is cut off, and the scheduler is about to drop it
            if not tries:
                raise
    try:
        yield name
    finally:
        with suppress(OSError, ValueError, KeyError):  # the scheduler or a worker is gone
            client.unregister_worker_plugin(name)


def _call(expected: str, outbox: Path | None, sent: bytes | str, item: Any) -> Any:
    """Run a task, unless this worker, which may have joined late, has other code."""
    from distributed import get_worker

    if release() != expected:
        raise InputError(other_release("a worker", release(), expected))
    if isinstance(sent, str):
        sent = vars(get_worker().plugins[sent])["payload"]
    keep_heap()
    token = OUTBOX.set(outbox)
    try:
        with one_thread():
            return _function(sent)(pickle.loads(item))
    finally:
        OUTBOX.reset(token)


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
