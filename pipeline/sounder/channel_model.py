"""The signal model of docs/conventions.md: from paths to a snapshot, and its Jacobian.

    channel[n, m, k] = sum over paths of b_rx[m] G b_tx[n]^T exp(j 2 pi doppler t[n, m] + j omega k)

A path's footprint is its value in each port pair, the receiver's port running fastest.
"""

import numpy as np

from ..dtypes import ComplexArray, FloatArray, IntArray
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
    """What Doppler shifts (path,) in Hz do to the port pairs, (path or 1, pair or 1)."""
    if doppler is None or sounder.port_time is None:
        return np.ones((1, 1), np.float32)
    return np.exp(2j * np.pi * np.outer(np.nan_to_num(doppler), sounder.port_time))


def path_footprints(
    sounder: Sounder, omega: FloatArray, gain: ComplexArray, doppler: FloatArray | None = None
) -> ComplexArray:
    """Each plane wave's value in each port pair, (path, pair). See `synthesize_channel`."""
    tx, rx = (
        end.responses(omega[:, own])[0] for end, own in zip(sounder.ends, END_COLUMNS, strict=True)
    )
    return _paired(gain_matrices(sounder, gain) @ tx, rx) * doppler_phases(sounder, doppler)


def path_atoms(
    sounder: Sounder,
    tx: ComplexArray,
    rx: ComplexArray,
    gain: ComplexArray,
    doppler: FloatArray | None,
) -> ComplexArray:
    """The footprints' derivatives, (..., path, atom, pair).

    The atoms are those by the transmitter's parameters and by the receiver's, the footprint itself
    in the delay's place, that by the Doppler shift if there is one, and those by the gains.

    Args:
        tx: Responses and derivatives, (..., path, 1 + derivative, polarization, port); `rx` too.
    """
    sent = gain_matrices(sounder, gain)[:, None].astype(tx.dtype) @ tx
    out, back = _paired(sent, rx[..., :1, :, :]), _paired(sent[..., :1, :, :], rx[..., 1:, :, :])
    atoms = [out[..., 1:, :], back, out[..., :1, :]]
    if sounder.layout.doppler:
        atoms.append(out[..., :1, :] * (2j * np.pi * np.ravel(sounder.port_time)))  # type: ignore[arg-type]
    for r, t in np.ndindex(rx.shape[-2], tx.shape[-2]):
        atoms.append(_paired(tx[..., :1, t : t + 1, :], rx[..., :1, r : r + 1, :]))
    joined = np.concatenate(atoms, axis=-2, dtype=tx.dtype)
    joined *= doppler_phases(sounder, doppler)[:, None]
    return joined


def real_parameters(atoms: int, gains: int) -> tuple[IntArray, ComplexArray]:
    """The atom of each of a path's real parameters, and its factor: a gain has two parts."""
    index = np.r_[np.arange(atoms - gains), np.arange(atoms - gains, atoms).repeat(2)]
    return index, np.r_[np.ones(atoms - gains), [1, 1j] * gains]


def path_jacobian(
    sounder: Sounder, omega: FloatArray, gain: ComplexArray, doppler: FloatArray | None = None
) -> tuple[ComplexArray, ComplexArray]:
    """A snapshot's derivatives by the parameters of `sounder.layout`, for plane waves.

    A calibration of elements that depends on the subcarrier is left out.

    Returns:
        The factors (path, parameter, pair) and (path, parameter, subcarrier). Their product is
        zero for a coordinate that is not observable.
    """
    ends = zip(sounder.ends, END_COLUMNS, strict=True)
    tx, rx = (end.responses(omega[:, own]).swapaxes(0, 1) for end, own in ends)
    atoms = path_atoms(sounder, tx, rx, gain, doppler)
    index, factor = real_parameters(atoms.shape[1], sounder.layout.gains)
    factor[: DELAY + 1] = sounder.observable
    spectra = np.repeat(path_spectra(sounder, omega)[:, None], len(index), axis=1)
    spectra[:, DELAY] = path_spectra(sounder, omega, 1)
    return atoms[:, index] * factor[:, None], spectra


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
        squint: Give each subcarrier its own wavelength, as a sounder that `squints` always does.
        doppler: Hz, (path,), for a sounder with `port_time`.
        curvature: 1/m at the transmitter and the receiver, (path, 2); NaN counts as 0. With it the
            waves are exact ones, but for what the sounder's `wavefront` leaves out.

    Returns:
        Channel, of `sounder.shape`.
    """
    if len(gain) == 0:
        return np.zeros(sounder.shape, complex)
    sounder = sounder.squinting if squint else sounder
    sounder = sounder if curvature is None else sounder.exact
    spectra, phases = path_spectra(sounder, omega), doppler_phases(sounder, doppler)
    plain = all(sounder.element_response(end) is None for end in (0, 1))
    if plain and curvature is None and not sounder.squints:
        return (path_footprints(sounder, omega, gain, doppler).T @ spectra).reshape(sounder.shape)
    bends = np.zeros((len(omega), 2)) if curvature is None else np.nan_to_num(curvature)
    tx, rx = (_over_band(sounder, n, np.c_[omega[:, END_COLUMNS[n]], bends[:, n]]) for n in (0, 1))
    sent = gain_matrices(sounder, gain) @ tx * spectra.T[..., None, None]
    if phases.size > 1:
        channel = np.asarray(sum(_paired(sent[:, n], rx[:, n]) * x for n, x in enumerate(phases)))
    else:
        channel = sent.reshape(len(tx), -1, tx.shape[3]).mT @ rx.reshape(len(rx), -1, rx.shape[3])
    return np.moveaxis(channel, 0, -1).reshape(sounder.shape)


def _paired(tx: ComplexArray, rx: ComplexArray) -> ComplexArray:
    """The port pairs' values (..., pair) of the ends' (..., polarization, port)."""
    pairs = tx[..., 0, :, None] * rx[..., 0, None, :]
    if rx.shape[-2] > 1:
        pairs += tx[..., 1, :, None] * rx[..., 1, None, :]
    return pairs.reshape(*pairs.shape[:-2], tx.shape[-1] * rx.shape[-1])


def _over_band(sounder: Sounder, end: int, places: FloatArray) -> ComplexArray:
    """One end's port outputs, (subcarrier, path, polarization, port).

    They are smooth over the band, so a few nodes give them to the rounding of double precision.
    """
    aperture, index = sounder.apertures[end], sounder.subcarrier_index
    nodes, weights = band_nodes(index, sounder.squint_phase * sounder.squints, np.finfo(float).eps)
    stretch, measured = np.interp(nodes, index, sounder.stretch), sounder.element_response(end)
    elements = aperture.element_responses(places, stretch, (), complex)[:, :, 0]
    if measured is None:
        return np.tensordot(weights, aperture.array.at_ports(elements), (0, 0))
    elements = np.tensordot(weights, elements, (0, 0))
    return aperture.array.at_ports(elements * measured.T[:, None, None])
