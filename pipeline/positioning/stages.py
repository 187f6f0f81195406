"""The campaign-wide stages: tracks, positions with the map, and the smoothed trajectory."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..geometry import Poses
from ..links import Link, Node, campaign_times
from ..paths.parameters import END_COLUMNS
from ..paths.table import PathTable
from ..settings import METHODS, LocalizationSettings, require
from ..tracking.continuity import LENGTH, MOST_DRIFT, jumping_features, measure_continuity
from .association.priors import free_space_level
from .checks.revision import heading_fault, is_bent
from .checks.screening import screen
from .least_squares.localizer import check_settings
from .least_squares.window import solve_least_squares
from .model import MOUNTING, PER_STATION, SHIFT, TURN, Likelihood, Model, Noise, by_station
from .notes import Diagnosis
from .outputs import localization
from .results import Localization
from .slam.trajectory import bridge
from .solution import Solution, merge_windows
from .solver import Mapper, Solver, loosened, with_clock
from .stretches import Stretch, as_downlink

DEFAULTS = LocalizationSettings()
SAMPLED = 12  # snapshots that are screened; twice as many if stations must be compared
SAMPLE_STRIDE = 32  # and one in so many of a long campaign
UNTURNED = 0.3  # of a phase ramp on a planar array: the part that no rotation of it mimics
LOOSEST = 0.1  # rad: the largest floor on the angles that a declared deviation starts from


def locate_campaign(
    table: PathTable, poses: Poses, settings: LocalizationSettings = DEFAULTS, *, method: str = "ml"
) -> Localization:
    """Track the paths of a campaign, locate the receiver, and smooth its trajectory.

    Args:
        table: The paths of every snapshot.
        poses: A row for each snapshot. Without rotations there are tracks but no positions.
        settings: What is known, and what must be estimated.
        method: "ml" for multipath SLAM; "esprit" or "tensor" for the localizer of Jiang et al.
    """
    return locate_links([Link.from_poses(poses)], [table], settings, method=method)


def locate_links(
    links: Sequence[Link],
    tables: Sequence[PathTable],
    settings: LocalizationSettings = DEFAULTS,
    *,
    method: str = "ml",
    pointing: Sequence[tuple[float, float]] | None = None,
    mapper: Mapper = map,
) -> Localization:
    """Locate the mobile from any number of stations, and test what that assumes.

    Args:
        links: The stations. The result's snapshots are those of `campaign_times(links)`.
        tables: The paths of each.
        settings: What is known, and what must be estimated.
        method: As for `locate_campaign`.
        pointing: For each link, how far calibration may have turned the station's array and the
            mobile's, as standard deviations in rad.
        mapper: Works like `map`, on windows of the campaign. The result does not depend on it.
    """
    require(method in METHODS, "method", method, "one of " + ", ".join(METHODS))
    campaign = _campaign(links, tables)
    declared = _declared_model(campaign, settings, pointing)
    if method != "ml":
        check_settings(settings)
        model, solver = _with_motion(campaign, declared, settings, mapper, robust=False)
        flat = Likelihood.flat(len(model.shared))
        jobs = ((solver.job(k, model, flat), settings) for k in range(len(solver.windows)))
        solution = merge_windows(campaign, solver.windows, list(mapper(solve_least_squares, jobs)))
        return localization(
            Diagnosis(
                campaign=campaign,
                settings=settings,
                declared=declared,
                model=model,
                found=model,
                solution=solution,
                robust=False,
            )
        )
    filled = np.unique(campaign.path_snapshot)
    filled = filled[np.argsort(campaign.time[filled], kind="stable")]
    size = min(max(SAMPLED * min(len(links), 2), len(filled) // SAMPLE_STRIDE), len(filled))
    sample = campaign.take(filled[(2 * np.arange(size) + 1) * len(filled) // max(2 * size, 1)])
    (proposal,) = mapper(screen, [(sample, declared)])
    start = (
        loosened(proposal.model)
        if (proposal.model.noise.angle_floor > declared.noise.angle_floor).any()
        else proposal.model
    )
    start, solver = _with_motion(campaign, start, settings, mapper)
    found, solution = solver.settle(start, declared.prior_std, settings)
    diagnosis = Diagnosis(
        campaign=campaign,
        settings=settings,
        declared=declared,
        model=found,
        found=found,
        solution=solution,
        rival=proposal.rival,
    )
    doubtful = (
        found.heading_free
        and settings.heading != "unknown"
        and heading_fault(campaign, solution)[1]
    )
    if (obeyed := _obeyed(found, settings, doubtful)) is not found:
        diagnosis = replace(diagnosis, model=obeyed, solution=solver.solve(obeyed), freed=solution)
        placed = [each.snapshots.placed.sum() for each in (diagnosis.solution, solution)]
        if doubtful and obeyed.clock == found.clock and 2 * placed[0] >= placed[1]:
            diagnosis = replace(diagnosis, found=obeyed, freed=None)  # nothing contradicts it
        else:
            _widen(diagnosis.solution, solution)
    if is_bent(found, solution):
        rows = diagnosis.solution.snapshots
        rows.ambiguous[:] |= np.isfinite(rows.position[:, 0])
        for values in (rows.position, rows.smooth, rows.velocity, diagnosis.solution.paths.bounce):
            values[:] = np.nan
        for values in (rows.covariance, rows.smooth_covariance, rows.velocity_covariance):
            values[:] = np.nan
    if proposal.rival is not None:
        swapped = found.used.copy()
        swapped[[np.argmin(found.used), proposal.rival]] = True, False
        _widen(diagnosis.solution, solver.solve(replace(diagnosis.model, used=swapped)))
    return localization(diagnosis)


def _campaign(links: Sequence[Link], tables: Sequence[PathTable]) -> Stretch:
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
            blind = (
                len(table.value)
                and np.isnan(
                    np.c_[table.value[:, END_COLUMNS[end]], table.cosine[:, END_COLUMNS[end]]]
                ).all()
            )
            nodes.append(
                Node(position=node.position, rotation=np.broadcast_to(np.eye(3), (count, 3, 3)))
                if blind
                else node
            )
        whole.append(replace(link, station=nodes[0], mobile=nodes[1]))
    time, snapshots = campaign_times(links)
    return Stretch(time=time, links=whole, tables=tables, snapshots=snapshots)


def _declared_model(
    campaign: Stretch,
    settings: LocalizationSettings,
    pointing: Sequence[tuple[float, float]] | None,
) -> Model:
    """The simplest model that the settings allow. A drifting clock is first taken as unknown."""
    count = len(campaign.links)
    turns, prior = (
        np.zeros((count, 2)) if pointing is None else np.array(pointing, float),
        np.zeros(PER_STATION * count + 3),
    )
    lasting = np.zeros(len(prior))
    by_station(lasting)[:, TURN], lasting[MOUNTING] = turns[:, :1], turns[:, 1].max()
    turns[:, 0] = np.hypot(turns[:, 0], settings.tx_rotation_std)
    axes = np.array([not settings.planar, not settings.planar, True])
    by_station(prior)[:, SHIFT], by_station(prior)[:, TURN] = (
        settings.tx_position_std,
        turns[:, :1] * axes,
    )
    prior[MOUNTING] = turns[:, 1].max() * axes
    timed = any(np.isfinite(table.column("delay")).any() for table in campaign.tables)
    aimed = any(
        np.isfinite(
            np.c_[table.value[:, 2 * link.ends[1]], table.cosine[:, 2 * link.ends[1]]]
        ).any()
        for link, table in zip(campaign.links, campaign.tables, strict=True)
    )
    return Model(
        clock="unknown" if timed and settings.clock in ("drift", "unknown") else "known",
        heading_free=aimed and settings.heading == "unknown",
        height=settings.height,
        planar=settings.planar,
        drive=False,
        noise=Noise(angle_floor=np.minimum(turns.max(1), LOOSEST)),
        prior_std=prior,
        shared=0 * prior,
        lasting_std=UNTURNED * np.minimum(lasting, LOOSEST),
        used=np.ones(count, bool),
        free_space=np.array([free_space_level(table) for table in campaign.tables]),
    )


def _with_motion(
    campaign: Stretch,
    model: Model,
    settings: LocalizationSettings,
    mapper: Mapper,
    *,
    robust: bool = True,
) -> tuple[Model, Solver]:
    """Decide whether the snapshots form a drive."""
    jumping, found = jumping_features(clock=model.clock_free, heading=model.heading_free), []
    for link, table in zip(campaign.links, campaign.tables, strict=True):
        order = np.argsort(link.time, kind="stable")
        found.append(
            measure_continuity(as_downlink(table, link), jumping, order[table.count[order] > 0])
        )
    votes = [
        each.drive
        for each, table in zip(found, campaign.tables, strict=True)
        if np.count_nonzero(table.count) > 1
    ]
    # Directions that creep while lengths leap are the mark of a clock, even with one path.
    leaping = all(
        each.drift[LENGTH] >= MOST_DRIFT[LENGTH] and each.drift[0] < MOST_DRIFT[0] for each in found
    )
    if leaping and robust and not model.clock_free and not any(votes):
        return _with_motion(campaign, replace(model, clock="unknown"), settings, mapper)
    drive = settings.motion == "drive" or (
        settings.motion == "auto" and 2 * sum(votes) >= max(len(votes), 1)
    )
    return replace(model, drive=drive), Solver(campaign, [each.drift for each in found], mapper)


def _obeyed(model: Model, settings: LocalizationSettings, doubtful: bool) -> Model:
    """The model with the stated clock and heading; the latter too if its fault is `doubtful`."""
    if model.heading_free and (
        settings.heading == "known" or (settings.heading == "auto" and doubtful)
    ):
        model = replace(model, heading_free=False)
    if (settings.clock == "known" and model.clock != "known") or (settings.clock, model.clock) == (
        "drift",
        "unknown",
    ):
        model = with_clock(
            replace(model, clock="known" if settings.clock == "known" else "drift"),
            np.zeros(len(model.used)),
        )
    return model


def _widen(solution: Solution, other: Solution) -> None:
    """Stretch the ellipses to reach the positions of another model that may be the right one."""
    ours, theirs = solution.snapshots, other.snapshots
    for position, covariance in (
        (ours.position, ours.covariance),
        (ours.smooth, ours.smooth_covariance),
    ):
        gap = position - theirs.smooth
        both = np.isfinite(gap).all(1)
        reach = gap[:, :, None] * gap[:, None] + np.nan_to_num(theirs.smooth_covariance)
        # Where the other has no position, the gap may lie in any direction.
        anywhere = (
            np.einsum("sii->s", bridge(reach, both)) if both.any() else np.full(len(both), np.nan)
        )
        covariance += np.where(both[:, None, None], reach, anywhere[:, None, None] * np.eye(3))
        position[np.isnan(anywhere)] = np.nan
