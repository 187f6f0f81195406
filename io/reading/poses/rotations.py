"""Rotation matrices from what people record, checked for being rotations."""

import numpy as np

from beamtrack.pipeline.dtypes import BoolArray, FloatArray
from beamtrack.pipeline.errors import InputError

TOLERANCE = 0.02  # of R^T R from the identity, or of a quaternion's length: two typed decimals pass
EXACT = 1e-12  # a matrix this close to a rotation is passed on bit for bit


def checked_matrices(matrices: FloatArray, name: str, notes: list[str]) -> FloatArray:
    """The nearest rotations (row, 3, 3), with NaN where a pose is missing or is no rotation."""
    present = np.asarray(np.isfinite(matrices).all(axis=(1, 2)))
    result = np.where(present[:, None, None], matrices, 0.0)
    error = abs(result.mT @ result - np.eye(3)).max(axis=(1, 2))
    valid = (error <= TOLERANCE) & (np.linalg.det(result) > 0)
    fault = "a rotation matrix (orthonormal, with determinant +1)"
    _report(valid, present & result.any(axis=(1, 2)), name, fault, notes)
    left, _, right = np.linalg.svd(result[rounded := valid & (error > EXACT)])
    result[rounded] = left @ right
    result[~valid] = np.nan
    return result


def from_quaternions(values: FloatArray, order: str, name: str, notes: list[str]) -> FloatArray:
    """Matrices (row, 3, 3) of unit quaternions (row, 4) whose components stand in `order`."""
    from scipy.spatial.transform import Rotation

    length = np.linalg.norm(values, axis=1)
    valid = abs(length - 1) <= TOLERANCE
    _report(valid, length > 0, name, "a quaternion of length 1", notes)
    scalar_last = np.where(valid[:, None], values[:, [*map(order.index, "xyzw")]], 1)
    return np.where(valid[:, None, None], Rotation.from_quat(scalar_last).as_matrix(), np.nan)


def from_euler(angles: FloatArray, axes: str) -> FloatArray:
    """Matrices (row, 3, 3) of angles in rad, (row, axis); capital `axes` turn with the array."""
    from scipy.spatial.transform import Rotation

    valid = np.asarray(np.isfinite(angles).all(axis=1))
    try:
        result = Rotation.from_euler(axes, np.where(valid[:, None], angles, 0)).as_matrix()
    except ValueError:
        raise InputError(
            f"euler_axes is {axes!r}: give one to three axes, either of X, Y, Z (turning with the "
            "array) or of x, y, z (fixed in the world)"
        ) from None
    result[~valid] = np.nan
    return result


def _report(valid: BoolArray, given: BoolArray, name: str, fault: str, notes: list[str]) -> None:
    """A few bad rows are glitches; if most are bad, the values are not what they are said to be."""
    bad = np.flatnonzero(given & ~valid)
    if 2 * len(bad) > given.sum():
        raise InputError(f"{name} is not {fault} in row {bad[0]}: check its values and their order")
    if len(bad):
        notes.append(
            f"{name} is not {fault} in {len(bad)} rows, first in row {bad[0]}. Those "
            "poses count as missing: mend them to locate their snapshots."
        )
