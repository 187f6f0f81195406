from pathlib import Path

import pytest

from beamtrack.workflows import run_campaign

SAMPLES = Path(__file__).parents[3] / "data_samples"


@pytest.fixture(scope="session")
def sample(tmp_path_factory):
    """A sample's campaign file, results folder and results, run when they are first asked for."""
    done = {}

    def run(name):
        if name not in done:
            source, folder = SAMPLES / f"{name}.h5", tmp_path_factory.mktemp(name)
            done[name] = source, folder, run_campaign(source, folder, workers=1)
        return done[name]

    return run
