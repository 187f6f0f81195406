"""Results piece by piece, as the statistics and the replays need them: with the poses as found."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr

from beamtrack.pipeline.dtypes import FloatArray, IntArray
from beamtrack.pipeline.links import Link
from beamtrack.pipeline.statistics.moments import LinkPaths

from .columns import ANGLES, AXES, Columns, covariances, rows_of, split, vectors
from .links import stored_table
from .timeline import Timeline

PIECE_PATHS = 4096  # a task takes a tenth of a second, and holds a few megabytes of correlations


class LinkPiece(NamedTuple):
    """One station's part of consecutive snapshots.

    Attributes:
        paths: With the rotations and the geometry.
        row: Each snapshot's row in the results.
        path: Each path's row in the results.
        track: Each path's track.
        ends: The positions of the transmitter and the receiver, (2, snapshot, 3).
        columns: The mobile's `x`, `y`, `z`, its `distance` and `distance_std`, whether this link
            helped to `locate` it, and the `time_step` and the `step` in m from the last snapshot.
    """

    paths: LinkPaths
    row: IntArray
    path: IntArray
    track: IntArray
    ends: FloatArray
    columns: Columns


def piece_rows(results: xr.Dataset) -> list[tuple[slice, slice]]:
    """The snapshots and the paths of each piece. They have about equally many paths."""
    first = np.r_[0, np.cumsum(results.variables["path_count"].values)]
    load = first[:-1] + np.arange(len(first) - 1)  # an empty snapshot weighs as a path does
    edges = [*np.unique(load // PIECE_PATHS, return_index=True)[1].tolist(), len(load)]
    return [(slice(a, b), slice(int(first[a]), int(first[b]))) for a, b in pairwise(edges)]


def link_piece(
    results: xr.Dataset, timeline: Timeline, station: int, rows: slice, paths: slice
) -> LinkPiece:
    """One station's part of one of the `piece_rows`."""
    table, link = stored_table(results, station, rows), timeline.links[station]
    own = slice(*np.searchsorted(timeline.rows[station], [rows.start, rows.stop]))
    row, path = timeline.rows[station][own] - rows.start, np.arange(paths.stop - paths.start)
    if "path_station" in results:
        path = path[rows_of(results.variables["path_station"], paths) == station]
    kind, track = (rows_of(results.variables[k], paths)[path] for k in ("kind", "path_track"))
    status, heading = (rows_of(results.variables[k], rows)[row] for k in ("status", "heading"))
    fixed, smooth = (vectors(results, prefix, rows=rows)[row] for prefix in ("", "smooth_"))
    place, covariance = (
        np.where(np.isnan(smooth), fixed, smooth),
        covariances(results, "smooth_", rows)[row],
    )
    covariance = np.where(
        np.isnan(smooth)[:, None], covariances(results, "", rows)[row], covariance
    )
    site, rotation = _poses(results, link.take(own), station, heading)
    order, offset = list(link.ends), place - site
    ends, distance = np.array([site, place])[order], np.linalg.norm(offset, axis=1)
    direct, bounce = kind == "direct", vectors(results, "bounce_", rows=paths)[path]
    towards = (
        np.where(direct[:, None], ends[::-1, table.snapshot], bounce) - ends[:, table.snapshot]
    )
    time_step = np.diff(link.time[own], prepend=link.time[own.start - 1] if own.start else np.nan)
    time_step[time_step < 0] = np.nan
    spread = np.sqrt(abs(np.einsum("si,sij,sj->s", offset, covariance, offset)))
    columns = split("", AXES, place, 0) | {
        "distance": distance,
        "distance_std": spread / np.where(distance > 0, distance, np.nan),
        "locate": (status == "ok") & (results.variables["station_status"].values[station] == "ok"),
        "time_step": time_step,
        "step": time_step * np.linalg.norm(vectors(results, "velocity_", rows=rows)[row], axis=1),
    }
    found = LinkPaths(table=table, rotation=rotation[order], direct=direct, towards=towards)
    return LinkPiece(found, rows.start + row, paths.start + path, track, ends, columns)


def _poses(
    results: xr.Dataset, link: Link, station: int, heading: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The station's positions, and its and the mobile's rotations; upright if none is recorded."""
    upright, nodes = np.tile(np.eye(3), (len(heading), 1, 1)), (link.station, link.mobile)
    fixed, moving = (upright if node.rotation is None else node.rotation for node in nodes)
    prefixes = "station_", "station_declared_"
    poses = np.array([vectors(results, p, (*AXES, *ANGLES))[station] for p in prefixes])
    poses[:, np.isnan(poses).any(0)] = 0
    found, declared = _about(2, poses[:, 3]) @ _about(1, poses[:, 4]) @ _about(0, poses[:, 5])
    turn = np.nan_to_num(heading - np.arctan2(moving[:, 1, 0], moving[:, 0, 0]))
    site = link.poses.tx_position + poses[0, :3] - poses[1, :3]
    return site, np.array([found @ declared.T @ fixed, _about(2, turn) @ moving])


def _about(axis: int, angle: FloatArray) -> FloatArray:
    """Rotations (n, 3, 3) about a world axis, by Rodrigues' formula; SciPy's load slowly."""
    cross, angle = np.cross(np.eye(3), np.eye(3)[axis]), angle[:, None, None]
    return np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * cross @ cross
