"""Undeclared hardware errors as random effects, and the joint normal equations with them.

Each error is a complex log-gain with a Gaussian prior. One of three families is fitted: an error
for each row and column of elements, for each element, or for each beam of either end. Errors of
single beam pairs, which also catch whatever the family misses, are integrated out.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import ComplexArray, FloatArray
from ..estimate import PER_PATH
from . import kernels
from .fit import best_gains
from .instrument import End
from .problem import Problem, Projection

FAMILIES = ("line", "element", "beam")


@dataclass(frozen=True, eq=False)
class Errors:
    """The state of the error model.

    Attributes:
        family: One of `FAMILIES`.
        values: The log-gains, the transmitter's first.
        variance: Their prior variance.
        pair_variance: Variance of the relative error of each beam pair.
        evidence: Log-likelihood that these errors gain over none.
        freedom: How many complex errors the data determine.
        price: What the errors take out of the residual, in noise variances, less the evidence.
    """

    family: str
    values: ComplexArray
    variance: float = 0.0
    pair_variance: float = 0.0
    evidence: float = 0.0
    freedom: float = 0.0
    price: float = 0.0

    @property
    def deviation(self) -> float:
        """Relative deviation of the errors that a path meets on one axis, end or beam pair."""
        return float(np.sqrt(self.variance + self.pair_variance))


def layout(end: End, family: str) -> FloatArray:
    """Which elements or beams (rows) each error of a family (columns) acts on."""
    rows, columns = end.shape
    if len(end.beams) == 1:  # a lone beam's error is the gain's
        return np.zeros((1 if family == "beam" else rows * columns, 0))
    if family == "line":
        lines = [
            np.kron(np.eye(rows), np.ones((columns, 1))),
            np.kron(np.ones((rows, 1)), np.eye(columns)),
        ]
        return np.hstack([line for line in lines if line.shape[1] > 1] + [lines[0][:, :0]])
    return np.eye(len(end.beams) if family == "beam" else rows * columns)


def no_errors(problem: Problem, family: str) -> Errors:
    """A family with all its errors at zero."""
    count = sum(layout(end, family).shape[1] for end in problem.instrument.ends)
    return Errors(family, np.zeros(count, complex))


class Model:
    """Paths seen through erring hardware, with the best gains, and the residual that they leave.

    `pairs`, here and below, are `pair_directions`, held fixed during a descent.
    """

    def __init__(
        self,
        problem: Problem,
        projection: Projection,
        omega: FloatArray,
        errors: Errors,
        pairs: ComplexArray | None = None,
    ) -> None:
        self.problem, self.projection, self.omega, self.errors = problem, projection, omega, errors
        self.layouts = [layout(end, errors.family) for end in problem.instrument.ends]
        parts = np.split(errors.values, [self.layouts[0].shape[1]])
        self.ends = []
        for end, acts_on, values in zip(problem.instrument.ends, self.layouts, parts, strict=True):
            factor = np.exp(acts_on @ values)
            factor = factor[:, None] if errors.family == "beam" else factor
            self.ends.append(replace(end, beams=end.beams * factor))
        tx, rx = (end.vectors(omega) for end in self.ends)
        band = kernels.band_vectors(omega, len(projection.basis), 2, 0.0) @ projection.basis
        self.vectors = tx, rx, band
        beams, band = kernels.signatures(tx, rx, np.ones(len(omega), complex)), band[: len(omega)]
        gram = kernels.gram(beams) * kernels.gram(band)
        matched = np.vecdot(beams, band.conj() @ projection.data)
        if pairs is not None:
            overlap = beams * (band @ pairs.conj())
            gram -= kernels.gram(overlap)
            matched -= overlap.conj() @ np.vecdot(pairs, projection.data, axis=0)
        self.gain = best_gains(gram, matched)
        self.signatures = beams * self.gain[:, None]
        self.paths = band.T @ self.signatures
        self.residual = projection.data - self.paths

    def cost(self, pairs: ComplexArray, prior: float) -> float:
        """Squared residual, less what beam-pair errors take up, plus the errors' prior."""
        taken = np.linalg.norm(np.vecdot(pairs, self.residual, axis=0)) ** 2
        values = self.errors.values
        return float(
            np.linalg.norm(self.residual) ** 2 - taken + prior * np.vdot(values, values).real
        )

    def pair_directions(self, noise: float) -> ComplexArray:
        """Vectors v (basis, beam pair) such that I - v v^H is each beam pair's inverse covariance."""
        variance = self.errors.pair_variance
        return self.paths * np.sqrt(variance / (noise + variance * (abs(self.paths) ** 2).sum(0)))

    def normal_equations(self, pairs: ComplexArray) -> tuple[FloatArray, FloatArray]:
        """Re(J^H W J) and Re(J^H W residual): seven parameters a path, then the errors' parts."""
        count = len(self.gain)
        factors = [vectors[:count] for vectors in self.vectors]
        changes = self._changes()
        residual = self.residual - pairs * np.vecdot(pairs, self.residual, axis=0)
        gram, gradient = _gram(factors, changes), _products(factors, changes, residual)
        if pairs.any():
            overlap = _pair_products(factors, changes, pairs)
            gram -= overlap.conj() @ overlap.T
        column, turn = self._real_parameters([len(change) for change in changes])
        matrix = (gram[np.ix_(column, column)] * turn.conj()[:, None] * turn).real
        return np.ascontiguousarray(matrix), (gradient[column] * turn.conj()).real

    def _changes(self) -> list[ComplexArray]:
        """For tx, rx and band: how each complex parameter moves each path's factor.

        Each is (parameter, path, sample). An end has its y and z frequencies, then (tx only) the
        gains, then its errors.
        """
        count, free = len(self.gain), self.problem.instrument.sounder.observable
        own = np.eye(count)[..., None]
        gain, changes = self.gain[:, None], []
        for end, vectors, acts_on in zip(self.ends, self.vectors, self.layouts, strict=False):
            plain, along_y, along_z = vectors.reshape(3, count, -1)
            parts = [
                own * (gain * along_y * free[end.first]),
                own * (gain * along_z * free[end.first + 1]),
            ]
            if end.first == 0:
                parts.append(own * plain)
            elements = kernels.end_vectors(
                np.eye(len(end.matrix), dtype=complex), end.shape[0], self.omega, end.first
            )
            if self.errors.family == "beam":
                inputs, outputs = elements[:count] @ end.beams.T, end.mixing.T
            else:
                inputs, outputs = elements[:count], end.matrix
            moved = (acts_on.T[:, None] * (gain * inputs)).reshape(-1, len(outputs)) @ outputs
            changes.append(np.concatenate([*parts, moved.reshape(-1, *plain.shape)]))
        return [*changes, own * (gain * self.vectors[2][count:])]

    def _real_parameters(self, sizes: list[int]) -> tuple[FloatArray, ComplexArray]:
        """Each real parameter as a complex one times 1 or j."""
        count, path = len(self.gain), np.arange(len(self.gain))[:, None]
        rx, band = sizes[0], sizes[0] + sizes[1]
        paths = path + [0, count, rx, rx + count, band, 2 * count, 2 * count]
        errors = np.r_[3 * count : rx, rx + 2 * count : band]
        turn = np.r_[np.tile([1] * (PER_PATH - 1) + [1j], count), np.tile([1, 1j], len(errors))]
        return np.r_[paths.ravel(), errors.repeat(2)], turn


def _gram(factors: list[ComplexArray], changes: list[ComplexArray]) -> ComplexArray:
    """Inner products of all parameters' derivatives, from the three factors alone."""
    grams = [factor.conj() @ factor.T for factor in factors]
    against = [change.conj() @ factor.T for change, factor in zip(changes, factors, strict=True)]
    blocks: list[list[ComplexArray]] = [[np.empty(0)] * 3 for _ in range(3)]
    for one in range(3):
        others = grams[one - 1] * grams[one - 2]
        flat = changes[one].reshape(len(changes[one]), -1)
        blocks[one][one] = flat.conj() @ (others @ changes[one]).reshape(flat.shape).T
        for other in range(one):
            left = (against[one] * grams[3 - one - other]).reshape(len(flat), -1)
            right = against[other].conj().transpose(0, 2, 1).reshape(len(changes[other]), -1)
            blocks[one][other] = left @ right.T
            blocks[other][one] = blocks[one][other].conj().T
    return np.block(blocks)


def _products(
    factors: list[ComplexArray], changes: list[ComplexArray], residual: ComplexArray
) -> ComplexArray:
    """Inner products of all parameters' derivatives with `residual` (basis, beam pair)."""
    tx, rx, band = (factor.conj() for factor in factors)
    beams = (band @ residual).reshape(len(tx), tx.shape[1], rx.shape[1])
    seen = [
        np.einsum("lij,lj->li", beams, rx),
        np.einsum("lij,li->lj", beams, tx),
        kernels.signatures(tx, rx, np.ones(len(tx), complex)) @ residual.T,
    ]
    flat = [change.reshape(len(change), -1).conj() for change in changes]
    return np.concatenate([change @ part.ravel() for change, part in zip(flat, seen, strict=True)])


def _pair_products(
    factors: list[ComplexArray], changes: list[ComplexArray], pairs: ComplexArray
) -> ComplexArray:
    """Inner products (parameter, beam pair) of each beam pair's direction with each derivative."""
    tx, rx, band = factors
    along = (band @ pairs.conj()).reshape(len(tx), tx.shape[1], rx.shape[1])
    by_tx = changes[0].transpose(2, 0, 1) @ (along * rx[:, None]).transpose(1, 0, 2)
    by_rx = changes[1].transpose(2, 0, 1) @ (along * tx[..., None]).transpose(2, 0, 1)
    own = np.einsum("llr->lr", changes[2]) @ pairs.conj()
    by_band = own * kernels.signatures(tx, rx, np.ones(len(tx), complex))
    parts = [by_tx.transpose(1, 0, 2), by_rx.transpose(1, 2, 0), by_band]
    return np.concatenate([part.reshape(len(part), -1) for part in parts])
