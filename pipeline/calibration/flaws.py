"""The one model of a radio's flaws.

    recorded[n, m, k] = reading(w[n, m, k] g[n] g[m] exp(-j f[k] (t[n] + t[m])) r[k] paths[n, m, k])

Each entry has a weight w of 0 or 1, each port a gain g and a delay t, and all share a response r.
The reading is discrete, but for an I/Q image. A `Flaw` sets a part of these.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum, auto
from functools import lru_cache
from typing import Any

import numpy as np

from ..dtypes import FloatArray, IntArray
from ..sounder.error_families import PortGains
from ..sounder.reading import Reading
from ..sounder.sounder import ENDS, Sounder

SMALLEST_STEP = 0.05  # of a level, or rad; gain control moves by 0.5 dB or more


class Kind(StrEnum):
    """What a flaw's `values` are."""

    BLANK = auto()  # the ports that hold zeros or NaN, as a mask
    COPIED = auto()  # those that repeat another
    NOISY = auto()  # those that hold only noise
    FILLED = auto()  # the subcarriers that repeat or interpolate pilots, as a mask
    JUNK = auto()  # those that do not continue the channel
    GAINS = auto()  # each port's log gain
    DELAYS = auto()  # each port's delay in cells
    STEPS = auto()  # each subcarrier's log response, the same throughout a sub-band
    TAPER = auto()  # the same, but smooth
    ORDER = auto()  # the recorded place of each subcarrier
    CROSSED = auto()  # that of each port
    BIAS = auto()  # as in a `Reading`
    IMAGE = auto()
    CONJUGATE = auto()


DEAD = (Kind.BLANK, Kind.COPIED, Kind.NOISY)
OF_BAND = (Kind.FILLED, Kind.JUNK, Kind.STEPS, Kind.TAPER)


@dataclass(frozen=True, eq=False)
class Flaw:
    """One part of the model.

    Attributes:
        end: Whose ports it is of.
        unknowns: How many complex numbers had to be chosen for it.
        basis: What its real unknowns each add to the `values`; for an image, `Reading.mirror`.
        covariance: Of the real and imaginary parts of fitted gains.
        sure: Whether no other values could be the true ones, with all directions shifted.
    """

    kind: Kind
    values: Any
    end: int = 1
    unknowns: float = 0.0
    basis: Any = None
    covariance: FloatArray | None = None
    sure: bool = True

    @property
    def places(self) -> IntArray:
        """The ports or subcarriers that it changes."""
        if self.kind == Kind.CROSSED:
            return np.flatnonzero(self.values != np.arange(len(self.values)))
        size = abs(1.0 * self.values)
        return np.flatnonzero(size > min(max(SMALLEST_STEP, size.max() / 8), size.max() / 2))


def hardware(
    declared: Sounder, flaws: Sequence[Flaw], *, lasting: bool = False
) -> tuple[Sounder, Reading]:
    """The sounder with these flaws, and what is left to undo in its recording.

    Args:
        lasting: Whether the ports' gains go into the sounder, which must then build new tables.
    """
    sounder = _weighted(declared, *(flaw for flaw in flaws if flaw.kind in DEAD + OF_BAND))
    fields: dict[str, Any] = {}
    for flaw in flaws:
        if flaw.kind == Kind.GAINS and lasting:
            family = PortGains("", np.arange(len(flaw.values)))
            sounder = family.applied(sounder, flaw.end, flaw.values)
        elif flaw.kind in (Kind.GAINS, Kind.DELAYS):
            logs = flaw.values[:, None] * (1 if flaw.kind == Kind.GAINS else -1j * lever(sounder))
            fields["turns"] = fields.get("turns", 1) * np.expand_dims(np.exp(-logs), 1 - flaw.end)
        elif flaw.kind == Kind.CROSSED:
            fields[f"{ENDS[flaw.end]}_order"] = flaw.values
        elif flaw.kind == Kind.IMAGE:
            fields |= {"image": flaw.values, "mirror": flaw.basis}
        elif flaw.kind not in DEAD + OF_BAND:
            fields[flaw.kind.value] = flaw.values
    return sounder, Reading(**fields)


@lru_cache(maxsize=8)
def _weighted(sounder: Sounder, *flaws: Flaw) -> Sounder:
    for flaw in flaws:
        if flaw.kind in DEAD:
            ports = tuple(np.flatnonzero(flaw.values | ~sounder.live[flaw.end]).tolist())
            sounder = replace(sounder, **{f"dead_{ENDS[flaw.end]}": ports})  # type: ignore[arg-type]
        else:
            factor = ~flaw.values if flaw.values.dtype == bool else np.exp(flaw.values)
            sounder = replace(sounder, calibration_subcarrier=factor * response(sounder))
    return sounder


def response(sounder: Sounder) -> Any:
    """Its `calibration_subcarrier`, or ones."""
    own = sounder.calibration_subcarrier
    return np.ones(len(sounder.frequency), np.complex64) if own is None else own


def lever(sounder: Sounder) -> FloatArray:
    """The phase that a delay of one cell takes from each subcarrier."""
    return 2 * np.pi * (sounder.subcarrier_index - sounder.grid_size // 2) / sounder.grid_size
