"""The compiled inner loops of the joint fit.

Each gain of a path multiplies the outer product of three vectors: transmit ports, receive ports and
the projected band. So does a nested sweep's Doppler phase, being a product of one for each end.
Every inner product that the fit needs is therefore a sum of products of three small ones.
"""

import numpy as np

from ....dtypes import ComplexArray, FloatArray, IntArray
from ....numerics.cholesky import real_form, solve
from ....numerics.jit import compiled
from ....numerics.small_matrices import add_row, gram, inner, scale_row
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
    turned = [[0, 1, 0, 2], [0, 2, 0, 3], *[[0, 3, 0, DOPPLER]] * doppler]
    rest = [[1, 0, 0, 0], [2, 0, 0, 1], [0, 0, 1, DELAY], *[[3, 0, 0, DOPPLER]] * doppler]
    return np.array([[0, 0, 0, 0], *(turned if nested else [[4, 0, 0, 2], [5, 0, 0, 3]]), *rest])


@compiled
def _terms(count: int, structure: Structure) -> IntArray:
    """The outer products in all shapes, path by path: their rows of tx, rx and band, and shape.

    A shape is the derivative by a nonlinear parameter or a complex gain. The gains' come first.
    """
    terms, free, sent, received = structure
    gains, term = sent * received, 0
    where = np.empty((count * len(terms) * gains, 4), np.uint32)  # unsigned: no test for -1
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
def _matches(
    tx: ComplexArray, rx: ComplexArray, where: IntArray, sent: int, gathered: ComplexArray
) -> ComplexArray:
    """Each term's inner product with x, from the products (row, pair) of the band's vectors."""
    count, seen = len(gathered) // 2, np.empty(len(where), np.complex128)
    pairs = gathered.reshape(len(gathered) * tx.shape[1], rx.shape[1])
    through, last = np.zeros((sent, rx.shape[1]), np.complex128), np.full(sent, -1)
    for i in range(len(where)):
        at_tx, in_band, own = where[i, 0], where[i, 2], where[i, 0] % sent
        if last[own] != at_tx * 2 * count + in_band:  # neighbouring terms share this part
            last[own] = at_tx * 2 * count + in_band
            scale_row(through, own, 0.0)
            for port in range(tx.shape[1]):
                row = in_band * tx.shape[1] + port
                add_row(through, own, pairs, row, tx[at_tx, port].conjugate())
        seen[i] = inner(rx, where[i, 1], through, own)
    return seen


@compiled
def normal_equations(
    vectors: Vectors,
    structure: Structure,
    gathered: ComplexArray,
    absorbed: ComplexArray,
    whole: tuple[float, int, float],
) -> tuple[ComplexArray, FloatArray, float, float, FloatArray, FloatArray]:
    """The best gains, the paths' energies, the cost, `penalty`, Re(J^H J) and Re(J^H residual).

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
    gain, energy, cost, penalty, precision, prior = _gains(overlap, matched, absorbed, gains, whole)
    products = np.zeros((count * shapes, count * shapes), np.complex128)
    weight, pull = np.ones(len(where), np.complex128), np.zeros(len(products), np.complex128)
    for i in range(len(where)):
        if i % own >= gains:
            weight[i] = gain[i // own * gains + i % gains] * free[where[i, 3] % shapes]
    for i in range(len(where)):
        tx_row, rx_row, band_row, shape_row = where[i, 0], where[i, 1], where[i, 2], where[i, 3]
        ours = weight[i].conjugate()
        pull[shape_row] += ours * seen[i]
        for j in range(i - i % own + own):  # this path and the earlier ones
            at_tx, at_rx, in_band, at = where[j, 0], where[j, 1], where[j, 2], where[j, 3]
            product = tx_gram[tx_row, at_tx] * rx_gram[rx_row, at_rx]
            products[shape_row, at] += product * (band_gram[band_row, in_band] * (ours * weight[j]))
    matrix, gradient = np.empty((count * size, count * size)), np.empty(count * size)
    shape, factor = np.empty(len(matrix), np.uint64), np.empty(len(matrix), np.complex128)
    for i in range(len(shape)):
        part = i % size - len(free)  # a gain has a real and an imaginary one
        shape[i] = i // size * shapes + len(free) + min(part, part // 2)
        factor[i] = 1j if part > 0 and part % 2 else 1 + 0j
        gradient[i] = (factor[i].conjugate() * pull[shape[i]]).real
        for j in range(i + 1):
            product = factor[i].conjugate() * factor[j] * products[shape[i], shape[j]]
            matrix[i, j] = matrix[j, i] = product.real
    # The gains follow a step by themselves, so the priors' pull on them passes to the rest.
    parts, follow = gain.view(np.float64), solve(real_form(overlap), precision, prior)
    for k in range(len(parts)):
        i = k // (2 * gains) * size + len(free) + k % (2 * gains)
        matrix[i, i] += precision[k]
        gradient[i] += prior[k]
        for j in range(len(gradient)):
            gradient[j] -= matrix[i, j] * (parts[k] + follow[k])
    return gain, energy, cost, penalty, matrix, gradient


@compiled
def _gains(
    overlap: ComplexArray,
    matched: ComplexArray,
    absorbed: ComplexArray,
    gains: int,
    whole: tuple[float, int, float],
) -> tuple[ComplexArray, FloatArray, float, float, FloatArray, FloatArray]:
    """The first four of those; for each real part its prior's precision, and the other's pull."""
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
        noise, penalty = min(max(cost, 0.0) / whole[1], whole[2]), 0.0
        for path in range(len(energy)):
            energy[path], response, power = 0.0, 0.0, 1e-300
            for i in range(path * gains, (path + 1) * gains):
                response += overlap[i, i].real / gains
                power += parts[2 * i] ** 2 + parts[2 * i + 1] ** 2
                for j in range(path * gains, (path + 1) * gains):
                    energy[path] += (gain[i].conjugate() * overlap[i, j] * gain[j]).real
            penalty += np.log(power) / 2 + precision[2 * path * gains] * power / max(noise, 1e-300)
            for k in range(2 * path * gains, 2 * (path + 1) * gains):
                if not last:
                    precision[k] = noise * response / max(energy[path], noise, 1e-300)
                prior[k] = -noise / (2 * power) * parts[k]
    return gain, energy, cost, penalty, precision, prior
