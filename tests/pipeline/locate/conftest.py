from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from beamtrack.pipeline.arrays import SPEED_OF_LIGHT
from beamtrack.pipeline.ellipse import ELLIPSOID_95, ELLIPSOID_999, squared_distance
from beamtrack.pipeline.geometry import Poses, direction_angles, unit_vector
from beamtrack.pipeline.scene import Ground, Receiver, Scene, Transmitter, Wall
from beamtrack.pipeline.table import PathTable
from beamtrack.pipeline.tracing import trace_scene

WALLS = (
    Wall(start=(-5, 11), end=(70, 14), reflection=0.7),
    Wall(start=(-5, -12), end=(70, -20), reflection=0.6),
    Wall(start=(-14, -30), end=(-20, 30), reflection=0.6),
)


def make_street(**changes):
    """A drive between two slanting walls, with a third behind the base station."""
    scene = Scene(
        transmitter=Transmitter(position=(0, 1, 9), heading=5, tilt=8),
        receiver=Receiver(waypoints=((25, -3, 1.5), (35, 2, 1.5), (45, 0, 1.5)), heading=10),
        wall=WALLS,
        ground=Ground(reflection=0.3),
        snapshots=80,
        bounces=2,
    )
    return trace_scene(replace(scene, **changes), 28e9)


def measure_drive(drive, *, std=2e-3, seed=0, bias=0.0, keep=None, folded=True, noise=1.0):
    """Paths with independent errors: `std` rad and 2 `std` m for the strongest, more for others."""
    random = np.random.default_rng(seed)
    drive = drive.strongest(16)
    present = drive.present if keep is None else drive.present & keep(drive)
    snapshot = np.nonzero(present)[0]
    gain = drive.gain[present]
    weakness = np.sqrt(np.nanmax(abs(drive.gain), axis=1)[snapshot] / abs(gain))
    deviation = std * weakness[:, None] * np.array([1, 1, 1, 1, 2 / SPEED_OF_LIGHT])
    ends = [drive.departure @ drive.tx_rotation, drive.arrival @ drive.rx_rotation]
    ends = [end[present] for end in ends]
    if folded:
        ends = [np.c_[abs(end[:, 0]), end[:, 1:]] for end in ends]
    delay = (drive.delay + np.reshape(bias, (-1, 1)) / SPEED_OF_LIGHT)[present]
    value = np.c_[*direction_angles(ends[0]), *direction_angles(ends[1]), delay]
    value += noise * deviation * random.standard_normal(value.shape)
    cosines = [unit_vector(value[:, end], value[:, end + 1])[:, 1:] for end in (0, 2)]
    table = PathTable(
        count=present.sum(1),
        status=np.where(present.any(1), "ok", "no_paths"),
        value=np.c_[value, gain.real, gain.imag],
        std=np.c_[deviation, 0.01 * abs(gain), 0.01 * abs(gain)],
        cosine=np.hstack(cosines),
        cosine_std=deviation[:, :4],
        flags=np.zeros(len(gain), np.uint8),
        folded=folded,
    )
    poses = Poses(
        time=drive.time,
        tx_position=drive.tx_position,
        tx_rotation=drive.tx_rotation,
        rx_rotation=drive.rx_rotation,
    )
    return SimpleNamespace(
        table=table,
        poses=poses,
        position=drive.rx_position,
        bounces=drive.bounces[present],
        point=drive.point[present],
        identity=drive.path_id[present],
    )


def judge_positions(found, truth):
    """Fix rate, RMSE, coverage, and the share of confident errors over 1 m."""
    fixed = np.isfinite(found.position[:, 0])
    offset = (found.position - truth)[fixed]
    distance = squared_distance(offset, found.covariance[fixed])
    error, count = np.linalg.norm(offset, axis=1), max(fixed.sum(), 1)
    return SimpleNamespace(
        rate=fixed.mean(),
        rmse=np.sqrt((error**2).sum() / count),
        coverage=(distance < ELLIPSOID_95).sum() / count,
        misleading=((error > 1) & ~(distance < ELLIPSOID_999)).sum() / count,
    )


@pytest.fixture(scope="session")
def street():
    return make_street


@pytest.fixture(scope="session")
def measure():
    return measure_drive


@pytest.fixture(scope="session")
def judge():
    return judge_positions
