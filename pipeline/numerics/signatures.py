"""A compiled function's cases as text, so that they can be compiled before they are called."""

import ast
import gc
import importlib
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, cast

import numba
import numpy as np
from numba import types

Case = Sequence[str]  # a function's name below `pipeline`, and its arguments' types as a literal


def compile_case(case: Case) -> bool:
    """Compile or load one case. False if it no longer fits the code."""
    collecting = gc.isenabled()
    gc.disable()  # it would take an eighth of the time
    try:
        _named(case[0]).compile(tuple(map(_decoded, ast.literal_eval(case[1]))))
    except (ImportError, AttributeError, TypeError, numba.NumbaError):
        return False
    finally:
        if collecting:
            gc.enable()
    return True


def met_cases() -> Iterator[Case]:
    """The cases that this process has compiled or loaded, where `_encoded` knows their types."""
    for name, module in sorted(sys.modules.items()):
        for function in vars(module).values() if name.startswith("beamtrack.pipeline") else ():
            if numba.extending.is_jitted(function) and function.__module__ == name:
                for signature in function.signatures:
                    with suppress(ValueError):
                        yield _full_name(function), repr([*map(_encoded, signature)])


def _encoded(kind: Any) -> Any:
    if isinstance(kind, types.Array) and kind.aligned:
        return [_encoded(kind.dtype), kind.ndim, kind.layout, not kind.mutable]
    if isinstance(kind, types.BaseTuple):
        named = getattr(kind, "instance_class", None)
        return {_full_name(named) if named else "tuple": [*map(_encoded, cast(Any, kind))]}
    if isinstance(kind, types.Record):
        return {"record": ast.literal_eval(str(kind.dtype))}
    if isinstance(kind, types.Boolean):
        return "boolean"
    if getattr(types, str(kind), None) != kind:
        raise ValueError(f"{kind} has no short name")
    return str(kind)


def _decoded(kind: Any) -> Any:
    if isinstance(kind, list):
        return types.Array(_decoded(kind[0]), *kind[1:])
    if isinstance(kind, dict):
        ((name, members),) = kind.items()
        if name == "record":
            return numba.from_dtype(np.dtype(members))
        named = None if name == "tuple" else _named(name)
        return types.BaseTuple.from_types([*map(_decoded, members)], named)
    return getattr(types, kind)


def _full_name(item: Any) -> str:
    return f"{item.__module__.removeprefix('beamtrack.pipeline.')}.{item.__name__}"


def _named(name: str) -> Any:
    module, _, member = name.rpartition(".")
    return getattr(importlib.import_module(f"beamtrack.pipeline.{module}"), member)
