"""Data association within a snapshot: which joint hypothesis about its paths holds, and how surely.

Minimal sets of path hypotheses each fix a state, as in RANSAC; the other paths join if they agree,
and Laplace's approximation gives each joint hypothesis its evidence.
"""

from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations

import numpy as np

from ...dtypes import BoolArray, FloatArray, IntArray
from ...geometry import ELLIPSOID_999, squared_distance
from ..model import BIAS, HEADING, HEIGHT, POSITION, Model
from ..observations import LENGTH
from ..ragged import best_in_group, expand, first_rows, ranks
from .constraints import Constraints, constrain
from .priors import (
    DIRECT,
    DIRECT_PER_DB,
    FADING,
    SINGLE,
    TAIL,
    WALLS,
    PathHypotheses,
    azimuths,
    usual_level,
)
from .trials import DECISIVE, VAGUE, Fitter, Trials

CANDIDATES = (6, 14, 3)  # the likeliest hypotheses of each kind, which minimal sets are drawn from
MOST_SETS = 80  # of single bounces of each size, the likeliest first
TRIED = 24  # minimal sets of a snapshot that the other paths may join
REFINED = 6  # of those, the best are refitted
HEADING_STARTS = 8  # Gauss-Newton finds a heading from half this far round the circle
GUESSED_RANGE = 20.0  # m: sets the first weights when no length is known
SURE = 0.01  # odds against a line of sight under which no rival is sought among the bounces
MOST_DOUBT = 0.03  # odds against a joint hypothesis above which its snapshot is ambiguous
UNSEEN = 0.1  # least odds that a line of sight is blocked, or outside the beams
ECHO_LAG = 0.5  # m: so near the line of sight, a path is its echo and may merge with it
BATCH = 1 << 16  # pairs of a state and a hypothesis that are held at once


@dataclass(frozen=True, eq=False, kw_only=True)
class Verdicts:
    """The best joint hypothesis of each snapshot of a stretch.

    Attributes:
        state: Without its rates, (snapshot, state).
        covariance: (snapshot, state, state).
        evidence: Log likelihood ratio against paths that tell nothing; 0 if there is none.
        doubt: The odds against it, (snapshot,).
        image: The odds that it is the scene's image in a wall or in an array's plane, which its
            bounces would fit as well. Only the strength of its line of sight speaks against that.
        placed: Whether it determines the position, (snapshot,).
        roughly: Whether it does so at least to within the range, (snapshot,).
        chosen: The hypothesis that it holds of each path, or -1, (path,).
    """

    state: FloatArray
    covariance: FloatArray
    evidence: FloatArray
    doubt: FloatArray
    image: FloatArray
    placed: BoolArray
    roughly: BoolArray
    chosen: IntArray


class Search(Fitter):
    """The search of one stretch; `verdicts` fills as snapshots are searched."""

    def __init__(self, hypotheses: PathHypotheses, count: int, model: Model) -> None:
        super().__init__(hypotheses, count, model)
        paths = hypotheses.paths
        self.snapshot = paths.snapshot[hypotheses.path]
        self.start = np.searchsorted(self.snapshot, np.arange(count + 1))
        rank = ranks(3 * self.snapshot + hypotheses.kind, -self._promise())
        listed = np.flatnonzero(rank < np.array(CANDIDATES)[hypotheses.kind])
        self.candidates = np.full((count, sum(CANDIDATES) + 1), -1)
        column = np.cumsum([0, *CANDIDATES])[hypotheses.kind] + rank
        self.candidates[self.snapshot[listed], column[listed]] = listed
        self.verdicts = Verdicts(
            state=np.zeros((count, len(self.free))),
            covariance=np.zeros((count, len(self.free), len(self.free))),
            evidence=np.zeros(count),
            doubt=np.full(count, np.inf),
            image=np.zeros(count),
            placed=np.zeros(count, bool),
            roughly=np.zeros(count, bool),
            chosen=np.full(len(paths), -1),
        )

    def run(self, snapshots: IntArray, *, without_sight: bool) -> None:
        """Search some snapshots from their lines of sight, or from their single bounces as well."""
        timed = bool(self.hypotheses.paths.known[:, LENGTH].all())
        sets = _minimal_sets(self.model.clock_free, self.model.heading_free, timed, without_sight)
        work = np.cumsum(np.diff(self.start)[snapshots] * min(len(sets), TRIED))
        for batch in np.split(snapshots, np.flatnonzero(np.diff(work // (4 * BATCH))) + 1):
            trials = self._begin(batch, sets)
            if len(trials.snapshot):
                self._judge(self._grow(trials))

    def unsettled(self) -> BoolArray:
        """The snapshots in which single bounces might yet find a rival to the verdict."""
        return ~self.verdicts.placed | (self.verdicts.doubt > SURE)

    def sights(self) -> IntArray:
        """The paths that the verdicts take for lines of sight."""
        return np.flatnonzero(np.r_[self.hypotheses.kind, -1][self.verdicts.chosen] == DIRECT)

    def doubt(self) -> FloatArray:
        """All the odds against each verdict.

        Where one link's line of sight may be a reflection that passes for one, the campaign tells
        how strong both kinds are for their length: later paths of that shape are reflections.
        """
        paths, verdicts, sights = self.hypotheses.paths, self.verdicts, self.sights()
        sights, image = sights[verdicts.placed[paths.snapshot[sights]]], verdicts.image.copy()
        bias = verdicts.state[paths.snapshot, BIAS + paths.slot]
        level = paths.level + 20 * np.log10(abs(paths.value[:, LENGTH] - bias) + 1e-9)
        timed = paths.known[:, LENGTH] & np.isfinite(level)
        for link in np.unique(paths.link[sights[timed[sights]]]):
            own = sights[timed[sights] & (paths.link[sights] == link)]
            later = (
                timed
                & paths.firm
                & self.hypotheses.mimics
                & np.isin(paths.sounding, paths.sounding[own])
            )
            later &= paths.value[:, LENGTH] > self.hypotheses.reach + ECHO_LAG
            best = np.full(len(image), -np.inf)
            np.maximum.at(best, paths.snapshot[later], level[later])
            at = paths.snapshot[own]
            stronger = len(own) - np.searchsorted(np.sort(best[at]), level[own] - FADING)
            weaker = np.searchsorted(np.sort(level[own]), level[own] + FADING)
            if self.model.clock != "known":
                free_space, leeway = usual_level(level[own[paths.firm[own]]])
                image[at] *= np.exp(DIRECT_PER_DB * np.fmax(free_space - leeway - level[own], 0))
            unseen = max(np.mean(np.bincount(at, minlength=len(image)) == 0), UNSEEN)
            image[at] += (image[at] > 0) * unseen * stronger / weaker
        return verdicts.doubt + image

    def _promise(self) -> FloatArray:
        """The probability of each hypothesis among those of its path."""
        path, odds = self.hypotheses.path, self.hypotheses.odds
        return odds / (1 + np.bincount(path, odds)[path])

    def _begin(self, snapshots: IntArray, sets: IntArray) -> Trials:
        """Solve each minimal set, and keep the likeliest of those that agree in themselves."""
        hypotheses, paths = self.hypotheses, self.hypotheses.paths
        members = self.candidates[snapshots][:, sets]
        path = np.sort(
            np.where(members < 0, -1 - np.arange(4), hypotheses.path[members])
            if len(hypotheses.path)
            else members
        )
        valid = ((members >= 0) | (sets < 0)).all(2) & (np.diff(path) > 0).all(2)
        members, snapshot = members[valid], snapshots[np.nonzero(valid)[0]]
        kind, turns = hypotheses.kind[members[:, 0]], np.ones(len(members), int)
        turns[kind == SINGLE] = HEADING_STARTS if self.model.heading_free else 1
        origin, turn = expand(np.r_[0, np.cumsum(turns)], np.arange(len(turns)))
        members, snapshot, lead = members[origin], snapshot[origin], members[origin, 0]
        path, state = hypotheses.path[lead], np.zeros((len(lead), len(self.free)))
        timed = paths.known[path, LENGTH]
        span = np.where(
            timed & (not self.model.clock_free), abs(paths.value[path, LENGTH]), GUESSED_RANGE
        )
        state[:, POSITION] = (
            paths.origin[path]
            + span[:, None] * hypotheses.direction[lead, 0] * (kind[origin] == DIRECT)[:, None]
        )
        if not self.free[HEIGHT]:
            state[:, HEIGHT] = 0 if self.model.planar else self.model.height
        state[:, BIAS:] = self.model.clock_free * (paths.value[path, LENGTH] - span)[:, None]
        if self.model.heading_free:
            sighted = (
                azimuths(hypotheses.direction[lead], hypotheses.spread[lead])[0] @ [1, -1] + np.pi
            )
            state[:, HEADING] = np.where(
                kind[origin] == DIRECT, sighted, 2 * np.pi * turn / HEADING_STARTS
            )
        owner, place = np.nonzero(members >= 0)
        none = np.zeros(len(lead))
        trials = Trials(
            snapshot=snapshot,
            state=state,
            information=none,
            span=span,
            score=none,
            owner=owner,
            member=members[owner, place],
        )
        if not len(lead):
            return trials
        for _ in range(
            1 + (self.model.clock_free or not timed.all()) + 3 * self.model.heading_free
        ):
            trials = self._step(trials, self._constrain(trials), robust=False)
        constraints = self._constrain(trials)
        trials = self._step(trials, constraints, robust=False)
        odds = hypotheses.odds[trials.member] * constraints.likelihood_ratio()
        alone = 1 + np.bincount(hypotheses.path, hypotheses.odds)[hypotheses.path[trials.member]]
        score = np.bincount(trials.owner, np.log(odds / alone + 1e-300)) + self._occam(trials)
        fits = np.bincount(trials.owner, constraints.chi_square()) < 10 * TAIL
        fits &= (trials.span > 0) & np.isfinite(score)
        sure = kind[origin] != SINGLE
        kept = fits & (ranks(2 * snapshot + sure, -np.where(fits, score, -np.inf)) < TRIED)
        return self._guess_clocks(trials.take(kept))

    def _guess_clocks(self, trials: Trials) -> Trials:
        """Give a link without a hypothesis the bias that makes its first path a line of sight."""
        paths = self.hypotheses.paths
        if paths.slots > 1:
            owner, path = self._soundings(trials)
            slot = BIAS + paths.slot[path]
            distance = np.linalg.norm(trials.state[owner, POSITION] - paths.origin[path], axis=1)
            guess = np.nan_to_num(self.hypotheses.reach[path] - distance)
            idle = trials.information[owner, slot, slot] == 0
            trials.state[owner[idle], slot[idle]] = guess[idle]
        return trials

    def _grow(self, trials: Trials) -> Trials:
        """Let all paths join or leave, refit, and score."""
        hypotheses = self.hypotheses
        # Multiple bounces alone are the rival that places nothing, and it stays so.
        walled = (
            hypotheses.kind[
                trials.member[np.searchsorted(trials.owner, np.arange(len(trials.span)))]
            ]
            == WALLS
        )
        owner, member = expand(self.start, trials.snapshot)
        open_ = ~walled[owner] | (hypotheses.kind[member] == WALLS)
        owner, member = owner[open_], member[open_]
        for turn in range(3):
            constraints = constrain(hypotheses, member, trials.state[owner], self.model)
            ratio = constraints.likelihood_ratio(self._covariance(trials, 1), owner)
            odds = hypotheses.odds[member] * ratio
            group = owner * len(hypotheses.paths) + hypotheses.path[member]
            held = best_in_group(group, odds) & (odds > 1)
            if not turn:
                founder = np.isin(
                    owner * len(hypotheses.path) + member,
                    trials.owner * len(hypotheses.path) + trials.member,
                )
            held = founder | held & ~np.isin(group, group[founder])
            trials = replace(trials, owner=owner[held], member=member[held])
            chosen = Constraints(**{name: each[held] for name, each in vars(constraints).items()})
            trials = self._step(trials, chosen, robust=True)
            if turn == 2:
                odds[held] = hypotheses.odds[member[held]] * chosen.likelihood_ratio()
                # The set that it began from must hold, so those paths have no other reading.
                odds[~founder & np.isin(group, group[founder])] = 0
            new = first_rows(group)
            total = np.add.reduceat(odds, new) + 1 - np.add.reduceat(founder * 1, new) * (turn == 2)
            score = np.bincount(owner[new], np.log(total + 1e-300), len(trials.span))
            trials = replace(trials, score=score + self._occam(trials) * (turn == 2))
            if turn < 2:
                kept = self._distinct(trials, walled)
                trials, walled, hopeful = (
                    trials.take(kept),
                    walled[kept],
                    kept[owner] & (held | (odds > 1e-2)),
                )
                owner, member, founder = (
                    (np.cumsum(kept) - 1)[owner[hopeful]],
                    member[hopeful],
                    founder[hopeful],
                )
        return trials

    def _distinct(self, trials: Trials, walled: BoolArray) -> BoolArray:
        """The best few of each snapshot that hold different hypotheses."""
        print_ = np.bincount(trials.owner, np.sqrt(trials.member + np.pi), len(trials.span))
        print_ += np.round(
            np.cos(trials.state[:, HEADING]) + 2 * np.sin(trials.state[:, HEADING]), 1
        )
        score = np.nan_to_num(trials.score, nan=-np.inf)
        first = ranks(np.unique(print_, return_inverse=True)[1], -score) == 0
        return first & (
            ranks(2 * trials.snapshot + walled, -np.where(first, score, -np.inf)) < REFINED
        )

    def _judge(self, trials: Trials) -> None:
        """Enter each snapshot's best trial, and the odds against it."""
        hypotheses, verdicts = self.hypotheses, self.verdicts
        trials = trials.take(np.isfinite(trials.score) & (trials.span > 0))
        covariance = self._covariance(trials, VAGUE)
        spread = np.einsum("hii->h", covariance[:, POSITION, POSITION])
        leads = best_in_group(trials.snapshot, trials.score)
        best = np.flatnonzero(leads)[np.unique(trials.snapshot, return_inverse=True)[1]]
        both = (covariance + covariance[best])[:, POSITION, POSITION]
        apart = squared_distance(
            (trials.state - trials.state[best])[:, POSITION], both + 1e-6 * np.eye(3)
        )
        rival = (apart > ELLIPSOID_999) | (spread > DECISIVE**2 * spread[best])
        odds = np.exp(trials.score - trials.score[best]) * rival
        doubt = np.bincount(trials.snapshot, odds)[trials.snapshot[leads]]
        trials, covariance = trials.take(leads), covariance[leads]
        at = trials.snapshot
        if not len(at):
            return
        empty = np.exp(-np.maximum(trials.score, -50))
        verdicts.doubt[at] = doubt + np.maximum(empty, self._inner_doubt(trials, covariance))
        verdicts.image[at] = self._image_odds(trials)
        verdicts.state[at], verdicts.covariance[at] = trials.state, covariance
        verdicts.evidence[at], verdicts.placed[at] = (
            np.logaddexp(trials.score, 0),
            self._determined(trials, self._constrain(trials)),
        )
        sighted = np.bincount(trials.owner, hypotheses.kind[trials.member] == DIRECT) > 0
        verdicts.roughly[at] = sighted & (spread[leads] < trials.span**2)
        verdicts.chosen[np.isin(hypotheses.paths.snapshot, at)] = -1
        verdicts.chosen[hypotheses.path[trials.member]] = trials.member


@cache
def _minimal_sets(clock: bool, heading: bool, timed: bool, without_sight: bool) -> IntArray:
    """Sets of columns of the candidates that may just fix a state, padded with -1, (set, 4)."""
    edges = np.cumsum([0, *CANDIDATES]).tolist()
    direct, single, walls = (range(*edges[kind : kind + 2]) for kind in range(3))
    sets: list[tuple[int, ...]] = [(each,) for each in (*direct, walls[0])]
    if clock or not timed:
        sets += [*combinations(direct, 2), tuple(walls[:2])]
        sets += [(one, other) for one in direct[:3] for other in single[:8]]
        sets += [(direct[0], other) for other in walls]
    for size in range(2 + (clock and heading), 3 + clock + heading) if without_sight else ():
        sets += sorted(combinations(single, size), key=sum)[:MOST_SETS]
    return np.array([each + (-1,) * (4 - len(each)) for each in sets])
