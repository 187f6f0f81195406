"""First-order perturbation of the frequencies and gains (Lemmas 1 and 2, Propositions 3 and 4).

Each error is linear in the noise, through a vector as long as the snapshot (xi in Jiang et al.).
That vector is a sum of Kronecker products, one for each pair of paths, so inner products of such
vectors are elementwise products of five small Gram matrices, and none of them is ever formed.
"""

from dataclasses import dataclass

import numpy as np
from numpy import fft
from scipy.fft import next_fast_len

from ...dtypes import BoolArray, ComplexArray, FloatArray
from ...metrics.cramer_rao import gram, jacobian_factors, scaled_inverse
from ...paths.estimate import PER_PATH
from ...sounder.manifold import steering
from ...sounder.sounder import Sounder
from .frequencies import response_and_tangent
from .frequency_smoothing import COLUMNS, ROWS, Layout, SmoothedBand

GRAM_ENTRIES = 1 << 15  # held at a time: half a megabyte stays in the cache
GAINS = 5  # the place of B^+ among the six linear maps of the noise; 0 to 4 are the frequencies


@dataclass(frozen=True, eq=False)
class _Term:
    """Part of a linear map from the noise to one number for each path.

    Attributes:
        target: An axis, whose frequency errors are the map's imaginary part, or `GAINS`.
        weights: (path, atom), applied to the atoms' inner products with the noise.
        spatial: The atoms' four spatial factors, each (beam, atom).
        spectral: Their frequency factor, (subcarrier, atom); terms often share this array.
    """

    target: int
    weights: ComplexArray
    spatial: list[ComplexArray]
    spectral: ComplexArray


def perturbation_covariance(
    sounder: Sounder,
    omega: FloatArray,
    gain: ComplexArray,
    layout: Layout,
    band: SmoothedBand,
    measured: BoolArray,
) -> FloatArray:
    """Covariance (7 path, 7 path) of ESPRIT's estimates for noise of unit variance.

    Args:
        sounder: The instrument.
        omega: Angular frequencies, (path, 5).
        gain: (path,).
        layout: The beams' places in the smoothed matrix.
        band: The subcarriers' places.
        measured: Which points of the subcarrier grid were measured. Any others that `band` uses
            are taken to hold the estimated paths' own prediction.
    """
    count = len(gain)
    sizes = (*sounder.elements, len(measured))
    plain = [
        steering(size, column) for size, column in zip(sizes, np.nan_to_num(omega).T, strict=True)
    ]
    slope = [1j * np.arange(len(factor))[:, None] * factor for factor in plain]
    for axis, beams in enumerate(sounder.beams):
        plain[axis], slope[axis] = beams.conj().T @ plain[axis], beams.conj().T @ slope[axis]
    jacobian = jacobian_factors(plain, slope, gain)
    paths = [*plain[:4], plain[4] * measured[:, None]]
    inverse = scaled_inverse(gram(paths))
    terms = _Terms(np.nan_to_num(omega), gain, layout, band).frequencies()
    terms.append(_Term(GAINS, inverse, paths[:4], paths[4]))

    # Each real parameter's error is the real part of `mixing` times the six maps of the noise.
    mixing = np.zeros((count, PER_PATH, 6, count), complex)
    mixing[:, :5, :5] = -1j * np.einsum("lk,nm->lnmk", np.eye(count), np.eye(5))
    flat = mixing.reshape(count * PER_PATH, -1)
    own = np.c_[np.zeros((count, 5 * count)), np.eye(count)]
    leak = inverse @ gram(paths, jacobian)
    flat[5::PER_PATH], flat[6::PER_PATH] = own - leak.real @ flat, -1j * own - leak.imag @ flat
    if not measured.all():
        feedback = (flat @ _response(terms, jacobian, ~measured)).real
        flat = np.linalg.solve(np.eye(len(flat)) - feedback, flat)
    covariance = (flat @ _noise_covariance(terms, measured) @ flat.conj().T).real / 2
    blind = ~np.tile(np.r_[sounder.observable, True, True], count)
    covariance[blind], covariance[:, blind] = np.nan, np.nan
    return (covariance + covariance.T) / 2


class _Terms:
    """Lemma 1 for any layout: a map on P's side times a map on G's, summed over pairs of paths."""

    def __init__(
        self, omega: FloatArray, gain: ComplexArray, layout: Layout, band: SmoothedBand
    ) -> None:
        self.omega, self.gain, self.layout, self.band = omega, gain, layout, band
        self.factors = [
            [axis.factor(side, omega[:, n]) for n, axis in enumerate(layout)]
            + [band.factor(side, omega[:, 4])]
            for side in (ROWS, COLUMNS)
        ]
        self.inverses = [scaled_inverse(gram(factors)) for factors in self.factors]
        self.atoms = [
            self._join(n, *pair) for n, pair in enumerate(zip(*self.factors, strict=True))
        ]

    def frequencies(self) -> list[_Term]:
        terms = []
        for index, axis in enumerate(self.layout):
            if axis.selection is None:
                continue
            if axis.matched:
                terms += self._matched(index, axis.side)
                continue
            kept = axis.selection.first @ self.factors[axis.side][index]
            back = [
                matrix.conj().T @ kept for matrix in (axis.selection.first, axis.selection.second)
            ]
            terms += self._shifted(index, axis.side, kept, back)
        kept = self.factors[ROWS][4][:-1] * self.band.pairs[:, None]
        back = [np.vstack([kept, 0 * kept[:1]]), np.vstack([0 * kept[:1], kept])]
        return terms + self._shifted(4, ROWS, kept, back)

    def _shifted(
        self, axis: int, side: int, kept: ComplexArray, back: list[ComplexArray]
    ) -> list[_Term]:
        """(J_1 P)^+ (J_2 / Phi - J_1), from J_1 P's factor and J_1^H and J_2^H times it."""
        factors = self.factors[side]
        inverse = scaled_inverse(gram([*factors[:axis], kept, *factors[axis + 1 :]]))
        turn = np.exp(-1j * self.omega[:, axis, None])
        return [
            self._term(axis, side, -inverse, back[0]),
            self._term(axis, side, turn * inverse, back[1]),
        ]

    def _matched(self, axis: int, side: int) -> list[_Term]:
        """The least-squares match of a direction, after the other axes have nulled other paths."""
        factors = self.factors[side]
        inverse = scaled_inverse(gram(factors[:axis] + factors[axis + 1 :]))
        tangent = response_and_tangent(self.layout[axis].beams[side], self.omega[:, axis])[1]
        basis, parts = np.linalg.qr(tangent / (abs(tangent) ** 2).sum(0))
        return [
            self._term(axis, side, 1j * part.conj()[:, None] * inverse, np.outer(vector, part**0))
            for vector, part in zip(basis.T, parts, strict=True)
        ]

    def _term(self, axis: int, side: int, weights: ComplexArray, factor: ComplexArray) -> _Term:
        """A map on one side, with `factor` on `axis`, times the other side's pseudoinverse."""
        maps, pair = list(self.inverses), [factors[axis] for factors in self.factors]
        maps[side], pair[side] = weights, factor
        atoms = list(self.atoms)
        atoms[axis] = self._join(axis, *pair)
        both = (maps[ROWS][:, :, None] * maps[COLUMNS][:, None]).reshape(len(weights), -1)
        return _Term(axis, both / self.gain[:, None], atoms[:4], atoms[4])

    def _join(self, axis: int, rows: ComplexArray, columns: ComplexArray) -> ComplexArray:
        """The adjoint of smoothing on one axis, for each pair of paths, (sample, path * path)."""
        if axis < 4:
            joined = rows.T @ self.layout[axis].spread.conj().transpose(2, 0, 1) @ columns
            return joined.reshape(len(joined), -1)
        length = len(rows) + len(columns) - 1
        size = next_fast_len(length)
        product = fft.fft(rows.T, size)[:, None] * fft.fft(columns.T, size)
        return fft.ifft(product.reshape(-1, size))[:, :length].T


def _noise_covariance(terms: list[_Term], measured: BoolArray) -> ComplexArray:
    """Covariance (6 path, 6 path) of the six maps of white noise on the measured subcarriers."""
    count = len(terms[0].weights)
    starts = np.cumsum([0] + [term.weights.shape[1] for term in terms])
    weights = np.zeros((starts[-1], 6, count), complex)
    for term, start, stop in zip(terms, starts, starts[1:], strict=False):
        weights[start:stop, term.target] = term.weights.conj().T
    spatial = [np.hstack([term.spatial[axis] for term in terms]) for axis in range(4)]
    shared = list({id(term.spectral): term.spectral for term in terms}.values())
    offsets = dict(
        zip(map(id, shared), np.cumsum([0] + [s.shape[1] for s in shared]), strict=False)
    )
    place = np.concatenate(
        [offsets[id(t.spectral)] + np.arange(t.spectral.shape[1]) for t in terms]
    )
    spectral = gram([np.hstack(shared)[measured]])

    # The lower triangle of the atoms' Gram matrix, a few rows at a time, with the diagonal halved.
    flat, half = weights.reshape(len(place), -1), np.zeros((6 * count, 6 * count), complex)
    step = max(4 * count, GRAM_ENTRIES // len(place))
    for start in range(0, len(place), step):
        rows, upto = slice(start, start + step), slice(0, start + step)
        inner = gram([f[:, rows] for f in spatial], [f[:, upto] for f in spatial])
        inner *= spectral[place[rows]][:, place[upto]]
        inner[:, rows] /= 2
        live = np.flatnonzero(flat[rows].any(0))
        half[live] += flat[rows, live].conj().T @ inner @ flat[upto]
    return half + half.conj().T


def _response(terms: list[_Term], jacobian: list[ComplexArray], filled: BoolArray) -> ComplexArray:
    """The six maps (6 path, 7 path) of the errors that each parameter puts into the filled gaps."""
    response = np.zeros((6, len(terms[0].weights), jacobian[0].shape[1]), complex)
    errors = [*jacobian[:4], jacobian[4][filled]]
    for term in terms:
        response[term.target] += term.weights @ gram([*term.spatial, term.spectral[filled]], errors)
    return response.reshape(-1, response.shape[2])
