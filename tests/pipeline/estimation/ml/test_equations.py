"""The fast algebra against dense, literal versions of the same equations."""

from dataclasses import replace

import numpy as np
import pytest

from beamtrack.pipeline import EstimationSettings, estimate_paths, synthesize_channel
from beamtrack.pipeline.estimation.ml.array_errors.generalized_fit import refine_robustly
from beamtrack.pipeline.estimation.ml.array_errors.random_effects import (
    PHASE_SHARE,
    Effects,
    Errors,
    families_of,
)
from beamtrack.pipeline.estimation.ml.delay_projection import pose_problem, project
from beamtrack.pipeline.estimation.ml.detection.candidates import detection_threshold
from beamtrack.pipeline.estimation.ml.dictionary import dictionary_of
from beamtrack.pipeline.estimation.ml.noise.levels import local_levels
from beamtrack.pipeline.estimation.ml.refinement.levenberg_marquardt import Descent, refine

SMALL = {"elements": (4, 3, 4, 2), "beams": (3, 3, 3, 2), "subcarriers": 20, "paths": 2}


def posed(t, snapshot):
    rows = snapshot.reshape(-1, snapshot.shape[-1])
    return pose_problem(dictionary_of(t.sounder), rows, np.ones(rows.shape[1]))


def differences(function, at):
    steps = 1e-6 * np.eye(len(at))
    return np.stack([(function(at + s) - function(at - s)).ravel() / 2e-6 for s in steps], axis=1)


def dense_jacobian(sounder, omega, gain):
    def model(flat):
        rows = flat.reshape(-1, 7)
        return synthesize_channel(sounder, rows[:, :5], rows[:, 5] + 1j * rows[:, 6])

    return differences(model, np.c_[omega, gain.real, gain.imag].ravel())


def test_synthesis_follows_the_formula_entry_by_entry(trial):
    t = trial(0, **SMALL, kind="random")
    tx, rx, common = t.normal(4, 3, 20), t.normal(4, 2), t.normal(20)
    sounder = replace(
        t.sounder, calibration_tx=tx, calibration_rx=rx, calibration_subcarrier=common
    )
    expected = np.zeros(sounder.shape, complex)
    for k, ratio in enumerate(sounder.frequency / 28e9):
        for omega, gain in zip(t.omega, t.gain, strict=True):
            places = [(m - 1) / 2 + ratio * (np.arange(m) - (m - 1) / 2) for m in sounder.elements]
            lines = [np.exp(1j * place * w) for place, w in zip(places, omega, strict=False)]
            elements = np.einsum("a,b,c,d,ab,cd->abcd", *lines, tx[..., k], rx)
            beams = np.einsum("abcd,ae,bf,cg,dh", elements, *(b.conj() for b in sounder.beams))
            expected[..., k] += gain * common[k] * np.exp(1j * k * omega[4]) * beams
    assert np.allclose(synthesize_channel(sounder, t.omega, t.gain, squint=True), expected)


@pytest.mark.parametrize("share", [0.01, 0.3, 1.2])
def test_interpolated_squint_is_exact_for_any_bandwidth(trial, share):
    t = trial(0, elements=(32, 1, 1, 1), beams=(32, 1, 1, 1), kind="elements", paths=1)
    ratio = 1 + share * np.linspace(-0.5, 0.5, 96)
    sounder = replace(t.sounder, frequency=28e9 * ratio)
    places = 15.5 + np.outer(np.arange(32) - 15.5, ratio)
    expected = t.gain * np.exp(1j * (places * t.omega[0, 0] + np.arange(96) * t.omega[0, 4]))
    found = synthesize_channel(sounder, t.omega, t.gain, squint=True)
    assert abs(found.reshape(32, 96) - expected).max() < 1e-11


@pytest.mark.parametrize("subcarriers", [4, 20, 27, 531])
@pytest.mark.parametrize("symmetric", [False, True])
def test_the_projection_takes_a_response_where_it_takes_the_data(trial, subcarriers, symmetric):
    t = trial(4, **SMALL | {"subcarriers": subcarriers})
    shared = np.ones(subcarriers) if symmetric else 1 + 0.3 * t.normal(subcarriers)
    sounder = replace(t.sounder, calibration_subcarrier=shared)
    rows = synthesize_channel(sounder, t.omega[:1], np.ones(1)).reshape(-1, subcarriers)
    usable = np.arange(subcarriers) != (subcarriers - 1 if symmetric else 2)
    problem = pose_problem(dictionary_of(sounder), rows * usable, usable)
    projection = project(problem, t.omega + 0.2 / subcarriers)
    assert problem.band.symmetric == symmetric
    assert np.linalg.norm(projection.data) == pytest.approx(np.linalg.norm(problem.data), 1e-4)
    # White noise stays white.
    filters = project(replace(problem, data=np.eye(problem.data.shape[1]) + 0j), t.omega).data
    assert np.allclose(filters @ filters.conj().T, np.eye(len(filters)), atol=1e-7)
    response, slope = projection.vectors(t.omega[:1])
    footprint = rows[:, 0] / sounder.calibration_subcarrier[0]
    assert np.allclose(projection.data, np.outer(response, footprint))
    moved = differences(lambda omega: projection.vectors(omega[None])[0], t.omega[0])
    assert np.allclose(slope, moved[:, 4], atol=1e-5 * subcarriers)


@pytest.mark.parametrize("missing", [[], [5]])
def test_the_projection_whitens_coloured_noise(trial, missing):
    t = trial(4, **SMALL | {"subcarriers": 48})
    usable, index = ~np.isin(np.arange(48), missing), np.arange(48)
    problem = pose_problem(dictionary_of(t.sounder), np.diag(usable + 0j), usable)
    profile = 3 + 2 * np.cos(2 * np.pi * index / 48 + 1)
    filters = project(problem.amended(noise_profile=profile), t.omega).data
    places = np.arange(96) / 2
    waves = np.exp(2j * np.pi * np.outer(index, places) / 48)
    noise = waves * np.interp(places, index, profile, period=48) @ waves.conj().T / 96
    assert np.allclose(filters @ noise @ filters.conj().T, np.eye(len(filters)), atol=1e-3)


def test_an_extended_projection_is_orthonormal_and_holds_the_new_path(trial):
    t = trial(5, paths=6)
    problem = posed(t, t.clean)
    known = project(problem, t.omega[:5])
    assert project(problem, t.omega[:2], known) is known
    more = project(problem, t.omega, known)
    assert np.array_equal(more.data[: len(known.data)], known.data)
    assert np.allclose(more.basis.T @ more.basis, np.eye(len(more.data)), atol=1e-8)
    whole = np.linalg.norm(t.clean) ** 2
    assert known.energy < 0.9999 * whole and more.energy == pytest.approx(whole, 1e-6)


def test_the_cost_and_gradient_from_gram_matrices_are_those_of_the_residual(trial):
    t = trial(5, **SMALL)
    snapshot, omega = t.clean + t.noise(), t.omega + 0.02
    problem = posed(t, snapshot)
    projection = project(problem, omega)
    fit = refine(problem, projection, omega, Descent(0.0, steps=0))
    residual = (snapshot - synthesize_channel(t.sounder, omega, fit.gain)).ravel()
    outside = np.linalg.norm(snapshot) ** 2 - projection.energy
    assert fit.cost + outside == pytest.approx(np.linalg.norm(residual) ** 2, 1e-5)
    expected = (dense_jacobian(t.sounder, omega, fit.gain).conj().T @ residual).real
    assert fit.gradient == pytest.approx(expected, abs=1e-4 * abs(expected).max())


def test_estimate_is_the_dense_minimum_and_its_covariance_the_inverse_information(trial):
    t = trial(1, **SMALL)
    snapshot = t.clean + t.noise()
    estimate = estimate_paths(snapshot, t.sounder)
    jacobian = dense_jacobian(t.sounder, estimate.omega, estimate.gain)
    bound = np.linalg.inv(2 * (jacobian.conj().T @ jacobian).real / estimate.noise_variance)
    scale = np.sqrt(np.outer(np.diag(bound), np.diag(bound)))
    assert abs((estimate.covariance - bound) / scale).max() < 0.01
    residual = (snapshot - synthesize_channel(t.sounder, estimate.omega, estimate.gain)).ravel()
    score = 2 * (jacobian.conj().T @ residual).real / estimate.noise_variance
    assert score @ bound @ score < 0.15


def test_deviations_match_monte_carlo(trial):
    t = trial(2, **SMALL, snr=20)
    strict = EstimationSettings(false_alarm=1e-6)  # else one run in three has a path too many
    found = (estimate_paths(t.clean + t.noise(), t.sounder, strict) for _ in range(400))
    scores = [t.errors(each)[1] for each in found]
    assert np.allclose(np.sqrt(np.mean(np.square(scores), axis=0)), 1, atol=0.12)


def test_hardware_covariance_equals_dense_generalized_least_squares(trial):
    t = trial(3, **SMALL, snr=20)
    problem = posed(t, t.clean)
    elements = families_of(t.sounder)[0]
    errors = Errors(t.omega, t.gain, elements, variance=1e-3, pair_variance=2e-3, freedom=9)
    effects = Effects(problem, project(problem, t.omega), errors, t.variance)
    fit = refine_robustly(problem, effects, t.omega, Descent(t.variance))

    def erring(logs):
        tx, rx = np.exp(logs[:12]).reshape(4, 3), np.exp(logs[12:]).reshape(4, 2)
        sounder = replace(t.sounder, calibration_tx=tx, calibration_rx=rx)
        return synthesize_channel(sounder, t.omega, t.gain)

    elements = differences(erring, np.zeros(20))
    pairs = (np.eye(54)[:, None] * t.clean.reshape(54, 20, 1)).reshape(-1, 54)
    noise = (
        t.variance * np.eye(t.clean.size) + errors.cautious_variance * elements @ elements.conj().T
    )
    noise += PHASE_SHARE * errors.pair_variance * pairs @ pairs.conj().T
    jacobian = dense_jacobian(t.sounder, t.omega, t.gain)
    expected = t.variance * (jacobian.conj().T @ np.linalg.solve(noise, jacobian)).real
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert abs((fit.hessian - expected) / scale).max() < 1e-3


def test_support_is_the_rise_in_cost_without_the_path(trial):
    t = trial(4)
    problem = posed(t, t.clean + t.noise())
    projection = project(problem, t.omega)
    whole, without = (refine(problem, projection, w, Descent(0)) for w in (t.omega, t.omega[:2]))
    assert whole.support[2] == pytest.approx(without.cost - whole.cost, rel=0.02)


def test_noise_passes_the_threshold_as_often_as_stated(trial):
    t = trial(6, elements=(1, 1, 4, 1), kind="elements", subcarriers=32)
    threshold = detection_threshold(posed(t, t.clean), 0.1)
    peaks = (abs(np.fft.fft2(t.normal(1500, 4, 32), (24, 192))) ** 2).max((1, 2)) / 128
    assert 0.06 < np.mean(peaks > threshold) < 0.11


@pytest.mark.parametrize("beams", [4, 256])
def test_levels_follow_a_tail_and_leave_white_noise_flat(beams):
    rng = np.random.default_rng(7)
    white = rng.gamma(beams, 1 / beams, 1024)
    assert not local_levels(white, beams, 1.0, 0.0)[1].any()
    truth = 1 + 30 * np.roll(np.exp(-np.arange(1024) / 60), 100)
    floor, level, _ = local_levels(white * truth, beams, 1.0, 0.0)
    assert floor == pytest.approx(1, abs=0.12)
    assert np.allclose(level[135:250] / truth[135:250], 1.1, atol=0.55)
