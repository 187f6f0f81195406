"""Tell front from back for a tilted planar array, by the paths' elevations.

Vertical walls and level floors, in any number and order, keep the magnitude of a path's elevation.
So it is the same at both ends on the right side of the array, and not in its mirror image, unless
the array stands upright. How many paths obey this, how closely, and how far the mounts are off
the level, is estimated from the paths.
"""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from ..dtypes import BoolArray, FloatArray
from ..geometry import unit_vector
from ..links import Link
from ..sounder.manifold import ArrayManifold
from ..sounder.parameters import DELAY, END_COLUMNS
from ..sounder.pattern import PatternArray
from ..sounder.sounder import Sounder
from .estimate import PathFlag
from .table import PathTable, propagate

FLOORS = np.geomspace(3e-4, 3e-2, 9)  # rad: the errors of mounts and walls that are tried
TILT, TILT_ROUNDS = 0.02, 4  # rad by which a mount may be off, and steps towards that
SHARES = np.linspace(0, 0.98, 8)  # of the paths that keep their elevation
STRAY = 1.0  # probability density, near zero, of the difference of two unrelated sines
BEHIND = 0.25  # prior odds of the back; the front has more gain, and was aimed at the scene
CONVINCING = 10.0  # posterior odds from which a path is moved behind the array
NUDGE = 1e-6


def two_sided(sounder: Sounder) -> list[int]:
    """The ends whose side matters: a pattern has another gain behind its mirror plane."""
    ends = enumerate(sounder.ends)
    return [
        n for n, end in ends if isinstance(end, PatternArray) and end.whole and end.mirror.any()
    ]


def resolve_sides(table: PathTable, link: Link, sounder: Sounder) -> PathTable:
    """The table with those paths behind their array that plainly came from there, and marked."""
    rotations = [link.station.rotation, link.mobile.rotation][:: -1 if link.uplink else 1]
    if rotations[0] is None or rotations[1] is None or not len(table.value):
        return table
    up = np.stack([rotation[table.snapshot, 2] for rotation in rotations if rotation is not None])
    behind = _posterior_behind(table, up) > CONVINCING / (1 + CONVINCING)
    for end in two_sided(sounder):
        table = _mirrored(table, sounder.ends[end], end, behind[end])
    return table


def _posterior_behind(table: PathTable, up: FloatArray) -> FloatArray:
    """For each end and path (2, path), given world z in the arrays' frames (2, path, 3)."""
    angles, std = (values[:, :DELAY].reshape(-1, 2, 2).T for values in (table.value, table.std))
    direction, mirror = unit_vector(*angles), table.mirrors[:, None]
    images = direction, direction - 2 * np.vecdot(direction, mirror)[..., None] * mirror
    sides = np.array(list(product((0, 1), repeat=2)))
    prior = np.where(sides, BEHIND * table.mirrors.any(1), 1).prod(1)[:, None]
    rays = np.array(images)[sides, [0, 1]]  # (sides, end, path, 3)
    sines = np.vecdot(rays, up)
    gap = abs(sines[:, 0]) - abs(sines[:, 1])
    # Errors in zenith count in full, and those in azimuth as far as the array is tilted.
    variance = (std[1] ** 2 + std[0] ** 2 * (1 - up[..., 2] ** 2)).sum(0)
    # How the gap follows each array's tilt, (sides, path, 6).
    slope = np.sign(sines)[..., None] * (rays - sines[..., None] * up) * [[[1]], [[-1]]]
    slope = np.nan_to_num(slope.swapaxes(1, 2).reshape(*gap.shape, -1))
    best = latest = _weighed(gap, variance, prior, 0.0)
    count = np.count_nonzero(table.count)  # snapshots repeat their paths, so all count as one
    for _ in range(TILT_ROUNDS):
        weight = np.nan_to_num(latest.precision)
        weighted = (slope * weight[..., None] / count).reshape(-1, 6).T
        covariance = np.linalg.inv(weighted @ slope.reshape(-1, 6) + np.eye(6) / TILT**2)
        told = slope @ covariance @ (weighted @ np.nan_to_num(gap).ravel())
        # Each path is judged by the tilts that the others tell.
        doubt = np.vecdot(slope @ covariance, slope)
        rest = np.maximum(1 - doubt * weight, 1e-3)
        latest = _weighed((gap - told) / rest, variance, prior, doubt / rest)
        best = max(best, latest, key=lambda each: each.evidence)
    return sides.T @ best.posterior


class _Weighed(NamedTuple):
    """The likeliest floor and share: the log evidence, and arrays (sides, path).

    Attributes:
        precision: Of a gap, times the probability that the path keeps its elevation on these sides.
    """

    evidence: float
    posterior: FloatArray
    precision: FloatArray


def _weighed(
    gap: FloatArray, variance: FloatArray, prior: FloatArray, doubt: FloatArray | float
) -> _Weighed:
    """For gaps (sides, path) with their own `variance`, and the `doubt` that the tilts add."""
    own = (variance + FLOORS[:, None] ** 2)[:, None]
    spread = own + doubt
    level = np.nan_to_num(np.exp(-(gap**2) / (2 * spread)) / np.sqrt(2 * np.pi * spread), nan=STRAY)
    joint = prior * (STRAY + SHARES[:, None, None, None] * (level - STRAY))
    evidence = np.log(joint.sum(2)).sum(2)
    share, floor = np.unravel_index(evidence.argmax(), evidence.shape)
    total = joint[share, floor].sum(0)
    kept = prior * SHARES[share] * level[floor] / total
    return _Weighed(evidence.max(), joint[share, floor] / total, kept / own[floor])


def _mirrored(table: PathTable, array: ArrayManifold, end: int, chosen: BoolArray) -> PathTable:
    """The `chosen` paths at their mirror images, with the gains that they then have."""
    if not chosen.any():
        return table
    size, own, cosine = table.layout.size, END_COLUMNS[end], table.cosine.copy()
    nudged = table.value[chosen, None] + NUDGE * np.eye(size + 1, size)
    images = _images(table, array, end, nudged.reshape(-1, size)).reshape(nudged.shape)
    slope = np.tile(np.eye(size), (len(chosen), 1, 1))
    changed = np.r_[own, table.layout.nonlinear : size]
    change = (images[:, :-1] - images[:, -1:]).mT
    change[:, own.start] = np.arcsin(np.sin(change[:, own.start]))  # across 180 degrees
    slope[np.ix_(chosen, changed)] = np.nan_to_num(change[:, changed]) / NUDGE
    value, std = table.value.copy(), table.std.copy()
    value[chosen], cosine[chosen, own] = images[:, -1], array.cosines(images[:, -1, own])[0]
    correlation = None if table.correlation is None else np.array(table.correlation)
    for snapshot in np.unique(table.snapshot[chosen]):
        rows = table.rows(snapshot)
        deviations, packed = propagate(slope[None, rows], table.covariance(snapshot)[None])
        std[rows] = np.where(np.isnan(std[rows]), np.nan, deviations[0])
        if correlation is not None:
            correlation[slice(*table.correlation_offset[snapshot : snapshot + 2])] = packed[0]
    flags = table.flags | (chosen * np.uint8(PathFlag.BEHIND_ARRAY))
    return replace(table, value=value, std=std, correlation=correlation, cosine=cosine, flags=flags)


def _images(table: PathTable, array: ArrayManifold, end: int, value: FloatArray) -> FloatArray:
    """The rows `value` of the paths from the mirror images that give the same ports' outputs."""
    own, layout, image = END_COLUMNS[end], table.layout, value.copy()
    direction = array.directions(value[:, own])
    image[:, own] = array.coordinates(
        direction - 2 * np.outer(direction @ array.mirror, array.mirror)
    )
    here, there = (array.responses(rows[:, own])[0] for rows in (value, image))
    turn = here @ np.linalg.pinv(there)
    gain = (
        value[:, layout.nonlinear :].copy().view(complex).reshape(-1, *layout.polarizations[::-1])
    )
    gain = turn.mT @ gain if end else gain @ turn
    image[:, layout.nonlinear :] = gain.reshape(len(gain), -1).view(float)
    return image
