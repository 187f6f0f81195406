"""The TOML file: a run's settings and the layout of its input, checked against their classes."""

import glob
import math
import re
import tomllib
from collections.abc import Mapping
from dataclasses import MISSING, dataclass, field, fields, is_dataclass
from os import PathLike
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, TypeAlias, Union, get_args, get_origin, get_type_hints

from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.settings import Settings

from ..limits import FORMAT_VERSION, check_version
from ..messages import listing, naming, read_text, suggestion
from .layout import Layout

LayoutLike: TypeAlias = Layout | Mapping[str, Any] | str | PathLike[str]

TOP_LEVEL = {
    "format_version": int,
    "source": str | tuple[str, ...],
    **get_type_hints(Settings),
    **get_type_hints(Layout),
}
WORDS = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "a text in quotes",
    Path: "a path in quotes",
}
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
    values = convert_table(document, TOP_LEVEL, "", folder)
    source = values.get("source")
    if isinstance(source, str):
        source = _source_path(source, folder)
    elif source is not None:
        source = tuple(_source_path(name, folder) for name in source)
    settings, layout = (
        {item.name: values[item.name] for item in fields(kind) if item.name in values}
        for kind in (Settings, Layout)
    )
    return Config(settings=Settings(**settings), layout=Layout(**layout), source=source)


def as_layout(layout: LayoutLike | None) -> Layout:
    """The layout of a TOML file, or of the same tables given as a dictionary."""
    if layout is None or isinstance(layout, Layout):
        return layout or Layout()
    if isinstance(layout, Mapping):
        return parse_config(layout, Path.cwd()).layout
    return read_config(layout).layout


def known_keys() -> list[str]:
    """Every key that a TOML file may hold, as `table.key`."""
    keys = []
    for name, hint in TOP_LEVEL.items():
        table = _table_class(hint)
        keys += [f"{name}.{item.name}" for item in fields(table)] if table else [name]
    return keys


def _source_path(name: str, folder: Path) -> Path:
    """Only the user's own part of a path is a pattern: the folder's name may hold brackets."""
    path = Path(name).expanduser()
    literal = (folder / path).exists() or glob.escape(name) == name
    return folder / path if literal else Path(glob.escape(str(folder))) / path


def _syntax_hint(text: str, error: Exception) -> str:
    place = re.search(r"line (\d+)", str(error))
    lines = text.split("\n")
    line = lines[int(place[1]) - 1] if place else lines[-1]
    hint = next((hint for pattern, hint in SYNTAX_HINTS if re.search(pattern, line)), None)
    return f" in {line.strip()[:80]!r}" + (f": {hint}" if hint else "")


def _options(hint: Any) -> tuple[Any, ...]:
    union = get_origin(hint) in (Union, UnionType)
    return tuple(item for item in get_args(hint) if item is not NoneType) if union else (hint,)


def _table_class(hint: Any) -> Any:
    return next((option for option in _options(hint) if is_dataclass(option)), None)


def convert_table(
    table: Mapping[str, Any], hints: Mapping[str, Any], prefix: str, folder: Path
) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for written, value in table.items():
        key = written.strip().lower().replace("-", "_")
        if key not in hints:
            raise InputError(_unknown_key(prefix, written, hints))
        if key in values:
            raise InputError(f"{prefix}{key} is given twice: keep one")
        if isinstance(value, str | list) and "?" in ([value] if isinstance(value, str) else value):
            raise InputError(f'{prefix}{key} still holds a "?" of the draft: fill it in')
        if kind := _table_class(hints[key]):
            values[key] = _build(kind, key, value, folder)
            continue
        values[key] = _convert(value, hints[key], folder)
        if values[key] is MISSING:
            choices = [c for option in _options(hints[key]) for c in get_args(option)]
            close = suggestion(str(value), (c for c in choices if isinstance(c, str)))
            raise InputError(
                f"{prefix}{key} is {value!r:.80}{close}: it must be {_describe(hints[key])}"
            )
    return values


def _build(kind: Any, name: str, table: object, folder: Path) -> Any:
    if not isinstance(table, Mapping):
        keys = listing(item.name for item in fields(kind))
        raise InputError(f"{name} must be a table: write [{name}] and below it any of {keys}")
    values = convert_table(table, get_type_hints(kind), f"{name}.", folder)
    for item in fields(kind):
        if item.default is item.default_factory is MISSING and item.name not in values:
            raise InputError(f"{name}.{item.name} is missing: [{name}] needs it")
    with naming(f"[{name}]"):
        return kind(**values)


def _unknown_key(prefix: str, key: str, hints: Mapping[str, Any]) -> str:
    homes = [name for name in known_keys() if name.rpartition(".")[2] == key.lower()]
    close = suggestion(key, hints)
    if homes and not close:
        places = [f"under [{n.split('.')[0]}]" if "." in n else "above every table" for n in homes]
        return f"unknown key '{prefix}{key}' (did you mean it {' or '.join(places)}?)"
    close = close or suggestion(prefix + key, known_keys())
    return f"unknown key '{prefix}{key}'{close}: the keys here are {listing(hints, 30)}"


def _convert(value: Any, hint: Any, folder: Path) -> Any:
    """`value` as the first type in `hint` that it fits, or MISSING."""
    converted = (_convert_as(value, option, folder) for option in _options(hint))
    return next((item for item in converted if item is not MISSING), MISSING)


def _convert_as(value: Any, kind: Any, folder: Path) -> Any:
    origin, inner = get_origin(kind), get_args(kind)
    if origin is Literal:
        return next((c for c in inner if c.lower() == str(value).strip().lower()), MISSING)
    if origin is tuple and isinstance(value, list | tuple):
        kinds = inner[:1] * len(value) if inner[-1] is ... else inner
        items = [_convert(item, hint, folder) for item, hint in zip(value, kinds, strict=False)]
        return MISSING if len(kinds) != len(value) or MISSING in items else tuple(items)
    if origin is dict and isinstance(value, Mapping):
        table = {key.lower(): _convert(item, inner[1], folder) for key, item in value.items()}
        return MISSING if MISSING in table.values() else table
    if kind is Path and isinstance(value, str | PathLike):
        return folder / Path(value).expanduser()
    if kind in (int, float):
        number = isinstance(value, int | float) and not isinstance(value, bool)
        fits = number and abs(value) < 1e300 and (kind is float or value == math.floor(value))
        return kind(value) if fits else MISSING
    return value if type(value) is kind else MISSING


def _describe(hint: Any) -> str:
    words = []
    for kind in _options(hint):
        origin, inner = get_origin(kind), get_args(kind)
        if origin is Literal:
            words += [f'"{choice}"' for choice in inner]
        elif origin is tuple:
            count = "" if inner[-1] is ... else f" of {len(inner)}"
            words.append(f"a list{count} (each {_describe(inner[0])})")
        else:
            words.append(WORDS[kind] if origin is None else f"a table (each {_describe(inner[1])})")
    return " or ".join(words)
