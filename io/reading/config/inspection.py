"""What a file holds, what beamtrack makes of it, and what is missing."""

import os
import re
from collections import defaultdict
from dataclasses import dataclass
from itertools import islice
from math import prod
from pathlib import Path

import numpy as np

from beamtrack.pipeline.dtypes import SPATIAL_AXES
from beamtrack.pipeline.errors import InputError

from ..containers.files import Source, find_files
from ..containers.named_arrays import Entry, Store, array_entry
from ..formats import open_store
from ..recording import Recording, open_recording
from ..stations import resolve_source
from .draft import draft_toml
from .layout import ChannelLayout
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
    """

    text: str
    draft: str
    readable: bool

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
        source: As for `open_recording`.
        layout: The same.
        folder: Where the draft is to be saved; its paths start from there.
    """
    source, layout = resolve_source(source, layout)
    files = find_files(
        source or (), ignore=[layout.calibration.file] if layout.calibration.file else []
    )
    with open_store(files[0], layout.channel.column_major) as store:
        entries, counts = _contents(store)
        order = ", shapes as MATLAB shows them" if store.column_major else ""
        among = f", the first of {len(files)} files" if len(files) > 1 else ""
        lines = [f"{files[0]} ({store.format}{order}{among})", "", "Contents"]
        lines += _listing(entries, counts)
    names = [source] if isinstance(source, str | os.PathLike) else source
    paths = [Path(name).expanduser() for name in names]
    named = [(p if p.is_absolute() else Path(os.path.relpath(p, folder))).as_posix() for p in paths]
    try:
        recording = open_recording(source, layout)
        recording.parts[0].read(0, 1)
    except InputError as error:
        lines += ["", "Not understood", f"  {str(error).removeprefix(f'{files[0]}: ')}"]
        draft = draft_toml(named, entries, counts)
        return Inspection(text=_printable(lines), draft=draft, readable=False)
    for title, found in (
        ("Understood", _understood(recording)),
        ("Missing", _missing(recording)),
        ("Notes", list(recording.notes)),
    ):
        lines += ["", title, *(f"  {line}" for line in found)] if found else []
    draft = draft_toml(named, entries, counts, usual=layout.channel == ChannelLayout())
    return Inspection(text=_printable(lines), draft=draft, readable=True)


def _printable(lines: list[str]) -> str:
    """Names come from the file, and must not steer the terminal."""
    return "\n".join("".join(c if c.isprintable() else "?" for c in line) for line in lines)


def _contents(store: Store) -> tuple[dict[str, Entry], dict[str, int]]:
    """Every array and attribute, with each numbered series as its first member under a pattern."""
    groups = defaultdict(list)
    for name in islice(store.walk(), MOST_NAMES):
        groups[re.sub(r"[0-9]+", "0", name)].append(name)
    entries, counts = {}, {}
    for names in groups.values():
        series = {_pattern(names): names} if len(names) >= SERIES else {n: [n] for n in names}
        for pattern, members in series.items():
            if (entry := store.find(members[0])) is not None:
                entries[pattern], counts[pattern] = entry, len(members)
            owners = zip(_owners(pattern), _owners(members[0]), strict=True)
            for shown, owner in owners:
                for key, value in store.attributes(owner).items():
                    if not key.startswith(("MATLAB_", "DIMENSION_", "_")) and key != "long_name":
                        entries[f"{shown}@{key}"] = array_entry(key, value)
                        counts[f"{shown}@{key}"] = len(members) if "*" in shown else 1
    return entries, counts


def _owners(name: str) -> list[str]:
    levels = name.split("/")
    return ["/".join(levels[:depth]) for depth in range(len(levels) + 1)]


def _pattern(names: list[str]) -> str:
    """The names of a series, with `*` for each number that varies."""
    pieces = zip(*(re.split(r"([0-9]+)", name) for name in names), strict=True)
    return "".join(column[0] if len(set(column)) == 1 else "*" for column in pieces)


def _listing(entries: dict[str, Entry], counts: dict[str, int]) -> list[str]:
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
            about = f"= {value:.10g}" if entry.is_numeric else f"= {value!r:.60}"
        series = f", {counts[name]} of them" if "*" in name else ""
        lines.append(f"  {name:<{width}}  {about}{series}")
    more = [f"  and {len(entries) - len(names)} more"] if len(entries) > len(names) else []
    return [*lines, *more] or ["  nothing"]


def _understood(recording: Recording) -> list[str]:
    sounder, part, time = recording.sounder, recording.parts[0], recording.poses.time
    kind = "received symbols" if part.conversion.pilots else "channel"
    rows = {
        kind: " and ".join(f"'{name}'" for name in part.datasets) + f", read as {part.dtype}",
        "snapshots": f"{recording.snapshots}, from {time[0]:.12g} to {time[-1]:.12g} s",
    }
    for axis, matrix in zip(SPATIAL_AXES, sounder.beams, strict=True):
        bare = np.array_equal(matrix, np.eye(len(matrix)))
        rows[axis] = f"elements: {len(matrix)}" + ("" if bare else f", beams: {matrix.shape[1]}")
    rows["subcarriers"] = (
        f"{sounder.shape[-1]} on a grid of {sounder.grid_size}, "
        f"{sounder.subcarrier_spacing / 1e3:.9g} kHz apart; delays repeat after "
        f"{1e9 / sounder.subcarrier_spacing:.6g} ns"
    )
    if sounder.carrier_frequency is not None:
        rows["carrier"] = f"{sounder.carrier_frequency / 1e9:.9g} GHz"
    rows["spacing"] = f"{sounder.omega_scale[0] / (2 * np.pi):.4g} wavelengths"
    if recording.noise_variance is not None:
        rows["noise"] = f"variance {recording.noise_variance:.4g} per entry"
    measured = ("tx", "rx", "subcarrier")
    if given := [name for name in measured if getattr(sounder, f"calibration_{name}") is not None]:
        rows["calibration"] = ", ".join(given)
    rows["base station"] = "at ({:.6g}, {:.6g}, {:.6g}) m".format(*recording.poses.tx_position[0])
    for end in ("tx", "rx"):
        if (rotation := getattr(recording.poses, f"{end}_rotation")) is not None:
            known = rotation[np.isfinite(rotation).all(axis=(1, 2))]
            rows[f"{end}_rotation"] = f"for {len(known)} snapshots"
            if len(known):
                ahead = ", ".join(f"{value:g}" for value in known[0, :, 0].round(3) + 0.0)
                rows[f"{end}_rotation"] += f"; the array first looks along ({ahead})"
    return [f"{name:<16}  {text}" for name, text in rows.items()]


def _missing(recording: Recording) -> list[str]:
    poses = recording.poses
    effects = (
        ("tx_rotation", poses.tx_rotation, "paths only, no positions"),
        ("rx_rotation", poses.rx_rotation, "paths only, no positions"),
        ("carrier", recording.sounder.carrier_frequency, "half-wavelength spacing, no beam squint"),
        ("noise_variance", recording.noise_variance, "optional; it is estimated"),
        ("true_position", recording.true_position, "optional; the report shows no errors"),
    )
    return [f"{name:<16}  {effect}" for name, value, effect in effects if value is None]
