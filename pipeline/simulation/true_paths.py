"""The true paths and poses of a campaign: what a ray tracer or a scene hands to the simulator."""

from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from ..dtypes import SPEED_OF_LIGHT, BoolArray, ComplexArray, FloatArray, IntArray
from ..errors import InputError
from ..geometry import direction_angles
from ..sounder.spherical import theta_and_phi

PER_SNAPSHOT = ("time", "tx_position", "rx_position", "tx_rotation", "rx_rotation")
STRAIGHT = 1e-6  # rad: a path that turns by less is not reflected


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
        jones: The gains (snapshot, path, 2, 2) from theta and phi of the departure to those of the
            arrival, in the world frame. Without them, a path's field is `gain` times its image in
            the one conducting plane that would turn its departure into its arrival.
        scattered: Whether the wave spreads anew from its one bounce, (snapshot, path).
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
    jones: ComplexArray | None = None
    scattered: BoolArray | None = None

    @property
    def present(self) -> BoolArray:
        """Which places hold a path, (snapshot, path)."""
        return np.isfinite(self.delay)

    def take(self, rows: IntArray | slice) -> Self:
        """The given snapshots."""
        return replace(self, **{name: v[rows] for name, v in vars(self).items() if v is not None})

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
        held = {name: v for name, v in vars(self).items() if name not in PER_SNAPSHOT}
        return replace(self, **{name: v[rows, order] for name, v in held.items() if v is not None})

    def reversed(self) -> Self:
        """The same paths from the receiver to the transmitter, by reciprocity."""
        return replace(
            self,
            departure=self.arrival,
            arrival=self.departure,
            tx_position=self.rx_position,
            rx_position=self.tx_position,
            tx_rotation=self.rx_rotation,
            rx_rotation=self.tx_rotation,
            jones=None if self.jones is None else self.jones.mT,
        )

    def local_directions(self) -> tuple[FloatArray, FloatArray]:
        """Departure and arrival, each in its own array's frame, (snapshot, path, 3)."""
        return self.departure @ self.tx_rotation, self.arrival @ self.rx_rotation

    def curvature(self) -> FloatArray:
        """One over the distance to each wave's centre at both ends, (snapshot, path, 2)."""
        ends = np.stack([self.tx_position, self.rx_position], axis=1)[:, None]
        legs = np.linalg.norm(self.point[:, :, None] - ends, axis=-1)
        anew = np.zeros(1, bool) if self.scattered is None else self.scattered[..., None]
        return 1 / np.where(anew, legs, SPEED_OF_LIGHT * self.delay[..., None])

    def local_jones(self) -> ComplexArray:
        """The gains (snapshot, path, 2, 2) between theta and phi of the arrays' own frames."""
        if self.jones is None:
            bend = self.departure + self.arrival
            size = np.linalg.norm(bend, axis=-1, keepdims=True)
            normal = np.where(size > STRAIGHT, bend, 0) / np.maximum(size, STRAIGHT)
            image = np.eye(3) - 2 * normal[..., None] * normal[..., None, :]
            field = self.gain[..., None, None] * image
        else:
            field = _basis_of(self.arrival).mT @ self.jones @ _basis_of(self.departure)
        sent, received = map(_basis_of, self.local_directions())
        turned = self.rx_rotation[:, None].mT @ field @ self.tx_rotation[:, None]
        return received @ turned @ sent.mT

    def closing_speed(self) -> FloatArray:
        """How fast the ends' motion shortens each path in a still scene, m/s, (snapshot, path)."""
        if not (np.diff(self.time) > 0).all():
            raise InputError("a sweep needs the mobile's velocity: give times that ascend")
        speed = np.zeros(self.delay.shape)
        order: Literal[1, 2] = 2 if len(self.time) > 2 else 1
        for direction, position in (
            (self.departure, self.tx_position),
            (self.arrival, self.rx_position),
        ):
            if len(self.time) > 1:
                velocity = np.gradient(position, self.time, axis=0, edge_order=order)
                speed += np.einsum("spx,sx->sp", direction, velocity)
        return speed


def _basis_of(direction: FloatArray) -> FloatArray:
    return theta_and_phi(np.stack(direction_angles(direction), axis=-1))
