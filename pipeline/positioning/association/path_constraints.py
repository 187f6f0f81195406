"""What one reading of one path says about the state, and how much its fit proves.

A path of length L that leaves along d, bounces once after a share s of its length and arrives from
a closes the loop receiver = base station + L (s d - (1 - s) a). For a direct path d = -a as well.
"""

import numpy as np

from .kalman import INNOVATION, absorb, clear, complete, innovate
from .kernels import Record, Whole, helper
from .records import BIAS, DIRECT, FOLDS, HEADING, MOST_RAYS, NEVER, UNREAD

SHARE_STD = 0.35  # a Gaussian of this deviation stands in for a share s anywhere from 0 to 1
TAIL = 6.0  # degrees of freedom of the residuals: merged and weak paths are not Gaussian
PEAK = 0.3827  # Student's density at zero for that many
GATE = 25.0  # misfit past which a reading is refused; noise alone passes it once in 10,000 times
ADOPTION = 1.0  # log odds that a reading needs: one that barely fits does more harm than good
SHORTEST = 0.01  # m: no path is shorter


@helper
def close_loop(ray: Record, reading: Whole, point: Record, equations: Record) -> None:
    """Write the equations of a reading, linearized at the state `point`.

    The rows are the loop's z, x and y, then for a direct path the azimuth and elevation of d + a.
    """
    direct, sent, heard = reading // FOLDS == DIRECT, reading >> 1 & 1, reading & 1
    clear(equations, 5 if direct and ray.lever == 0.5 else 3)
    length = max(ray.length - point[BIAS], SHORTEST)
    cos, sin = np.cos(point[HEADING]), np.sin(point[HEADING])
    out, back = (
        _turned(ray.direction[0, sent], 1.0, 0.0),
        _turned(ray.direction[1, heard], cos, sin),
    )
    place = point[2] - ray.origin[2], point[0] - ray.origin[0], point[1] - ray.origin[1]
    bend = out[0] + back[0], out[1] + back[1], out[2] + back[2]
    blur = ray.blur[0] + ray.blur[1]
    offset, slope, errors = equations.offset, equations.slope, equations.errors
    centre = share = ray.lever
    if not direct:
        along = _dot(bend, place) / length - 0.5 * (_dot(bend, out) - _dot(bend, back))
        share = 0.5 + along / (_dot(bend, bend) + blur / SHARE_STD**2)
    slack = 0.02 + 2 * np.sqrt(blur / (_dot(bend, bend) + blur))
    equations.possible = -slack <= share <= 1 + slack and length > SHORTEST
    share = min(max(share, 0.0), 1.0)
    equations.length = length
    equations.extent = length * max(np.sqrt(_dot(bend, bend)) * SHARE_STD / PEAK, 0.1)
    swing = 0.0, -back[2], back[1]
    for i in range(3):
        chord = share * out[i] - (1 - share) * back[i]
        offset[i] = place[i] - (ray.length - point[BIAS]) * (
            centre * out[i] - (1 - centre) * back[i]
        )
        slope[i, (i + 2) % 3] = 1.0
        slope[i, BIAS] = chord
        slope[i, HEADING] = length * (1 - share) * swing[i]
        errors[i, 4] = chord * ray.length_std
        errors[i, 5] = 0.0 if direct else SHARE_STD * length * bend[i]
        errors[i, 6 + i] = 0.5 * SHORTEST
    across = max(np.hypot(out[1], out[2]), 1e-9)
    sideways = 0.0, -out[2] / across, out[1] / across
    upwards = across, -out[0] * out[1] / across, -out[0] * out[2] / across
    for k in range(2):
        out_error = _turned(ray.spread[0, sent, k], 1.0, 0.0)
        back_error = _turned(ray.spread[1, heard, k], cos, sin)
        for i in range(3):
            errors[i, k] = -length * share * out_error[i]
            errors[i, 2 + k] = length * (1 - share) * back_error[i]
        for i in range(3, 5):
            axis = sideways if i == 3 else upwards
            errors[i, k] = _dot(axis, out_error)
            errors[i, 2 + k] = _dot(axis, back_error)
            offset[i] = _dot(axis, bend)
            slope[i, HEADING] = _dot(axis, swing)
    if equations.rows == 5 and _dot(out, back) > 0:
        equations.possible = False
    # A path that repeats a shorter one's azimuths can have bounced once only off the ground.
    bent = np.hypot(bend[1], bend[2]) > 0.02 + 3 * np.sqrt(blur)
    equations.odds = ray.odds[reading]
    if bent and not direct:
        equations.odds += NEVER if ray.twin else ray.grounded[reading % FOLDS]
    complete(equations, point)


@helper
def evidence(ray: Record, reading: int, equations: Record) -> float:
    """Log odds of a reading against "other", from equations that were just tested.

    Agreement counts only as far as a path of several bounces would not agree as well. Vertical
    walls keep every path's height right, and two parallel ones keep its directions opposite.
    """
    width, level = ray.scatter * equations.length, ray.level[reading % FOLDS]
    reduced = equations.reduced
    height = _density(reduced[0, INNOVATION], reduced[0, 0])
    ratio = height / (level * height + (1 - level) / width)
    for row in range(1, 3):
        ratio *= _density(reduced[row, INNOVATION], reduced[row, row])
    ratio *= width
    ratio *= width if reading // FOLDS == DIRECT else equations.extent
    if equations.rows == 5:
        elevation = _density(reduced[4, INNOVATION], reduced[4, 4])
        azimuth = _density(reduced[3, INNOVATION], reduced[3, 3])
        ratio *= min(2 * np.pi * azimuth, np.exp(ray.straight))
        ratio *= elevation / (level * elevation + 1 - level)
    return equations.odds + np.log(ratio + 1e-300)


@helper
def read_path(ray: Record, claim: Record, favour: float, equations: Record) -> tuple[Whole, float]:
    """Find the likeliest reading of a path, and update the claim's belief if it is likely enough.

    Args:
        ray: The path.
        claim: The belief, and the readings so far.
        favour: Log odds that the path's track has earned.
        equations: Room to work in.

    Returns:
        The reading or `UNREAD`, and its misfit or that of the reading which came closest.
    """
    best: Whole = np.int64(UNREAD)
    best_odds, closest, first = ADOPTION, np.inf, 0
    for i in range(MOST_RAYS):
        if UNREAD < claim.reading[i] < FOLDS:
            first = FOLDS
    for reading in range(first, 2 * FOLDS):
        if ray.odds[reading] <= NEVER:
            continue
        close_loop(ray, reading, claim.mean, equations)
        misfit = innovate(equations, claim.mean, claim.covariance)
        if not equations.possible or equations.odds <= NEVER / 2:
            continue
        closest = min(closest, misfit)
        if misfit < GATE:
            odds = evidence(ray, reading, equations) + favour
            if odds > best_odds:
                best, best_odds = reading, odds
    if best != UNREAD:
        close_loop(ray, best, claim.mean, equations)
        closest = innovate(equations, claim.mean, claim.covariance)
        absorb(equations, claim.mean, claim.covariance)
    return best, closest


@helper
def within_reach(ray: Record, claim: Record) -> bool:
    """Whether the receiver is no farther from the base station than the first path is long."""
    distance = 0.0
    for i in range(3):
        distance += (claim.mean[i] - ray.origin[i]) ** 2
    distance = np.sqrt(distance) + 1e-12
    variance = 0.0
    for i in range(BIAS + 1):
        left = 1.0 if i == BIAS else (claim.mean[i] - ray.origin[i]) / distance
        for j in range(BIAS + 1):
            right = 1.0 if j == BIAS else (claim.mean[j] - ray.origin[j]) / distance
            variance += left * claim.covariance[i, j] * right
    return distance + claim.mean[BIAS] <= ray.reach + 3 * np.sqrt(abs(variance))


@helper
def _density(innovation: float, variance: float) -> float:
    """Density of one equation's innovation, given those before it."""
    fall = 1 + innovation * innovation / (TAIL * variance)
    return PEAK / (fall * fall * fall * np.sqrt(fall * variance))


@helper
def _turned(vector: Record, cos: float, sin: float) -> tuple[float, float, float]:
    """The z, x and y of a vector after a turn about the vertical."""
    return vector[2], cos * vector[0] - sin * vector[1], sin * vector[0] + cos * vector[1]


@helper
def _dot(left: tuple[float, float, float], right: tuple[float, float, float]) -> float:
    return left[0] * right[0] + left[1] * right[1] + left[2] * right[2]
