"""Complex numbers from the ways in which they are stored: whole, as two parts, or in polar form."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamtrack.pipeline.dtypes import ComplexArray
from beamtrack.pipeline.errors import InputError

from .. import units
from ..config.layout import ComplexLayout
from .named_arrays import Entry, join_parts

SAMPLE = 64  # values along each axis that are looked at to check a unit


@dataclass(frozen=True, kw_only=True)
class Polar:
    """The units of a magnitude and a phase.

    Attributes:
        decibels: Whether the magnitude is 20 log10 of the amplitude.
        radians: In one unit of the phase.
    """

    decibels: bool
    radians: float


def complex_values(parts: Sequence[NDArray[Any]], polar: Polar | None) -> ComplexArray:
    """One array as it is, or two joined: a magnitude and a phase if `polar`, else the two parts."""
    if len(parts) == 1:
        return parts[0]
    if polar is None:
        return join_parts(*parts)
    size, phase = (part.astype(np.result_type(part.dtype, np.float32)) for part in parts)
    with np.errstate(invalid="ignore", over="ignore"):
        return (10 ** (size / 20) if polar.decibels else size) * np.exp(1j * polar.radians * phase)


def polar_form(given: ComplexLayout, entries: Sequence[Entry]) -> Polar | None:
    """The units as stated, or else linear and radians if the first values allow those."""
    if given.magnitude is None:
        return None
    size, phase = entries
    size_unit = (given.magnitude_unit or size.unit or "").lower()
    phase_unit = (given.phase_unit or phase.unit or "").lower()
    decibels = size_unit.startswith("db")
    if not decibels and (_sample(size) < 0).any():
        raise InputError(
            f"the magnitude '{size.name}' is negative in places: if it is in decibels, set "
            'magnitude_unit = "dB"'
        )
    if phase_unit not in units.ANGLE and (abs(_sample(phase)) > 2 * np.pi + 1e-2).any():
        raise InputError(
            f"the phase '{phase.name}' goes past a full turn in radians: set phase_unit = \"deg\", "
            'or "rad" if it is unwrapped'
        )
    return Polar(decibels=decibels, radians=units.ANGLE.get(phase_unit, 1.0))


def _sample(entry: Entry) -> NDArray[Any]:
    most = max(round(SAMPLE ** (3 / max(len(entry.shape), 3))), 2)
    return entry.read((slice(0, most),) * len(entry.shape))
