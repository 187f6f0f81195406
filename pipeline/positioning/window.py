"""One task of positioning: tracks, the graph, the snapshots' own fixes and the trajectory."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..dtypes import FloatArray, IntArray
from ..numerics.gaussian import Likelihood
from ..tracking.continuity import jumping_features
from ..tracking.path_tracker import track_paths
from .aiding.window import Plan, solve_aided
from .association.priors import LENGTH_TOLERANCE, path_priors
from .landmarks import IMAGE
from .model import POSITION, RATES, Model, group_prior
from .nuisance import MISPLACED, NEGLIGIBLE
from .observations import LENGTH, observe
from .reporter import Reporter
from .slam.candidates import BESIDE, OFF_AXIS
from .slam.identification import identification
from .slam.seeds import Seeds
from .slam.state import Slam
from .slam.stretch_solver import solve_stretch
from .solution import ByPath, BySnapshot, Findings, Solution
from .stretches import Stretch, as_downlink

# rad. Windows linearize at different rotations, so exact likelihoods would seem to tell, together,
# the turn of the whole world that none of them can see.
LINEARIZED = 3e-4


@dataclass(frozen=True, eq=False, kw_only=True)
class Job:
    """A window.

    Attributes:
        stretch: Its snapshots.
        core: Those that it answers for.
        model: What is assumed.
        drifts: How much each link's paths change in a step; see tracking/continuity.py.
        others: What the other windows say of the shared unknowns.
        plan: The floor plan.
        given: States that its neighbours found where it found none.
    """

    stretch: Stretch
    core: slice
    model: Model
    drifts: Sequence[FloatArray]
    others: Likelihood
    plan: Plan
    given: Seeds | None = None


def window_tracks(job: Job) -> list[IntArray]:
    """The tracks of each link's paths."""
    stretch, model = job.stretch, job.model
    jumping = jumping_features(clock=model.clock == "unknown", heading=model.heading_free)
    return [
        track_paths(
            as_downlink(table, link), replace(link.poses, time=stretch.time[own]), jumping, drift
        )
        for link, table, own, drift in zip(
            stretch.links, stretch.tables, stretch.snapshots, job.drifts, strict=True
        )
    ]


def solve_window(job: Job) -> Solution:
    """Solve a window, and report it."""
    stretch, count, first = job.stretch, len(job.stretch.time), job.stretch.first_paths
    found, by_path = BySnapshot.empty(count, len(stretch.links)), ByPath.empty(first[-1])
    tracks = window_tracks(job) if job.model.drive else None
    if tracks is not None:
        by_path.track[:] = np.concatenate([n + own for n, own in zip(first, tracks, strict=False)])
    paths = observe(stretch, job.model, tracks)
    slam = Slam(paths, stretch.time, job.model, job.others)
    if len(paths):
        solve_stretch(slam, job.given)
    estimate, model = slam.estimate, slam.model
    found.ambiguous[:] = slam.doubtful & ~estimate.placed
    if not estimate.placed.any():
        nothing = Findings(model=job.model, likelihood=Likelihood.flat(len(model.shared)))
        return Solution(snapshots=found, paths=by_path, findings=(nothing,))
    slam.finish()
    aided = solve_aided(slam, stretch, job.plan)
    report, rows = Reporter(stretch, slam), first[paths.link] + paths.row
    report.fixes(found, by_path, rows)
    found.smooth[:], found.smooth_covariance[:] = found.position, found.covariance
    if slam.motion is not None:
        report.trajectory(found)
    found.placed[:], found.state[:] = estimate.placed, estimate.state[:, :-RATES]
    found.given[:] = job.given is not None and job.given.proven
    found.state_covariance[:] = estimate.covariance[:, :-RATES, :-RATES]
    unchecked = (
        _allow_for_clocks(slam, found, report.lift) or "offset" in slam.graph.shared.unchecked
    )
    likelihood = slam.graph.likelihood
    if (share := len(stretch.time[job.core]) / count) < 1:
        likelihood = (likelihood * share).blurred(group_prior("turn", LINEARIZED, model))
    findings = Findings(
        model=slam.model,
        likelihood=likelihood,
        identification=identification(slam, estimate.placed),
        score=slam.score() * share,
        misfit=report.misfit,
        clock_unchecked=unchecked and not model.clock_free,
        contradicted=_contradictions(report),
        aided=aided,
    )
    core = np.flatnonzero(np.isin(slam.graph.paths.snapshot, np.arange(count)[job.core]))
    return Solution(
        snapshots=found,
        paths=by_path,
        landmarks=report.landmarks(core, rows),
        surfaces=report.surfaces(core, by_path, rows),
        findings=(findings,),
    )


def _allow_for_clocks(slam: Slam, found: BySnapshot, lift: FloatArray) -> bool:
    """Widen the ellipses by the clocks that fit about as well, and say if there are any."""
    odds = np.array([each.odds - slam.odds for each in slam.rivals])
    shares = np.exp(odds) / (1 + np.exp(odds).sum())
    for share, rival in zip(shares, slam.rivals, strict=True):
        if share > NEGLIGIBLE:
            own = rival.estimate
            position = np.where(own.placed[:, None], own.state[:, POSITION] + lift, np.nan)
            found.allow_for(share, position, own.covariance[:, POSITION, POSITION])
    return bool(found.rivalled.any())


def _contradictions(report: Reporter) -> IntArray:
    """How often each link's first strong path is too early, or comes from beside a station."""
    paths, estimate, model = report.paths, report.estimate, report.model
    direct, early = estimate.bounces == 0, report.slam.detours() < LENGTH_TOLERANCE
    early &= model.clock == "known"
    beside = np.linalg.norm(report.source[:, None] - report.stations, axis=2).min(1) < MISPLACED
    # An image that is hardly moved or turned is the station itself, on a mount that is still off.
    turn = np.r_[estimate.map.geometry()[:, 1:], np.zeros((1, 3, 3))][estimate.parts[:, 1]]
    itself = np.linalg.norm(report.source - paths.origin, axis=1) < BESIDE
    itself &= (estimate.kind == IMAGE) & (np.einsum("pii->p", turn) > 1 + 2 * np.cos(OFF_AXIS))
    direct |= itself
    wrong = ~direct & (early | beside & (estimate.kind >= IMAGE) | ~paths.known[:, LENGTH])
    first = (path_priors(paths, model)[0] > 0.5) & estimate.placed[paths.snapshot]
    return np.bincount(paths.link[first], np.where(wrong, 1, -1)[first], len(model.used)).astype(
        int
    )
