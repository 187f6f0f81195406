"""The joint fit under hardware errors: generalized least squares with their covariance."""

from dataclasses import dataclass, replace

import numpy as np

from ....dtypes import ComplexArray, FloatArray
from ....numerics.least_squares import minimize
from ....numerics.small_matrices import gram, row_energy
from ..delay_projection import Problem
from ..refinement.levenberg_marquardt import (
    Descent,
    Fit,
    PathModel,
    Point,
    linearized,
)
from ..refinement.shapes import gain_atoms, shapes_at, vectors_at
from .random_effects import Effects

SPILL = 8.0  # a host's errors have about this many times its energy times their variance


@dataclass(frozen=True, eq=False)
class _Point(Point):
    """A point with the `Effects` coordinates of its residual."""

    left: ComplexArray


class _ErringModel(PathModel):
    """Paths under noise and the `effects` of hardware errors."""

    def __init__(self, problem: Problem, effects: Effects, descent: Descent) -> None:
        super().__init__(problem, effects.projection, descent)
        self.effects = effects

    def at(self, omega: FloatArray) -> _Point:
        effects, vectors = self.effects, vectors_at(self.dictionary, self.projection, omega)
        atoms, band = gain_atoms(self.dictionary, omega, *vectors[:2]), vectors[2][: len(omega)]
        plain = effects.outer_coordinates(np.concatenate(atoms), band.repeat(atoms.shape[1], 0))
        absorbed = plain.conj() @ np.c_[plain.T, effects.data_coordinates]
        point = self.point(omega, vectors, effects.data, absorbed)
        left = effects.data_coordinates - point.gain @ plain
        return _Point(**vars(point) | {"cost": point.cost - np.vdot(left, left).real}, left=left)

    def linearized(self, point: Point) -> tuple[FloatArray, FloatArray]:
        assert isinstance(point, _Point)
        hessian, gradient = super().linearized(point)
        taken = _taken(self.problem, self.effects, point)
        return hessian - taken @ taken.T, gradient - taken @ point.left.view(float)


def refine_robustly(problem: Problem, effects: Effects, omega: FloatArray, descent: Descent) -> Fit:
    """As `refine`. The fit's signatures and residual include the most probable errors."""
    model, count, projection = (
        _ErringModel(problem, effects, descent),
        len(omega),
        effects.projection,
    )
    point, progress = minimize(model, model.at(omega), descent.steps, descent.damping)
    assert isinstance(point, _Point)
    residual, band = point.residual - effects.explained(point.left), point.vectors[2][:count]
    errors = projection.data - effects.data + point.residual - residual
    signatures = point.signatures + np.linalg.pinv(band.T, rcond=1e-3) @ errors
    plain = Fit(
        point.omega,
        point.vectors,
        point.gain,
        point.energy,
        signatures,
        residual,
        point.cost,
        *linearized(problem, point),
    )
    return replace(plain, **progress._asdict(), assured=_own_support(plain, effects, descent.least))


def self_hosted(problem: Problem, effects: Effects, fit: Fit, noise: float) -> Fit:
    """The fit with the Hessian that it has as the exact host of its errors.

    A phase slope across an array turns all paths alike, so no data reveal it. Against hosts that
    differ from the paths even slightly, it would seem to show.
    """
    errors = replace(effects.errors, omega=fit.omega, gain=fit.gain)
    exact = Effects(problem, effects.projection, errors, noise)
    taken = _taken(problem, exact, fit)
    return replace(fit, hessian=linearized(problem, fit)[0] - taken @ taken.T)


def _taken(problem: Problem, effects: Effects, point: Point) -> FloatArray:
    """The real coordinates of the derivative by each parameter."""
    shapes = shapes_at(problem.dictionary, point.omega, point.vectors, point.gain)
    return shapes.by_parameter(effects.outer_coordinates(shapes.beams, shapes.spectra)).view(float)


def _own_support(plain: Fit, effects: Effects, least: float) -> FloatArray:
    """Support against the most that the other paths' errors could put at a path's delay.

    A path's own errors blur its gain, but are no reason to doubt that it exists.
    """
    band = plain.vectors[2][: len(plain.omega)]
    closeness = abs(gram(band)) ** 2 / np.outer(*[row_energy(band)] * 2)
    stronger = plain.energy[:, None] < 2 * plain.energy
    stronger[np.diag_indices(len(band))] = stronger[plain.energy.argmax()] = False
    spill = SPILL * effects.errors.deviation**2 * (closeness * stronger) @ plain.energy
    return plain.support / (1 + spill / max(plain.cost / plain.residual.size, least))
