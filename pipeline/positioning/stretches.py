"""Cut a campaign into stretches of snapshots, which are the tasks of positioning."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..dtypes import FloatArray, IntArray
from ..links import Link
from ..paths.table import PATH_FIELDS, PathTable
from .ragged import expand

CORE = 512  # snapshots that a window answers for; fixed, so that no result depends on the workers
PATHS = 16_000  # that a core has at most, and fewer beyond a dozen stations, to bound its memory
MARGIN = 64  # snapshots beyond those that it solves too, for the map and the motion at its edges


@dataclass(frozen=True, eq=False, kw_only=True)
class Stretch:
    """Some snapshots of a campaign, or all of them.

    Attributes:
        time: s, (snapshot,).
        links: Each cut to the snapshots that it sounded here.
        tables: Their paths.
        snapshots: For each link, which of the stretch's snapshots those are.
    """

    time: FloatArray
    links: Sequence[Link]
    tables: Sequence[PathTable]
    snapshots: Sequence[IntArray]

    @property
    def path_snapshot(self) -> IntArray:
        """The snapshot of each path of the tables, one after the other."""
        return np.concatenate(
            [own[table.snapshot] for own, table in zip(self.snapshots, self.tables, strict=True)]
        )

    @property
    def first_paths(self) -> IntArray:
        """Where each link's paths begin among those, and where the last one's end."""
        return np.cumsum([0, *(len(table.value) for table in self.tables)])

    def take(self, chosen: IntArray) -> "Stretch":
        """The given snapshots, in that order."""
        soundings = self._soundings(chosen)
        return Stretch(
            time=self.time[chosen],
            links=[link.take(rows) for link, (rows, _) in zip(self.links, soundings, strict=True)],
            tables=[
                _take(table, rows) for table, (rows, _) in zip(self.tables, soundings, strict=True)
            ],
            snapshots=[places for _, places in soundings],
        )

    def path_rows(self, chosen: IntArray) -> IntArray:
        """Where the paths of `take(chosen)` stand among those of this stretch."""
        parts = zip(self.first_paths, self.tables, self._soundings(chosen), strict=False)
        return np.concatenate(
            [start + expand(table.offset, rows)[1] for start, table, (rows, _) in parts]
        )

    def _soundings(self, chosen: IntArray) -> list[tuple[IntArray, IntArray]]:
        """For each link, its rows among the `chosen` snapshots and their places there."""
        place, found = np.full(len(self.time), -1), []
        place[chosen] = np.arange(len(chosen))
        for own in self.snapshots:
            rows = np.flatnonzero(place[own] >= 0)
            rows = rows[np.argsort(place[own[rows]])]
            found.append((rows, place[own[rows]]))
        return found


def plan_windows(time: FloatArray, paths: int) -> list[tuple[IntArray, slice]]:
    """Each window's snapshots in the order of time, and which of them are its core."""
    order, count = (
        np.argsort(time, kind="stable"),
        max(round(len(time) / CORE), -(-paths // PATHS), 1),
    )
    margin = min(MARGIN, max(len(time) // count // 4, 1))
    edges = (len(time) * np.arange(count + 1) // count).tolist()
    starts = [max(start - margin, 0) for start in edges]
    return [
        (order[first : stop + margin], slice(start - first, stop - first))
        for first, start, stop in zip(starts, edges, edges[1:], strict=False)
    ]


def as_downlink(table: PathTable, link: Link, *, joint: bool = False) -> PathTable:
    """The table as if the station transmitted; only if `joint` does it keep its correlations."""
    if not link.uplink:
        return table
    swap, packed = np.r_[2, 3, 0, 1, 4 : table.layout.size], [np.zeros(0, np.float32)]
    if joint and table.correlation is not None:
        for snapshot, count in enumerate(table.count):
            order = (len(swap) * np.arange(count)[:, None] + swap).ravel()
            matrix, upper = np.zeros((len(order),) * 2, np.float32), np.triu_indices(len(order), 1)
            matrix[upper] = table.correlation[
                slice(*table.correlation_offset[snapshot : snapshot + 2])
            ]
            packed.append((matrix + matrix.T)[order[upper[0]], order[upper[1]]])
    return replace(
        table,
        value=table.value[:, swap],
        std=table.std[:, swap],
        cosine=table.cosine[:, swap[:4]],
        cosine_std=table.cosine_std[:, swap[:4]],
        mirror=None if table.mirror is None else table.mirror[::-1],
        correlation=np.concatenate(packed) if joint and table.correlation is not None else None,
    )


def _take(table: PathTable, snapshots: IntArray) -> PathTable:
    if len(snapshots) and (np.diff(snapshots) == 1).all():
        return table.between(int(snapshots[0]), int(snapshots[-1]) + 1)
    rows, correlation = expand(table.offset, snapshots)[1], table.correlation
    if correlation is not None:
        edges = table.correlation_offset
        correlation = np.concatenate(
            [correlation[:0], *(correlation[edges[k] : edges[k + 1]] for k in snapshots)]
        )
    return replace(
        table,
        count=table.count[snapshots],
        status=table.status[snapshots],
        correlation=correlation,
        quality={name: values[snapshots] for name, values in table.quality.items()},
        curvatures={name: values[rows] for name, values in table.curvatures.items()},
        **{name: getattr(table, name)[rows] for name in PATH_FIELDS},
    )
