import numpy as np
from click.testing import CliRunner
from scipy.linalg import hankel, subspace_angles

from beamtrack.io.exports.formats import FORMATS
from beamtrack.workflows.benchmarks import features, libraries, scaling
from beamtrack.workflows.benchmarks.libraries import scipy_subspace
from beamtrack.workflows.cli import main


def test_the_baseline_computes_the_papers_subspace():
    snapshot = np.random.default_rng(0).standard_normal((2, 3, 42)).view(complex)
    dense = np.vstack([hankel(row[:12], row[11:]) for row in snapshot.reshape(6, 21)])
    expected = np.linalg.svd(dense)[0][:, :2]
    assert subspace_angles(scipy_subspace(snapshot, 2), expected).max() < 1e-4


def test_every_contestant_is_timed(monkeypatch):
    monkeypatch.setattr(libraries, "ROUNDS", 1)
    monkeypatch.setattr(libraries, "BASELINE_SNAPSHOTS", 1)
    times = dict(libraries.time_case("paper", 2, snapshots=2))
    assert set(times) == {"default job", "esprit job", "SciPy svds", "TensorLy CP", "read and FFT"}


def test_the_table_has_every_export_and_only_valid_commands(monkeypatch):
    exports = set()

    def parsed(arguments):
        context = main.get_command(None, arguments[0]).make_context("", arguments[1:])
        exports.update(context.params.get("formats", ()))
        if "sionna-rt" in arguments:  # as for results without a surface
            raise SystemExit(2)

    for way in ("_in_python", "_as_command"):
        monkeypatch.setattr(features, way, parsed)
    done = CliRunner().invoke(main, ["benchmark", "--study", "features", "--snapshots", "2"])
    assert done.exit_code == 0 and exports == set(FORMATS), done.output
    rows = [line.split() for line in done.stdout.splitlines()]
    assert rows[1][-1] == "1.00" and rows[-1] == ["sionna-rt"]


def test_a_study_times_real_commands():
    (_, whole), (_, alone) = features.time_study("stations", [], 4)
    assert whole[1] > whole[0] > 0 and alone[-1] == alone[2] / whole[2]


def test_the_shares_are_measured_on_a_cluster(monkeypatch):
    monkeypatch.setattr(scaling, "LAP", 20)
    rows = dict(scaling.measure_shares(None, [30]))
    assert 0 < rows["client's share of all CPU time, %"][0] < 100
    assert rows["peak memory of a worker, MB"][0] > 100
