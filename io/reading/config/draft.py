"""A first TOML file for a recording, from the names and shapes of what it holds."""

import json
import re
import textwrap
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import product
from math import prod

from beamtrack.pipeline.dtypes import SPATIAL_AXES

from ..containers.named_arrays import COMPLEX_FIELDS, Entry, Store, without_ones
from ..sounder.axes import MEASUREMENT_AXES, PAIR

OPEN = "?"  # stands in the draft wherever only the user can know
CLUES = {
    "frequency": r"^f$|freq",
    "carrier": r"^fc$|^f0$|carrier|cent(er|re)",
    "time": r"^t$|time",
    "magnitude": r"amp|mag|abs",
    "phase": r"pha|arg|ang",
}
STATION = re.compile(r"stations/[^/@]+/?")


class Draft:
    """The draft for a file's `entries`; stations' groups share one description.

    A name with `*` stands for a series of arrays, and `series` holds their number, or the shape of
    their cell array. An axis is named only where its length leaves no other choice.
    """

    def __init__(
        self, store: Store, entries: Mapping[str, Entry], series: Mapping[str, tuple[int, ...]]
    ) -> None:
        self._store, self._all = store, {STATION.sub("", n, count=1): n for n in entries}
        self._arrays = {n: entries[own] for n, own in self._all.items() if entries[own].is_numeric}
        self._series = {n: series[own] for n, own in self._all.items() if "*" in n}

    def text(self, sources: list[str], usual: bool) -> str:
        """Empty if there is no array. A channel that is `usual` is understood without keys."""
        sizes = {n: self._size(n) for n in self._arrays if not n.startswith("pattern")}
        largest = max((n for n in sizes if sizes[n] > 1), key=sizes.__getitem__, default=None)
        if not (name := self._store.likely or ("channel" if "channel" in sizes else largest)):
            return ""
        lines = [f"source = {_sources(sources)}"]
        if not {"mobile", "@mobile"} & self._all.keys():
            lines.append('# mobile = "tx"  # if the end that moves transmits')
        lines += [] if usual else self._measurements(name)
        return "\n".join([*lines, *self._end("tx"), *self._end("rx"), ""])

    def _size(self, name: str) -> int:
        return prod(self._arrays[name].shape + self._series.get(name, ()))

    def _like(self, clue: str) -> dict[str, Entry]:
        """The real arrays whose name suggests one of the `CLUES`."""
        real = {n: entry for n, entry in self._arrays.items() if not entry.is_complex}
        return {n: real[n] for n in real if re.search(CLUES[clue], re.split("[/@]", n)[-1].lower())}

    def _vector(self, clue: str, lengths: tuple[int, ...]) -> str | None:
        """The one such vector that has one of these lengths."""
        like = self._like(clue)
        shapes = {n: without_ones(like[n].shape) or self._series.get(n) for n in like}
        found = [name for name, shape in shapes.items() if shape in [(n,) for n in lengths]]
        return found[0] if len(found) == 1 else None

    def _measurements(self, name: str) -> Iterator[str]:
        channel, keys, lead = self._arrays[name], self._parts(name), self._series.get(name, ())
        frequency, time = self._vector("frequency", channel.shape), self._vector("time", lead)
        # A series is of snapshots, unless there is a time for each index of another axis.
        if len(lead) == 1 and (time or not self._vector("time", channel.shape)):
            lead, known = (), {}
        else:
            time = self._vector("time", lead + channel.shape)
            known = {"snapshot": prod(self._arrays[time].shape)} if time else {}
        known |= {"subcarrier": prod(self._arrays[frequency].shape)} if frequency else {}
        for axis in SPATIAL_AXES:
            if (beams := self._arrays.get(f"beams_{axis}")) and len(beams.shape) > 1:
                known[axis] = beams.shape[1]
        if not channel.is_complex and "dataset" in keys:
            known[PAIR] = 2
        yield "\n[channel]"
        advice = "".join(c if c.isprintable() else " " for c in self._store.advice)
        yield from (f"# {line}" for line in textwrap.wrap(advice, 96))
        yield from (f"{key} = {_quoted(value)}" for key, value in keys.items())
        yield from _axes(lead + channel.shape, () if lead else channel.labels, known)
        yield "\n[frequency]"
        if frequency:
            yield f"dataset = {_quoted(frequency)}  # check; in Hz, or give unit"
        else:
            yield f'spacing = "{OPEN}"  # Hz from one subcarrier to the next'
            yield "# indices = [[-26, -1], [1, 26]]  # if some subcarriers are left out"
        if not {"carrier_frequency", "@carrier_frequency"} & self._arrays.keys():
            carriers = [_quoted(n) for n in self._like("carrier") if self._size(n) == 1]
            yield from (f"# carrier = {value}" for value in carriers or ["28e9"])
        yield "\n[time]"
        if time or "time" not in self._all:
            yield f"dataset = {_quoted(time)}  # check its unit" if time else "# step = 0.01  # s"

    def _parts(self, name: str) -> dict[str, str]:
        """The keys that name the channel: its dataset, or the two of which `name` is one."""
        shape = None if self._arrays[name].is_complex else self._arrays[name].shape
        alike = {n for n, entry in self._arrays.items() if entry.shape == shape}
        for pair, case in product(COMPLEX_FIELDS, (str.lower, str.upper, str.title)):
            for part in map(case, pair):
                head, found, tail = name.rpartition(part)
                real, imag = (head + case(each) + tail for each in pair)
                if found and {real, imag} <= alike:
                    return {"real": real, "imag": imag}
        polar = {k: [n for n in self._like(k) if n in alike] for k in ("magnitude", "phase")}
        return {k: n[0] for k, n in polar.items()} if all(polar.values()) else {"dataset": name}

    def _end(self, end: str) -> Iterator[str]:
        held = self._arrays
        yield f"\n[{end}]"
        if not any(re.fullmatch(f"(beams|pattern|elements)_{end}(_[yz])?", n) for n in held):
            yield '# beams_y = "NAME"  # (element, beam); without beams an axis counts elements'
            yield f'# element_positions = "NAME"  # or pattern.file = "FILE", for axis "{end}_port"'
        if end == "tx" and not {"tx_position", "rx_position"} & held.keys():
            yield "# position = [0, 0, 0]  # m"
        if f"{end}_rotation" not in held:
            yield '# euler = [0, 0, 0]  # yaw, pitch, roll; positions need it\n# angle_unit = "deg"'


def pattern_draft(sources: list[str]) -> str:
    """The table that gives a recording the pattern in these files."""
    return f"[rx.pattern]  # or [tx.pattern]\nfile = {_sources(sources)}\n"


def _sources(sources: list[str]) -> str:
    return _quoted(sources[0] if len(sources) == 1 else sources)


def _quoted(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


def _axes(shape: tuple[int, ...], labels: tuple[str, ...], known: dict[str, int]) -> Iterator[str]:
    stored, claimed = Counter(shape), Counter(known.values())
    by_length = {n: axis for axis, n in known.items() if stored[n] == claimed[n] == 1}
    axes: list[str | int] = [by_length.get(n, 0 if n == 1 else OPEN) for n in shape]
    for place, label in enumerate(labels):
        axes[place] = label if label in MEASUREMENT_AXES else axes[place]
    yield f"axes = {_quoted(axes)}  # of lengths {', '.join(map(str, shape))}"
    if 0 in axes:
        yield "# A number takes that index of its axis; name an axis of length 1 or leave it."
    if OPEN in axes:
        free = [axis for axis in MEASUREMENT_AXES if axis not in axes]
        yield f'# Replace each "{OPEN}" by one of: {", ".join(free)}, delay, {PAIR}.'
        yield '# For merged axes write "rx_y*rx_z", slowest first, and sizes = { rx_y = 4 }.'
    for n in sorted({n for axis, n in zip(axes, shape, strict=True) if axis == OPEN}):
        if stored[n] > 1:
            yield f"# {stored[n]} axes have length {n}: only you can tell which is which."
