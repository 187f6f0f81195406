"""Cramér-Rao bounds on the paths and on the position, for white noise and an ideal sounder."""

from collections.abc import Sequence

import numpy as np

from ..dtypes import SPEED_OF_LIGHT, ComplexArray, FloatArray
from ..errors import InputError
from ..paths.estimate import PER_PATH
from ..paths.table import physical_parameters
from ..sounder.channel_model import angular_frequencies, axis_factors
from ..sounder.sounder import Sounder

RIDGE = 1e-14  # added to a unit diagonal before inversion: a few rounding errors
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
    sounder: Sounder, omega: FloatArray, gain: ComplexArray, *, noise_variance: float
) -> FloatArray:
    """Bound on the covariance of the angular frequencies and the gains.

    Args:
        sounder: Beams and subcarriers; its calibration is left out.
        omega: Angular frequencies, (path, 5), as `angular_frequencies` gives them.
        gain: Complex gains, (path,).
        noise_variance: Per entry of the snapshot.

    Returns:
        (7 path, 7 path), path by path: five frequencies, then the gain's real and imaginary
        part. A parameter that a snapshot does not determine has infinite variance, and NaN
        beside it.
    """
    omega = np.where(sounder.observable, _checked(omega, gain), 0)
    return _invert(_information(sounder, omega, gain, noise_variance))


def path_bound(
    sounder: Sounder, omega: FloatArray, gain: ComplexArray, *, noise_variance: float
) -> FloatArray:
    """Bound on the deviations of each path's angles, delay and gain.

    The arguments are those of `frequency_bound`.

    Returns:
        (path, 7): azimuth and zenith of departure and of arrival in rad, delay in s, and the
        gain's real and imaginary part. Infinite where a snapshot does not determine it.
    """
    bound = frequency_bound(sounder, omega, gain, noise_variance=noise_variance)
    blocks = np.einsum("lilj->lij", bound.reshape(len(gain), PER_PATH, len(gain), PER_PATH))
    value, slope = physical_parameters(sounder, np.where(sounder.observable, omega, np.nan))
    known = np.where(np.isfinite(blocks), blocks, 0)
    std = np.sqrt(np.einsum("lai,lij,laj->la", slope, known, slope))
    unknown = np.einsum("lai,li->la", abs(slope), np.isinf(np.einsum("lii->li", blocks))) > 0
    unknown[:, :5] |= np.isnan(value)
    return np.where(unknown, np.inf, std)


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
) -> FloatArray:
    """Bound on the covariance of the receiver's position, with unknown bounce points and gains.

    Args:
        sounder: Beams and subcarriers; its calibration is left out.
        gain: Complex gains, (path,).
        noise_variance: Per entry of the snapshot.
        tx_position: m, (3,).
        rx_position: m, (3,).
        tx_rotation: Array to world, (3, 3).
        rx_rotation: The same for the receiver.
        bounce_points: m, (path, 3); a row of NaN for the direct path.
        clock_known: False if all delays share an unknown offset.

    Returns:
        m^2, (3, 3), with infinite variance for a coordinate that the paths do not determine.
    """
    points, count = np.array(bounce_points, float), len(gain)
    if points.shape != (count, 3):
        raise InputError(f"bounce_points has shape {points.shape}: give ({count}, 3), one a gain")
    direct = np.isnan(points).any(1)
    points[direct] = np.add(tx_position, rx_position) / 2
    legs = np.stack([points - tx_position, points - rx_position])
    lengths = np.linalg.norm(legs, axis=-1)
    if not (lengths > 0).all():
        raise InputError("a path has a leg of no length: keep arrays and bounce points apart")
    out, back = legs / lengths[..., None]
    delay = lengths.sum(0) / SPEED_OF_LIGHT
    omega = angular_frequencies(sounder, out @ tx_rotation, back @ rx_rotation, delay)
    # Unknowns: the position, the clock offset in m, then each path's bounce point and gain.
    slope = np.zeros((count, PER_PATH, 4 + 5 * count))
    for path in range(count):
        by_point, by_receiver = np.zeros((5, 3)), np.zeros((5, 3))
        by_point[:2] = _turning(out[path], lengths[0, path], tx_rotation)
        by_point[2:4] = _turning(back[path], lengths[1, path], rx_rotation)
        by_point[4] = (out[path] + back[path]) / SPEED_OF_LIGHT
        by_receiver[2:4], by_receiver[4] = -by_point[2:4], -back[path] / SPEED_OF_LIGHT
        own = 4 + 5 * path
        slope[path, :5, :3] = by_receiver + direct[path] * by_point / 2
        slope[path, :5, own : own + 3] = 0 if direct[path] else by_point
        slope[path, 5:, own + 3 : own + 5] = np.eye(2)
    slope[:, 4, 3] = 0 if clock_known else 1 / SPEED_OF_LIGHT
    slope[:, :5] *= sounder.omega_scale[:, None]
    chain = slope.reshape(count * PER_PATH, -1)
    information = _information(sounder, _checked(omega, gain), gain, noise_variance)
    return _invert(chain.T @ information @ chain)[:3, :3]


def _checked(omega: FloatArray, gain: ComplexArray) -> FloatArray:
    if np.ndim(gain) != 1 or not len(gain) or np.shape(omega) != (len(gain), 5):
        raise InputError(
            f"omega has shape {np.shape(omega)} and gain {np.shape(gain)}: give (path, 5) and "
            "(path,), with at least one path"
        )
    return np.asarray(omega, float)


def _turning(direction: FloatArray, distance: float, rotation: FloatArray) -> FloatArray:
    """Derivative (2, 3) of an array's (u_y, u_z) by the point that it looks at."""
    return np.asarray(rotation).T[1:] @ (np.eye(3) - np.outer(direction, direction)) / distance


def _information(
    sounder: Sounder, omega: FloatArray, gain: ComplexArray, noise_variance: float
) -> FloatArray:
    """Fisher information (7 path, 7 path); zero for an axis that observes nothing."""
    if not 0 < noise_variance < np.inf:
        raise InputError(f"noise_variance is {noise_variance}: give a positive number")
    slope = axis_factors(sounder, omega, 1)
    slope = [factor * seen for factor, seen in zip(slope, sounder.observable, strict=True)]
    factors = jacobian_factors(axis_factors(sounder, omega), slope, np.asarray(gain))
    return 2 * gram(factors).real / noise_variance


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
