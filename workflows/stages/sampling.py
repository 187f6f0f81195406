"""Some of a link's snapshots, named so that a task can read them, and known by their values."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby

import numpy as np
from xxhash import xxh3_128

from beamtrack.io.campaign.recordings import ArrayPart
from beamtrack.io.reading.containers.part import Part
from beamtrack.io.reading.containers.streaming import stream_snapshots
from beamtrack.io.results.timeline import even_range
from beamtrack.pipeline.dtypes import ComplexArray, IntArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.sounder.reading import Reading

from ..execution.store import digest

# Calibration samples all of a short campaign, and leaves out under a ninth of a longer one. Leaving
# out a third gave a turning ring, whose last directions were then new, a ghost in every snapshot.
SETTLED, LEADING_BITS = 64, 4


@dataclass(frozen=True, eq=False)
class Sample:
    """Some of a link's snapshots: each file with its rows."""

    pieces: tuple[tuple[Part, range], ...]

    @classmethod
    def of(cls, parts: Sequence[Part], rows: IntArray) -> "Sample":
        """The `rows` of the whole link, ascending."""
        edges, pieces = np.cumsum([0, *(part.snapshots for part in parts)]), []
        owner = np.searchsorted(edges, rows, "right") - 1
        for index in np.unique(owner):
            own = rows[owner == index] - edges[index]
            runs = np.split(own, np.flatnonzero(np.diff(own) > 1) + 1)
            spans = [even] if (even := even_range(own)) else [range(r[0], r[-1] + 1) for r in runs]
            pieces += [(parts[index], span) for span in spans]
        return cls(tuple(pieces))

    def __len__(self) -> int:
        return sum(len(rows) for _, rows in self.pieces)

    def __reduce__(self) -> tuple[type, tuple[object]]:
        own = (
            (part.only(rows), range(len(rows))) if isinstance(part, ArrayPart) else (part, rows)
            for part, rows in self.pieces
        )
        return Sample, (tuple(own),)

    def snapshots(self, seen: "Content | None" = None) -> Iterator[ComplexArray]:
        """One by one, with NaN for one that cannot be read. Each is added to what was `seen`."""
        seen = seen or Content()
        for part, own in groupby(self.pieces, lambda piece: piece[0]):
            for each in stream_snapshots(part, *(rows for _, rows in own)):
                if isinstance(each, InputError):
                    seen.unreadable[str(each)] = None
                    each = np.full(part.shape, np.nan, part.dtype)
                seen.values.update(np.ascontiguousarray(each).data)
                yield each

    def content(self) -> str:
        """The name of the values that are there now."""
        for _ in self.snapshots(seen := Content()):
            pass
        return seen.name


class Content:
    """What was read: a 128-bit hash of the values, and why others could not be read."""

    def __init__(self) -> None:
        self.values, self.unreadable = xxh3_128(), dict[str, None]()

    @property
    def name(self) -> str:
        """Equal for equal values, whatever file or array they came from."""
        return digest([self.values.hexdigest(), self.unreadable])


@dataclass(eq=False)
class Sampler:
    """Gives samples of a link's `chosen` snapshots, and remembers the rows that were `taken`."""

    parts: tuple[Part, ...]
    chosen: range | IntArray
    taken: set[int] = field(default_factory=set)

    def sample(self, rows: IntArray) -> Sample:
        """These ascending rows."""
        self.taken.update(rows.tolist())
        return Sample.of(self.parts, rows)


def settled_rows(rows: range | IntArray) -> range | IntArray:
    """The first 64, 72, ..., 128, 144, ... of them: mostly the same after a few are appended."""
    step = 1 << (len(rows).bit_length() - LEADING_BITS) if len(rows) > SETTLED else 1
    return rows[: len(rows) // step * step]


def spread_rows(rows: range | IntArray, count: int) -> IntArray:
    """At most `count` of them, evenly spaced, so that a file is read in one stride."""
    count = min(int(count), len(rows))
    step = max(len(rows) // max(count, 1), 1)
    if len(rows) > 1.2 * step * count:
        step += 1
    first = (len(rows) - 1 - step * min(count - 1, (len(rows) - 1) // step)) // 2
    return np.array(rows[first::step][:count], np.int64)


def reread(parts: tuple[Part, ...], reading: Reading, ports: tuple[int, int]) -> tuple[Part, ...]:
    """Readers that undo what calibration has found."""
    if not reading.steps:
        return parts
    return tuple(
        replace(part, conversion=replace(part.conversion, reading=(reading, ports)))
        for part in parts
    )
