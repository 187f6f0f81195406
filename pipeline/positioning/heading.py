"""What the estimated headings say of the recorded ones."""

from dataclasses import replace

import numpy as np

from ..geometry import wrap
from .model import AS_RECORDED
from .observations import recorded_heading
from .rotations import turn_about_vertical
from .solution import Solution
from .stretches import Stretch

MISALIGNED = np.radians(5)  # a heading that is off by less is a matter of the mounting
COMPASS = (-1, np.pi / 2)
CONVENTIONS = {
    COMPASS: "is a compass heading, clockwise from north (+y)",
    (-1, 0.0): "runs clockwise",
    (1, np.pi / 2): "is counted from north (+y)",
}


def heading_faults(campaign: Stretch, solution: Solution) -> list[tuple[int, float] | None]:
    """What a solution with free headings says of the recorded ones.

    Returns:
        The conventions that explain most of them, and then None, for headings that are simply
        wrong. Nothing if they may be right, and the solution be a wall's image of the scene.
    """
    recorded, found = np.full(len(campaign.time), np.nan), solution.snapshots
    for link, own in zip(campaign.links, campaign.snapshots, strict=True):
        recorded[own] = np.where(np.isnan(recorded[own]), recorded_heading(link), recorded[own])
    both = np.isfinite(found.heading[:, 0] + recorded)
    heading, recorded = found.heading[both, 0], recorded[both]

    def fitting(*conventions: tuple[int, float]) -> list[tuple[int, float]]:
        gaps = (abs(wrap(sign * recorded + turn - heading)) for sign, turn in conventions)
        agree = [2 * np.sum(gap < MISALIGNED) > len(gap) for gap in gaps]
        return [each for each, holds in zip(conventions, agree, strict=True) if holds]

    turned, image = (
        (sign, float(np.angle(np.exp(1j * (heading - sign * recorded)).sum()))) for sign in (1, -1)
    )
    # Under a free heading any reflection passes for a line of sight, but few walls bear it out.
    walls = np.isin(solution.paths.surfaces[:, 0], np.flatnonzero(solution.surfaces.kind == "wall"))
    singles = (solution.paths.bounces == 1) & (walls | (solution.paths.surfaces[:, 0] < 0))
    doubtful = singles.sum() < len(heading) / 2 or (fitting(image) and not fitting(*CONVENTIONS))
    if fitting(AS_RECORDED) or (doubtful and found.explained.any(0).sum() < 2):
        return []
    return [*fitting(*CONVENTIONS, turned)[:1], None]


def fault_of(convention: tuple[int, float]) -> str:
    """Goes on from "The recorded heading"."""
    return CONVENTIONS.get(convention, f"is off by {np.degrees(convention[1]):.0f} degrees")


def reoriented(stretch: Stretch, convention: tuple[int, float]) -> Stretch:
    """With the mobile's rotations as the convention means them."""
    links = list(stretch.links)
    for k, link in enumerate(links):
        if convention != AS_RECORDED and link.mobile.rotation is not None:
            turn = (convention[0] - 1) * recorded_heading(link) + convention[1]
            rotation = turn_about_vertical(turn) @ link.mobile.rotation
            links[k] = replace(link, mobile=replace(link.mobile, rotation=rotation))
    return replace(stretch, links=links)
