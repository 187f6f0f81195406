"""Starting values by beamspace ESPRIT on the few delay bins that hold paths.

The FFT over subcarriers is a fan of DFT beams in delay, so its loud bins are a beamspace like the
other four axes. Their matrix is small, and needs no Lanczos iteration. Uniform arrays give all five
frequencies at once (Jiang et al.). Any other sounder is still uniform in frequency: there ESPRIT
gives the delays and each path's footprint on the ports, which a search of the manifolds reads.
"""

import math
from functools import lru_cache

import numpy as np

from ...dtypes import ComplexArray, FloatArray, IntArray
from ...sounder.parameters import DELAY, FREQUENCIES
from ...sounder.sounder import Sounder
from ..esprit.selection import selection_matrices
from .delay_projection import Problem
from .detection.candidates import loud_limit
from .detection.manifold_search import best_paths
from .dictionary import Dictionary
from .noise.residual_profile import Residual
from .refinement.levenberg_marquardt import row_energy

MAX_BINS = 32
CLEARANCE = 4.0  # over the noise's largest singular value squared: ESPRIT fails nearer to it
MATCH = 0.9  # of its eigenvector that a start must explain; mixtures are left to the search
OFF_CIRCLE = 1.0  # nepers over the band by which a path's root may decay; more is a mixture
PAIRING = np.exp(2j * np.pi * np.array([0.0, 0.29, 0.47, 0.83]))  # fixed, unrelated phases (beta)


def esprit_start(problem: Problem, residual: Residual) -> FloatArray:
    """The `omega` of the paths that ESPRIT separates cleanly; maybe none."""
    dictionary, (size, beams) = problem.dictionary, residual.spectrum.shape
    operators = _shift_operators(dictionary.sounder) if dictionary.uniform else None
    bins = _loud_bins(residual.profile, loud_limit(residual))
    if (dictionary.uniform and operators is None) or len(bins) == 0 or problem.band.fringed:
        return dictionary.no_paths
    loud = residual.spectrum[bins].astype(complex)
    values, vectors = np.linalg.eigh(loud @ loud.conj().T)
    edge = residual.floor * problem.band.used * (math.sqrt(len(bins)) + math.sqrt(beams)) ** 2
    rank = min(sum(value > CLEARANCE * edge for value in values.tolist()), beams // 4)
    if rank == 0:
        return dictionary.no_paths
    if operators is None:
        return _along_frequency(dictionary, loud, vectors[:, ::-1][:, :rank], bins / size)
    sizes, vectors = np.sqrt(values[-rank:, None]), vectors.T[-rank:]
    subspace = (vectors.conj() / sizes) @ loud
    matrices = _shift_matrices(subspace, operators)
    mixing = np.linalg.eig((matrices.T @ PAIRING).T).eigenvectors
    unmixing = np.linalg.pinv(mixing)
    spectra, found = unmixing @ (vectors * sizes), mixing.T @ subspace
    omega = np.empty((rank, FREQUENCIES))
    omega[:, :DELAY] = np.angle((unmixing @ matrices @ mixing).diagonal(0, 1, 2)).T
    omega[:, DELAY] = _delays(spectra, 2 * np.pi * bins / size, np.pi / size)
    tx, rx = (end.vectors(omega)[:rank] for end in dictionary.ends)
    responses = (tx[:, :, None] * rx[:, None]).reshape(rank, -1)
    whole = row_energy(responses) * row_energy(found)
    clean = abs(np.vecdot(responses, found)) ** 2 > MATCH * whole
    return omega[_strongest(row_energy(spectra) * clean)]


def _along_frequency(
    dictionary: Dictionary, loud: ComplexArray, subspace: ComplexArray, turns: FloatArray
) -> FloatArray:
    """Paths from the signal subspace (bin, rank) of the bins `loud`, at `turns` per subcarrier.

    A path's bins x satisfy x[d] (1 - exp(j omega - 2 pi j turns[d])) = constant.
    """
    subspace = subspace[:, : len(turns) - 2]
    if not subspace.size:
        return dictionary.no_paths
    turned = subspace * np.exp(-2j * np.pi * turns)[:, None]
    shift = np.linalg.lstsq(turned - turned.mean(0), subspace - subspace.mean(0))[0]
    roots, mixing = np.linalg.eig(shift)
    pairs = np.linalg.pinv(subspace @ mixing) @ loud
    energy = row_energy(pairs)
    pairs = (pairs / np.sqrt(energy)[:, None]).astype(np.complex64)
    omega, parts = best_paths(
        dictionary, pairs.reshape(len(pairs), len(dictionary.ends[0].beams), -1)
    )
    omega[:, DELAY] = np.angle(roots)
    clean = ((abs(parts) ** 2).sum((1, 2)) > MATCH) & (
        abs(abs(roots) - 1) < OFF_CIRCLE / dictionary.sounder.grid_size
    )
    return omega[_strongest(energy * clean)]


def _strongest(energy: FloatArray) -> IntArray:
    """Where `energy` is positive, the largest first."""
    return np.argsort(-energy, kind="stable")[: np.count_nonzero(energy > 0)]


def _loud_bins(profile: FloatArray, limit: float) -> IntArray:
    """The loudest bins over `limit`, among those within two of a peak."""
    power = profile[::2]
    loud = np.flatnonzero(power > limit)
    peaks = loud[power[loud] >= np.maximum(power[loud - 1], power[loud + 1 - len(power)])]
    near = np.unique((peaks[:, None] + np.arange(-2, 3)) % len(power))
    return near[_strongest(power[near] - limit)[:MAX_BINS]]


def _shift_matrices(subspace: ComplexArray, operators: tuple[ComplexArray, ...]) -> ComplexArray:
    """Each spatial axis's Gamma for `subspace` (rank, beam pair), (4, rank, rank)."""
    rank, before, products = len(subspace), 1, []
    columns = np.ascontiguousarray(subspace.T)
    for operator in operators:
        size = operator.shape[1]
        shifted = operator.reshape(2, 1, size, size) @ columns.reshape(before, size, -1)
        products.append(subspace.conj() @ shifted.reshape(2, -1, rank))
        before *= size
    normal, shifted = np.swapaxes(products, 0, 1)
    return np.linalg.pinv(normal, 1e-14, hermitian=True) @ shifted


def _delays(spectra: ComplexArray, places: FloatArray, half_bin: float) -> FloatArray:
    """The delay frequency of each of the `spectra` (path, bin), whose bins are at `places`.

    A path's bins x satisfy x[d] (1 - exp(j omega - j places[d])) = constant.
    """
    turned = spectra * np.exp(-1j * places)
    delay = np.angle(np.vecdot(turned, spectra - spectra.mean(1, keepdims=True)))
    peak = places[abs(spectra).argmax(1)]
    return np.where(np.cos(delay - peak) > np.cos(1.5 * half_bin), delay, peak)


@lru_cache(maxsize=4)
def _shift_operators(sounder: Sounder) -> tuple[ComplexArray, ...] | None:
    """Each axis's L_1^H L_1 over L_1^H L_2, if its selection is exact and uncalibrated."""
    if not sounder.as_designed:
        return None
    operators = []
    for beams, observable in zip(sounder.beams, sounder.observable, strict=False):
        if len(beams) == 1:
            operators.append(np.vstack([np.eye(beams.shape[1], dtype=complex)] * 2))
            continue
        if not observable or not (selection := selection_matrices(beams)).exact:
            return None
        both = selection.first.conj().T @ np.array([selection.first, selection.second])
        operators.append(np.vstack(both))
    return tuple(operators)
