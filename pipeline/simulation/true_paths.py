"""The true paths and poses of a campaign: what a ray tracer or a scene hands to the simulator."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from ..dtypes import BoolArray, ComplexArray, FloatArray, IntArray

PER_PATH_FIELDS = ("gain", "delay", "departure", "arrival", "bounces", "point", "path_id")


@dataclass(frozen=True, eq=False, kw_only=True)
class Drive:
    """Paths in the world frame. A place that holds no path has a delay of NaN.

    Attributes:
        gain: Complex gains at the lowest subcarrier, (snapshot, path).
        delay: s, (snapshot, path).
        departure: Unit vectors away from the transmitter, (snapshot, path, 3).
        arrival: Unit vectors away from the receiver, (snapshot, path, 3).
        bounces: How often each path is reflected, (snapshot, path).
        point: The first bounce in m, (snapshot, path, 3).
        path_id: The same number for the same path in every snapshot, (snapshot, path).
        time: s, (snapshot,).
        tx_position: m, (snapshot, 3).
        rx_position: m, (snapshot, 3).
        tx_rotation: Array to world, (snapshot, 3, 3).
        rx_rotation: Array to world, (snapshot, 3, 3).
    """

    gain: ComplexArray
    delay: FloatArray
    departure: FloatArray
    arrival: FloatArray
    bounces: IntArray
    point: FloatArray
    path_id: IntArray
    time: FloatArray
    tx_position: FloatArray
    rx_position: FloatArray
    tx_rotation: FloatArray
    rx_rotation: FloatArray

    @property
    def present(self) -> BoolArray:
        """Which places hold a path, (snapshot, path)."""
        return np.isfinite(self.delay)

    def take(self, rows: IntArray | slice) -> Self:
        """The given snapshots."""
        return type(self)(**{field.name: getattr(self, field.name)[rows] for field in fields(self)})

    def with_length(self, snapshots: int) -> Self:
        """The first snapshots. Beyond its end, the drive is retraced back and forth."""
        last, index = len(self.time) - 1, np.arange(snapshots)
        rows = last - abs(index % max(2 * last, 1) - last)
        steps = abs(np.diff(self.time[rows])) if last else np.ones(snapshots - 1)
        time = self.time[rows] if snapshots <= last + 1 else self.time[0] + np.r_[0, steps.cumsum()]
        return replace(self.take(rows), time=time)

    def strongest(self, paths: int) -> Self:
        """At most so many paths in each snapshot, the strongest first."""
        order = np.argsort(np.where(self.present, -abs(self.gain), np.inf), axis=1)[:, :paths]
        rows = np.arange(len(order))[:, None]
        return replace(self, **{name: getattr(self, name)[rows, order] for name in PER_PATH_FIELDS})
