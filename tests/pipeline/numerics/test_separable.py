"""The fitter with free gains, against a general solver on the literal residual."""

import numpy as np
from scipy.optimize import least_squares

from beamtrack.pipeline.numerics.separable import Separable

INDEX = np.arange(24)


def atoms(state):
    """Two atoms a source: a damped tone, and the same under a ramp."""
    tone = np.exp(np.outer(state @ [1j, -1], INDEX))[:, None] * [INDEX**0, INDEX / 24]
    return tone, tone[:, :, None] * np.outer([1j, -1], INDEX)


def test_the_minimum_and_its_hessian_are_those_of_the_whole_problem():
    rng, truth = np.random.default_rng(0), np.array([[0.7, 0.02], [-0.9, 0.05]])
    gains, noise = (rng.standard_normal((n, 6)).view(complex) for n in (4, 24))
    data = atoms(truth)[0].reshape(4, -1).T @ gains + 0.01 * noise

    def misses(x):
        model = atoms(x[:4].reshape(2, 2))[0].reshape(4, -1).T @ x[4:].view(complex).reshape(4, 3)
        return (data - model).view(float).ravel()

    whole = least_squares(misses, np.r_[truth.ravel(), gains.view(float).ravel()], ftol=1e-14)
    model = Separable(data, atoms)
    fit = model.fitted(truth + 0.03)
    covariance = np.linalg.inv(whole.jac.T @ whole.jac)[:4, :4]
    np.testing.assert_allclose(fit.cost, 2 * whole.cost, rtol=1e-5)
    np.testing.assert_allclose(fit.state.ravel(), whole.x[:4], atol=1e-5)
    ours = np.linalg.inv(model.linearized(fit)[0])
    np.testing.assert_allclose(ours, covariance, atol=1e-2 * covariance.max())
