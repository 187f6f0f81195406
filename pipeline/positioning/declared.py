"""The campaign and the model as the user declares them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..links import Link, Node, campaign_times
from ..paths.table import PathTable
from ..settings import LocalizationSettings
from ..sounder.parameters import END_COLUMNS
from .association.priors import free_space_level
from .model import (
    MOBILE_RAMP,
    MOUNTING,
    OFFSET,
    PER_MOBILE,
    PER_STATION,
    RAMP,
    SHIFT,
    TURN,
    Clock,
    Model,
    Noise,
    by_station,
)
from .stretches import Stretch

# The log prior of each clock under each setting. What is declared is obeyed, and still checked.
CLOCK_PRIORS: dict[str, dict[Clock, float]] = {
    "auto": {"known": -0.5, "drift": -1.2, "unknown": -2.3},
    "known": {"known": 0.0, "drift": -10.0, "unknown": -10.0},
    "drift": {"drift": 0.0, "unknown": -10.0},
    "unknown": {"unknown": 0.0},
}
UNRAMPED = 0.1  # of a ramp: a calibration's other lasting errors, which no estimate removes
LASTING_LENGTH = 5e-4  # m: the same in all delays, a tenth of a degree across 200 MHz
LOOSEST = 0.1  # rad: the largest floor on the angles that a declared deviation starts from


def as_campaign(links: Sequence[Link], tables: Sequence[PathTable]) -> Stretch:
    """Check the links. An end with one antenna gets a rotation, since it needs none."""
    if not links or len(links) != len(tables):
        raise InputError(
            f"there are {len(links)} links and {len(tables)} tables: give a table for each link"
        )
    whole = []
    for link, table in zip(links, tables, strict=True):
        count, (fixed, moving) = len(table.count), ("rx", "tx") if link.uplink else ("tx", "rx")
        given = {"time": (link.time, ()), f"{fixed}_position": (link.station.position, (3,))}
        given |= {
            f"{fixed}_rotation": (link.station.rotation, (3, 3)),
            f"{moving}_rotation": (link.mobile.rotation, (3, 3)),
        }
        for name, (value, shape) in given.items():
            if value is not None and np.shape(value) != (count, *shape):
                raise InputError(
                    f"{name} has shape {np.shape(value)}: give {(count, *shape)}, a row a snapshot"
                )
        nodes = []
        for node, end in zip((link.station, link.mobile), link.ends, strict=True):
            blind = len(table.value) and not _measures(table, end)
            nodes.append(
                Node(position=node.position, rotation=np.broadcast_to(np.eye(3), (count, 3, 3)))
                if blind and (node.rotation is None or np.isnan(node.rotation).any())
                else node
            )
        whole.append(replace(link, station=nodes[0], mobile=nodes[1]))
    time, snapshots = campaign_times(links)
    return Stretch(time=time, links=whole, tables=tables, snapshots=snapshots)


def is_aimed(campaign: Stretch) -> bool:
    """Whether the mobile measures any direction."""
    return any(map(_measures, campaign.tables, (link.ends[1] for link in campaign.links)))


def _measures(table: PathTable, end: int) -> bool:
    return bool(
        np.isfinite([each[:, END_COLUMNS[end]] for each in (table.value, table.cosine)]).any()
    )


def declared_model(
    campaign: Stretch,
    settings: LocalizationSettings,
    pointing: Sequence[tuple[float, float]] | None,
) -> Model:
    """The simplest model that the settings allow."""
    count = len(campaign.links)
    ramps = np.zeros((count, 2)) if pointing is None else np.array(pointing, float)
    prior, axes = np.zeros(PER_STATION * count + PER_MOBILE), [not settings.planar] * 2 + [True]
    by_station(prior)[:, RAMP], prior[MOBILE_RAMP] = ramps[:, :1], ramps[:, 1].max()
    lasting = UNRAMPED * np.minimum(prior, LOOSEST)
    by_station(lasting)[:, TURN], lasting[MOUNTING] = (
        by_station(lasting)[:, RAMP],
        lasting[MOBILE_RAMP],
    )
    by_station(lasting)[:, OFFSET] = LASTING_LENGTH * (ramps[:, 0] > 0)
    by_station(prior)[:, SHIFT] = settings.tx_position_std
    by_station(prior)[:, TURN] = settings.tx_rotation_std * np.array(axes)
    floor = np.maximum(np.hypot(ramps[:, 0], settings.tx_rotation_std), ramps[:, 1])
    timed = any(np.isfinite(table.column("delay")).any() for table in campaign.tables)
    clocks: dict[Clock, float] = CLOCK_PRIORS[settings.clock] if timed else {"known": 0.0}
    return Model(
        clock=next(iter(clocks)),
        clocks=clocks,
        offsets_declared=settings.clock == "known" or not timed,
        heading_free=is_aimed(campaign) and settings.heading == "unknown",
        height=settings.height,
        planar=settings.planar,
        drive=False,
        noise=Noise(angle_floor=np.minimum(floor, LOOSEST)),
        declared_std=prior,
        prior_std=prior,
        shared=0 * prior,
        lasting_std=lasting,
        used=np.ones(count, bool),
        free_space=np.array([free_space_level(table) for table in campaign.tables]),
    )
