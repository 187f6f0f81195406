"""Estimated paths as the sounder that recorded them, or any other, meets them."""

from typing import NamedTuple

import numpy as np

from ..dtypes import ComplexArray, FloatArray
from ..errors import InputError
from ..paths.reconstruction import snapshot_paths
from ..paths.table import PathTable
from ..sounder.channel_model import angular_frequencies
from ..sounder.parameters import DELAY, END_COLUMNS
from ..sounder.sounder import ENDS, Sounder
from .moments import LinkPaths


class Rays(NamedTuple):
    """One snapshot's paths as `synthesize_channel` takes them, and their delays in s."""

    omega: FloatArray
    gain: ComplexArray
    doppler: FloatArray
    delay: FloatArray


def baseband(sounder: Sounder) -> FloatArray:
    """The subcarriers as offsets from the carrier, which is by default their middle."""
    frequency, carrier = sounder.frequency, sounder.carrier_frequency
    middle = (frequency[0] + frequency[-1]) / 2
    if carrier is None or abs(middle) > carrier / 2:
        return frequency - (carrier or middle)
    return frequency


def recorded_rays(table: PathTable, snapshot: int, sounder: Sounder) -> Rays:
    """For the sounder that the paths were estimated with."""
    value = table.value[table.rows(snapshot)]
    if sounder.incoherent or np.isnan(value[:, DELAY]).any():
        raise InputError(
            f"the {sounder.incoherent or 'subcarriers'} share no phase, so the paths' phases are "
            "unknown and no channel can be formed from them: use paths.csv"
        )
    doppler = value[:, table.layout.index("doppler")] if table.layout.doppler else 0 * value[:, 0]
    return Rays(*snapshot_paths(table, sounder, snapshot), doppler, value[:, DELAY])


def other_rays(paths: LinkPaths, snapshot: int, recorded: Sounder, sounder: Sounder) -> Rays:
    """For a `sounder` whose arrays stand where and as those of the `recorded` one did.

    An end with one polarization counts as vertical, and a gain that was not measured as zero.
    """
    table, rows = paths.table, paths.table.rows(snapshot)
    value, directions = table.value[rows], []
    if np.isnan(value[:, DELAY] + table.power[rows]).any():
        raise InputError(
            "the paths lack their delays or gains, so no channel can be formed of them"
        )
    for end, (name, array, own) in enumerate(zip(ENDS, sounder.ends, END_COLUMNS, strict=True)):
        if (np.isnan(value[:, own]) & array.observable).any():
            raise InputError(
                f"the recording did not measure the angles that this {name} array tells apart: "
                "replay through a single antenna at that end"
            )
        directions.append(paths.local_directions(end, value, rows))
    delay, shift = value[:, DELAY], baseband(sounder)[0] - baseband(recorded)[0]
    gain, (tx, rx) = np.zeros((len(value), 2, 2), complex), table.layout.polarizations
    gain[:, :rx, :tx] = table.gain[rows].reshape(-1, rx, tx)
    tx, rx = sounder.layout.polarizations
    gain = gain[:, :rx, :tx] * np.exp(-2j * np.pi * shift * delay)[:, None, None]
    doppler = value[:, table.layout.index("doppler")] if table.layout.doppler else 0 * delay
    return Rays(
        angular_frequencies(sounder, directions[0], directions[1], delay), gain, doppler, delay
    )
