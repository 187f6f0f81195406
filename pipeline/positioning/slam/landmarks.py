"""The map: which fixed point, if any, explains the paths of each track.

Each kind of landmark is fitted to the track, and the one that explains most of it is kept. What it
leaves is tried again, since a tracker may pass from one path to another.
"""

import numpy as np

from ...dtypes import BoolArray, FloatArray, IntArray
from ..association.priors import BLURRED
from ..measurement_model import (
    ANCHOR,
    GATES,
    LINE_OF_SIGHT,
    MIRROR,
    SCATTERER,
    floored,
    linearize,
    robust_weight,
    used_measurements,
    whitener,
)
from ..model import BIAS, HEADING, HEIGHT, POSITION, Model
from ..observations import LENGTH, MOBILE_END, STATION_END, Observations
from ..ragged import best_in_group, expand, first_rows, group_sum, ranks
from ..rotations import dot, turn_about_vertical, unit
from .graph import Estimate

FEWEST_SIGHTINGS = 4  # of a landmark: one places it, one tells its side, two test it
LASTING_TRACK = 2 * FEWEST_SIGHTINGS
MOST_LANDMARKS = 8  # of a link at one snapshot, besides single bounces; the sharpest are taken
# A kind that predicts less must explain this many times the sightings to be preferred.
PREFERENCE = {MIRROR: 1.0, SCATTERER: 1.25, ANCHOR: 1.3}
STILL_SHARE = 0.5  # of the long tracks' sightings that fixed landmarks explain in a still scene
CHANGE = 25.0  # chi-square of a step in a landmark: chance gives one in 1000 tracks of 100
MOST_CUTS = 3  # times that a track is halved at such steps
DRIFTING = 2.0  # mean chi-square for each degree of freedom above which a landmark is not still


def mappable(paths: Observations) -> BoolArray:
    """The paths that are worth a landmark even if they are no single bounces."""
    both = paths.known[:, :4].reshape(-1, 2, 2)
    blur = np.where(both[:, 1, 0], paths.blur[:, 1], paths.blur[:, 0])
    usable = paths.known[:, LENGTH] & both[..., 0].any(1) & (blur < BLURRED)
    return usable & (ranks(paths.sounding, np.where(usable, blur, np.inf)) < MOST_LANDMARKS)


def is_mapped(estimate: Estimate) -> BoolArray:
    """The lines of sight, and the paths whose landmark has other sightings."""
    pointed = estimate.kind > LINE_OF_SIGHT
    sightings = np.bincount(estimate.landmark[pointed], minlength=len(pointed))
    return (estimate.kind == LINE_OF_SIGHT) | pointed & (sightings[estimate.landmark] > 1)


def tracked(paths: Observations, estimate: Estimate, placed: BoolArray) -> tuple[int, int]:
    """Sightings of long tracks that a still scene would give landmarks, and those that have one."""
    wanted = (
        mappable(paths)
        & placed[paths.snapshot]
        & (estimate.kind != LINE_OF_SIGHT)
        & paths.known[:, 2]
    )
    track = np.unique(paths.track[wanted], return_inverse=True)[1]
    rows = np.flatnonzero(wanted)[np.bincount(track)[track] >= LASTING_TRACK]
    return len(rows), int(is_mapped(estimate)[rows].sum())


def multiple_bounces(paths: Observations, estimate: Estimate, placed: BoolArray) -> BoolArray:
    """The paths that the map shows to be no single bounces, whatever their own snapshot suggests.

    In a still scene, so is a long track that no single bounce's landmark explains anywhere.
    That is weaker evidence, so it counts only where a line of sight makes the path dispensable.
    """
    wanted, mapped = tracked(paths, estimate, placed)
    single = is_mapped(estimate) & (estimate.kind != ANCHOR)
    seen, confirmed = (
        np.bincount(paths.track, each)[paths.track] for each in (placed[paths.snapshot], single)
    )
    refuted = (seen >= LASTING_TRACK) & (confirmed == 0) & (mapped > STILL_SHARE * wanted)
    sighted = np.isin(paths.snapshot, paths.snapshot[estimate.kind == LINE_OF_SIGHT])
    return (estimate.kind == ANCHOR) | refuted & sighted


def map_tracks(
    paths: Observations, model: Model, estimate: Estimate, rows: IntArray, piece: IntArray
) -> None:
    """Give landmarks to as many of the `rows` as they explain, one for each `piece` of a track.

    The single bounces among them come as scatterers of their own, and stay so if none fits.
    """
    for depth in range(MOST_CUTS, -1, -1):
        piece = np.unique(piece, return_inverse=True)[1]
        order = np.lexsort((rows, piece))
        order = order[np.bincount(piece)[piece[order]] >= FEWEST_SIGHTINGS]
        if not len(order):
            break
        rows, piece = rows[order], piece[order]
        start = np.r_[first_rows(piece), len(rows)]
        side = _fit(paths, model, estimate, rows, start, cut=depth > 0)
        rows, piece = rows[side >= 0], (2 * piece + side)[side >= 0]


def _fit(
    paths: Observations,
    model: Model,
    estimate: Estimate,
    rows: IntArray,
    start: IntArray,
    *,
    cut: bool,
) -> IntArray:
    """Map the pieces that begin at `start`, or `cut` them: each row's side of that, or -1."""
    side = np.full(len(rows), -1)
    track, kind, point = _candidates(paths, model, estimate, rows, start)
    if not len(track):
        return side
    owner, place = expand(start, track)
    row = rows[place]
    own, size = paths.take(row), BIAS + paths.slots
    state, used = estimate.state[own.snapshot], used_measurements(own, kind[owner])
    for turn in range(4):
        local = linearize(own, kind[owner], state, point[owner])
        if not turn:
            by_state = local.by_state(own.slot, size)
            covariance = floored(own, model.noise.angle_floor)
            covariance += by_state @ estimate.covariance[own.snapshot, :size, :size] @ by_state.mT
            white = whitener(covariance, used)
        both = white @ np.concatenate([local.by_point, local.residual[..., None]], 2)
        both[..., HEIGHT] *= not model.planar
        misfit, freedom = (both[..., 3] ** 2).sum(1), used.sum(1)
        normal = group_sum(
            owner, both.mT @ both * robust_weight(misfit, freedom)[:, None, None] ** 2
        )
        damping = 1e-9 * np.einsum("cii->c", normal[:, :3, :3]) + 1e-9
        spread = np.linalg.inv(normal[:, :3, :3] + damping[:, None, None] * np.eye(3))
        point = point + (spread @ normal[:, :3, 3:])[..., 0]
    fits = misfit < GATES[freedom]
    if own.known[:, MOBILE_END].any():  # a multiple bounce must not pass for a single one
        fits &= (
            (kind[owner] == ANCHOR)
            | (estimate.kind[row] == SCATTERER)
            | ~own.known[:, MOBILE_END].any(1)
        )
    count, total, room = (np.bincount(owner, each * fits) for each in (1, misfit, freedom))
    room = np.maximum(room - 3, 1)
    still = (count >= FEWEST_SIGHTINGS) & (total < DRIFTING * room + GATES[1] / 2)
    preference = np.array([PREFERENCE[each] for each in kind.tolist()])
    merit = (count - 0.1 * total / room) / preference * still
    chosen = best_in_group(track, merit) & still
    if cut and (ours := np.flatnonzero(chosen[owner])).size:
        side[place[ours]] = _change_points(owner[ours], both[ours], freedom[ours])
        chosen &= side[start[track]] < 0
    explained = fits & chosen[owner]
    label = np.full(len(track), len(paths))
    np.minimum.at(label, owner[explained], row[explained])
    estimate.kind[row[explained]], estimate.landmark[row[explained]] = (
        kind[owner[explained]],
        label[owner[explained]],
    )
    estimate.point[label[chosen]], estimate.point_covariance[label[chosen]] = (
        point[chosen],
        spread[chosen],
    )
    side[place[chosen[owner] & ~fits]] = 0
    return side


def _change_points(owner: IntArray, both: FloatArray, freedom: IntArray) -> IntArray:
    """Whether each sighting lies before (0) or after (1) a step of its landmark; -1 if none.

    It is the score test of a second landmark from each sighting on, with clipped residuals.
    `both` holds the whitened Jacobians by the landmark and the residuals, (sighting, 6, 4).
    """
    misfit = (both[..., 3] ** 2).sum(1)
    both[..., 3] *= np.sqrt(robust_weight(misfit, freedom))[:, None]
    own = (both.mT @ both)[:, :3]
    first, run = np.unique(owner, return_index=True, return_inverse=True)[1:]
    # In units of the whole piece's information, the running sums lose no digits.
    whole = group_sum(owner, own)
    ridge = 1e-9 * np.einsum("cii->c", whole[..., :3]) + 1e-9
    white = whitener(
        whole[..., :3] + ridge[:, None, None] * np.eye(3), np.ones((len(first), 3), bool)
    )[run]
    own = white @ own
    own[..., :3] = own[..., :3] @ white.mT
    before = np.cumsum(own, axis=0) - own
    before -= before[first][run]
    share, total = before[..., :3], group_sum(owner, own)[run, :, 3:]
    pull = before[..., 3:] - share @ total
    score = (pull * np.linalg.solve(share - share @ share + 1e-6 * np.eye(3), pull)).sum((1, 2))
    step = np.flatnonzero(best_in_group(owner, score))[run]
    # A landmark that moves leaves smooth residuals, which a parabola in time explains better.
    time = (np.arange(len(owner)) - first[run]) / np.bincount(run)[run] - 0.5
    moments = group_sum(owner, own[:, None] * np.vander(time, 5, True)[..., None, None])
    normal = moments[:, np.add.outer(range(3), range(3)), :, :3].swapaxes(2, 3).reshape(-1, 9, 9)
    pull = moments[:, :3, :, 3].reshape(-1, 9, 1)
    smooth = (pull * np.linalg.solve(normal + 1e-6 * np.eye(9), pull)).sum((1, 2))
    least = np.maximum(smooth[run] - (total**2).sum((1, 2)), CHANGE)
    return np.where(score[step] > least, np.arange(len(owner)) >= step, -1)


def _candidates(
    paths: Observations, model: Model, estimate: Estimate, rows: IntArray, start: IntArray
) -> tuple[IntArray, IntArray, FloatArray]:
    """Tracks, kinds and points to try, from one sighting in the middle of each track."""
    track = np.repeat(np.arange(len(start) - 1), np.diff(start))
    single = estimate.kind[rows] == SCATTERER
    mostly = np.bincount(track, single) >= np.maximum(np.diff(start) / 3, FEWEST_SIGHTINGS)
    central = -abs(np.arange(len(rows)) - (start[:-1] + start[1:])[track] / 2)
    row = rows[best_in_group(track, central + len(rows) * (single & mostly[track]))]
    own = paths.take(row)
    state = estimate.state[own.snapshot]
    mobile, length = (
        state[:, POSITION],
        own.value[:, LENGTH] - state[np.arange(len(row)), BIAS + own.slot],
    )
    sides = own.sides()[..., 0, :]
    sides[:, 1] = sides[:, 1] @ turn_about_vertical(-state[:, HEADING])
    sides[..., HEIGHT] *= not model.planar
    reach = length[:, None, None, None] * unit(sides)
    # Seen from the station, the mobile's image lies across the plane that reflects the path.
    seen = own.origin[:, None] + reach[:, 0]
    normal = unit(seen - mobile[:, None])
    depth = dot((seen + mobile[:, None]) / 2 - own.origin[:, None], normal)
    bounce = estimate.point[row]
    anchor = mobile + length[:, None] * unit(bounce - mobile)
    points = [
        anchor[:, None],
        bounce[:, None],
        mobile[:, None] + reach[:, 1],
        own.origin[:, None] + 2 * depth[..., None] * normal,
    ]
    kinds = np.array([MIRROR, SCATTERER, ANCHOR, ANCHOR, MIRROR, MIRROR])
    station, mobile_sees = (
        own.known[:, end].all(1) | own.known[:, end.start] & model.planar
        for end in (STATION_END, MOBILE_END)
    )
    folded, blind = own.folded, station & ~own.known[:, MOBILE_END].any(1)
    tried = np.c_[
        mostly, mostly, mobile_sees, mobile_sees & folded[:, 1], blind, blind & folded[:, 0]
    ]
    index, column = np.nonzero(tried & (length > 0)[:, None])
    return index, kinds[column], np.concatenate(points, axis=1)[index, column]
