import numpy as np
import pytest

from beamtrack.pipeline import Sounder, synthesize_channel
from beamtrack.pipeline.estimation.delay_profile import delay_profile
from beamtrack.pipeline.estimation.screening import prepare_snapshot

SOUNDER = Sounder(beams=(np.eye(4),) * 4, frequency=1e6 * np.arange(60))


@pytest.mark.parametrize("dtype", [np.complex64, complex])
def test_the_profile_shows_the_noise_variance_and_a_paths_delay(dtype):
    noise = np.random.default_rng(0).standard_normal((*SOUNDER.shape, 2)).view(complex)[..., 0]
    noise[..., 7] = np.nan
    profile = delay_profile(prepare_snapshot((1e-9 * noise).astype(dtype), SOUNDER), SOUNDER)
    assert profile.mean() / 2e-18 == pytest.approx(1, rel=0.15)
    omega = np.array([[0.3, -1, 2, 0.5, 2 * np.pi * 17 / 120]])
    snapshot = (noise + synthesize_channel(SOUNDER, omega, np.ones(1))).astype(dtype)
    assert delay_profile(prepare_snapshot(snapshot, SOUNDER), SOUNDER).argmax() == 17


def test_a_snapshot_is_overwritten_only_on_request():
    snapshot = np.full(SOUNDER.shape, 3 + 4j, np.complex64)
    kept = prepare_snapshot(snapshot, SOUNDER)
    assert (snapshot == 3 + 4j).all() and kept.scale == pytest.approx(5)
    taken = prepare_snapshot(snapshot, SOUNDER, overwrite=True)
    assert np.shares_memory(taken.data, snapshot) and np.array_equal(taken.data, kept.data)
