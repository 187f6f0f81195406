"""The loops of many small Gaussian fits at once, each to one state and up to three parts.

Their matrices have a row and a column for each of a path's first `BY_RATES` columns. An unknown
with a zero on the diagonal is held.
"""

import numpy as np

from ...dtypes import FloatArray, IntArray
from ...numerics.jit import compiled, kernel
from ...numerics.simd import add_scaled, lane_count, load, store
from ..measurement_model import BY_PARTS, BY_RATES, BY_STATE, JITTER
from ..model import BIAS
from ..observations import LENGTH, RATE


@kernel
def add_jitter(
    covariance: FloatArray,
    columns: FloatArray,
    jitter: FloatArray,
    snapshot: IntArray,
    slot: IntArray,
    glint: FloatArray,
    angle: float,
    length: float,
) -> None:
    """Add to paths' covariances what their states' `jitter` causes, `glint`, and two variances."""
    for n in range(len(snapshot)):
        for m in range(RATE):
            covariance[n, m, m] += angle if m < LENGTH else length
            for k in range(m + 1):
                covariance[n, m, k] += glint[n, m] * glint[n, k]
            for i in range(BIAS + 1):
                total, row = 0.0, i + slot[n] * (i == BIAS)
                for j in range(BIAS + 1):
                    own = jitter[snapshot[n], row, j + slot[n] * (j == BIAS)]
                    total += own * columns[n, m, BY_STATE + j]
                for k in range(m + 1):
                    covariance[n, m, k] += total * columns[n, k, BY_STATE + i]


def joint_priors(
    states: FloatArray, snapshot: IntArray, slot: IntArray, parts: FloatArray
) -> FloatArray:
    """Each fit's prior covariance, from those of the `states` and of its three `parts`."""
    prior, own = np.zeros((len(slot), BY_RATES, BY_RATES)), np.arange(BIAS + 1)
    own = own + slot[:, None] * (own == BIAS)
    block = states[snapshot[:, None, None], own[..., None], own[:, None]]
    prior[:, BY_STATE:BY_PARTS, BY_STATE:BY_PARTS] = block * (1 + JITTER * np.eye(BIAS + 1))
    for k, first in enumerate(range(BY_PARTS, BY_RATES, 3)):
        prior[:, first : first + 3, first : first + 3] = parts[k::3] * (1 + JITTER * np.eye(3))
    return prior


def add_products(
    normal: FloatArray, columns: FloatArray, weight: FloatArray, owner: IntArray
) -> None:
    """Add the weighted products of whitened columns (path, 6, n) to their owners' equations."""
    _add_products(normal.reshape(-1, BY_RATES), columns.reshape(-1, BY_RATES), weight, owner)


@kernel
def _add_products(
    normal: FloatArray, rows: FloatArray, weight: FloatArray, owner: IntArray
) -> None:
    height = len(rows) // max(len(owner), 1)
    for n in range(len(owner)):
        for a in range(BY_STATE, BY_RATES):
            own = owner[n] * BY_RATES + a
            if normal[own, a] > 0 and weight[n] > 0:
                for column in range(0, BY_RATES, lane_count(rows)):
                    total = load(normal, own, column)
                    for row in range(n * height, n * height + RATE):
                        total = add_scaled(total, load(rows, row, column), weight[n] * rows[row, a])
                    store(normal, own, column, total)


def sweep(matrices: FloatArray) -> FloatArray:
    """Invert in place by Gauss-Jordan, which solves for the first column; give log determinants."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.log(_sweep(matrices.reshape(-1, BY_RATES)))


@compiled
def _sweep(rows: FloatArray) -> FloatArray:
    volume, free = np.ones(len(rows) // BY_RATES), np.empty(BY_RATES, np.int64)
    for n in range(len(volume)):
        first, count = n * BY_RATES, 0
        for k in range(BY_STATE, BY_RATES):
            free[count], count = k, count + (rows[first + k, k] > 0)
        for place in range(count):
            k = free[place]
            pivot, rows[first + k, k] = rows[first + k, k], 1.0
            volume[n] *= pivot
            for column in range(0, BY_RATES, lane_count(rows)):
                store(rows, first + k, column, load(rows, first + k, column) * (1 / pivot))
            for another in range(count):
                i = free[another]
                factor = rows[first + i, k]
                if i != k and factor != 0:
                    rows[first + i, k] = 0
                    for column in range(0, BY_RATES, lane_count(rows)):
                        own, other = load(rows, first + i, column), load(rows, first + k, column)
                        store(rows, first + i, column, add_scaled(own, other, -factor))
    return volume
