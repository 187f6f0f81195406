"""Vectors in space for compiled loops, as tuples: those need no memory."""

import numpy as np

from ..dtypes import FloatArray
from .jit import kernel

Triple = tuple[float, float, float]


@kernel
def row_of(rows: FloatArray, index: int) -> Triple:
    """One row of a matrix (row, 3)."""
    return rows[index, 0], rows[index, 1], rows[index, 2]


@kernel
def dot(first: Triple, second: Triple) -> float:
    """The scalar product."""
    return first[0] * second[0] + first[1] * second[1] + first[2] * second[2]


@kernel
def cross(first: Triple, second: Triple) -> Triple:
    """The vector product."""
    (a, b, c), (x, y, z) = first, second
    return b * z - c * y, c * x - a * z, a * y - b * x


@kernel
def times(factor: float, vector: Triple) -> Triple:
    """A multiple."""
    return factor * vector[0], factor * vector[1], factor * vector[2]


@kernel
def plus(first: Triple, factor: float, second: Triple) -> Triple:
    """`first + factor * second`."""
    return (
        first[0] + factor * second[0],
        first[1] + factor * second[1],
        first[2] + factor * second[2],
    )


@kernel
def unit(vector: Triple) -> Triple:
    """Scaled to length 1; zeros stay zeros."""
    return times(1 / np.sqrt(dot(vector, vector) + 1e-300), vector)
