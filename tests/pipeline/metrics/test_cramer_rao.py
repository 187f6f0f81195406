import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from beamtrack.pipeline.dtypes import SPEED_OF_LIGHT
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.geometry import unit_vector
from beamtrack.pipeline.metrics.cramer_rao import frequency_bound, path_bound, position_bound
from beamtrack.pipeline.paths.table import physical_parameters
from beamtrack.pipeline.sounder.channel_model import angular_frequencies, synthesize_channel

POSES = {
    "tx_position": np.array([20.0, 5, 8]),
    "rx_position": np.array([0.0, 4, 1.5]),
    "tx_rotation": Rotation.from_euler("zy", [3.0, 0.1]).as_matrix(),
    "rx_rotation": Rotation.from_euler("zx", [0.1, 0.3]).as_matrix(),
}
POINTS = np.array([[np.nan] * 3, [10, 2.5, 0], [9, 8, 4]])


def dense_bound(channel, at, noise):
    """The inverse Fisher information, from central differences of a whole snapshot."""
    steps = 1e-6 * np.eye(len(at))
    slope = np.array([(channel(at + step) - channel(at - step)).ravel() / 2e-6 for step in steps])
    return np.linalg.inv(2 * (slope.conj() @ slope.T).real / noise)


def test_frequency_bound(make_sounder, paths):
    sounder, (omega, gain) = make_sounder("hybrid", [0, 1, 2, 5, 6, 9]), paths

    def channel(state):
        state = state.reshape(-1, 7)
        return synthesize_channel(sounder, state[:, :5], state[:, 5:] @ [1, 1j])

    expected = dense_bound(channel, np.c_[omega, gain.real, gain.imag].ravel(), 0.2)
    assert np.allclose(frequency_bound(sounder, omega, gain, noise_variance=0.2), expected)


def test_path_bound(make_sounder, paths):
    sounder, (omega, gain) = make_sounder("dft", 8), paths
    units = np.array([1, 1, 1, 1, SPEED_OF_LIGHT, 1, 1])

    def channel(state):
        state = state.reshape(-1, 7) / units
        ends = unit_vector(*state.T[:2]), unit_vector(*state.T[2:4])
        frequencies = angular_frequencies(sounder, *ends, state[:, 4])
        return synthesize_channel(sounder, frequencies, state[:, 5:] @ [1, 1j])

    at = np.c_[physical_parameters(sounder, omega)[0], gain.real, gain.imag] * units
    expected = np.sqrt(np.diag(dense_bound(channel, at.ravel(), 0.2))).reshape(-1, 7)
    assert np.allclose(path_bound(sounder, omega, gain, noise_variance=0.2) * units, expected)


@pytest.mark.parametrize("clock_known", [True, False])
def test_position_bound(clock_known, make_sounder, paths):
    sounder, gain, tx = make_sounder("dft", 16), paths[1], POSES["tx_position"]

    def channel(state):
        via = np.vstack([(tx + state[:3]) / 2, state[3:9].reshape(2, 3)])
        legs = np.stack([via - tx, via - state[:3]])
        lengths = np.linalg.norm(legs, axis=-1)
        out, back = legs / lengths[..., None]
        delay = (lengths.sum(0) + state[15:].sum()) / SPEED_OF_LIGHT
        ends = out @ POSES["tx_rotation"], back @ POSES["rx_rotation"]
        omega = angular_frequencies(sounder, *ends, delay)
        return synthesize_channel(sounder, omega, state[9:12] + 1j * state[12:15])

    clock = [] if clock_known else [0]
    at = np.r_[POSES["rx_position"], POINTS[1:].ravel(), gain.real, gain.imag, clock]
    ours = position_bound(
        sounder, gain, noise_variance=0.2, bounce_points=POINTS, clock_known=clock_known, **POSES
    )
    assert np.allclose(ours, dense_bound(channel, at, 0.2)[:3, :3], rtol=1e-4, atol=1e-10)


def test_what_cannot_be_known_has_an_infinite_bound(make_sounder, paths):
    bound = path_bound(make_sounder("panel"), *paths, noise_variance=1)
    assert np.isinf(bound[:, :2]).all() and np.isfinite(bound[:, 2:]).all()
    one_bounce = position_bound(
        make_sounder("dft"), paths[1][:1], noise_variance=1, bounce_points=POINTS[1:2], **POSES
    )
    assert np.isinf(np.trace(one_bounce))


def test_bad_arguments_are_refused(make_sounder, paths):
    sounder, (omega, gain) = make_sounder("dft"), paths
    with pytest.raises(InputError, match="shape"):
        frequency_bound(sounder, omega[:2], gain, noise_variance=1)
    with pytest.raises(InputError, match="noise_variance"):
        path_bound(sounder, omega, gain, noise_variance=0)
    with pytest.raises(InputError, match="bounce_points"):
        position_bound(sounder, gain, noise_variance=1, bounce_points=POINTS[1:], **POSES)


def test_path_bound_of_any_sounder(rig):
    sounder, omega, gain, doppler = rig
    size, first = sounder.layout.size, sounder.layout.nonlinear
    units = np.r_[1, 1, 1, 1, SPEED_OF_LIGHT, [1e-3] * sounder.layout.doppler, [1] * (size - first)]

    def channel(state):
        state = state.reshape(-1, size) / units
        ends = unit_vector(*state.T[:2]), unit_vector(*state.T[2:4])
        gains = state[:, first:].copy().view(complex).reshape(gain.shape)
        frequencies = angular_frequencies(sounder, *ends, state[:, 4])
        return synthesize_channel(sounder, frequencies, gains, doppler=state[:, 5])

    shifts = [doppler] * sounder.layout.doppler
    delay = omega[:, 4] / sounder.omega_scale[4]
    at = np.c_[omega[:, :4], delay, *shifts, gain.reshape(3, -1).view(float)] * units
    known = np.tile(np.r_[sounder.observable, [True] * (size - 5)], 3)

    def free(state):
        whole = at.ravel().copy()
        whole[known] = state
        return channel(whole)

    expected = np.sqrt(np.diag(dense_bound(free, at.ravel()[known], 0.2)))
    ours = (path_bound(sounder, omega, gain, noise_variance=0.2, doppler=doppler) * units).ravel()
    stated = np.isfinite(ours)  # a line array has no azimuth
    assert stated.sum() >= known.sum() - 3 and not stated[~known].any()
    assert np.allclose(ours[stated], expected[stated[known]], rtol=1e-3)


@pytest.mark.parametrize("uplink", [False, True])
def test_position_bound_of_any_sounder(rig, uplink):
    sounder, _, gain, doppler = rig
    places, parts = np.array([POSES["tx_position"], POSES["rx_position"]]), 2 * gain.size

    def channel(state):
        places[1 - uplink] = state[:3]
        legs = np.vstack([places.mean(0), state[3:9].reshape(2, 3)]) - places[:, None]
        lengths = np.linalg.norm(legs, axis=-1)
        out, back = legs / lengths[..., None]
        ends = out @ POSES["tx_rotation"], back @ POSES["rx_rotation"]
        omega = angular_frequencies(sounder, *ends, lengths.sum(0) / SPEED_OF_LIGHT)
        gains = state[9 : 9 + parts].copy().view(complex).reshape(gain.shape)
        return synthesize_channel(sounder, omega, gains, doppler=1e3 * state[-3:])

    shifts = [doppler / 1e3] * sounder.layout.doppler
    at = np.r_[places[1 - uplink], POINTS[1:].ravel(), gain.ravel().view(float), *shifts]
    options = {"noise_variance": 0.2, "doppler": doppler, "uplink": uplink}
    ours = position_bound(sounder, gain, bounce_points=POINTS, **options, **POSES)
    expected = dense_bound(channel, at, 0.2)[:3, :3]
    assert np.allclose(ours, expected, atol=1e-3 * abs(expected).max())
