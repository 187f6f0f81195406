"""How a path shows across the subcarriers, and between the bins of their FFT."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ...dtypes import ComplexArray, FloatArray

FRINGE = 0.35  # sidelobes in delay above this come from gaps; a whole band has 0.22
FRACTIONS = 8  # delays tried within one FFT bin
TAPS = np.arange(-2, 4)  # neighbouring bins from which a fractional delay is interpolated


@dataclass(frozen=True, eq=False)
class Band:
    """How a path shows across the subcarriers.

    Attributes:
        taper: Real response on the FFT's grid, zero where a subcarrier is missing.
    """

    taper: FloatArray

    @cached_property
    def used(self) -> int:
        """Number of subcarriers that carry data."""
        return int(np.count_nonzero(self.taper))

    @cached_property
    def moments(self) -> tuple[float, float]:
        """Mean and deviation of the subcarrier index under the path's energy."""
        index, weight = np.arange(len(self.taper)), self.taper**2 / (self.taper**2).sum()
        centre = float(weight @ index)
        return centre, float(np.sqrt(weight @ (index - centre) ** 2))

    @cached_property
    def middle(self) -> float:
        """The index half way between the first and the last subcarrier that carries data."""
        return float(np.flatnonzero(self.taper)[[0, -1]].mean())

    @cached_property
    def fold(self) -> FloatArray:
        """For the pairs of subcarriers from the `middle` outwards, (2, pair).

        The factor that makes their sum unitary, and the sum of their tapers.
        """
        upper = np.arange(math.ceil(self.middle), np.flatnonzero(self.taper)[-1] + 1)
        lower = round(2 * self.middle) - upper
        scale = np.where(upper == lower, 0.5, 0.5**0.5)
        return np.array([scale, self.taper[upper] + self.taper[lower]])

    @cached_property
    def symmetric(self) -> bool:
        """Whether the taper is the same on both sides of the `middle`."""
        used = np.trim_zeros(self.taper)
        return np.array_equal(used, used[::-1])

    @cached_property
    def cell(self) -> float:
        """The delay resolution in rad per subcarrier: 2 pi / subcarriers for a flat band."""
        return 2 * np.pi / (np.sqrt(12) * self.moments[1])

    @cached_property
    def overlap(self) -> ComplexArray:
        """Correlation of white noise between FFT bins, by their distance."""
        return np.fft.fft(self.taper > 0) / self.used

    @cached_property
    def interpolators(self) -> ComplexArray:
        """Weights (fraction, tap) that gather a path from its bins and keep the noise level."""
        size = len(self.taper)
        kernel = np.fft.fft(self.taper, FRACTIONS * size)
        shape = kernel[(FRACTIONS * TAPS - np.arange(FRACTIONS)[:, None]) % len(kernel)]
        noise = self.overlap[(TAPS[:, None] - TAPS) % size]
        weights = np.linalg.solve(noise + 0.05 * np.eye(len(TAPS)), shape.T).T
        variance = np.einsum("fi,ij,fj->f", weights.conj(), noise, weights).real
        return np.ascontiguousarray(weights.conj() / np.sqrt(variance * self.used)[:, None])

    @cached_property
    def sidelobes(self) -> FloatArray:
        """Largest correlation of two delays within a bin of each whole distance in bins."""
        kernel = abs(np.fft.fft(self.taper**2, FRACTIONS * len(self.taper)))
        peak = (kernel / kernel[0]).reshape(-1, FRACTIONS).max(1)
        return np.maximum(peak, np.roll(peak, 1))

    @cached_property
    def fringed(self) -> bool:
        """Whether gaps give a path further strong peaks in delay."""
        kernel = abs(np.fft.rfft(self.taper**2, FRACTIONS * len(self.taper)))
        return bool(((kernel[1:] > kernel[:-1]) & (kernel[1:] > FRINGE * kernel[0])).any())


def band_of(taper: FloatArray) -> Band:
    """The tables of a taper, kept for the next snapshot with the same gaps."""
    return _band_of_bytes(taper.tobytes())


@lru_cache(maxsize=8)
def _band_of_bytes(taper: bytes) -> Band:
    return Band(np.frombuffer(taper).copy())
