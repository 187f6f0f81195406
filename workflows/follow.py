"""Follow a recording while it is written.

A quick loop estimates the new snapshots and locates them among their last predecessors. Beside it,
now and then, the ordinary run takes all snapshots so far: that renews the calibration and the
report, and leaves the stores ready for the final results.
"""

import re
import signal
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from tqdm import tqdm

from beamtrack.io.reading.config.toml_file import LayoutLike
from beamtrack.io.reading.containers.files import Source
from beamtrack.io.reading.floor_plan import with_walls
from beamtrack.io.reading.formats.hdf5 import UNFINISHED
from beamtrack.io.results.columns import joined
from beamtrack.io.results.dataset import assemble, run_attributes
from beamtrack.io.results.files import ROWS_AT_ONCE
from beamtrack.io.results.selection import aligned
from beamtrack.io.results.summary import warnings
from beamtrack.io.results.tables import csv_text, table_columns
from beamtrack.io.storage.ownership import GrowingFile
from beamtrack.pipeline.calibration.results import Calibration
from beamtrack.pipeline.notes import Note, as_notes
from beamtrack.pipeline.settings import Settings, require

from .execution.engine import Engine
from .execution.store import Store, digest
from .run import Job, PathLike, configured_settings
from .stages.estimates import Memory, stepped_ports
from .stages.sampling import SETTLED
from .stages.stored_paths import Estimates
from .stages.writing import Folders, held_folders, scratch_folder
from .watching import Watch, waiting

if TYPE_CHECKING:
    from distributed import Client

POLL_SECONDS = 0.05
FEWEST_AT_ONCE, MOST_AT_ONCE = 64, 2048  # of the snapshots that wait: this bounds the memory
# The predecessors that new snapshots are located with: as many as fit into these seconds.
FEWEST_BEFORE, MOST_BEFORE, LOCATING_SECONDS = 32, 256, 0.6
REST = 2.0  # after an ordinary run, so many times its length pass before the next
LATE_SECONDS = 10.0  # a longer wait gets a note, which is repeated this often
QUIET_SECONDS = 60.0  # a cause that was absent for so long is news again
FEWEST_TOLD = 8  # snapshots; with fewer, shapes are ambiguous that soon will not be
PROVISIONAL = Note("These results are provisional, as the recording goes on: load them again.")


def follow_campaign(
    source: Source,
    output: PathLike | None = None,
    *,
    idle: float | None = None,
    notify: Callable[[str], object] | None = None,
    settings: Settings | None = None,
    layout: LayoutLike | None = None,
    snapshots: slice | None = None,
    workers: int | None = None,
    scheduler: PathLike | None = None,
    client: "Client | None" = None,
    progress: bool = False,
) -> Generator[xr.Dataset, None, None]:
    """Provisional results for the snapshots as they arrive, and last those of `run_campaign`.

    A provisional Dataset has the attributes `behind`, the number of snapshots that still wait, and
    `warnings`. Ctrl-C ends the following, and a second one the final run.

    Args:
        source: A growing file, or a folder or glob of arriving ones. It need not exist yet.
        output: As for `run_campaign`, like the arguments after `notify`. It also gets live.csv.
        idle: End after so many seconds without new data.
        notify: Is given each note as its cause appears.
    """
    require(idle is None or idle >= 0, "idle", idle, "0 or more seconds")
    settings = with_walls(settings or configured_settings(layout, source))
    watch = Watch(source, layout, snapshots or slice(None), settings)
    engine = Engine(workers, scheduler, client)
    with held_folders(output) as folders, engine.working_in(folders.work):
        live = _Live(engine, folders, notify or (lambda _: None))
        bar = tqdm(desc="Following", unit=" snapshots", disable=not progress)
        with _interrupt_noted() as interrupted, live.running(), bar:
            while not interrupted.is_set():
                start, results = time.monotonic(), live.step(watch)
                bar.total, bar.n = watch.arrived, live.done
                bar.set_postfix_str(f"{watch.arrived - live.done} behind")
                if results is not None:
                    yield results
                else:  # a look at many files takes no more than a third of the time
                    time.sleep(min(max(POLL_SECONDS, 2 * (time.monotonic() - start)), 1))
                if idle is not None and watch.idle_seconds() > idle:
                    break
        job, engine.progress = watch.last_job(), progress
        results = job.results(job.calibrations(engine, folders), engine, folders)
        live.append(results, live.done)
    yield results


class _Live:
    """The provisional results.

    Attributes:
        done: How many snapshots have theirs.
    """

    def __init__(self, engine: Engine, folders: Folders, notify: Callable[[str], object]) -> None:
        self._engine, self._folders, self._notify = engine, folders, notify
        self._file, self._names = GrowingFile(folders.work / "live.csv"), list[str]()
        self._blocks = Store(folders.work, "blocks")
        self._earlier, self._told = set(self._blocks.names()), dict[str, float]()
        self._before, self._sounders, self._calibrations = MOST_BEFORE, "", list[Calibration]()
        self.done = self._reported = self._learned = 0
        self._memory, self._rested, self._ports = Memory(), 0.0, dict[str, str]()
        self._run: Future[tuple[list[Calibration], Memory, list[Note]]] | None = None

    @contextmanager
    def running(self) -> Iterator[None]:
        """The time in which ordinary runs may go on in the background."""
        with scratch_folder() as self._scratch, ThreadPoolExecutor(1) as self._background:
            try:
                yield
            finally:
                self._drop_run()

    def step(self, watch: Watch) -> xr.Dataset | None:
        """Look at the recording, and give the results of what is new, if there is any."""
        job, ready = watch.look()
        self._tell(watch.notes())
        if job is None:
            return None
        sounders = digest([(each.name, each.sounder) for each in job.recordings])
        if sounders != self._sounders or watch.arrived < self.done:  # a new station, or recording
            self._drop_run()
            self.done = self.done if watch.arrived >= self.done else 0
            self._sounders, self._learned, self._memory = sounders, 0, Memory()
        results = None
        try:
            if ready > self.done:
                self.append(found := self._provisional(job, ready), 0)
                results = found
            self._report(job, ready)
        except (ArithmeticError, LookupError, ValueError) as error:  # the final run may not meet it
            self._tell([waiting(error)])
        behind, waited = watch.arrived - self.done, watch.waited(self.done)
        if behind and waited > LATE_SECONDS:
            text = (
                f"The run is {behind} snapshots and {waited:.0f} s behind the recording. None is "
                "lost; to keep up, give more --workers, or leave some out, as with --snapshots ::2."
            )
            self._tell([Note(text, f"other/behind {time.monotonic() // LATE_SECONDS}")])
        return None if results is None else results.assign_attrs(behind=behind)

    def append(self, results: xr.Dataset, first: int) -> None:
        """Add the snapshots from the `first` on to live.csv."""
        if not self.done:
            self._file.begin(csv_text(header := table_columns(results, "trajectory", slice(0))))
            self._names = list(header)
        for start in range(first, results.sizes["snapshot"], ROWS_AT_ONCE):
            columns = table_columns(results, "trajectory", slice(start, start + ROWS_AT_ONCE))
            absent = np.full(len(columns["snapshot"]), np.nan)
            self._file.append(csv_text({n: columns.get(n, absent) for n in self._names}, False))
            self.done += len(absent)

    def _provisional(self, job: Job, ready: int) -> xr.Dataset:
        """Of the next snapshots that are `ready`."""
        engine, settings = self._engine, job.settings
        # What few snapshots teach holds for few more, and erring hardware is then slow to estimate.
        if 2 * self._learned <= min(ready, SETTLED):
            self._drop_run()
            self._calibrations = job.first(ready).calibrations(engine, self._folders)
            self._learned = ready
        at_once = min(max(self.done, FEWEST_AT_ONCE), MOST_AT_ONCE)
        job, calibrations = job.first(min(ready, self.done + at_once)), self._calibrations
        estimates = job.estimates(calibrations, engine, self._folders.work, self._memory)
        start, first = time.monotonic(), max(self.done - self._before, 0)
        timeline, taken = job.timeline.select(range(first, len(job.timeline)))
        tables = [[estimates.table(link, np.asarray(rows, int))] for link, rows in enumerate(taken)]
        recent = Estimates.from_tables(self._scratch, tables)
        job = replace(job, timeline=timeline)
        located, rate = job.located(calibrations, recent, engine, self._scratch)
        formats = [own[0].format for own in recent.blocks]
        notes = job.notes(calibrations, estimates), located.notes
        ports = stepped_ports(estimates, job.recordings)
        if ports != self._ports:  # a further port is news
            self._told = {k: v for k, v in self._told.items() if not k.startswith("mended/")}
        attributes = run_attributes(timeline.links, formats, settings, *notes) | ports
        self._ports = ports
        results = assemble(joined([*located.pieces(), located.columns, rate]), attributes)
        recent.store.keep_only(())
        affordable = len(timeline) * LOCATING_SECONDS / (time.monotonic() - start)
        self._before = int(np.clip(affordable, FEWEST_BEFORE, MOST_BEFORE))
        self._tell(said := warnings(results))
        results.attrs["warnings"] = "\n".join(said)
        return aligned(results.isel(snapshot=slice(self.done - first, None)))

    def _report(self, job: Job, ready: int) -> None:
        """Take over what the last ordinary run found, and start the next when it is due."""
        if self._run is not None and self._run.done():
            run, self._run = self._run, None
            self._calibrations, memory, notes = run.result()
            self._memory.blocks.update(memory.blocks)
            self._memory.begun.update(memory.begun)
            self._tell(notes, again=False)
        due = self._reported < self.done and time.monotonic() > self._rested
        if due and self._run is None and self._learned:
            # The blocks that longer ones or a new calibration have replaced would fill the disk.
            self._blocks.keep_only(self._earlier | {b.key for b in self._memory.blocks.values()})
            memory, self._reported = Memory(dict(self._memory.blocks)), self.done
            jobs = job.first(max(ready, self.done)), job.first(self.done)
            self._run = self._background.submit(self._ordinary_run, *jobs, memory)

    def _ordinary_run(
        self, arrived: Job, done: Job, memory: Memory
    ) -> tuple[list[Calibration], Memory, list[Note]]:
        start, engine, folders = time.monotonic(), self._engine, self._folders
        try:
            calibrations = self._calibrations
            if len(arrived.timeline) >= SETTLED:
                calibrations = arrived.calibrations(engine, folders)
            marked = [replace(each, notes=(*each.notes, PROVISIONAL)) for each in calibrations]
            with done.results(marked, engine, folders, memory) as results:
                return calibrations, memory, warnings(results)
        finally:
            self._rested = time.monotonic() + max(REST * (time.monotonic() - start), 1)

    def _drop_run(self) -> None:
        if self._run is not None:
            self._engine.cancelled = True
            self._run.exception()
        self._run, self._reported, self._engine.cancelled = None, 0, False

    def _tell(self, notes: Iterable[str], *, again: bool = True) -> None:
        """Pass on the notes whose causes are new, or if `again` have come back."""
        now = time.monotonic()
        for note in as_notes(n for n in notes if n != PROVISIONAL and UNFINISHED not in n):
            if note.cause == "assumed" and self.done < FEWEST_TOLD:
                continue
            # A plain sentence is its own cause, whatever it has counted so far.
            plain = note.cause in ("other", "assumed")
            cause = re.sub(r"[\d.,]+", "", note) if plain else note.cause
            if cause not in self._told or (again and now - self._told[cause] > QUIET_SECONDS):
                self._notify(str(note))
            self._told[cause] = now


@contextmanager
def _interrupt_noted() -> Iterator[threading.Event]:
    """The first Ctrl-C only sets the event, so that no step is left half done."""
    interrupted = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield interrupted
        return

    def note(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        interrupted.set()

    earlier = signal.signal(signal.SIGINT, note)
    try:
        yield interrupted
    finally:
        signal.signal(signal.SIGINT, earlier)
