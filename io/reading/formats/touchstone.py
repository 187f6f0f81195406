"""A network analyser's sweep in a Touchstone file, read by scikit-rf. Each file is one snapshot."""

import io
import re
import warnings
from itertools import product
from pathlib import Path

from beamtrack.pipeline.errors import InputError

from ..containers.named_arrays import ArrayStore, array_entry
from ..messages import optional_library, read_text
from . import Format


def _open(path: Path) -> ArrayStore:
    """`S21` is from port 1 to port 2, and `S` is (subcarrier, receiving port, sending port)."""
    # Not skrf.Network, which tries to unpickle a file first.
    library = optional_library("skrf.io.touchstone", "touchstone", "a Touchstone file")
    text = io.StringIO(content := read_text(path, strict=False))
    text.name = path.name
    if not re.search(r"^\s*#", content, re.MULTILINE):
        raise InputError("this Touchstone file has no option line: add one such as # HZ S RI R 50")
    if comma := re.search(r"^[^!#\n]*?(\d+,\d+)", content, re.MULTILINE):
        raise InputError(f"a Touchstone file needs decimal points and spaces, but has {comma[1]}")
    try:
        with warnings.catch_warnings(action="ignore"):
            frequency, matrix = library.Touchstone(text).get_sparameter_arrays()
    except (
        ValueError,
        IndexError,
        KeyError,
        TypeError,
        AttributeError,
        NotImplementedError,
    ) as error:
        raise InputError(f"not a whole Touchstone file ({error}): export it again") from None
    if not len(frequency):
        raise InputError("this Touchstone file holds no sweep: export it again")
    ports = range(matrix.shape[1])
    entries = [array_entry("frequency", frequency), array_entry("S", matrix)]
    for to, source in product(ports, ports):
        name = f"S{to + 1}{'_' * (len(ports) > 9)}{source + 1}"
        entries.append(array_entry(name, matrix[:, to, source], labels=("subcarrier",)))
    store = ArrayStore("Touchstone", entries)
    store.likely = "S11" if len(ports) == 1 else "S21" if len(ports) == 2 else "S"
    store.advice = "S is (subcarrier, receiving port, sending port), and order picks ports from it"
    return store


FORMAT = Format(name="Touchstone", suffixes=(".s[0-9]p", ".s[0-9][0-9]p", ".ts"), open=_open)
