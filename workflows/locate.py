"""The campaign-wide stages alone, on earlier results or on another estimator's paths."""

from dataclasses import replace
from pathlib import Path

import xarray as xr

from beamtrack.io.reading.config.toml_file import Config, read_config
from beamtrack.io.reading.csv.paths import open_path_csv
from beamtrack.io.results import (
    open_results,
    relocated_dataset,
    results_dataset,
    results_poses,
    results_settings,
    results_table,
    write_results,
)
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.positioning.stages import locate_campaign
from beamtrack.pipeline.settings import LocalizationSettings, Settings

from .engine import one_thread
from .run import PathLike, configured_settings, held_folder


def locate_paths(
    source: PathLike,
    output: PathLike | None = None,
    *,
    settings: LocalizationSettings | None = None,
    poses: PathLike | None = None,
    config: PathLike | None = None,
) -> xr.Dataset:
    """Track, locate, smooth and map paths that are already estimated.

    Args:
        source: A results folder or its results.nc, or a CSV file of paths.
        output: Folder for the results; it may be the one that they come from.
        settings: By default `default_settings`.
        poses: A CSV log of poses, for a CSV file of paths.
        config: A TOML file with settings, and for a CSV file its columns, units and deviations.
    """
    whole = default_settings(source, config)
    whole = replace(whole, localization=settings or whole.localization)
    if poses is not None and _holds_results(source):
        raise InputError(
            f"{source} has its own poses: for other ones, give them to `beamtrack run` under "
            "[poses], which reuses the estimates"
        )
    with held_folder(output) as folder, one_thread():
        if _holds_results(source):
            earlier = open_results(source)
            table, method = results_table(earlier), whole.estimation.method
            located = locate_campaign(
                table, results_poses(earlier), whole.localization, method=method
            )
            results = relocated_dataset(earlier, located, whole)
        else:
            described = Config() if config is None else read_config(config)
            found = open_path_csv(source, poses, config=replace(described, settings=whole))
            results = results_dataset(
                found.table,
                locate_campaign(found.table, found.poses, whole.localization),
                found.poses,
                whole,
                snapshot=found.snapshot,
                true_position=found.true_position,
                notes=found.notes,
                sources=[Path(source).name],
            )
        if folder is not None:
            write_results(results, folder)
    return results


def default_settings(source: PathLike, config: PathLike | None) -> Settings:
    """Those of the TOML file, or else of the earlier results, whose estimation stays as it was."""
    configured = configured_settings(config)
    if not _holds_results(source):
        return replace(configured, estimation=Settings().estimation, link=None)
    earlier = results_settings(open_results(source))
    if config is None:
        return earlier
    return replace(
        earlier, localization=configured.localization, origin=configured.origin or earlier.origin
    )


def _holds_results(source: PathLike) -> bool:
    path = Path(source)
    return path.is_dir() or path.suffix.lower() in ("", ".nc")
