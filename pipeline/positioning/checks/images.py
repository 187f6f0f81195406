"""Tell a line of sight from a path off two walls, in a campaign that may have no other.

Such a path is straight under some heading, and with its echo off the ground it puts the mobile
neatly at an image. But there the scene's further paths are no single bounces, and nothing keeps
them from being stronger for their length.
"""

import numpy as np

from beamtrack.pipeline.dtypes import SPEED_OF_LIGHT

from ..association.joint_hypotheses import ECHO_LAG
from ..association.priors import FADING
from ..model import AS_RECORDED, Model
from ..observations import path_levels
from ..results import KINDS
from ..solution import Solution
from ..stretches import Stretch

FURTHER_PATHS = 2  # a snapshot; fewer may well lack a single bounce
BARREN = 0.2  # single bounces a snapshot: so few are coincidences


def may_be_image(campaign: Stretch, model: Model, declared: Model, solution: Solution) -> bool:
    """Whether the fixes rest on one link's line of sight, which its other paths speak against.

    That takes a want of single bounces, and one more sign: it is straight only under other
    rotations than the `declared` ones, or it is mostly not the strongest path for its length.
    """
    found = solution.snapshots
    fixed = np.isfinite(found.position[:, 0])
    if len(links := np.flatnonzero(found.explained[fixed].any(0))) != 1:
        return False
    link, table = links[0], campaign.tables[links[0]]
    kind = np.array(KINDS)[np.split(solution.paths.kind, campaign.first_paths[1:])[link]]
    at, (level, firm) = campaign.snapshots[link][table.snapshot], path_levels(table)
    length = table.column("delay") * SPEED_OF_LIGHT - np.nan_to_num(found.bias[at, link, 0])
    level += 20 * np.log10(abs(length) + 1e-9)
    sights = fixed[at] & (kind == "direct") & np.isfinite(level)
    direct, strongest = np.full((2, len(fixed)), -np.inf)
    direct[at[sights]] = length[sights]
    further = fixed[at] & (length > direct[at] + ECHO_LAG) & np.isfinite(table.value[:, :4]).all(1)
    barren = (kind[further] == "single").sum() < BARREN * fixed.sum()
    if not (sights.any() and barren and further.sum() >= FURTHER_PATHS * fixed.sum()):
        return False
    np.maximum.at(strongest, at[further & firm], level[further & firm])
    outshone = np.mean(strongest[at[sights]] > level[sights] + FADING) > 0.5
    headed = model.convention == AS_RECORDED and model.heading_free <= declared.heading_free
    return bool(outshone or not headed or model.turned_from(declared))
