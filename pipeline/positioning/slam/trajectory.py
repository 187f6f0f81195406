"""The smoothed trajectory: the graph of paths and landmarks, joined by the motion model."""

import numpy as np

from beamtrack.pipeline.dtypes import BoolArray, FloatArray

from ..measurement_model import NONE, whitener
from ..model import BIAS, DRIFT, HEADING, POSITION, RATES, VELOCITY
from ..observations import RATE
from ..ragged import nearest_marked
from ..results import Smoothed
from .cholesky import FrontalCholesky
from .graph import Graph
from .growth import ITERATIONS, Growth
from .landmarks import mappable
from .motion import Motion, RandomWalk, drive_density, intervals
from .reach import FASTER, JUMP, Reach
from .resection import inherit

COAST = 10  # snapshots that the motion model alone may carry the map
MOST_COASTS = 6
BRIEF = 2  # iterations between the steps of that, since the next step moves everything again
EXACT = 1e-9  # m: the least deviation of a position, which keeps its information finite


def solve_trajectory(
    growth: Growth, time: FloatArray, graph: Graph, *, coast: bool
) -> Graph | None:
    """Solve from the first placed snapshot to the last; None if they span no time.

    Where the map ends, the motion model may `coast` a little way, to paths that begin a new one.
    """
    growth.give_up(Reach(growth.estimate, growth.placed).stranded(growth.anchored))
    found = _join(growth, time, graph, growth.placed, ITERATIONS)
    left = np.bincount(growth.paths.snapshot[mappable(growth.paths)], minlength=len(time)) > 1
    left &= np.isfinite(time) & coast
    slip = np.zeros(len(time))
    for _ in range(MOST_COASTS if found else 0):
        index = np.arange(len(time))
        ahead = abs(nearest_marked(0 * index, growth.placed, index) - index)
        fresh = left & ~growth.placed & (ahead <= COAST)
        if not fresh.any() or found is None:
            break
        left &= ~fresh
        found = _join(growth, time, found, growth.placed | fresh, BRIEF)
        growth.placed |= fresh
        before, doubt = (
            growth.placed & ~fresh,
            growth.estimate.covariance[fresh, POSITION, POSITION],
        )
        growth.explain(np.flatnonzero(fresh), mapped=True)
        while found is not None:
            found = _join(growth, time, found, growth.placed, BRIEF)
            fresh = growth.resect()
            if not len(fresh):
                break
            found = _join(growth, time, found, growth.placed, BRIEF)
            growth.explain(fresh, mapped=True)
        slip[growth.placed & ~before] = slip.max() + np.einsum("sii->s", doubt).max()
    if slip.any():
        growth.give_up(Reach(growth.estimate, growth.placed).stranded(growth.anchored))
    if slip.any() and (found := _join(growth, time, found, growth.placed, ITERATIONS)):
        # The paths that join two maps are vague ones, so the second is no surer than the coasting.
        spread = growth.estimate.covariance[:, POSITION, POSITION]
        spread += slip[:, None, None] * np.diag(growth.model.free(1)[POSITION])
    return found


def _join(
    growth: Growth, time: FloatArray, before: Graph | None, wanted: BoolArray, iterations: int
) -> Graph | None:
    """Solve with the motion model over the span of the `wanted` snapshots."""
    estimate, model, paths = growth.estimate, growth.model, growth.declared
    span = _span(time, wanted)
    if span is None or before is None or _span(time, growth.placed) is None:
        return None
    own, seen = before.covariance_given_map(), growth.placed & (before.state_index[:, 0] >= 0)
    seen &= np.isin(np.arange(len(time)), before.paths.snapshot)
    placed, interval, state = growth.placed[span], intervals(time[span]), estimate.state[span]
    walk = RandomWalk(
        interval, state[:, POSITION], _information(own[span, POSITION, POSITION], seen[span])
    )
    density = drive_density(walk)
    position, state[:, VELOCITY], _ = walk.smooth(density)
    nearest = nearest_marked(0 * placed, placed, np.arange(len(placed)))
    state[~placed, HEADING:-RATES] = state[nearest[~placed], HEADING:-RATES]
    climbs = model.free(1)[POSITION]
    state[~placed, POSITION] = np.where(climbs, position, state[nearest, POSITION])[~placed]
    state[:, VELOCITY] *= climbs
    if model.clock == "drift":
        bias = slice(BIAS, BIAS + 1)
        walk = RandomWalk(interval, state[:, bias], _information(own[span, bias, bias], seen[span]))
        density = np.c_[density, np.full(len(interval), walk.fit(np.ones(1), walk.grid))]
        value, rate, _ = walk.smooth(density[:, -1:])
        state[~placed, BIAS], state[:, DRIFT] = value[~placed, 0], rate[:, 0]
    # Too few landmarks to place a snapshot still tell something of it.
    estimate.kind[~growth.placed[paths.snapshot]] = NONE
    rows, source = inherit(paths, estimate, growth.placed)
    estimate.kind[rows], estimate.landmark[rows] = estimate.kind[source], estimate.landmark[source]
    active = np.zeros(len(time), bool)
    active[span] = True
    doppler = bool(paths.known[:, RATE].any())
    motion = Motion(first=span.start, interval=interval, density=density, doppler=doppler)
    graph = Graph(paths, model, estimate, active, motion=motion, prior=growth.prior)
    graph.optimize(iterations, growth.others, everything=bool(model.prior_std.any()))
    estimate.kind[rows] = NONE
    return graph


def jumps(time: FloatArray, position: FloatArray, covariance: FloatArray) -> FloatArray:
    """The pairs (jump, 2, 3) of consecutive positions that no continuous motion joins."""
    known = np.isfinite(position[:, 0] + time)
    if known.sum() < 3:
        return np.zeros((0, 2, 3))
    pairs = np.stack([position[known][:-1], position[known][1:]], axis=1)
    step, timed = np.linalg.norm(pairs[:, 1] - pairs[:, 0], axis=1), np.isfinite(time)
    interval = np.diff(np.r_[0, np.cumsum(intervals(time[timed]))][known[timed]])
    variance = np.nan_to_num(np.einsum("sii->s", covariance[known]))
    nearby = np.lib.stride_tricks.sliding_window_view(np.pad(step / interval, 2, "reflect"), 5)
    speed = np.maximum(np.quantile(step / interval, 0.75), np.median(nearby, axis=1))
    leeway = speed * np.median(interval) + np.sqrt(variance[1:] + variance[:-1])
    return pairs[step > FASTER * speed * interval + JUMP * leeway]


def smooth_fixes(time: FloatArray, position: FloatArray, covariance: FloatArray) -> Smoothed:
    """Join finished fixes by the motion model alone; without covariances, none result."""
    result, fixed = unsmoothed(position, covariance), np.isfinite(position.sum(1))
    span = _span(time, fixed)
    if span is None:
        return result
    stated = np.isfinite(covariance.sum((1, 2)))
    bend = np.diff(position[fixed], 2, axis=0)
    # A second difference has six times the variance, and 0.455 is the median of chi-square.
    scatter = np.median(bend**2, axis=0) / (6 * 0.455) if len(bend) else np.zeros(3)
    information = _information(
        np.where(stated[:, None, None], covariance, np.diag(scatter))[span], fixed[span]
    )
    walk = RandomWalk(intervals(time[span]), position[span], information)
    motion = Motion(first=0, interval=walk.interval, density=drive_density(walk), doppler=False)
    result.position[span], result.velocity[span], _ = walk.smooth(motion.density)
    if stated.any():
        count = len(information)
        index = np.full((count, BIAS + 1 + RATES), -1)
        index[:, POSITION], index[:, VELOCITY] = (
            np.arange(6 * count).reshape(count, 2, 3).swapaxes(0, 1)
        )
        slope, columns, _ = motion.linearize(np.zeros(index.shape), index)
        strength, axes = np.linalg.eigh(information)
        factors = FrontalCholesky([columns, index[:, POSITION]], index[:, 0], 6 * count, 0)
        factors.factorize([slope, abs(strength[..., None]) ** 0.5 * axes.mT], np.zeros(6 * count))
        result.covariance[span], result.velocity_covariance[span] = factors.marginals(
            index[:, POSITION], index[:, VELOCITY]
        )
    return result


def unsmoothed(position: FloatArray, covariance: FloatArray) -> Smoothed:
    """The fixes as they are, with no velocity: all that unrelated positions allow."""
    return Smoothed(
        position=position.copy(),
        covariance=covariance.copy(),
        velocity=np.full(position.shape, np.nan),
        velocity_covariance=np.full(covariance.shape, np.nan),
    )


def bridge(matrices: FloatArray, seen: BoolArray) -> FloatArray:
    """Matrices (snapshot, 3, 3), interpolated where they were not `seen`."""
    if not seen.any():
        return np.zeros(matrices.shape)
    index = np.arange(len(seen))
    columns = [np.interp(index, index[seen], entry) for entry in matrices[seen].reshape(-1, 9).T]
    return np.stack(columns, axis=1).reshape(-1, 3, 3)


def _span(time: FloatArray, placed: BoolArray) -> slice | None:
    at = np.flatnonzero(placed & np.isfinite(time))
    return slice(int(at[0]), int(at[-1]) + 1) if len(at) and time[at[-1]] > time[at[0]] else None


def _information(covariance: FloatArray, seen: BoolArray) -> FloatArray:
    """The inverses where `seen`; a coordinate that is held counts as well known as the others."""
    information, own = np.zeros(covariance.shape), covariance[seen].copy()
    variance = np.einsum("sii->si", own)
    variance += EXACT**2 + (variance < 1e-6 * variance.max(1, keepdims=True)) * 1e-6 * variance.max(
        1, keepdims=True
    )
    white = whitener(own, np.ones(variance.shape, bool))
    information[seen] = white.mT @ white
    return information
