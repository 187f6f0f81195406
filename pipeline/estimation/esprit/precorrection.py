"""Apply a calibration for the estimators that need an ideal array: ESPRIT and tensor ESPRIT."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ...dtypes import ComplexArray
from ...errors import InputError
from ...sounder.sounder import Sounder

UNIFORM = 1e-6  # relative spread under which a calibration is the same for all elements


@dataclass(frozen=True, eq=False)
class Correction:
    """Turns recorded snapshots into those of an ideal sounder.

    Attributes:
        sounder: The ideal sounder.
        to_elements: For each spatial axis, the way back from beams to elements, or None.
        response: What is divided out, broadcast against the snapshot; None for nothing.
    """

    sounder: Sounder
    to_elements: tuple[ComplexArray | None, ...]
    response: ComplexArray | None

    def apply(self, data: ComplexArray) -> ComplexArray:
        """The ideal sounder's snapshot; zero where the response is zero."""
        for axis, matrix in enumerate(self.to_elements):
            if matrix is not None:
                data = np.moveaxis(
                    np.tensordot(matrix.astype(data.dtype), data, (1, axis)), 0, axis
                )
        if self.response is None:
            return data
        return np.ascontiguousarray(
            data / np.where(self.response == 0, np.inf, self.response), data.dtype
        )


@lru_cache(maxsize=4)
def correction_for(sounder: Sounder) -> Correction:
    """How to undo a sounder's calibration, or a refusal where the beams make that impossible."""
    beams, response = list(sounder.beams), sounder.calibration_subcarrier
    to_elements: list[ComplexArray | None] = [None] * 4
    for name, first in (("calibration_tx", 0), ("calibration_rx", 2)):
        if getattr(sounder, name) is None:
            continue
        measured = np.atleast_3d(getattr(sounder, name))
        for side, axis in enumerate((first, first + 1)):
            line = measured.take([0], axis=side)
            if abs(measured - line).max() <= UNIFORM * abs(measured).max():
                measured = line
            elif np.linalg.matrix_rank(beams[axis]) == len(beams[axis]) and measured.all():
                to_elements[axis] = np.linalg.pinv(beams[axis].conj().T)
                beams[axis] = np.eye(len(beams[axis]))
            else:
                raise InputError(
                    f"{name} differs between elements that the beams mix beyond recovery, and "
                    "ESPRIT needs an ideal array: use the method ml"
                )
        placed = measured[:, :, None, None] if first == 0 else measured
        response = placed if response is None else response * placed
    if response is None:
        return Correction(sounder, tuple(to_elements), None)
    ideal = replace(
        sounder,
        beams=tuple(beams),
        calibration_tx=None,
        calibration_rx=None,
        calibration_subcarrier=None,
    )
    return Correction(ideal, tuple(to_elements), response)
