"""The paths of one link in physical units: what estimation hands to positioning."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from ..dtypes import SPEED_OF_LIGHT, ComplexArray, FloatArray, IntArray, TextArray
from ..errors import InputError
from ..sounder.parameters import DELAY, END_COLUMNS, FREQUENCIES, SCALAR, ParameterLayout
from ..sounder.sounder import Sounder
from .estimate import PathEstimate

PARAMETERS = SCALAR.names
COSINES = ("aod_u_y", "aod_u_z", "aoa_u_y", "aoa_u_z")
QUALITIES = (
    "noise_variance", "snr_db", "explained_power", "fit", "diffuse_power", "diffuse_decay",
    "hardware_error", "faults",
)  # fmt: skip
SIDE_DOUBTS = ("aod_mirror_probability", "aod_mirror_db", "aoa_mirror_probability", "aoa_mirror_db")
CURVATURES = ("aod_curvature", "aoa_curvature", "aod_curvature_std", "aoa_curvature_std")
PATH_FIELDS = ("value", "std", "cosine", "cosine_std", "flags")  # those with a row for each path

EARLY_CELLS = 8  # a delay up to this many cells below zero is read as negative, not as very long
BATCH_PATHS = 64  # of snapshots with equally many, converted together


@dataclass(frozen=True, eq=False, kw_only=True)
class PathTable:
    """One row for each path, snapshot after snapshot. NaN marks what is not known.

    Attributes:
        count: Paths in each snapshot, (snapshot,).
        status: Each snapshot's estimation status, (snapshot,).
        value: The `layout`'s parameters in rad, s and Hz, with angles in each array's frame,
            (path, parameter): by default the seven `PARAMETERS`.
        std: Their standard deviations, (path, parameter).
        correlation: For each snapshot in turn, the strict upper triangle of its parameters' joint
            correlation matrix, row by row, in single precision; None for independent errors.
            It is the one large field, and may be a memory map: read it with `covariance`.
        cosine: The `COSINES`, which a line array knows where angles are missing, (path, 4).
        cosine_std: Their deviations, (path, 4).
        flags: `PathFlag` bits, (path,).
        quality: Each of the `QUALITIES` that is known, (snapshot,).
        folded: True if a path from behind an array appears at its mirror image in front.
        delay_period: Delays are known only up to multiples of this, s.
        layout: The parameters of a path.
        mirror: The normals (2, 3) of the planes whose sides the transmitter and the receiver cannot
            tell apart, zeros for an end that can. None leaves it to `folded`. Read `mirrors`.
        wavelength: Of the carrier in m, which turns Doppler shifts into speeds.
        sides: Those of the `SIDE_DOUBTS` that apply, (path,): for an end with a patterned panel,
            the probability that a path lies on its other side, and the dB that it would gain there.
        curvatures: Those of the `CURVATURES` that an end can measure, in 1/m, (path,).
    """

    count: IntArray
    status: TextArray
    value: FloatArray
    std: FloatArray
    correlation: FloatArray | None = None
    cosine: FloatArray
    cosine_std: FloatArray
    flags: IntArray
    quality: dict[str, FloatArray] = field(default_factory=dict)
    folded: bool = True
    delay_period: float = np.inf
    layout: ParameterLayout = SCALAR
    mirror: FloatArray | None = None
    wavelength: float = np.nan
    sides: dict[str, FloatArray] = field(default_factory=dict)
    curvatures: dict[str, FloatArray] = field(default_factory=dict)

    @property
    def mirrors(self) -> FloatArray:
        """`mirror`, or what `folded` means: both arrays' +x, or none."""
        return np.tile([float(self.folded), 0, 0], (2, 1)) if self.mirror is None else self.mirror

    @property
    def gain(self) -> ComplexArray:
        """As in `PathEstimate`."""
        parts = np.ascontiguousarray(self.value[:, self.layout.nonlinear :], float)
        return parts.view(complex).reshape(len(parts), *self.layout.gain_shape)

    @property
    def power(self) -> FloatArray:
        """The sum of each path's squared gains, (path,)."""
        return (self.value[:, self.layout.nonlinear :] ** 2).sum(1)

    @property
    def curvature(self) -> FloatArray | None:
        """As in `PathEstimate`."""
        if not self.curvatures:
            return None
        unknown = np.full(len(self.value), np.nan)
        return np.column_stack([self.curvatures.get(name, unknown) for name in CURVATURES[:2]])

    def column(self, name: str) -> FloatArray:
        """The values of one of `layout.names`, (path,)."""
        return self.value[:, self.layout.index(name)]

    @cached_property
    def offset(self) -> IntArray:
        """First row of each snapshot, and then the number of rows, (snapshot + 1,)."""
        return np.r_[0, np.cumsum(self.count, dtype=np.int64)]

    @cached_property
    def correlation_offset(self) -> IntArray:
        """Where each snapshot starts in `correlation`, and then its length, (snapshot + 1,)."""
        size = self.layout.size * self.count.astype(np.int64)
        return np.r_[0, np.cumsum(size * (size - 1) // 2)]

    @cached_property
    def snapshot(self) -> IntArray:
        """The snapshot of each row, counted within this table, (path,)."""
        return np.repeat(np.arange(len(self.count)), self.count)

    def rows(self, snapshot: int) -> slice:
        """The rows of one snapshot."""
        return slice(int(self.offset[snapshot]), int(self.offset[snapshot + 1]))

    def between(self, start: int, stop: int) -> "PathTable":
        """The table of the snapshots from `start` to before `stop`."""
        stop = min(stop, len(self.count))
        rows, pairs = (
            slice(*self.offset[[start, stop]]),
            slice(*self.correlation_offset[[start, stop]]),
        )
        return replace(
            self,
            count=self.count[start:stop],
            status=self.status[start:stop],
            correlation=None if self.correlation is None else np.array(self.correlation[pairs]),
            quality={name: values[start:stop] for name, values in self.quality.items()},
            sides={name: values[rows] for name, values in self.sides.items()},
            curvatures={name: values[rows] for name, values in self.curvatures.items()},
            **{name: getattr(self, name)[rows] for name in PATH_FIELDS},
        )

    def covariance(self, snapshot: int) -> FloatArray:
        """Joint covariance of one snapshot's `value`, path by path."""
        std = self.std[self.rows(snapshot)].ravel()
        matrix = np.eye(len(std))
        if self.correlation is not None:
            start, stop = self.correlation_offset[snapshot : snapshot + 2]
            upper = _upper_triangle(len(std))
            matrix[upper] = matrix.T[upper] = self.correlation[start:stop]
        return matrix * std * std[:, None]


def tabulate_paths(estimates: Sequence[PathEstimate], sounder: Sounder) -> PathTable:
    """Convert angular frequencies to angles and delays, and carry the covariances along."""
    layout, found = sounder.layout, [estimate for estimate in estimates if len(estimate.gain)]
    count = np.array([len(estimate.gain) for estimate in estimates], np.int64)
    raw = np.concatenate([np.zeros((0, layout.size)), *(_vectors(e, layout) for e in found)])
    value, slope = physical_parameters(sounder, raw[:, :FREQUENCIES])
    std, spatial = np.empty(raw.shape), np.empty((len(raw), DELAY, DELAY))
    flags = [np.zeros(len(e.gain), np.uint8) if e.flags is None else e.flags for e in found]
    first, packed = np.cumsum(count) - count, [np.zeros(0, np.float32)] * (len(count) + 1)
    for paths in np.unique(count[count > 0]):
        alike, most = np.flatnonzero(count == paths), max(BATCH_PATHS // paths, 1)
        for batch in np.split(alike, range(most, len(alike), most)):
            rows = first[batch, None] + np.arange(paths)
            covariance = np.array([estimates[i].covariance for i in batch])
            own = np.einsum("slilj->slij", covariance.reshape(-1, *(paths, layout.size) * 2))
            spatial[rows] = own[..., :DELAY, :DELAY]
            deviations, correlations = propagate(slope[rows], covariance)
            std[rows] = np.where(np.isnan(own.diagonal(0, 2, 3)), np.nan, deviations)
            for i, correlation in zip(batch, correlations, strict=True):
                packed[i] = correlation
    value = np.c_[value, raw[:, FREQUENCIES:]]
    std[np.isnan(value)] = np.nan
    cosine, cosine_std = _cosines(sounder, raw, spatial)
    mirror = np.array([end.mirror for end in sounder.ends])
    return PathTable(
        count=count,
        status=np.array([estimate.status for estimate in estimates], dtype="U16"),
        value=value,
        std=std,
        correlation=np.concatenate(packed),
        cosine=cosine,
        cosine_std=cosine_std,
        flags=np.concatenate([np.zeros(0), *flags]).astype(np.uint8),
        quality={name: np.array([getattr(e, name) for e in estimates]) for name in QUALITIES},
        folded=bool(mirror.any()),
        delay_period=1 / sounder.subcarrier_spacing,
        layout=layout,
        mirror=None if sounder.uniform else mirror,
        wavelength=SPEED_OF_LIGHT / (sounder.carrier_frequency or np.nan),
        curvatures=_curvatures(found, sounder) if sounder.curved else {},
    )


def join_tables(tables: Sequence[PathTable], correlation: FloatArray | None = None) -> PathTable:
    """Consecutive tables as one. A `correlation` already joined takes the place of theirs."""
    first = tables[0]
    if correlation is None and first.correlation is not None:
        correlation = np.concatenate([np.asarray(table.correlation) for table in tables])
    names = ("count", "status", *PATH_FIELDS)
    joined: dict[str, Any] = {n: np.concatenate([getattr(t, n) for t in tables]) for n in names}
    return replace(
        first,
        **joined,
        correlation=correlation,
        quality={name: np.concatenate([t.quality[name] for t in tables]) for name in first.quality},
        sides={name: np.concatenate([t.sides[name] for t in tables]) for name in first.sides},
        curvatures={n: np.concatenate([t.curvatures[n] for t in tables]) for n in first.curvatures},
    )


def physical_parameters(sounder: Sounder, omega: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Angles and delay of angular frequencies, with their Jacobian.

    Returns:
        The first five `PARAMETERS`, (path, 5), and the derivatives of all parameters of the
        sounder's layout by an estimate's, (path, parameter, parameter); zero for a missing one.
    """
    value = np.empty((len(omega), FREQUENCIES))
    slope = np.tile(np.eye(sounder.layout.size), (len(omega), 1, 1))
    for end, own in zip(sounder.ends, END_COLUMNS, strict=True):
        value[:, own], slope[:, own, own] = end.angles(omega[:, own])
    early, scale = earliest_delay(sounder), sounder.omega_scale[DELAY]
    value[:, DELAY] = -((early - omega[:, DELAY]) % (2 * np.pi) - early) / scale
    slope[:, DELAY, DELAY] = 1 / scale
    slope[:, :FREQUENCIES][np.isnan(value)] = 0
    return value, np.nan_to_num(slope)


def _vectors(estimate: PathEstimate, layout: ParameterLayout) -> FloatArray:
    """An estimate's parameters, (path, parameter)."""
    if estimate.layout != layout:
        raise InputError("the estimates are of another sounder: give the one that recorded them")
    gain = np.ascontiguousarray(estimate.gain, complex).reshape(len(estimate.gain), -1)
    doppler = [] if estimate.doppler is None else [estimate.doppler[:, None]]
    return np.concatenate([estimate.omega, *doppler, gain.view(float)], axis=1)


def _curvatures(estimates: Sequence[PathEstimate], sounder: Sounder) -> dict[str, FloatArray]:
    rows = [
        np.full((len(e.gain), 4), np.nan)
        if e.curvature is None
        else np.c_[e.curvature, e.curvature_std]
        for e in estimates
    ]
    values, seen = (
        np.vstack([np.zeros((0, 4)), *rows]),
        [e.observable[2] for e in sounder.apertures],
    )
    return {name: values[:, n] for n, name in enumerate(CURVATURES) if seen[n % 2]}


def _cosines(
    sounder: Sounder, omega: FloatArray, covariance: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The `COSINES` and their deviations, from the coordinates' covariances (path, 4, 4)."""
    cosine, variance = np.empty((2, len(omega), len(COSINES)))
    for end, own in zip(sounder.ends, END_COLUMNS, strict=True):
        cosine[:, own], slope = end.cosines(omega[:, own])
        variance[:, own] = (slope @ np.nan_to_num(covariance[:, own, own]) * slope).sum(2)
    unknown = np.isnan(cosine) | np.isnan(covariance.diagonal(0, 1, 2))
    return cosine, np.where(unknown, np.nan, np.sqrt(abs(variance)))


def early_margin(sounder: Sounder) -> float:
    """How far below zero a delay is still read as negative, in rad per subcarrier."""
    return 2 * np.pi * min(EARLY_CELLS / sounder.grid_size, 1 / 8)


def earliest_delay(sounder: Sounder) -> float:
    """The angular frequency at which the range of delays begins: half a cell before a first tap."""
    if not sounder.first_tap:
        return early_margin(sounder)
    return np.pi / sounder.grid_size + sounder.first_tap * sounder.omega_scale[DELAY]


def propagate(
    slope: FloatArray, covariance: FloatArray, extra: FloatArray | float = 0.0
) -> tuple[FloatArray, FloatArray]:
    """Deviations (snapshot, path, parameter) and packed correlations after a map of each path.

    Args:
        extra: The variances of further errors, which are independent.
    """
    shape = (*slope.shape[:3], -1)
    half = slope @ np.where(np.isnan(covariance), 0, covariance).reshape(shape)
    full = (slope @ half.reshape(covariance.shape).mT.reshape(shape)).reshape(covariance.shape)
    std = np.sqrt(abs(full.diagonal(0, 1, 2)) + extra)
    safe = np.where(std > 0, std, 1)
    correlation = (full / safe[:, None] / safe[..., None]).astype(np.float32)
    upper = _upper_triangle(full.shape[1]).ravel()
    return std.reshape(slope.shape[:3]), correlation.reshape(len(full), -1).compress(upper, 1)


@cache
def _upper_triangle(size: int) -> FloatArray:
    return np.triu(np.ones((size, size), bool), 1)
