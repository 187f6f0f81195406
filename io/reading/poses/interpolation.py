"""Poses at the snapshots' times, from poses at other times."""

from typing import Any

import numpy as np

from beamtrack.pipeline.dtypes import FloatArray

GAP_STEPS = 5  # a log that misses more rows than this in a row has an outage, not a slow rate
SAME_TIME = 1e-3  # of the log's step: what rounding may put a snapshot outside the log by


def known_rows(rows: FloatArray) -> Any:
    """Which rows are finite throughout."""
    return np.isfinite(rows).all(axis=tuple(range(1, rows.ndim)))


def interpolated(
    logged: FloatArray, rows: FloatArray, time: FloatArray, max_gap: float | None = None
) -> FloatArray:
    """Positions along straight lines and rotations along shortest turns; never extrapolated."""
    known = known_rows(rows) & np.isfinite(logged)
    logged, rows = logged[known], rows[known]
    result = np.full((len(time), *rows.shape[1:]), np.nan)
    if len(logged) == 0:
        return result
    steps = np.diff(logged)
    step = float(np.median(steps[steps > 0])) if steps.any() else 0.0
    after = np.minimum(np.searchsorted(logged, time), len(logged) - 1)
    before = np.maximum(after - 1, 0)
    gap = logged[after] - logged[before]
    inside = (logged[before] <= time) & (time <= logged[after]) & (gap > 0)
    inside &= gap <= (max_gap or GAP_STEPS * step) + SAME_TIME * step
    if inside.any():
        share = (time - logged[before])[inside, None] / gap[inside, None]
        result[inside] = _between(rows[before[inside]], rows[after[inside]], share)
    for side in (before, after):
        hit = ~inside & (abs(logged[side] - time) <= SAME_TIME * step)
        result[hit] = rows[side[hit]]
    return result


def _between(first: FloatArray, second: FloatArray, share: FloatArray) -> FloatArray:
    """The points or the rotations that lie `share` (row, 1) of the shortest way to `second`."""
    if first.ndim == 2:
        return first + share * (second - first)
    from scipy.spatial.transform import Rotation

    turn = Rotation.from_matrix(first.mT @ second).as_rotvec()
    return first @ Rotation.from_rotvec(share * turn).as_matrix()
