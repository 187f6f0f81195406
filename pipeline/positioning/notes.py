"""Plain sentences on what localization could not do, why, and the cure."""

import numpy as np

from ..dtypes import BoolArray
from .association.rays import RaySource
from .results import Fixes


def describe_fixes(
    source: RaySource, fixes: Fixes, widened: BoolArray, typical: float
) -> tuple[str, ...]:
    """The notes of a campaign.

    Args:
        source: Its paths, poses and settings.
        fixes: What was found.
        widened: Snapshots whose own residuals widened their covariance, (snapshot,).
        typical: The campaign's typical misfit, over what the stated deviations give.
    """
    table, status = source.table, fixes.status
    absent = np.array([np.isnan(source.rotations[:, end, 0, 0]).all() for end in range(2)])
    if absent.any() and len(status):
        names = " and ".join(np.array(["tx_rotation", "rx_rotation"])[absent])
        cure = "Record the arrays' rotations" + (
            "." if absent[0] else ", or use --heading unknown."
        )
        return (f"No positions: the campaign lacks {names}. {cure}",)
    blind = np.isnan(table.value[:, :4]).any(1) & (not source.settings.planar)
    direct, single, unchecked = (
        np.bincount(table.snapshot[paths], minlength=len(status)) > 0
        for paths in (
            fixes.kind == "direct",
            fixes.kind == "single",
            blind & (fixes.kind == "direct"),
        )
    )
    lone = direct & ~single & (source.settings.heading == "unknown")
    sentences = {
        "have no position because a pose is missing (NaN).": status == "no_pose",
        f"have no position because {_lack(source, bool(blind.any()))}": status == "unobservable",
        "are ambiguous: their paths can be read in more than one way, and nothing in the campaign "
        "settles it. A stretch with the direct path or with more single bounces would.": status
        == "ambiguous",
        "take their first strong path for the direct one, which an array that does not measure "
        "both angles cannot check.": unchecked & (status == "ok"),
        "take their only strong path for the direct one, which an unknown heading leaves "
        "unchecked.": lone & ~unchecked & (status == "ok"),
        "have paths that disagree beyond their deviations, and ellipses widened for it.": widened,
        "have no covariance, because their paths have no deviations.": (status == "ok")
        & np.isnan(fixes.covariance[:, 0, 0]),
    }
    for name, estimate in (("clock bias", fixes.clock_bias), ("heading", fixes.heading)):
        if estimate is not None:
            sentences[f"have paths that do not determine the {name}."] = source.usable & np.isnan(
                estimate[:, 0]
            )
    notes = [
        f"{hit.sum()} of {len(status)} snapshots {text}"
        for text, hit in sentences.items()
        if hit.any()
    ]
    if source.emphasis is not None:
        notes.append(
            "All paths state the same deviations, but the strong ones agree better, so they were "
            "given more weight. State each path's own deviations to prevent that."
        )
    if typical > 1:
        notes.append(
            f"Paths typically disagree by {typical**0.5:.2g} times their deviations, so all "
            "ellipses are widened by that. Check the poses and the calibration."
        )
    if typical < 1:
        notes.append(
            f"Paths agree {typical**-0.5:.2g} times better than their deviations say. That is "
            "used to read them and to smooth, but the ellipses keep the stated deviations."
        )
    return tuple(notes)


def _lack(source: RaySource, blind: bool) -> str:
    """Why paths may fail to fix a position under these settings, and the cure."""
    settings = source.settings
    if blind:
        return (
            "an array does not measure both angles, so that only a direct path with a known clock "
            "can fix a point. For line arrays, set planar or the receiver's height."
        )
    unknown = [name for name in ("clock", "heading") if getattr(settings, name) == "unknown"]
    if not unknown:
        return "they have neither a direct path nor two single bounces whose lines cross."
    return (
        f"they have too few direct and single-bounce paths for an unknown {' and '.join(unknown)}. "
        "Each quantity that is known, the receiver's height included, saves a path."
    )
