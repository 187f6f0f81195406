"""Tell a solution from a coincidence, in a campaign where a station may never be in sight.

A path off two walls is straight under some heading, and with its echo off the ground it puts the
mobile neatly at an image. But there the scene's further paths are no single bounces, and nothing
keeps them from being stronger for their length. And once the arrays are tilted, any path off a wall
passes for a scatterer's, whose line soon crosses another.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...dtypes import SPEED_OF_LIGHT
from ..association.joint_hypotheses import ECHO_LAG
from ..association.priors import FADING, path_hypotheses
from ..model import AS_RECORDED, Model
from ..observations import observe, path_levels
from ..results import KINDS
from ..solution import Solution
from ..stretches import Stretch
from .heading import COMPASS
from .revision import FEWEST_SHARED, HOPELESS_SCALE, LEEWAY, stated_misfit
from .screening import CLEAR, FLOORS

FURTHER_PATHS = 2  # a snapshot; fewer may well lack a single bounce
BARREN = 0.2  # single bounces a snapshot: so few are coincidences


@dataclass(frozen=True, kw_only=True)
class Sighting:
    """What speaks for and against one link's line of sight, in the snapshots that have a fix.

    Attributes:
        heard: The snapshots in which the link has paths, with a fix or without.
        fixes: Those with a fix.
        sights: Those with a line of sight too.
        further: The paths that come after it and its echo; all, where there is none.
        singles: Those of them that are single bounces beside a line of sight.
        outshone: Whether it is mostly not the strongest path for its length.
    """

    heard: int
    fixes: int
    sights: int
    further: int
    singles: int
    outshone: bool

    @property
    def lasting(self) -> bool:
        """Whether most snapshots have a line of sight."""
        return 2 * self.sights > self.heard

    @property
    def borne_out(self) -> bool:
        """Whether there is one that lasts, or that further bounces agree with."""
        return self.lasting or self.singles > BARREN * self.fixes + FEWEST_SHARED


def sightings(campaign: Stretch, solution: Solution) -> list[Sighting]:
    """Of each link."""
    found, results = solution.snapshots, []
    fixed = np.isfinite(found.position[:, 0])
    kinds = np.split(np.array(KINDS)[solution.paths.kind], campaign.first_paths[1:-1])
    for link, (table, kind) in enumerate(zip(campaign.tables, kinds, strict=True)):
        at, (level, firm) = campaign.snapshots[link][table.snapshot], path_levels(table)
        length = table.column("delay") * SPEED_OF_LIGHT - np.nan_to_num(found.bias[at, link, 0])
        level += 20 * np.log10(abs(length) + 1e-9)
        sights = fixed[at] & (kind == "direct")
        direct, strongest = np.full((2, len(fixed)), -np.inf)
        direct[at[sights]] = length[sights]
        further = fixed[at] & (length > direct[at] + ECHO_LAG)
        further &= np.isfinite(table.value[:, :4]).all(1)
        singles = further & (kind == "single") & np.isin(at, at[sights])
        np.maximum.at(strongest, at[further & firm], level[further & firm])
        results.append(
            Sighting(
                heard=int(np.count_nonzero(table.count)),
                fixes=int(fixed[np.unique(at)].sum()),
                sights=int(sights.sum()),
                further=int(further.sum()),
                singles=int(singles.sum()),
                outshone=2 * np.sum(strongest[at[sights]] > level[sights] + FADING) > sights.sum(),
            )
        )
    return results


def may_be_image(own: Sighting, model: Model, declared: Model, solution: Solution) -> bool:
    """Whether a link's other paths speak against its line of sight.

    That takes a want of single bounces, and one more sign: it is brief, outshone, or straight only
    under other assumptions than the `declared` ones. If it is far from straight, as any reflection
    is, a few other paths are enough.
    """
    crooked = model.convention not in (AS_RECORDED, COMPASS)
    crooked |= stated_misfit(model, solution) > HOPELESS_SCALE**2
    enough = own.further >= (BARREN if crooked else FURTHER_PATHS) * own.fixes
    barren = enough and own.singles < BARREN * own.sights
    return barren and (own.outshone or not own.lasting or _strained(model, declared, solution))


def may_be_chance(
    own: Sighting, campaign: Stretch, model: Model, declared: Model, solution: Solution
) -> bool:
    """Whether a lone link's fixes are sporadic, under rotations that are off and unchecked."""
    checked = own.borne_out and (solution.still or not far_too_wide(model, solution))
    steady = 2 * own.fixes > own.heard and solution.still
    if own.lasting or checked or steady:
        return False
    return _strained(model, declared, solution) or _tilted(campaign, declared)


def far_too_wide(model: Model, solution: Solution) -> bool:
    """Whether the paths disagree by about twice their deviations, or more."""
    return stated_misfit(model, solution) > LEEWAY**4


def _strained(model: Model, declared: Model, solution: Solution) -> bool:
    """Whether it took other rotations than the `declared` ones, or far wider errors."""
    headed = model.convention == AS_RECORDED and model.heading_free <= declared.heading_free
    return not headed or model.turned_from(declared) or far_too_wide(model, solution)


def _tilted(campaign: Stretch, declared: Model) -> bool:
    """Whether the paths nearly keep their slopes, as walls and ground would, but not quite."""
    free = replace(declared, clock="unknown")
    paths = observe(campaign, free, None)

    def evidence(floor: float) -> float:
        found = path_hypotheses(paths, free.with_floor(np.maximum(free.noise.angle_floor, floor)))
        return float(found.evidence.sum() + np.log1p(np.bincount(found.path, found.odds)).sum())

    return max(map(evidence, FLOORS[:2])) > evidence(0.0) + CLEAR
