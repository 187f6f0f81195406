"""What a file holds, what beamtrack makes of it, and what is missing."""

import os
import re
from collections import defaultdict
from itertools import islice
from math import prod
from pathlib import Path
from typing import NamedTuple

import jinja2
import numpy as np

from beamtrack.pipeline.dtypes import SPATIAL_AXES
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.sounder.pattern import FINE_GRID, PatternArray
from beamtrack.pipeline.sounder.sounder import ENDS, Sounder

from ...storage.flat import flattened
from ..containers.files import Source, find_files
from ..containers.named_arrays import Entry, Store, array_entry, without_ones
from ..formats import open_store
from ..messages import malformed, naming
from ..recording import Recording, open_links
from ..sounder.calibration import KINDS
from ..sounder.patterns import PatternReader
from ..sounder.sample_checks import mirrored_delays
from ..stations import resolve_source, side_files
from ..text import as_text
from .draft import Draft, pattern_draft
from .layout import ChannelLayout, Layout, PatternLayout
from .pattern_plot import TAKEN, plot_patterns
from .toml_file import LayoutLike

TEMPLATE = Path(__file__).with_suffix(".jinja")
MOST_NAMES = 1_000_000  # that are looked at; a dataset for each snapshot stays below it
MOST_LINES = 60  # of the listing
SERIES = 3  # arrays whose names differ only in a number are one series from this many on


class Inspection(NamedTuple):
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
    patterns: dict[str, PatternArray]

    def save_plot(self, path: Path) -> None:
        """Draw the patterns into a file that does not exist yet."""
        if not self.patterns:
            raise InputError(f"{path}: there is no pattern to draw, or none that was understood")
        plot_patterns(self.patterns, path)

    def save_draft(self, path: Path) -> None:
        """Write the draft to a file that does not exist yet."""
        if not self.draft:
            raise InputError(f"{path}: no draft can be made of a file that holds no arrays")
        with naming(path), malformed(TAKEN), path.open("x", encoding="utf-8") as file:
            file.write(self.draft)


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
        entries, series = _contents(store)
        contents = _listing(entries, series)
    names = [listed] if isinstance(listed, str | os.PathLike) else listed
    paths = [Path(name).expanduser() for name in names]
    named = [(p if p.is_absolute() else Path(os.path.relpath(p, folder))).as_posix() for p in paths]
    alone = "pattern" in entries and "channel" not in entries and described == Layout()
    pattern, recordings, notes, error = None, list[Recording](), list[str](), ""
    try:
        if alone:
            pattern = PatternReader("rx", PatternLayout(file=files), None, notes).read(None, 0)
        for recording in () if alone else open_links(source, layout):
            recording.parts[0].read(0, 1)
            notes += [*recording.notes, *mirrored_delays(recording.parts[0], recording.sounder)]
            recordings.append(recording)
    except InputError as refusal:
        error = str(refusal).removeprefix(f"{files[0]}: ")
    usual = not error and described.channel == ChannelLayout()
    draft = pattern_draft(named) if alone else Draft(store, entries, series).text(named, usual)
    template = jinja2.Template(TEMPLATE.read_text("utf-8"), trim_blocks=True)
    template.globals.update(
        np=np, axes=SPATIAL_AXES, fine_grid=FINE_GRID, calibrations=_calibrations
    )
    found = {"pattern": pattern, "recordings": recordings, "error": error, "notes": notes}
    text = template.render(found, files=files, store=store, contents=contents, draft=draft)
    # Names come from the file, and must not steer the terminal.
    text = "".join(c if c.isprintable() or c == "\n" else "?" for c in text.strip())
    arrays = {files[0].name: pattern} | {
        f"{recording.name} {end}".strip(): array
        for recording in recordings
        for end, array in zip(ENDS, recording.sounder.arrays, strict=True)
    }
    patterns = {name: array for name, array in arrays.items() if isinstance(array, PatternArray)}
    return Inspection(text, draft, not error, patterns)


def _calibrations(sounder: Sounder) -> list[str]:
    held = (name for name in flattened(sounder) if name.startswith(KINDS))
    return [name.removeprefix("calibration_") for name in held]


def _contents(store: Store) -> tuple[dict[str, Entry], dict[str, tuple[int, ...]]]:
    """Every array and attribute, with each numbered series as its first member under a pattern.

    Also the number of each series' members, or the shape of its cell array.
    """
    groups = defaultdict(list)
    for name in islice(store.walk(), MOST_NAMES):
        groups[re.sub(r"[0-9]+", "0", name) if store.numbered else name].append(name)
    entries, series = {}, dict[str, tuple[int, ...]]()
    for names in groups.values():
        for members in [names] if len(names) >= SERIES else [[name] for name in names]:
            pieces = zip(*(re.split(r"([0-9]+)", name) for name in members), strict=True)
            pattern = "".join(column[0] if len(set(column)) == 1 else "*" for column in pieces)
            series[pattern] = (len(members),)
            try:
                entry = store.find(members[0])
            except InputError as error:
                entries[pattern] = array_entry(pattern, str(error))
                continue
            entries |= {pattern: entry} if entry else {}
            if pattern.endswith("/*") and (cell := store.grid(pattern[:-2])):
                series[pattern] = without_ones(cell)
            for shown, owner in zip(_owners(pattern), _owners(members[0]), strict=True):
                for key, value in store.attributes(owner).items():
                    if not key.startswith(("MATLAB_", "DIMENSION_", "_")) and key != "long_name":
                        entries[f"{shown}@{key}"] = array_entry(key, value)
                        series[f"{shown}@{key}"] = (len(members),)
    return entries, series


def _owners(name: str) -> list[str]:
    levels = name.split("/")
    return ["/".join(levels[:depth]) for depth in range(len(levels) + 1)]


def _listing(entries: dict[str, Entry], series: dict[str, tuple[int, ...]]) -> list[str]:
    names, lines = sorted(entries, key=lambda name: "@" in name)[:MOST_LINES], []
    for name in names:
        entry = entries[name]
        kind = str(entry.dtype) if entry.is_numeric or entry.dtype.names else "text"
        kind = f"complex ({entry.kind} pairs)" if entry.is_complex and entry.dtype.names else kind
        about = f"{entry.shape} {kind}" + (f", chunks {entry.chunks}" if entry.chunks else "")
        if prod(entry.shape) == 1 and not entry.dtype.names:
            value = np.asarray(entry.fetch(())).item()
            about = f"= {value:.10g}" if entry.is_numeric else f"= {as_text(value)!r:.200}"
        many = f", {' x '.join(map(str, series[name]))} of them" if "*" in name else ""
        lines.append(f"{name:<{max(map(len, names))}}  {about}{many}")
    return lines + [f"and {len(entries) - len(names)} more"] * (len(entries) > len(names))
