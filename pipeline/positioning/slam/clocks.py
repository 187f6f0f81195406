"""Which clock a stretch has: each is solved for from the last, and weighed by its evidence."""

from dataclasses import replace

import numpy as np

from ..association.priors import LENGTH_TOLERANCE
from ..model import BIAS, OFFSET, RATES, SHIFT, Clock, by_station
from .graph import ITERATIONS
from .state import Slam

SLIGHT_DRIFT = 0.1  # m, root mean square: a free oscillator strays so far within a second
UNCONVERGED = 10.0  # nats by which a drift, which holds a known clock, may still fit worse
DECISIVE = 100.0  # nats behind the best clock, at which another is given up


def choose_clock(slam: Slam, *, early: bool = False) -> None:
    """Take the clock with the most evidence, and read the paths anew if that moves them.

    `early`, few snapshots are placed. They may not tell a bias, so a free clock stays free.
    """
    clocks, own = list(slam.model.clocks), slam.model.clock
    clocks = [each for each in clocks if not (early and each == "known" != own)]
    if len(clocks) < 2 or not slam.estimate.placed.any():
        return
    slam.solve(1)
    slam.odds = slam.graph.evidence() + slam.model.clocks[own]
    found, place = [slam.copy()], clocks.index(own)
    if own != "unknown" and not slam.model.noise.length_floor:
        clocks = [each for each in clocks if each != "unknown"]  # it would leave one
    for way in (clocks[:place][::-1], clocks[place + 1 :]):
        last = slam
        for clock in way:
            found.append(last := _with_clock(last, clock))
            if last.odds < max(each.odds for each in found) - DECISIVE:
                break
    by_clock = {each.model.clock: each for each in found}
    if (drift := by_clock.get("drift")) and (known := by_clock.get("known")):
        # Lasting errors and moving reflectors mimic a slight drift, so that stays a rival.
        stray = np.std(drift.estimate.state[slam.estimate.placed, BIAS])
        if stray < SLIGHT_DRIFT:
            drift.odds = min(drift.odds, known.odds - (1 if stray > LENGTH_TOLERANCE else DECISIVE))
        elif drift.graph.loss > known.graph.loss + UNCONVERGED:  # only its prior speaks against it
            drift.odds = known.odds + min(slam.model.clocks["drift"], -1)
    best = max(found, key=lambda each: each.odds)
    if best.model.clock != own:
        slam.become(best)
    slam.odds = best.odds
    slam.rivals = [each for each in found if each is not best]
    freer = clocks.index(best.model.clock) > place
    if freer or (best is not found[0] and not slam.like(found[0].estimate)):
        slam.refine()
    slam.model = replace(slam.model, shifting=True)


def _with_clock(slam: Slam, clock: Clock) -> Slam:
    """The same paths under another clock, in which the graph is nearly linear."""
    other = slam.copy()
    estimate, other.rivals = other.estimate, []
    estimate.state[:, BIAS:-RATES], estimate.state[:, -1] = 0, 0
    by_station(estimate.shared)[:, OFFSET] = 0
    # Or else a station would move to its image, if a reflection has passed for its direct path.
    shifted = bool(by_station(estimate.shared)[:, SHIFT].any())
    other.model = replace(slam.model, clock=clock, shifting=shifted)
    other.motion = slam.motion and replace(slam.motion, density=slam.motion.density[:, :3])
    other.solve(1, robust=False)
    if clock == "drift" and slam.motion:
        other.learn(noise=False, drive=slam.motion)
        if slam.model.clock == "known":  # from that solution, a drift can only fit better
            other.estimate = slam.estimate.copy()
        other.solve(1)
    if clock != "known" and not other.like(slam.estimate):  # then it is not linear
        other.solve(ITERATIONS)
    other.odds = other.graph.evidence() + slam.model.clocks[clock]
    return other
