"""What a path would measure, and the Jacobian of that; docs/localization.md has the equations.

After reflections off planes, each end sees the other's mirror image in a straight line. The planes
are shared by all stations and orders (Leitinger, Venus, Teague and Meyer, arXiv:2211.09241).
"""

import numpy as np
from scipy.special import chdtri

from ..dtypes import BoolArray, FloatArray, IntArray
from ..numerics.jit import compiled, kernel
from ..numerics.simd import add_scaled, lane_count, load, store, zero
from ..numerics.triples import Triple, cross, dot, plus, row_of, times
from .landmarks import ANCHOR, IMAGE, MOST_PARTS, REFLECTIONS, SCATTERED
from .model import BIAS, DRIFT, HEADING, OFFSET, PER_MOBILE, PER_STATION, RAMP, SHIFT, TURN, Noise
from .observations import LENGTH, MEASUREMENTS, RATE, STATION_END, Observations
from .single_bounce import SHORTEST_LEG

GATES = np.r_[1.0, chdtri(np.arange(1, MEASUREMENTS + 1), 1e-3)]  # chi-square, by its freedom
JITTER = 1e-6  # added to the diagonal of correlations that were stored in single precision
# The columns of a linearized path. The residual, measured less predicted, is followed by the
# prediction's derivatives: by position, heading and clock bias; by the path's parts; by velocity
# and clock drift; by its station's shared unknowns; and by the mobile's.
RESIDUAL, BY_STATE, BY_PARTS, BY_RATES, BY_STATION = 0, 1, 6, 15, 19
BY_MOBILE = BY_STATION + PER_STATION
COLUMNS = BY_MOBILE + PER_MOBILE
BY_SHIFT, BY_TURN, BY_RAMP = (BY_STATION + each.start for each in (SHIFT, TURN, RAMP))


def linearize(
    paths: Observations,
    rows: IntArray,
    kind: IntArray,
    parts: IntArray,
    state: FloatArray,
    geometry: FloatArray,
    columns: int = COLUMNS,
) -> tuple[FloatArray, BoolArray]:
    """Predict some paths, each under an explanation and at a state of its own.

    Args:
        paths: All of them.
        rows: Which are predicted, (row,).
        kind, parts: The explanation of each, (row,) and (row, 3).
        state: (row, state).
        geometry: Of the map.
        columns: How many are wanted: all, or `BY_RATES` and then no Doppler shifts.

    Returns:
        The columns (row, 6, columns), and whether each path meets its planes' fronts.
    """
    found, possible = np.zeros((len(rows), MEASUREMENTS, columns)), np.ones(len(rows), bool)
    vectors = paths.axes, paths.direction, paths.origin, paths.mobile_rotation, geometry
    axes, facing, origin, mount, geometry = (
        np.ascontiguousarray(each).reshape(-1, 3) for each in vectors
    )
    measured = paths.value, paths.slot, paths.folded, axes, facing, origin, mount
    _predict(rows, kind, parts, np.ascontiguousarray(state), geometry, *measured, found, possible)
    return found, possible


@kernel
def _predict(
    rows: IntArray,
    kind: IntArray,
    parts: IntArray,
    state: FloatArray,
    geometry: FloatArray,
    value: FloatArray,
    slot: IntArray,
    folded: BoolArray,
    axes: FloatArray,
    facing: FloatArray,
    origin: FloatArray,
    mount: FloatArray,
    found: FloatArray,
    possible: BoolArray,
) -> None:
    """Each measurement's gradient by its end's leg is carried back to what that leg depends on."""
    whole = found.shape[2] > BY_RATES
    for n in range(len(rows)):
        row, first, turn = rows[n], 4 * parts[n, 0], 4 * parts[n, 1] + 1
        station, mobile = row_of(origin, row), row_of(state, n)
        # What the station sees, and what the mobile sees.
        target, source, planes = mobile, station, 0
        if kind[n] == REFLECTIONS:
            while planes < MOST_PARTS and parts[n, planes] >= 0:
                planes += 1
            for k in range(planes):
                source, ahead = _reflect(source, geometry, 4 * parts[n, k])
                target, behind = _reflect(target, geometry, 4 * parts[n, planes - 1 - k])
                possible[n] &= ahead > 0 and behind > 0
        elif kind[n] == SCATTERED:
            target = source = row_of(geometry, first)
        else:
            source = plus(station, 1.0, row_of(geometry, first))
            if kind[n] == IMAGE:
                target = plus(station, 1.0, _turned(geometry, turn, plus(mobile, -1.0, source)))
        (departure, depth), (arrival, distance) = _leg(station, target), _leg(mobile, source)
        velocity = state[n, DRIFT - 3], state[n, DRIFT - 2], state[n, DRIFT - 1]
        cosine, sine = np.cos(state[n, HEADING]), np.sin(state[n, HEADING])
        for m in range(MEASUREMENTS if whole else RATE):
            at_station, gradient = m // 2 == 0, arrival
            if m < LENGTH:
                axis, ahead_of = row_of(axes, 4 * row + m), row_of(facing, 2 * row + m // 2)
                own = departure if at_station else _about_vertical(arrival, cosine, -sine)
                predicted, swing = dot(axis, own), cross(axis, own)
                if not folded[row, m // 2]:  # a stereographic projection tells the antipode too
                    predicted *= 2 / max(1 + dot(ahead_of, own), 1e-3)
                if at_station:
                    gradient = _by_leg(axis, departure, depth)
                else:
                    gradient = _by_leg(_about_vertical(axis, cosine, sine), arrival, distance)
                    found[n, m, BY_STATE + HEADING] = swing[2]
                if whole and at_station:
                    _add(found, n, m, BY_TURN, 1.0, swing)
                    _add(found, n, m, BY_RAMP, 1.0, axis)
                elif whole:
                    _add(found, n, m, BY_MOBILE, 1.0, _turned_back(mount, 3 * row, axis))
                    _add(found, n, m, BY_MOBILE + 3, 1.0, _turned_back(mount, 3 * row, swing))
            elif m == LENGTH:
                predicted = distance + state[n, BIAS + slot[row]]
                found[n, m, BY_STATE + BIAS] = 1
                if whole:
                    found[n, m, BY_STATION + OFFSET] = 1
                if kind[n] == SCATTERED:
                    predicted += depth
                    _add(found, n, m, BY_PARTS, 1.0, departure)
                    if whole:
                        _add(found, n, m, BY_SHIFT, -1.0, departure)
            else:
                predicted = state[n, DRIFT] - dot(arrival, velocity)
                gradient = _by_leg(velocity, arrival, -distance)
                _add(found, n, m, BY_RATES, -1.0, arrival)
                found[n, m, BY_RATES + 3] = 1
            found[n, m, RESIDUAL] = value[row, m] - predicted
            far, image = gradient, target if at_station else source  # `far` is by the other end
            for k in range(planes):
                place = k if at_station else planes - 1 - k
                plane, column = 4 * parts[n, place], BY_PARTS + 3 * place
                image, normal = _reflect(image, geometry, plane)[0], row_of(geometry, plane + 1)
                lever, along = plus(image, -1.0, row_of(geometry, plane)), dot(far, normal)
                for j in range(2):
                    tilt = row_of(geometry, plane + 2 + j)
                    change = dot(tilt, lever) * along + dot(normal, lever) * dot(far, tilt)
                    found[n, m, column + j] = -2 * change
                found[n, m, column + 2], far = 2 * along, plus(far, -2 * along, normal)
            if kind[n] == SCATTERED:
                _add(found, n, m, BY_PARTS, 1.0, gradient)
                far = (0.0, 0.0, 0.0)
            elif kind[n] != REFLECTIONS and not at_station:
                _add(found, n, m, BY_PARTS, 1.0, gradient)
            elif kind[n] == IMAGE:
                _add(found, n, m, BY_PARTS + 3, depth, cross(departure, gradient))
                gradient = far = _turned_back(geometry, turn, gradient)
                _add(found, n, m, BY_PARTS, -1.0, gradient)
            near = times(-1.0, gradient)
            _add(found, n, m, BY_STATE, 1.0, far if at_station else near)
            if whole:
                _add(found, n, m, BY_SHIFT, 1.0, near if at_station else far)


@kernel
def _add(found: FloatArray, n: int, m: int, column: int, factor: float, vector: Triple) -> None:
    for k in range(3):
        found[n, m, column + k] += factor * vector[k]


@kernel
def _reflect(point: Triple, geometry: FloatArray, plane: int) -> tuple[Triple, float]:
    """A point's mirror image, and its height over the plane."""
    normal = row_of(geometry, plane + 1)
    height = dot(normal, plus(point, -1.0, row_of(geometry, plane)))
    return plus(point, -2 * height, normal), height


@kernel
def _turned(rows: FloatArray, first: int, vector: Triple) -> Triple:
    """The product with the matrix whose rows begin at `first`."""
    x, y, z = row_of(rows, first), row_of(rows, first + 1), row_of(rows, first + 2)
    return dot(x, vector), dot(y, vector), dot(z, vector)


@kernel
def _turned_back(rows: FloatArray, first: int, vector: Triple) -> Triple:
    """The product with its transpose."""
    total = plus(times(vector[0], row_of(rows, first)), vector[1], row_of(rows, first + 1))
    return plus(total, vector[2], row_of(rows, first + 2))


@kernel
def _about_vertical(vector: Triple, cosine: float, sine: float) -> Triple:
    return cosine * vector[0] - sine * vector[1], sine * vector[0] + cosine * vector[1], vector[2]


@kernel
def _leg(start: Triple, stop: Triple) -> tuple[Triple, float]:
    """Its direction and length."""
    vector = plus(stop, -1.0, start)
    length = max(np.sqrt(dot(vector, vector)), SHORTEST_LEG)
    return times(1 / length, vector), length


@kernel
def _by_leg(by_direction: Triple, direction: Triple, length: float) -> Triple:
    """A gradient by a direction as that by its leg."""
    return times(1 / length, plus(by_direction, -dot(by_direction, direction), direction))


def covariances(paths: Observations, noise: Noise) -> FloatArray:
    """The paths' actual covariances, (path, 6, 6)."""
    covariance = paths.covariance.copy()
    if noise.scale != 1 or noise.exponent:
        scale = np.maximum(noise.scale, paths.shadowed)  # a bend round an edge is no smaller
        angles = np.arange(MEASUREMENTS) < LENGTH
        scale = np.where(angles, (scale * paths.weakness**noise.exponent)[:, None], noise.scale)
        covariance *= scale[:, None] * scale[..., None]
    variance = np.einsum("pii->pi", covariance)
    variance[:, :LENGTH] += noise.angle_floor[paths.link, None] ** 2
    variance[:, LENGTH] += noise.length_floor**2
    return covariance


def counted(known: BoolArray, kind: IntArray, *, rate: bool = False) -> BoolArray:
    """The `known` measurements (row, 6) that paths of these kinds have a prediction for."""
    used = known.copy()
    used[kind == ANCHOR, STATION_END] = False
    used[:, RATE] &= rate
    return used


def whiten(columns: FloatArray, covariance: FloatArray, used: BoolArray) -> FloatArray:
    """Whiten `columns` (case, n, any) in place, with zeros in the rows that are not `used`.

    Returns:
        The log determinant of the used part of each covariance (case, n, n).
    """
    given = np.ascontiguousarray(covariance), np.ascontiguousarray(used)
    return np.log(_whiten(columns.reshape(-1, columns.shape[2]), *given))


@compiled
def _whiten(rows: FloatArray, covariance: FloatArray, used: BoolArray) -> FloatArray:
    """Cholesky's factor and the forward substitution, row by row."""
    count, size = used.shape
    lower, scale, volume = np.zeros((size, size)), np.zeros(size), np.ones(count)
    for n in range(count):
        for i in range(size):
            pivot = own = covariance[n, i, i] * (1 + JITTER)
            for j in range(i):
                total = covariance[n, i, j]
                for k in range(j):
                    total -= lower[i, k] * lower[j, k]
                lower[i, j] = total * scale[j] if used[n, i] and used[n, j] else 0.0
                pivot -= lower[i, j] ** 2
            if not pivot > 0:  # correlations that cannot all hold are left out
                pivot = own
                for j in range(i):
                    lower[i, j] = 0
            scale[i] = 1 / np.sqrt(pivot) if used[n, i] else 0.0
            volume[n] *= pivot if used[n, i] else 1.0
            for column in range(0, rows.shape[1], lane_count(rows)):
                left = zero(rows)
                if used[n, i]:
                    left = load(rows, n * size + i, column)
                    for j in range(i):
                        left = add_scaled(left, load(rows, n * size + j, column), -lower[i, j])
                store(rows, n * size + i, column, left * scale[i])
    return volume


def whitener(covariance: FloatArray, used: BoolArray) -> FloatArray:
    """Inverse Cholesky factors of the `used` part of covariances (case, n, n), zeros elsewhere."""
    found = np.zeros(covariance.shape) + np.eye(used.shape[1])
    with np.errstate(divide="ignore"):
        whiten(found, covariance, used)
    return found


def robust_weight(chi_square: FloatArray, freedom: IntArray | int) -> FloatArray:
    """The weights that minimize `robust_loss`."""
    return GATES[freedom] / np.maximum(chi_square, GATES[freedom])


def robust_loss(chi_square: FloatArray, freedom: IntArray | int) -> FloatArray:
    """In nats: Gaussian up to the 99.9 % gate, and logarithmic beyond it."""
    gate = GATES[freedom]
    return (np.minimum(chi_square, gate) - gate * np.log(robust_weight(chi_square, freedom))) / 2
