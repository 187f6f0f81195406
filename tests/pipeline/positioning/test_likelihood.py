"""The posterior of the shared unknowns."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from beamtrack.pipeline.positioning.model import Likelihood


def test_the_posterior_and_its_evidence_are_those_of_the_dense_formulas():
    information, measured, prior = np.array([[0.25, 9], [9, 2500]]), np.full(2, 3), np.full(2, 2)
    likelihood = Likelihood(information, information @ measured)
    mean, covariance, evidence = likelihood.posterior(prior)
    assert covariance == pytest.approx(np.linalg.inv(information + np.eye(2) / 4))
    assert mean == pytest.approx(covariance @ likelihood.vector)
    noise = np.linalg.inv(information)
    free, held = (multivariate_normal(cov=noise + v * np.eye(2)).logpdf(measured) for v in (4, 0))
    assert evidence == pytest.approx(free - held)
