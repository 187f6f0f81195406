"""The snapshots of a run, and which links sounded each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from beamtrack.pipeline.dtypes import FloatArray, IntArray
from beamtrack.pipeline.links import Link, campaign_times


@dataclass(frozen=True, eq=False)
class Timeline:
    """All that is known of a campaign's snapshots, but for their channels and paths.

    Attributes:
        links: One for each station.
        rows: For each link, the row here of each of its snapshots.
        snapshot: Each row's number in the campaign, (snapshot,).
        time: s, (snapshot,).
        true_position: m, (snapshot, 3), or None.
    """

    links: tuple[Link, ...]
    rows: tuple[IntArray, ...]
    snapshot: IntArray
    time: FloatArray
    true_position: FloatArray | None = None

    @classmethod
    def from_links(
        cls, links: Sequence[Link], truths: Sequence[FloatArray | None] = ()
    ) -> "Timeline":
        """The snapshots of all `links`, with the true positions that any of them gives."""
        time, rows = campaign_times(links)
        truth = None
        for own, given in zip(rows, truths, strict=False):
            if given is not None:
                truth = np.full((len(time), 3), np.nan) if truth is None else truth
                truth[own] = np.where(np.isnan(truth[own]), given, truth[own])
        return cls(tuple(links), tuple(rows), np.arange(len(time)), time, truth)

    def numbered(self, numbers: Sequence[IntArray]) -> "Timeline":
        """With the numbers that each link gives its snapshots, unless each counts its own."""
        snapshot = self.snapshot.copy()
        for rows, own in zip(self.rows, numbers, strict=False):
            snapshot[rows] = own
        return replace(self, snapshot=snapshot) if (np.diff(snapshot) > 0).all() else self

    def __len__(self) -> int:
        return len(self.time)

    def select(self, chosen: range) -> tuple["Timeline", list[range | IntArray]]:
        """The ascending rows `chosen`, and which of each link's snapshots are among them."""
        start, stop, step = chosen.start, chosen.stop, chosen.step
        links, rows, taken = [], [], list[range | IntArray]()
        for link, own in zip(self.links, self.rows, strict=True):
            inside = np.flatnonzero((own >= start) & (own < stop))
            inside = inside[(own[inside] - start) % step == 0]
            even = even_range(inside)
            taken.append(inside if even is None else even)
            # A slice copies nothing, and so keeps a fixed pose as one row.
            links.append(link.take(inside if even is None else as_slice(even)))
            rows.append((own[inside] - start) // step)
        kept = as_slice(chosen)
        truth = None if self.true_position is None else self.true_position[kept]
        return Timeline(
            tuple(links), tuple(rows), self.snapshot[kept], self.time[kept], truth
        ), taken


def even_range(rows: IntArray) -> range | None:
    """Ascending `rows` as a range, if they are evenly spaced."""
    if len(rows) == 0:
        return range(0)
    steps = np.diff(rows)
    step = int(steps[0]) if len(steps) else 1
    return range(int(rows[0]), int(rows[-1]) + 1, step) if (steps == step).all() else None


def as_slice(rows: range) -> slice:
    """What indexes ascending `rows` without a copy."""
    return slice(rows.start, rows.stop, rows.step)
