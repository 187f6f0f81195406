"""The campaign-wide stages: tracks, positions with the map, and the smoothed trajectory."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..geometry import Poses
from ..links import Link
from ..paths.table import PathTable
from ..settings import METHODS, LocalizationSettings, require
from ..tracking.continuity import jumping_features, lengths_leap, measure_continuity
from .checks.hedging import hedge
from .checks.images import far_too_wide
from .checks.screening import screen, screening_sample
from .checks.settling import settle
from .declared import as_campaign, declared_model
from .least_squares.localizer import check_settings
from .least_squares.window import solve_least_squares
from .model import Likelihood, Model
from .notes import Diagnosis
from .outputs import localization
from .results import Localization
from .solution import merge_windows
from .solver import Mapper, Solver
from .stretches import Stretch, as_downlink

DEFAULTS = LocalizationSettings()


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
        pointing: For each link, the deviations of what calibration may have left in every
            direction cosine, at the station and at the mobile.
        mapper: Works like `map`, on windows of the campaign. The result does not depend on it.
    """
    require(method in METHODS, "method", method, "one of " + ", ".join(METHODS))
    campaign = as_campaign(links, tables)
    declared = declared_model(campaign, settings, pointing)
    if method != "ml":
        return localization(_least_squares(campaign, declared, settings, mapper))
    diagnosis = _diagnose(campaign, declared, settings, mapper)
    others = ~np.isin(np.arange(len(links)), diagnosis.shadowed)
    if others.any() and not others.all():
        second = _diagnose(campaign, replace(declared, used=others), settings, mapper)
        fixes = np.isfinite(second.solution.snapshots.position).any()
        if fixes and (diagnosis.illusion or not far_too_wide(second.model, second.solution)):
            diagnosis = second
    return localization(diagnosis)


def _diagnose(
    campaign: Stretch, declared: Model, settings: LocalizationSettings, mapper: Mapper
) -> Diagnosis:
    (proposal,) = mapper(screen, [(screening_sample(campaign), declared)])
    start, solver = _with_motion(campaign, proposal.model, settings, mapper)
    found, solution = settle(solver, start, declared, settings)
    diagnosis = Diagnosis(
        campaign, settings, declared, found, found, solution, rival=proposal.rival
    )
    return hedge(diagnosis, solver, start)


def _least_squares(
    campaign: Stretch, declared: Model, settings: LocalizationSettings, mapper: Mapper
) -> Diagnosis:
    check_settings(settings)
    model, solver = _with_motion(campaign, declared, settings, mapper, robust=False)
    flat = Likelihood.flat(len(model.shared))
    jobs = ((solver.job(k, model, flat), settings) for k in range(len(solver.windows)))
    solution = merge_windows(campaign, solver.windows, list(mapper(solve_least_squares, jobs)))
    return Diagnosis(campaign, settings, declared, model, model, solution, robust=False)


def _with_motion(
    campaign: Stretch,
    model: Model,
    settings: LocalizationSettings,
    mapper: Mapper,
    *,
    robust: bool = True,
) -> tuple[Model, Solver]:
    """Decide whether the snapshots form a drive, and whether its lengths show a jumping clock."""
    links = []
    for link, table in zip(campaign.links, campaign.tables, strict=True):
        order = np.argsort(link.time, kind="stable")
        links.append((as_downlink(table, link), order[table.count[order] > 0]))
    if robust and not model.clock_free and all(lengths_leap(*each) for each in links):
        model = replace(model, clock="unknown")
    jumping = jumping_features(clock=model.clock_free, heading=model.heading_free)
    found = [measure_continuity(table, jumping, order) for table, order in links]
    votes = [each.drive for each, (_, order) in zip(found, links, strict=True) if len(order) > 1]
    drive = settings.motion == "drive" or (
        settings.motion == "auto" and 2 * sum(votes) >= max(len(votes), 1)
    )
    return replace(model, drive=drive), Solver(campaign, [each.drift for each in found], mapper)
