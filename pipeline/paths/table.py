"""The paths of a whole campaign in physical units: what estimation hands to localization."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np

from ..dtypes import FloatArray, IntArray, TextArray
from ..geometry import wrap
from ..sounder.sounder import Sounder
from .estimate import PER_PATH, PathEstimate

PARAMETERS = (
    "aod_azimuth", "aod_zenith", "aoa_azimuth", "aoa_zenith", "delay", "gain_real", "gain_imag",
)  # fmt: skip
COSINES = ("aod_u_y", "aod_u_z", "aoa_u_y", "aoa_u_z")
QUALITIES = (
    "noise_variance", "snr_db", "explained_power", "fit", "diffuse_power", "hardware_error",
)  # fmt: skip
PATH_FIELDS = ("value", "std", "cosine", "cosine_std", "flags")  # those with a row for each path

EARLY_CELLS = 8  # a delay up to this many cells below zero is read as negative, not as very long
BATCH_PATHS = 64  # of snapshots with equally many, converted together
RIM = 1 - 1e-9  # largest squared length of (u_y, u_z); at 1 the angles have no derivative


@dataclass(frozen=True, eq=False, kw_only=True)
class PathTable:
    """One row for each path, snapshot after snapshot. NaN marks what is not known.

    Attributes:
        count: Paths in each snapshot, (snapshot,).
        status: Each snapshot's estimation status, (snapshot,).
        value: The `PARAMETERS` in rad and s, angles in each array's frame, (path, 7).
        std: Their deviations, (path, 7).
        correlation: For each snapshot in turn, the strict upper triangle of its parameters' joint
            correlation matrix, row by row, in single precision; None for independent errors.
            It is the one large field, and may be a memory map: read it with `covariance`.
        cosine: The `COSINES`, which a line array knows where angles are missing, (path, 4).
        cosine_std: Their deviations, (path, 4).
        flags: `PathFlag` bits, (path,).
        quality: Each of the `QUALITIES` that is known, (snapshot,).
        folded: True if a path from behind an array appears at its mirror image in front.
        delay_period: Delays are known only up to multiples of this, s.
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

    @cached_property
    def offset(self) -> IntArray:
        """First row of each snapshot, and then the number of rows, (snapshot + 1,)."""
        return np.r_[0, np.cumsum(self.count, dtype=np.int64)]

    @cached_property
    def correlation_offset(self) -> IntArray:
        """Where each snapshot starts in `correlation`, and then its length, (snapshot + 1,)."""
        size = PER_PATH * self.count.astype(np.int64)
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
            **{name: getattr(self, name)[rows] for name in PATH_FIELDS},
        )

    def covariance(self, snapshot: int) -> FloatArray:
        """Joint covariance (7 path, 7 path) of one snapshot's `value`, path by path."""
        std = self.std[self.rows(snapshot)].ravel()
        matrix = np.eye(len(std))
        if self.correlation is not None:
            start, stop = self.correlation_offset[snapshot : snapshot + 2]
            upper = _upper_triangle(len(std))
            matrix[upper] = matrix.T[upper] = self.correlation[start:stop]
        return matrix * std * std[:, None]


def tabulate_paths(estimates: Sequence[PathEstimate], sounder: Sounder) -> PathTable:
    """Convert angular frequencies to angles and delays, and carry the covariances along."""
    count = np.array([len(estimate.gain) for estimate in estimates], np.int64)
    omega = np.concatenate([np.zeros((0, 5))] + [estimate.omega for estimate in estimates])
    gain = np.concatenate([np.zeros(0, complex)] + [estimate.gain for estimate in estimates])
    value, slope = physical_parameters(sounder, omega)
    std, omega_std = np.empty((len(gain), PER_PATH)), np.empty((len(gain), PER_PATH))
    flags = [np.zeros(len(e.gain), np.uint8) if e.flags is None else e.flags for e in estimates]
    first, packed = np.cumsum(count) - count, [np.zeros(0, np.float32)] * (len(count) + 1)
    for paths in np.unique(count[count > 0]):
        alike, most = np.flatnonzero(count == paths), max(BATCH_PATHS // paths, 1)
        for batch in np.split(alike, range(most, len(alike), most)):
            rows = first[batch, None] + np.arange(paths)
            covariance = np.array([estimates[i].covariance for i in batch])
            omega_std[rows] = _deviations(covariance).reshape(*rows.shape, PER_PATH)
            std[rows], correlations = _propagate(slope[rows], covariance)
            for i, correlation in zip(batch, correlations, strict=True):
                packed[i] = correlation
    value = np.c_[value, gain.real, gain.imag]
    std[np.isnan(value) | np.isnan(omega_std)] = np.nan
    return PathTable(
        count=count,
        status=np.array([estimate.status for estimate in estimates], dtype="U16"),
        value=value,
        std=std,
        correlation=np.concatenate(packed),
        cosine=wrap(omega[:, :4]) / sounder.omega_scale[:4],
        cosine_std=omega_std[:, :4] / sounder.omega_scale[:4],
        flags=np.concatenate([np.zeros(0), *flags]).astype(np.uint8),
        quality={name: np.array([getattr(e, name) for e in estimates]) for name in QUALITIES},
        delay_period=1 / sounder.subcarrier_spacing,
    )


def join_tables(tables: Sequence[PathTable], correlation: FloatArray | None = None) -> PathTable:
    """Consecutive tables as one. A `correlation` already joined takes the place of theirs."""
    first = tables[0]
    if correlation is None and first.correlation is not None:
        correlation = np.concatenate([np.asarray(table.correlation) for table in tables])
    names = ("count", "status", *PATH_FIELDS)
    return PathTable(
        **{name: np.concatenate([getattr(table, name) for table in tables]) for name in names},
        correlation=correlation,
        quality={name: np.concatenate([t.quality[name] for t in tables]) for name in first.quality},
        folded=first.folded,
        delay_period=first.delay_period,
    )


def physical_parameters(sounder: Sounder, omega: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Angles and delay of angular frequencies, with their derivatives (Lemma 2 of Jiang et al.).

    Returns:
        The first five `PARAMETERS`, (path, 5), and the derivatives of all seven by the five
        frequencies and the gain's parts, (path, 7, 7); zero for a parameter that is missing.
    """
    scale = sounder.omega_scale
    value, slope = np.empty((len(omega), 5)), np.zeros((len(omega), PER_PATH, PER_PATH))
    for y, z in ((0, 1), (2, 3)):
        u_y, u_z = wrap(omega[:, y]) / scale[y], wrap(omega[:, z]) / scale[z]
        shrink = np.sqrt(RIM / np.maximum(np.nan_to_num(u_y) ** 2 + u_z**2, RIM))
        u_y, u_z = u_y * shrink, u_z * shrink
        across = 1 - u_z**2
        u_x = np.sqrt(across - u_y**2)
        value[:, y], value[:, z] = np.arctan2(u_y, u_x), np.arccos(u_z)
        slope[:, y, y] = 1 / (u_x * scale[y])
        slope[:, y, z] = u_y * u_z / (u_x * across * scale[z])
        slope[:, z, z] = -1 / (np.sqrt(across) * scale[z])
    early = early_margin(sounder)
    value[:, 4] = -((early - omega[:, 4]) % (2 * np.pi) - early) / scale[4]
    slope[:, 4, 4], slope[:, 5, 5], slope[:, 6, 6] = 1 / scale[4], 1, 1
    return value, np.nan_to_num(slope)


def early_margin(sounder: Sounder) -> float:
    """How far below zero a delay is still read as negative, in rad per subcarrier."""
    return 2 * np.pi * min(EARLY_CELLS / sounder.grid_size, 1 / 8)


def _propagate(slope: FloatArray, covariance: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Deviations (snapshot, path, 7) and packed correlations after block-diagonal linear maps."""
    shape = (*slope.shape[:3], -1)
    half = slope @ np.where(np.isnan(covariance), 0, covariance).reshape(shape)
    full = (slope @ half.reshape(covariance.shape).mT.reshape(shape)).reshape(covariance.shape)
    std = _deviations(full)
    safe = np.where(std > 0, std, 1)
    correlation = (full / safe[:, None] / safe[..., None]).astype(np.float32)
    upper = _upper_triangle(full.shape[1]).ravel()
    return std.reshape(slope.shape[:3]), correlation.reshape(len(full), -1).compress(upper, 1)


def _deviations(covariance: FloatArray) -> FloatArray:
    return np.sqrt(abs(covariance.diagonal(0, 1, 2)))


@cache
def _upper_triangle(size: int) -> FloatArray:
    return np.triu(np.ones((size, size), bool), 1)
