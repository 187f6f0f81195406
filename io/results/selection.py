"""Results from which a user has selected snapshots, paths or stations."""

import json

import numpy as np
import xarray as xr

from beamtrack.pipeline.errors import InputError

from .columns import CHANNEL, VARIABLES, labelled, read, station_names
from .dataset import results_links
from .map_columns import path_tally, track_columns

NEEDED = ("snapshot", "path_count", "path_snapshot", "path_place", "link_status", "station_name")
OF_STATIONS = ("path", "track", "landmark", "correction")


def aligned(results: xr.Dataset) -> xr.Dataset:
    """The results with their tables in agreement again, since xarray selects from one alone.

    Paths stay if their snapshot and station do, and the counts, the tracks and the map follow the
    paths. The statistics are dropped, for `with_statistics` to compute anew. Lazy variables stay
    lazy. Whole results are returned as they are.
    """
    for name, (dimensions, *_) in VARIABLES.items():
        found = results.variables[name].dims if name in results.variables else None
        if found != dimensions and (found is not None or name in NEEDED):
            raise InputError(
                f"these results have no '{name}' along {', '.join(dimensions)}: keep all "
                "variables, and select with a list, a slice or a mask, as in "
                'results.sel(snapshot=results.status == "ok")'
            )
    if not results.sizes["snapshot"] or not results.sizes["station"]:
        raise InputError("no snapshot or no station of these results is selected: select some")
    snapshot, first = np.unique(read(results, "snapshot"), return_index=True)
    owners = np.repeat(snapshot, read(results, "path_count")[first])
    whole, results = results, _of_stations(results)
    owner = read(results, "path_snapshot")
    station = read(results, "path_station") if "path_station" in results else 0 * owner
    kept = np.lexsort((read(results, "path_place"), station, owner))
    kept = kept[np.isin(owner[kept], snapshot)]
    in_order = np.array_equal(snapshot, read(results, "snapshot")) and (np.diff(kept) == 1).all()
    if results is whole and in_order and np.array_equal(owner, owners):
        return results
    results = results.drop_vars(CHANNEL, errors="ignore").isel(snapshot=first, path=kept)
    counts = np.zeros((len(snapshot), results.sizes["station"]), np.int64)
    np.add.at(counts, (np.searchsorted(snapshot, owner[kept]), station[kept]), 1)
    columns = {"link_path_count": counts, "path_count": counts.sum(1)}
    for name, count in (("link_status", counts), ("estimation_status", counts.sum(1))):
        status = read(results, name).astype(str)
        columns[name] = np.where((status == "ok") & (count == 0), "no_paths", status)
    tallied = ("snapshot", "time", "power_db", "kind", "path_track", "path_station")
    tally = path_tally({k: read(results, k) for k in tallied if k in results} | columns)
    results = results.drop_dims("track").assign(labelled(columns | track_columns(tally)))
    results = results.isel(landmark=np.isin(results["landmark_track"], results["track"]))
    if "profile_snapshot" in results:
        results = results.isel(profile_snapshot=np.isin(results["profile_snapshot"], snapshot))
    return results


def _of_stations(results: xr.Dataset) -> xr.Dataset:
    """Without what belongs to stations that are gone, and with the others numbered anew."""
    links = {stored["name"]: stored for stored in results_links(results)}
    names = station_names(results)
    if names == list(links):
        return results
    if not set(names) <= set(links):
        raise InputError(f"the stations of these results are {list(links)}: keep their names")
    number = np.array([names.index(name) if name in names else -1 for name in links])
    for dimension in OF_STATIONS:
        if (name := f"{dimension}_station") in results:
            new = number[results[name].values]
            results = results.assign(labelled({name: new})).isel({dimension: new >= 0})
    if "link_delay_profile" in results:  # the measured profile is the first station's
        results = results.assign(
            labelled({"delay_profile": read(results, "link_delay_profile", 0)})
        )
    elif number[0]:
        results = results.drop_dims(["profile_snapshot", "profile_delay"], errors="ignore")
    return results.assign_attrs(links=json.dumps([links[name] for name in names]))
