"""Which delays of the residual are worth a search over directions."""

import numpy as np

from ....dtypes import BoolArray, ComplexArray, FloatArray, IntArray
from ....numerics.jit import compiled
from ....numerics.simd import lane_count, load, store
from ....numerics.small_matrices import energy_of, gram, multiply, transposed
from .angle_search import gather

STRONG_BINS = 24  # peaks of the delay profile that one round examines
SCREENED_BINS = 32  # further peaks ranked by their largest rank-one part,
WEAK_BINS = 3  # of which this many are searched; five in six paths of 18 dB are among them
MANY_BEAMS = 1024  # from here a weak path shows better in its best beam than in their sum
DEPTH = 10**-2.5  # a round leaves alone what is this far under its strongest candidate


@compiled
def largest(values: FloatArray, most: int, above: float) -> IntArray:
    """Indices of the largest values, at most so many, the largest first."""
    chosen, count = np.empty(most + 1, np.int64), 0
    for index in range(len(values)):
        if values[index] > above:
            place = count
            while place > 0 and values[chosen[place - 1]] < values[index]:
                chosen[place], place = chosen[place - 1], place - 1
            chosen[place], count = index, min(count + 1, most)
    return chosen[:count]


@compiled
def _spikiness(beams: ComplexArray) -> float:
    """Nearly the largest squared singular value of beams (tx, rx), which are overwritten."""
    energy = np.float64(energy_of(beams)) + 1e-30
    scale = 1 / np.sqrt(energy)  # keeps the eighth power in range
    for i in range(len(beams)):
        for j in range(0, beams.shape[1], lane_count(beams)):
            store(beams, i, j, load(beams, i, j) * scale)
    square = gram(beams if len(beams) <= beams.shape[1] else transposed(beams))
    return np.sqrt(np.sqrt(energy_of(multiply(square, square)))) * energy


@compiled
def choose_places(
    spectrum: ComplexArray,
    weights: ComplexArray,
    rows: int,
    profile: FloatArray,
    level: FloatArray,
    known: FloatArray,
    loud: float,
    shallow: float,
) -> tuple[IntArray, BoolArray]:
    """Places in half bins (loud, beside known paths, or likely), and which are beside a path.

    Args:
        spectrum, profile, level: The residual's, the first in single precision.
        weights: The band's interpolators.
        rows: Transmit beams.
        known: The known paths' bins.
        loud: The power that noise does not reach.
        shallow: The highest peak under which quiet places are screened too.
    """
    size, chosen = len(profile), np.zeros(len(profile), np.bool_)
    peaks, relative, highest = np.zeros(size), np.zeros(size), 0.0
    for half in range(size):
        if profile[half] >= profile[half - 1] and profile[half] >= profile[half + 1 - size]:
            peaks[half], relative[half] = profile[half], profile[half] / level[half // 2]
            highest = max(highest, profile[half])
    for half in largest(peaks, STRONG_BINS, max(loud, DEPTH * highest)):
        chosen[half] = True
    for place in known:
        chosen[int(2 * place) % size] = chosen[(int(2 * place) + 1) % size] = True
    if highest < max(shallow, loud):
        screened = largest(relative, SCREENED_BINS, 0.0)
        spikes = np.empty(len(screened))
        for i in range(len(screened)):
            beams = gather(spectrum, weights, screened[i], rows)
            spikes[i] = _spikiness(beams) / level[screened[i] // 2]
        for i in largest(spikes, WEAK_BINS, 0.0):
            chosen[screened[i]] = True
        if spectrum.shape[1] >= MANY_BEAMS:
            spikes = np.zeros(len(level))
            for i in range(len(level)):
                for value in spectrum[i]:
                    spikes[i] = max(spikes[i], (value.real**2 + value.imag**2) / level[i])
            for i in largest(spikes, WEAK_BINS, 0.0):
                chosen[2 * i] = True
    halves, beside, count = np.empty(size, np.int64), np.zeros(size, np.bool_), 0
    for half in range(size):
        if chosen[half]:
            for place in known:
                beside[count] |= abs((half - 2 * place + size / 2) % size - size / 2) < 2.5
            halves[count], count = half, count + 1
    return halves[:count], beside[:count]
