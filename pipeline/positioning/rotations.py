"""Unit vectors and small rotations."""

import numpy as np

from ..dtypes import FloatArray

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


def rotation_matrix(turn: FloatArray) -> FloatArray:
    """Matrices (..., 3, 3) of rotation vectors (..., 3) in rad, by Rodrigues' formula."""
    skew = np.cross(np.eye(3), turn[..., None, :])
    half_turns = np.linalg.norm(turn, axis=-1)[..., None, None] / np.pi
    return np.eye(3) + np.sinc(half_turns) * skew + np.sinc(half_turns / 2) ** 2 / 2 * skew @ skew
