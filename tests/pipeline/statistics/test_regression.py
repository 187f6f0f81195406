"""Confidence intervals by Monte Carlo, on routes whose neighbouring snapshots are alike."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from beamtrack.pipeline.statistics.regression import Pairs, cross_correlations, fit_linear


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
        (fit,) = fit_linear(design, np.minimum([loss], lost_from), pairs, loss > lost_from)
        (mean,) = fit_linear(design[:, :1], other[None], pairs)
        scales = np.array([[fit.scale, mean.scale]])
        (alike,) = cross_correlations(np.array([[shadow, other]]), scales, pairs)
        estimates = *fit.coefficients, fit.deviation, *mean.coefficients, alike
        truths = zip(estimates, (60, 3, 6, 0, 0.6), strict=True)
        covered.append([low < truth < high for (_, low, high), truth in truths])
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
    (fit,) = fit_linear(design, np.minimum([loss], 112), pairs, lost)

    def cost(x):
        model = stats.norm(design @ x[:2], x[2])
        return -np.where(lost, model.logsf(112), model.logpdf(loss)).sum()

    best = optimize.minimize(cost, [60, 3, 8], method="Nelder-Mead").x
    assert_allclose([each[0] for each in (*fit.coefficients, fit.deviation)], best, 1e-4)
    assert abs(best[1] - 3) < 0.15 < 0.5 < 3 - np.polyfit(design[~lost, 1], loss[~lost], 1)[0]


def test_fast_fading_does_not_hide_a_slow_trend():
    rng, place = np.random.default_rng(2), np.c_[:400.0]
    root, pairs = (
        np.linalg.cholesky(np.exp(-abs(place - place.T) / 15)),
        Pairs.of(place, np.zeros(400)),
    )
    draws = rng.standard_normal((200, 400)) @ root.T + 1.5 * rng.standard_normal((200, 400))
    fits = fit_linear(np.ones((400, 1)), draws, pairs)
    _, low, high = np.transpose([fit.coefficients[0] for fit in fits])
    assert 0.85 < np.mean((low < 0) & (high > 0)) < 0.99


@pytest.mark.parametrize("known", [slice(None, None, 8), slice(100, 250)])
def test_series_with_gaps_keep_their_coverage(known):
    rng, place = np.random.default_rng(3), np.c_[:400.0]
    root = np.linalg.cholesky(np.exp(-abs(place - place.T) / 5))
    draws = np.full((400, 400), np.nan)
    draws[:, known] = (rng.standard_normal((400, 400)) @ root.T)[:, known]
    fits = fit_linear(np.ones((400, 1)), draws, Pairs.of(place, np.zeros(400)))
    value, low, high = np.transpose([fit.coefficients[0] for fit in fits])
    assert_allclose(value, np.nanmean(draws, axis=1), atol=1e-12)
    assert 0.9 < np.mean((low < 0) & (high > 0)) < 0.99


def test_values_that_never_vary_leave_no_doubt():
    pairs = Pairs.of(np.c_[:50.0], np.zeros(50))
    (fit,) = fit_linear(np.ones((50, 1)), np.zeros((1, 50)), pairs)
    assert fit.coefficients.tolist() == [[0, 0, 0]] and fit.deviation[0] == 0
