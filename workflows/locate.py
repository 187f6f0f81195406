"""The campaign-wide stages alone, on earlier results or on another estimator's paths."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from beamtrack.io.reading.config.layout import Layout
from beamtrack.io.reading.config.toml_file import Config, as_config, is_toml
from beamtrack.io.reading.csv.paths import open_path_links
from beamtrack.io.reading.floor_plan import with_walls
from beamtrack.io.reading.poses.fields import typed_poses
from beamtrack.io.results.columns import CORRECTIONS, HEARD, POINTING
from beamtrack.io.results.dataset import results_notes, results_settings, source_attributes
from beamtrack.io.results.files import open_results
from beamtrack.io.results.links import results_timeline, stored_table
from beamtrack.io.results.selection import aligned
from beamtrack.io.results.timeline import Timeline
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.settings import LocalizationSettings, Settings

from .execution.engine import Engine
from .run import PathLike
from .stages.stored_paths import Estimates
from .stages.stretches import locate_stretches
from .stages.writing import Extras, held_folders, scratch_folder, write_run

PIECE = 4096  # snapshots that are read, and kept as a block, at a time
# What the stages before positioning found, besides the paths.
CARRIED = (
    "rate", "profile_snapshot", "profile_delay", "delay_profile", "station_calibration_removed",
    "link_delay_profile", "sounders", *HEARD, *POINTING, *CORRECTIONS,
)  # fmt: skip


def locate_paths(
    source: PathLike | xr.Dataset,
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
        source: A results folder, its results.nc or its Dataset, which may be a selection or edited;
            a table of paths; or a TOML file that names one for each station.
        output: Folder for the results; it may be the one that they come from.
        settings: By default those of the TOML file, or else of the earlier results.
        poses: A CSV log of poses, for a CSV file of paths.
        config: A TOML file with settings, and for a CSV file its columns, units and deviations.
        workers: Local processes; by default all cores, if the work repays their start.
        progress: Show each stage's progress.
    """
    engine = Engine(workers, progress=progress)
    return locate_with(lambda usual: settings or usual, source, output, poses, config, engine)


def locate_with(
    choose: Callable[[LocalizationSettings], LocalizationSettings],
    source: Any,
    output: PathLike | None,
    poses: PathLike | None,
    config: PathLike | None,
    engine: Engine,
) -> xr.Dataset:
    """`locate_paths`, with the settings that `choose` makes of the default ones."""
    suffix = "" if isinstance(source, xr.Dataset) or Path(source).is_dir() else Path(source).suffix
    described = as_config(config := config or (source if is_toml(source) else None))
    with held_folders(output) as folders, scratch_folder() as scratch, engine:
        if suffix.lower() in ("", ".nc"):
            _refuse_poses(poses, described.layout, config)
            # The file is closed again, since Windows could not else replace it.
            given = isinstance(source, xr.Dataset)
            with nullcontext(source) if given else open_results(source) as earlier:
                timeline, estimates, extras = _read_results(aligned(earlier), scratch)
                whole = results_settings(earlier)
            usual = whole if config is None else described.settings
            origin, localization = usual.origin or whole.origin, choose(usual.localization)
            whole = replace(
                whole, localization=localization, statistics=usual.statistics, origin=origin
            )
        else:
            usual = replace(described.settings, estimation=Settings().estimation, link=None)
            whole = replace(usual, localization=choose(usual.localization))
            described = replace(described, settings=whole)
            timeline, estimates, extras = _read_paths(source, poses, described, scratch)
        whole = with_walls(whole)
        left = [extras.columns[name] for name in POINTING if name in extras.columns]
        pointing = list(zip(*left, strict=True)) or None
        located = locate_stretches(timeline, estimates, whole, pointing, engine, folders.work)
        return write_run(timeline, estimates, located, extras, whole, engine, folders)


def _refuse_poses(poses: PathLike | None, layout: Layout, config: PathLike | None) -> None:
    if poses or any(
        own.poses.file or typed_poses(own, []) for own in (layout, *layout.stations.values())
    ):
        raise InputError(
            f"{poses or config} gives poses, but results have their own, which calibration and "
            "estimation have used: leave these out, or give them to `beamtrack run` with the "
            "same folder, which reuses its estimates"
        )


def _read_results(earlier: xr.Dataset, scratch: Path) -> tuple[Timeline, Estimates, Extras]:
    timeline = results_timeline(earlier)
    pieces = [slice(start, start + PIECE) for start in range(0, len(timeline), PIECE)]
    tables = (map(partial(stored_table, earlier, n), pieces) for n in range(len(timeline.links)))
    columns = {name: earlier.variables[name].values for name in CARRIED if name in earlier}
    extras = Extras(columns, earlier.attrs, results_notes(earlier, "notes"))
    return timeline, Estimates.from_tables(scratch, tables), extras


def _read_paths(
    source: PathLike, poses: PathLike | None, config: Config, scratch: Path
) -> tuple[Timeline, Estimates, Extras]:
    files = open_path_links(source, poses, config=config)
    links = [file.link for file in files]
    timeline = Timeline.from_links(links, [file.true_position for file in files])
    timeline = timeline.numbered([file.snapshot for file in files])
    pieces = [
        [table.between(start, start + PIECE) for start in range(0, len(table.count) or 1, PIECE)]
        for table in (file.table for file in files)
    ]
    notes = [note for file in files for note in file.notes]
    extras = Extras({}, source_attributes([Path(source).name], None), notes)
    return timeline, Estimates.from_tables(scratch, pieces), extras
