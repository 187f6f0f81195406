"""Starting values by five-dimensional beamspace ESPRIT on the few delay bins that hold paths.

The FFT over subcarriers is a fan of DFT beams in delay, so its loud bins are a beamspace like the
other four axes. Their matrix is small, and needs no Lanczos iteration.
"""

from functools import lru_cache

import numpy as np

from ..arrays import ComplexArray, FloatArray
from ..esprit.selection import selection_matrices
from ..sounder import Sounder
from . import kernels
from .fit import row_energy
from .noise import Residual
from .problem import Problem
from .search import loud_limit

MAX_BINS = 32
CLEARANCE = 4.0  # over the noise's largest singular value squared: ESPRIT fails nearer to it
MATCH = (
    0.9  # of its eigenvector that a starting value must explain; mixtures are left to the search
)
PAIRING = np.exp(2j * np.pi * np.array([0.0, 0.29, 0.47, 0.83]))  # fixed, unrelated phases (beta)


def esprit_start(problem: Problem, residual: Residual) -> FloatArray:
    """Frequencies (path, 5) of the paths that ESPRIT separates cleanly; maybe none."""
    shifts, power = _shift_operators(problem.instrument.sounder), residual.power
    bins = np.flatnonzero(power > loud_limit(residual))
    if shifts is None or len(bins) == 0 or problem.band.fringed:
        return np.zeros((0, 5))
    bins = bins[np.argsort(-power[bins])[:MAX_BINS]]
    loud = residual.spectrum[bins].astype(complex)
    values, vectors = np.linalg.eigh(loud @ loud.conj().T)
    edge = residual.floor * problem.band.used * np.sqrt(loud.shape).sum() ** 2
    rank = min(int((values > CLEARANCE * edge).sum()), loud.shape[1] // 4)
    if rank == 0:
        return np.zeros((0, 5))
    subspace = (vectors[:, -rank:] / np.sqrt(values[-rank:])).conj().T @ loud
    omega, mixing = _directions(subspace, shifts, problem.instrument.sounder.shape[:4])
    tx, rx = (end.vectors(omega) for end in problem.instrument.ends)
    beams, found = kernels.signatures(tx, rx, np.ones(rank, complex)), mixing.T @ subspace
    clean = abs(np.vecdot(beams, found)) ** 2 > MATCH * row_energy(beams) * row_energy(found)
    # A path's bins x satisfy x[d] (1 - exp(j omega - 2 pi j d / N)) = constant.
    spectra = np.linalg.solve(mixing, (vectors[:, -rank:] * np.sqrt(values[-rank:])).T)
    if len(bins) > 1:
        turned = spectra * np.exp(-2j * np.pi * bins / len(power))
        turned, plain = (x - x.mean(1)[:, None] for x in (turned, spectra))
        omega[:, 4] = np.angle(np.vecdot(turned, plain))
    peak = 2 * np.pi * bins[abs(spectra).argmax(1)] / len(power)
    near = np.cos(omega[:, 4] - peak) > np.cos(1.5 * np.pi / len(power))
    omega[:, 4] = np.where(near, omega[:, 4], peak)
    return omega[clean]


def _directions(
    subspace: ComplexArray, shifts: list[ComplexArray], shape: tuple[int, ...]
) -> tuple[FloatArray, ComplexArray]:
    """Auto-paired spatial frequencies of `subspace` (rank, beam pair), and its eigenvectors."""
    rank = len(subspace)
    cube = subspace.reshape(rank, *shape)
    products = np.empty((4, rank, 2 * rank), complex)
    for axis, operator in enumerate(shifts):
        first, second = (cube.swapaxes(axis + 1, 4).reshape(-1, shape[axis]) @ operator).reshape(
            2, rank, -1
        )
        products[axis] = first.conj() @ np.concatenate([first, second]).T
    matrices = np.linalg.solve(products[..., :rank] + 1e-12 * np.eye(rank), products[..., rank:])
    mixing = np.linalg.eig(np.tensordot(PAIRING, matrices, 1))[1]
    omega = np.zeros((rank, 5))
    omega[:, :4] = np.angle(np.einsum("nll->ln", np.linalg.solve(mixing, matrices @ mixing)))
    return omega, mixing


@lru_cache(maxsize=4)
def _shift_operators(sounder: Sounder) -> list[ComplexArray] | None:
    """Each axis's two selection matrices (2, beam, equation), if all are exact and uncalibrated."""
    if sounder.calibration_tx is not None or sounder.calibration_rx is not None:
        return None
    operators = []
    for beams, observable in zip(sounder.beams, sounder.observable, strict=False):
        if len(beams) == 1:
            operators.append(np.array([beams.T] * 2))
            continue
        if not observable or not (selection := selection_matrices(beams)).exact:
            return None
        operators.append(np.array([selection.first.T, selection.second.T]))
    return operators
