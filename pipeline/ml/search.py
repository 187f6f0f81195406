"""The search of the residual for paths that the fit does not have yet."""

import math

import numpy as np
import scipy.fft

from ..arrays import ComplexArray, FloatArray, IntArray
from .beam_search import gather, search_places
from .fit import row_energy
from .instrument import FRACTIONS
from .levels import chance_excess
from .noise import Residual, along_beams
from .problem import Problem

STRONG_BINS = 24  # peaks of the delay profile that one round examines
SCREENED_BINS = 32  # further bins ranked by their largest rank-one part,
WEAK_BINS = 3  # of which this many are searched; with these a path of 18 dB is rarely missed
PER_BIN = 6  # paths drawn from one bin in one round
MANY_BEAMS = 1024  # from here a weak path shows better in its best beam than in their sum
DEPTH = 10**-2.5  # a round leaves alone what is this far under its strongest candidate
FRINGE_REACH = 8 * FRACTIONS  # bands that fill an eighth of their span have fringes this far
LEAKAGE_MARGIN = 1.7  # leakages of several paths may add in phase
# Shares of the threshold from which a candidate is tried. The fit raises a candidate's support,
# most of all beside a known path, which has absorbed part of it.
TRY_ALONE, TRY_BESIDE = 0.85, 0.55


def detection_threshold(problem: Problem, false_alarm: float) -> float:
    """The support, in noise variances, that noise exceeds anywhere with `false_alarm`.

    Rice's count of upcrossings along each of the five axes, multiplied together.
    """
    lengths = [*problem.instrument.lengths.tolist(), 2 * np.pi * problem.band.moments[1]]
    threshold = 20.0
    for _ in range(4):
        peaks = math.prod(1 + length * (threshold / math.pi) ** 0.5 for length in lengths)
        threshold = math.log(peaks / false_alarm)
    return threshold


def against_estimate(threshold: float, samples: float) -> float:
    """The same threshold where the noise variance is itself estimated from `samples`."""
    return float(samples * np.expm1(threshold / samples))


def find_candidates(
    problem: Problem, residual: Residual, known: FloatArray, threshold: float
) -> FloatArray:
    """Frequencies (candidate, 5) that are worth adding to the paths `known`, strongest first."""
    spectrum, size = residual.spectrum.astype(np.complex64, copy=False), len(residual.level)
    (tx, rx), known_bins = problem.instrument.ends, problem.bins(known)
    halves = _places(problem, residual, spectrum, known_bins, threshold)
    beside = (abs((halves[:, None] / 2 - known_bins + size / 2) % size - size / 2) < 1.25).any(1)
    share = threshold * np.where(beside, TRY_BESIDE, TRY_ALONE)
    draws = min(PER_BIN, max(spectrum.shape[1] // 8, 1))
    found, matchers = search_places(
        spectrum,
        problem.band.interpolators,
        halves,
        share * residual.floor,
        draws,
        tx.tables,
        rx.tables,
    )
    if len(found) == 0:
        return np.zeros((0, 5))
    if problem.band.fringed:
        found[:, 4], found[:, 6] = _central_fringes(problem, spectrum @ matchers.T, found[:, 4])
    half, energy, total, explained = found[:, 5].astype(int), *found[:, 6:].T
    level = np.minimum(residual.level[half // 2], residual.level[(half + 1) // 2 % size])
    left = (np.maximum(level * residual.samples, total) - explained) / residual.samples
    level = np.where(level > residual.floor, np.maximum(left, residual.floor), level)
    share = share[np.searchsorted(halves, half)]
    order = np.flatnonzero(energy > share * level)
    order = order[np.argsort(-energy[order], kind="stable")]
    order = order[energy[order] >= DEPTH * energy[order].max(initial=0)]
    bins = found[:, 4] / FRACTIONS
    order = order[_apart(problem, bins[order], energy[order], matchers[order])]
    if len(known) and not problem.band.fringed:
        level = along_beams(
            problem, residual, half[order] // 2, matchers[order].conj(), level[order]
        )
        order = order[energy[order] > share[order] * level]
    omega = np.empty((len(order), 5))
    for axis, grid in enumerate(tx.grids + rx.grids):
        omega[:, axis] = grid[0] + 2 * np.pi / len(grid) * found[order, axis]
    omega[:, 4] = 2 * np.pi * bins[order] / size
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


def _places(
    problem: Problem,
    residual: Residual,
    spectrum: ComplexArray,
    known_bins: FloatArray,
    threshold: float,
) -> IntArray:
    """The delays to search, in half bins: loud ones, known paths' and likely quiet ones."""
    profile, beams = residual.profile, spectrum.shape[1]
    around = np.concatenate([profile[-1:], profile, profile[:1]])
    peaks = np.flatnonzero((profile >= around[:-2]) & (profile >= around[2:]))
    peaks = peaks[np.argsort(-profile[peaks])]
    highest = profile[peaks[0]]
    strong = peaks[:STRONG_BINS]
    strong = strong[profile[strong] > max(loud_limit(residual), DEPTH * highest)]
    beside = (2 * known_bins[:, None] + [-0.5, 0.5]).ravel().round().astype(np.int64) % len(profile)
    chosen = [strong, beside]
    if (
        highest * beams * DEPTH < 4 * threshold * residual.floor
        or problem.colour is not None
        or not len(strong)
    ):
        if len(strong):
            peaks = peaks[np.argsort(-profile[peaks] / residual.level[peaks // 2])]
        screened = peaks[:SCREENED_BINS]
        spike = _spikiness(gather(spectrum, problem.band.interpolators, screened), problem)
        chosen.append(screened[np.argsort(-spike / residual.level[screened // 2])[:WEAK_BINS]])
        if beams >= MANY_BEAMS:
            chosen.append(2 * np.argsort(-(abs(spectrum).max(1) ** 2) / residual.level)[:WEAK_BINS])
    return np.unique(np.concatenate(chosen))


def _spikiness(beams: ComplexArray, problem: Problem) -> FloatArray:
    """Nearly the largest squared singular value of each place's beams (tx by rx): their 8-norm."""
    matrices = beams.reshape(len(beams), len(problem.instrument.ends[0].beams), -1)
    if matrices.shape[1] > matrices.shape[2]:
        matrices = matrices.mT
    scale = np.float32(np.sqrt(row_energy(beams).max()) + 1e-30)  # keeps the 8th power in range
    square = matrices @ (matrices.conj().mT * scale**-2)
    return row_energy((square @ square).reshape(len(beams), -1)) ** 0.25 * float(scale) ** 2


def _apart(
    problem: Problem, bins: FloatArray, energy: FloatArray, matchers: ComplexArray
) -> list[int]:
    """Those candidates, strongest first, that are more than the leakage of stronger ones."""
    sidelobes = problem.band.sidelobes
    distance = np.rint(bins[:, None] - bins).astype(np.int64) % len(sidelobes)
    # A tenth of a path is left by a starting value's error, in any direction.
    leakage = ((abs(matchers.conj() @ matchers.T) + 0.1) * sidelobes[distance]) ** 2 * energy
    kept, leaked = [], np.zeros(len(bins))
    for candidate in range(len(bins)):
        if energy[candidate] > LEAKAGE_MARGIN * leaked[candidate]:
            kept.append(candidate)
            leaked += leakage[:, candidate]
    return kept
