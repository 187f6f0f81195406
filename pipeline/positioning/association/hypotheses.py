"""Every interpretation that one snapshot allows by itself."""

from functools import cache
from itertools import combinations

import numpy as np

from beamtrack.pipeline.dtypes import FloatArray, IntArray

from .evidence import ignorance, weigh
from .kalman import absorb, innovate, reset
from .kernels import Record, helper, kernel
from .path_constraints import GATE, close_loop, read_path, within_reach
from .records import (
    BIAS,
    CLAIM,
    EQUATIONS,
    FOLDS,
    HEADING,
    HEIGHT,
    MOST_RAYS,
    NEVER,
    STATE,
    TESTIMONY,
    UNREAD,
)

DIRECT_SLOTS, SINGLE_SLOTS = 6, 16  # the likeliest readings of each kind start hypotheses
MOST_SUBSETS = 90  # of single bounces of each size, the likeliest first
HEADING_STARTS = 8  # Gauss-Newton finds a heading from half this far round the circle
GUESSED_RANGE = 20.0  # m: sets the first weights when the clock is unknown
SETTLED = 10.0  # log odds at which a direct path makes a search among single bounces pointless


def search_snapshots(
    rays: Record, offset: IntArray, snapshots: IntArray, known: FloatArray, slots: int
) -> Record:
    """The best interpretations of some snapshots, as `CLAIM` records (snapshot, slot), unsorted.

    Args:
        rays: The window's paths, each snapshot's most plausible first.
        offset: Where each snapshot starts in `rays`, and then their number.
        snapshots: Those to search.
        known: The state as far as it is known beforehand, NaN elsewhere, (5,).
        slots: How many interpretations to keep of each.
    """
    claims = np.zeros((len(snapshots), slots), CLAIM)
    claims["score"], claims["reading"] = -np.inf, UNREAD
    free = np.isnan(known).astype(float)
    subsets = _subsets(bool(free[BIAS]), bool(free[HEADING]))
    room = np.zeros(2, CLAIM), np.zeros(MOST_RAYS + 1, TESTIMONY), np.zeros(1, EQUATIONS)
    for found, snapshot in zip(claims, snapshots, strict=True):
        own = rays[offset[snapshot] : offset[snapshot + 1]]
        if len(own):
            _search(own, _candidates(own), subsets, np.nan_to_num(known), free, found, *room)
    return claims


@cache
def _subsets(clock: bool, heading: bool) -> IntArray:
    """Sets of slots that may just fix the state, padded with -1; those with a direct path first."""
    singles = range(DIRECT_SLOTS, DIRECT_SLOTS + SINGLE_SLOTS)
    sets: list[tuple[int, ...]] = [(slot,) for slot in range(DIRECT_SLOTS)]
    if clock:
        sets += [(slot, other) for slot in range(DIRECT_SLOTS) for other in singles]
    for size in range(2 + (clock and heading), 3 + clock + heading):
        sets += sorted(combinations(singles, size), key=sum)[:MOST_SUBSETS]
    sets.append((DIRECT_SLOTS,))
    return np.array([each + (-1,) * (4 - len(each)) for each in sets])


def _candidates(rays: Record) -> IntArray:
    """The reading in each slot, as 8 path + reading, or -1."""
    odds = rays["odds"].reshape(-1, 2, FOLDS)
    slots = np.full(DIRECT_SLOTS + SINGLE_SLOTS, -1)
    for kind, start, size in ((0, 0, DIRECT_SLOTS), (1, DIRECT_SLOTS, SINGLE_SLOTS)):
        flat = odds[:, kind].ravel()
        best = np.argsort(-flat, kind="stable")[:size]
        best = best[flat[best] > NEVER]
        slots[start : start + len(best)] = best + (best // FOLDS + kind) * FOLDS
    return slots


@kernel
def _search(
    rays: Record,
    candidates: IntArray,
    subsets: IntArray,
    known: FloatArray,
    free: FloatArray,
    found: Record,
    room: Record,
    witnesses: Record,
    equation_room: Record,
) -> None:
    """Try each subset of readings, let the other paths join, and keep the best in `found`."""
    claim, work, equations = room[0], room[1], equation_room[0]
    best = -np.inf
    for subset in subsets:
        direct = subset[0] < DIRECT_SLOTS
        if not direct and best > SETTLED:
            break
        for start in range(HEADING_STARTS if free[HEADING] and not direct else 1):
            if not _assume(rays, candidates, subset, found, claim):
                break
            _guess(rays, known, free, 2 * np.pi * start / HEADING_STARTS, claim)
            if not _settle(rays, free, claim, work, equations):
                continue
            joined = False
            for i in range(len(rays)):
                if claim.reading[i] == UNREAD:
                    claim.reading[i] = read_path(rays[i], claim, 0.0, equations)[0]
                    joined |= claim.reading[i] != UNREAD
            if joined and not _settle(rays, free, claim, work, equations):
                continue
            _score(rays, free, claim, work, witnesses, equations)
            _keep(found, claim)
            if direct:
                best = max(best, claim.score)


@helper
def _assume(
    rays: Record, candidates: IntArray, subset: IntArray, found: Record, claim: Record
) -> bool:
    """Give the claim a subset's readings; False if they clash or a found claim holds them all."""
    for i in range(MOST_RAYS):
        claim.reading[i] = UNREAD
    for slot in subset:
        if slot >= 0:
            path = candidates[slot] // (2 * FOLDS)
            if candidates[slot] < 0 or claim.reading[path] != UNREAD:
                return False
            claim.reading[path] = candidates[slot] % (2 * FOLDS)
    for other in found:
        held = other.score > SETTLED or subset[2] < 0
        for i in range(len(rays)):
            held &= claim.reading[i] == UNREAD or claim.reading[i] == other.reading[i]
        if held:
            return False
    return True


@helper
def _guess(
    rays: Record, known: FloatArray, free: FloatArray, heading: float, claim: Record
) -> None:
    """A state to start from. A direct path tells the heading."""
    for i in range(3):
        claim.mean[i] = known[i] if i == HEIGHT and not free[i] else rays[0].origin[i]
    claim.mean[BIAS] = free[BIAS] * (rays[0].reach - GUESSED_RANGE)
    for i in range(len(rays)):
        reading = claim.reading[i]
        if UNREAD < reading < FOLDS:
            out, back = rays[i].direction[0, reading >> 1], rays[i].direction[1, reading & 1]
            heading = np.arctan2(-out[1], -out[0]) - np.arctan2(back[1], back[0])
    claim.mean[HEADING] = free[HEADING] * heading


@helper
def _settle(rays: Record, free: FloatArray, claim: Record, work: Record, equations: Record) -> bool:
    """Fit the state to the claim's readings by Gauss-Newton; False if they do not fit."""
    heading, possible, worst = claim.mean[HEADING], True, 0.0
    for iteration in range(8):
        reach = abs(rays[0].reach - claim.mean[BIAS]) + 5 * GUESSED_RANGE * free[BIAS]
        reset(claim.covariance, free, 2 * reach)
        for j in range(STATE):
            work.mean[j] = claim.mean[j]
        possible, worst = True, 0.0
        for i in range(len(rays)):
            if claim.reading[i] != UNREAD:
                close_loop(rays[i], np.int64(claim.reading[i]), work.mean, equations)
                worst = max(worst, innovate(equations, claim.mean, claim.covariance))
                absorb(equations, claim.mean, claim.covariance)
                possible &= equations.possible and equations.odds > NEVER / 2
        if abs(claim.mean[HEADING] - heading) > 2 * np.pi / HEADING_STARTS or worst > 40 * GATE:
            return False
        moving = False
        for j in range(STATE):
            moving |= (claim.mean[j] - work.mean[j]) ** 2 > 0.1 * claim.covariance[j, j] + 1e-12
        if iteration and not moving:
            break
    return possible and worst < GATE and within_reach(rays[0], claim)


@helper
def _score(
    rays: Record,
    free: FloatArray,
    claim: Record,
    work: Record,
    witnesses: Record,
    equations: Record,
) -> None:
    """Weigh the claim, with each of its paths as a track of one sighting."""
    count = 0
    for i in range(len(rays)):
        if claim.reading[i] != UNREAD:
            witness = witnesses[count]
            witness.ray, witness.reading, witness.accepted = i, claim.reading[i], 1
            for j in range(STATE):
                witness.mean[j] = claim.mean[j]
            close_loop(rays[i], witness.reading, claim.mean, equations)
            witness.misfit = innovate(equations, claim.mean, witness.covariance)
            count += 1
    prior = witnesses[MOST_RAYS].covariance
    ignorance(prior, free, rays[0], claim.mean[BIAS])
    claim.score, claim.doubt = weigh(rays, witnesses[:count], prior, np.int64(1), work, equations)


@helper
def _keep(found: Record, claim: Record) -> None:
    """Put the claim in the place of one with the same readings, or else of the worst, if better."""
    slot = 0
    for k in range(len(found)):
        same = abs(np.sin((found[k].mean[HEADING] - claim.mean[HEADING]) / 2)) < 0.05
        for i in range(MOST_RAYS):
            same &= found[k].reading[i] == claim.reading[i]
        if same or found[k].score < found[slot].score:
            slot = k
        if same:
            break
    if claim.score > found[slot].score:
        found[slot] = claim
