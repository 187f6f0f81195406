"""The rounds of self-calibration: fit the sample's paths, solve for the hardware, and again."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from math import prod

import numpy as np

from ..geometry import wrap
from ..numerics.gaussian import Likelihood
from ..sounder.error_families import Family, coupling_families, gain_families
from ..sounder.manifold import ArrayManifold
from ..sounder.parameters import DELAY
from ..sounder.sounder import Sounder
from .aperture import aperture_families
from .learners import ArrayLearner, BandLearner, Learner
from .ports import ROOMY
from .sample import BAND, UNEXPLAINED, Answer, Fitted, Question
from .screening import SLIGHT, Screening
from .strong_paths import Doubt

MOST_ROUNDS = 12
FIRST_ROUNDS = 2  # on a part of the sample, while the errors are large
SECTORS = (0.25, 0.05)  # `Question.sector` in the first rounds
STRIDES, LARGE = (4, 2), 1 << 14  # `Question.stride` in those, from so many entries
SETTLED = 25.0  # nats a snapshot; the next update would be a tenth of that, and within the noise
CAUTION = 10.0  # a ghost may be this many times stronger than the typical error
STRUCTURED = 0.25  # of an end's residual: if gains explain less in each fold, it is multipath
FINE_ERRORS = 0.1  # of a path's energy; coupling leaves less, and more is unresolved multipath
DROWNED = 0.1  # of that: unresolved paths tilt the band by up to so much
STALLED = 0.1  # of an end's residual: errors whose update gains less have explained what they can
OWN_SHARE = 0.7  # of an end's residual: errors that explain as much in each fold are real
DRIFT = 0.25  # of the residual that is left: fold by fold, chance explains half of this

# Each link's question and, for each fold of its sample, the paths to start from; or None.
Round = Sequence[tuple[Question, list[list[Fitted | None]]] | None]
# Each answer comes with its link and fold, in order. They are large, so only their sums are kept.
Asker = Callable[[Round], Iterable[tuple[int, int, Answer]]]


@dataclass(eq=False)
class Lesson:
    """The state of one link.

    Attributes:
        sounder: With all that has been learned.
        still: Whether the sample is all of one scene.
        fitted: The sample, fold by fold.
        learners: By part.
    """

    screening: Screening
    sounder: Sounder
    still: bool = False
    fitted: list[list[Fitted | None]] = field(default_factory=list)
    learners: dict[int, Learner] = field(default_factory=dict)

    @property
    def useful(self) -> list[Fitted]:
        """The snapshots that have paths."""
        return [each for fold in self.fitted for each in fold if each is not None]

    @property
    def learned(self) -> list[int]:
        """The parts whose errors the sample supports."""
        return sorted(part for part, learner in self.learners.items() if learner.values.any())

    def typical(self, name: str, end: int) -> float:
        """The median of one of the snapshots' measures at an end."""
        return float(np.median([getattr(each, name)[end] for each in self.useful] or [0]))

    @property
    def doubted(self) -> list[int]:
        """The ends whose errors are plain to see, but cannot be learned in full."""
        ends, delays = [], [each.omega[:, DELAY] for each in self.useful]
        cell = 2 * np.pi / self.sounder.grid_size
        near = [(abs(wrap(each[1:] - each[0])) < cell).any() for each in delays]
        clustered = self.still and 2 * sum(near) > len(near)
        for end, learner in self.learners.items():
            if end == BAND or (clustered and self.sounder.ports[end] <= ROOMY):
                continue  # at few ports, the rest of one cluster looks like any error
            if self.typical("excess", end) >= UNEXPLAINED:
                shown = _shown([(self, end)]) * len(learner.members)
                share = DRIFT if learner.values.any() else OWN_SHARE
                ends += [end] * bool(learner.unshared >= share * shown)
        return ends


def learn_hardware(lessons: Sequence[Lesson], mobiles: Sequence[int], ask: Asker) -> None:
    """Learn what the screenings suspect, as far as the sample supports it, into the `lessons`.

    Args:
        mobiles: Which end of each link is the mobile's. Links that declare the same array there
            share its errors.
        ask: Maps one round's questions over the sample.
    """
    learners = _learners(lessons, mobiles)
    for turn in range(MOST_ROUNDS):
        if not (active := [learner for learner in learners if learner.active]):
            break
        _update(active, lessons, ask([_question(lesson, turn) for lesson in lessons]))
        hidden = any(learner.values.any() for learner in active)
        for learner in active:
            _review(learner, _members(learner, lessons), turn, hidden)
        for lesson in lessons:
            lesson.sounder = lesson.screening.sounder
            for part, learner in lesson.learners.items():
                lesson.sounder = learner.applied(lesson.sounder, part)
        settled = all(_settled(learner, _members(learner, lessons)) for learner in active)
        if settled and turn >= FIRST_ROUNDS:
            break


def _update(
    learners: Sequence[Learner],
    lessons: Sequence[Lesson],
    answers: Iterable[tuple[int, int, Answer]],
) -> None:
    """Sum each learner's equations by fold of the campaign or, in a still scene, by view."""
    folds: dict[Learner, dict[tuple[int, int], Likelihood]] = {each: {} for each in learners}
    for link, fold, reply in answers:
        lessons[link].fitted[fold : fold + 1] = [reply.fitted]
        for view, equations in enumerate(reply.equations):
            key = (link, view) if len(reply.equations) > 1 else (-1, fold)
            for part in list(equations):  # each is let go at once, to be gone by the next task
                sums = folds[lessons[link].learners[part]]
                if key in sums:
                    sums[key].absorb(equations.pop(part))
                else:
                    sums[key] = equations.pop(part)
    for learner in learners:
        if sums := folds.pop(learner):
            learner.update(list(sums.values()))


def _review(learner: Learner, members: list[tuple[Lesson, int]], turn: int, hidden: bool) -> None:
    """After a round: give a part up, go on, or try finer errors.

    Args:
        hidden: Whether some part has errors, which may hide this one's for a while.
    """
    found = bool(learner.values.any())
    # A band's equations hold the paths still, so they vouch for whatever the paths have got used
    # to. It must be confirmed while it is new.
    trial = 1 if isinstance(learner, BandLearner) else FIRST_ROUNDS
    if found and turn >= trial and not learner.validation.confirmed:
        learner.retire()
    elif isinstance(learner, ArrayLearner):
        shown = _shown(members)
        worthwhile = found or hidden or learner.unshared >= STRUCTURED * shown
        last = turn == MOST_ROUNDS - 1
        stalled = turn > 0 and learner.step < STALLED * shown
        # Coupling alone may leave the gains nothing to explain, so it gets one round regardless.
        if (stalled if worthwhile else turn == 0) and not last and _extend(learner, members):
            return
        if not worthwhile or (not found and turn >= FIRST_ROUNDS):
            learner.retire()
    elif (found and turn >= FIRST_ROUNDS and _drowned(learner, members[0][0])) or (
        not found and (not hidden or turn >= FIRST_ROUNDS)
    ):
        learner.retire()


def _drowned(band: Learner, lesson: Lesson) -> bool:
    """Whether the arrays' residual, which stays, is large enough to have made the band's errors."""
    left = [lesson.typical("error", end) for end in (0, 1) if end not in lesson.learned]
    return bool(np.mean(abs(band.values) ** 2) < DROWNED * max(left, default=0))


def _learners(lessons: Sequence[Lesson], mobiles: Sequence[int]) -> list[Learner]:
    stations: list[list[tuple[int, int]]] = []
    moving: dict[tuple[int, ArrayManifold], list[tuple[int, int]]] = {}
    learners: list[Learner] = []
    for link, (lesson, mobile) in enumerate(zip(lessons, mobiles, strict=True)):
        if lesson.sounder.incoherent is not None or lesson.sounder.curved:
            continue
        if any(lesson.screening.suspect):  # an array's errors can hide the band's
            learners.append(BandLearner([(link, BAND)], lesson.sounder.subcarrier_index))
        array = _among(lesson.sounder.ends[mobile], (each for _, each in moving))
        moving.setdefault((mobile, array), []).append((link, mobile))
        stations.append([(link, 1 - mobile)])
    known: dict[ArrayManifold, list[Family]] = {}  # those of a pattern take long to find
    for group in (*moving.values(), *stations):
        # The sample shows far smaller errors than the screening, and few sounders err at one end.
        if any(any(lessons[link].screening.suspect[:BAND]) for link, _ in group):
            array = lessons[group[0][0]].screening.sounder.arrays[group[0][1]]
            if (array := _among(array, known)) not in known:
                kinds = gain_families, coupling_families, aperture_families
                known[array] = [family for kind in kinds for family in kind(array)]
            learner = ArrayLearner(group, known[array])
            learners += [learner] if learner.families else []
    for each in learners:
        for link, part in each.members:
            lessons[link].learners[part] = each
    return learners


def _among(array: ArrayManifold, others: Iterable[ArrayManifold]) -> ArrayManifold:
    """The other one that responds alike, as the same array in the same band does; or itself."""
    ours = array.responses(probes := np.array([[0.3, 1.2], [-1.1, 1.9], [0.7, 1.6]]))[0]
    for other in others:
        alike = type(array) is type(other) and array.elements == other.elements
        theirs = other.responses(probes)[0]
        if alike and ours.shape == theirs.shape and np.allclose(ours, theirs, atol=1e-5):
            return other
    return array


def _question(lesson: Lesson, turn: int) -> tuple[Question, list[list[Fitted | None]]] | None:
    active = {part: learner for part, learner in lesson.learners.items() if learner.active}
    if not active:
        return None
    band, tx, rx = (active.get(part) for part in (BAND, 0, 1))
    error = max(lesson.typical("error", end) for end in (0, 1)) if turn else 1.0
    doubt = Doubt(CAUTION * error, CAUTION * getattr(band, "doubt", 0.0))
    strides = STRIDES if prod(lesson.sounder.shape) > LARGE else STRIDES[-1:] * FIRST_ROUNDS
    question = Question(
        sounder=lesson.sounder,
        families=(getattr(tx, "families", ()), getattr(rx, "families", ())),
        band=band is not None,
        doubt=doubt,
        search=turn >= FIRST_ROUNDS,
        sector=SECTORS[turn] if turn < FIRST_ROUNDS and not lesson.still else 0.0,
        stride=strides[turn] if turn < FIRST_ROUNDS else 1,
        fresh=(8, 8) if lesson.screening.error < SLIGHT else (6, 4),
        view=lesson.screening.view if lesson.still else None,
    )
    return question, lesson.fitted


def _members(learner: Learner, lessons: Sequence[Lesson]) -> list[tuple[Lesson, int]]:
    return [(lessons[link], part) for link, part in learner.members]


def _shown(members: list[tuple[Lesson, int]]) -> float:
    return sum(each.shown[end] for lesson, end in members for each in lesson.useful)


def _above_noise(members: list[tuple[Lesson, int]]) -> bool:
    return max(lesson.typical("excess", end) for lesson, end in members) > UNEXPLAINED


def _settled(learner: Learner, members: list[tuple[Lesson, int]]) -> bool:
    """Whether the last update was small.

    An array's is weighed against its own residual, and with few ports is never many nats.
    """
    array = isinstance(learner, ArrayLearner)
    if array and _above_noise(members) and learner.step > STALLED * _shown(members):
        return False
    snapshots = max(sum(len(lesson.useful) for lesson, _ in members), 1)
    return learner.step < SETTLED * snapshots


def _extend(learner: ArrayLearner, members: list[tuple[Lesson, int]]) -> bool:
    """Add the next finer family if the residual is above the noise."""
    error = max(lesson.typical("error", end) for lesson, end in members)
    moving = not all(lesson.still for lesson, _ in members)
    if not (learner.finer and moving and _above_noise(members) and error < FINE_ERRORS):
        return False
    learner.extend([each for each in learner.finer if each.tier == learner.finer[0].tier])
    return True
