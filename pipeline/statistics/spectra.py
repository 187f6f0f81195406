"""What a sounder hears from each direction, and a snapshot's power over delay and angle."""

from typing import NamedTuple

import numpy as np

from ..dtypes import ComplexArray, FloatArray
from ..geometry import unit_vector
from ..sounder.manifold import ArrayManifold
from ..sounder.sounder import Sounder
from ..sounder.spherical import SphericalManifold

STEP = np.radians(4)
AZIMUTH, ZENITH = np.arange(-np.pi + STEP / 2, np.pi, STEP), np.arange(STEP / 2, np.pi, STEP)
HEARD = 0.05  # of an end's best power gain: the first sidelobe of a uniform array


class Sector(NamedTuple):
    """The directions that an end hears: their share of the sphere, and their spans in rad."""

    heard_share: float
    azimuth_span: float
    zenith_span: float


def heard_sector(end: ArrayManifold) -> Sector:
    """In the array's frame; NaN for a single antenna, whose pattern is not known."""
    if not end.observable.any():
        return Sector(np.nan, np.nan, np.nan)
    coordinates = end.coordinates(unit_vector(*np.meshgrid(AZIMUTH, ZENITH))).reshape(-1, 2)
    gain = (abs(end.responses(coordinates)[0]) ** 2).sum((1, 2))
    if isinstance(end, SphericalManifold):  # a pattern may not cover the sphere
        gain[(abs(end.clamped(coordinates) - coordinates) > STEP * 0.51).any(1)] = 0
    heard = gain.reshape(len(ZENITH), -1) >= HEARD * gain.max()
    share = np.average(heard.mean(1), weights=np.sin(ZENITH))
    return Sector(share, STEP * heard.any(0).sum(), STEP * heard.any(1).sum())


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
    responses: ComplexArray, sounder: Sounder, end: int
) -> dict[str, tuple[FloatArray, FloatArray]]:
    """Bartlett's spectrum at one end, for each angle that it measures, at the other's maximum.

    Returns:
        For "azimuth" and "zenith", the angles and the mean power (angle, delay) at the other
        end's ports.
    """
    array, ports = sounder.ends[end], np.moveaxis(responses, end, 0)
    azimuths, zeniths = (
        grid if seen else np.array([held])
        for grid, seen, held in zip(
            (AZIMUTH, ZENITH), array.observable, (0, np.pi / 2), strict=True
        )
    )
    power = np.empty((len(azimuths), len(zeniths), ports.shape[-1]))
    for row, azimuth in enumerate(azimuths):
        direction = unit_vector(np.full(len(zeniths), azimuth), zeniths)
        beams = array.responses(array.coordinates(direction))[0].conj()
        beams /= np.linalg.norm(beams, axis=(1, 2), keepdims=True) + 1e-300
        power[row] = (abs(np.tensordot(beams.astype(np.complex64), ports, 1)) ** 2).sum(1).mean(1)
    spectra = {"azimuth": (azimuths, power.max(1)), "zenith": (zeniths, power.max(0))}
    return {name: spectrum for name, spectrum in spectra.items() if len(spectrum[0]) > 1}
