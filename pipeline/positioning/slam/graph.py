"""The factor graph, and Gauss-Newton on it.

A factor for each path joins a state, a point and the shared unknowns; a motion model joins the
states. States and points are eliminated in the order of time, which leaves a small dense system on
the shared unknowns: the same that joins the windows of a long campaign.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...dtypes import BoolArray, FloatArray, IntArray
from ...numerics.cholesky import posteriors
from ..association.constraints import NEAREST
from ..measurement_model import (
    GATES,
    LINE_OF_SIGHT,
    NONE,
    SCATTERER,
    Linearization,
    floored,
    linearize,
    robust_weight,
    used_measurements,
    whitener,
)
from ..model import (
    BIAS,
    DRIFT,
    HEADING,
    HEIGHT,
    MOBILE_RAMP,
    MOUNTING,
    OFFSET,
    PER_MOBILE,
    PER_STATION,
    POSITION,
    RAMP,
    RATES,
    SHIFT,
    TURN,
    VELOCITY,
    Likelihood,
    Model,
)
from ..observations import LENGTH, MEASUREMENTS, MOBILE_END, RATE, STATION_END, Observations
from ..ragged import group_sum
from ..rotations import dot, turn_about_vertical
from .cholesky import FrontalCholesky
from .motion import Motion

CONVERGED = 0.1  # fall of the chi-square for each snapshot under which a step is the last
LONGEST_STEP = 0.3  # of the range, and rad: beyond it nothing is linear
VAGUE = 30.0  # the same units: the prior that stands for knowing nothing

Factors = tuple[FloatArray, IntArray]  # Jacobians (factor, row, n), and their variables (factor, n)
# Groups (group, path) of all paths of a graph, and what whitens the errors that each group shares.
Mixer = list[tuple[IntArray, FloatArray]]


@dataclass(eq=False, kw_only=True)
class Estimate:
    """The unknowns of a stretch, and how each path is explained. The solver changes it in place.

    Attributes:
        state: (snapshot, state).
        covariance: Of that, given the shared unknowns, (snapshot, state, state).
        shared: (shared,).
        kind: One of those in measurement_model.py, (path,).
        landmark: The row of `point` that each path has, if its kind has one, (path,).
        point: m. A landmark has the row of one of its paths, (path, 3).
        point_covariance: Given the shared unknowns, (path, 3, 3).
    """

    state: FloatArray
    covariance: FloatArray
    shared: FloatArray
    kind: IntArray
    landmark: IntArray
    point: FloatArray
    point_covariance: FloatArray

    @property
    def position_std(self) -> FloatArray:
        """Of each state, over all three axes, m."""
        return np.sqrt(np.einsum("sii->s", self.covariance[:, POSITION, POSITION]))


@dataclass(frozen=True, eq=False, kw_only=True)
class StatePrior:
    """States that a neighbouring window found, with covariances; those it `holds` are factors."""

    snapshot: IntArray
    state: FloatArray
    covariance: FloatArray
    holds: BoolArray

    def take(self, rows: BoolArray) -> "StatePrior":
        """Some of them."""
        return StatePrior(**{name: value[rows] for name, value in vars(self).items()})


class Graph:
    """The factors of some snapshots.

    Attributes:
        rows: The paths that it holds.
        lone: Which of them are bounces with a point of their own.
        robust: Whether they have the heavy-tailed loss.
        unsettled: Those whose residuals are large for now, so that only the worst are outliers.
        residual: Their whitened residuals at the last linearization, (row, 6).
        likelihood: What they say there of the shared unknowns.
    """

    def __init__(
        self,
        paths: Observations,
        model: Model,
        estimate: Estimate,
        active: BoolArray,
        *,
        motion: Motion | None = None,
        prior: StatePrior | None = None,
    ) -> None:
        self.model, self.estimate, self.motion, self.prior = model, estimate, motion, prior
        if motion is not None:
            active = np.isin(np.arange(len(active)), np.r_[motion.span])
        self.rows = rows = np.flatnonzero((estimate.kind != NONE) & active[paths.snapshot])
        self.paths, self.kind = paths.take(rows), estimate.kind[rows]
        label = np.where(self.kind == LINE_OF_SIGHT, len(paths), estimate.landmark[rows])
        self.lone = (np.bincount(label)[label] == 1) & (self.kind != LINE_OF_SIGHT)
        self.scattered = np.flatnonzero(self.kind == SCATTERER)
        self.rates = motion is not None and motion.doppler
        self.used = used_measurements(self.paths, self.kind, rate=self.rates)
        self.whitener = whitener(floored(self.paths, model.noise.angle_floor), self.used)
        self.mixer: Mixer = []
        self.robust, self.unsettled, self.size = True, np.zeros(len(rows), bool), BIAS + paths.slots
        free = np.r_[model.free(paths.slots), np.zeros(RATES, bool)]
        if motion is not None:
            free[VELOCITY], free[DRIFT] = free[:3], model.clock == "drift" or self.rates
        self._number(active[:, None] & free)

    @cached_property
    def track_share(self) -> float:
        """Its tracks over its paths."""
        return len(np.unique(self.paths.track)) / max(len(self.rows), 1)

    def shared_posterior(self, likelihood: Likelihood) -> tuple[FloatArray, FloatArray]:
        """Mean and covariance of the shared unknowns.

        What tells a phase ramp from a turn is so slight that the lasting error of one unresolved
        track can fake it. So after a calibration each track counts as a single sighting.
        """
        weight = self.track_share if np.any(self.model.lasting_std) and len(self.rows) else 1.0
        return (likelihood * weight).posterior(self.model.prior_std)[:2]

    def _number(self, free: BoolArray) -> None:
        """Number the variables in the order in which they are last needed."""
        pointed, snapshot = self.kind != LINE_OF_SIGHT, self.paths.snapshot
        self.landmarks, own = np.unique(
            self.estimate.landmark[self.rows[pointed]], return_inverse=True
        )
        last, width = (
            np.zeros(len(self.landmarks)),
            np.zeros((len(self.landmarks), free.shape[1]), bool),
        )
        np.maximum.at(last, own, snapshot[pointed])
        width[:, :3] = True, True, not self.model.planar
        order = np.argsort(np.r_[last, np.arange(len(free))], kind="stable")
        wanted = np.vstack([width, free])[order]
        index = np.empty(wanted.shape, np.int32)
        index[order] = np.where(wanted, np.cumsum(wanted).reshape(wanted.shape) - 1, -1)
        self.point_index, self.state_index = index[: len(last), :3], index[len(last) :]
        self.groups, self.count = (
            np.unique(np.cumsum(wanted.sum(1)) - wanted.sum(1)),
            int(wanted.sum()),
        )
        self.groups = self.groups[self.groups < self.count]
        self.columns = np.full((len(snapshot), free.shape[1] + 3), -1, np.int32)
        self.columns[:, :-3], self.columns[pointed, -3:] = (
            self.state_index[snapshot],
            self.point_index[own],
        )
        self.moving = self.columns.max(0, initial=-1) >= 0
        self.moving[self.size : -3] &= self.rates
        distance = np.linalg.norm(self.estimate.state[snapshot, :3] - self.paths.origin, axis=1)
        self.unit = np.full(self.count + 1, max(np.median(distance), 1.0) if len(distance) else 1.0)
        headings, rates = self.state_index[:, HEADING], self.state_index[:, -RATES:]
        self.unit[headings[headings >= 0]] = 1
        if self.motion is not None:
            self.unit[rates[rates >= 0]] /= self.motion.step

    def optimize(
        self, iterations: int, others: Likelihood | None = None, *, everything: bool = False
    ) -> None:
        """Iterate, and enter the covariances.

        Args:
            iterations: At most.
            others: What the rest of the campaign says of the shared unknowns; None holds them.
            everything: Whether `likelihood` and `sensitivity` cover those that are held too.
        """
        estimate, snapshots = self.estimate, max((self.state_index[:, 0] >= 0).sum(), 1)
        moves = others is not None and bool(self.model.prior_std.any())
        self.residual, self.likelihood = (
            np.zeros((0, MEASUREMENTS)),
            Likelihood.flat(len(estimate.shared)),
        )
        self.sensitivity = np.zeros((self.count + 1, len(estimate.shared)))
        self.log_determinant = 0.0
        if not self.count:
            return
        border, factors = len(estimate.shared) * (moves or everything), None
        for _ in range(iterations):
            jacobians, columns = zip(*self._linearize(border, everything), strict=True)
            factors = factors or FrontalCholesky(columns, self.groups, self.count, border + 1)
            factors.factorize(jacobians, ridge := self._trust_region() ** -2.0)
            solved, change = factors.solve(), np.zeros(border)
            if border:
                # Only paths tell of the shared unknowns. The ridge and the motion would seem to
                # tell a turn of the whole world, since it turns their residuals.
                both = factors.reduced - solved.T * ridge @ solved
                follows = np.vstack([solved, -np.eye(border + 2, border + 1)])
                for each, at in list(zip(jacobians, columns, strict=True))[len(self.mixer) or 1 :]:
                    left = (each @ follows[at]).reshape(-1, border + 1)
                    both -= left.T @ left
                reduced, vector = both[:-1, :-1], both[:-1, -1]
                self.sensitivity[:-1] = -solved[:, :-1]
                self.likelihood = Likelihood(reduced, vector + reduced @ estimate.shared)
            if moves and others is not None:
                change = self.shared_posterior(self.likelihood + others)[0] - estimate.shared
                estimate.shared = estimate.shared + change
            step = solved @ np.r_[-change, 1]
            self._move(step)
            whole = np.r_[step, change, 0, 0]
            fitted = [
                dot(each, whole[at][:, None]) for each, at in zip(jacobians, columns, strict=True)
            ]
            # The few factors that never settle are outliers, which the robust loss has disarmed.
            most = 1.0 if self.robust else np.inf
            gain = sum(np.minimum(dot(each, each), most).sum() for each in fitted)
            if gain < CONVERGED * snapshots:
                break
        assert factors is not None
        if self.mixer:
            for (rows, white), moved in zip(self.mixer, fitted, strict=False):
                left = dot(white, self.residual[rows].reshape(len(rows), 1, -1)) - moved
                self.residual[rows] = left.reshape(*rows.shape, MEASUREMENTS)
        else:
            self.residual -= fitted[0] / self.weight
        self.log_determinant = factors.log_determinant
        active = self.state_index[:, 0] >= 0
        estimate.covariance[active], estimate.point_covariance[self.landmarks] = factors.marginals(
            self.state_index[active], self.point_index
        )

    def _trust_region(self) -> FloatArray:
        """The deviation of a prior on each step. It keeps a scatterer from crossing an end."""
        rows, estimate = self.scattered, self.estimate
        point = estimate.point[estimate.landmark[self.rows[rows]]]
        ends = np.stack([self.paths.origin[rows], estimate.state[self.paths.snapshot[rows], :3]])
        region, index = VAGUE * self.unit, self.columns[rows, -3:]
        leg = np.sqrt(dot(point - ends, point - ends).min(0))[:, None] + NEAREST
        region[index], self.unit[index] = leg, leg
        return region[:-1]

    def _move(self, step: FloatArray) -> None:
        """Take a step, shortened for each state and point that would go too far."""
        step = np.r_[np.nan_to_num(step), 0]
        for values, rows, index in (
            (self.estimate.state, slice(None), self.state_index),
            (self.estimate.point, self.landmarks, self.point_index),
        ):
            size = abs(step / self.unit)[index[:, :BIAS]].max(1, keepdims=True)
            values[rows] += step[index] / np.maximum(size / LONGEST_STEP, 1)

    def _linearize(self, border: int, everything: bool) -> list[Factors]:
        """The whitened factors. The `border` of shared unknowns and the residual come last."""
        estimate, paths = self.estimate, self.paths.corrected(self.estimate.shared)
        state = estimate.state[paths.snapshot]
        local = linearize(paths, self.kind, state, estimate.point[estimate.landmark[self.rows]])
        slope = np.zeros((len(paths), MEASUREMENTS, self.columns.shape[1]))
        slope[..., : self.size] = local.by_state(paths.slot, self.size)
        slope[..., -3:], rates = local.by_point, slope[:, RATE, self.size : -3]
        rates[:, VELOCITY], rates[:, DRIFT] = -local.direction[:, 1], 1
        self.residual = (self.whitener @ local.residual[..., None])[..., 0]
        # The Doppler shift, given the rest, fails by itself: where the reflector moves.
        misfit, freedom = (self.residual[:, :RATE] ** 2).sum(1), self.used[:, :RATE].sum(1)
        misfit *= self.robust
        if self.unsettled.any():
            misfit /= max(np.quantile(misfit[self.unsettled], 0.9) / GATES[3], 1)
        weight = np.repeat(robust_weight(misfit, freedom)[:, None], MEASUREMENTS, axis=1)
        misfit = self.residual[:, RATE] ** 2 + misfit / GATES[freedom]
        weight[:, RATE] = robust_weight(misfit, np.array(1))
        self.weight = np.sqrt(weight)
        own = [(slope[..., self.moving], self.columns[:, self.moving])]
        if border:
            own.append(self._by_shared(paths, local, state, everything))
        own.append(self._residuals(local.residual, border))
        slope, columns = (np.concatenate(each, axis=-1) for each in zip(*own, strict=True))
        slope = self.whitener * self.weight[..., None] @ slope
        factors = [_mixed(slope[rows], columns[rows], white) for rows, white in self.mixer]
        factors = factors or [(slope, columns)]
        for slope, columns, residual in self._other_factors():
            left, last = self._residuals(residual, border)
            factors.append((np.concatenate([slope, left], 2), np.c_[columns, last]))
        return factors

    def _residuals(self, residual: FloatArray, border: int) -> Factors:
        return residual[..., None], np.full((len(residual), 1), self.count + border)

    def _other_factors(self) -> Iterator[tuple[FloatArray, IntArray, FloatArray]]:
        state = self.estimate.state
        if self.motion is not None:
            yield self.motion.linearize(state, self.state_index)
        if self.prior is not None:
            at, size = self.prior.snapshot, self.size
            index = self.state_index[at, :size]
            white = whitener(self.prior.covariance[:, :size, :size], index >= 0)
            yield white, index, dot(white, (self.prior.state[:, :size] - state[at, :size])[:, None])

    def covariance_given_map(self) -> FloatArray:
        """Of each state if the landmarks that several snapshots share were exact."""
        estimate, size = self.estimate, self.size
        covariance, paths = estimate.covariance.copy(), self.paths.corrected(estimate.shared)
        if not len(paths):
            return covariance
        label = estimate.landmark[self.rows]
        local = linearize(paths, self.kind, estimate.state[paths.snapshot], estimate.point[label])
        white = self.whitener * self.weight[..., None]
        slope = white @ local.by_state(paths.slot, size)
        lone = self.lone
        basis = np.linalg.qr(white[lone] @ local.by_point[lone, :, : 3 - self.model.planar])[0]
        slope[lone] -= basis @ (basis.mT @ slope[lone])
        at, std = np.unique(paths.snapshot), VAGUE * self.unit[-1] * self.model.free(size - BIAS)
        normal = group_sum(paths.snapshot, slope.mT @ slope)
        covariance[at, :size, :size] = posteriors(normal, np.tile(std, (len(at), 1)))[0]
        return covariance

    def _by_shared(
        self, paths: Observations, local: Linearization, state: FloatArray, everything: bool
    ) -> Factors:
        """Each path's Jacobian by its station's unknowns and the mounting, and their places."""
        slope = np.zeros((len(paths), MEASUREMENTS, PER_STATION + PER_MOBILE))
        slope[..., SHIFT], slope[:, LENGTH, OFFSET] = -local.by_mobile - local.by_point, 1
        slope[..., HEIGHT] *= not self.model.planar
        slope[:, STATION_END, TURN], slope[:, STATION_END, RAMP] = (
            local.by_turn(0),
            local.axes[:, 0],
        )
        rotation = turn_about_vertical(state[:, HEADING]) @ paths.mobile_rotation
        slope[:, MOBILE_END, MOUNTING] = local.by_turn(1) @ rotation
        slope[:, MOBILE_END, MOBILE_RAMP] = local.axes[:, 1] @ rotation
        columns = PER_STATION * paths.link[:, None] + np.arange(slope.shape[2])
        columns[:, PER_STATION:] = np.arange(len(self.estimate.shared))[-PER_MOBILE:]
        # Only calibration opens a ramp, so one that is held needs no likelihood.
        kept = self.model.prior_std[columns].any(0)
        ramps = kept[RAMP].any(), kept[MOBILE_RAMP].any()
        kept |= everything
        kept[RAMP], kept[MOBILE_RAMP] = ramps
        return slope[..., kept], self.count + columns[:, kept]


def _mixed(slope: FloatArray, columns: IntArray, white: FloatArray) -> Factors:
    """One factor for each group of paths (group, path, 6, n), whitened together."""
    groups, size = slope.shape[:2]
    parts = white.reshape(groups, -1, size, MEASUREMENTS).swapaxes(1, 2) @ slope
    common = (columns == columns[:, :1]).all((0, 1))
    own = parts[..., ~common].swapaxes(1, 2).reshape(groups, white.shape[1], -1)
    return (
        np.concatenate([own, parts.sum(1)[..., common]], axis=2),
        np.c_[columns[..., ~common].reshape(groups, -1), columns[:, 0, common]],
    )
