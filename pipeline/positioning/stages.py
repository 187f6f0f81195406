"""The campaign-wide stages: tracks, positions with the map, and the smoothed trajectory."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..dtypes import FloatArray, IntArray
from ..geometry import Poses
from ..links import Link
from ..numerics.gaussian import Likelihood
from ..paths.table import PathTable
from ..settings import METHODS, LocalizationSettings, require
from ..sounder.parameters import DELAY
from ..tracking.continuity import jumping_features, lengths_leap, measure_continuity
from .aiding.window import Plan
from .consensus import Consensus
from .declared import as_campaign, declared_model
from .hypotheses import weigh
from .least_squares.localizer import check_settings
from .least_squares.window import solve_least_squares
from .model import CLOCKS, Model
from .notes import Diagnosis
from .outputs import localization
from .results import Localization
from .solution import merge_windows
from .solver import Mapper, Solver
from .stretches import Stretch, as_downlink

VAGUE = 0.01  # rad, of a bearing
DEFAULTS = LocalizationSettings()


def locate_campaign(
    table: PathTable, poses: Poses, settings: LocalizationSettings = DEFAULTS, *, method: str = "ml"
) -> Localization:
    """Track the paths of a campaign, locate the receiver, and smooth its trajectory.

    Args:
        table: The paths of every snapshot.
        poses: A row for each snapshot. Without rotations there are tracks but no positions.
        settings: What is known, and what must be estimated.
        method: What estimated the paths. It chooses the localizer, unless the settings do.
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
    numbers: IntArray | None = None,
    others: Consensus | bool = False,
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
        numbers: What the notes call each snapshot; by default its place.
        others: For a stretch of a longer campaign: True, and then what the others have said.
    """
    require(method in METHODS, "method", method, "one of " + ", ".join(METHODS))
    campaign = as_campaign(links, tables)
    declared = declared_model(campaign, settings, pointing)
    declared, drifts = _with_motion(campaign, declared, settings)
    if isinstance(others, Consensus) and others.clock and others.clock in declared.clocks:
        kept = CLOCKS[CLOCKS.index(others.clock) :]  # the graph may still ask for a freer one
        clocks = {each: prior for each, prior in declared.clocks.items() if each in kept}
        declared = replace(declared, clock=others.clock, clocks=clocks)
    solver = Solver(campaign, drifts, mapper, Plan.of(settings), others)
    if settings.uses_slam(method):
        best, favoured = weigh(solver, declared, settings)
        return localization(
            Diagnosis(campaign, settings, favoured, best.model, best.solution, numbers=numbers)
        )
    check_settings(settings)
    flat = Likelihood.flat(len(declared.shared))
    jobs = ((solver.job(k, declared, flat), settings) for k in range(len(solver.windows)))
    solution = merge_windows(campaign, solver.windows, list(mapper(solve_least_squares, jobs)))
    return localization(Diagnosis(campaign, settings, declared, declared, solution, False, numbers))


def _with_motion(
    campaign: Stretch, model: Model, settings: LocalizationSettings
) -> tuple[Model, list[FloatArray]]:
    """Decide whether the snapshots form a drive, and how much its paths change in a step."""
    links = []
    for link, table in zip(campaign.links, campaign.tables, strict=True):
        order = np.argsort(link.time, kind="stable")
        links.append((as_downlink(table, link), order[table.count[order] > 0]))
    leaps = settings.clock == "unknown" or all(lengths_leap(*each) for each in links)
    for clock in sorted({leaps, True}):
        jumping = jumping_features(clock=clock, heading=model.heading_free)
        found = [measure_continuity(table, jumping, order) for table, order in links]
        votes = [own.drive for own, (_, order) in zip(found, links, strict=True) if len(order) > 1]
        if drive := 2 * sum(votes) >= max(len(votes), 1):
            break
    # Vague bearings err alike for as long as the multipath does, so smoothing would only mislead.
    first = links[0][0]
    if np.isnan(first.value[:, DELAY]).all() and np.median(np.r_[first.std[:, 1], 0]) > VAGUE:
        drive = False
    drive = settings.motion == "drive" or (settings.motion == "auto" and drive)
    if leaps and "unknown" in model.clocks and settings.clock == "auto":
        model = replace(model, clocks={"unknown": 0.0})
    return replace(model, drive=drive), [each.drift for each in found]
