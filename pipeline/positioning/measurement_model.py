"""What direct and single-bounce paths would measure, and its derivatives.

The unknowns of a snapshot are its state (see records.py) and then each path's bounce point. A
direct path's is not used. Everything is batched over snapshots with equally many paths.
"""

from dataclasses import dataclass

import numpy as np

from ..dtypes import SPEED_OF_LIGHT, BoolArray, FloatArray, IntArray
from ..geometry import wrap
from ..paths.estimate import PER_PATH
from .association.rays import RaySource
from .association.records import BIAS, HEADING, STATE
from .directions import NOMINAL_ANGLE_STD, turn_about_vertical

RIM = 10.0  # an angle is linear in the noise while u_x^2 exceeds this many deviations of a cosine
EXACT = 1e-9  # rad and m: the least deviation, for paths without noise
JITTER = 1e-6  # added to the diagonal of correlations that were stored in single precision


@dataclass(frozen=True, eq=False, kw_only=True)
class Measurements:
    """The paths that were read in some snapshots.

    Attributes:
        value: Two numbers for each end and the length in m, (snapshot, path, 5); 0 where unknown.
        known: Which of them were measured, the same shape.
        angular: Whether each of the first four is an angle, not a cosine, (snapshot, path, 4).
        whitener: Makes their errors independent and of unit variance, (snapshot, 5 path, 5 path).
            Its first 4 path rows use the angles alone.
        stated: False where the deviations are only nominal, (snapshot,).
        direct: (snapshot, path).
        origin: The base station, (snapshot, 3).
        rotations: Array to world, without an unknown heading, (snapshot, end, 3, 3).
        folded: Whether paths from behind an array appear in front of it.
    """

    value: FloatArray
    known: BoolArray
    angular: BoolArray
    whitener: FloatArray
    stated: BoolArray
    direct: BoolArray
    origin: FloatArray
    rotations: FloatArray
    folded: bool


def gather_measurements(
    source: RaySource, snapshots: IntArray, rows: IntArray, direct: BoolArray
) -> Measurements:
    """The table's rows (snapshot, path), as angles where those are sound and else as cosines."""
    table = source.table
    angles, cosine, cosine_std = table.value[rows, :4], table.cosine[rows], table.cosine_std[rows]
    angular = np.isfinite(angles)
    if table.folded:
        depth = 1 - cosine[..., 0::2] ** 2 - cosine[..., 1::2] ** 2
        rim = depth < RIM * np.maximum(cosine_std[..., 0::2], cosine_std[..., 1::2])
        angular &= ~np.repeat(rim, 2, axis=-1)
    value = np.dstack([np.where(angular, angles, cosine), source.standing.length[rows]])
    length_std = table.std[rows, 4] * SPEED_OF_LIGHT
    std = np.dstack([np.where(angular, table.std[rows, :4], cosine_std), length_std])
    known = np.isfinite(value)
    if source.settings.planar:
        known[..., 1:4:2] &= np.isfinite(std[..., 1:4:2])
    elif source.settings.heading == "unknown":
        known[..., 2:4] &= np.isfinite(angles[..., 2:]).all(-1, keepdims=True)
    stated = (np.isfinite(std) | ~known).all((1, 2))
    nominal = np.dstack(
        [np.full(angles.shape, NOMINAL_ANGLE_STD), source.standing.length_std[rows]]
    )
    std = np.where(known, np.maximum(np.where(np.isfinite(std), std, nominal), EXACT), 1)
    if source.emphasis is not None:
        std[..., :4] *= np.where(known[..., :4], source.emphasis[rows, None], 1)
    bending = direct * source.bending(rows) / min(source.trust, 1)
    std[..., :4] = np.hypot(std[..., :4], bending[..., None])
    linked = known & np.dstack([angular, known[..., 4]])
    correlation = _correlations(source, snapshots, rows, linked.reshape(len(rows), -1))
    std = std.reshape(len(rows), -1)
    return Measurements(
        value=np.where(known, value, 0),
        known=known,
        angular=angular,
        whitener=_whiten(correlation) / std[:, None],
        stated=stated,
        direct=direct,
        origin=source.origin[snapshots],
        rotations=source.rotations[snapshots],
        folded=table.folded,
    )


def _correlations(
    source: RaySource, snapshots: IntArray, rows: IntArray, linked: BoolArray
) -> FloatArray:
    """The wanted entries of the packed correlations, without unpacking whole snapshots."""
    table, size = source.table, 5 * rows.shape[1]
    matrix = np.tile(
        np.eye(size) * (1 + JITTER * (table.correlation is not None)), (len(rows), 1, 1)
    )
    if table.correlation is None:
        return matrix
    place = (PER_PATH * (rows - table.offset[snapshots, None]))[..., None] + np.arange(5)
    upper = np.triu_indices(size, 1)
    left, right = (place.reshape(len(rows), -1)[:, index] for index in upper)
    width = PER_PATH * table.count[snapshots, None]
    packed = left * (2 * width - left - 1) // 2 + right - left - 1
    entries = np.nan_to_num(table.correlation[table.correlation_offset[snapshots, None] + packed])
    entries *= linked[:, upper[0]] & linked[:, upper[1]]
    matrix[:, upper[0], upper[1]] = matrix[:, upper[1], upper[0]] = entries
    return matrix


def _whiten(correlation: FloatArray) -> FloatArray:
    """Inverse Cholesky factors, with the lengths taken last."""
    size = correlation.shape[1]
    order = np.argsort(np.arange(size) % 5 == 4, kind="stable")
    ordered = correlation[:, order][:, :, order]
    try:
        root = np.linalg.cholesky(ordered)
    except np.linalg.LinAlgError:
        lack = np.minimum(np.linalg.eigvalsh(ordered)[:, :1, None] - JITTER / 2, 0)
        root = np.linalg.cholesky(ordered - 2 * lack * np.eye(size))
    return np.linalg.inv(root)[:, :, np.argsort(order)]


def linearize(
    measured: Measurements, unknowns: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Measurements less their prediction, and the prediction's derivatives.

    Returns:
        Residuals (snapshot, 5 path); derivatives by the unknowns (snapshot, 5 path, 5 + 3 path);
        and by the base station's position and turns about the world's axes (snapshot, 5 path, 6).
    """
    count, paths = measured.direct.shape
    direct = measured.direct[..., None]
    ends = np.stack([measured.origin, unknowns[:, :3]], axis=1)[:, None]
    bounce = unknowns[:, STATE:].reshape(count, paths, 1, 3)
    leg = np.where(direct[..., None], ends[:, :, ::-1], bounce) - ends
    distance = np.maximum(np.linalg.norm(leg, axis=-1, keepdims=True), 1e-9)
    direction = leg / distance
    rotations = measured.rotations.copy()
    rotations[:, 1] = turn_about_vertical(unknowns[:, HEADING]) @ rotations[:, 1]
    seen, by_direction = _observe(measured, direction, rotations[:, None])
    by_direction -= (by_direction @ direction[..., None]) * direction[..., None, :]
    share = np.where(direct, 0.5, 1.0)
    length = share[..., 0] * distance.sum((2, 3)) + unknowns[:, BIAS, None]
    residual = measured.value - np.dstack([seen, length])
    residual[..., :4] = wrap(residual[..., :4])

    by_leg = np.zeros((count, paths, 2, 5, 3))
    for end in range(2):
        by_leg[:, :, end, 2 * end : 2 * end + 2] = (
            by_direction[:, :, end] / distance[:, :, end, None]
        )
        by_leg[:, :, end, 4] = share * direction[:, :, end]
    by_end = direct[..., None, None] * by_leg[:, :, ::-1] - by_leg
    by_turn = np.cross(by_direction, direction[..., None, :])
    slope, survey = np.zeros((count, paths, 5, STATE + 3 * paths)), np.zeros((count, paths, 5, 6))
    slope[..., :3], slope[..., 4, BIAS] = by_end[:, :, 1], 1
    slope[..., 2:4, HEADING] = by_turn[:, :, 1, :, 2]
    by_bounce = by_leg.sum(2) * ~direct[..., None]
    for path in range(paths):
        slope[:, path, :, STATE + 3 * path : STATE + 3 * path + 3] = by_bounce[:, path]
    survey[..., :3], survey[..., :2, 3:] = by_end[:, :, 0], by_turn[:, :, 0]
    known = measured.known.reshape(count, -1, 1)
    return (
        residual.reshape(count, -1) * known[..., 0],
        slope.reshape(count, 5 * paths, -1) * known,
        survey.reshape(count, -1, 6) * known,
    )


def _observe(
    measured: Measurements, direction: FloatArray, rotations: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """What the arrays see of world directions (snapshot, path, end, 3), and its derivatives."""
    x, y, z = np.moveaxis((direction[..., None, :] @ rotations)[..., 0, :], -1, 0)
    side = np.where(measured.folded & (x < 0), -1.0, 1.0)
    across = np.maximum(np.hypot(x, y), 1e-9)
    angular = measured.angular.reshape(*x.shape, 2)
    angles = np.stack([np.arctan2(y, side * x), np.arctan2(across, z)], axis=-1)
    slope = np.zeros((*x.shape, 2, 3))
    slope[..., 0, 0] = np.where(angular[..., 0], -side * y / across**2, 0)
    slope[..., 0, 1] = np.where(angular[..., 0], side * x / across**2, 1)
    slope[..., 1, 2] = np.where(angular[..., 1], -1 / across, 1)
    seen = np.where(angular, angles, np.stack([y, z], axis=-1))
    return seen.reshape(*x.shape[:2], 4), slope @ rotations.mT
