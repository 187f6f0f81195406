"""Solve a stretch under one set of assumptions: from its seeds, into shadow, and what is left."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ...dtypes import BoolArray, IntArray
from ...geometry import ELLIPSOID_999, squared_distance
from ..association.joint_hypotheses import MOST_DOUBT
from ..association.priors import BLURRED
from ..association.trials import OBSERVABLE
from ..landmarks import ANCHOR
from ..model import POSITION
from ..observations import LENGTH
from ..ragged import nearest_marked
from ..rotations import unit
from ..variance_components import LASTS
from .clocks import DECISIVE, choose_clock
from .graph import Marks
from .growth import grow
from .identification import identification
from .mapping import JUDGES
from .seeds import FEWEST_SIGHTINGS, JUMP, SAME_PLACE, Seeds, find_seeds, runs_of
from .state import Slam
from .unrelated import borne_out

ATTEMPTS = 4  # runs of doubtful seeds that are tried
OUTGROWN = 3  # times as many snapshots as decided on the clock, at which that is weighed again


def solve_stretch(slam: Slam, given: Seeds | None = None) -> None:
    """Begin from the proven seeds and those `given`, and try others for what is left.

    The first and the last that are `given` also hold the solution in place.
    """
    seeds = _search(slam, bounces=not slam.model.drive)
    # A misread bounce moves a seed along the line of sight, but a new place moves it across.
    way, turning = seeds.state[:, POSITION] - slam.paths.origin[0], seeds.state.copy()
    turning[:, POSITION] = unit(way) * np.median(np.linalg.norm(way, axis=1))
    if seeds.leaping and replace(seeds, state=turning).leaping:
        slam.model = replace(slam.model, drive=False)
        seeds = _search(slam, bounces=True)
    if not slam.model.drive:
        return _run_unrelated(slam, seeds)
    for run in seeds.runs(seeds.sure):
        proven = seeds.proven[run].sum()
        brief = proven >= max(FEWEST_SIGHTINGS, len(run) / 2) and _reachable(slam, seeds, run)
        if proven >= LASTS or brief:
            slam.adopt(seeds, run)
    if given is not None:
        at = np.flatnonzero(given.proven)
        slam.adopt(given, at[~slam.estimate.placed[at]])
        at = np.unique(at[[0, -1]])
        slam.marks = Marks(at, given.state[at, POSITION], given.covariance[at, :3, :3])
    if slam.estimate.placed.any():
        _settle(slam)
    return _try_doubtful(slam, seeds)


def _try_doubtful(slam: Slam, seeds: Seeds) -> None:
    """Grow from the best runs of what is left, and keep each that the map then bears out."""
    tried = slam.estimate.placed | ~np.isin(np.arange(len(slam.time)), slam.paths.snapshot)
    rejected: list[Slam] = []
    for attempt in range(ATTEMPTS):
        if (tried := tried | slam.estimate.placed).all():
            break
        seeds = seeds if attempt else _search(slam, bounces=True)
        runs = seeds.runs(~tried & (seeds.doubt < 1)) or seeds.runs(~tried)
        if not slam.model.still:  # then no map bears a doubtful one out
            runs = seeds.runs(~tried & (seeds.proven if slam.model.clock_free else seeds.sure))
            runs = [run for run in runs if len(run) >= FEWEST_SIGHTINGS]
        if slam.estimate.placed.any():
            runs = [run for run in runs if len(run) >= FEWEST_SIGHTINGS or seeds.sure[run].all()]
        if not (runs := [run for run in runs if _reachable(slam, seeds, run)]):
            break
        trial, before = slam.copy(), slam.estimate.placed
        trial.adopt(seeds, runs[0])
        _settle(trial)
        new = trial.estimate.placed & ~before
        sure = trial.model.still or bool(seeds.sure[runs[0]].all())
        if sure:
            tried[runs[0]] = True
            gap = seeds.state[:, POSITION] - trial.estimate.state[:, POSITION]
            leeway = seeds.covariance[:, POSITION, POSITION] + SAME_PLACE**2 * np.eye(3)
            agrees = squared_distance(gap, leeway) < ELLIPSOID_999
            tried |= trial.estimate.placed & (seeds.sure | agrees)
        # Of many snapshots, a few convince by chance.
        chances = 1 + (~before).sum() / max(new.sum(), 1) / FEWEST_SIGHTINGS
        sure = sure and not any(_fragment(trial, each, before) for each in rejected)
        if sure and identification(trial, new) > np.log(chances**2 / MOST_DOUBT):
            slam.become(trial)
        else:
            rejected.append(trial)
            slam.doubtful |= trial.estimate.placed
            slam.model = replace(slam.model, still=trial.model.still)


def _fragment(trial: Slam, whole: Slam, before: BoolArray) -> bool:
    """Whether a trial is only a part of another, and so lacks the paths that spoke against that."""
    own, other = trial.estimate, whole.estimate
    new, theirs = own.placed & ~before, other.placed & ~before
    gap = np.linalg.norm((own.state - other.state)[:, POSITION], axis=1)
    same = new & theirs & (gap < OBSERVABLE * trial.graph.range)
    return bool(theirs.sum() > 2 * new.sum() > 0 and 2 * same.sum() > new.sum())


def _search(slam: Slam, *, bounces: bool) -> Seeds:
    paths = replace(slam.paths, slot=slam.model.slot(slam.paths.link))
    paths = paths.corrected(slam.estimate.shared)
    seeds = find_seeds(paths, slam.model, ~slam.estimate.placed, bounces=bounces)
    slam.doubtful |= seeds.determined
    return seeds


def _reachable(slam: Slam, seeds: Seeds, run: IntArray) -> bool:
    """Whether the mobile can have come to a run from the placed snapshots around it."""
    estimate, index = slam.estimate, np.arange(len(slam.time))
    placed, position = estimate.placed, estimate.state[:, POSITION]
    steps = np.linalg.norm(np.diff(position, axis=0), axis=1)[placed[1:] & placed[:-1]]
    if not len(steps):
        return True
    ends = run[[0, -1]]
    near = nearest_marked(0 * index, placed, index)[ends]
    std = np.einsum("sii->s", seeds.covariance[ends][:, POSITION, POSITION]) ** 0.5
    slack = JUMP * (np.hypot(std, estimate.position_std[near]) + np.median(steps))
    distance = np.linalg.norm(seeds.state[ends, POSITION] - position[near], axis=1)
    return bool((distance < 2 * np.median(steps) * abs(ends - near) + slack).all())


def _run_unrelated(slam: Slam, seeds: Seeds) -> None:
    """Map from the sure snapshots, and keep those others that the map bears out."""
    if not slam.paths.known[:, LENGTH].any():  # then only its ellipse can doubt a position
        seeds = replace(seeds, doubt=np.zeros(len(slam.time)), determined=np.isfinite(seeds.doubt))
    slam.adopt(seeds, np.flatnonzero(seeds.sure if seeds.sure.any() else seeds.determined))
    if not slam.estimate.placed.any():
        return
    slam.refine()
    choose_clock(slam)
    sure, estimate = seeds.sure, slam.estimate
    if (left := ~estimate.placed).any():
        seeds = _search(slam, bounces=True)
        slam.adopt(seeds, np.flatnonzero(seeds.determined))
        sure = np.where(left, seeds.sure, sure)
    slam.explain()
    estimate.placed &= borne_out(estimate, slam.paths, sure, slam.detours())
    estimate.forget(~estimate.placed[slam.paths.snapshot])
    slam.solve()


def _settle(slam: Slam) -> None:
    """Refine what is placed, choose its clock, and grow it, unless the scene proves to move."""
    if not hasattr(slam, "graph"):
        slam.fit_motion(slam.estimate)
    slam.refine()
    if not slam.estimate.placed.any():
        return
    choose_clock(slam, early=slam.estimate.placed.mean() < 1 / OUTGROWN)
    start = slam.copy()
    if not _moving(slam):
        _grow(slam)
        _mend_leaps(slam)
    if _moving(slam):
        slam.become(start)
        slam.model = replace(start.model, still=False)
        _settle(slam)


def _moving(slam: Slam) -> bool:
    """Whether the scene was taken as still, and lasting landmarks explain too little of it.

    A bare anchor counts half, since the track can bend to follow one that moves.
    """
    estimate, paths = slam.estimate, slam.paths
    rows = np.flatnonzero(estimate.placed[paths.snapshot] & (estimate.bounces != 0))
    rows = rows[np.bincount(paths.track[rows])[paths.track[rows]] >= 2 * JUDGES]
    rows = rows[paths.blur[rows].max(1) < BLURRED]
    lasting = np.r_[estimate.sightings, 0][estimate.parts[rows, 0]] >= JUDGES
    return slam.model.still and lasting @ (2 - (estimate.kind[rows] == ANCHOR)) < len(rows)


def _grow(slam: Slam) -> None:
    before = slam.estimate.placed.sum()
    if slam.motion is not None:
        grow(slam.paths, slam.model, slam.estimate, slam.motion)
    if (after := slam.estimate.placed.sum()) > before:
        slam.learn(noise=False)
        slam.solve()
        slam.refine()
        decided = all(each.odds < slam.odds - DECISIVE / 2 for each in slam.rivals)
        if after > before + FEWEST_SIGHTINGS and not (decided and after < OUTGROWN * before):
            choose_clock(slam)


def _mend_leaps(slam: Slam) -> None:
    """Grow the longest run over the others, and keep that if it explains the paths better."""
    estimate, before = slam.estimate, slam.estimate.placed
    runs = runs_of(np.flatnonzero(before), estimate.state, estimate.jitter)
    if any(later[0] - run[-1] == 1 for run, later in pairwise(runs)):
        trial = slam.copy()
        trial.estimate.placed &= np.isin(np.arange(len(before)), max(runs, key=len))
        trial.estimate.forget(~trial.estimate.placed[slam.paths.snapshot])
        _grow(trial)
        if identification(trial, trial.estimate.placed) > identification(slam, before):
            slam.become(trial)
