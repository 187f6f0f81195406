"""What each hypothesis about a path says of the mobile's state, as up to four linear equations.

A line of sight gives a point, and the heading. A single bounce gives a line. A multiple bounce off
vertical walls gives the height. Everything here is batched over pairs of a state and a hypothesis.
"""

from dataclasses import dataclass

import numpy as np

from beamtrack.pipeline.dtypes import BoolArray, FloatArray, IntArray
from beamtrack.pipeline.geometry import wrap

from ..model import BIAS, HEADING, POSITION, Model
from ..observations import LENGTH
from ..rotations import UP, dot, turn_about_vertical, unit
from ..single_bounce import mobile_offset, nearest_share
from .priors import (
    AZIMUTH_SPREAD,
    DIRECT,
    LENGTH_TOLERANCE,
    SINGLE,
    TAIL,
    WALLS,
    PathHypotheses,
    azimuths,
)

SCATTER = 0.25  # of a path's length and bend: how far from the mobile a misread path points
LEAST_BEND = 0.2  # the bend that this takes for a nearly straight path
NEAREST = 0.1  # m: the shortest path


@dataclass(frozen=True, eq=False, kw_only=True)
class Constraints:
    """Equations `residual + jacobian @ step = noise`, (pair, 4).

    Attributes:
        residual: m, and rad for the last.
        jacobian: By the state, (pair, 4, state).
        variance: Of the noise; the equations' errors are taken as independent.
        active: Which of them constrain the state. The first of the others only bounds it.
        width: How far a path that is not of this kind would miss.
        length: The path's, without the clock's bias, (pair,).
        line: A single bounce's line, over half its length; noise tilts it by that much, (pair, 3).
    """

    residual: FloatArray
    jacobian: FloatArray
    variance: FloatArray
    active: BoolArray
    width: FloatArray
    length: FloatArray
    line: FloatArray

    def chi_square(self, variance: FloatArray) -> FloatArray:
        """Of each pair, (pair,)."""
        return (self.residual**2 / variance).sum(1)

    def predicted(self, covariance: FloatArray) -> FloatArray:
        """The variances if the states are uncertain by `covariance` (pair, state, state)."""
        return self.variance + dot(self.jacobian @ covariance, self.jacobian)

    def likelihood_ratio(self, variance: FloatArray) -> FloatArray:
        """Of the hypothesis against a misreading, under Student's errors, (pair,)."""
        sharpness = np.sqrt((1 + self.active * self.width**2 / variance).prod(1))
        fall = (1 + self.chi_square(variance) / TAIL) ** (-(TAIL + self.active.sum(1)) / 2)
        return sharpness * fall * (self.length > 0)


def constrain(
    hypotheses: PathHypotheses, chosen: IntArray, state: FloatArray, model: Model
) -> Constraints:
    """Linearize the `chosen` hypotheses at states (pair, state) without their rates."""
    paths, path, kind = hypotheses.paths, hypotheses.path[chosen], hypotheses.kind[chosen]
    direction, spread, lever = (
        each[chosen] for each in (hypotheses.direction, hypotheses.spread, hypotheses.lever)
    )
    count, slot, timed = len(path), BIAS + paths.slot[path], paths.known[path, LENGTH]
    direct, single, walls = kind == DIRECT, kind == SINGLE, kind == WALLS
    residual, variance = np.zeros((count, 4)), np.ones((count, 4))
    active, jacobian = np.zeros((count, 4), bool), np.zeros((count, 4, state.shape[1]))
    if model.heading_free:
        back = turn_about_vertical(-state[:, HEADING])
        direction[:, 1:], spread[:, 1] = direction[:, 1:] @ back, spread[:, 1] @ back
        both = np.flatnonzero(direct & np.all(direction.any(2), axis=1))
        azimuth, blur = azimuths(direction[both], spread[both])
        residual[both, 3], variance[both, 3] = wrap(azimuth @ [-1, 1] + np.pi), blur.sum(1)
        active[both, 3], jacobian[both, 3, HEADING] = True, 1
    out = np.where((direct & (lever == 0))[:, None], -direction[:, 1], direction[:, 0])
    back = np.where(direct[:, None], -out, direction[:, 1])
    offset = state[:, POSITION] - paths.origin[path]
    length = paths.value[path, LENGTH] - state[np.arange(count), slot]
    length = np.where(timed, length, np.maximum(dot(offset, out), NEAREST))
    reach = np.where(abs(length) > NEAREST, length, NEAREST)
    share = np.where(single, nearest_share(out, back, reach, offset).clip(0, 1), 0.5)
    share = np.where(direct, lever, share)

    # Axes: along the line or the path, across it in the path's plane, and out of that plane.
    along = np.where(direct[:, None], out, unit(out + back))
    sideways = np.where(direct[:, None], np.cross(UP, out), out - back)
    sideways = unit(sideways + 1e-7 * np.cross(np.array([1e-3, 0, 1]), along))
    axes = np.stack([along, sideways, np.where(walls[:, None], UP, np.cross(along, sideways))], 1)
    axes[walls, :2] = 0
    axes[:, 2] *= not model.planar
    stride = mobile_offset(out, back, np.ones(count), share)
    residual[:, :3] = dot(axes, (offset - length[:, None] * stride)[:, None])
    by_length, legs = dot(axes, stride[:, None]), length[:, None] * np.c_[share, 1 - share]
    errors = axes @ (spread * legs[..., None, None]).reshape(count, 4, 3).mT
    variance[:, :3] = dot(errors, errors) + by_length**2 * hypotheses.length_variance[path, None]
    variance[:, :3] += hypotheses.shift_variance[path, None] + LENGTH_TOLERANCE**2 / 4
    active[:, 0], active[:, 1], active[:, 2] = direct & timed, ~walls, not model.planar
    jacobian[:, :3, POSITION], jacobian[np.arange(count), :3, slot] = (
        axes,
        by_length * timed[:, None],
    )
    if model.heading_free:
        jacobian[:, :3, HEADING] = legs[:, 1:] * dot(axes, np.cross(UP, back)[:, None])
    bend = np.where(direct, 1, np.maximum(np.linalg.norm(out + back, axis=1), LEAST_BEND))
    width = np.full((count, 4), AZIMUTH_SPREAD)
    width[:, :3] = (SCATTER * abs(length) * bend)[:, None]
    return Constraints(
        residual=residual,
        jacobian=jacobian * model.free(paths.slots),
        variance=variance,
        active=active,
        width=width,
        length=length,
        line=along * (2 * single / (reach * bend))[:, None],
    )
