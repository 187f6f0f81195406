"""How large the paths' errors really are, and how long they last, from the fits' residuals."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from ..dtypes import BoolArray, FloatArray, IntArray
from .association.joint_hypotheses import ECHO_LAG
from .measurement_model import BY_RATES, BY_STATE, RESIDUAL, covariances, robust_weight
from .model import Noise
from .observations import LENGTH, RATE, Observations
from .ragged import ranks
from .slam.graph import Graph
from .stretches import Stretch

SCALES = 2.0 ** np.arange(-3, 4.5, 0.5)  # of the stated deviations
FLOORS = np.r_[0, np.geomspace(2e-5, 0.3, 15)]  # rad
LENGTH_FLOOR = 0.04  # m, at most: paths that merge are off by so much, and moving ones by more
EXPONENTS = (0.0, 0.5, 1.0)  # of the amplitude: no dependence, some, and that of the bound
SAMPLED = 400  # paths whose residuals are judged
WILD, WILDER = 0.03, 25.0  # the share of outliers, and their variance over the others'
STATED = 4.0  # log odds that a scale or a floor is as stated, against each other value
SLIGHT = 0.08  # nats for each residual that a scale must gain, which is one of about 1.4
LASTS = 16  # sightings over which a track's errors are summed to see if they last
ECHO_ANGLE = 0.05  # rad between the line of sight and an echo that may merge with it
MISFIT_CHANCE = 1e-3  # a misfit that noise exceeds this seldom widens its snapshot's covariance
MEDIAN_MARGIN = 5.0  # over sqrt(freedom): a median misfit that much off is no chance (1e-3)


def fit_noise(graph: Graph) -> Noise:
    """The likeliest scale and floors, from residuals that are corrected for their leverage."""
    noise, rows = graph.model.noise, np.arange(0, len(graph.rows), len(graph.rows) // SAMPLED + 1)
    found, paths = graph.linearized()[rows, :RATE, :BY_RATES], graph.paths.take(rows)
    slope, (spread,) = (
        found[..., BY_STATE:],
        graph.factors.marginals(graph.columns[rows, 1:BY_RATES]),
    )
    left = 1 - ((slope @ spread) * slope).sum(2) * graph.estimate.weight[graph.rows[rows], None]
    path, own = np.nonzero(graph.used[rows, :RATE] & (left > 0.1))
    if not len(path):
        return noise
    square = found[path, own, RESIDUAL] ** 2 / left[path, own]
    square *= covariances(paths, noise)[path, own, own]
    timed, links = own == LENGTH, len(noise.angle_floor)
    floors = FLOORS[:, None] * np.where(timed, LENGTH_FLOOR / FLOORS[-1], 1)
    group = np.where(timed, links, paths.link[path])
    fits, count = [], np.bincount(group, minlength=links + 1)
    for exponent in EXPONENTS if (paths.weakness != 1).any() else EXPONENTS[:1]:
        stated = paths.covariance[path, own, own] * paths.weakness[path] ** (2 * exponent * ~timed)
        variance = (SCALES[:, None, None] ** 2 * stated + floors**2).astype(np.float32)
        ratio = square.astype(np.float32) / variance
        density = np.log(np.exp(-ratio / 2) + WILD / WILDER**0.5 / (1 + ratio / WILDER) ** 2)
        odds = (density - np.log(variance) / 2) @ (group[:, None] == np.arange(links + 1))
        odds += STATED * (FLOORS[:, None] == 0)
        odds[:, 1:, :-1] -= 1e9 * graph.model.rigid
        # The links' floors lie within about a factor of two of one another, unless one is faulty.
        steps = np.subtract.outer(*[np.arange(len(FLOORS))] * 2)[..., None]
        price = np.minimum(steps**2 / 2, np.log(len(FLOORS)) + SLIGHT * count[:-1])
        together = (odds[:, None, :, :-1] - price).max(2).sum(2).argmax(1)
        odds[..., :-1] -= price[together]
        total = odds.max(1).sum(1) + (STATED + SLIGHT * len(path)) * (SCALES == 1)
        scale = int(total.argmax())
        fits.append((total[scale], exponent, scale, odds[scale].argmax(0)))
    _, exponent, scale, best = max(fits, key=lambda each: each[0])
    floor = FLOORS[best]
    return replace(
        noise,
        exponent=exponent,
        scale=float(SCALES[scale]),
        angle_floor=np.where(np.isin(np.arange(links), group), floor[:-1], noise.angle_floor),
        length_floor=float(floor[-1] * LENGTH_FLOOR / FLOORS[-1]),
    )


def lasting_weights(graph: Graph, noise: Noise) -> tuple[FloatArray, FloatArray]:
    """The share of each path that counts, by the bias that its piece's residuals show.

    Sums over batches of sightings tell the variance b of a slowly varying bias. The first weights
    take it to last for a batch. But a fit absorbs most of a bias, so the second take it to last for
    all n sightings, which then count as n / (1 + n b). Those serve only for the last solve: in a
    loop they would drop a precise path that the others have pulled away from.
    """
    before, after = (
        np.einsum("pii->pi", covariances(graph.paths, each))[:, :RATE]
        for each in (graph.model.noise, noise)
    )
    residual = graph.residuals()[:, :RATE] * np.sqrt(before / after)
    freedom = graph.used[:, :RATE].sum(1)
    residual *= np.sqrt(robust_weight((residual**2).sum(1), freedom))[:, None]
    piece = np.unique(graph.estimate.piece[graph.rows], return_inverse=True)[1]
    place = ranks(piece, graph.rows) // LASTS
    _, first, batch = np.unique(piece * len(piece) + place, True, True)
    sums = np.array([np.bincount(batch, each) ** 2 for each in residual.T])
    variance = np.bincount(piece[first], sums.sum(0)) / np.bincount(piece, freedom)
    worst = np.max([np.bincount(piece[first], each) for each in sums / np.bincount(batch)], axis=0)
    excess = worst - chdtri(np.bincount(piece[first]), MISFIT_CHANCE)
    bare = replace(noise, angle_floor=0 * noise.angle_floor, length_floor=0.0)
    stated = np.einsum("pii->pi", covariances(graph.paths, bare))[:, :RATE]
    floors = ((1 - stated / after) * graph.used[:, :RATE]).sum(1) / freedom
    factor = np.maximum(variance[piece] / 2, 1 + (LASTS - 1) * floors)
    return 1 / factor, 1 / np.maximum(factor, 1 + excess[piece])


def typical_misfit(misfit: FloatArray, freedom: IntArray) -> float:
    """The median chi-square over what the errors give, or 1 if chance explains the gap."""
    tested = (freedom > 0) & np.isfinite(misfit)
    if not tested.any():
        return 1.0
    typical = max(float(np.median(misfit[tested] / chdtri(freedom[tested], 0.5))), 1e-4)
    # Few misfits are much more often too small by chance than too large.
    margin = MEDIAN_MARGIN / freedom[tested].sum() ** 0.5
    return typical if typical > np.exp(margin) or typical < 1 - margin else 1.0


def widening(misfit: FloatArray, freedom: IntArray, general: float) -> tuple[FloatArray, BoolArray]:
    """The factor on each snapshot's covariance, and where its own misfit sets that."""
    poor = (freedom > 0) & (misfit > general * chdtri(np.maximum(freedom, 1), MISFIT_CHANCE))
    return np.where(poor, misfit / np.maximum(freedom, 1), general), poor


def persistence(stretch: Stretch, graph: Graph) -> float:
    """The share of the paths' errors that outlasts a snapshot: their correlation along tracks.

    Errors of the hardware last, though the trajectory may hide them from the residuals.
    """
    hardware = np.concatenate(
        [table.quality.get("hardware_error", np.zeros(1)) for table in stretch.tables]
    )
    if np.mean(hardware > 0) > 0.5:
        return 1.0
    order = graph.paths.by_track
    follows = np.diff(graph.paths.track[order]) == 0
    signs = np.sign(graph.residuals()[order, :RATE])
    agree = (signs[1:] * signs[:-1])[follows]
    count = np.count_nonzero(agree)
    # The correlation of Gaussian errors from that of their signs, if it is three deviations high.
    return (
        float(np.sin(np.pi / 2 * agree.sum() / count) * 0.99)
        if agree.sum() > 3 * count**0.5
        else 0.0
    )


def echo_variance(paths: Observations, direct: BoolArray, count: int) -> FloatArray:
    """What an echo that merged with the line of sight may add to each position's variance, m^2.

    A wall just behind an array doubles every path alike, so no residual shows it. But snapshots
    that do resolve the echo tell its lag, and a merged pair lies about halfway.
    """
    sight, variance = np.full(len(paths), -1), np.zeros(count)
    rows = np.flatnonzero(direct & paths.known[:, :RATE].all(1))
    sight[paths.sounding[rows]] = rows
    lead = sight[paths.sounding]
    gap = abs(paths.value - paths.value[lead])
    echo = (lead >= 0) & (gap[:, LENGTH] > 0) & (gap[:, LENGTH] < ECHO_LAG)
    echo &= (np.linalg.norm(paths.direction - paths.direction[lead], axis=2) < ECHO_ANGLE).all(1)
    for link in np.unique(paths.link[echo]):
        own, resolved = rows[paths.link[rows] == link], echo & (paths.link == link)
        merged = ~np.isin(own, lead[resolved])
        if (~merged).sum() >= max(3, len(own) / 10):
            variance[paths.snapshot[own[merged]]] += (np.median(gap[resolved, LENGTH]) / 2) ** 2
    return variance
