"""Starting values by beamspace ESPRIT on the few delay bins that hold paths.

The FFT over subcarriers is a fan of DFT beams in delay, so its loud bins are a beamspace like the
other four axes. Their matrix is small, and needs no Lanczos iteration. Uniform arrays give all five
frequencies at once (Jiang et al.). Any other sounder is still uniform in frequency: there ESPRIT
gives the delays and each path's footprint on the ports, which a search of the manifolds reads.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from beamtrack.pipeline.dtypes import ComplexArray, FloatArray, IntArray
from beamtrack.pipeline.numerics.jit import compiled
from beamtrack.pipeline.numerics.small_matrices import (
    conjugate,
    inner,
    multiply,
    outer_sums,
    real_product,
    transposed,
)
from beamtrack.pipeline.paths.parameters import DELAY
from beamtrack.pipeline.sounder.sounder import Sounder

from ..esprit.selection import selection_matrices
from .delay_projection import Problem
from .detection.candidates import loud_limit
from .detection.delay_bins import largest
from .detection.manifold_search import best_paths
from .dictionary import Dictionary
from .noise.residual_profile import Residual
from .refinement.normal_equations import best_gains, signatures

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
    values, vectors, _ = lapack.zheev(outer_sums(loud))
    edge = residual.floor * problem.band.used * (math.sqrt(len(bins)) + math.sqrt(beams)) ** 2
    rank = min(sum(value > CLEARANCE * edge for value in values.tolist()), beams // 4)
    if rank == 0:
        return dictionary.no_paths
    if operators is None:
        return _along_frequency(dictionary, loud, vectors[:, ::-1][:, :rank], bins / size)
    spectra, subspace = _singular_vectors(loud, values[-rank:], vectors.T[-rank:])
    matrices, paired = _shift_matrices(subspace, operators)
    mixing = np.ascontiguousarray(lapack.zgeev(paired, compute_vl=False)[2])
    unmixing = np.ascontiguousarray(lapack.zgesv(mixing, np.eye(rank))[2])
    spectra = multiply(unmixing, spectra)
    omega = _frequencies(matrices, mixing, unmixing, spectra, bins, size)
    tx, rx = problem.dictionary.ends
    return omega[_clean(tx.vectors(omega), rx.vectors(omega), mixing, subspace, spectra)]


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
    energy = np.vecdot(pairs, pairs).real
    pairs = (pairs / np.sqrt(energy)[:, None]).astype(np.complex64)
    omega, parts = best_paths(
        dictionary, pairs.reshape(len(pairs), len(dictionary.ends[0].beams), -1)
    )
    omega[:, DELAY] = np.angle(roots)
    clean = ((abs(parts) ** 2).sum((1, 2)) > MATCH) & (
        abs(abs(roots) - 1) < OFF_CIRCLE / dictionary.sounder.grid_size
    )
    return omega[largest(energy * clean, len(energy), 0.0)]


@compiled
def _singular_vectors(
    loud: ComplexArray, values: FloatArray, vectors: ComplexArray
) -> tuple[ComplexArray, ComplexArray]:
    """From eigenpairs (rows) of `loud`'s outer sums: their spectra, and their unit beams."""
    spectra, weights = vectors.copy(), conjugate(vectors)
    for i in range(len(values)):
        for k in range(len(loud)):
            spectra[i, k] *= np.sqrt(values[i])
            weights[i, k] *= 1 / np.sqrt(values[i])
    return spectra, multiply(weights, loud)


@compiled
def _loud_bins(profile: FloatArray, limit: float) -> IntArray:
    """The loudest bins over `limit`, among those within two of a peak."""
    size = len(profile) // 2
    power = np.zeros(size)
    for peak in range(size):
        here = profile[2 * peak]
        if (
            here > limit
            and here >= profile[2 * peak - 2]
            and here >= profile[(2 * peak + 2) % (2 * size)]
        ):
            for near in range(peak - 2, peak + 3):
                power[near % size] = profile[2 * (near % size)]
    return largest(power, MAX_BINS, limit)


@compiled
def _shift_matrices(
    subspace: ComplexArray, operators: tuple[ComplexArray, ...]
) -> tuple[ComplexArray, ComplexArray]:
    """Each spatial axis's Gamma for `subspace` (rank, beam pair), and their sum for the pairing."""
    rank, beams = subspace.shape
    matrices = np.empty((4, rank, rank), np.complex128)
    paired = np.zeros((rank, rank), np.complex128)
    turned = transposed(subspace)
    for axis in range(4):
        # This axis is the slowest of `turned`, and the rank the fastest.
        size = operators[axis].shape[1]
        shifted = multiply(operators[axis], turned.reshape(size, turned.size // size))
        adjoint = conjugate(transposed(turned))
        normal = multiply(adjoint, shifted[:size].reshape(beams, rank))
        products = transposed(multiply(adjoint, shifted[size:].reshape(beams, rank)))
        for column in range(rank):
            solved = best_gains(normal, products[column])
            for i in range(rank):
                matrices[axis, i, column] = solved[i]
                paired[i, column] += PAIRING[axis] * solved[i]
        earlier, rest, turned = turned, beams // size, np.empty((beams, rank), np.complex128)
        for i in range(size):
            for j in range(rest):
                for k in range(rank):
                    turned[j * size + i, k] = earlier[i * rest + j, k]
    return matrices, paired


@compiled
def _frequencies(
    matrices: ComplexArray,
    mixing: ComplexArray,
    unmixing: ComplexArray,
    spectra: ComplexArray,
    bins: IntArray,
    size: int,
) -> FloatArray:
    """The shift matrices' paired eigenvalues, and the delay of each of the `spectra`."""
    omega = np.empty((len(mixing), 5))
    for axis in range(4):
        diagonal = multiply(unmixing, multiply(matrices[axis], mixing))
        for path in range(len(mixing)):
            omega[path, axis] = math.atan2(diagonal[path, path].imag, diagonal[path, path].real)
    for path in range(len(mixing)):
        # A path's bins x satisfy x[d] (1 - exp(j omega - 2 pi j d / size)) = constant.
        product, plain, turned, loudest = 0j, 0j, 0j, 0
        for i in range(len(bins)):
            value = spectra[path, i]
            other = value.conjugate() * np.exp(2j * np.pi * bins[i] / size)
            product, plain, turned = product + other * value, plain + value, turned + other
            if abs(value) > abs(spectra[path, loudest]):
                loudest = i
        product -= plain * turned / len(bins)
        delay, peak = math.atan2(product.imag, product.real), 2 * np.pi * bins[loudest] / size
        omega[path, 4] = delay if np.cos(delay - peak) > np.cos(1.5 * np.pi / size) else peak
    return omega


@compiled
def _clean(
    tx: ComplexArray,
    rx: ComplexArray,
    mixing: ComplexArray,
    subspace: ComplexArray,
    spectra: ComplexArray,
) -> IntArray:
    """The eigenvectors whose beams lie along their path's response, strongest first."""
    found = multiply(transposed(mixing), subspace)
    beams, energy = (
        signatures(tx, rx, np.ones(len(found), np.complex128), 1, 1),
        np.zeros(len(found)),
    )
    for path in range(len(found)):
        whole = real_product(beams, path, path) * real_product(found, path, path)
        if abs(inner(beams, path, found, path)) ** 2 > MATCH * whole:
            energy[path] = real_product(spectra, path, path)
    return largest(energy, len(energy), 0.0)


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
