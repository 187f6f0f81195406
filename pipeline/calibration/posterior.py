"""The most probable errors, under priors whose sizes the data choose."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..dtypes import ComplexArray, FloatArray, IntArray
from ..numerics.gaussian import Likelihood, Posterior

EVIDENCE = 12.0  # nats that a correction must gain: noise does about once in a million campaigns
SMALLEST, LARGEST = 1e-12, 4.0  # prior variances; a phase at random has 3.3
SMALL_SYSTEM = 600  # real unknowns, up to which several updates of the priors cost nothing
# Of what a part of the campaign would gain from errors of its own, the share that those of the
# other parts must gain there: typically, and at the worst. Errors that change half way give 0.1.
AGREEMENT, CONTRADICTION = 0.5, -0.3
TAP_SIGNIFICANCE = 4.0  # times its variance; three neighbouring taps of noise pass 1 time in 2,000


def tuned_variances(likelihood: Likelihood, group: IntArray, variance: FloatArray) -> FloatArray:
    """Each group's prior variance, moved towards the largest marginal likelihood (MacKay 1992)."""
    for _ in range(8 if len(group) <= SMALL_SYSTEM else 1):
        posterior = Posterior(likelihood, np.sqrt(variance[group]))
        squares = np.bincount(group, posterior.mean**2, len(variance))
        freedom = np.bincount(group, posterior.determined, len(variance))
        tuned = (squares / np.maximum(freedom, 1e-12)).clip(SMALLEST, LARGEST)
        variance = np.where(variance > 0, tuned, 0)
    return variance


def filtered_response(folds: Sequence[Likelihood]) -> ComplexArray:
    """The band's errors, with a prior variance for each delay tap: echoes are few.

    A tap's noise is what the likelihoods say, or how the folds differ if that is more.
    """
    total = Likelihood.total(folds)
    seen = total.information > 0
    if not seen.any():
        return np.zeros(len(seen), complex)
    # Subcarriers that are hardly heard must not spread their noise over every tap.
    weight = np.maximum(total.information, 1e-2 * np.median(total.information[seen]))
    taps = np.fft.ifft(total.pull / weight)
    variance = np.full(len(taps), 2 * np.sum(total.information / weight**2) / len(taps) ** 2)
    if len(folds) > 1:
        shares = [fold.information / weight for fold in folds]
        own = [
            fold.pull / weight - share * total.pull / weight
            for fold, share in zip(folds, shares, strict=True)
        ]
        independent = 1 - sum(np.mean(share[seen]) ** 2 for share in shares)
        scatter = (abs(np.fft.ifft(own)) ** 2).sum(0) / max(independent, 1e-9)
        variance = np.maximum(variance, _smoothed(scatter))
    kept = 1 - TAP_SIGNIFICANCE * variance / np.maximum(_smoothed(abs(taps) ** 2), 1e-300)
    typical = np.median(abs(taps) ** 2 / variance) / np.log(2)  # a ripple may fill every tap
    least = 1 - 1 / typical if typical > 1 + TAP_SIGNIFICANCE * np.sqrt(2 / len(taps)) else 0
    return np.fft.fft(taps * np.sqrt(kept.clip(0)).clip(least)) * seen


def _smoothed(power: FloatArray) -> FloatArray:
    return (np.roll(power, 1) + power + np.roll(power, -1)) / 3


@dataclass(frozen=True)
class Validation:
    """Whether errors that the rest of a campaign shows are there in each part of it.

    Attributes:
        predicted: What each fold gains from the other folds' errors, in nats.
        own: What it gains from errors of its own.
    """

    predicted: tuple[float, ...] = ()
    own: tuple[float, ...] = ()

    @classmethod
    def of(
        cls, folds: Sequence[Likelihood], solve: Callable[[Sequence[Likelihood]], FloatArray]
    ) -> "Validation":
        """Leave out each fold in turn."""
        others = [[*folds[:n], *folds[n + 1 :]] for n in range(len(folds))]
        predicted = (
            f.at(solve(rest)) if rest else 0.0 for f, rest in zip(folds, others, strict=True)
        )
        return cls(tuple(predicted), tuple(fold.at(solve([fold])) for fold in folds))

    @property
    def promising(self) -> bool:
        """Whether the folds have anything in common."""
        return sum(self.predicted) > EVIDENCE and int((self._shares > 0).sum()) > 1

    @property
    def confirmed(self) -> bool:
        """Whether all folds that show errors show much the same."""
        shares = self._shares
        agreed = self.promising and np.median(shares) > AGREEMENT
        return bool(agreed and shares.min() > CONTRADICTION)

    @property
    def _shares(self) -> FloatArray:
        predicted, own = np.array(self.predicted), np.array(self.own)
        size = np.maximum(own, abs(predicted))
        return (predicted / np.maximum(size, 1e-300))[size > EVIDENCE / 2]
