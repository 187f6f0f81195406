"""The first test of the assumptions, on a sample of snapshots.

A gross fault hides from the residuals, since the paths that would show it are no longer read. So
each freer model reads the sample anew, and the ratio of the evidences decides. This only proposes:
revision.py takes back what the solved campaign does not need.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...dtypes import BoolArray, FloatArray
from ..association.joint_hypotheses import MOST_DOUBT, Search
from ..association.priors import path_hypotheses
from ..model import Model, group_prior
from ..observations import LENGTH, MOBILE_END, observe
from ..stretches import Stretch
from .heading import COMPASS, reoriented

SAMPLED = 12  # snapshots that are screened; twice as many if stations must be compared
SAMPLE_STRIDE = 32  # and one in so many of a long campaign
CONFIRMING = 0.25  # of the sample: so many sure lines of sight speak for the whole campaign
FEWEST_AGAINST = 3  # snapshots in which a station must contradict the others
FLOORS = (0.006, 0.025, 0.1)  # rad: arrays that are a third of a degree, a degree or several off
CLEAR = 10.0  # log likelihood ratio at which a model is contradicted
# A coincidence in the scene repeats from snapshot to snapshot, so each must gain this much first.
COINCIDENCE = 1.5


@dataclass(frozen=True, eq=False, kw_only=True)
class Proposal:
    """The model to start from, and a link that might be left out in place of another."""

    model: Model
    rival: int | None = None


@dataclass(frozen=True)
class _Change:
    """One assumption less."""

    clock: bool = False
    heading: bool = False
    compass: bool = False
    floor: float = 0.0
    link: int | None = None


@dataclass(frozen=True, eq=False)
class _Reading:
    """Of each snapshot: its log evidence, if it is surely placed, if it has a line of sight."""

    evidence: FloatArray
    sure: BoolArray
    sighted: BoolArray


def screening_sample(campaign: Stretch) -> Stretch:
    """Snapshots that have paths, spread evenly over the campaign."""
    filled = np.unique(campaign.path_snapshot)
    filled = filled[np.argsort(campaign.time[filled], kind="stable")]
    size = max(SAMPLED * min(len(campaign.links), 2), len(filled) // SAMPLE_STRIDE)
    size = size if len(filled) > 4 * size else len(filled)
    return campaign.take(filled[(2 * np.arange(size) + 1) * len(filled) // max(2 * size, 1)])


def screen(job: tuple[Stretch, Model]) -> Proposal:
    """Free one assumption after the other, the most contradicted first, while any is."""
    sample, model = job
    read, rival = _Reader(sample, model), None
    taken: list[_Change] = []
    while gains := {each: read.gain(taken, each) for each in read.options(taken)}:
        # Mounts are off for the whole campaign or not at all.
        clear = {
            each: gain
            for each, gain in gains.items()
            if _contradiction(gain) > CLEAR and not (each.floor and gain.sum() < CLEAR)
        }
        if not clear:
            break
        best = max(clear, key=lambda each: read.evidence([*taken, each]))
        if best.link is not None:
            ties = (
                each
                for each in clear
                if each != best and _contradiction(clear[best] - clear[each]) < CLEAR
            )
            rival = next((each.link for each in ties if each.link is not None), None)
        taken.append(best)
    for change in taken[-2::-1]:  # a later change may have made an earlier one needless
        rest = [each for each in taken if each != change]
        taken = taken if _contradiction(read.gain(rest, change)) > CLEAR else rest
    found = _changed(model, taken)
    if any(each.floor for each in taken):  # revision may hold the rotations again
        prior = group_prior(len(found.prior_std), "turn", found.noise.angle_floor.max(), found)
        found = replace(found, prior_std=np.maximum(found.prior_std, prior))
    return Proposal(model=found, rival=None if found.used.all() else rival)


def _changed(model: Model, changes: list[_Change]) -> Model:
    floor = np.maximum(model.noise.angle_floor, max((each.floor for each in changes), default=0))
    return replace(
        model.with_floor(floor),
        clock="unknown" if any(each.clock for each in changes) else model.clock,
        heading_free=model.heading_free or any(each.heading for each in changes),
        convention=COMPASS if any(each.compass for each in changes) else model.convention,
        used=model.used
        & ~np.isin(np.arange(len(floor)), [each.link for each in changes if each.link is not None]),
    )


def _contradiction(gain: FloatArray) -> float:
    """The most that the sample gains from some time on, or up to it: faults seldom just pass."""
    total = np.r_[0, np.cumsum(gain - COINCIDENCE * (gain != 0))]
    return float(max(total.max(), total[-1] - total.min()))


class _Reader:
    """Reads the sample under changed models. A link that is left out is read by itself."""

    def __init__(self, sample: Stretch, model: Model) -> None:
        self.sample, self.model, self.paths = sample, model, observe(sample, model, None)
        self.known: dict[tuple[object, ...], _Reading] = {}
        # Bounces alone are slow to search and say little, so they wait for a want of sights.
        self.bounces = False
        plain = self._together(model)
        if np.mean(np.r_[plain.sure & plain.sighted, False]) < CONFIRMING:
            self.bounces, self.known = True, {}

    def options(self, taken: list[_Change]) -> list[_Change]:
        """What is left to free."""
        model, known = _changed(self.model, taken), self.paths.known
        floors = [_Change(floor=each) for each in FLOORS if each > model.noise.angle_floor.min()]
        if floors and not self.bounces and len(known):  # where a little slack harms, more will
            floors = floors[: 1 if self.gain(taken, floors[0]).max() < COINCIDENCE else None]
        options = floors
        options += [_Change(clock=True)] * bool(not model.clock_free and known[:, LENGTH].any())
        if not model.heading_free and model.convention != COMPASS and known[:, MOBILE_END].any():
            options += [_Change(heading=True), _Change(compass=True)]
        links = [each for each in np.unique(self.paths.link).tolist() if model.used[each]]
        options += [_Change(link=each) for each in links if len(links) > 1]
        return options * bool(len(known))

    def evidence(self, taken: list[_Change]) -> float:
        """The sample's log evidence under some changes."""
        return float(self._read(_changed(self.model, taken)).evidence.sum())

    def gain(self, taken: list[_Change], change: _Change) -> FloatArray:
        """What each snapshot's log evidence gains by one more change."""
        before = self._read(_changed(self.model, taken))
        confirmed = np.sum(before.sure & before.sighted)
        # With a free heading any reflection passes for a line of sight, so evidence proves nothing
        # while the recorded one still finds some.
        if (change.heading or change.compass) and 4 * confirmed >= len(before.sure):
            return np.zeros(len(before.sure))
        after = self._read(_changed(self.model, [*taken, change]))
        gain = after.evidence - before.evidence
        if change.heading:
            return gain * after.sure * (2 * confirmed < after.sure.sum())
        if change.compass:
            # As the mobile turns, some reflection looks straight for a while under any convention.
            return gain * (2 * np.sum(after.sure & after.sighted) > len(gain))
        if change.link is not None:  # it must contradict the others wherever both are sure
            alone = self._together(
                replace(
                    _changed(self.model, taken), used=np.arange(len(self.model.used)) == change.link
                )
            )
            both = after.sure & (alone.sure | alone.sighted & ~self.paths.known[:, LENGTH].any())
            # One reflection that passes for a line of sight must not expel a station.
            against = np.sum(gain[both] > COINCIDENCE)
            enough = against > 2 * both.sum() / 3 and against >= min(FEWEST_AGAINST, len(both))
            return gain * both * enough
        # Loose angles let bounces meet by chance, so only a line of sight testifies to them.
        return gain * (after.sighted | before.sighted) if change.floor or not self.bounces else gain

    def _read(self, model: Model) -> _Reading:
        alone = np.eye(len(model.used), dtype=bool)[~model.used]
        first, *rest = (self._together(replace(model, used=used)) for used in (model.used, *alone))
        return replace(first, evidence=sum((each.evidence for each in rest), first.evidence))

    def _together(self, model: Model) -> _Reading:
        key = (
            model.clock,
            model.heading_free,
            model.convention,
            model.noise.angle_floor.tobytes(),
            model.used.tobytes(),
        )
        if key not in self.known:
            paths = observe(reoriented(self.sample, model.convention), model, None)
            count = len(self.sample.time)
            search = Search(path_hypotheses(paths, model), count, model)
            verdicts = search.verdicts
            search.run(np.arange(count), without_sight=False)
            if not model.heading_free and self.bounces:
                search.run(np.flatnonzero(search.unsettled()), without_sight=True)
            self.known[key] = _Reading(
                evidence=verdicts.evidence
                + np.bincount(paths.snapshot, search.hypotheses.evidence, count),
                sure=verdicts.placed & (search.doubt() < MOST_DOUBT),
                sighted=np.isin(np.arange(count), paths.snapshot[search.sights()]),
            )
        return self.known[key]
