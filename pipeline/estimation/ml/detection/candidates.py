"""The search of the residual for paths that the fit does not have yet."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ....dtypes import ComplexArray, FloatArray, IntArray
from ....numerics.jit import compiled
from ....numerics.small_matrices import add_row, energy_of, inner, rounded_like, scale_row
from ....sounder.parameters import DELAY
from ..band import FRACTIONS
from ..delay_projection import Problem
from ..noise.levels import chance_excess
from ..noise.residual_profile import Residual, along_beams
from ..scan import Search, largest
from .delay_bins import DEPTH, best_delay, choose_places, gather
from .direction_search import PATH, best_path, reached

DRAW_DEPTH = 0.03  # of a place's strongest path: what the grid's error leaves of it
PER_BIN = 6  # paths drawn from one bin in one round
FRINGE_REACH = 8 * FRACTIONS  # bands that fill an eighth of their span have fringes this far
LEAKAGE_MARGIN = 1.7  # leakages of several paths may add in phase
# Shares of the threshold from which a candidate is tried. The fit raises a candidate's support,
# most of all beside a known path, which has absorbed part of it.
TRY_ALONE, TRY_BESIDE = 0.85, 0.55
USUAL = 32.0  # what a threshold has beyond this is for more gains or Doppler, which noise has too
# After what `best_path` gives, a candidate's row holds its delay in fractions of a bin, its place
# in half bins, its energy, the place's, and how much of that it and the earlier ones explain.
FRACTION, HALF, ENERGY, TOTAL, EXPLAINED = range(PATH, PATH + 5)


class Candidates(NamedTuple):
    """Paths that the residual may hold, strongest first.

    Attributes:
        level: The noise variance that each meets.
        footprints: Of unit energy, (path, pair).
    """

    omega: FloatArray
    energy: FloatArray
    level: FloatArray
    footprints: ComplexArray


def detection_threshold(problem: Problem, false_alarm: float) -> float:
    """The support, in noise variances, that noise exceeds anywhere with `false_alarm`.

    Rice's count of upcrossings along each parameter, multiplied together, for a chi-square field
    with two degrees of freedom for each gain.
    """
    band = 2 * np.pi * problem.band.moments[1]
    lengths = (*problem.dictionary.lengths.tolist(), band)
    return rice_threshold(lengths, problem.dictionary.layout.gains, false_alarm)


@lru_cache(maxsize=8)
def rice_threshold(lengths: tuple[float, ...], gains: int, false_alarm: float) -> float:
    """The same for parameters that each sweep so many deviations of phase."""
    threshold = 20.0
    for _ in range(4):
        peaks = math.prod(1 + length * (threshold / math.pi) ** 0.5 for length in lengths)
        tail = sum(threshold**k / math.factorial(k) for k in range(gains))
        threshold = math.log(peaks * tail / false_alarm)
    return threshold


def against_estimate(threshold: float, samples: float) -> float:
    """The same threshold where the noise variance is itself estimated from `samples`."""
    return float(samples * math.expm1(threshold / samples))


def share_of(threshold: float, share: float) -> float:
    """A `share` of the threshold; what it has beyond the `USUAL` is needed in full."""
    return threshold - (1 - share) * min(threshold, USUAL)


def find_candidates(
    problem: Problem, residual: Residual, known: FloatArray, threshold: float
) -> Candidates:
    """The paths that may be worth adding to those `known`."""
    spectrum, size = residual.spectrum.astype(np.complex64, copy=False), len(residual.level)
    dictionary, weights, beams = problem.dictionary, problem.band.interpolators, spectrum.shape[1]
    shallow = (
        4 * threshold * residual.floor / (beams * DEPTH)
        if problem.noise_profile is None
        else np.inf
    )
    halves, beside = choose_places(
        spectrum,
        weights,
        len(dictionary.ends[0].beams),
        residual.profile,
        residual.level,
        problem.bins(known),
        loud_limit(residual),
        shallow,
    )
    share = np.where(beside, *(share_of(threshold, s) for s in (TRY_BESIDE, TRY_ALONE)))
    draws = min(PER_BIN, max(beams // 8, 1))
    standing = np.zeros(len(halves))
    if not residual.flat:
        raised = residual.level > residual.floor
        standing = share / residual.samples * raised[halves // 2] * raised[(halves + 1) // 2 % size]
    found, responses = _search_places(
        spectrum, weights, halves, share * residual.floor, standing, draws, dictionary.search
    )
    if len(found) == 0:
        return Candidates(dictionary.no_paths, np.zeros(0), np.zeros(0), responses)
    if problem.band.fringed:
        found[:, FRACTION], found[:, ENERGY] = _central_fringes(
            problem, spectrum @ responses.conj().T, found[:, FRACTION]
        )
    share = share[np.searchsorted(halves, found[:, HALF])]
    noise = residual.level, residual.floor, float(residual.samples)
    order, level = _outstanding(found, responses, share, *noise, problem.band.sidelobes)
    if len(order) and len(known) and not problem.band.fringed:
        bins = found[order, HALF].astype(np.int64) // 2
        level[order] = along_beams(problem, residual, bins, responses[order], level[order])
        order = order[found[order, ENERGY] > share[order] * level[order]]
    omega = reached(dictionary, found[order])
    omega[:, DELAY] = found[order, FRACTION] * (2 * np.pi / (FRACTIONS * size))
    return Candidates(omega, found[order, ENERGY], level[order], responses[order])


@compiled
def _search_places(
    spectrum: ComplexArray,
    weights: ComplexArray,
    halves: IntArray,
    needed: FloatArray,
    standing: FloatArray,
    draws: int,
    search: Search,
) -> tuple[FloatArray, ComplexArray]:
    """Draw paths from each place, each from what the earlier ones left, while they are strong.

    Args:
        spectrum: Single precision, (bin, beam pair).
        weights: The band's interpolators.
        halves: The places, in half bins.
        needed: The energy under which a path of each place is of no interest.
        standing: Likewise as a share of what is left there, where that may be dense multipath.
        draws: The most paths from one place.

    Returns:
        A row for each path, and the paths' unit responses (path, beam pair).
    """
    found, row = np.empty((draws * len(halves), EXPLAINED + 1)), 0
    responses = np.zeros((len(found), spectrum.shape[1]), np.complex64)
    rows = len(search.fast.time if search.slow.first else search.slow.time)
    for place in range(len(halves)):
        pairs = rounded_like(gather(spectrum, weights, halves[place], rows), search.slow.matrix)
        first, total, explained, least = row, energy_of(pairs), 0.0, needed[place]
        for _ in range(draws):
            diffuse = standing[place] * (total - explained) / (1 + standing[place])
            part = best_path(pairs, search, max(least, diffuse), found[row]).reshape(1, -1)
            energy = energy_of(part)
            if energy == 0:
                break
            add_row(pairs.reshape(1, -1), 0, part, 0, -1 + 0j)
            scale_row(part, 0, 1 / np.sqrt(energy))
            response, explained = rounded_like(part, spectrum), explained + energy
            found[row, FRACTION], best = best_delay(spectrum, weights, halves[place], response)
            found[row, HALF], found[row, ENERGY] = halves[place], best if row == first else energy
            if found[row, ENERGY] < max(least, standing[place] * (total - explained)):
                break
            add_row(responses, row, response, 0, 1 + 0j)
            least = max(least, DRAW_DEPTH * found[first, ENERGY])
            found[row, TOTAL], found[row, EXPLAINED], row = total, explained, row + 1
    return found[:row], responses[:row]


def _central_fringes(
    problem: Problem, seen: ComplexArray, places: FloatArray
) -> tuple[IntArray, FloatArray]:
    """The best delay near each of `places`, matched over the whole band, and its energy.

    Args:
        seen: The residual through each candidate's beams, (bin, candidate).
        places: In fractions of a bin, as is the result.
    """
    taper = problem.band.taper
    matched = np.fft.fft(np.fft.ifft(seen.T) * taper, FRACTIONS * len(taper))
    near = (
        places.astype(int)[:, None] + np.arange(-FRINGE_REACH, FRINGE_REACH + 1)
    ) % matched.shape[1]
    energy = abs(matched[np.arange(len(near))[:, None], near]) ** 2 / (taper @ taper)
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
        found, responses: From `_search_places`.
        share: The noise variances that each candidate needs.
        levels, floor, samples: The residual's.
    """
    level, energy = np.empty(len(found)), np.zeros(len(found))
    for i in range(len(found)):
        half, total, explained = int(found[i, HALF]), found[i, TOTAL], found[i, EXPLAINED]
        level[i] = min(levels[half // 2], levels[(half + 1) // 2 % len(levels)])
        if level[i] > floor:
            level[i] = max((max(level[i] * samples, total) - explained) / samples, floor)
        if found[i, ENERGY] > share[i] * level[i]:
            energy[i] = found[i, ENERGY]
    order, count = largest(energy, len(energy), 0.0), 0
    for i in order:
        leaked = 0.0
        for j in order[:count]:
            distance = int(np.rint((found[i, FRACTION] - found[j, FRACTION]) / FRACTIONS)) % len(
                sidelobes
            )
            # A tenth of a path is left by a starting value's error, in any direction.
            alike = abs(inner(responses, i, responses, j)) + 0.1
            leaked += (alike * sidelobes[distance]) ** 2 * energy[j]
        if energy[i] >= DEPTH * energy[order[0]] and energy[i] > LEAKAGE_MARGIN * leaked:
            order[count], count = i, count + 1
    return order[:count], level
