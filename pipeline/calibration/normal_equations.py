"""What one snapshot says about the hardware, with its paths eliminated by a Schur complement.

For a lone path the errors of the two ends and of the band are orthogonal once its parameters are
free. So each of the three gets equations of its own, and their exact gradients lead the iteration
to the joint optimum.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..dtypes import BoolArray, ComplexArray, FloatArray, IntArray
from ..geometry import wrap
from ..paths.parameters import DELAY, END_COLUMNS
from ..sounder.channel_model import doppler_phases, gain_matrices
from .error_families import Family, joint_jacobian
from .path_fit import PathFit, inner, inverse_root

WITNESSES = 6  # the strongest paths; weaker ones add nothing to what they say of an array
DENSE = 200  # parameters, up to which their Jacobian's zeros are not worth looking for
NEIGHBOURS = 3.0  # cells of delay within which another path can stand in for an error


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The log-likelihood 2 x.pull - x.curvature.x of a change x in the errors.

    For an array x holds each parameter's real and imaginary part. For the band it is complex, and
    `curvature` is the diagonal.
    """

    curvature: FloatArray
    pull: FloatArray

    def __add__(self, other: "Quadratic") -> "Quadratic":
        return Quadratic(self.curvature + other.curvature, self.pull + other.pull)

    def __sub__(self, other: "Quadratic") -> "Quadratic":
        return Quadratic(self.curvature - other.curvature, self.pull - other.pull)

    def _times(self, values: FloatArray) -> FloatArray:
        return self.curvature @ values if self.curvature.ndim == 2 else self.curvature * values

    def from_zero(self, values: FloatArray) -> "Quadratic":
        """As a function of the errors themselves, if this is about `values`."""
        return Quadratic(self.curvature, self.pull + self._times(values))

    def gain(self, values: FloatArray) -> float:
        """In nats."""
        return float(np.vdot(values, 2 * self.pull - self._times(values)).real)


class EndResidual:
    """The residual where an error in one end's response to the strongest paths would show.

    Attributes:
        paths: Those paths.
        weights: What a port's response is multiplied by, (port, path x polarization, other port).
        pull: The residual's inner product with a unit error there, (port, path x polarization).
        freedom: Complex dimensions that each path's own parameters leave to such errors.
    """

    def __init__(self, fit: PathFit, end: int, paths: IntArray) -> None:
        sounder, other = fit.seen.sounder, 1 - end
        far = sounder.ends[other].responses(fit.omega[paths, END_COLUMNS[other]])[0]
        gain = gain_matrices(sounder, fit.gain[paths])
        phases = doppler_phases(sounder, fit.doppler[paths]) * np.ones(sounder.ports)
        weights = ((gain if end else gain.mT) @ far)[:, :, None] * self._own(phases, end)[:, None]
        self.fit, self.end, self.paths = fit, end, paths
        self.owner = paths.repeat(weights.shape[1])
        self.weights = weights.reshape(-1, *weights.shape[2:]).swapaxes(0, 1)
        left = self._own(fit.left.T[self.owner].reshape(-1, *sounder.ports), end)
        self.pull = np.vecdot(self.weights, left.swapaxes(0, 1))
        self.gram = (
            self.weights.conj() @ self.weights.mT * fit.band_gram[np.ix_(self.owner, self.owner)]
        )
        kinds, live = sounder.layout.polarizations[end], [int(each.sum()) for each in sounder.live]
        angles = sounder.ends[end].observable.sum() / 2
        self.freedom = float((live[end] - kinds) * min(kinds, live[other]) - angles)

    @staticmethod
    def _own(values: ComplexArray, end: int) -> ComplexArray:
        return values.mT if end else values

    @cached_property
    def energy(self) -> FloatArray:
        """Of that residual, for each path."""
        count, index = len(self.paths), np.arange(len(self.paths))
        kinds = len(self.owner) // count
        blocks = self.gram.reshape(-1, count, kinds, count, kinds)[:, index, :, index]
        pull = self.pull.reshape(-1, count, kinds, 1).swapaxes(0, 1)
        ridge = (1e-9 * abs(blocks).max((1, 2, 3), keepdims=True) + 1e-300) * np.eye(kinds)
        return (pull.conj() * np.linalg.solve(blocks + ridge, pull)).real.sum((1, 2, 3))

    def precision(self, noise: float) -> FloatArray:
        """The weight of each path: one that fits badly counts for little."""
        return 1 / np.maximum(self.energy / max(self.freedom, 0.5), noise)

    def terms(
        self, families: Sequence[Family], precision: FloatArray
    ) -> tuple[ComplexArray, FloatArray, FloatArray]:
        """The errors' complex Gram matrix, a factor of what the paths take of it, and the pull."""
        fit, sounder = self.fit, self.fit.seen.sounder
        coordinates = fit.omega[self.paths, END_COLUMNS[self.end]]
        slopes = joint_jacobian(families, sounder, self.end, coordinates)
        weight = np.sqrt(precision).repeat(len(self.owner) // len(self.paths))
        slopes = slopes.reshape(len(self.owner), *slopes.shape[2:]).swapaxes(0, 1) * weight[:, None]
        apart = abs(wrap(fit.omega[:, DELAY, None] - fit.omega[self.paths, DELAY])).min(1)
        near = np.flatnonzero(
            (apart < NEIGHBOURS * 2 * np.pi / sounder.grid_size).repeat(sounder.layout.size)
        )
        columns = self._own(fit.columns[near].reshape(-1, *sounder.ports), self.end)
        overlap = self.weights.conj() @ columns.transpose(1, 2, 0)
        overlap *= fit.band_gram[np.ix_(self.owner, fit.band_of[near])]
        root = inverse_root(fit.hessian[np.ix_(near, near)])
        size, left = slopes.shape[-1], self.pull - overlap @ (root.T @ (root @ fit.gradient[near]))
        if size <= DENSE:
            flat = slopes.reshape(-1, size).conj()
            gram = flat.T @ (self.gram @ slopes).reshape(-1, size)
            cross = overlap.reshape(len(flat), -1).T @ flat
        else:  # a coupling term reaches only one port
            gram, cross = np.zeros((size, size), complex), np.zeros((len(near), size), complex)
            for slope, own, shared in zip(slopes, self.gram, overlap, strict=True):
                used = np.flatnonzero(slope.any(0))
                gram[np.ix_(used, used)] += slope[:, used].conj().T @ own @ slope[:, used]
                cross[:, used] += shared.T @ slope[:, used].conj()
        pull = np.einsum("nai,na->i", slopes.conj(), left * weight)
        return gram, root @ cross.view(float), pull.view(float)


class ArraySums:
    """One end's equations, summed over snapshots."""

    def __init__(self, families: Sequence[Family]) -> None:
        self._families, size = families, sum(family.size for family in families)
        self._gram, self._pull = np.zeros((size, size), complex), np.zeros(2 * size)
        self._taken: list[FloatArray] = []

    def add(self, residual: EndResidual, precision: FloatArray) -> None:
        """One more snapshot, with the precision of its paths."""
        gram, taken, pull = residual.terms(self._families, precision)
        self._gram += gram
        self._pull += pull
        self._taken.append(taken)

    def total(self) -> Quadratic | None:
        """None if nothing was added."""
        if not self._taken:
            return None
        gram, taken = self._gram, np.concatenate(self._taken)
        curvature = np.kron(gram.real, np.eye(2)) + np.kron(gram.imag, [[0, -1], [1, 0]])
        return Quadratic(curvature - taken.T @ taken, self._pull)


def array_equations(
    residuals: Iterable[tuple[EndResidual, FloatArray]], families: Sequence[Family]
) -> Quadratic:
    """The sum over some snapshots, each with the precision of its paths."""
    sums = ArraySums(families)
    for residual in residuals:
        sums.add(*residual)
    total = sums.total()
    assert total is not None
    return total


def band_equations(fit: PathFit, noise: float, paths: BoolArray | slice = slice(None)) -> Quadratic:
    """For a relative change of each subcarrier's response, as these paths see it.

    The paths' gains and delays are held, which shortens a step but leaves its target.
    """
    footprints, spectra = fit.footprints[paths], fit.bands[: len(fit.omega)][paths]
    shared = footprints.conj() @ fit.footprints.T @ fit.bands[: len(fit.omega)]
    pull = inner(spectra, footprints.conj() @ fit.seen.data - shared, axis=0)
    energy = inner(spectra, footprints.conj() @ footprints.T @ spectra, axis=0).real
    level = max(noise, float(np.sum(abs(pull) ** 2) / max(energy.sum(), 1e-300)))
    return Quadratic(energy / level, pull / level)
