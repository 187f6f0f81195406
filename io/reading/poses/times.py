"""The snapshots' times, within one file and across several."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from beamtrack.pipeline.dtypes import FloatArray
from beamtrack.pipeline.errors import InputError

from .. import units
from ..config.layout import TimeLayout
from ..containers.named_arrays import Store, read_vector


def read_time(store: Store, given: TimeLayout, count: int, notes: list[str]) -> FloatArray | None:
    """The times in s that one file lists, if it does."""
    entry = None if given.step is not None else store.optional(given.dataset, "time")
    if entry is None:
        return None
    unit = (given.unit or entry.unit or "s").lower().split(" since ")[0]
    if unit not in units.TIME:
        raise InputError(f"dataset '{entry.name}' is in '{unit}': give its unit under [time]")
    time = read_vector(entry, count, "snapshots").astype(float) * units.TIME[unit]
    return checked_time(time, f"dataset '{entry.name}'", notes)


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
    if restarted:
        notes.append(
            f"The clock starts again in later files, so each is taken to begin {step:g} s after "
            "the one before it ends. Speeds across the joins hold only if there was no pause."
        )
    return np.concatenate(joined), restarted
