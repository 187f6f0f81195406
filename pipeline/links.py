"""A link between a station and the mobile: all that positioning knows of who is where."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from .dtypes import FloatArray, IntArray
from .errors import InputError
from .geometry import Poses

# Of the shortest usual step between snapshots: stations that sound this close share a snapshot.
SIMULTANEOUS = 1e-3


@dataclass(frozen=True, eq=False, kw_only=True)
class Node:
    """What is declared of one end of a link. A row of NaN is a pose that is missing.

    Attributes:
        position: m in the world frame, (snapshot, 3); None for the mobile.
        rotation: Array to world, (snapshot, 3, 3), or None if it was not recorded.
    """

    position: FloatArray | None = None
    rotation: FloatArray | None = None

    def take(self, rows: IntArray | slice) -> "Node":
        """The given snapshots."""
        return Node(**{k: None if v is None else v[rows] for k, v in vars(self).items()})


@dataclass(frozen=True, eq=False, kw_only=True)
class Aids:
    """What other instruments say of the mobile. Each field is (snapshot,), NaN where none does.

    Odometry is summed from any start, so that it holds for any selection of the snapshots.

    Attributes:
        distance: The way that a wheel has covered, m; it falls when the mobile backs.
        odometry_x: The position in an odometer's own frame, m, with `odometry_y`.
        variance: The sum of the variances of either's steps, m^2.
        mark_x: A surveyed position in the world frame, m, with `mark_y` and perhaps `mark_z`.
        mark_std: The deviation of each of its coordinates, m.
        mark_lag: How long after the snapshot the mobile was there, s.
    """

    distance: FloatArray | None = None
    odometry_x: FloatArray | None = None
    odometry_y: FloatArray | None = None
    variance: FloatArray | None = None
    mark_x: FloatArray | None = None
    mark_y: FloatArray | None = None
    mark_z: FloatArray | None = None
    mark_std: FloatArray | None = None
    mark_lag: FloatArray | None = None

    def __post_init__(self) -> None:
        needs = {"distance": ["variance"], "odometry_x": ["odometry_y", "variance"]}
        for name, others in (needs | {"mark_x": ["mark_y", "mark_std"]}).items():
            if vars(self)[name] is not None and any(vars(self)[other] is None for other in others):
                raise InputError(f"the aid {name} needs {' and '.join(others)}: give them too")

    @classmethod
    def from_columns(cls, columns: Mapping[str, FloatArray]) -> "Aids":
        """From those of the `AIDS` that are among `columns`."""
        return cls(**{name[4:]: np.ravel(columns[name]) for name in AIDS if name in columns})

    @property
    def columns(self) -> dict[str, FloatArray]:
        """The fields that are given, under their names in `AIDS`."""
        return {f"aid_{name}": rows for name, rows in vars(self).items() if rows is not None}


# What campaigns and results call the fields of `Aids`, and their units.
AIDS = {f"aid_{each.name}": "m" for each in fields(Aids)} | {
    "aid_variance": "m2",
    "aid_mark_lag": "s",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Link:
    """One station with the mobile, at the times when they sounded the channel.

    Attributes:
        name: The station's; empty if the campaign has one station and does not name it.
        time: s, (snapshot,).
        station: The end that stays, or whose position is known.
        mobile: The end that is to be located.
        uplink: Whether the mobile transmits.
        aids: The mobile's odometry and marks.
    """

    time: FloatArray
    station: Node
    mobile: Node
    name: str = ""
    uplink: bool = False
    aids: Aids = Aids()

    def __post_init__(self) -> None:
        if self.mobile.position is not None:
            raise InputError(
                "a mobile's position is estimated and cannot be given: leave it out of its Node. "
                "To score results against it, give it to campaign_dataset as true_position"
            )

    @classmethod
    def from_poses(cls, poses: Poses) -> "Link":
        """The downlink from one station."""
        station = Node(position=poses.tx_position, rotation=poses.tx_rotation)
        return cls(time=poses.time, station=station, mobile=Node(rotation=poses.rx_rotation))

    @property
    def poses(self) -> Poses:
        """The link as a downlink: whichever end transmits, `tx` is the station."""
        position = self.station.position
        return Poses(
            time=self.time,
            tx_position=np.zeros((len(self.time), 3)) if position is None else position,
            tx_rotation=self.station.rotation,
            rx_rotation=self.mobile.rotation,
        )

    @property
    def ends(self) -> tuple[int, int]:
        """The station's and the mobile's end of a path: 0 for departure, 1 for arrival."""
        return (1, 0) if self.uplink else (0, 1)

    def take(self, rows: IntArray | slice) -> "Link":
        """The given snapshots."""
        station, mobile = self.station.take(rows), self.mobile.take(rows)
        aids = Aids.from_columns({name: own[rows] for name, own in self.aids.columns.items()})
        return replace(self, time=self.time[rows], station=station, mobile=mobile, aids=aids)


def campaign_times(links: Sequence[Link]) -> tuple[FloatArray, list[IntArray]]:
    """The times of the campaign's snapshots, and for each link the snapshots that it sounded.

    Links with the same times keep their order. Otherwise the snapshots are those of all links in
    the order of time, and a link's n-th repeat of one time stamp joins the others' n-th.
    """
    first = links[0].time
    if all(np.array_equal(link.time, first, equal_nan=True) for link in links):
        return np.asarray(first, float), [np.arange(len(first))] * len(links)
    steps = [np.diff(np.unique(link.time)) for link in links]
    slack = SIMULTANEOUS * min((np.median(step) for step in steps if len(step)), default=0.0)
    stamps = np.unique(np.concatenate([link.time for link in links]))
    stamps = stamps[np.r_[True, np.diff(stamps) > slack]]
    keys = []
    for link in links:
        stamp = np.searchsorted(stamps, link.time, "right") - 1
        order, repeat = np.argsort(stamp, kind="stable"), np.empty_like(stamp)
        repeat[order] = np.arange(len(stamp)) - np.searchsorted(stamp[order], stamp[order])
        keys.append(np.c_[stamp, repeat])
    distinct, rows = np.unique(np.concatenate(keys), axis=0, return_inverse=True)
    return stamps[distinct[:, 0]], np.split(rows.ravel(), np.cumsum([len(k) for k in keys])[:-1])
