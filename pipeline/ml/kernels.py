"""The compiled inner loops of the joint fit.

A path's response is the outer product of three vectors: transmit beams, receive beams and the
projected band. Every inner product that the fit needs is therefore a product of three small ones.
"""

import numpy as np

from ..arrays import ComplexArray, FloatArray
from ..compiled import compiled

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
    return np.dot(elements, matrix)


@compiled
def band_vectors(omega: FloatArray, size: int, orders: int, centre: float) -> ComplexArray:
    """Delay responses and their first derivatives about index `centre`: (orders path, size)."""
    count = len(omega)
    vectors = np.empty((orders * count, size), np.complex128)
    for path in range(count):
        row = vectors[path]
        row[0] = 1
        filled = 1
        while filled < size:  # doubling keeps the rounding error at a few units
            step = np.exp(1j * omega[path, 4] * filled)
            source, target = row[:filled], row[filled : 2 * filled]
            for k in range(len(target)):
                target[k] = source[k] * step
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
def conjugate(matrix: ComplexArray) -> ComplexArray:
    """The complex conjugate."""
    result = np.empty_like(matrix)
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            result[i, j] = matrix[i, j].conjugate()
    return result


@compiled
def gram(vectors: ComplexArray) -> ComplexArray:
    """Inner products of the rows, the first conjugated."""
    return np.dot(conjugate(vectors), vectors.T)


@compiled
def signatures(tx: ComplexArray, rx: ComplexArray, gain: ComplexArray) -> ComplexArray:
    """Each path's value in each beam pair, (path, beam pair)."""
    result = np.empty((len(gain), tx.shape[1] * rx.shape[1]), np.complex128)
    for path in range(len(gain)):
        for i in range(tx.shape[1]):
            value = gain[path] * tx[path, i]
            for j in range(rx.shape[1]):
                result[path, i * rx.shape[1] + j] = value * rx[path, j]
    return result


@compiled
def _correlations(
    gathered: ComplexArray, tx: ComplexArray, rx: ComplexArray, variants: int
) -> ComplexArray:
    """Inner products of each path's beams with its rows of `gathered` (row, beam pair).

    Returns:
        (row, 5): with the plain response, then, in the first `variants` rows, with its
        derivatives by the four spatial frequencies.
    """
    count, width = len(tx) // 3, rx.shape[1]
    result = np.zeros((len(gathered), 5), np.complex128)
    for row in range(len(gathered)):
        path = row % count
        beams = gathered[row].reshape(tx.shape[1], width)
        for rx_part in range(3 if row < variants else 1):
            seen = np.dot(beams, conjugate(rx[rx_part * count + path][None])[0])
            for tx_part in range(3 if row < variants and rx_part == 0 else 1):
                vector, total = tx[tx_part * count + path], 0j
                for i in range(len(seen)):
                    total += vector[i].conjugate() * seen[i]
                result[row, tx_part + (2 + rx_part if rx_part else 0)] = total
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
    tx: ComplexArray, rx: ComplexArray, band: ComplexArray, data: ComplexArray
) -> tuple[ComplexArray, FloatArray, ComplexArray, ComplexArray]:
    """Best gains, and with them each path's energy, the `signatures` and the residual.

    Args:
        tx, rx: From `end_vectors`.
        band: Projected delay responses, then their derivatives, (2 path, basis).
        data: (basis, beam pair).
    """
    count = len(band) // 2
    overlap, rx_gram, band_gram = gram(tx[:count]), gram(rx[:count]), gram(band[:count])
    products = _correlations(np.dot(conjugate(band[:count]), data), tx, rx, 0)
    matched, energy = np.empty(count, np.complex128), np.empty(count)
    for i in range(count):
        matched[i] = products[i, 0]
        for j in range(count):
            overlap[i, j] *= rx_gram[i, j] * band_gram[i, j]
    gain = best_gains(overlap, matched)
    for i in range(count):
        energy[i] = (gain[i].real ** 2 + gain[i].imag ** 2) * overlap[i, i].real
    beams = signatures(tx, rx, gain)
    residual = np.dot(band[:count].T, beams)
    for i in range(len(data)):
        for j in range(data.shape[1]):
            residual[i, j] = data[i, j] - residual[i, j]
    return gain, energy, beams, residual


@compiled
def normal_equations(
    vectors: Vectors,
    residual: ComplexArray,
    gain: ComplexArray,
    free: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """Re(J^H J) and Re(J^H residual) over seven real parameters a path.

    Args:
        vectors, residual: As in `evaluate`.
        free: 1 for each frequency that can be observed, else 0.
    """
    count, (tx, rx, band) = len(gain), vectors
    size, tx_gram, rx_gram, band_gram = 7 * count, gram(tx), gram(rx), gram(band)
    products = _correlations(np.dot(conjugate(band), residual), tx, rx, count)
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
