"""The main job: a campaign in, paths, positions and tracks out."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

import xarray as xr

from beamtrack.io.campaign.recordings import Campaign, campaign_recordings, station_datasets
from beamtrack.io.reading.config.layout import Layout
from beamtrack.io.reading.config.toml_file import LayoutLike, as_config, is_toml, read_config
from beamtrack.io.reading.containers.files import Source
from beamtrack.io.reading.floor_plan import with_walls
from beamtrack.io.reading.recording import Recording, open_links
from beamtrack.io.results.columns import Columns
from beamtrack.io.results.dataset import source_attributes
from beamtrack.io.results.map_columns import calibration_columns
from beamtrack.io.results.sounders import sounder_columns
from beamtrack.io.results.timeline import Timeline
from beamtrack.pipeline.calibration.results import Calibration
from beamtrack.pipeline.dtypes import IntArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.estimation.snapshot import check_method
from beamtrack.pipeline.settings import Settings

from .execution.compiling import compile_ahead
from .execution.engine import Engine
from .stages.calibrate import calibrate_links, calibrated
from .stages.estimates import Memory, estimate_links, measured_profile, stepped_ports
from .stages.rates import achievable_rates
from .stages.sampling import settled_rows
from .stages.stitching import Located
from .stages.stored_paths import Estimates
from .stages.stretches import locate_stretches
from .stages.writing import Extras, Folders, held_folders, write_run

if TYPE_CHECKING:
    from distributed import Client

PathLike = str | os.PathLike[str]


def run_campaign(
    source: Source | Campaign,
    output: PathLike | None = None,
    *,
    settings: Settings | None = None,
    layout: LayoutLike | None = None,
    snapshots: slice | None = None,
    workers: int | None = None,
    scheduler: PathLike | None = None,
    client: "Client | None" = None,
    progress: bool = False,
) -> xr.Dataset:
    """Estimate every snapshot's paths, locate and track, and return the labelled results.

    Those of a long campaign stay in `output`, and are read as far as they are asked for.

    Args:
        source: A campaign file, a folder, glob or list of them, or a TOML file that names them.
            Or what `open_campaign` returns, which may be a selection or edited, and stays lazy.
        output: Folder for the results. A run into it goes on where an earlier one stopped.
        settings: By default those of the TOML file, if there is one.
        layout: A TOML file or its tables, for a recording that is not in our own format.
        snapshots: Which to process, for a quick look.
        workers: Local processes; by default all cores.
        scheduler: Address or scheduler file of a Dask cluster, in place of `workers`.
        client: A `distributed.Client`, likewise.
        progress: Show each stage's progress.
    """
    settings = with_walls(settings or configured_settings(layout, source))
    recordings, timeline = open_source(source, layout)
    job = Job.of(recordings, timeline, snapshots or slice(None), settings)
    parts = [p for each in recordings for p in each.parts if p.stored and not p.growing]
    files = [file for part in parts for file in (part.path, *part.siblings)]
    engine = Engine(workers, scheduler, client, dict.fromkeys(files), progress)
    with held_folders(output) as folders, engine.working_in(folders.work):
        return job.results(job.calibrations(engine, folders), engine, folders)


@dataclass(frozen=True, eq=False)
class Job:
    """What a run works on, and its stages.

    Attributes:
        recordings: One for each station.
        timeline: The chosen snapshots.
        chosen: Which of each recording's snapshots they are.
    """

    recordings: Sequence[Recording]
    timeline: Timeline
    chosen: Sequence[range | IntArray]
    settings: Settings

    @classmethod
    def of(
        cls, recordings: Sequence[Recording], whole: Timeline, snapshots: slice, settings: Settings
    ) -> "Job":
        """These `snapshots` of the `whole` campaign, if the settings suit it."""
        forwards = snapshots.step is None or snapshots.step > 0
        if not forwards or not range(len(whole))[snapshots]:
            raise InputError(
                f"{recordings[0].files[0]}: the chosen snapshots hold none of its {len(whole)}: "
                "give START:STOP:STEP with START below STOP and a positive STEP"
            )
        _check_settings(recordings, settings)
        return cls(recordings, *whole.select(range(len(whole))[snapshots]), settings)

    def first(self, count: int) -> "Job":
        """Only so many of its snapshots."""
        timeline, taken = self.timeline.select(range(count))
        chosen = [rows[: len(own)] for rows, own in zip(self.chosen, taken, strict=True)]
        return replace(self, timeline=timeline, chosen=chosen)

    def calibrations(self, engine: Engine, folders: Folders) -> list[Calibration]:
        """Each link's, from snapshots that stay the same while a few more are appended."""
        estimation, chosen = self.settings.estimation, list(map(settled_rows, self.chosen))
        compile_ahead([recording.sounder for recording in self.recordings], estimation, engine)
        recordings = [
            replace(each, link=each.link.take(slice(rows[-1] + 1 if len(rows) else 1)))
            for each, rows in zip(self.recordings, chosen, strict=True)
        ]
        with engine.stage("Calibrating"):
            return calibrate_links(recordings, chosen, estimation, engine, folders.output)

    def estimates(
        self, calibrations: list[Calibration], engine: Engine, work: Path, memory: Memory | None
    ) -> Estimates:
        """The paths of all chosen snapshots."""
        mended = list(map(calibrated, self.recordings, calibrations))
        return estimate_links(mended, self.chosen, self.settings.estimation, engine, work, memory)

    def located(
        self, calibrations: list[Calibration], estimates: Estimates, engine: Engine, work: Path
    ) -> tuple[Located, Columns]:
        """What the paths say of the mobile's position, and of its rate."""
        timeline, settings = self.timeline, self.settings
        pointing, sounders = [c.pointing for c in calibrations], [c.sounder for c in calibrations]
        rate = achievable_rates(estimates, timeline, sounders, settings.link, engine, work)
        located = locate_stretches(timeline, estimates, settings, pointing, engine, work, sounders)
        return located, rate

    def results(
        self,
        calibrations: list[Calibration],
        engine: Engine,
        folders: Folders,
        memory: Memory | None = None,
    ) -> xr.Dataset:
        """All stages after calibration."""
        recordings, timeline, settings = self.recordings, self.timeline, self.settings
        sounders = [calibration.sounder for calibration in calibrations]
        estimates = self.estimates(calibrations, engine, folders.work, memory)
        located, rate = self.located(calibrations, estimates, engine, folders.work)
        profile = measured_profile(estimates, timeline, sounders)
        heard = sounder_columns(calibrations, [link.name for link in timeline.links])
        files = dict.fromkeys(file for recording in recordings for file in recording.files)
        extras = Extras(
            rate | profile | heard | calibration_columns(calibrations),
            source_attributes([file.name for file in files], recordings[0].sounder)
            | stepped_ports(estimates, recordings),
            self.notes(calibrations, estimates),
        )
        return write_run(timeline, estimates, located, extras, settings, engine, folders)

    def notes(self, calibrations: list[Calibration], estimates: Estimates) -> list[str]:
        """Of the stages before positioning."""
        own = [*(each.notes for each in calibrations), *(each.notes for each in self.recordings)]
        return [*estimates.notes, *chain(*own)]


def configured_settings(config: LayoutLike | None, source: object = None) -> Settings:
    """The settings in `config`, or in `source` if that is a TOML file, or else the defaults."""
    if is_toml(source) and isinstance(config, Layout | None):
        return read_config(source).settings
    return as_config(config).settings


def open_source(
    source: Source | Campaign, layout: LayoutLike | None
) -> tuple[Sequence[Recording], Timeline]:
    """Each station's recording, and all snapshots. Those of a Dataset keep their numbers."""
    if not isinstance(source, Mapping):
        recordings, numbers = open_links(source, layout), []
    elif replace(as_config(layout).layout, origin=None) != Layout():
        raise InputError("a layout describes files: give it to open_campaign, not with its Dataset")
    else:
        recordings = campaign_recordings(source)
        numbers = [dataset["snapshot"].values for dataset in station_datasets(source).values()]
    links, truths = [r.link for r in recordings], [r.true_position for r in recordings]
    return recordings, Timeline.from_links(links, truths).numbered(numbers)


def _check_settings(recordings: Sequence[Recording], settings: Settings) -> None:
    """Refuse a method or a localizer that cannot do what is asked."""
    for recording in recordings:
        try:
            check_method(recording.sounder, settings.estimation)
        except InputError as error:
            station = f", station '{recording.name}'" if recording.name else ""
            raise InputError(f"{recording.files[0]}{station}: {error}") from None
    if not settings.localization.uses_slam(settings.estimation.method):
        from beamtrack.pipeline.positioning.least_squares import localizer

        localizer.check_settings(settings.localization)
