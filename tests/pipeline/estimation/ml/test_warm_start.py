"""Snapshots that start from a forecast, and must end as if they had not."""

import numpy as np
import pytest

from beamtrack.pipeline import estimate_paths, synthesize_channel
from beamtrack.pipeline.estimation.ml import estimator
from beamtrack.pipeline.estimation.ml.refinement import levenberg_marquardt
from beamtrack.pipeline.geometry import wrap

PACE = np.array([0.002, 0, -0.002, 0.001, -0.02])  # a third of a cell in delay


def drive(t, snapshots):
    """The estimate of each snapshot while the trial's paths move on."""
    estimate = None
    for _ in range(snapshots):
        t.omega = t.omega + PACE
        t.clean = synthesize_channel(t.sounder, t.omega, t.gain)
        estimate = estimate_paths(t.clean + t.noise(), t.sounder, previous=estimate)
        yield estimate


def test_the_forecast_beats_the_last_difference_and_leaves_the_estimates_independent(trial):
    t = trial(1, paths=1, snr=-20)
    rows = [(e.forecast.omega[0] - PACE - t.omega[0], *t.errors(e)) for e in drive(t, 120)]
    missed, error, scaled = (np.reshape(column, (-1, 5))[10:] for column in zip(*rows, strict=True))
    assert (missed.std(0) < 0.6 * (2 * error[1:] - error[:-1]).std(0)).all()
    assert scaled.std() == pytest.approx(1, abs=0.12)
    assert abs(np.mean(scaled[1:] * scaled[:-1])) < 0.15


def interfered(t):
    snapshot = t.clean + t.noise()
    snapshot[..., 30:33] += 10 * np.sqrt(t.variance) * t.normal(4, 4, 4, 4, 3)
    return snapshot


CHANGES = {
    "interference": interfered,
    "more gain": lambda t: 30 * (t.clean + t.noise()),
    "less gain": lambda t: (t.clean + t.noise()) / 30,
    "more noise": lambda t: t.clean + 5 * t.noise(),
    "a path dies": lambda t: synthesize_channel(t.sounder, t.omega[1:], t.gain[1:]) + t.noise(),
    "all die": lambda t: t.noise(),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_sudden_change_is_met_as_from_a_cold_start(trial, change):
    t = trial(2, snr=0)
    *_, last = drive(t, 3)
    assert last.forecast.even_noise == pytest.approx(t.variance, rel=0.03)
    snapshot = CHANGES[change](t)
    warm, cold = (estimate_paths(snapshot, t.sounder, previous=p) for p in (last, None))
    assert (warm.status, len(warm.gain)) == (cold.status, len(cold.gain))
    deviation = np.sqrt(cold.covariance.diagonal())
    assert np.sqrt(warm.covariance.diagonal()) == pytest.approx(deviation, rel=0.05)
    assert (abs(warm.omega - cold.omega) < 0.5 * deviation.reshape(-1, 7)[:, :5]).all()


def test_dense_multipath_is_carried_on_and_let_go(trial):
    t, estimate = trial(4, snr=10), None
    decay = np.exp(-np.arange(96) / 8) * (np.arange(96) >= 3)
    for _ in range(3):
        tail = np.fft.fft(t.normal(*t.clean.shape) * np.sqrt(20 * t.variance * decay / 96))
        estimate = estimate_paths(t.clean + t.noise() + tail, t.sounder, previous=estimate)
    assert len(estimate.gain) == 3 and estimate.forecast.noise_profile.max() > 5
    snapshot = t.clean + t.noise()
    warm, cold = (estimate_paths(snapshot, t.sounder, previous=p) for p in (estimate, None))
    assert warm.forecast.noise_profile is None
    assert warm.covariance.diagonal() == pytest.approx(cold.covariance.diagonal(), rel=0.05)


@pytest.mark.parametrize("seed", range(4))
def test_hardware_that_begins_to_err_is_noticed_after_sound_snapshots(trial, seed):
    t = trial(seed, snr=10)
    *_, last = drive(t, 3)
    gains = (1 + 0.07 * t.normal(4, 4, 1, 1, 1)) * (1 + 0.07 * t.normal(1, 1, 4, 4, 1))
    erring = estimate_paths(gains * t.clean + t.noise(), t.sounder, previous=last)
    assert last.hardware_error == 0 and erring.hardware_error > 0.02 and len(erring.gain) == 3


@pytest.mark.parametrize("born", [3, 4, 5, 9, 10, 11])
def test_a_faint_path_that_lives_for_three_snapshots_is_found(trial, born):
    t, estimate, counts = trial(born, paths=1, snr=0), None, []
    omega = t.omega + np.array([0.3, -0.2, 0.2, 0.3, -1.0])
    faint = synthesize_channel(t.sounder, omega, np.ones(1, complex))
    faint *= np.sqrt(70 * t.variance) / np.linalg.norm(faint)
    for snapshot in range(born + 3):
        channel = t.clean + t.noise() + faint * (snapshot >= born)
        estimate = estimate_paths(channel, t.sounder, previous=estimate)
        counts.append(len(estimate.gain))
    assert counts[born - 1] == 1 and counts[-1] == 2


def test_a_path_that_appears_in_a_calm_scene_is_found_at_once_if_its_energy_shows(trial):
    t = trial(6, paths=1, snr=0)
    *_, last = drive(t, 10)
    other = synthesize_channel(t.sounder, t.omega + np.array([0.3, 0, 0.2, 0, -1]), np.ones(1))
    other *= np.sqrt(2000 * t.variance) / np.linalg.norm(other)
    assert last.forecast.age % 3  # not its turn for a search
    assert len(estimate_paths(t.clean + other + t.noise(), t.sounder, previous=last).gain) == 2


def test_the_forecast_holds_when_a_much_stronger_path_appears(trial, monkeypatch):
    t = trial(10, paths=2, snr=0)
    *_, last = drive(t, 4)
    monkeypatch.setattr(estimator, "examine", None)  # only a start without a forecast calls it
    other = synthesize_channel(t.sounder, t.omega[:1] + np.r_[0.3, 0, 0.2, 0, -1], np.array([5.0]))
    assert len(estimate_paths(t.clean + other + t.noise(), t.sounder, previous=last).gain) == 3


@pytest.mark.parametrize("snapshots", [4, 5])
def test_a_faint_path_beside_a_known_one_is_found_between_two_searches(trial, snapshots):
    t = trial(11, paths=1, snr=0)
    *_, last = drive(t, snapshots)
    other = synthesize_channel(t.sounder, t.omega + np.array([0.9, 0, 0, -0.9, 0.02]), np.ones(1))
    other *= np.sqrt(150 * t.variance) / np.linalg.norm(other)  # one deviation of the whole energy
    assert len(estimate_paths(t.clean + other + t.noise(), t.sounder, previous=last).gain) == 2


def test_an_unchecked_last_step_ends_where_a_whole_fit_does(trial, monkeypatch):
    t, moved, ratios = trial(12, paths=3, snr=-18), [], []
    *_, last = drive(t, 6)
    for _ in range(20):
        snapshot = t.clean + t.noise()
        quick = estimate_paths(snapshot, t.sounder, previous=last)
        with monkeypatch.context() as patch:
            patch.setattr(estimator, "PENDING", 0.0)
            patch.setattr(levenberg_marquardt, "TOLERANCE", 1e-5)
            whole = estimate_paths(snapshot, t.sounder, previous=last)
        change = np.c_[quick.omega - whole.omega, (quick.gain - whole.gain)[:, None].view(float)]
        moved.append(change.ravel() @ np.linalg.solve(whole.covariance, change.ravel()))
        ratios.append(np.sqrt(quick.covariance.diagonal() / whole.covariance.diagonal()))
    assert 0 < np.mean(moved) < 3 * 2 * levenberg_marquardt.CURVED  # what three paths may miss
    assert np.mean(ratios) == pytest.approx(1, abs=0.02) and np.std(ratios) < 0.1


def test_the_forecast_follows_a_clock_that_jumps_in_every_snapshot(trial, monkeypatch):
    t, estimate, scaled = trial(7, paths=4, snr=0), None, []
    starts, cold = [], estimator.examine
    monkeypatch.setattr(estimator, "examine", lambda *args: starts.append(1) or cold(*args))
    for jump in t.rng.uniform(-1, 1, 30):
        t.omega = t.omega + PACE * [1, 1, 1, 1, 0] + [0, 0, 0, 0, jump]
        snapshot = synthesize_channel(t.sounder, t.omega, t.gain) + t.noise()
        estimate = estimate_paths(snapshot, t.sounder, previous=estimate)
        scaled.append(t.errors(estimate)[1])
    assert starts == [1]
    assert np.std(scaled) == pytest.approx(1, abs=0.1)


def test_paths_that_move_most_of_a_cell_a_snapshot_are_forecast(trial):
    t, estimate = trial(8, paths=3, snr=0), None
    pace = np.outer([0.2, 0.7, -0.8], [0, 0, 0, 0, 2 * np.pi / 96])
    for _ in range(5):
        t.omega = t.omega + pace
        snapshot = synthesize_channel(t.sounder, t.omega, t.gain) + t.noise()
        estimate = estimate_paths(snapshot, t.sounder, previous=estimate)
    missed = np.sort(wrap(estimate.forecast.omega[:, 4])) - np.sort((t.omega + pace)[:, 4])
    assert abs(missed).max() < 0.1 * 2 * np.pi / 96


def test_an_expected_path_is_kept_under_the_threshold_but_not_once_it_has_gone(trial):
    t, counts = trial(9, paths=2, snr=0), np.zeros((3, 100))
    *_, last = drive(t, 3)
    t.omega = t.omega + PACE
    strong, weak = (synthesize_channel(t.sounder, t.omega[[n]], t.gain[[n]]) for n in (0, 1))
    weak *= np.sqrt(20 * t.variance) / np.linalg.norm(weak)
    for n in range(100):
        noisy = strong + t.noise()
        for row, (snapshot, previous) in enumerate(
            [(noisy + weak, last), (noisy + weak, None), (noisy, last)]
        ):
            counts[row, n] = len(estimate_paths(snapshot, t.sounder, previous=previous).gain) - 1
    kept, found, ghosts = counts.mean(1)
    assert kept > 0.6 and found < 0.35 and ghosts <= 0.01
