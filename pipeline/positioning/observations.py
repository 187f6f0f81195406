"""The paths of all links over a stretch of the campaign, as positioning sees them.

An end is the station's or the mobile's, whichever transmits. It measures up to two projections of
a path's direction. Those of a planar array lie in its plane, so its front/back ambiguity needs no
special case; a line array has one, and a single antenna none.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..dtypes import SPEED_OF_LIGHT, BoolArray, FloatArray, IntArray
from ..geometry import unit_vector
from ..links import Link
from ..paths.estimate import PathFlag
from ..paths.table import CURVATURES, PathTable
from ..sounder.parameters import DELAY, DOPPLER
from .model import MOBILE_RAMP, MOUNTING, OFFSET, RAMP, SHIFT, TURN, Model, by_station
from .ragged import begins, best_in_group
from .rotations import UP, cross, dot, rotate, rotation_matrix, turn_about_vertical, unit
from .stretches import Stretch

# A path's measurements: two for each end, its length (m) and the rate at which that grows (m/s).
STATION_END, MOBILE_END, LENGTH, RATE, MEASUREMENTS = slice(0, 2), slice(2, 4), 4, 5, 6
NOMINAL_STD = np.array([0.02] * 4 + [0.1, 0.1])  # weights where a table states no deviations
EXACT = 1e-8  # rad and m: the least deviation, for paths without noise
RIM = 10.0  # an angle is linear in the noise while u_x^2 exceeds this many deviations of a cosine
UNWRAPPED = 4.0  # odds that a clock bias leaves the first path first within the delay period
SYSTEMATIC = 0.3  # of the typical angular error: the part that no strength of a path removes
SHADOW = 10.0  # dB under the strongest path: more than antenna patterns usually explain
EDGE_BEND = 0.1  # rad at each end: past this, diffraction round an edge leaves little power
WARPED = 2e-3  # of a curvature: what an error of a thousandth in the array's size makes of it
VAGUE_GAIN = 0.3  # relative deviation above which a gain sets no standard for others


@dataclass(frozen=True, eq=False, kw_only=True)
class Observations:
    """A row for each usable path, by snapshot and then by link. Vectors are in the world frame.

    Where the heading is unknown, the mobile's vectors lack that turn.

    Attributes:
        snapshot: (path,).
        link: (path,).
        slot: Which of its snapshot's clock biases it has, (path,).
        row: In its link's table, (path,).
        track: Numbered over all links, (path,).
        value: The measurements, 0 where unknown, (path, 6).
        known: Which were made, (path, 6).
        factor: Their errors in terms of the table's, which have unit variance, (path, 6, 6).
        covariance: (path, 6, 6).
        curvature: Of the wavefront, and its deviation, 1/m; 0 and infinite if unknown, (path, 2).
        stated: False where the deviations are only nominal, (path,).
        axes: What each end projects a direction on, (path, end, 2, 3).
        direction: The measured one, in front of a planar array, (path, end, 3).
        spread: Its two independent errors, one deviation long, (path, end, 2, 3).
        mirror: Normal of the plane whose sides an end confuses, or zeros, (path, end, 3).
        folded: Whether it has one, (path, end).
        origin: The station, m, (path, 3).
        mobile_rotation: (path, 3, 3).
        level: Power in dB, or NaN, (path,).
        firm: Whether that power and the angles can be relied on, (path,).
        shadowed: Whether it may be a line of sight that bent round an edge, (path,).
        weakness: The factor that its amplitude suggests for the angles' deviations, where the
            table states the same for all paths, (path,).
    """

    snapshot: IntArray
    link: IntArray
    slot: IntArray
    row: IntArray
    track: IntArray
    value: FloatArray
    known: BoolArray
    factor: FloatArray
    covariance: FloatArray
    curvature: FloatArray
    stated: BoolArray
    axes: FloatArray
    direction: FloatArray
    spread: FloatArray
    mirror: FloatArray
    folded: BoolArray
    origin: FloatArray
    mobile_rotation: FloatArray
    level: FloatArray
    firm: BoolArray
    shadowed: BoolArray
    weakness: FloatArray

    def __len__(self) -> int:
        return len(self.snapshot)

    @cached_property
    def slots(self) -> int:
        """Clock biases of a state."""
        return int(self.slot.max(initial=0)) + 1

    @cached_property
    def sounding(self) -> IntArray:
        """Numbers the paths of one link and snapshot alike, from 0, (path,)."""
        new = begins(self.snapshot) | begins(self.link)
        return np.cumsum(new) - 1

    @cached_property
    def blur(self) -> FloatArray:
        """The larger angular deviation of each end, rad, (path, end)."""
        return np.sqrt((self.spread**2).sum(3).max(2))

    @cached_property
    def by_track(self) -> IntArray:
        """The rows track by track, each in the order of its snapshots."""
        return np.argsort(self.track, kind="stable")

    def sides(self) -> FloatArray:
        """Each `direction` and its `spread`, in front and behind: (path, end, side, 3, 3)."""
        return self.mirrored(np.concatenate([self.direction[:, :, None], self.spread], axis=2))

    def mirrored(self, vectors: FloatArray) -> FloatArray:
        """Vectors (path, end, n, 3) and their images in each end's plane, on a new third axis."""
        normal = self.mirror[:, :, None]
        return np.stack([vectors, vectors - 2 * dot(vectors, normal)[..., None] * normal], axis=2)

    def take(self, rows: IntArray) -> "Observations":
        """The given paths."""
        return Observations(**{f.name: getattr(self, f.name).take(rows, 0) for f in fields(self)})

    def scaled(self, scale: float) -> "Observations":
        """The same with all deviations times `scale`."""
        wider = {name: getattr(self, name) * scale for name in ("factor", "spread")}
        return replace(self, **wider, covariance=self.covariance * scale**2)

    def corrected(self, shared: FloatArray) -> "Observations":
        """The same with the stations' poses and offsets, and the mounting, put right."""
        if not shared.any():
            return self
        stations, value = by_station(shared), self.value.copy()
        value[:, LENGTH] -= stations[self.link, OFFSET] * self.known[:, LENGTH]
        turned = replace(self, value=value, origin=self.origin + stations[self.link, SHIFT])
        if stations[:, TURN].any() or shared[MOUNTING].any():
            turned = turned._turned(stations[:, TURN], shared[MOUNTING])
        if not (stations[:, RAMP].any() or shared[MOBILE_RAMP].any()):
            return turned
        mobile = (turned.mobile_rotation.reshape(-1, 3) @ shared[MOBILE_RAMP]).reshape(-1, 3)
        return turned._without(np.stack([stations[self.link, RAMP], mobile], 1))

    def _turned(self, stations: FloatArray, mounting: FloatArray) -> "Observations":
        """With each station's array turned by a rotation vector, and the mobile's in its mount."""
        mounted = (self.mobile_rotation.reshape(-1, 3) @ mounting).reshape(-1, 3)
        turn = np.stack([stations[self.link], mounted], 1)
        names = ("axes", "spread", "direction", "mirror")
        turned: dict[str, Any] = {name: rotate(turn, getattr(self, name)) for name in names}
        own = (self.mobile_rotation.reshape(-1, 3) @ rotation_matrix(mounting)).reshape(-1, 3, 3)
        return replace(self, **turned, mobile_rotation=own)

    def _without(self, ramp: FloatArray) -> "Observations":
        """With a phase ramp (path, end, 3) taken out of every direction."""
        value, moved = self.value.copy(), self.direction - ramp
        value[:, :4] -= dot(self.axes, ramp[:, :, None]).reshape(-1, 4) * self.known[:, :4]
        flat = moved - dot(moved, self.mirror)[..., None] * self.mirror
        rise = np.sqrt(np.maximum(1 - dot(flat, flat), 0))[..., None]
        # An end that sees the whole sphere measures about the direction that it first found.
        direction = np.where(
            self.folded[..., None], unit(flat + rise * self.mirror), self.direction
        )
        return replace(self, value=value, direction=direction)


def observe(stretch: Stretch, model: Model, tracks: Sequence[IntArray] | None) -> Observations:
    """Gather the paths that have poses. Without `tracks`, each is a track of its own."""
    parts, first = [], 0
    for index, (link, table) in enumerate(zip(stretch.links, stretch.tables, strict=True)):
        rotations, origin = link_rotations(link, model), link.poses.tx_position
        usable = is_posed(link, model) & (table.status == "ok") & model.used[index]
        rows = np.flatnonzero(usable[table.snapshot])
        sounding = table.snapshot[rows]
        part = _measurements(table, rows, link, model)
        for name in ("axes", "spread"):
            part[name] = part[name] @ rotations[sounding].mT
        for name in ("direction", "mirror"):
            part[name] = (rotations[sounding] @ part[name][..., None])[..., 0]
        track = rows if tracks is None else tracks[index][rows]
        part |= {"snapshot": stretch.snapshots[index][sounding], "link": np.full(len(rows), index)}
        part |= {"row": rows, "track": first + track, "slot": 0 * rows}
        part |= {"origin": origin[sounding] * [1.0, 1.0, not model.planar]}
        parts.append(part | {"mobile_rotation": rotations[sounding, 1]})
        first += len(table.value)
    joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    found = Observations(**joined).take(np.argsort(joined["snapshot"], kind="stable"))
    return replace(found, slot=model.slot(found.link))


def link_rotations(link: Link, model: Model) -> FloatArray:
    """The station's and the mobile's rotation (snapshot, end, 3, 3), NaN where one is missing.

    Of a mobile whose heading is free only the tilt is kept; it is level if none was recorded.
    """
    rotations = np.full((len(link.time), 2, 3, 3), np.nan)
    for end, node in enumerate((link.station, link.mobile)):
        if node.rotation is not None:
            rotations[:, end] = node.rotation
    if model.heading_free and link.mobile.rotation is None:
        rotations[:, 1] = np.eye(3)
    elif model.heading_free:
        rotations[:, 1] = turn_about_vertical(-recorded_heading(link)) @ rotations[:, 1]
    return rotations


def recorded_heading(link: Link) -> FloatArray:
    """The world azimuth of the mobile's +x, or NaN, (snapshot,)."""
    if link.mobile.rotation is None:
        return np.full(len(link.time), np.nan)
    return np.arctan2(link.mobile.rotation[:, 1, 0], link.mobile.rotation[:, 0, 0])


def is_posed(link: Link, model: Model) -> BoolArray:
    """Which of a link's snapshots have all that is needed of the poses."""
    rotations, origin = link_rotations(link, model), link.poses.tx_position
    return np.isfinite(rotations.sum((1, 2, 3)) + origin.sum(1))


def table_columns(link: Link) -> IntArray:
    """The place among a table's parameters of each measurement."""
    return np.array([2 * end + k for end in link.ends for k in (0, 1)] + [DELAY, DOPPLER])


def path_levels(table: PathTable) -> tuple[FloatArray, BoolArray]:
    """Each path's power in dB, and whether that and its angles can be relied on."""
    power = np.where(table.power > 0, table.power, np.nan)
    doubts = PathFlag.AMBIGUOUS_ANGLE | PathFlag.OUTSIDE_PATTERN
    vague = table.std[:, table.layout.nonlinear] > VAGUE_GAIN * np.sqrt(power)
    return 10 * np.log10(power), np.isfinite(power) & ~vague & (table.flags & doubts == 0)


def _measurements(table: PathTable, rows: IntArray, link: Link, model: Model) -> dict[str, Any]:
    """The fields of `Observations` that the table alone gives, in the arrays' frames."""
    level, firm = path_levels(table)
    columns, count = table_columns(link), len(rows)
    speed = -table.wavelength if table.layout.doppler and _stands(link) else np.nan
    units = np.array([1, 1, 1, 1, SPEED_OF_LIGHT, speed])
    raw, std = table.value[rows][:, columns] * units, table.std[rows][:, columns] * abs(units)
    if model.clock != "known":
        raw[:, LENGTH] = _unwrapped(table, firm)[rows] * SPEED_OF_LIGHT
    cosine, cosine_std = (each[rows][:, columns[:4]] for each in (table.cosine, table.cosine_std))
    line: BoolArray = np.isnan(raw[:, :4]) & np.isfinite(cosine)
    known = np.isfinite(raw)
    known[:, :4] |= line
    known[:, 1:4:2] &= not model.planar
    std[:, :4] = np.where(line, cosine_std, std[:, :4])
    stated = (~np.isnan(std) | ~known).all(1)
    known &= ~np.isinf(std)
    std = np.maximum(np.where(np.isfinite(std), std, NOMINAL_STD), EXACT)
    alike = np.allclose(table.std[:, :5], table.std[:1, :5], 1e-6, 0, equal_nan=True)
    weakness = np.ones(count)
    if alike and len(level) and np.isfinite(level).all():
        weakness = np.hypot(10 ** ((level.mean() - level[rows]) / 20), SYSTEMATIC)
    shadowed = _shadowed(table, level)[rows] & model.heading_free
    std[shadowed, :4] = np.hypot(std[shadowed, :4], EDGE_BEND)

    mirror = np.broadcast_to(table.mirrors[list(link.ends)], (count, 2, 3))
    angles, by_end = raw[:, :4].reshape(count, 2, 2), (count, 2, 2)
    line, cosine, angle_std = (
        line.reshape(by_end),
        cosine.reshape(by_end),
        std[:, :4].reshape(by_end),
    )
    stand_in = np.where(line, np.arcsin(np.clip(cosine, -1, 1)), 0) * [1, -1] + [0, np.pi / 2]
    azimuth, zenith = np.moveaxis(np.where(np.isnan(angles), stand_in, angles), -1, 0)
    direction, across = (
        unit_vector(azimuth, zenith),
        unit_vector(azimuth + np.pi / 2, np.pi / 2 + 0 * zenith),
    )
    tangents = np.stack([across, unit_vector(azimuth, zenith + np.pi / 2)], axis=2)
    flat = mirror.any(2) | np.isnan(angles[..., 0])
    mirror = np.where((flat & ~mirror.any(2))[..., None], [1.0, 0, 0], mirror)
    axes = np.where(flat[..., None, None], _plane_axes(mirror), tangents)
    slopes = tangents * np.stack([np.sin(zenith), 1 + 0 * zenith], axis=-1)[..., None]
    blocks = np.where(line[..., None], np.eye(2), axes @ slopes.mT * ~line[..., None, :])
    # Near the rim of a planar array's view only the cosines have linear errors.
    usual = (mirror[..., :1] == 1) & np.isfinite(cosine)
    rim_std = np.nan_to_num(cosine_std.reshape(by_end), posinf=0) * usual
    rim = direction[..., :1] ** 2 < RIM * rim_std.max(2, keepdims=True)
    factor = np.zeros((count, MEASUREMENTS, MEASUREMENTS))
    factor[:, STATION_END, STATION_END], factor[:, MOBILE_END, MOBILE_END] = blocks.swapaxes(0, 1)
    factor[:, LENGTH, LENGTH], factor[:, RATE, RATE] = 1, -1
    factor *= std[:, None] * known[..., None]
    own = path_correlations(table, link, rows[:, None])[:, 0, :, 0]
    covariance = factor @ own @ factor.mT
    variance = np.einsum("pii->pi", covariance)
    variance[:, :4] = np.maximum(variance[:, :4], (rim * rim_std**2).reshape(count, 4))
    variance += EXACT**2
    # There an angle's linear deviation has no limit, but its error has.
    limit = np.where(rim_std > 0, 2 * np.sqrt(rim_std), np.inf)
    steepness = np.where(line, 1 / np.maximum(direction[..., :1], EXACT), 1)
    spread = slopes * np.minimum(angle_std * steepness, limit)[..., None]
    seen = np.where(usual, cosine, (axes @ direction[..., None])[..., 0]).reshape(count, 4)
    return {
        "value": np.where(known, np.c_[seen, raw[:, LENGTH:]], 0),
        "known": known,
        "factor": factor,
        "covariance": covariance,
        "curvature": _curvatures(table)[rows],
        "stated": stated,
        "axes": axes,
        "direction": direction,
        "spread": spread * known[:, :4].reshape(count, 2, 2, 1),
        "mirror": mirror,
        "folded": flat,
        "level": level[rows],
        "firm": firm[rows],
        "shadowed": shadowed,
        "weakness": np.where(shadowed, 1, weakness),
    }


def path_correlations(table: PathTable, link: Link, rows: IntArray) -> FloatArray:
    """Correlations (batch, path, 6, path, 6) of the table's rows (batch, path) of one snapshot."""
    batch, size = len(rows), MEASUREMENTS * rows.shape[1]
    matrix = np.tile(np.eye(size), (batch, 1, 1))
    if table.correlation is not None and batch:
        snapshot, stride = table.snapshot[rows[:, 0]], table.layout.size
        place = stride * (rows - table.offset[snapshot, None])[..., None] + table_columns(link)
        upper = np.triu_indices(size, 1)
        pair = [place.reshape(batch, size)[:, index] for index in upper]
        left, right = np.minimum(*pair), np.maximum(*pair)
        packed = left * (2 * stride * table.count[snapshot, None] - left - 1) // 2
        packed += right - left - 1 + table.correlation_offset[snapshot, None]
        entries = np.nan_to_num(table.correlation[packed])
        matrix[:, upper[0], upper[1]] = matrix[:, upper[1], upper[0]] = entries
    return matrix.reshape(batch, rows.shape[1], MEASUREMENTS, rows.shape[1], MEASUREMENTS)


def _curvatures(table: PathTable) -> FloatArray:
    """That of the end which measures it better. A path off planes has the same at both."""
    best = np.tile([0, np.inf], (len(table.value), 1))
    for name in table.curvatures.keys() & CURVATURES[:2]:
        value, std = table.curvatures[name], table.curvatures[f"{name}_std"]
        own = np.c_[value, np.hypot(std, WARPED * value)]
        best = np.where((own[:, 1] < best[:, 1])[:, None], own, best)
    return best


def _shadowed(table: PathTable, level: FloatArray) -> BoolArray:
    """First paths that are far weaker than another. A known heading would expose their bend."""
    best = np.full(len(table.count), -np.inf)
    np.fmax.at(best, table.snapshot, level)
    weak = level < best[table.snapshot] - SHADOW
    return weak & best_in_group(table.snapshot, -table.value[:, DELAY])


def _plane_axes(normal: FloatArray) -> FloatArray:
    """Two axes (..., 2, 3) across a normal: y and z for x."""
    first = unit(cross(UP, normal) + np.array([0, 1e-12, 0]))
    return np.stack([first, cross(normal, first)], axis=-2)


def _stands(link: Link) -> bool:
    """Whether the station stays in place, as Doppler shifts and the map assume."""
    position = link.poses.tx_position
    return not (abs(np.diff(position, axis=0)) > 0).any()


def _unwrapped(table: PathTable, firm: BoolArray) -> FloatArray:
    """Delays under a clock bias, in the period that puts the strong paths earliest."""
    delay, period, snapshot = table.value[:, DELAY], table.delay_period, table.snapshot
    if not np.isfinite(period + delay.sum()):
        return delay
    order = np.lexsort((delay, snapshot))
    ordered, first = delay[order], table.offset[snapshot]
    # Paths that are not resolved may have vast gains that cancel.
    weight, most = np.nan_to_num(np.sqrt(table.power)), np.zeros(len(table.count))
    np.maximum.at(most, snapshot, weight * firm)
    weight = np.minimum(weight, most[snapshot])[order]
    weight = weight / (np.bincount(snapshot, weight)[snapshot] + 1e-300)
    before = np.cumsum(weight) - weight
    # The mean excess delay if each path were the first.
    excess = np.bincount(snapshot, weight * ordered)[snapshot] - ordered
    excess += period * (before - before[first])
    excess = np.where(ordered == ordered[first], excess / UNWRAPPED, excess)
    begins = best_in_group(
        snapshot, np.where((weight > 0) | (ordered == ordered[first]), -excess, -np.inf)
    )
    start = np.zeros(len(table.count))
    start[snapshot[begins]] = ordered[begins]
    return delay + period * (delay < start[snapshot])
