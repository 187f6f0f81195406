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
from .rotations import cross, dot, turn_about_vertical
from .single_bounce import SHORTEST_LEG

# How a path is explained: not at all, as the line of sight, as one bounce at a point, as one
# reflection off a plane, or as any number of reflections.
NONE, LINE_OF_SIGHT, SCATTERER, MIRROR, ANCHOR = range(-1, 4)
GATES = np.r_[1.0, chdtri(np.arange(1, MEASUREMENTS + 1), 1e-3)]  # chi-square, by its freedom
JITTER = 1e-6  # added to the diagonal of correlations that were stored in single precision


@dataclass(frozen=True, eq=False, kw_only=True)
class Linearization:
    """Measured less predicted, (path, 6), and the prediction's Jacobians, (path, 6, 3).

    Attributes:
        residual: The clock's bias, offset and drift add to the length and its rate as they are.
        by_mobile: By its position.
        by_point: By the landmark. The station's is the negated sum of these two.
        axes: What each end projects on, (path, end, 2, 3).
        direction: At the station and at the mobile, (path, end, 3).
    """

    residual: FloatArray
    by_mobile: FloatArray
    by_point: FloatArray
    axes: FloatArray
    direction: FloatArray

    def by_turn(self, end: int) -> FloatArray:
        """The Jacobian (path, 2, 3) of what an end measures by its turn about the world's axes."""
        return cross(self.axes[:, end], self.direction[:, end, None])

    def by_state(self, slot: IntArray, size: int) -> FloatArray:
        """The Jacobian (path, 6, size) by a state without its rates."""
        jacobian = np.zeros((len(slot), MEASUREMENTS, size))
        jacobian[..., POSITION] = self.by_mobile
        axes, arrival = self.axes[:, 1], self.direction[:, 1, None]
        jacobian[:, MOBILE_END, HEADING] = (
            axes[..., 0] * arrival[..., 1] - axes[..., 1] * arrival[..., 0]
        )
        jacobian[np.arange(len(slot)), LENGTH, BIAS + slot] = 1
        return jacobian


def linearize(
    paths: Observations, kind: IntArray, state: FloatArray, point: FloatArray
) -> Linearization:
    """Predict each path from its kind, the mobile's state (path, state) and its point (path, 3)."""
    count, pointed = len(paths), kind > LINE_OF_SIGHT
    bounced, mirrored = np.flatnonzero(kind == SCATTERER), np.flatnonzero(kind == MIRROR)
    arrival, distance = _leg(np.where(pointed[:, None], point, paths.origin) - state[:, POSITION])
    axes, facing, direction = paths.axes, paths.direction, np.stack([-arrival, arrival], axis=1)
    if state[:, HEADING].any():
        axes, facing, back = axes.copy(), facing.copy(), turn_about_vertical(-state[:, HEADING])
        axes[:, 1], facing[:, 1:] = axes[:, 1] @ back, facing[:, 1:] @ back
    # The Jacobians by the direction at the mobile, and by the leg from the station to the point.
    by_arrival, by_baseline = np.zeros((2, count, MEASUREMENTS, 3))
    by_arrival[:, STATION_END], by_arrival[:, MOBILE_END] = -axes[:, 0], axes[:, 1]
    by_arrival[:, RATE] = -state[:, VELOCITY]
    predicted = np.empty((count, MEASUREMENTS))
    predicted[:, LENGTH] = distance + state[np.arange(count), BIAS + paths.slot]
    predicted[:, RATE] = state[:, DRIFT] - dot(arrival, state[:, VELOCITY])
    if len(bounced):
        out, reach = _leg(point[bounced] - paths.origin[bounced])
        direction[bounced, 0], by_arrival[bounced, STATION_END] = out, 0
        by_baseline[bounced, STATION_END] = _by_leg(axes[bounced, 0], out, reach)
        by_baseline[bounced, LENGTH] = out
        predicted[bounced, LENGTH] += reach
    if len(mirrored):
        normal, depth = _leg(point[mirrored] - paths.origin[mirrored])
        own, back, plane = axes[mirrored, 0], arrival[mirrored, None], normal[:, None]
        along, tilt = 2 * dot(back, plane)[..., None], 2 * dot(own, plane)[..., None]
        direction[mirrored, :1] = along * plane - back
        by_arrival[mirrored, STATION_END] = tilt * plane - own
        by_baseline[mirrored, STATION_END] = _by_leg(along * own + tilt * back, normal, depth)
    by_mobile = _by_leg(by_arrival, arrival, -distance)
    by_mobile[:, LENGTH] = -arrival
    # Where the whole sphere is told apart, a stereographic projection tells the antipode too.
    stretch = np.where(paths.folded, 1, 2 / np.maximum(1 + dot(facing, direction), 1e-3))
    predicted[:, :4] = (dot(axes, direction[:, :, None]) * stretch[..., None]).reshape(count, 4)
    return Linearization(
        residual=paths.value - predicted,
        by_mobile=by_mobile,
        by_point=by_baseline - by_mobile * pointed[:, None, None],
        axes=axes,
        direction=direction,
    )


def _leg(vector: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Directions (path, 3) and lengths."""
    length = np.maximum(np.sqrt(dot(vector, vector)), SHORTEST_LEG)
    return vector / length[:, None], length


def _by_leg(by_direction: FloatArray, direction: FloatArray, length: FloatArray) -> FloatArray:
    """Jacobians (path, n, 3) by a direction as those by its leg."""
    across = np.eye(3) - direction[:, :, None] * direction[:, None]
    return by_direction @ (across / length[:, None, None])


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
    return triangular_inverse(root) * scale[..., None, :]


def triangular_inverse(lower: FloatArray) -> FloatArray:
    """Of matrices (..., n, n) by substitution, which for small ones beats a LAPACK call each."""
    diagonal = np.einsum("...ii->...i", lower)
    inverse, ratio = np.zeros(lower.shape), lower / -diagonal[..., None]
    np.einsum("...ii->...i", inverse)[:] = 1 / diagonal
    for k in range(1, lower.shape[-1]):
        inverse[..., k, :k] = np.einsum("...j,...jk->...k", ratio[..., k, :k], inverse[..., :k, :k])
    return inverse


def robust_weight(chi_square: FloatArray, freedom: IntArray) -> FloatArray:
    """Weights of a loss that is Gaussian up to the 99.9 % gate and logarithmic beyond it."""
    return GATES[freedom] / np.maximum(chi_square, GATES[freedom])
