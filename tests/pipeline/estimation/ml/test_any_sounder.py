"""Patterns, element positions, polarization and Doppler, against the bound and dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from beamtrack.pipeline import (
    ElementArray,
    EstimationSettings,
    InputError,
    PathFlag,
    Sounder,
    angular_frequencies,
    estimate_paths,
    synthesize_channel,
    tabulate_paths,
)
from beamtrack.pipeline.estimation.ml.delay_projection import pose_problem, project
from beamtrack.pipeline.estimation.ml.dictionary import dictionary_of
from beamtrack.pipeline.estimation.ml.refinement.levenberg_marquardt import Descent, refine
from beamtrack.pipeline.geometry import unit_vector
from beamtrack.pipeline.sounder.channel_model import path_jacobian

BAND = {"frequency": 28e9 + 2e6 * np.arange(32), "carrier_frequency": 28e9}
WAVELENGTH = 299792458 / 28e9
DEPARTURE = unit_vector(np.array([0.3, -0.7, 0.9]), np.array([1.4, 1.9, 1.1]))
ARRIVAL = unit_vector(np.array([0.5, 2.8, -2.0]), np.array([1.7, 0.9, 2.0]))  # two from behind
DELAY, DOPPLER = np.array([60e-9, 130e-9, 142e-9]), np.array([400.0, -650.0, 120.0])


def scattered(count, seed=0, squeeze=(1, 1, 1)):
    places = np.random.default_rng(seed).uniform(-0.7, 0.7, (count, 3))
    return ElementArray(WAVELENGTH * places * squeeze)


def swept(sounder, order):
    count = np.prod(sounder.ports)
    slots = {
        "nested": np.arange(count),
        "transmitter fastest": np.arange(count).reshape(sounder.ports[::-1]).T,
        "shuffled": np.random.default_rng(1).permutation(count),
    }[order]
    return replace(sounder, port_time=2e-3 * (slots.reshape(sounder.shape[:-1]) / count - 0.5))


@pytest.fixture(scope="module")
def sounders(patterns):
    sample = patterns[1]
    plain = Sounder(tx=sample("panel"), rx=sample("ring"), **BAND)
    both = Sounder(tx=sample("ring", True), rx=sample("ring", True), **BAND)
    mixed = np.random.default_rng(2).standard_normal((12, 9, 2)) @ [1, 1j]
    elements = Sounder(tx=replace(scattered(12), beams=mixed), rx=scattered(8, 1), **BAND)
    return {
        "panel and ring": plain,
        "elements and a codebook": elements,
        "one polarized end": Sounder(tx=scattered(8), rx=sample("ring", True), **BAND),
        "polarized and swept": swept(both, "nested"),
        "transmitter fastest": swept(elements, "transmitter fastest"),
        "shuffled": swept(elements, "shuffled"),
    }


NAMES = [
    "panel and ring", "elements and a codebook", "one polarized end", "polarized and swept",
    "transmitter fastest", "shuffled",
]  # fmt: skip


class Scene:
    """Three paths at 10 dB per entry, as a sounder records them."""

    def __init__(self, sounder, departure=DEPARTURE, arrival=ARRIVAL, snr=10):
        self.sounder, self.rng, count = sounder, np.random.default_rng(3), len(departure)
        self.omega = angular_frequencies(sounder, departure, arrival, DELAY[:count])
        self.gain = np.exp(2j * np.pi * self.rng.random((count, *sounder.layout.gain_shape)))
        self.doppler = DOPPLER[:count] if sounder.layout.doppler else None
        self.clean = synthesize_channel(sounder, self.omega, self.gain, doppler=self.doppler)
        self.variance = np.mean(abs(self.clean) ** 2) / 10 ** (snr / 10)

    def noisy(self):
        noise = self.rng.standard_normal((*self.clean.shape, 2)) @ [1, 1j]
        return self.clean + noise * np.sqrt(self.variance / 2)

    def vector(self, paths):
        order = np.argsort(-paths.omega[:, 4])
        doppler = np.zeros((len(order), 0)) if paths.doppler is None else paths.doppler[:, None]
        return np.c_[paths.omega, doppler, paths.gain.reshape(len(order), -1).view(float)][order]

    def information(self):
        factors = path_jacobian(self.sounder, self.omega, self.gain, self.doppler)
        dense = np.einsum("lip,lik->pkli", *factors).reshape(self.clean.size, -1)
        return 2 * (dense.conj().T @ dense).real / self.variance


@pytest.mark.parametrize("name", NAMES)
def test_errors_are_on_the_bound_and_as_reported(sounders, name):
    scene, errors, stated = Scene(sounders[name]), [], []
    for _ in range(25):
        found = estimate_paths(scene.noisy(), scene.sounder)
        assert len(found.gain) == 3 and not (found.flags & PathFlag.AMBIGUOUS_ANGLE).any()
        errors.append((scene.vector(found) - scene.vector(scene)).ravel())
        stated.append(np.sqrt(found.of_paths(np.argsort(-found.omega[:, 4])).covariance.diagonal()))
    bound = np.sqrt(np.linalg.inv(scene.information()).diagonal())
    assert np.sqrt(np.mean(np.square(errors / bound))) == pytest.approx(1, abs=0.13)
    assert_allclose(np.mean(stated, axis=0), bound, rtol=0.05)


@pytest.mark.parametrize("name", NAMES)
def test_the_factored_hessian_is_the_dense_one(sounders, name):
    scene = Scene(sounders[name])
    rows = scene.clean.reshape(-1, 32)
    problem = pose_problem(dictionary_of(scene.sounder), rows, np.ones(32))
    omega = scene.vector(scene)[:, : scene.sounder.layout.nonlinear]
    fit = refine(problem, project(problem, omega), omega, Descent(0.0, steps=0))
    dense = scene.information() * scene.variance / 2
    assert_allclose(
        (fit.hessian - dense) / np.sqrt(np.outer(*[dense.diagonal()] * 2)), 0, atol=1e-6
    )


@pytest.mark.parametrize("name", ["panel and ring", "polarized and swept"])
def test_noise_gives_paths_no_more_often_than_stated(sounders, name):
    sounder, rng, rate = (
        sounders[name],
        np.random.default_rng(4),
        EstimationSettings(false_alarm=0.1),
    )
    noises = rng.standard_normal((60, *sounder.shape, 2)) @ [1, 1j]
    assert np.mean([len(estimate_paths(noise, sounder, rate).gain) for noise in noises]) <= 0.2
    lax = EstimationSettings(false_alarm=0.99)  # and the threshold is not idly high
    assert any(len(estimate_paths(noise, sounder, lax).gain) for noise in noises)


def test_paths_from_the_poles_and_along_a_mirror_are_found(patterns):
    flat = scattered(10, squeeze=(1, 1, 0))  # sees the upper half-space, and these two at its rim
    sounder = Sounder(tx=flat, rx=patterns[1]("ring", True), **BAND)
    departure, arrival = (
        np.array([[0.6, 0.8, 0], [-0.8, 0, -0.6]]),
        np.array([[0, 0, 1], [0, 0, -1.0]]),
    )
    scene = Scene(sounder, departure, arrival, snr=25)
    for _ in range(5):
        table = tabulate_paths([estimate_paths(scene.noisy(), sounder)], sounder)
        out, back = (
            unit_vector(*table.value[table.column("delay").argsort(), n : n + 2].T) for n in (0, 2)
        )
        assert_allclose(out[:, :2], departure[:, :2], atol=0.01)
        assert_allclose(back, arrival, atol=0.01)
        assert (out[:, 2] > 0).all() and table.mirrors.tolist() == [[0, 0, 1], [0, 0, 0]]


def test_a_line_a_cut_and_one_antenna_report_what_they_know(patterns):
    level = unit_vector(np.array([0.3, -0.7]), np.full(2, np.pi / 2))
    for array, direction, known in (
        (patterns[1]("line"), DEPARTURE[:2], "u_y"),
        (patterns[1]("ring", zenith=[90]), -level, "azimuth"),
    ):
        sounder = Sounder(tx=ElementArray(), rx=array, **BAND)
        table = tabulate_paths(
            [estimate_paths(Scene(sounder, level, direction, 30).noisy(), sounder)], sounder
        )
        columns = np.c_[table.value[:, :4], table.cosine][table.column("delay").argsort()]
        place, truth = (
            (6, direction[:, 1]) if known == "u_y" else (2, np.array([0.3 - np.pi, np.pi - 0.7]))
        )
        assert_allclose(columns[:, place], truth, atol=0.01)
        assert np.isnan(np.delete(columns, place, 1)).all()


def test_a_path_from_where_the_pattern_has_no_values_is_flagged(patterns):
    whole = Sounder(tx=scattered(6), rx=patterns[1]("ring"), **BAND)
    partial = replace(whole, rx=patterns[1]("ring", zenith=np.arange(0, 106, 5)))
    arrival = unit_vector(np.array([0.5, 2.0]), np.radians([60, 125]))
    table = tabulate_paths(
        [estimate_paths(Scene(whole, DEPARTURE[:2], arrival).noisy(), partial)], partial
    )
    outside = table.flags & PathFlag.OUTSIDE_PATTERN > 0
    assert outside.any() and (outside == (table.column("delay") > 100e-9)).all()
    assert (table.std[outside, 2:4] > 1).all() and table.column("aoa_zenith").max() <= np.radians(
        105.001
    )


def test_a_sweep_that_hides_doppler_in_an_angle_says_so():
    regular = Sounder(beams=(np.eye(6), np.eye(1), np.eye(3), np.eye(3)), **BAND)
    sounder = replace(
        regular, port_time=2e-4 * np.arange(6)[:, None, None, None] * np.ones((1, 3, 3))
    )
    found = estimate_paths(Scene(sounder, DEPARTURE[:1], ARRIVAL[:1]).noisy(), sounder)
    deviation = np.sqrt(found.covariance.diagonal())
    assert len(found.gain) == 1 and found.flags[0] & PathFlag.AMBIGUOUS_ANGLE
    assert deviation[0] > 0.5 and deviation[5] > 500 and deviation[2] < 0.01


@pytest.mark.parametrize("value", [0, np.nan])
@pytest.mark.parametrize("name", ["uniform", "polarized and swept"])
def test_dead_ports_are_left_out(sounders, name, value):
    sounder = sounders.get(name) or Sounder(beams=(np.eye(3),) * 4, **BAND)
    snapshot = Scene(sounder).noisy()
    declared = estimate_paths(snapshot, replace(sounder, dead_tx=(2,), dead_rx=(0, 5)))
    pairs = snapshot.reshape(*sounder.ports, -1)
    pairs[2], pairs[:, [0, 5]] = value, value
    found = estimate_paths(snapshot, sounder)
    assert len(found.gain) == 3 and found.fit == pytest.approx(1, abs=0.02)
    assert_allclose(found.omega, declared.omega, atol=1e-9)


def test_a_pattern_that_is_slightly_wrong_keeps_its_paths(sounders):
    sounder = sounders["panel and ring"]
    scene, rng = Scene(sounder, snr=30), np.random.default_rng(5)
    off = replace(sounder, port_gain_rx=1 + 0.02 * rng.standard_normal((8, 2)) @ [1, 1j])
    found = estimate_paths(scene.noisy(), off)
    assert len(found.gain) == 3 and 0.01 < found.hardware_error < 0.1
    error = (scene.vector(found) - scene.vector(scene))[:, :4]
    deviation = np.sqrt(found.of_paths(np.argsort(-found.omega[:, 4])).covariance.diagonal())
    assert (abs(error) < 4 * deviation.reshape(3, -1)[:, :4]).all()


@pytest.mark.parametrize("method", ["esprit", "tensor"])
def test_the_papers_methods_refuse_other_sounders(sounders, method):
    uniform = Sounder(beams=(np.eye(3),) * 4, **BAND)
    for sounder in (
        sounders["panel and ring"],
        swept(uniform, "nested"),
        replace(uniform, dead_rx=(1,)),
    ):
        with pytest.raises(InputError, match="use the method ml"):
            estimate_paths(np.ones(sounder.shape), sounder, EstimationSettings(method=method))


@pytest.mark.parametrize("name", ["uniform", "polarized and swept"])
def test_a_warm_start_ends_where_a_cold_one_does(sounders, name):
    sounder = sounders.get(name) or Sounder(beams=(np.eye(3),) * 4, **BAND)
    scene, warm = Scene(sounder), None
    for step in range(6):
        scene.omega += [0.02, 0, -0.02, 0.01, -0.06] if step != 4 else [0.3, 0.2, 1, 0.3, -1]
        shown = slice(2 if step < 2 else 3)  # one path is born, and later the scene jumps
        doppler = None if scene.doppler is None else scene.doppler[shown]
        scene.clean = synthesize_channel(
            sounder, scene.omega[shown], scene.gain[shown], doppler=doppler
        )
        snapshot = scene.noisy()
        warm, cold = (
            estimate_paths(snapshot, sounder, previous=warm),
            estimate_paths(snapshot, sounder),
        )
        deviation = np.sqrt(cold.of_paths(np.argsort(-cold.omega[:, 4])).covariance.diagonal())
        assert (abs(scene.vector(warm) - scene.vector(cold)).ravel() < 0.5 * deviation).all()
        assert step != 3 or np.allclose(warm.forecast.change[:, 4], -0.06, atol=0.01)
