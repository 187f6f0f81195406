"""The smoothed trajectory: the graph of paths and landmarks, joined by the motion model."""

from dataclasses import replace

import numpy as np

from ...dtypes import BoolArray, FloatArray
from ..measurement_model import NONE
from ..model import BIAS, POSITION, RATES, VELOCITY
from ..observations import RATE
from ..results import Smoothed
from .cholesky import FrontalCholesky
from .floors import MEDIAN_CHI_SQUARE
from .graph import Graph
from .growth import ITERATIONS, Growth
from .motion import (
    Motion,
    RandomWalk,
    drive_density,
    fit_motion,
    information_of,
    intervals,
    timed_span,
)
from .resection import inherit


def solve_trajectory(growth: Growth, before: Graph) -> Graph | None:
    """Solve from the first placed snapshot to the last; None if they span no time or path."""
    estimate, paths, time = growth.estimate, growth.declared, growth.time
    seen = growth.placed & np.isin(np.arange(len(time)), before.paths.snapshot)
    if (span := timed_span(time, growth.placed)) is None or not seen[span].any():
        return None
    motion = fit_motion(
        time, span, estimate.state, before.covariance_given_map(), seen, growth.model
    )
    # Too few landmarks to place a snapshot still tell something of it.
    rows, source = inherit(paths, estimate, growth.placed)
    estimate.kind[rows], estimate.landmark[rows] = estimate.kind[source], estimate.landmark[source]
    motion = replace(motion, doppler=bool(paths.known[:, RATE].any()))
    graph = Graph(paths, growth.model, estimate, growth.placed, motion=motion, prior=growth.prior)
    graph.optimize(ITERATIONS, growth.others, everything=bool(growth.model.prior_std.any()))
    estimate.kind[rows] = NONE
    return graph


def smooth_fixes(time: FloatArray, position: FloatArray, covariance: FloatArray) -> Smoothed:
    """Join finished fixes by the motion model alone; without covariances, none result."""
    result, fixed = unsmoothed(position, covariance), np.isfinite(position.sum(1))
    span = timed_span(time, fixed)
    if span is None:
        return result
    stated = np.isfinite(covariance.sum((1, 2)))
    bend = np.diff(position[fixed], 2, axis=0)
    # A second difference has six times the variance.
    scatter = np.median(bend**2, axis=0) / (6 * MEDIAN_CHI_SQUARE) if len(bend) else np.zeros(3)
    information = information_of(
        np.where(stated[:, None, None], covariance, np.diag(scatter))[span], fixed[span]
    )
    walk = RandomWalk(intervals(time[span]), position[span], information)
    motion = Motion(first=0, interval=walk.interval, density=drive_density(walk), doppler=False)
    result.position[span], result.velocity[span], _ = walk.smooth(motion.density)
    if stated.any():
        count = len(information)
        index = np.full((count, BIAS + 1 + RATES), -1)
        index[:, POSITION], index[:, VELOCITY] = (
            np.arange(6 * count).reshape(count, 2, 3).swapaxes(0, 1)
        )
        slope, columns, _ = motion.linearize(np.zeros(index.shape), index)
        strength, axes = np.linalg.eigh(information)
        factors = FrontalCholesky([columns, index[:, POSITION]], index[:, 0], 6 * count, 0)
        factors.factorize([slope, abs(strength[..., None]) ** 0.5 * axes.mT], np.zeros(6 * count))
        result.covariance[span], result.velocity_covariance[span] = factors.marginals(
            index[:, POSITION], index[:, VELOCITY]
        )
    return result


def unsmoothed(position: FloatArray, covariance: FloatArray) -> Smoothed:
    """The fixes as they are, with no velocity: all that unrelated positions allow."""
    return Smoothed(
        position=position.copy(),
        covariance=covariance.copy(),
        velocity=np.full(position.shape, np.nan),
        velocity_covariance=np.full(covariance.shape, np.nan),
    )


def bridge(matrices: FloatArray, seen: BoolArray) -> FloatArray:
    """Matrices (snapshot, 3, 3), interpolated where they were not `seen`."""
    if not seen.any():
        return np.zeros(matrices.shape)
    index = np.arange(len(seen))
    columns = [np.interp(index, index[seen], entry) for entry in matrices[seen].reshape(-1, 9).T]
    return np.stack(columns, axis=1).reshape(-1, 3, 3)
