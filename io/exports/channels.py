"""The estimated channel for simulators and for other arrays; see docs/statistics.md."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import xarray as xr

from beamtrack.pipeline.dtypes import ComplexArray, FloatArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.sounder.channel_model import path_footprints, synthesize_channel
from beamtrack.pipeline.sounder.sounder import Sounder
from beamtrack.pipeline.sounder.spherical import ElementArray
from beamtrack.pipeline.statistics.clusters import cluster_statistics
from beamtrack.pipeline.statistics.replay import Rays, baseband, other_rays, recorded_rays

from ..results.columns import Columns
from ..results.dataset import results_settings
from ..results.link_columns import results_timeline, station_index
from ..results.link_paths import link_pieces, stored_calibration
from ..storage.tables import write_csv

CDL_ANGLES = {
    "aod_azimuth": ("AnglesAoD", "ASD"),
    "aoa_azimuth": ("AnglesAoA", "ASA"),
    "aod_zenith": ("AnglesZoD", "ZSD"),
    "aoa_zenith": ("AnglesZoA", "ZSA"),
}


def replay_channel(
    results: xr.Dataset,
    sounder: Sounder | None = None,
    *,
    station: str | int | None = None,
    snapshots: slice = slice(None),
) -> xr.Dataset:
    """The noiseless campaign that a sounder would have recorded of the estimated paths.

    Args:
        results: What `run_campaign` or `open_results` returns.
        sounder: Any arrays and band, mounted as the recording ones were; by default those.
        station: Its name or index, if there are several.
        snapshots: Which of those that the station sounded.

    Returns:
        A Dataset as `open_campaign` gives one, in memory.
    """
    from ..campaign.dataset import campaign_dataset

    index = station_index(results, station)
    link = results_timeline(results).links[index]
    chosen, (sounder, rays) = range(len(link.time))[snapshots], _rays(results, index, sounder)
    channel = np.empty((len(chosen), *sounder.shape), np.complex64)
    for snapshot, (omega, gain, doppler, _), _ in rays:
        if snapshot in chosen:
            channel[chosen.index(snapshot)] = synthesize_channel(
                sounder, omega, gain, doppler=doppler
            )
    return campaign_dataset(channel, sounder, link.take(snapshots))


def channel_writers(results: xr.Dataset, name: str) -> dict[str, Callable[[Path], object]]:
    """A function for each file of the format "cdl", "quadriga" or "sionna"."""
    if not np.isfinite(results["delay"].values + results["power_db"].values).any():
        raise InputError(f"the results hold no path with a delay and a gain to export as {name}")
    if name == "cdl":
        return {"cdl.csv": partial(write_csv, _cdl_columns(results))}
    if name == "quadriga":
        return {"quadriga.h5": partial(_write_quadriga, results)}
    stations = results.sizes.get("station", 1)
    suffixes = [f"_{n + 1}" for n in range(stations)] if stations > 1 else [""]
    return {f"sionna{s}.h5": partial(_write_sionna, results, n) for n, s in enumerate(suffixes)}


def _rays(
    results: xr.Dataset, station: int, other: Sounder | None = None
) -> tuple[Sounder, Iterator[tuple[int, Rays, Columns]]]:
    """The sounder, and each snapshot's number, rays and poses.

    Results that do not hold their sounder are replayed between two isotropic antennas.
    """
    stored, attributes = stored_calibration(results, station), results.attrs
    if stored is None:
        first, spacing = (
            attributes.get("lowest_frequency", 0.0),
            attributes.get("subcarrier_spacing", 1.0),
        )
        frequency = first + spacing * np.arange(attributes.get("subcarriers", 2))
        carrier = attributes.get("carrier_frequency")
        recorded = Sounder(
            tx=ElementArray(), rx=ElementArray(), frequency=frequency, carrier_frequency=carrier
        )
    else:
        recorded = stored.sounder
    sounder, lowest = other or recorded, baseband(recorded.frequency, recorded.carrier_frequency)[0]

    def each() -> Iterator[tuple[int, Rays, Columns]]:
        first = 0
        for paths, known in link_pieces(results, results_timeline(results), station):
            for row in range(len(paths.table.count)):
                if stored is not None and other is None:
                    rays = recorded_rays(paths.table, row, sounder)
                else:
                    rays = other_rays(paths, row, sounder, lowest)
                yield first + row, rays, {name: known[name][row] for name in ("site", "place")}
            first += len(paths.table.count)

    return sounder, each()


def _coefficients(sounder: Sounder, rays: Rays) -> ComplexArray:
    """Each path's value at the carrier, (rx port, tx port, path)."""
    lowest = baseband(sounder.frequency, sounder.carrier_frequency)[0]
    if not len(rays.delay):
        return np.zeros((*sounder.ports[::-1], 0), complex)
    footprints = path_footprints(sounder, *rays[:3]).reshape(-1, *sounder.ports)
    return footprints.T * np.exp(2j * np.pi * lowest * rays.delay)


def _band(sounder: Sounder) -> dict[str, FloatArray]:
    """The recorded subcarriers, and the sounder's own response there, which the paths lack."""
    response = sounder.calibration_subcarrier
    return {
        "frequencies": baseband(sounder.frequency, sounder.carrier_frequency),
        "response": np.ones(len(sounder.frequency), complex) if response is None else response,
    }


def _write_sionna(results: xr.Dataset, station: int, path: Path) -> None:
    timeline, (sounder, rays) = results_timeline(results), _rays(results, station)
    rows, most = (
        timeline.rows[station],
        int(results.get("link_path_count", results["path_count"]).max()),
    )
    with h5py.File(path, "w", locking=False) as file:
        file.update(_band(sounder), snapshot=timeline.snapshot[rows], time=timeline.time[rows])
        file.attrs.update(
            station=timeline.links[station].name,
            carrier_frequency=sounder.carrier_frequency or np.nan,
        )
        shape = (len(rows), 1, sounder.ports[1], 1, sounder.ports[0], most, 1)
        a, tau = (
            file.create_dataset("a", shape, "c8"),
            file.create_dataset("tau", (len(rows), 1, 1, most), "f8"),
        )
        for row, own, _ in rays:
            padding = [(0, 0), (0, 0), (0, most - len(own.delay))]
            a[row] = np.pad(_coefficients(sounder, own), padding).reshape(shape[1:])
            tau[row] = np.pad(own.delay, padding[-1])


def _write_quadriga(results: xr.Dataset, path: Path) -> None:
    try:
        from quadriga_lib import channel
    except ImportError:
        raise InputError(
            "this export needs quadriga-lib: pip install 'beamtrack[quadriga]'"
        ) from None
    timeline = results_timeline(results)
    path.unlink(missing_ok=True)  # the library makes its own
    channel.hdf5_create_file(str(path), len(timeline.links), 1, 1, 1)
    for station, (link, rows) in enumerate(zip(timeline.links, timeline.rows, strict=True)):
        sounder, rays = _rays(results, station)
        if not (found := list(rays)):
            continue
        ends = [np.transpose([poses[name] for _, _, poses in found]) for name in ("site", "place")]
        entry = {
            "name": link.name or "beamtrack",
            "center_frequency": np.array([sounder.carrier_frequency or np.nan]),
            "tx_position": ends[link.ends[0]],
            "rx_position": ends[link.ends[1]],
            "coeff": [_coefficients(sounder, own) for _, own, _ in found],
            "delay": [own.delay.reshape(1, 1, -1) for _, own, _ in found],
        }
        band = _band(sounder)
        response = band.pop("response")
        band |= {"response_real": response.real.copy(), "response_imag": response.imag.copy()}
        numbers = {"snapshot": timeline.snapshot[rows].astype(float), "time": timeline.time[rows]}
        channel.hdf5_write_channel(str(path), entry, band | numbers, station)


@np.errstate(divide="ignore")
def _cdl_columns(results: xr.Dataset) -> Columns:
    """A row for each cluster of each snapshot: the line of sight's first, and then by delay."""
    timeline, frames = results_timeline(results), []
    for station in range(len(timeline.links)):
        for paths, known in link_pieces(results, timeline, station):
            cluster = results.variables["path_cluster"][known["path"]].values
            sighting = np.where(cluster < 0, -1, cluster * len(known["row"]) + paths.table.snapshot)
            found = pd.DataFrame(cluster_statistics(paths, sighting))
            frames.append(found.assign(row=known["row"][found.snapshot], link=station))
    found = pd.concat(frames, ignore_index=True)
    found = found.sort_values(["row", "link", "direct", "delay"], ascending=[1, 1, 0, 1])
    profiles, link = found.groupby(["row", "link"]), (found.row, found.link)
    least = found.direct * 10 ** (-results_settings(results).statistics.dynamic_range_db / 10)
    k_factor = found.direct / np.maximum(found.power - found.direct, least)
    columns = {
        "snapshot": timeline.snapshot[found.row],
        "station": results["station_name"].values[found.link],
        "PathDelays": found.delay - profiles.delay.transform("min"),
        "AveragePathGains": 10 * np.log10(found.power),
        "HasLOSCluster": (profiles.direct.transform("sum") > 0).astype(int),
        "KFactorFirstCluster": 10 * np.log10(k_factor.where(found.direct > 0)),
        "XPR": results["xpr_db"].values[link],
    }
    for angle, (mean, spread) in CDL_ANGLES.items():
        columns[mean] = np.degrees(found[angle])
        columns[spread] = np.degrees(np.nan_to_num(results[f"cluster_{angle}_spread"].values[link]))
    return {name: np.asarray(values) for name, values in columns.items()}
