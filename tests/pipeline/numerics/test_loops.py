"""The compiled products, transform and factorization against NumPy's, at awkward sizes."""

import numpy as np
import pytest

from beamtrack.pipeline.estimation.screening import column_power
from beamtrack.pipeline.numerics import small_matrices as products
from beamtrack.pipeline.numerics.cholesky import (
    inverse_factors,
    inverse_root,
    invert,
    posteriors,
    solve,
)

PRECISIONS = [(np.complex64, 1e-5), (np.complex128, 1e-13)]
SIZES = (0, 1, 2, 3, 4, 5, 7, 8, 9, 15, 16, 17, 33)


def draw(rng, dtype, *shape):
    values = rng.standard_normal(shape) + 1j * rng.standard_normal(shape)
    return np.array(values if np.dtype(dtype).kind == "c" else values.real, dtype)


@pytest.mark.parametrize("columns", SIZES[1:])
def test_a_sum_of_rows_touches_nothing_beside_its_own(columns):
    rows = draw(np.random.default_rng(columns), np.complex128, 2, columns)
    rows[1], out = np.nan, np.full((3, columns), 7, complex)
    products.add_row(out, 1, rows, 0, 2j)
    np.testing.assert_allclose(out[1], 7 + 2j * rows[0])
    assert (out[::2] == 7).all()


@pytest.mark.parametrize(("dtype", "tolerance"), PRECISIONS)
def test_inner_products_match_numpy(dtype, tolerance):
    rng = np.random.default_rng(1)
    for columns in SIZES[1:]:
        rows = draw(rng, dtype, 5, columns)
        sums = rows @ rows.conj().T
        np.testing.assert_allclose(products.gram(rows), sums.conj(), atol=10 * tolerance)
        np.testing.assert_allclose(column_power(rows), (abs(rows) ** 2).sum(0), rtol=tolerance)


@pytest.mark.parametrize("size", [1, 7, 14, 16, 17, 105])
def test_normal_equations_are_solved_whatever_their_units(size):
    rng = np.random.default_rng(size)
    slopes, units = rng.standard_normal((3 * size, size)), 10 ** rng.uniform(-8, 8, size)
    plain, extra, right = slopes.T @ slopes, rng.random(size), rng.standard_normal(size)
    matrix, inverse = plain * np.outer(units, units), np.linalg.inv(plain + np.diag(extra))
    found = invert(matrix, extra * units**2) * np.outer(units, units)
    np.testing.assert_allclose(found, inverse, atol=1e-10)
    found = solve(matrix, extra * units**2, right * units) * units
    np.testing.assert_allclose(found, inverse @ right, atol=1e-10)
    assert not np.triu(inverse_root(matrix, extra), 1).any()


def test_unknowable_parameters_stay_put_and_broken_equations_raise():
    matrix = np.array([[4.0, 4, 0], [4, 4, 0], [0, 0, 0]])
    step = solve(matrix, np.zeros(3), np.array([8.0, 8, 0]))
    assert step[:2].sum() == pytest.approx(2) and step[2] == 0
    with pytest.raises(np.linalg.LinAlgError):
        invert(matrix * np.nan, np.zeros(3))


@pytest.mark.parametrize("size", [1, 5, 18])
def test_batches_of_factors_and_posteriors_match_numpy(size):
    rng = np.random.default_rng(size)
    slopes, std = draw(rng, float, 4, size + 2, size), rng.random((4, size))
    information, std[0, 0] = slopes.mT @ slopes, 0
    wanted = np.linalg.inv(np.linalg.cholesky(information))
    assert np.allclose(inverse_factors(information), wanted)
    assert np.isnan(inverse_factors(-information)[:, -1, -1]).all()
    covariance, volume = posteriors(information, std)
    relative = np.eye(size) + std[..., None] ** 2 * information
    assert np.allclose(covariance, np.linalg.inv(relative) * std[:, None] ** 2)
    assert np.allclose(volume, -np.linalg.slogdet(relative)[1] / 2)
