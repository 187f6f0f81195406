"""Run independent tasks with Dask: in this process, on this machine's cores or on a cluster."""

import json
import os
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from functools import cache
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.settings import require

from .local import local_client, start_seconds
from .preflight import check_workers, checked_call, release

if TYPE_CHECKING:
    from distributed import Client

Item = TypeVar("Item")
Result = TypeVar("Result")

CONNECT_SECONDS = 15
MANY_TASKS = 32  # so many are worth workers at any likely pace
TASKS_PER_THREAD = 3  # submitted at a time, so the graph is as small for any campaign


class Engine:
    """Where tasks run. Local workers start when there is enough work, and stop on leaving.

    Args:
        workers: Processes on this machine; None for all its cores.
        scheduler: Address or scheduler file of a running cluster.
        client: A `distributed.Client`, which is left open.
        files: What every worker of a cluster must be able to read.
    """

    def __init__(
        self,
        workers: int | None = None,
        scheduler: str | os.PathLike[str] | None = None,
        client: "Client | None" = None,
        files: Iterable[Path] = (),
    ) -> None:
        require(workers is None or workers >= 1, "workers", workers, "at least 1")
        if sum(choice is not None for choice in (workers, scheduler, client)) > 1:
            raise InputError("workers, scheduler and client exclude each other: give one of them")
        self._workers, self._scheduler, self._client = workers, scheduler, client
        self._files, self._stack = tuple(files), ExitStack()

    def __enter__(self) -> "Engine":
        with ExitStack() as stack:
            if self._scheduler is not None:
                self._client = stack.enter_context(_connect(os.fspath(self._scheduler)))
            if self._client is not None:
                check_workers(self._client, self._files)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.close()

    def stream(
        self, function: Callable[[Item], Result], items: Iterable[Item], count: int
    ) -> Iterator[tuple[int, Result]]:
        """Each item's index and result as it finishes. `count` says how many items there are."""
        from dask.local import get_sync
        from dask.system import CPU_COUNT

        numbered = enumerate(items)
        workers = self._workers or CPU_COUNT
        times: list[float] = []
        while self._client is None and count > 0:
            wanted = min(workers, count)
            # The first task runs here and pays for loading code, so only the second tells the pace.
            saving = (
                times[-1] * (count - count / wanted)
                if len(times) > 1 or (times and count > MANY_TASKS)
                else 0
            )
            if wanted > 1 and (self._workers or saving > start_seconds()):
                self._client = self._stack.enter_context(local_client(wanted))
                break
            index, item = next(numbered)
            start, task = time.perf_counter(), _Task(function, item)
            result = get_sync({"task": (task,)}, "task")
            times.append(time.perf_counter() - start)
            count -= 1
            yield index, result
        if self._client is not None:
            yield from _stream_on(self._client, function, numbered)


def run_tasks(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    *,
    workers: int | None = None,
    scheduler: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
    label: str | None = None,
) -> list[Result]:
    """`function` of each item, in order, with a progress bar if there is a `label`."""
    items = list(items)
    with Engine(workers, scheduler, client) as engine:
        finished = engine.stream(function, items, len(items))
        results = dict(tqdm(finished, label, len(items), disable=label is None))
    return [results[index] for index in range(len(items))]


class _Task:
    """A call with BLAS on one thread: workers do not compete, and sums keep their order."""

    def __init__(self, function: Callable[[Any], Any], item: object) -> None:
        self.function, self.item = function, item

    def __call__(self) -> Any:
        with one_thread():
            return self.function(self.item)


_LOCK = threading.Lock()
_running: list[Any] = []


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold BLAS to one thread. Of the tasks that share a process, the last to end lets go."""
    with _setting_threads():
        _running.append(_thread_pools().limit(limits=1))
    try:
        yield
    finally:
        with _setting_threads():
            limit = _running.pop()
            if not _running:
                limit.restore_original_limits()


@contextmanager
def _setting_threads() -> Iterator[None]:
    """One thread at a time, but any: threadpoolctl 3.8 would heed only the first that asks."""

    def forget_thread() -> None:
        for library in _thread_pools().lib_controllers:
            if hasattr(library, "clear_controlling_thread"):
                library.clear_controlling_thread(force=True)

    with _LOCK:
        forget_thread()
        yield
        forget_thread()


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy loads a BLAS of its own)

    return ThreadpoolController()


def _stream_on(
    client: "Client", function: Callable[[Item], Result], numbered: Iterator[tuple[int, Item]]
) -> Iterator[tuple[int, Result]]:
    from distributed import KilledWorker, as_completed

    pending: dict[Any, int] = {}
    finished = as_completed(loop=client.loop)
    window, counted = 0, -float("inf")
    try:
        while True:
            if time.monotonic() - counted > 2:  # workers come and go
                window = TASKS_PER_THREAD * max(sum(client.nthreads().values()), 1)
                counted = time.monotonic()
            for index, item in islice(numbered, max(window - len(pending), 0)):
                key = f"beamtrack-{uuid.uuid4().hex}"
                future = client.submit(checked_call, release(), _Task(function, item), key=key)
                pending[future] = index
                finished.add(future)
            if not pending:
                return
            future = next(finished)
            yield pending.pop(future), future.result()
    except (KilledWorker, CancelledError, OSError) as error:
        raise InputError(
            f"the cluster lost a task for good ({error}): see that its scheduler runs and its "
            "workers have memory, then give the same command; finished blocks are kept"
        ) from error
    finally:
        for future in pending:
            future.release()


def _connect(scheduler: str) -> "Client":
    from distributed import Client

    is_file = Path(scheduler).is_file()
    if not is_file and not scheduler.rpartition(":")[2].isdigit():
        raise InputError(
            f"the scheduler {scheduler} is neither a file nor an address: give the scheduler file "
            "that `dask scheduler` wrote, or tcp://HOST:PORT"
        )
    try:
        address = json.loads(Path(scheduler).read_text())["address"] if is_file else scheduler
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"the scheduler {scheduler} cannot be reached ({error}): start it, or check its address"
        ) from error
