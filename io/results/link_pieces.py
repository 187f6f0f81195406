"""Results piece by piece, as the statistics and the replays need them: with the poses as found."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr

from beamtrack.pipeline.dtypes import FloatArray, IntArray
from beamtrack.pipeline.positioning.rotations import rotation_matrix
from beamtrack.pipeline.statistics.moments import LinkPaths

from .columns import ANGLES, AXES, Columns, covariances, read, vectors
from .dataset import results_links
from .links import POSES, stored_table

PIECE_PATHS = 1 << 14  # a task takes a few tenths of a second
CROWDED = 16  # paths in a snapshot, whose correlations then weigh as much again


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
    count = read(results, "path_count")
    first, load = np.r_[0, count.cumsum()], np.cumsum(1 + count + count**2 // CROWDED)
    edges = [*np.unique(load // PIECE_PATHS, return_index=True)[1].tolist(), len(load)]
    return [(slice(a, b), slice(int(first[a]), int(first[b]))) for a, b in pairwise(edges)]


def link_piece(results: xr.Dataset, station: int, rows: slice, paths: slice) -> LinkPiece:
    """One station's part of one of the `piece_rows`."""
    table, link = stored_table(results, station, rows), results_links(results)[station]
    row = np.flatnonzero(read(results, "link_status", (rows, station)) != "")
    path = np.arange(paths.stop - paths.start)
    if "path_station" in results:
        path = path[read(results, "path_station", paths) == station]
    kind, track = (read(results, name, paths)[path] for name in ("kind", "path_track"))
    place = vectors(results, "smooth_", rows=rows)
    covariance = covariances(results, "smooth_", rows)
    if (own := np.isnan(place[:, 0])).any():
        place[own] = vectors(results, "", rows=rows)[own]
        covariance[own] = covariances(results, "", rows)[own]
    # An array whose rotation was never recorded stands upright.
    site, *turns = (read(results, f"link_{name}", (rows, station)) for name in POSES)
    fixed, moving = np.where(np.reshape(link["rotations"], (2, 1, 1, 1)), turns, np.eye(3))
    shift, turn = (each[station] for each in station_moves(results))
    rotation = np.array([turn @ fixed, with_heading(results, moving, rows)])
    site, order = site + shift, [1, 0] if link["uplink"] else [0, 1]
    ends, offset = np.array([site, place])[order][:, row], place - site
    direct, bounce = kind == "direct", vectors(results, "bounce_", rows=paths)[path]
    met = np.where(direct[:, None], ends[::-1, table.snapshot], bounce)
    towards, distance = met - ends[:, table.snapshot], np.linalg.norm(offset, axis=1)
    spread = np.sqrt(abs(np.einsum("si,sij,sj->s", offset, covariance, offset)))
    used = read(results, "station_status")[station] == "ok"
    columns = dict(zip(AXES, place.T, strict=True)) | {
        "distance": distance,
        "distance_std": spread / np.where(distance > 0, distance, np.nan),
        "located": used & (read(results, "status", rows) == "ok"),
        "speed": np.linalg.norm(vectors(results, "velocity_", rows=rows), axis=1),
        **{name: read(results, name, rows) for name in ("snapshot", "time")},
    }
    found = LinkPaths(table=table, rotation=rotation[order][:, row], direct=direct, towards=towards)
    columns = {name: values[row] for name, values in columns.items()}
    return LinkPiece(found, row, paths.start + path, track, ends, columns)


def station_moves(results: xr.Dataset) -> tuple[FloatArray, FloatArray]:
    """From each declared pose to the estimated one: shifts (station, 3), and turns as matrices.

    What was not estimated is as declared.
    """
    poses = np.array(
        [vectors(results, p, (*AXES, *ANGLES)) for p in ("station_", "station_declared_")]
    )
    poses[:, np.isnan(poses).any(0)] = 0
    roll, pitch, yaw = (rotation_matrix(poses[..., 5 - n, None] * np.eye(3)[n]) for n in range(3))
    found, declared = yaw @ pitch @ roll
    return poses[0, :, :3] - poses[1, :, :3], found @ declared.mT


def with_heading(results: xr.Dataset, rotation: FloatArray, rows: slice) -> FloatArray:
    """The mobile's rotations (row, 3, 3), turned to its heading wherever that is estimated."""
    turn = read(results, "heading", rows) - np.arctan2(rotation[:, 1, 0], rotation[:, 0, 0])
    return rotation_matrix(np.outer(np.nan_to_num(turn), [0, 0, 1])) @ rotation
