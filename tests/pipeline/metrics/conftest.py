import numpy as np
import pytest

from beamtrack.pipeline.sounder.sounder import Sounder
from beamtrack.pipeline.sounder.spherical import ElementArray


@pytest.fixture(scope="session", params=["polarized", "half polarized", "calibrated", "line"])
def rig(request, patterns):
    """A sounder that is not ideal, and three paths' frequencies, gains and Doppler shifts."""
    random, sample = np.random.default_rng(1), patterns[1]

    def complex_normal(*shape):
        return random.standard_normal((*shape, 2)) @ [1, 1j]

    cloud = ElementArray(random.uniform(-0.01, 0.01, (7, 3)), complex_normal(7, 5))
    if request.param == "polarized":
        ends = {"tx": sample("panel", True), "rx": sample("ring", True)}
        ends["port_time"] = 1e-6 * random.permutation(24 * 16).reshape(24, 16)
    elif request.param == "half polarized":
        ends = {"tx": cloud, "rx": sample("ring", True)}
    elif request.param == "calibrated":
        ends = {"tx": sample("ring"), "rx": cloud, "dead_tx": (2,)}
        ends |= {"calibration_rx": complex_normal(7), "calibration_subcarrier": complex_normal(8)}
    else:
        ends = {"tx": cloud, "rx": ElementArray(np.outer(range(5), [0, 0.005, 0]))}
    sounder = Sounder(frequency=2e7 * np.arange(8), carrier_frequency=3e10, **ends)
    omega = [[0.3, 1.4, 0.5, 1.7, -0.5], [-0.6, 1.9, -0.2, 1.2, -1.9], [0.8, 1.1, -1.1, 2, -3.4]]
    gain = complex_normal(3, *sounder.layout.gain_shape)
    return sounder, np.array(omega), gain, np.array([300.0, -150, 40])
