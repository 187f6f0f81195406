"""The parts of the hardware that are being learned: an array, or a link's frequency response."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..dtypes import ComplexArray, FloatArray, IntArray
from ..estimation.ml.noise.levels import chance_excess
from ..numerics.gaussian import Likelihood, Posterior
from ..sounder.error_families import Family, joint_jacobian
from ..sounder.sounder import Sounder
from .normal_equations import mistaken_for
from .posterior import EVIDENCE, Validation, filtered_response, tuned_variances

FIRST_VARIANCE = 1e-2  # errors of 10 %, from which the priors are tuned
STILL_LIKELY = 0.84  # a prior's variance is taken one deviation above its estimate
FEWEST_PHASES = 2  # that this estimate is taken to rest on
TURN = 1e-4  # of the coordinates, for a finite difference


class Learner(ABC):
    """One part's errors, and how well the sample supports them.

    Attributes:
        members: Each link that has this part, and which of its parts it is.
        values: The errors; zero while they are not supported.
        active: False once they have been refuted.
        step: What the last update was to gain, in nats.
        unshared: What the folds would still gain, each from errors of its own.
    """

    def __init__(self, members: Sequence[tuple[int, int]], size: int) -> None:
        self.members, self.values = members, np.zeros(size, complex)
        self.active, self.step, self.validation = True, np.inf, Validation()
        self.unshared = 0.0

    @abstractmethod
    def update(self, folds: Sequence[Likelihood]) -> None:
        """Solve the equations that each fold of the sample gave about `values`."""

    @abstractmethod
    def applied(self, sounder: Sounder, part: int) -> Sounder:
        """The sounder with the errors."""

    def retire(self) -> None:
        """Leave the part as it was declared."""
        self.step = np.inf if self.values.any() else 0.0  # the other parts must adjust
        self.values, self.active = np.zeros_like(self.values), False
        self.unshared = sum(self.validation.own)


class BandLearner(Learner):
    """The response that all paths share is the declared one times 1 + `values`.

    Attributes:
        doubt: Mean square of the last change, which bounds what is still wrong.
    """

    def __init__(self, members: Sequence[tuple[int, int]], index: IntArray) -> None:
        super().__init__(members, len(index))
        self._index, self.doubt = index, 1.0

    def update(self, folds: Sequence[Likelihood]) -> None:
        response = 1 + self.values
        scale = np.maximum(abs(response) ** 2, 1e-12)
        folds = [
            Likelihood(fold.information / scale, fold.pull * response / scale).from_zero(
                self.values
            )
            for fold in folds
        ]
        self.validation, total = Validation.of(folds, filtered_response), Likelihood.total(folds)
        values = filtered_response(folds) * self.validation.promising
        self.step = abs(total.at(values) - total.at(self.values))
        if values.any() or self.values.any():  # else an echo would pass for paths from now on
            self.doubt = float(np.mean(abs(values - self.values) ** 2))
        seen = total.information > 0
        self.values = (undelayed((1 + values) * seen, self._index) - 1) * seen * values.any()

    def applied(self, sounder: Sounder, part: int) -> Sounder:
        if not self.values.any():
            return sounder
        declared = sounder.calibration_subcarrier
        response = (1 + self.values) * (1 if declared is None else declared)
        return replace(sounder, calibration_subcarrier=response)


def undelayed(response: ComplexArray, index: IntArray) -> ComplexArray:
    """A response without the gain and the delay of its main tap, which no snapshot can show.

    A window keeps its echoes from pulling at that tap.
    """
    first, last = index[response != 0][[0, -1]]
    place = (index - (first + last) / 2) / (last - first + 2)
    window = np.cos(np.pi * place) ** 2 * (response != 0)
    place = place - window @ place / window.sum()
    for _ in range(3):
        response = response / (window @ response / window.sum())
        slope = (window * place) @ response.imag / (window @ place**2)
        response = response * np.exp(-1j * slope * place)
    return response


class ArrayLearner(Learner):
    """An end's errors, family after family.

    Attributes:
        families: Those that are tried.
        finer: Those that wait until these leave something.
    """

    def __init__(self, members: Sequence[tuple[int, int]], families: Sequence[Family]) -> None:
        super().__init__(members, 0)
        self.families: list[Family] = []
        self._group, self._variance = np.zeros(0, int), np.zeros(0)
        self._posterior: Posterior | None = None
        self.finer = list(families)
        self.extend([family for family in families if not family.tier])

    def extend(self, families: Sequence[Family]) -> None:
        """Try more families, each with a prior for its real and one for its imaginary parts."""
        for family in families:
            variance = FIRST_VARIANCE / (1 if not self.values.any() else 100)
            self._group = np.r_[self._group, len(self._variance) + np.tile([0, 1], family.size)]
            self._variance = np.r_[self._variance, variance, variance]
            self.values = np.r_[self.values, np.zeros(family.size)]
            self.families.append(family)
        self.step, self.finer = np.inf, [each for each in self.finer if each not in families]

    def update(self, folds: Sequence[Likelihood]) -> None:
        current, group = self.values.view(float), self._group
        folds = [fold.from_zero(current) for fold in folds]
        total, self._posterior = Likelihood.total(folds), None
        self._variance = tuned_variances(total, group, self._variance.clip(1e-8))
        variance = self._variance[group]
        evidence = Posterior(total, variance**0.5).evidence
        for own in reversed(self._slices(2)):
            without = variance.copy()
            without[own] = 0
            if (simpler := Posterior(total, without**0.5).evidence) > evidence - EVIDENCE:
                variance, evidence = without, simpler
        self.validation = self._validated(folds, variance)
        fine = np.concatenate([np.full(2 * each.size, each.tier > 0) for each in self.families])
        if variance[fine].any():  # such freedom could fit a few places' multipath: it must predict
            coarse = self._validated(folds, variance * ~fine)
            if sum(coarse.predicted) > sum(self.validation.predicted):
                variance, self.validation = variance * ~fine, coarse
            elif coarse.confirmed and not self.validation.confirmed:
                self.validation = coarse
        posterior = Posterior(total, variance**0.5)
        values = posterior.mean * self.validation.promising
        self.step = abs(total.at(values) - total.at(current))
        self.unshared = sum(self.validation.own) - total.at(current)
        self.values, self._posterior = values.view(complex), posterior

    def applied(self, sounder: Sounder, part: int) -> Sounder:
        for family, own in zip(self.families, self._slices(1), strict=True):
            if self.values[own].any():
                sounder = family.applied(sounder, part, self.values[own])
        return sounder

    def pointing(self, sounder: Sounder, end: int, coordinates: FloatArray) -> float:
        """The deviation that the errors leave in these directions, along the worst axis.

        Once they are learned it is mostly that of the phase ramp, which the prior alone
        determines. Errors that were left in count in full.
        """
        array = sounder.ends[end]
        if self._posterior is None or not array.observable.any():
            return 0.0
        errors = (joint_jacobian(self.families, sounder, end, at[None]) for at in coordinates)
        moved = mistaken_for(array, coordinates, errors)
        steps = TURN * np.eye(2)[array.observable]
        turned = (
            array.directions(coordinates[:, None] + steps) - array.directions(coordinates)[:, None]
        )
        turned -= (turned @ array.mirror)[..., None] * array.mirror
        rows = (turned.mT / TURN @ moved).reshape(3 * len(coordinates), -1)
        variance = self._posterior.spread(rows)
        if not self.values.any():  # the priors are those of the errors' mean over the campaign
            variance = 2 * rows**2 @ self._variance[self._group]
        # The prior rests on the few phases that the data determine, so it may well be too small.
        phases = max(round(self._posterior.determined[1::2].sum()), FEWEST_PHASES)
        variance /= chance_excess(phases / 2, STILL_LIKELY)
        return float(np.sqrt(np.median(variance.reshape(-1, 3).max(1))))

    @property
    def supported(self) -> list[str]:
        """The names of the families that the data ask for."""
        pairs = zip(self.families, self._slices(1), strict=True)
        return list(dict.fromkeys(family.name for family, own in pairs if self.values[own].any()))

    @staticmethod
    def _validated(folds: Sequence[Likelihood], variance: FloatArray) -> Validation:
        return Validation.of(
            folds, lambda some: Posterior(Likelihood.total(some), variance**0.5).mean
        )

    def _slices(self, width: int) -> list[slice]:
        edges = width * np.cumsum([0, *(family.size for family in self.families)])
        return [slice(*edges[n : n + 2]) for n in range(len(self.families))]
