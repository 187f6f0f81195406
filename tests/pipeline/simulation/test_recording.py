from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.metrics.cramer_rao import position_bound
from beamtrack.pipeline.metrics.positions import bound_scores, position_errors, position_scores
from beamtrack.pipeline.metrics.scores import path_scores, truth_bounds
from beamtrack.pipeline.paths.estimate import PathEstimate
from beamtrack.pipeline.paths.table import tabulate_paths
from beamtrack.pipeline.simulation.image_method import trace_scene
from beamtrack.pipeline.simulation.recorder import Recorder
from beamtrack.pipeline.simulation.recording import plan_campaign, record_snapshots
from beamtrack.pipeline.simulation.scene import paper_scene

DRIVE = trace_scene(replace(paper_scene(3), snapshots=10), 30e9)


def record(start=0, **options):
    recorder = Recorder(subcarriers=64, subcarrier_spacing=4e6, **options)
    (truth,) = plan_campaign({"": DRIVE}, recorder, aim_at_all=True)
    return truth, record_snapshots(truth, recorder, start, 10)


@pytest.mark.parametrize("beams", ["dft", "directional", "random", "elements"])
def test_a_snapshot_is_the_signal_model_written_out(beams):
    sizes = {"tx_elements": (5, 3), "rx_elements": (4, 1), "tx_beams": (3, 2)}
    truth, channel = record(beams=beams, snr=np.inf, clock_bias=True, **sizes)
    ends = DRIVE.departure[7] @ DRIVE.tx_rotation[7], DRIVE.arrival[7] @ DRIVE.rx_rotation[7]
    cosines = [end[:, axis] for end in ends for axis in (1, 2)]
    outputs = [
        matrix.conj().T @ np.exp(1j * np.pi * np.outer(range(len(matrix)), u))
        for matrix, u in zip(truth.sounder.beams, cosines, strict=True)
    ]
    tones = np.exp(
        -2j * np.pi * np.outer(4e6 * np.arange(64), DRIVE.delay[7] + truth.clock_bias[7])
    )
    expected = np.einsum("l,al,bl,cl,dl,kl->abcdk", DRIVE.gain[7], *outputs, tones)
    assert_allclose(channel[7], expected, atol=1e-12 * abs(expected).max())
    assert np.ptp(truth.clock_bias) > 1e-8


def test_noise_has_the_stated_level_whatever_the_blocks():
    (truth, noisy), (_, clean) = record(snr=7), record(snr=np.inf)
    noise = np.mean(abs(noisy - clean) ** 2)
    assert_allclose(noise, truth.noise_variance, rtol=0.01)
    assert_allclose(10 * np.log10(np.mean(abs(clean) ** 2) / noise), 7, atol=0.2)
    assert_array_equal(record(6, snr=7)[1], noisy[6:])
    assert not np.array_equal(record(snr=7, seed=1)[1], noisy)


def test_rough_hardware_adds_a_fixed_error_and_a_random_tail():
    rough, clean = record(snr=np.inf, rough=True)[1], record(snr=np.inf)[1]
    power = np.mean(abs(clean) ** 2)
    assert_allclose(rough.var(axis=0, ddof=1).mean() / power, 0.05, rtol=0.1)
    assert np.mean(abs(rough.mean(axis=0) - clean[0]) ** 2) / power > 0.006


def test_an_absurd_size_is_refused_before_anything_is_made():
    with pytest.raises(InputError, match="snapshot's size"):
        Recorder(beams="elements", tx_elements=(900, 900), rx_elements=(900, 900))


@pytest.mark.parametrize("clock_bias", [False, True])
def test_the_error_bound_agrees_with_the_analytical_one(clock_bias):
    truth = record(snr=20, clock_bias=clock_bias)[0]
    poses = ("tx_position", "rx_position", "tx_rotation", "rx_rotation")
    expected = position_bound(
        truth.sounder,
        DRIVE.gain[0],
        noise_variance=truth.noise_variance,
        bounce_points=DRIVE.point[0],
        clock_known=not clock_bias,
        **{name: getattr(DRIVE, name)[0] for name in poses},
    )
    assert_allclose(truth_bounds([truth], np.arange(1))[1], np.sqrt(np.trace(expected)), rtol=1e-5)


def test_planted_faults_are_counted():
    truth, rows = record(snr=20)[0], np.arange(10)
    (deviation,), _ = truth_bounds([truth], rows)
    omega = list(truth.omega() + 2 * deviation)
    omega[0] = omega[0][:2]
    omega[9] = np.r_[omega[9], [[0, 0, 0, 0, -0.5]]]
    table = tabulate_paths(
        [PathEstimate(omega=w, gain=np.ones(len(w)), covariance=np.eye(7 * len(w))) for w in omega],
        truth.sounder,
    )
    track = np.concatenate([np.arange(len(w)) for w in omega])
    track[(track == 1) & (table.snapshot >= 5)] = 7
    scores = path_scores([table], [track], [truth], rows, [deviation])
    expected = {"recall": 29 / 30, "ghosts": 0.1, "path_over_bound": 2, "switches": 100 / 26}
    assert {name: scores[name] for name in expected} == pytest.approx(expected)
    offset = np.array([[0.1, 0, 0], [2, 0, 0], [np.nan] * 3, [2, 0, 0]])
    covariance = np.multiply.outer([0.01, 0.01, np.nan, 4], np.eye(3))
    error, level = position_errors(offset, covariance)
    scores = position_scores(error, level) | bound_scores(error, np.array([0.1, 0.1, 0.1, 2]))
    assert [scores[n] for n in ("fix_rate", "coverage", "misleading")] == [2 / 3, 2 / 3, 1 / 3]
