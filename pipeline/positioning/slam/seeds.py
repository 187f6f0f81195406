"""Which snapshots are sure enough by themselves to begin a solution from."""

import numpy as np

from ...dtypes import BoolArray, FloatArray, IntArray
from ..association.joint_hypotheses import MOST_DOUBT, SURE, Search
from ..association.priors import DIRECT, SINGLE
from ..ragged import ranks
from .landmarks import FEWEST_SIGHTINGS

IMAGE_PROOF = 3  # stations that seldom all see one wall; a straight path counts for as many


class Seeds:
    """Searches the snapshots as far as it must. `placed` is the solution's own array."""

    def __init__(self, search: Search, placed: BoolArray) -> None:
        self.search, self.placed, self.count = search, placed, len(placed)
        self.paths = search.hypotheses.paths
        self.searched = np.zeros(self.count, int)  # 1: from lines of sight; 2: from bounces too

    def surest(self, left: BoolArray) -> BoolArray:
        """Of the `left` snapshots: checked lines of sight, or for want of those the best runs."""
        search, verdicts, drive = self.search, self.search.verdicts, self.search.model.drive
        search.run(np.flatnonzero(left & (self.searched < 1)), without_sight=False)
        self.searched[left] = np.maximum(self.searched[left], 1)
        seeds = left & verdicts.placed & (search.doubt() < SURE)
        if drive:  # a brief or unchecked one waits for what the map makes of it
            run = self._runs(seeds)[0]
            seeds &= np.bincount(run)[run] >= FEWEST_SIGHTINGS
            seeds &= np.isin(run, run[seeds & (self._checks() > 1)])
        if seeds.any():
            return seeds
        search.run(
            np.flatnonzero(left & (self.searched < 2) & search.unsettled()), without_sight=True
        )
        self.searched[left] = 2
        # Vague fixes may still begin a map, which sharpens them.
        first = verdicts.roughly & (drive and not self.placed.any())
        return self._surest_runs(left & (verdicts.placed | first))

    def doubt(self) -> FloatArray:
        """The odds against each snapshot. They are under `SURE` only if no image could fake it."""
        return self.search.doubt() + SURE * (self._checks() < IMAGE_PROOF)

    def _checks(self) -> IntArray:
        """How many stations each snapshot's lines of sight count for."""
        sights = self.search.sights()
        ends = np.where(self.search.hypotheses.two_ended[sights], IMAGE_PROOF, 1)
        return np.bincount(self.paths.snapshot[sights], ends, self.count).astype(int)

    def _runs(self, open_: BoolArray) -> tuple[IntArray, IntArray]:
        """Number the runs that read the same tracks alike, and the groups that tracks join."""
        (before, after), chosen = self.paths.steps, self.search.verdicts.chosen
        kind, at = np.r_[self.search.hypotheses.kind, -1][chosen], self.paths.snapshot[after]
        follows = ~self.placed[at] & ~self.placed[at - 1]
        ties = follows & (kind[before] == kind[after]) & open_[at] & open_[at - 1]
        ties = ties * (2 * (kind[after] == DIRECT) + (kind[after] == SINGLE))
        run = np.cumsum(np.bincount(at, ties, self.count) < 2) - 1
        group = np.cumsum(np.bincount(at, follows, self.count) < 1) - 1
        return run, group

    def _surest_runs(self, open_: BoolArray) -> BoolArray:
        """The best run of each group, and any line of sight that is nearly as sure."""
        run, group = self._runs(open_)
        paths, sights = self.paths, self.search.sights()
        sighted = np.isin(run, run[paths.snapshot[sights]])
        # Of many snapshots one is sure by chance, so a run must convince in several.
        doubt = np.where(open_, self.search.doubt(), np.inf)
        needed = np.where(
            sighted,
            1 + np.bincount(run)[run] // 4,
            np.minimum(np.bincount(group)[group], FEWEST_SIGHTINGS),
        )
        level, telling = np.full(run[-1] + 1, np.inf), ranks(run, doubt) == needed - 1
        level[run[telling]] = doubt[telling]
        # Where most snapshots are in doubt, a lone one that only bearings place is sure by chance.
        checked = np.isin(run, run[paths.snapshot[sights[paths.known[sights, 2]]]])
        share = (
            np.mean((doubt < MOST_DOUBT)[open_ | self.placed] | self.placed[open_ | self.placed])
            if open_.any()
            else 1
        )
        open_ = open_ & (
            checked
            | (np.bincount(run)[run] >= FEWEST_SIGHTINGS)
            | (level[run] < share * MOST_DOUBT)
        )
        level, least = np.where(open_, level[run], np.inf), np.full(group[-1] + 1, np.inf)
        np.minimum.at(least, group, level)
        return (
            open_
            & (level < MOST_DOUBT)
            & (sighted | (level == least[group]))
            & (level <= 3 * np.maximum(least[group], SURE))
        )
