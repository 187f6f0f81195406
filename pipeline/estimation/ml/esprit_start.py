"""Starting values by beamspace ESPRIT on the few delay bins that hold paths.

The FFT over subcarriers is a fan of DFT beams in delay, so its loud bins are a beamspace (Jiang et
al.). Their matrix is small, and needs no Lanczos iteration. Every sounder is uniform in frequency:
there ESPRIT gives the delays and each path's footprint on the ports, which the scan then reads.
"""

import math

import numpy as np

from ...dtypes import FloatArray, IntArray
from ...numerics.small_matrices import row_energy
from ...sounder.parameters import DELAY
from .delay_projection import Problem
from .detection.candidates import loud_limit
from .detection.direction_search import best_paths
from .noise.residual_profile import Residual

MAX_BINS = 32
CLEARANCE = 4.0  # over the noise's largest singular value squared: ESPRIT fails nearer to it
MATCH = 0.9  # of its eigenvector that a start must explain; mixtures are left to the search
OFF_CIRCLE = 1.0  # nepers over the band by which a path's root may decay; more is a mixture


def esprit_start(problem: Problem, residual: Residual) -> FloatArray:
    """The `omega` of the paths that ESPRIT separates cleanly; maybe none."""
    dictionary, (size, beams) = problem.dictionary, residual.spectrum.shape
    bins = _loud_bins(residual.profile, loud_limit(residual))
    if len(bins) == 0 or problem.band.fringed:
        return dictionary.no_paths
    loud = residual.spectrum[bins].astype(complex)
    values, vectors = np.linalg.eigh(loud @ loud.conj().T)
    edge = residual.floor * problem.band.used * (math.sqrt(len(bins)) + math.sqrt(beams)) ** 2
    rank = min(sum(value > CLEARANCE * edge for value in values.tolist()), beams // 4)
    if (rank := min(rank, len(bins) - 2)) <= 0:
        return dictionary.no_paths
    # A path's bins x satisfy x[d] (1 - exp(j omega - 2 pi j d / size)) = constant.
    subspace = vectors[:, ::-1][:, :rank]
    turned = subspace * np.exp(-2j * np.pi * bins / size)[:, None]
    shift = np.linalg.lstsq(turned - turned.mean(0), subspace - subspace.mean(0))[0]
    roots, mixing = np.linalg.eig(shift)
    pairs = np.linalg.pinv(subspace @ mixing) @ loud
    omega, shares = best_paths(dictionary, pairs)
    omega[:, DELAY] = np.angle(roots)
    clean = (shares > MATCH) & (abs(abs(roots) - 1) < OFF_CIRCLE / dictionary.sounder.grid_size)
    return omega[_strongest(row_energy(pairs) * clean)]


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
