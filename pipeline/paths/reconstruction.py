"""From a table of paths back to the signal model, and to the channel between the elements."""

from dataclasses import replace

import numpy as np

from ..dtypes import SPATIAL_AXES, ComplexArray, FloatArray
from ..errors import InputError
from ..sounder.channel_model import gain_matrices
from ..sounder.manifold import ArrayManifold, UniformArray, steering
from ..sounder.parameters import DELAY, END_COLUMNS
from ..sounder.sounder import ENDS, Sounder
from .table import PathTable


def reconstruct_channel(
    sounder: Sounder, omega: FloatArray, gain: ComplexArray, *, frequency: FloatArray | None = None
) -> ComplexArray:
    """The channel that the elements would see at the snapshot's time, without codebook and errors.

    The elements of a measured pattern are the ports that were measured.

    Args:
        sounder: The instrument that the paths were estimated with.
        omega: Angular frequencies, (path, 5).
        gain: Complex gains, (path,); with a polarized end (path, receiver's polarization,
            transmitter's).
        frequency: Hz, on the scale of the sounder's own; by default its recorded subcarriers.

    Returns:
        Channel, (tx_y element, tx_z element, rx_y element, rx_z element, frequency) for uniform
        arrays, else (tx element, rx element, frequency).
    """
    if hidden := hidden_elements(sounder):
        raise InputError(hidden)
    place = sounder.subcarrier_index
    if frequency is not None:
        place = (np.asarray(frequency, float) - sounder.frequency[0]) / sounder.subcarrier_spacing
    if not len(gain):
        return np.zeros((*sounder.elements, len(place)), complex)
    tx, rx = element_responses(sounder, omega)
    spatial = ((gain_matrices(sounder, gain) @ tx[0]).mT @ rx[0]).reshape(len(gain), -1)
    return (spatial.T @ steering(place, omega[:, DELAY]).T).reshape(*sounder.elements, -1)


def hidden_elements(sounder: Sounder) -> str | None:
    """Why the recorded ports do not tell the elements' own channels, if they do not."""
    if sounder.incoherent:
        return f"the {sounder.incoherent} share no phase, so the channel's phases are unknown"
    if sounder.uniform:
        axes = zip(SPATIAL_AXES, sounder.elements, sounder.observable, strict=False)
        names = [name for name, size, seen in axes if size > 1 and not seen]
    else:
        names = [
            name
            for name, end in zip(ENDS, sounder.ends, strict=True)
            if not end.observable.all()
            and end.beams is not None
            and (replace(end, beams=None).observable > end.observable).any()  # type: ignore[type-var]
        ]
    if not names:
        return None
    return (
        f"beams_{names[0]} tells fewer directions apart than its elements do, so their own "
        "channels are unknown: record two beams or more along each axis"
    )


def element_responses(sounder: Sounder, omega: FloatArray) -> list[ComplexArray]:
    """Of each end, with their derivatives by its coordinates: (3, path, polarization, element)."""
    ends = zip(sounder.arrays, END_COLUMNS, strict=True)
    return [array.element_responses(omega[:, own]) for array, own in ends]


def snapshot_paths(
    table: PathTable, sounder: Sounder, snapshot: int
) -> tuple[FloatArray, ComplexArray]:
    """One snapshot's angular frequencies (path, 5) and complex gains, as in `PathEstimate`."""
    rows = table.rows(snapshot)
    omega = table_directions(table, sounder, rows)
    for end, own in zip(sounder.ends, END_COLUMNS, strict=True):
        if not isinstance(end, UniformArray):  # a line along y lies on the horizon
            line = np.isnan(table.value[rows, own.start])
            omega[line, own.start] = np.arcsin(omega[line, own.start])
    parts = np.ascontiguousarray(table.value[rows, table.layout.nonlinear :], float)
    return omega, parts.view(complex).reshape(len(parts), *table.layout.gain_shape)


def table_directions(table: PathTable, sounder: Sounder, rows: slice = slice(None)) -> FloatArray:
    """Both ends' `reported_directions` and the delay's frequency of a table's paths, (path, 5)."""
    value, cosine = table.value[rows], table.cosine[rows]
    parts = [
        cosine[:, own] * end.scale
        if isinstance(end, UniformArray)
        else np.where(np.isnan(value[:, own]), cosine[:, own], value[:, own])
        for end, own in zip(sounder.ends, END_COLUMNS, strict=True)
    ]
    return np.c_[*parts, value[:, DELAY] * sounder.omega_scale[DELAY]]


def reported_directions(end: ArrayManifold, coordinates: FloatArray) -> tuple[FloatArray, ...]:
    """What an end measures of a direction: its coordinates, but u_y for a line along y.

    Returns:
        (path, 2), and the derivative of each by its own coordinate.
    """
    if isinstance(end, UniformArray):
        return coordinates, np.ones(coordinates.shape)
    angles, (cosines, slope) = end.angles(coordinates)[0], end.cosines(coordinates)
    lost = np.isnan(angles)
    return np.where(lost, cosines, angles), np.where(lost, slope.diagonal(0, 1, 2), 1)
