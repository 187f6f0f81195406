"""The compiled inner loops of the joint fit.

Each gain of a path multiplies the outer product of three vectors: transmit ports, receive ports and
the projected band. So does a nested sweep's Doppler phase, being a product of one for each end.
Every inner product that the fit needs is therefore a sum of products of three small ones.
"""

import numpy as np

from ....dtypes import ComplexArray, FloatArray, IntArray
from ....numerics.cholesky import real_form, solve
from ....numerics.jit import compiled
from ....numerics.small_matrices import add_row, gram, inner, multiply
from ....sounder.parameters import DELAY, DOPPLER

# The responses and derivatives of all paths at the transmitter and the receiver, as
# `End.vectors` gives them, and in the band.
Vectors = tuple[ComplexArray, ComplexArray, ComplexArray]
# What a dictionary's derivatives are made of: their `terms`, the weight of each parameter (0 if it
# cannot be observed), and the polarizations of the transmitter and of the receiver.
Structure = tuple[IntArray, FloatArray, int, int]


def terms_of(doppler: bool, nested: bool) -> IntArray:
    """The outer products in a path's derivatives, the first being that by a gain.

    A row names a vector of the transmitter, one of the receiver and one of the band, and the
    parameter. Where a sweep is not nested, the first are whole footprints and the second is 1.
    """
    terms = [[1, 0, 0, 0], [2, 0, 0, 1], [0, 0, 1, DELAY], *[[3, 0, 0, DOPPLER]] * doppler]
    if nested:
        terms += [[0, 1, 0, 2], [0, 2, 0, 3], *[[0, 3, 0, DOPPLER]] * doppler]
    else:
        terms += [[4, 0, 0, 2], [5, 0, 0, 3]]
    return np.array([[0, 0, 0, 0], *terms])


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
def _terms(count: int, structure: Structure) -> IntArray:
    """The outer products in all shapes, path by path: their rows of tx, rx and band, and shape.

    A shape is the derivative by a nonlinear parameter or a complex gain. The gains' come first.
    """
    terms, free, sent, received = structure
    gains, term = sent * received, 0
    where = np.empty((count * len(terms) * gains, 4), np.int64)
    for path in range(count):
        for kind in range(len(terms)):
            for k in range(gains):
                where[term, 0] = (terms[kind, 0] * count + path) * sent + k % sent
                where[term, 1] = (terms[kind, 1] * count + path) * received + k // sent
                where[term, 2] = terms[kind, 2] * count + path
                own = terms[kind, 3] if kind else len(free) + k
                where[term, 3], term = path * (len(free) + gains) + own, term + 1
    return where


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
def _matches(
    tx: ComplexArray, rx: ComplexArray, where: IntArray, sent: int, gathered: ComplexArray
) -> ComplexArray:
    """Each term's inner product with x, from the products (row, pair) of the band's vectors."""
    count = len(gathered) // 2
    seen, own = np.empty(len(where), np.complex128), len(where) // count
    for path in range(count):
        plain = _through(gathered[path], tx, path, sent, count * sent, len(tx) // (count * sent))
        delayed = _through(gathered[count + path], tx, path, sent, 0, 1)
        for i in range(path * own, (path + 1) * own):
            row = where[i, 0] // (count * sent) * sent + where[i, 0] % sent
            seen[i] = inner(rx, where[i, 1], plain if where[i, 2] < count else delayed, row)
    return seen


@compiled
def normal_equations(
    vectors: Vectors,
    structure: Structure,
    gathered: ComplexArray,
    absorbed: ComplexArray,
    whole: tuple[float, int, float],
) -> tuple[ComplexArray, FloatArray, float, float, FloatArray, FloatArray]:
    """The best gains, the paths' energies, the cost, `log_power`, Re(J^H J) and Re(J^H residual).

    No residual is formed. The last two hold the gains' priors; see `levenberg_marquardt`.

    Args:
        gathered: The products (row, pair) of the band's vectors with the data.
        absorbed: What coloured noise takes off the gains' Gram matrix and, in a last column, off
            their products with the data. No rows if the noise is white.
        whole: The data's energy and size, and the most noise that the priors are weighed against.
    """
    (_, free, sent, received), band = structure, vectors[2]
    count, gains = len(band) // 2, sent * received
    tx = vectors[0].reshape(len(vectors[0]) * sent, -1)
    rx = vectors[1].reshape(len(vectors[1]) * received, -1)
    where = _terms(count, structure)
    shapes, own, size = len(free) + gains, len(where) // count, len(free) + 2 * gains
    seen = _matches(tx, rx, where, sent, gathered)
    tx_gram, rx_gram, band_gram = gram(tx), gram(rx), gram(band)
    overlap = np.empty((count * gains, count * gains), np.complex128)
    matched = np.empty(len(overlap), np.complex128)
    for i in range(len(overlap)):
        a = i // gains * own + i % gains
        matched[i] = seen[a]
        for j in range(len(overlap)):
            b = j // gains * own + j % gains
            overlap[i, j] = tx_gram[where[a, 0], where[b, 0]] * rx_gram[where[a, 1], where[b, 1]]
            overlap[i, j] *= band_gram[i // gains, j // gains]
    gain, energy, cost, logs, precision, prior = _gains(overlap, matched, absorbed, gains, whole)
    products = np.zeros((count * shapes, count * shapes), np.complex128)
    weight, pull = np.ones(len(where), np.complex128), np.zeros(len(products), np.complex128)
    for i in range(len(where)):
        if i % own >= gains:
            weight[i] = gain[i // own * gains + i % gains] * free[where[i, 3] % shapes]
    for i in range(len(where)):
        tx_row, rx_row, band_row, shape_row = where[i].view(np.uint64)  # no test for -1
        ours = weight[i].conjugate()
        pull[shape_row] += ours * seen[i]
        for j in range(i - i % own + own):  # this path and the earlier ones
            at_tx, at_rx, in_band, at = (
                np.uint64(where[j, 0]), np.uint64(where[j, 1]),
                np.uint64(where[j, 2]), np.uint64(where[j, 3]),
            )  # fmt: skip
            product = tx_gram[tx_row, at_tx] * rx_gram[rx_row, at_rx]
            products[shape_row, at] += product * (band_gram[band_row, in_band] * (ours * weight[j]))
    shape, factor = real_parameters(count, len(free), gains)
    matrix, gradient = np.empty((len(shape), len(shape))), np.empty(len(shape))
    for i in range(len(shape)):
        gradient[i] = (factor[i].conjugate() * pull[shape[i]]).real
        for j in range(i + 1):
            product = factor[i].conjugate() * factor[j] * products[shape[i], np.uint64(shape[j])]
            matrix[i, j] = matrix[j, i] = product.real
    # The gains follow a step by themselves, so the priors' pull on them passes to the rest.
    parts, follow = gain.view(np.float64), solve(real_form(overlap), precision, prior)
    for k in range(len(parts)):
        i = k // (2 * gains) * size + len(free) + k % (2 * gains)
        matrix[i, i] += precision[k]
        gradient[i] += prior[k]
        for j in range(len(gradient)):
            gradient[j] -= matrix[i, j] * (parts[k] + follow[k])
    return gain, energy, cost, logs, matrix, gradient


@compiled
def _gains(
    overlap: ComplexArray,
    matched: ComplexArray,
    absorbed: ComplexArray,
    gains: int,
    whole: tuple[float, int, float],
) -> tuple[ComplexArray, FloatArray, float, float, FloatArray, FloatArray]:
    """The first four of those; for each real part its prior's precision, and the pull left."""
    weighted, size = overlap.copy(), len(matched)
    for i in range(len(absorbed)):
        add_row(weighted, i, absorbed, i, -1 + 0j)
        matched[i] -= absorbed[i, -1]
    matrix, right = real_form(weighted), matched.view(np.float64)
    precision, prior, energy = np.zeros(2 * size), np.empty(2 * size), np.empty(size // gains)
    for last in range(gains == 1, 2):  # polarized gains are first solved without their prior
        parts, cost = solve(matrix, precision, right), whole[0]
        gain = parts.view(np.complex128)
        for i in range(2 * size):
            cost -= 2 * parts[i] * right[i]
            for j in range(2 * size):
                cost += parts[i] * matrix[i, j] * parts[j]
        noise, logs = min(max(cost, 0.0) / whole[1], whole[2]), 0.0
        for path in range(len(energy)):
            energy[path], response, power = 0.0, 0.0, 1e-300
            for i in range(path * gains, (path + 1) * gains):
                response += overlap[i, i].real / gains
                power += parts[2 * i] ** 2 + parts[2 * i + 1] ** 2
                for j in range(path * gains, (path + 1) * gains):
                    energy[path] += (gain[i].conjugate() * overlap[i, j] * gain[j]).real
            logs += np.log(power)
            for k in range(2 * path * gains, 2 * (path + 1) * gains):
                if not last:
                    precision[k] = noise * response / max(energy[path], noise, 1e-300)
                prior[k] = (precision[k] - noise / (2 * power)) * parts[k]
    return gain, energy, cost, logs, precision, prior
