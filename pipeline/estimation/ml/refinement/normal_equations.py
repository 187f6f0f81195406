"""The compiled inner loops of the joint fit.

Each gain of a path multiplies the outer product of three vectors: transmit ports, receive ports and
the projected band. So does a nested sweep's Doppler phase, being a product of one for each end.
Every inner product that the fit needs is therefore a sum of products of three small ones.
"""

import numpy as np

from ....dtypes import ComplexArray, FloatArray, IntArray
from ....numerics.cholesky import real_form, solve
from ....numerics.jit import compiled
from ....numerics.simd import add_scaled, lane_count, load, store
from ....numerics.small_matrices import (
    add_row,
    aligned,
    conjugate,
    energy_of,
    gram,
    inner,
    multiply,
    transposed,
)
from ....sounder.parameters import DELAY, DOPPLER

# The responses and derivatives of all paths at the transmitter and the receiver, as
# `End.vectors` gives them, and in the band.
Vectors = tuple[ComplexArray, ComplexArray, ComplexArray]
# What a dictionary's derivatives are made of: their `terms`, the weight of each parameter (0 if it
# cannot be observed), and the polarizations of the transmitter and of the receiver.
Structure = tuple[IntArray, FloatArray, int, int]


def terms_of(doppler: bool, nested: bool) -> IntArray:
    """The outer products in a path's derivatives, the last being that by a gain.

    A row names a vector of the transmitter, one of the receiver and one of the band, and the
    parameter. Where a sweep is not nested, the first are whole footprints and the second is 1.
    """
    terms = [[1, 0, 0, 0], [2, 0, 0, 1], [0, 0, 1, DELAY], *[[3, 0, 0, DOPPLER]] * doppler]
    if nested:
        terms += [[0, 1, 0, 2], [0, 2, 0, 3], *[[0, 3, 0, DOPPLER]] * doppler]
    else:
        terms += [[4, 0, 0, 2], [5, 0, 0, 3]]
    return np.array([*terms, [0, 0, 0, 0]])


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
def evaluate(
    vectors: Vectors, structure: Structure, data: ComplexArray, absorbed: ComplexArray
) -> tuple[ComplexArray, FloatArray, ComplexArray, ComplexArray, float]:
    """The paths' best gains, their energies and `signatures`, the residual, and its energy.

    Args:
        data: A projection's.
        absorbed: What coloured noise takes off the gains' Gram matrix and, in a last column, off
            their products with the data. No rows if the noise is white.
    """
    (tx_vectors, rx_vectors, band), (_, _, sent, received) = vectors, structure
    count, gains = len(band) // 2, sent * received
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
    weighted = overlap.copy()
    for i in range(len(absorbed)):
        add_row(weighted, i, absorbed, i, -1 + 0j)
        matched[i] -= absorbed[i, -1]
    parts = solve(real_form(weighted), np.zeros(2 * len(matched)), matched.view(np.float64))
    gain = parts.view(np.complex128)
    for i in range(len(gain)):
        for j in range(i - i % gains, i - i % gains + gains):
            energy[i // gains] += (gain[i].conjugate() * overlap[i, j] * gain[j]).real
    beams = signatures(tx, rx, gain, sent, received)
    residual = multiply(transposed(band[:count]), beams)
    for i in range(len(data)):
        for j in range(0, data.shape[1], lane_count(data)):
            store(residual, i, j, load(data, i, j) - load(residual, i, j))
    return gain, energy, beams, residual, energy_of(residual)


@compiled
def _terms(count: int, gain: ComplexArray, structure: Structure) -> tuple[IntArray, ComplexArray]:
    """The outer products in all shapes: their rows of tx, rx and band, and shape; their weights.

    A shape is the derivative by a nonlinear parameter or a complex gain.
    """
    terms, free, sent, received = structure
    gains, kinds, term = sent * received, len(terms) - 1, 0
    where = np.empty((count * (kinds + 1) * gains, 4), np.int64)
    weight = np.empty(len(where), np.complex128)
    for path in range(count):
        for kind in range(-1, kinds):
            at_tx, at_rx, in_band, parameter = (
                terms[kind, 0],
                terms[kind, 1],
                terms[kind, 2],
                terms[kind, 3],
            )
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
def real_parameters(count: int, nonlinear: int, gains: int) -> tuple[IntArray, ComplexArray]:
    """Each real parameter's shape, and its factor 1 or j."""
    size = nonlinear + 2 * gains
    shape, factor = np.empty(count * size, np.int64), np.ones(count * size, np.complex128)
    for i in range(len(shape)):
        part = i % size - nonlinear
        shape[i] = i // size * (nonlinear + gains) + nonlinear + (part if part < 0 else part // 2)
        factor[i] = 1j if part > 0 and part % 2 else 1
    return shape, factor


@compiled
def pulls(
    vectors: Vectors, structure: Structure, gain: ComplexArray, gathered: ComplexArray
) -> ComplexArray:
    """J^H x for each real parameter, from the products (row, pair) of the band's vectors with x."""
    (_, free, sent, received), count = structure, len(gathered) // 2
    tx = vectors[0].reshape(len(vectors[0]) * sent, -1)
    rx = vectors[1].reshape(len(vectors[1]) * received, -1)
    where, weight = _terms(count, gain, structure)
    seen, own = np.zeros(count * (len(free) + sent * received), np.complex128), len(where) // count
    for path in range(count):
        plain = _through(gathered[path], tx, path, sent, count * sent, len(vectors[0]) // count)
        delayed = _through(gathered[count + path], tx, path, sent, 0, 1)
        for i in range(path * own, (path + 1) * own):
            row = where[i, 0] // (count * sent) * sent + where[i, 0] % sent
            product = inner(rx, where[i, 1], plain if where[i, 2] < count else delayed, row)
            seen[where[i, 3]] += weight[i].conjugate() * product
    shape, factor = real_parameters(count, len(free), sent * received)
    for i in range(len(shape)):
        factor[i] = factor[i].conjugate() * seen[shape[i]]
    return factor


@compiled
def normal_equations(
    vectors: Vectors, structure: Structure, gain: ComplexArray, residual: ComplexArray
) -> tuple[FloatArray, FloatArray]:
    """Re(J^H J) and Re(J^H residual) over the paths' real parameters."""
    (_, free, sent, received), band = structure, vectors[2]
    count, gains = len(band) // 2, sent * received
    tx = vectors[0].reshape(len(vectors[0]) * sent, -1)
    rx = vectors[1].reshape(len(vectors[1]) * received, -1)
    where, weight = _terms(count, gain, structure)
    shapes, own = count * (len(free) + gains), len(where) // count
    tx_gram, rx_gram, band_gram = gram(tx), gram(rx), gram(band)
    products = np.zeros((shapes, shapes), np.complex128)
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
    shape, factor = real_parameters(count, len(free), gains)
    pull = pulls(vectors, structure, gain, multiply(conjugate(band), residual))
    matrix, gradient = np.empty((len(shape), len(shape))), np.empty(len(shape))
    for i in range(len(shape)):
        gradient[i] = pull[i].real
        for j in range(i + 1):
            product = factor[i].conjugate() * factor[j] * products[shape[i], np.uint64(shape[j])]
            matrix[i, j] = matrix[j, i] = product.real
    return matrix, gradient
