"""The compiled inner loops of the joint fit.

Each gain of a path multiplies the outer product of three vectors: transmit ports, receive ports and
the projected band. So does a nested sweep's Doppler phase, being a product of one for each end.
Every inner product that the fit needs is therefore a sum of products of three small ones.
"""

import numpy as np

from ....dtypes import ComplexArray, FloatArray, IntArray
from ....numerics.jit import compiled
from ....numerics.simd import add_scaled, lane_count, load, store
from ....numerics.small_matrices import (
    aligned,
    conjugate,
    energy_of,
    gram,
    inner,
    multiply,
    transposed,
)
from ....sounder.parameters import DELAY, DOPPLER, FREQUENCIES

# The responses and derivatives of all paths at the transmitter and the receiver, as
# `End.vectors` gives them, and in the band.
Vectors = tuple[ComplexArray, ComplexArray, ComplexArray]
# The outer products in a path's derivatives: which vector of the transmitter, the receiver and the
# band, and by which parameter. Doppler has two; the last is the response, the derivative by a gain.
TERMS = np.array(
    [
        [1, 0, 0, 0], [2, 0, 0, 1], [0, 1, 0, 2], [0, 2, 0, 3], [0, 0, 1, DELAY],
        [3, 0, 0, DOPPLER], [0, 3, 0, DOPPLER], [0, 0, 0, 0],
    ]
)  # fmt: skip


@compiled
def swept_vectors(responses: ComplexArray, time: FloatArray, doppler: FloatArray) -> ComplexArray:
    """`responses` (3, path, polarization, port) under Doppler shifts, then their derivative."""
    _, count, polarizations, ports = responses.shape
    swept = np.empty((4, count, polarizations, ports), np.complex128)
    for path in range(count):
        for k in range(ports):
            phase = np.exp(2j * np.pi * doppler[path] * time[k])
            for p in range(polarizations):
                for order in range(3):
                    swept[order, path, p, k] = responses[order, path, p, k] * phase
                swept[3, path, p, k] = swept[0, path, p, k] * (2j * np.pi * time[k])
    return swept


@compiled
def band_vectors(omega: FloatArray, size: int, orders: int, centre: float) -> ComplexArray:
    """Delay responses and their first derivatives, with phases about index `centre`.

    They are (orders path, size).
    """
    count = len(omega)
    vectors = np.zeros((orders * count, size), np.complex128)
    for path in range(count):
        vectors[path, 0], filled = np.exp(-1j * omega[path, DELAY] * centre), 1
        while filled < size:  # doubling keeps the rounding error at a few units
            step = np.exp(1j * omega[path, DELAY] * filled)
            for k in range(0, filled, lane_count(vectors)):  # the next round mends any excess
                store(vectors, path, filled + k, load(vectors, path, k) * step)
            filled *= 2
        for order in range(1, orders):
            lower, upper = vectors[(order - 1) * count + path], vectors[order * count + path]
            for k in range(size):
                upper[k] = complex(-lower[k].imag * (k - centre), lower[k].real * (k - centre))
    return vectors


@compiled
def band_atoms(omega: FloatArray, taper: FloatArray, orders: int, centre: float) -> ComplexArray:
    """`band_vectors` as the data hold them, under the band's `taper`."""
    vectors = band_vectors(omega, len(taper), orders, centre)
    for row in range(len(vectors)):
        for k in range(len(taper)):
            vectors[row, k] = complex(
                vectors[row, k].real * taper[k], vectors[row, k].imag * taper[k]
            )
    return vectors


@compiled
def projected(omega: FloatArray, basis: ComplexArray, middle: float, size: int) -> ComplexArray:
    """The paths' delay responses, then their derivatives, in a projection: (2 path, size)."""
    count = len(omega)
    band = multiply(band_vectors(omega, len(basis) // 2, 2, -(middle % 1)).view(np.float64), basis)
    if band.shape[1] < size:  # the coordinates are real, two in each number
        parts, band = band.view(np.float64), np.empty((2 * count, size), np.complex128)
        for row in range(len(band)):
            for k in range(size):
                band[row, k] = parts[row, k]
    for path in range(count):
        turn = np.exp(1j * omega[path, DELAY] * middle)
        for k in range(0, size, lane_count(band)):
            response = load(band, path, k) * turn
            store(band, path, k, response)
            slope = add_scaled(load(band, count + path, k) * turn, response, 1j * middle)
            store(band, count + path, k, slope)
    return band


@compiled
def signatures(
    tx: ComplexArray, rx: ComplexArray, gain: ComplexArray, sent: int, received: int
) -> ComplexArray:
    """Each path's value in each port pair, (path, pair).

    Args:
        tx, rx: Their first rows are the responses, (path x polarization, port).
        gain: (path x received x sent,).
        sent, received: The ends' polarizations.
    """
    count, rows = len(gain) // (sent * received), tx.shape[1]
    result = aligned(count * rows, rx.shape[1], rx)
    for row in range(count * received):
        path = row // received
        for i in range(rows):
            value, place = 0j, path * rows + i
            for q in range(sent):
                value += gain[row * sent + q] * tx[path * sent + q, i]
            for j in range(0, rx.shape[1], lane_count(rx)):
                term = load(rx, row, j) * value
                store(result, place, j, term + load(result, place, j) if row % received else term)
    return result.reshape(count, rows * rx.shape[1])


@compiled
def _through(
    gathered: ComplexArray, tx: ComplexArray, path: int, sent: int, stride: int, orders: int
) -> ComplexArray:
    """`gathered` (pair,) through a path's first `orders` transmit vectors: (vector, rx port)."""
    ours = np.empty((orders * sent, tx.shape[1]), np.complex128)
    for row in range(len(ours)):
        for i in range(tx.shape[1]):
            ours[row, i] = tx[row // sent * stride + path * sent + row % sent, i].conjugate()
    return multiply(ours, gathered.reshape(tx.shape[1], len(gathered) // tx.shape[1]))


@compiled
def best_gains(gram: ComplexArray, matched: ComplexArray) -> ComplexArray:
    """Least-squares gains from the paths' inner products with each other and with the data.

    A path that adds no direction to those before it gets no gain.
    """
    count, rest, gain = len(matched), gram.copy(), matched.copy()
    for i in range(count):
        if not rest[i, i].real > 1e-14 * gram[i, i].real:
            rest[i, i] = 1e300
        for j in range(i + 1, count):
            factor = rest[j, i] * (1 / rest[i, i].real)
            gain[j] -= factor * gain[i]
            for k in range(i + 1, count):
                rest[j, k] -= factor * rest[i, k]
    for i in range(count - 1, -1, -1):
        for k in range(i + 1, count):
            gain[i] -= rest[i, k] * gain[k]
        gain[i] *= 1 / rest[i, i].real
    return gain


@compiled
def evaluate(
    omega: FloatArray,
    tx_vectors: ComplexArray,
    rx_vectors: ComplexArray,
    sent: int,
    received: int,
    band: ComplexArray,
    data: ComplexArray,
) -> tuple[Vectors, ComplexArray, FloatArray, ComplexArray, ComplexArray, float]:
    """The paths' vectors, their best gains, energies and `signatures`, the residual, its energy.

    Args:
        sent, received: The ends' polarizations.
        band, data: A projection's vectors of these paths, and its data.
    """
    count, gains = len(omega), sent * received
    tx = tx_vectors.reshape(len(tx_vectors) * sent, -1)[: count * sent]
    rx = rx_vectors.reshape(len(rx_vectors) * received, -1)[: count * received]
    tx_gram, rx_gram, band_gram = gram(tx), gram(rx), gram(band[:count])
    gathered = multiply(conjugate(band[:count]), data)
    matched, energy = np.empty(count * gains, np.complex128), np.zeros(count)
    overlap = np.empty((len(matched), len(matched)), np.complex128)
    for path in range(count):
        seen = _through(gathered[path], tx, path, sent, 0, 1)
        for i in range(path * gains, (path + 1) * gains):
            matched[i] = inner(rx, i // sent, seen, i % sent)
            tx_row, rx_row, j = tx_gram[path * sent + i % sent], rx_gram[i // sent], 0
            for other in range(count):
                for p in range(other * received, (other + 1) * received):
                    for q in range(other * sent, (other + 1) * sent):
                        overlap[i, j], j = tx_row[q] * rx_row[p] * band_gram[path, other], j + 1
    gain = best_gains(overlap, matched)
    for i in range(len(gain)):
        for j in range(i - i % gains, i - i % gains + gains):
            energy[i // gains] += (gain[i].conjugate() * overlap[i, j] * gain[j]).real
    beams = signatures(tx, rx, gain, sent, received)
    residual = multiply(transposed(band[:count]), beams)
    for i in range(len(data)):
        for j in range(0, data.shape[1], lane_count(data)):
            store(residual, i, j, load(data, i, j) - load(residual, i, j))
    return (tx_vectors, rx_vectors, band), gain, energy, beams, residual, energy_of(residual)


@compiled
def _terms(
    count: int, gain: ComplexArray, free: FloatArray, sent: int, received: int
) -> tuple[IntArray, ComplexArray]:
    """The outer products in all shapes: their rows of tx, rx and band, and shape; their weights.

    A shape is the derivative by a nonlinear parameter or a complex gain.
    """
    gains, kinds, term = sent * received, 2 * len(free) - FREQUENCIES, 0
    where = np.empty((count * (kinds + 1) * gains, 4), np.int64)
    weight = np.empty(len(where), np.complex128)
    for path in range(count):
        for kind in range(-1, kinds):
            at_tx, at_rx, in_band, parameter = TERMS[kind]
            for k in range(gains):
                where[term, 0] = (at_tx * count + path) * sent + k % sent
                where[term, 1] = (at_rx * count + path) * received + k // sent
                where[term, 2] = in_band * count + path
                own = len(free) + k if kind < 0 else parameter
                where[term, 3] = path * (len(free) + gains) + own
                weight[term] = 1 if kind < 0 else gain[path * gains + k] * free[parameter]
                term += 1
    return where, weight


@compiled
def _parameters(count: int, nonlinear: int, gains: int) -> tuple[IntArray, ComplexArray]:
    """Each real parameter's shape, and its factor 1 or j."""
    size = nonlinear + 2 * gains
    shape, factor = np.empty(count * size, np.int64), np.ones(count * size, np.complex128)
    for i in range(len(shape)):
        part = i % size - nonlinear
        shape[i] = i // size * (nonlinear + gains) + nonlinear + (part if part < 0 else part // 2)
        factor[i] = 1j if part > 0 and part % 2 else 1
    return shape, factor


@compiled
def normal_equations(
    tx_vectors: ComplexArray,
    rx_vectors: ComplexArray,
    band: ComplexArray,
    residual: ComplexArray,
    gain: ComplexArray,
    free: FloatArray,
    sent: int,
    received: int,
) -> tuple[FloatArray, FloatArray]:
    """Re(J^H J) and Re(J^H residual) over the paths' real parameters.

    Args:
        tx_vectors, rx_vectors, band, residual, gain: As `evaluate` returns them.
        free: 1 for each nonlinear parameter that can be observed, else 0.
        sent, received: The ends' polarizations.
    """
    count, gains = len(band) // 2, sent * received
    tx = tx_vectors.reshape(len(tx_vectors) * sent, -1)
    rx = rx_vectors.reshape(len(rx_vectors) * received, -1)
    where, weight = _terms(count, gain, free, sent, received)
    seen, own = np.zeros(count * (len(free) + gains), np.complex128), len(where) // count
    gathered = multiply(conjugate(band), residual)
    for path in range(count):
        plain = _through(gathered[path], tx, path, sent, count * sent, len(tx_vectors) // count)
        delayed = _through(gathered[count + path], tx, path, sent, 0, 1)
        for i in range(path * own, (path + 1) * own):
            row = where[i, 0] // (count * sent) * sent + where[i, 0] % sent
            product = inner(rx, where[i, 1], plain if where[i, 2] < count else delayed, row)
            seen[where[i, 3]] += weight[i].conjugate() * product
    tx_gram, rx_gram, band_gram = gram(tx), gram(rx), gram(band)
    products = np.zeros((len(seen), len(seen)), np.complex128)
    for i in range(len(where)):
        tx_row, rx_row, band_row, shape_row = where[i].view(np.uint64)  # no test for -1
        ours = weight[i].conjugate()
        for j in range(i - i % own + own):  # this path and the earlier ones
            at_tx, at_rx, in_band, at = (
                np.uint64(where[j, 0]), np.uint64(where[j, 1]),
                np.uint64(where[j, 2]), np.uint64(where[j, 3]),
            )  # fmt: skip
            product = tx_gram[tx_row, at_tx] * rx_gram[rx_row, at_rx]
            products[shape_row, at] += product * (band_gram[band_row, in_band] * (ours * weight[j]))
    shape, factor = _parameters(count, len(free), gains)
    matrix, gradient = np.empty((len(shape), len(shape))), np.empty(len(shape))
    for i in range(len(shape)):
        gradient[i] = (factor[i].conjugate() * seen[shape[i]]).real
        for j in range(i + 1):
            product = factor[i].conjugate() * factor[j] * products[shape[i], np.uint64(shape[j])]
            matrix[i, j] = matrix[j, i] = product.real
    return matrix, gradient


@compiled
def overlaps(
    vectors: Vectors,
    gain: ComplexArray,
    free: FloatArray,
    polarizations: tuple[int, int],
    footprints: ComplexArray,
    spectra: ComplexArray,
) -> ComplexArray:
    """J^H of other paths, (real parameter, other path). The first four are `normal_equations`'s.

    Args:
        footprints, spectra: Of those paths, (other path, pair) and (other path, basis).
    """
    (sent, received), band, count = polarizations, vectors[2], len(vectors[2]) // 2
    tx = conjugate(vectors[0].reshape(len(vectors[0]) * sent, -1))
    rx = vectors[1].reshape(len(vectors[1]) * received, -1)
    where, weight = _terms(count, gain, free, sent, received)
    shape, factor = _parameters(count, len(free), sent * received)
    result = np.empty((len(shape), len(footprints)), np.complex128)
    for other in range(len(footprints)):
        through = multiply(tx, footprints[other].reshape(tx.shape[1], rx.shape[1]))
        seen = np.zeros(len(shape), np.complex128)
        for i in range(len(where)):
            product = inner(rx, where[i, 1], through, where[i, 0])
            product *= inner(band, where[i, 2], spectra, other)
            seen[where[i, 3]] += weight[i].conjugate() * product
        for i in range(len(shape)):
            result[i, other] = factor[i].conjugate() * seen[shape[i]]
    return result
