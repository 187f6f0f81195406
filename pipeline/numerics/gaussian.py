"""Linear Gaussian inference: a quadratic log-likelihood, and its posterior and evidence.

With a prior x ~ N(0, S^2), S diagonal, and A = I + S J S for the information J and the pull p, the
posterior has the covariance S A^-1 S and the mean m = S A^-1 S p. The log evidence, against x = 0,
is (m . p - log det A) / 2 (MacKay 1992).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ..dtypes import FloatArray

# Shares of the diagonal, tried in turn: a Schur complement's rounding may leave the information
# slightly negative in a direction that no measurement sees.
RIDGES = (1e-12, 1e-9, 1e-6, 1e-3, 1.0, 1e3)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The log-likelihood pull . x - x . information . x / 2, against that of x = 0.

    Independent unknowns may be complex, and `information` is then only the diagonal.
    """

    information: FloatArray
    pull: FloatArray

    @classmethod
    def flat(cls, size: int) -> "Likelihood":
        """That of no measurement."""
        return cls(np.zeros((size, size)), np.zeros(size))

    @classmethod
    def total(cls, terms: Sequence["Likelihood"]) -> "Likelihood":
        """The sum, without a matrix for each partial sum."""
        total = terms[0] + terms[1] if terms[1:] else terms[0]
        for term in terms[2:]:
            total.absorb(term)
        return total

    def absorb(self, other: "Likelihood") -> None:
        """Add another in place."""
        self.information[...] += other.information
        self.pull[...] += other.pull

    def __add__(self, other: "Likelihood") -> "Likelihood":
        return Likelihood(self.information + other.information, self.pull + other.pull)

    def __mul__(self, weight: float) -> "Likelihood":
        return Likelihood(weight * self.information, weight * self.pull)

    def _times(self, values: FloatArray) -> FloatArray:
        dense = self.information.ndim == 2
        return self.information @ values if dense else self.information * values

    def at(self, values: FloatArray) -> float:
        """Its value, in nats."""
        return float(np.vdot(values, self.pull - self._times(values) / 2).real)

    def from_zero(self, values: FloatArray) -> "Likelihood":
        """As a function of the unknowns themselves, if this is one of their step from `values`."""
        return Likelihood(self.information, self.pull + self._times(values))

    def blind_to(self, direction: FloatArray) -> "Likelihood":
        """With a change along `direction` eliminated, so that the prior alone decides it."""
        along = self.information @ direction
        if not (size := direction @ along) > 0:
            return self
        information = np.outer(along, -along / size)
        information += self.information
        return Likelihood(information, self.pull - along * (direction @ self.pull) / size)

    def blurred(self, std: FloatArray) -> "Likelihood":
        """The same if it were of the unknowns plus independent errors of these deviations."""
        both = np.c_[self.information, self.pull]
        both = np.linalg.solve(np.eye(len(std)) + self.information * std**2, both)
        return Likelihood((both[:, :-1] + both[:, :-1].T) / 2, both[:, -1])


class Posterior:
    """A likelihood times independent priors about zero; a deviation of 0 holds an unknown there.

    Attributes:
        mean: The most probable values.
        evidence: Log marginal likelihood, over the likelihood of all unknowns being zero.
    """

    def __init__(self, likelihood: Likelihood, prior_std: FloatArray) -> None:
        self._free = free = np.flatnonzero(prior_std > 0)
        self._std = std = prior_std[free]
        for ridge in RIDGES:
            matrix = likelihood.information[np.ix_(free, free)].T  # LAPACK's order
            matrix *= std
            matrix *= std[:, None]
            np.fill_diagonal(matrix, 1 + abs(matrix.diagonal()) * (1 + ridge))
            self._factor, failed = lapack.dpotrf(matrix, lower=1, overwrite_a=1)
            if not failed:
                break
        else:
            raise np.linalg.LinAlgError("the information is not finite")
        self.mean = np.zeros(len(prior_std))
        if len(free):
            pull = std * likelihood.pull[free]
            self.mean[free] = std * lapack.dpotrs(self._factor, pull, lower=1)[0]
        volume = np.log(self._factor.diagonal()).sum()
        self.evidence = float(self.mean @ likelihood.pull / 2 - volume)

    @cached_property
    def _root(self) -> FloatArray:
        """The H for which H^T H is the covariance of the free unknowns, in prior deviations."""
        return lapack.dtrtri(self._factor, lower=1)[0] if len(self._free) else self._factor

    @property
    def covariance(self) -> FloatArray:
        """Of all unknowns."""
        covariance, root = np.zeros((len(self.mean),) * 2), self._root * self._std
        covariance[np.ix_(self._free, self._free)] = root.T @ root
        return covariance

    def spread(self, rows: FloatArray) -> FloatArray:
        """The variance of each linear function (function, unknown) of the unknowns."""
        return (((rows[:, self._free] * self._std) @ self._root.T) ** 2).sum(1)

    @property
    def determined(self) -> FloatArray:
        """For each unknown, the share of its prior variance that the data removed."""
        share = np.zeros(len(self.mean))
        share[self._free] = 1 - np.vecdot(self._root.T, self._root.T)
        return share.clip(0, 1)
