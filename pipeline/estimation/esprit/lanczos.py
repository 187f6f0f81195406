"""Leading singular vectors of a block Hankel matrix that is never formed."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy import fft

from ...dtypes import BoolArray, ComplexArray, FloatArray
from .frequency_smoothing import SmoothedBand

TOLERANCE = 1e-5  # residual of a singular triplet over its value; far below any noise's effect
SPARE_STEPS = 2  # beyond two for each wanted value, which uncover repeated singular values
PATIENCE = 12  # steps beyond three for each wanted value, after which the rest is noise
CANCELLATION = 1e-2  # a vector that keeps this much of its length is orthogonal to 1e-14
BREAKDOWN = 1e-14  # of the largest norm so far: a vector this short is rounding error


@dataclass(frozen=True, eq=False)
class BlockHankel:
    """The matrix H[(r, k), (c, t)] = x[r, c, k + t], without the rows that `band` leaves out.

    Attributes:
        spectrum: FFT of x over the subcarriers, (row, column, bin), with a bin for each or more.
        band: The ranges of k and t.
    """

    spectrum: ComplexArray
    band: SmoothedBand

    def times(self, vector: ComplexArray) -> ComplexArray:
        """H v, from (column, L_5) to (row, K_5)."""
        product = np.einsum("rcf,cf->rf", self.spectrum, self.kernel(vector))
        return fft.ifft(product)[:, : len(self.band.rows)] * self.band.rows

    def adjoint_times(self, vector: ComplexArray) -> ComplexArray:
        """H^H u, from (row, K_5) to (column, L_5)."""
        product = np.einsum("rcf,rf->cf", self.spectrum, self.kernel(vector.conj()))
        return fft.ifft(product)[:, : self.band.window].conj()

    def kernel(self, vector: ComplexArray) -> ComplexArray:
        """The factor by which a correlation with `vector` (..., sample) multiplies a spectrum."""
        return fft.ifft(vector, self.spectrum.shape[-1], norm="forward")


@dataclass(frozen=True, eq=False)
class Subspace:
    """Singular triplets, largest first.

    Attributes:
        left: U_s, (rank, row, K_5).
        values: (rank,).
        right: V_s, (rank, column, L_5).
    """

    left: ComplexArray
    values: FloatArray
    right: ComplexArray


def lanczos_subspace(
    matrix: BlockHankel, rank: Callable[[FloatArray], int], *, tolerance: float = TOLERANCE
) -> Subspace:
    """Golub-Kahan-Lanczos bidiagonalization with full reorthogonalization, from a fixed start.

    Args:
        matrix: What to decompose.
        rank: How many triplets are wanted, given the singular values found so far.
        tolerance: Residual of each wanted triplet, over its singular value, at which to stop.
    """
    rows, columns, _ = matrix.spectrum.shape
    band = matrix.band
    most = min(rows * int(band.rows.sum()), columns * band.window)
    left = _Basis(np.tile(band.rows, (rows, 1)))
    right = _Basis(np.ones((columns, band.window), bool))
    right.extend(matrix.adjoint_times(_start(left.support.shape) * left.support))
    diagonal, upper, due = [], [], 4 + SPARE_STEPS
    while True:
        diagonal.append(left.extend(matrix.times(right.last)))
        steps = len(diagonal)
        upper.append(right.extend(matrix.adjoint_times(left.last)))
        if steps < min(due, most):
            continue
        bidiagonal = np.eye(steps, steps + 1) * np.c_[diagonal]
        bidiagonal += np.eye(steps, steps + 1, 1) * np.c_[upper]
        u, values, vt = np.linalg.svd(bidiagonal, full_matrices=False)
        count = min(rank(values), steps)
        converged = (upper[-1] * abs(u[-1, :count]) <= tolerance * values[:count]).all()
        # Triplets inside the noise converge slowly, and nothing is gained by waiting for them.
        enough = 2 * count + SPARE_STEPS if converged else 3 * count + PATIENCE
        if steps >= min(enough, most):
            return Subspace(left.combine(u.T[:count]), values[:count], right.combine(vt[:count]))
        due = max(steps + 2, 2 * count + SPARE_STEPS)


@lru_cache(maxsize=16)
def _start(shape: tuple[int, ...], seed: int = 0) -> ComplexArray:
    """A fixed vector of unit length that is orthogonal to nothing in particular."""
    return np.exp(2j * np.pi * np.random.default_rng(seed).random(shape)) / np.sqrt(np.prod(shape))


class _Basis:
    """A growing orthonormal basis of arrays that are zero outside `support`."""

    def __init__(self, support: BoolArray) -> None:
        self.support = support
        self.vectors = np.zeros((16, support.size), complex)
        self.size, self.scale = 0, 0.0

    @property
    def last(self) -> ComplexArray:
        return self.vectors[self.size - 1].reshape(self.support.shape)

    def extend(self, vector: ComplexArray) -> float:
        """Add what is new in `vector`, or failing that any new direction; return its length."""
        if self.size == len(self.vectors):
            self.vectors = np.concatenate([self.vectors, np.zeros_like(self.vectors)])
        new, length = self._orthogonalize(vector)
        self.scale = max(self.scale, length)
        if length <= BREAKDOWN * self.scale:
            full = self.size >= self.support.sum()
            other = _start(self.support.shape, seed=self.size + 1) * self.support
            new, length = (0 * new if full else self._orthogonalize(other)[0]), 0.0
        self.vectors[self.size] = new
        self.size += 1
        return length

    def combine(self, weights: FloatArray) -> ComplexArray:
        return (weights @ self.vectors[: self.size]).reshape(-1, *self.support.shape)

    def _orthogonalize(self, vector: ComplexArray) -> tuple[ComplexArray, float]:
        vector, known = vector.ravel(), self.vectors[: self.size]
        length = np.vdot(vector, vector).real ** 0.5
        for _ in range(2):  # the second pass is needed only after heavy cancellation
            vector = vector - (known @ vector.conj()).conj() @ known
            before, length = length, np.vdot(vector, vector).real ** 0.5
            if length > CANCELLATION * before:
                break
        return vector / (length or 1.0), length
