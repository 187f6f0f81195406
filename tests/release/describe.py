"""The public API of the installed beamtrack, as plain data. It runs on earlier releases too."""

import dataclasses
import enum
import importlib
import inspect

from beamtrack.workflows.cli import main

LAYERS = ("pipeline", "io", "workflows")


def public_api():
    names = {}
    for layer in LAYERS:
        package = importlib.import_module(f"beamtrack.{layer}")
        for name in package.__all__:
            names |= _describe(f"{layer}.{name}", getattr(package, name))
    commands = {name: main.get_command(None, name).params for name in main.list_commands(None)}
    return {"names": names, "commands": {name: _flags(p) for name, p in commands.items()}}


def parameters(function):
    """Each parameter's name, kind and default, which is None if there is none."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else _default(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def _default(value):
    return "<factory>" if dataclasses.is_dataclass(value) else repr(value)


def _describe(name, thing):
    """Parameters for what is called, a value for a member of an enum, None for an attribute."""
    if not inspect.isclass(thing):
        return {name: parameters(thing)}
    if issubclass(thing, enum.Enum):
        return {f"{name}.{member.name}": member.value for member in thing}
    if not dataclasses.is_dataclass(thing):
        return {f"{name} is a {base.__name__}": None for base in thing.__mro__[1:-1]}
    found = {f"{name}.{field.name}": None for field in dataclasses.fields(thing)}
    for key, member in inspect.getmembers(thing, inspect.isroutine):
        if not key.startswith("_"):
            found[f"{name}.{key}"] = parameters(member) if callable(member) else None
    found |= {f"{name}.{key}": None for key in dir(thing) if f"{name}.{key}" not in found}
    return {name: parameters(thing)} | {k: v for k, v in found.items() if "._" not in k}


def _flags(options):
    """Options under each of their spellings, and arguments under their place."""
    found, place = {}, 0
    for option in options:
        keys = [*option.opts, *option.secondary_opts]
        if option.param_type_name == "argument":
            keys, place = [f"argument {place}"], place + 1
        shape = {
            "values": 0 if getattr(option, "is_flag", False) else option.nargs,
            "repeats": option.multiple,
            "required": option.required,
            "choices": list(getattr(option.type, "choices", ())),
        }
        found |= dict.fromkeys(keys, shape)
    return found
