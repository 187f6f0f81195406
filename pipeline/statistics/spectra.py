"""What a sounder hears from each direction, and a snapshot's power over delay and angle."""

import numpy as np

from ..dtypes import ComplexArray, FloatArray
from ..geometry import unit_vector
from ..sounder.manifold import ArrayManifold
from ..sounder.parameters import ANGLES
from ..sounder.sounder import Sounder
from ..sounder.spherical import SphericalManifold

STEP = np.radians(4)
AZIMUTH, ZENITH = np.arange(-np.pi + STEP / 2, np.pi, STEP), np.arange(STEP / 2, np.pi, STEP)
RESPONSES_AT_ONCE = 1 << 16  # all of a large array's would take gigabytes
HEARD = 0.05  # of an end's best power gain: the first sidelobe of a uniform array


def heard_sector(end: ArrayManifold) -> tuple[float, float, float]:
    """The share of the sphere that an end hears, and its spans of azimuth and zenith in rad.

    They are NaN for a single antenna, whose pattern is not known.
    """
    if not end.observable.any():
        return np.nan, np.nan, np.nan
    coordinates = end.coordinates(unit_vector(*np.meshgrid(AZIMUTH, ZENITH))).reshape(-1, 2)
    groups = np.array_split(coordinates, len(coordinates) * end.elements // RESPONSES_AT_ONCE + 1)
    gain = np.concatenate([(abs(end.responses(own)[0]) ** 2).sum((1, 2)) for own in groups])
    if isinstance(end, SphericalManifold):  # a pattern may not cover the sphere
        gain[(abs(end.clamped(coordinates) - coordinates) > STEP * 0.51).any(1)] = 0
    heard = gain.reshape(len(ZENITH), -1) >= HEARD * gain.max()
    share = np.average(heard.mean(1), weights=np.sin(ZENITH))
    return share, STEP * heard.any(0).sum(), STEP * heard.any(1).sum()


def impulse_responses(channel: ComplexArray, sounder: Sounder, delay: FloatArray) -> ComplexArray:
    """(tx port, rx port, delay) under a Hann window, without the sounder's own response.

    A path has its own gain at its delay. Subcarriers that hold only zeros are left out.
    """
    channel = channel.reshape(*sounder.ports, -1)
    window = np.sin(np.pi * (sounder.subcarrier_index + 1) / (sounder.grid_size + 1)) ** 2
    window = window * channel.any((0, 1))
    window = window / (window.sum() or 1)
    if (response := sounder.calibration_subcarrier) is not None:
        window = window / np.where(response == 0, np.inf, response)
    tones = np.exp(2j * np.pi * np.outer(sounder.frequency - sounder.frequency[0], delay))
    return (channel @ (window[:, None] * tones)).astype(np.complex64)


def delay_angle_spectra(
    responses: ComplexArray, sounder: Sounder
) -> dict[str, tuple[FloatArray, FloatArray]]:
    """Bartlett's spectra of several `impulse_responses`, each at its end's other angle's maximum.

    Returns:
        For those of the `ANGLES` that are measured, their values and the mean power at the other
        end's ports, (response, angle, delay).
    """
    spectra = []
    for end, array in enumerate(sounder.ends):
        azimuths = AZIMUTH if array.observable[0] else np.zeros(1)
        zeniths = ZENITH if array.observable[1] else np.full(1, np.pi / 2)
        power, ports = [], np.ascontiguousarray(np.moveaxis(responses, 1 + end, 0))
        for direction in unit_vector(*np.meshgrid(azimuths, zeniths)):
            beams = array.responses(array.coordinates(direction))[0].conj().astype(np.complex64)
            beams /= np.linalg.norm(beams, axis=(1, 2), keepdims=True) + 1e-30
            power.append((abs(np.tensordot(beams, ports, 1)) ** 2).sum(1).mean(2))
        spectra += [(azimuths, np.max(power, 0)), (zeniths, np.max(power, 1))]
    named = zip(ANGLES, spectra, strict=True)
    return {name: (angles, own.swapaxes(0, 1)) for name, (angles, own) in named if len(angles) > 1}
