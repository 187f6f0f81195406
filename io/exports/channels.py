"""The estimated channel for simulators and for other arrays; see docs/statistics.md."""

from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.sounder.channel_model import synthesize_channel
from beamtrack.pipeline.sounder.sounder import Sounder
from beamtrack.pipeline.sounder.spherical import ElementArray
from beamtrack.pipeline.sounder.waves import at_carrier, exact_paths
from beamtrack.pipeline.statistics.clusters import cluster_statistics
from beamtrack.pipeline.statistics.replay import baseband, snapshot_rays

from ..results.columns import Columns
from ..results.dataset import results_settings
from ..results.link_pieces import LinkPiece, link_piece, piece_rows
from ..results.links import results_timeline, station_index
from ..results.selection import aligned
from ..results.sounders import stored_calibration
from ..results.tables import csv_text
from ..storage.netcdf import hdf5_file
from .scene import scene_writers

VALUES_AT_ONCE = 1 << 18  # of paths at port pairs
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

    results = aligned(results)
    link = results_timeline(results).links[index := station_index(results, station)]
    recorded, other = _sounders(results, index, sounder)
    sounder, chosen = other or recorded, range(len(link.time))[snapshots]
    channel = np.empty((len(chosen), *sounder.shape), np.complex64)
    sounded = ((piece.paths, n) for piece in _pieces(results, index) for n in range(len(piece.row)))
    for row, own in enumerate(sounded):
        if row in chosen:
            omega, gain, doppler, _, curvature = snapshot_rays(*own, recorded, other)
            channel[chosen.index(row)] = synthesize_channel(
                sounder, omega, gain, doppler=doppler, curvature=curvature
            )
    return campaign_dataset(channel, sounder, link.take(snapshots))


def channel_writers(results: xr.Dataset, name: str) -> dict[str, Callable[[Path], object]]:
    """A function for each file of the format "cdl", "quadriga", "sionna" or "sionna-rt"."""
    if name == "sionna-rt":
        return scene_writers(results)
    if not np.isfinite(results["delay"].values + results["power_db"].values).any():
        raise InputError(f"the results hold no path with a delay and a gain to export as {name}")
    if name == "quadriga" and not find_spec("quadriga_lib"):
        raise InputError("the export to quadriga needs a package: pip install quadriga-lib")
    if name == "cdl":
        return {"cdl.csv": partial(Path.write_bytes, data=csv_text(_cdl_columns(results)))}
    if name == "quadriga":
        return {"quadriga.h5": partial(_write_quadriga, results)}
    stations = results.sizes["station"]
    suffixes = [f"_{n + 1}" for n in range(stations)] if stations > 1 else [""]
    return {f"sionna{s}.h5": partial(_write_sionna, results, n) for n, s in enumerate(suffixes)}


def _pieces(results: xr.Dataset, station: int) -> Iterator[LinkPiece]:
    return (link_piece(results, station, *span) for span in piece_rows(results))


def _sounders(
    results: xr.Dataset, station: int, other: Sounder | None = None
) -> tuple[Sounder, Sounder | None]:
    """As `snapshot_rays` takes them. Results without their sounder have two isotropic antennas."""
    if stored := stored_calibration(results, station):
        return stored.sounder, other
    told, one = results.attrs.get, ElementArray()
    steps = told("subcarrier_spacing", 1.0) * np.arange(told("subcarriers", 2))
    band, carrier = told("lowest_frequency", 0.0) + steps, told("carrier_frequency")
    recorded = Sounder(tx=one, rx=one, frequency=band, carrier_frequency=carrier)
    return recorded, other or recorded


def _coefficients(results: xr.Dataset, station: int, sounders: Any) -> Iterator[tuple[Any, ...]]:
    """Many snapshots at a time.

    Yields:
        Their numbers of paths, and the paths' delays. Then each path's value at the carrier, and
        each port pair's own delay, both (path, rx port, tx port).
    """
    sounder, other = sounders
    for paths, *_ in _pieces(results, station):
        counts = paths.table.count
        step = VALUES_AT_ONCE // (np.prod(sounder.ports) * counts.max(initial=1)) + 1
        for start in range(0, len(counts), step):
            rays = snapshot_rays(paths, start, sounder, other, len(own := counts[start:][:step]))
            values = later = np.zeros((0, *sounder.ports))
            if len(rays.delay):
                exact = exact_paths(rays.omega, rays.curvature, rays.doppler)
                values, slope = at_carrier(sounder, exact, rays.gain)
                turns = (slope / (values + 1e-300)).imag / (2 * np.pi)
                later = -turns / (sounder.carrier_frequency or 1)
            values, later = (each.reshape(-1, *sounder.ports).mT for each in (values, later))
            turn = np.exp(2j * np.pi * baseband(sounder)[0] * (delay := rays.delay[:, None, None]))
            yield own, rays.delay, values * turn, delay + later


def _labels(results: xr.Dataset, station: int, sounder: Sounder) -> Columns:
    """The snapshots, the subcarriers, and the sounder's own response, which the paths lack."""
    rows, response = results["link_status"].values[:, station] != "", sounder.calibration_subcarrier
    response = np.ones(len(sounder.frequency)) if response is None else response
    labels: Columns = {"frequencies": baseband(sounder), "response_real": response.real}
    labels |= {"response_imag": response.imag} | {k: results[k][rows] for k in ("snapshot", "time")}
    return {name: np.array(values, float) for name, values in labels.items()}


def _write_sionna(results: xr.Dataset, station: int, path: Path) -> None:
    sounder, _ = sounders = _sounders(results, station)
    labels, row = _labels(results, station, sounder), 0
    most = int(results["link_path_count"][:, station].max())
    shape = (len(labels["time"]), 1, sounder.ports[1], 1, sounder.ports[0], most)
    labels["frequencies"] = labels["frequencies"].astype(np.float32)  # Sionna's usual precision
    with hdf5_file(path, "w") as file:
        file.update(labels, carrier_frequency=sounder.carrier_frequency or np.nan)
        stored = [file.create_dataset("tau", (shape[0], 1, 1, most), np.float32)]
        stored += [file.create_dataset("a", (*shape, 1), np.complex64)]
        stored += [file.create_dataset("tau_ports", shape, np.float32)] if sounder.squints else []
        for counts, *found in _coefficients(results, station, sounders):
            for target, values in zip(stored, found, strict=False):
                padded = np.zeros((len(counts), most, *values.shape[1:]), target.dtype)
                padded[np.arange(most) < counts[:, None]] = values
                block = np.moveaxis(padded, 1, -1).reshape(len(counts), *target.shape[1:])
                target[row : row + len(counts)] = block
            row += len(counts)


def _write_quadriga(results: xr.Dataset, path: Path) -> None:
    from quadriga_lib import channel

    path.unlink(missing_ok=True)  # the library makes its own
    channel.hdf5_create_file(str(path), results.sizes["station"], 1, 1, 1)
    for station, name in enumerate(results["station_name"].values):
        sounder, _ = sounders = _sounders(results, station)
        coefficients, delays = [], list[Any]()
        for counts, _, values, later in _coefficients(results, station, sounders):
            later = later if sounder.squints else later[:, :1, :1]
            coefficients += np.split(values.transpose(1, 2, 0), counts.cumsum()[:-1], axis=2)
            delays += np.split(later.transpose(1, 2, 0), counts.cumsum()[:-1], axis=2)
        if coefficients:
            tx, rx = np.hstack([piece.ends for piece in _pieces(results, station)]).mT
            entry = {"coeff": coefficients, "delay": delays, "tx_position": tx, "rx_position": rx}
            entry["center_frequency"] = np.array([sounder.carrier_frequency or np.nan])
            entry["name"], labels = str(name) or "beamtrack", _labels(results, station, sounder)
            channel.hdf5_write_channel(str(path), entry, labels, station)


@np.errstate(divide="ignore")
def _cdl_columns(results: xr.Dataset) -> Columns:
    """A row for each cluster of each snapshot: the line of sight's first, and then by delay."""
    frames, clusters = [], results.variables["path_cluster"].values
    for station in range(results.sizes["station"]):
        for paths, row, path, *_, columns in _pieces(results, station):
            sighting = clusters[path] * len(row) + paths.table.snapshot  # negative for none
            found = pd.DataFrame(cluster_statistics(paths, sighting))
            rows = results.get_index("snapshot").get_indexer(columns["snapshot"][found.snapshot])
            frames.append(found.assign(row=rows, link=station))
    found = pd.concat(frames, ignore_index=True)
    found = found.sort_values(["row", "link", "direct", "delay"], ascending=[1, 1, 0, 1])
    profiles, link = found.groupby(["row", "link"]), (found.row, found.link)
    least = found.direct * 10 ** (-results_settings(results).statistics.dynamic_range_db / 10)
    k_factor = found.direct / np.maximum(found.power - found.direct, least)
    columns = {
        "snapshot": results["snapshot"].values[found.row],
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
