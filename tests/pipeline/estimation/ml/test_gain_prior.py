"""Gains that the data hardly determine keep a size that a path can have."""

import numpy as np
import pytest

from beamtrack.pipeline import (
    ElementArray,
    PatternArray,
    Sounder,
    angular_frequencies,
    estimate_paths,
    synthesize_channel,
    tabulate_paths,
)
from beamtrack.pipeline.geometry import unit_vector

FREQUENCY = 28e9 + 2e6 * np.arange(64)


def noisy(channel, variance, rng):
    return channel + (variance / 2) ** 0.5 * rng.standard_normal((*channel.shape, 2)) @ [1, 1j]


def test_a_path_near_the_beams_common_null_is_not_overstated():
    beams = np.exp(0.25j * np.pi * np.outer(np.arange(8), np.arange(-1, 3))) / 8**0.5
    sounder = Sounder(beams=(beams,) * 4, frequency=FREQUENCY)
    rng, excess = np.random.default_rng(0), []
    omega = np.array([[-np.pi / 2 - 0.02, 0.3, 0.4, 0.2, -0.8]])
    channel = synthesize_channel(sounder, omega, np.ones(1, complex))
    variance = np.vdot(channel, channel).real / 1000
    for _ in range(60):
        found = estimate_paths(noisy(channel, variance, rng), sounder)
        excess.append(20 * np.log10(abs(found.gain).max()))
        left = channel - synthesize_channel(sounder, found.omega, found.gain)
        assert np.vdot(left, left).real < 20 * variance  # the path still gives its channel
    assert max(excess) < 6 and np.median(excess) > -12


@pytest.mark.parametrize("slant", [0.0, 0.8, np.pi / 2])
def test_ports_that_span_one_polarization_give_it_and_doubt_the_other(slant):
    zenith, azimuth = np.radians(np.arange(0, 181, 5)), np.radians(np.arange(-180, 180, 5))
    around, down = np.meshgrid(azimuth, zenith)
    u, feed = unit_vector(around, down), np.array([0, np.sin(slant), np.cos(slant)])
    basis = (
        unit_vector(around, down + np.pi / 2),
        unit_vector(around + np.pi / 2, np.pi / 2 + 0 * down),
    )
    element = np.array(basis) @ feed * np.exp(u[..., 0] - 1)
    places = 0.5 * np.indices((4, 4)).reshape(2, -1)
    phases = np.exp(2j * np.pi * u[..., 1:] @ places).transpose(2, 0, 1)
    panel = PatternArray.from_grid(phases[:, None] * element, zenith, azimuth)
    sounder, rng = (
        Sounder(tx=panel, rx=ElementArray(), frequency=FREQUENCY),
        np.random.default_rng(1),
    )
    out = unit_vector(np.array([0.3, -0.6]), np.array([1.4, 1.9]))
    omega = angular_frequencies(sounder, out, out, np.array([40e-9, 150e-9]))
    errors = []
    for _ in range(20):
        gain = np.exp(2j * np.pi * rng.random((2, 1, 1))) * [
            -np.cos(slant - 0.5),
            np.sin(slant - 0.5),
        ]
        found = estimate_paths(noisy(synthesize_channel(sounder, omega, gain), 1e-3, rng), sounder)
        table = tabulate_paths([found.of_paths(np.argsort(-found.omega[:, 4]))], sounder)
        assert ((table.power > 0.3) & (table.power < 1.05)).all()
        miss = abs(table.gain - gain).reshape(2, 2) ** 2
        errors.append(miss.sum(1) / (table.std[:, 5:] ** 2).sum(1))
    assert 0.03 < np.mean(errors) < 1.5
