"""Directions of paths in the world frame, on both sides of an array, from what it measured."""

import numpy as np

from ..dtypes import FloatArray, IntArray
from ..geometry import Poses, unit_vector
from ..paths.table import PathTable
from ..settings import LocalizationSettings

NOMINAL_ANGLE_STD, NOMINAL_LENGTH_STD = 0.02, 0.1  # rad, m: weights where a table states none
TILT_ITERATIONS = 6  # enough to level a line array's direction under a tilt of 30 degrees


def turn_about_vertical(heading: FloatArray) -> FloatArray:
    """Rotation matrices (..., 3, 3) about the world's z."""
    rotation = np.zeros((*heading.shape, 3, 3))
    rotation[..., 0, 0] = rotation[..., 1, 1] = np.cos(heading)
    rotation[..., 1, 0], rotation[..., 0, 1] = np.sin(heading), -np.sin(heading)
    rotation[..., 2, 2] = 1
    return rotation


def usable_rotations(poses: Poses, settings: LocalizationSettings) -> FloatArray:
    """Both arrays' rotations (snapshot, end, 3, 3), NaN where one is missing.

    Of a receiver whose heading is unknown only the tilt is kept; it is level if none was recorded.
    """
    rotations = np.full((len(poses.time), 2, 3, 3), np.nan)
    for end, rotation in enumerate((poses.tx_rotation, poses.rx_rotation)):
        if rotation is not None:
            rotations[:, end] = rotation
    if settings.heading == "unknown" and poses.rx_rotation is None:
        rotations[:, 1] = np.eye(3)
    elif settings.heading == "unknown":
        recorded = np.arctan2(rotations[:, 1, 1, 0], rotations[:, 1, 0, 0])
        rotations[:, 1] = turn_about_vertical(-recorded) @ rotations[:, 1]
    return rotations


def world_directions(
    table: PathTable, rows: IntArray, rotations: FloatArray, rise: FloatArray, *, planar: bool
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Unit vectors of some paths, and their errors. The vectors are NaN at an end that is blind.

    Args:
        table: The paths.
        rows: Which of them, (path,).
        rotations: Array to world, (path, end, 3, 3).
        rise: World z of each direction, for an end that did not measure it, or NaN, (path, end).
        planar: Whether to lay all directions in the horizontal plane.

    Returns:
        Directions (path, end, behind, 3), their derivatives by azimuth and zenith (path, end,
        behind, 2, 3), and those angles' deviations (path, end, 1, 2).
    """
    angles, std, cosine, cosine_std = (
        field[rows, :4].reshape(-1, 2, 1, 2)
        for field in (table.value, table.std, table.cosine, table.cosine_std)
    )
    azimuth, zenith = np.broadcast_arrays(angles[..., 0], angles[..., 1], np.zeros(2))[:2]
    azimuth = np.where([False, True], np.pi - azimuth, azimuth)
    if np.isnan(angles).any() and np.isfinite(rise).any():
        azimuth, zenith = _complete(azimuth, zenith, cosine[..., 0], rotations[:, :, 2], rise)
        slope = np.maximum(abs(np.cos(azimuth[..., :1])), 1e-9)
        guessed = np.stack([cosine_std[..., 0] / slope, 0 * slope], axis=-1)
        std = np.where(np.isnan(angles), guessed, std)
    # At the rim of an array's view an angle's linear deviation has no limit, but its error has.
    std = np.fmin(std, np.where(table.folded & np.isfinite(std), 2 * cosine_std**0.5, np.nan))
    std = np.where(np.isfinite(std), std, NOMINAL_ANGLE_STD)
    local = unit_vector(azimuth, zenith)
    sideways = np.stack([-local[..., 1], local[..., 0], 0 * azimuth], axis=-1)
    vectors = np.stack([local, sideways, unit_vector(azimuth, zenith + np.pi / 2)], axis=-2)
    vectors = vectors @ rotations[:, :, None].mT
    if planar:
        vectors[..., 2] = 0
        vectors /= np.maximum(np.linalg.norm(vectors[..., :1, :], axis=-1, keepdims=True), 1e-9)
        vectors[..., 2, :] = 0 * vectors[..., 0, :] + [0, 0, 1]
        std = std * [1, 0]
    return vectors[..., 0, :], vectors[..., 1:, :], std


def _complete(
    azimuth: FloatArray, zenith: FloatArray, u_y: FloatArray, up: FloatArray, rise: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Fill in missing angles (path, end, behind) from the world z that the direction must have."""
    up_x, up_y, up_z = np.moveaxis(up, -1, 0)[..., None]
    up_z = np.where(abs(up_z) > 0.5, up_z, np.nan)
    u_z = np.zeros(azimuth.shape)
    for _ in range(TILT_ITERATIONS):
        across = np.sqrt(1 - u_z**2)
        front = np.arcsin(np.clip(u_y / across, -1, 1))
        filled = np.where(np.isnan(azimuth), np.where([False, True], np.pi - front, front), azimuth)
        level = across * (up_x * np.cos(filled) + up_y * np.sin(filled))
        u_z = np.clip((rise[..., None] - level) / up_z, -0.999, 0.999)
    return filled, np.where(np.isnan(zenith), np.arccos(u_z), zenith)
