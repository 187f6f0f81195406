"""The evidence for an interpretation, in which each track counts once.

A coincidence that lasts a hundred snapshots is still one coincidence. So a track is weighed by one
sighting; its other sightings can only confirm that it holds up, or throw it out.
"""

import numpy as np

from .kalman import absorb, innovate, position_std
from .kernels import Record, Whole, helper
from .path_constraints import PEAK, close_loop, evidence
from .records import FOLDS, STATE

MOVED = 12.0  # deviations that a direction must move before an even bounce count would have shown
SURVIVAL = 1.8  # log odds for holding up that long: about five in six other paths do not
DECISIVE = 3.0  # a track decides the position if the error is this many times larger without it
FOUNDERS = 2  # paths that it takes to place the receiver without the direct one
FEW_SIGHTINGS = 6  # a track seen less often than this on a drive counts for less


@helper
def weigh(
    rays: Record, witnesses: Record, prior: Record, span: Whole, work: Record, equations: Record
) -> tuple[float, float]:
    """Log evidence of an interpretation, and the odds that a decisive reading in it is wrong.

    Args:
        rays: The window's paths.
        witnesses: `TESTIMONY` of the tracks that were read.
        prior: Covariance of the state before any of them.
        span: Snapshots that the interpretation covers.
        work: A belief to work in.
        equations: Room to work in.
    """
    score = doubt = spread = 0.0
    count, founders = len(witnesses), 0
    for last in range(-1, count):  # first all in turn, then each after all the others
        for i in range(STATE):
            work.mean[i] = 0.0
            for j in range(STATE):
                work.covariance[i, j] = prior[i, j]
        for turn in range(count):
            witness = witnesses[(last + 1 + turn) % count]
            before = position_std(work.covariance)
            odds = _testify(rays[witness.ray], witness, work, equations)
            if rays[witness.ray].twin:  # it follows from its shorter twin, rightly read or not
                continue
            if equations.odds < rays[witness.ray].odds[witness.reading]:
                odds = min(odds, 0.0)  # a wall and then the ground give such a fit all the time
            if last < 0:
                weight = min(witness.accepted / min(span, FEW_SIGHTINGS), 1.0)
                # The first readings are what the others are tested on; a later one may be wrong.
                score += odds if founders < FOUNDERS and odds < 0 else weight * _softplus(odds)
                founders += 1 + (witness.reading < FOLDS)
            elif turn == count - 1 and before > DECISIVE * spread:
                doubt += np.exp(-odds)
        if last < 0:
            spread = position_std(work.covariance)
    return score, doubt


@helper
def ignorance(covariance: Record, free: Record, ray: Record, bias: float) -> None:
    """Write the covariance of a state so vague that no path alone proves anything."""
    width = min(ray.scatter, 1.0) * (ray.reach - bias)
    for i in range(STATE):
        for j in range(STATE):
            covariance[i, j] = 0.0
        covariance[i, i] = free[i] * (PEAK * (width if i < STATE - 1 else 2 * np.pi)) ** 2


@helper
def _testify(ray: Record, witness: Record, work: Record, equations: Record) -> float:
    """Log odds of one track's reading given the belief in `work`, which then takes it in."""
    close_loop(ray, witness.reading, witness.mean, equations)
    for i in range(equations.rows):
        equations.offset[i] = 0.0
        for j in range(i, equations.rows):
            for k in range(STATE):
                for m in range(STATE):
                    slip = equations.slope[i, k] * witness.covariance[k, m]
                    equations.noise[i, j] += slip * equations.slope[j, m]
    innovate(equations, work.mean, work.covariance)
    odds = evidence(ray, witness.reading, equations) - 0.5 * witness.misfit / witness.accepted
    absorb(equations, work.mean, work.covariance)
    return odds + (SURVIVAL if witness.turned > MOVED else 0.0)


@helper
def _softplus(odds: float) -> float:
    """log(1 + exp(odds)): the evidence of a reading that is either right or absent."""
    return max(odds, 0.0) + np.log1p(np.exp(-abs(odds)))
