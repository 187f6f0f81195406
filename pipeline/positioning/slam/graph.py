"""The factor graph, Gauss-Newton on it, and its evidence.

A factor for each path joins a state, the path's parts of the map and the shared unknowns; a motion
model joins the states. States and parts are eliminated in the order of time, which leaves a small
dense system on the shared unknowns: the same that joins the windows of a long campaign.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...dtypes import BoolArray, FloatArray, IntArray
from ...numerics.gaussian import Likelihood
from ..association.priors import TAIL
from ..landmarks import CLUTTER, LEAN, PLANE, REFLECTIONS, Estimate
from ..measurement_model import (
    BY_MOBILE,
    BY_PARTS,
    BY_RATES,
    BY_STATE,
    BY_STATION,
    COLUMNS,
    GATES,
    RESIDUAL,
    counted,
    covariances,
    linearize,
    robust_loss,
    robust_weight,
    whiten,
    whitener,
)
from ..model import (
    BIAS,
    DRIFT,
    HEADING,
    OFFSET,
    PER_MOBILE,
    PER_STATION,
    POSITION,
    RATES,
    VELOCITY,
    Model,
    by_station,
)
from ..nuisance import average
from ..observations import LENGTH, MEASUREMENTS, MOBILE_END, RATE, Observations
from ..rotations import dot
from ..single_bounce import SHORTEST_LEG
from .cholesky import FrontalCholesky
from .mapping import JUDGES
from .motion import Motion

ITERATIONS = 8  # of Gauss-Newton, at most
CONVERGED = 0.5  # fall of the chi-square for each snapshot under which a step is the last
LONGEST_STEP = 0.3  # of an unknown's natural scale: beyond it nothing is linear
IMAGE_SLACK = 4.0  # times a wall's lean: one antenna cannot see that an image's paths merged
VAGUE = 10.0  # in the same units: the prior that stands for knowing nothing

Factors = tuple[FloatArray, IntArray]  # columns (factor, row, n), and their variables (factor, n)
# Groups (group, path) of all paths of a graph, and what whitens the errors that each group shares.
Mixer = list[tuple[IntArray, FloatArray]]


@dataclass(frozen=True, eq=False)
class Marks:
    """The positions (mark, 3) of some snapshots, with their covariances."""

    snapshot: IntArray
    position: FloatArray
    covariance: FloatArray


class Graph:
    """The factors of some snapshots.

    Attributes:
        rows: The paths that it holds.
        robust: Whether they have the heavy-tailed loss.
        used: Which of their measurements count, (row, 6).
        likelihood: What they say of the shared unknowns.
        shared: Those, averaged over their priors.
        sensitivity: How each variable follows those, and then zeros, (variable + 1, shared).
    """

    def __init__(
        self,
        paths: Observations,
        model: Model,
        estimate: Estimate,
        active: BoolArray,
        *,
        motion: Motion | None = None,
        held: BoolArray | None = None,
        free_parts: BoolArray | None = None,
        marks: Marks | None = None,
    ) -> None:
        """Number the unknowns.

        Args:
            paths: As declared.
            model: What is assumed.
            estimate: Where to start.
            active: The snapshots whose states are unknown.
            motion: Joins those that follow one another.
            held: Snapshots whose states count as exact. They tell of the active ones' parts.
            free_parts: The parts that are unknown; by default all.
            marks: Positions that are known from elsewhere.
        """
        self.model, self.estimate, self.motion, self.marks = model, estimate, motion, marks
        self.present = active if held is None else active | held
        wanted = (estimate.kind != CLUTTER) & active[paths.snapshot]
        seen = np.bincount(estimate.parts[wanted].ravel() + 1, minlength=len(estimate.map) + 1) > 0
        if held is not None:
            wanted |= held[paths.snapshot] & np.r_[seen[1:], False][estimate.parts].any(1)
        self.rows = rows = np.flatnonzero(wanted)
        own = paths.take(rows)
        self.paths = replace(own, slot=model.slot(own.link))
        self.kind, self.parts = estimate.kind[rows], estimate.parts[rows]
        doppler = motion is not None and motion.doppler
        glint = estimate.glint[rows] * estimate.repeats[rows, None] ** 0.5
        self.covariance = covariances(self.paths, model.noise) + glint[:, None] * glint[..., None]
        self.used = counted(self.paths.known, self.kind, rate=doppler)
        self._corrected = np.zeros(len(estimate.shared)), self.paths
        self.mixer: Mixer = []
        self.robust = True
        free = np.r_[model.free(len(model.used)), np.zeros(RATES, bool)]
        if motion is not None:
            free[VELOCITY], free[DRIFT] = free[POSITION], model.clock == "drift" or doppler
        states = active[:, None] & free
        if model.clock == "unknown":  # only the links that were heard have a bias
            heard = np.zeros((len(active), len(model.used)), bool)
            heard[own.snapshot, own.link] = True
            states[:, BIAS:-RATES] &= heard
        self._number(states, seen[1:] if free_parts is None else seen[1:] & free_parts)

    def _number(self, states: BoolArray, parts: BoolArray) -> None:
        """Number the variables in the order in which they are last needed."""
        estimate, snapshot = self.estimate, self.paths.snapshot
        last, own = np.zeros(len(parts) + 1), np.zeros((len(parts), states.shape[1]), bool)
        np.maximum.at(last, self.parts.ravel(), snapshot.repeat(self.parts.shape[1]))
        own[:, :3] = parts[:, None] & (estimate.map.width > 0)
        order = np.argsort(np.r_[last[:-1], np.arange(len(states))], kind="stable")
        wanted = np.vstack([own, states])[order]
        index, sizes = np.empty(wanted.shape, np.int64), wanted.sum(1)
        index[order] = np.where(wanted, np.cumsum(wanted).reshape(wanted.shape) - 1, -1)
        self.part_index, self.state_index = index[: len(parts), :3], index[len(parts) :]
        self.groups, self.count = (np.cumsum(sizes) - sizes)[sizes > 0], int(sizes.sum())
        self.columns = columns = np.full((len(snapshot), COLUMNS), -1)
        columns[:, BY_STATE : BY_STATE + BIAS] = self.state_index[snapshot, :BIAS]
        columns[:, BY_STATE + BIAS] = self.state_index[snapshot, BIAS + self.paths.slot]
        by_part = np.vstack([self.part_index, [-1] * 3])[self.parts]
        columns[:, BY_PARTS:BY_RATES] = by_part.reshape(-1, BY_RATES - BY_PARTS)
        if self.used[:, RATE].any():
            columns[:, BY_RATES:BY_STATION] = self.state_index[snapshot, -RATES:]
        distance = np.linalg.norm(estimate.state[snapshot, POSITION] - self.paths.origin, axis=1)
        self.range = max(float(np.median(distance)), 1.0) if len(distance) else 1.0
        self.unit = np.full(self.count + 1, self.range)
        self.unit[self.state_index[:, HEADING]] = 1
        self.unit[self.state_index[:, -RATES:]] /= self.motion.step if self.motion else 1
        self.unit[self.part_index] = estimate.map.width / np.where(estimate.map.firm, LEAN, 1)
        self.unit[-1] = 1

    def optimize(
        self,
        iterations: int = ITERATIONS,
        others: Likelihood | None = None,
        open_: BoolArray | None = None,
    ) -> None:
        """Iterate, and enter the covariances.

        Args:
            iterations: At most.
            others: What the rest of the campaign says of the shared unknowns; None holds them.
            open_: The shared unknowns that `likelihood` and `sensitivity` are wanted for.
        """
        estimate, size = self.estimate, len(self.estimate.shared)
        self.likelihood, self.sensitivity = Likelihood.flat(size), np.zeros((self.count + 1, size))
        border = np.flatnonzero([] if open_ is None else open_)
        self._place_border(border)
        if others is not None and not len(border):
            self.told, self.shared = others, average(others, self.model)
        factors, ridge = None, (VAGUE * self.unit[:-1]) ** -2.0
        snapshots = max((self.state_index[:, 0] >= 0).sum(), 1)
        for _ in range(iterations):
            surveyed, guessed = list(self._firm_factors()), list(self._other_factors())
            told = self._linearize(len(border) > 0)
            jacobians, columns = zip(*told, *surveyed, *guessed, strict=True)
            factors = factors or FrontalCholesky(columns, self.groups, self.count, len(border) + 1)
            factors.factorize(jacobians, ridge)
            solved, change = factors.solve(), np.zeros(size)
            fall = sum(np.vdot(each[..., RESIDUAL], each[..., RESIDUAL]) for each in jacobians)
            fall -= factors.reduced[-1, -1]
            if len(border):
                # Only paths and walls tell of the shared unknowns. The ridge and the motion would
                # seem to tell a turn of the whole world, since it turns their residuals.
                share = self.calibrated_share
                both = share * (factors.reduced - solved.T * ridge @ solved)
                follows = np.vstack([solved, -np.eye(len(border) + 2, len(border) + 1)])
                for weight, own in ((-share, guessed), (1 - share, surveyed)):
                    for each, at in own if weight else ():
                        left = (each @ follows[at]).reshape(-1, len(border) + 1)
                        both += weight * left.T @ left
                by_step = Likelihood.flat(size)
                by_step.information[np.ix_(border, border)] = both[:-1, :-1]
                by_step.pull[border], self.sensitivity[:-1, border] = both[:-1, -1], -solved[:, :-1]
                self.likelihood = by_step.from_zero(estimate.shared)
                if others is not None:
                    self.told = self.likelihood + others
                    self.shared = average(self.told, self.model)
                    change = self.shared.mean - estimate.shared
                    estimate.shared = estimate.shared + change
                    fall += abs(change @ by_step.information @ change)
            self._move(solved @ np.r_[-change[border], 1])
            if fall < CONVERGED * snapshots:
                break
        assert factors is not None
        self.factors = factors
        states, parts = self.state_index[:, 0] >= 0, (self.part_index >= 0).any(1)
        if self.count:
            estimate.covariance[states], estimate.map.covariance[parts] = factors.marginals(
                self.state_index[states], self.part_index[parts]
            )

    @property
    def calibrated_share(self) -> float:
        """How much its paths count for the shared unknowns.

        What tells a phase ramp from a turn is so slight that the lasting error of one unresolved
        track can fake it. So after a calibration each track counts as a few sightings.
        """
        if not (np.any(self.model.lasting_std) and len(self.rows)):
            return 1.0
        sightings = np.minimum(np.unique(self.paths.track, return_counts=True)[1], JUDGES).sum()
        return min(sightings / self.estimate.weight[self.rows].sum(), 1.0)

    def residuals(self) -> FloatArray:
        """The paths' whitened residuals, (row, 6)."""
        residual = self.linearized()[..., RESIDUAL].copy()
        for rows, white in self.mixer:
            mixed = dot(white, residual[rows].reshape(len(rows), 1, -1))
            residual[rows] = mixed.reshape(*rows.shape, MEASUREMENTS)
        return residual

    def evidence(self) -> float:
        """Laplace's log evidence, but for what all clocks share. Its paths' part is `loss`."""
        residual, parts = self.residuals(), self.estimate.map
        loss = robust_loss((residual[:, :RATE] ** 2).sum(1), self.used[:, :RATE].sum(1))
        loss += robust_loss(residual[:, RATE] ** 2, 1)
        curved, found = self.curvatures()
        loss[curved] += robust_loss(found[:, 0] ** 2, 1)
        self.loss = float(loss @ self.estimate.weight[self.rows])
        total = -self.loss - self.factors.log_determinant / 2
        total -= (self._priors(parts.role >= 0)[0][..., RESIDUAL] ** 2).sum() / 2
        vague = self.state_index[:, [*range(BIAS, self.state_index.shape[1] - RATES), DRIFT]]
        if self.motion is not None:
            total += self.motion.log_density(self.estimate.state, self.state_index, self.present)
            if self.model.clock == "drift":
                vague = vague[vague[:, 0] >= 0][:1]
        total += self.shared.evidence - self.told.at(self.estimate.shared)
        return float(total - np.log(VAGUE * self.unit[vague[vague >= 0]]).sum())

    @property
    def corrected(self) -> Observations:
        """Its paths, with the present estimate of the shared unknowns put right."""
        shared = self.estimate.shared
        if (self._corrected[0] != shared).any():
            self._corrected = shared.copy(), self.paths.corrected(shared)
        return self._corrected[1]

    def linearized(self, *, shared: bool = False, white: bool = True) -> FloatArray:
        """The paths' columns at the present estimate, without their weights."""
        columns = COLUMNS if shared or self.used[:, RATE].any() else BY_RATES
        explained = np.arange(len(self.rows)), self.kind, self.parts
        state, geometry = self.estimate.state[self.paths.snapshot], self.estimate.map.geometry()
        found = linearize(self.corrected, *explained, state, geometry, columns)[0]
        if white:
            whiten(found, self.covariance, self.used)
        return found

    def curvatures(self) -> tuple[IntArray, FloatArray]:
        """The rows off planes whose curvature is measured; whitened residuals, and slopes by bias.

        Such a curvature is one over the path's length without the clock's bias.
        """
        paths, estimate = self.paths, self.estimate
        measured = np.isfinite(paths.curvature[:, 1]) & paths.known[:, LENGTH]
        rows = np.flatnonzero(measured & (self.kind == REFLECTIONS))
        bias = estimate.state[paths.snapshot[rows], BIAS + paths.slot[rows]]
        bias += by_station(estimate.shared)[paths.link[rows], OFFSET]
        (value, std), length = paths.curvature[rows].T, paths.value[rows, LENGTH] - bias
        slope = np.maximum(length, SHORTEST_LEG) ** -2.0
        variance = std**2 + slope**2 * paths.covariance[rows, LENGTH, LENGTH]
        return rows, np.c_[value - slope**0.5, slope] / np.sqrt(variance)[:, None]

    def _curvature_factors(self) -> list[Factors]:
        rows, found = self.curvatures()
        found *= np.sqrt(
            robust_weight(found[:, 0] ** 2, 1) * self.estimate.weight[self.rows[rows]]
        )[:, None]
        columns = self.columns[rows][:, [RESIDUAL, BY_STATE + BIAS, BY_STATION + OFFSET]]
        return [(found[:, None, [0, 1, 1]], columns)] if len(rows) else []

    def _place_border(self, border: IntArray) -> None:
        """After the variables come the shared unknowns that are wanted, and then the residual."""
        place = np.full(len(self.estimate.shared), -1)
        place[border] = self.count + np.arange(len(border))
        own = PER_STATION * self.paths.link[:, None] + np.arange(PER_STATION)
        self.columns[:, BY_STATION:BY_MOBILE] = place[own]
        self.columns[:, BY_MOBILE:] = place[-PER_MOBILE:]
        self.columns[:, RESIDUAL] = self.last = self.count + len(border)

    def _move(self, step: FloatArray) -> None:
        """Take a step, shortened for each state and part that would go too far."""
        step = np.r_[np.nan_to_num(step), 0]
        for values, index in (
            (self.estimate.state, self.state_index),
            (self.estimate.map.value, self.part_index),
        ):
            size = abs(step / self.unit)[index[:, :BIAS]].max(1, keepdims=True)
            values += step[index] / np.maximum(size / LONGEST_STEP, 1)

    def _linearize(self, shared: bool) -> list[Factors]:
        """The weighted factors of the paths."""
        found = self.linearized(shared=shared)
        columns, squares = self.columns[:, : found.shape[2]], found[..., RESIDUAL] ** 2
        if self.robust:
            # The Doppler shift, given the rest, fails by itself: where the reflector moves.
            misfit, freedom = squares[:, :RATE].sum(1), self.used[:, :RATE].sum(1)
            weight = np.repeat(robust_weight(misfit, freedom)[:, None], MEASUREMENTS, axis=1)
            weight[:, RATE] = robust_weight(squares[:, RATE] + misfit / GATES[freedom], 1)
            found *= np.sqrt(weight * self.estimate.weight[self.rows, None])[..., None]
        elif not self.paths.known[:, LENGTH].any():  # echoes merge into a bare bearing: Student's
            weight = (TAIL + self.used.sum(1)) / (TAIL + squares.sum(1))
            found *= np.sqrt(np.minimum(weight, 1))[:, None, None]
        factors = [_mixed(found[rows], columns[rows], white) for rows, white in self.mixer]
        return (factors or [(found, columns)]) + self._curvature_factors()

    def _priors(self, chosen: BoolArray) -> Factors:
        """The firm priors of some parts."""
        parts = self.estimate.map
        firm = parts.firm & (self.part_index >= 0) & chosen[:, None]
        sure = (parts.role == PLANE) | self.paths.known[:, MOBILE_END].any()
        width = parts.width * np.where(sure, 1, IMAGE_SLACK)[:, None]
        prior = np.c_[-parts.value[firm], np.ones(firm.sum())] / width[firm][:, None]
        return prior[:, None], np.c_[np.full(firm.sum(), self.last), self.part_index[firm]]

    def _firm_factors(self) -> Iterator[Factors]:
        """What is known of the map in the world frame, which no calibration weakens."""
        yield self._priors(self.estimate.map.role == PLANE)

    def _other_factors(self) -> Iterator[Factors]:
        # An image was proposed upright in the present frame, and would only confirm that.
        yield self._priors(self.estimate.map.role != PLANE)
        if self.motion is not None:
            found, at = self.motion.linearize(self.estimate.state, self.state_index, self.present)
            yield found, np.c_[np.full(len(at), self.last), at]
        if (marks := self.marks) is not None:
            at = self.state_index[marks.snapshot, POSITION]
            gap = marks.position - self.estimate.state[marks.snapshot, POSITION]
            white = whitener(marks.covariance, at >= 0)
            found = np.concatenate([white @ gap[..., None], white], axis=2)
            yield found, np.c_[np.full(len(at), self.last), at]


def _mixed(found: FloatArray, columns: IntArray, white: FloatArray) -> Factors:
    """One factor for each group of paths (group, path, 6, n), whitened together."""
    groups, size = found.shape[:2]
    needed = (columns >= 0).any((0, 1))
    found, columns = found[..., needed], columns[..., needed]
    parts = white.reshape(groups, -1, size, MEASUREMENTS).swapaxes(1, 2) @ found
    common = (columns == columns[:, :1]).all((0, 1))
    own = parts[..., ~common].swapaxes(1, 2).reshape(groups, white.shape[1], -1)
    return (
        np.concatenate([parts.sum(1)[..., common], own], axis=2),
        np.c_[columns[:, 0, common], columns[..., ~common].reshape(groups, -1)],
    )
