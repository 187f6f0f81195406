"""The prior odds of each hypothesis about a path, before any position is tried.

A path is the line of sight, a single bounce, a multiple bounce off vertical walls, or anything
else, and it passes in front of each planar array or behind it. Order of arrival, power, shape and
the history of its track weigh these.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from ...dtypes import SPEED_OF_LIGHT, BoolArray, FloatArray, IntArray
from ...geometry import wrap
from ...paths.table import PathTable
from ..model import Model, by_station
from ..observations import LENGTH, Observations, path_levels
from ..ragged import first_rows
from ..rotations import UP, cross, dot, unit

DIRECT, SINGLE, WALLS = range(3)  # the kinds of hypothesis
TAIL = 6.0  # degrees of freedom of the errors while paths are read: neighbours bias a path
# No wall is quite flat or upright. Only the reading allows for that; the fits do not.
ANGLE_TOLERANCE, LENGTH_TOLERANCE = 1e-3, 0.02  # rad, m
BLURRED = 0.25  # rad: a direction vaguer than this is too far from linear to be read

# Log odds. They are round figures for streets and rooms; geometry usually outweighs them.
DIRECT_ODDS = 4.0  # of a first path at the free-space level
DIRECT_PER_DB = 0.7  # lost as it is weaker than that level's own spread allows
DIRECT_BEHIND_ODDS = -1.5  # of one from behind the station, which may be of any strength
SINGLE_ODDS = 2.0  # of the first and strongest path
SINGLE_PER_RANK, SINGLE_PER_DB = 0.4, 0.17  # lost for each earlier path, and each dB of loss
LEAST_SINGLE_ODDS = -2.5  # of a late and weak one
LYING = 0.95  # the upward part of a flat array's normal, from which it counts as level
BEHIND_ODDS = (-2.3, -1.2)  # a station faces its sector; a mobile turns
REFLECTION_LOSS = (
    3.0  # dB: a path nearer than this to the free-space level may be the line of sight
)
FADING = 1.0  # dB within which two levels count as the same
GHOST = 0.02  # probability that a credible path comes before the line of sight could
CREDIBLE_LOSS = 15.0  # dB under the best path: a weaker early one may be a ghost
# Vertical walls leave a path's slope alone ("level"), the ground reverses it, and parallel walls
# leave its azimuths opposite ("straight"). The shares of single bounces and of other paths that
# are level, level and straight, reversed, reversed and straight, and none of these:
SINGLE_SHAPES = np.array([0.6, 0.0, 0.0, 0.2, 0.2])
OTHER_SHAPES = np.array([0.35, 0.1, 0.25, 0.05, 0.25])
SLOPE_SPREAD, AZIMUTH_SPREAD = 0.3, 1.5  # rad: how far paths of other shapes are from these
TWIN = 10.0  # a wall and then the ground miss the mobile narrowly, so their fit proves less
STEADY_SHARES = (0.9, 0.15)  # of single bounces and of others: those whose mirror plane stays
TRACK_LAG = 12  # sightings over which that is tested
UNLIKELY = 1e-4  # odds under which a hypothesis is not kept


@dataclass(frozen=True, eq=False, kw_only=True)
class PathHypotheses:
    """A row for each way to read a path, in the order of the paths.

    Attributes:
        paths: All of them.
        path: Which is read, (hypothesis,).
        kind: `DIRECT`, `SINGLE` or `WALLS`, (hypothesis,).
        behind: Whether it passes behind the station, (hypothesis,).
        odds: Against none of these, (hypothesis,).
        direction: Zeros at an end that is blind, (hypothesis, end, 3).
        spread: Its two independent errors, one deviation long, (hypothesis, end, 2, 3).
        lever: 1 if a line of sight is laid along the station's direction, 0 if the mobile's.
        length_variance: m^2, (path,).
        shift_variance: Of its station's position, as far as that matters, m^2, (path,).
        reach: Length of the first credible path of its link and snapshot, and a margin, (path,).
        two_ended: Whether both ends test that it is straight, (path,).
        mimics: Whether its shape is that of a line of sight, as far as that can be seen, (path,).
        evidence: Log likelihood of its shape if it is none of these, (path,).
    """

    paths: Observations
    path: IntArray
    kind: IntArray
    behind: BoolArray
    odds: FloatArray
    direction: FloatArray
    spread: FloatArray
    lever: FloatArray
    length_variance: FloatArray
    shift_variance: FloatArray
    reach: FloatArray
    two_ended: BoolArray
    mimics: BoolArray
    evidence: FloatArray


def path_hypotheses(paths: Observations, model: Model) -> PathHypotheses:
    """Weigh every way to read each path."""
    direction, spread = _both_sides(paths, model)
    blur = np.sqrt((spread[:, :, 0] ** 2).sum(3).max(2))
    seeing = (blur > 0) & (blur < BLURRED) | (blur > 0) & ~paths.known[:, 1:4:2]
    direction *= seeing[..., None, None]
    timed, whole = paths.known[:, LENGTH], seeing.all(1)
    complete = paths.known[:, :4].all(1) | model.planar
    length_variance = paths.covariance[:, LENGTH, LENGTH] + LENGTH_TOLERANCE**2
    reach, front, behind, single = _standing(paths, model, np.sqrt(length_variance))
    # A strong path that arrives before it left contradicts the clock, and all that rests on that.
    early = timed & (paths.value[:, LENGTH] < 0) & (not model.clock_free)
    early &= paths.level > sounding_maximum(paths, paths.level) - REFLECTION_LOSS
    front *= np.where(sounding_maximum(paths, early) > 0, GHOST, 1)
    front = np.where((seeing == (blur > 0)).all(1), front, np.minimum(front, behind))
    # A ring on a table has no front, so only a known height tells on which side the mobile is.
    lying = paths.mirror[..., 2] > LYING
    rise = np.nan if model.height is None else model.height - paths.origin[:, 2]
    front, behind = (
        np.where(lying[:, 0] & (rise < 0), behind, front),
        np.where(lying[:, 0] & ~np.greater(rise, 0), front, behind),
    )
    bounces = whole & complete & timed & (blur.max(1) < BLURRED)

    # Axes: (path, behind the station, behind the mobile).
    folded = paths.folded & seeing
    sides = np.stack([np.ones(folded.shape), folded * np.exp(BEHIND_ODDS * ~lying)], axis=2)
    sides /= sides.sum(2, keepdims=True)
    either = sides[:, 0, :, None] * sides[:, 1, None]
    level, reverse, straight = _shapes(direction, spread, whole, model)
    shapes = np.stack([level, level * straight, reverse, reverse * straight, 1 + 0 * level], -1)
    steady = _steadiness(paths, direction, spread, bounces & (not model.heading_free))
    as_single, as_other = (either * (share * steady + 1 - share) for share in STEADY_SHARES)
    as_single *= (single * bounces)[:, None, None]
    as_other *= (1 - single * bounces)[:, None, None]
    # With nothing but the mobile's direction, its side is as hard to tell as the station's.
    sight = np.stack([front, behind * folded[:, 0]], axis=1)[..., None] * sides[:, 1, None]
    alone = ~seeing[:, 0]
    sight[alone, 0] = np.stack([front, behind * folded[:, 1]], axis=1)[alone]
    sight *= (seeing[:, 0] | seeing[:, 1] & (not model.heading_free))[:, None, None]
    walled = (
        as_other
        * (shapes[..., :2] @ OTHER_SHAPES[:2])
        * (bounces & (not model.planar))[:, None, None]
    )
    rest = (as_other * (shapes @ OTHER_SHAPES) - walled).sum((1, 2))
    # The height that walls tell hardly depends on the sides, so the likeliest stands for all.
    walled = walled.reshape(-1, 4)
    walled = np.eye(4)[walled.argmax(1)] * walled.sum(1, keepdims=True)
    shapes[..., -1] /= 1 + TWIN * np.maximum(reverse - 1, 0)
    weights = [sight * level * straight, as_single * (shapes @ SINGLE_SHAPES), walled]
    weight = np.stack([each.reshape(-1, 2, 2) for each in weights], axis=1)
    odds = weight / rest[:, None, None, None]
    # One antenna sees no direction, but upright walls keep its height, and a floor its place.
    told = paths.known[:, :2].all(1) & ~paths.known[:, 2:4].any(1) & timed & seeing[:, 0]
    for reading, share in ((SINGLE, SINGLE_SHAPES[3]), (WALLS, 1.0)):
        odds[told, reading, :, 0] = (share * (1 + single))[told, None] * sides[told, 0]
    best = odds.max((1, 2, 3), initial=0)
    path, kind, out, back = np.nonzero(odds > UNLIKELY * np.clip(best, 1, 100)[:, None, None, None])
    side, ends = np.stack([out, back], axis=1), np.arange(2)
    laid = seeing[:, 0] & (model.heading_free | ~seeing[:, 1] | (blur[:, 0] <= blur[:, 1]))
    matters = model.used.sum() > 1 or model.height is not None
    return PathHypotheses(
        paths=paths,
        path=path,
        kind=kind,
        behind=np.where(alone[path], back, out) > 0,
        odds=odds[path, kind, out, back],
        direction=direction[path[:, None], ends, side],
        spread=spread[path[:, None], ends, side],
        lever=laid[path].astype(float),
        length_variance=length_variance,
        shift_variance=matters * by_station(model.prior_std)[paths.link, 0] ** 2,
        reach=reach,
        two_ended=paths.known[:, 0] & paths.known[:, 2] & (not model.heading_free),
        mimics=(level * straight).max((1, 2), initial=0) >= 1,
        evidence=np.log(rest / (1 + sight.sum((1, 2))) * GHOST**early),
    )


def path_priors(paths: Observations, model: Model) -> tuple[FloatArray, FloatArray]:
    """The probabilities of a line of sight, and else of a single bounce, by order and power."""
    std = np.hypot(paths.covariance[:, LENGTH, LENGTH] ** 0.5, LENGTH_TOLERANCE)
    _, front, _, single = _standing(paths, model, std)
    return np.maximum(front / (1 + front), UNLIKELY), np.maximum(single, UNLIKELY)


def free_space_level(table: PathTable) -> tuple[float, float]:
    """A link's best level (dB at 1 m), and how far under it a line of sight may lie."""
    level, firm = path_levels(table)
    length, best = table.column("delay") * SPEED_OF_LIGHT, np.full(len(table.count), -np.inf)
    rows = firm & (length > 0)
    np.maximum.at(best, table.snapshot[rows], level[rows] + 20 * np.log10(length[rows]))
    return usual_level(best[np.isfinite(best)])


def usual_level(levels: FloatArray) -> tuple[float, float]:
    """The same of any levels. The spread of the best tells what patterns and gain control do."""
    if not len(levels):
        return np.nan, REFLECTION_LOSS
    lower, upper = np.quantile(levels, [0.75, 0.9])
    return upper, min(REFLECTION_LOSS + 2 * (upper - lower), CREDIBLE_LOSS)


def sounding_maximum(paths: Observations, values: FloatArray) -> FloatArray:
    """The largest of the values of each link and snapshot, for each of its paths."""
    starts = first_rows(paths.sounding)
    return np.fmax.reduceat(values, starts)[paths.sounding] if len(starts) else values


def _standing(
    paths: Observations, model: Model, length_std: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
    """What order and power say: the reach, the odds of a line of sight in front of the station and
    behind it, and the probability of a single bounce, each (path,)."""
    length, timed = paths.value[:, LENGTH], paths.known[:, LENGTH]
    real, level = np.ones(len(paths), bool), paths.level
    if not model.clock_free:
        real = ~timed | (length > 0)
        level = level + 20 * np.log10(np.where(real & timed, length, 1))
    loss = np.fmax(sounding_maximum(paths, np.where(paths.firm & real, level, np.nan)) - level, 0)
    free_space, leeway = model.free_space[paths.link].T
    free_space = np.where(timed & (model.clock == "known"), free_space, np.nan)
    below = np.fmax(loss, free_space - level)
    deficit = np.fmax(below - leeway, 0)
    credible = real & timed & (loss < CREDIBLE_LOSS)
    reach = -sounding_maximum(paths, np.where(credible, -(length + 4 * length_std), np.nan))
    first = real & ~(length - 4 * length_std > reach)
    # A reflector gives echoes about as short as any path off it. So a path under half as long as
    # the link's shortest echo is no reflection, however weak the antennas' patterns make it.
    echo = np.full(len(model.used), np.nan)
    np.fmin.at(echo, paths.link, np.where(credible & ~first, length, np.nan))
    deficit *= model.clock_free | ~(2 * length < echo[paths.link])
    # A line of sight is first for as long as it lasts, unless its full strength says otherwise.
    track = np.unique(paths.track, return_inverse=True)[1]
    overtaken = (np.bincount(track, ~first) >= 3)[track] & ~(free_space - level < FADING)
    front = first * np.exp(DIRECT_ODDS * ~overtaken - DIRECT_PER_DB * deficit)
    front = np.maximum(front, first * paths.shadowed)
    rank = np.empty(len(paths))
    order = np.lexsort((length, paths.sounding))
    rank[order] = np.arange(len(paths)) - np.searchsorted(paths.sounding, paths.sounding[order])
    single = np.maximum(
        SINGLE_ODDS - SINGLE_PER_RANK * rank - SINGLE_PER_DB * below, LEAST_SINGLE_ODDS
    )
    behind = np.minimum(front, np.exp(DIRECT_BEHIND_ODDS))
    return reach, front, behind, real * expit(single)


def _both_sides(paths: Observations, model: Model) -> tuple[FloatArray, FloatArray]:
    """Directions (path, end, side, 3) and their errors (path, end, side, 2, 3), with tolerance."""
    vectors = paths.sides()
    known = paths.known[:, :4].reshape(-1, 2, 2)
    if (line := known[..., 0] & ~known[..., 1]).any():
        rise, rise_std = np.zeros(line.shape), np.full(line.shape, 0 if model.planar else BLURRED)
        if model.height is not None and not (model.planar or model.clock_free):
            timed = paths.known[:, LENGTH]
            slope = (model.height - paths.origin[timed, 2]) / paths.value[timed, LENGTH]
            rise[timed], rise_std[timed] = slope[:, None] * [1, -1], 0
        axis = paths.mirrored(paths.axes[:, :, :1])[..., 0, :]
        vectors[line] = _on_cone(vectors[line], axis[line], rise[line], rise_std[line])
    direction, spread = vectors[..., 0, :], vectors[..., 1:, :]
    size = np.sqrt(dot(spread, spread))
    floor = np.hypot(model.noise.angle_floor[paths.link], ANGLE_TOLERANCE)[:, None, None, None]
    across = unit(spread[..., 0, :])
    spread = np.stack([across, cross(direction, across)], axis=3) * np.hypot(size, floor)[..., None]
    return direction, spread * known[..., 0, None, None, None]


def _on_cone(
    vectors: FloatArray, axis: FloatArray, rise: FloatArray, std: FloatArray
) -> FloatArray:
    """Turn a line array's direction and errors (path, side, 3, 3) about its axis to a world z."""
    direction = vectors[..., 0, :]
    along = dot(direction, axis)[..., None] * axis
    front, upward = direction - along, cross(axis, direction)
    size = np.hypot(front[..., 2], upward[..., 2]) + 1e-12
    middle = np.arctan2(upward[..., 2], front[..., 2])
    half = np.arccos(np.clip((rise[:, None] - along[..., 2]) / size, -1, 1))
    angle = (middle - np.sign(middle) * half)[..., None]
    direction = along + np.cos(angle) * front + np.sin(angle) * upward
    across = unit(cross(UP, direction))
    steep = np.linalg.norm(vectors[..., 1, :], axis=-1, keepdims=True)
    return np.stack([direction, across * steep, cross(direction, across) * std[:, None, None]], 2)


def _gain(gap: FloatArray, variance: FloatArray, spread: float) -> FloatArray:
    """Likelihood that a `gap` is noise, over that of one which scatters by `spread`."""
    variance = variance + 1e-300
    return np.sqrt(1 + spread**2 / variance) * (1 + gap**2 / (TAIL * variance)) ** (-(TAIL + 1) / 2)


def _shapes(
    direction: FloatArray, spread: FloatArray, whole: BoolArray, model: Model
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Likelihood ratios (path, side, side) of a level, a reversed and a straight path."""
    level, reverse, straight = np.ones((3, len(whole), 2, 2))
    direction, spread = direction[whole], spread[whole]
    if not model.planar:
        rise, variance = direction[..., 2], (spread[..., 2] ** 2).sum(3)
        out, back = rise[:, 0, :, None], rise[:, 1, None]
        variance = variance[:, 0, :, None] + variance[:, 1, None]
        level[whole] = _gain(out + back, variance, SLOPE_SPREAD)
        reverse[whole] = _gain(out - back, variance, SLOPE_SPREAD)
    if not model.heading_free:
        azimuth, variance = azimuths(direction, spread)
        gap = wrap(azimuth[:, 0, :, None] - azimuth[:, 1, None] + np.pi)
        straight[whole] = _gain(gap, variance[:, 0, :, None] + variance[:, 1, None], AZIMUTH_SPREAD)
    return level, reverse, straight


def azimuths(direction: FloatArray, spread: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The azimuths of directions (..., 3) with errors (..., 2, 3), and their variances."""
    x, y = direction[..., :1], direction[..., 1:2]
    error = (x * spread[..., 1] - y * spread[..., 0]) / (x**2 + y**2 + 1e-12)
    return np.arctan2(y, x)[..., 0], (error**2).sum(-1)


def _steadiness(
    paths: Observations, direction: FloatArray, spread: FloatArray, tested: BoolArray
) -> FloatArray:
    """Likelihood ratio (path, side, side) that a path's bisector stays while the path turns.

    The bisector of one reflection is the normal of its plane; that of two turns with the path.
    """
    ratio, rows = np.ones((len(paths), 2, 2)), np.flatnonzero(tested)
    rows = rows[np.argsort(paths.track[rows], kind="stable")]
    track, place = paths.track[rows], np.arange(len(rows))
    first, last = np.searchsorted(track, track), np.searchsorted(track, track, "right") - 1
    early = np.maximum(np.minimum(place - TRACK_LAG // 2, last - TRACK_LAG), first)
    pair = rows[np.stack([early, np.minimum(early + TRACK_LAG, last)])]
    bend = direction[:, 0, :, None] + direction[:, 1, None]
    normal, variance = unit(bend)[pair], (spread[:, :, 0] ** 2).sum((1, 2, 3))[pair].sum(0)
    moved = np.linalg.norm(normal[0] - normal[1], axis=-1) * np.sqrt(dot(bend, bend))[rows]
    turned = np.diff(direction[pair, 0, 0], axis=0)[0]
    clear = (dot(turned, turned) / variance)[:, None, None]
    steady = np.sqrt(1 + clear) * np.exp(-(moved**2) / variance[:, None, None])
    # A path that has not turned, such as one off a point, proves nothing.
    ratio[rows] = np.where(clear > TAIL**2, steady, 1)
    return ratio
