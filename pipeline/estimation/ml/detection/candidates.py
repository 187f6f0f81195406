"""The search of the residual for paths that the fit does not have yet."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ....dtypes import BoolArray, ComplexArray, FloatArray, IntArray
from ....numerics.small_matrices import row_energy
from ....sounder.parameters import DELAY
from ..band import AROUND, FRACTIONS
from ..delay_projection import Problem
from ..noise.levels import chance_excess
from ..noise.residual_profile import Residual, along_beams
from .delay_bins import DEPTH, choose_places
from .direction_search import best_parts

DRAW_DEPTH = 0.03  # of a place's strongest path: what the grid's error leaves of it
BETWEEN = 0.8  # of its energy: what a path a quarter of a bin from a place shows there
PER_BIN = 6  # paths drawn from one bin in one round
FRINGE_REACH = 8 * FRACTIONS  # bands that fill an eighth of their span have fringes this far
LEAKAGE_MARGIN = 1.7  # leakages of several paths may add in phase
# Shares of the threshold from which a candidate is tried. The fit raises a candidate's support,
# most of all beside a known path, which has absorbed part of it.
TRY_ALONE, TRY_BESIDE = 0.85, 0.55
USUAL = 32.0  # what a threshold has beyond this is for more gains or Doppler, which noise has too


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

    def only(self, chosen: BoolArray | IntArray) -> "Candidates":
        """Some of them."""
        return Candidates(*(values[chosen] for values in self))


def detection_threshold(problem: Problem, false_alarm: float, longest: float = np.inf) -> float:
    """The support, in noise variances, that noise exceeds anywhere with `false_alarm`.

    Rice's count of upcrossings along each parameter, multiplied together, for a chi-square field
    with two degrees of freedom for each gain. No parameter is taken to sweep more deviations of
    phase than the `longest`.
    """
    band = 2 * np.pi * problem.band.moments[1]
    lengths = tuple(min(length, longest) for length in (*problem.dictionary.lengths.tolist(), band))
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
    problem: Problem,
    residual: Residual,
    known: FloatArray,
    threshold: float,
    *,
    followed: bool = False,
) -> Candidates:
    """The paths that may be worth adding to those `known`, which may be `followed` on a drive."""
    spectrum, size = residual.spectrum.astype(np.complex64, copy=False), len(residual.level)
    band, floor, shallow = problem.band, residual.floor, np.inf
    if problem.noise_profile is None:
        shallow = 4 * threshold * floor / (spectrum.shape[1] * DEPTH)
    halves, beside = choose_places(
        spectrum,
        band.interpolators,
        len(problem.dictionary.ends[0].beams),
        residual.profile,
        residual.level,
        problem.bins(known),
        loud_limit(residual),
        shallow,
        followed,
    )
    share = np.where(
        beside & (not followed), *(share_of(threshold, s) for s in (TRY_BESIDE, TRY_ALONE))
    )
    level = np.minimum(residual.level[halves // 2], residual.level[(halves + 1) // 2 % size])
    standing = share / residual.samples * (level > floor)
    drawn = list(_drawn(problem, spectrum, halves, share * floor, standing))
    if not drawn:
        return Candidates(
            known[:0], level[:0], level[:0], np.zeros((0, spectrum.shape[1]), complex)
        )
    place, fraction, omega, energy, footprints, total, explained = map(
        np.concatenate, zip(*drawn, strict=True)
    )
    if band.fringed:
        fraction, energy = _central_fringes(problem, spectrum @ footprints.conj().T, fraction)
    omega[:, DELAY], level = fraction * (2 * np.pi / (FRACTIONS * size)), level[place]
    rest = (np.maximum(level * residual.samples, total) - explained) / residual.samples
    found = Candidates(omega, energy, np.where(level > floor, rest, 0).clip(floor), footprints)
    order = _outstanding(found, energy > share[place] * found.level, fraction, band.sidelobes)
    found, place = found.only(order), place[order]
    if len(order) and len(known) and not band.fringed and not residual.flat:
        level = along_beams(problem, residual, halves[place] // 2, found.footprints, found.level)
        found = found._replace(level=level).only(found.energy > share[place] * level)
    return found


def _drawn(
    problem: Problem,
    spectrum: ComplexArray,
    halves: IntArray,
    least: FloatArray,
    standing: FloatArray,
) -> Iterator[tuple[FloatArray, ...]]:
    """Draw paths from each place, each from what the earlier ones left, while they are strong.

    Args:
        spectrum: Single precision, (bin, beam pair).
        halves: The places, in half bins.
        least: The energy under which a path of each place is of no interest.
        standing: Likewise as a share of what is left there, where that may be dense multipath.

    Yields:
        For the paths of each draw: their places' indices, their delays in fractions of a bin, their
        `omega`, energies and unit footprints, the places' energies, and how much is explained.
    """
    bins = spectrum[(halves[:, None] // 2 + AROUND) % len(spectrum)]
    weights, place = problem.band.about_halves[halves % 2], np.arange(len(halves))
    pairs = (weights[:, FRACTIONS // 2, None] @ bins)[:, 0].astype(complex)
    total, explained = row_energy(pairs), np.zeros(len(halves))
    for draw in range(min(PER_BIN, max(spectrum.shape[1] // 8, 1))):
        needed = np.maximum(least, standing * (total - explained) / (1 + standing))
        # No path has more than its place, but for what lies between the places.
        place = place[total[place] - explained[place] > BETWEEN * needed[place]]
        if len(place):
            which, omega, parts = best_parts(problem.dictionary, pairs[place], needed[place])
            place = place[which]
        if not len(place):
            return
        energy = row_energy(parts) + 1e-300
        pairs[place] -= parts
        explained[place] += energy
        footprints = parts / np.sqrt(energy)[:, None]
        seen = bins[place] @ footprints.conj().astype(np.complex64)[..., None]
        match = abs(weights[place] @ seen)[..., 0] ** 2
        fraction = (halves[place] - 1) * (FRACTIONS // 2) + match.argmax(1)
        energy = energy if draw else match.max(1).astype(float)
        strong = energy >= np.maximum(least, standing * (total - explained))[place]
        if not strong.any():
            return
        found = place, fraction, omega, energy, footprints, total[place], explained[place]
        yield tuple(values[strong] for values in found)
        least[place] = np.maximum(least[place], DRAW_DEPTH * energy)
        place = place[strong]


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


def loud_limit(residual: Residual, chance: float = 0.1) -> float:
    """The power that thermal noise reaches somewhere in a profile with this `chance`."""
    return residual.floor * chance_excess(
        residual.spectrum.shape[1], chance / len(residual.profile)
    )


def _outstanding(
    found: Candidates, strong: BoolArray, fraction: IntArray, sidelobes: FloatArray
) -> IntArray:
    """Those that are `strong` and over the leakage of stronger ones, the strongest first."""
    order = np.argsort(-found.energy * strong, kind="stable")[: np.count_nonzero(strong)]
    if len(order) < 2:
        return order
    energy, footprints = found.energy[order], found.footprints[order]
    distance = np.rint((fraction[order, None] - fraction[order]) / FRACTIONS).astype(int)
    # A tenth of a path is left by a starting value's error, in any direction.
    alike = (abs(footprints @ footprints.conj().T) + 0.1) * sidelobes[distance % len(sidelobes)]
    leaks, kept = LEAKAGE_MARGIN * alike**2 * energy, energy >= DEPTH * energy[0]
    for i in range(1, len(order)):
        kept[i] &= energy[i] > leaks[i, :i] @ kept[:i]
    return order[kept]
