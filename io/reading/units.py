"""Factors from the units that users state to SI units and radians."""

from math import pi

import numpy as np

from beamtrack.pipeline.dtypes import SPEED_OF_LIGHT, FloatArray

FREQUENCY = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
TIME = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
LENGTH = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "km": 1e3, "ft": 0.3048, "feet": 0.3048}
LENGTH |= {"metres": 1.0, "meters": 1.0}
SPEED = {"m/s": 1.0, "mm/s": 1e-3, "cm/s": 1e-2, "km/h": 1 / 3.6, "mph": 0.44704, "kn": 0.514444}
ANGLE = {"rad": 1.0, "radians": 1.0, "deg": pi / 180, "degrees": pi / 180, "degree": pi / 180}
DELAY = TIME | {"m": 1 / SPEED_OF_LIGHT}
UNIX_SECONDS = (9.4e8, 4.2e9)  # the years 2000 to 2100: no other count of a recording is as large
UNIT_NAMES = {"ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


def unix_unit(values: FloatArray, name: str, notes: list[str]) -> str:
    """The unit of times that state none: "s", unless they are Unix times in a smaller one."""
    size = np.median(known) if len(known := values[np.isfinite(values)]) else 0
    for unit, word in UNIT_NAMES.items():
        if UNIX_SECONDS[0] < size * TIME[unit] < UNIX_SECONDS[1]:
            notes.append(f"By its size, {name} is Unix time in {word}. If not, give its unit.")
            return unit
    return "s"
