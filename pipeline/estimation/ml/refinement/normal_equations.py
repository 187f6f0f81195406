"""The compiled inner loops of the joint fit.

A path's response is the outer product of three vectors: transmit beams, receive beams and the
projected band. Every inner product that the fit needs is therefore a product of three small ones.
"""

import numpy as np

from beamtrack.pipeline.dtypes import ComplexArray, FloatArray
from beamtrack.pipeline.numerics.jit import compiled
from beamtrack.pipeline.numerics.simd import lane_count, load, store
from beamtrack.pipeline.numerics.small_matrices import (
    aligned,
    conjugate,
    energy_of,
    gram,
    multiply,
    transposed,
)

# The responses and derivatives of all paths at the transmitter, the receiver and in the band.
Vectors = tuple[ComplexArray, ComplexArray, ComplexArray]


@compiled
def end_vectors(matrix: ComplexArray, rows: int, omega: FloatArray, first: int) -> ComplexArray:
    """One end's responses, then their derivatives along y, then along z: (3 path, beam).

    Args:
        matrix: (element, beam).
        rows: Elements along y.
        omega: (path, 5), of which this end's columns start at `first`.
    """
    count, columns = len(omega), len(matrix) // rows
    elements = np.empty((3 * count, len(matrix)), np.complex128)
    for path in range(count):
        step_y, step_z = np.exp(1j * omega[path, first]), np.exp(1j * omega[path, first + 1])
        start = 1 + 0j
        for y in range(rows):
            value = start
            for z in range(columns):
                elements[path, y * columns + z] = value
                elements[count + path, y * columns + z] = 1j * y * value
                elements[2 * count + path, y * columns + z] = 1j * z * value
                value *= step_z
            start *= step_y
    return multiply(elements, matrix)


@compiled
def band_vectors(omega: FloatArray, size: int, orders: int, centre: float) -> ComplexArray:
    """Delay responses and their first derivatives about index `centre`: (orders path, size)."""
    count = len(omega)
    vectors = np.zeros((orders * count, size), np.complex128)
    for path in range(count):
        vectors[path, 0], filled = 1, 1
        while filled < size:  # doubling keeps the rounding error at a few units
            step = np.exp(1j * omega[path, 4] * filled)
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
def signatures(tx: ComplexArray, rx: ComplexArray, gain: ComplexArray) -> ComplexArray:
    """Each path's value in each beam pair, (path, beam pair)."""
    rows = tx.shape[1]
    result = aligned(len(gain) * rows, rx.shape[1], rx)
    for path in range(len(gain)):
        for i in range(rows):
            value = gain[path] * tx[path, i]
            for j in range(0, rx.shape[1], lane_count(rx)):
                store(result, path * rows + i, j, load(rx, path, j) * value)
    return result.reshape(len(gain), rows * rx.shape[1])


@compiled
def _correlations(
    gathered: ComplexArray, tx: ComplexArray, rx: ComplexArray, variants: int
) -> ComplexArray:
    """Inner products of each path's beams with its rows of `gathered` (row, beam pair).

    Returns:
        (row, 5): with the plain response, then, in the first `variants` rows, with its
        derivatives by the four spatial frequencies.
    """
    count, (rows, columns) = len(tx) // 3, (tx.shape[1], rx.shape[1])
    result, ours = np.zeros((len(gathered), 5), np.complex128), np.empty((3, rows), np.complex128)
    for row in range(len(gathered)):
        path, parts = row % count, 3 if row < variants else 1
        for part in range(parts):
            for i in range(rows):
                ours[part, i] = tx[part * count + path, i].conjugate()
        seen = multiply(ours[:parts], gathered[row].reshape(rows, columns))
        for shape in range(2 * parts - 1):
            vector, total = max(shape - 2, 0) * count + path, 0j
            for j in range(columns):
                total += seen[shape if shape < 3 else 0, j] * rx[vector, j].conjugate()
            result[row, shape] = total
    return result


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
    tx_matrix: ComplexArray,
    tx_rows: int,
    rx_matrix: ComplexArray,
    rx_rows: int,
    basis: ComplexArray,
    data: ComplexArray,
) -> tuple[Vectors, ComplexArray, FloatArray, ComplexArray, ComplexArray, float]:
    """The paths' vectors, their best gains, energies and `signatures`, the residual, its energy.

    Args:
        tx_matrix, tx_rows, rx_matrix, rx_rows: As for `end_vectors`.
        basis, data: A projection's.
    """
    count = len(omega)
    tx = end_vectors(tx_matrix, tx_rows, omega, 0)
    rx = end_vectors(rx_matrix, rx_rows, omega, 2)
    band = multiply(band_vectors(omega, len(basis), 2, 0.0), basis)
    overlap, rx_gram, band_gram = gram(tx[:count]), gram(rx[:count]), gram(band[:count])
    products = _correlations(multiply(conjugate(band[:count]), data), tx, rx, 0)
    matched, energy = np.empty(count, np.complex128), np.empty(count)
    for i in range(count):
        matched[i] = products[i, 0]
        for j in range(count):
            overlap[i, j] *= rx_gram[i, j] * band_gram[i, j]
    gain = best_gains(overlap, matched)
    for i in range(count):
        energy[i] = (gain[i].real ** 2 + gain[i].imag ** 2) * overlap[i, i].real
    beams = signatures(tx, rx, gain)
    residual = multiply(transposed(band[:count]), beams)
    for i in range(len(data)):
        for j in range(0, data.shape[1], lane_count(data)):
            store(residual, i, j, load(data, i, j) - load(residual, i, j))
    return (tx, rx, band), gain, energy, beams, residual, energy_of(residual)


@compiled
def normal_equations(
    tx: ComplexArray,
    rx: ComplexArray,
    band: ComplexArray,
    residual: ComplexArray,
    gain: ComplexArray,
    free: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """Re(J^H J) and Re(J^H residual) over seven real parameters a path.

    Args:
        tx, rx, band, residual: As `evaluate` returns them.
        free: 1 for each frequency that can be observed, else 0.
    """
    count = len(gain)
    size, tx_gram, rx_gram, band_gram = 7 * count, gram(tx), gram(rx), gram(band)
    products = _correlations(multiply(conjugate(band), residual), tx, rx, count)
    where, weight = np.empty((size, 3), np.int64), np.empty(size, np.complex128)
    gradient = np.empty(size)
    for path in range(count):
        for part in range(7):
            i = 7 * path + part
            where[i, 0] = path + count * (part + 1 if part < 2 else 0)
            where[i, 1] = path + count * (part - 1 if 2 <= part < 4 else 0)
            where[i, 2] = path + count * (part == 4)
            weight[i] = gain[path] * free[part] if part < 5 else (1 + 0j if part == 5 else 1j)
            product = products[where[i, 2], part + 1 if part < 4 else 0]
            gradient[i] = (weight[i].conjugate() * product).real
    matrix = np.empty((size, size))
    for i in range(size):
        tx_row, rx_row, band_row = (
            tx_gram[where[i, 0]],
            rx_gram[where[i, 1]],
            band_gram[where[i, 2]],
        )
        for j in range(i + 1):
            product = tx_row[where[j, 0]] * rx_row[where[j, 1]] * band_row[where[j, 2]]
            matrix[i, j] = matrix[j, i] = (weight[i].conjugate() * weight[j] * product).real
    return matrix, gradient
