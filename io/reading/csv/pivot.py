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
            before the first use of `place`.
    """

    def __init__(self, axes: Mapping[str, FloatArray], line: Callable[[BoolArray], str]) -> None:
        """`line` says where the first of some rows stands in the file."""
        self._line, self.ticks = line, {name: np.unique(column) for name, column in axes.items()}
        for name, column in axes.items():
            if not (finite := np.isfinite(column)).all():
                raise InputError(f"{line(~finite)}: '{name}' is empty: fill it in")
        counts = ", ".join(f"{len(ticks)} of '{name}'" for name, ticks in self.ticks.items())
        cure = f"give a row for each combination of the values, which are {counts}"
        check_limit("entries of the table's grid", size := prod(self.shape), MAX_ENTRIES, cure)
        if len(finite) < SPARSEST * size:
            raise InputError(f"its {len(finite)} rows do not fill a grid: {cure}")
        self._axes = axes

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the grid."""
        return tuple(map(len, self.ticks.values()))

    @cached_property
    def place(self) -> NDArray[Any]:
        """Each row's in the flattened grid."""
        place = np.zeros((), np.min_scalar_type(-prod(self.shape) - 1))
        for name, rows in self._axes.items():
            ticks = self.ticks[name]
            place = place * len(ticks) + ticks.searchsorted(rows).astype(place.dtype)
        return place

    def refuse_repeats(self, cure: str) -> None:
        """Name the first row whose place another has taken."""
        rows, first = np.arange(len(self.place), dtype="i4"), np.empty(prod(self.shape), "i4")
        first[self.place[::-1]] = rows[::-1]
        if (repeats := first[self.place] != rows).any():
            raise InputError(
                f"{self._line(repeats)} repeats the {listing(self.ticks)} of a line above: {cure}"
            )

    def array(self, column: NDArray[Any], into: Any = None) -> NDArray[Any]:
        """A column on the grid, with NaN where there is no row; perhaps `into` a flat array."""
        values = np.empty(prod(self.shape), column.dtype) if into is None else into
        values[:], values[self.place] = np.nan, column
        return values.reshape(self.shape)
