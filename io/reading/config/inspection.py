"""What a file holds, what beamtrack makes of it, and what is missing."""

import os
import re
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import islice
from math import prod
from pathlib import Path

import numpy as np

from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.sounder.pattern import PatternArray
from beamtrack.pipeline.sounder.sounder import ENDS

from ..containers.files import Source, find_files
from ..containers.named_arrays import Store, array_entry
from ..formats import open_store
from ..recording import Recording, open_links
from ..sounder.patterns import PatternReader
from ..stations import resolve_source, side_files
from .description import aligned, array_rows, missing, understood
from .draft import Contents, draft_toml, pattern_draft
from .layout import ChannelLayout, Layout, PatternLayout
from .pattern_plot import plot_patterns
from .toml_file import LayoutLike

MOST_NAMES = 1_000_000  # that are looked at; a dataset for each snapshot stays below it
MOST_LINES = 60  # of the listing
SERIES = 3  # arrays whose names differ only in a number are one series from this many on


@dataclass(frozen=True, kw_only=True)
class Inspection:
    """The outcome of `inspect_recording`.

    Attributes:
        text: Contents, what was understood and what is missing, for people.
        draft: A TOML file to start from; empty if the file holds no array to draft one for.
        readable: Whether the recording can be run as it is described.
        patterns: Those that were understood, by their station and end.
    """

    text: str
    draft: str
    readable: bool
    patterns: dict[str, PatternArray] = field(default_factory=dict)

    def save_plot(self, path: Path) -> None:
        """Draw the patterns into a file that does not exist yet."""
        if not self.patterns:
            raise InputError(f"{path}: there is no pattern to draw, or none that was understood")
        plot_patterns(self.patterns, path)

    def save_draft(self, path: Path) -> None:
        """Write the draft to a file that does not exist yet."""
        if not self.draft:
            raise InputError(f"{path}: no draft can be made of a file that holds no arrays")
        try:
            with path.open("x", encoding="utf-8") as file:
                file.write(self.draft)
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}: choose another name") from None


def inspect_recording(
    source: Source, layout: LayoutLike | None = None, *, folder: Path = Path()
) -> Inspection:
    """Look at a recording, which need not be readable yet. Of many files the first is listed.

    Args:
        source: As for `open_links`, or the file of a pattern.
        layout: The same.
        folder: Where the draft is to be saved; its paths start from there.
    """
    shared, described = resolve_source(source, layout)
    listed = shared or next(own.source for own in described.stations.values() if own.source)
    files = find_files(listed, ignore=side_files(described))
    with open_store(files[0], described.channel.column_major) as store:
        contents = _contents(store)
        order = ", shapes as MATLAB shows them" if store.column_major else ""
        among = f", the first of {len(files)} files" if len(files) > 1 else ""
        lines = [f"{files[0]} ({store.format}{order}{among})", "", "Contents", *_listing(contents)]
    names = [listed] if isinstance(listed, str | os.PathLike) else listed
    paths = [Path(name).expanduser() for name in names]
    named = [(p if p.is_absolute() else Path(os.path.relpath(p, folder))).as_posix() for p in paths]
    only_pattern = (
        "pattern" in contents.entries
        and "channel" not in contents.entries
        and described == Layout()
    )
    try:
        if only_pattern:
            return _inspect_pattern(files, named, lines)
        recordings = open_links(source, layout)
        for recording in recordings:
            recording.parts[0].read(0, 1)
    except InputError as error:
        lines += ["", "Not understood", f"  {str(error).removeprefix(f'{files[0]}: ')}"]
        draft = pattern_draft(named) if only_pattern else draft_toml(named, contents)
        return Inspection(text=_printable(lines), draft=draft, readable=False)
    for recording in recordings:
        of = f": station '{recording.name}'" if recording.name else ""
        lines += _section(f"Understood{of}", understood(recording))
        lines += _section(f"Missing{of}", missing(recording))
    lines += _section("Notes", list(dict.fromkeys(n for r in recordings for n in r.notes)))
    draft = draft_toml(named, contents, usual=described.channel == ChannelLayout())
    return Inspection(
        text=_printable(lines), draft=draft, readable=True, patterns=_patterns(recordings)
    )


def _inspect_pattern(files: tuple[Path, ...], named: list[str], lines: list[str]) -> Inspection:
    """Files that hold a pattern and no recording."""
    notes: list[str] = []
    pattern = PatternReader("rx", PatternLayout(file=files), None, notes).read(None, 0)
    lines += _section("Understood", aligned(array_rows("array", pattern))) + _section(
        "Notes", notes
    )
    draft = pattern_draft(named)
    lines += _section("In a recording's TOML file", draft.splitlines())
    return Inspection(
        text=_printable(lines), draft=draft, readable=True, patterns={files[0].name: pattern}
    )


def _patterns(recordings: tuple[Recording, ...]) -> dict[str, PatternArray]:
    return {
        f"{recording.name} {end}".strip(): array
        for recording in recordings
        for end, array in zip(ENDS, recording.sounder.arrays, strict=True)
        if isinstance(array, PatternArray)
    }


def _section(title: str, lines: list[str]) -> list[str]:
    return ["", title, *(f"  {line}" for line in lines)] if lines else []


def _printable(lines: list[str]) -> str:
    """Names come from the file, and must not steer the terminal."""
    return "\n".join("".join(c if c.isprintable() else "?" for c in line) for line in lines)


def _contents(store: Store) -> Contents:
    """Every array and attribute, with each numbered series as its first member under a pattern."""
    groups = defaultdict(list)
    for name in islice(store.walk(), MOST_NAMES):
        groups[re.sub(r"[0-9]+", "0", name)].append(name)
    entries, counts, cells = {}, {}, {}
    for names in groups.values():
        series = (
            {_pattern(names): names}
            if len(names) >= SERIES and store.numbered
            else {n: [n] for n in names}
        )
        for pattern, members in series.items():
            try:
                entry = store.find(members[0])
            except InputError as error:
                entries[pattern], counts[pattern] = array_entry(pattern, str(error)), len(members)
                continue
            if entry is not None:
                entries[pattern], counts[pattern] = entry, len(members)
            if pattern.endswith("/*") and (cell := store.grid(pattern[:-2])):
                cells[pattern] = tuple(length for length in cell if length > 1)
            owners = zip(_owners(pattern), _owners(members[0]), strict=True)
            for shown, owner in owners:
                for key, value in store.attributes(owner).items():
                    if not key.startswith(("MATLAB_", "DIMENSION_", "_")) and key != "long_name":
                        entries[f"{shown}@{key}"] = array_entry(key, value)
                        counts[f"{shown}@{key}"] = len(members) if "*" in shown else 1
    return Contents(
        entries=entries, counts=counts, cells=cells, likely=store.likely, advice=store.advice
    )


def _owners(name: str) -> list[str]:
    levels = name.split("/")
    return ["/".join(levels[:depth]) for depth in range(len(levels) + 1)]


def _pattern(names: list[str]) -> str:
    """The names of a series, with `*` for each number that varies."""
    pieces = zip(*(re.split(r"([0-9]+)", name) for name in names), strict=True)
    return "".join(column[0] if len(set(column)) == 1 else "*" for column in pieces)


def _listing(contents: Contents) -> list[str]:
    entries, counts = contents.entries, contents.counts
    names = sorted(entries, key=lambda name: "@" in name)[:MOST_LINES]
    width = max(map(len, names), default=0)
    lines = []
    for name in names:
        entry = entries[name]
        kind = str(entry.dtype) if entry.is_numeric or entry.dtype.names else "text"
        if entry.is_complex and entry.dtype.names:
            kind = f"complex ({entry.dtype[0]} pairs)"
        about = f"{entry.shape} {kind}" + (f", chunks {entry.chunks}" if entry.chunks else "")
        if prod(entry.shape) == 1 and not entry.dtype.names:
            value = np.asarray(entry.fetch(())).item()
            about = f"= {value:.10g}" if entry.is_numeric else f"= {value!r:.200}"
        many = " x ".join(map(str, contents.cells.get(name) or [counts[name]]))
        series = f", {many} of them" if "*" in name else ""
        lines.append(f"  {name:<{width}}  {about}{series}")
    more = [f"  and {len(entries) - len(names)} more"] if len(entries) > len(names) else []
    return [*lines, *more] or ["  nothing"]
