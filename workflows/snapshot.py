"""A look into one snapshot: the recording beside what the run made of it."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from beamtrack.io.reading.config.toml_file import LayoutLike
from beamtrack.io.reading.containers.files import Source
from beamtrack.io.reading.recording import open_links
from beamtrack.io.results.dataset import results_settings
from beamtrack.io.results.link_columns import results_timeline, station_index, stored_table
from beamtrack.io.results.link_paths import stored_calibration
from beamtrack.io.results.timeline import Timeline
from beamtrack.pipeline.calibration.results import Calibration
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.estimation.screening import prepare_snapshot
from beamtrack.pipeline.sounder.channel_model import synthesize_channel
from beamtrack.pipeline.statistics.replay import recorded_rays

from .stages.calibrate import calibrated
from .stages.sampling import Sample

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_snapshot(
    source: Source,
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

    index, ran, recordings = (
        station_index(results, station),
        results_timeline(results),
        open_links(source, layout),
    )
    rows, name = ran.rows[index], ran.links[index].name
    if not len(row := rows[ran.snapshot[rows] == snapshot]):
        held = f"{ran.snapshot[rows[0]]} to {ran.snapshot[rows[-1]]}" if len(rows) else "none"
        raise InputError(
            f"the results have no snapshot {snapshot} of this station: choose among {held}"
        )
    whole, stored = (
        Timeline.from_links([each.link for each in recordings]),
        stored_calibration(results, index),
    )
    same = [each.name for each in recordings] == [link.name for link in ran.links]
    same = (
        same
        and snapshot in whole.rows[index]
        and np.allclose(whole.time[snapshot], ran.time[row], 0, 1e-9, True)
    )
    if not same or (stored and stored.sounder.shape != recordings[index].sounder.shape):
        raise InputError(
            f"{recordings[0].files[0]} is not the campaign of these results: give that"
        )
    if stored is None and "correction_part" in results:
        raise InputError("these results do not hold their calibration: run the campaign again")
    recording = calibrated(
        recordings[index], stored or Calibration(sounder=recordings[index].sounder)
    )
    (recorded,) = Sample.of(
        recording.parts, np.flatnonzero(whole.rows[index] == snapshot)
    ).snapshots()
    prepared = prepare_snapshot(recorded, recording.sounder)
    if prepared.status != "ok":
        raise InputError(
            f"snapshot {snapshot} is {prepared.status}, so there is nothing to draw: choose another"
        )
    sounder, table = (
        prepared.recorded_by(recording.sounder),
        stored_table(results, index, row[0], row[0] + 1),
    )
    rays, squint = recorded_rays(table, 0, sounder), results_settings(results).estimation.squint
    modelled = synthesize_channel(
        sounder, rays.omega, rays.gain, doppler=rays.doppler, squint=squint
    )
    title = f"Snapshot {snapshot}" + f", station {name}" * bool(name)
    return snapshot_figure(
        prepared.data * prepared.scale, modelled * prepared.usable, table, sounder, title
    )
