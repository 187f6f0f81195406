"""Weights that make the noise white: over subcarriers, over beams and over delay."""

from functools import lru_cache

import numpy as np

from ..arrays import ComplexArray, FloatArray, IntArray
from ..compiled import compiled
from ..prepare import column_power
from .fit import Fit
from .kernels import conjugate
from .levels import FALSE_COLOUR, chance_excess, local_levels
from .noise import Residual, less_paths
from .problem import Problem, pose_problem, spectra_of

WATCHED_BEAMS = 64  # beam pairs in which each subcarrier's noise is read, to 12 %
COVARIANCE_SAMPLES = 32  # per beam, so that a whitener estimated from them costs about 0.1 dB
UNEVEN = 1.25  # subcarrier weights that differ less would gain under 1 % of the information
RECOLOUR = 1.6  # a smaller change of the noise at a delay hardly moves a path


def reweighted(problem: Problem, fit: Fit | None, residual: Residual) -> Problem | None:
    """The problem with weights that match the residual, or None if they already do."""
    if (even := evened(problem, fit, residual)) is not None:
        return even
    if residual.flat and problem.colour is None:
        return None
    colour = residual.level / residual.floor
    change = colour if problem.colour is None else colour / problem.colour
    if fit is None or max(change.max(), 1 / change.min()) < RECOLOUR:
        return None
    return problem.coloured(colour if colour.max() > 1 else None)


def evened(problem: Problem, fit: Fit | None, residual: Residual) -> Problem | None:
    """The problem with even noise across subcarriers or beams, or None if it has that already."""
    weight, whiteners = _subcarrier_weights(problem, fit, residual), None
    if weight is None and all(end.whitener is None for end in problem.instrument.ends):
        whiteners = _beam_whiteners(problem, residual)
    if weight is not None or whiteners is not None:
        instrument = problem.instrument.whitened(whiteners) if whiteners else problem.instrument
        recorded = problem.recorded.astype(problem.data.dtype, copy=False)
        return pose_problem(
            instrument, recorded, problem.weight if weight is None else weight, problem.squint
        )
    return None


@lru_cache(maxsize=8)
def _watched(beams: int) -> IntArray:
    """Beam pairs spread without a pattern, so that every beam of either end is among them."""
    return np.sort(np.random.default_rng(0).permutation(beams)[:WATCHED_BEAMS])


def _subcarrier_weights(problem: Problem, fit: Fit | None, residual: Residual) -> FloatArray | None:
    """New weights if the noise differs between subcarriers, as under interference."""
    recorded, watched = problem.weight.nonzero()[0], _watched(len(problem.data))
    if fit is None:
        rest = problem.data[watched]
    else:
        rest = less_paths(problem.data, watched, fit.signatures, spectra_of(problem, fit.omega))[0]
    beams = len(watched)
    power = column_power(rest)[problem.instrument.sounder.subcarrier_index[recorded]] / beams
    spike = chance_excess(beams, FALSE_COLOUR / len(power))
    # Dense multipath fills few bins, so it rises and falls together over many subcarriers.
    level = residual.level
    together = not residual.flat and level @ level * len(level) > 1.5 * level.sum() ** 2
    if together or power.sum() < 0.5 * residual.floor * len(power):
        floor = max(float(np.median(power)), residual.floor) / chance_excess(beams, 0.5)
        level, spike = np.full(len(power), floor), 4 * spike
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
    sizes = [len(end.beams) for end in problem.instrument.ends]
    quiet, spectrum = np.flatnonzero(residual.level <= residual.floor), residual.spectrum
    wanted = -(-COVARIANCE_SAMPLES * max(sizes) // min(sizes))
    # A Hann window keeps out the sidelobes of paths; it makes bins under three apart alike.
    bins = quiet[:: max(len(quiet) // wanted, round(3 * len(spectrum) / problem.band.used))]
    if len(bins) == 0:
        return None
    covariances = _end_covariances(spectrum, np.ascontiguousarray(bins), *sizes)
    found = [
        _whitener(matrix, len(bins) * spectrum.shape[1] // len(matrix)) for matrix in covariances
    ]
    if all(whitener is None for whitener in found):
        return None
    return [np.eye(size) if w is None else w for size, w in zip(sizes, found, strict=True)]


@compiled
def _end_covariances(
    spectrum: ComplexArray, bins: IntArray, rows: int, columns: int
) -> tuple[ComplexArray, ComplexArray]:
    """Sums over the Hann-windowed `bins` of the outer products at the transmitter and receiver."""
    noise = np.empty((rows, len(bins), columns), spectrum.dtype)
    for place in range(len(bins)):
        before, here = spectrum[bins[place] - 1], spectrum[bins[place]]
        after = spectrum[bins[place] + 1 - len(spectrum)]
        for i in range(rows):
            for j in range(columns):
                k = i * columns + j
                noise[i, place, j] = here[k] + here[k] - before[k] - after[k]
    by_tx, by_rx = noise.reshape(rows, -1), noise.reshape(-1, columns)
    other = conjugate(by_tx)
    return np.dot(by_tx, other.T), np.dot(by_rx.T, other.reshape(by_rx.shape))


def _whitener(covariance: ComplexArray, count: int) -> ComplexArray | None:
    """For noise with these sums over `count` samples; None if it may well be white."""
    size = len(covariance)
    if size == 1 or count < 4 * size:
        return None
    covariance = covariance.astype(complex)
    mean = covariance.trace().real / size
    departure = count * (np.vdot(covariance, covariance).real / mean**2 - size)
    freedom = size**2 - 1  # `departure` is chi-squared with this many degrees for white noise
    if not departure > 1.5 * freedom * chance_excess(freedom / 2, FALSE_COLOUR):
        return None
    shrink = max(freedom / departure, 1e-3) ** 2
    values, vectors = np.linalg.eigh((1 - shrink) * covariance / mean + shrink * np.eye(size))
    return (vectors / np.sqrt(values)) @ vectors.conj().T
