"""The first run's compilation on several workers."""

from contextlib import nullcontext
from types import SimpleNamespace

import numba
import pytest

from beamtrack.io.reading.recording import open_recording
from beamtrack.pipeline import EstimationSettings
from beamtrack.pipeline.numerics.signatures import met_cases
from beamtrack.workflows.execution import compiling


def test_the_listed_cases_are_those_of_the_code(reference):
    """If this fails, list them anew as the module's docstring says."""
    listed = compiling.listed_cases()
    fitting = [tuple(case) for case in listed if compiling.compile_case(case)]
    assert len(fitting) > 0.8 * len(listed)
    assert set(fitting) <= set(met_cases())
    assert not compiling.compile_case(["numerics.fft.gone", "[]"])


@pytest.mark.parametrize(
    ("cache", "method", "shared"),
    [
        ("empty", "ml", True),
        ("empty", "esprit", False),
        ("used", "ml", False),
        ("file", "ml", False),
    ],
)
def test_workers_compile_only_for_a_first_run_that_can_keep_the_code(
    campaign, tmp_path, monkeypatch, cache, method, shared
):
    (tmp_path / "used" / "beamtrack").mkdir(parents=True)
    for name in ("used/beamtrack/some.code", "file"):
        (tmp_path / name).touch()
    sounder, given = open_recording(campaign).sounder, []
    engine = SimpleNamespace(
        local_workers=lambda: 3, stage=nullcontext, map=lambda _, cases: given.extend(cases)
    )
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / cache))
    compiling.compile_ahead([sounder], EstimationSettings(method=method), engine)
    assert sorted(given) == (sorted(compiling.listed_cases()) if shared else [])
