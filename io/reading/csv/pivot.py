"""A table with a row for each entry of an array, as that array."""

from collections.abc import Callable, Mapping
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamtrack.pipeline.dtypes import BoolArray, FloatArray
from beamtrack.pipeline.errors import InputError

from ..limits import MAX_ENTRIES, check_limit
from ..messages import listing

SPARSEST = 0.5  # share of a grid that must have rows: under it the columns are no grid's axes


class Pivot:
    """The grid that some columns span.

    Attributes:
        ticks: The distinct values of each of those columns, ascending. More may be added
            before the first use of `index`.
    """

    def __init__(self, axes: Mapping[str, FloatArray], line: Callable[[BoolArray], str]) -> None:
        """`line` says where the first of some rows stands in the file."""
        self._line, self.ticks = line, {name: np.unique(column) for name, column in axes.items()}
        for name, column in axes.items():
            if not (finite := np.isfinite(column)).all():
                raise InputError(f"{line(~finite)}: '{name}' is empty: fill it in")
        counts = ", ".join(f"{len(ticks)} of '{name}'" for name, ticks in self.ticks.items())
        cure = f"give a row for each combination of the values, which are {counts}"
        size = prod(map(len, self.ticks.values()))
        check_limit("entries of the table's grid", size, MAX_ENTRIES, cure)
        if len(finite) < SPARSEST * size:
            raise InputError(f"its {len(finite)} rows do not fill a grid: {cure}")
        self._axes = axes

    @cached_property
    def index(self) -> tuple[NDArray[Any], ...]:
        """Each row's place along each axis."""
        return tuple(np.searchsorted(self.ticks[name], rows) for name, rows in self._axes.items())

    def refuse_repeats(self, cure: str) -> None:
        """Name the first row whose place another has taken."""
        place = np.ravel_multi_index(self.index, [*map(len, self.ticks.values())])
        repeats = np.ones(len(place), bool)
        repeats[np.unique(place, return_index=True)[1]] = False
        if repeats.any():
            raise InputError(
                f"{self._line(repeats)} repeats the {listing(self.ticks)} of a line above: {cure}"
            )

    def array(self, column: NDArray[Any]) -> NDArray[Any]:
        """A column on the grid, with NaN where there is no row."""
        values = np.full([*map(len, self.ticks.values())], np.nan, column.dtype)
        values[self.index] = column
        return values
