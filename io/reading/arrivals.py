"""The files of a campaign that is still being recorded: what was read, and what cannot be yet."""

import time
from collections.abc import Callable, Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from beamtrack.pipeline.errors import InputError

from .formats import file_stamp

Read = TypeVar("Read")

PATIENCE = 5.0  # s; a file that stays unreadable for so long is no longer being saved
TICK = 0.02  # s; a file that is written twice within this time may keep its stamp


class Failure(NamedTuple):
    """Why a file cannot be read, and `since` when, or since it last changed to this `stamp`."""

    cause: InputError
    stamp: object
    since: float


class Arrivals:
    """Reads a file again only when it has changed, and keeps it as it was while that fails.

    Attributes:
        failures: The readings that failed when they were last tried, by file and purpose.
        unread: The files that have just failed and were never readable. Clear it to try again.
        patience: How long later files wait for such a one, s.
    """

    def __init__(self) -> None:
        self.failures, self.unread = dict[tuple[Path, str], Failure](), set[Path]()
        self._known, self.patience = dict[tuple[Path, str], tuple[object, Any]](), PATIENCE

    def once(self, paths: Sequence[Path], purpose: str, read: Callable[[], Read]) -> Read:
        """What `read` gives for these files."""
        key, stamps, now = (paths[0], purpose), [*map(file_stamp, paths)], time.monotonic()
        before, value = self._known.get(key, (None, None))
        if stamps == before:
            return value
        fresh = abs(time.time() - paths[0].stat().st_mtime) < TICK
        try:
            value = read()
        except InputError as error:
            last = self.failures.get(key)
            lasting = last is not None and (before is not None or last.stamp == stamps)
            self.failures[key] = Failure(error, stamps, last.since if last and lasting else now)
            if before is None:
                self.unread.add(paths[0])
                raise
        else:
            self.failures.pop(key, None)
            self._known[key] = () if fresh else stamps, value
        return value

    def usable(self, files: tuple[Path, ...]) -> tuple[Path, ...]:
        """Those before the first that is half written, without those that have stayed so."""
        waiting = self.unread.difference(self.given_up())
        kept = [f for f in takewhile(lambda f: f not in waiting, files) if f not in self.unread]
        if not kept:
            raise next(each.cause for (path, _), each in self.failures.items() if path == files[0])
        return tuple(kept)

    def given_up(self) -> dict[Path, InputError]:
        """The files that have been unreadable for long, and why."""
        long_ago, failures = time.monotonic() - self.patience, self.failures.items()
        return {path: f.cause for (path, _), f in failures if f.since <= long_ago and path.exists()}

    def conclude(self) -> None:
        """Read every file once more, whatever its stamp, and wait for none."""
        self._known = {key: ((), value) for key, (_, value) in self._known.items()}
        self.failures, self.patience = {}, 0.0
