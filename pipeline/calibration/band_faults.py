"""Gross faults along frequency, found without any model of the arrays.

A channel whose delays fill little of the unambiguous range changes little from one subcarrier to
the next. Junk in guard bins, phase steps between sub-bands and halves in FFT order all break that
continuity at the same place in every snapshot; hopping radios break it everywhere.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..dtypes import BoolArray, ComplexArray, FloatArray, IntArray
from .path_fit import inner

BREAK_DEVIATIONS = 6.0  # of log change from its median: chance passes it once in 1e9 subcarriers
BREAK_RATIO = 2.0  # the least change that is a break, over the median, however steady that is
LEAST_CHANGE = 1e-3  # of the power: a smaller step (2 degrees) is left to the frequency response
MOST_ENTRIES = 1 << 15  # of a snapshot, in its loudest port pairs; more would show nothing new
JUNK_RUN = 6  # subcarriers; Wi-Fi's guard bands, per 20 MHz, are no longer
STEP_COHERENCE = 0.5  # squared, across a break: below it no one factor joins the two sides
RANDOM_PHASES = 2.0  # neighbours' products add up to 1 by chance, and to K in a coherent band
FEWEST_NEIGHBOURS = 4  # pairs in a snapshot; fewer add up as well by chance as in a coherent band
SHARED_DIRECTION = 2.0  # their power over that of unrelated ports, from which a signal is there


@dataclass(frozen=True, eq=False)
class BandFaults:
    """What breaks the band.

    Attributes:
        response: The factor that the steps put on each subcarrier; 0 where it is left out.
        segment: Number of the run between two steps that each subcarrier lies in.
        junk: Subcarriers that do not continue the channel.
    """

    response: ComplexArray
    segment: IntArray
    junk: BoolArray

    @property
    def steps(self) -> IntArray:
        """The first subcarrier after each step."""
        return np.flatnonzero(np.diff(self.segment)) + 1


class _Changes:
    """How much the channel changes between subcarriers, its mean delay apart."""

    def __init__(self, snapshots: ComplexArray, index: IntArray) -> None:
        self.index = index
        rows = np.argsort(-np.vecdot(snapshots, snapshots).real.sum(0), kind="stable")
        snapshots = snapshots[:, rows[: max(MOST_ENTRIES // (index[-1] + 1), 8)]]
        grid = np.zeros((*snapshots.shape[:2], index[-1] + 1), np.complex64)
        grid[..., index] = snapshots
        power = inner(grid, grid, axis=1).real
        level = np.array([np.median(row[row > 0]) if row.any() else 1 for row in power])
        self.grid, self.power = grid / np.sqrt(level)[:, None, None], power / level[:, None]
        products = inner(self.grid[..., :-1], self.grid[..., 1:], axis=1)
        self.turn = np.angle((products / np.maximum(abs(products), 1)).sum(1))  # junk is clipped
        self._lags: dict[int, tuple[FloatArray, FloatArray, ComplexArray, float]] = {}

    def at_lag(self, lag: int) -> tuple[FloatArray, FloatArray, ComplexArray, float]:
        """Mean powers of the pairs `lag` apart, their product, and the change that is a break."""
        if lag not in self._lags:
            both = (self.power[:, :-lag] > 0) & (self.power[:, lag:] > 0)
            share = both / np.maximum(both.sum(0), 1)
            products = inner(self.grid[..., :-lag], self.grid[..., lag:], axis=1)
            product = (share * products * np.exp(-1j * lag * self.turn[:, None])).sum(0)
            low, high = (share * self.power[:, :-lag]).sum(0), (share * self.power[:, lag:]).sum(0)
            change = np.log(np.maximum(low + high - 2 * product.real, 1e-12)[both.any(0)])
            limit = np.inf
            if len(change) > 2 * JUNK_RUN:
                spread = 1.4826 * np.median(abs(change - np.median(change)))
                margin = max(BREAK_DEVIATIONS * spread, np.log(BREAK_RATIO))
                limit = max(float(np.exp(np.median(change) + margin)), LEAST_CHANGE)
            self._lags[lag] = low, high, product, limit
        return self._lags[lag]

    def breaks(self, kept: IntArray) -> IntArray:
        """The places in `kept` whose subcarrier does not continue the one before."""
        place, lags = self.index[kept[:-1]], np.diff(self.index[kept])
        broken = np.zeros(len(lags), bool)
        for lag in np.unique(lags).tolist():
            low, high, product, limit = self.at_lag(lag)
            broken[lags == lag] = (low + high - 2 * product.real)[place[lags == lag]] > limit
        return np.flatnonzero(broken) + 1

    def step(self, before: int, after: int) -> complex | None:
        """The one factor that joins two subcarriers in all ports and snapshots, if there is one."""
        *values, limit = self.at_lag(int(self.index[after] - self.index[before]))
        low, high, product = (value[self.index[before]] for value in values)
        coherence = abs(product) ** 2 / (low * high)
        if coherence < STEP_COHERENCE or 1 - coherence > limit:
            return None
        return complex(np.sqrt(high / low) * product / abs(product))


def find_band_faults(snapshots: ComplexArray, index: IntArray) -> BandFaults:
    """Cut the band at its breaks, drop the junk, and join what one factor joins.

    Args:
        snapshots: (snapshot, tx port, rx port, subcarrier), zero where missing.
        index: Each subcarrier's place on the even grid.
    """
    snapshots = snapshots.reshape(len(snapshots), -1, len(index))
    changes, recorded = _Changes(snapshots, index), snapshots.any(axis=(0, 1))
    kept = np.flatnonzero(recorded)
    response, segment = np.ones(len(index), complex), np.zeros(len(index), int)
    runs = np.split(kept, changes.breaks(kept))
    long = [run for run in runs if len(run) > min(JUNK_RUN, len(kept) // 8)]
    if len(runs) == 1 or not long:
        return BandFaults(response, segment, np.zeros(len(index), bool))
    kept = np.concatenate(long)
    runs = np.split(kept, changes.breaks(kept))
    groups = [[runs[0]]]
    for before, run in pairwise(runs):
        if (factor := changes.step(before[-1], run[0])) is None:
            groups.append([])
        else:
            response[run[0] :] *= factor
        groups[-1].append(run)
    widest = max(groups, key=lambda group: sum(map(len, group)))
    for run in widest[1:]:
        segment[run[0] :] += 1
    junk = recorded & ~np.isin(np.arange(len(index)), np.concatenate(widest))
    return BandFaults(np.where(junk, 0, response / response[widest[0][0]]), segment, junk)


def share_no_phase(snapshots: ComplexArray) -> bool:
    """Whether neighbouring subcarriers agree on the directions, but not on the phase."""
    snapshots = snapshots.reshape(len(snapshots), -1, snapshots.shape[-1])
    power = snapshots.real**2 + snapshots.imag**2
    ports = power.sum(2)[:, None]
    weight = 1 / np.where(ports > 0, ports, 1)  # every port counts alike, and every subcarrier
    sizes = np.sqrt(weight @ power)[:, 0]
    products = (weight @ (snapshots[..., :-1].conj() * snapshots[..., 1:]))[:, 0]
    products /= np.where(products != 0, sizes[:, :-1] * sizes[:, 1:], 1)
    there = products.any(1)
    if not there.any():
        return False
    products, pairs = products[there], np.count_nonzero(ports) / len(ports)
    added = abs(products.sum(1)) ** 2 / (abs(products) ** 2).sum(1)
    agreement = np.mean(abs(products[products != 0]) ** 2) * pairs
    chance = RANDOM_PHASES + 3 / np.sqrt(len(added))  # three deviations of the mean
    chance = min(chance, (1 + np.count_nonzero(products) / len(added)) / 2)  # half way to coherence
    # Two ports can agree twice as well as by chance, and no better.
    needed = min(SHARED_DIRECTION, (1 + pairs) / 2)
    told = np.count_nonzero(products) >= FEWEST_NEIGHBOURS * len(products)
    return bool(told and pairs > 1 and added.mean() < chance and agreement > needed)
