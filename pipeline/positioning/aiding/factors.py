"""The graph with further factors, which are linear in the mobile's positions."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...dtypes import BoolArray, FloatArray, IntArray
from ..measurement_model import robust_weight
from ..model import POSITION
from ..slam.graph import Factors, Graph


@dataclass(frozen=True, eq=False, kw_only=True)
class Equations:
    """Whitened equations: `slope` times some positions, plus `own` times `value`, is `target`.

    Attributes:
        snapshot: Whose positions those are, (equation, position).
        slope: 1/m, (equation, position, 3).
        target: (equation,).
        own: (equation, unknown).
        value: Unknowns of their own, each with a standard normal prior. Solving changes them.
        robust: Whether their loss is heavy-tailed.
    """

    snapshot: IntArray
    slope: FloatArray
    target: FloatArray
    own: FloatArray
    value: FloatArray = field(default_factory=lambda: np.zeros(0))
    robust: bool = True

    def among(self, snapshots: BoolArray) -> "Equations":
        """Those that need no other snapshots."""
        kept = snapshots[self.snapshot].all(1)
        return replace(
            self, **{k: vars(self)[k][kept] for k in ("snapshot", "slope", "target", "own")}
        )

    def linearize(self, graph: Graph, own_index: IntArray) -> Factors:
        """The factors of a graph that has their snapshots."""
        count, state = len(self.target), graph.estimate.state[self.snapshot, POSITION]
        residual = self.target - (self.slope * state).sum((1, 2)) - self.own @ self.value
        found = np.c_[residual, self.slope.reshape(count, -1), self.own]
        found *= np.sqrt(robust_weight(residual**2 * self.robust, 1))[:, None]
        index = graph.state_index[self.snapshot, POSITION].reshape(count, -1)
        at = np.c_[np.full(count, graph.last), index, np.tile(own_index, (count, 1))]
        return found[:, None], at


class AidedGraph(Graph):
    """Marks are in the world frame, so they tell of the shared unknowns. Odometry does not."""

    def __init__(
        self, *args: Any, odometry: Equations | None, surveyed: Equations | None, **kwargs: Any
    ) -> None:
        self.odometry, self.surveyed = odometry, surveyed
        super().__init__(*args, **kwargs)

    def _number(self, states: BoolArray, parts: BoolArray) -> None:
        super()._number(states, parts)
        self.own_index = self.count + np.arange(len(self.odometry.value) if self.odometry else 0)
        self.groups, self.count = (
            np.r_[self.groups, self.own_index],
            self.count + len(self.own_index),
        )
        self.unit = np.r_[self.unit, np.ones(len(self.own_index))]

    def _firm_factors(self) -> Iterator[Factors]:
        yield from super()._firm_factors()
        if self.surveyed:
            yield self.surveyed.linearize(self, self.own_index[:0])

    def _other_factors(self) -> Iterator[Factors]:
        yield from super()._other_factors()
        if self.odometry:
            value, index = self.odometry.value, self.own_index
            yield self.odometry.linearize(self, index)
            yield np.c_[-value, 1 + 0 * value][:, None], np.c_[0 * index + self.last, index]

    def _move(self, step: FloatArray) -> None:
        super()._move(step)
        if self.odometry:
            self.odometry.value[:] += np.nan_to_num(step[self.own_index])
