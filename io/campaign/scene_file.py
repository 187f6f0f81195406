"""The scene file: TOML that describes what to simulate; see docs/simulation.md."""

from collections.abc import Iterator
from math import inf
from pathlib import Path
from typing import Any, get_args, get_origin, get_type_hints

from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.simulation.recorder import Recorder
from beamtrack.pipeline.simulation.scene import Scene, Wall

from ..reading.config.conversion import convert_table, spelling
from ..reading.config.toml_file import read_toml
from ..reading.floor_plan import Origin, read_floor_plan
from ..reading.limits import check_version
from ..reading.messages import naming

KEYS = {"sounder": Recorder, "floor_plan": Path, "origin": Origin, **get_type_hints(Scene)}
KEYS["mobile"] = KEYS["receiver"]  # the better word for an uplink


def read_scene(path: Path) -> tuple[Scene, Recorder]:
    """The scene in a file, and how it is to be recorded."""
    with naming(path):
        return parse_scene(read_toml(path), path.parent)


def parse_scene(document: dict[str, Any], folder: Path) -> tuple[Scene, Recorder]:
    """`read_scene` for the tables of a file in `folder`, which are used up."""
    check_version(document.pop("format_version", 1))
    values: dict[str, Any] = {}
    for written in [key for key in document if get_origin(KEYS.get(spelling(key))) is tuple]:
        key, tables = spelling(written), document.pop(written)
        values[key] = values.get(key, ()) + tuple(_repeated(key, tables))
    values |= convert_table(document, KEYS, "", folder, list(KEYS))
    if ("mobile" in values) == ("receiver" in values):
        raise InputError("a scene needs one [mobile], which may also be called [receiver]")
    values["receiver"] = values.pop("mobile", None) or values["receiver"]
    recorder, origin = values.pop("sounder", Recorder()), values.pop("origin", None)
    for wall in read_floor_plan(values.pop("floor_plan"), origin) if "floor_plan" in values else ():
        top = inf if wall.height is None else wall.height
        drawn = Wall(start=(wall.x1, wall.y1), end=(wall.x2, wall.y2), height=top)
        values["wall"] = (*values.get("wall", ()), drawn)
    return Scene(**values), recorder


def _repeated(key: str, tables: Any) -> Iterator[Any]:
    """Each of the tables that stand under the same [[heading]]."""
    for number, table in enumerate(tables if isinstance(tables, list) else [tables], 1):
        with naming(f"{key} {number}"):
            hints = {key: get_args(KEYS[key])[0]}
            yield convert_table({key: table}, hints, "", Path(), list(KEYS))[key]
