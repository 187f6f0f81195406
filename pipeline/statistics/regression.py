"""Linear fits whose confidence intervals allow for neighbouring snapshots being alike.

The residuals of two snapshots a distance d apart are taken to have the correlation
exp(-d / decorrelation distance) (Gudmundson 1991). All sums over pairs of snapshots are taken
over a sample of pairs, so that the cost does not grow with the square of their number. Many series
are fitted at once, each with NaN where it is not known.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, log_ndtr, stdtrit

from ..dtypes import BoolArray, FloatArray, IntArray

CONFIDENCE = 0.95
PAIRS, MOST_PAIRS = 12, 30_000  # for each snapshot, and in all: they stand for all pairs
BINS = 20  # of distance, in the variogram
NEWTON_STEPS = 8  # the censored likelihood is concave, and least squares start near its peak
LEAST_FREEDOM = 2.0  # degrees: with fewer, Student's intervals say nothing at all
FEWEST = 5  # snapshots for a fit
AROUND = np.array([0, -1, 1])  # a value, and the two ends of its interval


class Pairs(NamedTuple):
    """A sample of the ordered pairs of different snapshots, in which neighbours are favoured.

    Attributes:
        first: One snapshot of each pair.
        second: The other.
        weight: How many pairs each stands for.
        distance: Between the two, ascending; infinite if they are of different links.
    """

    first: IntArray
    second: IntArray
    weight: FloatArray
    distance: FloatArray

    @classmethod
    def of(cls, place: FloatArray, link: IntArray) -> "Pairs":
        """For snapshots at `place` (snapshot, axis), link by link in order of time."""
        count, step = len(place), np.arange(min(PAIRS * len(place), MOST_PAIRS))
        first, octave = step * count // len(step), step * (np.sqrt(5) - 1) / 2 % 1
        lag = (count**octave).astype(int)  # evenly in its logarithm
        weight = 2 * count / len(step) * np.log(count) / np.log1p(1 / lag)
        inside = first + lag < count
        first, second = first[inside], (first + lag)[inside]
        distance = np.linalg.norm(place[first] - place[second], axis=1).astype(float)
        distance[link[first] != link[second]] = np.inf
        order = distance.argsort(kind="stable")
        return cls(first[order], second[order], weight[inside][order], distance[order])


class Fit(NamedTuple):
    """Of one series. Each estimate is a value, and the low and the high end of its interval.

    Attributes:
        coefficients: One estimate for each column of the design.
        deviation: Of the residuals.
        decorrelation: The distance at which their correlation is 1/e. Its value is NaN if the
            snapshots lie too far apart, or the route is too short, to show it.
        scale: The distance that the intervals rest on in any case.
        snapshots: How many are known.
    """

    coefficients: FloatArray
    deviation: FloatArray
    decorrelation: FloatArray
    scale: float
    snapshots: int


@np.errstate(all="ignore")
def fit_linear(
    design: FloatArray, values: FloatArray, pairs: Pairs, censored: BoolArray | bool = False
) -> list[Fit]:
    """Fit `values` (series, snapshot) as `design` (snapshot, column) times coefficients.

    Args:
        censored: Where the true value is only known to lie above the given one.
    """
    known = np.isfinite(values)
    count, paired = known.sum(1), known[:, pairs.first] & known[:, pairs.second]
    estimate, covariance, scores = _tobit(design, values, known & censored)
    squares = (scores[:, pairs.first] - scores[:, pairs.second]) ** 2 / 2
    classes, (variogram, distances) = _class_means(paired, squares, pairs.distance)
    extent = np.where(paired & np.isfinite(pairs.distance), pairs.distance, 0).max(1)
    extent[extent == 0] = 1
    whitening = np.linalg.inv(np.linalg.cholesky(design.T * known[:, None] @ design))
    # The fit absorbs the slow part of the residuals. So their true variance, which the variogram
    # tends to, and their correlation are found in turn.
    left = np.ones(len(values))
    for _ in range(4):
        correlation = 1 - variogram * (left * count / np.vecdot(scores, scores))[:, None]
        scale, seen = _crossing(distances, correlation, extent)
        # Fast fading hides a slow trend from that distance, but not from the classes beyond it.
        lasting = correlation * np.cumprod((correlation > 0) & np.isfinite(distances), axis=1)
        alike = np.fmax(np.exp(-pairs.distance / scale[:, None]), lasting.take(classes)) * paired
        overlap = design[pairs.first].T * (alike * pairs.weight)[:, None] @ design[pairs.second]
        overlap = whitening @ (overlap + overlap.mT) @ whitening.mT / 2
        inflation, axes = np.linalg.eigh(overlap)
        inflation = 1 + inflation.clip(0)
        before, left = left, np.maximum(1 - inflation.sum(1) / count, 1 / 4)
        if (before - left < 0.02).all():
            break
    weights = (whitening.mT @ axes) ** 2
    widening = np.vecdot(weights, inflation[:, None]) / weights.sum(2) / left[:, None]
    independent = count / inflation.max(1)
    # Student's factor has half of their degrees of freedom, since the scale is fitted too.
    student = stdtrit(np.maximum(independent / 2, LEAST_FREEDOM), (1 + CONFIDENCE) / 2)
    margin = student[:, None] * np.sqrt(covariance.diagonal(0, 1, 2)[:, :-1] * widening)
    coefficients = estimate[:, :-1, None] + margin[..., None] * AROUND
    freedom = left * estimate[:, -1] ** 2 / (2 * covariance[:, -1, -1])
    freedom = np.maximum(freedom / (1 + alike**2 @ pairs.weight / count), LEAST_FREEDOM)
    low, high = np.sqrt(freedom / left / chdtri(freedom, 0.5 + AROUND[1:, None] * CONFIDENCE / 2))
    deviation = estimate[:, -1:] * np.c_[np.ones(len(low)), np.minimum(low, 1), high]
    # Bartlett's variance of a sample correlation at 1/e, and that of a class, on the log distance.
    factor = np.exp(student * np.sqrt(2.2 / independent + 6 * BINS / paired.sum(1)))
    longest = np.where(scale * factor < extent, scale * factor, np.inf)
    decorrelation = np.c_[np.where(seen, scale, np.nan), scale / factor, longest]
    return list(map(Fit, coefficients, deviation, decorrelation, scale, count))


@np.errstate(all="ignore")
def cross_correlations(values: FloatArray, scales: FloatArray, pairs: Pairs) -> FloatArray:
    """Estimates (series, 3) for residuals (series, 2, snapshot) with these `Fit.scale` (series, 2).

    The interval is Fisher's, on Bartlett's sample size.
    """
    known = np.isfinite(values.sum(1))
    centred = values - np.mean(values, 2, keepdims=True, where=known[:, None])
    first, second = np.where(known, centred.swapaxes(0, 1), 0)
    value = np.vecdot(first, second) / np.sqrt(np.vecdot(first, first) * np.vecdot(second, second))
    alike = np.exp(-np.outer((1 / scales).sum(1), pairs.distance))
    count, paired = known.sum(1), known[:, pairs.first] & known[:, pairs.second]
    independent = count / (1 + alike * paired @ pairs.weight / count)
    margin = stdtrit(independent.clip(1), (1 + CONFIDENCE) / 2) / np.sqrt((independent - 3).clip(0))
    return np.c_[value, np.tanh(np.arctanh(value)[:, None] + np.outer(margin, AROUND[1:]))]


def _tobit(
    design: FloatArray, values: FloatArray, lost: BoolArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Coefficients and then the deviation, by maximum likelihood for independent snapshots.

    Newton's method runs on the coefficients over the deviation and its inverse (Olsen 1978).

    Returns:
        The estimates, their covariances, and each snapshot's expected residual over the deviation.
    """
    known = np.isfinite(values)
    own, values = design.T * known[:, None], np.where(known, values, 0)
    start = np.linalg.solve(own @ design, own @ values[..., None]).mT
    residual, heard = values[:, None] - start @ own, (known & ~lost).sum(1)
    unit = np.sqrt(np.vecdot(residual, residual) / known.sum(1, keepdims=True))
    # The residuals are fitted in their own scale. Without any, the estimates are certain.
    rows = np.hstack([-own, np.nan_to_num(residual / unit[:, None])])
    state = np.c_[0 * start[:, 0], np.ones(len(values))]
    for _ in range(NEWTON_STEPS if lost.any() else 1):
        scores, curvature = (state[:, None] @ rows)[:, 0], np.ones(values.shape)
        mills = np.exp(-(scores[lost] ** 2) / 2 - log_ndtr(-scores[lost])) / np.sqrt(2 * np.pi)
        curvature[lost], scores[lost] = mills * (mills - scores[lost]), mills
        gradient, information = -rows @ scores[..., None], rows * curvature[:, None] @ rows.mT
        gradient[:, -1, 0] += heard / state[:, -1]
        information[:, -1, -1] += heard / state[:, -1] ** 2
        step = np.linalg.solve(information, gradient)[..., 0]
        state += step / np.maximum(1, -2 * step[:, -1:] / state[:, -1:])  # it stays positive
    relative = np.c_[state[:, :-1], np.ones(len(values))] / state[:, -1:]
    jacobian = np.tile(np.eye(state.shape[1]), (len(values), 1, 1))
    jacobian[..., -1] = -relative
    jacobian *= (unit / state[:, -1:])[:, None]
    covariance = jacobian @ np.linalg.solve(information, jacobian.mT)
    return np.c_[start[:, 0], 0 * unit] + unit * relative, covariance, scores


def _class_means(paired: BoolArray, *values: FloatArray) -> tuple[IntArray, FloatArray]:
    """Each series' equally full classes of distance, and the means (series, class) of `values`."""
    count = paired.sum(1, keepdims=True).clip(1)
    classes = (paired.cumsum(1) - 1).clip(0) * np.minimum(BINS, count) // count
    classes += BINS * np.arange(len(paired))[:, None]
    size, *sums = (
        np.bincount(classes.ravel(), np.where(paired, each, 0).ravel(), BINS * len(paired))
        for each in (np.ones(1), *values)
    )
    return classes, (sums / size).reshape(len(values), -1, BINS)


def _crossing(
    distances: FloatArray, correlation: FloatArray, extent: FloatArray
) -> tuple[FloatArray, BoolArray]:
    """The distance at which each series' `correlation` is 1/e, and whether its classes show it."""
    within = np.isfinite(distances)
    excess = np.where(within, correlation - 1 / np.e, 0)
    total = excess.cumsum(1)  # its peak is the best split into classes above and below
    below = (total.argmax(1) + 1) * (total.max(1) > 0)
    around = np.arange(len(below)), (below - np.array([[1], [0]])).clip(0, BINS - 1)
    (nearer, farther), (above, under) = distances[around], excess[around]
    crossed, at_once = below < within.sum(1), farther <= 1.1 * distances[:, 0]
    nearest = -distances[:, 0] / np.log(correlation[:, 0].clip(1e-9, 1 / np.e))  # an exponential
    scale = np.where(at_once, nearest, nearer + (farther - nearer) * above / (above - under))
    return np.where(crossed, np.fmax(scale, 1e-9 * extent), extent), crossed & ~at_once
