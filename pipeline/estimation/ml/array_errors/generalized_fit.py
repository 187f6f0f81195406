"""The joint fit under hardware errors: generalized least squares with their covariance."""

from dataclasses import replace

import numpy as np

from ....dtypes import FloatArray
from ....numerics.small_matrices import row_energy
from ..delay_projection import Problem
from ..refinement.levenberg_marquardt import Descent, Fit, PathModel
from ..refinement.shapes import gain_atoms, shapes_at, vectors_at
from .random_effects import Effects

SPILL = 8.0  # a host's errors have about this many times its energy times their variance


class _ErringModel(PathModel):
    """Paths under noise and the `effects` of hardware errors."""

    def __init__(self, problem: Problem, effects: Effects, descent: Descent) -> None:
        super().__init__(problem, effects.projection, descent)
        self.effects, self.data = effects, effects.data
        taken = effects.data_coordinates
        self.energy = float(np.vdot(self.data, self.data).real - np.vdot(taken, taken).real)

    def at(self, omega: FloatArray) -> Fit:
        effects, vectors = self.effects, vectors_at(self.dictionary, self.projection, omega)
        atoms, band = gain_atoms(self.dictionary, omega, *vectors[:2]), vectors[2][: len(omega)]
        plain = effects.outer_coordinates(atoms, band).reshape(atoms[..., 0].size, -1)
        fit = self.point(omega, vectors, plain.conj() @ np.c_[plain.T, effects.data_coordinates])
        left, taken = effects.data_coordinates - fit.gain @ plain, _taken(effects, fit)
        return fit.amended(
            cost=float(np.vdot(fit.residual, fit.residual).real - np.vdot(left, left).real),
            hessian=fit.hessian - taken @ taken.T,
            gradient=fit.gradient - taken @ left.view(float),
        )


def refine_robustly(problem: Problem, effects: Effects, omega: FloatArray, descent: Descent) -> Fit:
    """As `refine`. The fit's signatures and residual include the most probable errors."""
    fit = _ErringModel(problem, effects, descent).fitted(omega)
    explained = effects.explained(effects.coordinates(fit.residual))
    errors, band = effects.projection.data - fit.data + explained, fit.vectors[2][: len(omega)]
    return fit.amended(
        signatures=fit.signatures + np.linalg.pinv(band.T, rcond=1e-3) @ errors,
        residual=fit.residual - explained,
        assured=_own_support(without_errors(effects, fit), effects, descent.least),
    )


def without_errors(effects: Effects, fit: Fit) -> Fit:
    """A fit under these `effects`, with the Hessian that it would have under noise alone."""
    taken = _taken(effects, fit)
    return fit.amended(hessian=fit.hessian + taken @ taken.T)


def self_hosted(problem: Problem, effects: Effects, fit: Fit, noise: float) -> Fit:
    """The fit with the Hessian that it has as the exact host of its errors.

    A phase slope across an array turns all paths alike, so no data reveal it. Against hosts that
    differ from the paths even slightly, it would seem to show.
    """
    errors = replace(effects.errors, omega=fit.omega, gain=fit.gain)
    taken = _taken(Effects(problem, effects.projection, errors, noise), fit)
    return fit.amended(hessian=without_errors(effects, fit).hessian - taken @ taken.T)


def _taken(effects: Effects, fit: Fit) -> FloatArray:
    """The real coordinates of the derivative by each parameter."""
    shapes = shapes_at(fit.dictionary, fit.omega, fit.vectors, fit.gain)
    return shapes.by_parameter(shapes.through(effects.outer_coordinates)).view(float)


def _own_support(plain: Fit, effects: Effects, least: float) -> FloatArray:
    """Support against the most that the other paths' errors could put at a path's delay.

    A path's own errors blur its gain, but are no reason to doubt that it exists.
    """
    band = plain.vectors[2][: len(plain.omega)]
    closeness = abs(band.conj() @ band.T) ** 2 / np.outer(*[row_energy(band)] * 2)
    stronger = plain.energy[:, None] < 2 * plain.energy
    stronger[np.diag_indices(len(band))] = stronger[plain.energy.argmax()] = False
    spill = SPILL * effects.errors.deviation**2 * (closeness * stronger) @ plain.energy
    return plain.support / (1 + spill / max(plain.noise, least))
