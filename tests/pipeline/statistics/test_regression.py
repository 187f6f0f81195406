"""Confidence intervals by Monte Carlo, on routes whose neighbouring snapshots are alike."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from beamtrack.pipeline.statistics.regression import Pairs, cross_correlation, fit_linear


def route(laps):
    """400 snapshots on a circle of 200 m for two laps, or 400 m for one."""
    turn = 2 * np.pi * laps * np.arange(400) / 400
    return 200 / (np.pi * laps) * np.c_[np.cos(turn), np.sin(turn)] + 0.01 * np.c_[turn, turn]


@pytest.mark.parametrize(
    ("laps", "decorrelation", "lost_from"), [(1, 0.05, 999), (1, 8, 999), (2, 5, 999), (1, 5, 122)]
)
def test_intervals_cover_the_truth(laps, decorrelation, lost_from):
    rng, place = np.random.default_rng(0), route(laps)
    gaps = np.linalg.norm(place - place[:, None], axis=2)
    root, pairs = np.linalg.cholesky(np.exp(-gaps / decorrelation)), Pairs.of(place, np.zeros(400))
    design = np.c_[np.ones(400), 10 * np.log10(np.linalg.norm(place - [90, 0], axis=1))]
    covered, distances = [], []
    for _ in range(150):
        shadow, other = rng.standard_normal((2, 400)) @ root.T
        loss, other = design @ [60, 3] + 6 * shadow, 0.6 * shadow + 0.8 * other
        fit = fit_linear(design, np.minimum(loss, lost_from), pairs, loss > lost_from)
        mean = fit_linear(design[:, :1], other, pairs)
        alike = cross_correlation(shadow, other, np.array([fit.scale, mean.scale]), pairs)
        estimates = *fit.coefficients, fit.deviation, *mean.coefficients, alike
        truths = zip(estimates, (60, 3, 6, 0, 0.6), strict=True)
        covered.append([each.low < truth < each.high for each, truth in truths])
        distances.append(mean.decorrelation)
    assert np.mean(covered, 0).min() > 0.87
    assert 0.91 < np.mean(covered) < 0.985
    value, low, high = np.transpose(distances)
    if decorrelation < 1:  # less than a step
        assert np.isnan(value).all()
    else:
        assert_allclose(np.median(value), decorrelation, 0.15)
        assert 0.88 < np.mean((low < decorrelation) & (decorrelation < high)) < 0.995


def test_a_censored_fit_is_the_likeliest_and_sees_past_the_noise():
    rng = np.random.default_rng(1)
    design = np.c_[np.ones(3000), rng.uniform(10, 25, 3000)]
    loss = design @ [60, 3] + 8 * rng.standard_normal(3000)
    lost, pairs = loss > 112, Pairs.of(np.c_[:3000.0], np.zeros(3000))
    fit = fit_linear(design, np.minimum(loss, 112), pairs, lost)

    def cost(x):
        model = stats.norm(design @ x[:2], x[2])
        return -np.where(lost, model.logsf(112), model.logpdf(loss)).sum()

    best = optimize.minimize(cost, [60, 3, 8], method="Nelder-Mead").x
    assert_allclose([each.value for each in (*fit.coefficients, fit.deviation)], best, 1e-4)
    assert abs(best[1] - 3) < 0.15 < 0.5 < 3 - np.polyfit(design[~lost, 1], loss[~lost], 1)[0]


def test_fast_fading_does_not_hide_a_slow_trend():
    rng, place = np.random.default_rng(2), np.c_[:400.0]
    root, pairs = (
        np.linalg.cholesky(np.exp(-abs(place - place.T) / 15)),
        Pairs.of(place, np.zeros(400)),
    )
    draws = rng.standard_normal((200, 400)) @ root.T + 1.5 * rng.standard_normal((200, 400))
    _, low, high = np.transpose(
        [fit_linear(np.ones((400, 1)), v, pairs).coefficients[0] for v in draws]
    )
    assert 0.85 < np.mean((low < 0) & (high > 0)) < 0.99
