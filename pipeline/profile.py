"""The measured power-delay profile, which the report shows behind the path tracks."""

from functools import lru_cache

import numpy as np
import scipy.fft

from .arrays import ComplexArray, FloatArray
from .prepare import column_power
from .sounder import Sounder
from .table import EARLY_CELLS, early_margin

SHOWN_DELAYS = 512
MIXTURES = 16  # of the beam pairs are transformed, which shows their mean power to 1 dB
OVERSAMPLING = 2


def delay_profile(snapshot: ComplexArray, sounder: Sounder) -> FloatArray:
    """Mean power of the beam pairs over delay, under a Hann window; noise gives its variance."""
    rows = snapshot.reshape(-1, snapshot.shape[-1])
    phases, window = _tables(sounder)
    with np.errstate(all="ignore"):
        mixed = (phases @ rows.reshape(len(phases), -1, rows.shape[1]))[:, 0].astype(np.complex64)
        usable = np.isfinite(mixed).all(0) & mixed.any(0)
        grid = np.zeros((len(mixed), OVERSAMPLING * sounder.fft_size), np.complex64)
        grid[:, sounder.subcarrier_index] = np.where(usable, mixed * window, 0)
        return column_power(scipy.fft.fft(grid)) / (len(rows) * (window**2 @ usable))


@lru_cache(maxsize=4)
def _tables(sounder: Sounder) -> tuple[ComplexArray, FloatArray]:
    """Fixed, unrelated phases (mixture, 1, beam pair) that add powers on average; the window."""
    beams = int(np.prod(sounder.shape[:4]))
    count = next(n for n in range(min(MIXTURES, beams), beams + 1) if beams % n == 0)
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random((count, 1, beams // count)))
    window = np.sin(np.pi * (sounder.subcarrier_index + 1) / (sounder.grid_size + 1)) ** 2
    return phases.astype(np.complex64), window.astype(np.float32)


def shown_profiles(
    profiles: FloatArray, sounder: Sounder, delays: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Ascending delays in s, and `profiles` (snapshot, bin) on them, up to just past `delays`."""
    size = OVERSAMPLING * sounder.fft_size
    step = 1 / (size * sounder.subcarrier_spacing)
    first = -int(early_margin(sounder) * size / (2 * np.pi))
    last = size + first
    if len(delays):
        last = min(last, int(1.2 * max(delays.max(), 0) / step) + 4 * OVERSAMPLING * EARLY_CELLS)
    pooled = -(-(last - first) // SHOWN_DELAYS)
    taps = np.arange(first, last - (last - first) % pooled).reshape(-1, pooled)
    return taps.mean(1) * step, profiles[:, -taps % size].max(2)
