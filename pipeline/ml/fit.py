"""Joint maximum-likelihood refinement of all paths, for a sounder that is as declared."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ..arrays import ComplexArray, FloatArray
from ..estimate import PER_PATH
from . import kernels
from .problem import Problem, Projection

MAX_STEPS = 40
RIDGE = 1e-12  # of the diagonal: lets coincident paths through a Cholesky factorization
FIRST_DAMPING = 1e-4  # of a lone path's curvature, once a plain Gauss-Newton step has failed
UNIFORM_VARIANCE = np.pi**2 / 3  # of a frequency about which nothing is known


@dataclass(frozen=True, eq=False)
class Fit:
    """Paths at a minimum of the weighted squared residual.

    Attributes:
        omega: (path, 5).
        gain: (path,).
        vectors: Responses and derivatives of the transmitter, the receiver and the band.
        signatures: Each path's value in each beam pair, (path, beam pair).
        residual: In the projection, (basis, beam pair).
        cost: Minus the log-likelihood in the projection, times the thermal noise variance.
        curvature: Half the cost's Gauss-Newton Hessian, (7 path, 7 path).
    """

    omega: FloatArray
    gain: ComplexArray
    vectors: tuple[ComplexArray, ComplexArray, ComplexArray]
    signatures: ComplexArray
    residual: ComplexArray
    cost: float
    curvature: FloatArray

    @cached_property
    def energy(self) -> FloatArray:
        """Each path's weighted energy over the snapshot."""
        band = self.vectors[2][: len(self.gain)]
        return row_energy(self.signatures) * row_energy(band)

    def covariance(self, noise: float) -> FloatArray:
        """First-order covariance (7 path, 7 path) under thermal noise of variance `noise`."""
        prior = np.tile([0.5 * noise / UNIFORM_VARIANCE] * 5 + [0, 0], len(self.gain))
        return 0.5 * noise * invert(self.curvature, prior)

    @cached_property
    def support(self) -> FloatArray:
        """How far the cost rises, to first order, when a path goes and the others adjust."""
        count = len(self.gain)
        blocks = invert(self.curvature, np.zeros(PER_PATH * count))
        blocks = blocks.reshape(count, PER_PATH, count, PER_PATH)[
            np.arange(count), :, np.arange(count)
        ]
        # A path without gain has no frequencies, so its own are held where they are.
        parts = np.c_[self.gain.real, self.gain.imag]
        norm = 1 / np.sqrt(np.einsum("lii->li", blocks))
        scaled = blocks * norm[:, None] * norm[..., None] + RIDGE * np.eye(PER_PATH)
        parts = parts * norm[:, 5:]
        return np.einsum("li,lij,lj->l", parts, np.linalg.inv(scaled)[:, 5:, 5:], parts)


def row_energy(rows: ComplexArray) -> FloatArray:
    """Squared length of each row."""
    return np.vecdot(rows, rows).real


def solve(matrix: FloatArray, extra: FloatArray, right: FloatArray) -> FloatArray:
    """Solve (matrix + diag(extra)) x = right for a positive semidefinite `matrix`."""
    return lapack.dpotrs(_cholesky(matrix, extra), right)[0]


def invert(matrix: FloatArray, extra: FloatArray) -> FloatArray:
    """The inverse of matrix + diag(extra) for a positive semidefinite `matrix`."""
    half = lapack.dtrtri(_cholesky(matrix, extra), overwrite_c=True)[0]
    return half @ half.T


def _cholesky(matrix: FloatArray, extra: FloatArray) -> FloatArray:
    """Parameters that the data say nothing about get a unit diagonal, and so stay put."""
    diagonal = matrix.diagonal()
    for ridge in (RIDGE, 1e-8, 1e-4, 1.0):
        shifted = matrix.copy()
        shifted.flat[:: len(matrix) + 1] = abs(diagonal) * (1 + ridge) + extra + (diagonal == 0)
        factor, failed = lapack.dpotrf(shifted.T, overwrite_a=True)
        if not failed:
            return factor
    raise np.linalg.LinAlgError("the normal equations are not finite")


def best_gains(gram: ComplexArray, matched: ComplexArray) -> ComplexArray:
    """Least-squares gains from the paths' inner products with each other and with the data."""
    _, gain, failed = lapack.zposv(gram, matched)
    return np.linalg.lstsq(gram, matched, rcond=1e-13)[0] if failed else gain


def lone_curvature(problem: Problem, energy: FloatArray) -> FloatArray:
    """Curvature that paths of this energy would have alone, in element space: (7 path,)."""
    elements = np.array(problem.instrument.sounder.elements)
    spread = np.zeros(PER_PATH)
    spread[:4], spread[4] = (elements**2 - 1) / 12, problem.band.moments[1] ** 2
    return (energy[:, None] * spread).ravel()


def refine(
    problem: Problem, projection: Projection, omega: FloatArray, tolerance: float, least: float
) -> Fit:
    """Levenberg-Marquardt steps in the frequencies, with the gains solved exactly at each.

    Args:
        omega: Starting values, (path, 5).
        tolerance: Stop when a step promises less than this many times the residual per sample.
        least: The smallest residual per sample that is worth resolving.
    """
    free = problem.instrument.sounder.observable.astype(float)
    point = _Point(problem, projection, omega)
    curvature, gradient = point.linearize(free)
    unit = lone_curvature(problem, point.energy)
    damping = 0.0
    for _ in range(MAX_STEPS):
        step = solve(curvature, damping * unit, gradient)
        promised = step @ gradient
        if promised < tolerance * max(point.cost / point.residual.size, least):
            break
        trial = _Point(problem, projection, point.omega + step.reshape(-1, PER_PATH)[:, :5])
        gained = (point.cost - trial.cost) / promised
        if gained > 0:
            point = trial
            curvature, gradient = point.linearize(free)
            unit = lone_curvature(problem, point.energy)
        damping = next_damping(damping, gained)
    return Fit(
        point.omega,
        point.gain,
        point.vectors,
        point.signatures,
        point.residual,
        point.cost,
        curvature,
    )


def next_damping(damping: float, gained: float) -> float:
    """The damping after a step that delivered the share `gained` of what it promised."""
    if gained > 0.6:
        return damping / 8
    if gained > 0.25:
        return damping
    return max(damping * (3 if gained > 0 else 10), FIRST_DAMPING)


class _Point:
    """The best gains at given frequencies, and what they leave."""

    def __init__(self, problem: Problem, projection: Projection, omega: FloatArray) -> None:
        count = len(omega)
        tx, rx = (end.vectors(omega) for end in problem.instrument.ends)
        band = kernels.band_vectors(omega, len(projection.basis), 2, 0.0) @ projection.basis
        self.omega, self.vectors = omega, (tx, rx, band)
        self.grams = tx_gram, rx_gram, band_gram = (
            kernels.gram(tx),
            kernels.gram(rx),
            kernels.gram(band),
        )
        gram = tx_gram[:count, :count] * rx_gram[:count, :count] * band_gram[:count, :count]
        matched = kernels.correlations(projection.data, tx, rx, band[:count], 1)[:, 0]
        self.gain = best_gains(gram, matched)
        self.energy = abs(self.gain) ** 2 * gram.diagonal().real
        self.signatures = kernels.signatures(tx, rx, self.gain)
        self.residual = projection.data - band[:count].T @ self.signatures
        self.cost = float(np.vdot(self.residual, self.residual).real)

    def linearize(self, free: FloatArray) -> tuple[FloatArray, FloatArray]:
        products = kernels.correlations(self.residual, *self.vectors, 5)
        return kernels.normal_equations(*self.grams, products, self.gain, free)
