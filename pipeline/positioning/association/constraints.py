"""What each hypothesis about a path says of the mobile's state, as up to four linear equations.

A line of sight gives a point, and the heading or else, by its curvature, the clock. A single bounce
gives a line. A multiple bounce off vertical walls gives the height. Everything here is batched over
pairs of a state and a hypothesis.
"""

from dataclasses import dataclass

import numpy as np

from ...dtypes import BoolArray, FloatArray, IntArray
from ...geometry import wrap
from ...numerics.jit import compiled, kernel
from ...numerics.triples import cross, dot, plus, row_of, times, unit
from ..model import BIAS, HEADING, POSITION, Model
from ..observations import LENGTH
from ..rotations import turn_about_vertical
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
RANGED = 5.0  # deviations from zero, from which one over a curvature has nearly Gaussian errors
NEAREST = 0.1  # m: the shortest path
UP, TILTED = (0.0, 0.0, 1.0), (1e-3, 0.0, 1.0)  # the second gives a vertical path its sides


@dataclass(frozen=True, eq=False, kw_only=True)
class Constraints:
    """Equations `residual + jacobian @ step = noise`, (pair, 4).

    Attributes:
        residual: m, and rad for a heading.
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

    def chi_square(self) -> FloatArray:
        """Of each pair, (pair,)."""
        return np.einsum("pk,pk->p", self.residual, self.residual / self.variance)

    def likelihood_ratio(
        self, covariance: FloatArray | None = None, owner: IntArray | None = None
    ) -> FloatArray:
        """Of the hypothesis against a misreading, under Student's errors, (pair,).

        Args:
            covariance, owner: Of the states, if they are uncertain, and which each pair has.
        """
        if covariance is None or owner is None:
            covariance, owner = np.zeros((0, 0, 0)), np.zeros(len(self.length), int)
        own = self.residual, self.jacobian, self.variance, self.active, self.width
        return _likelihood_ratios(*own, np.ascontiguousarray(covariance), owner) * (self.length > 0)

    def normal_equations(self, owner: IntArray, *, robust: bool) -> tuple[FloatArray, FloatArray]:
        """The information (state, n, n) and pull (state, n, 1) of the pairs that a state owns."""
        weight = self.active / self.variance
        if robust:
            freedom = TAIL + np.count_nonzero(self.active, axis=1)
            weight *= np.minimum(freedom / (TAIL + self.chi_square()), 1)[:, None]
        return _normal_equations(self.residual, self.jacobian, weight, owner)


@compiled
def _likelihood_ratios(
    residual: FloatArray,
    jacobian: FloatArray,
    variance: FloatArray,
    active: BoolArray,
    width: FloatArray,
    covariance: FloatArray,
    owner: IntArray,
) -> FloatArray:
    ratio, size = np.empty(len(owner)), covariance.shape[1]
    for n in range(len(owner)):
        sharpness, misfit, freedom = 1.0, 0.0, TAIL
        for k in range(4):
            total = variance[n, k]
            for i in range(size):
                if jacobian[n, k, i] != 0:
                    for j in range(size):
                        total += jacobian[n, k, i] * covariance[owner[n], i, j] * jacobian[n, k, j]
            misfit += residual[n, k] ** 2 / total
            if active[n, k]:
                sharpness, freedom = sharpness * (1 + width[n, k] ** 2 / total), freedom + 1
        ratio[n] = np.sqrt(sharpness) * (1 + misfit / TAIL) ** (-freedom / 2)
    return ratio


@compiled
def _normal_equations(
    residual: FloatArray, jacobian: FloatArray, weight: FloatArray, owner: IntArray
) -> tuple[FloatArray, FloatArray]:
    count, size = owner[-1] + 1 if len(owner) else 0, jacobian.shape[2]
    information, pull = np.zeros((count, size, size)), np.zeros((count, size, 1))
    for n in range(len(owner)):
        for k in range(4):
            for i in range(size):
                slope = weight[n, k] * jacobian[n, k, i]
                if slope != 0:
                    pull[owner[n], i, 0] += slope * residual[n, k]
                    for j in range(size):
                        information[owner[n], i, j] += slope * jacobian[n, k, j]
    return information, pull


def constrain(
    hypotheses: PathHypotheses, chosen: IntArray, state: FloatArray, model: Model
) -> Constraints:
    """Linearize the `chosen` hypotheses at states (pair, state) without their rates."""
    paths, path, kind = hypotheses.paths, hypotheses.path[chosen], hypotheses.kind[chosen]
    direction, spread, lever = (
        each[chosen] for each in (hypotheses.direction, hypotheses.spread, hypotheses.lever)
    )
    if model.heading_free:
        back = turn_about_vertical(-state[:, HEADING])
        direction[:, 1:], spread[:, 1] = direction[:, 1:] @ back, spread[:, 1] @ back
    slot = BIAS + paths.slot[path]
    length = paths.value[path, LENGTH] - state[np.arange(len(path)), slot]
    constraints = Constraints(
        residual=np.zeros((len(path), 4)),
        jacobian=np.zeros((len(path), 4, state.shape[1])),
        variance=np.ones((len(path), 4)),
        active=np.zeros((len(path), 4), bool),
        width=np.full((len(path), 4), AZIMUTH_SPREAD),
        length=length,
        line=np.zeros((len(path), 3)),
    )
    _place_equations(
        kind,
        direction.reshape(-1, 3),
        spread.reshape(-1, 3),
        lever,
        state[:, POSITION] - paths.origin[path],
        slot,
        paths.known[path, LENGTH],
        hypotheses.length_variance[path],
        hypotheses.shift_variance[path],
        model.planar,
        *vars(constraints).values(),
    )
    if model.heading_free:
        both = np.flatnonzero((kind == DIRECT) & np.all(direction.any(2), axis=1))
        azimuth, blur = azimuths(direction[both], spread[both])
        constraints.residual[both, 3] = wrap(azimuth @ [-1, 1] + np.pi)
        constraints.variance[both, 3] = blur.sum(1)
        constraints.active[both, 3], constraints.jacobian[both, 3, HEADING] = True, 1
    if model.clock_free:
        curvature, std = paths.curvature[path].T
        ranged = (kind == DIRECT) & ~constraints.active[:, 3] & paths.known[path, LENGTH]
        own = np.flatnonzero(ranged & (curvature > RANGED * std))
        constraints.residual[own, 3] = 1 / curvature[own] - length[own]
        constraints.variance[own, 3] = (
            std[own] / curvature[own] ** 2
        ) ** 2 + hypotheses.length_variance[path[own]]
        constraints.width[own, 3] = SCATTER / curvature[own]
        constraints.active[own, 3], constraints.jacobian[own, 3, slot[own]] = True, 1
    constraints.jacobian[..., ~model.free(paths.slots)] = 0
    return constraints


@kernel
def _place_equations(
    kind: IntArray,
    direction: FloatArray,
    spread: FloatArray,
    lever: FloatArray,
    offset: FloatArray,
    slot: IntArray,
    timed: BoolArray,
    length_variance: FloatArray,
    shift_variance: FloatArray,
    planar: bool,
    residual: FloatArray,
    jacobian: FloatArray,
    variance: FloatArray,
    active: BoolArray,
    width: FloatArray,
    lengths: FloatArray,
    line: FloatArray,
) -> None:
    """Fill the first three equations of the `Constraints` that follow `planar`.

    The mobile lies at `offset` from the station, and the path puts it at `single_bounce`'s
    `mobile_offset`. `direction` has two rows for each pair, and `spread` four.
    """
    for n in range(len(kind)):
        direct, walls = kind[n] == DIRECT, kind[n] == WALLS
        out, back, mobile = (
            row_of(direction, 2 * n),
            row_of(direction, 2 * n + 1),
            row_of(offset, n),
        )
        blind = not direct and dot(back, back) == 0
        if blind:  # the arrival that upright walls would give if parallel, or a level floor
            back = -out[0], -out[1], -out[2] if walls else out[2]
        if direct:
            out = out if lever[n] else times(-1.0, back)
            back = times(-1.0, out)
        if not timed[n]:
            lengths[n] = max(dot(mobile, out), NEAREST)
        length, bent = lengths[n], plus(out, 1.0, back)
        # Axes: along the line or the path, across it in the path's plane, and out of that plane.
        along, sideways, share, bend = out, cross(UP, out), lever[n], 1.0
        if not direct:
            along, sideways, share = unit(bent), plus(out, -1.0, back), 0.5
            bend = max(np.sqrt(dot(bent, bent)), LEAST_BEND)
        if kind[n] == SINGLE:
            reach = length if abs(length) > NEAREST else NEAREST
            share = dot(plus(back, 1 / reach, mobile), bent) / max(dot(bent, bent), 1e-300)
            share = min(max(share, 0.0), 1.0)
            line[n, 0], line[n, 1], line[n, 2] = times(2 / (reach * bend), along)
        sideways = unit(plus(sideways, 1e-7, cross(TILTED, along)))
        stride = plus(times(share, bent), -1.0, back)
        active[n, 0], active[n, 1], active[n, 2] = direct and timed[n], not walls, not planar
        for k, axis in enumerate((along, sideways, UP if walls else cross(along, sideways))):
            axis = times(0.0 if (planar if k == 2 else walls) else 1.0, axis)
            by_length = dot(axis, stride)
            residual[n, k] = dot(axis, mobile) - length * by_length
            variance[n, k] = by_length**2 * length_variance[n] + shift_variance[n]
            variance[n, k] += LENGTH_TOLERANCE**2 / 4
            for error in range(4):
                leg = length * (1.0 if blind else share if error < 2 else 1 - share)
                variance[n, k] += (leg * dot(axis, row_of(spread, 4 * n + error))) ** 2
            jacobian[n, k, 0], jacobian[n, k, 1], jacobian[n, k, 2] = axis
            jacobian[n, k, HEADING] = length * (1 - share) * dot(axis, cross(UP, back))
            jacobian[n, k, slot[n]] = by_length if timed[n] else 0.0
            width[n, k] = SCATTER * abs(length) * bend
