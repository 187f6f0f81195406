"""The joint fit under hardware errors: generalized least squares with their covariance."""

from dataclasses import dataclass, replace

import numpy as np

from beamtrack.pipeline.dtypes import ComplexArray, FloatArray
from beamtrack.pipeline.numerics.small_matrices import gram

from ..delay_projection import Problem
from ..refinement import normal_equations as kernels
from ..refinement.levenberg_marquardt import Descent, Fit, Point, descend, row_energy
from .random_effects import Effects, by_parameter, shapes

SPILL = 8.0  # a host's errors have about this many times its energy times their variance


@dataclass(frozen=True, eq=False)
class _Point(Point):
    """A point with the `Effects` coordinates of its paths' shapes and of its residual."""

    shapes: ComplexArray
    left: ComplexArray


def refine_robustly(problem: Problem, effects: Effects, omega: FloatArray, descent: Descent) -> Fit:
    """As `refine`. The fit's signatures and residual include the most probable errors."""
    free, count = problem.instrument.free, len(omega)
    projection, (tx, rx) = effects.projection, problem.instrument.ends

    def evaluate(omega: FloatArray) -> _Point:
        vectors = tx.vectors(omega), rx.vectors(omega), projection.vectors(omega)
        beams, band = shapes(vectors)[0][:, 4], vectors[2][:count]
        coordinates = effects.shape_coordinates(vectors)
        plain, overlap = coordinates[:, 5], (beams.conj() @ beams.T) * gram(band)
        matched = (
            np.vecdot(beams, band.conj() @ effects.data) - plain.conj() @ effects.data_coordinates
        )
        gain = kernels.best_gains(overlap - plain.conj() @ plain.T, matched)
        signatures = beams * gain[:, None]
        residual, left = effects.data - band.T @ signatures, effects.data_coordinates - gain @ plain
        cost = np.vdot(residual, residual).real - np.vdot(left, left).real
        energy = abs(gain) ** 2 * overlap.diagonal().real
        return _Point(omega, vectors, gain, energy, signatures, residual, cost, coordinates, left)

    def linearize(point: _Point) -> tuple[FloatArray, FloatArray]:
        curvature, gradient = kernels.normal_equations(
            *point.vectors, point.residual, point.gain, free
        )
        taken = by_parameter(point.shapes, point.gain, free).view(float)
        return curvature - taken @ taken.T, gradient - taken @ point.left.view(float)

    point, outcome = descend(problem, evaluate, linearize, omega, descent)
    residual, band = point.residual - effects.explained(point.left), point.vectors[2][:count]
    errors = projection.data - effects.data + point.residual - residual
    signatures = point.signatures + np.linalg.pinv(band.T, rcond=1e-3) @ errors
    undisturbed, _ = kernels.normal_equations(*point.vectors, residual, point.gain, free)
    plain = Fit(
        point.omega,
        point.vectors,
        point.gain,
        point.energy,
        signatures,
        residual,
        point.cost,
        undisturbed,
    )
    return replace(plain, **outcome, assured=_own_support(plain, effects, descent.least))


def self_hosted(problem: Problem, effects: Effects, fit: Fit, noise: float) -> Fit:
    """The fit with the curvature that it has as the exact host of its errors.

    A phase slope across an array turns all paths alike, so no data reveal it. Against hosts that
    differ from the paths even slightly, it would seem to show.
    """
    errors = replace(effects.errors, omega=fit.omega, gain=fit.gain)
    exact = Effects(problem, effects.projection, errors, noise)
    free = problem.instrument.free
    curvature, _ = kernels.normal_equations(*fit.vectors, fit.residual, fit.gain, free)
    taken = by_parameter(exact.shape_coordinates(fit.vectors), fit.gain, free).view(float)
    return replace(fit, curvature=curvature - taken @ taken.T)


def _own_support(plain: Fit, effects: Effects, least: float) -> FloatArray:
    """Support against the most that the other paths' errors could put at a path's delay.

    A path's own errors blur its gain, but are no reason to doubt that it exists.
    """
    band = plain.vectors[2][: len(plain.gain)]
    closeness = abs(gram(band)) ** 2 / np.outer(*[row_energy(band)] * 2)
    stronger = plain.energy[:, None] < 2 * plain.energy
    stronger[np.diag_indices(len(band))] = stronger[plain.energy.argmax()] = False
    spill = SPILL * effects.errors.deviation**2 * (closeness * stronger) @ plain.energy
    return plain.support / (1 + spill / max(plain.cost / plain.residual.size, least))
