"""A recording of one or many files: everything but its snapshots, and the means to read those."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path

import numpy as np

from beamtrack.pipeline.dtypes import SPATIAL_AXES, FloatArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.geometry import Poses
from beamtrack.pipeline.sounder.sounder import GRID_TOLERANCE, Sounder

from . import units
from .config.layout import Layout
from .config.toml_file import LayoutLike, as_layout, read_config
from .containers.files import Source, find_files
from .containers.part import Part
from .formats import open_store
from .limits import MAX_SNAPSHOTS, check_limit, check_version
from .poses.fields import (
    FIELDS,
    PoseFields,
    for_each_snapshot,
    merged_poses,
    stored_poses,
    typed_poses,
)
from .poses.pose_log import read_pose_log
from .poses.times import checked_time, join_times, read_time
from .sounder.channel import read_channel

__all__ = ["Part", "Recording", "open_recording"]

AGREEMENT = 1e-5  # relative; what single and double precision copies of one value differ by


@dataclass(frozen=True, eq=False, kw_only=True)
class Recording:
    """What `open_recording` understood.

    Attributes:
        parts: One reader for each file, in order.
        sounder: The instrument, the same in all files.
        poses: Times and poses of all snapshots.
        true_position: m, (snapshot, 3), or None.
        noise_variance: Per entry of the channel estimates, or None if it is to be estimated.
        notes: Plain sentences on what was assumed.
    """

    parts: tuple[Part, ...]
    sounder: Sounder
    poses: Poses
    true_position: FloatArray | None
    noise_variance: float | None
    notes: tuple[str, ...]

    @property
    def files(self) -> tuple[Path, ...]:
        """The files that hold the snapshots, in order."""
        return tuple(part.path for part in self.parts)

    @property
    def snapshots(self) -> int:
        """Snapshots in all files."""
        return len(self.poses.time)


@dataclass(frozen=True, eq=False, kw_only=True)
class _File:
    part: Part
    sounder: Sounder
    noise_variance: float | None
    time: FloatArray | None
    poses: PoseFields


def open_recording(source: Source, layout: LayoutLike | None = None) -> Recording:
    """Check a recording and read everything but its snapshots.

    Args:
        source: An HDF5 or MATLAB file, a folder or glob of them, a list of those, or a TOML file
            that names its `source`.
        layout: A TOML file, its tables as a dictionary, or the `layout` of `read_config`; None
            for files with the usual names.
    """
    source, layout = resolve_source(source, layout)
    notes: list[str] = []
    files: list[_File] = []
    for path in find_files(
        source, ignore=[layout.calibration.file] if layout.calibration.file else []
    ):
        file = _read_file(path, layout, notes)
        files.append(_agreeing(file, files[0]) if files else file)
    count = sum(file.part.snapshots for file in files)
    check_limit(f"{files[0].part.path}: snapshots", count, MAX_SNAPSHOTS, "split the campaign")
    poses, true_position = _poses(files, layout, notes)
    return Recording(
        parts=tuple(file.part for file in files),
        sounder=files[0].sounder,
        poses=poses,
        true_position=true_position,
        noise_variance=_noise_variance(files, notes),
        notes=tuple(dict.fromkeys(notes)),
    )


def resolve_source(source: Source, layout: LayoutLike | None) -> tuple[Source, Layout]:
    """The files and the layout, where `source` may be a TOML file that names both."""
    if isinstance(source, str | Path) and Path(source).suffix.lower() == ".toml":
        config = read_config(source)
        if config.source is None:
            raise InputError(f'{source}: it names no recording: start it with source = "FILE"')
        return config.source, config.layout if layout is None else as_layout(layout)
    return source, as_layout(layout)


def _read_file(path: Path, layout: Layout, notes: list[str]) -> _File:
    with open_store(path, layout.channel.column_major) as store:
        # With other dataset names, an attribute of this name is the lab's own.
        ours = layout.channel.dataset is None and layout.channel.real is None
        if ours and (version := store.number(None, "format_version")) is not None:
            check_version(version)
        part, sounder, noise_variance = read_channel(path, store, layout, notes)
        return _File(
            part=part,
            sounder=sounder,
            noise_variance=noise_variance,
            time=read_time(store, layout.time, part.snapshots, notes),
            poses=stored_poses(store, layout, part.snapshots, notes),
        )


def _agreeing(file: _File, first: _File) -> _File:
    """`file`, sharing the first file's sounder once it is known to have the same."""
    ours, theirs = _sounder_values(file.sounder), _sounder_values(first.sounder)
    for name, value in ours.items():
        other = theirs[name]
        if value is None or other is None or np.shape(value) != np.shape(other):
            same = value is other
        elif name == "frequency":
            same = abs(value - other).max() <= GRID_TOLERANCE * first.sounder.subcarrier_spacing
        else:
            same = np.max(abs(value - other)) <= AGREEMENT * np.max(abs(other))
        if not same:
            raise InputError(
                f"{file.part.path}: its {name} differs from that of {first.part.path} (snapshots "
                f"of {file.sounder.shape} and {first.sounder.shape}): the files of one campaign "
                "must share one sounder, so run them separately"
            )
    part, pilots, shared = file.part, file.part.conversion.pilots, first.part.conversion.pilots
    if pilots and shared and np.array_equal(pilots.inverse, shared.inverse):
        part = replace(part, conversion=replace(part.conversion, pilots=shared))
    return replace(file, part=part, sounder=first.sounder)


def _sounder_values(sounder: Sounder) -> dict[str, FloatArray | None]:
    beams = {f"beams_{axis}": beam for axis, beam in zip(SPATIAL_AXES, sounder.beams, strict=True)}
    return beams | {f.name: getattr(sounder, f.name) for f in fields(sounder) if f.name != "beams"}


def _poses(
    files: Sequence[_File], layout: Layout, notes: list[str]
) -> tuple[Poses, FloatArray | None]:
    index = np.arange(sum(file.part.snapshots for file in files))
    time, clocked = _time(files, layout, notes)
    sources = {
        "the recording": _join_poses(files, notes),
        "the TOML file": typed_poses(layout, notes),
    }
    if layout.poses.file is not None:
        log = read_pose_log(layout.poses.file, layout, notes)
        sources[log.path.name] = log.at(index, time if clocked else None, notes)
        if time is None and (logged := log.time_of(index)) is not None:
            time = checked_time(logged, f"the time of {log.path}", notes)
    if time is None:
        notes.append("No time is given, so a snapshot's index stands for its time in seconds.")
    return merged_poses(sources, index.astype(float) if time is None else time, notes)


def _time(
    files: Sequence[_File], layout: Layout, notes: list[str]
) -> tuple[FloatArray | None, bool]:
    """Every snapshot's time, and whether it is a clock's that a pose log can be matched to."""
    index = np.arange(sum(file.part.snapshots for file in files), dtype=float)
    if layout.time.step is not None:
        return index * layout.time.step * units.TIME[layout.time.unit or "s"], True
    times = [file.time for file in files if file.time is not None]
    if not times:
        return None, False
    if len(times) < len(files):
        path = next(file.part.path for file in files if file.time is None)
        raise InputError(
            f"{path}: dataset 'time' is missing, though other files have it: add it, or give a "
            "step under [time]"
        )
    time, restarted = join_times([file.part.path for file in files], times, notes)
    return time, not restarted


def _join_poses(files: Sequence[_File], notes: list[str]) -> PoseFields:
    joined = {}
    for name in FIELDS:
        lacking = [file.part.path.name for file in files if name not in file.poses]
        if len(lacking) == len(files):
            continue
        if lacking:
            notes.append(f"'{name}' is missing in {len(lacking)} files, first in {lacking[0]}.")
        missing = np.full((1, 3, 3) if name.endswith("rotation") else (1, 3), np.nan)
        joined[name] = np.concatenate(
            [for_each_snapshot(f.poses.get(name, missing), f.part.snapshots) for f in files]
        )
    return joined


def _noise_variance(files: Sequence[_File], notes: list[str]) -> float | None:
    stated = [file.noise_variance for file in files if file.noise_variance is not None]
    if len(stated) == len(files) and np.ptp(stated) <= AGREEMENT * stated[0]:
        return stated[0]
    if stated:
        notes.append("The files differ in noise_variance, so the noise is estimated from the data.")
    return None
