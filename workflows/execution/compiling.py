"""The first run's compilation, shared among the cores.

A run would compile one loop after the other, as it meets them. `compiling.csv` lists the cases that
the default estimator meets, so that workers can compile them side by side. It is only a hint: what
it lacks is compiled when it is met. To list them anew:

    python -m beamtrack.workflows.compiling data_samples/demo.h5
"""

import csv
from collections.abc import Sequence
from pathlib import Path

from beamtrack.pipeline.numerics.jit import can_store, nothing_stored
from beamtrack.pipeline.numerics.signatures import Case, compile_case
from beamtrack.pipeline.settings import EstimationSettings
from beamtrack.pipeline.sounder.sounder import Sounder

from .engine import Engine

CASES = Path(__file__).with_suffix(".csv")


def compile_ahead(
    sounders: Sequence[Sounder], settings: EstimationSettings, engine: Engine
) -> None:
    """On the first run that needs the listed cases, have this machine's workers compile them."""
    needed = settings.method == "ml" and any(sounder.uniform for sounder in sounders)
    if not (needed and nothing_stored() and can_store()):
        return
    if workers := engine.local_workers():
        cases = listed_cases()
        # Neighbours share their callees, so the workers begin far apart.
        apart = -(-len(cases) // workers)
        with engine.stage("Compiling"):
            engine.map(compile_case, [c for start in range(apart) for c in cases[start::apart]])


def listed_cases() -> list[Case]:
    """The rows of `CASES`."""
    with CASES.open(newline="") as file:
        return list(csv.reader(file))
