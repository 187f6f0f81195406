"""Far fields as HFSS and CST export them: tables over theta and phi, .ffd and .ffs files."""

import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from beamtrack.pipeline.dtypes import BoolArray, ComplexArray, FloatArray
from beamtrack.pipeline.errors import InputError

from .. import units
from ..containers.named_arrays import ArrayStore, array_entry
from ..csv.headings import HEADER_LINES, SYMBOLS, Header
from ..csv.pivot import Pivot
from ..csv.table import read_table
from ..messages import listing, malformed
from ..text import open_text, read_text
from . import Format

SUFFIXES = (".ffd", ".ffs", ".csv", ".tab", ".tsv", ".txt", ".dat", ".cst")
ANGLE_HEADINGS = re.compile(r"(?=.*(?<![\w(])theta\b)(?=.*(?<![\w(])phi\b)", re.IGNORECASE)
# As in `re(rETheta) [mV]`, `ang_deg(rEPhi)`, `Abs(Theta)[dBi]` and `Re(E_Phi)`.
COMPONENT = re.compile(r"([a-z0-9_]+)\((r?e_?)?(theta|phi)\)(?:\[(.*?)\])?")
TAG = re.compile(r"(freq|phi|theta)='([-+.\de]+)(deg|rad|[kmg]?hz)'")  # as in Phi='15deg'
CST_HEADING = re.compile(r"[^\s\[][^\[]*(?:\[[^\]]*\]|$)")
# A field's unit or a power's, perhaps in decibels: mV, V/m, dB(uV/m), W/m2, dBm, dBi.
UNIT = re.compile(r"(db)?\(?(?:([kmunpf]?)(?:[va](?:/m)?|(w(?:/m\^?2|/sr)?|m\^?2))|i|m)?\)?")
PREFIXES = {"": 1, "k": 1e3, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}
DIGITS = 4  # of an angle in degrees: exports round, and a folded angle must meet its twin
SMOOTHNESS = 4  # order of the differences along theta in which a jump at a pole stands out

# The columns of one component, such as `re` and `im`, each with its unit.
Parts: TypeAlias = dict[str, tuple[FloatArray, str]]


class Rows(NamedTuple):
    """A far field with a row for each direction and frequency.

    Attributes:
        axes: (3, row): the frequency in Hz or 0, and theta and phi in degrees.
        field: (2, row): the components along theta and phi.
        line: Says where the first of some rows stands in the file.
        origin: m, the point that the phases refer to, if it is stated.
    """

    axes: FloatArray
    field: ComplexArray
    line: Callable[[BoolArray], str] = lambda bad: f"row {bad.argmax() + 1} of the field"
    origin: list[float] | None = None


def _open(path: Path) -> ArrayStore:
    """One port's `pattern`, (frequency, polarization, zenith, azimuth)."""
    with malformed("not a whole far field ({}): export it again"):
        rows = {".ffd": _ffd, ".ffs": _ffs}.get(path.suffix.lower(), _table)(path)
    if np.isnan(rows.field).all(axis=1).any():
        raise InputError("a column of its field is empty: export it again")
    names = ("frequency", "theta", "phi")
    given = Pivot(dict(zip(names, rows.axes, strict=True)), rows.line)
    given.refuse_repeats("export one port and one design variation to each file")
    signs = _continuing_signs(given, rows.field)
    field = rows.field * signs[given.ticks["theta"].searchsorted(rows.axes[1])]
    # A theta past a pole is the opposite phi, where both unit vectors point the other way.
    frequency, theta, phi = rows.axes
    theta = 180 - (180 - theta) % 360
    # Both sides of such a table share its rows at the poles.
    poles = np.flatnonzero((theta % 180 == 0) & (theta.min() < 0))
    kept, past = np.r_[poles, np.arange(len(theta))], np.r_[np.ones(len(poles), bool), theta < 0]
    angles = np.round([abs(theta[kept]), (phi[kept] + 180 * past) % 360], DIGITS)
    grid = Pivot(dict(zip(names, [frequency[kept], *angles], strict=True)), rows.line)
    values = np.stack([grid.array(part[kept] * np.where(past, -1, 1)) for part in field], axis=1)
    entries = [
        array_entry("pattern", values, labels=("frequency", "polarization", "zenith", "azimuth")),
        array_entry("zenith", grid.ticks["theta"], unit="deg"),
        array_entry("azimuth", grid.ticks["phi"], unit="deg"),
    ]
    if frequency.any():
        entries.append(array_entry("frequency", grid.ticks["frequency"]))
    if any(rows.origin or ()):
        entries.append(array_entry("phase_centres", [rows.origin]))
    return ArrayStore("far field", entries)


def _continuing_signs(grid: Pivot, field: ComplexArray) -> FloatArray:
    """For each theta, the sign that makes the field smooth through the poles.

    Past a pole, HFSS lets the unit vectors run on, while CST takes those of the opposite phi.
    """
    theta = grid.ticks["theta"]
    cuts = np.nan_to_num([grid.array(part) for part in field], posinf=0, neginf=0)
    signs, inner = np.ones(len(theta)), theta > -180
    turned = np.where(theta % 360 > 180, -1, 1)
    order = min(SMOOTHNESS, max(inner.sum() - 1, 0))
    steps = [np.diff((cuts * s[:, None])[:, :, inner], order, axis=2) for s in (signs, turned)]
    if np.linalg.norm(steps[1]) < 0.99 * np.linalg.norm(steps[0]):
        signs *= turned
        # The row at -180 degrees may belong to either side.
        if not inner[0] and np.vdot(cuts[:, :, 0], cuts[:, :, 1]).real > 0:
            signs[0] = -1
    return signs


def _table(path: Path) -> Rows:
    """HFSS may also give each phi and frequency columns of its own, and name them in headings."""
    table = read_table(path, ["theta", "phi"], header=_cst_header(path))
    traces: dict[Any, dict[str, Parts]] = {}
    for column in table.columns:
        heading = re.sub(r"\s", "", unicodedata.normalize("NFKC", column.heading).lower())
        if found := COMPONENT.match(heading.translate(SYMBOLS)):
            kind, is_field, component, unit = found.groups("")
            parts = traces.setdefault(tuple(TAG.findall(heading)), {}).setdefault(component, {})
            if kind in parts:
                raise InputError(f"it has '{column.heading}' twice: export one port to each file")
            # Without a unit, CST's magnitudes are directivities or gains, which are powers.
            parts[kind] = table.numbers(column), unit or "w" * (kind == "abs" and not is_field)
    axes, fields, zeros = [], list[Any](), np.zeros(len(table))
    band = next((name for name in ("freq", "frequency") if name in table), None)
    for tags, held in traces.items() or [((), {})]:
        field = {name: _component(parts) for name, parts in held.items()}
        if not field or any(values is None for values in field.values()):
            raise InputError(
                f"it holds {listing(c.heading for c in table.columns)}, but a pattern needs "
                "phases: export the theta and phi components of the field, each as re and im, or "
                "as magnitude and phase"
            )
        factors = units.ANGLE | units.FREQUENCY
        fixed = {name: zeros + float(value) * factors[unit] for name, value, unit in tags}
        angles = [fixed[n] if n in fixed else table.angle(n, None) for n in ("theta", "phi")]
        hertz = table.quantity(band, units.FREQUENCY, None) if band else fixed.get("freq", zeros)
        axes.append([hertz, *np.degrees(angles).round(DIGITS)])
        fields.append([field.get(name, zeros) for name in ("theta", "phi")])
    return Rows(np.hstack(axes), np.hstack(fields) + 0j, lambda bad: table.line(bad[: len(table)]))


def _component(parts: Parts) -> ComplexArray | None:
    if "re" in parts and "im" in parts:
        return _amplitude(*parts["re"]) + 1j * _amplitude(*parts["im"])
    size = next((kind for kind in ("mag", "abs", "db", "db20") if kind in parts), None)
    turn = next((kind for kind in parts if kind.startswith(("ang", "cang", "phase"))), None)
    if size is None or turn is None:
        return None
    (magnitude, unit), (phase, angle) = parts[size], parts[turn]
    angle = angle.strip(".") or ("rad" if "rad" in turn else "deg")
    if angle not in units.ANGLE:
        raise InputError(f"its phases are in '{angle}': export them in degrees or radians")
    if size.startswith("db") and not unit.startswith("db"):
        unit = f"db{unit}"
    return _amplitude(magnitude, unit) * np.exp(1j * phase * units.ANGLE[angle])


def _amplitude(values: FloatArray, unit: str) -> FloatArray:
    if not (found := UNIT.fullmatch(unit.strip("."))):
        raise InputError(f"its field is in '{unit}', which is not known: export it in V, V/m or dB")
    decibels, prefix, power = found.groups("")
    exponent = 0.5 if power else 1
    return (10 ** (values / 20) if decibels else values**exponent) * PREFIXES[prefix] ** exponent


def _cst_header(path: Path) -> Header | None:
    """That of CST's text export, whose headings hold spaces and stand above a rule."""
    head = [line.strip("#% \n") for line in _head(path)]
    rule = next((n for n, line in enumerate(head) if n and line.startswith("-----")), None)
    if rule is None or "[" not in head[rule - 1]:
        return None
    text = head[rule - 1].replace("deg.", "deg")
    if re.search(r"abs\(e\s*\)", text, re.IGNORECASE):  # a field, whatever its unit
        text = re.sub(r"\[\s*\]", "[V/m]", text)
    return Header(CST_HEADING.findall(text), rule + 1, " ")


def _head(path: Path) -> list[str]:
    with open_text(path) as file:
        return list(islice(file, HEADER_LINES))


def _words(path: Path) -> list[list[str]]:
    lines = (line.partition("//")[0].split() for line in read_text(path).lower().split("\n"))
    return [words for words in lines if words]


def _ffd(path: Path) -> Rows:
    """HFSS: theta's and phi's first, last and count; then for each frequency, phi fastest."""
    rows = _words(path)
    spans = np.array(rows[:2], float)
    bands = [float(words[1]) for words in rows if words[0] == "frequency"] or [0]
    data = [words for words in rows[2:] if not words[0].startswith("frequenc")]
    if len(data) != (expected := len(bands) * spans[:, 2].prod()):
        raise ValueError(f"it has {len(data)} rows, and its header says {expected:g}")
    angles = [np.linspace(first, last, int(count)) for first, last, count in spans]
    axes = np.reshape(np.meshgrid(bands, *angles, indexing="ij"), (3, -1))
    field = np.array(data, float).reshape(len(data), 4).view(complex).T
    return Rows(axes, field, origin=_listed_origin(path))


def _listed_origin(path: Path) -> list[float] | None:
    """HFSS exports an array's elements each about itself, and lists their places in a text file."""
    places = set()
    for other in path.parent.glob("*.[tT][xX][tT]"):
        with suppress(InputError):  # a file that is no text is no such list
            if re.match(r"source name\s+file name\s+x\s+y\s+z", "".join(_head(other)).lower()):
                own = (w for w in _words(other) if w[-4:-3] == [path.stem.lower()])
                places |= {tuple(map(float, words[-3:])) for words in own}
    if len(places) > 1:
        raise InputError("the text files beside it give it different positions: keep one list")
    return list(places.pop()) if places else None


def _ffs(path: Path) -> Rows:
    """CST: each frequency last of four lone numbers; then for each, two counts and its rows."""
    rows = _words(path)
    first = [*map(len, rows)].index(2)
    frame = [[*map(float, words)] for words in rows[:first] if len(words) == 3]
    if frame[1:] and not np.allclose(frame[1:], [[0, 0, 1], [1, 0, 0]]):
        raise InputError("its z and x axes are turned: export it in the model's own axes")
    counts = [int(words[0]) * int(words[1]) for words in rows[first:] if len(words) == 2]
    bands = [float(words[0]) for words in rows[first - 4 * len(counts) : first][3::4]]
    data = np.array([w for w in rows[first:] if len(w) != 2], float).reshape(sum(counts), 6)
    axes = np.array([np.repeat(bands, counts), data[:, 1], data[:, 0]])
    return Rows(axes, data[:, 2:].view(complex).T, origin=frame[0] if frame else None)


def _recognize(path: Path, head: bytes) -> bool:
    if path.suffix.lower() not in SUFFIXES[2:]:
        return path.suffix.lower() in SUFFIXES
    with suppress(InputError):
        return any(map(ANGLE_HEADINGS.match, _head(path)))
    return False


FORMAT = Format(name="far field", suffixes=SUFFIXES, open=_open, recognize=_recognize, rank=None)
