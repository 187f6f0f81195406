import numpy as np
from scipy.linalg import hankel, subspace_angles

from beamtrack.workflows.benchmarks import benchmark
from beamtrack.workflows.benchmarks.baselines import scipy_subspace


def test_the_baseline_computes_the_papers_subspace():
    snapshot = np.random.default_rng(0).standard_normal((2, 3, 42)).view(complex)
    dense = np.vstack([hankel(row[:12], row[11:]) for row in snapshot.reshape(6, 21)])
    expected = np.linalg.svd(dense)[0][:, :2]
    assert subspace_angles(scipy_subspace(snapshot, 2), expected).max() < 1e-4


def test_every_contestant_is_timed(monkeypatch):
    monkeypatch.setattr(benchmark, "ROUNDS", 1)
    monkeypatch.setattr(benchmark, "BASELINE_SNAPSHOTS", 1)
    times = benchmark.time_case("paper", 2, snapshots=2)
    assert set(times) == {"default job", "esprit job", "SciPy svds", "TensorLy CP", "read and FFT"}
