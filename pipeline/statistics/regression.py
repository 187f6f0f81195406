"""Linear fits whose confidence intervals allow for neighbouring snapshots being alike.

The residuals of two snapshots a distance d apart are taken to have the correlation
exp(-d / decorrelation distance) (Gudmundson 1991). All sums over pairs of snapshots are taken
over a sample of pairs, so that the cost does not grow with the square of their number.
"""

from dataclasses import dataclass
from functools import cached_property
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


class Estimate(NamedTuple):
    """A value with its confidence interval."""

    value: float
    low: float = np.nan
    high: float = np.nan


@dataclass(frozen=True, eq=False)
class Pairs:
    """A sample of the ordered pairs of different snapshots, in which neighbours are favoured.

    Attributes:
        first: One snapshot of each pair.
        second: The other.
        weight: How many pairs each stands for.
        distance: Between the two; infinite if they are of different links.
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
        return cls(first, second, weight[inside], distance)

    @cached_property
    def bins(self) -> IntArray:
        """Each pair's class of distance. They are equally full."""
        count = len(self.distance)
        return self.distance.argsort(kind="stable").argsort() * min(BINS, count) // count

    def mean_by_bin(self, values: FloatArray) -> FloatArray:
        """Of a value for each pair."""
        return np.bincount(self.bins, values) / np.bincount(self.bins)

    def alike(self, decorrelation: float) -> FloatArray:
        """Each pair's correlation times its weight."""
        return self.weight * np.exp(-self.distance / decorrelation)


@dataclass(frozen=True, eq=False)
class Fit:
    """The outcome of `fit_linear`.

    Attributes:
        coefficients: One for each column of the design.
        deviation: Of the residuals.
        decorrelation: The distance at which their correlation is 1/e. Its value is NaN if the
            snapshots lie too far apart, or the route is too short, to show it.
        scale: The distance that the intervals rest on in any case.
        count: Of the snapshots.
    """

    coefficients: list[Estimate]
    deviation: Estimate
    decorrelation: Estimate
    scale: float
    count: int


@np.errstate(all="ignore")
def fit_linear(
    design: FloatArray, values: FloatArray, pairs: Pairs, censored: BoolArray | None = None
) -> Fit:
    """Fit `values` (snapshot,) as `design` (snapshot, column) times coefficients, plus noise.

    Args:
        censored: Where the true value is only known to lie above the given one.
    """
    count, columns = design.shape
    estimate, covariance, scores = _tobit(design, values, censored)
    basis, triangle = np.linalg.qr(design)
    variogram = pairs.mean_by_bin((scores[pairs.first] - scores[pairs.second]) ** 2 / 2)
    distances = pairs.mean_by_bin(pairs.distance)
    extent = pairs.distance[np.isfinite(pairs.distance)].max(initial=0) or 1.0
    # The fit absorbs the slow part of the residuals. So their true variance, which the variogram
    # tends to, and their correlation are found in turn.
    left = 1.0
    for _ in range(4):
        correlation = 1 - variogram * left / np.mean(scores**2)
        scale, seen = _crossing(distances, correlation, extent)
        # Fast fading hides a slow trend from that distance, but not from the classes beyond it.
        lasting = (correlation * np.cumprod((correlation > 0) & np.isfinite(distances)))[pairs.bins]
        alike = np.maximum(pairs.alike(scale), pairs.weight * lasting)
        overlap = (basis[pairs.first].T * alike) @ basis[pairs.second]
        inflation, axes = np.linalg.eigh(np.eye(columns) + (overlap + overlap.T) / 2)
        inflation = inflation.clip(1)
        before, left = left, max(1 - inflation.sum() / count, 1 / 4)
        if before - left < 0.02:
            break
    weights = np.linalg.solve(triangle, axes) ** 2
    errors = np.sqrt(covariance.diagonal()[:-1] * (weights @ inflation) / weights.sum(1) / left)
    independent = count / inflation.max()
    # Student's factor has half of their degrees of freedom, since the scale is fitted too.
    student = stdtrit(max(independent / 2, LEAST_FREEDOM), (1 + CONFIDENCE) / 2)
    fitted = zip(estimate[:-1], errors * student, strict=True)
    coefficients = [Estimate(value, value - margin, value + margin) for value, margin in fitted]
    freedom = left * estimate[-1] ** 2 / (2 * covariance[-1, -1])
    freedom = max(freedom / (1 + np.sum(alike**2 / pairs.weight) / count), LEAST_FREEDOM)
    low, high = np.sqrt(freedom / left / chdtri(freedom, 0.5 + np.r_[-0.5, 0.5] * CONFIDENCE))
    deviation = Estimate(*estimate[-1] * np.r_[1, min(low, 1), high])
    # Bartlett's variance of a sample correlation at 1/e, and that of a class, on the log distance.
    factor = np.exp(student * np.sqrt(2.2 / independent + 6 * BINS / len(pairs.first)))
    longest = scale * factor if scale * factor < extent else np.inf
    decorrelation = Estimate(scale if seen else np.nan, scale / factor, longest)
    return Fit(coefficients, deviation, decorrelation, scale, count)


@np.errstate(all="ignore")
def cross_correlation(
    first: FloatArray, second: FloatArray, scales: FloatArray, pairs: Pairs
) -> Estimate:
    """Of two residuals with these two `Fit.scale`: Fisher's interval, on Bartlett's sample size."""
    value = np.corrcoef(first, second)[0, 1]
    independent = len(first) / (1 + pairs.alike(1 / np.sum(1 / scales)).sum() / len(first))
    margin = stdtrit(max(independent, 1), (1 + CONFIDENCE) / 2) / np.sqrt(max(independent - 3, 0))
    return Estimate(value, *np.tanh(np.arctanh(value) + np.array([-margin, margin])))


def _tobit(
    design: FloatArray, values: FloatArray, censored: BoolArray | None
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Coefficients and then the deviation, by maximum likelihood for independent snapshots.

    Newton's method runs on the coefficients over the deviation and its inverse (Olsen 1978).

    Returns:
        The estimate, its covariance, and each snapshot's expected residual over the deviation.
    """
    lost = np.zeros(len(values), bool) if censored is None else censored
    start = np.linalg.lstsq(design, values)[0]
    unit = np.std(values - design @ start) or 1.0  # the residuals are fitted, in their own scale
    rows, heard = np.c_[-design, (values - design @ start) / unit], np.count_nonzero(~lost)
    state = np.r_[0 * start, 1.0]
    for _ in range(NEWTON_STEPS if lost.any() else 1):
        scores, curvature = rows @ state, np.ones(len(values))
        mills = np.exp(-(scores[lost] ** 2) / 2 - log_ndtr(-scores[lost])) / np.sqrt(2 * np.pi)
        curvature[lost], scores[lost] = mills * (mills - scores[lost]), mills
        gradient, information = -rows.T @ scores, rows.T * curvature @ rows
        gradient[-1] += heard / state[-1]
        information[-1, -1] += heard / state[-1] ** 2
        step = np.linalg.solve(information, gradient)
        state += step / max(1, -2 * step[-1] / state[-1])  # the deviation stays positive
    relative = np.r_[state[:-1], 1] / state[-1]
    jacobian = unit / state[-1] * np.c_[np.eye(len(state))[:, :-1], -relative]
    covariance = jacobian @ np.linalg.solve(information, jacobian.T)
    return np.r_[start, 0] + unit * relative, covariance, scores


def _crossing(distances: FloatArray, correlation: FloatArray, extent: float) -> tuple[float, bool]:
    """The distance at which the classes' `correlation` is 1/e, and whether they show that."""
    excess = (correlation - 1 / np.e)[np.isfinite(distances)]
    below = np.r_[0, excess.cumsum()].argmax()  # the best split into classes above and below
    if below == len(excess):
        return extent, False
    if distances[below] <= 1.1 * distances[0]:  # the exponential through the nearest neighbours
        scale = -distances[0] / np.log(correlation[0].clip(1e-9, 1 / np.e))
        return max(scale, 1e-9 * extent), False
    around = [below, below - 1]
    return max(float(np.interp(0, excess[around], distances[around])), 1e-9 * extent), True
