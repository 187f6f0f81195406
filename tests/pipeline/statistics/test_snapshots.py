"""A snapshot's statistics against their literal definitions, quadriga-lib and Monte Carlo."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation

from beamtrack.pipeline.geometry import direction_angles, unit_vector
from beamtrack.pipeline.sounder.parameters import ANGLES, ParameterLayout
from beamtrack.pipeline.statistics.moments import STATISTICS
from beamtrack.pipeline.statistics.snapshots import snapshot_statistics

FULL = ParameterLayout(doppler=True, polarizations=(2, 2))


def random_paths(rng, levels_db):
    """Rows in the `FULL` layout with these powers."""
    count = len(levels_db)
    gain = rng.standard_normal((count, 8)) * [1, 1, 0.3, 0.3, 0.3, 0.3, 1, 1]
    gain *= 1e-4 * 10 ** (np.c_[levels_db] / 20) / np.linalg.norm(gain, axis=1, keepdims=True)
    low, high = [-3, 1, -3, 1, 5e-8, -300], [3, 2, 3, 2, 3e-7, 300]
    return np.c_[rng.uniform(low, high, (count, 6)), gain]


def test_values_follow_their_definitions(link):
    rng = np.random.default_rng(0)
    value = random_paths(rng, [0, -3, -5, -12, -29, -31, -40])
    rotation = Rotation.random(2, random_state=1).as_matrix()
    found = snapshot_statistics(link(value, [7], rotation=rotation[:, None], layout=FULL), 30)
    value = value[:5]
    power = (value[:, 6:] ** 2).sum(1)
    share, cross = power / power.sum(), (value[:, 8:12] ** 2).sum()
    delay_spread, doppler_spread = (np.cov(v, aweights=share, ddof=0) ** 0.5 for v in value.T[4:6])

    def correlation(lag):
        return abs(share @ np.exp(-2j * np.pi * lag * value[:, 4])) - 0.9

    expected = {
        "path_gain_db": 10 * np.log10(power.sum()),
        "k_factor_db": 10 * np.log10(power[0] / power[1:].sum()),
        "delay_spread": delay_spread,
        "doppler_spread": doppler_spread,
        "xpr_db": 10 * np.log10((power.sum() - cross) / cross),
        "counted_paths": 5,
    }
    for end, turn in enumerate(rotation):
        world = direction_angles(unit_vector(*value.T[2 * end : 2 * end + 2]) @ turn.T)
        for name, angle in zip(ANGLES[2 * end :], world, strict=False):
            expected[f"{name}_spread"] = np.sqrt(-2 * np.log(abs(share @ np.exp(1j * angle))))
    for name, wanted in expected.items():
        assert_allclose(found[name], wanted, rtol=1e-9, err_msg=name)
    assert_allclose(found["coherence_bandwidth"], brentq(correlation, 0, 0.15 / delay_spread), 1e-3)


def test_definitions_are_those_of_quadriga_lib(link):
    tools = pytest.importorskip("quadriga_lib").tools
    value = random_paths(np.random.default_rng(1), [0, -2, -7, -15, -28, -33])
    value[:, 4] = np.sort(value[:, 4])
    value[:, :4] = [0.3, np.pi / 2, -1, np.pi / 2] + 0.02 * value[:, :4] - [0, 0.03, 0, 0.03]
    found = snapshot_statistics(link(value, [6], layout=FULL), 30)
    power, length = (value[:, 6:] ** 2).sum(1), 299792458 * value[:, 4]
    assert_allclose(found["delay_spread"], tools.calc_delay_spread([value[:, 4]], [power], 30)[0])
    ends = np.zeros((3, 1)), np.array([[length[0]], [0], [0]])
    k_factor, gain = tools.calc_rician_k_factor([power[:5]], [length[:5]], *ends)
    assert_allclose([found["k_factor_db"], found["path_gain_db"]], 10 * np.log10([k_factor, gain]))
    # Theirs is a root mean square angle, which TR 38.901's equals while it is small.
    spreads = tools.calc_angular_spread([value[:5, 0]], [np.pi / 2 - value[:5, 1]], [power[:5]])
    assert_allclose([found["aod_azimuth_spread"], found["aod_zenith_spread"]], spreads[:2], 1e-3)


def test_deviations_are_those_of_noisy_estimates(link):
    rng, draws = np.random.default_rng(2), 1500
    truth = random_paths(rng, [0, -2, -6, -10])
    std = np.tile([*[0.01] * 4, 1e-9, 5, *[5e-7] * 8], 4)
    root = np.eye(56) + 0.7 * rng.standard_normal((56, 3)) @ rng.standard_normal((3, 56))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    noisy = truth.ravel() + std * (rng.standard_normal((draws, 56)) @ root.T)
    correlation = np.tile((root @ root.T)[np.triu_indices(56, 1)], draws)
    paths = link(noisy.reshape(-1, 14), [4] * draws, std[:14], layout=FULL, correlation=correlation)
    found = snapshot_statistics(paths, 30)
    for name in (*STATISTICS, "coherence_bandwidth"):
        assert 0.9 < np.median(found[f"{name}_std"]) / found[name].std() < 1.1, name


def test_a_path_at_the_threshold_is_in_the_deviation(link):
    rng, draws = np.random.default_rng(3), 2000
    truth = np.tile(
        [[0, 1.5, 0, 1.5, 1e-7, 1, 0], [1, 1.5, 1, 1.5, 1.1e-7, 0.3, 0]] * 2, (draws, 1)
    )
    truth[2::4, 4:6], truth[3::4, 4] = [1.05e-7, 0.2], 5e-7
    truth[3::4, 5] = 10 ** (rng.uniform(-31, -29, draws) / 20)
    std = np.array([*[1e-5] * 4, 1e-13, 1e-3, 1e-3])
    noisy = truth + std * rng.standard_normal(truth.shape)
    true, found = (snapshot_statistics(link(v, [4] * draws, std), 30) for v in (truth, noisy))
    error = found["delay_spread"] - true["delay_spread"]
    assert (found["counted_paths"] != true["counted_paths"]).mean() > 0.05
    assert 0.85 < np.mean(found["delay_spread_std"] ** 2) / np.mean(error**2) < 1.15
    assert 0.9 < np.mean(abs(error) < 1.96 * found["delay_spread_std"]) < 0.99


def test_geometry_settles_a_side_and_else_the_doubt_stays(link):
    value = np.array([[0.2, 1.5, 0.1, 1.5, 1e-7, 1, 0], [0.4, 1.5, 0.5, 1.5, 2e-7, 0.5, 0]])
    behind = value.copy()
    behind[1, 2] = np.pi - 0.5
    towards = np.array([unit_vector(*behind.T[:2]), unit_vector(*behind.T[2:4])])
    true = snapshot_statistics(link(behind, [2]), 30)["aoa_azimuth_spread"]
    placed = snapshot_statistics(link(value, [2], folded=True, towards=towards), 30)
    assert_allclose(placed["aoa_azimuth_spread"], true)
    assert placed["aoa_azimuth_spread_std"] < 1e-6
    towards[:, 1] = np.nan
    open_ = snapshot_statistics(link(value, [2], folded=True, towards=towards), 30)
    assert 1 < (true - open_["aoa_azimuth_spread"]) / open_["aoa_azimuth_spread_std"] < 2.5
    assert open_["delay_spread_std"] < 1e-15


def test_one_path_or_none_leaves_values_missing(link):
    found = snapshot_statistics(link([[0, 1, 0, 1, 1e-7, 0.1, 0]], [0, 1, 0], 1e-3), 30)
    assert_allclose(found["path_gain_db"], [np.nan, -20, np.nan])
    assert_allclose(found["dynamic_range_db"][1], -20 - 10 * np.log10(20 * 2e-6))
    assert all(np.isnan([found[name], found[f"{name}_std"]]).all() for name in STATISTICS[1:])


def test_a_delay_that_wrapped_is_no_late_echo(link):
    value = np.array([[0, 1, 0, 1, 0.99e-6, 1, 0], [1, 1, 1, 1, 0.01e-6, 1, 0]])
    found = snapshot_statistics(link(value, [2], delay_period=1e-6), 30)
    assert_allclose(found["delay_spread"], 1e-8)
