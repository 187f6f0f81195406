"""TOML tables as dataclasses. msgspec checks the values; this words the mistakes people make."""

import glob
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, fields, is_dataclass
from os import PathLike
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import msgspec

from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.settings import PlanWall

from ..messages import listing, naming, suggestion

WORDS = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "a text in quotes",
    Path: "a path in quotes",
}


def spelling(key: str) -> str:
    """A key as our classes spell it."""
    return key.strip().lower().replace("-", "_")


def table_keys(hints: Mapping[str, Any]) -> list[str]:
    """Every key in these tables, as `table.key`."""
    keys = []
    for name, hint in hints.items():
        kind = _table_class(hint)
        keys += [f"{name}.{key}" for key in table_keys(get_type_hints(kind))] if kind else [name]
    return keys


def convert_table(
    table: Mapping[str, Any],
    hints: Mapping[str, Any],
    prefix: str,
    folder: Path,
    elsewhere: Sequence[str] = (),
) -> dict[str, Any]:
    """The values of a table, each as the type that `hints` gives for its key.

    Args:
        table: As read.
        hints: A type for each key. A dataclass stands for a table within.
        prefix: Of the keys, in messages.
        folder: Where relative paths start from.
        elsewhere: All keys of the file, to say where a misplaced one belongs.
    """
    values: dict[str, Any] = {}
    for written, value in table.items():
        key = spelling(written)
        if key not in hints:
            raise InputError(_unknown_key(prefix, written, hints, elsewhere))
        if key in values:
            raise InputError(f"{prefix}{key} is given twice: keep one")
        if isinstance(value, str | list) and "?" in ([value] if isinstance(value, str) else value):
            raise InputError(f'{prefix}{key} still holds a "?" of the draft: fill it in')
        if kind := _table_class(hints[key]):
            values[key] = _build(kind, prefix + key, value, folder, elsewhere)
        else:
            values[key] = _convert(prefix + key, value, hints[key], folder)
    return values


def _build(kind: Any, name: str, table: object, folder: Path, elsewhere: Sequence[str]) -> Any:
    if not isinstance(table, Mapping):
        keys = listing(item.name for item in fields(kind))
        raise InputError(f"{name} must be a table: write [{name}] and below it any of {keys}")
    values = convert_table(table, get_type_hints(kind), f"{name}.", folder, elsewhere)
    for item in fields(kind):
        if item.default is item.default_factory is MISSING and item.name not in values:
            raise InputError(f"{name}.{item.name} is missing: [{name}] needs it")
    with naming(f"[{name}]"):
        return kind(**values)


def _convert(name: str, value: Any, hint: Any, folder: Path) -> Any:
    """`value` as the first type in `hint` that it fits; msgspec tries one kind of list only."""
    choices = _choices(hint)
    plain = _plain(value, {choice.lower(): choice for choice in choices})
    for option in _options(hint):
        try:
            return msgspec.convert(plain, option, dec_hook=lambda _, text: _path(text, folder))
        except msgspec.ValidationError:
            continue
    close = suggestion(str(value), choices)
    raise InputError(f"{name} is {value!r:.80}{close}: it must be {_describe(hint)}")


def _plain(value: Any, choices: Mapping[str, str]) -> Any:
    """A value with choices in our letter case and 2.0 as 2. What is not finite fits no type."""
    if isinstance(value, Mapping):
        return {key.lower(): _plain(item, choices) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, choices) for item in value]
    if isinstance(value, str):
        return choices.get(value.strip().lower(), value)
    if isinstance(value, PathLike):
        return str(value)
    if isinstance(value, int | float) and not isinstance(value, bool):
        if not abs(value) < 1e300:
            return MISSING
        return int(value) if value == int(value) else float(value)
    return value


def _path(text: str, folder: Path) -> Path:
    """Only the user's own part of a path is a pattern: the folder's name may hold brackets."""
    path = Path(text).expanduser()
    literal = (folder / path).exists() or glob.escape(text) == text
    return folder / path if literal else Path(glob.escape(str(folder))) / path


def _unknown_key(prefix: str, key: str, hints: Mapping[str, Any], elsewhere: Sequence[str]) -> str:
    homes = [name.rpartition(".") for name in elsewhere]
    places = [
        f"under [{table}]" if table else "above every table"
        for table, _, name in homes
        if name == key.lower()
    ]
    close = suggestion(key, hints)
    if places and not close:
        return f"unknown key '{prefix}{key}' (did you mean it {' or '.join(places)}?)"
    close = close or suggestion(prefix + key, elsewhere)
    return f"unknown key '{prefix}{key}'{close}: the keys here are {listing(hints, 30)}"


def _options(hint: Any) -> tuple[Any, ...]:
    union = get_origin(hint) in (Union, UnionType)
    return tuple(item for item in get_args(hint) if item is not NoneType) if union else (hint,)


def _table_class(hint: Any) -> Any:
    return next((option for option in _options(hint) if is_dataclass(option)), None)


def _choices(hint: Any) -> list[str]:
    if get_origin(hint) is Literal:
        return list(get_args(hint))
    return [choice for inner in get_args(hint) for choice in _choices(inner)]


def _describe(hint: Any) -> str:
    words = []
    for kind in _options(hint):
        origin, inner = get_origin(kind), get_args(kind)
        if kind is PlanWall:
            words.append("a wall as [x1, y1, x2, y2]")
        elif origin is PathLike:
            words.append(WORDS[Path])
        elif origin is Literal:
            words += [f'"{choice}"' for choice in inner]
        elif origin is tuple:
            count = "" if inner[-1] is ... else f" of {len(inner)}"
            words.append(f"a list{count} (each {_describe(inner[0])})")
        else:
            words.append(WORDS[kind] if origin is None else f"a table (each {_describe(inner[1])})")
    return " or ".join(words)
