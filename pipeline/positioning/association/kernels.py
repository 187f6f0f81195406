"""How the loops of this package are compiled.

They only read and write arrays that Python allocated, so they need no reference counting, which
would otherwise take most of their time.
"""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numba

from beamtrack.pipeline.numerics.jit import compile_cached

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
    return compile_cached(function, _OPTIONS, records)
