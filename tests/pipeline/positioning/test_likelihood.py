"""The posterior of the shared unknowns."""

import numpy as np
import pytest

from beamtrack.pipeline.positioning.model import Likelihood


def test_a_margin_discounts_weak_information_and_keeps_strong():
    information, measured, prior = np.diag([0.25, 2500.0]), np.array([3.0, 3.0]), np.full(2, 2.0)
    likelihood = Likelihood(information, information @ measured)
    plain, doubted = likelihood.posterior(prior), likelihood.posterior(prior, 9.0)
    assert plain[1] == pytest.approx(np.linalg.inv(information + np.eye(2) / 4))
    assert plain[0] == pytest.approx(plain[1] @ likelihood.vector)
    assert doubted[0] == pytest.approx([3 / 11, plain[0][1]], rel=1e-3)
    assert doubted[1].diagonal() == pytest.approx([4 / 1.1, plain[1][1, 1]], rel=1e-3)
