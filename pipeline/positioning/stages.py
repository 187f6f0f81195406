"""The campaign-wide stages: tracks, positions with the map, and the smoothed trajectory."""

from collections.abc import Callable, Iterable, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from ..dtypes import FloatArray
from ..errors import InputError
from ..geometry import Poses
from ..links import Link, campaign_times
from ..paths.table import PathTable
from ..settings import METHODS, LocalizationSettings, require
from ..tracking.continuity import measure_continuity
from ..tracking.path_tracker import track_paths
from ..tracking.snapshot_order import order_by_likeness
from .association.rays import LEEWAY, RaySource
from .association.windows import Interpretation, interpret_campaign
from .least_squares.localizer import locate_least_squares
from .results import Fixes, Landmarks, Localization, Stations
from .rts_smoother import smooth_trajectory, unsmoothed
from .snapshot_fix import Positions, fit_positions
from .variance_components import learn_weights

DEFAULTS = LocalizationSettings()
MOST_PASSES = 3
UNRELATED = (
    "Neighbouring snapshots differ as much as distant ones, so they are taken for unrelated "
    'positions: no tracks and no smoothing. If they do form a drive, set motion = "drive".'
)


def locate_campaign(
    table: PathTable, poses: Poses, settings: LocalizationSettings = DEFAULTS, *, method: str = "ml"
) -> Localization:
    """Track the paths of a campaign, locate the receiver, and smooth its trajectory.

    Args:
        table: The paths of every snapshot.
        poses: A row for each snapshot. Without rotations there are tracks but no positions.
        settings: What is known, and what must be estimated.
        method: "ml" for the robust localizer; "esprit" or "tensor" for that of Jiang et al.
    """
    require(method in METHODS, "method", method, "one of " + ", ".join(METHODS))
    _check_poses(poses, len(table.count))
    settings = replace(
        settings,
        clock="known" if settings.clock in ("auto", "known") else "unknown",
        heading="unknown" if settings.heading == "unknown" else "known",
    )
    continuity = measure_continuity(table, settings)
    track = track_paths(table, poses, settings, continuity)
    if method == "ml":
        found = _robust(RaySource(table, poses, settings, track), poses, continuity.drive)
    else:
        found = _least_squares(table, poses, settings)
    fixes = found.fixes
    if continuity.drive:
        smoothed = smooth_trajectory(
            poses.time,
            fixes.position,
            fixes.covariance,
            hardware=found.hardware,
            survey=found.survey,
            trust=min(found.trust, 1),
        )
    else:
        smoothed = unsmoothed(fixes.position, fixes.covariance)
        if settings.motion == "auto" and np.count_nonzero(table.count) > 1:
            fixes = replace(fixes, notes=(*fixes.notes, UNRELATED))
    return Localization(fixes=fixes, track=track, smoothed=smoothed)


def locate_links(
    links: Sequence[Link],
    tables: Sequence[PathTable],
    settings: LocalizationSettings = DEFAULTS,
    *,
    method: str = "ml",
    pointing: Sequence[tuple[float, float]] | None = None,
    mapper: Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]] = map,
) -> Localization:
    """Locate the mobile from each link, and fuse the links' positions."""
    time, rows = campaign_times(links)
    parts = []
    for link, table in zip(links, tables, strict=True):
        if link.uplink:
            swap = [2, 3, 0, 1, *range(4, table.layout.size)]
            fields = {name: getattr(table, name)[:, swap] for name in ("value", "std")}
            fields |= {name: getattr(table, name)[:, swap[:4]] for name in ("cosine", "cosine_std")}
            table = replace(table, correlation=None, **fields)
        parts.append(locate_campaign(table, link.poses, settings, method=method))
    declared = np.array([link.poses.tx_position[:1].sum(0) for link in links])
    rotation = np.full((len(links), 3, 3), np.nan)
    for own, link in zip(rotation, links, strict=True):
        if link.station.rotation is not None and len(link.time):
            own[:] = link.station.rotation[0]
    stations = Stations(
        name=np.array([link.name for link in links]),
        status=np.where(np.isfinite(rotation).all((1, 2)), "ok", "no_pose"),
        declared_position=declared,
        position=declared,
        position_std=np.full(declared.shape, settings.tx_position_std),
        declared_rotation=rotation,
        rotation=rotation,
        rotation_std=np.full(declared.shape, settings.tx_rotation_std),
        clock_offset=np.zeros((len(links), 2)),
    )
    none = np.zeros(0, int)
    landmarks = Landmarks(
        station=none,
        kind=np.zeros(0, "U16"),
        position=np.zeros((0, 3)),
        covariance=np.zeros((0, 3, 3)),
        sightings=none,
        track=none,
    )
    if len(parts) == 1:
        return replace(parts[0], stations=stations, landmarks=landmarks)
    information, pull = np.zeros((len(time), 3, 3)), np.zeros((len(time), 3, 1))
    status = np.full(len(time), "no_paths", "U16")
    for part, row in zip(parts, rows, strict=True):
        status[row], fixed = part.fixes.status, np.isfinite(part.fixes.covariance[:, 0, 0])
        weight = np.linalg.inv(part.fixes.covariance[fixed])
        information[row[fixed]] += weight
        pull[row[fixed]] += weight @ part.fixes.position[fixed, :, None]
    fixed, covariance = information[:, 0, 0] > 0, np.full(information.shape, np.nan)
    status[fixed], covariance[fixed] = "ok", np.linalg.inv(information[fixed])
    position, first = (covariance @ pull)[..., 0], 0
    tracks = []
    for part in parts:
        tracks.append(part.track + first)
        first += part.track.max(initial=-1) + 1
    fixes = Fixes(
        status=status,
        position=position,
        covariance=covariance,
        kind=np.concatenate([part.fixes.kind for part in parts]),
    )
    zero = np.zeros_like(covariance)
    return Localization(
        fixes=fixes,
        track=np.concatenate(tracks),
        smoothed=smooth_trajectory(time, position, covariance, hardware=zero, survey=zero, trust=1),
        stations=stations,
        landmarks=landmarks,
    )


def _check_poses(poses: Poses, count: int) -> None:
    shapes = {"time": (), "tx_position": (3,), "tx_rotation": (3, 3), "rx_rotation": (3, 3)}
    for name, shape in shapes.items():
        value: FloatArray | None = getattr(poses, name)
        if value is not None and np.shape(value) != (count, *shape):
            raise InputError(
                f"{name} has shape {np.shape(value)}: give {(count, *shape)}, a row per snapshot"
            )


def _interpret(source: RaySource, poses: Poses, drive: bool) -> Interpretation:
    """Read the paths. What unrelated snapshots leave ambiguous, similar ones may settle."""
    table, settings, usable = source.table, source.settings, np.flatnonzero(source.usable)
    interpretation = interpret_campaign(source, usable, drive=drive)
    if not drive and interpretation.ambiguous.any() and len(usable) > 1:
        order = order_by_likeness(table, usable, settings)
        continuity = replace(measure_continuity(table, settings, order), drive=True)
        linked = copy(source)
        linked.track = track_paths(table, poses, settings, continuity, order)
        interpretation.settle(interpret_campaign(linked, order, drive=True), table.snapshot)
    return interpretation


def _robust(source: RaySource, poses: Poses, drive: bool) -> Positions:
    """Read and fit; and again with other gates if the stated deviations prove far off."""
    for _ in range(MOST_PASSES):
        interpretation = _interpret(source, poses, drive)
        found = fit_positions(source, interpretation)
        if 1 / LEEWAY < found.trust / source.trust < LEEWAY:
            break
        source.trust = found.trust
    return fit_positions(source, interpretation) if learn_weights(source, interpretation) else found


def _least_squares(table: PathTable, poses: Poses, settings: LocalizationSettings) -> Positions:
    """The paper's fixes. The base station's share of the covariance is what its deviations add."""
    fixes = locate_least_squares(table, poses, settings)
    survey = np.zeros_like(fixes.covariance)
    if settings.tx_position_std or settings.tx_rotation_std:
        exact = replace(settings, tx_position_std=0.0, tx_rotation_std=0.0)
        added = fixes.covariance - locate_least_squares(table, poses, exact).covariance
        variance, axes = np.linalg.eigh(np.nan_to_num(added))
        survey = axes * np.maximum(variance, 0)[:, None] @ axes.mT
    return Positions(fixes=fixes, hardware=np.zeros_like(survey), survey=survey)
