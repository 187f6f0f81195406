import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from beamtrack.pipeline.simulation.recording import record_snapshots
from beamtrack.workflows.cli import main
from beamtrack.workflows.studies import reproduce
from beamtrack.workflows.studies.comparisons import compare
from beamtrack.workflows.studies.figures import FIGURES
from beamtrack.workflows.studies.trials import Batch, plan_batch


@pytest.fixture(scope="module")
def studied(tmp_path_factory):
    """The command's output and folder, from a few trials at one point."""
    folder = tmp_path_factory.mktemp("studies")
    batches = [
        Batch(beams="dft", snr=20, seed=0, trials=12, default_trials=4, slow_trials=2),
        Batch(beams="dft", snr=20, seed=0, trials=1, paths=3),
    ]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reproduce, "plan_studies", lambda quick: batches)
        result = CliRunner().invoke(main, ["reproduce", "-o", str(folder), "--workers", "1"])
    assert result.exit_code == 0, result.output
    return result.output, folder


def test_figures_and_tables_are_written(studied):
    output, folder = studied
    assert "simulated / published" in output
    assert all((folder / f"{name}.png").read_bytes()[1:4] == b"PNG" for name in FIGURES)
    curves = pd.read_csv(folder / "curves.csv").query("source == 'beamtrack'")
    position = curves.query("quantity == 'position'").set_index("series")["value"]
    assert position["bound"] < position["analytical"] < position["printed"]
    assert position["esprit"] == pytest.approx(position["analytical"], rel=0.5)
    assert position["ml"] < 3 * position["bound"] and position["tensor"] < 0.01
    rate = curves.query("quantity == 'rate'").set_index("series")["value"]
    # Four orthogonal beams of eight hold a part of the channel, and here nearly all of it.
    assert 0 < rate["perfect"] - rate.pop("beamspace") < 0.2
    assert rate.to_numpy() == pytest.approx(rate["perfect"], abs=0.05)
    assert set(curves.query("quantity == 'time'")["series"]) == {"esprit", "tensor", "ml"}


def test_comparisons_can_fail(studied):
    curves = pd.read_csv(studied[1] / "curves.csv")
    ours = (curves["source"] == "beamtrack") & curves["series"].isin(["esprit", "ml"])
    assert compare(curves)["holds"].any()
    curves.loc[ours, "value"] *= 100
    assert not compare(curves)["holds"].any()


@pytest.mark.parametrize(("beams", "per_entry"), [("dft", 28.8), ("directional", 32.2)])
def test_the_papers_snr(beams, per_entry):
    truth, recorder, _ = plan_batch(Batch(beams=beams, snr=20, seed=0, trials=1))
    power = np.mean(abs(record_snapshots(truth, recorder, 0, 1)) ** 2)
    assert 10 * np.log10(power / truth.noise_variance) == pytest.approx(per_entry, abs=0.15)


def test_no_two_batches_share_their_noise():
    seeds = [batch.seed for batch in reproduce.plan_studies(False) if batch.slow_trials]
    assert len(set(seeds)) == len(seeds)


def test_a_foreign_file_is_left_alone(tmp_path):
    (tmp_path / "rate.png").write_text("mine")
    result = CliRunner().invoke(main, ["reproduce", "-o", str(tmp_path)])
    assert result.exit_code == 2 and "rate.png" in result.output
    assert (tmp_path / "rate.png").read_text() == "mine"
