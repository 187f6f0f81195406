"""Place snapshots next to those already placed, by the landmarks that their tracks have there."""

import numpy as np

from ...dtypes import BoolArray, IntArray
from ..association.joint_hypotheses import HEADING_STARTS
from ..association.priors import ANGLE_TOLERANCE, LENGTH_TOLERANCE
from ..association.trials import OBSERVABLE
from ..measurement_model import (
    GATES,
    floored,
    linearize,
    robust_weight,
    used_measurements,
)
from ..model import BIAS, HEADING, POSITION, Model
from ..observations import LENGTH, Observations
from ..ragged import best_in_group, expand, first_rows, group_sum, nearest_marked
from ..rotations import dot
from .graph import LONGEST_STEP, Estimate
from .landmarks import is_mapped

HORIZON = 24  # snapshots from a placed one: a landmark is not trusted further before it is refitted
# rad: the tolerance of each iteration (graduated non-convexity)
ANNEALING = 0.3 * 0.3 ** np.arange(7)


def inherit(
    paths: Observations, estimate: Estimate, placed: BoolArray
) -> tuple[IntArray, IntArray]:
    """Paths of snapshots that are not placed, and the nearest mapped path of each one's track."""
    mapped, order = is_mapped(estimate), paths.by_track
    snapshot = paths.snapshot[order]
    nearest = nearest_marked(paths.track[order], mapped[order] & placed[snapshot], snapshot)
    heirs = ~placed[snapshot] & (nearest >= 0) & (abs(snapshot[nearest] - snapshot) <= HORIZON)
    again = np.argsort(order[heirs])
    return order[heirs][again], order[nearest[heirs]][again]


def resect(
    paths: Observations, model: Model, estimate: Estimate, placed: BoolArray, allowed: BoolArray
) -> IntArray:
    """Enter the states and paths of the snapshots on which the map agrees, and return those."""
    rows, source = inherit(paths, estimate, placed)
    rows, source = rows[allowed[paths.snapshot[rows]]], source[allowed[paths.snapshot[rows]]]
    if not len(rows):
        return rows
    start = np.r_[first_rows(paths.snapshot[rows]), len(rows)]
    snapshots, count = paths.snapshot[rows[start[:-1]]], len(placed)
    neighbour = nearest_marked(np.zeros(count, int), placed, np.arange(count))[snapshots]
    turns = HEADING_STARTS if model.heading_free else 1
    which = np.repeat(np.arange(len(snapshots)), turns)
    state, free = estimate.state[neighbour[which]], model.free(paths.slots)
    state[:, HEADING] += 2 * np.pi * (np.arange(len(which)) % turns) / turns
    owner, place = expand(start, which)
    rows, source = rows[place], source[place]
    own, kind, landmark = paths.take(rows), estimate.kind[source], estimate.landmark[source]
    used, size = used_measurements(own, kind), len(free)
    noise = np.einsum("pii->pi", floored(own, model.noise.angle_floor))
    span = np.maximum(np.linalg.norm(state[owner, POSITION] - own.origin, axis=1), 1)
    unit = np.repeat(span[np.searchsorted(owner, np.arange(len(which)))][:, None], size, axis=1)
    unit[:, HEADING] = 1
    unit *= free
    for turn, tolerance in enumerate([*ANNEALING, 0, 0]):
        local = linearize(own, kind, state[owner], estimate.point[landmark])
        if model.clock_free and not turn:  # the clock may have jumped by any amount
            lead = best_in_group(owner * size + own.slot, -own.blur.max(1))
            state[owner[lead], BIAS + own.slot[lead]] += (
                local.residual[lead, LENGTH] * used[lead, LENGTH]
            )
            continue
        by_point = local.by_point
        variance = noise + dot(by_point @ estimate.point_covariance[landmark], by_point)
        variance[:, :4] += tolerance**2 + ANGLE_TOLERANCE**2
        variance[:, LENGTH] += (tolerance * span) ** 2 + LENGTH_TOLERANCE**2
        both = np.concatenate(
            [local.by_state(own.slot, size) * unit[owner, None], local.residual[..., None]], 2
        )
        both *= (used / np.sqrt(variance))[..., None]
        misfit, freedom = (both[..., -1] ** 2).sum(1), used.sum(1)
        normal = group_sum(
            owner, both.mT @ both * robust_weight(2 * misfit, freedom)[:, None, None] ** 2
        )
        covariance = np.linalg.inv(normal[:, :-1, :-1] + np.eye(size))
        step = (covariance @ normal[:, :-1, -1:])[..., 0]
        step /= np.maximum(abs(step[:, :BIAS]).max(1, keepdims=True) / (2 * LONGEST_STEP), 1)
        state[:, :size] += step * unit
    fits = misfit < GATES[freedom]
    support, offered = np.bincount(owner, fits * freedom), np.bincount(owner, freedom)
    unknown = free[:BIAS].sum() + model.clock_free * np.bincount(
        owner,
        fits * best_in_group(owner * size + own.slot, 1.0 * fits) * (model.clock == "unknown"),
    ).clip(1)
    sharp = dot(np.einsum("hii->hi", covariance)[:, POSITION], free[POSITION] * 1.0) < OBSERVABLE**2
    agreed = sharp & ((support > unknown) & (3 * support >= offered) | (support == offered))
    # Unrelated snapshots may share a track by chance, so there it takes two.
    agreed &= model.drive | (np.bincount(owner, fits) > 1)
    agreed &= best_in_group(which, support - np.bincount(owner, fits * misfit) / GATES[-1] / 10)
    estimate.state[snapshots[which[agreed]]] = state[agreed]
    taken = fits & agreed[owner]
    estimate.kind[rows[taken]], estimate.landmark[rows[taken]] = kind[taken], landmark[taken]
    return snapshots[which[agreed]]
