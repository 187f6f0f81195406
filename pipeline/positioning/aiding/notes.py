"""What the user gave and the campaign could not use."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...notes import Note
from ...settings import LocalizationSettings
from ..stretches import Stretch
from .odometry import SHARP
from .window import Aided, Plan, merged_aids

UNIT_SLIP = 0.1  # of its scale: more than a tyre's wear, so an odometer's unit is in doubt
LISTED = 5  # walls or marks that a note names


def aiding_notes(
    found: Sequence[Aided], settings: LocalizationSettings, campaign: Stretch, *, slam: bool
) -> Iterator[Note]:
    """The notes of all windows."""
    plan, aids = Plan.of(settings).walls, merged_aids(campaign)[0]
    if aids.columns and not slam:
        yield Note("Odometry and marks were not used: give --localizer slam for that.", "aids")
        return
    used = {wall for each in found for wall in each.walls}
    wrong = sorted({wall for each in found for wall in each.wrong_walls} - used)
    named = _listed(["from ({:g}, {:g}) to ({:g}, {:g})".format(*plan[n, :4]) for n in wrong])
    if len(plan) and not used:
        where = f" It is contradicted {named}." if wrong else ""
        yield Note(
            "The floor plan was not used in any snapshot, because too few of its walls lie where "
            f"the campaign saw walls (surfaces.csv).{where} Check that it is in m and in the "
            "stations' frame, or raise --floor-plan-std, --tx-position-std or --tx-rotation-std.",
            "aids/plan",
        )
    elif wrong:
        yield Note(
            f"The campaign contradicts the floor plan {named}, so all snapshots use what was "
            "mapped there instead (surfaces.csv). Check the plan at those walls.",
            "aids/plan",
        )
    marked = () if aids.mark_x is None else campaign.time[np.isfinite(aids.mark_x)]
    if times := sorted(set(marked).difference(*(each.marks for each in found))):
        yield Note(
            f"The marks at the times {_listed([f'{time:.12g}' for time in times])} were not used, "
            "because the track does not reach them, or contradicts them or too many others. Check "
            "their frame, their times and mark_std, or raise --tx-position-std.",
            "aids/marks",
        )
    scales = [each.scale for each in found if each.misfit < SHARP]
    if aids.variance is not None and not scales:
        yield Note(
            "The odometry was not used in any snapshot, because no part of the track that the "
            "paths place moves as it says. Check its columns, and time_offset under [poses].",
            "aids/odometry",
        )
    elif scales and abs(np.median(scales) - 1) > UNIT_SLIP:
        yield Note(
            f"The mobile moves {np.median(scales):.3g} times as far as its odometry says. This "
            "was corrected in all snapshots. Check the unit of that column.",
            "aids/odometry",
        )


def _listed(words: list[str]) -> str:
    return ", ".join(words[:LISTED]) + " and others" * (len(words) > LISTED)
