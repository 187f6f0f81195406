"""Virtual arrays: where a positioner or a turntable takes one antenna, and a horn's pattern."""

import numpy as np

from beamtrack.pipeline.dtypes import FloatArray
from beamtrack.pipeline.geometry import unit_vector
from beamtrack.pipeline.sounder.pattern import PatternArray

from .. import units
from ..config.layout import ScanLayout

STEPS_PER_BEAMWIDTH = 5  # of a horn's grid; its interpolation is then exact to single precision
WIDEST_STEP = np.radians(5)


def scan_poses(scan: ScanLayout) -> tuple[FloatArray, FloatArray | None]:
    """Each port's position (port, 3) in the user's unit, and its rotation if the antenna turns."""
    if scan.grid is not None:
        index = np.indices(scan.grid).astype(float)
        if scan.snake:
            index[1, 1::2] = index[1, 1::2, ::-1]
        index = index.reshape(2, -1).T - (np.array(scan.grid) - 1) / 2
        return index * scan.spacing @ np.eye(3)[["xyz".index(axis) for axis in scan.plane]], None
    assert scan.steps is not None
    unit = units.ANGLE[scan.angle_unit or "rad"]
    turn = 2 * np.pi / scan.steps if scan.turn is None else scan.turn * unit
    azimuth, zenith = np.meshgrid(
        scan.start * unit + turn * np.arange(scan.steps),
        np.pi / 2 - unit * np.array(scan.elevations),
    )
    ahead, up = (unit_vector(azimuth, zenith - tilt).reshape(-1, 3) for tilt in (0, np.pi / 2))
    return scan.radius * ahead, np.stack([ahead, np.cross(up, ahead), up], axis=-1)


def horn_pattern(scan: ScanLayout) -> PatternArray | None:
    """A round beam along +x, exp(k (cos angle - 1)), with half its power at half the beamwidth."""
    if scan.beamwidth is None:
        return None
    width = scan.beamwidth * units.ANGLE[scan.angle_unit or "rad"]
    count = int(np.ceil(np.pi / min(width / STEPS_PER_BEAMWIDTH, WIDEST_STEP)))
    zenith, azimuth = np.linspace(0, np.pi, count + 1), np.pi * np.arange(-count, count) / count
    cosine = np.outer(np.sin(zenith), np.cos(azimuth))
    field = 2 ** ((cosine - 1) / (1 - np.cos(width / 2)) / 2)
    return PatternArray.from_grid(field[None].astype(complex), zenith, azimuth)
