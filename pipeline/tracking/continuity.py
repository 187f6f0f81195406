"""How much paths change from one snapshot to the next, and whether the snapshots form a drive."""

from dataclasses import dataclass

import numpy as np

from ..dtypes import SPEED_OF_LIGHT, BoolArray, FloatArray, IntArray
from ..paths.table import PathTable

ARRIVAL_AZIMUTH, LENGTH = 2, 4  # columns of the features that are treated apart
SAMPLED_PAIRS = 120  # of snapshots; enough for a quartile
LEADING_PATHS = 3  # the first paths of a snapshot, which are its strongest, speak for it
NEAR = np.array([0.03] * 4 + [1.0])  # rad and m: about what a step of 1 m does at 30 m
LEAST_DRIFT = np.array([0.004] * 4 + [0.1])  # so that a receiver that stood may start to move
MOST_DRIFT = np.array([0.1] * 4 + [2.0])  # beyond this, neighbouring paths would be confused
SHUFFLED_RATIO = 0.5  # neighbours in a drive differ by less than this share of what strangers do


@dataclass(frozen=True, eq=False, kw_only=True)
class Continuity:
    """What a sample of neighbouring snapshots shows.

    Attributes:
        drive: Whether the snapshots follow one another along a trajectory.
        drift: Generous change per snapshot of the four angles (rad) and the length (m), (5,).
    """

    drive: bool
    drift: FloatArray


def path_features(table: PathTable, rows: IntArray) -> tuple[FloatArray, FloatArray]:
    """Four angles, length and log amplitude of some paths, and their deviations, each (path, 6).

    The arcsine of a line array's cosine stands in for an angle that is missing.
    """
    value, std = table.value[rows], table.std[rows]
    known = np.isfinite(value[:, :4])
    amplitude = np.sqrt((value[:, table.layout.nonlinear :] ** 2).sum(1))
    amplitude = np.where(amplitude > 0, amplitude, np.nan)
    angles = np.where(known, value[:, :4], np.arcsin(np.clip(table.cosine[rows], -1, 1)))
    angle_std = np.where(known, std[:, :4], table.cosine_std[rows])
    return (
        np.column_stack([angles, value[:, 4] * SPEED_OF_LIGHT, np.log(amplitude)]),
        np.column_stack(
            [angle_std, std[:, 4] * SPEED_OF_LIGHT, std[:, table.layout.nonlinear] / amplitude]
        ),
    )


def feature_periods(table: PathTable) -> FloatArray:
    """The multiples up to which each feature is known, or infinity, (6,)."""
    out, back = [np.inf if table.folded and table.mirror is None else 2 * np.pi] * 2
    return np.array([out, np.inf, back, np.inf, table.delay_period * SPEED_OF_LIGHT, np.inf])


def jumping_features(*, clock: bool, heading: bool) -> BoolArray:
    """Which features may jump for all paths at once, (6,)."""
    jumping = np.zeros(6, bool)
    jumping[LENGTH], jumping[ARRIVAL_AZIMUTH] = clock, heading
    return jumping


def measure_continuity(
    table: PathTable, jumping: BoolArray, order: IntArray | None = None
) -> Continuity:
    """Compare snapshots with their neighbours and with snapshots far away in the campaign.

    `order` lists the snapshots that have paths, if they are not to be taken as recorded.
    """
    filled = np.flatnonzero(table.count) if order is None else order
    if len(filled) < 2:
        return Continuity(drive=False, drift=LEAST_DRIFT)
    jumping = jumping[:5].copy()
    # A receiver may swing about on the smoothest drive, so the departures decide if there are any.
    jumping[ARRIVAL_AZIMUTH] |= np.isfinite(
        path_features(table, table.offset[filled])[0][:, 0]
    ).any()
    sample = np.unique(np.linspace(0, len(filled) - 2, SAMPLED_PAIRS).astype(int))
    strangers = (sample + np.linspace(0.2, 0.8, len(sample)) * len(filled)).astype(int) + 1
    near, far = (
        _change(table, filled[sample], filled[others], jumping)
        for others in (sample + 1, strangers % len(filled))
    )
    step, spread = (np.median((change / NEAR)[:, ~jumping].max(1)) for change in (near, far))
    drive = step < max(1, SHUFFLED_RATIO * spread)
    drift = 2 * np.quantile(near, 0.75, axis=0)
    drift[:4] = drift[:4].max()
    drive &= np.median(near[:, :2].max(1)) < MOST_DRIFT[0] / 2
    return Continuity(drive=bool(drive), drift=np.clip(drift, LEAST_DRIFT, MOST_DRIFT))


def lengths_leap(table: PathTable, order: IntArray) -> bool:
    """Whether first paths leap in length while their directions creep, which no motion does."""
    if len(order) < 2 * LEADING_PATHS:
        return False
    middle = np.unique(np.linspace(1, len(order) - 2, SAMPLED_PAIRS).astype(int))
    value = _padded_features(table, order[middle + np.c_[-1:2]].ravel(), np.arange(LEADING_PATHS))[
        0
    ]
    first = np.take_along_axis(value, value[..., LENGTH, None].argmin(1, keepdims=True), 1)
    jerk = np.median(abs(np.diff(first.reshape(3, -1, 5), 2, axis=0)[0]), axis=0)
    return bool(jerk[LENGTH] > MOST_DRIFT[LENGTH] and jerk[:2].max() < NEAR[0])


def _change(table: PathTable, first: IntArray, second: IntArray, jumping: BoolArray) -> FloatArray:
    """How far leading paths lie from the nearest in another snapshot, beyond noise, (pair, 5)."""
    before, before_std = _padded_features(table, first, np.arange(LEADING_PATHS))
    after, after_std = _padded_features(table, second, np.arange(table.count[second].max()))
    change, period = after[:, None] - before[:, :, None], feature_periods(table)[:5]
    change -= np.rint(change / period) * np.where(np.isfinite(period), period, 0)
    noise = np.hypot(after_std[:, None], before_std[:, :, None])
    nearest = ((change / NEAR)[..., ~jumping] ** 2).sum(3).argmin(2)[..., None, None]
    change, noise = (np.take_along_axis(each, nearest, 2)[:, :, 0] for each in (change, noise))
    change -= jumping * np.median(change, axis=1, keepdims=True)
    return np.median(np.maximum(abs(change) - noise, 0), axis=1)


def _padded_features(
    table: PathTable, snapshots: IntArray, ranks: IntArray
) -> tuple[FloatArray, FloatArray]:
    """Angles and length (snapshot, place, 5) and their deviations; the paths repeat to fill up."""
    rows = table.offset[snapshots, None] + ranks % table.count[snapshots, None]
    value, std = (
        np.nan_to_num(each[:, :5], posinf=0) for each in path_features(table, rows.ravel())
    )
    return value.reshape(*rows.shape, 5), std.reshape(*rows.shape, 5)
