"""One task of positioning: tracks, the graph, the snapshots' own fixes and the trajectory."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..dtypes import BoolArray, FloatArray, IntArray
from ..tracking.continuity import jumping_features, measure_continuity
from ..tracking.path_tracker import track_paths
from ..tracking.snapshot_order import order_by_likeness
from .association.joint_hypotheses import MOST_DOUBT
from .association.priors import DIRECT
from .measurement_model import GATES, LINE_OF_SIGHT, NONE, SCATTERER
from .model import POSITION, Likelihood, Model, group_prior
from .observations import RATE, observe
from .reporter import Reporter
from .results import KINDS
from .rotations import dot, unit
from .slam.graph import Estimate, Graph, StatePrior
from .slam.growth import Growth
from .slam.landmarks import multiple_bounces, tracked
from .slam.reach import jumps, lurches, odometry_variance
from .slam.trajectory import solve_trajectory
from .snapshot_fix import fit_snapshots
from .solution import ByPath, BySnapshot, Findings, Solution, copy_rows, no_landmarks
from .stretches import Stretch, as_downlink
from .variance_components import exponent_deviances, persistence, typical_misfit

RADIAL = np.cos(0.05)  # a jump that keeps its bearing from a station so well may be the clock's
# rad. Windows linearize at different rotations, so exact likelihoods would seem to tell, together,
# the turn of the whole world that none of them can see.
LINEARIZED = 3e-4
INDEPENDENT_SIGHTINGS = 10  # the most that a track counts for in a test: its errors may persist
NEAR_PLANE = 0.25  # m from an array's plane: so near, one ellipse can hold a fix and its image


@dataclass(frozen=True, eq=False, kw_only=True)
class Job:
    """A window.

    Attributes:
        stretch: Its snapshots.
        core: Those that it answers for.
        model: What is assumed.
        drifts: How much each link's paths change in a step; see tracking/continuity.py.
        others: What the other windows say of the shared unknowns.
        prior: States that its neighbours found where it found none.
    """

    stretch: Stretch
    core: slice
    model: Model
    drifts: Sequence[FloatArray]
    others: Likelihood
    prior: StatePrior | None = None


def solve_window(job: Job) -> Solution:
    """Solve a window. What unrelated snapshots leave ambiguous, similar ones may settle."""
    stretch = job.stretch
    found = _solve(job, window_tracks(job) if job.model.drive else None)
    if not job.model.drive and found.snapshots.ambiguous.any():
        busiest = int(np.argmax([np.count_nonzero(table.count) for table in stretch.tables]))
        table = as_downlink(stretch.tables[busiest], stretch.links[busiest])
        if len(filled := np.flatnonzero(table.count)) > 1:
            order = stretch.snapshots[busiest][
                order_by_likeness(table, filled, _jumping(job.model))
            ]
            alike = replace(stretch.take(order), time=np.full(len(order), np.nan))
            drifts = [
                measure_continuity(as_downlink(*each), _jumping(job.model)).drift
                for each in zip(alike.tables, alike.links, strict=True)
            ]
            again = replace(job, stretch=alike, drifts=drifts, core=slice(None))
            other = _solve(again, window_tracks(again))
            settled = np.isnan(found.snapshots.position[order, 0])
            # A lone path is no surer than it was, whatever its neighbours are.
            read = np.bincount(
                alike.path_snapshot, other.paths.kind != KINDS.index("other"), len(order)
            )
            settled &= np.isfinite(other.snapshots.position[:, 0]) & (read > 1)
            copy_rows(found.snapshots, order[settled], other.snapshots, settled)
            own, rows = settled[alike.path_snapshot], stretch.path_rows(order)
            copy_rows(found.paths, rows[own], other.paths, own)
            found.paths.track[:] = np.arange(len(found.paths.track))
            if 2 * settled.sum() > found.snapshots.placed.sum() - settled.sum():
                found = replace(found, findings=other.findings)
    return found


def window_tracks(job: Job) -> list[IntArray]:
    """The tracks of each link's paths."""
    stretch = job.stretch
    return [
        track_paths(
            as_downlink(table, link),
            replace(link.poses, time=stretch.time[own]),
            _jumping(job.model),
            drift,
        )
        for link, table, own, drift in zip(
            stretch.links, stretch.tables, stretch.snapshots, job.drifts, strict=True
        )
    ]


def _jumping(model: Model) -> BoolArray:
    return jumping_features(clock=model.clock == "unknown", heading=model.heading_free)


def _solve(job: Job, tracks: list[IntArray] | None) -> Solution:
    stretch, count = job.stretch, len(job.stretch.time)
    first = stretch.first_paths
    snapshots, by_path = BySnapshot.empty(count, len(stretch.links)), ByPath.empty(first[-1])
    if tracks is not None:
        by_path.track[:] = np.concatenate(
            [start + own for start, own in zip(first, tracks, strict=False)]
        )
    paths = observe(stretch, job.model, tracks)
    findings = Findings(
        likelihood=Likelihood.flat(len(job.model.shared)), angle_floor=job.model.noise.angle_floor
    )
    if not len(paths):
        return Solution(
            snapshots=snapshots, paths=by_path, landmarks=no_landmarks(), findings=(findings,)
        )
    growth = Growth(
        paths, stretch.time + (0 if job.model.drive else np.nan), job.model, job.others, job.prior
    )
    graph, model, rows = growth.solve(everything=True), growth.model, first[paths.link] + paths.row
    likelihood = graph.likelihood * (len(stretch.time[job.core]) / count)
    shared = graph.shared_posterior(likelihood + job.others)[1]
    shared += np.eye(len(shared)) * model.lasting_std**2
    if len(stretch.time[job.core]) < count:
        likelihood = likelihood.blurred(group_prior(len(shared), "turn", LINEARIZED, model))
    start = _own_paths(growth, graph)
    deviance = exponent_deviances(stretch, model, tracks, start)
    fit = fit_snapshots(stretch, paths, model, start)
    misfit = typical_misfit(fit.misfit, fit.freedom)
    report = Reporter(stretch, paths, model, shared, misfit)
    report.fixes(fit, growth, snapshots)
    report.bounces(fit, snapshots, by_path, rows)
    estimate, size = growth.estimate, growth.size
    snapshots.placed[:], snapshots.state[:, :size] = growth.placed, estimate.state[:, :size]
    snapshots.state_covariance[:, :size, :size] = estimate.covariance[:, :size, :size]
    lasting, stations = persistence(stretch, graph), report.stations
    leaps = jumps(growth.time, snapshots.position, snapshots.covariance)
    if len(leaps) or not model.drive:
        _withhold_images(growth, fit.estimate, snapshots)
    findings = Findings(
        likelihood=likelihood,
        independence=_independence(graph, lasting),
        angle_floor=model.noise.angle_floor,
        misfit=misfit,
        deviance=deviance,
        tracked=tracked(paths, estimate, growth.placed),
        jumps=np.linalg.norm(leaps[:, 1] - leaps[:, 0], axis=1),
        radial_jump=bool(
            (dot(*np.moveaxis(unit(leaps[:, None] - stations[:, None]), 2, 0)) > RADIAL).any()
        ),
    )
    snapshots.smooth[:], snapshots.smooth_covariance[:] = snapshots.position, snapshots.covariance
    landmarks = no_landmarks()
    if model.drive:
        if joined := solve_trajectory(growth, graph):
            graph = joined
            report.trajectory(graph, fit, lasting, snapshots)
            _widen_track(growth, graph, findings, snapshots)
        landmarks = report.landmarks(graph, job.core, rows)
    return Solution(snapshots=snapshots, paths=by_path, landmarks=landmarks, findings=(findings,))


def _widen_track(growth: Growth, graph: Graph, findings: Findings, into: BySnapshot) -> None:
    """Allow for what the graph takes for certain where a snapshot's own fix does not hold it."""
    fixed, own = np.isfinite(into.position[:, 0]), np.einsum("sii->s", into.covariance)
    variance = odometry_variance(graph, into.smooth, fixed)
    variance += np.fmin(lurches(growth.time, into.smooth) ** 2, own)
    into.smooth_covariance[:] += variance[:, None, None] * np.diag(growth.model.free(1)[POSITION])
    # Where the mobile jumps, it may have done so at any snapshot without a fix of its own.
    into.smooth_covariance[~fixed] += findings.jumps.max(initial=0) ** 2 / 4 * np.eye(3)


def _own_paths(growth: Growth, graph: Graph) -> Estimate:
    """Where the snapshots' own fits start: no map, and no bounce that the graph contradicts."""
    estimate, verdicts, paths = growth.estimate, growth.search.verdicts, growth.declared
    growth.chosen[~growth.placed[paths.snapshot]] = -1
    kind, point = growth.readings()
    failed = (graph.residual[:, :RATE] ** 2).sum(1) > GATES[
        graph.used.sum(1) - (3 - growth.model.planar) * graph.lone
    ]
    kind[graph.rows[failed & (graph.kind != LINE_OF_SIGHT) & graph.lone]] = NONE
    kind[(kind == SCATTERER) & multiple_bounces(paths, estimate, growth.placed)] = NONE
    # A line of sight that fixes no position may still tell the heading or the clock.
    state, spare = (
        estimate.state.copy(),
        ~growth.placed & ~verdicts.placed & (growth.search.doubt() < MOST_DOUBT),
    )
    state[spare, : growth.size] = verdicts.state[spare]
    kind[
        spare[paths.snapshot]
        & (np.r_[growth.search.hypotheses.kind, -1][verdicts.chosen] == DIRECT)
    ] = LINE_OF_SIGHT
    return Estimate(
        state=state,
        covariance=np.zeros_like(estimate.covariance),
        shared=estimate.shared,
        kind=kind,
        landmark=np.arange(len(kind)),
        point=point,
        point_covariance=np.zeros_like(estimate.point_covariance),
    )


def _independence(graph: Graph, lasting: float) -> float:
    """The share of the paths that count as independent: at least one for each track."""
    tracks = graph.track_share
    return float(np.clip((1 - lasting) / (1 + lasting), tracks, INDEPENDENT_SIGHTINGS * tracks))


def _withhold_images(growth: Growth, estimate: Estimate, into: BySnapshot) -> None:
    """Between parallel planar arrays, only a continuous track tells the station's side."""
    paths = growth.paths
    rows = np.flatnonzero((estimate.kind != NONE) & (into.explained.sum(1) == 1)[paths.snapshot])
    at, normal = paths.snapshot[rows], paths.mirror[rows]
    depth = dot(normal[:, 0], into.position[at] - paths.origin[rows])
    parallel = (abs(dot(normal[:, 0], normal[:, 1])) > RADIAL) & (not growth.model.heading_free)
    # Only a line of sight at its full strength, or the map, speaks for the front.
    alone = growth.seeded[at] & ~np.isin(at, paths.snapshot[estimate.kind == LINE_OF_SIGHT])
    open_ = parallel & ((depth < 0) | alone)
    image = 2 * depth[open_, None] * normal[open_, 0]
    into.covariance[at[open_]] += image[:, :, None] * image[:, None]
    at = at[open_ & (abs(depth) > NEAR_PLANE)]
    into.position[at], into.covariance[at], into.ambiguous[at] = np.nan, np.nan, True
