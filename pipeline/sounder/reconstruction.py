"""The channel between the antenna elements, from estimated paths."""

import numpy as np

from ..dtypes import SPATIAL_AXES, ComplexArray, FloatArray
from ..errors import InputError
from ..paths.table import PathTable
from .channel_model import khatri_rao, steering
from .sounder import Sounder


def reconstruct_channel(
    sounder: Sounder, omega: FloatArray, gain: ComplexArray, *, frequency: FloatArray | None = None
) -> ComplexArray:
    """The channel that ideal elements would see without beams.

    Args:
        sounder: The instrument that the paths were estimated with.
        omega: Angular frequencies, (path, 5).
        gain: Complex gains, (path,).
        frequency: Hz, on the scale of the sounder's own; by default its recorded subcarriers.

    Returns:
        Channel, (tx_y element, tx_z element, rx_y element, rx_z element, frequency).
    """
    for name, size, seen in zip(SPATIAL_AXES, sounder.elements, sounder.observable, strict=False):
        if size > 1 and not seen:
            raise InputError(
                f"beams_{name} has one beam for {size} elements, so the elements' own channels "
                "are unknown: record two beams or more"
            )
    place = sounder.subcarrier_index
    if frequency is not None:
        place = (np.asarray(frequency, float) - sounder.frequency[0]) / sounder.subcarrier_spacing
    if not len(gain):
        return np.zeros((*sounder.elements, len(place)), complex)
    spatial = khatri_rao(*element_factors(sounder, omega)) * gain
    return (spatial @ np.exp(1j * np.outer(omega[:, 4], place))).reshape(*sounder.elements, -1)


def element_factors(sounder: Sounder, omega: FloatArray) -> list[ComplexArray]:
    """The four axes' steering matrices (element, path)."""
    return [steering(size, np.nan_to_num(omega[:, n])) for n, size in enumerate(sounder.elements)]


def snapshot_paths(
    table: PathTable, sounder: Sounder, snapshot: int
) -> tuple[FloatArray, ComplexArray]:
    """One snapshot's angular frequencies (path, 5) and complex gains (path,)."""
    rows = table.rows(snapshot)
    omega = np.c_[table.cosine[rows], table.value[rows, 4]] * sounder.omega_scale
    return omega, table.value[rows, 5] + 1j * table.value[rows, 6]
