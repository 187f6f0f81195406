"""The stations' poses and clock offsets and the mobile's mounting, averaged over their priors.

Each group of these errors has one scale, with a spike-and-slab prior. The likelihood is Gaussian,
so the evidence of every scale is in closed form. What the campaign can see of a group thus tells
how large the part that it cannot see may be, and what nothing checks keeps its slab.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..dtypes import BoolArray, FloatArray
from ..numerics.gaussian import Likelihood, Posterior
from .model import SHIFT, TURN, Model, by_station, group_prior

# The prior probability of each scale. Half of all mounts are surveyed, and the others set by eye
# to about a degree; positions are mostly surveyed; half of all clocks have a cable's delay left.
TURNS = {0: 0.4, 5e-5: 0.03, 2e-4: 0.03, 6e-4: 0.05, 2e-3: 0.1, 6e-3: 0.15, 0.017: 0.2, 0.05: 0.04}
SHIFTS = {0: 0.96, 3e-3: 0.008, 0.01: 0.008, 0.03: 0.008, 0.3: 0.008, 3.0: 0.008}
OFFSETS = {0: 0.5, 3e-3: 0.03, 0.03: 0.03, 0.3: 0.04, 3.0: 0.1, 30.0: 0.3}
BY_EYE = 0.017  # rad: the error of a yaw that was not surveyed
LOOSE = 4e-3  # rad: a larger floor on the angles is more than unresolved paths cause
MISPLACED = 5.0  # m within which a station may stand elsewhere; farther off, that is its image
NEGLIGIBLE = 0.02  # probability under which an alternative has no say in a 95 % ellipse


@dataclass(frozen=True, eq=False, kw_only=True)
class Average:
    """The shared unknowns.

    Attributes:
        prior_std: The likeliest prior, (shared,).
        mean: Under that.
        covariance: The second moment about it, under all priors, (shared, shared).
        evidence: Log marginal likelihood, over that of their all being zero.
        unchecked: The groups that may well be as declared, and may well not be.
    """

    prior_std: FloatArray
    mean: FloatArray
    covariance: FloatArray
    evidence: float
    unchecked: tuple[str, ...]


def scales(model: Model) -> dict[str, dict[float, float]]:
    """The groups whose scale is open. One station's position is the frame's origin."""
    groups = {"turn": TURNS} | ({"shift": SHIFTS} if model.shifting * model.used.sum() > 1 else {})
    if model.rigid:
        return {}
    if model.clock == "unknown" or (model.clock == "known" and model.offsets_declared):
        return groups
    return {"offset": OFFSETS} | groups


def open_unknowns(model: Model) -> BoolArray:
    """The shared unknowns that may differ from zero."""
    widest = sum(group_prior(name, 1.0, model) for name in scales(model))
    return widest + model.declared_std + model.lasting_std > 0


def average(likelihood: Likelihood, model: Model) -> Average:
    """Take the groups in turn, each given the others' likeliest scales.

    The scales are judged by what is surely independent of the `likelihood`.
    """
    tempered = likelihood * model.noise.independence
    groups, floor = scales(model), model.noise.angle_floor[model.used].min()
    if "turn" in groups and floor > LOOSE:  # then mounts are off, whether or not that shows yet
        groups["turn"] = {k: v for k, v in TURNS.items() if 2 * k > min(floor, max(TURNS))}
    yaw = by_station(np.arange(len(model.shared)))[model.used, TURN.stop - 1]
    yaw = yaw[(likelihood.information[yaw, yaw] * BY_EYE**2 < 1) & (model.declared_std[yaw] == 0)]
    if "turn" in groups and len(yaw) == model.used.sum() == 1 and not model.heading_free:
        groups["turn"] = {BY_EYE: 1.0}  # one antenna cannot show that its station's mount is sound
    chosen = {name: group_prior(name, max(groups[name]), model) for name in groups}

    def prior_std(**changed: FloatArray) -> FloatArray:
        return np.maximum(model.declared_std, sum((chosen | changed).values()))

    def weighed(name: str, trials: list[FloatArray]) -> FloatArray:
        return np.array([Posterior(tempered, prior_std(**{name: t})).evidence for t in trials])

    evidence, rivals, unchecked = 0.0, [], []
    for name, prior in groups.items():
        trials, shares = [group_prior(name, scale, model) for scale in prior], [*prior.values()]
        odds = weighed(name, trials) + np.log(shares)
        if name == "shift" and odds.argmax():  # one station is misplaced more often than all are
            mean = Posterior(tempered, prior_std(shift=trials[odds.argmax()])).mean
            suspects = np.argsort(np.linalg.norm(by_station(mean)[:, SHIFT], axis=1))[-2:]
            lone = [replace(model, used=np.arange(len(model.used)) == k) for k in suspects]
            more = [group_prior(name, scale, own) for own in lone for scale in [*prior][1:]]
            odds = np.r_[odds, weighed(name, more) + np.log(shares[1:] * 2)]
            trials, shares = trials + more, shares + shares[1:] * 2
        best = int(odds.argmax())
        weight, chosen[name] = np.exp(odds - odds[best]), trials[best]
        evidence += np.log(weight.sum() * shares[best])
        weight /= weight.sum()
        rivals += [(weight[k], {name: trials[k]}) for k in np.flatnonzero(weight > NEGLIGIBLE)]
        unchecked += [name] * bool(weight[0] > NEGLIGIBLE < weight[-2:].sum())
    final = Posterior(likelihood, prior_std())
    if "shift" in groups and abs(by_station(final.mean)[:, SHIFT]).max() > MISPLACED / 2:
        return average(likelihood, replace(model, shifting=False))
    others = [(w, prior_std(**own)) for w, own in rivals if (prior_std(**own) != prior_std()).any()]
    covariance = final.covariance * max(1 - sum(share for share, _ in others), 0)
    for share, std in others:
        gap = (other := Posterior(likelihood, std)).mean - final.mean
        covariance += share * (other.covariance + np.outer(gap, gap))
    # A mount that is level may still point anywhere, so a yaw that nothing sees keeps its slab.
    covariance[yaw, yaw] = np.maximum(covariance[yaw, yaw], BY_EYE**2 * ("turn" in groups))
    return Average(
        prior_std=prior_std(),
        mean=final.mean,
        covariance=covariance,
        evidence=float(final.evidence + evidence),
        unchecked=tuple(unchecked),
    )
