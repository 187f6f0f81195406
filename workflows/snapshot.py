"""A look into one snapshot: the recording beside what the run made of it."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from beamtrack.io.campaign.recordings import Campaign
from beamtrack.io.reading.config.toml_file import LayoutLike
from beamtrack.io.reading.containers.files import Source
from beamtrack.io.report.channel_plots import snapshot_figure
from beamtrack.io.results.dataset import results_settings
from beamtrack.io.results.link_pieces import link_piece, piece_rows
from beamtrack.io.results.links import station_index
from beamtrack.io.results.selection import aligned
from beamtrack.io.results.sounders import stored_calibration
from beamtrack.pipeline.calibration.results import Calibration
from beamtrack.pipeline.calibration.transients import Sequel
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.estimation.screening import prepare_snapshot
from beamtrack.pipeline.paths.estimate import PathEstimate
from beamtrack.pipeline.sounder.channel_model import synthesize_channel
from beamtrack.pipeline.statistics.replay import snapshot_rays

from .run import open_source
from .stages.blocks import first_tap
from .stages.calibrate import calibrated
from .stages.sampling import Sample


def plot_snapshot(
    source: Source | Campaign,
    results: xr.Dataset,
    snapshot: int,
    *,
    station: str | int | None = None,
    layout: LayoutLike | None = None,
) -> Figure:
    """One snapshot's measured, modelled and residual delay profile and delay-angle spectra.

    Args:
        source: The campaign, as `run_campaign` was given it.
        results: Of that run. Their paths are marked, and their calibration is applied.
        snapshot: Its number in the campaign, from 0.
        station: Its name or index, if there are several.
        layout: As `run_campaign` was given it.
    """
    results, (recordings, whole) = aligned(results), open_source(source, layout)
    index = station_index(results, station)
    results, name = results.isel(station=[index]), results["station_name"].values[index]
    if snapshot not in (held := results["snapshot"].values[results["link_status"][:, 0] != ""]):
        span = f"{held[0]} to {held[-1]}" if len(held) else "none"
        raise InputError(f"the results have no snapshot {snapshot} of this link: they have {span}")
    results = aligned(results.sel(snapshot=[snapshot]))
    if (stored := stored_calibration(results, 0)) is None and results.sizes.get("correction"):
        raise InputError("these results do not hold their calibration: run the campaign again")
    link = next((n for n, each in enumerate(recordings) if each.name == name), 0)
    recording, place = recordings[link], whole.snapshot[whole.rows[link]] == snapshot
    stored = stored or Calibration(sounder=recording.sounder)
    timed = place.any() and np.allclose(recording.link.time[place], results["time"], 0, 1e-6, True)
    if not timed or (recording.name, recording.sounder.shape) != (name, stored.sounder.shape):
        raise InputError(f"{recording.files[0]} is not the campaign of these results: give that")
    (recorded,) = Sample.of(calibrated(recording, stored).parts, np.flatnonzero(place)).snapshots()
    if (prepared := prepare_snapshot(recorded, stored.sounder)).status != "ok":
        raise InputError(f"snapshot {snapshot} is {prepared.status}: choose another")
    settings = results_settings(results).estimation
    paths = link_piece(results, 0, *piece_rows(results)[0]).paths
    omega, gain, doppler, _, curvature = snapshot_rays(paths, 0, stored.sounder)
    if results["link_faults"].any():  # mended again, with its own paths to tell how
        covariance = np.zeros((len(omega) * stored.sounder.layout.size,) * 2)
        own = PathEstimate(omega=omega, gain=gain, covariance=covariance) if len(omega) else None
        tap = first_tap(recording.parts[0], stored.sounder)
        sequel = Sequel(stored.sounder, settings, recording.noise_variance, first_tap=tap)
        prepared = sequel.without_faults(prepared, own)
    sounder, squint = prepared.recorded_by(stored.sounder), settings.squint
    modelled = synthesize_channel(
        sounder, omega, gain, doppler=doppler, squint=squint, curvature=curvature
    )
    channels = prepared.data * prepared.scale, modelled * prepared.usable
    title = f"Snapshot {snapshot}" + f", station {name}" * bool(name)
    return snapshot_figure(*channels, paths.table, sounder, title)
