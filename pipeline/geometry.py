"""Directions, angles and poses; see docs/conventions.md."""

from dataclasses import dataclass

import numpy as np

from .arrays import FloatArray


@dataclass(frozen=True, eq=False, kw_only=True)
class Poses:
    """What is known of the two arrays. Every field has a row for each snapshot.

    Attributes:
        time: s, (snapshot,).
        tx_position: m in the world frame, (snapshot, 3).
        tx_rotation: Array to world, (snapshot, 3, 3), or None if it was not recorded.
        rx_rotation: The same for the receiver. A row of NaN is a pose that is missing.
    """

    time: FloatArray
    tx_position: FloatArray
    tx_rotation: FloatArray | None = None
    rx_rotation: FloatArray | None = None


def wrap(angle: FloatArray) -> FloatArray:
    """The same angle in [-pi, pi)."""
    return (angle + np.pi) % (2 * np.pi) - np.pi


def unit_vector(azimuth: FloatArray, zenith: FloatArray) -> FloatArray:
    """Unit vectors (..., 3) of the given angles."""
    across = np.sin(zenith)
    return np.stack([np.cos(azimuth) * across, np.sin(azimuth) * across, np.cos(zenith)], axis=-1)


def direction_angles(direction: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Azimuth and zenith of vectors (..., 3) of any length."""
    x, y, z = np.moveaxis(direction, -1, 0)
    return np.arctan2(y, x), np.arctan2(np.hypot(x, y), z)
