"""The geometry of line-of-sight and single-bounce paths: from points to paths, and back.

Both directions of a path are world-frame unit vectors that point away from their own end.
"""

from dataclasses import dataclass

import numpy as np

from ..dtypes import FloatArray

STATION, MOBILE, POINT = range(3)  # the three places that a path depends on
SHORTEST_LEG = 1e-9  # m: keeps the direction of a leg of no length finite


@dataclass(frozen=True, eq=False, kw_only=True)
class PathGeometry:
    """Paths and their derivatives by the places `STATION`, `MOBILE` and `POINT`.

    Attributes:
        direction: At the station and at the mobile, (..., end, 3).
        length: m, (...).
        direction_jacobian: (..., end, 3, place, 3).
        length_jacobian: (..., place, 3).
    """

    direction: FloatArray
    length: FloatArray
    direction_jacobian: FloatArray
    length_jacobian: FloatArray


def bounce_geometry(station: FloatArray, mobile: FloatArray, point: FloatArray) -> PathGeometry:
    """The paths from `station` over `point` to `mobile`, all (..., 3) in m.

    A `point` of NaN stands for the line of sight, whose derivatives by the point are zero.
    """
    station, mobile, point = np.broadcast_arrays(station, mobile, point)
    direct = np.isnan(point[..., :1, None])
    ends = np.stack([station, mobile], axis=-2)
    leg = np.where(direct, ends[..., ::-1, :], point[..., None, :]) - ends
    distance = np.maximum(np.linalg.norm(leg, axis=-1, keepdims=True), SHORTEST_LEG)
    direction = leg / distance
    turning = (np.eye(3) - direction[..., None] * direction[..., None, :]) / distance[..., None]
    # How each leg (end, place) follows the places.
    follows = np.where(
        direct, np.array([[-1.0, 1, 0], [1, -1, 0]]), np.array([[-1.0, 0, 1], [0, -1, 1]])
    )
    share = np.where(direct, 0.5, 1.0)
    return PathGeometry(
        direction=direction,
        length=(share * distance).sum((-1, -2)),
        direction_jacobian=turning[..., None, :] * follows[..., None, :, None],
        length_jacobian=follows.mT @ (share * direction),
    )


def mobile_offset(
    out: FloatArray, back: FloatArray, length: FloatArray, share: FloatArray
) -> FloatArray:
    """Where a single bounce puts the mobile, from the station: d (xi f_T - (1 - xi) f_R).

    This is a line in xi, which shrinks to a point for the line of sight (Jiang et al.).

    Args:
        out: f_T, the direction at the station, (..., 3).
        back: f_R, that at the mobile.
        length: d in m, (...).
        share: xi, the share of the length that lies before the bounce, (...).
    """
    return length[..., None] * (share[..., None] * (out + back) - back)


def nearest_share(
    out: FloatArray, back: FloatArray, length: FloatArray, offset: FloatArray
) -> FloatArray:
    """The share at which `mobile_offset` comes closest to `offset` (..., 3)."""
    bend = out + back
    along = ((offset / length[..., None] + back) * bend).sum(-1)
    return along / np.maximum((bend**2).sum(-1), 1e-300)
