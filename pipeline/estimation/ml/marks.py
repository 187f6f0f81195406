"""Mark the paths whose direction a manifold cannot vouch for, and widen their covariance."""

import numpy as np

from ...dtypes import FloatArray, IntArray
from ...geometry import wrap
from ...paths.estimate import PathFlag
from ...sounder.parameters import DELAY, FREQUENCIES
from ...sounder.pattern import PatternArray
from ..ambiguity import DISTANT, RIVAL
from .array_errors.diagnosis import companions
from .delay_projection import Problem
from .detection.grating_lobes import rivals_of
from .refinement.levenberg_marquardt import Fit

SECTOR = 0.05  # of an end's best power gain: the first sidelobe of a uniform array
VAGUE = 0.1  # of the prior's variance: a direction this wide is not held by the data
CROWD = 3  # paths at one delay, from which they may be the pieces of one that has no pattern


def manifold_marks(
    problem: Problem, fit: Fit, covariance: FloatArray, noise: float
) -> tuple[IntArray, FloatArray]:
    """Each path's flags, and the covariance with the rivals' share and the unknown directions."""
    dictionary, count = problem.dictionary, len(fit.omega)
    covariance, flags = covariance.copy(), np.zeros(count, np.uint8)
    nonlinear = dictionary.layout.nonlinear
    own = np.einsum("lilj->lij", covariance.reshape((count, dictionary.layout.size) * 2))
    own = own[:, :nonlinear, :nonlinear]  # still a view
    variance = own.diagonal(0, 1, 2).copy()
    # Neighbouring paths and hardware errors count as well as noise, by what they do to the delay.
    lone = dictionary.lone_hessian(problem.band)[DELAY]
    met = np.maximum(2 * variance[:, DELAY] * fit.energy * lone, noise)
    for rivals in rivals_of(dictionary, fit):
        end, step = rivals.end, rivals.omega - fit.omega
        step[:, :FREQUENCIES] = wrap(step[:, :FREQUENCIES])
        distant = (step**2 > DISTANT**2 * variance).any(1)
        share = distant / (1 + np.exp(-rivals.log_odds(met).clip(-700, 0)))
        own += (share * (share > RIVAL))[:, None, None] * step[:, :, None] * step[:, None]
        vague = (variance * dictionary.prior[:nonlinear] * dictionary.free)[:, end.columns] > VAGUE
        flags[(share > RIVAL) | vague.any(1)] |= np.uint8(PathFlag.AMBIGUOUS_ANGLE)
        coordinates = fit.omega[:, end.columns]
        weak = end.frames(coordinates)[1] < SECTOR * end.grid.gain.max()
        flags[weak] |= np.uint8(PathFlag.OUTSIDE_SECTOR)
        if isinstance(end.manifold, PatternArray) and end.manifold.partial:
            together = companions(problem, fit, noise)[2]
            edge = end.manifold.at_edge(coordinates, 3 * np.sqrt(variance[:, end.columns]))
            outside = (together @ edge) | (together.sum(1) >= CROWD)
            flags[outside] |= np.uint8(PathFlag.OUTSIDE_PATTERN)
            own[outside, end.columns, end.columns] += np.diag(1 / dictionary.prior[end.columns])
    return flags, covariance
