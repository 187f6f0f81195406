"""All statistics of a piece of a link: a task for each piece, and a small merge in their order."""

from dataclasses import dataclass

import numpy as np

from ..dtypes import FloatArray, IntArray
from ..settings import StatisticsSettings
from .clusters import Follower, cluster_paths, cluster_statistics
from .moments import SPREADS, LinkPaths, grouped_sums
from .snapshots import counted_paths, snapshot_statistics


@dataclass(frozen=True, eq=False)
class LinkStatistics:
    """What `link_statistics` finds.

    Attributes:
        snapshots: Columns with a row for each snapshot.
        clusters: Columns with a row for each cluster of each snapshot.
        cluster: Each path's row in `clusters`, or -1 if it does not count, (path,).
        power: (path,).
    """

    snapshots: dict[str, FloatArray]
    clusters: dict[str, FloatArray]
    cluster: IntArray
    power: FloatArray


@np.errstate(all="ignore")
def link_statistics(paths: LinkPaths, settings: StatisticsSettings) -> LinkStatistics:
    """Each snapshot's statistics and clusters. `los` is 1 or, where no path is direct, NaN."""
    counted, snapshots = counted_paths(paths, settings.dynamic_range_db), len(paths.table.count)
    cluster = cluster_paths(paths, counted, settings.cluster_distance)
    clusters = cluster_statistics(paths, cluster)
    columns = snapshot_statistics(paths, settings.dynamic_range_db)
    count = np.bincount(clusters["snapshot"], minlength=snapshots)
    columns["clusters"] = np.where(count > 0, count, np.nan)
    columns["los"] = np.where(paths.summed((paths.direct & counted)[None])[0] > 0, 1, np.nan)
    for name in SPREADS:
        terms = clusters["power"] * [np.nan_to_num(clusters[name]), np.isfinite(clusters[name])]
        columns[f"cluster_{name}"] = np.divide(
            *grouped_sums(terms, clusters["snapshot"], snapshots)
        )
    return LinkStatistics(columns, clusters, cluster, paths.table.power)


def follow_link(
    found: LinkStatistics, track: IntArray, follower: Follower, unused: int
) -> tuple[IntArray, dict[str, FloatArray]]:
    """Go on from where `follower` was left, given each path's `track`.

    Returns:
        The lasting number of each row of `found.clusters`, new ones from `unused` on; and each
        snapshot's `new_clusters` and `new_region`.
    """
    rows, snapshots = np.flatnonzero(found.cluster >= 0), len(found.snapshots["los"])
    owner = found.clusters["snapshot"][found.cluster[rows]]
    rows, edges = (
        rows[np.lexsort((-found.power[rows], owner))],
        np.searchsorted(owner, range(snapshots + 1)),
    )
    tracks, clusters, powers = (
        values[rows].tolist() for values in (track, found.cluster, found.power)
    )
    lasting: dict[int, int] = {}
    born, changed = np.full((2, snapshots), np.nan)
    for snapshot in np.unique(owner):
        own, started = slice(*edges[snapshot : snapshot + 2]), bool(follower.last)
        names = follower.named(tracks[own], clusters[own], unused)
        new, other = (
            max(max(names.values()) + 1 - unused, 0),
            follower.changed(tracks[own], powers[own]),
        )
        if started:
            born[snapshot], changed[snapshot] = new, other
        lasting |= names
        unused += new
    numbers = np.array([lasting[row] for row in range(len(lasting))], np.int64)
    return numbers, {"new_clusters": born, "new_region": changed}
