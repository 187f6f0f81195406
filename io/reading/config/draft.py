"""A first TOML file for a recording, from the names and shapes of what it holds."""

import json
import re
from collections import Counter
from collections.abc import Mapping
from math import prod

from beamtrack.pipeline.dtypes import SPATIAL_AXES

from ..containers.named_arrays import Entry
from ..sounder.axes import CHANNEL_AXES, PAIR

OPEN = "?"  # stands in the draft wherever only the user can know
CLUES = {
    "frequency": r"^f$|freq",
    "carrier": r"^fc$|^f0$|carrier|cent(er|re)",
    "time": r"^t$|time",
}
PARTS = (("real", "imag"), ("re", "im"), ("i", "q"))


def draft_toml(
    sources: list[str],
    entries: Mapping[str, Entry],
    counts: Mapping[str, int],
    *,
    usual: bool = False,
) -> str:
    """The draft. An axis is named only where its length leaves no other choice.

    Args:
        sources: What the draft's `source` is to be.
        entries: The file's arrays and attributes; a name with `*` stands for a numbered series.
        counts: How many arrays each name stands for.
        usual: Whether the channel is understood without a description.
    """
    numeric = {name: entry for name, entry in entries.items() if entry.is_numeric}
    if not (name := _likely_channel(numeric, counts)):
        return ""
    lines = [f"source = {_quoted(sources[0] if len(sources) == 1 else sources)}"]
    if not usual:
        lines += _measurement_lines(name, numeric, counts)
    for end in ("tx", "rx"):
        lines += ["", f"[{end}]", *_end_lines(end, numeric)]
    return "\n".join(lines) + "\n"


def _measurement_lines(
    name: str, numeric: Mapping[str, Entry], counts: Mapping[str, int]
) -> list[str]:
    channel, twin = numeric[name], _twin(name, numeric)
    series = "*" in name
    frequency = _vector("frequency", numeric, channel)
    time = _vector("time", numeric, channel, counts[name] if series else None, counts)
    lengths = {"subcarrier": frequency, "snapshot": None if series else time}
    known = {axis: prod(numeric[key].shape) for axis, key in lengths.items() if key}
    for axis in SPATIAL_AXES:
        if (beams := numeric.get(f"beams_{axis}")) is not None and len(beams.shape) > 1:
            known[axis] = beams.shape[1]
    if not channel.is_complex and twin is None:
        known[PAIR] = 2
    lines = ["", "[channel]"]
    keys = {"dataset": name} if twin is None else {"real": twin[0], "imag": twin[1]}
    lines += [f"{key} = {_quoted(value)}" for key, value in keys.items()]
    lines += _axes_lines(channel, known)
    lines += ["", "[frequency]", *_frequency_lines(frequency, numeric)]
    lines += ["", "[time]"]
    lines.append(f"dataset = {_quoted(time)}  # check; in s" if time else "# step = 0.01  # s")
    return lines


def _quoted(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


def _leaf(name: str) -> str:
    return re.split("[/@]", name)[-1].lower()


def _likely_channel(entries: Mapping[str, Entry], counts: Mapping[str, int]) -> str | None:
    if "channel" in entries:
        return "channel"
    sizes = {name: prod(entry.shape) * counts[name] for name, entry in entries.items()}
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
        if label in CHANNEL_AXES:
            axes[place] = label
    lines = [f"axes = {_quoted(axes)}  # of lengths {', '.join(map(str, channel.shape))}"]
    if 0 in axes:
        lines.append(
            "# A number takes that index of its axis; name an axis of length 1 or leave it."
        )
    if OPEN in axes:
        free = [axis for axis in CHANNEL_AXES if axis not in axes]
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


def _end_lines(end: str, entries: Mapping[str, Entry]) -> list[str]:
    lines = []
    if not any(f"beams_{end}_{axis}" in entries for axis in "yz"):
        lines.append('# beams_y = "NAME"  # (element, beam); without beams an axis counts elements')
    if end == "tx" and "tx_position" not in entries:
        lines.append("# position = [0, 0, 0]  # m")
    if f"{end}_rotation" not in entries:
        lines += [
            "# euler = [0, 0, 0]  # yaw, pitch, roll; positions need it",
            '# angle_unit = "deg"',
        ]
    return lines
