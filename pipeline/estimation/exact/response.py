"""What all paths of a snapshot share and nobody declared: a response over the band, and port gains.

    snapshot[port, k] = gain[port] band[k] x the paths

A source's own filter, its pattern across a near array, and ports that nobody calibrated all look
so. The ports are those of the larger end. Their gains have Gaussian priors about 1, whose variances
are estimated from the same snapshot (empirical Bayes).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...dtypes import ComplexArray, FloatArray
from ...sounder.sounder import Sounder

TAPS = np.arange(-3, 6.1, 0.75)  # delay cells over which the band's response may spread a path
RANK = 1e-4  # of the largest singular value: a smaller one counts as none
FAINT = 1e-20  # a variance or an energy of next to nothing, in a snapshot of unit power


def larger_end(sounder: Sounder) -> int:
    """0 for the transmitter and 1 for the receiver."""
    return int(sounder.ports[1] > sounder.ports[0])


def by_port(sounder: Sounder, pairs: ComplexArray) -> ComplexArray:
    """Values (..., pair) summed over the smaller end, (..., port)."""
    return pairs.reshape(*pairs.shape[:-1], *sounder.ports).sum(-1 - larger_end(sounder))


class PortEvidence(NamedTuple):
    """What a snapshot says of its ports, beyond a gain that all share.

    Attributes:
        energy: Of the paths at each port, (port, 1).
        errors: Real and imaginary part of each port's best gain less 1, (port, 2).
    """

    energy: FloatArray
    errors: FloatArray

    @classmethod
    def of(cls, sounder: Sounder, signal: ComplexArray, data: ComplexArray) -> "PortEvidence":
        """From the paths' `signal` and the `data`, each (pair, subcarrier)."""
        own, seen = (by_port(sounder, np.vecdot(signal, x).astype(complex)) for x in (signal, data))
        errors = (seen - own * seen.sum() / (own.sum() + FAINT)) / (own + FAINT)
        return cls(own.real[:, None] + FAINT, errors[:, None].view(float))


@dataclass(frozen=True, eq=False)
class Response:
    """By default there is none.

    Attributes:
        band: (subcarrier,), with the peak of its impulse response at no delay and of height 1.
        spread: Its rms delay about that peak, in rad per subcarrier.
        stiffness: The prior of a port gain's two parts, as the energy that is worth as much.
        variance: Of a port's gain.
        price: Occam's factor of all this, in nats.
    """

    band: ComplexArray | float = 1.0
    spread: float = 0.0
    stiffness: FloatArray | None = None
    variance: float = 0.0
    price: float = 0.0

    @classmethod
    def fitted(
        cls, sounder: Sounder, signal: ComplexArray, data: ComplexArray, ports: ComplexArray
    ) -> tuple["Response", float, complex]:
        """What takes the paths' `signal` to `data`, from the pairs' gains so far, (pair, 1).

        No snapshot tells its delay and its size from the paths' own. So these are returned beside
        it, for the paths to take over.
        """
        index, size = sounder.subcarrier_index, np.linalg.norm(signal * ports, axis=0)
        seen = np.vecdot((signal * ports).T, data.T) / (size + FAINT)
        taps = np.exp(-2j * np.pi * np.outer(index, TAPS) / sounder.grid_size)
        band = taps @ np.linalg.lstsq(taps * size[:, None], seen, RANK)[0]
        left = np.mean(abs(data - signal * ports * band) ** 2) + FAINT
        energy, errors = PortEvidence.of(sounder, signal * band, data)
        variance = np.maximum((energy * errors**2 - left / 2).sum(0) / energy.sum(), FAINT)
        stiffness = left / 2 / variance
        price = (
            np.log1p(energy / stiffness) / 2
            + (errors * energy / (energy + stiffness)) ** 2 / 2 / variance
        )

        turns = np.linspace(-1, 1, 65) * np.pi * np.ptp(TAPS) / (4 * sounder.grid_size)
        peaks = np.exp(-1j * np.outer(turns, index)) @ (band * (size > 0)) / np.count_nonzero(size)
        turn, peak = turns[abs(peaks).argmax()], peaks[abs(peaks).argmax()]
        band = band * np.exp(-1j * turn * index) / peak
        slopes = (np.diff(band) / np.diff(index))[size[1:] * size[:-1] > 0]
        spread = float(np.linalg.norm(slopes) / np.linalg.norm(band[size > 0]))
        typical = size**2 @ abs(peak * (band - 1)) ** 2 / len(TAPS)  # the energy of one tap
        price = price.sum() + len(TAPS) * (1 + np.log1p(typical / left))
        return cls(band, spread, stiffness, variance.sum(), price), turn, peak
