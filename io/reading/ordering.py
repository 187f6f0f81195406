"""The order of names that hold numbers, and the gaps among those numbers."""

import re
from collections.abc import Iterable, Sequence
from typing import TypeVar

import numpy as np

from beamtrack.pipeline.dtypes import FloatArray
from beamtrack.pipeline.errors import InputError

Named = TypeVar("Named")

NUMBER = re.compile(r"(-?)([0-9]+)(?:[.,p]([0-9]+))?")  # as in -2, 0.25, 0,25 and 0p25
ON_GRID = 0.05  # of a step: what rounding may move a number by


def natural_key(name: object) -> tuple[list[str | int], str]:
    """Sorts run2 before run10."""
    pieces = re.split(r"([0-9]+)", str(name).lower())
    return [int(piece) if place % 2 else piece for place, piece in enumerate(pieces)], str(name)


def in_order(names: Iterable[Named]) -> list[Named]:
    """By the values of their numbers if they differ in nothing else, and else in natural order."""
    names = sorted(names, key=natural_key)
    columns = numbers_in(names)
    return [names[place] for place in np.lexsort(columns[::-1])] if columns else names


def numbers_in(names: Sequence[object]) -> list[FloatArray]:
    """Each number that varies among names that are otherwise alike, with a value for each name.

    A hyphen that all names have is no sign. Among fractions of different lengths, one that ends in
    0 shows that they are a second count, as in 1.9, 1.10.
    """
    texts = [str(name).lower().replace("+", "") for name in names]
    if len({NUMBER.sub("0", text) for text in texts}) != 1:
        return []
    columns = []
    for found in zip(*map(NUMBER.findall, texts), strict=True):
        if len(set(found)) == 1:
            continue
        signs, wholes, parts = zip(*found, strict=True)
        sign = 1 if all(signs) else np.where(np.equal(signs, "-"), -1, 1)
        if len(set(map(len, parts))) > 1 and any(re.fullmatch("[1-9].*0", p) for p in parts):
            columns += list(sign * np.array([wholes, [part or 0 for part in parts]], float))
        else:
            columns.append(sign * np.array([f"{whole}.{part}" for _, whole, part in found], float))
    return columns


def even_grid(numbers: FloatArray) -> FloatArray | None:
    """Even steps through all these numbers, if they fill more than half of such a grid."""
    ticks = np.unique(numbers)
    if len(ticks) < 3:
        return ticks
    count = round(np.ptp(ticks) / np.diff(ticks).min()) + 1
    if count >= 2 * len(ticks):
        return None
    grid, step = np.linspace(ticks[0], ticks[-1], count, retstep=True)
    places = (ticks - ticks[0]) / step
    grid[np.rint(places).astype(int)] = ticks
    return grid if abs(places - np.rint(places)).max() <= ON_GRID else None


def refuse_gaps(numbers: FloatArray, axis: str) -> None:
    """Closing up a gap would put everything after it in the wrong place."""
    if (grid := even_grid(numbers)) is not None and len(lacking := np.setdiff1d(grid, numbers)):
        raise InputError(
            f"the numbers along {axis} go from {grid[0]:g} to {grid[-1]:g} without {lacking[0]:g}: "
            "add that one, as NaN if it was not measured, or give the length in channel.sizes"
        )
