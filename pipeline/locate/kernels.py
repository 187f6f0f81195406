"""How the loops of this package are compiled.

They only read and write arrays that Python allocated, so they need no reference counting, which
would otherwise take most of their time.
"""

import inspect
import sys
import zlib
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numba

from . import records

Record: TypeAlias = Any  # an array of a type in records.py, one element of it, or one of its fields
Whole: TypeAlias = Any  # an integer; a constant is cast to int64, or each value would compile anew
Function = TypeVar("Function", bound=Callable[..., object])

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "no_rewrites": True,
    "_nrt": False,
}


def helper(function: Function) -> Function:
    """Compile a function that only kernels call."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
    return cast(Function, numba.njit(**options)(function))


def kernel(function: Function) -> Function:
    """Compile a function at its first call, and keep the machine code on disk where possible."""
    try:
        # Numba notices a change to the kernel's own file only, so the name stands for the others.
        sources = "".join(inspect.getsource(sys.modules[name]) for name in _modules(function))
        function.__qualname__ += f"_{zlib.crc32(sources.encode()):08x}"
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except (RuntimeError, OSError):  # no folder can be written, or there is no source
        return cast(Function, numba.njit(**_OPTIONS)(function))


def _modules(function: Any) -> list[str]:
    """The modules whose compiled functions `function` can reach, and that of the records."""
    found, pending = {records.__name__}, [function.__module__]
    while pending:
        name = pending.pop()
        if name not in found:
            found.add(name)
            compiled = filter(numba.extending.is_jitted, vars(sys.modules[name]).values())
            pending += [each.py_func.__module__ for each in compiled]
    return sorted(found)
