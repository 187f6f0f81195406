"""The measured power-delay profile, which the report shows behind the path tracks."""

import numpy as np
import scipy.fft

from .arrays import ComplexArray, FloatArray
from .prepare import column_power, prepare_snapshot
from .sounder import Sounder
from .table import EARLY_CELLS, early_margin

SHOWN_DELAYS = 512


def delay_profile(snapshot: ComplexArray, sounder: Sounder) -> FloatArray:
    """Mean power of the beam pairs in each bin of the FFT over subcarriers, per subcarrier."""
    prepared, size = prepare_snapshot(snapshot, sounder), sounder.fft_size
    if prepared.status != "ok":
        return np.full(size, np.nan)
    rows = prepared.data.reshape(-1, snapshot.shape[-1])
    grid = np.zeros((len(rows), size), rows.dtype)
    grid[:, sounder.subcarrier_index] = rows
    power = column_power(scipy.fft.fft(grid, overwrite_x=True))
    return power * prepared.scale**2 / (len(rows) * prepared.usable.sum())


def shown_profiles(
    profiles: FloatArray, sounder: Sounder, delays: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Ascending delays in s, and `profiles` (snapshot, bin) on them, up to just past `delays`."""
    size = sounder.fft_size
    step = 1 / (size * sounder.subcarrier_spacing)
    first = -int(early_margin(sounder) * size / (2 * np.pi))
    last = size + first
    if len(delays):
        last = min(last, int(1.2 * max(delays.max(), 0) / step) + 4 * EARLY_CELLS)
    pooled = -(-(last - first) // SHOWN_DELAYS)
    taps = np.arange(first, last - (last - first) % pooled).reshape(-1, pooled)
    return taps.mean(1) * step, profiles[:, -taps % size].max(2)
