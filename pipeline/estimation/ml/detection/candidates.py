"""The search of the residual for paths that the fit does not have yet."""

import math
from functools import lru_cache

import numpy as np
import scipy.fft

from beamtrack.pipeline.dtypes import ComplexArray, FloatArray, IntArray
from beamtrack.pipeline.numerics.jit import compiled
from beamtrack.pipeline.numerics.small_matrices import inner

from ..delay_projection import Problem
from ..dictionary import FRACTIONS
from ..noise.levels import chance_excess
from ..noise.residual_profile import Residual, along_beams
from .angle_search import search_places
from .delay_bins import DEPTH, choose_places, largest

PER_BIN = 6  # paths drawn from one bin in one round
FRINGE_REACH = 8 * FRACTIONS  # bands that fill an eighth of their span have fringes this far
LEAKAGE_MARGIN = 1.7  # leakages of several paths may add in phase
# Shares of the threshold from which a candidate is tried. The fit raises a candidate's support,
# most of all beside a known path, which has absorbed part of it.
TRY_ALONE, TRY_BESIDE = 0.85, 0.55


def detection_threshold(problem: Problem, false_alarm: float) -> float:
    """The support, in noise variances, that noise exceeds anywhere with `false_alarm`.

    Rice's count of upcrossings along each of the five axes, multiplied together.
    """
    band = 2 * np.pi * problem.band.moments[1]
    return _threshold((*problem.instrument.lengths.tolist(), band), false_alarm)


@lru_cache(maxsize=8)
def _threshold(lengths: tuple[float, ...], false_alarm: float) -> float:
    threshold = 20.0
    for _ in range(4):
        peaks = math.prod(1 + length * (threshold / math.pi) ** 0.5 for length in lengths)
        threshold = math.log(peaks / false_alarm)
    return threshold


def against_estimate(threshold: float, samples: float) -> float:
    """The same threshold where the noise variance is itself estimated from `samples`."""
    return float(samples * math.expm1(threshold / samples))


def find_candidates(
    problem: Problem, residual: Residual, known: FloatArray, threshold: float
) -> FloatArray:
    """Frequencies (candidate, 5) that are worth adding to the paths `known`, strongest first."""
    spectrum, size = residual.spectrum.astype(np.complex64, copy=False), len(residual.level)
    (tx, rx), weights, beams = (
        problem.instrument.ends,
        problem.band.interpolators,
        spectrum.shape[1],
    )
    shallow = 4 * threshold * residual.floor / (beams * DEPTH) if problem.colour is None else np.inf
    halves, beside = choose_places(
        spectrum,
        weights,
        len(tx.beams),
        residual.profile,
        residual.level,
        problem.bins(known),
        loud_limit(residual),
        shallow,
    )
    share = threshold * (TRY_ALONE + (TRY_BESIDE - TRY_ALONE) * beside)
    draws = min(PER_BIN, max(beams // 8, 1))
    found, responses = search_places(
        spectrum, weights, halves, share * residual.floor, draws, tx.tables, rx.tables
    )
    if len(found) == 0:
        return np.zeros((0, 5))
    if problem.band.fringed:
        found[:, 4], found[:, 6] = _central_fringes(
            problem, spectrum @ responses.conj().T, found[:, 4]
        )
    share = share[np.searchsorted(halves, found[:, 5])]
    noise = residual.level, residual.floor, float(residual.samples)
    order, level = _outstanding(found, responses, share, *noise, problem.band.sidelobes)
    if len(order) and len(known) and not problem.band.fringed:
        bins = found[order, 5].astype(np.int64) // 2
        level = along_beams(problem, residual, bins, responses[order], level[order])
        order = order[found[order, 6] > share[order] * level]
    omega = np.empty((len(order), 5))
    omega[:, :4] = problem.instrument.on_grids(found[order, :4])
    omega[:, 4] = found[order, 4] * (2 * np.pi / (FRACTIONS * size))
    return omega


def _central_fringes(
    problem: Problem, seen: ComplexArray, places: FloatArray
) -> tuple[IntArray, FloatArray]:
    """The best delay near each of `places`, matched over the whole band, and its energy.

    Args:
        seen: The residual through each candidate's beams, (bin, candidate).
        places: In fractions of a bin, as is the result.
    """
    taper = problem.band.taper
    matched = scipy.fft.fft(scipy.fft.ifft(seen.T) * taper, FRACTIONS * len(taper))
    near = (
        places.astype(int)[:, None] + np.arange(-FRINGE_REACH, FRINGE_REACH + 1)
    ) % matched.shape[1]
    energy = abs(np.take_along_axis(matched, near, 1)) ** 2 / (taper @ taper)
    return near[np.arange(len(near)), energy.argmax(1)], energy.max(1)


def loud_limit(residual: Residual) -> float:
    """The power that thermal noise reaches somewhere in one profile of ten."""
    return residual.floor * chance_excess(residual.spectrum.shape[1], 0.1 / len(residual.profile))


@compiled
def _outstanding(
    found: FloatArray,
    responses: ComplexArray,
    share: FloatArray,
    levels: FloatArray,
    floor: float,
    samples: float,
    sidelobes: FloatArray,
) -> tuple[IntArray, FloatArray]:
    """The candidates over the noise and the leakage of stronger ones, strongest first; that noise.

    Args:
        found, responses: From `search_places`.
        share: The noise variances that each candidate needs.
        levels, floor, samples: The residual's.
    """
    level, energy = np.empty(len(found)), np.zeros(len(found))
    for i in range(len(found)):
        half, total, explained = int(found[i, 5]), found[i, 7], found[i, 8]
        level[i] = min(levels[half // 2], levels[(half + 1) // 2 % len(levels)])
        if level[i] > floor:
            level[i] = max((max(level[i] * samples, total) - explained) / samples, floor)
        if found[i, 6] > share[i] * level[i]:
            energy[i] = found[i, 6]
    order, count = largest(energy, len(energy), 0.0), 0
    for i in order:
        leaked = 0.0
        for j in order[:count]:
            distance = int(np.rint((found[i, 4] - found[j, 4]) / FRACTIONS)) % len(sidelobes)
            # A tenth of a path is left by a starting value's error, in any direction.
            alike = abs(inner(responses, i, responses, j)) + 0.1
            leaked += (alike * sidelobes[distance]) ** 2 * energy[j]
        if energy[i] >= DEPTH * energy[order[0]] and energy[i] > LEAKAGE_MARGIN * leaked:
            order[count], count = i, count + 1
    return order[:count], level
