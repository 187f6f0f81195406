"""What a path would measure, and the Jacobian of that; docs/localization.md has the equations.

Any number of reflections off planes looks, from the mobile, like a line of sight from a fixed
virtual anchor. After one reflection the plane is halfway between station and anchor, which gives
the direction at the station too.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from ..dtypes import BoolArray, FloatArray, IntArray
from .model import BIAS, DRIFT, HEADING, POSITION, VELOCITY
from .observations import LENGTH, MEASUREMENTS, MOBILE_END, RATE, STATION_END, Observations
from .rotations import dot, turn_about_vertical, unit
from .single_bounce import MOBILE, POINT, STATION, bounce_geometry

# How a path is explained: not at all, as the line of sight, as one bounce at a point, as one
# reflection off a plane, or as any number of reflections.
NONE, LINE_OF_SIGHT, SCATTERER, MIRROR, ANCHOR = range(-1, 4)
GATES = np.r_[1.0, chdtri(np.arange(1, MEASUREMENTS + 1), 1e-3)]  # chi-square, by its freedom
JITTER = 1e-6  # added to the diagonal of correlations that were stored in single precision


@dataclass(frozen=True, eq=False, kw_only=True)
class Linearization:
    """Measured less predicted, (path, 6), and the prediction's Jacobians.

    Attributes:
        residual: The clock's bias, offset and drift add to the length and its rate as they are.
        by_place: By the `STATION`, the `MOBILE` and the `POINT`, (path, 6, place, 3).
        by_turn: By a turn about the world's axes of the end that measures it, (path, 6, 3).
        arrival: The direction at the mobile, (path, 3).
    """

    residual: FloatArray
    by_place: FloatArray
    by_turn: FloatArray
    arrival: FloatArray

    def by_state(self, slot: IntArray, size: int) -> FloatArray:
        """The Jacobian (path, 6, size) by a state without its rates."""
        jacobian = np.zeros((len(slot), MEASUREMENTS, size))
        jacobian[..., POSITION] = self.by_place[:, :, MOBILE]
        jacobian[:, MOBILE_END, HEADING] = self.by_turn[:, MOBILE_END, 2]
        jacobian[np.arange(len(slot)), LENGTH, BIAS + slot] = 1
        return jacobian


def linearize(
    paths: Observations, kind: IntArray, state: FloatArray, point: FloatArray
) -> Linearization:
    """Predict each path from its kind, the mobile's state (path, state) and its point (path, 3)."""
    count, virtual = len(paths), kind >= MIRROR
    source = np.where(virtual[:, None], point, paths.origin)
    bounce = np.where((kind == SCATTERER)[:, None], point, np.nan)
    geometry = bounce_geometry(source, state[:, POSITION], bounce)
    direction, turning = geometry.direction, geometry.direction_jacobian
    growth = geometry.length_jacobian
    for jacobian in (turning, growth):
        jacobian[virtual, ..., POINT, :] = jacobian[virtual, ..., STATION, :]
        jacobian[virtual, ..., STATION, :] = 0
    if (mirrored := np.flatnonzero(kind == MIRROR)).size:
        baseline = point[mirrored] - paths.origin[mirrored]
        direction[mirrored, 0], turning[mirrored, 0] = _reflect(
            direction[mirrored, 0], turning[mirrored, 0], baseline
        )
    axes, facing = paths.axes, paths.direction
    if state[:, HEADING].any():
        axes, facing, back = axes.copy(), facing.copy(), turn_about_vertical(-state[:, HEADING])
        axes[:, 1], facing[:, 1:] = axes[:, 1] @ back, facing[:, 1:] @ back
    # Where the whole sphere is told apart, a stereographic projection tells the antipode too.
    stretch = np.where(paths.mirror.any(2), 1, 2 / np.maximum(1 + dot(facing, direction), 1e-3))
    predicted = np.empty((count, MEASUREMENTS))
    predicted[:, :4] = (dot(axes, direction[:, :, None]) * stretch[..., None]).reshape(count, 4)
    predicted[:, LENGTH] = geometry.length + state[np.arange(count), BIAS + paths.slot]
    predicted[:, RATE] = state[:, DRIFT] - dot(direction[:, 1], state[:, VELOCITY])
    turning = turning.reshape(count, 2, 3, 9)
    by_place, by_turn = np.empty((count, MEASUREMENTS, 9)), np.zeros((count, MEASUREMENTS, 3))
    by_place[:, :4] = (axes @ turning).reshape(count, 4, 9)
    by_place[:, LENGTH] = growth.reshape(count, 9)
    by_place[:, RATE:] = -state[:, None, VELOCITY] @ turning[:, 1]
    by_turn[:, :4] = np.cross(axes, direction[:, :, None]).reshape(count, 4, 3)
    return Linearization(
        residual=paths.value - predicted,
        by_place=by_place.reshape(count, MEASUREMENTS, 3, 3),
        by_turn=by_turn,
        arrival=direction[:, 1],
    )


def _reflect(
    direction: FloatArray, jacobian: FloatArray, baseline: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Directions at the anchor, and their Jacobians, as those at the station, `baseline` away."""
    normal = unit(baseline)
    outer, along = normal[:, :, None] * normal[:, None], dot(normal, direction)[:, None]
    distance = np.maximum(dot(normal, baseline), 1e-9)[:, None, None]
    by_normal = -2 * (along[..., None] * np.eye(3) + normal[:, :, None] * direction[:, None])
    by_anchor = by_normal @ (np.eye(3) - outer) / distance
    jacobian = ((np.eye(3) - 2 * outer) @ jacobian.reshape(-1, 3, 9)).reshape(jacobian.shape)
    jacobian[:, :, POINT] += by_anchor
    jacobian[:, :, STATION] -= by_anchor
    return direction - 2 * along * normal, jacobian


def used_measurements(paths: Observations, kind: IntArray, *, rate: bool = False) -> BoolArray:
    """Which measurements (path, 6) a path of each kind predicts."""
    used = paths.known.copy()
    used[kind == ANCHOR, STATION_END] = False
    used[:, RATE] &= rate
    return used


def floored(paths: Observations, angle_floor: FloatArray) -> FloatArray:
    """The paths' covariances with each link's floor on the angles, (path, 6, 6)."""
    covariance = paths.covariance.copy()
    np.einsum("pii->pi", covariance)[:, :4] += angle_floor[paths.link, None] ** 2
    return covariance


def whitener(covariance: FloatArray, used: BoolArray) -> FloatArray:
    """Inverse Cholesky factors of the `used` part of covariances (..., n, n), zeros elsewhere."""
    size = covariance.shape[-1]
    scale = used / np.sqrt(np.where(used, np.einsum("...ii->...i", covariance), 1))
    correlation = covariance * scale[..., None] * scale[..., None, :]
    np.einsum("...ii->...i", correlation)[:] = 1 + JITTER
    try:
        root = np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        lack = np.minimum(np.linalg.eigvalsh(correlation)[..., :1, None] - JITTER / 2, 0)
        root = np.linalg.cholesky(correlation - 2 * lack * np.eye(size))
    return np.linalg.inv(root) * scale[..., None, :]


def robust_weight(chi_square: FloatArray, freedom: IntArray) -> FloatArray:
    """Weights of a loss that is Gaussian up to the 99.9 % gate and logarithmic beyond it."""
    return GATES[freedom] / np.maximum(chi_square, GATES[freedom])
