"""The public results of a solved campaign."""

import numpy as np

from ..dtypes import SPEED_OF_LIGHT, TextArray
from .consensus import Consensus
from .model import OFFSET, SHIFT, TURN, by_station
from .notes import Diagnosis, describe
from .nuisance import average
from .observations import is_posed
from .results import KINDS, Fixes, Localization, Smoothed, Stations
from .rotations import rotation_matrix
from .solution import settled


def localization(diagnosis: Diagnosis) -> Localization:
    """Name the statuses and kinds, and describe the stations."""
    model, solution = diagnosis.model, diagnosis.solution
    found, paths, status = solution.snapshots, solution.paths, _statuses(diagnosis)
    first = np.isfinite(found.bias[..., 0]).argmax(1)
    bias = found.bias[np.arange(len(first)), first] / SPEED_OF_LIGHT
    fixes = Fixes(
        status=status,
        position=found.position,
        covariance=found.covariance,
        kind=np.array(KINDS)[paths.kind],
        clock_bias=bias
        if model.clock_free or by_station(model.prior_std)[:, OFFSET].any()
        else None,
        heading=found.heading if model.heading_free else None,
        bounce_point=paths.bounce if diagnosis.robust else None,
        bounce_covariance=paths.bounce_covariance if diagnosis.robust else None,
        bounces=paths.bounces if diagnosis.robust else None,
        surfaces=paths.surfaces,
        notes=describe(diagnosis, status),
    )
    smoothed = Smoothed(
        position=found.smooth,
        covariance=found.smooth_covariance,
        velocity=found.velocity,
        velocity_covariance=found.velocity_covariance,
    )
    return Localization(
        fixes=fixes,
        track=paths.track,
        smoothed=smoothed,
        stations=_stations(diagnosis),
        landmarks=solution.landmarks,
        surfaces=solution.surfaces,
        consensus=Consensus(
            model.clock if found.placed.any() else None,
            not diagnosis.robust or settled(solution.findings, model),
            np.array([each.likelihood.information for each in solution.findings]),
            np.array([each.likelihood.pull for each in solution.findings]),
        ),
    )


def _statuses(diagnosis: Diagnosis) -> TextArray:
    """Each snapshot has the status of the link that got farthest."""
    campaign, found = diagnosis.campaign, diagnosis.solution.snapshots
    status, progress = (
        np.full(len(campaign.time), "no_paths", "U16"),
        np.full(len(campaign.time), -1),
    )
    for link, table, own in zip(campaign.links, campaign.tables, campaign.snapshots, strict=True):
        reached = (table.status == "ok") * (1 + is_posed(link, diagnosis.model))
        farther = reached > progress[own]
        status[own[farther]] = np.choose(reached, [table.status, "no_pose", "unobservable"])[
            farther
        ]
        progress[own] = np.maximum(progress[own], reached)
    status[found.ambiguous] = "ambiguous"
    status[np.isfinite(found.position[:, 0])] = "ok"
    return status


def _stations(diagnosis: Diagnosis) -> Stations:
    campaign, model, solution = diagnosis.campaign, diagnosis.model, diagnosis.solution
    mean, std = by_station(model.shared), 0 * by_station(model.shared)
    if diagnosis.robust and solution.snapshots.placed.any():
        std = by_station(np.sqrt(average(solution.likelihood, model).covariance.diagonal()))
    position, rotation = np.full((len(mean), 3), np.nan), np.full((len(mean), 3, 3), np.nan)
    offset = (
        np.c_[mean[:, OFFSET], std[:, OFFSET]]
        if not model.clock_free
        else np.full((len(mean), 2), np.nan)
    )
    posed = np.zeros(len(mean), bool)
    for k, link in enumerate(campaign.links):
        if len(rows := np.flatnonzero(np.isfinite(link.poses.tx_position).all(1))):
            position[k] = link.poses.tx_position[rows[0]]
        if link.station.rotation is not None and len(
            rows := np.flatnonzero(np.isfinite(link.station.rotation).all((1, 2)))
        ):
            rotation[k], posed[k] = link.station.rotation[rows[0]], np.isfinite(position[k, 0])
    told = np.flatnonzero(np.isfinite(solution.snapshots.bias[..., 0]).any(1))
    if model.clock == "drift" and len(told):
        start = solution.snapshots.bias[told[0]]
        first = int(np.isfinite(start[:, 0]).argmax())
        offset = np.c_[
            start[first, 0] + mean[:, OFFSET] - mean[first, OFFSET],
            np.hypot(start[first, 1], std[:, OFFSET]),
        ]
    return Stations(
        name=np.array([link.name for link in campaign.links]),
        status=np.select([~posed, ~model.used], ["no_pose", "left_out"], "ok"),
        declared_position=position,
        position=position + mean[:, SHIFT],
        position_std=std[:, SHIFT],
        declared_rotation=rotation,
        rotation=rotation_matrix(mean[:, TURN]) @ rotation,
        rotation_std=std[:, TURN],
        clock_offset=np.where(model.used[:, None], offset, np.nan) / SPEED_OF_LIGHT,
    )
