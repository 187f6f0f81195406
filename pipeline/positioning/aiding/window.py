"""Solve a window again with what the lab knows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...dtypes import BoolArray, FloatArray
from ...errors import InputError
from ...links import Aids
from ...settings import LocalizationSettings, PlanWall
from ..model import POSITION, VELOCITY
from ..nuisance import open_unknowns
from ..observations import recorded_heading
from ..slam.graph import ITERATIONS
from ..slam.state import Slam
from ..stretches import Stretch
from .factors import AidedGraph, Equations
from .odometry import SHARP, Odometer, fit_odometer
from .survey import match_marks, match_walls

SWERVE = 0.25  # of the speed in a step: so loose a motion model leaves the way to the odometer


@dataclass(frozen=True, eq=False)
class Plan:
    """The walls as `match_walls` takes them, and the number of windows that share them."""

    walls: FloatArray
    windows: int = 1

    @classmethod
    def of(cls, settings: LocalizationSettings) -> "Plan":
        """That of the settings, which may have no walls."""
        if not isinstance(walls := settings.floor_plan, tuple):
            raise InputError(f"floor_plan is {walls}: give what read_floor_plan makes of that file")
        rows = [wall._replace(std=wall.std or settings.floor_plan_std) for wall in walls]
        return cls(np.array(rows, float).reshape(-1, len(PlanWall._fields)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Aided:
    """What became of the lab's knowledge in one window.

    Attributes:
        walls: Those of the plan that were used.
        wrong_walls: Those that the campaign contradicts.
        marks: The times of the marks that were used, s.
        scale: The odometer's, as is `misfit`; NaN if it could not be fitted.
    """

    walls: tuple[int, ...] = ()
    wrong_walls: tuple[int, ...] = ()
    marks: tuple[float, ...] = ()
    scale: float = np.nan
    misfit: float = np.nan


def solve_aided(slam: Slam, stretch: Stretch, plan: Plan) -> Aided:
    """Add the odometry to a finished solution, and then the walls and marks that agree with it."""
    aids, heading = merged_aids(stretch)
    estimate, active = slam.estimate, slam.graph.present.copy()
    odometry, found = None, Aided()

    def solve(surveyed: Equations | None) -> None:
        given: dict[str, Any] = {"odometry": odometry, "surveyed": surveyed}
        given |= {"motion": slam.graph.motion, "marks": slam.graph.marks}
        slam.graph = AidedGraph(slam.paths, slam.model, estimate, active, **given)
        slam.graph.optimize(ITERATIONS, slam.others, open_unknowns(slam.model))
        slam.determined = slam.determined | (odometry is not None)
        slam.determined[surveyed.snapshot if surveyed else []] = True
        prior_std = slam.graph.shared.prior_std
        slam.model = replace(slam.model, prior_std=prior_std, shared=estimate.shared)

    if slam.motion and (odometer := fit_odometer(aids, heading, stretch.time, estimate, active)):
        found = Aided(scale=odometer.scale, misfit=odometer.misfit)
        if odometer.misfit < SHARP:
            _reckon(slam, odometer, active)
            for robust in (False, True):  # first it must overrule a leap of the track in shadow
                odometry = replace(odometer.equations.among(active), robust=robust)
                solve(None)
    if not len(plan.walls) and aids.mark_x is None:
        return found
    graph = slam.graph
    prior = graph.shared.covariance + np.eye(len(estimate.shared)) * slam.model.lasting_std**2
    surveyed, marked = match_marks(graph, prior, aids)
    used, wrong = match_walls(graph, prior, plan.walls, plan.windows)
    if surveyed or len(used):
        solve(surveyed)
    return replace(found, walls=(*used,), wrong_walls=(*wrong,), marks=(*stretch.time[marked],))


def merged_aids(stretch: Stretch) -> tuple[Aids, FloatArray]:
    """The aids and the recorded heading at each snapshot, from the first link that has them."""
    merged: dict[str, FloatArray] = {}
    for link, rows in zip(stretch.links, stretch.snapshots, strict=True):
        for name, own in (link.aids.columns | {"heading": recorded_heading(link)}).items():
            whole = merged.setdefault(name, np.full(len(stretch.time), np.nan))
            whole[rows] = np.where(np.isnan(whole[rows]), own, whole[rows])
    if "aid_mark_lag" in merged:  # stations with times of their own each bring the same mark
        when = np.round(stretch.time + merged["aid_mark_lag"], 4)
        at = np.flatnonzero(np.isfinite(when))
        merged["aid_mark_x"][np.delete(at, np.unique(when[at], return_index=True)[1])] = np.nan
    return Aids.from_columns(merged), merged["heading"]


def _reckon(slam: Slam, odometer: Odometer, active: BoolArray) -> None:
    """Start the snapshots that no path places where the odometer leads, and let them swerve."""
    state, motion, placed = slam.estimate.state, slam.graph.motion, slam.estimate.placed
    step = np.c_[odometer.step.real, odometer.step.imag, 0 * odometer.step.real]
    lost = np.flatnonzero(np.isfinite(odometer.step) & ~(placed[1:] & placed[:-1]))
    if motion is None or not len(lost):
        return
    state[lost, VELOCITY] = state[lost + 1, VELOCITY] = step[lost] / motion.interval[lost, None]
    for way, ends in ((1, np.c_[lost, lost + 1]), (-1, np.c_[lost + 1, lost][::-1])):
        for here, there in ends:
            if active[here] and not (placed if way > 0 else active)[there]:
                state[there, POSITION] = state[here, POSITION] + way * step[min(here, there)]
                active[there] = True
    density, swerve = motion.density.copy(), SWERVE * np.nanmax(abs(odometer.step)) / motion.step
    density[lost, :2] = np.maximum(density[lost, :2], swerve**2 / motion.step)
    slam.graph.motion = replace(motion, density=density)
