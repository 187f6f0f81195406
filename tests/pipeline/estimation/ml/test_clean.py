"""A sounder that is as declared: every path found, on the bound, and nothing else."""

from dataclasses import replace

import numpy as np
import pytest

from beamtrack.pipeline import (
    EstimationSettings,
    InputError,
    PathFlag,
    estimate_paths,
    frequency_bound,
    synthesize_channel,
    tabulate_paths,
)

SOUNDERS = {
    "dft": {},
    "directional": {"kind": "directional"},
    "random": {"kind": "random"},
    "two beams": {"beams": (2,) * 4},
    "hybrid": {"elements": (4,) * 4, "beams": (6, 4, 6, 4), "kind": "random", "subcarriers": 32},
    "4 x 4": {"elements": (4,) * 4, "kind": "elements", "subcarriers": 32},
    "16 x 1": {"elements": (16, 1, 16, 1), "beams": (16, 1, 8, 1)},
    "one antenna": {"elements": (1,) * 4, "snr": 25},
    "3300 subcarriers": {"elements": (1, 1, 8, 8), "subcarriers": 3300, "snr": -10},
    "prime length": {"subcarriers": 101},
}


@pytest.mark.parametrize("options", SOUNDERS.values(), ids=SOUNDERS)
def test_errors_are_as_large_as_reported(trial, options):
    scores = []
    for seed in range(12):
        t = trial(seed, **options)
        estimate = estimate_paths((t.clean + t.noise()).astype(np.complex64), t.sounder)
        assert estimate.hardware_error == 0
        assert (np.isnan(estimate.omega) == ~t.sounder.observable).all()
        scores.append(t.errors(estimate)[1])
    assert 0.7 < np.sqrt(np.nanmean(np.square(scores))) < 1.25


@pytest.mark.parametrize("kind", ["dft", "directional", "random", "elements"])
@pytest.mark.parametrize(("dtype", "limit"), [(complex, 1e-11), (np.complex64, 1e-6)])
def test_noiseless_paths_that_share_a_delay_or_angles_are_exact(trial, kind, dtype, limit):
    t = trial(0, kind=kind, elements=(4 if kind == "elements" else 8,) * 4, paths=4, subcarriers=48)
    t.omega[1, 4], t.omega[3, :4] = t.omega[0, 4], t.omega[2, :4]
    snapshot = synthesize_channel(t.sounder, t.omega, t.gain).astype(dtype)
    assert abs(t.errors(estimate_paths(snapshot, t.sounder))[0]).max() < limit


@pytest.mark.parametrize("scale", [1e-9, 1e6])
def test_the_unit_does_not_matter(trial, scale):
    t = trial(1)
    snapshot = (t.clean + t.noise()).astype(np.complex64)
    plain, scaled = (estimate_paths(snapshot * factor, t.sounder) for factor in (1, scale))
    assert np.allclose(scaled.omega, plain.omega, atol=1e-6)
    assert np.allclose(scaled.gain / scale, plain.gain, rtol=1e-4)
    assert scaled.noise_variance == pytest.approx(t.variance * scale**2, rel=0.03)
    assert scaled.snr_db == pytest.approx(10, abs=0.2)


@pytest.mark.parametrize("method", ["ml", "esprit"])
@pytest.mark.parametrize("declared", [False, True])
@pytest.mark.parametrize("snr", [-15, -5, 20])
def test_noise_is_no_unexplained_power(trial, method, declared, snr):
    for t in (trial(seed, paths=1, snr=snr) for seed in range(4)):
        noise, settings = t.variance if declared else None, EstimationSettings(method=method)
        found = estimate_paths(t.clean + t.noise(), t.sounder, settings, noise_variance=noise)
        assert 0.99 < found.explained_power <= 1


def test_what_the_paths_leave_above_the_noise_is_unexplained(trial):
    t = trial(0, snr=10)
    snapshot = t.clean + np.sqrt(1 + 10 / 3) * t.noise()  # a third as much as the paths hold
    found = estimate_paths(snapshot, t.sounder, noise_variance=t.variance)
    assert found.explained_power == pytest.approx(0.75, abs=0.01)
    assert estimate_paths(t.noise(), t.sounder).explained_power == 0


@pytest.mark.parametrize("missing", [np.r_[:8, 47:50, 90:96], np.r_[20:70], np.r_[1:96:5, 2:96:7]])
@pytest.mark.parametrize("filler", [0, np.nan])
def test_missing_subcarriers_cost_only_their_own_information(trial, missing, filler):
    t = trial(2)
    snapshot = t.clean + t.noise()
    snapshot[..., missing] = filler
    estimate = estimate_paths(snapshot, t.sounder)
    error, scores = t.errors(estimate)
    assert abs(scores).max() < 4
    kept = replace(t.sounder, frequency=np.delete(t.sounder.frequency, missing))
    bound = frequency_bound(kept, t.omega, t.gain, noise_variance=t.variance)
    deviations = np.sqrt(np.diag(bound)).reshape(-1, 7)[:, :5]
    assert np.allclose(error / scores, deviations, rtol=0.08)


def test_a_comb_of_subcarriers_gives_the_earliest_delay_and_says_so(trial):
    t = trial(3)
    snapshot = t.clean + t.noise()
    snapshot[..., np.arange(96) % 3 != 1] = 0
    estimate = estimate_paths(snapshot, t.sounder)
    assert abs(t.errors(estimate)[1]).max() < 4
    assert abs(estimate.gain[:, None] - t.gain).min(0).max() < 0.05
    assert (estimate.flags & PathFlag.AMBIGUOUS_DELAY).all()


def test_weak_paths_are_found_and_noise_is_not(trial):
    trials = [trial(seed, paths=1, snr=21 - 10 * np.log10(256 * 96)) for seed in range(20)]
    assert [len(estimate_paths(t.clean + t.noise(), t.sounder).gain) for t in trials] == [1] * 20
    assert {estimate_paths(t.noise(), t.sounder).status for t in trials} == {"no_paths"}


@pytest.mark.parametrize("method", ["ml", "esprit"])
@pytest.mark.parametrize(
    ("value", "status"), [(0, "empty"), (np.nan, "invalid"), (np.inf, "invalid")]
)
def test_a_bad_snapshot_gets_a_status(trial, method, value, status):
    t = trial(0)
    snapshot = np.full_like(t.clean, value)
    estimate = estimate_paths(snapshot, t.sounder, EstimationSettings(method=method))
    assert (estimate.status, len(estimate.gain)) == (status, 0)


@pytest.mark.parametrize("count", [1, 5])
def test_a_given_count_is_kept(trial, count):
    t = trial(4)
    snapshot = t.clean + t.noise()
    free, told = (
        estimate_paths(snapshot, t.sounder, EstimationSettings(paths=n)) for n in (None, count)
    )
    assert told.covariance.shape == (7 * count, 7 * count)
    assert np.allclose(told.omega[0], free.omega[0], atol=2e-3)


def test_doubtful_paths_are_marked(trial):
    t = trial(5, snr=30)
    t.omega[1, 0], t.omega[2, 4] = 2.6, 0.05
    table = tabulate_paths(
        [estimate_paths(synthesize_channel(t.sounder, t.omega, t.gain) + t.noise(), t.sounder)],
        t.sounder,
    )
    by_delay = np.argsort(table.value[:, 4])
    assert table.flags[by_delay].tolist() == [PathFlag.AMBIGUOUS_DELAY, 0, PathFlag.OUTSIDE_SECTOR]
    assert table.value[by_delay[0], 4] < 0


def test_two_close_beams_give_the_direction_in_their_sector_and_a_warning(trial):
    t = trial(6, beams=(2,) * 4, kind="directional", snr=40)
    estimate = estimate_paths(t.clean + t.noise(), t.sounder)
    assert abs(t.errors(estimate)[0]).max() < 0.01
    assert (estimate.flags & PathFlag.AMBIGUOUS_ANGLE).all()


def test_a_snapshot_of_another_shape_is_refused(trial):
    t = trial(0)
    with pytest.raises(InputError, match="the sounder records"):
        estimate_paths(t.clean[1:], t.sounder)
