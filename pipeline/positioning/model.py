"""What is assumed of a campaign, and the unknowns that follow from it.

A *state* is the mobile's at one snapshot. The *shared* unknowns hold for the whole campaign: each
station's shift, turn, clock offset and phase ramp, then the mobile's ramp and mounting. A quantity
that is known is an unknown that is held fixed, so the models are nested.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..dtypes import BoolArray, FloatArray, IntArray

# A state: position (m), heading (rad), a clock bias (m) for each slot, velocity and clock drift.
POSITION, HEIGHT, HEADING, BIAS = slice(0, 3), 2, 3, 4
VELOCITY, DRIFT, RATES = slice(-4, -1), -1, 4
# A station's shared unknowns, along the world's axes: m, rad, m, and what a phase ramp across its
# array adds to every direction. That is a turn only near the boresight.
SHIFT, TURN, OFFSET, RAMP, PER_STATION = slice(0, 3), slice(3, 6), 6, slice(7, 10), 10
MOBILE_RAMP, MOUNTING, PER_MOBILE = slice(-6, -3), slice(-3, None), 6  # along its array's own axes
GROUPS = {"turn": TURN, "shift": SHIFT, "offset": slice(OFFSET, OFFSET + 1)}
AS_RECORDED = (1, 0.0)

Clock = Literal["known", "drift", "unknown"]
CLOCKS: tuple[Clock, ...] = ("known", "drift", "unknown")  # each holds those before it


@dataclass(frozen=True, eq=False, kw_only=True)
class Noise:
    """How the paths' actual errors relate to their stated ones.

    Attributes:
        scale: Factor on every standard deviation.
        angle_floor: rad, added in quadrature to every direction of each link, (link,).
        length_floor: m, the same for every length.
        exponent: Of each path's `weakness`, by which its angles' deviations grow.
        independence: The share of the paths that count in a test, since a track's errors last.
    """

    scale: float = 1.0
    angle_floor: FloatArray
    length_floor: float = 0.0
    exponent: float = 0.0
    independence: float = 1.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """One set of assumptions.

    Attributes:
        clock: As in the settings. A "known" one may still have a fixed offset for each station.
        clocks: The log prior probability of each clock that may take its place.
        offsets_declared: Whether the user vouches that a known clock has no offsets.
        rigid: Whether the mounts are taken as declared, without a floor on the angles.
        shifting: Whether stations may stand elsewhere than declared.
        heading_free: Whether the mobile's heading is estimated at each snapshot.
        convention: The true heading is the first of these times the recorded, plus the second.
        height: The mobile's world z in m, if it is known.
        planar: Whether all paths are horizontal.
        drive: Whether the snapshots follow one another along a trajectory.
        still: Whether what reflects stays in place, so that paths may share landmarks.
        noise: The paths' errors.
        declared_std: What the user and calibration say of the shared unknowns' errors, (shared,).
        prior_std: Their likeliest prior about zero, which is no narrower, (shared,).
        shared: Their present estimate, (shared,).
        lasting_std: Errors that act like them, but that no estimate of them removes, (shared,).
        used: Which links take part, (link,).
        free_space: Each link's line-of-sight level and how far under it one may lie, dB, (link, 2).
    """

    clock: Clock
    clocks: Mapping[Clock, float]
    offsets_declared: bool = False
    rigid: bool = False
    shifting: bool = True
    heading_free: bool
    convention: tuple[int, float] = AS_RECORDED
    height: float | None
    planar: bool
    drive: bool
    still: bool = True
    noise: Noise
    declared_std: FloatArray
    prior_std: FloatArray
    shared: FloatArray
    lasting_std: FloatArray | float = 0.0
    used: BoolArray
    free_space: FloatArray

    @property
    def clock_free(self) -> bool:
        """Whether each snapshot has a clock bias to estimate."""
        return self.clock != "known"

    def with_floor(self, angle_floor: FloatArray) -> "Model":
        """The same with other floors on the angles, (link,)."""
        return replace(self, noise=replace(self.noise, angle_floor=angle_floor))

    def slot(self, link: IntArray) -> IntArray:
        """Which of a state's clock biases the paths of each link have."""
        return link * (self.clock == "unknown")

    def free(self, slots: int) -> BoolArray:
        """Which parts of a state, before its rates, are unknown."""
        climbs = self.height is None and not self.planar
        biases = np.arange(slots) < {"known": 0, "drift": 1, "unknown": slots}[self.clock]
        return np.r_[True, True, climbs, self.heading_free, biases]


def by_station(shared: FloatArray) -> FloatArray:
    """A view (link, `PER_STATION`) of the stations' part of a vector of shared unknowns."""
    return shared[:-PER_MOBILE].reshape(-1, PER_STATION)


def group_prior(name: str, std: float, model: Model) -> FloatArray:
    """A prior on the "turn", "shift" or "offset" of all stations; the mounting turns too."""
    prior = np.zeros(len(model.shared))
    by_station(prior)[model.used, GROUPS[name]] = std
    if name == "turn":
        prior[MOUNTING] = std
        by_station(prior)[:, TURN][:, :2] *= not model.planar
        prior[MOUNTING] *= [not model.planar, not model.planar, not model.heading_free]
    return prior
