from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from beamtrack.pipeline.dtypes import SPEED_OF_LIGHT
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.geometry import Poses, direction_angles
from beamtrack.pipeline.paths.table import PathTable
from beamtrack.pipeline.positioning.least_squares.localizer import locate_least_squares
from beamtrack.pipeline.settings import LocalizationSettings

TX, RX = np.array([20.0, 5, 8]), np.array([0.0, 4, 1.5])
POINTS = np.array([(TX + RX) / 2, [10, 2.5, 0], [9, -3, 4], [11, 10, 3]])
DEFAULTS, STD = LocalizationSettings(), np.array([1e-3, 2e-3, 1e-3, 1e-3, 1e-11, 1e-3, 1e-3])


def scene(points, count=1, noise=False, tilt=0.0, shift=0.0):
    """Paths by way of `points` under random poses, with errors that all paths partly share."""
    rng = np.random.default_rng(0)
    tx, rx = (Rotation.from_rotvec(rng.normal(0, 0.2, (count, 3))).as_matrix() for _ in range(2))
    tx = tx @ np.diag([-1, -1, 1])
    length = np.linalg.norm(points - TX, axis=1) + np.linalg.norm(points - RX, axis=1)
    angles = [*direction_angles((points - TX) @ tx), *direction_angles((points - RX) @ rx)]
    rest = [length / SPEED_OF_LIGHT, 1 / length, 0 * length]
    value = np.stack(np.broadcast_arrays(*angles, *rest), axis=-1)
    size = 7 * len(points)
    correlation = 0.5 * np.eye(size) + 0.5
    value += (
        noise * STD * rng.multivariate_normal([0] * size, correlation, count).reshape(value.shape)
    )
    rows = count * len(points)
    table = PathTable(
        count=np.full(count, len(points)),
        status=np.full(count, "ok", "U16"),
        value=value.reshape(-1, 7),
        std=np.tile(STD, (rows, 1)),
        correlation=np.full(count * size * (size - 1) // 2, 0.5, np.float32),
        cosine=np.zeros((rows, 4)),
        cosine_std=np.zeros((rows, 4)),
        flags=np.zeros(rows, np.uint8),
    )
    return table, Poses(
        time=np.arange(count),
        tx_position=TX + rng.normal(0, shift, (count, 3)),
        tx_rotation=Rotation.from_rotvec(rng.normal(0, tilt, (count, 3))).as_matrix() @ tx,
        rx_rotation=rx,
    )


def distance(fixes):
    """Squared Mahalanobis distance of the truth."""
    offset = fixes.position - RX
    return np.einsum("si,sij,sj->s", offset, np.linalg.inv(fixes.covariance), offset)


@pytest.mark.parametrize("points", [POINTS, POINTS[:1], POINTS[1:3]])
def test_exact_paths_give_the_exact_position(points):
    fixes = locate_least_squares(*scene(points, 3), DEFAULTS)
    assert abs(fixes.position - RX).max() < 1e-9
    expected = ["direct" if np.allclose(point, POINTS[0]) else "single" for point in points]
    assert list(fixes.kind) == expected * 3


@pytest.mark.parametrize(
    ("points", "options"),
    [
        (POINTS, {}),
        (POINTS[1:], {}),
        (POINTS[1:2], {"height": RX[2]}),
        (POINTS, {"tx_position_std": 0.01, "tx_rotation_std": 0.004}),
    ],
)
def test_covariance_matches_monte_carlo(points, options):
    settings = LocalizationSettings(**options)
    table, poses = scene(points, 1500, True, settings.tx_rotation_std, settings.tx_position_std)
    fixes = locate_least_squares(table, poses, settings)
    simulated = np.sqrt(np.mean((fixes.position - RX) ** 2, axis=0))
    analytical = np.sqrt(np.einsum("sii->si", fixes.covariance).mean(0))
    assert simulated == pytest.approx(analytical, rel=0.1, abs=1e-12)
    if "height" not in options:
        assert np.mean(distance(fixes) < 7.815) == pytest.approx(0.95, abs=0.025)


def test_the_printed_formula_wastes_the_direct_path():
    table, poses = scene(POINTS[:2], 300, True)
    ours, printed = (
        np.linalg.norm(locate_least_squares(table, poses, DEFAULTS, as_printed=flag).position - RX)
        for flag in (False, True)
    )
    assert printed > 2 * ours


def test_the_direct_path_sets_a_longer_path_aside():
    table, poses = scene(POINTS)
    table.value[2, 4] *= 1.3
    fixes = locate_least_squares(table, poses, DEFAULTS)
    assert list(fixes.kind) == ["direct", "single", "other", "single"]
    assert abs(fixes.position - RX).max() < 1e-9


@pytest.mark.parametrize(("points", "wrong"), [(POINTS[1:], 1), (POINTS[:2], 0)])
def test_paths_that_disagree_widen_the_ellipse(points, wrong):
    table, poses = scene(points)
    table.value[wrong, 4] *= 1.03
    fixes = locate_least_squares(table, poses, DEFAULTS)
    assert np.linalg.norm(fixes.position - RX) > 0.1
    assert distance(fixes)[0] < 16.3
    assert any("disagree" in note for note in fixes.notes)


def test_an_early_path_fitted_to_noise_does_not_unseat_the_direct_one():
    table, poses = scene(POINTS[:3])
    table.value[2, 4:6], table.std[2, :4] = (1e-8, 1e-3), 0.2
    fixes = locate_least_squares(table, poses, DEFAULTS)
    assert fixes.kind[0] == "direct" and abs(fixes.position - RX).max() < 1e-3


def test_without_deviations_there_is_a_position_and_no_covariance():
    table, poses = scene(POINTS)
    fixes = locate_least_squares(replace(table, std=table.std * np.nan), poses, DEFAULTS)
    assert abs(fixes.position - RX).max() < 1e-9
    assert np.isnan(fixes.covariance).all()


def test_statuses_say_why_there_is_no_position():
    table, poses = scene(POINTS[:2], 4)
    poses.rx_rotation[1], table.status[2], table.value[6, 0] = np.nan, "failed", np.nan
    fixes = locate_least_squares(table, poses, DEFAULTS)
    assert list(fixes.status) == ["ok", "no_pose", "failed", "unobservable"]
    assert np.isnan(fixes.position[1:]).all() and len(fixes.notes) == 2
    fixes = locate_least_squares(table, replace(poses, rx_rotation=None), DEFAULTS)
    assert list(fixes.status) == ["no_pose", "no_pose", "failed", "no_pose"]
    assert "rx_rotation" in fixes.notes[0]


@pytest.mark.parametrize("option", [{"clock": "unknown"}, {"heading": "unknown"}, {"planar": True}])
def test_settings_beyond_it_point_to_slam(option):
    with pytest.raises(InputError, match="--localizer slam"):
        locate_least_squares(*scene(POINTS), LocalizationSettings(**option))
