"""Time the whole job against other libraries' versions of single steps."""

import tempfile
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.fft
import xarray as xr
from scipy.sparse.linalg import LinearOperator, svds

from beamtrack.io.reading.recording import open_recording
from beamtrack.io.results.sounders import stored_calibration
from beamtrack.pipeline.dtypes import ComplexArray
from beamtrack.pipeline.settings import EstimationSettings, Settings

from ..execution.engine import one_thread
from ..run import run_campaign
from ..simulate import simulate_campaign
from .features import Row, cpu_seconds

ROUNDS = 5  # the contestants take turns, so that a slow spell of the machine hits them alike
BASELINE_SNAPSHOTS = 10  # in each round
SLOW_SHARE = 8  # ESPRIT runs on every eighth snapshot
DRIVE_RANK = 10
COLUMNS = ("ms a snapshot", "svds over it")


def time_case(source: str | Path, rank: int, snapshots: int) -> Iterator[Row]:
    """The `COLUMNS` of each contestant. The baselines are told the `rank`, the paper's paths."""
    from tensorly.decomposition import parafac

    with tempfile.TemporaryDirectory(prefix="beamtrack-") as scratch, one_thread():
        campaign, paths = Path(scratch, "campaign.h5"), rank if source == "paper" else None
        simulate_campaign(source, campaign, snapshots=snapshots, paths=paths)
        part, times = open_recording(campaign).parts[0], Counter[str]()
        rows = np.linspace(0, snapshots - 1, ROUNDS * BASELINE_SNAPSHOTS).astype(int)

        def floor() -> None:
            for start in range(0, snapshots, 8):
                for snapshot in part.read(start, start + 8):
                    scipy.fft.fft(snapshot)

        def one_round(samples: list[ComplexArray]) -> dict[str, Any]:
            with warnings.catch_warnings(action="ignore"):  # of ranks above an axis's size
                cp = cpu_seconds(lambda: parafac(samples[0].astype(complex), rank, random_state=0))
            subspaces = cpu_seconds(lambda: [scipy_subspace(each, rank) for each in samples])
            return {
                "default job": job_seconds(campaign),
                "esprit job": job_seconds(campaign, "esprit", slice(0, None, SLOW_SHARE)),
                "SciPy svds": subspaces / len(samples),
                "TensorLy CP": cp,
                "read and FFT": cpu_seconds(floor) / snapshots,
            }

        for method in ("ml", "esprit"):  # for the imports and the compiled code
            job_seconds(campaign, method, slice(8))
        for turn in range(ROUNDS):
            times.update(one_round([part.read(row, row + 1)[0] for row in rows[turn::ROUNDS]]))
    for name, seconds in times.items():
        yield name, [1e3 * seconds / ROUNDS, times["SciPy svds"] / seconds]


def job_seconds(campaign: Path, method: Any = "ml", snapshots: slice = slice(None)) -> float:
    """CPU seconds a snapshot of a whole run in this process, into a new folder."""
    settings = Settings(estimation=EstimationSettings(method=method))
    options: dict[str, Any] = {"settings": settings, "snapshots": snapshots, "workers": 1}
    with tempfile.TemporaryDirectory(prefix="beamtrack-") as output:
        seconds = cpu_seconds(lambda: run_campaign(campaign, output, **options))
    return seconds / len(range(open_recording(campaign).snapshots)[snapshots])


def scipy_subspace(snapshot: ComplexArray, rank: int) -> ComplexArray:
    """The paper's signal subspace alone, by SciPy's `svds` over FFT Hankel products.

    Double precision, a window of half the subcarriers, tol 1e-4 and 2 rank + 2 Lanczos vectors.
    The snapshot is transformed once, and each product takes one further batch of transforms.
    """
    spectrum = scipy.fft.fft(snapshot.reshape(-1, snapshot.shape[-1]).astype(complex))
    beams, size = spectrum.shape
    columns = size // 2
    rows = size + 1 - columns

    def times(vector: ComplexArray) -> ComplexArray:
        kernel = scipy.fft.fft(vector.ravel()[::-1], size)
        return scipy.fft.ifft(spectrum * kernel, overwrite_x=True)[:, columns - 1 :].ravel()

    def adjoint_times(vector: ComplexArray) -> ComplexArray:
        kernels = scipy.fft.fft(vector.reshape(beams, rows)[:, ::-1].conj(), size)
        return scipy.fft.ifft(np.einsum("bf,bf->f", spectrum, kernels))[rows - 1 :].conj()

    hankel = LinearOperator((beams * rows, columns), times, adjoint_times, dtype=complex)
    start = np.random.default_rng(0).standard_normal(min(hankel.shape))
    return svds(hankel, rank, ncv=2 * rank + 2, tol=1e-4, v0=start)[0]


def transform_each(results: xr.Dataset) -> None:
    """SciPy's FFT over ports and subcarriers, of as many snapshots as these results came from."""
    sounder = stored_calibration(results, 0).sounder  # type: ignore[union-attr]
    snapshot = np.ones((np.prod(sounder.ports), len(sounder.frequency)), np.complex64)
    for _ in range(results.sizes["snapshot"]):
        scipy.fft.fft2(snapshot)
