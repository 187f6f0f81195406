"""Cramér-Rao bounds on the paths and on the position, for white noise and a known sounder.

The Fisher information of a snapshot is 2 Re(J^H J) / noise variance (Slepian-Bangs).
"""

from collections.abc import Sequence

import numpy as np

from ..dtypes import SPEED_OF_LIGHT, ComplexArray, FloatArray
from ..errors import InputError
from ..geometry import wrap
from ..paths.estimate import PER_PATH
from ..paths.reconstruction import reported_directions
from ..paths.table import physical_parameters
from ..positioning.single_bounce import POINT, bounce_geometry
from ..sounder.channel_model import angular_frequencies, path_jacobian, path_spectra
from ..sounder.parameters import DELAY, END_COLUMNS, FREQUENCIES
from ..sounder.sounder import Sounder
from ..sounder.waves import CURVATURES, DOPPLER, PLANE, Waves, exact_paths, measurable

TURN = 1e-6  # rad, for central differences of a direction: they are then good to about 1e-10
RIDGE = 1e-14  # added to a unit diagonal before inversion: a few rounding errors
INTERPOLATION = 1e-9  # relative error of exact waves between their nodes
UNOBSERVABLE = 1e-13  # eigenvalue of a unit-diagonal information matrix that is only rounding


def gram(left: Sequence[ComplexArray], right: Sequence[ComplexArray] | None = None) -> ComplexArray:
    """A^H B of two Khatri-Rao products, from their factors (sample, column)."""
    pairs = zip(left, left if right is None else right, strict=True)
    products = (first.conj().T @ second for first, second in pairs)
    result = next(products).astype(complex, copy=False)
    for product in products:
        result *= product
    return result


def scaled_inverse(matrix: ComplexArray) -> ComplexArray:
    """Inverse of a Gram matrix whose columns may differ in length by many decades."""
    length = np.sqrt(np.maximum(matrix.diagonal().real, 1e-150))
    scale = length[:, None] * length
    return np.linalg.inv(matrix / scale + RIDGE * np.eye(len(matrix))) / scale


def jacobian_factors(
    plain: Sequence[ComplexArray], slope: Sequence[ComplexArray], gain: ComplexArray
) -> list[ComplexArray]:
    """Khatri-Rao factors (sample, 7 path) of a snapshot's derivatives by the path parameters.

    Args:
        plain: The five factors (sample, path) of the paths.
        slope: Their derivatives.
        gain: (path,).
    """
    factors = [np.repeat(factor, PER_PATH, axis=1) for factor in plain]
    for axis, factor in enumerate(factors):
        factor[:, axis::PER_PATH] = slope[axis] * gain
    factors[0][:, 6::PER_PATH] *= 1j
    return factors


def frequency_bound(
    sounder: Sounder,
    omega: FloatArray,
    gain: ComplexArray,
    *,
    noise_variance: float,
    doppler: FloatArray | None = None,
    curvature: FloatArray | None = None,
) -> FloatArray:
    """Bound on the covariance of the angular frequencies and the gains.

    Args:
        sounder: Any coherent one. A calibration of elements that depends on the subcarrier is
            left out.
        omega: Angular frequencies, (path, 5), as `angular_frequencies` gives them.
        gain: Complex gains, (path,); with a polarized end (path, receiver's polarization,
            transmitter's).
        noise_variance: Per entry of the snapshot.
        doppler: Hz, (path,), for a sounder with `port_time`; by default 0.
        curvature: As for `synthesize_channel`. With it, the bound is that of exact waves whose
            curvatures are unknown too; without it, that of plane ones.

    Returns:
        A square matrix, path by path: five frequencies, the Doppler shift if the sounder measures
        it, then each gain's real and imaginary part. A parameter that a snapshot does not
        determine has infinite variance, and NaN beside it.
    """
    bound = _invert(_information(sounder, omega, gain, doppler, noise_variance, curvature))
    kept = np.arange(len(bound)) % (len(bound) // len(gain)) < sounder.layout.size
    return bound[np.ix_(kept, kept)]


def path_bound(
    sounder: Sounder,
    omega: FloatArray,
    gain: ComplexArray,
    *,
    noise_variance: float,
    doppler: FloatArray | None = None,
    curvature: FloatArray | None = None,
) -> FloatArray:
    """Bound on the deviations of each path's angles, delay, Doppler shift and gains.

    The arguments are those of `frequency_bound`.

    Returns:
        (path, parameter), in the order of `sounder.layout.names`: azimuth and zenith of departure
        and of arrival in rad, delay in s, the Doppler shift in Hz if the sounder measures it, and
        each gain's real and imaginary part. A `curvature` adds two columns for itself, in 1/m.
        Infinite where a snapshot does not determine it.
    """
    bound = _invert(_information(sounder, omega, gain, doppler, noise_variance, curvature))
    whole, size = bound.reshape((len(gain), len(bound) // len(gain)) * 2), sounder.layout.size
    blocks, bends = (
        np.einsum("lilj->lij", whole)[:, :size, :size],
        np.einsum("lili->li", whole)[:, size:],
    )
    value, slope = physical_parameters(sounder, np.where(sounder.observable, omega, np.nan))
    known = np.where(np.isfinite(blocks), blocks, 0)
    std = np.sqrt(np.einsum("lai,lij,laj->la", slope, known, slope))
    unknown = np.einsum("lai,li->la", abs(slope), np.isinf(np.einsum("lii->li", blocks))) > 0
    unknown[:, :FREQUENCIES] |= np.isnan(value)
    return np.c_[np.where(unknown, np.inf, std), np.sqrt(bends)]


def position_bound(
    sounder: Sounder,
    gain: ComplexArray,
    *,
    noise_variance: float,
    tx_position: FloatArray,
    rx_position: FloatArray,
    tx_rotation: FloatArray,
    rx_rotation: FloatArray,
    bounce_points: FloatArray,
    clock_known: bool = True,
    doppler: FloatArray | None = None,
    uplink: bool = False,
) -> FloatArray:
    """Bound on the covariance of the mobile's position, with unknown bounce points and gains.

    A sounder that is `curved` also measures each path's curvature, which is taken to be one over
    its whole length, as off a plane.

    Args:
        sounder: As for `frequency_bound`.
        gain: Likewise.
        noise_variance: Per entry of the snapshot.
        tx_position: m, (3,).
        rx_position: m, (3,).
        tx_rotation: Array to world, (3, 3).
        rx_rotation: The same for the receiver.
        bounce_points: m, (path, 3); a row of NaN for the line of sight.
        clock_known: False if all delays share an unknown offset.
        doppler: Hz, (path,). Each path's shift counts as an unknown of its own.
        uplink: Whether the transmitter is the mobile.

    Returns:
        m^2, (3, 3), with infinite variance for a coordinate that the paths do not determine.
    """
    points, count, size = np.array(bounce_points, float), len(gain), sounder.layout.size
    if points.shape != (count, 3):
        raise InputError(f"bounce_points has shape {points.shape}: give ({count}, 3), one a gain")
    places = np.array([tx_position, rx_position], float)
    if (points[:, None] == places).all(-1).any() or np.array_equal(*places):
        raise InputError("a path has a leg of no length: keep arrays and bounce points apart")
    rotations = np.array([tx_rotation, rx_rotation], float)
    omega, slope = path_geometry(
        sounder, places, rotations, points, uplink=uplink, clock_known=clock_known
    )
    by_path, curvature = [np.pad(slope, ((0, 0), (0, size - FREQUENCIES), (0, 0)))], None
    if sounder.curved:
        curvature = np.ones(2) * sounder.omega_scale[DELAY] / SPEED_OF_LIGHT / omega[:, DELAY:]
        by_path.append(-(curvature / omega[:, DELAY:])[..., None] * slope[:, DELAY:])
        by_path[1][..., -1] *= clock_known
    placing = np.concatenate(by_path, axis=1)
    free = np.tile(np.isin(range(placing.shape[1]), range(FREQUENCIES, size)), count)
    chain = np.c_[placing.reshape(len(free), -1), np.eye(len(free))[:, free]]
    information = _information(sounder, omega, gain, doppler, noise_variance, curvature)
    return _invert(chain.T @ information @ chain)[:3, :3]


def path_geometry(
    sounder: Sounder,
    places: FloatArray,
    rotations: FloatArray,
    points: FloatArray,
    *,
    uplink: bool,
    clock_known: bool,
) -> tuple[FloatArray, FloatArray]:
    """The frequencies of line-of-sight and single-bounce paths, and their Jacobian.

    Args:
        places: The transmitter's and the receiver's, (2, 3).
        rotations: Theirs, (2, 3, 3).
        points: The bounces, (path, 3); NaN for the line of sight.

    Returns:
        (path, 5), and (path, 5, unknown) by the mobile's position, the points that are not NaN,
        and the clock's offset in m unless that is known.
    """
    single = np.isfinite(points.sum(1))
    paths = bounce_geometry(places[0], places[1], np.where(single[:, None], points, np.nan))
    local = [paths.direction[:, end] @ rotations[end] for end in (0, 1)]
    omega = angular_frequencies(sounder, local[0], local[1], paths.length / SPEED_OF_LIGHT)
    slope = np.empty((len(points), FREQUENCIES, 3, 3))
    for end, (array, own) in enumerate(zip(sounder.ends, END_COLUMNS, strict=True)):
        turned = local[end][:, None] + TURN * np.array([1, -1])[:, None, None, None] * np.eye(3)
        turned /= np.linalg.norm(turned, axis=-1, keepdims=True)
        moved = reported_directions(array, array.coordinates(turned).reshape(-1, 2))[0]
        change = wrap(np.subtract(*moved.reshape(2, -1, 3, 2))).mT / (2 * TURN)
        change = np.nan_to_num(change / reported_directions(array, omega[:, own])[1][..., None])
        by_direction = change @ rotations[end].T
        slope[:, own] = np.einsum("lcx,lxpy->lcpy", by_direction, paths.direction_jacobian[:, end])
    per_metre = sounder.omega_scale[DELAY] / SPEED_OF_LIGHT
    slope[:, DELAY] = per_metre * paths.length_jacobian
    by_points = np.einsum("lfy,lp->lfpy", slope[:, :, POINT], np.eye(len(points))[:, single])
    by_clock = np.zeros((len(points), FREQUENCIES, 1 - clock_known))
    by_clock[:, DELAY] = per_metre
    by_points = by_points.reshape(len(points), FREQUENCIES, -1)
    return omega, np.concatenate([slope[:, :, 1 - uplink], by_points, by_clock], axis=-1)


def _information(
    sounder: Sounder,
    omega: FloatArray,
    gain: ComplexArray,
    doppler: FloatArray | None,
    noise_variance: float,
    curvature: FloatArray | None = None,
) -> FloatArray:
    """Fisher information of each path's parameters, and then of its curvatures if it has any."""
    count, each = np.size(gain) // sounder.layout.gains, sounder.layout.gain_shape
    if not count or np.shape(gain) != (count, *each) or np.shape(omega) != (count, FREQUENCIES):
        raise InputError(
            f"omega has shape {np.shape(omega)} and gain {np.shape(gain)}: give (path, 5) and "
            f"(path,{','.join(f' {n}' for n in each)}), with at least one path"
        )
    if doppler is not None and np.shape(doppler) != (count,):
        raise InputError(f"doppler has shape {np.shape(doppler)}: give ({count},), one a path")
    if not 0 < noise_variance < np.inf:
        raise InputError(f"noise_variance is {noise_variance}: give a positive number")
    if sounder.incoherent:
        raise InputError(f"the bounds do not cover a sounder with incoherent {sounder.incoherent}")
    omega, gain = np.asarray(omega, float), np.asarray(gain)
    if curvature is None:
        factors = path_jacobian(sounder, omega, gain, doppler)
        return 2 * gram([f.reshape(-1, f.shape[-1]).T for f in factors]).real / noise_variance
    band, free = path_spectra(sounder, np.zeros((1, FREQUENCIES)))[0], measurable(sounder.exact)
    paths = exact_paths(omega, curvature, doppler)
    measured = Waves.of(sounder.exact, paths, gain, free, band, INTERPOLATION).information()
    parts = range(len(free), len(free) + 2 * sounder.layout.gains)
    wanted = np.r_[PLANE, [DOPPLER] * sounder.layout.doppler, parts, CURVATURES]
    chosen = np.kron(np.eye(count), wanted[:, None] == np.r_[np.flatnonzero(free), parts])
    return 2 * chosen @ measured @ chosen.T / noise_variance


def _invert(information: FloatArray) -> FloatArray:
    """The inverse, with infinite variance for parameters that reach into the null space."""
    length = np.sqrt(abs(information.diagonal()))
    length = np.where(length > 0, length, 1)
    values, vectors = np.linalg.eigh(information / length / length[:, None])
    seen = values > UNOBSERVABLE
    bound = (vectors[:, seen] / values[seen]) @ vectors[:, seen].T / length / length[:, None]
    lost = np.flatnonzero((vectors[:, ~seen] ** 2).sum(1) > np.sqrt(UNOBSERVABLE))
    bound[lost], bound[:, lost] = np.nan, np.nan
    bound[lost, lost] = np.inf
    return bound
