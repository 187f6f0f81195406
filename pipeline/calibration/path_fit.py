"""Least squares over a snapshot's paths, keeping the Jacobian that calibration eliminates.

Levenberg-Marquardt with the gains projected out (Golub and Pereyra 1973).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..dtypes import BoolArray, ComplexArray, FloatArray, IntArray
from ..paths.estimate import PathEstimate
from ..paths.parameters import DELAY, DOPPLER, END_COLUMNS
from ..sounder.channel_model import path_jacobian
from ..sounder.sounder import Sounder

RIDGE = 1e-10  # of the diagonal, for what two coinciding paths or a blind axis leave undetermined
ROUGH = 0.01  # of what missing paths and errors leave: a step that gains less is not worth taking
LONGEST_TURN = 0.3  # of an end's coordinates in one step; the model is far from linear beyond


@dataclass(frozen=True, eq=False)
class Observation:
    """A snapshot as the fits take it.

    Attributes:
        data: (port pair, subcarrier), of unit mean power, zero where nothing is usable.
        usable: (subcarrier,).
    """

    sounder: Sounder
    data: ComplexArray
    usable: BoolArray

    @classmethod
    def of(cls, snapshot: ComplexArray, sounder: Sounder) -> "Observation | None":
        """None if a live port is missing, or nearly all subcarriers are."""
        live = np.outer(*sounder.live).ravel()
        data = snapshot.reshape(len(live), -1).astype(complex)
        data[~live] = 0
        with np.errstate(invalid="ignore", over="ignore"):
            power = inner(data, data, axis=0).real
        usable = np.isfinite(power) & (power > 0)
        if sounder.calibration_subcarrier is not None:
            usable &= sounder.calibration_subcarrier != 0
        data[:, ~usable] = 0
        if usable.sum() < 4 or not data[live].any(1).all():
            return None
        data *= np.sqrt(live.sum() * usable.sum() / power[usable].sum())
        return cls(sounder, data, usable)

    @cached_property
    def pairs(self) -> int:
        """Port pairs that are alive."""
        return int(self.sounder.live[0].sum() * self.sounder.live[1].sum())

    @cached_property
    def samples(self) -> int:
        """Usable entries, which is also their energy."""
        return self.pairs * int(self.usable.sum())


class PathFit:
    """Paths with their best gains, and the normal equations about them.

    Attributes:
        footprints: Each path's value in each port pair, (path, pair).
        columns: The pair factor of the derivative by each parameter, (path x parameter, pair).
        bands: The paths' spectra, and then their derivatives by delay, (2 path, subcarrier).
        band_of: The row of `bands` that goes with each of `columns`.
        band_gram: Inner products of `bands`.
        left: The residual's inner products with `bands`, (pair, 2 path).
        cost: The residual's energy.
    """

    def __init__(self, seen: Observation, omega: FloatArray, doppler: FloatArray) -> None:
        sounder, layout, count = seen.sounder, seen.sounder.layout, len(omega)
        unit = np.ones((count, *layout.gain_shape), complex)
        spatial, spectra = path_jacobian(sounder, omega, unit, doppler)
        self.bands = np.concatenate([spectra[:, 0], spectra[:, DELAY]]) * seen.usable
        self.band_gram = self.bands.conj() @ self.bands.T
        projected = seen.data @ self.bands.conj().T
        atoms = spatial[:, layout.nonlinear :: 2].reshape(-1, len(projected))
        owner = np.arange(count).repeat(layout.gains)
        gram = (atoms.conj() @ atoms.T) * self.band_gram[np.ix_(owner, owner)]
        matched = np.vecdot(atoms, projected.T[owner])
        root = inverse_root(gram)
        self._gain_inverse = root.conj().T @ root
        gain = self._gain_inverse @ matched
        explained = 2 * np.vdot(gain, matched) - np.vdot(gain, gram @ gain)
        self.cost = max(seen.samples - float(explained.real), 1e-13 * seen.samples)
        gain = gain.reshape(unit.shape)
        if layout.gains == 1:
            spatial[:, : layout.nonlinear] *= gain[:, None, None]
        else:
            spatial = path_jacobian(sounder, omega, gain, doppler)[0]
        self.seen, self.omega, self.doppler, self.gain = seen, omega, doppler, gain
        self.footprints, self.columns = spatial[:, DELAY], spatial.reshape(-1, len(projected))
        slope = count * (np.arange(layout.size) == DELAY)
        self.band_of: IntArray = (np.arange(count)[:, None] + slope).ravel()
        self.left = projected - self.footprints.T @ self.band_gram[:, :count].T

    @cached_property
    def energy(self) -> FloatArray:
        """Of each path."""
        spectra = self.band_gram.diagonal().real[: len(self.omega)]
        return np.vecdot(self.footprints, self.footprints).real * spectra

    @cached_property
    def own_energy(self) -> FloatArray:
        """What the cost would rise by without each path, the others' gains making up for it."""
        count, index = len(self.omega), np.arange(len(self.omega))
        gain = self.gain.reshape(count, -1, 1)
        blocks = self._gain_inverse.reshape(count, gain.shape[1], count, -1)[index, :, index]
        return (gain.conj().mT @ np.linalg.solve(blocks, gain)).real.ravel()

    @cached_property
    def hessian(self) -> FloatArray:
        """Gauss-Newton's, by all parameters of all paths."""
        bands = self.band_gram[np.ix_(self.band_of, self.band_of)]
        return ((self.columns.conj() @ self.columns.T) * bands).real

    @cached_property
    def gradient(self) -> FloatArray:
        """The residual's inner product with each derivative."""
        return np.vecdot(self.columns, self.left.T[self.band_of]).real

    @cached_property
    def residual(self) -> ComplexArray:
        """(pair, subcarrier)."""
        return self.seen.data - self.footprints.T @ self.bands[: len(self.omega)]

    @property
    def paths(self) -> PathEstimate:
        """All that a later fit needs to start from here."""
        return PathEstimate(omega=self.omega, gain=self.gain, doppler=self.doppler)

    def only(self, kept: BoolArray | IntArray) -> "PathFit":
        """The fit of some of the paths."""
        return PathFit(self.seen, self.omega[kept], self.doppler[kept])

    def under(self, sounder: Sounder) -> "PathFit":
        """The same paths through other hardware."""
        return PathFit(replace(self.seen, sounder=sounder), self.omega, self.doppler)

    def refined(self, noise: float, steps: int = 6) -> "PathFit":
        """Descend until a step would gain less than about a `noise` variance a path."""
        fit, damping = self, RIDGE
        for _ in range(steps):
            scale = _scale(fit.hessian)
            damped = fit.hessian / scale / scale[:, None] + damping * np.eye(len(scale))
            step = np.linalg.solve(damped, fit.gradient / scale) / scale
            unexplained = fit.cost - noise * fit.seen.samples
            if step @ fit.gradient < max(noise * len(fit.omega), ROUGH * unexplained):
                break
            trial = fit._moved(step.reshape(len(fit.omega), -1))
            if trial.cost < fit.cost:
                fit, damping = trial, max(damping / 30, RIDGE)
            else:
                damping = max(30 * damping, 1e-3)
        return fit

    def _moved(self, step: FloatArray) -> "PathFit":
        sounder, omega = self.seen.sounder, self.omega.copy()
        for array, own in zip(sounder.ends, END_COLUMNS, strict=True):
            omega[:, own] = array.moved(
                omega[:, own], step[:, own].clip(-LONGEST_TURN, LONGEST_TURN)
            )
        reach = np.pi / sounder.grid_size
        omega[:, DELAY] += step[:, DELAY].clip(-reach, reach)
        shift = step[:, DOPPLER] if sounder.layout.doppler else 0
        return PathFit(self.seen, omega, self.doppler + shift)


def inner(one: ComplexArray, other: ComplexArray, axis: int) -> ComplexArray:
    """Inner products along an axis, with `one` conjugated."""
    return np.vecdot(np.moveaxis(one, axis, -1), np.moveaxis(other, axis, -1))


def inverse_root(gram: ComplexArray) -> ComplexArray:
    """R with R^H R the inverse of a positive semi-definite matrix, whose rows have any units."""
    scale = _scale(gram)
    root = np.linalg.cholesky(gram / scale / scale[:, None] + RIDGE * np.eye(len(scale)))
    return np.linalg.inv(root) / scale


def _scale(gram: ComplexArray) -> FloatArray:
    diagonal = gram.diagonal().real
    return np.sqrt(np.where(diagonal > 1e-30, diagonal, 1))
