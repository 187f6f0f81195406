"""The one model of a radio's flaws.

    recorded[n, m, k] = reading(w[n, m, k] g[n] g[m] exp(-j f[k] (t[n] + t[m])) r[k] paths[n, m, k])

Each entry has a weight w of 0 or 1, each port a gain g and a delay t, and all share a response r.
The reading is discrete, but for an I/Q image. A `Flaw` sets a part of these.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from ..dtypes import FloatArray, IntArray
from ..paths.estimate import Fault
from ..sounder.error_families import PortGains
from ..sounder.reading import Reading
from ..sounder.sounder import ENDS, Sounder

LOST_POINTING = 1.0  # rad: the ports' phases no longer say which way the array looks
SMALLEST_STEP = 0.05  # of a level, or rad; gain control moves by 0.5 dB or more


DEAD = (Fault.BLANK_PORTS, Fault.COPIED_PORTS, Fault.NOISY_PORTS)
OF_BAND = (Fault.INTERPOLATED, Fault.JUNK, Fault.PHASE_STEP, Fault.ROLL_OFF)
READ_AS = {Fault.FFT_ORDER: "order", Fault.TRUNCATED: "bias", Fault.CONJUGATE: "conjugate"}


@dataclass(frozen=True, eq=False)
class Flaw:
    """One part of the model.

    Attributes:
        values: A mask of the ports or subcarriers without weight; each port's log gain, or delay
            in cells; each subcarrier's log response; or the `Reading`'s field.
        end: Whose ports it is of.
        unknowns: How many complex numbers had to be chosen for it.
        basis: What its real unknowns each add to the `values`; for an image, `Reading.mirror`.
        covariance: Of the real and imaginary parts of fitted gains.
        sure: Whether no other values could be the true ones, with all directions shifted.
    """

    kind: Fault
    values: Any
    end: int = 1
    unknowns: float = 0.0
    basis: Any = None
    covariance: FloatArray | None = None
    sure: bool = True

    @property
    def places(self) -> IntArray:
        """The ports or subcarriers that it changes."""
        if self.kind == Fault.CROSSED:
            return np.flatnonzero(self.values != np.arange(len(self.values)))
        size = abs(1.0 * self.values)
        return np.flatnonzero(size > min(max(SMALLEST_STEP, size.max() / 8), size.max() / 2))


def hardware(
    declared: Sounder, flaws: Sequence[Flaw], *, lasting: bool = False
) -> tuple[Sounder, Reading]:
    """The sounder with these flaws, and what is left to undo in its recording.

    Args:
        lasting: Whether the sounder also gets the ports' gains, the flaws' names and their doubt.
    """
    sounder = _weighted(declared, *(flaw for flaw in flaws if flaw.kind in DEAD + OF_BAND))
    fields: dict[str, Any] = {}
    for flaw in flaws:
        if flaw.kind == Fault.PORT_GAINS and lasting:
            family = PortGains("", np.arange(len(flaw.values)))
            sounder = family.applied(sounder, flaw.end, flaw.values)
        elif flaw.kind in (Fault.PORT_GAINS, Fault.PORT_DELAYS):
            shape = 1 if flaw.kind == Fault.PORT_GAINS else -1j * lever(sounder)
            logs = flaw.values[:, None] * shape
            fields["turns"] = fields.get("turns", 1) * np.expand_dims(np.exp(-logs), 1 - flaw.end)
        elif flaw.kind == Fault.CROSSED:
            fields[f"{ENDS[flaw.end]}_order"] = flaw.values
        elif flaw.kind == Fault.IQ_IMAGE:
            fields |= {"image": flaw.values, "mirror": flaw.basis}
        elif flaw.kind in READ_AS:
            fields[READ_AS[flaw.kind]] = flaw.values
    if lasting and flaws:
        lost = [any(flaw.end == end and not flaw.sure for flaw in flaws) for end in (0, 1)]
        tx, rx = np.maximum(sounder.pointing_std, LOST_POINTING * np.array(lost)).tolist()
        sounder = replace(sounder, faults=sum({f.kind for f in flaws}), pointing_std=(tx, rx))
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
