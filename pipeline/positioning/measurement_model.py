"""What a path would measure, and the Jacobian of that; docs/localization.md has the equations.

Any number of reflections off planes looks, from the mobile, like a line of sight from a fixed
virtual anchor. After one reflection the plane is halfway between station and anchor, which gives
the direction at the station too.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from ..dtypes import BoolArray, FloatArray, IntArray
from ..numerics.cholesky import inverse_factors
from ..numerics.jit import kernel
from ..numerics.triples import Triple, dot, plus, row_of, times
from .model import BIAS, DRIFT, HEADING, POSITION
from .observations import LENGTH, MEASUREMENTS, MOBILE_END, RATE, STATION_END, Observations
from .rotations import cross, turn_about_vertical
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
    axes, facing = paths.axes, paths.direction
    if state[:, HEADING].any():
        axes, facing, back = axes.copy(), facing.copy(), turn_about_vertical(-state[:, HEADING])
        axes[:, 1], facing[:, 1:] = axes[:, 1] @ back, facing[:, 1:] @ back
    count, state = len(paths), np.ascontiguousarray(state)
    local = Linearization(
        residual=paths.value.copy(),
        by_mobile=np.empty((count, MEASUREMENTS, 3)),
        by_point=np.empty((count, MEASUREMENTS, 3)),
        axes=axes,
        direction=np.empty((count, 2, 3)),
    )
    axes, facing, origin, point = (
        np.ascontiguousarray(each).reshape(-1, 3) for each in (axes, facing, paths.origin, point)
    )
    found = local.residual, local.by_mobile, local.by_point, local.direction
    _predict(kind, state, paths.slot, paths.folded, axes, facing, origin, point, *found)
    return local


@kernel
def _predict(
    kind: IntArray,
    state: FloatArray,
    slot: IntArray,
    folded: BoolArray,
    axes: FloatArray,
    facing: FloatArray,
    origin: FloatArray,
    point: FloatArray,
    residual: FloatArray,
    by_mobile: FloatArray,
    by_point: FloatArray,
    direction: FloatArray,
) -> None:
    """Fill the last four of a `Linearization`. A path has four rows of `axes`, two of `facing`."""
    for n in range(len(kind)):
        station, pointed, none = row_of(origin, n), kind[n] > LINE_OF_SIGHT, (0.0, 0.0, 0.0)
        source = row_of(point, n) if pointed else station
        arrival, distance = _leg(row_of(state, n), source)
        baseline, depth = _leg(station, source)  # a mirror's normal
        departure, along = times(-1.0, arrival), 2 * dot(arrival, baseline)
        velocity = state[n, DRIFT - 3], state[n, DRIFT - 2], state[n, DRIFT - 1]
        residual[n, LENGTH] -= distance + state[n, BIAS + slot[n]]
        residual[n, RATE] -= state[n, DRIFT] - dot(arrival, velocity)
        if kind[n] == SCATTERER:
            departure = baseline
            residual[n, LENGTH] -= depth
        elif kind[n] == MIRROR:
            departure = plus(departure, along, baseline)
        for m in range(MEASUREMENTS):
            # The Jacobians by the direction at the mobile, and by that of the baseline.
            by_arrival, by_baseline = times(-1.0, velocity), none
            if m < LENGTH:
                end, axis = m // 2, row_of(axes, 4 * n + m)
                own, stretch = arrival if end else departure, 1.0
                direction[n, end, 0], direction[n, end, 1], direction[n, end, 2] = own
                if not folded[n, end]:  # a stereographic projection tells the antipode too
                    stretch = 2 / max(1 + dot(row_of(facing, 2 * n + end), own), 1e-3)
                residual[n, m] -= stretch * dot(axis, own)
                by_arrival = axis if end else times(-1.0, axis)
                if not end and kind[n] == SCATTERER:
                    by_arrival, by_baseline = none, axis
                elif not end and kind[n] == MIRROR:
                    tilt = 2 * dot(axis, baseline)
                    by_arrival = plus(by_arrival, tilt, baseline)
                    by_baseline = plus(times(along, axis), tilt, arrival)
            moved = _by_leg(by_arrival, arrival, -distance)
            shifted = _by_leg(by_baseline, baseline, depth)
            if m == LENGTH:
                moved, shifted = times(-1.0, arrival), baseline if kind[n] == SCATTERER else none
            shifted = plus(shifted, -1.0, moved) if pointed else none
            for k in range(3):
                by_mobile[n, m, k], by_point[n, m, k] = moved[k], shifted[k]


@kernel
def _leg(start: Triple, stop: Triple) -> tuple[Triple, float]:
    """Its direction and length."""
    vector = plus(stop, -1.0, start)
    length = max(np.sqrt(dot(vector, vector)), SHORTEST_LEG)
    return times(1 / length, vector), length


@kernel
def _by_leg(by_direction: Triple, direction: Triple, length: float) -> Triple:
    """A gradient by a direction as that by its leg."""
    return times(1 / length, plus(by_direction, -dot(by_direction, direction), direction))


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
    correlation = np.ascontiguousarray(correlation.reshape(-1, size, size))
    root = inverse_factors(correlation)
    if (failed := np.isnan(root[:, -1, -1])).any():
        failed &= np.isfinite(correlation).all((1, 2))
        lack = np.linalg.eigvalsh(correlation[failed])[:, :1, None] - JITTER / 2
        root[failed] = inverse_factors(correlation[failed] - 2 * lack * np.eye(size))
    return root.reshape(covariance.shape) * scale[..., None, :]


def robust_weight(chi_square: FloatArray, freedom: IntArray) -> FloatArray:
    """Weights of a loss that is Gaussian up to the 99.9 % gate and logarithmic beyond it."""
    return GATES[freedom] / np.maximum(chi_square, GATES[freedom])
