"""Weights that make the noise white: over subcarriers, over beams and over delay.

Dense multipath is treated as coloured noise, as in RIMAX (Richter 2005).
"""

from functools import lru_cache

import numpy as np

from beamtrack.pipeline.dtypes import ComplexArray, FloatArray, IntArray
from beamtrack.pipeline.numerics.jit import compiled
from beamtrack.pipeline.numerics.simd import add_parts, lane_count, load, store
from beamtrack.pipeline.numerics.small_matrices import (
    aligned,
    energy_of,
    multiply,
    outer_sums,
    rounded_like,
    transposed,
)

from ..delay_projection import Problem, pose_problem, spectra_of
from ..refinement.levenberg_marquardt import Fit
from .levels import FALSE_COLOUR, chance_excess, local_levels
from .residual_profile import Residual

WATCHED_BEAMS = 64  # beam pairs in which each subcarrier's noise is read, to 12 %
COVARIANCE_SAMPLES = 32  # per beam, so that a whitener estimated from them costs about 0.1 dB
UNEVEN = 1.25  # subcarrier weights that differ less would gain under 1 % of the information
PROFILE_CHANGE = 1.6  # a smaller change of the noise at a delay hardly moves a path


def reweighted(problem: Problem, fit: Fit | None, residual: Residual) -> Problem | None:
    """The problem with weights that match the residual, or None if they already do."""
    if (even := evened(problem, fit, residual)) is not None:
        return even
    if residual.flat and problem.noise_profile is None:
        return None
    noise_profile = residual.level / residual.floor
    change = (
        noise_profile if problem.noise_profile is None else noise_profile / problem.noise_profile
    )
    if fit is None or max(change.max(), 1 / change.min()) < PROFILE_CHANGE:
        return None
    return problem.with_noise_profile(noise_profile if noise_profile.max() > 1 else None)


def evened(problem: Problem, fit: Fit | None, residual: Residual) -> Problem | None:
    """The problem with even noise across subcarriers or beams, or None if it has that already."""
    weight, whiteners = _subcarrier_weights(problem, fit, residual), None
    if weight is None and all(end.whitener is None for end in problem.dictionary.ends):
        whiteners = _beam_whiteners(problem, residual)
    if weight is not None or whiteners is not None:
        dictionary = problem.dictionary.whitened(whiteners) if whiteners else problem.dictionary
        recorded = problem.recorded.astype(problem.data.dtype, copy=False)
        return pose_problem(
            dictionary, recorded, problem.weight if weight is None else weight, problem.squint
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
        paths = (
            np.zeros((0, len(problem.data)), complex),
            np.zeros((0, problem.data.shape[1]), complex),
        )
    else:
        paths = fit.signatures, spectra_of(problem, fit.omega)
    beams, places = len(watched), problem.dictionary.sounder.subcarrier_index[recorded]
    power, total = _power_left(problem.data, watched, places, *paths)
    spike = chance_excess(beams, FALSE_COLOUR / len(power))
    # Dense multipath fills few bins, so it rises and falls together over many subcarriers.
    level = residual.level
    together = not residual.flat and level @ level * len(level) > 1.5 * level.sum() ** 2
    if together or total < 0.5 * residual.floor * len(power):
        floor = max(_median(power), residual.floor) / chance_excess(beams, 0.5)
        level, spike = np.zeros(len(power)), 4 * spike
    else:
        floor, level, _ = local_levels(power, beams, 1.0, 0.0)
    if _with_spikes(level, power, floor, spike) < UNEVEN * floor:
        return None
    weight = problem.weight.copy()
    weight[recorded] *= np.sqrt(floor / level)
    return weight


def _median(values: FloatArray) -> float:
    """Several times quicker than NumPy's."""
    ordered = np.sort(values)
    return float(ordered[len(values) // 2] + ordered[(len(values) - 1) // 2]) / 2


@compiled
def _power_left(
    data: ComplexArray,
    watched: IntArray,
    places: IntArray,
    signatures: ComplexArray,
    spectra: ComplexArray,
) -> tuple[FloatArray, float]:
    """Mean power that the paths leave in the `watched` beams at `places` of the grid; its sum."""
    values = aligned(len(watched), len(signatures), data)
    for i in range(len(watched)):
        for path in range(len(signatures)):
            values[i, path] = signatures[path, watched[i]]
    model = multiply(values, rounded_like(spectra, data))
    squares, power = np.zeros((1, data.shape[1]), data.dtype), np.empty(len(places))
    for i in range(len(watched)):
        for k in range(0, data.shape[1], lane_count(data)):
            rest = load(data, watched[i], k) - load(model, i, k)
            store(squares, 0, k, add_parts(load(squares, 0, k), rest, rest))
    total = 0.0
    for k in range(len(places)):
        power[k] = (squares[0, places[k]].real + squares[0, places[k]].imag) / len(watched)
        total += power[k]
    return power, total


@compiled
def _with_spikes(level: FloatArray, power: FloatArray, floor: float, spike: float) -> float:
    """Raise `level` to the floor, and to the powers `spike` times above it; its largest value."""
    highest = floor
    for k in range(len(level)):
        level[k] = max(level[k], floor)
        if power[k] > spike * level[k]:
            level[k] = power[k]
        highest = max(highest, level[k])
    return highest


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
    covariances = _end_covariances(spectrum, np.ascontiguousarray(bins), *sizes)
    # Ports that are sounded one after another share no noise.
    found = [
        _whitener(
            matrix, len(bins) * spectrum.shape[1] // len(matrix), diagonal=dictionary.switched(end)
        )
        for matrix, end in zip(covariances, dictionary.ends, strict=True)
    ]
    if all(whitener is None for whitener in found):
        return None
    return [np.eye(size) if w is None else w for size, w in zip(sizes, found, strict=True)]


@compiled
def _end_covariances(
    spectrum: ComplexArray, bins: IntArray, rows: int, columns: int
) -> tuple[ComplexArray, ComplexArray]:
    """Sums over the Hann-windowed `bins` of the outer products at the transmitter and receiver."""
    beams, size = spectrum.reshape(len(spectrum) * rows, columns), len(spectrum)
    noise = aligned(rows * len(bins), columns, beams)
    for place in range(len(bins)):
        here = bins[place]
        before, after = (here - 1) % size * rows, (here + 1) % size * rows
        for i in range(rows):
            for j in range(0, columns, lane_count(beams)):
                beside = load(beams, before + i, j) + load(beams, after + i, j)
                store(
                    noise, i * len(bins) + place, j, load(beams, here * rows + i, j) * 2.0 - beside
                )
    return outer_sums(noise.reshape(rows, len(bins) * columns)), outer_sums(transposed(noise))


def _whitener(covariance: ComplexArray, count: int, *, diagonal: bool) -> ComplexArray | None:
    """For noise with these sums over `count` samples; None if it may well be white."""
    size = len(covariance)
    if size == 1 or count < 4 * size:
        return None
    if diagonal:
        covariance = np.diag(covariance.diagonal())
    mean = sum(covariance.diagonal().tolist()).real / size
    departure = count * (energy_of(covariance) / max(mean**2, 1e-300) - size)
    freedom = (size if diagonal else size**2) - 1  # of `departure`, chi-squared for white noise
    if not departure > 1.5 * freedom * chance_excess(freedom / 2, FALSE_COLOUR):
        return None
    shrink = max(freedom / departure, 1e-3) ** 2
    values, vectors = np.linalg.eigh((1 - shrink) * covariance / mean + shrink * np.eye(size))
    return (vectors / np.sqrt(values)) @ vectors.conj().T
