"""Far fields as HFSS and CST export them: tables over theta and phi, .ffd and .ffs files."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from beamtrack.pipeline.dtypes import ComplexArray, FloatArray, IntArray
from beamtrack.pipeline.errors import InputError

from .. import units
from ..containers.named_arrays import ArrayStore, array_entry
from ..csv.numbers import Column
from ..csv.pivot import Pivot
from ..csv.table import HEADER_LINES, Table, read_table
from ..messages import listing, read_lines
from . import Format

SUFFIXES = (".ffd", ".ffs", ".csv", ".tab", ".tsv", ".txt", ".dat", ".cst")
ANGLE_HEADINGS = re.compile(r"(?=.*(?<![\w(])theta\b)(?=.*(?<![\w(])phi\b)", re.IGNORECASE)
# As in `re(rETheta) [mV]`, `ang_deg(rEPhi)`, `Abs(Theta)[dBi]` and `Re(E_Phi)`.
COMPONENT = re.compile(r"([a-z0-9_]+)\((?:r?e_?)?(theta|phi)\)(?:\[(.*?)\])?")
TAG = re.compile(r"(freq|phi|theta)='([-+.\de]+)(deg|rad|[kmg]?hz)'")  # as in Phi='15deg'
CST_HEADING = re.compile(r"[^\s\[][^\[]*\[[^\]]*\]")
VOLTS = {"kv": 1e3, "mv": 1e-3, "uv": 1e-6, "nv": 1e-9}
DIGITS = 4  # of an angle in degrees: exports round, and a folded angle must meet its twin


def _open(path: Path) -> ArrayStore:
    """One port's `pattern`, (frequency, polarization, zenith, azimuth)."""
    reader = {".ffd": _ffd, ".ffs": _ffs}.get(path.suffix.lower(), _table)
    try:
        frequency, theta, phi, field, lines = reader(path)
    except (ValueError, IndexError, StopIteration) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"not a whole far field ({error}): export it again") from None
    axes = {"frequency": frequency, "theta": theta, "phi": phi}
    given = Pivot().add(axes, lines)
    if np.isnan(field).all(axis=1).any():
        raise InputError("a column of its field is empty: export it again")
    if (line := given.repeated_line(given.index(axes), lines)) is not None:
        raise InputError(
            f"line {line} repeats the theta and phi of a line above it: export one port and one "
            "design variation to each file"
        )
    # A theta past a pole is the opposite phi, where both unit vectors point the other way.
    theta = 180 - (180 - theta) % 360
    # Both sides of such a table share its rows at the poles.
    poles = np.flatnonzero((theta % 180 == 0) & (theta.min() < 0))
    rows, past = np.r_[poles, np.arange(len(theta))], np.r_[np.ones(len(poles), bool), theta < 0]
    angles = {"theta": abs(theta[rows]), "phi": (phi[rows] + 180 * past) % 360}
    axes = {"frequency": frequency[rows]} | {k: v.round(DIGITS) for k, v in angles.items()}
    grid, sign = Pivot().add(axes, lines[rows]), np.where(past, -1, 1)
    values = np.stack([grid.array(grid.index(axes), part[rows] * sign) for part in field], axis=1)
    entries = [
        array_entry("pattern", values, labels=("frequency", "polarization", "zenith", "azimuth")),
        array_entry("zenith", grid.ticks["theta"], unit="deg"),
        array_entry("azimuth", grid.ticks["phi"], unit="deg"),
    ]
    if frequency.any():
        entries.append(array_entry("frequency", grid.ticks["frequency"]))
    return ArrayStore("far field", entries)


# Frequency in Hz or 0, theta and phi in degrees, the components (2, row), and each row's line.
Rows: TypeAlias = tuple[FloatArray, FloatArray, FloatArray, ComplexArray, IntArray]
# The columns of one component, such as `re` and `im`, each with its unit.
Parts: TypeAlias = dict[str, tuple[FloatArray, str]]


def _table(path: Path) -> Rows:
    """HFSS may also give each phi and frequency columns of its own, and name them in headings."""
    table = _cst_table(path) or read_table(path, ["theta", "phi"])
    traces: dict[Any, dict[str, Parts]] = {}
    for column in table.columns:
        heading = re.sub(r"\s", "", unicodedata.normalize("NFKC", column.heading).lower())
        if found := COMPONENT.match(heading):
            tags = tuple(TAG.findall(heading[found.end() :]))
            parts = traces.setdefault(tags, {}).setdefault(found[2], {})
            if found[1] in parts:
                raise InputError(f"it has '{column.heading}' twice: export one port to each file")
            parts[found[1]] = table.values(column), (found[3] or "").strip(".")
    pieces = []
    for tags, held in traces.items() or [((), {})]:
        field = {name: _component(parts) for name, parts in held.items()}
        if not field or any(values is None for values in field.values()):
            raise InputError(
                f"it holds {listing(c.heading for c in table.columns)}, but a pattern needs "
                "phases: export the theta and phi components of the field, each as re and im, or "
                "as magnitude and phase"
            )
        fixed = {
            name: float(value) * (units.ANGLE | units.FREQUENCY)[unit] for name, value, unit in tags
        }
        zeros = np.zeros(len(table.lines))
        theta, phi = (
            np.degrees(zeros + fixed[name] if name in fixed else table.angle(name, None)).round(
                DIGITS
            )
            for name in ("theta", "phi")
        )
        band = next((name for name in ("freq", "frequency") if name in table), None)
        frequency = (
            table.quantity(band, units.FREQUENCY, None) if band else zeros + fixed.get("freq", 0)
        )
        both = np.array([field.get(name, zeros) for name in ("theta", "phi")], complex)
        pieces.append((frequency, theta, phi, both, table.lines))
    return tuple(np.concatenate(column, axis=-1) for column in zip(*pieces, strict=True))  # type: ignore[return-value]


def _component(parts: Parts) -> ComplexArray | None:
    scaled = {kind: values * VOLTS.get(unit[:2], 1) for kind, (values, unit) in parts.items()}
    if "re" in parts and "im" in parts:
        return scaled["re"] + 1j * scaled["im"]
    size = next((kind for kind in ("mag", "abs", "db", "db20") if kind in parts), None)
    turn = next((kind for kind in parts if kind.startswith(("ang", "cang", "phase"))), None)
    if size is None or turn is None:
        return None
    decibels = size.startswith("db") or parts[size][1].startswith("db")
    phase = parts[turn][0] * (1 if "rad" in turn + parts[turn][1] else np.pi / 180)
    # Without a unit, CST's magnitudes are directivities or gains, which are powers.
    power = size == "abs" and not parts[size][1]
    amplitude = 10 ** (parts[size][0] / 20) if decibels else scaled[size] ** (0.5 if power else 1)
    return amplitude * np.exp(1j * phase)


def _cst_table(path: Path) -> Table | None:
    """CST's text export, whose headings hold spaces and stand above a rule."""
    head = list(islice(read_lines(path), HEADER_LINES))
    rule = next((n for n, line in enumerate(head) if n and line.strip().startswith("-----")), None)
    if rule is None or not (headings := CST_HEADING.findall(head[rule - 1].lstrip("#% "))):
        return None
    columns = [Column(heading.replace("deg.", "deg")) for heading in headings]
    if re.search(r"abs\(e\s*\)", head[rule - 1], re.IGNORECASE):  # a field, whatever its unit
        columns = [Column(re.sub(r"\[\s*\]", "[V/m]", column.heading)) for column in columns]
    rows = [(n, line.split()) for n, line in enumerate(read_lines(path), 1) if n > rule + 1]
    rows = [(n, cells) for n, cells in rows if cells]
    if short := [n for n, cells in rows if len(cells) < len(columns)]:
        raise InputError(f"line {short[0]} is cut short: export the far field again")
    lines, cells = zip(*rows, strict=True)
    for column, texts in zip(columns, zip(*cells, strict=False), strict=False):
        column.extend(texts, lines)
    return Table(columns=columns, lines=np.array(lines), decimal=None, aliases={})


def _numbered(lines: Iterable[str]) -> Iterator[tuple[int, list[str]]]:
    cells = ((n, line.partition("//")[0].split()) for n, line in enumerate(lines, 1))
    return ((n, words) for n, words in cells if words)


def _ffd(path: Path) -> Rows:
    """HFSS: theta's and phi's first, last and count; then for each frequency, phi fastest."""
    rows = _numbered(read_lines(path))
    spans = [[*map(float, next(rows)[1])] for _ in range(2)]
    data, lines, bands = [], [], []
    for number, words in rows:
        if words[0].lower() == "frequency":
            bands.append(float(words[1]))
        elif words[0].lower() != "frequencies":
            data.append([*map(float, words)])
            lines.append(number)
    if len(data) != (expected := max(len(bands), 1) * spans[0][2] * spans[1][2]):
        raise ValueError(f"it has {len(data)} rows, and its header says {expected:g}")
    axes = [np.linspace(first, last, int(count)) for first, last, count in spans]
    frequency, theta, phi = (a.ravel() for a in np.meshgrid(bands or [0], *axes, indexing="ij"))
    return frequency, theta, phi, np.reshape(data, (len(lines), 4)).view(complex).T, np.array(lines)


def _ffs(path: Path) -> Rows:
    """CST: each frequency last of four lone numbers; then for each, two counts and its rows."""
    rows = list(_numbered(read_lines(path)))
    first = next(place for place, (_, words) in enumerate(rows) if len(words) == 2)
    frame = [[*map(float, words)] for _, words in rows[:first] if len(words) == 3]
    if frame[1:] not in ([], [[0, 0, 1], [1, 0, 0]]):
        raise InputError("its z and x axes are turned: export it in the model's own axes")
    counts = [int(words[0]) * int(words[1]) for _, words in rows[first:] if len(words) == 2]
    bands = [float(words[0]) for _, words in rows[first - 4 * len(counts) : first][3::4]]
    lines, cells = zip(*(row for row in rows[first:] if len(row[1]) != 2), strict=True)
    data = np.array(cells, float).reshape(sum(counts), 6)
    field = np.ascontiguousarray(data[:, 2:]).view(complex).T
    return np.repeat(bands, counts), data[:, 1], data[:, 0], field, np.array(lines)


def _recognize(path: Path, head: bytes) -> bool:
    if path.suffix.lower() not in SUFFIXES[2:]:
        return path.suffix.lower() in SUFFIXES
    try:
        return any(map(ANGLE_HEADINGS.match, islice(read_lines(path), HEADER_LINES)))
    except InputError:
        return False


FORMAT = Format(name="far field", suffixes=SUFFIXES, open=_open, recognize=_recognize, rank=None)
