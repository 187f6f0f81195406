"""A first TOML file for a recording, from the names and shapes of what it holds."""

import json
import re
import textwrap
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import prod

from beamtrack.pipeline.dtypes import SPATIAL_AXES

from ..containers.named_arrays import Entry
from ..sounder.axes import MEASUREMENT_AXES, PAIR

OPEN = "?"  # stands in the draft wherever only the user can know
CLUES = {
    "frequency": r"^f$|freq",
    "carrier": r"^fc$|^f0$|carrier|cent(er|re)",
    "time": r"^t$|time",
}
PARTS = (("real", "imag"), ("re", "im"), ("i", "q"))
POLAR = {"magnitude": r"amp|mag|abs", "phase": r"pha|arg|ang"}
STATION = re.compile(r"stations/[^/@]+/?")


@dataclass(frozen=True, kw_only=True)
class Contents:
    """What a file holds.

    Attributes:
        entries: Its arrays and attributes; a name with `*` stands for a numbered series.
        counts: How many arrays each name stands for.
        cells: The shape of each series that is a cell array, without lengths of 1.
        likely: The channel, where the format suggests one.
        advice: What a user must know to describe a file of its format.
    """

    entries: Mapping[str, Entry]
    counts: Mapping[str, int]
    cells: Mapping[str, tuple[int, ...]]
    likely: str | None
    advice: str


def draft_toml(sources: list[str], contents: Contents, *, usual: bool = False) -> str:
    """The draft. An axis is named only where its length leaves no other choice.

    Args:
        sources: What the draft's `source` is to be.
        contents: Of the first file. Stations' groups share one description.
        usual: Whether the channel is understood without a description.
    """
    short = {name: STATION.sub("", name, count=1) for name in contents.entries}
    numeric = {short[name]: entry for name, entry in contents.entries.items() if entry.is_numeric}
    counts = {short[n]: count if "*" in short[n] else 1 for n, count in contents.counts.items()}
    if not (name := contents.likely or _likely_channel(numeric, counts)):
        return ""
    lines = [f"source = {_quoted(sources[0] if len(sources) == 1 else sources)}"]
    uplink = "rx_position" in numeric and "tx_position" not in numeric
    if not any(key.lstrip("@") == "mobile" for key in short.values()):
        lines.append('# mobile = "tx"  # if the end that moves transmits')
    if not usual:
        lines += _measurement_lines(name, numeric, counts, contents)
    for end in ("tx", "rx"):
        lines += ["", f"[{end}]", *_end_lines(end, numeric, station=(end == "rx") == uplink)]
    return "\n".join(lines) + "\n"


def pattern_draft(sources: list[str]) -> str:
    """The table that gives a recording the pattern in these files."""
    files = _quoted(sources[0] if len(sources) == 1 else sources)
    return f"[rx.pattern]  # or [tx.pattern]\nfile = {files}\n"


def _measurement_lines(
    name: str, numeric: Mapping[str, Entry], counts: Mapping[str, int], contents: Contents
) -> list[str]:
    channel, keys = numeric[name], _parts(name, numeric)
    frequency, time = _vector("frequency", numeric, channel), None
    lead = contents.cells.get(name, ()) if len(contents.cells.get(name, ())) > 1 else ()
    if "*" in name and not lead:
        time = _vector("time", numeric, channel, counts[name], counts)
        # With a time for each index of one of their axes, the datasets are no snapshots.
        lead = (counts[name],) if time is None and _vector("time", numeric, channel) else ()
    if lead or "*" not in name:
        channel = replace(
            channel, shape=lead + channel.shape, labels=() if lead else channel.labels
        )
        time = _vector("time", numeric, channel)
    lengths = {"subcarrier": frequency, "snapshot": time if lead or "*" not in name else None}
    known = {axis: prod(numeric[key].shape) for axis, key in lengths.items() if key}
    for axis in SPATIAL_AXES:
        if (beams := numeric.get(f"beams_{axis}")) is not None and len(beams.shape) > 1:
            known[axis] = beams.shape[1]
    if not channel.is_complex and "dataset" in keys:
        known[PAIR] = 2
    lines = [
        "",
        "[channel]",
        *(f"# {line}" for line in textwrap.wrap(_one_line(contents.advice), 96)),
    ]
    lines += [f"{key} = {_quoted(value)}" for key, value in keys.items()]
    lines += _axes_lines(channel, known)
    lines += ["", "[frequency]", *_frequency_lines(frequency, numeric)]
    lines += ["", "[time]"]
    if time or "time" not in contents.entries:
        lines.append(
            f"dataset = {_quoted(time)}  # check its unit" if time else "# step = 0.01  # s"
        )
    return lines


def _one_line(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _parts(name: str, entries: Mapping[str, Entry]) -> dict[str, str]:
    """The keys that name the channel: its dataset, or the two of which `name` is one."""
    if twin := _twin(name, entries):
        return {"real": twin[0], "imag": twin[1]}
    alike = [n for n, e in entries.items() if e.shape == entries[name].shape and not e.is_complex]
    polar = {key: [n for n in alike if re.search(clue, _leaf(n))] for key, clue in POLAR.items()}
    if all(polar.values()) and not entries[name].is_complex:
        return {key: names[0] for key, names in polar.items()}
    return {"dataset": name}


def _quoted(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


def _leaf(name: str) -> str:
    return re.split("[/@]", name)[-1].lower()


def _likely_channel(entries: Mapping[str, Entry], counts: Mapping[str, int]) -> str | None:
    if "channel" in entries:
        return "channel"
    sizes = {
        n: prod(e.shape) * counts[n] for n, e in entries.items() if not n.startswith("pattern")
    }
    return max((name for name in sizes if sizes[name] > 1), key=sizes.__getitem__, default=None)


def _twin(name: str, entries: Mapping[str, Entry]) -> tuple[str, str] | None:
    """The real and the imaginary dataset, if `name` is one of such a pair."""
    for pair in PARTS:
        for real, imag in (pair, tuple(map(str.upper, pair)), tuple(map(str.title, pair))):
            for part in (real, imag):
                head, found, tail = name.rpartition(part)
                both = head + real + tail, head + imag + tail
                alike = all(n in entries and entries[n].shape == entries[name].shape for n in both)
                if found and alike and not entries[name].is_complex:
                    return both
    return None


def _vector(
    kind: str,
    entries: Mapping[str, Entry],
    channel: Entry,
    length: int | None = None,
    counts: Mapping[str, int] | None = None,
) -> str | None:
    """The one real vector whose name suggests `kind` and whose length is an axis's, or `length`."""
    lengths = channel.shape if length is None else (length,)
    found = [
        name
        for name, entry in entries.items()
        if re.search(CLUES[kind], _leaf(name))
        and not entry.is_complex
        and prod(entry.shape) == max(entry.shape, default=1)
        and prod(entry.shape) * (counts or {}).get(name, 1) in set(lengths) - {1}
    ]
    return found[0] if len(found) == 1 else None


def _axes_lines(channel: Entry, known: Mapping[str, int]) -> list[str]:
    stored, claimed = Counter(channel.shape), Counter(known.values())
    by_length = {n: axis for axis, n in known.items() if stored[n] == claimed[n] == 1}
    axes: list[str | int] = [by_length.get(n, 0 if n == 1 else OPEN) for n in channel.shape]
    for place, label in enumerate(channel.labels):
        if label in MEASUREMENT_AXES:
            axes[place] = label
    lines = [f"axes = {_quoted(axes)}  # of lengths {', '.join(map(str, channel.shape))}"]
    if 0 in axes:
        lines.append(
            "# A number takes that index of its axis; name an axis of length 1 or leave it."
        )
    if OPEN in axes:
        free = [axis for axis in MEASUREMENT_AXES if axis not in axes]
        lines.append(f'# Replace each "{OPEN}" by one of: {", ".join(free)}, delay, {PAIR}.')
        lines.append(
            '# For merged axes write "rx_y*rx_z", slowest first, and sizes = { rx_y = 4 }.'
        )
    unnamed = {length for axis, length in zip(axes, channel.shape, strict=True) if axis == OPEN}
    lines += [
        f"# {stored[length]} axes have length {length}: only you can tell which is which."
        for length in sorted(unnamed)
        if stored[length] > 1
    ]
    return lines


def _frequency_lines(frequency: str | None, entries: Mapping[str, Entry]) -> list[str]:
    lines = [f"dataset = {_quoted(frequency)}  # check; in Hz, or give unit"]
    if frequency is None:
        lines = [
            f'spacing = "{OPEN}"  # Hz from one subcarrier to the next',
            "# indices = [[-26, -1], [1, 26]]  # if some subcarriers are left out",
        ]
    carriers = [
        name
        for name, entry in entries.items()
        if prod(entry.shape) == 1 and "*" not in name and re.search(CLUES["carrier"], _leaf(name))
    ]
    if any(name.lstrip("@") == "carrier_frequency" for name in carriers):
        return lines
    return lines + [f"# carrier = {value}" for value in [*map(_quoted, carriers)] or ["28e9"]]


def _end_lines(end: str, entries: Mapping[str, Entry], *, station: bool) -> list[str]:
    lines = []
    if not any(re.fullmatch(f"(beams|pattern|elements)_{end}(_[yz])?", name) for name in entries):
        lines += [
            '# beams_y = "NAME"  # (element, beam); without beams an axis counts elements',
            f'# element_positions = "NAME"  # or pattern.file = "FILE", for an axis "{end}_port"',
        ]
    if station and f"{end}_position" not in entries:
        lines.append("# position = [0, 0, 0]  # m")
    if f"{end}_rotation" not in entries:
        lines += [
            "# euler = [0, 0, 0]  # yaw, pitch, roll; positions need it",
            '# angle_unit = "deg"',
        ]
    return lines
