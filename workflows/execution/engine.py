"""Run independent tasks with Dask: in this process, on this machine's cores or on a cluster."""

import math
import multiprocessing
import os
import shutil
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from tqdm import tqdm

from beamtrack.io.storage.atomic import writing
from beamtrack.io.storage.ownership import PRIVATE
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.settings import require

from .cluster import Workers, connect, stream_on
from .local import local_client, start_seconds
from .threads import keep_heap, one_thread

if TYPE_CHECKING:
    from distributed import Client

__all__ = ["Engine", "one_thread"]

Item = TypeVar("Item")
Result = TypeVar("Result")


class Engine:
    """Where tasks run. Local workers start when there is enough work, and stop on leaving.

    Args:
        workers: Processes on this machine; None for all its cores.
        scheduler: Address or scheduler file of a running cluster.
        client: A `distributed.Client`, which is left open.
        files: What every worker of a cluster must be able to read.
        progress: Show a bar for each stage.

    Attributes:
        cancelled: While another thread has set it, a stage raises `CancelledError` after a task.
    """

    def __init__(
        self,
        workers: int | None = None,
        scheduler: str | os.PathLike[str] | None = None,
        client: "Client | None" = None,
        files: Iterable[Path] = (),
        progress: bool = False,
    ) -> None:
        require(workers is None or workers >= 1, "workers", workers, "at least 1")
        if sum(choice is not None for choice in (workers, scheduler, client)) > 1:
            raise InputError("workers, scheduler and client exclude each other: give one of them")
        if multiprocessing.current_process().daemon:  # as in a Pool: it may have no children
            workers = 1
        self._workers, self._scheduler, self._client = workers, scheduler, client
        self._files, self._stack, self.progress = tuple(files), ExitStack(), progress
        self._cluster: Workers | None = None
        self._outbox: Path | None = None
        self._task_bar: tqdm[Any] | None = None
        self._starting, self.cancelled = threading.Lock(), False

    def __enter__(self) -> "Engine":
        keep_heap()
        if self._scheduler is not None:
            self._client = self._stack.enter_context(connect(os.fspath(self._scheduler)))
        if self._client is not None:
            self._cluster = Workers(self._client, self._files, self._outbox)
        return self

    def working_in(self, folder: Path) -> "Engine":
        """Let the workers read and write the stores of this held folder, if they can."""
        private = folder.absolute() / PRIVATE
        shutil.rmtree(private / "outbox", ignore_errors=True)
        with writing(folder):
            (private / "outbox").mkdir(parents=True, exist_ok=True)
            # Its name is new, so a worker that finds it has this very folder.
            self._outbox = Path(tempfile.mkdtemp(dir=private / "outbox"))
        self._stack.callback(shutil.rmtree, private / "outbox", ignore_errors=True)
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.close()

    @contextmanager
    def stage(self, name: str, snapshots: int | None = None, done: int = 0) -> Iterator[Any]:
        """A bar with the stage and its time left.

        The caller advances it through its `snapshots`; without those it counts the stage's tasks.
        """
        label = f"{name} ({done} snapshots reused)" if done else name
        shown: dict[str, Any] = {"unit": " snapshots", "initial": done, "total": snapshots}
        if snapshots is None:  # a stage without tasks is brief, and its name is all there is to say
            shown = {"unit": " tasks", "bar_format": "{desc}", "leave": False}
        with tqdm(desc=label, disable=not self.progress, **shown) as bar:
            self._task_bar = bar if snapshots is None else None
            try:
                yield bar
            finally:
                self._task_bar = None

    @property
    def shares_folder(self) -> bool:
        """Whether tasks run on workers, and those can read the folder that we are `working_in`."""
        return bool(self._cluster and self._cluster.threads() and self._cluster.outbox)

    def local_workers(self) -> int:
        """Start workers on this machine now, if that is where tasks run, and count them."""
        from dask.system import CPU_COUNT

        wanted = self._workers or CPU_COUNT
        if self._cluster is not None or wanted == 1:
            return 0
        self._start(wanted)
        return wanted

    def _start(self, workers: int) -> None:
        with self._starting:
            if self._cluster is None:
                self._cluster = Workers(
                    self._stack.enter_context(local_client(workers)), None, self._outbox
                )

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """`function` of each item, in order."""
        items = list(items)
        results = dict(self.stream(function, items, len(items)))
        return [results[index] for index in range(len(items))]

    def stream(
        self,
        function: Callable[[Item], Result],
        items: Iterable[Item],
        count: int,
        *,
        heavy: bool = False,
    ) -> Iterator[tuple[int, Result]]:
        """Each item's index and result as it finishes.

        Args:
            function: What all tasks share, such as the sounder, belongs in here: it is sent once.
            items: They are drawn only as workers become free.
            count: How many there are.
            heavy: Items or results are large: few are under way at a time, and they keep order.
        """
        bar, numbered = self._task_bar, enumerate(items)
        if bar is not None and count:
            bar.total, bar.bar_format = (bar.total or 0) + count, None
        for finished in self._stream(function, numbered, count, heavy):
            if bar is not None:
                bar.update()
            yield finished
            if self.cancelled:
                raise CancelledError

    def _stream(
        self,
        function: Callable[[Item], Result],
        numbered: Iterator[tuple[int, Item]],
        count: int,
        heavy: bool,
    ) -> Iterator[tuple[int, Result]]:
        """Tasks run here until their pace shows that workers would repay their start."""
        from beamtrack.pipeline.numerics.jit import loading_seconds

        seconds: list[float] = []
        while self._cluster is None and count > 0:
            if (wanted := self._workers_wanted(count, min(seconds[-2:], default=0))) > 1:
                self._start(wanted)
                break
            index, item = next(numbered)
            with one_thread(), loading_seconds() as loading:
                start = time.perf_counter()
                result = function(item)
            seconds.append(time.perf_counter() - start - sum(loading))
            count -= 1
            yield index, result
        if self._cluster is not None and count > 0:
            yield from stream_on(self._cluster, function, numbered, heavy)

    def _workers_wanted(self, count: int, seconds: float) -> int:
        """For so many tasks of this length; 1 is this process."""
        if self._workers:
            return min(self._workers, count)
        if count * seconds < start_seconds():
            return 1
        from dask.system import CPU_COUNT

        wanted = min(CPU_COUNT, count)
        rounds = math.ceil(count / wanted)
        return wanted if seconds * (count - rounds) > start_seconds() else 1
