"""Data as a few atoms of nonlinear parameters, with free gains in every column.

The gains are eliminated at every step (variable projection, Golub and Pereyra 1973).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..dtypes import ComplexArray, FloatArray
from .least_squares import Model, minimize

STEPS = 20


@dataclass(frozen=True, eq=False)
class SeparableFit:
    """The best gains at one state. A source may have several atoms, which share its parameters.

    Attributes:
        state: (source, parameter).
        atoms: (source, atom, sample).
        slopes: Their derivatives less what the atoms span, (source, atom, parameter, sample).
        gains: (source, atom, column).
        residual: (sample, column).
        cost: Its energy.
    """

    state: FloatArray
    atoms: ComplexArray
    slopes: ComplexArray
    gains: ComplexArray
    residual: ComplexArray
    cost: float


@dataclass(frozen=True, eq=False)
class Separable(Model[SeparableFit]):
    """The model.

    Attributes:
        data: (sample, column).
        atoms: Those of a state, and their derivatives.
        moved: The state after a step.
        cutoff: Combinations of the atoms that are this much weaker than the strongest get no gain.
    """

    data: ComplexArray
    atoms: Callable[[FloatArray], tuple[ComplexArray, ComplexArray]]
    moved: Callable[[FloatArray, FloatArray], FloatArray] = np.add
    cutoff: float = 1e-6

    def at(self, state: FloatArray) -> SeparableFit:
        """The best gains there."""
        atoms, slopes = self.atoms(state)
        flat = atoms.reshape(-1, len(self.data))
        inverse = np.linalg.pinv(flat, self.cutoff)
        gains = inverse.T @ self.data
        residual = self.data - flat.T @ gains
        cost, slopes = float(np.vdot(residual, residual).real), slopes - slopes @ inverse @ flat
        return SeparableFit(
            state, atoms, slopes, gains.reshape(*atoms.shape[:2], -1), residual, cost
        )

    def fitted(self, start: FloatArray) -> SeparableFit:
        """The nearest minimum."""
        return minimize(self, self.at(start), STEPS)[0]

    def after(self, point: SeparableFit, step: FloatArray) -> SeparableFit:
        return self.at(self.moved(point.state, step.reshape(point.state.shape)))

    def linearized(self, point: SeparableFit) -> tuple[FloatArray, FloatArray]:
        slopes, gains, size = point.slopes, point.gains, point.state.size
        across = np.tensordot(slopes.conj(), slopes, (3, 3))
        hessian = np.einsum("lqimrj,lqmr->limj", across, np.tensordot(gains.conj(), gains, (2, 2)))
        gradient = np.vecdot(gains[:, :, None], slopes.conj() @ point.residual).sum(1)
        return hessian.real.reshape(size, size).copy(), gradient.real.flatten()
