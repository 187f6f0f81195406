"""Directions, angles, poses and confidence ellipses; see docs/conventions.md."""

from dataclasses import dataclass

import numpy as np

from .dtypes import FloatArray

ELLIPSE_SCALE = float(np.sqrt(-2 * np.log(0.05)))  # holds 95 % of a Gaussian in two dimensions
ELLIPSOID_95 = 7.814727903251179  # chi-squared quantile, three degrees of freedom
ELLIPSOID_999 = 16.26623619623813  # the same at 99.9 %
ROUNDING = 1e-14  # of a variance: what elimination leaves of one that should vanish
KNOWN_COORDINATE = 1e-6  # m: the deviation given to a coordinate that has none, such as a height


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


def confidence_ellipse(covariance: FloatArray) -> FloatArray:
    """The horizontal 95 % ellipses of covariances (..., 3, 3) in m^2.

    Returns:
        Major and minor semi-axis in m, and the major axis's angle from +x towards +y, (..., 3).
    """
    xx, xy, yy = covariance[..., 0, 0], covariance[..., 0, 1], covariance[..., 1, 1]
    with np.errstate(invalid="ignore"):
        mean, spread = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
        axes = ELLIPSE_SCALE * np.sqrt(np.maximum([mean + spread, mean - spread], 0))
        return np.stack([*axes, np.arctan2(2 * xy, xx - yy) / 2], axis=-1)


def ellipse_outline(centre: FloatArray, ellipse: FloatArray, corners: int = 48) -> FloatArray:
    """Closed anticlockwise rings (n, corners + 1, 2) of ellipses (n, 3) about centres (n, 2+)."""
    phase = 2 * np.pi * (np.arange(corners + 1) % corners) / corners
    major, minor, angle = ellipse.T[..., None]
    ring = (major * np.cos(phase) + 1j * minor * np.sin(phase)) * np.exp(1j * angle)
    return centre[:, None, :2] + np.stack([ring.real, ring.imag], axis=-1)


def squared_distance(offset: FloatArray, covariance: FloatArray) -> FloatArray:
    """Squared Mahalanobis lengths (n,) of offsets (n, 3); NaN where either is not known."""
    # Gaussian elimination, for all rows at once: each coordinate given the ones before it.
    rest = np.array(np.moveaxis(covariance, 0, -1), float, order="C")
    left, total = np.array(offset.T, float, order="C"), np.zeros(len(offset))
    with np.errstate(invalid="ignore", over="ignore"):
        for axis in range(3):
            later = slice(axis + 1, None)
            exact = rest[axis, axis] <= ROUNDING * covariance[:, axis, axis]
            variance = np.where(exact, KNOWN_COORDINATE**2, rest[axis, axis])
            total += left[axis] ** 2 / variance
            slope = np.where(exact, 0, rest[axis, later] / variance)
            left[later] -= slope * left[axis]
            rest[later, later] -= slope[:, None] * rest[axis, later]
    return total
