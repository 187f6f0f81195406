"""Clusters of paths by the multipath component distance, and their lives along a link."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..dtypes import BoolArray, FloatArray, IntArray
from ..sounder.parameters import ANGLES
from .moments import SPREADS, STATISTICS, LinkPaths, grouped_sums, path_terms, statistics_of

DELAY_WEIGHT = 5.0  # zeta: a fifth of a snapshot's delays then weighs about as 35 degrees do
STATIONARY = 0.8  # the collinearity of two snapshots' powers down to which they count as alike


@np.errstate(all="ignore")
def cluster_paths(paths: LinkPaths, counted: BoolArray, reach: float) -> IntArray:
    """Each path's cluster, numbered through all snapshots; -1 for one that is not `counted`.

    Paths within `reach` of each other share a cluster (single linkage), by the multipath component
    distance of Steinbauer et al. (2002) and Czink et al. (2006).
    """
    table, rows = paths.table, np.flatnonzero(counted)
    owner, delay = table.snapshot[rows], paths.excess_delay(table.value)[rows]
    count, total, square = grouped_sums(delay ** np.c_[:3], owner, len(table.count))
    first, last = np.zeros((2, len(count)))  # the strongest path is at zero
    np.minimum.at(first, owner, delay)
    np.maximum.at(last, owner, delay)
    scale = DELAY_WEIGHT * np.sqrt(square / count - (total / count) ** 2) / (last - first) ** 2
    points = np.nan_to_num(np.c_[*paths.directions(table.value)[:, rows] / 2, delay * scale[owner]])
    near = [np.zeros((2, 0), int)]
    for lag in range(1, int(count.max(initial=0))):
        one = np.flatnonzero(owner[lag:] == owner[:-lag])
        gap = points[one + lag] - points[one]
        near.append(one[np.vecdot(gap, gap) <= reach**2] + np.c_[[0, lag]])
    pairs, cluster = np.hstack(near), np.full(len(counted), -1)
    graph = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (len(rows),) * 2)
    cluster[rows] = connected_components(graph, directed=False)[1]
    return cluster


@np.errstate(all="ignore")
def cluster_statistics(paths: LinkPaths, cluster: IntArray) -> dict[str, FloatArray]:
    """Columns with a row for each `cluster`, in the order of their numbers.

    They are its `snapshot`, its `power` and the `direct` path's part of that, its mean `delay`
    after the strongest path, its mean `ANGLES`, and the `SPREADS`, which one path alone lacks.
    """
    rows, table = np.flatnonzero(cluster >= 0), paths.table
    _, first, member, size = np.unique(cluster[rows], True, True, True)
    sums = grouped_sums(path_terms(paths, table.value)[:, rows], member, len(size))
    values, power = dict(zip(STATISTICS, statistics_of(sums), strict=True)), sums[0] + sums[1]
    columns = {"snapshot": table.snapshot[rows[first]], "power": power, "direct": sums[0]}
    columns |= {name: np.where(size > 1, values[name], np.nan) for name in SPREADS}
    angles = np.arctan2(sums[-7::2], sums[-8::2])
    return columns | {"delay": sums[3] / power} | dict(zip(ANGLES, angles, strict=True))


def cluster_means(clusters: dict[str, FloatArray], snapshots: int) -> dict[str, FloatArray]:
    """Each snapshot's number of `clusters`, and their spreads' means, weighted by power."""
    count = np.bincount(clusters["snapshot"], minlength=snapshots)
    columns = {"clusters": np.where(count > 0, count, np.nan)}
    for name in SPREADS:
        terms = clusters["power"] * [np.nan_to_num(clusters[name]), np.isfinite(clusters[name])]
        total, weight = grouped_sums(terms, clusters["snapshot"], snapshots)
        columns[f"cluster_{name}"] = total / np.where(weight > 0, weight, np.nan)
    return columns


@dataclass
class Follower:
    """Follows one link's clusters and its stationarity through consecutive snapshots.

    Attributes:
        numbers: For new clusters; all links share them.
        time: Of the last snapshot.
        last: The cluster in which each track was last seen.
        reference: The tracks' powers, of unit norm, where the present stationary region began.
    """

    numbers: Iterator[int]
    time: float = np.nan
    last: dict[int, int] = field(default_factory=dict)
    reference: dict[int, float] = field(default_factory=dict)

    def follow(
        self,
        time: FloatArray,
        count: IntArray,
        track: IntArray,
        cluster: IntArray,
        power: FloatArray,
    ) -> tuple[IntArray, dict[str, FloatArray]]:
        """Go on through snapshots with `count` paths each, which `cluster_paths` has grouped.

        Returns:
            The lasting number of each of those groups, and each snapshot's `time_step`,
            `new_clusters` and `new_region`.
        """
        owner = np.repeat(np.arange(len(count)), count)
        order = np.lexsort((-power, owner))
        order = order[cluster[order] >= 0]
        edges = np.searchsorted(owner[order], range(len(count) + 1)).tolist()
        tracks, clusters, powers = (values[order].tolist() for values in (track, cluster, power))
        lasting: dict[int, int] = {}
        events = np.full((len(count), 2), np.nan)
        for snapshot in np.unique(owner[order]):
            own, started = slice(*edges[snapshot : snapshot + 2]), bool(self.last)
            born = self._name(tracks[own], clusters[own], lasting)
            changed = self._changed(tracks[own], powers[own])
            events[snapshot] = (born, changed) if started else np.nan
        numbers = np.array([lasting[group] for group in range(len(lasting))], np.int64)
        step, self.time = np.diff(time, prepend=self.time), np.r_[self.time, time][-1]
        step[step < 0] = np.nan
        return numbers, {
            "time_step": step,
            "new_clusters": events[:, 0],
            "new_region": events[:, 1],
        }

    def _name(self, tracks: list[int], clusters: list[int], lasting: dict[int, int]) -> int:
        """Number one snapshot's clusters, given its paths, strongest first; count the new ones.

        A cluster takes the number that its strongest track last had, unless a stronger path has
        taken it; else its next track's; else a new one.
        """
        taken, born = {-1}, 0
        for track, cluster in zip(tracks, clusters, strict=True):
            if cluster not in lasting and self.last.get(track, -1) not in taken:
                lasting[cluster] = self.last[track]
                taken.add(self.last[track])
        for track, cluster in zip(tracks, clusters, strict=True):
            if cluster not in lasting:
                lasting[cluster], born = next(self.numbers), born + 1
            self.last[track] = lasting[cluster]
        return born

    def _changed(self, tracks: list[int], powers: list[float]) -> bool:
        """Whether a new stationary region begins with the snapshot that has these paths."""
        norm = math.hypot(*powers)
        shares = {track: power / norm for track, power in zip(tracks, powers, strict=True)}
        alike = sum(share * self.reference.get(track, 0) for track, share in shares.items())
        if alike < STATIONARY:
            self.reference = shares
        return alike < STATIONARY
