"""The main job: a campaign in, paths, positions and tracks out."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from tqdm import tqdm

from beamtrack.io.folder import check_writable, lock_folder
from beamtrack.io.reading.config.toml_file import LayoutLike, parse_config, read_config
from beamtrack.io.reading.containers.files import Source
from beamtrack.io.reading.recording import Recording, open_recording
from beamtrack.io.results import results_dataset, write_results
from beamtrack.pipeline.dtypes import FloatArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.estimation.delay_profile import shown_profiles
from beamtrack.pipeline.estimation.snapshot import check_method
from beamtrack.pipeline.geometry import Poses
from beamtrack.pipeline.metrics.achievable_rate import campaign_rates
from beamtrack.pipeline.paths.table import PathTable
from beamtrack.pipeline.positioning.least_squares.localizer import check_settings
from beamtrack.pipeline.positioning.stages import locate_campaign
from beamtrack.pipeline.settings import Settings

from .blocks import LARGEST_BLOCK, Block, BlockResult, estimate_block, plan_blocks
from .engine import Engine, one_thread
from .store import BlockStore, Collector

if TYPE_CHECKING:
    from distributed import Client

PathLike = str | os.PathLike[str]


def run_campaign(
    source: Source,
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

    Args:
        source: A campaign file, a folder, glob or list of them, or a TOML file that names them.
        output: Folder for the results. A run into it goes on where an earlier one stopped.
        settings: By default those of the TOML file, if there is one.
        layout: A TOML file or its tables, for a recording that is not in our own format.
        snapshots: Which to process, for a quick look.
        workers: Local processes; by default all cores.
        scheduler: Address or scheduler file of a Dask cluster, in place of `workers`.
        client: A `distributed.Client`, likewise.
        progress: Show a progress bar.
    """
    settings = settings or configured_settings(layout, source)
    recording = open_recording(source, layout)
    chosen = _chosen(recording, snapshots)
    _check_settings(recording, settings)
    blocks = plan_blocks(
        recording.parts, chosen, recording.sounder, settings.estimation, recording.noise_variance
    )
    with held_folder(output) as folder:
        with Engine(workers, scheduler, client, recording.files) as engine:
            store = None if folder is None else BlockStore(folder, recording.parts)
            estimates = _estimate(blocks, engine, store, progress)
            rate = _rates(estimates.table, recording, settings, engine)
        poses = _poses_at(recording.poses, chosen)
        with one_thread():
            localization = locate_campaign(
                estimates.table, poses, settings.localization, method=settings.estimation.method
            )
        truth, delays = recording.true_position, estimates.table.value[:, 4]
        profiled = np.array(chosen[:: blocks[0].profile_step])
        results = results_dataset(
            estimates.table,
            localization,
            poses,
            settings,
            snapshot=np.array(chosen),
            sounder=recording.sounder,
            true_position=None if truth is None else truth[chosen],
            rate=rate,
            delay_profile=(
                profiled,
                *shown_profiles(estimates.profiles, recording.sounder, delays),
            ),
            notes=(*recording.notes, *estimates.unreadable[:3]),
            sources=[file.name for file in recording.files],
        )
        if folder is not None:
            write_results(results, folder)
    return results


@contextmanager
def held_folder(output: PathLike | None) -> Iterator[Path | None]:
    """The results folder, checked before any work is done and closed to other runs."""
    if output is None:
        yield None
        return
    check_writable(output, names=())
    with lock_folder(output):
        check_writable(output)
        yield Path(output)


def configured_settings(config: LayoutLike | None, source: Source | None = None) -> Settings:
    """The settings in `config`, or in `source` if that is a TOML file, or else the defaults."""
    if isinstance(config, str | os.PathLike):
        return read_config(config).settings
    if isinstance(config, Mapping):
        return parse_config(config, Path.cwd()).settings
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() == ".toml":
        return read_config(source).settings
    return Settings()


def _chosen(recording: Recording, snapshots: slice | None) -> range:
    snapshots = snapshots or slice(None)
    forwards = snapshots.step is None or snapshots.step > 0
    if not forwards or not range(recording.snapshots)[snapshots]:
        raise InputError(
            f"{recording.files[0]}: the chosen snapshots hold none of its {recording.snapshots}: "
            "give START:STOP:STEP with START below STOP and a positive STEP"
        )
    return range(recording.snapshots)[snapshots]


def _check_settings(recording: Recording, settings: Settings) -> None:
    try:
        check_method(recording.sounder, settings.estimation)
    except InputError as error:
        raise InputError(f"{recording.files[0]}: {error}") from None
    if settings.estimation.method != "ml":
        check_settings(settings.localization)


def _estimate(
    blocks: list[Block], engine: Engine, store: BlockStore | None, progress: bool
) -> BlockResult:
    """All blocks' paths: those that are stored, and the rest as tasks."""
    collector, missing = Collector(None if store is None else store.folder), []
    for index, block in enumerate(blocks):
        if store is not None and (stored := store.load(block)) is not None:
            collector.add(index, stored)
        else:
            missing.append(index)
    total, left = sum(map(len, blocks)), sum(len(blocks[index]) for index in missing)
    label = "Estimating" if left == total else f"Estimating ({total - left} snapshots reused)"
    with tqdm(
        desc=label, total=total, initial=total - left, unit=" snapshots", disable=not progress
    ) as bar:
        for place, result in engine.stream(
            estimate_block, (blocks[i] for i in missing), len(missing)
        ):
            block = blocks[missing[place]]
            if store is not None:
                store.save(block, result)
            collector.add(missing[place], result)
            bar.update(len(block))
    estimates = collector.joined()
    if estimates.unreadable and (estimates.table.status == "invalid").all():
        raise InputError(estimates.unreadable[0])
    return estimates


def _rates(
    table: PathTable, recording: Recording, settings: Settings, engine: Engine
) -> FloatArray | None:
    if settings.link is None:
        return None
    starts = range(0, len(table.count), LARGEST_BLOCK)
    pieces = (table.between(start, start + LARGEST_BLOCK) for start in starts)
    rates = partial(campaign_rates, sounder=recording.sounder, link=settings.link)
    finished = dict(engine.stream(rates, pieces, len(starts)))
    return np.concatenate([finished[index] for index in range(len(starts))])


def _poses_at(poses: Poses, chosen: range) -> Poses:
    rows = slice(chosen.start, chosen.stop, chosen.step)
    known = {field.name: getattr(poses, field.name) for field in fields(poses)}
    return replace(
        poses, **{name: value[rows] for name, value in known.items() if value is not None}
    )
