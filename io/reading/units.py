"""Factors from the units that users state to SI units and radians."""

from math import pi

import numpy as np

from beamtrack.pipeline.dtypes import SPEED_OF_LIGHT, FloatArray

FREQUENCY = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
TIME = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
LENGTH = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
ANGLE = {"rad": 1.0, "radians": 1.0, "deg": pi / 180, "degrees": pi / 180}
DELAY = TIME | {"m": 1 / SPEED_OF_LIGHT}
UNIX_SECONDS = (9.4e8, 4.2e9)  # the years 2000 to 2100: no other count of a recording is as large
UNIT_NAMES = {"ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


def unix_unit(values: FloatArray, name: str, notes: list[str]) -> str:
    """The unit of times that state none: "s", unless they are Unix times in a smaller one."""
    size = np.median(known) if len(known := values[np.isfinite(values)]) else 0
    for unit, word in UNIT_NAMES.items():
        if UNIX_SECONDS[0] < size * TIME[unit] < UNIX_SECONDS[1]:
            notes.append(
                f'The size of {name} is that of Unix time in {word}, so its unit is "{unit}".'
            )
            return unit
    return "s"
