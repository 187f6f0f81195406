"""Joint hypotheses in batches: Gauss-Newton fit, evidence, and the odds against them."""

from dataclasses import dataclass, replace

import numpy as np

from ...dtypes import BoolArray, FloatArray, IntArray
from ...numerics.cholesky import posteriors
from ..measurement_model import GATES
from ..model import HEADING, POSITION, Model
from ..ragged import best_in_group, expand, first_rows, group_sum
from .constraints import NEAREST, SCATTER, Constraints, constrain
from .priors import AZIMUTH_SPREAD, DIRECT, LYING, SINGLE, WALLS, PathHypotheses

VAGUE = 30.0  # times the prior's width: stands for knowing nothing
OBSERVABLE = 0.2  # of the range, and rad: a larger deviation says that a quantity is not known
DECISIVE = 3.0  # a path decides the position if the error is this many times larger without it
RARE_IMAGE = 0.05  # how often a misread line of sight needs two walls and still fits its bounces


@dataclass(frozen=True, eq=False, kw_only=True)
class Trials:
    """Joint hypotheses, by snapshot, and the pairs (owner, member) of what each holds."""

    snapshot: IntArray
    state: FloatArray
    information: FloatArray
    span: FloatArray  # m: the shortest path that it holds
    score: FloatArray
    owner: IntArray
    member: IntArray

    def take(self, kept: BoolArray) -> "Trials":
        held = kept[self.owner]
        rows = {
            name: getattr(self, name)[kept]
            for name in ("snapshot", "state", "information", "span", "score")
        }
        return Trials(
            **rows, owner=(np.cumsum(kept) - 1)[self.owner[held]], member=self.member[held]
        )


class Fitter:
    """The arithmetic of `Trials` on the paths of one stretch."""

    def __init__(self, hypotheses: PathHypotheses, count: int, model: Model) -> None:
        paths = hypotheses.paths
        self.hypotheses, self.model, self.free = hypotheses, model, model.free(paths.slots)
        self.leading = first_rows(paths.sounding)
        self.leading_start = np.searchsorted(paths.snapshot[self.leading], np.arange(count + 1))

    def _determined(self, trials: Trials, constraints: Constraints) -> BoolArray:
        """Whether each trial fixes the position. Noise alone makes parallel lines seem to cross."""
        covariance = self._covariance(trials, VAGUE)[:, POSITION, POSITION]
        chance = np.einsum(
            "pi,pij,pj->p", constraints.line, covariance[trials.owner], constraints.line
        )
        sighted = np.bincount(trials.owner, self.hypotheses.kind[trials.member] == DIRECT) > 0
        crossing = np.bincount(trials.owner, chance) * GATES[1] < 1
        return (
            np.einsum("hii->h", covariance) < (OBSERVABLE * np.maximum(trials.span, 1)) ** 2
        ) & (sighted | crossing)

    def _inner_doubt(self, trials: Trials, covariance: FloatArray) -> FloatArray:
        """The odds that a decisive path is misread."""
        hypotheses, owner, member = self.hypotheses, trials.owner, trials.member
        constraints, kind, path = (
            self._constrain(trials),
            hypotheses.kind[member],
            hypotheses.path[member],
        )
        own = constraints.normal_equations(np.arange(len(owner)), robust=True)[0]
        others = group_sum(owner, own)[owner] - own
        rest = replace(trials, information=others, span=trials.span[owner])
        spread, wider = (
            np.einsum("hii->h", each[:, POSITION, POSITION])
            for each in (covariance[owner], self._covariance(rest, VAGUE))
        )
        odds = hypotheses.odds[member] * constraints.likelihood_ratio()
        odds *= np.exp(self._occam(trials)[owner] - self._occam(rest))
        walls = np.bincount(hypotheses.path, hypotheses.odds * (hypotheses.kind == WALLS))[path]
        doubt = (wider > DECISIVE**2 * spread) * (kind != WALLS) * (1 + walls) / (odds + 1e-300)
        return np.bincount(owner, doubt, len(trials.span))

    def _image_odds(self, trials: Trials) -> FloatArray:
        """Of trials that rest on one link's line of sight; a second link would expose an image."""
        hypotheses, owner, member = self.hypotheses, trials.owner, trials.member
        paths, kind, path = hypotheses.paths, hypotheses.kind[member], hypotheses.path[member]
        sighted = hypotheses.odds * (hypotheses.kind == DIRECT)
        sides = np.bincount(2 * hypotheses.path + hypotheses.behind, sighted, 2 * len(paths))
        reflected = (
            1
            + np.bincount(
                hypotheses.path,
                hypotheses.odds
                * (hypotheses.kind >= (SINGLE if self.model.heading_free else WALLS)),
            )[path]
        )
        # One wall is enough if the heading is free and the mobile cannot tell left from right.
        easy = self.model.heading_free & paths.folded[path, 1]
        # At a known height, the image in a level array's plane is the same place.
        same = (paths.mirror[path, 0, 2] > LYING) & (self.model.height is not None)
        odds = sides[2 * path + ~hypotheses.behind[member]] * ~same
        odds += reflected * np.where(easy, 1, RARE_IMAGE)
        link, count = paths.link[path], len(trials.span)
        others = (kind != WALLS) & (link != link[best_in_group(owner, -1.0 * kind)][owner])
        lone = np.bincount(owner, others, count) == 0
        sight = (kind == DIRECT) & best_in_group(owner, (kind == DIRECT) * hypotheses.odds[member])
        return np.bincount(owner, odds / hypotheses.odds[member] * sight, count) * lone

    def _constrain(self, trials: Trials) -> Constraints:
        return constrain(self.hypotheses, trials.member, trials.state[trials.owner], self.model)

    def _step(self, trials: Trials, constraints: Constraints, *, robust: bool) -> Trials:
        """One Gauss-Newton step."""
        information, pull = constraints.normal_equations(trials.owner, robust=robust)
        span = np.minimum.reduceat(constraints.length, first_rows(trials.owner))
        trials = replace(trials, information=information, span=span)
        step = -(self._covariance(trials, VAGUE) @ pull)[..., 0]
        return replace(trials, state=trials.state + step)

    def _prior_std(self, trials: Trials) -> FloatArray:
        span = np.maximum(abs(trials.span), NEAREST)
        std = np.repeat(SCATTER * span[:, None], len(self.free), axis=1)
        std[:, HEADING] = AZIMUTH_SPREAD
        return std * self.free

    def _covariance(self, trials: Trials, vagueness: float) -> FloatArray:
        return posteriors(trials.information, vagueness * self._prior_std(trials))[0]

    def _occam(self, trials: Trials) -> FloatArray:
        """Log of the share of the prior's volume that the paths leave."""
        return posteriors(trials.information, self._prior_std(trials))[1]

    def _soundings(self, trials: Trials) -> tuple[IntArray, IntArray]:
        """Pairs of a trial and the first path of each link that sounded its snapshot."""
        owner, index = expand(self.leading_start, trials.snapshot)
        return owner, self.leading[index]
