"""Clusters of paths by the multipath component distance, and their lives along a link."""

from typing import Any

import numpy as np

from ..dtypes import BoolArray, FloatArray, IntArray
from ..numerics.jit import kernel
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
    root = np.arange(len(rows))  # each cluster's first path, handed on until all neighbours agree
    while np.diff(root[pairs], axis=0).any():
        np.minimum.at(root, pairs.ravel(), root[pairs[::-1]].ravel())
    cluster[rows] = np.unique(root, return_inverse=True)[1]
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


class Follower:
    """Follows each link's clusters and its stationarity through consecutive snapshots."""

    def __init__(self, tracks: int, links: int) -> None:
        # Each track's last cluster, the last stationary region that began with it, and its share
        # of the powers there, which have unit norm.
        self._tracks = np.full(tracks, -1), np.full(tracks, -1), np.zeros(tracks)
        self._counts = np.zeros(1 + links, np.int64)  # of all clusters, and of each link's regions
        self._time = np.full(links, np.nan)

    def follow(
        self, link: int, time: FloatArray, paths: dict[str, Any]
    ) -> tuple[IntArray, dict[str, FloatArray]]:
        """Go on through snapshots whose `paths` have a `row`, `track`, `cluster` and `power`.

        Returns:
            The lasting number of each of those clusters, and each snapshot's `time_step`,
            `new_clusters` and `new_region`.
        """
        order, cluster = np.lexsort((-paths["power"], paths["row"])), paths["cluster"]
        order = order[cluster[order] >= 0]
        edges = np.searchsorted(paths["row"][order], np.arange(len(time) + 1))
        lasting, events = np.full(cluster.max(initial=-1) + 1, -1), np.full((2, len(time)), np.nan)
        ranked = paths["track"][order], cluster[order], paths["power"][order]
        _follow(edges, *ranked, *self._tracks, self._counts, link, lasting, events)
        time = np.append(self._time[link], time)
        step, self._time[link] = np.diff(time), time[-1]
        step[step < 0] = np.nan
        return lasting, {"time_step": step, "new_clusters": events[0], "new_region": events[1]}


@kernel
def _follow(
    edges: IntArray, track: IntArray, group: IntArray, power: FloatArray,
    last: IntArray, region: IntArray, share: FloatArray, counts: IntArray,
    link: int, lasting: IntArray, events: FloatArray,
) -> None:  # fmt: skip
    """Each snapshot's paths lie between two `edges`, the strongest first.

    A cluster takes the number that its strongest track last had, unless a stronger path has taken
    it; else its next track's; else a new one.
    """
    for snapshot in range(len(edges) - 1):
        own = range(edges[snapshot], edges[snapshot + 1])
        norm, alike, before = 0.0, 0.0, counts[0]
        for path in own:
            free = lasting[group[path]] < 0
            for other in own:
                free &= lasting[group[other]] != last[track[path]]
            if free:
                lasting[group[path]] = last[track[path]]
            norm += power[path] ** 2
            if region[track[path]] == counts[1 + link]:
                alike += power[path] * share[track[path]]
        changed = alike < STATIONARY * norm**0.5
        if len(own) and counts[1 + link]:  # a link's first snapshot has nothing to differ from
            events[0, snapshot], events[1, snapshot] = 0, changed
        counts[1 + link] += changed
        for path in own:
            if lasting[group[path]] < 0:
                lasting[group[path]] = counts[0]
                counts[0] += 1
            last[track[path]] = lasting[group[path]]
            if changed:
                region[track[path]], share[track[path]] = counts[1 + link], power[path] / norm**0.5
        events[0, snapshot] += counts[0] - before
