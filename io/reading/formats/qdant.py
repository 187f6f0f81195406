"""QuaDRiGa's array antenna files: each element's pattern, its position, and their coupling."""

from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from beamtrack.pipeline.dtypes import SPEED_OF_LIGHT, FloatArray
from beamtrack.pipeline.errors import InputError

from ..containers.named_arrays import ArrayStore, Entry, array_entry
from ..limits import MAX_ENTRIES, check_limit
from ..messages import malformed
from ..text import read_text
from . import Format

# Its grid is of elevations, but its components are ours up to one sign for both: a dipole that
# quadriga-lib has turned shows it. So a path's gains are the entries of QuaDRiGa's own matrix M.
COMPONENTS = ("Etheta", "Ephi")


def _open(path: Path) -> ArrayStore:
    """A file with several arrays has each under its number, as `2/pattern`."""
    text = read_text(path).lstrip()
    if "<!DOCTYPE" in text:
        raise InputError("a QDANT file has no DOCTYPE: write it again with QuaDRiGa")
    entries: list[Entry] = []
    with malformed("not a whole QDANT file ({}): write it again"):
        arrays = ElementTree.fromstring(text).findall("{*}arrayant")
        for number, array in enumerate(arrays, 1):
            entries += _entries(array, f"{array.get('id', number)}/" * (len(arrays) > 1))
    return ArrayStore("QuaDRiGa antenna", entries)


def _numbers(node: ElementTree.Element | None) -> FloatArray | None:
    text = None if node is None else node.text
    return np.array(text.replace(",", " ").split(), float) if text and text.strip() else None


def _entries(array: ElementTree.Element, head: str) -> Iterator[Entry]:
    def field(name: str) -> FloatArray | None:
        return _numbers(array.find(f"{{*}}{name}"))

    elevation, azimuth = field("ElevationGrid"), field("AzimuthGrid")
    if elevation is None or azimuth is None:
        raise ValueError("ElevationGrid or AzimuthGrid is missing")
    count = 1 if (stated := field("NoElements")) is None else int(stated[0])
    shape = (count, 2, len(elevation), len(azimuth))
    check_limit("entries of the pattern", int(np.prod(shape)), MAX_ENTRIES, "use a coarser grid")
    values = np.zeros(shape, np.complex64)
    for component, name in enumerate(COMPONENTS):
        for part in ("Mag", "Phase"):  # dB and degrees; either is left out where it would be zero
            for node in array.findall(f"{{*}}{name}{part}"):
                element = int(node.get("el", 1)) - 1
                if (grid := _numbers(node)) is None or element < 0:
                    raise ValueError(f"{name}{part} of element {element + 1} is empty")
                grid = grid.reshape(shape[2:])
                if part == "Mag":
                    values[element, component] = 10 ** (grid / 20)
                else:
                    values[element, component] *= np.exp(1j * np.radians(grid))
    labels = ("port", "polarization", "zenith", "azimuth")
    yield array_entry(f"{head}pattern", values, labels=labels)
    yield array_entry(f"{head}elevation", elevation, unit="deg")
    yield array_entry(f"{head}azimuth", azimuth, unit="deg")
    # Without a frequency, the format takes a wavelength of 1 m. Its writers may state that one.
    frequency, unit = field("CenterFrequency"), "wavelengths"
    if frequency is not None and not np.allclose(frequency, SPEED_OF_LIGHT, 1e-5):
        yield array_entry(f"{head}frequency", frequency)
        unit = "m"
    if (positions := field("ElementPosition")) is not None and positions.any():
        yield array_entry(f"{head}phase_centres", positions.reshape(count, 3), unit=unit)
    if (size := field("CouplingAbs")) is not None:
        phase = field("CouplingPhase")
        weights = (size * np.exp(1j * np.radians(0 if phase is None else phase))).reshape(-1, count)
        if not np.array_equal(weights, np.eye(count)):
            # A port is the weighted sum of its elements, at either end, and ours is T^H a.
            yield array_entry(f"{head}codebook", weights.conj().T)


FORMAT = Format(name="QuaDRiGa antenna", suffixes=(".qdant",), open=_open, rank=None)
