"""The compiled loops of the manifolds, which a fit calls at every step.

Their callers import this module at first use: a reader needs a manifold, but not Numba's start-up.
"""

import math

import numpy as np

from ..dtypes import BoolArray, ComplexArray, FloatArray
from ..numerics.jit import compiled

TAPS = 6
# The quintic B-spline's six weights as polynomials in the fraction of a step, (power, tap).
SPLINE = np.array(
    [
        [
            math.comb(5, p) / 120
            * sum((-1) ** k * math.comb(6, k) * (5 - t - k) ** (5 - p) for k in range(TAPS - t))
            for t in range(TAPS)
        ]
        for p in range(TAPS)
    ]
)  # fmt: skip


@compiled
def spline_responses(table: FloatArray, density: FloatArray, coordinates: FloatArray) -> FloatArray:
    """A quintic B-spline and its two derivatives, (3, path, value).

    Args:
        table: Coefficients (azimuth, zenith, value), from two steps before zero.
        density: Its steps per rad of azimuth and zenith.
    """
    result = np.zeros((3, len(coordinates), table.shape[2]))
    weight, slope, first = np.empty((2, TAPS)), np.empty((2, TAPS)), np.empty(2, np.int64)
    for path in range(len(coordinates)):
        for axis in range(2):
            place = coordinates[path, axis] * density[axis]
            first[axis] = math.floor(place) if math.isfinite(place) else 0
            for tap in range(TAPS):
                value, change = 0.0, 0.0
                for power in range(TAPS - 1, -1, -1):
                    change = change * (place - first[axis]) + value
                    value = value * (place - first[axis]) + SPLINE[power, tap]
                weight[axis, tap], slope[axis, tap] = value, change * density[axis]
        plain, by_azimuth, by_zenith = result[0, path], result[1, path], result[2, path]
        for i in range(TAPS):
            for j in range(TAPS):
                row = table[(first[0] + i) % len(table), (first[1] + j) % table.shape[1]]
                a = weight[0, i] * weight[1, j]
                b, c = slope[0, i] * weight[1, j], weight[0, i] * slope[1, j]
                for k in range(len(row)):
                    plain[k] += a * row[k]
                    by_azimuth[k] += b * row[k]
                    by_zenith[k] += c * row[k]
    return result


@compiled
def direction_derivatives(coordinates: FloatArray) -> FloatArray:
    """Unit vectors of (azimuth, zenith) and their derivatives by each, (3, path, xyz)."""
    vectors = np.empty((3, len(coordinates), 3))
    for n in range(len(coordinates)):
        cos_a, sin_a = math.cos(coordinates[n, 0]), math.sin(coordinates[n, 0])
        cos_z, sin_z = math.cos(coordinates[n, 1]), math.sin(coordinates[n, 1])
        vectors[0, n, 0], vectors[0, n, 1], vectors[0, n, 2] = cos_a * sin_z, sin_a * sin_z, cos_z
        vectors[1, n, 0], vectors[1, n, 1], vectors[1, n, 2] = -sin_a * sin_z, cos_a * sin_z, 0
        vectors[2, n, 0], vectors[2, n, 1], vectors[2, n, 2] = cos_a * cos_z, sin_a * cos_z, -sin_z
    return vectors


@compiled
def uniform_waves(rows: int, columns: int, coordinates: FloatArray) -> ComplexArray:
    """A uniform array's `element_responses`, by powers of each axis's phase step."""
    result = np.empty((3, len(coordinates), 1, rows * columns), np.complex128)
    for path in range(len(coordinates)):
        along_y, along_z = coordinates[path, 0], coordinates[path, 1]
        step_y = 1 + 0j if math.isnan(along_y) else np.exp(1j * along_y)
        step_z = 1 + 0j if math.isnan(along_z) else np.exp(1j * along_z)
        start = 1 + 0j
        for y in range(rows):
            value = start
            for z in range(columns):
                k, turned = np.uint64(y * columns + z), complex(-value.imag, value.real)
                result[0, path, 0, k] = value
                result[1, path, 0, k] = complex(y * turned.real, y * turned.imag)
                result[2, path, 0, k] = complex(z * turned.real, z * turned.imag)
                value *= step_z
            start *= step_y
    return result


@compiled
def _phasor(phase: float) -> complex:
    """exp(j phase), from the series of a quarter of it: unlike a sine, that vectorizes."""
    quarter = (phase - 2 * np.pi * np.rint(phase / (2 * np.pi))) / 4
    square, real, imag = quarter * quarter, 1.0, 1.0
    for n in (16.0, 14.0, 12.0, 10.0, 8.0, 6.0, 4.0, 2.0):
        real = 1 - real * square * (1 / (n * (n - 1)))
        imag = 1 - imag * square * (1 / (n * (n + 1)))
    half = complex(real, imag * quarter) * complex(real, imag * quarter)
    return half * half


@compiled
def plane_waves(phases: FloatArray, coordinates: FloatArray) -> ComplexArray:
    """exp(j phases . u) for `phases` (xyz, element), and its derivatives: (3, path, element)."""
    vectors = direction_derivatives(coordinates)
    result = np.empty((3, len(coordinates), phases.shape[1]), np.complex128)
    x, y, z = phases[0], phases[1], phases[2]
    for order in range(3):
        for path in range(len(coordinates)):
            (a, b, c), plain, own = vectors[order, path], result[0, path], result[order, path]
            for k in range(len(x) if order == 0 else 0):
                own[k] = _phasor(a * x[k] + b * y[k] + c * z[k])
            for k in range(len(x) if order else 0):
                turn = a * x[k] + b * y[k] + c * z[k]
                own[k] = complex(-turn * plain[k].imag, turn * plain[k].real)
    return result


@compiled
def moved_on_sphere(
    coordinates: FloatArray, step: FloatArray, free: BoolArray, mirror: FloatArray, grazing: float
) -> FloatArray:
    """See `SphericalManifold.moved`; `grazing` is the least height over a mirror's plane."""
    vectors, moved, u = direction_derivatives(coordinates), coordinates.copy(), np.empty(3)
    for n in range(len(moved)):
        height, length = 0.0, 0.0
        for k in range(3):
            u[k] = vectors[0, n, k] + step[n, 0] * vectors[1, n, k] + step[n, 1] * vectors[2, n, k]
            height, length = height + u[k] * mirror[k], length + u[k] ** 2
        length -= height**2
        rise = math.sqrt(max(1 - length, grazing**2 * length)) - height
        x, y, z = u[0] + rise * mirror[0], u[1] + rise * mirror[1], u[2] + rise * mirror[2]
        if free[0]:
            moved[n, 0] = math.atan2(y, x)
        if free[1]:
            moved[n, 1] = math.atan2(math.hypot(x, y), z)
    return moved
