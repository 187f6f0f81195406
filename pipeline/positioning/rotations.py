"""Unit vectors and small rotations."""

import numpy as np

from ..dtypes import FloatArray

UP = np.array([0.0, 0.0, 1.0])
GENERATORS = np.cross(np.eye(3), np.eye(3)[:, None]).reshape(3, 9)  # of the turns about x, y and z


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
    skew = (turn @ GENERATORS).reshape(*turn.shape, 3)
    half = np.sqrt(dot(turn, turn) / 4 + 1e-300)[..., None, None]
    ratio = np.sin(half) / half
    return np.eye(3) + ratio * np.cos(half) * skew + ratio**2 / 2 * skew @ skew
