"""A window under the paper's localizer: each link's fixes, their weighted mean, and smoothing."""

from dataclasses import replace

import numpy as np

from ...geometry import ELLIPSOID_999
from ...numerics.gaussian import Likelihood
from ...settings import LocalizationSettings
from ..results import KINDS
from ..solution import ByPath, BySnapshot, Findings, Solution
from ..stretches import as_downlink
from ..window import Job, window_tracks
from .localizer import fit_least_squares, locate_least_squares
from .smoothing import bridge, smooth_fixes, unsmoothed


def solve_least_squares(task: tuple[Job, LocalizationSettings]) -> Solution:
    """The stations' share of a covariance, what their deviations add, is not averaged away."""
    (job, settings), kinds = task, []
    stretch, exact = job.stretch, replace(settings, tx_position_std=0.0, tx_rotation_std=0.0)
    found, survey = (
        BySnapshot.empty(len(stretch.time), len(stretch.links)),
        np.zeros((len(stretch.time), 3, 3)),
    )
    for link, table, own in zip(stretch.links, stretch.tables, stretch.snapshots, strict=True):
        table = as_downlink(table, link, joint=True)
        (fixes, doubted), added = (
            fit_least_squares(table, link.poses, settings),
            np.zeros((len(own), 3, 3)),
        )
        if exact != settings:
            variance, axes = np.linalg.eigh(
                np.nan_to_num(
                    fixes.covariance - locate_least_squares(table, link.poses, exact).covariance
                )
            )
            added = axes * np.maximum(variance, 0)[:, None] @ axes.mT
        kinds.append(fixes.kind)
        new = np.isnan(found.position[own, 0])
        both = np.isfinite((found.covariance[own] + fixes.covariance).sum((1, 2)))
        found.position[own[new]], found.covariance[own[new]], survey[own[new]] = (
            fixes.position[new],
            fixes.covariance[new],
            added[new],
        )
        at, gap = own[both], (fixes.position - found.position[own])[both]
        inverse = np.linalg.pinv(found.covariance[at] + fixes.covariance[both], hermitian=True)
        gain, clash = (
            found.covariance[at] @ inverse,
            np.einsum("si,sij,sj->s", gap, inverse, gap) > ELLIPSOID_999,
        )
        found.position[at] += (gain @ gap[..., None])[..., 0]
        found.covariance[at] += (
            clash[:, None, None] * gap[:, None] * gap[..., None] - gain @ found.covariance[at]
        )
        rest = np.eye(3) - gain
        survey[at] = rest @ survey[at] @ rest.mT + gain @ added[both] @ gain.mT
        found.widened[at] |= clash
        found.widened[own] |= doubted
    smoothed = unsmoothed(found.position, found.covariance)
    if job.model.drive:
        smoothed = smooth_fixes(stretch.time, found.position, found.covariance - survey)
        smoothed.covariance[:] += bridge(survey, np.isfinite(found.position[:, 0]))
    found.smooth[:], found.smooth_covariance[:] = smoothed.position, smoothed.covariance
    found.velocity[:], found.velocity_covariance[:] = (
        smoothed.velocity,
        smoothed.velocity_covariance,
    )
    kind = np.concatenate(kinds)
    paths = ByPath.empty(len(kind))
    paths.kind[:] = (kind[:, None] == np.array(KINDS)).argmax(1)
    if job.model.drive:
        first = np.cumsum([0, *map(len, kinds)])
        paths.track[:] = np.concatenate(
            [start + own for start, own in zip(first, window_tracks(job), strict=False)]
        )
    findings = Findings(model=job.model, likelihood=Likelihood.flat(len(job.model.shared)))
    return Solution(snapshots=found, paths=paths, findings=(findings,))
