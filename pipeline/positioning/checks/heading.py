"""What the estimated headings say of the recorded ones."""

from dataclasses import dataclass, replace

import numpy as np

from ...dtypes import BoolArray
from ...geometry import wrap
from ..association.priors import ANGLE_TOLERANCE
from ..model import AS_RECORDED
from ..observations import recorded_heading
from ..rotations import turn_about_vertical
from ..solution import Solution
from ..stretches import Stretch

MISALIGNED = np.radians(5)  # a heading that is off by less is a matter of the mounting
FEWEST_FIXED = 0.1  # of the snapshots, for one station to show that the heading is wrong
COMPASS = (-1, np.pi / 2)
CONVENTIONS = {
    COMPASS: "is a compass heading, clockwise from north (+y)",
    (-1, 0.0): "runs clockwise",
    (1, np.pi / 2): "is counted from north (+y)",
}


@dataclass(frozen=True, kw_only=True)
class HeadingTest:
    """The outcome.

    Attributes:
        convention: As in `Model`: one that explains most of the headings, or None.
        holds: Whether it explains all but the misread ones, so that it can be used.
        doubtful: Whether a wall's image of the scene might only make them seem wrong.
    """

    convention: tuple[int, float] | None
    holds: bool
    doubtful: bool


def judge_heading(campaign: Stretch, solution: Solution) -> HeadingTest:
    """From a solution whose headings were free."""
    recorded = np.full(len(campaign.time), np.nan)
    for link, own in zip(campaign.links, campaign.snapshots, strict=True):
        recorded[own] = np.where(np.isnan(recorded[own]), recorded_heading(link), recorded[own])
    both = np.isfinite(solution.snapshots.heading[:, 0] + recorded)
    (found, std), recorded = np.nan_to_num(solution.snapshots.heading[both].T), recorded[both]

    def agree(sign: int, turn: float, tolerance: float = MISALIGNED) -> BoolArray:
        return abs(wrap(sign * recorded + turn - found)) < tolerance + 4 * std

    def fits(sign: int, turn: float) -> bool:
        return bool(2 * agree(sign, turn).sum() > len(found))

    def commonest(sign: int) -> tuple[int, float]:
        turns = found - sign * recorded
        mode = max(turns[:: len(turns) // 50 + 1], key=lambda turn: agree(sign, turn).sum())
        return sign, float(wrap(mode + np.median(wrap(turns - mode)[agree(sign, mode)])))

    if (~agree(*AS_RECORDED)).sum() <= len(found) // 20:
        return HeadingTest(convention=AS_RECORDED, holds=True, doubtful=False)
    turned, image = commonest(1), commonest(-1)
    # A wall's image reverses the sense of turning, unless the array takes its back for its front.
    folded = campaign.tables[0].mirrors[campaign.links[0].ends[1]].any()
    several = bool(solution.snapshots.explained.any(0).sum() > 1)
    proven = fits(*COMPASS) or (fits(*turned) and not (folded and fits(*image)))
    proven |= bool(agree(*AS_RECORDED).sum() > len(found) / 10) or several
    proven |= not folded and fits(*image)
    # In deep shadow a few reflections always pass for lines of sight under some heading.
    fixed = np.isfinite(solution.snapshots.position[:, 0]).mean()
    proven &= bool(fixed > FEWEST_FIXED) or several
    convention = next((each for each in (*CONVENTIONS, turned) if fits(*each)), None)
    if convention is None or (abs(convention[1]) < MISALIGNED and convention[0] == 1):
        return HeadingTest(convention=None, holds=False, doubtful=not proven)
    # A mounting may add its own turn, but a heading that scatters is better estimated.
    steady = agree(*commonest(convention[0]), 4 * ANGLE_TOLERANCE).sum()
    holds = proven and steady > max(0.8 * agree(*convention).sum(), 2 * len(found) / 3)
    return HeadingTest(convention=convention, holds=bool(holds), doubtful=not proven)


def fault_of(convention: tuple[int, float] | None) -> str:
    """Goes on from "The recorded heading"."""
    if convention is None:
        return "does not match its paths"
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
