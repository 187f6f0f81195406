"""The measured power-delay profile, which the report shows behind the path tracks."""

from functools import lru_cache

import numpy as np
from scipy import fft

from ..dtypes import ComplexArray, FloatArray
from ..paths.table import EARLY_CELLS, earliest_delay
from ..sounder.sounder import Sounder
from .screening import Prepared, column_power

SHOWN_DELAYS = 512
MIXTURES = 16  # of the beam pairs are transformed, which shows their mean power to 1 dB
OVERSAMPLING = 2


def delay_profile(prepared: Prepared, sounder: Sounder) -> FloatArray:
    """Mean power of the beam pairs over delay, under a Hann window; noise gives its variance."""
    size = OVERSAMPLING * sounder.fft_size
    if prepared.status != "ok":
        return np.full(size, np.nan)
    rows = prepared.data.reshape(-1, len(prepared.usable)).astype(np.complex64, copy=False)
    phases, window = _tables(sounder)
    grid, weight = np.zeros((len(phases), size), np.complex64), window[prepared.usable]
    mixed = phases[:, None] @ rows.reshape(*phases.shape, -1)
    grid[:, sounder.subcarrier_index] = mixed[:, 0] * window
    power = column_power(fft.fft(grid, overwrite_x=True))
    return power * (prepared.scale**2 / len(rows) / float(weight @ weight))


@lru_cache(maxsize=4)
def _tables(sounder: Sounder) -> tuple[ComplexArray, FloatArray]:
    """Fixed, unrelated phases (mixture, beam pair) that add powers on average; the window."""
    beams = int(np.prod(sounder.ports))
    count = next(n for n in range(min(MIXTURES, beams), beams + 1) if beams % n == 0)
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random((count, beams // count)))
    window = np.sin(np.pi * (sounder.subcarrier_index + 1) / (sounder.grid_size + 1)) ** 2
    return phases.astype(np.complex64), window.astype(np.float32)


def shown_profiles(
    profiles: FloatArray, sounder: Sounder, delays: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Ascending delays in s, and `profiles` (snapshot, bin) on them, up to just past `delays`."""
    size = OVERSAMPLING * sounder.fft_size
    step = 1 / (size * sounder.subcarrier_spacing)
    first = -int(earliest_delay(sounder) * size / (2 * np.pi))
    last = size + first
    if len(delays) and not sounder.first_tap:
        last = min(last, int(1.2 * max(delays.max(), 0) / step) + 4 * OVERSAMPLING * EARLY_CELLS)
    pooled = -(-(last - first) // SHOWN_DELAYS)
    taps = np.arange(first, last - (last - first) % pooled).reshape(-1, pooled)
    return taps.mean(1) * step, profiles[:, -taps % size].max(2)
