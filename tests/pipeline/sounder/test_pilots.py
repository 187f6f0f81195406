import numpy as np
import pytest

from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.sounder.pilots import estimate_channel, pilot_solver


def noise(seed, *shape):
    rng = np.random.default_rng(seed)
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


@pytest.mark.parametrize("shape", [(2, 3, 8), (2, 3, 6, 5)])
def test_each_subcarrier_is_a_least_squares_solution(shape):
    pilots, received = noise(0, *shape), noise(1, 2, 4, 2, shape[2], 5)
    channel, variance = estimate_channel(received, pilots)
    assert channel.shape == (2, 2, 3, 4, 2, 5)
    assert variance is None
    for k in range(5):
        sent = (pilots[..., k] if len(shape) == 4 else pilots).reshape(6, -1)
        expected = np.linalg.lstsq(sent.T, received[1, ..., k].reshape(8, -1).T)[0]
        np.testing.assert_allclose(channel[1, ..., k].reshape(6, 8), expected, atol=1e-10)


def test_orthogonal_pilots_divide_the_noise_by_their_energy():
    pilots = np.sqrt(3) * np.fft.fft(np.eye(32))[:16].reshape(4, 4, 32)
    channel, variance = estimate_channel(
        noise(2, 1, 1, 32, 4).astype("c8"), pilots, noise_variance=2
    )
    assert variance == pytest.approx(2 / (32 * 3))
    assert channel.dtype == np.complex64
    assert pilot_solver(pilots).noise_spread == pytest.approx(1)


def test_noise_of_other_pilots_agrees_with_monte_carlo():
    solver = pilot_solver(noise(3, 2, 2, 6))
    errors = solver.solve(noise(4, 1, 1, 6, 40_000)).reshape(4, -1)
    covariance = errors @ errors.conj().T / 40_000
    np.testing.assert_allclose(
        solver.noise_covariance[0], covariance, atol=0.05 * solver.noise_gain
    )
    assert solver.noise_gain == pytest.approx(np.mean(abs(errors) ** 2), rel=0.02)
    assert solver.noise_spread == pytest.approx(np.linalg.cond(covariance), rel=0.05)


def test_subcarriers_without_pilots_come_out_as_zero():
    pilots = np.ones((1, 1, 2, 4), complex)
    pilots[..., 1], pilots[..., 2] = 0, np.nan
    channel, variance = estimate_channel(np.ones((1, 1, 2, 4)), pilots, noise_variance=1)
    np.testing.assert_allclose(channel.ravel(), [1, 0, 0, 1])
    assert variance == pytest.approx(0.5)


def test_unusable_pilots_are_refused():
    with pytest.raises(InputError, match="rank 3, too low to separate 4"):
        pilot_solver(noise(5, 2, 2, 3))
    with pytest.raises(InputError, match="8 symbols"):
        estimate_channel(noise(6, 1, 1, 7, 4), noise(7, 2, 2, 8))
