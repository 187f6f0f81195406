"""A table with a row for each entry of an array, as that array."""

from collections.abc import Mapping
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamtrack.pipeline.dtypes import BoolArray, FloatArray, IntArray
from beamtrack.pipeline.errors import InputError

from ..limits import MAX_ENTRIES, check_limit

SPARSEST = 0.5  # share of a grid that must have rows: under it the columns are no grid's axes


class Pivot:
    """The grid that some columns span. First `add` all rows, a block at a time.

    Attributes:
        ticks: The distinct values of each of those columns, ascending.
    """

    def __init__(self) -> None:
        self.ticks: dict[str, FloatArray] = {}
        self._rows = 0

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the grid."""
        return tuple(map(len, self.ticks.values()))

    def add(self, axes: Mapping[str, FloatArray], lines: IntArray) -> "Pivot":
        """Widen the grid to hold the rows that stand on `lines`."""
        for name, column in axes.items():
            if not (finite := np.isfinite(column)).all():
                raise InputError(f"line {lines[finite.argmin()]}: '{name}' is empty: fill it in")
            self.ticks[name] = np.union1d(self.ticks.get(name, []), column)
        check_limit("entries of the table's grid", prod(self.shape), MAX_ENTRIES, self._cure())
        self._rows += len(lines)
        return self

    def index(self, axes: Mapping[str, FloatArray]) -> tuple[IntArray, ...]:
        """The rows' places along each axis."""
        if self._rows < SPARSEST * prod(self.shape):
            raise InputError(f"its {self._rows} rows do not fill a grid: {self._cure()}")
        return tuple(np.searchsorted(ticks, axes[name]) for name, ticks in self.ticks.items())

    def repeated_line(self, index: tuple[IntArray, ...], lines: IntArray) -> int | None:
        """The first line whose place another has taken, in this call or an earlier one."""
        place, repeats = np.ravel_multi_index(index, self.shape), np.ones(len(lines), bool)
        repeats[np.unique(place, return_index=True)[1]] = False
        repeats |= self._taken[place]
        self._taken[place] = True
        return int(lines[repeats.argmax()]) if repeats.any() else None

    def array(self, index: tuple[IntArray, ...], column: NDArray[Any]) -> NDArray[Any]:
        """A column on the grid, with NaN where there is no row."""
        values = np.full(self.shape, np.nan, column.dtype)
        values[index] = column
        return values

    @cached_property
    def _taken(self) -> BoolArray:
        return np.zeros(prod(self.shape), bool)

    def _cure(self) -> str:
        counts = ", ".join(f"{len(ticks)} of '{name}'" for name, ticks in self.ticks.items())
        return f"give a row for each combination of the values, which are {counts}"
