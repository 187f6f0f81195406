"""Weights that make the noise white: over subcarriers, over beams and over delay.

Dense multipath is treated as coloured noise, as in RIMAX (Richter 2005).
"""

from functools import lru_cache

import numpy as np

from ....dtypes import ComplexArray, FloatArray, IntArray
from ....numerics.small_matrices import row_energy
from ...screening import column_power
from ..delay_projection import Problem, pose_problem, spectra_of
from ..refinement.levenberg_marquardt import Fit
from .levels import FALSE_COLOUR, chance_excess, local_levels
from .residual_profile import Residual

WATCHED_BEAMS = 64  # beam pairs in which each subcarrier's noise is read, to 12 %
COVARIANCE_SAMPLES = 32  # per beam, so that a whitener estimated from them costs about 0.1 dB
HIDDEN = 0.1  # probability that the noise of one end's ports is taken for a path at its delay
UNEVEN = 1.25  # subcarrier weights that differ less would gain under 1 % of the information
PROFILE_CHANGE = 1.6  # a smaller change of the noise at a delay hardly moves a path
ABSORBED = 0.7  # it may fall further by this factor: a fit takes in some of the noise at its delays
NEAR = np.arange(-1, 3)  # bins from a path's own, which hold nine tenths of its energy


def reweighted(problem: Problem, fit: Fit | None, residual: Residual) -> Problem | None:
    """The problem with weights that match the residual, or None if they already do."""
    return evened(problem, fit, residual) or recoloured(problem, fit, residual)


def recoloured(problem: Problem, fit: Fit | None, residual: Residual) -> Problem | None:
    """The problem with the residual's noise at each delay, or None if it has nearly that."""
    if fit is None or (residual.flat and problem.noise_profile is None):
        return None
    change = noise_profile = residual.level / residual.floor
    if problem.noise_profile is not None:  # far from the paths, weights need only be rough
        near = (problem.bins(fit.omega).astype(int)[:, None] + NEAR) % len(change)
        change = change[near] / problem.noise_profile[near]
    if change.max() < PROFILE_CHANGE and change.min() > ABSORBED / PROFILE_CHANGE:
        return None
    return problem.amended(noise_profile=noise_profile if noise_profile.max() > 1 else None)


def evened(problem: Problem, fit: Fit | None, residual: Residual) -> Problem | None:
    """The problem with even noise across subcarriers or beams, or None if it has that already."""
    weight, whiteners = _subcarrier_weights(problem, fit, residual), None
    if weight is None and problem.dictionary.white:
        whiteners = _beam_whiteners(problem, residual)
    if weight is not None or whiteners is not None:
        dictionary = problem.dictionary.whitened(whiteners) if whiteners else problem.dictionary
        recorded = problem.recorded.astype(problem.data.dtype, copy=False)
        return pose_problem(dictionary, recorded, problem.weight if weight is None else weight)
    return None


@lru_cache(maxsize=8)
def _watched(beams: int) -> IntArray:
    """Beam pairs spread without a pattern, so that every beam of either end is among them."""
    return np.sort(np.random.default_rng(0).permutation(beams)[:WATCHED_BEAMS])


def _subcarrier_weights(problem: Problem, fit: Fit | None, residual: Residual) -> FloatArray | None:
    """New weights if the noise differs between subcarriers, as under interference."""
    recorded, watched = problem.weight.nonzero()[0], _watched(len(problem.data))
    beams, left = len(watched), problem.data[watched]
    if fit is not None:
        spectra = spectra_of(problem, fit.omega).astype(left.dtype)
        left -= fit.signatures.T[watched].astype(left.dtype) @ spectra
    power = column_power(left)[problem.dictionary.sounder.subcarrier_index[recorded]] / beams
    spike = chance_excess(beams, FALSE_COLOUR / len(power))
    # Dense multipath fills few bins, so it rises and falls together over many subcarriers.
    level = residual.level
    together = not residual.flat and level @ level * len(level) > 1.5 * level.sum() ** 2
    if together or power.mean() < 0.5 * residual.floor:
        floor = max(float(np.median(power)), residual.floor) / chance_excess(beams, 0.5)
        level, spike = np.zeros(len(power)), 4 * spike
    else:
        floor, level, _ = local_levels(power, beams, 1.0, 0.0)
    level = np.maximum(level, floor)
    level = np.where(power > spike * level, power, level)
    if level.max() < UNEVEN * floor:
        return None
    weight = problem.weight.copy()
    weight[recorded] *= np.sqrt(floor / level)
    return weight


def _beam_whiteners(problem: Problem, residual: Residual) -> list[ComplexArray] | None:
    """A whitener for each end if the thermal noise differs or correlates between beams."""
    dictionary = problem.dictionary
    sizes = [len(end.beams) for end in dictionary.ends]
    quiet, spectrum = (residual.level <= residual.floor).nonzero()[0], residual.spectrum
    wanted = -(-COVARIANCE_SAMPLES * max(sizes) // min(sizes))
    # A Hann window keeps out the sidelobes of paths; it makes bins under three apart alike.
    bins = quiet[:: max(len(quiet) // wanted, round(3 * len(spectrum) / problem.band.used))]
    if len(bins) == 0:
        return None
    noise = 2 * spectrum[bins] - spectrum[bins - 1] - spectrum[bins + 1 - len(spectrum)]
    # Paths that are yet to be found may hide under the sidelobes of stronger ones.
    energy = row_energy(noise)
    noise = noise[energy <= np.median(energy) * chance_excess(max(sizes), HIDDEN)]
    ports = (noise.reshape(-1, *sizes).swapaxes(0, n).reshape(sizes[n - 1], -1) for n in (1, 2))
    covariances = [(samples @ samples.conj().T).astype(complex) for samples in ports]
    # Ports that are sounded one after another share no noise.
    found = [
        _whitener(matrix, noise.size // len(matrix), diagonal=dictionary.switched(end))
        for matrix, end in zip(covariances, dictionary.ends, strict=True)
    ]
    if all(whitener is None for whitener in found):
        return None
    return [np.eye(size) if w is None else w for size, w in zip(sizes, found, strict=True)]


def _whitener(covariance: ComplexArray, count: int, *, diagonal: bool) -> ComplexArray | None:
    """For noise with these sums over `count` samples; None if it may well be white."""
    size = len(covariance)
    if size == 1 or count < 4 * size:
        return None
    if diagonal:
        covariance = np.diag(covariance.diagonal())
    mean = sum(covariance.diagonal().tolist()).real / size
    departure = count * (np.vdot(covariance, covariance).real / max(mean**2, 1e-300) - size)
    freedom = (size if diagonal else size**2) - 1  # of `departure`, chi-squared for white noise
    if not departure > 1.5 * freedom * chance_excess(freedom / 2, FALSE_COLOUR):
        return None
    shrink = max(freedom / departure, 1e-3) ** 2
    values, vectors = np.linalg.eigh((1 - shrink) * covariance / mean + shrink * np.eye(size))
    return (vectors / np.sqrt(values)) @ vectors.conj().T
