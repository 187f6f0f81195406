"""The TOML file: a run's settings and the layout of its input, checked against their classes."""

import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias, TypeGuard, get_type_hints

from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.settings import Settings

from ..limits import FORMAT_VERSION, check_station_name, check_version
from ..messages import naming
from ..text import read_text
from .conversion import convert_table, spelling, table_keys
from .layout import RIVALS, Layout

LayoutLike: TypeAlias = Layout | Mapping[str, Any] | str | PathLike[str]

TOP_LEVEL = {"format_version": int, **get_type_hints(Settings), **get_type_hints(Layout)}
TOP_LEVEL["stations"] = dict[str, Any]  # each is checked once it has what it shares
STATION_KEYS = {k: v for k, v in get_type_hints(Layout).items() if k not in ("origin", "stations")}
SYNTAX_HINTS = (
    (r"[\u2018\u2019\u201c\u201d]", 'use straight quotes (")'),
    (r"^[^\"'#]*[^\x00-\x7f]", "it holds a special character, such as a no-break space or dash"),
    (r'"[^"]*\\', "write paths with / or in 'single quotes'"),
    (r"=\s*[-+]?\d+,\d", "write numbers with a decimal point, not a comma"),
    (r"=[^\"'#]*;", "separate a list's items with commas, and start comments with #"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
    (r"=\s*[-+]?\.\d", "write a 0 before the decimal point"),
    (r"=\s*(?!true|false)[A-Za-z/]", "put text in quotes"),
    (r"^\s*[^=\[#]+$", "write key = value, and start titles and comments with #"),
)


@dataclass(frozen=True, kw_only=True)
class Config:
    """What a TOML file holds; see docs/settings.md.

    Attributes:
        settings: The run's settings.
        layout: How to read the input.
        source: The recording, if the file names it: a file, folder or glob, or several.
    """

    settings: Settings = field(default_factory=Settings)
    layout: Layout = field(default_factory=Layout)
    source: Path | tuple[Path, ...] | None = None


def read_config(path: str | PathLike[str]) -> Config:
    """Read a TOML file. Relative paths in it start from its own folder."""
    path = Path(path).expanduser()
    with naming(path):
        return parse_config(read_toml(path), path.absolute().parent)


def read_toml(path: Path) -> dict[str, Any]:
    """The tables of any TOML file; a slip of syntax is refused with its line and a hint."""
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"not valid TOML: {error}{_syntax_hint(text, error)}") from None


def parse_config(document: Mapping[str, Any], folder: Path) -> Config:
    """Check the tables of a TOML file whose relative paths start from `folder`."""
    check_version(document.get("format_version", FORMAT_VERSION))
    listed = [key for key in document if spelling(key) == "stations"]
    if len(listed) > 1:
        raise InputError("stations is given twice: spell it one way")
    shared = {key: value for key, value in document.items() if key not in listed}
    values = convert_table(shared, TOP_LEVEL, "", folder, known_keys())
    source = values.pop("source", None)
    if listed:
        values["stations"] = _stations(document[listed[0]], shared, values.get("origin"), folder)
    settings, layout = (
        {item.name: values[item.name] for item in fields(kind) if item.name in values}
        for kind in (Settings, Layout)
    )
    return Config(settings=Settings(**settings), layout=Layout(**layout), source=source)


def as_config(layout: LayoutLike | None) -> Config:
    """What a TOML file holds, or the same tables given as a dictionary, or a layout alone."""
    if layout is None or isinstance(layout, Layout):
        return Config(layout=layout or Layout())
    return parse_config(layout, Path.cwd()) if isinstance(layout, Mapping) else read_config(layout)


def is_toml(source: object) -> TypeGuard[str | PathLike[str]]:
    """Whether this names a TOML file, and no recording or table."""
    return isinstance(source, str | PathLike) and Path(source).suffix.lower() == ".toml"


def known_keys() -> list[str]:
    """Every key that a TOML file may hold, as `table.key`."""
    return table_keys(TOP_LEVEL)


def _stations(
    tables: object, document: Mapping[str, Any], origin: Any, folder: Path
) -> dict[str, Layout]:
    if not isinstance(tables, Mapping) or not all(isinstance(t, Mapping) for t in tables.values()):
        raise InputError(
            "stations must hold a table for each station: write [stations.NAME], and below it its "
            "source and tables such as [stations.NAME.tx]"
        )
    shared = {k: v for k, v in document.items() if spelling(k) in STATION_KEYS.keys() - {"source"}}
    stations = {}
    for name, own in tables.items():
        check_station_name(name)
        with naming(f"[stations.{name}]"):
            values = convert_table(_inherit(shared, own), STATION_KEYS, "", folder, known_keys())
        stations[name] = Layout(**values, origin=origin)
    return stations


def _inherit(shared: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    """A station's own keys, and those of the shared ones that it does not displace."""
    keys, inherited = {spelling(key) for key in own}, {spelling(k): v for k, v in shared.items()}
    displaced = keys.union(*(rivals for rivals in RIVALS if keys.intersection(rivals)))
    merged = {key: value for key, value in inherited.items() if key not in displaced}
    for key, value in own.items():
        other = inherited.get(spelling(key))
        nested = isinstance(value, Mapping) and isinstance(other, Mapping)
        merged[key] = _inherit(other or {}, value) if nested else value
    return merged


def _syntax_hint(text: str, error: Exception) -> str:
    place = re.search(r"line (\d+)", str(error))
    lines = text.split("\n")
    line = lines[int(place[1]) - 1] if place else lines[-1]
    hint = next((hint for pattern, hint in SYNTAX_HINTS if re.search(pattern, line)), None)
    return f" in {line.strip()[:80]!r}" + (f": {hint}" if hint else "")
