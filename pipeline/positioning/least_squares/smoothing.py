"""Smoothing of finished fixes, for the paper's localizer."""

import numpy as np

from ...dtypes import BoolArray, FloatArray
from ..model import BIAS, POSITION, RATES, VELOCITY
from ..results import Smoothed
from ..slam.cholesky import FrontalCholesky
from ..slam.motion import Motion, RandomWalk, drive_density, information_of, intervals, timed_span

MEDIAN_CHI_SQUARE = 0.455  # with one degree of freedom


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
    motion = Motion(interval=walk.interval, density=drive_density(walk), doppler=False)
    result.position[span], result.velocity[span], _ = walk.smooth(motion.density)
    if stated.any():
        count = len(information)
        index = np.full((count, BIAS + 1 + RATES), -1)
        index[:, POSITION], index[:, VELOCITY] = (
            np.arange(6 * count).reshape(count, 2, 3).swapaxes(0, 1)
        )
        both, columns = motion.linearize(np.zeros(index.shape), index, np.ones(count, bool))
        strength, axes = np.linalg.eigh(information)
        factors = FrontalCholesky([columns, index[:, POSITION]], index[:, 0], 6 * count, 0)
        factors.factorize(
            [both[..., 1:], abs(strength[..., None]) ** 0.5 * axes.mT], np.zeros(6 * count)
        )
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
