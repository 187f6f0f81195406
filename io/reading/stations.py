"""A campaign's stations: groups in its files, tables in its TOML file, or both."""

from collections import Counter
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from beamtrack.pipeline.errors import InputError

from .arrivals import Arrivals
from .config.layout import Layout
from .config.toml_file import LayoutLike, as_config, is_toml, read_config
from .containers.files import Source, find_files
from .containers.named_arrays import GroupStore, Store, is_own
from .formats import open_store
from .limits import MAX_STATIONS, check_limit
from .messages import listing, naming, suggestion
from .ordering import natural_key

USUAL = ("channel", "received")  # the datasets that hold measurements


class Station(NamedTuple):
    """Where one station's link is recorded.

    Attributes:
        name: Empty if the campaign has one station and does not name it.
        files: In order.
        layout: How to read them.
        group: Its group in each file, or "" for the root.
    """

    name: str
    files: tuple[Path, ...]
    layout: Layout
    group: str = ""

    def named(self) -> AbstractContextManager[None]:
        """Errors raised inside name the station."""
        return naming(f"station '{self.name}'") if self.name else nullcontext()


def resolve_source(source: Source, layout: LayoutLike | None) -> tuple[Source | None, Layout]:
    """The files that the stations share, and the layout; `source` may be a TOML file with both."""
    if not is_toml(source):
        return source, as_config(layout).layout
    config = read_config(source)
    described = config.layout if layout is None else as_config(layout).layout
    lacking = [name for name, station in described.stations.items() if station.source is None]
    if config.source is None and (lacking or not described.stations):
        place = f"give [stations.{lacking[0]}] a" if lacking else "start it with"
        raise InputError(f'{source}: it names no recording: {place} source = "FILE"')
    return config.source, described


def find_stations(source: Source | None, layout: Layout, arrivals: Arrivals) -> list[Station]:
    """Those of the shared files in natural order, then those that have files of their own."""
    apart = {name: own for name, own in layout.stations.items() if own.source is not None}
    sharing = {name: own for name, own in layout.stations.items() if name not in apart}
    stations = []

    def found(source: Source, own: Layout) -> tuple[tuple[Path, ...], dict[str, tuple[Path, ...]]]:
        files = find_files(source, ignore=side_files(layout))
        files = files if own.channel.abreast else arrivals.usable(files)
        return files, _groups(files, own, arrivals)

    if source is not None:
        files, groups = found(source, layout)
        if groups:
            if unknown := [name for name in sharing if name not in groups]:
                raise InputError(
                    f"{files[0]}: it has no station '{unknown[0]}'"
                    f"{suggestion(unknown[0], groups)}, only {listing(groups)}: mend the name, or "
                    "give that station a source"
                )
            for name, held in groups.items():
                stations.append(Station(name, held, sharing.get(name, layout), f"stations/{name}"))
            stations = [station for station in stations if station.name not in apart]
        elif apart and not sharing:
            raise InputError(
                f"{files[0]}: it belongs to no station, as each has a source of its own: run the "
                "TOML file itself, without a source above every table"
            )
        else:
            stations = [
                Station(name, files, own) for name, own in (sharing or {"": layout}).items()
            ]
    for name, own in apart.items():
        files, groups = found(own.source or (), own)
        held = groups.get(name, ())
        stations.append(Station(name, held or files, own, f"stations/{name}" if held else ""))
    check_limit(f"{files[0]}: stations", len(stations), MAX_STATIONS, "split the campaign")
    return stations


def with_station_notes(links: Sequence[Any]) -> tuple[Any, ...]:
    """Recordings or tables of paths, each note once and under its station unless all have it."""
    count = Counter(note for own in links for note in set(own.notes))

    def named(own: Any) -> Any:
        prefix = f"Station '{own.link.name}': "
        notes = dict.fromkeys(prefix * (count[note] < len(links)) + note for note in own.notes)
        return replace(own, notes=tuple(notes))

    return tuple(map(named, links))


def side_files(layout: Layout) -> list[Path]:
    """The files that a layout names besides recordings, which a folder or a glob may hold too."""
    found = []
    for own in (layout, *layout.stations.values()):
        found += [path for path in (own.calibration.file, own.poses.file) if path]
        for pattern in (p for end in (own.tx, own.rx) for p in (end.pattern, end.element_pattern)):
            found += find_files(pattern.file) if pattern and pattern.file else ()
    return found


def _groups(
    files: tuple[Path, ...], layout: Layout, arrivals: Arrivals
) -> dict[str, tuple[Path, ...]]:
    """The files that hold each station's group. A station may be missing from some."""
    found: dict[str, list[Path]] = {}

    def listed(path: Path) -> list[str]:
        with open_store(path, layout.channel.column_major) as store:
            names = _group_names(store, layout)
        if found and not names:
            raise InputError(f"{path}: it has no stations, unlike {files[0]}: run them separately")
        return names

    for path in files:
        names = arrivals.once([path], "groups", partial(listed, path))
        if not names:
            return {}
        for name in names:
            found.setdefault(name, []).append(path)
    return {name: tuple(found[name]) for name in sorted(found, key=natural_key)}


def _group_names(store: Store, layout: Layout) -> list[str]:
    """A group `stations` is a lab's own if the measurements are elsewhere."""
    names = [name for name in store.children("stations") if store.children(f"stations/{name}")]

    def measures(name: str) -> bool:
        group = GroupStore(store, f"stations/{name}")
        written = layout.stations.get(name, layout).channel.named or USUAL
        return any(is_own(group, item) and not item.startswith("stations/") for item in written)

    rootless = not layout.channel.named and not any(map(store.find, USUAL))
    return names if rootless or any(map(measures, names)) else []
