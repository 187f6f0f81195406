"""Simulated campaigns with their truth."""

import json
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits
from tqdm.dask import TqdmCallback

from beamtrack.io.campaign.dataset import BLOCK_BYTES, campaign_dataset, write_campaign
from beamtrack.io.campaign.scene_file import read_scene
from beamtrack.io.campaign.truth import is_replaceable, read_drive, truth_path, write_truth
from beamtrack.io.reading.formats import open_store
from beamtrack.io.reading.messages import naming, suggestion
from beamtrack.io.reading.recording import open_links
from beamtrack.io.storage.atomic import replace_atomically
from beamtrack.pipeline.dtypes import ComplexArray, IntArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.settings import require
from beamtrack.pipeline.simulation.image_method import trace_scene
from beamtrack.pipeline.simulation.impairments import declared_link
from beamtrack.pipeline.simulation.recorder import Recorder
from beamtrack.pipeline.simulation.recording import (
    Truth,
    channel_type,
    paper_drive,
    plan_campaign,
    record_snapshots,
)
from beamtrack.pipeline.simulation.scene import MAX_SNAPSHOTS, PAPER_CARRIER
from beamtrack.pipeline.simulation.true_paths import Drive
from beamtrack.pipeline.sounder.sounder import Sounder

PAPER = "paper"
# What a recording's sounder decides.
DESIGN = ("carrier_frequency", "subcarrier", "tx_", "rx_", "beams", "polarized", "sweep")
ROUTE = ("time", "rx_position", "rx_rotation")

Source = str | os.PathLike[str]


def simulate_campaign(
    source: Source | Sequence[Source],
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
    sounder: Source | None = None,
    progress: bool = False,
    **options: Any,
) -> Path:
    """Write a campaign file, a few snapshots at a time, and its truth beside it.

    An option that is None is taken from the scene file, or has the default named here.

    Args:
        source: "paper", a scene (.toml) or a path list (.npz), or a path list for each of several
            stations; see docs/simulation.md.
        path: The campaign file. Only an earlier simulation is replaced.
        snr: dB per entry in the median snapshot (0); infinite for no noise.
        beams: "dft" (the default), "directional", "random" or "elements".
        snapshots: How many: spread over a scene's route, or from the start of a path list.
        paths: The paths of the paper's scene (2), or else the strongest so many (all).
        subcarriers: How many (500).
        seed: The same seed gives the same campaign (0).
        clock_bias: Add 0 to 30 m to the delays, anew in each snapshot.
        rough: Add beam squint, dense multipath and undeclared element errors.
        sounder: A recording, or its TOML file, whose sounder takes the place of the simulated one.
        progress: Show a progress bar.
        options: Any other key of a scene's [sounder], such as `tx_array` or `uplink`.

    Returns:
        The truth file: `path` with the suffix .truth.npz.
    """
    path = Path(path).expanduser()
    _check_target(path)
    options |= {"snr": snr, "beams": beams, "subcarriers": subcarriers, "seed": seed}
    given = given_options(options | {"clock_bias": clock_bias, "rough": rough})
    sources = [source] if isinstance(source, str | os.PathLike) else list(source)
    sounders = None if sounder is None else _borrow_sounders(sounder, given)
    drives, recorder = _load_sources(sources, snapshots, paths, given)
    with naming(sources[0]):
        if sounders and len(sounders) not in (1, len(drives)):
            raise InputError(
                f"{sounder} has {len(sounders)} stations, and this has {len(drives)}: give a "
                "recording of one station, or of as many"
            )
        sounders = sounders and sounders * (len(drives) // len(sounders))
        truths = plan_campaign(drives, recorder, aim_at_all=sources == [PAPER], sounders=sounders)
    made_from = {"source": ", ".join(Path(each).name for each in sources), **asdict(recorder)}
    made_from |= {} if sounder is None else {"sounder": Path(sounder).name}
    described = json.dumps(made_from, default=lambda value: value.item())
    links = {t.name: _lazy_campaign(t, recorder).assign_attrs(simulation=described) for t in truths}
    with replace_atomically(truth_path(path)) as draft:
        write_truth(truths, draft)
        # Dask's threads share the cores already. The bar shows only on a terminal.
        bar = TqdmCallback(desc="Simulating", unit="task", disable=None if progress else True)
        with threadpool_limits(1), bar:
            write_campaign(links.get("", links), path)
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


def given_options(options: dict[str, Any]) -> dict[str, Any]:
    """The keys of a scene's [sounder] that are not None. An `snr` displaces the scene's power."""
    known = [field.name for field in fields(Recorder)]
    for name in options.keys() - set(known):
        raise InputError(f"there is no option '{name}'{suggestion(name, known)}")
    given = {name: value for name, value in options.items() if value is not None}
    require(not {"snr", "power"} <= set(given), "snr", given.get("snr"), "left out with power")
    return given | ({"power": None} if "snr" in given else {})


def _borrow_sounders(recording: Source, given: dict[str, Any]) -> list[Sounder]:
    """A recording's sounders. Its carrier and its direction join the `given` options."""
    if clashes := [name for name in given if name.startswith(DESIGN)]:
        raise InputError(f"{recording} decides the sounder: leave out {', '.join(clashes)}")
    links = open_links(recording)
    sounders = [link.sounder for link in links]
    if len(carriers := {each.carrier_frequency for each in sounders}) > 1 or None in carriers:
        raise InputError(f"{recording}: to simulate its sounder, give it one carrier_frequency")
    if any(each.incoherent for each in sounders):
        raise InputError(f"{recording} is incoherent, and only coherent sounders are simulated")
    given |= {"carrier_frequency": carriers.pop(), "subcarrier_spacing": 1.0}
    given.setdefault("uplink", links[0].link.uplink)
    return sounders


def _load_sources(
    sources: list[Source], snapshots: int | None, paths: int | None, given: dict[str, Any]
) -> tuple[dict[str, Drive], Recorder]:
    """Each station's paths to the mobile, by its name, and how they are recorded."""
    fits = snapshots is None or 1 <= snapshots <= MAX_SNAPSHOTS
    require(fits, "snapshots", snapshots, f"from 1 to {MAX_SNAPSHOTS:,}")
    require(paths is None or paths >= 1, "paths", paths, "at least 1")
    files = [Path(source).expanduser() for source in sources]
    suffixes = [file.suffix.lower() for file in files]
    if sources == [PAPER]:
        recorder = replace(Recorder(carrier_frequency=PAPER_CARRIER), **given)
        return {"": paper_drive(paths or 2, snapshots, recorder)}, recorder
    if suffixes == [".toml"]:
        scene, recorder = read_scene(files[0])
        recorder = replace(recorder, **given)
        scene = replace(scene, snapshots=snapshots or scene.snapshots)
        with naming(files[0]):
            drives = {n: trace_scene(scene, recorder.carrier_frequency, n) for n in scene.stations}
    elif set(suffixes) == {".npz"}:
        drives, carrier = _path_lists(files)
        given.setdefault("carrier_frequency", carrier)
        recorder = Recorder(**given)
        drives = {name: d.with_length(snapshots or len(d.time)) for name, d in drives.items()}
    else:
        raise InputError(
            f"{', '.join(map(str, sources))}: give a scene (.toml), the word {PAPER}, or a path "
            "list (.npz) for each station"
        )
    return {name: d.strongest(paths) if paths else d for name, d in drives.items()}, recorder


def _path_lists(files: list[Path]) -> tuple[dict[str, Drive], float]:
    """Several lists are stations, numbered from 1, that watch one route."""
    (first, carrier), *others = (read_drive(file) for file in files)
    for file, (drive, own) in zip(files[1:], others, strict=True):
        pairs = [(getattr(first, name), getattr(drive, name)) for name in ROUTE]
        if own != carrier or not all(a.shape == b.shape and np.allclose(a, b) for a, b in pairs):
            raise InputError(
                f"{file} is not the route of {files[0]}: give every station the same carrier, "
                + ", ".join(ROUTE)
            )
    drives = [first, *(drive for drive, _ in others)]
    return {str(n) if others else "": drive for n, drive in enumerate(drives, 1)}, carrier


def _lazy_campaign(truth: Truth, recorder: Recorder) -> xr.Dataset:
    shape, dtype = truth.sounder.shape, np.dtype(channel_type(recorder))

    def record(index: IntArray) -> ComplexArray:
        return record_snapshots(truth, recorder, int(index[0]), int(index[-1]) + 1)

    block = max(1, BLOCK_BYTES // (int(np.prod(shape)) * dtype.itemsize))
    index = da.arange(len(truth.drive.time), chunks=block)
    channel = index.map_blocks(
        record,
        name=f"simulate-{truth.station}",
        new_axis=list(range(1, 1 + len(shape))),
        chunks=(index.chunks[0], *shape),
        meta=np.empty((0,) * (1 + len(shape)), dtype),
    )
    link = declared_link(truth.link, recorder, truth.station)
    return campaign_dataset(channel, truth.sounder, link, true_position=truth.position)
