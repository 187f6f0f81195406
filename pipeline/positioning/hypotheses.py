"""A few hypotheses about the whole campaign, weighed by their evidence.

They are only the discrete choices that a solver cannot leave by itself: whether delays can be read
as lengths, how the recorded heading is meant, and which stations are as declared. Each is read on a
few keyframes, and the likeliest are solved. The others stay in the ellipses by their probabilities.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ..dtypes import FloatArray
from ..geometry import ELLIPSOID_999, squared_distance
from ..settings import LocalizationSettings
from .association.joint_hypotheses import MOST_DOUBT, Search
from .association.priors import LENGTH_TOLERANCE, path_hypotheses
from .heading import heading_faults, reoriented
from .model import AS_RECORDED, Clock, Model
from .nuisance import NEGLIGIBLE
from .observations import MOBILE_END, observe
from .slam.seeds import FEWEST_SIGHTINGS
from .solution import Solution
from .solver import Solver
from .stretches import Stretch

KEYFRAMES, KEYFRAME_STRIDE = 12, 64  # at least so many, and one in so many of a long campaign
FLOORS = (0.0, 0.006, 0.025, 0.1)  # rad: arrays that are sound, or a third of a degree or more off
CONVINCING = 30.0  # log odds of a solution against any other place, at which no more are sought
INDEPENDENT = 4  # keyframes that count: a coincidence in the scene repeats from one to the next
CONTENDING = 10.0  # nats behind the best, within which a hypothesis is solved too
STRAINED = 60.0  # nats against a solution whose paths disagree by more than any mounts explain
UNSETTLED = 0.07  # the least share at which a rival lies within the 99.9 % ellipsoid
LEVER = 3.0  # times more that a bend moves the position where it also sets the clock
HEADING_FAULT = -12.0  # log prior odds that a heading is wrong, and not just misread in shadow


@dataclass(frozen=True, eq=False)
class Start:
    """A model to solve from, its keyframes' mean log evidence, and their surest snapshot."""

    model: Model
    evidence: float
    sighted: float  # the share of the keyframes that a line of sight surely places
    pilot: int


@dataclass(frozen=True, eq=False)
class Outcome:
    """A hypothesis that has been solved."""

    model: Model
    solution: Solution
    odds: float = 0.0

    @property
    def identification(self) -> float:
        """Its log odds against the hypothesis that nothing is identified."""
        return max(each.identification for each in self.solution.findings)

    @property
    def score(self) -> float:
        """The log odds of a snapshot's paths against clutter, on average."""
        total = sum(each.score for each in self.solution.findings)
        return total / len(self.solution.snapshots.placed)


def keyframes(campaign: Stretch) -> tuple[Stretch, FloatArray]:
    """Snapshots that have paths, spread evenly over the campaign, and which they are."""
    filled = np.unique(campaign.path_snapshot)
    filled = filled[np.argsort(campaign.time[filled], kind="stable")]
    size = min(max(KEYFRAMES, len(filled) // KEYFRAME_STRIDE), len(filled))
    chosen = filled[(2 * np.arange(size) + 1) * len(filled) // max(2 * size, 1)]
    return campaign.take(chosen), chosen


def read_keyframes(task: tuple[tuple[Stretch, FloatArray], Model]) -> list[Start]:
    """The search's evidence for a model as declared, and under the best floor on its angles."""
    ((sample, chosen), model), found = task, []
    paths, count = observe(reoriented(sample, model.convention), model, None), len(chosen)
    if not len(paths):
        return [Start(model, 0.0, 0.0, 0)]
    for floor in FLOORS:
        loose = model.with_floor(np.maximum(model.noise.angle_floor, floor))
        search = Search(path_hypotheses(paths, loose), count, loose)
        search.run(np.arange(count), without_sight=False)
        doubt = np.where(search.verdicts.placed, search.doubt(), np.inf)
        sighted = np.isin(np.arange(count), paths.snapshot[search.sights()]) & (doubt < MOST_DOUBT)
        if sighted.mean() < 1 / FEWEST_SIGHTINGS and not model.heading_free:
            search.run(np.flatnonzero(search.unsettled()), without_sight=True)
        evidence = (search.verdicts.evidence.sum() + search.hypotheses.evidence.sum()) / count
        pilot = int(chosen[doubt.argmin()])
        found.append(Start(loose, evidence, sighted.mean(), pilot))
        if len(found) > 1 and evidence < found[-2].evidence and max(e.sighted for e in found):
            break
    best, strict = max(found, key=lambda each: each.evidence), found[0]
    if (
        best is strict
        or strict.sighted
        or strict.evidence < -np.log(MOST_DOUBT)
        or model.clock_free
    ):
        return [best]
    # The path that loose angles take for a line of sight may be a reflection at a grazing angle.
    return [best, replace(strict, model=replace(strict.model, rigid=True, clocks={"known": 0.0}))]


def weigh(solver: Solver, declared: Model, settings: LocalizationSettings) -> tuple[Outcome, Model]:
    """The outcome to report, and the favoured model, which the settings may forbid."""
    found = _solved(solver, declared, settings)
    best = favoured = max(found, key=lambda each: each.odds)
    odds = np.array([each.odds for each in found])
    for each in found:
        if each is not best:
            # Scores that rest on other floors and landmarks do not settle what bent a first path.
            least = UNSETTLED * (best.model.rigid != each.model.rigid)
            _allow_for(best, each, max(np.exp(each.odds - np.logaddexp.reduce(odds)), least))
    model = best.model
    contradicted = sum(each.contradicted for each in best.solution.findings) + 0 * model.used
    wrong, without = contradicted >= FEWEST_SIGHTINGS, None
    if wrong.any() and (used := model.used & ~wrong).any():
        without = weigh(solver, replace(declared, used=used), settings)[0]
    # The paths of a station that is wrong identify nothing, so little is lost with them.
    if without and without.identification > best.identification / 2:
        best = favoured = without
        if used.sum() == wrong.sum() == 1:  # either of two may be the one that is right
            _allow_for(best, weigh(solver, replace(declared, used=wrong), settings)[0], 0.5)
    elif (obeyed := _obeyed(model, declared, settings)) is not None:
        best = Outcome(*solver.solve(obeyed))
        _allow_for(best, favoured, 1.0)
    return best, favoured.model


def _solved(solver: Solver, declared: Model, settings: LocalizationSettings) -> list[Outcome]:
    """Solve the hypotheses in the order of their promise, until one convinces."""
    sample = keyframes(solver.campaign)
    clocks: list[Clock] = [each for each in ("known", "unknown") if each in declared.clocks]

    def starts(*models: Model) -> list[Start]:
        tasks = [(sample, replace(model, clock=clock)) for model, clock in product(models, clocks)]
        both = (each for own in solver.mapper(read_keyframes, tasks) for each in own)
        return sorted(both, key=lambda each: (-each.evidence, each.model.noise.angle_floor.max()))

    found: list[Outcome] = []
    tried: list[Outcome] = []
    read: list[Start] = []

    def convinces(model: Model, prior: float) -> bool:
        promise = -np.inf
        for start in starts(model):
            read.append(start)
            odds = prior + INDEPENDENT * start.evidence
            if odds < promise - CONTENDING:
                break
            if model.heading_free > declared.heading_free and start.evidence < read[0].evidence:
                break
            outcome = Outcome(*solver.solve(start.model, start.pilot), odds)
            tried.append(outcome)
            strained = aimed and _allow_for_bend(solver.campaign, start.model, outcome)
            if outcome.identification + prior > -np.log(MOST_DOUBT):
                promise = max(promise, odds - STRAINED * strained)
                odds += INDEPENDENT * outcome.score - STRAINED * strained
                found.append(replace(outcome, odds=odds))
                placed = outcome.solution.snapshots.placed.mean() > 1 / FEWEST_SIGHTINGS
                # Images of the station absorb a clock's drift, but for a floor on the lengths.
                rough = outcome.model.noise.length_floor > LENGTH_TOLERANCE
                if (
                    outcome.identification + prior > CONVINCING
                    and placed
                    and not (strained or rough)
                ):
                    return True
        return False

    aimed = observe(sample[0], declared, None).known[:, MOBILE_END].any()
    # Only a line of sight bears the heading out: under a wrong one, paths pass for other bounces.
    sure = convinces(declared, 0.0) and 0 in found[-1].solution.paths.bounces
    sure = sure and any(each.sighted for each in read)
    if sure or not aimed or declared.heading_free:
        return found or tried[:1]
    recorded, found = found, []
    convinces(replace(declared, heading_free=True), HEADING_FAULT)
    free, found = found[:1], []
    for fault in heading_faults(solver.campaign, free[0].solution) if free else ():
        if fault is None or convinces(replace(declared, convention=fault), HEADING_FAULT):
            return recorded + (free if fault is None else found)
    return recorded or tried[:1]


def _allow_for_bend(campaign: Stretch, start: Model, outcome: Outcome) -> bool:
    """Widen a lone station's ellipses if no mounts make its paths agree, and say if that is so.

    Its first path may then be a reflection, or bend round an edge, by as much as it seemed bent.
    """
    model, found = outcome.model, outcome.solution.snapshots
    left = model.noise.angle_floor[model.used]
    bend = max(left.max(), start.noise.angle_floor[model.used].max())
    if len(left) > 1 or bend < FLOORS[1] or (left[0] < FLOORS[1] / 2 and model.noise.scale < 2):
        return False
    station = np.nanmedian(campaign.links[int(model.used.argmax())].poses.tx_position, axis=0)
    reach = bend * np.linalg.norm(found.smooth - station, axis=1) * (1 + LEVER * model.clock_free)
    for covariance in (found.covariance, found.smooth_covariance):
        covariance += reach[:, None, None] ** 2 * np.eye(3)
    return True


def _allow_for(best: Outcome, rival: Outcome, share: float) -> None:
    """Stretch the ellipses to a rival that is elsewhere."""
    ours, theirs = best.solution.snapshots, rival.solution.snapshots
    distance = squared_distance(theirs.smooth - ours.smooth, ours.smooth_covariance)
    if share > NEGLIGIBLE and np.sum(distance > ELLIPSOID_999) >= FEWEST_SIGHTINGS:
        ours.allow_for(share, theirs.smooth, theirs.smooth_covariance)


def _obeyed(model: Model, declared: Model, settings: LocalizationSettings) -> Model | None:
    """The model with the stated clock and heading, if it has others."""
    obeyed = replace(model, shared=declared.shared, clocks={model.clock: 0.0})
    turned = (model.heading_free, model.convention) != (declared.heading_free, AS_RECORDED)
    if turned := turned and settings.heading == "known":
        obeyed = replace(obeyed, heading_free=False, convention=AS_RECORDED)
    if timed := settings.clock not in ("auto", model.clock) and len(declared.clocks) > 1:
        obeyed = replace(obeyed, clock=declared.clock, clocks={declared.clock: 0.0})
    return obeyed if turned or timed else None
