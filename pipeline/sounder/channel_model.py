"""The signal model of docs/conventions.md: from paths to a snapshot, and its Jacobian.

    channel[n, m, k] = sum over paths of b_rx[m] G b_tx[n]^T exp(j 2 pi doppler t[n, m] + j omega k)

A path's footprint is its value in each port pair, the receiver's port running fastest.
"""

import math
from functools import lru_cache

import numpy as np

from ..dtypes import ComplexArray, FloatArray
from .aperture import band_nodes
from .manifold import steering
from .parameters import DELAY, END_COLUMNS
from .sounder import Sounder


def khatri_rao(*matrices: ComplexArray) -> ComplexArray:
    """Column-wise Kronecker product; the last matrix's row index runs fastest."""
    result = matrices[0]
    for matrix in matrices[1:]:
        result = (result[:, None] * matrix).reshape(len(result) * len(matrix), -1)
    return result


def angular_frequencies(
    sounder: Sounder, departure: FloatArray, arrival: FloatArray, delay: FloatArray
) -> FloatArray:
    """Angular frequencies (..., 5) of array-frame unit vectors (..., 3) and delays in s.

    An array that is not uniform has azimuth and zenith in the place of its two spatial frequencies.
    """
    tx, rx = sounder.arrays
    along_band = np.asarray(delay)[..., None] * sounder.omega_scale[DELAY]
    return np.concatenate([tx.coordinates(departure), rx.coordinates(arrival), along_band], axis=-1)


def axis_factors(sounder: Sounder, omega: FloatArray, order: int = 0) -> list[ComplexArray]:
    """The five factor matrices (sample, path) of ideal uniform arrays, or their derivatives.

    Args:
        sounder: Its calibration is left out.
        omega: Angular frequencies, (path, 5). NaN, for an axis that observes nothing, counts as 0.
        order: How often each factor is differentiated by its own frequency.
    """
    *spatial, along_band = np.nan_to_num(omega).T
    factors = [
        beams.conj().T @ steering(len(beams), frequency, order)
        for beams, frequency in zip(sounder.beams, spatial, strict=True)
    ]
    return [*factors, steering(sounder.subcarrier_index, along_band, order)]


def path_spectra(sounder: Sounder, omega: FloatArray, order: int = 0) -> ComplexArray:
    """The paths' responses (path, subcarrier), or their derivatives by the delay's frequency."""
    spectra = steering(sounder.subcarrier_index, np.nan_to_num(omega[:, DELAY]), order).T
    shared = sounder.calibration_subcarrier
    return spectra if shared is None else spectra * shared


def gain_matrices(sounder: Sounder, gain: ComplexArray) -> ComplexArray:
    """Gains of any sounder as (path, receiver's polarization, transmitter's)."""
    return np.reshape(gain, (len(gain), *sounder.layout.polarizations[::-1]))


def doppler_phases(sounder: Sounder, doppler: FloatArray | None) -> ComplexArray:
    """What Doppler shifts (path,) in Hz do to the port pairs, (path or 1, tx port, rx port)."""
    if doppler is None or sounder.port_time is None:
        return np.ones((1, 1, 1))
    time = sounder.port_time.reshape(sounder.ports)
    return np.exp(2j * np.pi * np.nan_to_num(doppler)[:, None, None] * time)


def path_footprints(
    sounder: Sounder, omega: FloatArray, gain: ComplexArray, doppler: FloatArray | None = None
) -> ComplexArray:
    """Each path's value in each port pair, (path, pair). See `synthesize_channel`."""
    tx, rx = (
        end.responses(omega[:, own])[0] for end, own in zip(sounder.ends, END_COLUMNS, strict=True)
    )
    values = (gain_matrices(sounder, gain) @ tx).mT @ rx * doppler_phases(sounder, doppler)
    return values.reshape(len(gain), sounder.ports[0] * sounder.ports[1])


def path_jacobian(
    sounder: Sounder, omega: FloatArray, gain: ComplexArray, doppler: FloatArray | None = None
) -> tuple[ComplexArray, ComplexArray]:
    """A snapshot's derivatives by the parameters of `sounder.layout`, each an outer product.

    A calibration of elements that depends on the subcarrier is left out.

    Returns:
        The factors (path, parameter, pair) and (path, parameter, subcarrier). Their product is
        zero for a coordinate that is not observable.
    """
    tx, rx = (
        end.responses(omega[:, own]) for end, own in zip(sounder.ends, END_COLUMNS, strict=True)
    )
    sent = (gain_matrices(sounder, gain) @ tx).mT
    plain = sent[0] @ rx[0]
    shapes = [*(sent[1:] @ rx[0]), *(sent[0] @ rx[1:]), plain]
    shapes = [shape * seen for shape, seen in zip(shapes, sounder.observable, strict=True)]
    if sounder.layout.doppler and sounder.port_time is not None:
        shapes.append(2j * np.pi * sounder.port_time.reshape(sounder.ports) * plain)
    for received in rx[0].swapaxes(0, 1):
        for transmitted in tx[0].swapaxes(0, 1):
            shapes += [part * transmitted[:, :, None] * received[:, None] for part in (1, 1j)]
    spatial = np.stack(shapes, axis=1) * doppler_phases(sounder, doppler)[:, None]
    spectra = np.repeat(path_spectra(sounder, omega)[:, None], len(shapes), axis=1)
    spectra[:, DELAY] = path_spectra(sounder, omega, 1)
    return spatial.reshape(*spatial.shape[:2], sounder.ports[0] * sounder.ports[1]), spectra


def synthesize_channel(
    sounder: Sounder,
    omega: FloatArray,
    gain: ComplexArray,
    *,
    squint: bool = False,
    doppler: FloatArray | None = None,
    curvature: FloatArray | None = None,
) -> ComplexArray:
    """The noiseless snapshot that `sounder` records, its calibration included.

    Args:
        sounder: The instrument.
        omega: From `angular_frequencies`, (path, 5).
        gain: Complex gains, (path,); with a polarized end (path, receiver's polarization,
            transmitter's).
        squint: Scale the spatial frequencies with each subcarrier, about each array's centre.
        doppler: Hz, (path,), for a sounder with `port_time`.
        curvature: 1/m at the transmitter and the receiver, (path, 2); NaN counts as 0. With it the
            waves are exact ones, but for what the sounder's `wavefront` leaves out.

    Returns:
        Channel, of `sounder.shape`.
    """
    if len(gain) == 0:
        return np.zeros(sounder.shape, complex)
    if curvature is None and all(sounder.element_response(end) is None for end in (0, 1)):
        footprints, spectra = channel_factors(sounder, omega, gain, squint=squint, doppler=doppler)
        return (footprints.T @ spectra).reshape(sounder.shape)
    stretch = sounder.relative_frequency - 1 if squint else np.zeros(1)
    stretch = stretch if curvature is None else sounder.stretch
    tx, rx = (_wideband_response(sounder, end, omega, stretch, curvature) for end in (0, 1))
    sent = gain_matrices(sounder, gain) @ tx * path_spectra(sounder, omega).T[..., None, None]
    if doppler is None or sounder.port_time is None:
        sent, rx = (each.reshape(len(each), -1, each.shape[-1]) for each in (sent, rx))
        channel = sent.mT @ rx
    else:
        phases = doppler_phases(sounder, doppler)
        channel = sum(sent[:, n].mT @ rx[:, n] * phases[n] for n in range(len(gain)))
    return np.moveaxis(channel, 0, -1).reshape(sounder.shape)


def channel_factors(
    sounder: Sounder,
    omega: FloatArray,
    gain: ComplexArray,
    *,
    squint: bool,
    doppler: FloatArray | None,
) -> tuple[ComplexArray, ComplexArray]:
    """`synthesize_channel` as a sum of outer products, (term, pair) and (term, subcarrier).

    A calibration of elements that depends on the subcarrier is left out.
    """
    spectra = path_spectra(sounder, omega)
    if not squint:
        return path_footprints(sounder, omega, gain, doppler), spectra
    ends = zip(sounder.ends, END_COLUMNS, strict=True)
    phase = sum(abs(end.centred_phases(omega[:, own])).max() for end, own in ends)
    stretch, between = _stretches(sounder, math.ceil(phase))
    tx, rx = (_wideband_response(sounder, end, omega, stretch) for end in (0, 1))
    footprints = (gain_matrices(sounder, gain) @ tx).mT @ rx * doppler_phases(sounder, doppler)
    terms = len(stretch) * len(gain)
    return footprints.reshape(terms, -1), (between[:, None] * spectra).reshape(terms, -1)


def _wideband_response(
    sounder: Sounder,
    end: int,
    omega: FloatArray,
    stretch: FloatArray,
    curvature: FloatArray | None = None,
) -> ComplexArray:
    """One end's port outputs at each `stretch`, (stretch, path, polarization, port)."""
    array, coordinates = sounder.ends[end], omega[:, END_COLUMNS[end]]
    elements = array.element_responses(coordinates)[:1]
    if curvature is not None:
        places = np.c_[coordinates, np.nan_to_num(curvature[:, end])]
        elements = sounder.apertures[end].element_responses(places, stretch, (), complex)[:, :, 0]
    elif stretch.any():
        turns = stretch[:, None, None, None] * array.centred_phases(coordinates)[:, None]
        elements = elements * np.exp(1j * turns)
    if (measured := sounder.element_response(end)) is not None:
        elements = elements * measured.T[:, None, None]
    return array.at_ports(elements)


@lru_cache(maxsize=32)
def _stretches(sounder: Sounder, phase: int) -> tuple[FloatArray, FloatArray]:
    """Relative offsets from the carrier, and weights (offset, subcarrier) that interpolate them.

    Squint is smooth over the band: for phases up to `phase`, these Chebyshev nodes give it to the
    rounding of double precision.
    """
    stretch = sounder.relative_frequency - 1
    return band_nodes(stretch, phase * np.ptp(stretch) / 2, float(np.finfo(float).eps))
