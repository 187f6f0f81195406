"""A look into one snapshot: the recording beside what the run made of it."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from beamtrack.io.campaign.recordings import Campaign
from beamtrack.io.reading.config.toml_file import LayoutLike
from beamtrack.io.reading.containers.files import Source
from beamtrack.io.results.dataset import results_settings
from beamtrack.io.results.links import results_timeline, station_index, stored_table
from beamtrack.io.results.selection import aligned
from beamtrack.io.results.sounders import stored_calibration
from beamtrack.pipeline.calibration.results import Calibration
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.estimation.screening import prepare_snapshot
from beamtrack.pipeline.sounder.channel_model import synthesize_channel
from beamtrack.pipeline.statistics.replay import recorded_rays

from .run import open_source
from .stages.calibrate import calibrated
from .stages.sampling import Sample

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_snapshot(
    source: Source | Campaign,
    results: xr.Dataset,
    snapshot: int,
    *,
    station: str | int | None = None,
    layout: LayoutLike | None = None,
) -> "Figure":
    """One snapshot's measured, modelled and residual delay profile and delay-angle spectra.

    Args:
        source: The campaign, as `run_campaign` was given it.
        results: Of that run. Their paths are marked, and their calibration is applied.
        snapshot: Its number in the campaign, from 0.
        station: Its name or index, if there are several.
        layout: As `run_campaign` was given it.
    """
    from beamtrack.io.report.channel_plots import snapshot_figure

    results, (recordings, whole) = aligned(results), open_source(source, layout)
    index, ran = station_index(results, station), results_timeline(results)
    rows, name, stored = ran.rows[index], ran.links[index].name, stored_calibration(results, index)
    if not len(row := rows[ran.snapshot[rows] == snapshot]):
        held = f"{ran.snapshot[rows[0]]} to {ran.snapshot[rows[-1]]}" if len(rows) else "none"
        raise InputError(f"the results have no snapshot {snapshot} of this link: they have {held}")
    if stored is None and "correction_part" in results:
        raise InputError("these results do not hold their calibration: run the campaign again")
    link = next((n for n, each in enumerate(recordings) if each.name == name), 0)
    recording, place = recordings[link], whole.snapshot[whole.rows[link]] == snapshot
    stored = stored or Calibration(sounder=recording.sounder)
    timed = place.any() and np.allclose(recording.link.time[place], ran.time[row], 0, 1e-6, True)
    if not timed or (recording.name, recording.sounder.shape) != (name, stored.sounder.shape):
        raise InputError(
            f"{recording.files[0]} is not the campaign of these results: give that one"
        )
    (recorded,) = Sample.of(calibrated(recording, stored).parts, np.flatnonzero(place)).snapshots()
    prepared = prepare_snapshot(recorded, stored.sounder)
    if prepared.status != "ok":
        raise InputError(f"snapshot {snapshot} is {prepared.status}: choose another")
    sounder = prepared.recorded_by(stored.sounder)
    table = stored_table(results, index, slice(row[0], row[0] + 1))
    rays, squint = recorded_rays(table, 0, sounder), results_settings(results).estimation.squint
    modelled = synthesize_channel(
        sounder, rays.omega, rays.gain, doppler=rays.doppler, squint=squint
    )
    title = f"Snapshot {snapshot}" + f", station {name}" * bool(name)
    return snapshot_figure(
        prepared.data * prepared.scale, modelled * prepared.usable, table, sounder, title
    )
