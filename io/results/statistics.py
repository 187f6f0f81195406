"""The channel's statistics as columns of the results: a task for each piece, and a small merge."""

import itertools
import json
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from beamtrack.pipeline.dtypes import IntArray
from beamtrack.pipeline.settings import StatisticsSettings
from beamtrack.pipeline.statistics.campaign import Group, Levels, conditions
from beamtrack.pipeline.statistics.clusters import (
    Follower,
    cluster_means,
    cluster_paths,
    cluster_statistics,
)
from beamtrack.pipeline.statistics.moments import SPREADS
from beamtrack.pipeline.statistics.snapshots import counted_paths, snapshot_statistics

from .columns import CHANNEL, PARAMETERS, STATISTICS, Columns, labelled
from .dataset import results_settings, settings_text
from .link_pieces import LinkPiece, link_piece, piece_rows
from .links import stored_table
from .map_columns import merged_tally
from .selection import aligned

QUALITIES = {
    "noise": "noise_variance",
    "diffuse_share": "diffuse_power",
    "diffuse_decay_time": "diffuse_decay",
}
FITTED = 20_000  # snapshots of all links together, evenly spread, that the model is fitted to


def channel_statistics(
    results: xr.Dataset, settings: StatisticsSettings | None = None
) -> xr.Dataset:
    """The results with their statistics, clusters and channel parameters computed anew.

    Every run does this. Call it for other `settings`, for a selection or an edited copy of results,
    or for those of an earlier release.
    """
    results = aligned(results).drop_vars(CHANNEL, errors="ignore")
    whole = results_settings(results)
    whole = replace(whole, statistics=settings or whole.statistics)
    results = results.assign_attrs(settings=settings_text(whole))
    columns, pieces = statistics_columns(results)
    return results.assign(labelled(columns | _joined(list(pieces))))


def with_statistics(results: xr.Dataset) -> xr.Dataset:
    """Aligned results, with statistics that are computed only if they lack them."""
    results = aligned(results)
    return results if all(name in results for name in CHANNEL) else channel_statistics(results)


@np.errstate(all="ignore")
def statistics_columns(
    results: xr.Dataset,
    mapper: Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]] = map,
    keep: Callable[[Columns], Callable[[], Columns]] = lambda piece: piece.copy,
) -> tuple[Columns, Iterator[Columns]]:
    """The columns of the whole campaign, and those of snapshots and paths, piece by piece.

    Args:
        mapper: Runs the tasks, and keeps their order.
        keep: Puts a piece away until the links' levels are known, and returns how to get it back.
    """
    settings, links = results_settings(results).statistics, json.loads(results.attrs["links"])
    spans, stations, numbers = piece_rows(results), range(len(links)), itertools.count()
    tasks = ([link_piece(results, n, *span) for n in stations] for span in spans)
    followers = [Follower(numbers) for _ in stations]
    stride = results.sizes["snapshot"] * len(links) // FITTED + 1
    kept, samples, tallies = [], [], []
    for (rows, paths), found in zip(spans, mapper(partial(measure, settings), tasks), strict=True):
        piece: Columns = defaultdict(partial(np.full, (rows.stop - rows.start, len(links)), np.nan))
        cluster = np.full(paths.stop - paths.start, -1)
        for station, (snapshots, clusters, members) in enumerate(found):
            path, row = members.pop("path") - paths.start, snapshots.pop("row")
            lasting, events = followers[station].follow(snapshots["time"], **members)
            cluster[path] = np.r_[lasting, -1][members["cluster"]]
            tallies.append(_tally(snapshots, clusters, lasting, station))
            for name, values in (snapshots | events).items():
                piece[name][row, station] = values
        kept.append(keep(piece | {"path_cluster": cluster}))
        samples.append({k: v[-rows.start % stride :: stride].copy() for k, v in piece.items()})
    sample = _joined(samples)
    levels = Levels(*np.transpose([Levels.of(_of_link(sample, n)) for n in stations]))
    sample |= levels.completed(sample)
    constants: Columns = {"link": stations, "uplink": [link["uplink"] for link in links]}
    constants |= {"reference_loss_db": -levels.direct} | loss_scale(results)
    sample |= {k: np.broadcast_to(v, sample["los"].shape) for k, v in constants.items()}

    def completed(piece: Columns) -> Columns:
        piece |= levels.completed(piece)
        return {name: piece[name] for name in ("path_cluster", *STATISTICS)}

    parameters = _parameter_columns(sample, [link["name"] for link in links])
    return _cluster_columns(_joined(tallies)) | parameters, (completed(again()) for again in kept)


@np.errstate(all="ignore")
def measure(settings: StatisticsSettings, pieces: Sequence[LinkPiece]) -> list[list[Columns]]:
    """The task: for each link, the columns of its snapshots, of their clusters and of its paths."""
    found = []
    for paths, row, path, track, _, known in pieces:
        table, counted = paths.table, counted_paths(paths, settings.dynamic_range_db)
        cluster = cluster_paths(paths, counted, settings.cluster_distance)
        clusters = cluster_statistics(paths, cluster)
        columns = snapshot_statistics(paths, settings.dynamic_range_db) | known | {"row": row}
        columns["los"][np.isnan(columns["los"]) & known["located"] & (table.count > 0)] = 0
        columns |= {name: table.quality.get(key, np.nan) for name, key in QUALITIES.items()}
        members = {"path": path, "track": track, "cluster": cluster, "power": table.power}
        columns |= cluster_means(clusters, len(row))
        found.append([columns, clusters, members | {"count": table.count}])
    return found


def loss_scale(results: xr.Dataset) -> Columns:
    """What turns each link's gains into losses. Two polarizations at each end count as one."""
    if (gain := results_settings(results).statistics.system_gain_db) is None:
        return {"calibrated": False, "system_gain_db": np.zeros(results.sizes["station"])}
    tables = [stored_table(results, n, slice(0, 0)) for n in range(results.sizes["station"])]
    return {
        "calibrated": True,
        "system_gain_db": gain + 10 * np.log10([min(t.layout.polarizations) for t in tables]),
        "reference_loss_db": 20 * np.log10([4 * np.pi / table.wavelength for table in tables]),
    }


def _joined(pieces: Sequence[Columns]) -> Columns:
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}


def _of_link(columns: Columns, station: int | slice) -> Columns:
    return {name: values[:, station].T.ravel() for name, values in columns.items()}


def _parameter_columns(sample: Columns, names: Sequence[str]) -> Columns:
    groups: list[tuple[str, Any]] = [(name, n) for n, name in enumerate(names)]
    table = []
    for name, station in [("", slice(None))] * (len(groups) > 1) + groups:
        rows = _of_link(sample, station)
        for condition, chosen in conditions(rows).items():
            found = Group({key: values[chosen] for key, values in rows.items()}).parameters()
            table += [(name, condition, *p[:3], *p.estimate, p.snapshots) for p in found]
    kinds = zip(PARAMETERS, [str] * 5 + [float] * 3 + [np.int64], strict=True)
    return {name: np.array([row[n] for row in table], kind) for n, (name, kind) in enumerate(kinds)}


def _tally(snapshots: Columns, clusters: Columns, numbers: IntArray, station: int) -> Columns:
    """A row for each cluster of a piece, tallied as tracks are."""
    row = clusters["snapshot"]
    tally = {"track": numbers, "first_station": 0 * numbers + station, "power": clusters["power"]}
    for edge in ("first", "last"):
        tally |= {f"{edge}_{name}": snapshots[name][row] for name in ("snapshot", "time")}
    for name in SPREADS:
        tally |= {name: np.nan_to_num(clusters[name]), f"{name}s": np.isfinite(clusters[name])}
    return merged_tally(tally | {"sightings": np.ones(len(row))})


def _cluster_columns(tallies: Columns) -> Columns:
    tally = merged_tally(tallies)
    return {
        "cluster": tally["track"],
        "cluster_station": tally["first_station"],
        "cluster_first_snapshot": tally["first_snapshot"],
        "cluster_last_snapshot": tally["last_snapshot"],
        "cluster_lifetime": tally["last_time"] - tally["first_time"],
        "cluster_sightings": tally["sightings"].astype(np.int64),
        "cluster_power_db": 10 * np.log10(tally["power"] / tally["sightings"]),
        **{f"cluster_mean_{name}": tally[name] / tally[f"{name}s"] for name in SPREADS},
    }
