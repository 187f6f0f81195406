"""A campaign's recordings, one for each station: all but the snapshots, and how to read those."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from beamtrack.pipeline.dtypes import SPATIAL_AXES, FloatArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.geometry import Poses
from beamtrack.pipeline.links import Link
from beamtrack.pipeline.sounder.sounder import GRID_TOLERANCE, Sounder

from . import units
from .config.layout import Layout
from .config.toml_file import LayoutLike
from .containers.files import Source
from .containers.named_arrays import GroupStore, Store, is_own
from .containers.part import Part
from .formats import file_stamp, open_store
from .limits import CAMPAIGN_VERSION, MAX_SNAPSHOTS, check_limit, check_version
from .messages import listing
from .poses.fields import (
    FIELDS,
    PoseFields,
    for_each_snapshot,
    merged_poses,
    stored_poses,
    typed_poses,
)
from .poses.pose_log import read_pose_log
from .poses.times import checked_time, join_times, read_time, same_times
from .sounder.channel import read_channel
from .sounder.sample_checks import check_delay_direction
from .stations import Station, find_stations, resolve_source, station_notes

__all__ = ["Part", "Recording", "open_links", "open_recording"]

AGREEMENT = 1e-5  # relative; what single and double precision copies of one value differ by
UNTIMED = "No time is given, so a snapshot's index stands for its time in seconds."


@dataclass(frozen=True, eq=False, kw_only=True)
class Recording:
    """What `open_links` understood of one station's link with the mobile.

    Attributes:
        parts: One reader for each file, in order.
        sounder: The instrument, the same in all files.
        link: Times and poses of all snapshots.
        true_position: m, (snapshot, 3), or None.
        noise_variance: Per entry of the channel estimates, or None if it is to be estimated.
        notes: Plain sentences on what was assumed.
    """

    parts: tuple[Part, ...]
    sounder: Sounder
    link: Link
    true_position: FloatArray | None
    noise_variance: float | None
    notes: tuple[str, ...]

    @property
    def name(self) -> str:
        """The station's; empty if the campaign names none."""
        return self.link.name

    @property
    def poses(self) -> Poses:
        """The link as a downlink."""
        return self.link.poses

    @property
    def files(self) -> tuple[Path, ...]:
        """The files that hold the snapshots, in order."""
        return tuple(path for part in self.parts for path in (part.path, *part.siblings))

    @property
    def snapshots(self) -> int:
        """Snapshots in all files."""
        return len(self.link.time)


@dataclass(frozen=True, eq=False, kw_only=True)
class _File:
    part: Part
    sounder: Sounder
    noise_variance: float | None
    time: FloatArray | None
    poses: PoseFields
    mobile: Any


def open_links(source: Source, layout: LayoutLike | None = None) -> tuple[Recording, ...]:
    """Check a campaign and read everything but its snapshots: a Recording for each station.

    Args:
        source: A file, a folder or glob of them, a list of those, or a TOML file that names its
            `source` or those of its stations.
        layout: A TOML file, its tables as a dictionary, or the `layout` of `read_config`; None
            for files with the usual names.
    """
    recordings = [
        _open_station(station) for station in find_stations(*resolve_source(source, layout))
    ]
    counts = {recording.snapshots for recording in recordings}
    untimed = [recording for recording in recordings if UNTIMED in recording.notes]
    if untimed and (len(counts) > 1 or len(untimed) < len(recordings)):
        raise InputError(
            f"{untimed[0].files[0]}: the station '{untimed[0].name}' has no time, so its snapshots "
            "cannot be matched with the other stations': give each a dataset 'time', or a step "
            "under [time]"
        )
    notes = station_notes({recording.name: recording.notes for recording in recordings})
    return tuple(replace(recording, notes=notes[recording.name]) for recording in recordings)


def open_recording(source: Source, layout: LayoutLike | None = None) -> Recording:
    """`open_links` for a campaign of one station."""
    first, *others = recordings = open_links(source, layout)
    if others:
        names = listing(recording.name for recording in recordings)
        raise InputError(f"{first.files[0]}: it has the stations {names}, but one is needed here")
    return first


def _open_station(station: Station) -> Recording:
    notes: list[str] = []
    files: list[_File] = []
    abreast = station.layout.channel.files.strip().lower() != "snapshot"
    for paths in [station.files] if abreast else [(path,) for path in station.files]:
        file = _read_file(paths, station, notes)
        files.append(_agreeing(file, files[0]) if files else file)
    first, given = files[0], station.layout.channel
    if abreast:
        _check_abreast(first, station)
    count = sum(file.part.snapshots for file in files)
    check_limit(f"{first.part.path}: snapshots", count, MAX_SNAPSHOTS, "split the campaign")
    if given.axes is not None or given.parts:
        check_delay_direction(first.part, first.sounder, notes)
    link, true_position = _link(
        files, replace(station.layout, mobile=first.mobile), station.name, notes
    )
    return Recording(
        parts=tuple(file.part for file in files),
        sounder=first.sounder,
        link=link,
        true_position=true_position,
        noise_variance=_noise_variance(files, notes),
        notes=tuple(dict.fromkeys(notes)),
    )


def _read_file(paths: Sequence[Path], station: Station, notes: list[str]) -> _File:
    """One file, with those that lie beside it along the antennas' axes."""
    layout, stamps = station.layout, tuple(map(file_stamp, paths))
    with open_store(paths[0], layout.channel.column_major) as root, station.named():
        store: Store = GroupStore(root, station.group) if station.group else root
        notes += filter(None, [root.caution])
        # With other dataset names, an attribute of this name is the lab's own.
        ours = layout.channel.dataset is None and not layout.channel.parts
        if ours and (version := store.number(None, "format_version")) is not None:
            check_version(version, CAMPAIGN_VERSION)
        layout = replace(layout, mobile=store.choice(layout.mobile, "mobile", ("rx", "tx")))
        part, sounder, noise_variance = read_channel(paths, store, layout, station.name, notes)
        time, clocks = read_time(store, layout.time, part.snapshots, notes), None
        name = layout.time.dataset or "time"
        if station.group and time is not None and is_own(store, name) and root.find(name):
            shared = read_time(root, layout.time, None, [])
            clocks = None if shared is None else (shared, time)
        poses = stored_poses(store, layout, part.snapshots, notes, clocks)
    stamps += tuple(map(file_stamp, part.linked))
    return _File(
        part=replace(part, stamps=stamps, growing=bool(root.caution)),
        sounder=sounder,
        noise_variance=noise_variance,
        time=time,
        poses=poses,
        mobile=layout.mobile,
    )


def _check_abreast(first: _File, station: Station) -> None:
    """Each antenna's file must hold the same snapshots on the same subcarriers."""
    for path in station.files[1:]:
        other = _agreeing(_read_file([path, *station.files[1:]], station, []), first)
        timed = first.time is not None and other.time is not None
        same = other.part.stored_shape == first.part.stored_shape
        if not same or (timed and not same_times(first.time, other.time)):
            raise InputError(
                f"{path}: its snapshots differ from those of {first.part.path} in number, shape or "
                "time: the antennas' files must agree"
            )


def _agreeing(file: _File, first: _File) -> _File:
    """`file`, sharing the first file's sounder once it is known to have the same."""
    ours, theirs = (_values(f.sounder) | {"mobile": f.mobile or "rx"} for f in (file, first))
    for name in ours | theirs:
        value: Any = ours.get(name)
        other: Any = theirs.get(name)
        if np.shape(value) != np.shape(other):
            same = False
        elif isinstance(value, str | None) or other is None or not np.size(value):
            same = np.array_equal(value, other)
        elif name == "frequency":
            same = (
                abs(np.subtract(value, other)).max()
                <= GRID_TOLERANCE * first.sounder.subcarrier_spacing
            )
        else:
            same = abs(np.subtract(value, other)).max() <= AGREEMENT * np.abs(other).max()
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


def _values(sounder: Sounder) -> dict[str, Any]:
    """Every number that describes a sounder, by name."""
    found = {f"beams_{axis}": beam for axis, beam in zip(SPATIAL_AXES, sounder.beams, strict=False)}
    for name, value in ((item.name, getattr(sounder, item.name)) for item in fields(sounder)):
        if is_dataclass(value):
            found |= {f"{name} array's {f.name}": getattr(value, f.name) for f in fields(value)}
        elif name != "beams":
            found[name] = value
    return found


def _link(
    files: Sequence[_File], layout: Layout, station: str, notes: list[str]
) -> tuple[Link, FloatArray | None]:
    index = np.arange(sum(file.part.snapshots for file in files))
    time, clocked = _time(files, layout, notes)
    sources = {
        "the recording": _join_poses(files, notes),
        "the TOML file": typed_poses(layout, notes),
    }
    if layout.poses.file is not None:
        log = read_pose_log(layout.poses.file, layout, notes, station)
        sources[log.path.name] = log.at(index, time if clocked else None, notes)
        if time is None and (logged := log.time_of(index)) is not None:
            time = checked_time(logged, f"the time of {log.path}", notes)
    if time is None:
        notes.append(UNTIMED)
    return merged_poses(
        sources, index.astype(float) if time is None else time, layout, station, notes
    )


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
