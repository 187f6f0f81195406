"""Narrow beams repeat themselves outside their sector, where a fit can come to rest."""

from dataclasses import replace

import numpy as np
import pytest

from beamtrack.pipeline import ElementArray, Sounder, synthesize_channel
from beamtrack.pipeline.estimation.ml.delay_projection import pose_problem
from beamtrack.pipeline.estimation.ml.detection.prune_paths import (
    on_better_lobes,
    with_pieces_joined,
)
from beamtrack.pipeline.estimation.ml.dictionary import dictionary_of
from beamtrack.pipeline.estimation.ml.noise.residual_profile import examine
from beamtrack.pipeline.estimation.ml.state import Rules, Solution, fitted
from beamtrack.pipeline.geometry import wrap

CELL = 2 * np.pi / np.array([8, 8, 8, 8, 500])


def resting(trial, truth, gain, start):
    """The fit from `start` to the paths `truth`, both in cells, under noise of unit variance."""
    t = trial(0, kind="directional", subcarriers=500)
    snapshot = synthesize_channel(t.sounder, truth * CELL, np.array(gain))
    rows = (snapshot + t.normal(*snapshot.shape)).reshape(256, 500)
    problem = pose_problem(dictionary_of(t.sounder), rows, np.ones(500))
    rules = Rules(threshold=32.0, least=1e-14, most=10, samples=rows.size)
    empty = Solution(problem, examine(problem, None, rules.least))
    return fitted(empty, start * CELL, rules).examined(rules), rules


def farthest(solution, truth):
    return abs(wrap(solution.omega - truth * CELL) / CELL).max()


def test_pieces_that_differ_at_both_ends_are_joined(trial):
    truth = np.array([[-2.01, -0.09, -2.32, 0.1, -70]])
    pieces = np.array([[1.91, -0.09, 3.71, 0.1, -70], [-0.82, -0.09, -1.36, 0.1, -70]])
    solution, rules = resting(trial, truth, [0.6], pieces)
    assert solution.fit.support.min() > rules.threshold and farthest(solution, truth) > 1
    joined = with_pieces_joined(solution, rules)
    assert len(joined.omega) == 1 and farthest(joined, truth) < 0.1


def test_two_paths_at_one_delay_are_not_joined(trial):
    truth = np.array([[-0.7, 0.2, -0.6, 0.1, -70], [0.6, 0.2, 0.8, 0.1, -70]])
    solution, rules = resting(trial, truth, [0.6, 0.1j], truth)
    assert with_pieces_joined(solution, rules) is solution


def test_a_wrong_lobe_that_neighbours_have_adjusted_to_is_left(trial):
    truth = np.array(
        [
            [-2.15, -0.75, -0.59, -0.32, -167.97],
            [-2.14, -0.83, -0.59, -1.0, -168.28],
            [-2.6, -0.73, -1.11, -0.32, -169.27],
        ]
    )
    start = truth.copy()
    start[1, 3] = -2.25
    solution, rules = resting(trial, truth, [-0.65 - 0.7j, 0.45 + 0.4j, 0.2 - 0.65j], start)
    assert farthest(on_better_lobes(solution, rules), truth) > 1
    assert farthest(on_better_lobes(solution, rules, thorough=True), truth) < 0.25


@pytest.mark.parametrize("seed", range(4))
def test_a_doppler_alias_that_a_ring_reads_as_a_turn_is_left(trial, seed):
    t, around = trial(seed, subcarriers=32), 2 * np.pi * np.arange(16) / 16
    ring = ElementArray(0.0137 * np.c_[np.cos(around), np.sin(around), 0.3 * (-1) ** np.arange(16)])
    sounder = Sounder(
        tx=ElementArray(np.c_[np.zeros(64), np.indices((8, 8)).reshape(2, -1).T] * 0.00535,
                        np.kron(*t.sounder.beams[:2])),
        rx=ring, frequency=t.sounder.frequency, carrier_frequency=28e9,
        port_time=1e-5 * np.arange(256).reshape(16, 16),
    )  # fmt: skip
    omega = np.array([[-0.43, np.arccos(1 / 8) + 0.03, 3.1, 1.5, -0.5]])  # in one row of the beams
    channel = synthesize_channel(sounder, omega, np.ones(1), doppler=np.array([900.0]))
    channel *= np.sqrt(2000) / np.linalg.norm(channel)
    rows = (channel + t.normal(*channel.shape)).reshape(256, 32)
    problem = pose_problem(dictionary_of(sounder), rows, np.ones(32))
    rules = Rules(threshold=32.0, least=1e-14, most=10, samples=rows.size)
    empty = Solution(problem, examine(problem, None, rules.least))
    alias = fitted(empty, np.c_[omega, [900 - 1562]], rules).examined(rules)
    assert alias.omega[0, 5] < -500
    assert abs(on_better_lobes(alias, rules, thorough=True).omega[0, 5] - 900) < 100


def test_a_doppler_alias_and_the_pieces_that_mend_it_are_joined(trial):
    t = trial(0, subcarriers=32)
    sounder = replace(t.sounder, port_time=1e-5 * np.arange(256).reshape(4, 4, 4, 4))
    cell = 2 * np.pi / np.array([8, 8, 8, 8, 32])
    truth = np.array([[0.3, 0.4, 0.2, 0.1, -7], [0.3, -0.4, 0.9, 0.8, -7.05]]) * cell
    snapshot = synthesize_channel(sounder, truth, np.array([3, 2j]), doppler=np.array([150.0, 150]))
    rows = (snapshot + t.normal(*snapshot.shape)).reshape(256, 32)
    problem = pose_problem(dictionary_of(sounder), rows, np.ones(32))
    rules = Rules(threshold=32.0, least=1e-14, most=10, samples=rows.size)
    start = np.c_[truth[[0, 0, 1]], [150 - 1562, 150, 150]]
    start[1, 1] = -2.6 * cell[1]
    empty = Solution(problem, examine(problem, None, rules.least))
    solution = fitted(empty, start, rules).examined(rules)
    assert solution.omega[0, 5] < -1000
    joined = with_pieces_joined(solution, rules)
    assert len(joined.omega) == 2 and abs(joined.omega[:, 5] - 150).max() < 5
