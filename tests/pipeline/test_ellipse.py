import numpy as np
from numpy.testing import assert_allclose
from scipy.stats import chi2

from beamtrack.pipeline import geometry


def test_the_ellipse_holds_95_percent():
    covariance = np.array([[4, -1.7, 0.5], [-1.7, 1, 0], [0.5, 0, 9]])
    draws = np.random.default_rng(0).multivariate_normal([0, 0, 0], covariance, 100_000)
    major, minor, angle = geometry.confidence_ellipse(covariance)
    turned = (draws[:, 0] + 1j * draws[:, 1]) * np.exp(-1j * angle)
    assert major > minor
    assert abs(np.mean(np.hypot(turned.real / major, turned.imag / minor) < 1) - 0.95) < 0.003
    assert_allclose([geometry.ELLIPSOID_95, geometry.ELLIPSOID_999], chi2.ppf([0.95, 0.999], 3))


def test_distances_match_a_dense_inverse_and_survive_a_known_height():
    rng = np.random.default_rng(1)
    root, offset = rng.standard_normal((50, 3, 3)), rng.standard_normal((50, 3))
    covariance = root @ root.transpose(0, 2, 1)
    expected = np.einsum("si,sij,sj->s", offset, np.linalg.inv(covariance), offset)
    assert_allclose(geometry.squared_distance(offset, covariance), expected)
    flat = np.array([np.diag([4.0, 1, 0])] * 2 + [np.full((3, 3), np.nan)])
    distance = geometry.squared_distance(np.array([[2, 1, 0], [2, 1, 0.1], [0, 0, 0]]), flat)
    assert distance[0] == 2 and distance[1] > 1e6 and np.isnan(distance[2])
