"""The calibration's algebra against dense, literal versions."""

import numpy as np
import pytest

from beamtrack.pipeline.calibration.normal_equations import ArraySums, EndResidual
from beamtrack.pipeline.calibration.posterior import tuned_variances
from beamtrack.pipeline.calibration.strong_paths import Doubt, PathFit, strong_paths
from beamtrack.pipeline.estimation.ml.delay_projection import project
from beamtrack.pipeline.estimation.ml.noise.residual_profile import assumed_residual
from beamtrack.pipeline.estimation.ml.refinement.levenberg_marquardt import Descent, refine
from beamtrack.pipeline.numerics.gaussian import Likelihood, Posterior
from beamtrack.pipeline.sounder.channel_model import synthesize_channel
from beamtrack.pipeline.sounder.error_families import coupling_families, gain_families
from beamtrack.pipeline.sounder.sounder import Sounder


def gaussian(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def differences(function, size):
    return np.array([(function(h) - function(-h)) / 2e-6 for h in 1e-6 * np.eye(size)])


@pytest.mark.parametrize("end", [0, 1])
@pytest.mark.parametrize("kind", ["uniform", "polarized and swept"])
def test_the_schur_complement_is_that_of_finite_differences(patterns, kind, end):
    rng, frequency = np.random.default_rng(1), 1e6 * np.arange(12)
    if kind == "uniform":
        beams = (gaussian(rng, 3, 2), np.eye(3), np.eye(2), gaussian(rng, 3, 2))
        sounder = Sounder(beams=beams, frequency=frequency, calibration_tx=gaussian(rng, 3, 3))
    else:
        tx, rx = patterns[1]("ring"), patterns[1]("ring", True)
        time = 1e-5 * rng.permutation(128).reshape(8, 16)
        sounder = Sounder(tx=tx, rx=rx, frequency=frequency, port_time=time, dead_rx=(3,))
    omega = np.array([[0.3, 1.2, -0.5, 1.7, -0.4], [-0.9, 1.8, 0.6, 1.1, -0.7]])
    gain, doppler = gaussian(rng, 2, *sounder.layout.gain_shape), np.array([120.0, -200.0])
    data = synthesize_channel(sounder, omega, gain, doppler=doppler)
    noisy = data + 0.1 * data.std() * gaussian(rng, *data.shape)
    problem = strong_paths(noisy, sounder, Doubt()).problem
    projection = project(problem, start := np.c_[omega, doppler][:, : sounder.layout.nonlinear])
    point = refine(problem, projection, start, Descent(1 / 3, 0))
    fit = PathFit(problem, projection, point, assumed_residual(problem, 1 / 3))
    live = np.outer(*sounder.live).ravel()
    families = gain_families(sounder.arrays[end]) + coupling_families(sounder.arrays[end])

    def model(errors, step):
        changed, step = sounder, step.reshape(2, -1)
        edges = np.cumsum([family.size for family in families])
        for family, values in zip(families, np.split(errors.view(complex), edges), strict=False):
            changed = family.applied(changed, end, values) if values.any() else changed
        gains = fit.point.gain.reshape(gain.shape) + step[:, 6:].copy().view(complex).reshape(
            gain.shape
        )
        shifts = doppler + 1e3 * step[:, 5]
        channel = synthesize_channel(changed, omega + step[:, :5], gains, doppler=shifts)
        return channel.reshape(len(live), -1)[live].ravel()

    count, free = 2 * sum(family.size for family in families), 12 + 2 * gain.size
    by_error = differences(lambda h: model(h, np.zeros(free)), count).view(float)
    by_path = differences(lambda h: model(np.zeros(count), h), free).view(float)
    by_error -= by_error @ np.linalg.pinv(by_path, 1e-8) @ by_path
    ours = ArraySums(families).add(EndResidual(fit, end, np.arange(2))).total()
    residual = problem.data.ravel() - model(np.zeros(count), np.zeros(free))
    dense = 6 * by_error @ by_error.T, 6 * by_error @ residual.view(float)
    # The projection loses 1e-6 of a path's energy, which is 1e-3 of its product with the noise.
    # A coupling that many pairs share adds that up.
    for value, expected, share in zip(
        (ours.information, ours.pull), dense, (1e-5, 5e-3), strict=True
    ):
        np.testing.assert_allclose(value, expected, atol=share * abs(expected).max())


def test_the_evidence_is_the_gaussian_marginal_likelihood():
    rng = np.random.default_rng(2)
    design, group = rng.standard_normal((400, 60)), np.arange(60) % 3
    data = design @ (np.array([0.3, 0.02, 0.1])[group] * rng.standard_normal(60))
    data += 0.5**0.5 * rng.standard_normal(400)  # each part of unit complex noise
    likelihood = Likelihood(2 * design.T @ design, 2 * design.T @ data)

    def dense(variance):
        covariance = 0.5 * np.eye(400) + design * variance[group] @ design.T
        return -0.5 * (data @ np.linalg.solve(covariance, data) + np.linalg.slogdet(covariance)[1])

    tuned = tuned_variances(likelihood, group, np.array([0.01, 0.01, 0.01]))
    posterior = Posterior(likelihood, tuned[group] ** 0.5)
    assert posterior.evidence == pytest.approx(dense(tuned) - dense(0 * tuned), rel=1e-6)
    assert all(dense(tuned) > dense(tuned * [k, 1, 1]) for k in (0.8, 1.25))
    covariance = np.linalg.inv(2 * design.T @ design + np.diag(1 / tuned[group]))
    np.testing.assert_allclose(posterior.spread(np.eye(60)), covariance.diagonal(), rtol=1e-6)
