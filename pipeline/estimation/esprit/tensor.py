"""Beamspace tensor ESPRIT (Algorithm 1 of Jiang et al.) with TensorLy's CP decomposition."""

import warnings
from dataclasses import replace

import numpy as np

from ...dtypes import BoolArray, ComplexArray, FloatArray
from ...metrics.cramer_rao import gram, scaled_inverse
from ...paths.estimate import PER_PATH, PathEstimate
from ...settings import EstimationSettings
from ...sounder.channel_model import khatri_rao
from ...sounder.sounder import Sounder
from .frequencies import match_direction
from .frequency_smoothing import layouts
from .gains import Observation
from .matrix import find_paths
from .selection import check_sounder

STARTS = 4  # of alternating least squares at most; the first that leaves only noise ends them
ITERATIONS = 500  # of each start at most
TOLERANCE = 1e-10  # change of the relative error at which a start has converged
SPARE_SPECTRA = 2  # combinations of subcarriers that are kept beyond one for each path


def estimate_tensor(
    data: ComplexArray,
    usable: BoolArray,
    sounder: Sounder,
    settings: EstimationSettings,
    noise_variance: float | None = None,
) -> PathEstimate:
    """Frequencies and gains. No perturbation analysis exists, so the covariance is NaN.

    The arguments are those of `estimate_esprit`. A CP decomposition must be told its rank: unless
    the settings give it, it is the number of paths that matrix ESPRIT finds.
    """
    check_sounder(sounder, settings)
    observation = Observation(data, usable, sounder, settings.false_alarm)
    if not (np.diff(observation.index) == 1).any() or not observation.values.any():
        return PathEstimate(status="failed")
    try:
        rank, noise = settings.paths, noise_variance
        if rank is None:
            solution = find_paths(observation, replace(settings, window=None), noise)
            assert solution is not None
            rank, noise = len(solution.fit.gain), noise or solution.noise
        if not rank:
            return PathEstimate(status="no_paths", noise_variance=noise or np.nan)
        factors = cp_factors(observation.values.reshape(*sounder.shape[:4], -1), rank)
        fit = observation.fit(_frequencies(factors, observation))
    except np.linalg.LinAlgError:
        return PathEstimate(status="failed")
    noise = noise or observation.noise(fit)
    if not observation.significant(fit, noise).any():
        status = "no_paths" if settings.paths else "failed"
        return PathEstimate(status=status, noise_variance=noise)
    unknown = np.full((PER_PATH * rank,) * 2, np.nan)
    return PathEstimate(omega=fit.omega, gain=fit.gain, covariance=unknown, noise_variance=noise)


def cp_factors(tensor: ComplexArray, rank: int) -> list[ComplexArray]:
    """The five factors (sample, rank) of a CP decomposition; those of short axes are constant.

    The subcarriers are first reduced to their leading combinations, which changes the optimum
    only in second order and makes restarts affordable.
    """
    from tensorly.decomposition import parafac  # slow to import, and only this method needs it

    flat = tensor.reshape(-1, tensor.shape[4])
    core, noise = _leading_spectra(flat, rank + SPARE_SPECTRA)
    long = [axis for axis in range(4) if tensor.shape[axis] > 1]
    core = core.reshape(*(tensor.shape[axis] for axis in long), -1)
    # A spare combination takes the most that it can of the noise.
    expected = noise * (SPARE_SPECTRA * np.sqrt(flat.shape).sum() ** 2 + rank * len(flat))
    spatial, lowest = [np.ones((1, rank), complex)] * 4, np.inf
    for start in range(STARTS if long else 0):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about ranks above an axis's length, which are fine
            result = parafac(
                core, rank, n_iter_max=ITERATIONS, init=_start(core, rank, start), tol=TOLERANCE
            )
        error = float(np.linalg.norm(result.to_tensor() - core) ** 2)
        if error < lowest:
            lowest = error
            for axis, factor in zip(long, result.factors, strict=False):
                spatial[axis] = factor
        if lowest <= expected + (1e3 * TOLERANCE * np.linalg.norm(core)) ** 2:
            break
    spectral = scaled_inverse(gram(spatial)) @ khatri_rao(*spatial).conj().T @ flat
    return [*spatial, spectral.T]


def _leading_spectra(flat: ComplexArray, count: int) -> tuple[ComplexArray, float]:
    """A matrix (beam, subcarrier) in its leading right singular vectors, and the noise beside."""
    if len(flat) <= flat.shape[1]:
        values, vectors = np.linalg.eigh(flat @ flat.conj().T)
        vectors = np.linalg.qr(flat.conj().T @ vectors[:, ::-1][:, :count])[0]
    else:
        values, vectors = np.linalg.eigh(flat.conj().T @ flat)
        vectors = vectors[:, ::-1][:, :count]
    rest = values[:-count].clip(0)
    return flat @ vectors, float(rest.mean()) / max(flat.shape) if len(rest) else 0.0


def _start(core: ComplexArray, rank: int, seed: int) -> tuple[FloatArray, list[ComplexArray]]:
    """Starting factors: the rank-one parts of the leading spectra, or of mixtures of them.

    The mixtures come from the eigenvectors of two random slices, which separate the paths exactly
    if there is no noise and the other axes have room for them.
    """
    rng = np.random.default_rng(seed)
    lead = core[..., np.arange(rank) % core.shape[-1]]
    axis = seed % (core.ndim - 1)
    slices = np.tensordot(rng.standard_normal((2, core.shape[axis], 2)) @ [1, 1j], lead, (1, axis))
    first, second = slices.reshape(2, -1, rank)
    if rank <= min(len(first), core.shape[-1]):
        lead = lead @ np.linalg.eig(np.linalg.lstsq(first, second, rcond=None)[0])[1]
    else:
        lead = lead + core @ rng.standard_normal((core.shape[-1], rank))
    factors = []
    for mode in range(core.ndim - 1):
        unfolded = np.moveaxis(lead, (-1, mode), (0, 1)).reshape(rank, core.shape[mode], -1)
        factors.append(np.linalg.svd(unfolded, full_matrices=False)[0][..., 0].T)
    spectra = np.linalg.lstsq(khatri_rao(*factors), core.reshape(-1, core.shape[-1]), rcond=None)[0]
    return np.ones(rank), [*factors, spectra.T]


def _frequencies(factors: list[ComplexArray], observation: Observation) -> FloatArray:
    """One-dimensional ESPRIT on each column, which keeps the decomposition's pairing."""
    omega = np.full((factors[0].shape[1], 5), np.nan)
    for index, axis in enumerate(layouts(observation.sounder)[0]):
        selection, factor = axis.selection, factors[index]
        start = None
        if selection is not None and selection.exact:
            start = omega[:, index] = _turn(selection.first @ factor, selection.second @ factor)
        if axis.matched:
            omega[:, index] = match_direction(observation.sounder.beams[index], factor, start)
    pairs = np.diff(observation.index) == 1
    omega[:, 4] = _turn(factors[4][:-1][pairs], factors[4][1:][pairs])
    return omega


def _turn(first: ComplexArray, second: ComplexArray) -> FloatArray:
    return np.angle((first.conj() * second).sum(0))
