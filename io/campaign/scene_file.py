"""The scene file: TOML that describes what to simulate; see docs/simulation.md."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, get_args, get_origin, get_type_hints

from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.simulation.recorder import Recorder
from beamtrack.pipeline.simulation.scene import Scene

from ..reading.config.conversion import convert_table, spelling
from ..reading.config.toml_file import read_toml
from ..reading.limits import check_version
from ..reading.messages import naming

KEYS = {"sounder": Recorder, **get_type_hints(Scene)}
KEYS["mobile"] = KEYS["receiver"]  # the better word for an uplink


def read_scene(path: Path) -> tuple[Scene, Recorder]:
    """The scene in a file, and how it is to be recorded."""
    with naming(path):
        document = read_toml(path)
        check_version(document.pop("format_version", 1))
        values: dict[str, Any] = {}
        for written in [key for key in document if get_origin(KEYS.get(spelling(key))) is tuple]:
            key, tables = spelling(written), document.pop(written)
            values[key] = values.get(key, ()) + tuple(_repeated(key, tables))
        values |= convert_table(document, KEYS, "", Path(), list(KEYS))
        if ("mobile" in values) == ("receiver" in values):
            raise InputError("a scene needs one [mobile], which may also be called [receiver]")
        values["receiver"] = values.pop("mobile", None) or values["receiver"]
        recorder = values.pop("sounder", Recorder())
        return Scene(**values), recorder


def _repeated(key: str, tables: Any) -> Iterator[Any]:
    """Each of the tables that stand under the same [[heading]]."""
    for number, table in enumerate(tables if isinstance(tables, list) else [tables], 1):
        with naming(f"{key} {number}"):
            hints = {key: get_args(KEYS[key])[0]}
            yield convert_table({key: table}, hints, "", Path(), list(KEYS))[key]
