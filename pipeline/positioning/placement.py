"""Hand what positioning has found back to the paths, which learn their side of a panel from it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..dtypes import SPEED_OF_LIGHT, FloatArray
from ..links import Link, campaign_times
from ..paths.mirroring import Placement
from ..paths.table import PathTable
from .results import Localization


def placements(
    links: Sequence[Link], tables: Sequence[PathTable], found: Localization
) -> list[Placement]:
    """Each link's part of what `locate_links` has `found` for these links and tables."""
    placed, edges = [], np.cumsum([0, *(len(table.value) for table in tables)])
    for index, rows in enumerate(campaign_times(links)[1]):
        link, table, paths = links[index], tables[index], slice(*edges[index : index + 2])
        station, position = link.station, found.smoothed.position[rows]
        if found.stations is not None and station.rotation is not None:
            turn = found.stations.rotation[index] @ found.stations.declared_rotation[index].T
            station = replace(station, rotation=turn @ station.rotation)
        ends = link.poses.tx_position[table.snapshot], position[table.snapshot]
        bounce = np.nan if found.fixes.bounce_point is None else found.fixes.bounce_point[paths]
        corner = np.where(found.fixes.kind[paths, None] == "direct", ends[0], bounce)
        length = sum(np.linalg.norm(corner - end, axis=1) for end in ends)
        placed.append(
            Placement(
                link=replace(link, station=station),
                position=position,
                position_variance=np.einsum("sii->s", found.smoothed.covariance[rows]) / 3,
                clock_offset=_by_snapshot(table, SPEED_OF_LIGHT * table.column("delay") - length),
                track=found.track[paths],
                corner=corner,
            )
        )
    return placed


def _by_snapshot(table: PathTable, excess: FloatArray) -> FloatArray:
    """The mean of each snapshot's finite values, interpolated where it has none; else zeros."""
    known = np.isfinite(excess)
    snapshots, owner, counts = np.unique(
        table.snapshot[known], return_inverse=True, return_counts=True
    )
    if not len(snapshots):
        return np.zeros(len(table.count))
    means = np.bincount(owner, excess[known]) / counts
    return np.interp(np.arange(len(table.count)), snapshots, means)
