"""The search of the residual for paths that the fit does not have yet."""

import numpy as np

from ..arrays import ComplexArray, FloatArray, IntArray
from .beam_search import rank_one_energy, search_bins
from .instrument import FRACTIONS
from .noise import Residual, chance_excess
from .problem import Problem

STRONG_BINS = 24  # peaks of the delay profile that one round examines
SCREENED_BINS = 48  # further bins ranked by their largest rank-one part,
WEAK_BINS = 4  # of which this many are searched; with these a path of 18 dB is rarely missed
PER_BIN = 4  # paths drawn from one bin in one round
DEPTH = 10**-2.5  # a round leaves alone what is this far under its strongest candidate
# Shares of the threshold from which a candidate is tried. The fit raises a candidate's support,
# most of all beside a known path, which has absorbed part of it.
TRY_ALONE, TRY_BESIDE = 0.85, 0.55


def detection_threshold(problem: Problem, false_alarm: float) -> float:
    """The support, in noise variances, that noise exceeds anywhere with `false_alarm`.

    Rice's count of upcrossings along each of the five axes, multiplied together.
    """
    lengths = [*problem.instrument.lengths, 2 * np.pi * problem.band.moments[1]]
    threshold = 20.0
    for _ in range(4):
        peaks = np.prod([1 + length * (threshold / np.pi) ** 0.5 for length in lengths])
        threshold = float(np.log(peaks / false_alarm))
    return threshold


def against_estimate(threshold: float, samples: float) -> float:
    """The same threshold where the noise variance is itself estimated from `samples`."""
    return float(samples * np.expm1(threshold / samples))


def find_candidates(
    problem: Problem, residual: Residual, known: FloatArray, threshold: float
) -> FloatArray:
    """Frequencies (candidate, 5) that are worth adding to the paths `known`, strongest first."""
    spectrum, size = residual.spectrum, len(residual.level)
    tx, rx = problem.instrument.ends
    known_bins = problem.bins(known)
    halves, draws = _bins_to_search(problem, residual, known_bins, threshold)
    found, tx_vectors, rx_vectors = search_bins(
        spectrum, problem.band.interpolators, halves, draws, tx.tables, rx.tables
    )
    half, energy, total, explained = found[:, 5].astype(int), *found[:, 6:].T
    level = np.minimum(residual.level[half // 2], residual.level[(half + 1) // 2 % size])
    left = (np.maximum(level * residual.samples, total) - explained) / residual.samples
    level = np.where(level > residual.floor, np.maximum(left, residual.floor), level)
    bins = found[:, 4] / FRACTIONS
    distance = abs((bins[:, None] - known_bins + size / 2) % size - size / 2)
    share = np.where((distance < 1.25).any(1), TRY_BESIDE, TRY_ALONE)
    order = np.flatnonzero(energy > share * threshold * level)
    order = order[np.argsort(-energy[order], kind="stable")]
    order = order[energy[order] >= DEPTH * energy[order].max(initial=0)]
    order = order[_apart(problem, bins[order], energy[order], tx_vectors[order], rx_vectors[order])]
    omega = np.empty((len(order), 5))
    for axis, grid in enumerate(tx.grids + rx.grids):
        omega[:, axis] = grid[0] + 2 * np.pi / len(grid) * found[order, axis]
    omega[:, 4] = 2 * np.pi * bins[order] / size
    return omega


def _bins_to_search(
    problem: Problem, residual: Residual, known_bins: FloatArray, threshold: float
) -> tuple[IntArray, IntArray]:
    """Places in half bins, and how many paths to draw from each."""
    beams = len(residual.spectrum)
    profile = np.stack([residual.power, residual.between], axis=1).ravel()
    peaks = np.flatnonzero((profile >= np.roll(profile, 1)) & (profile > np.roll(profile, -1)))
    peaks = peaks[np.argsort(-profile[peaks], kind="stable")]
    loud = profile > residual.floor * chance_excess(beams, 0.1 / len(profile))
    strong = peaks[loud[peaks] & (profile[peaks] >= DEPTH * profile.max())][:STRONG_BINS]
    beside = (np.rint(2 * known_bins).astype(np.int64)[:, None] + [-1, 0, 1]).ravel() % len(profile)
    chosen = [strong, beside, peaks[:1]]
    if profile.max() * beams * DEPTH < 4 * threshold * residual.level.max() or not len(strong):
        relative = profile[peaks] / residual.level[peaks // 2]
        screened = peaks[np.argsort(-relative, kind="stable")[:SCREENED_BINS]]
        rows = len(problem.instrument.ends[0].beams)
        energy = rank_one_energy(residual.spectrum, problem.band.interpolators, screened, rows)
        chosen.append(screened[np.argsort(-energy / residual.level[screened // 2])[:WEAK_BINS]])
        chosen.append(2 * np.argsort(-residual.peak / residual.level)[:2])
    halves = np.unique(np.concatenate(chosen))
    crowded = (profile[halves] - residual.floor) * beams > 4 * threshold * residual.floor
    most = min(PER_BIN, max(beams // 8, 1))
    return halves, np.where(crowded & np.isin(halves, strong), most, 1)


def _apart(
    problem: Problem, bins: FloatArray, energy: FloatArray, tx: ComplexArray, rx: ComplexArray
) -> list[int]:
    """Those candidates, strongest first, that are more than the leakage of stronger ones."""
    sidelobes = problem.band.sidelobes
    distance = np.rint(bins[:, None] - bins).astype(np.int64) % len(sidelobes)
    leakage = abs(tx.conj() @ tx.T) * abs(rx.conj() @ rx.T)
    amplitude = np.sqrt(energy)
    # A tenth of a path is left by a starting value's error, in any direction.
    leakage = (leakage + 0.1) * sidelobes[distance] * amplitude
    kept: list[int] = []
    for candidate in range(len(bins)):
        if amplitude[candidate] > 1.3 * np.linalg.norm(leakage[candidate, kept]):
            kept.append(candidate)
    return kept
