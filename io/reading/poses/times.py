"""The snapshots' times, within one file and across several."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from beamtrack.pipeline.dtypes import FloatArray
from beamtrack.pipeline.errors import InputError

from .. import units
from ..config.layout import TimeLayout
from ..containers.named_arrays import Entry, Store, array_entry, read_vector
from ..csv.numbers import iso_seconds

COARSE = 0.1  # of the steps: if more are zero, the clock ticks slower than snapshots are taken


def read_time(
    store: Store, given: TimeLayout, count: int | None, notes: list[str]
) -> FloatArray | None:
    """The times in s that one file lists, if it does."""
    entry = None if given.step is not None else store.optional(given.dataset, "time")
    if entry is None:
        return None
    name = f"dataset '{entry.name}'"
    if entry.dtype.kind in "MOSUT":
        return checked_time(read_vector(_dates(entry), count, "snapshots"), name, notes)
    values = read_vector(entry, count, "snapshots").astype(float)
    unit = (
        (given.unit or entry.unit or units.unix_unit(values, name, notes))
        .lower()
        .split(" since ")[0]
    )
    if unit not in units.TIME:
        raise InputError(f"{name} is in '{unit}': give its unit under [time]")
    return checked_time(values * units.TIME[unit], name, notes)


def same_times(first: Any, second: Any) -> bool:
    """Whether two lists of times are those of the same snapshots, to half a step."""
    step = np.median(np.diff(first)) if len(first) > 1 else 0
    return len(first) == len(second) and bool(abs(first - second).max() <= step / 2)


def _dates(entry: Entry) -> Entry:
    """Dates, or ISO 8601 texts, as Unix time."""
    stored = np.asarray(entry.fetch(()))
    if stored.dtype.kind == "M":
        return array_entry(entry.name, (stored - np.datetime64(0, "s")) / np.timedelta64(1, "s"))
    texts = [t.decode(errors="replace") if isinstance(t, bytes) else str(t) for t in stored.flat]
    seconds = [iso_seconds(text) for text in texts]
    if None in seconds:
        raise InputError(
            f"dataset '{entry.name}' holds {texts[seconds.index(None)]!r:.40}: give seconds, or "
            "dates such as 2025-03-01T12:00:00.25Z"
        )
    return array_entry(entry.name, np.array(seconds).reshape(stored.shape))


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
            line = np.interp(index, knots, moments) + step * (
                index - index.clip(knots[0], knots[-1])
            )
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
            f"In {name}, snapshots share their time: the clock is too coarse, in steps of "
            f"{steps[steps > 0].min():.3g} s. They are taken to be evenly spaced between its ticks."
        )
        return _spread(time)
    if (steps == 0).any():
        notes.append(f"In {name}, snapshots share their time; is the clock too coarse?")
    if len(known) == len(time):
        return time
    notes.append(f"In {name}, missing times are filled in from their neighbours.")
    index = np.arange(len(time))
    outside = index - np.clip(index, known[0], known[-1])
    return np.interp(index, known, time[known]) + outside * np.median(steps / np.diff(known))


def join_times(
    files: Sequence[Path], times: Sequence[FloatArray], notes: list[str]
) -> tuple[FloatArray, bool]:
    """One time axis for consecutive files, and whether a clock had to be shifted for it."""
    steps = np.concatenate([np.diff(time) for time in times])
    step = float(np.median(steps[steps > 0])) if (steps > 0).any() else 1.0
    joined, shift, restarted = [times[0]], 0.0, False
    for file, before, time in zip(files[1:], times, times[1:], strict=False):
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
    if restarted:
        notes.append(
            f"The clock starts again in later files, so each is taken to begin {step:g} s after "
            "the one before it ends. Speeds across the joins hold only if there was no pause."
            + ' If each file is an antenna, set files = "rx_y" under [channel].'
            * identical
        )
    return np.concatenate(joined), restarted
