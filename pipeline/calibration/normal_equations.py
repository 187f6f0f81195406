"""What one snapshot says about the hardware, with its paths eliminated by a Schur complement.

For a lone path the errors of the two ends and of the band are orthogonal once its parameters are
free. So each of the three gets equations of its own, and their exact gradients lead the iteration
to the joint optimum. An array's unknowns are the real and imaginary parts of its errors; the band's
are complex and independent.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ..dtypes import BoolArray, ComplexArray, FloatArray, IntArray
from ..estimation.ml.delay_projection import spectra_of
from ..estimation.ml.noise.levels import chance_excess
from ..geometry import wrap
from ..numerics.cholesky import inverse_root, real_form
from ..numerics.gaussian import Likelihood
from ..sounder.error_families import Family, joint_jacobian
from ..sounder.manifold import ArrayManifold
from ..sounder.parameters import DELAY, DOPPLER, END_COLUMNS
from .strong_paths import PathFit

WITNESSES = 10  # the strongest paths; even faint ones tell of directions that the others miss
DENSE = 200  # parameters, up to which their Jacobian's zeros are not worth looking for
OVERLAP = 0.1  # squared correlation of two paths in delay and at the far end
SUSPICION = 1e-3  # probability that noise looks like an array's error in one snapshot
STRONG = 0.05  # of the strongest path's energy
NEIGHBOURS = 3.0  # cells of delay within which another path can stand in for an error


class EndResidual:
    """The residual where an error in one end's response to the strongest paths would show.

    Attributes:
        paths: Those paths.
        weights: What a port's response is multiplied by, (port, path x polarization, other port).
        pull: The residual's inner product with a unit error there, (port, path x polarization).
        freedom: Complex dimensions that each path's own parameters leave to such errors.
    """

    def __init__(self, fit: PathFit, end: int, paths: IntArray) -> None:
        dictionary, other = fit.dictionary, 1 - end
        kinds = dictionary.layout.polarizations
        far = fit.point.vectors[other][paths].reshape(len(paths), kinds[other], -1)
        gain = fit.point.gains[paths].reshape(len(paths), *kinds[::-1])
        weights = ((gain if end else gain.mT) @ far)[:, :, None].repeat(fit.ports[end], 2)
        if dictionary.sweep is not None:  # the far end's vectors hold their share of the phase
            time = self._own(dictionary.sweep.time, end) - dictionary.ends[other].time
            weights *= np.exp(2j * np.pi * fit.omega[paths, DOPPLER, None, None, None] * time)
        self.fit, self.end, self.paths = fit, end, paths
        self.owner = paths.repeat(kinds[end])
        self.weights = weights.reshape(-1, *weights.shape[2:]).swapaxes(0, 1)
        self.pull = np.vecdot(self.weights, self._own(fit.left[self.owner], end).swapaxes(0, 1))
        self.gram = self.weights.conj() @ self.weights.mT * fit.band_gram[self.owner][:, self.owner]
        angles = dictionary.free[END_COLUMNS[end]].sum() / 2
        spare = (fit.ports[end] - kinds[end]) * min(kinds[end], fit.ports[other])
        self.freedom = float(spare - angles)

    @classmethod
    def of(cls, fit: PathFit, end: int) -> "EndResidual":
        """For the strongest paths."""
        return cls(fit, end, np.arange(len(fit.omega))[:WITNESSES])

    @staticmethod
    def _own(values: ComplexArray, end: int) -> ComplexArray:
        return values.mT if end else values

    @cached_property
    def energy(self) -> FloatArray:
        """Of that residual, for each path."""
        count, index = len(self.paths), np.arange(len(self.paths))
        if (kinds := len(self.owner) // count) == 1:
            return (abs(self.pull) ** 2 / (self.gram[:, index, index].real + 1e-300)).sum(0)
        blocks = self.gram.reshape(-1, count, kinds, count, kinds)[:, index, :, index]
        pull = self.pull.reshape(-1, count, kinds, 1).swapaxes(0, 1)
        ridge = (1e-9 * abs(blocks).max((1, 2, 3), keepdims=True) + 1e-300) * np.eye(kinds)
        return (pull.conj() * np.linalg.solve(blocks + ridge, pull)).real.sum((1, 2, 3))

    @cached_property
    def precision(self) -> FloatArray:
        """The weight of each path: one that fits badly counts for little.

        So do those that it overlaps, since they share their residual.
        """
        count, shared = len(self.paths), abs(self.gram.sum(0)) ** 2
        shared = shared.reshape(count, -1, count, len(shared) // count).sum((1, 3))
        overlapping = shared**2 > OVERLAP**2 * np.outer(shared.diagonal(), shared.diagonal())
        level = (overlapping * self.energy).max(1) / max(self.freedom, 0.5)
        return 1 / np.maximum(level, self.fit.noise)

    def terms(self, families: Sequence[Family]) -> tuple[ComplexArray, FloatArray, FloatArray]:
        """The errors' complex Gram matrix, a factor of what the paths take of it, and the pull."""
        fit, sounder = self.fit, self.fit.dictionary.sounder
        coordinates = fit.omega[self.paths, END_COLUMNS[self.end]]
        slopes = joint_jacobian(families, sounder, self.end, coordinates)
        slopes = slopes.reshape(len(self.owner), *slopes.shape[2:]).swapaxes(0, 1)
        weight = np.sqrt(self.precision).repeat(len(self.owner) // len(self.paths))
        ports = np.flatnonzero(sounder.live[self.end])
        shapes, band = fit.shapes, fit.point.vectors[2]
        beams = self._own(shapes.beams.reshape(-1, *fit.ports), self.end)
        overlap = beams.swapaxes(0, 1).conj() @ self.weights.mT
        overlap *= shapes.spectra.conj() @ band[self.owner].T
        seen = np.vecdot(shapes.beams, shapes.spectra.conj() @ fit.point.residual)
        products = np.c_[overlap.swapaxes(0, 1).reshape(len(beams), -1), seen].conj()
        apart = abs(wrap(fit.omega[:, DELAY, None] - fit.omega[self.paths, DELAY])).min(1)
        near = np.flatnonzero(
            (apart < NEIGHBOURS * fit.problem.band.cell).repeat(sounder.layout.size)
        )
        root = inverse_root(fit.point.hessian.take(near, 0).take(near, 1), np.zeros(len(near)))
        products = (root @ shapes.by_parameter(products)[near].view(float)).view(complex)
        overlap, step = products[:, :-1].reshape(len(near), *self.pull.shape), products[:, -1].real
        left = (self.pull - np.tensordot(step, overlap, 1)) * weight**2
        size, own = slopes.shape[-1], self.gram * np.outer(weight, weight)
        rows = np.concatenate([overlap * weight, left[None]])
        if size <= DENSE:
            flat = slopes[ports].reshape(-1, size).conj()
            gram = flat.T @ (own @ slopes[ports]).reshape(-1, size)
            cross = rows.reshape(len(rows), -1) @ flat
        else:  # a coupling term reaches only one port
            gram, cross = np.zeros((size, size), complex), np.zeros((len(rows), size), complex)
            for n, port in enumerate(ports):
                used = np.flatnonzero(slopes[port].any(0))
                slope = slopes[port][:, used]
                gram[np.ix_(used, used)] += slope.conj().T @ own[n] @ slope
                cross[:, used] += rows[:, n] @ slope.conj()
        return gram, cross[:-1].view(float), cross[-1].view(float)


class Misfit(NamedTuple):
    """What a path leaves at each end.

    Attributes:
        excess: That residual over what noise leaves there.
        error: That residual less the noise, over the strongest path's energy.
        freedom: The dimensions that they were measured in.
        shown: Whether it is more than chance.
    """

    excess: FloatArray
    error: FloatArray
    freedom: FloatArray
    shown: BoolArray


@lru_cache(maxsize=32)
def misfit(fit: PathFit, path: int = 0) -> Misfit:
    """Of the strongest path, or of another."""
    ends, noise = [EndResidual(fit, end, np.array([path])) for end in (0, 1)], fit.noise
    freedom = np.array([max(end.freedom, 0) for end in ends])
    energy = np.array([end.energy[0] for end in ends]) * (freedom > 0)
    if (rest := fit.left[0].size - freedom.sum() - 2) > freedom.sum():  # dense multipath is noise
        at_delay = np.vdot(fit.left[path], fit.left[path]).real / fit.band_gram[path, path].real
        noise = max(noise, (at_delay - energy.sum()) / rest)
    error, freedom = np.maximum(energy - noise * freedom, 0) / fit.energy[0], freedom.clip(0.5)
    excess, chance = energy / (noise * freedom), [chance_excess(n, SUSPICION) for n in freedom]
    return Misfit(excess, error, freedom, excess > chance)


def worst_error(fit: PathFit) -> FloatArray:
    """At each end, the largest error that a strong path shows: beams hear one path each."""
    strong = np.flatnonzero(fit.energy[:3] > STRONG * fit.energy[0]).tolist()
    return np.max([own.error * own.shown for own in (misfit(fit, n) for n in strong)], axis=0)


def mistaken_for(
    array: ArrayManifold, coordinates: FloatArray, errors: Iterable[ComplexArray]
) -> FloatArray:
    """How errors move the observable coordinates, (direction, coordinate, real unknown).

    Args:
        errors: For each direction, the ports' derivatives (polarization, port, complex unknown).
    """
    plain, *slopes = array.responses(coordinates).reshape(3, len(coordinates), -1)
    tangents = np.stack(slopes, axis=1)[:, array.observable]
    along = np.vecdot(plain[:, None], tangents) / np.vecdot(plain, plain)[:, None]
    tangents = tangents - along[..., None] * plain[:, None]
    pulls = [t @ e.reshape(t.shape[1], -1).conj() for t, e in zip(tangents, errors, strict=True)]
    return np.linalg.pinv((tangents.conj() @ tangents.mT).real) @ np.array(pulls).view(float)


class ArraySums:
    """One end's equations, summed over snapshots."""

    def __init__(self, families: Sequence[Family]) -> None:
        self._families, size = families, sum(family.size for family in families)
        self._gram, self._pull = np.zeros((size, size), complex), np.zeros(2 * size)
        self._taken: list[FloatArray] = []

    def add(self, *residuals: EndResidual) -> "ArraySums":
        """More snapshots."""
        for gram, taken, pull in (residual.terms(self._families) for residual in residuals):
            self._gram += gram
            self._pull += pull
            self._taken.append(taken)
        return self

    def total(self) -> Likelihood:
        """Of all that were added."""
        taken, information = np.concatenate(self._taken), real_form(self._gram)
        information -= taken.T @ taken
        information *= 2
        return Likelihood(information, 2 * self._pull)


def band_equations(fit: PathFit, paths: BoolArray | slice = slice(None)) -> Likelihood:
    """For a relative change of each subcarrier's response, as these paths see it.

    The paths' gains and delays are held, which shortens a step but leaves its target.
    """
    data, index = fit.problem.data, fit.dictionary.sounder.subcarrier_index
    every, spectra = fit.point.signatures, spectra_of(fit.problem, fit.omega)
    footprints = every[paths].conj()
    left = footprints.astype(data.dtype) @ data - footprints @ every.T @ spectra
    model = footprints @ every[paths].T @ spectra[paths]
    pull, energy = (np.vecdot(spectra[paths].T, each.T)[index] for each in (left, model))
    level = max(fit.noise, float(np.sum(abs(pull) ** 2) / max(energy.real.sum(), 1e-300)))
    return Likelihood(2 * energy.real / level, 2 * pull / level)
