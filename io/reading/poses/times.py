"""The snapshots' times, within one file and across several."""

from pathlib import Path
from typing import Any

import numpy as np

from beamtrack.pipeline.dtypes import FloatArray
from beamtrack.pipeline.errors import InputError

from .. import units
from ..config.layout import TimeLayout
from ..containers.named_arrays import Entry, Store, array_entry, read_vector
from ..csv.column import as_date, unix_time
from ..text import as_text

UNTIMED = "A snapshot's number stands for its time in s. For true speeds, give a step under [time]."
COARSE = 0.1  # of the steps: if more are zero, the clock ticks slower than snapshots are taken
PAUSE = 4.0  # of the longest other step: a longer one across a counter's end is no overflow


def read_time(
    store: Store, given: TimeLayout, count: int | None, notes: list[str]
) -> FloatArray | None:
    """The times in s that one file lists, if it does."""
    entry = None if given.step is not None else store.optional(given.dataset, "time")
    if entry is None and store.span and count:  # the snapshots share a stream of samples evenly
        time = store.span[0] + np.r_[0, np.arange(1, count) * store.span[1] / count]
        return time if np.isfinite(time).all() else None
    if entry is None:
        return None
    name = f"dataset '{entry.name}'"
    if entry.dtype.kind in "MOSUT":
        return checked_time(read_vector(_dates(entry), count, "snapshots"), name, notes)
    values = _unwrapped(read_vector(entry, count, "snapshots"), name, notes)
    unit = given.unit or entry.unit or units.unix_unit(values, name, notes)
    unit = unit.lower().partition(" since ")[0]
    if unit not in units.TIME:
        raise InputError(f"{name} is in '{unit}': give its unit under [time]")
    return checked_time(values * units.TIME[unit], name, notes)


def _unwrapped(counts: Any, name: str, notes: list[str]) -> FloatArray:
    """The counts of a clock, which may have overflowed: a step back by nearly a power of two."""
    values = counts.astype(float)
    steps = np.diff(values)
    if not (steps < 0).any() or not (steps > 0).any() or (values != np.rint(values)).any():
        return values
    bits = np.ceil(np.log2(np.ptp(values) + 1))
    if bits < 16 or (steps[steps < 0] + 2**bits).max() > min(PAUSE * steps.max(), 2**bits / 2):
        return values
    notes.append(
        f"The {bits:.0f}-bit counter in {name} wraps at row {np.argmax(steps < 0) + 1}, and was "
        "continued. If the recording paused for a whole period of it, give the true times."
    )
    return values + 2**bits * np.r_[0, np.cumsum(steps < 0)]


def same_times(first: Any, second: Any) -> bool:
    """Whether two lists of times are those of the same snapshots, to half a step, or unknown."""
    if first is None or second is None:
        return True
    step = np.median(np.diff(first)) if len(first) > 1 else np.inf
    return len(first) == len(second) and bool(abs(first - second).max() <= step / 2)


def _dates(entry: Entry) -> Entry:
    """Dates, or ISO 8601 texts, as Unix time."""
    stored = np.asarray(entry.fetch(()))
    if stored.dtype.kind == "M":
        return array_entry(entry.name, (stored - np.datetime64(0, "s")) / np.timedelta64(1, "s"))
    seconds = []
    for text in map(as_text, stored.flat):
        if not (date := as_date(text)):
            raise InputError(
                f"dataset '{entry.name}' holds {text!r:.40}: give seconds, or dates such as "
                "2025-03-01T12:00:00.25Z"
            )
        seconds.append(unix_time(date))
    return array_entry(entry.name, np.reshape(seconds, stored.shape))


def _spread(time: FloatArray) -> FloatArray:
    """The times of evenly taken snapshots, from stamps of a clock that ticks more slowly.

    The clock ticks between two snapshots with different stamps. A line through those moments
    serves each stretch without a pause, unless the rate changes too much for one.
    """
    tick = np.diff(np.unique(time)).min()
    spread = time.copy()
    stretches = np.split(np.arange(len(time)), np.flatnonzero(np.diff(time) > 1.5 * tick) + 1)
    fullest = np.unique(time, return_counts=True)[1].max()
    for rows in stretches:
        index, stamps = rows - rows[0], time[rows] - time[rows[0]]
        edges = np.flatnonzero(np.diff(stamps))
        knots, moments = edges + 0.5, stamps[edges + 1]
        if len(edges) < 2:
            knot, moment = (knots[0], moments[0]) if len(edges) else (-0.5, 0.0)
            spread[rows] = time[rows[0]] + moment + (index - knot) * tick / fullest
            continue
        step, start = np.polyfit(knots, moments, 1)
        line = start + step * index
        if abs(start + step * knots - moments).max() > step:
            line = _continued(index, knots, moments, step)
        spread[rows] = time[rows[0]] + line
    return np.maximum.accumulate(spread)


def checked_time(time: FloatArray, name: str, notes: list[str]) -> FloatArray:
    """Times that never run backwards. A few missing ones are filled in from their neighbours."""
    known = np.flatnonzero(np.isfinite(time))
    if 2 * len(known) <= len(time):
        raise InputError(f"{name} is mostly not finite: give each snapshot's time, or leave it out")
    steps = np.diff(time[known])
    if (steps < 0).any():
        before, after = known[np.argmax(steps < 0) :][:2]
        raise InputError(
            f"{name} runs backwards at snapshot {after}, from {time[before]:.12g} to "
            f"{time[after]:.12g} s: put the snapshots in order, or give a step under [time]"
        )
    if len(known) == len(time) and steps.any() and (steps == 0).mean() > COARSE:
        notes.append(
            f"The clock of {name} is too coarse, in steps of {steps[steps > 0].min():.3g} s, so "
            "rows with one time are spread evenly between its ticks. Record finer times if you can."
        )
        return _spread(time)
    if (steps == 0).any():
        notes.append(f"In {name}, row {known[steps.argmin() + 1]} repeats a time. Check the clock.")
    if len(known) == len(time):
        return time
    notes.append(f"In {name}, missing times are interpolated. If they were uneven, fill them in.")
    return _continued(np.arange(len(time)), known, time[known], np.median(steps / np.diff(known)))


def _continued(index: Any, knots: Any, values: FloatArray, step: Any) -> FloatArray:
    """Straight lines between the knots, and lines of slope `step` beyond the outer ones."""
    return np.interp(index, knots, values) + step * (index - index.clip(knots[0], knots[-1]))


def join_times(files: dict[Path, Any], notes: list[str]) -> tuple[FloatArray, bool]:
    """One time axis from each consecutive file's, and whether a clock had to be shifted for it."""
    if lacking := [path for path, time in files.items() if time is None]:
        raise InputError(
            f"{lacking[0]}: dataset 'time' is missing, though other files have it: add it, or give "
            "a step under [time]"
        )
    times = list(files.values())
    steps = np.concatenate([np.diff(time) for time in times])
    step = float(np.median(steps[steps > 0])) if (steps > 0).any() else 1.0
    joined, shift, restarted = [times[0]], 0.0, False
    for file, before, time in zip([*files][1:], times, times[1:], strict=False):
        if time[0] > units.UNIX_SECONDS[0] and len(time) > 1 and same_times(before, time):
            raise InputError(
                f"{file}: it has the same times as the file before it, so they were recorded "
                'simultaneously: if each is an antenna, set files = "rx_y" under [channel], and if '
                "each is a station, give it a table [stations.NAME] with its source"
            )
        if time[0] <= before[-1]:
            # A clock that starts again starts where it did before, or near zero.
            again = time[0] == times[0][0] or (abs(time[0]) <= step and abs(times[0][0]) <= step)
            if not again and time[0] < before[-1]:
                raise InputError(
                    f"{file}: its time starts at {time[0]:.12g} s, before the previous file ends "
                    f"({before[-1]:.12g} s): list the files in order, or give a step under [time]"
                )
            if again:
                shift, restarted = joined[-1][-1] + step - time[0], True
        joined.append(time + shift)
    identical = all(len(time) > 1 and np.array_equal(time, times[0]) for time in times)
    antennas = ' If each file is an antenna, set files = "rx_y" under [channel].'
    if restarted:
        notes.append(
            f"The clock starts again in later files, so each is taken to begin {step:g} s after "
            "the one before it ends. Speeds across the joins hold only if there was no pause."
            + antennas
            * identical
        )
    return np.concatenate(joined), restarted
