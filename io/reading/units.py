"""Factors from the units that users state to SI units and radians."""

from math import pi

from beamtrack.pipeline.dtypes import SPEED_OF_LIGHT

FREQUENCY = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
TIME = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
LENGTH = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
ANGLE = {"rad": 1.0, "radians": 1.0, "deg": pi / 180, "degrees": pi / 180}
DELAY = TIME | {"m": 1 / SPEED_OF_LIGHT}
