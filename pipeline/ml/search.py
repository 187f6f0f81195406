"""The search of the residual for paths that the fit does not have yet."""

import math

import numpy as np
import scipy.fft

from ..arrays import ComplexArray, FloatArray, IntArray
from .beam_search import search_places
from .instrument import FRACTIONS
from .levels import chance_excess
from .noise import Residual, along_beams
from .places import DEPTH, choose_places
from .problem import Problem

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
    lengths = [*problem.instrument.lengths.tolist(), 2 * np.pi * problem.band.moments[1]]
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
    found, matchers = search_places(
        spectrum, weights, halves, share * residual.floor, draws, tx.tables, rx.tables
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
