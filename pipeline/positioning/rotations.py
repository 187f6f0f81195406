"""Unit vectors and small rotations."""

import numpy as np

from ..dtypes import FloatArray
from ..numerics import triples
from ..numerics.jit import kernel
from ..numerics.triples import Triple

UP = np.array([0.0, 0.0, 1.0])


def dot(first: FloatArray, second: FloatArray) -> FloatArray:
    """Scalar products along the last axis."""
    return np.einsum("...i,...i->...", first, second)


def cross(first: FloatArray, second: FloatArray) -> FloatArray:
    """Vector products along the last axis, with a third of the overhead of NumPy's."""
    one, two = [1, 2, 0], [2, 0, 1]
    return first[..., one] * second[..., two] - first[..., two] * second[..., one]


def unit(vector: FloatArray) -> FloatArray:
    """Vectors (..., 3) scaled to length 1; zeros stay zeros."""
    return vector / np.sqrt(dot(vector, vector) + 1e-300)[..., None]


def turn_about_vertical(heading: FloatArray) -> FloatArray:
    """Rotation matrices (..., 3, 3) about the world's z."""
    rotation = np.zeros((*heading.shape, 3, 3))
    rotation[..., 0, 0] = rotation[..., 1, 1] = np.cos(heading)
    rotation[..., 1, 0], rotation[..., 0, 1] = np.sin(heading), -np.sin(heading)
    rotation[..., 2, 2] = 1
    return rotation


@kernel
def rotated(turn: Triple, vector: Triple) -> Triple:
    """A vector turned by a rotation vector in rad, by Rodrigues' formula."""
    half = np.sqrt(triples.dot(turn, turn) / 4 + 1e-300)
    ratio, across = np.sin(half) / half, triples.cross(turn, vector)
    vector = triples.plus(vector, ratio * np.cos(half), across)
    return triples.plus(vector, ratio * ratio / 2, triples.cross(turn, across))


def rotate(turn: FloatArray, vectors: FloatArray) -> FloatArray:
    """Vectors (case, ..., 3), each case's turned by its rotation vector (case, 3)."""
    turned = np.array(vectors, order="C")
    _rotate(np.ascontiguousarray(turn).reshape(-1, 3), turned.reshape(-1, 3))
    return turned


def rotation_matrix(turn: FloatArray) -> FloatArray:
    """Matrices (..., 3, 3) of rotation vectors (..., 3)."""
    return rotate(turn, np.broadcast_to(np.eye(3), (*turn.shape, 3))).mT


@kernel
def _rotate(turns: FloatArray, vectors: FloatArray) -> None:
    each = len(vectors) // max(len(turns), 1)
    for n in range(len(turns)):
        turn = triples.row_of(turns, n)
        for k in range(n * each, (n + 1) * each):
            vectors[k, 0], vectors[k, 1], vectors[k, 2] = rotated(turn, triples.row_of(vectors, k))
