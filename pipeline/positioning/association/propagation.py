"""Grow one interpretation along the drive, forwards and backwards, and see how it holds up."""

import numpy as np

from beamtrack.pipeline.dtypes import FloatArray, IntArray

from .evidence import FEW_SIGHTINGS, ignorance, weigh
from .kalman import position_std
from .kernels import Record, helper, kernel
from .odometry import advance
from .path_constraints import GATE, read_path, within_reach
from .records import BIAS, CLAIM, EQUATIONS, MOST_RAYS, STATE, TESTIMONY, UNREAD

LOST = 0.8  # of the zone of misreadings: a prediction vaguer than this would fit almost any path
LONGEST_STUMBLE = 3  # snapshots in a row that may fail to follow before the interpretation ends
REFUSED = GATE / 2  # a misfit above this counts against a track; noise gives one in 170 sightings
FICKLE = 0.25  # share of refused sightings at which a track is thrown out
MEMORY = 0.5  # log odds that a track gains or loses by each sighting
MOST_FAVOUR, MOST_DISFAVOUR = 2.0, 6.0  # log odds: limits of that
MOST_WITNESSES = 24  # tracks that are weighed; more would change no decision


def follow_claim(
    rays: Record, offset: IntArray, snapshot: int, seed: Record, free: FloatArray, *, trusted: bool
) -> Record:
    """The `CLAIM` on each snapshot of a window that follows from one claim; -inf scores if none.

    Args:
        rays: The window's paths, each snapshot's most plausible first.
        offset: Where each snapshot starts in `rays`, and then their number.
        snapshot: Where the seed stands.
        seed: Its claim.
        free: 1 for each part of the state that is unknown, else 0, (5,).
        trusted: Whether the seed's belief was settled in a neighbouring window.
    """
    claims = np.zeros(len(offset) - 1, CLAIM)
    claims["score"], claims["reading"] = -np.inf, UNREAD
    claims[snapshot] = seed
    ledger = np.zeros(rays["track"].max() + 1, TESTIMONY)
    room = np.zeros(3, CLAIM), np.zeros(MOST_WITNESSES, TESTIMONY), np.zeros(1, EQUATIONS)
    _follow(rays, offset, snapshot, free, trusted, claims, ledger, *room)
    return claims


@kernel
def _follow(
    rays: Record,
    offset: IntArray,
    seed: int,
    free: FloatArray,
    trusted: bool,
    claims: Record,
    ledger: Record,
    room: Record,
    witnesses: Record,
    equation_room: Record,
) -> None:
    work, prior, predicted, equations = room[0], room[1], room[2], equation_room[0]
    for i in range(offset[seed + 1] - offset[seed]):
        if claims[seed].reading[i] != UNREAD:
            _record(rays, offset[seed], i, claims[seed], predicted, 1.0, ledger)
    span, strayed = np.int64(1), 0
    for way in range(1, -2, -2):
        last, snapshot, stumbles = seed, seed + way, 0
        while 0 <= snapshot < len(claims) and stumbles <= LONGEST_STUMBLE:
            if offset[snapshot] < offset[snapshot + 1]:
                stumbles += 1
                if _step(rays, offset, last, snapshot, free, claims, ledger, room, equations):
                    last, stumbles, span = snapshot, 0, span + 1
                    strayed += not within_reach(rays[offset[snapshot]], claims[snapshot])
            snapshot += way
    ignorance(prior.covariance, free, rays[offset[seed]], claims[seed].mean[BIAS])
    if trusted:
        room[1] = claims[seed]
    count = _call_witnesses(ledger, offset[seed], offset[seed + 1], witnesses)
    score, doubt = weigh(rays, witnesses[:count], prior.covariance, span, work, equations)
    for snapshot in range(len(claims)):
        claim = claims[snapshot]
        if claim.score > -np.inf:
            claim.score, claim.doubt = score if strayed <= FICKLE * span else -1e3, doubt
            for i in range(offset[snapshot + 1] - offset[snapshot]):
                witness = ledger[rays[offset[snapshot] + i].track]
                flicker = witness.accepted + witness.passed < 2 and span > FEW_SIGHTINGS
                if flicker or not _holds(witness):
                    claim.reading[i] = UNREAD


@helper
def _step(
    rays: Record,
    offset: IntArray,
    last: int,
    snapshot: int,
    free: FloatArray,
    claims: Record,
    ledger: Record,
    room: Record,
    equations: Record,
) -> bool:
    """Read one snapshot in the light of the last; False if the thread is lost there."""
    before, after = (
        rays[offset[last] : offset[last + 1]],
        rays[offset[snapshot] : offset[snapshot + 1]],
    )
    claim, misfits = claims[snapshot], equations.misfits
    agreed = advance(before, after, claims[last], claim, free, ledger, room[0], equations)
    zone = min(after[0].scatter, 0.6) * (after[0].reach - claim.mean[BIAS])
    if not agreed or position_std(claim.covariance) > LOST * zone:
        return False
    room[2] = claim
    kept = broken = 0
    for i in range(len(after)):
        witness = ledger[after[i].track]
        favour = MEMORY * (witness.accepted + witness.passed - witness.rejected)
        favour = min(max(favour, -MOST_DISFAVOUR), MOST_FAVOUR)
        claim.reading[i], misfits[i] = read_path(after[i], claim, favour, equations)
        for j in range(len(before)):
            if before[j].track == after[i].track and claims[last].reading[j] != UNREAD:
                kept += claim.reading[i] != UNREAD
                broken += misfits[i] > 2 * GATE
    # A wrong reading drifts off gradually. When all break at once, the step itself was wrong.
    if not kept and (broken or agreed < 2):
        for i in range(MOST_RAYS):
            claim.reading[i] = UNREAD
        return False
    claim.score = 0.0
    for i in range(len(after)):
        _record(rays, offset[snapshot], i, claim, room[2], misfits[i], ledger)
    return True


@helper
def _record(
    rays: Record,
    first: int,
    i: int,
    claim: Record,
    predicted: Record,
    misfit: float,
    ledger: Record,
) -> None:
    """Enter the sighting of a snapshot's path `i` in its track's testimony."""
    ray, reading = rays[first + i], claim.reading[i]
    witness = ledger[ray.track]
    if reading == UNREAD:
        witness.rejected += misfit > REFUSED
        witness.passed += misfit < REFUSED / 4
        return
    if not witness.accepted:
        witness.ray, witness.reading = first + i, reading
        for j in range(STATE):
            witness.mean[j] = claim.mean[j]
            for k in range(STATE):
                witness.covariance[j, k] = predicted.covariance[j, k]
    witness.accepted += 1
    witness.misfit += misfit
    sent, moved, blur = witness.reading >> 1 & 1, 0.0, ray.blur[0] + rays[witness.ray].blur[0]
    for k in range(3):
        moved += (ray.direction[0, sent, k] - rays[witness.ray].direction[0, sent, k]) ** 2
    witness.turned = max(witness.turned, np.sqrt(2 * moved / (blur + 1e-12)))


@helper
def _holds(witness: Record) -> bool:
    """Whether a track was read, and seldom refused."""
    return witness.rejected < FICKLE * (witness.accepted + witness.rejected)


@helper
def _call_witnesses(ledger: Record, start: int, stop: int, witnesses: Record) -> int:
    """Gather the tracks that hold, those of the seed's rays start:stop first, and count them."""
    count = 0
    for later in range(2):
        for track in range(len(ledger)):
            witness = ledger[track]
            called = _holds(witness) and (start <= witness.ray < stop) != later
            if called and count < len(witnesses):
                witnesses[count] = witness
                count += 1
    return count
