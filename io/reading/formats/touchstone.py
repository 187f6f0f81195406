"""A network analyser's sweeps in a Touchstone file, read by scikit-rf. Each is one snapshot.

The text is first brought into the one form of the specification that scikit-rf reads rightly.
"""

import io
import re
import warnings
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from beamtrack.pipeline.errors import InputError

from ..containers.named_arrays import ArrayStore, array_entry
from ..messages import malformed, optional_library
from ..text import read_text
from . import Format

# What the option line may hold, in any order, and the value of each that it leaves out.
OPTIONS = {r"[kmg]?hz": "ghz", r"[syzgh]": "s", r"db|ma|ri": "ma", r"r(?:\s+[-+.\dej()]+)+": "r 50"}
NOISE_COLUMNS = 5  # of the rows that may follow a two-port's sweep
BROKEN = "not a whole Touchstone file ({}): export it again"
ADVICE = (
    "S is ([snapshot, ]subcarrier, receiving port, sending port), and order picks ports from it"
)


def _open(path: Path) -> ArrayStore:
    """`S21` is from port 1 to port 2. There is an axis of snapshots if there are several sweeps."""
    text = _plain(read_text(path))
    with malformed(BROKEN), warnings.catch_warnings(action="ignore"):
        found = _parsed(text, path.name)
        # In version 1, a two-port's noise parameters begin where the frequency falls.
        if found.noise is not None and found.noise.shape[1] != NOISE_COLUMNS:
            if found.parameter != "s":
                raise ValueError("its frequency falls, and it holds no S-parameters")
            found = _parsed(f"[version] 2.0\n{text}", path.name)
        frequency, matrix = found.get_sparameter_arrays()
        if not matrix.size or len(frequency) % (found.frequency_nb or 1):
            raise ValueError(
                f"it has {len(frequency)} of {found.frequency_nb or 'its'} frequencies"
            )
    length = len(set(frequency))
    if not np.array_equal(frequency, np.tile(frequency[:length], len(frequency) // length)):
        raise InputError("some of its frequencies repeat, but not as whole sweeps: export it again")
    labels = ("snapshot",) * (length < len(frequency)) + ("subcarrier",)
    matrix = matrix.reshape(*(-1, length)[-len(labels) :], *matrix.shape[1:])
    ports = range(matrix.shape[-1])
    entries = [array_entry("frequency", frequency[:length]), array_entry("S", matrix)]
    for to, source in product(ports, ports):
        name = f"S{to + 1}{'_' * (len(ports) > 9)}{source + 1}"
        entries.append(array_entry(name, matrix[..., to, source], labels=labels))
    likely = {1: "S11", 2: "S21"}.get(len(ports), "S")
    return ArrayStore("Touchstone", entries, likely=likely, advice=ADVICE)


def _parsed(text: str, name: str) -> Any:
    # Not skrf.Network, which tries to unpickle a file first.
    library = optional_library("skrf.io.touchstone", "touchstone", "a Touchstone file")
    file = io.StringIO(text)
    file.name = name
    return library.Touchstone(file)


def _plain(text: str) -> str:
    """Without remarks, with a full option line, and with each keyword's values on its line."""
    text = re.sub(r"!.*", "", text.lower())
    # Instruments write each row's last number with the same digits, and end the line or the file.
    *ends, last = ((row.split() or [""])[-1].partition(".")[2] for row in text.split("\n")[-9:])
    short = len({*map(len, ends)}) == 1 and len(last) < len(ends[0])
    if text[-1:] not in "\n ]" and (short or "[version]" in text):
        raise InputError(BROKEN.format("its last line is cut short"))
    text = re.sub(r"(?s)\[begin information\].*?\[end information\]", "", text)
    text = re.sub(r"\[mixed-mode order\][^[#]*", lambda m: " ".join(m[0].split()) + "\n", text)
    if not (line := re.search(r"^\s*#(.*)", text, re.MULTILINE)):
        raise InputError("this Touchstone file has no option line: add one such as # HZ S RI R 50")
    if "," in text and (comma := re.search(r"^[^[#\n]*?(\d+,\d+)", text, re.MULTILINE)):
        raise InputError(f"a Touchstone file needs decimal points and spaces, but has {comma[1]}")
    rest, options = line[1], []
    for pattern, default in OPTIONS.items():
        found = re.search(rf"(?<!\S)(?:{pattern})(?!\S)", rest)
        options.append(found[0] if found else default)
        rest = rest[: found.start()] + rest[found.end() :] if found else rest
    if rest.split() not in ([], ["r"]):
        raise InputError(f"its option line holds '{rest.strip()}': write it as # HZ S RI R 50")
    text = text.replace(line[0], f"\n# {' '.join(options)}", 1)
    if re.search(r"\[matrix format\]\s*(lower|upper)", text):  # symmetric, so either order holds
        text = re.sub(r"\[two-port data order\].*", "", text)
        text = text.replace("[matrix format]", "[two-port data order] 12_21\n[matrix format]")
    return text


FORMAT = Format(name="Touchstone", suffixes=(".s[0-9]p", ".s[0-9][0-9]p", ".ts"), open=_open)
