"""Noise that is not white and hardware that is not ideal: no ghosts, and honest deviations."""

from dataclasses import replace

import numpy as np
import pytest

from beamtrack.pipeline import EstimationSettings, InputError, estimate_paths, synthesize_channel


def dense_multipath(t):
    decay = np.exp(-np.arange(96) / 8)
    taps = t.normal(*t.clean.shape) * np.sqrt(2 * t.variance * decay / decay.sum())
    return np.fft.fft(taps) * np.exp(1j * t.omega[0, 4] * np.arange(96))


def interference(t):
    burst = np.zeros_like(t.clean)
    burst[..., 30:33] = 30 * np.sqrt(t.variance) * t.normal(4, 4, 1) * t.normal(4, 4, 1, 1, 3)
    return burst


def noise_at_the_elements(t):
    beams = [matrix.conj() for matrix in t.sounder.beams[2:]]
    mixed = np.einsum("abcdk,ce,df->abefk", t.normal(4, 4, 8, 8, 96), *beams, optimize=True)
    return 4 * np.sqrt(t.variance) * mixed


NOISES = {
    "dense multipath": dense_multipath,
    "interference": interference,
    "sloping": lambda t: t.noise() * np.linspace(0, 4, 96),
    "unequal chains": lambda t: t.noise() * np.exp(t.rng.normal(0.5, 0.5, (4, 4, 1))),
    "at the elements": noise_at_the_elements,
}


def erring(t, tx, rx, **options):
    sounder = replace(t.sounder, calibration_tx=np.exp(tx), calibration_rx=np.exp(rx))
    return sounder, synthesize_channel(sounder, t.omega, t.gain, **options)


def line_errors(t):
    return 0.05 * (t.normal(8, 1) + t.normal(8))


FAULTS = {
    "rows and columns": lambda t: erring(t, line_errors(t), line_errors(t))[1],
    "elements": lambda t: erring(t, 0.1 * t.normal(8, 8), 0.1 * t.normal(8, 8))[1],
    "beam phases": lambda t: t.clean * np.exp(0.2j * t.rng.standard_normal((4, 4, 1, 1, 1))),
    "pair phases": lambda t: t.clean * np.exp(0.2j * t.rng.standard_normal((4, 4, 4, 4, 1))),
    "no coherence": lambda t: t.clean * np.exp(2j * np.pi * t.rng.random((4, 4, 4, 4, 1))),
    "swept transmitter": lambda t: t.clean * np.exp(2j * np.pi * t.rng.random((4, 4, 1, 1, 1))),
}


@pytest.mark.parametrize("extra", NOISES.values(), ids=NOISES)
def test_coloured_noise_is_accounted_for(trial, extra):
    scores = []
    for seed in range(8):
        t = trial(seed, kind="directional")
        estimate = estimate_paths(t.clean + t.noise() + extra(t), t.sounder)
        scores.append(t.errors(estimate)[1])
        if extra is dense_multipath:
            assert estimate.diffuse_power == pytest.approx(2 / 13, rel=0.2)
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.3


@pytest.mark.parametrize("fault", FAULTS.values(), ids=FAULTS)
def test_undeclared_errors_are_noticed(trial, fault):
    scores = []
    for seed in range(8):
        t = trial(seed, paths=2, snr=15)
        estimate = estimate_paths(fault(t) + t.noise(), t.sounder)
        if len(estimate.gain) == 2 and estimate.hardware_error > 0.02 and estimate.fit > 1.05:
            scores.append(t.errors(estimate)[1])
    # In one snapshot of four, random phases at one end pass for a cluster; see docs/methods.md.
    fewest, largest = (3, 1.5) if fault is FAULTS["swept transmitter"] else (7, 1.25)
    assert len(scores) >= fewest
    assert 0.35 < np.sqrt(np.mean(np.square(scores))) < largest  # cautious, within reason


@pytest.mark.parametrize("per_subcarrier", [False, True])
def test_a_calibration_is_applied(trial, per_subcarrier):
    t = trial(0, snr=25)
    cables = 0.5j * t.rng.standard_normal((8, 8, 1)) * np.linspace(-1, 1, 96)
    tx = 0.4 * t.normal(8, 8)
    sounder, _ = erring(t, tx[..., None] + cables if per_subcarrier else tx, 0.4 * t.normal(8, 8))
    sounder = replace(sounder, calibration_subcarrier=np.exp(0.3 * t.normal(96)))
    estimate = estimate_paths(synthesize_channel(sounder, t.omega, t.gain) + t.noise(), sounder)
    assert estimate.hardware_error == 0
    assert abs(t.errors(estimate)[1]).max() < 4
    assert abs(estimate.gain[:, None] - t.gain).min(0).max() < 0.01


def test_esprit_takes_a_calibration_only_where_it_can_be_undone(trial):
    esprit = EstimationSettings(method="esprit")
    t = trial(1, elements=(4,) * 4, kind="random", snr=40, subcarriers=32)
    sounder, clean = erring(t, 0.3 * t.normal(4, 4, 32), 0.3 * t.normal(4, 4))
    assert abs(t.errors(estimate_paths(clean, sounder, esprit))[0]).max() < 1e-8
    t = trial(1)
    sounder, clean = erring(t, line_errors(t), line_errors(t))
    with pytest.raises(InputError, match="use the method ml"):
        estimate_paths(clean, sounder, esprit)


@pytest.mark.parametrize("declared", [True, False])
def test_squint_is_modelled_whether_declared_or_not(trial, declared):
    t = trial(2, snr=35)
    snapshot = synthesize_channel(t.sounder, t.omega, t.gain, squint=True) + t.noise()
    estimate = estimate_paths(snapshot, t.sounder, EstimationSettings(squint=declared))
    assert abs(t.errors(estimate)[1]).max() < 4
    assert (estimate.hardware_error, round(estimate.fit, 1)) == (0, 1)


def test_a_small_array_takes_a_burst_of_scatter_for_dense_multipath(trial):
    counts = []
    for seed in range(6):
        t = trial(seed, elements=(1, 1, 4, 2), kind="elements", subcarriers=53, paths=1, snr=30)
        delays = t.omega[0, 4] - 2 * np.pi / 53 * t.rng.exponential(1.5, 200)
        scatter = np.c_[np.zeros((200, 2)), t.rng.uniform(-2.2, 2.2, (200, 2)), delays]
        dense = synthesize_channel(t.sounder, scatter, 0.025 * t.normal(200))
        counts.append(len(estimate_paths(t.clean + dense + t.noise(), t.sounder).gain))
    assert np.median(counts) <= 2


def test_the_pieces_of_a_path_behind_beams_of_random_phase_seldom_claim_a_direction(trial):
    confident = []
    for seed in range(16):
        t = trial(seed, paths=1, subcarriers=48, snr=0)
        phases = np.exp(2j * np.pi * t.rng.random((4, 4, 1, 1, 1)))
        found = estimate_paths(t.clean * phases + t.noise(), t.sounder)
        error = np.angle(np.exp(1j * (found.omega - t.omega)))
        deviation = np.sqrt(found.covariance.diagonal()).reshape(-1, 7)[:, :5]
        confident += (abs(error) > 5 * deviation).any(1).tolist()
    assert len(confident) > 24 and np.mean(confident) < 0.25


@pytest.mark.parametrize("errors", [0.0, 0.25])
def test_the_onset_of_dense_multipath_is_told_from_hardware_errors(trial, errors):
    noticed, scores, decay = [], [], np.exp(-np.arange(96) / 2)
    for seed in range(16):
        t = trial(seed, paths=1, snr=20)
        taps = t.normal(*t.clean.shape) * np.sqrt(4 * t.variance * decay / decay.sum())
        dense = np.fft.fft(taps) * np.exp(1j * t.omega[0, 4] * np.arange(96))
        erred = t.clean * np.exp(errors * t.normal(4, 4, 1, 1, 1))
        found = estimate_paths(erred + dense + t.noise(), t.sounder)
        noticed.append(found.hardware_error > 0)
        error = np.angle(np.exp(1j * (found.omega - t.omega)))[0, :4]
        scores.append(error**2 / found.covariance.diagonal()[:4])
    assert np.mean(noticed) > 0.5 if errors else not any(noticed)
    assert 0.75 < np.sqrt(np.mean(scores)) < 1.25
