"""The scene file: TOML that describes what to simulate; see docs/simulation.md."""

from collections.abc import Mapping
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any, get_args, get_origin, get_type_hints

from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.simulation.recorder import Recorder
from beamtrack.pipeline.simulation.scene import Scene

from ..reading.config.toml_file import convert_table, read_toml
from ..reading.limits import check_version
from ..reading.messages import listing, naming, suggestion

KEYS = {"format_version": int, "sounder": Recorder, **get_type_hints(Scene)}
KEYS["mobile"] = KEYS["receiver"]  # the better word for an uplink


def read_scene(path: Path) -> tuple[Scene, Recorder]:
    """The scene in a file, and how it is to be recorded."""
    with naming(path):
        document = read_toml(path)
        check_version(document.pop("format_version", 1))
        _check_keys(document, KEYS, "")
        values: dict[str, Any] = {}
        for written, value in document.items():
            if (key := _spelling(written)) in values:
                raise InputError(f"{key} is given twice: spell it one way")
            values[key] = _converted(key, value, KEYS[key])
        if ("mobile" in values) == ("receiver" in values):
            raise InputError("a scene needs one [mobile], which may also be called [receiver]")
        values["receiver"] = values.pop("mobile", None) or values["receiver"]
        recorder = values.pop("sounder", Recorder())
        values.pop("format_version", None)
        return Scene(**values), recorder


def _spelling(key: str) -> str:
    return key.strip().lower().replace("-", "_")


def _check_keys(table: Mapping[str, Any], known: Mapping[str, Any], prefix: str) -> None:
    for key in table:
        if _spelling(key) not in known:
            hint = suggestion(key, known)
            if prefix and _spelling(key) in KEYS:
                hint = " (did you mean it above every table?)"
            raise InputError(
                f"unknown key '{prefix}{key}'{hint}: the keys here are {listing(known, 30)}"
            )


def _converted(key: str, value: Any, hint: Any) -> Any:
    """One value or table, or each of the tables that stand under the same [[heading]]."""
    if get_origin(hint) is tuple:
        items = []
        for number, table in enumerate(value if isinstance(value, list) else [value], 1):
            with naming(f"{key} {number}"):
                items.append(_converted(key, table, get_args(hint)[0]))
        return tuple(items)
    kind = next((option for option in (hint, *get_args(hint)) if is_dataclass(option)), None)
    if kind is not None and isinstance(value, Mapping):
        _check_keys(value, get_type_hints(kind), f"{key}.")
    return convert_table({key: value}, {key: hint}, "", Path())[key]
