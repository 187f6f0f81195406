"""False paths that a flaw has left among the real ones, whatever that flaw is.

Such paths take up the misfit, so the residual does not show them. But they are functions of the
real paths. A flaw of one end's ports keeps a path's delay and its direction at the other end; one
over frequency keeps both directions; and distortion makes integer combinations of all frequencies.
Real paths meet such coincidences only by chance, which gives a likelihood ratio.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from ..dtypes import BoolArray, FloatArray
from ..estimation.ml.dictionary import dictionary_of
from ..estimation.ml.ends import GRID_PER_ELEMENT
from ..geometry import wrap
from ..paths.estimate import Fault, PathEstimate, PathFlag
from ..sounder.channel_model import path_footprints
from ..sounder.parameters import DELAY, FREQUENCIES
from ..sounder.sounder import Sounder

KEPT = np.array([[0, 0, 1, 1, 1], [1, 1, 0, 0, 1], [1, 1, 1, 1, 0]], bool)  # by the linear flaws
BAND = 2  # the row of flaws over frequency
# Products of the three strongest paths, to the fifth order, if I and Q are distorted alike; and a
# bias. Of two third-order twins only the stronger counts: the other continues an even row of paths.
ORDERS = [n for n in product(range(-5, 6), repeat=3) if sum(map(abs, n)) in (3, 5)]
PRODUCTS = np.array([(0, 0, 0), *(n for n in ORDERS if sum(n) in (-3, 5) or sum(n) == 1 <= n[0])])
RARER = np.array([0.5, 0.7, 1.2])  # log odds against each factor of those paths in a product
# One over the density of real paths at a stronger one's coordinate, in rad, and at its delay, in
# cells. A fifth of them are its ground bounce or the like, and lie within a half of either.
SPAN = 2.5
UNRELATED = np.array([2.5] * DELAY + [8])  # times that span, far from a stronger path
# A level line of antennas sees a ground bounce in its direct path's very direction. So a path that
# comes later with over this share of the power is so many times likelier to be real.
GRAZING, BOUNCE = 0.03, 50.0
SLACK = 0.002  # of that span: the ghosts of one path pull at each other
MERGED = 0.03  # of that span: half of the products are pulled so far by those of higher orders
DISTINCT, FAR = 4.0, 0.1  # deviations, or spans: closer paths are unresolved, and not ghosts
SURE = 5.0  # nats that linear flaws need. No one host's ghosts give more: a scene can be symmetric
DISTORTED = 6.5  # nats that distortion needs, of which no one path gives more than that
LIKELY = 2.5  # nats that are enough where such a flaw is known
DISTORTING = Fault.CLIPPED | Fault.ROUNDED | Fault.TRUNCATED | Fault.GHOSTS
FAINT = 0.05  # of the strongest path's energy: stronger paths are widened, and never left out
PULL = 0.4  # of a resolution cell: how far a misfit of its own energy moves a path


def with_variance(found: PathEstimate, added: FloatArray) -> PathEstimate:
    """With more variance in the frequencies: (frequency,) for all paths, or (path, frequency)."""
    diagonal = np.zeros(len(found.covariance)).reshape(len(found.omega), -1)
    diagonal[:, :FREQUENCIES] = added
    return replace(found, covariance=found.covariance + np.diag(diagonal.ravel()))


class Coincidences:
    """A snapshot's paths, each against the stronger ones.

    Attributes:
        linear: Its likelihood as a host's ghost over that as a real path, times the host's prior,
            (path, host, row of `KEPT`).
    """

    def __init__(self, found: PathEstimate, sounder: Sounder) -> None:
        self.found, self.sounder, seen = found, sounder, sounder.observable
        self.omega, count = np.nan_to_num(found.omega), len(found.omega)
        self.span = SPAN * np.r_[[1] * DELAY, 2 * np.pi / sounder.grid_size]
        variance = found.covariance.diagonal().reshape(count, -1)[:, :FREQUENCIES]
        self.variance = variance = np.where(seen, variance + (SLACK * self.span) ** 2, np.inf)
        self.step, spread = wrap(self.omega[:, None] - self.omega), variance[:, None] + variance
        apart, peak = self.step**2 / spread, self.span / np.sqrt(2 * np.pi * spread)
        distinct = ((apart > DISTINCT**2) | (abs(self.step) > FAR * self.span)) & seen
        # Related paths share some parameters exactly, so only the sharpest one counts.
        match = np.exp(-(apart @ KEPT.T) / (2 * (KEPT & seen).sum(1).clip(1)))
        match *= (peak[..., None, :] * KEPT).max(3) * (distinct @ ~KEPT.T)
        power = (abs(found.gain.reshape(count, -1)) ** 2).sum(1)
        match[(self.step[..., DELAY] < 0) & (power[:, None] > GRAZING * power), BAND] /= BOUNCE
        prior = np.tri(count, k=-1) / np.arange(1, count + 1)  # stronger hosts have more ghosts
        self.linear = match * (prior / prior.sum(1, keepdims=True).clip(1))[..., None]

    def evidence(self, among: BoolArray | bool = True) -> float:
        """The log odds that half of the weaker paths, or of some, are ghosts of linear flaws."""
        own = (among * np.log((1 + self.linear.sum((1, 2))) / 2))[1:]
        by_host = np.bincount(self.linear[1:].sum(2).argmax(1), own.clip(0))
        return float(by_host.clip(max=SURE).sum() + own.clip(max=0).sum())

    @property
    def mirrored(self) -> bool:
        """Whether a path has a stronger one's delay and opposite directions: an I/Q image."""
        step = wrap(self.omega[:, None] + self.omega * np.r_[[1] * DELAY, -1])
        near = step**2 < DISTINCT**2 * (self.variance[:, None] + self.variance)
        return bool(np.tril(near.all(2), -1)[:, :2].any())

    def distortion(self) -> FloatArray:
        """Each path's likelihood as one of the `PRODUCTS`, over that as a real path."""
        count, seen = len(self.omega), self.sounder.observable
        orders = PRODUCTS[~PRODUCTS[:, count - 1 :].any(1), : count - 1]
        omega, variance = self.omega[:, seen], self.variance[:, seen]
        hosts = np.arange(orders.shape[1])
        step = wrap(omega[:, None] - orders @ omega[hosts])
        spread = variance[:, None] + orders**2 @ variance[hosts]
        spread = np.array([spread, spread + (MERGED * self.span[seen]) ** 2])
        density = np.exp(-(step**2) / spread / 2) / np.sqrt(2 * np.pi * spread)
        later = np.arange(count)[:, None] > ((orders != 0) * hosts).max(1, initial=0)
        prior = np.exp(-np.maximum(abs(orders) @ RARER[hosts], 3 * RARER[0]))
        ratio = (density * (self.span * UNRELATED)[seen]).prod(3).mean(0)
        # A cluster's products fall into it, where real paths are dense.
        near = np.tril((abs(self.step) < FAR * self.span).all(2), -1).any(1)
        return np.minimum(later * ratio @ prior / prior.sum(), np.where(near, 1, np.inf))

    def echoes(self) -> FloatArray:
        """The same ratio for the later of two echoes in some ports, (path, earlier twin).

        The two strongest paths' echoes share their direction, and lie as far apart as those do.
        """
        count, seen, cell = len(self.omega), self.sounder.observable, self.span[DELAY] / SPAN
        lag, apart = self.step[1, 0, DELAY], abs(self.step[:, :2, DELAY]).min(1) > cell
        step = wrap(self.step - np.r_[[0] * DELAY, lag])[..., seen]
        spread = (self.variance[:, None] + self.variance)[..., seen]
        spread[..., -1] += self.variance[:2, DELAY].sum()
        ratio = (self.span * UNRELATED)[seen] * np.exp(-(step**2) / spread / 2)
        ratio = (ratio / np.sqrt(2 * np.pi * spread)).prod(2) / max(count - 2, 1)
        return ratio * np.outer(apart, apart) * (abs(lag) > cell and seen[:DELAY].any())

    def without_ghosts(self, known: int, real: FloatArray) -> PathEstimate:
        """If ghosts show, their energy sets a threshold for all paths, and widens those above it.

        Args:
            known: The `Fault` bits of the snapshot, of its sounder and of those before it.
            real: The `omega` of a sound snapshot before. If all of it stays, only the rest counts.
        """
        found, sounder = self.found, self.sounder
        needed = LIKELY if known & DISTORTING else DISTORTED
        same = (abs(wrap(self.omega[:, None] - np.nan_to_num(real))) < FAR * self.span).all(2)
        new = ~same.any(1) if known and same.any(0).all() else True
        linear = self.evidence(new) > (LIKELY if known else SURE)
        made = np.log((1 + self.distortion()[1:]) / 2)
        products = 1 + np.flatnonzero((made > 0) & (made.clip(max=SURE).sum() > needed))
        later = ~((echoes := self.echoes()) > 1).any(0)  # a pair is one coincidence
        if (later * np.log((1 + echoes.sum(1)) / 2))[2:].sum() > needed:
            products = np.union1d(products, np.nonzero(echoes > 1))
        if not (linear or len(products)):
            return found
        footprints = path_footprints(sounder, self.omega, found.gain, found.doppler)
        energy = np.vecdot(footprints, footprints).real
        energy, (ghost, host, kind) = energy / energy[0], np.nonzero(linear & (self.linear > 1))
        steps = [GRID_PER_ELEMENT * end.grid.steps for end in dictionary_of(sounder).ends]
        pull = (PULL * np.r_[*steps, 2 * np.pi / sounder.grid_size]) ** 2
        kept = energy > min(energy[np.union1d(ghost, products)].sum(), FAINT)
        kept[products] = False
        shares = (kept[host] * energy[ghost] / energy[host])[:, None] * ~KEPT[kind]
        # Of a strong ghost and its host, either may be the real one.
        lost = (self.step[ghost, host] ** 2 * ~KEPT[kind])[energy[ghost] > FAINT].max(0, initial=0)
        added = pull * (shares.max(0, initial=0) + energy[products].sum()) + lost
        assert found.flags is not None
        widened = replace(
            with_variance(found, added),
            flags=found.flags | np.uint8(PathFlag.AMBIGUOUS_ANGLE * lost[:DELAY].any()),
            faults=int(found.faults | Fault.GHOSTS),
            forecast=None,
        )
        return widened.of_paths(np.flatnonzero(kept))
