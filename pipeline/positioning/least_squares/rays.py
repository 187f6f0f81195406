"""Each path as a line on which the receiver lies, in the world frame.

A single bounce of length d, leaving along f_T and arriving from f_R, puts the receiver on the line
p_T + d (xi f_T - (1 - xi) f_R), where xi is the share of the length before the bounce. For the
direct path f_T = -f_R, and the line shrinks to a point.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...dtypes import SPEED_OF_LIGHT, BoolArray, FloatArray, IntArray
from ...geometry import Poses, unit_vector
from ...paths.table import PathTable
from ...settings import LocalizationSettings
from ..single_bounce import mobile_offset, nearest_share

FIRM = 3  # deviations of its gain that a path fitted to noise stays under
NOMINAL_ANGLE = 0.005  # rad: deviation assumed for the strongest path where none is known


@dataclass(frozen=True, eq=False)
class Rays:
    """The paths of snapshots that have equally many, in the world frame about the base station.

    Attributes:
        origin: The base station, (snapshot, 3).
        out: f_T, (snapshot, path, 3).
        back: f_R, the same.
        length: m, (snapshot, path).
        out_slope: Derivative of f_T by azimuth and zenith, (snapshot, path, 3, 2).
        back_slope: The same for f_R.
        joint: Covariance of four angles and the length, (snapshot, path, 5, path, 5).
        valid: Paths with all five, (snapshot, path). The others hold harmless stand-ins.
        firm: The valid paths that are too strong to be noise, (snapshot, path).
        known: False where `joint` is only nominal, (snapshot,).
        tilt: Variance of the base station's rotation about each axis, rad^2.
        mirror: Normal of the plane whose sides each end confuses, or zeros, (snapshot, end, 3).
    """

    origin: FloatArray
    out: FloatArray
    back: FloatArray
    length: FloatArray
    out_slope: FloatArray
    back_slope: FloatArray
    joint: FloatArray
    valid: BoolArray
    firm: BoolArray
    known: BoolArray
    tilt: float
    mirror: FloatArray

    def behind(self, end: int, chosen: BoolArray) -> "Rays":
        """The same with the `chosen` paths (snapshot, path) behind one end's array."""
        normal, name = self.mirror[:, None, end] * chosen[..., None], ("out", "back")[end]
        image = np.eye(3) - 2 * normal[..., None] * normal[..., None, :]
        moved: dict[str, Any] = {name: np.vecdot(image, getattr(self, name)[..., None, :])}
        return replace(self, **moved | {f"{name}_slope": image @ getattr(self, f"{name}_slope")})

    def point(self, share: FloatArray) -> FloatArray:
        """The point (snapshot, path, 3) of each line at xi = `share`."""
        return mobile_offset(self.out, self.back, self.length, share)

    def share(self, position: FloatArray) -> FloatArray:
        """The xi (snapshot, path) at which each line comes closest to `position`."""
        return nearest_share(self.out, self.back, self.length, position[:, None])

    def slope(self, share: FloatArray) -> FloatArray:
        """Derivative (snapshot, path, 3, 5) of `point` by the four angles and the length."""
        before = (self.length * share)[..., None, None]
        after = self.length[..., None, None] - before
        along = (self.point(share) / self.length[..., None])[..., None]
        return np.concatenate([before * self.out_slope, -after * self.back_slope, along], axis=-1)

    def variance(self, slope: FloatArray) -> FloatArray:
        """Total variance (snapshot, path) of vectors with the given derivatives."""
        own = np.einsum("slilj->slij", self.joint)
        return np.maximum(((slope @ own) * slope).sum((-1, -2)), 0)


def world_rays(
    table: PathTable, poses: Poses, settings: LocalizationSettings, batch: IntArray, rows: IntArray
) -> Rays:
    """The paths `rows` (snapshot, path) of the snapshots `batch`, whose poses are all known."""
    assert poses.tx_rotation is not None and poses.rx_rotation is not None
    metres, paths = np.array([1, 1, 1, 1, SPEED_OF_LIGHT]), rows.shape[1]
    value = table.value[rows, :5] * metres
    sure = np.isfinite(table.std[rows, :5]).all(-1)
    valid = np.isfinite(value).all(-1) & (value[..., 4] > 0)
    known = (sure & valid).any(1)
    valid &= sure | ~known[:, None]
    value = np.where(valid[..., None], value, 1.0)
    joint = np.array([table.covariance(snapshot) for snapshot in batch])
    joint = joint.reshape(-1, paths, table.layout.size, paths, table.layout.size)[:, :, :5, :, :5]
    joint = np.where(np.isfinite(joint), joint, 0) * metres[:, None, None] * metres
    power = np.nan_to_num((table.value[rows, table.layout.nonlinear :] ** 2).sum(-1)) + 1e-300
    firm = valid & ~(power < FIRM**2 * (table.std[rows, table.layout.nonlinear :] ** 2).sum(-1))
    nominal = NOMINAL_ANGLE**2 / np.maximum(power / power.max(1, keepdims=True), 1e-12)
    angles = np.diag([1.0, 1, 1, 1, 0])
    joint[~known] = np.einsum("sl,lk,ij->slikj", nominal[~known], np.eye(paths), angles)
    out, out_slope = _directions(value[..., 0], value[..., 1], poses.tx_rotation[batch])
    back, back_slope = _directions(value[..., 2], value[..., 3], poses.rx_rotation[batch])
    mirror = np.stack([poses.tx_rotation[batch], poses.rx_rotation[batch]], 1)
    return Rays(
        poses.tx_position[batch], out, back, value[..., 4], out_slope, back_slope, joint, valid,
        firm, known, settings.tx_rotation_std**2, np.vecdot(mirror, table.mirrors[:, None]),
    )  # fmt: skip


def _directions(
    azimuth: FloatArray, zenith: FloatArray, rotation: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """World-frame unit vectors and their derivatives by the two angles."""
    local = unit_vector(azimuth, zenith)
    sideways = np.stack([-local[..., 1], local[..., 0], 0 * azimuth], axis=-1)
    all_three = np.stack([local, sideways, unit_vector(azimuth, zenith + np.pi / 2)], axis=-1)
    world = rotation[:, None] @ all_three
    return world[..., 0], world[..., 1:]
