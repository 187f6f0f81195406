"""The compiled inner loops of the joint fit.

A path's response is the outer product of three vectors: transmit beams, receive beams and the
projected band. Every inner product that the fit needs is therefore a product of three small ones.
"""

import numpy as np

from ..arrays import ComplexArray, FloatArray
from ..compiled import compiled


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
            for k in range(min(filled, size - filled)):
                row[filled + k] = row[k] * step
            filled *= 2
        for order in range(1, orders):
            lower, upper = vectors[(order - 1) * count + path], vectors[order * count + path]
            for k in range(size):
                upper[k] = complex(-lower[k].imag * (k - centre), lower[k].real * (k - centre))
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
def correlations(
    data: ComplexArray, tx: ComplexArray, rx: ComplexArray, band: ComplexArray, variants: int
) -> ComplexArray:
    """Inner products with `data` (basis, beam pair) of each path's band vector times its beams.

    Returns:
        (band row, variant): the plain response, then its derivatives by the four spatial
        frequencies, as far as `variants` goes.
    """
    count, width = len(tx) // 3, rx.shape[1]
    gathered = np.dot(conjugate(band), data)
    result = np.zeros((len(band), variants), np.complex128)
    for row in range(len(band)):
        path = row % count
        for i in range(tx.shape[1]):
            line = gathered[row, i * width : (i + 1) * width]
            for rx_part in range(1 if variants == 1 else 3):
                vector, total = rx[rx_part * count + path], 0j
                for j in range(width):
                    total += vector[j].conjugate() * line[j]
                if rx_part > 0:
                    result[row, 2 + rx_part] += tx[path, i].conjugate() * total
                    continue
                for tx_part in range(1 if variants == 1 else 3):
                    result[row, tx_part] += tx[tx_part * count + path, i].conjugate() * total
    return result


@compiled
def normal_equations(
    tx_gram: ComplexArray,
    rx_gram: ComplexArray,
    band_gram: ComplexArray,
    products: ComplexArray,
    gain: ComplexArray,
    free: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """Re(J^H J) and Re(J^H residual) over seven real parameters a path.

    Args:
        products: The residual's `correlations`, (2 path, 5).
        free: 1 for each frequency that can be observed, else 0.
    """
    count = len(gain)
    size = 7 * count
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
