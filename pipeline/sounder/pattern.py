"""Measured antenna patterns, as an effective aperture distribution function (EADF).

The EADF (Landmann and Del Galdo 2004) is the pattern's Fourier series on the torus that azimuth
and a zenith continued across the poles span. Here the series is the most probable one under a
Gaussian spectrum and white noise, both sized by marginal likelihood. On a full, even grid that is a
filtered FFT, and it also serves partial and uneven ones. The series is evaluated through a quintic
B-spline on a finer grid, as a non-uniform FFT would do it.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from ..dtypes import BoolArray, ComplexArray, FloatArray, IntArray
from ..errors import InputError
from ..geometry import wrap
from .manifold import kernels
from .spherical import SphericalManifold

# Share of a pattern's energy in the top fifth of the modes that its grid can hold. Under the first
# the interpolation is better than any chamber; over the second it errs by several per cent.
FINE_GRID, COARSE_GRID = 1e-4, 5e-3
TOP = 0.8
STEADIER = 0.5  # of the second, that must be reached without each angle's common factor
LEVEL_STEPS = 3.0  # of the grid: the deviation of the window that averages those factors' levels
SAME_ANGLE = 1e-4  # rad; what rounding to single precision or to hundredths of a degree leaves
GAP = 2.01  # of the widest step inside: a wider gap round the circle has no values
# The Gaussian spectra that are tried: widths over the Nyquist mode, and noise over the power.
WIDTHS, NOISES = np.geomspace(0.02, 0.5, 15), np.logspace(-13, -1, 25)
# A finer grid's series ends at this many times the last mode that stands so far above the noise.
MANY_ANGLES, SPARE, ABOVE_NOISE = 400, 3.0, 30.0
SEAM = 4  # zeniths on each side of a pole, over which its smoothness is judged
NEGLIGIBLE = 1e-12  # of the energy: single precision holds no more
SAMPLES_PER_MODE, MOST_SAMPLES = 6, 720  # round the circle; six keep the spline within 1e-5


@dataclass(frozen=True, eq=False)
class PatternArray(SphericalManifold):
    """Ports or elements whose responses are given on a grid. Make one with `from_grid`.

    Attributes:
        values: (element, polarization, zenith, azimuth); two polarizations are theta and phi.
        zenith: rad, ascending, within 0 to pi.
        azimuth: rad, ascending, over less than a turn.
        beams: A codebook T behind them, (element, port), or None.
    """

    values: ComplexArray
    zenith: FloatArray
    azimuth: FloatArray
    beams: ComplexArray | None = None

    def __post_init__(self) -> None:
        self._check_beams()

    @classmethod
    def from_grid(
        cls,
        values: ComplexArray,
        zenith: FloatArray,
        azimuth: FloatArray,
        beams: ComplexArray | None = None,
    ) -> "PatternArray":
        """Check a pattern, and put its grid in order.

        Args:
            values: (port, zenith, azimuth) or (port, 2, zenith, azimuth).
            zenith: rad, in any order. It may cover a part of the sphere, or be a single cut.
            azimuth: The same. An angle that repeats another a turn later is dropped.
            beams: A codebook behind the pattern, (element, port).
        """
        zenith, azimuth = (np.asarray(grid, float).ravel() for grid in (zenith, azimuth))
        values = np.asarray(values)
        _check_grid(values, zenith, azimuth)
        values = values.reshape(len(values), -1, len(zenith), len(azimuth))
        rows, columns = _distinct(zenith), _distinct(wrap(azimuth + SAME_ANGLE / 2))
        # A partial range starts after its widest gap, even if that makes it pass 180 degrees.
        around = wrap(azimuth[columns] + SAME_ANGLE / 2) - SAME_ANGLE / 2
        gaps = np.diff(around, prepend=around[-1] - 2 * np.pi)
        first = int(gaps.argmax()) if gaps.max() > gaps[0] + SAME_ANGLE else 0
        around = np.r_[around[first:], around[:first] + 2 * np.pi]
        values = values[:, :, rows][..., np.roll(columns, -first)].astype(np.complex64)
        pattern = cls(values, zenith[rows].clip(0, np.pi), around, beams)
        if max(pattern.aliasing) > COARSE_GRID and len(values) > 1:
            steady = replace(pattern, values=_without_common_factor(values, pattern.closed))
            pattern = steady if max(steady.aliasing) < STEADIER * COARSE_GRID else pattern
        for name, grid, share in zip(
            ("azimuth", "zenith"), (around, pattern.zenith), pattern.aliasing, strict=True
        ):
            if share > COARSE_GRID:
                raise InputError(
                    f"the pattern's {name} grid, with steps of {np.degrees(_step(grid)):.3g} "
                    f"degrees, is too coarse for its array: {100 * share:.2g} % of its energy lies "
                    "in the fastest changes that the grid can hold. Measure or export it on a "
                    "finer grid, with the array's centre at the centre of rotation"
                )
        return pattern

    @property
    def elements(self) -> int:
        return len(self.values)

    @property
    def polarizations(self) -> int:
        return self.values.shape[1]

    @property
    def cut(self) -> BoolArray:
        return np.array([len(self.azimuth) == 1, len(self.zenith) == 1])

    @cached_property
    def closed(self) -> bool:
        """Whether the azimuths go all the way round."""
        return _closed(self.azimuth)

    @cached_property
    def limits(self) -> FloatArray:
        """The lowest and highest azimuth and zenith that have values, (2, 2)."""
        limits = np.c_[self.azimuth[[0, -1]], self.zenith[[0, -1]]]
        if self.closed:
            poles = np.array([0, np.pi])
            near = 2 * abs(limits[:, 1] - poles) <= GAP * _step(self.zenith)
            limits = np.c_[[-np.pi, np.pi], np.where(near, poles, limits[:, 1])]
        return limits

    @cached_property
    def whole(self) -> bool:
        """Whether every direction has values."""
        return self.closed and np.array_equal(self.limits[:, 1], [0, np.pi])

    @cached_property
    def aliasing(self) -> tuple[float, float]:
        """For azimuth and zenith, the share of the energy near the grid's Nyquist mode."""
        return _top_share(self.values, 3, self.closed), _top_share(self.values, 2, False)

    def clamped(self, coordinates: FloatArray) -> FloatArray:
        if self.whole:
            return coordinates
        middle = self.limits[:, 0].mean()
        around = np.c_[middle + wrap(coordinates[:, 0] - middle), coordinates[:, 1]]
        nearest = around.clip(*self.limits)
        return np.where(nearest == around, coordinates, nearest)

    @cached_property
    def partial(self) -> bool:
        """Whether the values end somewhere along a coordinate that has more than one."""
        spans = np.ptp(self.limits, axis=0) < [2 * np.pi, np.pi]
        return bool((spans & ~self.cut).any())

    def edges(self, coordinates: FloatArray) -> FloatArray | None:
        grazing = super().edges(coordinates)
        if not self.partial:
            return grazing
        beyond = (coordinates + sign * SAME_ANGLE for sign in (-1, 1))
        outward = np.sign([wrap(c - self.clamped(c)).round(9) for c in beyond]).sum(0)
        return outward if grazing is None else outward + grazing

    def at_edge(self, coordinates: FloatArray, margin: FloatArray) -> BoolArray:
        """Which coordinates (path, 2) lie within `margin` of where the values end."""
        beyond = np.zeros(len(coordinates), bool)
        for sign in (-1, 1):
            shifted = coordinates + sign * (margin + SAME_ANGLE)
            shifted[:, 1] = shifted[:, 1].clip(0, np.pi)
            beyond |= ((self.clamped(shifted) != shifted) & ~self.cut).any(1)
        return beyond

    def element_responses(self, coordinates: FloatArray) -> ComplexArray:
        parts = kernels().spline_responses(*self._spline, self.filled(coordinates))
        return parts.view(complex).reshape(3, len(coordinates), self.polarizations, self.elements)

    @cached_property
    def _spline(self) -> tuple[FloatArray, FloatArray]:
        """Coefficients (azimuth, zenith, real parts of all responses), and samples per rad."""
        return _spline_of(_SameSamples(self))


@dataclass(frozen=True, eq=False)
class _SameSamples:
    """A pattern as a key, equal to its copies with other beams."""

    pattern: PatternArray

    def __hash__(self) -> int:
        return id(self.pattern.values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _SameSamples) and all(
            getattr(self.pattern, name) is getattr(other.pattern, name)
            for name in ("values", "zenith", "azimuth")
        )


@lru_cache(maxsize=4)
def _spline_of(samples: _SameSamples) -> tuple[FloatArray, FloatArray]:
    pattern = samples.pattern
    values = pattern.values.transpose(3, 2, 1, 0).astype(complex)
    modes, series = _fourier_series(pattern.azimuth, values)
    series, zenith = series.swapaxes(0, 1), pattern.zenith
    if pattern.closed and len(zenith) > 1:
        zenith, series = _across_poles(zenith, series, modes)
    rows, series = _fourier_series(zenith, series)
    along_azimuth, along_zenith = _spline_matrix(modes), _spline_matrix(rows)
    density = np.array([len(along_azimuth), len(along_zenith)]) / (2 * np.pi)
    series = np.tensordot(along_zenith[: len(along_zenith) // 2 + kernels().TAPS], series, 1)
    table = np.empty((len(along_azimuth), len(series), series[0, 0].size), np.complex64)
    for row, ring in enumerate(series):
        table[:, row] = along_azimuth @ ring.reshape(len(modes), -1)
    return table.view(np.float32), density


def _check_grid(values: ComplexArray, zenith: FloatArray, azimuth: FloatArray) -> None:
    grid = (len(zenith), len(azimuth))
    if values.shape[1:] not in (grid, (1, *grid), (2, *grid)) or not values.size:
        raise InputError(
            f"the pattern has shape {values.shape}, for {grid[0]} zenith and {grid[1]} azimuth "
            "angles: give (port, zenith, azimuth) or (port, 2, zenith, azimuth)"
        )
    if not (np.isfinite(values).all() and values.any()):
        raise InputError(
            "the pattern is all zeros, or has values that are not finite: cut its grid to the "
            "angles that were measured"
        )
    if not (abs(zenith - np.pi / 2) <= np.pi / 2 + SAME_ANGLE).all():
        raise InputError(
            f"the pattern's zenith runs from {zenith.min():.4g} to {zenith.max():.4g}: give "
            "radians from 0 to pi, not degrees and not elevations"
        )
    if not np.ptp(azimuth) <= 2 * np.pi + SAME_ANGLE:
        raise InputError(
            f"the pattern's azimuth runs from {azimuth.min():.4g} to {azimuth.max():.4g}: give "
            "radians over at most a turn, not degrees"
        )


def _without_common_factor(values: ComplexArray, closed: bool) -> ComplexArray:
    """A pattern that was measured without a reference, so that each angle has a factor of its own.

    Such a factor only goes into a path's gain. Each angle is given the phase that brings it nearest
    to the one before, and its neighbours' mean level.
    """
    from scipy.ndimage import gaussian_filter  # slow to import

    def turns(chain: ComplexArray) -> FloatArray:
        return np.angle((chain.conj() * np.roll(chain, -1, -1)).sum((0, 1)))

    steps = turns(values[..., values.shape[3] // 2])
    rows, steps = np.cumsum(steps) - steps, turns(values)
    if closed:  # the last azimuth must lead back to the first
        steps -= np.unwrap(wrap(steps.sum(1)))[:, None] / values.shape[3]
    phase = np.cumsum(steps, 1) - steps
    phase += rows[:, None] - phase[:, [values.shape[3] // 2]]
    level = np.sqrt((abs(values) ** 2).sum((0, 1))) + np.finfo(np.float32).tiny
    mean = gaussian_filter(level, LEVEL_STEPS, mode=("nearest", "wrap" if closed else "nearest"))
    return (values / level * mean * np.exp(-1j * phase)).astype(np.complex64)


def _distinct(angles: FloatArray) -> IntArray:
    """Indices in ascending order, without repeated angles."""
    order = np.argsort(angles, kind="stable")
    return order[np.r_[True, np.diff(angles[order]) > SAME_ANGLE]]


def _step(angles: FloatArray) -> float:
    return float(np.diff(angles).max(initial=0))


def _closed(angles: FloatArray) -> bool:
    return bool(2 * np.pi - np.ptp(angles) <= GAP * _step(angles))


def _top_share(values: ComplexArray, axis: int, closed: bool) -> float:
    count = values.shape[axis]
    if count == 1:
        return 0.0
    window = np.ones(count) if closed else np.hanning(count + 2)[1:-1]
    power = (abs(np.fft.fft(np.moveaxis(values, axis, -1) * window)) ** 2).sum((0, 1, 2))
    frequency = abs(np.fft.fftfreq(count))
    return float(power[frequency >= TOP * frequency.max()].sum() / power.sum())


def _needed_share(values: ComplexArray) -> float:
    """The share of its modes that an even grid (angle, value) needs, with some to spare."""
    power = (abs(np.fft.fft(values.T * np.kaiser(len(values), 20))) ** 2).sum(0)
    share = 2 * abs(np.fft.fftfreq(len(values)))
    floor = max(ABOVE_NOISE * np.median(power[share > TOP]), NEGLIGIBLE * power.sum())
    return float(
        np.clip(SPARE * share[power > floor].max(initial=0), MANY_ANGLES / 4 / len(values), 1)
    )


def _fourier_series(angles: FloatArray, values: ComplexArray) -> tuple[IntArray, ComplexArray]:
    """Modes, and the coefficients (mode, ...) of the series through `values` (angle, ...)."""
    if len(angles) == 1:
        return np.zeros(1, np.int64), values
    # A range that was continued across the poles may have a gap without values in its middle.
    nyquist = np.pi / np.sort(np.diff(angles))[max(len(angles) - 3, 0)]
    if len(angles) > MANY_ANGLES and np.ptp(np.diff(angles)) < SAME_ANGLE:
        nyquist *= _needed_share(values.reshape(len(angles), -1))
    modes = np.arange(-int(1.5 * nyquist), int(1.5 * nyquist) + 1)
    waves, flat = np.exp(1j * np.outer(angles, modes)), values.reshape(len(angles), -1)
    count, rest = len(angles), 0.0
    if count > len(modes):  # what the modes cannot span is noise, and only its energy counts
        basis = np.linalg.qr(np.c_[waves.real[:, modes >= 0], waves.imag[:, modes > 0]])[0].T
        rest = float(np.linalg.norm(flat - basis.T @ (basis @ flat)) ** 2)
        waves, flat = basis @ waves, basis @ flat
    scatter, best = (flat @ flat.conj().T).real, np.inf
    for width in WIDTHS:
        prior = np.exp(-((modes / (nyquist * width)) ** 2))
        spread = waves * prior / prior.sum()
        strengths, vectors = np.linalg.eigh((spread @ waves.conj().T).real)
        variances = abs(strengths) + NOISES[:, None]
        seen = abs((vectors * (scatter @ vectors)).sum(0))
        volume = np.log(variances).sum(1) + (count - len(flat)) * np.log(NOISES)
        costs = np.log((seen / variances).sum(1) + rest / NOISES) + volume / count
        if costs.min() < best:
            best, root, noise = costs.min(), np.sqrt(prior / prior.sum()), NOISES[costs.argmin()]
    # Singular values keep the weakest modes exact, where those eigenvalues are partly rounding.
    left, singular, right = np.linalg.svd(waves * root, full_matrices=False)
    weights = root[:, None] * right.conj().T * (singular / (singular**2 + noise))
    series = weights @ left.conj().T @ flat
    energy = np.bincount(abs(modes), (abs(series) ** 2).sum(1))
    kept = abs(modes) <= np.flatnonzero(energy >= NEGLIGIBLE * energy.sum())[-1]
    return modes[kept], series[kept].reshape(-1, *values.shape[1:])


def _across_poles(
    zenith: FloatArray, series: ComplexArray, modes: IntArray
) -> tuple[FloatArray, ComplexArray]:
    """Continue an azimuthal series (zenith, mode, polarization, element) to negative zeniths.

    That is the opposite azimuth, where theta and phi change sign. A pattern that is a scalar, or
    that a formula made, does not: each takes the sign that is smoother at the poles.
    """
    inner = (zenith > SAME_ANGLE) & (zenith < np.pi - SAME_ANGLE)
    opposite = series[inner][::-1] * np.where(modes % 2, -1, 1)[:, None, None]

    def roughness(sign: int) -> FloatArray:
        north = np.concatenate([sign * opposite[-SEAM:], series[:SEAM]])
        south = np.concatenate([series[-SEAM:], sign * opposite[:SEAM]])
        bends = np.diff([north, south], min(SEAM + 1, len(north) - 1), axis=1)
        return (abs(bends) ** 2).sum((0, 1, 2))

    opposite = opposite * np.where(roughness(-1) < 0.9 * roughness(1), -1, 1)
    return np.r_[-zenith[inner][::-1], zenith], np.concatenate([opposite, series])


def _spline_matrix(modes: IntArray) -> ComplexArray:
    """From a series to its B-spline's coefficients round the circle, from two steps before 0."""
    order = int(modes[-1])
    count = 2 * max(min(SAMPLES_PER_MODE * order, max(MOST_SAMPLES, 3 * order)) // 2, 32)
    frequency = 2 * np.pi * modes / count
    return np.exp(1j * np.outer(np.arange(count) - 2, frequency)) / np.sinc(modes / count) ** 6
