"""How a path shows across the subcarriers, and between the bins of their FFT.

A symmetric band is folded about its middle: two subcarriers u and l at the same distance from it
give the coordinates x[u] + x[l] and -j (x[u] - x[l]), in turn. A delay's response is then a cosine
and a sine, and all filters are real, as in unitary ESPRIT (Haardt and Nossek 1995).
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ...dtypes import ComplexArray, FloatArray
from ...numerics.jit import compiled
from ...numerics.simd import conjugated, lane_count, load, reverse, store, times_i
from ...sounder.parameters import DELAY

FRINGE = 0.35  # sidelobes in delay above this come from gaps; a whole band has 0.22
FRACTIONS = 8  # delays tried within one FFT bin
TAPS = np.arange(-2, 4)  # neighbouring bins from which a fractional delay is interpolated
AROUND = np.arange(TAPS[0] - 1, TAPS[-1] + 2)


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
    def upper(self) -> slice:
        """The subcarriers from the `middle` to the last that carries data."""
        return slice(math.ceil(self.middle), int(np.flatnonzero(self.taper)[-1]) + 1)

    @cached_property
    def fold(self) -> FloatArray:
        """For each of those, the factor that makes its sum with its mirror image unitary."""
        return np.where(np.r_[self.upper] == self.middle, 0.5, 0.5**0.5)

    @cached_property
    def _folded_taper(self) -> FloatArray:
        return 2 * self.fold * self.taper[self.upper]

    def responses(self, omega: FloatArray, orders: int) -> ComplexArray:
        """`band_atoms` about the `middle`; on a symmetric band folded, and so real."""
        if self.symmetric:
            return band_atoms(omega, self._folded_taper, orders, -(self.middle % 1)).view(float)
        return band_atoms(omega, self.taper, orders, self.middle)

    def folded(self, data: ComplexArray) -> FloatArray:
        """`data` (pair, grid) in the folded coordinates but for `fold`, (pair x part, n)."""
        return _folded(data, self.upper.start, self.upper.stop, self.middle).view(data.real.dtype)

    def unfolded(self, basis: FloatArray) -> ComplexArray:
        """The weights (grid, n) that do to the data what `basis` does to their coordinates."""
        weights = np.zeros((len(self.taper), basis.shape[1]), complex)
        weights[self.upper] = upper = (basis[::2] - 1j * basis[1::2]) * self.fold[:, None]
        weights[math.floor(self.middle) :: -1][: len(upper)] += upper.conj()
        return weights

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
    def about_halves(self) -> ComplexArray:
        """The same for all delays within half a bin of a bin, or of the place half a bin later.

        They are (2, fraction, bin), for the bins `AROUND` that one.
        """
        weights = np.zeros((2, FRACTIONS + 1, len(AROUND)), np.complex64)
        for half, step in np.ndindex(weights.shape[:2]):
            whole, fraction = divmod((half - 1) * FRACTIONS // 2 + step, FRACTIONS)
            weights[half, step, TAPS + whole - AROUND[0]] = self.interpolators[fraction]
        return weights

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


@compiled
def band_atoms(omega: FloatArray, taper: FloatArray, orders: int, centre: float) -> ComplexArray:
    """Delay responses under a `taper` and their derivatives, (order x path, subcarrier).

    Their phases are zero at the index `centre`.
    """
    count, size = len(omega), len(taper)
    atoms = np.zeros((orders * count, size), np.complex128)
    for path in range(count):
        atoms[path, 0], filled = np.exp(-1j * omega[path, DELAY] * centre), 1
        step = np.exp(1j * omega[path, DELAY])
        while filled < size:  # doubling keeps the rounding error at a few units
            for k in range(0, filled, lane_count(atoms)):  # the next round mends any excess
                store(atoms, path, filled + k, load(atoms, path, k) * step)
            filled *= 2
            step = np.exp(1j * omega[path, DELAY] * filled)
        plain = atoms[path]
        for k in range(size):
            plain[k] = complex(plain[k].real * taper[k], plain[k].imag * taper[k])
    for row in range(count, len(atoms)):
        lower, upper = atoms[row - count], atoms[row]
        for k in range(size):
            upper[k] = complex(-lower[k].imag * (k - centre), lower[k].real * (k - centre))
    return atoms


@compiled
def _folded(data: ComplexArray, first: int, stop: int, middle: float) -> ComplexArray:
    """Two rows for each of `data`: of the real parts' and of the imaginary parts' coordinates."""
    half, lanes, last = stop - first, lane_count(data), math.floor(middle)
    result, whole = np.empty((2 * len(data), half), data.dtype), half - half % lanes
    for row in range(len(data)):
        for k in range(0, whole, lanes):
            high, low = load(data, row, first + k), load(data, row, last - k - lanes + 1)
            low = conjugated(reverse(low))
            store(result, 2 * row, k, high + low)
            store(result, 2 * row + 1, k, times_i(low - high))
        for k in range(whole, half):
            up, down = data[row, first + k], data[row, last - k].conjugate()
            result[2 * row, k], result[2 * row + 1, k] = up + down, 1j * (down - up)
    return result


def band_of(taper: FloatArray) -> Band:
    """The tables of a taper, kept for the next snapshot with the same gaps."""
    return _band_of_bytes(taper.tobytes())


@lru_cache(maxsize=8)
def _band_of_bytes(taper: bytes) -> Band:
    return Band(np.frombuffer(taper).copy())
