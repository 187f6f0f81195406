"""The channel's statistics as columns of the results: a task for each piece, and a small merge."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from beamtrack.pipeline.settings import StatisticsSettings
from beamtrack.pipeline.statistics import clusters
from beamtrack.pipeline.statistics.campaign import Levels, channel_model, conditions
from beamtrack.pipeline.statistics.moments import SPREADS
from beamtrack.pipeline.statistics.snapshots import counted_paths, snapshot_statistics

from .columns import CHANNEL, COLUMNS, Columns, joined, labelled, read
from .dataset import results_links, results_settings, settings_text
from .link_pieces import LinkPiece, link_piece, piece_rows
from .map_columns import life_columns, merged_tally, sighting_tally
from .selection import aligned

Span = tuple[Any, slice]  # which piece of the results
Reader = Callable[[xr.Dataset, Span], Any]
# Runs a task on what is read of each span, and keeps their order.
Mapper = Callable[[Callable[[Any], Any], Reader, xr.Dataset, Sequence[Span]], Iterable[Any]]

QUALITIES = {
    "noise": "noise_variance",
    "diffuse_share": "diffuse_power",
    "diffuse_decay_time": "diffuse_decay",
}
FITTED = 20_000  # snapshots of all links together, evenly spread, that the model is fitted to
COMPLETED = ("los", "detection_limit_db")  # once the links' `Levels` are known, with the help of:
HELPING = ("path_gain_db", "noise", "distance")


def in_turn(task: Any, reader: Reader, results: xr.Dataset, spans: Sequence[Span]) -> Iterable[Any]:
    """The `Mapper` of this process."""
    return (task(reader(results, span)) for span in spans)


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
    return results.assign(labelled(joined(statistics_pieces(results))))


def with_statistics(results: xr.Dataset) -> xr.Dataset:
    """Aligned results, with statistics that are computed only if they lack them."""
    results = aligned(results)
    return results if all(name in results for name in CHANNEL) else channel_statistics(results)


def statistics_pieces(results: xr.Dataset, mapper: Mapper = in_turn) -> Iterator[Columns]:
    """The columns of snapshots and paths piece by piece, and last those of the whole campaign."""
    settings, spans = results_settings(results).statistics, piece_rows(results)
    stations = results.sizes["station"]
    follower = clusters.Follower(read(results, "track").max(initial=-1) + 1, stations)
    stride = results.sizes["snapshot"] * stations // FITTED + 1
    kept, samples, tallies = [], [], []
    measured = mapper(partial(measure, settings), _link_pieces, results, spans)
    for (rows, paths), found in zip(spans, measured, strict=True):
        piece: Columns = defaultdict(partial(np.full, (rows.stop - rows.start, len(found)), np.nan))
        cluster = np.full(paths.stop - paths.start, -1)
        for station, (snapshots, tally, members) in enumerate(found):
            lasting, events = follower.follow(station, snapshots["time"], members)
            cluster[members["path"] - paths.start] = np.r_[lasting, -1][members["cluster"]]
            tallies.append(merged_tally(tally | {"track": lasting}))
            for name, values in (snapshots | events).items():
                piece[name][snapshots["row"], station] = values
        kept.append({name: piece[name] for name in (*COMPLETED, *HELPING)})
        samples.append({k: v[-rows.start % stride :: stride].copy() for k, v in piece.items()})
        yield {k: piece[k] for k in COLUMNS["statistics"] if k not in COMPLETED}
        yield {"path_cluster": cluster}
    yield life_columns(merged_tally(joined(tallies)), "cluster", *SPREADS)
    yield _campaign_columns(results, joined(samples), joined(kept))


def _link_pieces(results: xr.Dataset, span: Span) -> list[LinkPiece]:
    return [link_piece(results, n, *span) for n in range(results.sizes["station"])]


@np.errstate(all="ignore")
def measure(settings: StatisticsSettings, pieces: Sequence[LinkPiece]) -> list[list[Columns]]:
    """The task: for each link, the columns of its snapshots, its clusters' tally, and its paths."""
    found = []
    for station, (paths, row, path, track, _, known) in enumerate(pieces):
        table, counted = paths.table, counted_paths(paths, settings.dynamic_range_db)
        cluster = clusters.cluster_paths(paths, counted, settings.cluster_distance)
        seen = clusters.cluster_statistics(paths, cluster)
        columns = snapshot_statistics(paths, settings.dynamic_range_db) | known | {"row": row}
        columns["los"][np.isnan(columns["los"]) & known["located"] & (table.count > 0)] = 0
        columns |= {name: table.quality.get(key, np.nan) for name, key in QUALITIES.items()}
        columns |= clusters.cluster_means(seen, len(row))
        when = {name: known[name][seen["snapshot"]] for name in ("snapshot", "time")}
        when["station"] = np.full(len(seen["snapshot"]), station)
        tally = sighting_tally(seen["snapshot"], when, **{k: seen[k] for k in ("power", *SPREADS)})
        members = {"path": path, "track": track, "cluster": cluster, "power": table.power}
        found.append([columns, tally, members | {"row": table.snapshot}])
    return found


def loss_scale(results: xr.Dataset) -> Columns:
    """What turns each link's gains into losses. Two polarizations at each end count as one."""
    if (gain := results_settings(results).statistics.system_gain_db) is None:
        return {"calibrated": False, "system_gain_db": np.zeros(results.sizes["station"])}
    links = results_links(results)
    wavelength = np.array([link.get("wavelength") for link in links], float)
    return {
        "calibrated": True,
        "system_gain_db": gain + 10 * np.log10([min(link["polarizations"]) for link in links]),
        "reference_loss_db": 20 * np.log10(4 * np.pi / wavelength),
    }


@np.errstate(all="ignore")
def _campaign_columns(results: xr.Dataset, sample: Columns, whole: Columns) -> Columns:
    """The model of a `sample` of the rows, and what its levels add to the `whole` columns."""

    def of_link(station: int | slice) -> Columns:
        return {name: values[:, station].T.ravel() for name, values in sample.items()}

    links, table = results_links(results), []
    levels = Levels(*np.transpose([Levels.of(of_link(n)) for n in range(len(links))]))
    constants: Columns = {"link": range(len(links)), "uplink": [link["uplink"] for link in links]}
    constants |= {"reference_loss_db": -levels.direct} | loss_scale(results)
    sample |= levels.completed(sample)
    sample |= {k: np.broadcast_to(v, sample["los"].shape) for k, v in constants.items()}
    groups: list[tuple[str, Any]] = [(link["name"], n) for n, link in enumerate(links)]
    for name, station in [("", slice(None))] * (len(groups) > 1) + groups:
        for condition, chosen in conditions(rows := of_link(station)).items():
            found = channel_model({key: values[chosen] for key, values in rows.items()})
            table += [(name, condition, *p[:3], *p.estimate, p.snapshots) for p in found]
    kinds = enumerate(zip(COLUMNS["parameters"], [str] * 5 + [float] * 3 + [int], strict=True))
    parameters = {name: np.array([row[n] for row in table], kind) for n, (name, kind) in kinds}
    return parameters | levels.completed(whole)
