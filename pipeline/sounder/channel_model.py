"""The signal model of docs/conventions.md: from paths to a snapshot."""

import numpy as np

from ..dtypes import ComplexArray, FloatArray
from .sounder import Sounder


def steering(size: int, omega: FloatArray) -> ComplexArray:
    """Vandermonde matrix (sample, path) of the angular frequencies `omega`."""
    return np.exp(1j * np.arange(size)[:, None] * omega)


def khatri_rao(*matrices: ComplexArray) -> ComplexArray:
    """Column-wise Kronecker product; the last matrix's row index runs fastest."""
    result = matrices[0]
    for matrix in matrices[1:]:
        result = (result[:, None] * matrix).reshape(len(result) * len(matrix), -1)
    return result


def angular_frequencies(
    sounder: Sounder, departure: FloatArray, arrival: FloatArray, delay: FloatArray
) -> FloatArray:
    """Angular frequencies (..., 5) of array-frame unit vectors (..., 3) and delays in s."""
    parts = [departure[..., 1:], arrival[..., 1:], np.asarray(delay)[..., None]]
    return np.concatenate(parts, axis=-1) * sounder.omega_scale


def axis_factors(sounder: Sounder, omega: FloatArray, order: int = 0) -> list[ComplexArray]:
    """The five factor matrices (sample, path) of an ideal sounder, or their derivatives.

    Args:
        sounder: Its calibration is left out.
        omega: Angular frequencies, (path, 5). NaN, for an axis that observes nothing, counts as 0.
        order: How often each factor is differentiated by its own frequency.
    """
    omega = np.nan_to_num(omega)
    indices = [np.arange(size) for size in sounder.elements] + [sounder.subcarrier_index]
    factors = []
    for axis, index in enumerate(indices):
        phase = 1j * index[:, None]
        response = phase**order * np.exp(phase * omega[:, axis])
        factors.append(sounder.beams[axis].conj().T @ response if axis < 4 else response)
    return factors


def synthesize_channel(
    sounder: Sounder, omega: FloatArray, gain: ComplexArray, *, squint: bool = False
) -> ComplexArray:
    """The noiseless snapshot that `sounder` records, its calibration included.

    Args:
        sounder: The instrument.
        omega: Angular frequencies, (path, 5).
        gain: Complex gains, (path,).
        squint: Scale the spatial frequencies with each subcarrier, about each array's centre.

    Returns:
        Channel, (tx_y, tx_z, rx_y, rx_z, subcarrier).
    """
    if len(gain) == 0:
        return np.zeros(sounder.shape, complex)
    omega = np.nan_to_num(omega)
    spectrum = gain * np.exp(1j * sounder.subcarrier_index[:, None] * omega[:, 4])
    if sounder.calibration_subcarrier is not None:
        spectrum = spectrum * sounder.calibration_subcarrier[:, None]
    tx, rx = (_end_response(sounder, end, omega, squint) for end in (0, 1))
    if len(tx) == len(rx) == 1:
        return (khatri_rao(tx[0], rx[0]) @ spectrum.T).reshape(sounder.shape)
    channel = (tx * spectrum[:, None]) @ rx.transpose(0, 2, 1)
    return np.moveaxis(channel, 0, -1).reshape(sounder.shape)


def _end_response(sounder: Sounder, end: int, omega: FloatArray, squint: bool) -> ComplexArray:
    """Beam outputs (subcarrier or 1, beam, path) of the transmitter (0) or the receiver (1)."""
    stretch = sounder.relative_frequency - 1 if squint else np.zeros(1)
    lines = []
    for axis in (2 * end, 2 * end + 1):
        index = np.arange(sounder.elements[axis])
        place = index + stretch[:, None] * (index - index.mean())
        lines.append(np.exp(1j * place[..., None] * omega[:, axis]))
    along_y, along_z = (matrix.conj().T for matrix in sounder.beams[2 * end : 2 * end + 2])
    calibration = (sounder.calibration_tx, sounder.calibration_rx)[end]
    if calibration is None:
        beams = (along_y @ lines[0])[:, :, None] * (along_z @ lines[1])[:, None]
    else:
        measured = np.moveaxis(np.atleast_3d(calibration), -1, 0)[..., None]
        inner = along_z @ (measured * lines[0][:, :, None] * lines[1][:, None])
        beams = along_y @ inner.reshape(*inner.shape[:2], -1)
    return beams.reshape(len(beams), -1, len(omega))
