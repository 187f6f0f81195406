"""Results as the statistics and the replays need them: in the world frame, and with the sounders."""

import io
from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from beamtrack.pipeline.calibration.results import Calibration
from beamtrack.pipeline.dtypes import FloatArray
from beamtrack.pipeline.links import Link
from beamtrack.pipeline.sounder.sounder import Sounder
from beamtrack.pipeline.statistics.moments import LinkPaths
from beamtrack.pipeline.statistics.spectra import heard_sector

from .columns import ANGLES, Columns, covariances, vectors
from .link_columns import stored_table
from .timeline import Timeline

PIECE_PATHS = 4096  # a task takes a tenth of a second, and holds a few megabytes of correlations
STATED = ("carrier_frequency", "element_spacing", "incoherent")  # a sounder's attributes


def piece_rows(results: xr.Dataset) -> list[slice]:
    """The results' snapshots, in runs of about equally many paths."""
    count = results.variables["path_count"].values
    starts = np.unique(np.cumsum(count + 1) // PIECE_PATHS, return_index=True)[1].tolist() or [0]
    return [slice(*edges) for edges in zip(starts, [*starts[1:], len(count)], strict=True)]


def link_pieces(
    results: xr.Dataset, timeline: Timeline, station: int
) -> Iterator[tuple[LinkPaths, Columns]]:
    """`link_paths` for each of the `piece_rows`."""
    return (link_paths(results, timeline, station, rows) for rows in piece_rows(results))


def link_paths(
    results: xr.Dataset, timeline: Timeline, station: int, rows: slice
) -> tuple[LinkPaths, Columns]:
    """One station's paths in consecutive `rows` of the results, with the poses as estimated.

    Returns:
        The paths, and columns. Those of the snapshots are their `row` in the results, the
        `site` of the station, the mobile's `place`, `distance`, `distance_std`, `located`, `time_step` and `step`; those of the paths their
        `path` in the results, and their `track`.
    """
    variables, table = results.variables, stored_table(results, station, rows.start, rows.stop)
    link, sounded = timeline.links[station], timeline.rows[station]
    own = slice(*np.searchsorted(sounded, [rows.start, rows.stop]))
    row, count = sounded[own] - rows.start, variables["path_count"].values
    paths = slice(int(count[: rows.start].sum()), int(count[: rows.stop].sum()))
    path = np.arange(paths.stop - paths.start)
    if "path_station" in variables:
        path = np.flatnonzero(variables["path_station"][paths].values == station)
    place, covariance = (a[row] for a in mobile_positions(results, rows))
    site, turns = _poses(results, link.take(own), station, variables["heading"][rows].values[row])
    offset = place - site
    distance = np.linalg.norm(offset, axis=1)
    direct = variables["kind"][paths].values[path] == "direct"
    ends = np.array([site, place])[:, table.snapshot]
    bounce = vectors(results, "bounce_", rows=paths)[path]
    towards = np.where(direct[:, None], ends[::-1], bounce) - ends
    used = "station_status" not in variables or variables["station_status"].values[station] == "ok"
    time_step = np.diff(link.time[own], prepend=link.time[own.start - 1] if own.start else np.nan)
    time_step[time_step < 0] = np.nan
    with np.errstate(all="ignore"):
        distance_std = np.sqrt(np.einsum("si,sij,sj->s", offset, covariance, offset)) / distance
    order = list(link.ends)
    return LinkPaths(table=table, rotation=turns[order], direct=direct, towards=towards[order]), {
        "row": sounded[own],
        "site": site,
        "place": place,
        "distance": distance,
        "distance_std": distance_std,
        "located": used & (variables["status"][rows].values[row] == "ok"),
        "time_step": time_step,
        "step": time_step * np.linalg.norm(vectors(results, "velocity_", rows=rows)[row], axis=1),
        "path": paths.start + path,
        "track": variables["path_track"][paths].values[path],
    }


def mobile_positions(results: xr.Dataset, rows: slice) -> tuple[FloatArray, FloatArray]:
    """The smoothed ones or, where there is none, the snapshots' own; with their covariances."""
    place, covariance = (
        np.array([read(results, p, rows=rows) for p in ("", "smooth_")])
        for read in (vectors, covariances)
    )
    best = np.isfinite(place[1, :, 0]).astype(int), np.arange(place.shape[1])
    return place[best], covariance[best]


def _poses(
    results: xr.Dataset, link: Link, station: int, heading: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The station's positions, and its and the mobile's rotations; upright if none is recorded."""
    site, upright = link.poses.tx_position, np.tile(np.eye(3), (len(heading), 1, 1))
    fixed, moving = (
        upright if n.rotation is None else n.rotation for n in (link.station, link.mobile)
    )
    if "station_x" in results:
        prefixes = "station_", "station_declared_"
        site = site + np.nan_to_num(np.subtract(*(vectors(results, p)[station] for p in prefixes)))
        found, declared = (vectors(results, p, ANGLES)[station] for p in prefixes)
        if np.isfinite(found + declared).all():
            found, declared = (
                _about(2, y) @ _about(1, p) @ _about(0, r) for y, p, r in (found, declared)
            )
            fixed = found @ declared.T @ fixed
    turn = np.nan_to_num(heading - np.arctan2(moving[:, 1, 0], moving[:, 0, 0]))
    return site, np.array([fixed, _about(2, turn) @ moving])


def _about(axis: int, angle: FloatArray) -> FloatArray:
    """Rotations (..., 3, 3) about a world axis, by Rodrigues' formula; SciPy's load slowly."""
    cross, angle = np.cross(np.eye(3), np.eye(3)[axis]), np.asarray(angle)[..., None, None]
    return np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * cross @ cross


def sounder_columns(calibrations: Sequence[Calibration]) -> Columns:
    """What each link's ends hear, and the sounders as calibrated."""
    from ..campaign.arrays import sounder_variables

    columns: Columns = {}
    arrays: Columns = {}
    for station, calibration in enumerate(calibrations):
        sounder = calibration.sounder
        for prefix, end in zip(("aod", "aoa"), sounder.ends, strict=True):
            for name, value in heard_sector(end)._asdict().items():
                columns.setdefault(f"station_{prefix}_{name}", np.empty(len(calibrations)))[
                    station
                ] = value
        stated = {name: getattr(sounder, name) for name in STATED} | {"order": calibration.order}
        for name, (axes, values, _) in sounder_variables(sounder).items():
            arrays[" ".join([f"{station}/{name}", *np.atleast_1d(axes)])] = values
        arrays[f"{station}/frequency subcarrier"] = sounder.frequency
        arrays[f"{station}/shape"] = sounder.shape
        arrays |= {f"{station}/{name}": v for name, v in stated.items() if v is not None}
    np.savez(stored := io.BytesIO(), **arrays)
    return columns | {"sounders": np.frombuffer(stored.getvalue(), np.uint8)}


def stored_calibration(results: xr.Dataset, station: int) -> Calibration | None:
    """The sounder that a station's paths were estimated with, if the results hold it."""
    from ..campaign.arrays import campaign_sounder
    from ..reading.sounder.axes import CHANNEL_AXES, PORT_AXES

    if "sounders" not in results:
        return None
    with np.load(io.BytesIO(results["sounders"].values.tobytes())) as stored:
        own = {
            key.partition("/")[2]: stored[key] for key in stored if key.startswith(f"{station}/")
        }
    shape, order = own.pop("shape"), own.pop("order", None)
    stated = {name: own.pop(name).tolist() for name in STATED if name in own}
    variables = {key.split()[0]: (key.split()[1:], values) for key, values in own.items()}
    axes = PORT_AXES if len(shape) == len(PORT_AXES) - 1 else CHANNEL_AXES
    campaign = xr.Dataset(variables | {"channel": (axes, np.zeros((0, *shape)))}, attrs=stated)
    sounder: Sounder = campaign_sounder(campaign)
    return Calibration(sounder=sounder, order=order)
