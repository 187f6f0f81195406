"""Snapshots from all over a link, named so that a task can read them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from beamtrack.io.reading.containers.part import Part
from beamtrack.io.reading.containers.streaming import stream_pieces
from beamtrack.io.results.timeline import even_range
from beamtrack.pipeline.dtypes import ComplexArray, IntArray
from beamtrack.pipeline.errors import InputError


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
            even = even_range(own)
            spans = [even] if even else [range(row, row + 1) for row in own]
            pieces += [(parts[index], span) for span in spans]
        return cls(tuple(pieces))

    def __len__(self) -> int:
        return sum(len(rows) for _, rows in self.pieces)

    def snapshots(self) -> Iterator[ComplexArray]:
        """NaN for one that cannot be read, which estimation will report."""
        for each in stream_pieces(self.pieces):
            part = self.pieces[0][0]
            yield np.full(part.shape, np.nan, part.dtype) if isinstance(each, InputError) else each


def spread_rows(rows: range | IntArray, count: int) -> IntArray:
    """At most `count` of them, evenly spaced, so that a file is read in one stride."""
    count = min(int(count), len(rows))
    step = max(len(rows) // max(count, 1), 1)
    if len(rows) > 1.2 * step * count:
        step += 1
    first = (len(rows) - 1 - step * min(count - 1, (len(rows) - 1) // step)) // 2
    return np.array(rows[first::step][:count], np.int64)


def reordered_parts(parts: tuple[Part, ...], order: IntArray | None) -> tuple[Part, ...]:
    """Readers that give the subcarriers in this `order`."""
    if order is None:
        return parts
    reordered = []
    for part in parts:
        kept, factor = part.conversion.subcarriers, part.conversion.factor
        conversion = replace(
            part.conversion,
            subcarriers=order if kept is None else kept[order],
            factor=factor[order] if factor is not None and factor.size > 1 else factor,
        )
        reordered.append(replace(part, conversion=conversion))
    return tuple(reordered)
