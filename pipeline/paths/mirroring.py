"""Move a patterned panel's paths to their likeliest image, with the gain that they have there."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ..dtypes import SPEED_OF_LIGHT, FloatArray, IntArray
from ..geometry import unit_vector, wrap
from ..links import Link
from ..sounder.images import Images
from ..sounder.parameters import DELAY, END_COLUMNS
from ..sounder.pattern import PatternArray
from ..sounder.sounder import Sounder
from ..sounder.spherical import ElementArray, SphericalManifold
from .estimate import PathFlag
from .sides import Rays, reading_probabilities
from .table import PathTable, propagate

# A path that is wrongly moved behind spoils its snapshot's power, and one that wrongly stays hardly
# does. So a reading's odds are divided by the factor by which it raises that power, to this power.
CAUTION = 0.9
DOUBTFUL = 0.05  # the probability of another image, from which a path is marked
SHARPEST = 0.05  # rad; a wider deviation is that of the rivals, which are weighed here anew
NUDGE = 1e-6


@dataclass(frozen=True, eq=False, kw_only=True)
class Placement:
    """What positioning has found of a link; NaN where it found nothing.

    Attributes:
        link: With the station's rotation as it was estimated.
        position: Of the mobile, m, (snapshot, 3).
        position_variance: Of that position along an axis, m^2, (snapshot,).
        clock_offset: m by which the paths seem too long, (snapshot,).
        track: Of each path, (path,).
        corner: Where each path comes from last, as the mobile would see it, m, (path, 3).
    """

    link: Link
    position: FloatArray
    position_variance: FloatArray
    clock_offset: FloatArray
    track: IntArray
    corner: FloatArray


def panels(sounder: Sounder) -> dict[int, Images]:
    """The ends whose side matters: a pattern has another gain behind its mirror plane."""
    found = {}
    for index, end in enumerate(sounder.ends):
        pattern = end.pattern if isinstance(end, ElementArray) else end
        whole = isinstance(pattern, PatternArray) and pattern.whole and end.observable.all()
        if isinstance(end, SphericalManifold) and whole and end.mirror.any():
            found[index] = Images(end)
    return found


def resolve_sides(
    table: PathTable, ends: dict[int, Images], placement: Placement | None
) -> PathTable:
    """The table with each path at its likeliest image, and the others' share in its deviations.

    Args:
        ends: The sounder's `panels`.
        placement: None only for a link without snapshots.
    """
    if not ends:
        return table
    counts = [len(ends[end]) if end in ends else 1 + table.mirrors[end].any() for end in (0, 1)]
    readings = np.array(list(product(*map(range, counts))))
    with np.errstate(all="ignore"):
        values = np.array([_moved(table, ends, table.value, reading) for reading in readings])
        power_db = 10 * np.log10((values[..., table.layout.nonlinear :] ** 2).sum(2))
        probability = np.ones(power_db.shape)
        if placement is not None and len(table.value):
            probability = reading_probabilities(_rays(table, placement, readings, values, power_db))
        # The side of an end without a pattern is not reported.
        same = (readings[:, None, list(ends)] == readings[:, list(ends)]).all(2)
        others = np.bincount(table.snapshot, table.power)[table.snapshot] - table.power
        score = same @ probability / (others + 10 ** (power_db / 10)) ** CAUTION
    best, paths = np.nan_to_num(score, nan=-np.inf).argmax(0), np.arange(len(table.value))
    chosen, value = readings[best], values[best, paths]
    change = np.nan_to_num(values - value)
    change[..., :DELAY] = wrap(change[..., :DELAY])
    flags, cosine, sides = table.flags.copy(), table.cosine.copy(), {}
    for end, images in ends.items():
        own, image, name = END_COLUMNS[end], readings[:, end, None], ("aod", "aoa")[end]
        lobe, mirrored = image // 2 != chosen[:, end] // 2, image % 2 != chosen[:, end] % 2
        change[..., own] *= lobe[..., None]  # a mirror image is read from the table's `mirrors`
        cosine[:, own] = images.array.cosines(value[:, own])[0]
        doubt = (probability * mirrored).sum(0)
        opposite = np.ravel_multi_index((chosen ^ (np.arange(2) == end)).T, counts)
        sides[f"{name}_mirror_probability"] = doubt
        sides[f"{name}_mirror_db"] = power_db[opposite, paths] - power_db[best, paths]
        flags[chosen[:, end] % 2 == 1] |= np.uint8(PathFlag.BEHIND_ARRAY)
        flags[doubt > DOUBTFUL] |= np.uint8(PathFlag.AMBIGUOUS_SIDE)
        flags[(probability * lobe).sum(0) > DOUBTFUL] |= np.uint8(PathFlag.AMBIGUOUS_ANGLE)
    extra = (probability[..., None] * change**2).sum(0)
    table = _with_errors(table, _slopes(table, ends, chosen), extra)
    return replace(table, value=value, cosine=cosine, flags=flags, sides=sides)


def _rays(
    table: PathTable,
    placement: Placement,
    readings: IntArray,
    values: FloatArray,
    power_db: FloatArray,
) -> Rays:
    link, snapshot, directions = placement.link, table.snapshot, []
    for end, node in zip(link.ends, (link.station, link.mobile), strict=True):
        own, mirror = (
            unit_vector(*values[..., END_COLUMNS[end]].transpose(2, 0, 1)),
            table.mirrors[end],
        )
        behind = (readings[:, end, None] % 2 == 1) & (own @ mirror > 0)
        own -= 2 * (behind * (own @ mirror))[..., None] * mirror
        rotation = np.full((3, 3), np.nan) if node.rotation is None else node.rotation[snapshot]
        directions.append((rotation @ own[..., None])[..., 0])
    # A mobile that measures no direction has the one that positioning found.
    found = placement.corner - placement.position[snapshot]
    found /= np.linalg.norm(found, axis=1, keepdims=True)
    directions[1] = np.where(np.isnan(directions[1]), found, directions[1])
    std = table.std[:, :DELAY].reshape(-1, 2, 2)[:, list(link.ends)].T
    return Rays(
        snapshot=snapshot,
        track=placement.track,
        direction=np.stack(directions, 1),
        power_db=power_db,
        behind=(readings % 2).sum(1),
        variance=np.fmin(std, SHARPEST) ** 2,
        length=SPEED_OF_LIGHT * table.value[:, DELAY] - placement.clock_offset[snapshot],
        baseline=(placement.position - link.poses.tx_position)[snapshot],
        baseline_variance=placement.position_variance[snapshot],
    )


def _moved(
    table: PathTable, ends: dict[int, Images], value: FloatArray, reading: IntArray
) -> FloatArray:
    """The rows `value` at these images (end,) or (path, end), with the same ports' outputs."""
    value, gains = value.copy(), slice(table.layout.nonlinear, None)
    for end, images in ends.items():
        own, image = END_COLUMNS[end], np.broadcast_to(reading[..., end], len(value))
        rows = np.flatnonzero(image)
        here = value[rows, own]
        there = images.array.coordinates(images.directions(unit_vector(*here.T), image[rows]))
        value[rows, own] = there
        value[rows[np.isnan(there[:, 0])], gains] = np.nan
        if (real := np.isfinite(there[:, 0])).any():
            rows, turn = rows[real], images.turns(here[real], there[real])
            gain = value[rows, gains].view(complex).reshape(-1, *table.layout.polarizations[::-1])
            gain = turn.mT @ gain if end else gain @ turn
            value[rows, gains] = gain.reshape(len(rows), -1).view(float)
    return value


def _slopes(table: PathTable, ends: dict[int, Images], chosen: IntArray) -> FloatArray:
    """The derivatives of `_moved` by differences, (path, parameter, parameter)."""
    rows, size = np.flatnonzero(chosen.any(1)), table.layout.size
    slope = np.tile(np.eye(size), (len(chosen), 1, 1))
    base = _moved(table, ends, table.value[rows], chosen[rows])
    for column in np.r_[:DELAY, table.layout.nonlinear : size]:
        nudged = table.value[rows] + NUDGE * np.eye(size)[column]
        change = _moved(table, ends, nudged, chosen[rows]) - base
        change[:, :DELAY] = wrap(change[:, :DELAY])
        slope[rows, :, column] = np.nan_to_num(change) / NUDGE
    return slope


def _with_errors(table: PathTable, slope: FloatArray, extra: FloatArray) -> PathTable:
    """The table with its errors mapped by `slope`, and with further ones of variance `extra`."""
    std, packed = table.std.copy(), [np.zeros(0, np.float32)]
    for snapshot in np.flatnonzero(table.count).tolist():
        rows, covariance = table.rows(snapshot), table.covariance(snapshot)[None]
        deviations, correlation = propagate(slope[None, rows], covariance, extra[rows].ravel())
        std[rows] = np.where(np.isnan(std[rows]), np.nan, deviations[0])
        packed.append(correlation[0])
    joined = None if table.correlation is None else np.concatenate(packed)
    return replace(table, std=std, correlation=joined)
