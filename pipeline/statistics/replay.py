"""Estimated paths as the sounder that recorded them, or any other, meets them."""

from typing import NamedTuple

import numpy as np

from ..dtypes import ComplexArray, FloatArray
from ..errors import InputError
from ..paths.reconstruction import snapshot_paths
from ..records import changed
from ..sounder.channel_model import angular_frequencies
from ..sounder.parameters import DELAY
from ..sounder.sounder import Sounder
from .moments import LinkPaths


class Rays(NamedTuple):
    """One snapshot's paths as `synthesize_channel` takes them, and their delays in s."""

    omega: FloatArray
    gain: ComplexArray
    doppler: FloatArray
    delay: FloatArray
    curvature: FloatArray | None


def baseband(sounder: Sounder) -> FloatArray:
    """The subcarriers as offsets from the carrier, which is by default their middle."""
    frequency, carrier = sounder.frequency, sounder.carrier_frequency
    middle = (frequency[0] + frequency[-1]) / 2
    if carrier is None or abs(middle) > carrier / 2:
        return frequency - (carrier or middle)
    return frequency


def snapshot_rays(
    paths: LinkPaths, snapshot: int, recorded: Sounder, other: Sounder | None = None, count: int = 1
) -> Rays:
    """For the sounder that `recorded` them, or for an `other` whose arrays are mounted likewise.

    An end with one polarization counts as vertical, and a gain that was not measured as zero.
    With a `count`, the paths of so many snapshots follow one another.
    """
    rows = slice(*paths.table.offset[[snapshot, snapshot + count]])
    table = changed(paths.table, count=np.diff([0, rows.start, rows.stop]))  # they are the second
    value, delay = table.value[rows], table.value[rows, DELAY]
    if recorded.incoherent or np.isnan(delay + value[:, table.layout.nonlinear]).any():
        raise InputError("these paths lack delays, gains or phases, so they form no channel")
    doppler = value[:, table.layout.index("doppler")] if table.layout.doppler else 0 * delay
    curvature = None if table.curvature is None else table.curvature[rows]
    if other is None:
        return Rays(*snapshot_paths(table, recorded, 1), doppler, delay, curvature)
    if (np.isnan(value[:, :DELAY]) & other.observable[:DELAY]).any():
        raise InputError(
            "the recording did not measure all angles that these arrays tell apart: replay "
            "through a single antenna at the end that it lacks"
        )
    gain, (tx, rx) = np.zeros((len(value), 2, 2), complex), table.layout.polarizations
    gain[:, :rx, :tx] = table.gain[rows].reshape(-1, rx, tx)
    (tx, rx), shift = other.layout.polarizations, baseband(other)[0] - baseband(recorded)[0]
    gain = gain[:, :rx, :tx] * np.exp(-2j * np.pi * shift * delay)[:, None, None]
    departure, arrival = paths.local[:, rows]
    return Rays(
        angular_frequencies(other, departure, arrival, delay), gain, doppler, delay, curvature
    )
