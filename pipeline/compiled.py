"""The one way in which this package compiles a loop."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., object])

# Sums may be reordered, which lets them use vector instructions; NaN and infinity still count.
_REORDERING = {"reassoc", "contract", "nsz", "arcp"}


def compiled(function: Function) -> Function:
    """Compile `function` at its first call, and keep the machine code on disk where possible."""
    options: dict[str, Any] = {"fastmath": _REORDERING, "error_model": "numpy", "nogil": True}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no folder can be written, as on some cluster nodes
        return cast(Function, numba.njit(**options)(function))
