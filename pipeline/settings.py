"""What a user can choose, grouped by the stage that it changes."""

from dataclasses import dataclass
from os import PathLike
from typing import Literal, NamedTuple

from .errors import InputError

MAX_PATHS = 100  # per snapshot; the joint covariance grows with the square of this
METHODS = ("ml", "esprit", "tensor")
CLOCKS = ("auto", "known", "drift", "unknown")
HEADINGS = ("auto", "known", "unknown")
LOCALIZERS = ("auto", "slam", "least_squares")
MOTIONS = ("auto", "drive", "unrelated")


def require(condition: bool, name: str, value: object, expected: str) -> None:
    """Refuse a setting unless `condition` holds."""
    if not condition:
        raise InputError(f"{name} is {value!r}: it must be {expected}")


@dataclass(frozen=True, kw_only=True)
class EstimationSettings:
    """How paths are estimated from one snapshot.

    Attributes:
        method: "ml", "esprit" (Algorithm 2 of Jiang et al.) or "tensor" (their Algorithm 1).
        paths: Number of paths, or None to estimate it.
        false_alarm: Probability that noise adds a path to a snapshot.
        window: Columns of ESPRIT's smoothed matrix (L_5), or None for a third of the subcarriers.
        squint: Whether the arrays' responses follow each subcarrier's own wavelength ("ml" only).
        calibrate: Whether the hardware's errors are learnt from the campaign before estimation.
    """

    method: Literal["ml", "esprit", "tensor"] = "ml"
    paths: int | None = None
    false_alarm: float = 1e-3
    window: int | None = None
    squint: bool = False
    calibrate: bool = True

    def __post_init__(self) -> None:
        require(self.method in METHODS, "method", self.method, "one of " + ", ".join(METHODS))
        counted = self.paths is None or 1 <= self.paths <= MAX_PATHS
        require(counted, "paths", self.paths, f"from 1 to {MAX_PATHS}")
        require(0 < self.false_alarm < 1, "false_alarm", self.false_alarm, "between 0 and 1")
        require(self.window is None or self.window >= 1, "window", self.window, "at least 1")
        modelled = self.method == "ml" or not self.squint
        require(modelled, "squint", self.squint, 'false unless the method is "ml"')


class PlanWall(NamedTuple):
    """A wall of a floor plan: its ends, its top's z and its ends' error; m in the world frame."""

    x1: float
    y1: float
    x2: float
    y2: float
    height: float | None = None
    std: float | None = None


@dataclass(frozen=True, kw_only=True)
class LocalizationSettings:
    """How positions follow from paths.

    Attributes:
        clock: "known" if delays are absolute; "drift" for a smooth clock with a fixed offset for
            each station; "unknown" for an offset that is new for each link and snapshot; "auto"
            for the simplest of these that the campaign does not contradict.
        heading: "unknown" if the mobile's rotation about the vertical must be estimated; "auto"
            to estimate it only if the campaign contradicts the recorded one.
        height: The mobile's world z in m, if it is known.
        planar: Whether every path lies in the station's horizontal plane.
        motion: "drive" for a continuous track, "unrelated" for separate positions, or "auto".
        tx_position_std: Deviation of each coordinate of each station, m.
        tx_rotation_std: Deviation of its rotation about each axis, rad.
        localizer: "slam", or the "least_squares" of Jiang et al.; "auto" is that for their methods.
        floor_plan: Its file, or the walls that `read_floor_plan` gives.
        floor_plan_std: Deviation of each corner's x and y in m, where the plan states none.
    """

    clock: Literal["auto", "known", "drift", "unknown"] = "auto"
    heading: Literal["auto", "known", "unknown"] = "auto"
    height: float | None = None
    planar: bool = False
    motion: Literal["auto", "drive", "unrelated"] = "auto"
    tx_position_std: float = 0.0
    tx_rotation_std: float = 0.0
    localizer: Literal["auto", "slam", "least_squares"] = "auto"
    floor_plan: PathLike[str] | tuple[PlanWall, ...] = ()
    floor_plan_std: float = 0.05

    def __post_init__(self) -> None:
        if isinstance(plan := self.floor_plan, list | tuple):
            object.__setattr__(self, "floor_plan", tuple(PlanWall(*wall) for wall in plan))
        std = self.floor_plan_std
        require(0 < std < float("inf"), "floor_plan_std", std, "positive, in m")
        named = {"clock": CLOCKS, "heading": HEADINGS, "motion": MOTIONS, "localizer": LOCALIZERS}
        for name, choices in named.items():
            value = getattr(self, name)
            require(value in choices, name, value, "one of " + ", ".join(choices))
        finite = self.height is None or abs(self.height) < float("inf")
        require(finite, "height", self.height, "a finite number of metres")
        for name in ("tx_position_std", "tx_rotation_std"):
            value = getattr(self, name)
            require(0 <= value < float("inf"), name, value, "zero or positive")

    def uses_slam(self, method: str) -> bool:
        """Whether the paths of this estimation method are located by multipath SLAM."""
        return method == "ml" if self.localizer == "auto" else self.localizer == "slam"


@dataclass(frozen=True, kw_only=True)
class StatisticsSettings:
    """How the channel's statistics follow from paths.

    Attributes:
        dynamic_range_db: Paths count if they are within this of their snapshot's strongest.
        cluster_distance: The multipath component distance within which paths share a cluster.
        system_gain_db: What the sounder adds to every path's gain, 0 if the recording is
            calibrated; None if it is not known, and path loss is then relative.
    """

    dynamic_range_db: float = 30.0
    cluster_distance: float = 0.25
    system_gain_db: float | None = None

    def __post_init__(self) -> None:
        for name in ("dynamic_range_db", "cluster_distance"):
            value = getattr(self, name)
            require(0 < value < float("inf"), name, value, "positive")
        finite = self.system_gain_db is None or abs(self.system_gain_db) < float("inf")
        require(finite, "system_gain_db", self.system_gain_db, "a finite number of decibels")


@dataclass(frozen=True, kw_only=True)
class LinkBudget:
    """What the effective achievable rate needs besides the channel.

    Attributes:
        symbol_energy: Energy of a transmitted symbol (E_s).
        noise_density: Noise energy per received symbol (N_0), in the same unit.
        pilot_symbols: OFDM symbols spent on pilots in one coherence time (N_P).
        coherence_symbols: OFDM symbols in one coherence time (N_C).
    """

    symbol_energy: float
    noise_density: float
    pilot_symbols: int = 32
    coherence_symbols: int = 600

    def __post_init__(self) -> None:
        for name in ("symbol_energy", "noise_density"):
            value = getattr(self, name)
            require(0 < value < float("inf"), name, value, "positive")
        fits = 0 <= self.pilot_symbols < self.coherence_symbols
        require(fits, "pilot_symbols", self.pilot_symbols, "from 0 to below coherence_symbols")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Every setting of a run.

    Attributes:
        estimation: Changing these repeats the estimation.
        localization: Changing these reuses the estimates.
        statistics: Changing these reuses the positions too.
        link: The link budget, or None to leave the rate out.
        origin: Latitude and longitude (degrees) and height (m) on WGS 84 of the world's origin,
            whose x points east and y north; None if the world frame is local.
    """

    estimation: EstimationSettings = EstimationSettings()
    localization: LocalizationSettings = LocalizationSettings()
    statistics: StatisticsSettings = StatisticsSettings()
    link: LinkBudget | None = None
    origin: tuple[float, float, float] | None = None

    def __post_init__(self) -> None:
        if self.origin is not None:
            valid = len(self.origin) == 3 and abs(self.origin[0]) <= 90
            valid = valid and abs(self.origin[1]) <= 180 and abs(self.origin[2]) < float("inf")
            require(valid, "origin", self.origin, "latitude, longitude (degrees) and height (m)")
