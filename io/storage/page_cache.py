"""Long files pass through the system's cache without staying there.

A long run writes gigabytes that it reads once or never. Kept, they push all else out of the cache,
and on a virtual machine a page that was never used can cost ten times as much as one used again.
"""

import math
import os
from collections import deque
from contextlib import suppress
from pathlib import Path

KEPT_BYTES = 8 << 20  # a short run's files stay under this, and are read again at once


class Passage:
    """One stream of reads and writes, whose pages are given back as it goes on."""

    def __init__(self) -> None:
        self._recent: deque[Path] = deque(maxlen=3)
        self._bytes = 0.0

    def passed(self, path: Path, size: int = 0) -> None:
        """Note that `path` was used, and `size` bytes were added to the stream."""
        self._bytes += size
        if self._bytes > KEPT_BYTES:
            self._recent.append(path)
            # The first advice only starts to write what is new; a later one finds it written.
            for recent in set(self._recent):
                _give_back(recent)

    def close(self) -> None:
        """From now on the files are cached as any other."""
        self._bytes = -math.inf


def _give_back(path: Path) -> None:
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError), path.open("rb", buffering=0) as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
