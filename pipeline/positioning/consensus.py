"""One clock model and one estimate of the stations for the stretches of a long campaign.

Each stretch is first solved by itself. The sum of their likelihoods is the small merge, and a
second pass tells each window what all the others say.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..dtypes import FloatArray, IntArray
from ..numerics.gaussian import Likelihood
from .model import CLOCKS, OFFSET, PER_MOBILE, PER_STATION, RAMP, TURN, Clock, by_station
from .nuisance import BY_EYE, OFFSETS


@dataclass(frozen=True, eq=False)
class Consensus:
    """What some windows say of the clock and of the shared unknowns.

    Attributes:
        clock: The freest that any needs; None if none has a position.
        settled: Whether they need no second pass: all have that clock, and nothing is off.
        information, pull: Of each one's `Likelihood`, (window, shared, shared), (window, shared).
    """

    clock: Clock | None
    settled: bool
    information: FloatArray
    pull: FloatArray

    def window(self, index: int) -> Likelihood:
        """One window's."""
        return Likelihood(self.information[index], self.pull[index])

    def without(self, own: "Consensus", links: IntArray) -> "Consensus":
        """What this sum says to each window of a stretch, which has only these `links`."""
        unheard = np.zeros(self.pull.shape[1])
        stations = by_station(unheard)
        stations[:, TURN] = stations[:, RAMP] = BY_EYE
        stations[:, OFFSET], stations[links] = max(OFFSETS), 0
        total, at = self.window(0).blurred(unheard), _places(links)
        information = total.information[np.ix_(at, at)] - own.information
        return Consensus(self.clock, True, information, total.pull[at] - own.pull)


def summed(stretches: Iterable[tuple[Consensus, IntArray]], links: int) -> Consensus:
    """That of a campaign with so many `links`, from each stretch's and the links that it has."""
    size, clocks, settled = PER_STATION * links + PER_MOBILE, set(), True
    information, pull = np.zeros((size, size)), np.zeros(size)
    for own, heard in stretches:
        at, settled = _places(heard), settled and own.settled
        information[np.ix_(at, at)] += own.information.sum(0)
        pull[at] += own.pull.sum(0)
        clocks |= {own.clock} if own.clock else set()
    clock = max(clocks, key=CLOCKS.index, default=None)
    return Consensus(clock, settled and len(clocks) < 2, information[None], pull[None])


def _places(links: IntArray) -> IntArray:
    """Of some links' shared unknowns among all."""
    return np.r_[(PER_STATION * links[:, None] + np.arange(PER_STATION)).ravel(), -PER_MOBILE:0]
