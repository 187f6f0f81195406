"""A campaign's recordings, one for each station: all but the snapshots, and how to read those."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from beamtrack.pipeline.dtypes import SPATIAL_AXES, FloatArray, IntArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.links import AIDS, Link
from beamtrack.pipeline.sounder.sounder import GRID_TOLERANCE, Sounder

from ..storage.flat import flattened
from . import units
from .arrivals import Arrivals
from .config.layout import Layout
from .config.toml_file import LayoutLike
from .containers.files import Source
from .containers.named_arrays import GroupStore, Store, is_own
from .containers.part import Part
from .formats import file_stamp, open_store, verify_checksums
from .limits import ELEMENT_PATTERN_VERSION, MAX_SNAPSHOTS, check_limit, check_version
from .messages import listing, naming
from .poses.fields import FIELDS, PoseFields, merged_poses, names_in, stored_poses, typed_poses
from .poses.pose_log import read_pose_log
from .poses.times import UNTIMED, checked_time, join_times, read_time, same_times
from .sounder.channel import Channel
from .sounder.measurements import is_reversed
from .stations import USUAL, Station, find_stations, resolve_source, with_station_notes

AGREEMENT = 1e-5  # relative; what single and double precision copies of one value differ by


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
    def files(self) -> tuple[Path, ...]:
        """The files that hold the snapshots, in order."""
        return tuple(path for part in self.parts for path in (part.path, *part.siblings))

    @property
    def snapshots(self) -> int:
        """Snapshots in all files."""
        return len(self.link.time)


class _File(NamedTuple):
    part: Part
    sounder: Sounder
    noise_variance: float | None
    time: FloatArray | None
    poses: PoseFields
    mobile: Any
    notes: list[str]


def open_links(
    source: Source, layout: LayoutLike | None = None, arrivals: Arrivals | None = None
) -> tuple[Recording, ...]:
    """Check a campaign and read everything but its snapshots: a Recording for each station.

    Args:
        source: A file, a folder or glob of them, a list of those, or a TOML file that names its
            `source` or those of its stations.
        layout: A TOML file, its tables as a dictionary, or the `layout` of `read_config`; None
            for files with the usual names.
        arrivals: What earlier calls have read of a campaign that is being recorded.
    """
    arrivals = arrivals or Arrivals()
    stations = find_stations(*resolve_source(source, layout), arrivals)
    for path in dict.fromkeys(path for station in stations for path in station.files):
        arrivals.once([path], "checksums", partial(verify_checksums, path))
    recordings = [_open_station(station, arrivals) for station in stations]
    counts = {recording.snapshots for recording in recordings}
    untimed = [recording for recording in recordings if UNTIMED in recording.notes]
    if untimed and (len(counts) > 1 or len(untimed) < len(recordings)):
        raise InputError(
            f"{untimed[0].files[0]}: the station '{untimed[0].name}' has no time, so its snapshots "
            "cannot be matched with the other stations': give each a dataset 'time', or a step "
            "under [time]"
        )
    return with_station_notes(recordings)


def open_recording(source: Source, layout: LayoutLike | None = None) -> Recording:
    """`open_links` for a campaign of one station."""
    first, *others = recordings = open_links(source, layout)
    if others:
        names = listing(recording.name for recording in recordings)
        raise InputError(f"{first.files[0]}: it has the stations {names}, but one is needed here")
    return first


def _open_station(station: Station, arrivals: Arrivals) -> Recording:
    def read(paths: Sequence[Path], first: _File | None = None) -> _File:
        def checked() -> _File:
            file = _read_file(paths, station)
            return _agreeing(file, first) if first else file

        return arrivals.once(paths, f"stations/{station.name}", checked)

    given, paths = station.layout.channel, station.files
    files = [first := read(paths if given.abreast else paths[:1])]
    for path in paths[1:]:
        if not given.abreast:
            files.append(read([path], first))
            continue
        other = read([path, *paths[1:]], first)
        if (
            not same_times(first.time, other.time)
            or other.part.stored_shape != first.part.stored_shape
        ):
            raise InputError(
                f"{path}: its snapshots differ from those of {first.part.path} in number, shape or "
                "time: the antennas' files must agree"
            )
    return joined_files(files, station)


def joined_files(files: Sequence[_File], station: Station) -> Recording:
    """The recording whose snapshots are those of consecutive `files`."""
    first, notes = files[0], [note for file in files for note in file.notes]
    count = sum(file.part.snapshots for file in files)
    check_limit(f"{first.part.path}: snapshots", count, MAX_SNAPSHOTS, "split the campaign")
    layout = replace(station.layout, mobile=first.mobile)
    link, true_position = _link(files, np.arange(count), layout, station.name, notes)
    noise = np.array([file.noise_variance for file in files], float)
    with naming(first.part.path), station.named():
        first.sounder.observable  # noqa: B018  refuses an array that cannot tell directions apart
    return Recording(
        parts=tuple(file.part for file in files),
        sounder=first.sounder,
        link=link,
        true_position=true_position,
        noise_variance=first.noise_variance if np.allclose(noise, noise[0], AGREEMENT, 0) else None,
        notes=tuple(dict.fromkeys(notes)),
    )


def _read_file(paths: Sequence[Path], station: Station) -> _File:
    """One file, with those that lie beside it along the antennas' axes."""
    layout, stamps = station.layout, tuple(map(file_stamp, paths))
    with open_store(paths[0], layout.channel.column_major) as root, station.named():
        store = GroupStore(root, station.group) if station.group else root
        try:
            file = understood(paths, root, store, station)
        except InputError:
            if not _settle(root, store, layout):
                raise
            file = understood(paths, root, store, station)
    stamps += tuple(map(file_stamp, file.part.linked))
    return file._replace(part=replace(file.part, stamps=stamps, growing=bool(root.caution)))


def understood(paths: Sequence[Path], root: Store, store: Store, station: Station) -> _File:
    """What an open file says of a station, whose own view of it is `store`."""
    layout, notes = station.layout, [root.caution] * bool(root.caution)
    # With other dataset names, an attribute of this name is the lab's own.
    version = None if layout.channel.named else store.number(None, "format_version")
    check_version(1 if version is None else version, ELEMENT_PATTERN_VERSION)
    if is_reversed(store, layout.channel):
        root.column_major = store.column_major = True
    layout = replace(layout, mobile=store.choice(layout.mobile, "mobile", ("rx", "tx")))
    channel = Channel(paths, store, layout, station.name, notes)
    time, clocks = read_time(store, layout.time, channel.part.snapshots, notes), None
    name = layout.time.dataset or "time"
    if station.group and time is not None and is_own(store, name) and root.find(name):
        shared = read_time(root, layout.time, None, [])
        clocks = None if shared is None else (shared, time)
    poses = stored_poses(store, layout, channel.part.snapshots, notes, clocks)
    described = channel.part, channel.sounder, channel.noise_variance
    return _File(*described, time, poses, layout.mobile, notes)


def _settle(root: Store, store: Store, layout: Layout) -> bool:
    """Leave out what a recorder has added to some datasets only; say whether there is any."""
    names = [clock := layout.time.dataset or "time", *(layout.channel.named or USUAL), *FIELDS]
    names += [name for values in layout.given_poses for name in names_in(values)]
    own = {store.locate(n) for n in names if is_own(store, n) or not is_own(store, clock)}
    shared = {clock, *map(store.locate, names)} - own  # these go by the root's time
    return root.settle(own, store.locate(clock)) | root.settle(shared, clock)


def _agreeing(file: _File, first: _File) -> _File:
    """`file`, sharing the first file's sounder once it is known to have the same."""
    ours, theirs = (flattened(f.sounder) | {"mobile": f.mobile or "rx"} for f in (file, first))
    for name in ours | theirs:
        value, other = np.asarray(ours.get(name)), np.asarray(theirs.get(name))
        if value.shape != other.shape or {value.dtype.kind, other.dtype.kind} & {*"OU"}:
            same = np.array_equal(value, other)
        elif name == "frequency":
            same = np.allclose(value, other, 0, GRID_TOLERANCE * first.sounder.subcarrier_spacing)
        else:
            same = np.allclose(value, other, 0, AGREEMENT * abs(other).max(initial=0))
        if not same:
            name = f"beams_{SPATIAL_AXES[int(name[-1])]}" if name.startswith("beams/") else name
            raise InputError(
                f"{file.part.path}: its {name} differs from that of {first.part.path} (snapshots "
                f"of {file.sounder.shape} and {first.sounder.shape}): the files of one campaign "
                "must share one sounder, so run them separately"
            )
    part, pilots, shared = file.part, file.part.conversion.pilots, first.part.conversion.pilots
    if pilots and shared and np.array_equal(pilots.inverse, shared.inverse):
        part = replace(part, conversion=replace(part.conversion, pilots=shared))
    return file._replace(part=part, sounder=first.sounder)


def _link(
    files: Sequence[_File], index: IntArray, layout: Layout, station: str, notes: list[str]
) -> tuple[Link, FloatArray | None]:
    time, restarted = None, False
    if layout.time.step is not None:
        time = index * layout.time.step * units.TIME[layout.time.unit or "s"]
    elif any(file.time is not None for file in files):
        time, restarted = join_times({file.part.path: file.time for file in files}, notes)
    sources = {"the recording": _join_poses(files, notes)}
    sources["the TOML file"] = typed_poses(layout, notes)
    if layout.poses.file is not None:
        log = read_pose_log(layout.poses.file, layout, notes, station)
        sources = log.ranked(log.at(index, None if restarted else time, notes), sources)
        if time is None and (logged := log.time_of(index)) is not None:
            time = checked_time(logged, f"the time of {log.path}", notes)
    if time is None:
        notes.append(UNTIMED)
    return merged_poses(sources, 1.0 * index if time is None else time, layout, station, notes)


def _join_poses(files: Sequence[_File], notes: list[str]) -> PoseFields:
    joined = {}
    for name in (name for name in FIELDS if any(name in file.poses for file in files)):
        if lacking := [file.part.path.name for file in files if name not in file.poses]:
            notes.append(f"{name} is missing in {listing(lacking, 3)}: add it there.")
        shape = (3, 3) if name.endswith("rotation") else (1,) if name in AIDS else (3,)
        joined[name] = np.concatenate(
            [np.broadcast_to(f.poses.get(name, np.nan), (f.part.snapshots, *shape)) for f in files]
        )
    return joined
