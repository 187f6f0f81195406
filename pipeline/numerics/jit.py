"""The one way in which this package compiles a loop."""

import inspect
import sys
import zlib
from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import Any, TypeVar, cast

import numba

from . import simd

Function = TypeVar("Function", bound=Callable[..., object])

# No fast math: each caller holds its own optimized copy of a function, and the order of loading
# decides which copy runs. Only with exact arithmetic do they all give the same bits.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


def compiled(function: Function) -> Function:
    """Compile `function` at its first call, and keep the machine code on disk where possible."""
    dispatcher: Any = compile_cached(function, _OPTIONS, simd)
    if hasattr(dispatcher, "get_call_template"):
        # A constant argument would else be compiled as a case of its own.
        template, plain = dispatcher.get_call_template, numba.types.unliteral
        dispatcher.get_call_template = lambda args, named: template([*map(plain, args)], named)
    return cast(Function, dispatcher)


def compile_cached(function: Function, options: dict[str, Any], *also: ModuleType) -> Function:
    """`compiled` with other Numba options; a change to the modules `also` compiles it anew too."""
    try:
        # Numba notices a change to the function's own file only, so the name stands for the others.
        names = _reachable(function.__module__) | {__name__, *(module.__name__ for module in also)}
        function.__qualname__ += f"_{sum(map(_checksum, names)) % 2**32:08x}"
        return cast(Function, numba.njit(cache=True, **options)(function))
    except (RuntimeError, OSError):  # no folder can be written, or there is no source
        return cast(Function, numba.njit(**options)(function))


def _reachable(start: str) -> set[str]:
    """The modules whose compiled functions those of the module `start` can call."""
    found, pending = set(), [start]
    while pending:
        if (name := pending.pop()) not in found:
            found.add(name)
            values = vars(sys.modules[name]).values()
            pending += [v.py_func.__module__ for v in values if numba.extending.is_jitted(v)]
    return found


@cache
def _checksum(module: str) -> int:
    return zlib.crc32(inspect.getsource(sys.modules[module]).encode())
