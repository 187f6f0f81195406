"""What is assumed of a campaign, and the unknowns that follow from it.

A *state* is the mobile's at one snapshot. The *shared* unknowns hold for the whole campaign: each
station's shift, turn, clock offset and phase ramp, then the mobile's ramp and mounting. A quantity
that is known is an unknown that is held fixed, so the models are nested.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..dtypes import BoolArray, FloatArray

# A state: position (m), heading (rad), a clock bias (m) for each slot, velocity and clock drift.
POSITION, HEIGHT, HEADING, BIAS = slice(0, 3), 2, 3, 4
VELOCITY, DRIFT, RATES = slice(-4, -1), -1, 4
# A station's shared unknowns, along the world's axes: m, rad, m, and what a phase ramp across its
# array adds to every direction. That is a turn only near the boresight.
SHIFT, TURN, OFFSET, RAMP, PER_STATION = slice(0, 3), slice(3, 6), 6, slice(7, 10), 10
MOBILE_RAMP, MOUNTING, PER_MOBILE = slice(-6, -3), slice(-3, None), 6  # along its array's own axes
GROUPS = {"turn": TURN, "shift": SHIFT, "offset": slice(OFFSET, OFFSET + 1)}
AS_RECORDED = (1, 0.0)

Clock = Literal["known", "offset", "drift", "unknown"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Noise:
    """How the paths' actual errors relate to their stated ones.

    Attributes:
        scale: Factor on every standard deviation.
        exponent: Of the amplitude, by which the angles' errors fall though the table says not.
        angle_floor: rad, added in quadrature to every direction of each link, (link,).
    """

    scale: float = 1.0
    exponent: float = 0.0
    angle_floor: FloatArray


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """One set of assumptions.

    Attributes:
        clock: "offset" is a fixed one for each station; the others are as in the settings.
        heading_free: Whether the mobile's heading is estimated at each snapshot.
        convention: The true heading is the first of these times the recorded, plus the second.
        height: The mobile's world z in m, if it is known.
        planar: Whether all paths are horizontal.
        drive: Whether the snapshots follow one another along a trajectory.
        noise: The paths' errors.
        prior_std: Of the shared unknowns about zero; 0 holds one fixed, (shared,).
        shared: Their present estimate, (shared,).
        lasting_std: Errors that act like them, but that no estimate of them removes, (shared,).
        used: Which links take part, (link,).
        free_space: Each link's line-of-sight level and how far under it one may lie, dB, (link, 2).
    """

    clock: Clock
    heading_free: bool
    convention: tuple[int, float] = AS_RECORDED
    height: float | None
    planar: bool
    drive: bool
    noise: Noise
    prior_std: FloatArray
    shared: FloatArray
    lasting_std: FloatArray | float = 0.0
    used: BoolArray
    free_space: FloatArray

    @property
    def clock_free(self) -> bool:
        """Whether each snapshot has a clock bias to estimate."""
        return self.clock in ("drift", "unknown")

    def turned_from(self, other: "Model") -> bool:
        """Whether it leaves a station's rotation more open than another does."""
        return bool(by_station(self.prior_std - other.prior_std)[:, TURN].max() > 0)

    def with_floor(self, angle_floor: FloatArray) -> "Model":
        """The same with other floors on the angles, (link,)."""
        return replace(self, noise=replace(self.noise, angle_floor=angle_floor))

    def looser_than(self, other: "Model") -> bool:
        """Whether it has a higher floor on the angles of a link that takes part."""
        return bool((self.noise.angle_floor > other.noise.angle_floor)[self.used].any())

    def free(self, slots: int) -> BoolArray:
        """Which parts of a state, before its rates, are unknown."""
        climbs = self.height is None and not self.planar
        return np.array([True, True, climbs, self.heading_free, *[self.clock_free] * slots])


@dataclass(frozen=True, eq=False)
class Likelihood:
    """What measurements say of the shared unknowns x: exp(vector x - x information x / 2)."""

    information: FloatArray
    vector: FloatArray

    @classmethod
    def flat(cls, size: int) -> "Likelihood":
        """Nothing."""
        return cls(np.zeros((size, size)), np.zeros(size))

    def __add__(self, other: "Likelihood") -> "Likelihood":
        return Likelihood(self.information + other.information, self.vector + other.vector)

    def __mul__(self, weight: float) -> "Likelihood":
        return Likelihood(weight * self.information, weight * self.vector)

    def blurred(self, std: FloatArray) -> "Likelihood":
        """The same if it were of the unknowns plus independent errors of these deviations."""
        both = np.c_[self.information, self.vector]
        both = np.linalg.solve(np.eye(len(std)) + self.information * std**2, both)
        return Likelihood((both[:, :-1] + both[:, :-1].T) / 2, both[:, -1])

    def posterior(self, prior_std: FloatArray) -> tuple[FloatArray, FloatArray, float]:
        """Mean, covariance and log evidence under a Gaussian prior about zero."""
        strength, axes = np.linalg.eigh(prior_std[:, None] * self.information * prior_std)
        strength = 1 + np.maximum(strength, 0)
        root = prior_std[:, None] * axes / np.sqrt(strength)
        pull = self.vector @ root
        return root @ pull, root @ root.T, float(pull @ pull - np.log(strength).sum()) / 2


def by_station(shared: FloatArray) -> FloatArray:
    """A view (link, `PER_STATION`) of the stations' part of a vector of shared unknowns."""
    return shared[:-PER_MOBILE].reshape(-1, PER_STATION)


def group_prior(size: int, name: str, std: float, model: Model) -> FloatArray:
    """A prior on the "turn", "shift" or "offset" of all stations; the mounting turns too."""
    prior = np.zeros(size)
    by_station(prior)[:, GROUPS[name]] = std
    if name == "turn":
        prior[MOUNTING] = std
        by_station(prior)[:, TURN][:, :2] *= not model.planar
        prior[MOUNTING] *= [not model.planar, not model.planar, not model.heading_free]
    return prior
