"""What the campaign-wide stages learn from a table of paths."""

from dataclasses import dataclass

from ..dtypes import FloatArray, IntArray, TextArray

POSITION_STATUSES = {
    "ok": "a position was found",
    "no_pose": "an array's rotation or the base station's position is missing",
    "unobservable": "the paths do not determine a position",
    "ambiguous": "more than one position explains the paths",
}
KINDS = ("direct", "single", "other")


@dataclass(frozen=True, eq=False, kw_only=True)
class Fixes:
    """Positions in the world frame, and how each path was read. NaN marks what is not known.

    Attributes:
        status: A key of `POSITION_STATUSES`, or the estimation status where that is not "ok".
        position: m, (snapshot, 3).
        covariance: m^2, (snapshot, 3, 3).
        kind: One of `KINDS`, (path,).
        clock_bias: s, (snapshot, 2): the offset in the measured delays and its deviation.
        heading: rad, (snapshot, 2): the world azimuth of the receiver's +x and its deviation.
        bounce_point: m, (path, 3), for single bounces.
        bounce_covariance: m^2, (path, 3, 3).
        notes: Plain sentences for the user: what could not be done, why, and the cure.
    """

    status: TextArray
    position: FloatArray
    covariance: FloatArray
    kind: TextArray
    clock_bias: FloatArray | None = None
    heading: FloatArray | None = None
    bounce_point: FloatArray | None = None
    bounce_covariance: FloatArray | None = None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class Smoothed:
    """The trajectory under a motion model; NaN where there is none.

    Attributes:
        position: m, (snapshot, 3).
        covariance: m^2, (snapshot, 3, 3).
        velocity: m/s, (snapshot, 3).
        velocity_covariance: (m/s)^2, (snapshot, 3, 3).
    """

    position: FloatArray
    covariance: FloatArray
    velocity: FloatArray
    velocity_covariance: FloatArray


@dataclass(frozen=True, eq=False, kw_only=True)
class Localization:
    """The outcome of `locate_campaign`.

    Attributes:
        fixes: Each snapshot's own position.
        track: The track of each path, numbered from 0 in order of birth, (path,).
        smoothed: The smoothed trajectory.
    """

    fixes: Fixes
    track: IntArray
    smoothed: Smoothed
