"""Mark the paths whose direction a manifold cannot vouch for, and widen their covariance."""

from collections.abc import Sequence

import numpy as np

from ...dtypes import BoolArray, ComplexArray, FloatArray, IntArray
from ...geometry import wrap
from ...numerics.small_matrices import row_energy
from ...paths.estimate import PathEstimate, PathFlag
from ...records import changed
from ...sounder.parameters import DELAY, FREQUENCIES
from ...sounder.pattern import PatternArray
from ...sounder.sounder import Sounder
from .array_errors.diagnosis import companions
from .delay_projection import Problem
from .detection.grating_lobes import Rivals, rivals_in, rivals_of
from .dictionary import UNIFORM_VARIANCE, Dictionary, dictionary_of
from .refinement.levenberg_marquardt import Fit
from .refinement.shapes import signatures

SECTOR = 0.1  # of an end's best power gain; the first sidelobe of a uniform array is at 0.05
RIVAL = 1e-3  # posterior probability from which a distant direction is a rival
DISTANT = 6.0  # deviations; the main peak holds next to nothing beyond
VAGUE = 0.1  # of the prior's variance: a direction this wide is not held by the data
CROWD = 3  # paths at one delay, from which they may be the pieces of one that has no pattern
SAME = 3.0  # deviations within which two paths share a parameter
DOMINANT = 0.9  # of the pieces' energy: one with more is a path, and the test for errors holds
OUTSIDE, ANGLE = np.uint8(PathFlag.OUTSIDE_SECTOR), np.uint8(PathFlag.AMBIGUOUS_ANGLE)


def fit_marks(
    problem: Problem, fit: Fit, covariance: FloatArray, noise: float
) -> tuple[IntArray, FloatArray]:
    """Each path's flags and `Forecast.doubts`. Those and unknown directions widen `covariance`."""
    dictionary, blocks = problem.dictionary, _own_blocks(covariance, len(fit.omega))
    plain, fresh, rivals = blocks.copy(), problem.fresh(fit.omega), rivals_of(problem, fit)
    flags = _marks(dictionary, fit.omega, fit.vectors, fit.energy, covariance, rivals)
    if np.count_nonzero(fresh) > 1:
        flags[_as_pieces(problem, fit, covariance, fresh)] |= ANGLE
    doubts = blocks - plain
    doubts[flags & ANGLE == 0] = 0
    if problem.forecast is not None and np.count_nonzero(problem.forecast.doubts):
        # A path that is followed stays on its lobe, which is as doubtful as it was.
        doubts[~fresh] = problem.forecast.doubts[problem.expected(fit.omega)[~fresh]]
        blocks[~fresh] += doubts[~fresh]
        flags[doubts.any((1, 2))] |= ANGLE
    for end in dictionary.ends:
        if isinstance(end.manifold, PatternArray) and end.manifold.partial:
            own = blocks[:, end.columns, end.columns]
            together = companions(problem, fit, noise)[2]
            edge = end.manifold.at_edge(fit.omega[:, end.columns], 3 * own.diagonal(0, 1, 2) ** 0.5)
            outside = (together @ edge) | (together.sum(1) >= CROWD)
            flags[outside] |= np.uint8(PathFlag.OUTSIDE_PATTERN)
            own[outside] += np.diag(1 / dictionary.prior[end.columns])
    return flags, doubts


def _as_pieces(problem: Problem, fit: Fit, covariance: FloatArray, fresh: BoolArray) -> BoolArray:
    """Widen the `fresh` paths that may be one path, behind ports whose phases are off; which.

    Such pieces share their delay and one end's direction, which real paths hardly ever do. At the
    other end each gets the spread of them all.
    """
    ends, own = problem.dictionary.ends, _own_blocks(covariance, len(fresh))
    variance, pieces = own.diagonal(0, 1, 2)[:, :FREQUENCIES], np.zeros(len(fresh), bool)
    step = wrap(fit.omega[:, :FREQUENCIES] - fit.omega[:, None, :FREQUENCIES])
    alike = step**2 * problem.dictionary.free[:FREQUENCIES] <= SAME**2 * (
        variance + variance[:, None]
    )
    if np.count_nonzero(together := alike[..., DELAY] & fresh & fresh[:, None]) == fresh.sum():
        return pieces
    for end, other in (ends, ends[::-1]):
        family = together & alike[..., other.columns].all(2)
        share = family * fit.energy / (family @ fit.energy + 1e-300)[:, None]
        enough = family.sum(1) >= (2 if other.manifold.observable.any() else CROWD)
        share *= (enough & (share.max(1) < DOMINANT))[:, None]
        spread = np.einsum("lm,lmi,lmj->lij", share, *[step[..., end.columns]] * 2)
        pieces |= (spread.diagonal(0, 1, 2) > SAME**2 * variance[:, end.columns]).any(1)
        own[:, end.columns, end.columns] += spread
    return pieces


def with_model_marks(estimate: PathEstimate, sounder: Sounder) -> PathEstimate:
    """The same marks for an estimator that leaves no residual: from the paths' own footprints."""
    dictionary, covariance = dictionary_of(sounder), estimate.covariance.copy()
    omega = np.nan_to_num(estimate.omega)
    omega = omega if estimate.doppler is None else np.c_[omega, estimate.doppler]
    vectors = [end.vectors(omega) for end in dictionary.ends]
    pairs = signatures(dictionary, omega, vectors, estimate.gain.ravel())
    energy = row_energy(pairs)
    rivals = list(rivals_in(dictionary, np.arange(len(omega)), omega, pairs, energy))
    flags = _marks(dictionary, omega, vectors, energy, covariance, rivals)
    return changed(estimate, flags=flags, covariance=covariance)


def _own_blocks(covariance: FloatArray, count: int) -> FloatArray:
    """A view of each path's own covariance."""
    return np.einsum("lilj->lij", covariance.reshape((count, len(covariance) // count) * 2))


def _marks(
    dictionary: Dictionary,
    omega: FloatArray,
    vectors: Sequence[ComplexArray],
    energy: FloatArray,
    covariance: FloatArray,
    ends: list[Rivals],
) -> IntArray:
    """The flags; `covariance` is widened in place."""
    count, size = omega.shape
    variance = covariance.diagonal().reshape(count, -1)[:, :size] * dictionary.free
    flags = ANGLE * (variance[:, :DELAY].max(1) > VAGUE * UNIFORM_VARIANCE)
    for end, own in zip(dictionary.ends, vectors, strict=False):
        flags[row_energy(own[:count]) < SECTOR * end.grid.loudest] |= OUTSIDE
        if (aliased := end.manifold.aliased(omega[:, end.columns])) is not None:
            flags[aliased] |= ANGLE
    for rivals in ends:
        end, path, step, own = rivals.end, rivals.path, rivals.step, _own_blocks(covariance, count)
        # The noise that a direction's variance stands for, with neighbours and hardware errors.
        blur = (variance[path, end.columns] * rivals.turning)[:, end.manifold.observable]
        odds = np.exp(np.minimum(rivals.log_odds(2 * energy[path] * blur.mean(1) + 1e-300), 0))
        odds = np.where((step**2 * dictionary.free > DISTANT**2 * variance[path]).any(1), odds, 0)
        total = np.bincount(path, odds, len(omega))
        doubtful = total / (1 + total) > RIVAL
        share = odds * (doubtful / (1 + total))[path]
        np.add.at(
            own[:, :size, :size], path, share[:, None, None] * step[:, :, None] * step[:, None]
        )
        flags[doubtful] |= ANGLE
    return flags
