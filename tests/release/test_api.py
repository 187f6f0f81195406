"""Programs that follow the manual of 0e7363b keep working: additions only."""

import json
import runpy
from copy import deepcopy
from pathlib import Path

import pytest

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "files" / "api.json").read_text())
public_api = runpy.run_path(str(HERE / "describe.py"))["public_api"]


def call_breaks(name, old, new):
    now = {key: (place, kind, default) for place, (key, kind, default) in enumerate(new)}
    for place, (key, kind, default) in enumerate(old):
        if key not in now:
            yield f"{name} lost {key}"
            continue
        new_place, new_kind, new_default = now.pop(key)
        if kind != "KEYWORD_ONLY" and (new_place, new_kind) != (place, kind):
            yield f"{name} moved {key}"
        if default is not None and new_default != default:
            yield f"{name} changed the default of {key}"
    for key, (_, kind, default) in now.items():
        if default is None and not kind.startswith("VAR"):
            yield f"{name} now needs {key}"


def flag_breaks(command, old, new):
    for flag, was in old.items():
        if (now := new.get(flag)) is None:
            yield f"{command} lost {flag}"
        elif (
            now["values"] not in (was["values"], -1)
            or now["repeats"] < was["repeats"]
            or now["required"] > was["required"]
            or (now["choices"] and not set(was["choices"] or "?") <= set(now["choices"]))
        ):
            yield f"{command} narrowed {flag}"
    yield from (f"{command} now needs {f}" for f in new.keys() - old.keys() if new[f]["required"])


def breaks(old, new):
    found = []
    for name, was in old["names"].items():
        now = new["names"].get(name, "gone")
        if isinstance(was, list) and isinstance(now, list):
            found += call_breaks(name, was, now)
        elif now == "gone" or was not in (None, now):
            found.append(f"{name} is gone or changed")
    for command, flags in old["commands"].items():
        found += flag_breaks(command, flags, new["commands"].get(command, {}))
    return found


def test_nothing_of_the_release_is_broken():
    assert breaks(RELEASED, public_api()) == []


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda names, run: names.pop("pipeline.Fixes.position"), "position is gone"),
        (lambda names, run: names["io.open_campaign"].pop(), "lost station"),
        (lambda names, run: names["io.open_campaign"].reverse(), "moved source"),
        (lambda names, run: names["io.open_campaign"].append(["x", "", None]), "now needs x"),
        (lambda names, run: names["io.open_campaign"][1].__setitem__(2, "1"), "default of layout"),
        (lambda names, run: names.update({"pipeline.PathFlag.OUTSIDE_SECTOR": 8}), "changed"),
        (lambda names, run: run.pop("--no-squint"), "lost --no-squint"),
        (lambda names, run: run["--method"]["choices"].pop(), "narrowed --method"),
        (lambda names, run: run["--paths"].update(required=True), "narrowed --paths"),
    ],
)
def test_each_kind_of_break_is_noticed(change, expected):
    changed = deepcopy(RELEASED)
    change(changed["names"], changed["commands"]["run"])
    assert expected in " ".join(breaks(RELEASED, changed))
