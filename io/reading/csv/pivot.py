"""A table with a row for each entry of an array, as that array."""

from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamtrack.pipeline.dtypes import FloatArray, IntArray
from beamtrack.pipeline.errors import InputError

from ..limits import MAX_ENTRIES, check_limit

SPARSEST = 0.5  # share of a grid that must have rows: under it the columns are no grid's axes


class Pivot:
    """The grid that some columns span.

    Attributes:
        ticks: The distinct values of each of those columns, ascending.
    """

    def __init__(self, axes: Mapping[str, FloatArray], lines: IntArray) -> None:
        self.ticks, self._place, self._lines = {}, np.zeros(len(lines), np.int64), lines
        for name, column in axes.items():
            if not (finite := np.isfinite(column)).all():
                raise InputError(f"line {lines[finite.argmin()]}: '{name}' is empty: fill it in")
            self.ticks[name], index = np.unique(column, return_inverse=True)
            check_limit("entries of the table's grid", prod(self.shape), MAX_ENTRIES, self._cure())
            self._place = self._place * len(self.ticks[name]) + index
        if len(lines) < SPARSEST * prod(self.shape):
            raise InputError(f"its {len(lines)} rows do not fill a grid: {self._cure()}")

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the grid."""
        return tuple(map(len, self.ticks.values()))

    def repeated_line(self) -> int | None:
        """The first line whose place in the grid an earlier one has too."""
        repeats = np.ones(len(self._place), bool)
        repeats[np.unique(self._place, return_index=True)[1]] = False
        return int(self._lines[repeats.argmax()]) if repeats.any() else None

    def array(self, column: NDArray[Any]) -> NDArray[Any]:
        """A column on the grid, with NaN where there is no row."""
        values = np.full(prod(self.shape), np.nan, column.dtype)
        values[self._place] = column
        return values.reshape(self.shape)

    def _cure(self) -> str:
        counts = ", ".join(f"{len(ticks)} of '{name}'" for name, ticks in self.ticks.items())
        return f"give a row for each combination of the values, which are {counts}"
