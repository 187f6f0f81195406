"""Linear Gaussian inference against the literal densities of a linear model."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from beamtrack.pipeline.numerics.gaussian import Likelihood, Posterior


def linear_model(seed):
    rng = np.random.default_rng(seed)
    design, seen = rng.normal(size=(5, 7)), 3 * rng.normal(size=5)
    return design, seen, Likelihood(design.T @ design, design.T @ seen)


@pytest.mark.parametrize("std", [[1, 0, 0.2, 30, 0, 2, 1], [0] * 7])
def test_the_posterior_is_that_of_the_joint_density(std):
    (design, seen, likelihood), std = linear_model(0), np.array(std, float)
    posterior, total = Posterior(likelihood, std), np.eye(5) + design * std**2 @ design.T
    gain = (design * std**2).T @ np.linalg.inv(total)
    covariance = np.diag(std**2) - gain @ design * std**2
    odds = multivariate_normal(cov=total).logpdf(seen) - multivariate_normal(cov=np.eye(5)).logpdf(
        seen
    )
    assert posterior.evidence == pytest.approx(odds, abs=1e-7)
    np.testing.assert_allclose(posterior.mean, gain @ seen, atol=1e-7)
    np.testing.assert_allclose(posterior.covariance, covariance, atol=1e-6)
    np.testing.assert_allclose(
        posterior.spread(design), np.diag(design @ covariance @ design.T), atol=1e-6
    )
    np.testing.assert_allclose(
        posterior.determined * std**2, std**2 - covariance.diagonal(), atol=1e-6
    )


def test_blurring_is_more_noise_and_blindness_is_a_free_unknown():
    design, seen, likelihood = linear_model(1)
    std = np.linspace(0, 2, 7)
    for ours, extra in (
        (likelihood.blurred(std), design * std**2 @ design.T),
        (likelihood.blind_to(std), 1e9 * np.outer(design @ std, design @ std)),
    ):
        weighted = design.T @ np.linalg.inv(np.eye(5) + extra)
        np.testing.assert_allclose(ours.information, weighted @ design, atol=1e-4)
        np.testing.assert_allclose(ours.pull, weighted @ seen, atol=1e-4)


def test_information_that_rounding_left_negative_still_gives_a_posterior():
    information = 1e16 * np.array([[1, 1 + 1e-10], [1 + 1e-10, 1]])
    posterior = Posterior(Likelihood(information, information @ [0.5, 0.5]), np.ones(2))
    np.testing.assert_allclose(posterior.mean, 0.5, rtol=1e-4)
