"""Batches of groups of unequal size, as flat arrays with a group number for each row."""

import numpy as np

from ..dtypes import BoolArray, FloatArray, IntArray


def expand(start: IntArray, groups: IntArray) -> tuple[IntArray, IntArray]:
    """For every row of the given groups: its place in `groups`, and the row.

    `start` holds each group's first row, and then the number of rows.
    """
    return spans(start[groups], start[groups + 1])


def spans(start: IntArray, stop: IntArray) -> tuple[IntArray, IntArray]:
    """Every whole number of each range: which range, and the number."""
    count = stop - start
    owner = np.repeat(np.arange(len(count)), count)
    return owner, np.arange(len(owner)) + (stop - np.cumsum(count))[owner]


def ranks(group: IntArray, key: FloatArray) -> IntArray:
    """Each row's place in its group, from 0 for the smallest key."""
    order, rank = np.lexsort((key, group)), np.empty(len(group), int)
    rank[order] = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    return rank


def begins(group: IntArray) -> BoolArray:
    """Marks the first row of each run of equal group numbers."""
    new = np.ones(len(group), bool)
    new[1:] = group[1:] != group[:-1]
    return new


def first_rows(group: IntArray) -> IntArray:
    """The rows that `begins` marks."""
    return begins(group).nonzero()[0]


def best_in_group(group: IntArray, value: FloatArray) -> BoolArray:
    """Marks the first row with the largest value in each run of equal group numbers."""
    new, best = begins(group), np.zeros(len(group), bool)
    if len(group):
        run, value = np.cumsum(new) - 1, np.where(np.isnan(value), -np.inf, value)
        tied = np.flatnonzero(value == np.maximum.reduceat(value, np.flatnonzero(new))[run])
        best[tied[begins(run[tied])]] = True
    return best


def group_sum(group: IntArray, values: FloatArray) -> FloatArray:
    """The sums (run, ...) of the rows in each run of equal group numbers."""
    return np.add.reduceat(values, first_rows(group))


def nearest_marked(group: IntArray, marked: BoolArray, where: FloatArray) -> IntArray:
    """The marked row of the same run of group numbers that is nearest in `where`, or -1."""
    index = np.arange(len(group))
    before = np.maximum.accumulate(np.where(marked, index, -1))
    after = np.minimum.accumulate(np.where(marked, index, len(index))[::-1])[::-1]
    both = np.stack([before, np.where(after < len(index), after, -1)])
    gap = np.where((both >= 0) & (group[both] == group), abs(where[both] - where), np.inf)
    return np.where(np.isfinite(gap.min(0)), both[gap.argmin(0), index], -1)
