"""The covariance against the paper's dense equations, finite differences and Monte Carlo."""

from functools import reduce

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from beamtrack.pipeline.estimation.esprit import matrix
from beamtrack.pipeline.estimation.esprit.frequency_smoothing import choose_band, layouts
from beamtrack.pipeline.estimation.esprit.gains import Observation
from beamtrack.pipeline.estimation.esprit.perturbation import perturbation_covariance
from beamtrack.pipeline.estimation.esprit.selection import selection_matrices
from beamtrack.pipeline.paths.table import physical_parameters, tabulate_paths
from beamtrack.pipeline.settings import EstimationSettings
from beamtrack.pipeline.sounder.channel_model import (
    axis_factors,
    khatri_rao,
    steering,
    synthesize_channel,
)
from beamtrack.pipeline.sounder.sounder import Sounder


def test_equals_lemma_1_written_out(make_sounder, paths):
    beams = make_sounder("dft").beams[0]
    sounder = Sounder(beams=(beams, np.eye(2), np.eye(2), beams[:, :3]), frequency=np.arange(8.0))
    (omega, gain), window, height = paths, 4, 5
    p = khatri_rao(*axis_factors(sounder, omega)[:4], steering(height, omega[:, 4]))
    chi = np.linalg.pinv(steering(window, omega[:, 4]).T)
    size, sizes = np.prod(sounder.shape), [*sounder.shape[:4], height]
    smoothed = sliding_window_view(np.eye(size).reshape(size, -1, 8), window, axis=2)
    pairs = [(s.first, s.second) for s in map(selection_matrices, sounder.beams)]
    pairs.append((np.eye(height)[:-1], np.eye(height)[1:]))
    rows = np.zeros((3, 5, size), complex)
    for n, pair in enumerate(pairs):
        first, second = (
            reduce(np.kron, [one if m == n else np.eye(sizes[m]) for m in range(5)]) for one in pair
        )
        for path, turn in enumerate(np.exp(1j * omega[:, n])):
            near = np.linalg.pinv(first @ p)[path] @ (second - turn * first)
            rows[path, n] = (smoothed @ chi[:, path]).reshape(size, -1) @ near / (gain[path] * turn)
    rows = rows.reshape(15, -1)
    everything = np.ones(8, bool)
    ours = perturbation_covariance(
        sounder, omega, gain, layouts(sounder)[0], choose_band(everything, window), everything
    )
    ours = ours.reshape(3, 7, 3, 7)[:, :5, :, :5].reshape(15, 15)
    assert np.allclose(ours, (rows @ rows.conj().T).real / 2, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize(
    ("kinds", "subcarriers", "missing", "layout"),
    [
        (("directional", "two dft"), 6, [], 0),
        (("random", "two dft"), 6, [], 0),
        (("elements", "elements"), 5, [], 1),
        (("dft", "single"), 6, [], 1),
        (("elements", "single"), 12, [0, 6], 0),
        (("elements", "single"), 14, [5, 6, 7], 0),
    ],
)
def test_equals_the_estimators_own_derivative(
    kinds, subcarriers, missing, layout, make_sounder, paths, errors, monkeypatch
):
    """Finite differences along every entry give the exact first-order covariance."""
    along_y, along_z = (make_sounder(kind).beams[0] for kind in kinds)
    beams = (np.eye(1), np.eye(1), along_y, along_z)
    sounder = Sounder(beams=beams, frequency=np.arange(float(subcarriers)))
    omega, gain = paths[0][:2], paths[1][:2]
    omega[1, 4] = omega[0, 4] if layout else -2.0
    clean, usable = synthesize_channel(sounder, omega, gain), ~np.isin(range(subcarriers), missing)
    monkeypatch.setattr(matrix, "layouts", lambda _: layouts(sounder)[layout : layout + 1])
    monkeypatch.setattr(matrix, "FILL_SETTLED", 1e-8)
    settings, step, slopes = EstimationSettings(method="esprit", paths=2), 1e-6, []
    for nudge in np.eye(clean.size).reshape(-1, *clean.shape):
        for turn in (1, 1j) if nudge[..., usable].any() else ():
            observation = Observation(clean + step * turn * nudge, usable, sounder, 1e-3)
            fit = matrix.find_paths(observation, settings, 1e-12).fit
            slopes.append(errors(fit, omega, gain)[0].ravel() / step)
    estimate = matrix.estimate_esprit(clean, usable, sounder, settings, 1e-6)
    rows = (7 * errors(estimate, omega, gain)[1][:, None] + np.arange(7)).ravel()
    ours, numeric = (
        estimate.covariance[np.ix_(rows, rows)] / 1e-6,
        np.transpose(slopes) @ slopes / 2,
    )
    scale = np.sqrt(np.outer(*[np.diag(numeric)] * 2))
    assert (np.isnan(ours) == np.isnan(numeric)).all()
    assert np.nanmax(abs(ours - numeric) / scale) < 1e-3


def test_deviations_are_within_a_tenth_of_monte_carlo(make_sounder, paths, noisy, errors):
    beams = make_sounder("directional").beams[0]
    sounder = Sounder(beams=(beams, np.eye(2), np.eye(2), np.eye(2)), frequency=np.arange(16) * 1e6)
    omega, gain = paths[0][:2], paths[1][:2]
    clean, usable = synthesize_channel(sounder, omega, gain), np.ones(16, bool)
    settings = EstimationSettings(method="esprit")
    estimates = [
        matrix.estimate_esprit(noisy(clean, 1e-3), usable, sounder, settings) for _ in range(500)
    ]
    table = tabulate_paths(estimates, sounder)
    rows = np.array([errors(one, omega, gain)[1] for one in estimates]) + table.offset[:-1, None]
    truth = np.c_[physical_parameters(sounder, omega)[0], gain.real, gain.imag]
    ratio = np.mean((table.value[rows] - truth) ** 2, 0) / np.mean(table.std[rows] ** 2, 0)
    assert np.sqrt(ratio) == pytest.approx(1, abs=0.1)
