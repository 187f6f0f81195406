"""Small sounders and a street, for the tests of several stages."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.stats import chi2

from beamtrack.pipeline.dtypes import SPEED_OF_LIGHT
from beamtrack.pipeline.geometry import (
    ELLIPSOID_95,
    ELLIPSOID_999,
    Poses,
    direction_angles,
    squared_distance,
    unit_vector,
    wrap,
)
from beamtrack.pipeline.paths.table import PathTable
from beamtrack.pipeline.simulation.image_method import trace_scene
from beamtrack.pipeline.simulation.scene import Ground, Receiver, Scene, Transmitter, Wall
from beamtrack.pipeline.sounder.manifold import steering
from beamtrack.pipeline.sounder.pattern import PatternArray
from beamtrack.pipeline.sounder.sounder import Sounder


def _steered(elements, beams, step):
    return steering(elements, step * (np.arange(beams) - beams // 2 + 1)) / np.sqrt(elements)


def _random(elements, beams, seed):
    phases = np.random.default_rng(seed).random((elements, beams))
    return np.exp(2j * np.pi * phases) / np.sqrt(elements)


ONE, DFT, DENSE = np.eye(1), _steered(8, 4, np.pi / 4), _steered(8, 4, np.pi / 8)
BEAMS = {
    "dft": (DFT,) * 4,
    "directional": (DENSE,) * 4,
    "hybrid": (_random(4, 6, 0), _random(3, 3, 1), DFT, np.eye(3)),
    "elements": (np.eye(3),) * 4,
    "random": tuple(_random(8, 4, seed) for seed in range(4)),
    "mixed": (_random(8, 5, 0), DENSE, ONE, np.eye(4)),
    "sixteen": (_steered(32, 16, np.pi / 16), ONE, ONE, _steered(8, 3, np.pi / 8)),
    "line": (ONE, ONE, np.eye(16), ONE),
    "panel": (ONE, ONE, np.eye(4), np.eye(2)),
    "single": (ONE,) * 4,
    "two dft": (DFT[:, 1:3],) * 4,
    "two dense": (DENSE[:, 1:3], DFT, DFT, DFT),
}


@pytest.fixture
def make_sounder():
    def make(kind, subcarriers=32):
        index = np.arange(subcarriers) if np.isscalar(subcarriers) else np.asarray(subcarriers)
        return Sounder(beams=BEAMS[kind], frequency=2e6 * index)

    return make


@pytest.fixture
def paths():
    omega = [[0.3, -0.2, 0.5, 0.1, -0.5], [-0.3, 0.5, -0.2, 0.6, -1.3], [0.6, 0.2, 0.1, -0.3, -2.4]]
    return np.array(omega), np.array([1, 0.6j, -0.3 + 0.2j])


@pytest.fixture
def noisy():
    rng = np.random.default_rng(0)
    return lambda clean, variance: (
        clean + rng.standard_normal((*clean.shape, 2)) @ [1, 1j] * np.sqrt(variance / 2)
    )


@pytest.fixture
def errors():
    """An estimate's errors (path, 7) in the truth's order, and that order."""

    def measure(estimate, omega, gain):
        assert len(estimate.gain) == len(gain)
        distance = np.nan_to_num(abs(wrap(omega[:, None] - estimate.omega))).sum(2)
        order = linear_sum_assignment(distance)[1]
        offset = estimate.gain[order] - gain
        return np.c_[wrap(estimate.omega[order] - omega), offset.real, offset.imag], order

    return measure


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
    """Fix rate, RMSE, and how the errors compare with their ellipsoids.

    `spread` is the median error over what the covariances predict, and `calibrated` bounds it from
    both sides. A position is `misleading` at any scale if it is outside twice its 99.9 % ellipsoid.
    """
    fixed = np.isfinite(found.position[:, 0])
    offset = (found.position - truth)[fixed]
    distance = squared_distance(offset, found.covariance[fixed])
    error, count = np.linalg.norm(offset, axis=1), max(fixed.sum(), 1)
    spread = np.sqrt(np.median(distance) / chi2.median(3)) if fixed.any() else np.nan
    coverage = (distance < ELLIPSOID_95).sum() / count
    return SimpleNamespace(
        rate=fixed.mean(),
        rmse=np.sqrt((error**2).sum() / count),
        coverage=coverage,
        spread=spread,
        calibrated=coverage > 0.85 and 0.6 < spread < 1.3,
        size=np.sqrt(np.median(np.einsum("sii->s", found.covariance[fixed]))) if fixed.any() else 0,
        misleading=(~(distance < 4 * ELLIPSOID_999)).sum() / count,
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


def _patches(places, facing, polarized):
    """The exact responses (port, polarization, direction) of directive, slanted elements."""

    def response(azimuth, zenith):
        ca, sa, cz, sz = np.cos(azimuth), np.sin(azimuth), np.cos(zenith), np.sin(zenith)
        u = np.array([ca * sz, sa * sz, cz])
        scalar = np.exp(2j * np.pi * places @ u + 1.2 * (facing @ u - 1))
        if not polarized:
            return scalar[:, None]
        basis = np.array([[ca * cz, sa * cz, -sz], [-sa, ca, 0 * sa]])
        feeds = np.array([0, 0, 1.0]) + np.cross([0, 0, 1.0], facing) * [[[1]], [[-0.7]]]
        return np.concatenate(np.einsum("fex,pxd,ed->fepd", feeds, basis, scalar))

    return response


def exact_pattern(kind, polarized=False):
    """A ring of 8 patches at two heights, a 4 x 3 panel of them, or a line of 5 along y."""
    if kind == "ring":
        turn = np.arange(8) * np.pi / 4
        facing = np.c_[np.cos(turn), np.sin(turn), 0 * turn]
        return _patches(
            0.5 * facing + np.outer(np.arange(8) % 2 - 0.5, [0, 0, 0.45]), facing, polarized
        )
    y, z = np.indices((4, 3) if kind == "panel" else (5, 1)).reshape(2, -1)
    places = np.c_[0 * y, 0.5 * (y - y.mean()), 0.5 * (z - z.mean())]
    return _patches(places, np.eye(3)[0 * y], polarized)


def sample_pattern(kind, polarized=False, zenith=None, azimuth=None):
    """That pattern as a chamber measures it, on a grid in degrees."""
    zenith = np.radians(np.arange(0, 181, 6) if zenith is None else zenith)
    azimuth = np.radians(np.arange(-180, 180, 6) if azimuth is None else azimuth)
    values = exact_pattern(kind, polarized)(
        *(grid.ravel() for grid in np.meshgrid(azimuth, zenith))
    )
    values = values.reshape(*values.shape[:2], len(zenith), len(azimuth))
    return PatternArray.from_grid(values, zenith, azimuth)


@pytest.fixture(scope="session")
def patterns():
    """The functions `exact_pattern` and `sample_pattern`."""
    return exact_pattern, sample_pattern
