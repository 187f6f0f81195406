"""The campaign-wide stages alone, on earlier results or on another estimator's paths."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from beamtrack.io.reading.config.toml_file import Config, read_config
from beamtrack.io.reading.csv.paths import open_path_links
from beamtrack.io.results.columns import CORRECTIONS, POINTING
from beamtrack.io.results.dataset import results_notes, source_attributes
from beamtrack.io.results.files import open_lazily, results_settings
from beamtrack.io.results.link_columns import results_timeline, stored_table
from beamtrack.io.results.timeline import Timeline
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.paths.table import PathTable
from beamtrack.pipeline.settings import LocalizationSettings, Settings

from .execution.engine import Engine
from .run import PathLike, configured_settings
from .stages.estimates import Estimates
from .stages.stretches import locate_stretches
from .stages.writing import Extras, held_folders, scratch_folder, write_run

PIECE = 1024  # snapshots that are read, and kept as a block, at a time
# What the stages before positioning found, besides the paths.
CARRIED = (
    "rate", "profile_snapshot", "profile_delay", "delay_profile", "station_calibration_removed",
    *POINTING, *CORRECTIONS,
)  # fmt: skip


def locate_paths(
    source: PathLike,
    output: PathLike | None = None,
    *,
    settings: LocalizationSettings | None = None,
    poses: PathLike | None = None,
    config: PathLike | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Track, locate, smooth and map paths that are already estimated.

    Args:
        source: A results folder or its results.nc, a table of paths, or a TOML file that names
            one for each station.
        output: Folder for the results; it may be the one that they come from.
        settings: By default `default_settings`.
        poses: A CSV log of poses, for a CSV file of paths.
        config: A TOML file with settings, and for a CSV file its columns, units and deviations.
        workers: Local processes; by default all cores, if the work repays their start.
        progress: Show each stage's progress.
    """
    whole = default_settings(source, config)
    whole = replace(whole, localization=settings or whole.localization)
    if poses is not None and _holds_results(source):
        raise InputError(
            f"{source} has its own poses: for other ones, give them to `beamtrack run` under "
            "[poses], which reuses the estimates"
        )
    engine = Engine(workers, progress=progress)
    with held_folders(output) as folders, scratch_folder() as scratch, engine:
        if _holds_results(source):
            timeline, estimates, extras = _read_results(source, scratch)
        else:
            config = config or (source if Path(source).suffix.lower() == ".toml" else None)
            described = Config() if config is None else read_config(config)
            described = replace(described, settings=whole)
            timeline, estimates, extras = _read_paths(source, poses, described, scratch)
        left = [extras.columns[name] for name in POINTING if name in extras.columns]
        pointing = list(zip(*left, strict=True)) or None
        located = locate_stretches(timeline, estimates, whole, pointing, engine, folders.work)
        return write_run(timeline, estimates, located, extras, whole, engine, folders)


def _read_results(source: PathLike, scratch: Path) -> tuple[Timeline, Estimates, Extras]:
    """Copy all that is needed and close the file, which Windows could not else replace."""
    with open_lazily(source) as earlier:
        timeline = results_timeline(earlier)

        def tables(station: int) -> Iterator[PathTable]:
            for start in range(0, len(timeline), PIECE):
                yield stored_table(earlier, station, start, start + PIECE)

        estimates = Estimates.from_tables(scratch, map(tables, range(len(timeline.links))))
        columns = {name: earlier.variables[name].values for name in CARRIED if name in earlier}
        return timeline, estimates, Extras(columns, earlier.attrs, results_notes(earlier, "notes"))


def _read_paths(
    source: PathLike, poses: PathLike | None, config: Config, scratch: Path
) -> tuple[Timeline, Estimates, Extras]:
    files = open_path_links(source, poses, config=config)
    links = [file.link for file in files]
    timeline = Timeline.from_links(links, [file.true_position for file in files])
    numbers = timeline.snapshot.copy()
    for rows, file in zip(timeline.rows, files, strict=True):
        numbers[rows] = file.snapshot
    if (np.diff(numbers) > 0).all():  # else each station counts its own snapshots
        timeline = replace(timeline, snapshot=numbers)
    pieces = [
        [table.between(start, start + PIECE) for start in range(0, len(table.count) or 1, PIECE)]
        for table in (file.table for file in files)
    ]
    notes = [note for file in files for note in file.notes]
    extras = Extras({}, source_attributes([Path(source).name], None), notes)
    return timeline, Estimates.from_tables(scratch, pieces), extras


def default_settings(source: PathLike, config: PathLike | None) -> Settings:
    """Those of the TOML file, or else of the earlier results, whose estimation stays as it was."""
    configured = configured_settings(config, source)
    if not _holds_results(source):
        return replace(configured, estimation=Settings().estimation, link=None)
    with open_lazily(source) as results:
        earlier = results_settings(results)
    if config is None:
        return earlier
    return replace(
        earlier, localization=configured.localization, origin=configured.origin or earlier.origin
    )


def _holds_results(source: PathLike) -> bool:
    path = Path(source)
    return path.is_dir() or path.suffix.lower() in ("", ".nc")
