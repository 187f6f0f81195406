"""How large the paths' errors really are, and how long they last, from the fits' residuals."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from ..dtypes import BoolArray, FloatArray, IntArray
from .association.joint_hypotheses import ECHO_LAG
from .measurement_model import LINE_OF_SIGHT
from .model import Model
from .observations import LENGTH, RATE, Observations, observe
from .slam.graph import Estimate, Graph
from .snapshot_fix import fit_snapshots
from .stretches import Stretch

EXPONENTS = (0.0, 0.5, 1.0)  # of the amplitude: no dependence, some, and that of the bound
ECHO_ANGLE = 0.05  # rad between the line of sight and an echo that may merge with it
MISFIT_CHANCE = 1e-3  # a misfit that noise exceeds this seldom widens its snapshot's covariance
MEDIAN_MARGIN = 5.0  # over sqrt(freedom): a median misfit that much off is no chance (1e-3)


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
    signs = np.sign(graph.residual[order, :RATE])
    agree = (signs[1:] * signs[:-1])[follows]
    count = np.count_nonzero(agree)
    # The correlation of Gaussian errors from that of their signs, if it is three deviations high.
    return (
        float(np.sin(np.pi / 2 * agree.sum() / count) * 0.99)
        if agree.sum() > 3 * count**0.5
        else 0.0
    )


def echo_variance(paths: Observations, kind: IntArray, count: int) -> FloatArray:
    """What an echo that merged with the line of sight may add to each position's variance, m^2.

    A wall just behind an array doubles every path alike, so no residual shows it. But snapshots
    that do resolve the echo tell its lag, and a merged pair lies about halfway.
    """
    sight, variance = np.full(len(paths), -1), np.zeros(count)
    rows = np.flatnonzero((kind == LINE_OF_SIGHT) & paths.known[:, :RATE].all(1))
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


def exponent_deviances(
    stretch: Stretch, model: Model, tracks: Sequence[IntArray] | None, start: Estimate
) -> FloatArray | float:
    """For tables that give all paths the same deviations, how well each of `EXPONENTS` does.

    The bound on a path's errors falls with its amplitude, and nominal deviations ignore that. The
    result is twice the negated restricted log likelihood, at the best common scale of the errors.
    """
    for table in stretch.tables:
        std = table.std[:, :5]
        if (
            np.isnan(std).all()
            or not np.allclose(std, std[:1], 1e-6, 0, equal_nan=True)
            or not (table.power > 0).all()
        ):
            return 0.0
    deviance = []
    for exponent in EXPONENTS:
        trial = replace(model, noise=replace(model.noise, exponent=exponent))
        fit = fit_snapshots(stretch, observe(stretch, trial, tracks), trial, deepcopy(start))
        freedom = max(fit.freedom.sum(), 1)
        deviance.append(
            freedom * np.log(fit.misfit[fit.freedom > 0].sum() / freedom + 1e-300) + fit.volume
        )
    return np.array(deviance)
