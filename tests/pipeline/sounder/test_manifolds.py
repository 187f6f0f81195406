"""Manifolds against exact patterns and finite differences; the model against its equation."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from beamtrack.pipeline import InputError, Sounder, angular_frequencies, synthesize_channel
from beamtrack.pipeline.geometry import unit_vector
from beamtrack.pipeline.sounder.channel_model import path_jacobian
from beamtrack.pipeline.sounder.manifold import UniformArray
from beamtrack.pipeline.sounder.pattern import FINE_GRID, PatternArray
from beamtrack.pipeline.sounder.spherical import ElementArray, fibonacci_sphere

RNG = np.random.default_rng(0)
POLES = np.array([[0.3, 0.0], [2.0, 0.01], [-1.0, np.pi], [-3.0, np.pi - 0.02]])
DIRECTIONS = np.r_[fibonacci_sphere(300), POLES]


def complex_normal(*shape):
    return RNG.standard_normal((*shape, 2)) @ [1, 1j]


def interpolation_error(pattern, exact, where):
    truth = exact(*where.T).T
    return abs(pattern.responses(where)[0] - truth).max() / abs(truth).max()


@pytest.mark.parametrize("polarized", [False, True])
@pytest.mark.parametrize("kind", ["ring", "panel"])
@pytest.mark.parametrize(
    "grid",
    [
        {},
        {"zenith": np.arange(2.5, 180, 5), "azimuth": np.arange(360, -1, -8)},
        {"zenith": np.r_[0:60:6, 60:120:3, 120:181:6], "azimuth": np.arange(45) * 8},
    ],
    ids=["even", "offset", "uneven"],
)
def test_a_pattern_is_exact_between_its_samples_and_at_the_poles(patterns, kind, polarized, grid):
    exact, sample = patterns
    pattern = sample(kind, polarized, **grid)
    assert pattern.whole and max(pattern.aliasing) < FINE_GRID
    assert interpolation_error(pattern, exact(kind, polarized), DIRECTIONS) < 2e-5


@pytest.mark.parametrize(
    "grid",
    [
        {"zenith": np.arange(0, 121, 5)},
        {"zenith": np.arange(40, 141, 5), "azimuth": np.arange(100, 261, 5)},
        {"zenith": [90]},
        {"azimuth": [20]},
    ],
    ids=["cap", "window", "azimuth cut", "zenith cut"],
)
def test_a_partial_pattern_holds_inside_and_is_never_left(patterns, grid):
    exact, sample = patterns
    pattern = sample("ring", True, **grid)
    inside = pattern.clamped(DIRECTIONS)
    assert not pattern.whole and (inside != DIRECTIONS).any()
    assert interpolation_error(pattern, exact("ring", True), inside) < 2e-3
    moved = pattern.moved(inside, RNG.standard_normal(inside.shape))
    assert_allclose(pattern.clamped(moved), moved)
    assert pattern.observable.tolist() == [
        len(grid.get(k, "all")) > 1 for k in ("azimuth", "zenith")
    ]


def test_chamber_noise_is_reduced(patterns):
    exact, sample = patterns
    clean = sample("ring", zenith=np.arange(0, 181, 3), azimuth=np.arange(0, 360, 3))
    noise = 0.003 * complex_normal(*clean.values.shape)
    noisy = PatternArray.from_grid(clean.values + noise, clean.zenith, clean.azimuth)
    error = noisy.responses(DIRECTIONS)[0] - exact("ring")(*DIRECTIONS.T).T
    assert error.std() < 0.4 * noise.std()


def test_derivatives_match_finite_differences(patterns):
    beams = complex_normal(12, 5)
    for manifold in (
        patterns[1]("ring", True),
        ElementArray(RNG.uniform(-1, 1, (12, 3)), beams, wavelength=0.9),
        UniformArray((4, 3), (3.0, 2.5), beams),
    ):
        where = DIRECTIONS[5:295:10] * 0.6
        for axis, step in enumerate(1e-4 * np.eye(2)):
            ahead, behind = (
                manifold.moved(where, np.tile(s, (len(where), 1))) for s in (step, -step)
            )
            change = manifold.responses(ahead)[0] - manifold.responses(behind)[0]
            assert_allclose(manifold.responses(where)[1 + axis], change / 2e-4, atol=2e-4)
            for describe in (manifold.angles, manifold.cosines):
                change = describe(ahead)[0] - describe(behind)[0]
                assert_allclose(describe(where)[1][..., axis], change / 2e-4, atol=1e-4)


def test_ambiguities_are_read_from_the_responses(patterns):
    sample, plane = patterns[1], RNG.uniform(-1, 1, (6, 3))
    for manifold, mirror, observable in (
        (sample("ring"), [0, 0, 0], [1, 1]),
        (sample("ring", True), [0, 0, 0], [1, 1]),
        (sample("panel"), [1, 0, 0], [1, 1]),
        (sample("panel", True), [1, 0, 0], [1, 1]),
        (sample("line"), [1, 0, 0], [1, 0]),
        (sample("line", zenith=[90]), [1, 0, 0], [1, 0]),
        (ElementArray(plane, wavelength=1), [0, 0, 0], [1, 1]),
        (ElementArray(plane * [1, 1, 0], wavelength=1), [0, 0, 1], [1, 1]),
        (ElementArray(plane[:, [0, 1, 0]] * [-0.75, 1, 1], wavelength=1), [0.8, 0, 0.6], [1, 1]),
        (ElementArray(plane * [0, 0, 1], wavelength=1), [1, 0, 0], [0, 1]),
        (ElementArray(), [0, 0, 0], [0, 0]),
    ):
        assert_allclose(manifold.mirror, mirror, atol=1e-9)
        assert manifold.observable.tolist() == observable
    with pytest.raises(InputError, match="neither y nor z"):
        _ = ElementArray(plane * [1, 0, 0], wavelength=1).observable


def test_bad_patterns_are_refused_with_the_cure(patterns):
    good = patterns[1]("panel")
    with pytest.raises(InputError, match=r"too coarse.*finer grid"):
        patterns[1]("panel", azimuth=np.arange(0, 360, 36))
    for arguments, words in (
        ((good.values, np.degrees(good.zenith), good.azimuth), "not degrees"),
        ((good.values, np.pi / 2 - good.zenith, good.azimuth), "not elevations"),
        ((good.values, good.zenith, np.degrees(good.azimuth)), "not degrees"),
        ((good.values, good.azimuth, good.zenith), "port, zenith, azimuth"),
        ((good.values * np.nan, good.zenith, good.azimuth), "not finite"),
    ):
        with pytest.raises(InputError, match=words):
            PatternArray.from_grid(*arguments)


@pytest.fixture
def swept(patterns):
    positions = RNG.uniform(-0.01, 0.01, (5, 3))
    return Sounder(
        frequency=28e9 + 1e6 * np.r_[0:4, 6:9],
        carrier_frequency=28e9,
        tx=ElementArray(positions, complex_normal(5, 3)),
        rx=patterns[1]("ring", True),
        port_time=RNG.uniform(-1e-3, 1e-3, (3, 16)),
        calibration_tx=complex_normal(5),
        coupling_tx=complex_normal(5, 5),
        port_gain_rx=complex_normal(16),
        calibration_subcarrier=complex_normal(7),
    )


def test_the_channel_is_the_contracts_sum(swept, patterns):
    out, back = DIRECTIONS[[40, 200]], DIRECTIONS[[130, 77]]
    delay, doppler, gain = np.array([40e-9, 95e-9]), np.array([310.0, -80]), complex_normal(2, 2, 1)
    expected = np.zeros(swept.shape, complex)
    for n in range(2):
        a = np.exp(2j * np.pi * swept.tx.positions @ unit_vector(*out[n]) * 28e9 / 299792458)
        tx = swept.tx.beams.conj().T @ swept.coupling_tx @ (swept.calibration_tx * a)
        rx = swept.port_gain_rx[:, None] * patterns[0]("ring", True)(*back[n, :, None])[..., 0]
        pairs = (rx @ gain[n] @ tx[None]).T * np.exp(2j * np.pi * doppler[n] * swept.port_time)
        band = np.exp(-2j * np.pi * (swept.frequency - swept.frequency[0]) * delay[n])
        expected += pairs[..., None] * band * swept.calibration_subcarrier
    omega = angular_frequencies(swept, unit_vector(*out.T), unit_vector(*back.T), delay)
    sent = pickle.loads(pickle.dumps(swept))
    by_subcarrier = {"calibration_tx": np.tile(swept.calibration_tx[:, None], 7)}
    for sounder in (sent, Sounder(**swept.__getstate__() | by_subcarrier)):
        found = synthesize_channel(sounder, omega, gain, doppler=doppler)
        assert_allclose(found, expected, atol=1e-4 * abs(expected).max())


def test_the_jacobian_matches_finite_differences(swept):
    def channel(v):
        gain = v[6:].view(complex).reshape(1, 2, 1)
        return synthesize_channel(swept, v[None, :5], gain, doppler=v[5:6]).reshape(48, 7)

    values = np.r_[0.4, 1.2, -2.0, 1.9, -0.7, 120.0, RNG.standard_normal(4)]
    gain = values[6:].view(complex).reshape(1, 2, 1)
    spatial, spectra = path_jacobian(swept, values[None, :5], gain, values[5:6])
    for n, step in enumerate(1e-5 * np.eye(swept.layout.size)):
        change = (channel(values + step) - channel(values - step)) / 2e-5
        assert_allclose(
            np.outer(spatial[0, n], spectra[0, n]), change, atol=1e-5 * abs(change).max()
        )


@pytest.mark.parametrize(("span", "noise"), [(2 * np.pi, 0.0), (2 * np.pi, 0.01), (3.0, 0.0)])
def test_a_very_fine_cut_is_interpolated_and_its_noise_averaged(span, noise):
    def cut(azimuth):
        return np.exp(1j * np.pi * np.outer(np.arange(8) - 3.5, np.sin(azimuth)))

    azimuth, between = span * (np.arange(3000) / 3000 - 0.5), np.linspace(-1.4, 1.4, 41)
    values = cut(azimuth) + noise * np.random.default_rng(0).standard_normal((8, 3000))
    array = PatternArray.from_grid(values[:, None], [np.pi / 2], azimuth)
    found = array.responses(np.c_[between, np.full(41, np.pi / 2)])[0, :, 0]
    assert np.std(found.T - cut(between)) < max(noise / 4, 2e-5)
