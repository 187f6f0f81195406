"""The second test of the assumptions: the simplest model that the solved campaign allows.

The graph gives the likelihood of all shared unknowns, those that it held included, so the evidence
of any prior on them is in closed form. Clocks are tested on their estimates.
"""

from dataclasses import replace

import numpy as np

from ...dtypes import SPEED_OF_LIGHT, FloatArray
from ..association.priors import LENGTH_TOLERANCE
from ..model import MOUNTING, OFFSET, SHIFT, TURN, Clock, Likelihood, Model, by_station, group_prior
from ..ragged import best_in_group
from ..results import KINDS
from ..slam.landmarks import FEWEST_SIGHTINGS
from ..solution import Solution
from ..stretches import Stretch
from ..variance_components import EXPONENTS
from .screening import CLEAR

TURNS = np.radians(0.125 * 2.0 ** np.arange(7))  # priors to try on misaligned arrays
SHIFTS = 0.02 * 2.0 ** np.arange(5)  # m: the same on the stations' places, if there are several
ANY_OFFSET = 300.0  # m: the prior on a clock offset
HARMLESS = {"turn": 3e-4, "shift": 5e-3, "offset": 1e-2}  # rad and m: errors too small for a note
PLAUSIBLE = 3.0  # log evidence under the best at which the widest prior is taken
LEEWAY = 1.4  # factor within which deviations count as right
HOPELESS_SCALE = 30.0  # of the deviations: no sounder is that much worse than it says
OVERSTATED = 0.3  # a typical misfit under this is more than the choice of well-fitting readings
SLACK = 1.25  # deviations by which a run of clock biases may be off (Page's CUSUM test)
SMOOTH = 0.4  # of its scatter: a smooth clock's steps are shorter, a jumping one's four times that
FEWEST_SHARED = 10  # snapshots that it takes to say that a station contradicts the others


def pooled(solution: Solution, *, tempered: bool = False) -> Likelihood:
    """The windows' likelihoods; `tempered` counts only what is surely independent."""
    weights = [
        each.independence / max(each.misfit, 1) if tempered else 1 for each in solution.findings
    ]
    first, *rest = (
        each.likelihood * weight for each, weight in zip(solution.findings, weights, strict=True)
    )
    return sum(rest, first)


def revise_shared(
    model: Model, declared: FloatArray, solution: Solution, *, offsets: bool
) -> Model:
    """Free the groups of shared unknowns whose declared values the campaign contradicts."""
    likelihood, size = pooled(solution, tempered=True), len(declared)
    tried = {"turn": TURNS} | (
        {"shift": SHIFTS} if solution.snapshots.explained.sum(1).max(initial=0) > 1 else {}
    )
    fixed, harmless = (
        declared.copy(),
        sum(group_prior(size, *each, model) for each in HARMLESS.items()),
    )
    if offsets and not model.clock_free:
        tried["offset"] = np.array([ANY_OFFSET])
    elif model.clock in ("offset", "drift"):
        by_station(fixed)[:, OFFSET] = by_station(model.prior_std)[:, OFFSET]

    def evidence(prior: FloatArray) -> float:
        return likelihood.posterior(np.hypot(prior, harmless))[2]

    prior, freed = fixed, []
    while tried:
        trials = {
            name: [np.maximum(prior, group_prior(size, name, std, model)) for std in stds]
            for name, stds in tried.items()
        }
        found = {
            name: np.array([evidence(each) for each in priors]) for name, priors in trials.items()
        }
        name = max(found, key=lambda name: found[name].max())
        # A prior that is open already costs only width to raise.
        opened = prior[group_prior(size, name, 1, model) > 0].any()
        if found[name].max() < evidence(prior) + (PLAUSIBLE if opened else CLEAR):
            break
        # What one station cannot see may exceed the little that it does, so it gets a step more.
        widest = np.flatnonzero(found[name] > found[name].max() - PLAUSIBLE)[-1]
        prior = trials[name][min(widest + (model.used.sum() == 1), len(trials[name]) - 1)]
        freed.append(name)
        del tried[name]
    clock: Clock = "offset" if "offset" in freed else "known"
    clock = clock if offsets and not model.clock_free else model.clock
    return replace(model, clock=clock, prior_std=prior, shared=pooled(solution).posterior(prior)[0])


def misalignment(model: Model) -> float:
    """The largest turn of a station or of the mounting, rad."""
    turns = np.vstack([by_station(model.shared)[:, TURN], model.shared[MOUNTING]])
    return float(np.linalg.norm(turns, axis=1).max())


def stated_misfit(model: Model, solution: Solution) -> float:
    """The typical chi-square over what the paths' stated deviations give, before any scale."""
    return float(model.noise.scale**2 * solution.misfit)


def _best_run(gain: FloatArray) -> float:
    """The most that consecutive snapshots gain, since a fault may begin or end at any time."""
    total = np.r_[0, np.cumsum(gain)]
    return float((total - np.minimum.accumulate(total)).max())


def simplest_clock(campaign: Stretch, solution: Solution) -> tuple[Clock | None, FloatArray]:
    """From biases that were free at each snapshot: the clock if they tell, and its offsets in m."""
    order = np.argsort(campaign.time, kind="stable")[: np.isfinite(campaign.time).sum()]
    bias, _, std = np.moveaxis(solution.snapshots.bias[order], -1, 0)
    seen, offset = np.isfinite(bias + std), np.zeros(bias.shape[1])
    if seen.any(1).sum() < FEWEST_SIGHTINGS:
        return None, offset
    bias, variance = (
        np.where(seen, bias, 0),
        np.where(seen, std**2 + HARMLESS["offset"] ** 2, np.inf),
    )

    def centre(values: FloatArray, variances: FloatArray) -> float:
        """The weighted median."""
        rank = np.argsort(values)
        weight = np.cumsum(variances[rank] ** -0.5)
        return float(values[rank][np.searchsorted(weight, weight[-1] / 2)])

    def holds(gap: FloatArray, variances: FloatArray) -> bool:
        """Whether no run of snapshots is clearly off; a misread one now and then is."""
        counted = np.isfinite(variances).T
        off = (gap / np.sqrt(variances)).T[counted].clip(-4, 4)
        runs = (_best_run(sign * off - SLACK) for sign in (1, -1))
        return max(*runs, _best_run(abs(off) - 2 * SLACK)) < min(2 * CLEAR, len(off))

    fixed = np.array([centre(*each) for each in zip(bias.T, variance.T, strict=True)]) * seen.any(0)
    if holds(bias, variance):
        return "known", offset
    if holds(bias - fixed, variance):
        return "offset", fixed
    # Join the links one by one to the common clock, which is interpolated between its snapshots.
    common, spread, index = np.zeros(len(bias)), np.full(len(bias), np.inf), np.arange(len(bias))
    for link in np.argsort(-seen.sum(0), kind="stable")[: seen.any(0).sum()]:
        if (known := np.isfinite(spread)).any():
            between = [np.interp(index, index[known], each[known]) for each in (common, spread)]
            far = np.interp(index, index[known], index[known]) != index
            offset[link] = centre(
                bias[:, link] - between[0], variance[:, link] + between[1] * (1 + 1e6 * far)
            )
        better = variance[:, link] < spread
        common[better], spread[better] = bias[better, link] - offset[link], variance[better, link]
    # A misread path gives a wild bias, so medians decide between a smooth clock and a jumping one.
    known, others = np.isfinite(spread), seen & (variance > spread[:, None])
    apart = (abs(bias - offset - common[:, None]) / np.sqrt(variance + spread[:, None]))[others]
    step, noise = abs(np.diff(common[known])), np.sqrt(spread[known][1:] + spread[known][:-1])
    scatter = np.median(abs(common[known] - np.median(common[known])))
    smooth = np.median(step / (noise + SMOOTH * scatter)) < SLACK
    shared = not len(apart) or np.median(apart) < 2 * SLACK
    return ("drift", offset) if smooth and shared else ("unknown", 0 * offset)


def revise_noise(model: Model, solution: Solution) -> Model:
    """Take the floors that the windows found, and the scale and exponent that they ask for."""
    findings, noise = solution.findings, model.noise
    noise = replace(noise, angle_floor=np.median([each.angle_floor for each in findings], axis=0))
    misfit = solution.misfit
    deviance = sum(each.deviance for each in findings) + np.zeros(len(EXPONENTS))
    if deviance.min() < deviance[EXPONENTS.index(noise.exponent)] - CLEAR:
        noise = replace(noise, exponent=EXPONENTS[int(deviance.argmin())])
    # Wider errors admit more misread paths, so they are widened once; the ellipses do the rest.
    if (misfit > LEEWAY**2 and noise.scale <= 1) or (
        misfit < OVERSTATED and min(each.independence for each in findings) > 0
    ):
        noise = replace(noise, scale=noise.scale * misfit**0.5)
    return replace(model, noise=noise)


def contradicted_links(campaign: Stretch, model: Model, solution: Solution) -> list[int]:
    """Links that the others' positions contradict.

    Such a station is far from where the others would have it; or its first path is as long as a
    line of sight, to it or to another station, and does not come from there.
    """
    found, wrong, stations = solution.snapshots, [], by_station(model.shared)
    shift = np.linalg.norm(
        stations[:, SHIFT] - np.median(stations[model.used, SHIFT], axis=0), axis=1
    )
    if model.used.sum() > 2 and (shift * model.used).max() > max(
        2 * SHIFTS[-1], 4 * model.prior_std[0]
    ):
        return [int(np.argmax(shift * model.used))]
    places = np.array([link.poses.tx_position[:1].sum(0) for link in campaign.links])
    kinds = np.split(solution.paths.kind, campaign.first_paths[1:])
    for link in (
        np.flatnonzero(model.used).tolist() if model.used.sum() > 1 and not model.clock_free else ()
    ):
        table, own = campaign.tables[link], campaign.snapshots[link]
        rows = np.flatnonzero(best_in_group(table.snapshot, -table.column("delay")))
        at = own[table.snapshot[rows]]
        length = table.column("delay")[rows] * SPEED_OF_LIGHT - stations[link, OFFSET]
        distance = np.linalg.norm(found.position[at, None] - places, axis=2)
        tolerance = LENGTH_TOLERANCE + 3 * np.sqrt(np.einsum("sii->s", found.covariance[at]))
        judged = np.delete(found.explained[at], link, axis=1).any(1)
        judged &= abs(distance - length[:, None]).min(1) < np.minimum(tolerance, 2 * SHIFTS[-1])
        if (
            judged.sum() >= FEWEST_SHARED
            and np.mean(kinds[link][rows[judged]] != KINDS.index("direct")) > 0.5
        ):
            wrong.append(int(link))
    return wrong if len(wrong) < model.used.sum() else []
