"""Look at a recording that is being written: which snapshots have arrived, and which are whole."""

import time
from bisect import bisect
from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np

from beamtrack.io.reading.arrivals import Arrivals
from beamtrack.io.reading.config.toml_file import LayoutLike
from beamtrack.io.reading.containers.files import Source
from beamtrack.io.reading.recording import Recording, open_links
from beamtrack.io.reading.stations import resolve_source
from beamtrack.io.results.timeline import Timeline
from beamtrack.pipeline.dtypes import IntArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.notes import Note
from beamtrack.pipeline.settings import Settings, require

from .run import Job
from .stages.sampling import Sample

GRACE_SECONDS = 1.0  # for which a snapshot waits for its values, its pose and its other stations
LAST_TRIES = 10  # at the end, to catch a writer between two snapshots


class Watch:
    """A growing campaign.

    Attributes:
        arrived: How many of the chosen snapshots were there at the last look.
    """

    def __init__(
        self, source: Source, layout: LayoutLike | None, snapshots: slice, settings: Settings
    ) -> None:
        bounds = snapshots.start or 0, snapshots.stop or 0, (snapshots.step or 1) - 1
        require(min(bounds) >= 0, "snapshots", snapshots, "counted from the start, when following")
        resolve_source(source, layout)  # a faulty TOML file will not mend itself
        self._source, self._layout, self._snapshots = source, layout, snapshots
        self._settings, self._files, self._error = settings, Arrivals(), list[Note]()
        self.arrived = self._length = 0
        self._seen: deque[tuple[float, int]] = deque()  # when so many had arrived
        self._changed = self._opened = self._looked = time.monotonic()

    def look(self) -> tuple[Job | None, int]:
        """The campaign, if it can be read now, and how many of its snapshots are ready."""
        now = self._looked = time.monotonic()
        try:
            recordings, whole = self._open(stamps=())
        except InputError as error:
            self._error = [waiting(error)] * (now - self._opened > self._files.patience)
            return None, 0
        self._error, self._opened = [], now
        # Blank rows that were there from the start are room for snapshots to come.
        grown, self._length = 0 < self._length != len(whole), len(whole)
        self._changed = now if grown else self._changed
        if not range(len(whole))[self._snapshots]:
            return None, 0
        job = Job.of(recordings, whole, self._snapshots, self._settings)
        reached = list(map(_whole_rows, recordings, job.chosen, job.timeline.rows))
        arrived = len(job.timeline) if grown else max(self.arrived, *reached)
        if arrived < self.arrived:
            self._seen.clear()
        if arrived != self.arrived:
            self._seen.append((now, arrived))
            self._changed, self.arrived = now, arrived
        overdue = (count for seen, count in self._seen if now - seen > GRACE_SECONDS)
        return job, max(min(reached), max(overdue, default=0))

    def waited(self, done: int) -> float:
        """For how many seconds the snapshot after so many has been there."""
        while self._seen and self._seen[0][1] <= done:
            self._seen.popleft()
        return time.monotonic() - self._seen[0][0] if self._seen else 0.0

    def idle_seconds(self) -> float:
        """From when a snapshot last arrived, or a half-written file grew, to the last look."""
        grew = (failure.since for failure in self._files.failures.values())
        return self._looked - max([self._changed, *grew])

    def notes(self) -> list[Note]:
        """Why the campaign, or some of its files, cannot be read."""
        return self._error or [
            Note(f"Not all snapshots can be used: {cause}.", f"unreadable/{path}")
            for path, cause in self._files.given_up().items()
        ]

    def last_job(self) -> Job:
        """All snapshots that are there at the end."""
        for tries in reversed(range(LAST_TRIES)):
            self._files.conclude()
            try:
                (first, *others), whole = self._open(growing=True)
                if not self._files.failures or tries < LAST_TRIES - 2:
                    break
            except InputError:
                if not tries:
                    raise
            time.sleep(GRACE_SECONDS / LAST_TRIES)
        self._error = []
        first = replace(first, notes=(*first.notes, *self.notes()))
        return Job.of([first, *others], whole, self._snapshots, self._settings)

    def _open(self, **allowed: Any) -> tuple[list[Recording], Timeline]:
        """The files that can be read, whose parts are `allowed` to change while they are."""
        self._files.unread.clear()
        while True:
            unread = len(self._files.unread)
            try:
                found = open_links(self._source, self._layout, self._files)
                break
            except FileNotFoundError as error:
                raise InputError(f"{error.filename} is gone: put it back") from None
            except InputError:
                if len(self._files.unread) == unread:  # or else again, without that file
                    raise
        recordings = [
            replace(each, parts=tuple(replace(part, **allowed) for part in each.parts))
            for each in found
        ]
        links, truths = [r.link for r in found], [r.true_position for r in found]
        return recordings, Timeline.from_links(links, truths)


def waiting(error: Exception) -> Note:
    """The note for an error after which the run goes on trying."""
    return Note(f"The run is waiting, and tries again as the recording goes on: {error}.")


def _whole_rows(recording: Recording, chosen: range | IntArray, rows: IntArray) -> int:
    """The campaign's rows up to this link's last snapshot that has its values and its pose."""
    rotation = recording.link.mobile.rotation

    def blank(row: int) -> bool:
        (snapshot,) = Sample.of(recording.parts, np.array([row])).snapshots()
        posed = rotation is None or np.isfinite(rotation[row]).all()
        return not (posed and np.nan_to_num(snapshot).any())

    count = bisect(chosen, False, key=blank) if len(chosen) and blank(chosen[-1]) else len(chosen)
    return int(rows[count - 1]) + 1 if count else 0
