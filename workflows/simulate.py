"""Simulated campaigns with their truth."""

import json
import os
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from beamtrack.io.campaign import BLOCK_BYTES, campaign_dataset, write_campaign
from beamtrack.io.folder import replace_atomically, unwritable
from beamtrack.io.reading.formats import open_store
from beamtrack.io.reading.messages import naming
from beamtrack.io.scene_file import read_scene
from beamtrack.io.truth import is_replaceable, read_drive, truth_path, write_truth
from beamtrack.pipeline.dtypes import ComplexArray, IntArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.geometry import Poses
from beamtrack.pipeline.settings import require
from beamtrack.pipeline.simulation.image_method import trace_scene
from beamtrack.pipeline.simulation.recording import (
    PHASE_STREAM,
    Recorder,
    Truth,
    channel_type,
    plan_recording,
    record_snapshots,
)
from beamtrack.pipeline.simulation.scene import MAX_SNAPSHOTS, PAPER_CARRIER, Scene, paper_scene
from beamtrack.pipeline.simulation.true_paths import Drive

PAPER = "paper"


def simulate_campaign(
    source: str | os.PathLike[str],
    path: str | os.PathLike[str],
    *,
    snr: float | None = None,
    beams: str | None = None,
    snapshots: int | None = None,
    paths: int | None = None,
    subcarriers: int | None = None,
    seed: int | None = None,
    clock_bias: bool | None = None,
    rough: bool | None = None,
    progress: bool = False,
) -> Path:
    """Write a campaign file, a few snapshots at a time, and its truth beside it.

    An option that is None is taken from the scene file, or has the default named here.

    Args:
        source: "paper", a scene (.toml) or a path list (.npz); see docs/simulation.md.
        path: The campaign file. Only an earlier simulation is replaced.
        snr: dB per entry in the median snapshot (0); infinite for no noise.
        beams: "dft" (the default), "directional", "random" or "elements".
        snapshots: How many: spread over a scene's route, or from the start of a path list.
        paths: The paths of the paper's scene (2), or else the strongest so many (all).
        subcarriers: How many (500).
        seed: The same seed gives the same campaign (0).
        clock_bias: Add 0 to 30 m to the delays, anew in each snapshot.
        rough: Add beam squint, dense multipath and undeclared element errors.
        progress: Show a progress bar.

    Returns:
        The truth file: `path` with the suffix .truth.npz.
    """
    path = Path(path).expanduser()
    _check_target(path)
    options = {"snr": snr, "beams": beams, "subcarriers": subcarriers, "seed": seed}
    options |= {"clock_bias": clock_bias, "rough": rough}
    drive, recorder = _load_source(source, snapshots, paths, options)
    with naming(source):
        truth = plan_recording(drive, recorder, aim_at_all=source == PAPER)
    dataset = _lazy_campaign(truth, recorder)
    made_from = {"source": Path(source).name, **asdict(recorder)}
    dataset.attrs["simulation"] = json.dumps(made_from, default=lambda value: value.item())
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replace_atomically(truth_path(path)) as draft:
            write_truth(truth, draft)
            _store(dataset, path, progress)
    except OSError as error:
        raise unwritable(path, error) from error
    return truth_path(path)


def _check_target(path: Path) -> None:
    """A campaign that beamtrack only converted is a measurement, and must stay too."""
    if path.is_dir():
        raise InputError(f"{path} is a folder: name the campaign file, such as campaign.h5")
    simulated = not os.path.lexists(path)
    with suppress(InputError), open_store(path) as store:
        simulated = "simulation" in store.attributes()
    for file, free in ((path, simulated), (truth_path(path), is_replaceable(truth_path(path)))):
        if not free:
            raise InputError(f"{file} exists and is no earlier simulation: choose another name")


def _load_source(
    source: str | os.PathLike[str],
    snapshots: int | None,
    paths: int | None,
    options: dict[str, Any],
) -> tuple[Drive, Recorder]:
    given = {name: value for name, value in options.items() if value is not None}
    fits = snapshots is None or 1 <= snapshots <= MAX_SNAPSHOTS
    require(fits, "snapshots", snapshots, f"from 1 to {MAX_SNAPSHOTS:,}")
    require(paths is None or paths >= 1, "paths", paths, "at least 1")
    file = Path(source).expanduser()
    if source == PAPER:
        recorder = Recorder(carrier_frequency=PAPER_CARRIER, **given)
        drive = _traced(paper_scene(paths or 2), recorder, snapshots)
        turns = recorder.generator(PHASE_STREAM).random(drive.gain.shape)
        return replace(drive, gain=drive.gain * np.exp(2j * np.pi * turns)), recorder
    if file.suffix.lower() == ".toml":
        scene, recorder = read_scene(file)
        recorder = replace(recorder, **given)
        with naming(file):
            drive = _traced(scene, recorder, snapshots)
    elif file.suffix.lower() == ".npz":
        drive, carrier = read_drive(file)
        recorder = Recorder(carrier_frequency=carrier, **given)
        drive = drive.with_length(snapshots or len(drive.time))
    else:
        raise InputError(f"{source}: give a scene (.toml), a path list (.npz) or the word {PAPER}")
    return (drive.strongest(paths) if paths else drive), recorder


def _traced(scene: Scene, recorder: Recorder, snapshots: int | None) -> Drive:
    scene = replace(scene, snapshots=snapshots or scene.snapshots)
    return trace_scene(scene, recorder.carrier_frequency)


def _lazy_campaign(truth: Truth, recorder: Recorder) -> xr.Dataset:
    drive, shape, dtype = truth.drive, truth.sounder.shape, np.dtype(channel_type(recorder))

    def record(index: IntArray) -> ComplexArray:
        return record_snapshots(truth, recorder, int(index[0]), int(index[-1]) + 1)

    block = max(1, BLOCK_BYTES // (int(np.prod(shape)) * dtype.itemsize))
    index = da.arange(len(drive.time), chunks=block)
    channel = index.map_blocks(
        record,
        name="simulate",
        new_axis=list(range(1, 6)),
        chunks=(index.chunks[0], *shape),
        meta=np.empty((0,) * 6, dtype),
    )
    poses = Poses(
        time=drive.time,
        tx_position=drive.tx_position,
        tx_rotation=drive.tx_rotation,
        rx_rotation=drive.rx_rotation,
    )
    return campaign_dataset(channel, truth.sounder, poses, true_position=drive.rx_position)


def _store(dataset: xr.Dataset, path: Path, progress: bool) -> None:
    from threadpoolctl import threadpool_limits
    from tqdm.dask import TqdmCallback

    # Dask's threads share the cores already. The bar shows only on a terminal.
    bar = TqdmCallback(desc="Simulating", unit="task", disable=None if progress else True)
    with threadpool_limits(1), bar:
        write_campaign(dataset, path)
