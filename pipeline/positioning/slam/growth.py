"""Carry a drive from its placed snapshots into the others, by the landmarks of their tracks.

This is a fixed-lag smoother. A few snapshots at a time inherit their tracks' explanations and are
solved for, and then the tracks that they see are explained anew.
"""

from dataclasses import replace

import numpy as np

from ...dtypes import BoolArray, IntArray
from ..association.trials import OBSERVABLE
from ..landmarks import CLUTTER, Estimate
from ..measurement_model import BY_STATE, RESIDUAL
from ..model import BIAS, DRIFT, HEADING, POSITION, VELOCITY, Model
from ..observations import LENGTH, MEASUREMENTS, Observations
from ..ragged import nearest_marked, ranks
from .graph import Graph
from .mapping import Mapper
from .motion import Motion
from .seeds import JUMP

STRIDE = 8  # snapshots of a step; as many before them are solved again
HORIZON = 40  # snapshots over which a track hands on its explanation, and the past holds the map
# The stride, the change of velocity between snapshots over the speed, and the share of the tracks
# that must agree: along a smooth stretch, where that fails round a corner, and last where most
# tracks pass to other facades at once.
GAITS = ((2 * STRIDE, 0.25, 0.7), (2, 1.0, 0.5), (2, 0.25, 0.1))
HEADINGS = 16  # that are tried where the heading is unknown


def grow(paths: Observations, model: Model, estimate: Estimate, motion: Motion) -> None:
    """Place all snapshots that can be reached, forwards and then backwards."""
    placed, count = estimate.placed, len(motion.interval) + 1
    if placed[:count].all() or not placed[:count].any():
        return
    speed = np.median(np.linalg.norm(estimate.state[placed, VELOCITY], axis=1))
    mapper, index = Mapper(paths, model, estimate), np.arange(len(placed))
    for way in (1, -1):
        failures = len(GAITS) * ((index + way < 0) | (index + way >= count))
        while (edges := placed & ~np.roll(placed, -way) & (failures < len(GAITS))).any():
            stride, swerve, quorum = GAITS[gait := failures[edges].min()]
            edges &= failures == gait
            failures += edges
            density = motion.density.copy()
            density[:, :2] = max(np.median(density[:, :2]), (swerve * speed) ** 2 / motion.step)
            loose = replace(motion, density=density, doppler=False, robust=False)
            edge = nearest_marked(np.cumsum(edges[::way])[::way], edges, index)
            run = np.cumsum(placed[::way])[::way]
            fresh = (edge >= 0) & ~placed & (run == run[edge]) & (abs(index - edge) <= stride)
            _step(paths, mapper, loose, fresh & (index < count), edge, quorum)


def _step(
    paths: Observations,
    mapper: Mapper,
    motion: Motion,
    fresh: BoolArray,
    edge: IntArray,
    quorum: float,
) -> None:
    """Try the `fresh` snapshots, each from its `edge`; a `quorum` of their tracks must fit."""
    model, estimate, index = mapper.model, mapper.estimate, np.arange(len(fresh))
    state, placed, time = estimate.state, estimate.placed, np.r_[0, np.cumsum(motion.interval)]
    at, source = index[fresh], edge[fresh]
    state[at], lapse = state[source], (time[at] - time[source])[:, None]
    state[at, POSITION] += lapse * state[source, VELOCITY]
    state[at, BIAS] += lapse[:, 0] * state[source, DRIFT] * (model.clock == "drift")
    if not len(rows := _inherit(paths, estimate, fresh)):
        return
    forecast = state[at, POSITION]
    _align(paths, mapper, fresh, rows)
    distance = abs(index - nearest_marked(0 * index, fresh, index))
    lag, before = placed & (distance <= STRIDE), estimate.covariance.copy()
    held = placed & ~lag & (distance <= HORIZON)
    held[lag & (distance > 1) & ~(np.roll(placed, 1) & np.roll(placed, -1))] = True
    graph = Graph(paths, model, estimate, fresh | lag & ~held, motion=motion, held=held)
    graph.optimize()
    estimate.jitter[at] = estimate.covariance[at]
    estimate.covariance[at] += before[source]
    estimate.covariance[lag] = before[lag]
    # Up to the last snapshot that most of its tracks agree on.
    tight, estimate.jitter[at] = estimate.jitter[at], 0
    fits = mapper.misfit(rows) < 1
    estimate.jitter[at] = tight
    support, offered = (
        np.bincount(paths.snapshot[rows], each, len(fresh)) for each in (fits, None)
    )
    agreed = (support >= quorum * np.maximum(offered, 1)) & fresh
    # A lone track that asks for a swerve has more likely passed to another path.
    off, way = (
        np.linalg.norm(state[at, POSITION] - p, axis=1) for p in (forecast, state[source, POSITION])
    )
    agreed[at] &= (support[at] > 1) | (off < GAITS[0][1] * way + estimate.position_std[source])
    std = np.hypot(estimate.position_std[source], estimate.position_std[at])
    agreed[at] &= off < 2 * way + JUMP * std  # which even a turn about stays within
    if not model.still:  # then only a line of sight can be followed
        agreed &= np.isin(index, paths.snapshot[rows[fits & (estimate.bounces[rows] == 0)]])
    agreed &= estimate.position_std < OBSERVABLE * graph.range
    reach = np.zeros(len(fresh), int)
    np.maximum.at(reach, edge[agreed], abs(index - edge)[agreed])
    fresh = fresh & (abs(index - edge) <= reach[edge])
    placed |= fresh
    estimate.forget(rows[~placed[paths.snapshot[rows]]])
    touched = np.isin(estimate.piece, estimate.piece[fresh[paths.snapshot]])
    touched &= placed[paths.snapshot] & (distance <= HORIZON)[paths.snapshot]
    # A piece that its landmark has long explained keeps it.
    kept = touched & (estimate.kind != CLUTTER)
    kept[rows[~fits]] = False
    size, good = (np.bincount(estimate.piece, each)[estimate.piece] for each in (touched, kept))
    mapper.explain(np.flatnonzero(touched & ~((good == size) & (size > 3 * STRIDE))))


def _inherit(paths: Observations, estimate: Estimate, fresh: BoolArray) -> IntArray:
    """Give the `fresh` snapshots' paths their tracks' nearest explanations; return those paths."""
    order = paths.by_track
    snapshot, track = paths.snapshot[order], paths.track[order]
    size = np.bincount(estimate.piece)[estimate.piece[order]]
    explained = (estimate.kind[order] != CLUTTER) & estimate.placed[snapshot] & (size > 1)
    nearest = nearest_marked(track, explained, snapshot)
    heirs = fresh[snapshot] & (nearest >= 0) & (abs(snapshot[nearest] - snapshot) <= HORIZON)
    rows, source = order[heirs], order[nearest[heirs]]
    # The rest of a track is one piece with what it had left unexplained.
    orphans = np.isin(track, track[fresh[snapshot] & ~heirs]) & ~explained
    estimate.piece[order[orphans]] = estimate.piece.max() + 1 + track[orphans]
    for values in (estimate.kind, estimate.parts, estimate.piece, estimate.lead, estimate.glint):
        values[rows] = values[source]
    return np.sort(rows)


def _align(paths: Observations, mapper: Mapper, fresh: BoolArray, rows: IntArray) -> None:
    """Start the clocks and headings that are new at each snapshot where most paths have them."""
    model, estimate, at = mapper.model, mapper.estimate, paths.snapshot[rows]
    if model.clock != "unknown" and not model.heading_free:
        return
    graph = Graph(paths, model, estimate, fresh)
    graph.covariance *= np.eye(MEASUREMENTS)
    if model.clock == "unknown":
        found = graph.linearized()[:, LENGTH]
        gap, own = found[:, RESIDUAL] / (found[:, BY_STATE + BIAS] + 1e-300), paths.sounding[rows]
        median = ranks(own, gap) == np.bincount(own)[own] // 2
        estimate.state[at[median], BIAS + paths.link[rows[median]]] += gap[median]
    if model.heading_free:
        turns, costs = 2 * np.pi * np.arange(HEADINGS) / HEADINGS, []
        for _ in turns:
            square = (graph.residuals()[:, :LENGTH] ** 2).sum(1)
            costs.append(np.bincount(at, np.log1p(square), len(fresh))[fresh])
            estimate.state[fresh, HEADING] += turns[1]
        estimate.state[fresh, HEADING] += turns[np.argmin(costs, axis=0)] - 2 * np.pi
