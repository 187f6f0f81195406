"""Results piece by piece, as the statistics and the replays need them: with the poses as found."""

import json
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr

from beamtrack.pipeline.dtypes import FloatArray, IntArray
from beamtrack.pipeline.positioning.rotations import rotation_matrix
from beamtrack.pipeline.statistics.moments import LinkPaths

from .columns import ANGLES, AXES, Columns, covariances, rows_of, split, vectors
from .links import POSES, stored_table

PIECE_PATHS = 4096  # a task takes a tenth of a second, and holds a few megabytes of correlations


class LinkPiece(NamedTuple):
    """One station's part of consecutive snapshots.

    Attributes:
        paths: With the rotations and the geometry.
        row: Each snapshot's row in the piece.
        path: Each path's row in the results.
        track: Each path's track.
        ends: The positions of the transmitter and the receiver, (2, snapshot, 3).
        columns: Each `snapshot` and `time`; the mobile's `x`, `y`, `z`, `speed`, `distance` and
            `distance_std`; and whether it was `located` with this link.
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


def link_piece(results: xr.Dataset, station: int, rows: slice, paths: slice) -> LinkPiece:
    """One station's part of one of the `piece_rows`."""
    variables, table = results.variables, stored_table(results, station, rows)
    row = np.flatnonzero(variables["link_status"][rows, station].values != "")
    path = np.arange(paths.stop - paths.start)
    if "path_station" in results:
        path = path[rows_of(variables["path_station"], paths) == station]
    kind, track = (rows_of(variables[name], paths)[path] for name in ("kind", "path_track"))
    place, covariance = vectors(results, "", rows=rows), covariances(results, "", rows)
    smoothed = np.isfinite(rows_of(variables["smooth_x"], rows))
    place[smoothed] = vectors(results, "smooth_", rows=rows)[smoothed]
    covariance[smoothed] = covariances(results, "smooth_", rows)[smoothed]
    site, rotation, order = _poses(results, station, rows)
    ends, offset = np.array([site, place])[order][:, row], place - site
    direct, bounce = kind == "direct", vectors(results, "bounce_", rows=paths)[path]
    towards = (
        np.where(direct[:, None], ends[::-1, table.snapshot], bounce) - ends[:, table.snapshot]
    )
    distance, used = (
        np.linalg.norm(offset, axis=1),
        variables["station_status"].values[station] == "ok",
    )
    spread = np.sqrt(abs(np.einsum("si,sij,sj->s", offset, covariance, offset)))
    columns = split("", AXES, place, 0) | {
        "distance": distance,
        "distance_std": spread / np.where(distance > 0, distance, np.nan),
        "located": used & (rows_of(variables["status"], rows) == "ok"),
        "speed": np.linalg.norm(vectors(results, "velocity_", rows=rows), axis=1),
        **{name: rows_of(variables[name], rows) for name in ("snapshot", "time")},
    }
    found = LinkPaths(table=table, rotation=rotation[order][:, row], direct=direct, towards=towards)
    columns = {name: values[row] for name, values in columns.items()}
    return LinkPiece(found, row, paths.start + path, track, ends, columns)


def _poses(
    results: xr.Dataset, station: int, rows: slice
) -> tuple[FloatArray, FloatArray, list[int]]:
    """The station's positions, its and the mobile's rotations, and those two with the sender first.

    An array whose rotation was never recorded stands upright.
    """
    link = json.loads(results.attrs["links"])[station]
    site, *turns = (results.variables[f"link_{name}"][rows, station].values for name in POSES)
    fixed, moving = np.where(np.reshape(link["rotations"], (2, 1, 1, 1)), turns, np.eye(3))
    prefixes = "station_", "station_declared_"
    poses = np.array([vectors(results, prefix, (*AXES, *ANGLES))[station] for prefix in prefixes])
    poses[:, np.isnan(poses).any(0)] = 0
    roll, pitch, yaw = rotation_matrix(poses.T[:2:-1, :, None] * np.eye(3)[:, None])
    found, declared = yaw @ pitch @ roll
    heading = rows_of(results.variables["heading"], rows)
    turn = np.nan_to_num(heading - np.arctan2(moving[:, 1, 0], moving[:, 0, 0]))
    moving = rotation_matrix(np.outer(turn, [0, 0, 1])) @ moving
    rotation = np.array([found @ declared.T @ fixed, moving])
    return site + poses[0, :3] - poses[1, :3], rotation, [1, 0] if link["uplink"] else [0, 1]
