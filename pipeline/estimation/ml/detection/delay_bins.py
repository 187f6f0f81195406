"""Which delays of the residual are worth a search over directions."""

import numpy as np

from ....dtypes import BoolArray, ComplexArray, FloatArray, IntArray
from ....numerics.jit import compiled
from ....numerics.small_matrices import add_row, gram, real_product, scale_row
from ..band import FRACTIONS, TAPS
from ..scan import largest

FIRST_TAP, TAP_COUNT = int(TAPS[0]), len(TAPS)
STRONG_BINS = 24  # peaks of the delay profile that one round examines
SCREENED_BINS = 32  # further peaks ranked by their largest rank-one part,
WEAK_BINS = 3  # of which this many are searched; five in six paths of 18 dB are among them
# On a drive such a peak must pass their median by this many times their spread under it.
OUTLIER = 1.5
MANY_BEAMS = 1024  # from here a weak path shows better in its best beam than in their sum
DEPTH = 10**-2.5  # a round leaves alone what is this far under its strongest candidate


@compiled
def gather(spectrum: ComplexArray, weights: ComplexArray, half: int, rows: int) -> ComplexArray:
    """The beam pairs (tx, rx) at a place given in half bins."""
    beams, fraction = np.zeros((1, spectrum.shape[1]), np.complex64), half % 2 * (FRACTIONS // 2)
    least = 1e-4 * (weights[fraction, -FIRST_TAP] * weights[fraction, -FIRST_TAP].conjugate()).real
    for tap in range(TAP_COUNT):
        weight, row = weights[fraction, tap], (half // 2 + FIRST_TAP + tap) % len(spectrum)
        if weight.real**2 + weight.imag**2 > least:
            add_row(beams, 0, spectrum, row, weight)
    return beams.reshape(rows, beams.size // rows)


@compiled
def _spikiness(beams: ComplexArray) -> float:
    """Nearly the largest squared singular value of beams (tx, rx), which are overwritten."""
    (rows, columns), flat = beams.shape, beams.reshape(1, beams.size)
    energy = np.float64(real_product(flat, 0, 0)) + 1e-30
    scale_row(flat, 0, 1 / np.sqrt(energy))  # keeps the eighth power in range
    if rows > columns:
        tall, beams = beams, np.empty((columns, rows), beams.dtype)
        for i in range(rows):
            for j in range(columns):
                beams[j, i] = tall[i, j]
    flat = gram(gram(beams)).reshape(1, len(beams) ** 2)
    return np.sqrt(np.sqrt(real_product(flat, 0, 0))) * energy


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
    followed: bool,
) -> tuple[IntArray, BoolArray]:
    """Places in half bins (loud, beside known paths, or likely), and which are beside a path.

    Args:
        spectrum, profile, level: The residual's, the first in single precision.
        weights: The band's interpolators.
        rows: Transmit beams.
        known: The known paths' bins.
        loud: The power that noise does not reach.
        shallow: The highest peak under which quiet places are screened too.
        followed: Whether the places beside known paths were searched a few snapshots ago, and
            need only be screened.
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
        early, late = int(2 * place) % size, (int(2 * place) + 1) % size
        if followed:
            relative[early if profile[early] > profile[late] else late] = np.inf
        else:
            chosen[early] = chosen[late] = True
    if highest < max(shallow, loud):
        screened = largest(relative, SCREENED_BINS + followed * len(known) // 2, 0.0)
        spikes = np.empty(len(screened))
        for i in range(len(screened)):
            beams = gather(spectrum, weights, screened[i], rows)
            spikes[i] = _spikiness(beams) / level[screened[i] // 2]
        ranked, least = largest(spikes, len(spikes), 0.0), 0.0
        if followed and len(ranked):  # most of these places hold noise, and so tell what it does
            middle, low = spikes[ranked[len(ranked) // 2]], spikes[ranked[7 * len(ranked) // 8]]
            least = middle + OUTLIER * (middle - low)
        for i in largest(spikes, WEAK_BINS + followed * len(known) // 4, least):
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
