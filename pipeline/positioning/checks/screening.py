"""The first test of the assumptions, on a sample of snapshots.

A gross fault hides from the residuals, since the paths that would show it are no longer read. So
each freer model reads the sample anew, and the ratio of the evidences decides. This only proposes:
revision.py takes back what the solved campaign does not need.
"""

from dataclasses import dataclass, replace

import numpy as np

from beamtrack.pipeline.dtypes import FloatArray

from ..association.joint_hypotheses import Search
from ..association.priors import path_hypotheses
from ..model import Model
from ..observations import MOBILE_END, observe
from ..slam.growth import SURE
from ..stretches import Stretch

FLOORS = (0.006, 0.025, 0.1)  # rad: arrays that are a third of a degree, a degree or several off
CLEAR = 10.0  # log likelihood ratio at which a model is contradicted
# A coincidence in the scene repeats from snapshot to snapshot, so each must gain this much first.
COINCIDENCE = 1.5


@dataclass(frozen=True, eq=False, kw_only=True)
class Proposal:
    """The model to start from, and a link that might as well be left out as the last one that is."""

    model: Model
    rival: int | None = None


def screen(job: tuple[Stretch, Model]) -> Proposal:
    """Free one assumption after the other, the most contradicted first, while any is."""
    sample, model = job
    weigh = _Evidence(sample)
    taken: list[tuple[str, object]] = []
    present, rival = weigh(model), None
    while options := [each for each in _options(sample, _changed(model, taken))]:
        evidences = [weigh(_changed(model, [*taken, each])) for each in options]
        clear = np.array([_contradiction(each - present) > CLEAR for each in evidences])
        if not clear.any():
            break
        gain = np.array([max((each - present).sum(), _contradiction(each - present)) for each in evidences]) * clear
        best = int(np.argmax(gain))
        taken.append(options[best])
        present = evidences[best]
        if options[best][0] == "link":
            ties = [k for k, (name, _) in enumerate(options) if name == "link" and k != best and _contradiction(present - evidences[k]) < CLEAR]
            rival = options[ties[0]][1] if ties else None
    for change in taken[-2::-1]:  # a later change may have made an earlier one needless
        rest = [each for each in taken if each != change]
        if _contradiction(present - (without := weigh(_changed(model, rest)))) < CLEAR:
            taken, present = rest, without
    found = _changed(model, taken)
    return Proposal(model=found, rival=rival if isinstance(rival, int) and not found.used.all() else None)


def _options(sample: Stretch, model: Model) -> list[tuple[str, object]]:
    options: list[tuple[str, object]] = []
    paths = observe(sample, model, None)
    if not model.clock_free and paths.known[:, 4].any():
        options.append(("clock", "unknown"))
    if not model.heading_free and paths.known[:, MOBILE_END].any():
        options.append(("heading_free", True))
    options += [("floor", each) for each in FLOORS if each > model.noise.angle_floor.min()]
    present = np.unique(paths.link).tolist()
    return options + [("link", each) for each in present if len(present) > 1]


def _changed(model: Model, changes: list[tuple[str, object]]) -> Model:
    for name, value in changes:
        if name == "floor":
            model = replace(model, noise=replace(model.noise, angle_floor=np.fmax(model.noise.angle_floor, value)))
        elif name == "link":
            model = replace(model, used=model.used & (np.arange(len(model.used)) != value))
        else:
            model = replace(model, **{name: value})
    return model


def _contradiction(gain: FloatArray) -> float:
    """The most that consecutive snapshots gain, since a fault may begin or end during a campaign."""
    total = np.r_[0, np.cumsum(gain - COINCIDENCE)]
    return float((total - np.minimum.accumulate(total)).max())


class _Evidence:
    """Each snapshot's log evidence under a model. A link that is left out is read by itself."""

    def __init__(self, sample: Stretch) -> None:
        self.sample = sample
        self.known: dict[tuple[object, ...], FloatArray] = {}

    def __call__(self, model: Model) -> FloatArray:
        alone = np.eye(len(model.used), dtype=bool)[~model.used]
        return np.sum([self._together(replace(model, used=used)) for used in (model.used, *alone)], axis=0)

    def _together(self, model: Model) -> FloatArray:
        key = model.clock, model.heading_free, model.noise.angle_floor.tobytes(), model.used.tobytes()
        if key not in self.known:
            paths, count = observe(self.sample, model, None), len(self.sample.time)
            search = Search(path_hypotheses(paths, model), count, model)
            search.run(np.arange(count), without_sight=False)
            if not model.heading_free:
                search.run(np.flatnonzero(search.verdicts.doubt > SURE), without_sight=True)
            self.known[key] = search.verdicts.evidence + np.bincount(paths.snapshot, search.hypotheses.evidence, count)
        return self.known[key]
