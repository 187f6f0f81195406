"""Positions against the truth; docs/evaluation.md defines each measure."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtr

from ..dtypes import FloatArray
from ..geometry import squared_distance

# These define the measures. No estimator knows of them.
LOCATABLE = 0.5  # m: the position bound under which a position is expected
FAR = 1.0  # m: an error beyond this misleads, unless the ellipsoid admits it
KEPT_SHARE = 0.95  # of the errors over their bound; the worst are judged by `misleading`

Scores = dict[str, float]


class Errors(NamedTuple):
    """Each position's error in m, and the confidence level whose region just holds it; or NaN."""

    length: FloatArray
    level: FloatArray


def position_errors(offset: FloatArray, covariance: FloatArray, axes: int = 3) -> Errors:
    """Of offsets (snapshot, 3). With two `axes`, the regions are horizontal ellipses."""
    kept = np.arange(3) < axes
    distance = squared_distance(offset * kept, covariance * np.outer(kept, kept))
    return Errors(np.linalg.norm(offset, axis=1), chdtr(axes, distance))


def position_scores(error: FloatArray, level: FloatArray) -> Scores:
    """The measures of `Errors`."""
    fixed = np.isfinite(error)
    return {
        "located": mean(fixed),
        "median_m": quantile(error),
        "p90_m": quantile(error, 0.9),
        "rmse_m": mean(error**2) ** 0.5,
        "within_m": quantile(np.where(fixed, error, np.inf), KEPT_SHARE, "lower"),
        "coverage": mean(level[np.isfinite(level)] < 0.95),
        "misleading": mean(((error > FAR) & ~(level < 0.999))[fixed]),
    }


def bound_scores(error: FloatArray, bound: FloatArray) -> Scores:
    """The measures of errors against their bounds, both in m, (snapshot,)."""
    fixed, expected = np.isfinite(error), bound < LOCATABLE
    ratio = np.sort(error[fixed & expected] / bound[fixed & expected])
    return {
        "fix_rate": mean(fixed[expected]),
        "over_bound": mean(ratio[: int(np.ceil(KEPT_SHARE * len(ratio)))] ** 2) ** 0.5,
        "median_bound_m": quantile(bound),
    }


def mean(values: FloatArray) -> float:
    """Of those that are not NaN; NaN if there are none."""
    return float(known.mean()) if (known := values[~np.isnan(values)]).size else np.nan


def quantile(values: FloatArray, share: float = 0.5, method: Any = "linear") -> float:
    """Likewise; by default the median."""
    known = values[~np.isnan(values)]
    return float(np.quantile(known, share, method=method)) if known.size else np.nan
