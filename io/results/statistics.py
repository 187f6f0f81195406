"""The channel's statistics as columns of the results; see docs/statistics.md."""

from collections.abc import Callable, Iterable, Iterator, MutableSequence, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from beamtrack.pipeline.settings import StatisticsSettings
from beamtrack.pipeline.statistics.campaign import Levels, channel_parameters
from beamtrack.pipeline.statistics.clusters import Follower
from beamtrack.pipeline.statistics.links import LinkStatistics, follow_link, link_statistics
from beamtrack.pipeline.statistics.moments import SPREADS, LinkPaths

from .columns import CLUSTERS, PARAMETERS, STATISTICS, Columns, labelled
from .dataset import results_settings, settings_text
from .link_columns import results_timeline, stored_table
from .link_paths import link_paths, piece_rows

FITTED = 20_000  # snapshots of all links together, evenly spread, that the model is fitted to
CONDITIONS = {"los": 1, "nlos": 0, "unknown": -1}
TALLY = {
    "station": "first", "first_snapshot": "min", "last_snapshot": "max", "first_time": "min",
    "last_time": "max", "sightings": "sum", "paths": "sum", "power": "sum",
    **{f"{name}{part}": "sum" for name in SPREADS for part in ("", "_count")},
}  # fmt: skip

Task = list[tuple[LinkPaths, Columns]]
Mapper = Callable[[Callable[[Task], Any], Iterable[Task], int], Iterable[Any]]


def channel_statistics(
    results: xr.Dataset, settings: StatisticsSettings | None = None
) -> xr.Dataset:
    """The results with their statistics, clusters and channel parameters computed anew.

    Every run does this. Call it for other `settings`, or for results of an earlier release.
    """
    whole = results_settings(results)
    whole = replace(whole, statistics=settings or whole.statistics)
    kept: list[Columns] = []
    columns, pieces = statistics_columns(
        results, whole.statistics, lambda f, items, _: map(f, items), kept
    )
    parts = list(pieces)
    columns |= {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    bare = results.drop_dims(["cluster", "parameter"], errors="ignore")
    return bare.assign(labelled(columns)).assign_attrs(settings=settings_text(whole))


def with_statistics(results: xr.Dataset) -> xr.Dataset:
    """The same, unless the results have them."""
    return results if "path_gain_db" in results else channel_statistics(results)


@np.errstate(all="ignore")
def statistics_columns(
    results: xr.Dataset,
    settings: StatisticsSettings,
    mapper: Mapper,
    kept: MutableSequence[Columns],
) -> tuple[Columns, Iterator[Columns]]:
    """The columns of the whole campaign, and those of snapshots and paths, piece by piece.

    Args:
        mapper: Applies a function to so many items, and keeps their order.
        kept: An empty sequence in which the pieces wait for the campaign's levels.
    """
    timeline, count = results_timeline(results), results.variables["path_count"].values
    links, stations = timeline.links, range(len(timeline.links))
    spans = piece_rows(results)
    tasks = ([link_paths(results, timeline, n, rows) for n in stations] for rows in spans)
    followers, born = [Follower() for _ in links], 0
    stride, samples, tallies = max(-(-len(count) * len(links) // FITTED), 1), [], []
    for rows, found in zip(
        spans, mapper(partial(measure_links, settings), tasks, len(spans)), strict=True
    ):
        piece: Columns = {"path_cluster": np.full(count[rows].sum(), -1)}
        place = np.full((rows.stop - rows.start, 3), np.nan)
        for station, (measured, known) in enumerate(found):
            numbers, births = follow_link(measured, known.pop("track"), followers[station], born)
            born = max(born, numbers.max(initial=-1) + 1)
            piece["path_cluster"][known.pop("path") - count[: rows.start].sum()] = np.r_[
                numbers, -1
            ][measured.cluster]
            row, _ = known.pop("row") - rows.start, known.pop("site")
            place[row] = known.pop("place")
            for name, values in (measured.snapshots | known | births).items():
                piece.setdefault(name, np.full((len(place), len(links)), np.nan))[row, station] = (
                    values
                )
            at = rows.start + row[measured.clusters["snapshot"]]
            tallies.append(
                _tally(
                    measured.clusters, numbers, station, timeline.snapshot[at], timeline.time[at]
                )
            )
        kept.append(piece)
        sampled = slice(-rows.start % stride, None, stride)
        places = {"place": np.repeat(place[:, None], len(links), 1)}
        samples.append({k: v[sampled] for k, v in (piece | places).items() if v.ndim > 1})
    sample = {name: np.concatenate([part[name] for part in samples]) for name in samples[0]}
    own = [{name: values[:, n] for name, values in sample.items()} for n in stations]
    levels = [Levels.of(rows) for rows in own]
    for n, (rows, level, link) in enumerate(zip(own, levels, links, strict=True)):
        constants = {"link": n, "uplink": link.uplink, "reference_loss_db": -level.direct}
        constants |= loss_scale(results, n, settings)
        rows |= level.completed(rows) | {
            k: np.full(len(rows["los"]), v) for k, v in constants.items()
        }

    def completed(piece: Columns) -> Columns:
        with np.errstate(all="ignore"):
            piece |= Levels(*np.transpose(levels)).completed(piece)
        return {name: piece[name] for name in ("path_cluster", *STATISTICS)}

    parameters = _parameter_columns(own, [link.name for link in links])
    return _cluster_columns(pd.concat(tallies)) | parameters, map(completed, kept)


def measure_links(settings: StatisticsSettings, task: Task) -> list[tuple[LinkStatistics, Columns]]:
    """The task: each link's statistics, and the other columns of its snapshots."""
    found = []
    for paths, known in task:
        measured, table = link_statistics(paths, settings), paths.table
        located, heard = known.pop("located"), np.isfinite(measured.snapshots["path_gain_db"])
        measured.snapshots["los"][np.isnan(measured.snapshots["los"]) & located & heard] = 0
        with np.errstate(all="ignore"):
            known["noise_db"] = 10 * np.log10(table.quality["noise_variance"])
        known["noise_db"][~np.isin(table.status, ("ok", "no_paths"))] = np.nan
        known["diffuse_share"] = table.quality["diffuse_power"]
        known["diffuse_decay_time"] = table.quality.get("diffuse_decay", np.nan * known["noise_db"])
        found.append((measured, known))
    return found


def loss_scale(results: xr.Dataset, station: int, settings: StatisticsSettings) -> Columns:
    """What turns a link's gains into losses. Two polarizations at each end count as one."""
    table, gain = stored_table(results, station, 0, 0), settings.system_gain_db
    if gain is None:
        return {"calibrated": False, "system_gain_db": 0.0}
    return {
        "calibrated": True,
        "system_gain_db": gain + 10 * np.log10(min(table.layout.polarizations)),
        "reference_loss_db": 20 * np.log10(4 * np.pi / table.wavelength),
    }


def _parameter_columns(links: Sequence[Columns], names: Sequence[str]) -> Columns:
    groups = list(zip(names, links, strict=True))
    if len(links) > 1:
        groups.insert(0, ("", {k: np.concatenate([rows[k] for rows in links]) for k in links[0]}))
    table = []
    for name, rows in groups:
        for condition, los in CONDITIONS.items():
            chosen = (np.nan_to_num(rows["los"], nan=-1) == los) & np.isfinite(
                rows["counted_paths"]
            )
            if chosen.any():
                found = channel_parameters({key: values[chosen] for key, values in rows.items()})
                table += [(name, condition, *p[:3], *p.estimate, p.snapshots) for p in found]
    kinds = (*[str] * 5, *[float] * 3, np.int64)
    return {
        name: np.array([row[place] for row in table], kind)
        for place, (name, kind) in enumerate(zip(PARAMETERS, kinds, strict=True))
    }


def _tally(clusters: Columns, numbers: Any, station: int, snapshot: Any, time: Any) -> pd.DataFrame:
    """A row for each cluster that a piece of a link saw."""
    columns = clusters | {f"{name}_count": np.isfinite(clusters[name]) for name in SPREADS}
    for edge in ("first", "last"):
        columns |= {f"{edge}_snapshot": snapshot, f"{edge}_time": time}
    sightings = pd.DataFrame(columns | {"station": station, "sightings": 1}, numbers)
    return sightings.groupby(level=0).agg(TALLY)


def _cluster_columns(tallies: pd.DataFrame) -> Columns:
    tally = tallies.groupby(level=0).agg(TALLY)
    columns = dict(tally.items()) | {
        "lifetime": tally.last_time - tally.first_time,
        "paths": tally.paths / tally.sightings,
        "power_db": 10 * np.log10(tally.power / tally.sightings),
        **{f"mean_{name}": tally[name] / tally[f"{name}_count"] for name in SPREADS},
    }
    named = {f"cluster_{name}": values.to_numpy() for name, values in columns.items()}
    return {"cluster": tally.index.to_numpy()} | {k: v for k, v in named.items() if k in CLUSTERS}
