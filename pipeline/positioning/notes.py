"""Plain sentences on what the campaign contradicts or leaves open, where, and what to do."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..dtypes import SPEED_OF_LIGHT, BoolArray, IntArray, TextArray
from ..notes import Note, gravest_first
from ..settings import LocalizationSettings
from .aiding.notes import aiding_notes
from .declared import is_aimed
from .heading import fault_of
from .model import AS_RECORDED, MOUNTING, OFFSET, SHIFT, TURN, Model, by_station
from .results import KINDS
from .solution import Solution
from .stretches import Stretch

HARMLESS_TURN, HARMLESS_SHIFT = 2e-3, 0.02  # rad and m: errors too small for a note
LEEWAY = 1.5  # factor within which the paths' deviations count as right
LISTED = 3  # runs of snapshots that a note names


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """All that positioning knows when it has finished.

    Attributes:
        campaign: Its paths and poses.
        settings: As given.
        found: The model that the campaign favours.
        model: That which was used: `found`, but for what the settings insist on.
        solution: Under `model`.
        robust: False for the least-squares localizer, which tests nothing.
        numbers: What the notes call each snapshot; by default its place.
    """

    campaign: Stretch
    settings: LocalizationSettings
    found: Model
    model: Model
    solution: Solution
    robust: bool = True
    numbers: IntArray | None = None

    def some(self, hit: BoolArray) -> str:
        """Names snapshots, as in "12 of 80 snapshots (3 to 9 and 40 to 44)"."""
        numbers = np.arange(len(hit)) if self.numbers is None else self.numbers
        edges = np.flatnonzero(np.diff(hit, prepend=False, append=False)).reshape(-1, 2)
        runs = [
            " to ".join(dict.fromkeys(map(str, numbers[run - [0, 1]]))) for run in edges[:LISTED]
        ]
        runs += ["others"] * (len(edges) > LISTED)
        return f"{hit.sum()} of {len(hit)} snapshots ({_listed(runs)})"


def describe(diagnosis: Diagnosis, status: TextArray) -> tuple[str, ...]:
    """The notes of a campaign, one for each cause, the gravest first."""
    unposed = "no_pose" in status and not np.isin(status, ("ok", "unobservable", "ambiguous")).any()
    if unposed and (missing := _missing_rotations(diagnosis)):
        return (missing,)
    parts = [_motion(diagnosis), _snapshots(diagnosis, status)]
    if placed := diagnosis.solution.snapshots.placed.any():
        parts += [each(diagnosis) for each in (_stations, _heading, _scene)]
    if diagnosis.robust and (placed or len(diagnosis.model.clocks) == 1):
        parts.append(_clock(diagnosis))
    aided = [each.aided for each in diagnosis.solution.findings]
    parts.append(aiding_notes(aided, diagnosis.settings, diagnosis.campaign, slam=diagnosis.robust))
    return tuple(gravest_first(note for part in parts for note in part))


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _missing_rotations(diagnosis: Diagnosis) -> Note | None:
    link = diagnosis.campaign.links[0]
    ends = ("rx", "tx") if link.uplink else ("tx", "rx")
    absent = [
        link.station.rotation is None,
        link.mobile.rotation is None and not diagnosis.model.heading_free,
    ]
    if not (names := [f"{end}_rotation" for end, lacks in zip(ends, absent, strict=True) if lacks]):
        return None
    cure = "." if absent[0] or not diagnosis.robust else ", or use --heading unknown."
    text = f"No positions: the campaign lacks {_listed(names)}. Record the arrays' rotations{cure}"
    return Note(text, "no_pose")


def _stations(diagnosis: Diagnosis) -> Iterator[Note]:
    model, names = (
        diagnosis.model,
        np.array([f"'{link.name}'" for link in diagnosis.campaign.links]),
    )
    check = "Check the position, the name and the order of the ports"
    if len(names) == 2 and model.used.sum() == 1:
        yield Note(
            f"Stations {_listed([*names])} contradict each other, and nothing tells which is "
            f"right. Station {names[~model.used][0]} was left out of all snapshots, and the "
            f"ellipses reach both answers. {check} of both.",
            "station/rival",
        )
    elif not model.used.all():
        yield Note(
            f"The first path of station {_listed([*names[~model.used]])} does not come from where "
            f"the other stations say it must, so it was left out of all snapshots. {check}.",
            "station/left_out",
        )
    stations, declared = by_station(model.shared), by_station(model.declared_std)
    turn = np.linalg.norm(np.vstack([stations[:, TURN], model.shared[MOUNTING]]), axis=1).max()
    shift, errors = np.linalg.norm(stations[:, SHIFT], axis=1).max(), []
    if turn > HARMLESS_TURN + 4 * declared[:, TURN.start :].max():
        errors.append(f"rotations are off by up to {np.degrees(turn):.2g} degrees")
    if shift > HARMLESS_SHIFT + 4 * declared[:, SHIFT].max():
        errors.append(f"positions are off by up to {shift:.2g} m")
    if errors:
        alone = " One station cannot see a turn of the whole scene, so the ellipses allow for one."
        yield Note(
            f"The arrays' declared {' and '.join(errors)}. This was corrected in all snapshots "
            f"(see stations.csv).{alone * int(model.used.sum() == 1)} Survey the mounts to do "
            "better.",
            "poses",
        )


def _clock(diagnosis: Diagnosis) -> Iterator[Note]:
    found, stated = diagnosis.found, diagnosis.settings.clock
    offset = by_station(found.shared)[:, OFFSET]
    offset = offset[abs(offset).argmax()]
    if any(each.clock_unchecked for each in diagnosis.solution.findings) and stated == "auto":
        yield Note(
            "Nothing in the campaign checks the clock. All positions take the delays as absolute, "
            "and their ellipses allow for a clock offset. If the clocks are synchronized and the "
            "cables calibrated, use --clock known.",
            "clock",
        )
    elif found.clock != stated != "unknown" and (found.clock_free or abs(offset) > HARMLESS_SHIFT):
        fault = {
            "known": f"All delays share an offset of up to {offset / SPEED_OF_LIGHT * 1e9:.1f} ns, "
            "as from a cable",
            "drift": "The clock drifts",
            "unknown": "The clock jumps between snapshots",
        }[found.clock]
        cure = "Calibrate the cables" if found.clock == "known" else "Synchronize the clocks"
        remedy = f"This was estimated and taken out of all snapshots. {cure} for smaller ellipses."
        yield Note(f"{fault}. {remedy if stated == 'auto' else _obeyed(stated, 'clock')}", "clock")


def _obeyed(stated: str, option: str) -> str:
    return (
        f"You declared it {stated}, so all positions assume that, and their ellipses reach the "
        f"corrected ones. Use --{option} auto to correct them."
    )


def _heading(diagnosis: Diagnosis) -> Iterator[Note]:
    found, stated = diagnosis.found, diagnosis.settings.heading
    if stated != "unknown" and (found.heading_free or found.convention != AS_RECORDED):
        fault = "does not match its paths" if found.heading_free else fault_of(found.convention)
        remedy = "estimated" if found.heading_free else "corrected"
        remedy = f"It was {remedy} in all snapshots. Record it anticlockwise from +x."
        remedy = remedy if stated == "auto" else _obeyed(stated, "heading")
        yield Note(f"The mobile's recorded heading {fault}. {remedy}", "heading")


def _motion(diagnosis: Diagnosis) -> Iterator[Note]:
    several = len(np.unique(diagnosis.campaign.path_snapshot)) > 1
    if several and not diagnosis.model.drive and diagnosis.settings.motion == "auto":
        yield Note(
            "Neighbouring snapshots differ as much as distant ones, so all were taken for "
            "unrelated positions, without tracks or smoothing. If they form a drive, set "
            'motion = "drive".',
            "motion",
        )


def _scene(diagnosis: Diagnosis) -> Iterator[Note]:
    noise, findings = diagnosis.model.noise, diagnosis.solution.findings
    if not all(each.model.still for each in findings):
        yield Note(
            "Fixed landmarks explain less than half of the lasting paths, as when reflectors move. "
            "So no walls were mapped, and only the line of sight and the ground carry the track. "
            "A second station would fill the snapshots without them.",
            "moving_scene",
        )
    scale = noise.scale * max(np.median([each.misfit for each in findings]), 1) ** 0.5
    floor = np.max(noise.angle_floor * diagnosis.solution.snapshots.explained.any(0))
    excess = [f"{scale:.2g} times their deviations"] * bool(scale > LEEWAY)
    excess += [f"{np.degrees(floor):.2g} degrees more than stated"] * bool(floor > HARMLESS_TURN)
    if excess and any(np.isfinite(table.std).any() for table in diagnosis.campaign.tables):
        yield Note(
            f"Paths typically disagree by {' and '.join(excess)}, so all ellipses were widened to "
            "match. Check the poses and the calibration.",
            "deviations",
        )


def _snapshots(diagnosis: Diagnosis, status: TextArray) -> Iterator[Note]:
    campaign, model, found = diagnosis.campaign, diagnosis.model, diagnosis.solution.snapshots
    kind, fixed = np.array(KINDS)[diagnosis.solution.paths.kind], status == "ok"
    blind = np.concatenate([np.isnan(table.value[:, :4]).any(1) for table in campaign.tables])
    blind &= not model.planar

    def having(paths: BoolArray) -> BoolArray:
        return np.bincount(campaign.path_snapshot[paths], minlength=len(status)) > 0

    lone = fixed & ~having(kind == "single") & (found.explained.sum(1) == 1)
    # Only a second station, or the mobile's own bearing, tells a station from its mirror image.
    aimed = is_aimed(campaign) and not model.heading_free
    mirrored = diagnosis.robust and not aimed and found.explained.any(0).sum() == 1
    tracked = np.isfinite(found.smooth[status == "unobservable", 0]).any()
    widened = found.widened & (found.widened.sum() > 2 + 0.05 * fixed.sum() or not diagnosis.robust)
    sentences = {
        "no_pose": (
            status == "no_pose",
            "A pose is missing (NaN) in {}, which have no position. Fill the gap in the pose log.",
        ),
        "unobservable": (
            status == "unobservable",
            f"There is no position for {{}}, because {_lack(diagnosis, bool(blind.any()))}"
            + " The smoothed track (smooth_x) reaches into them." * bool(tracked),
        ),
        "ambiguous": (
            status == "ambiguous",
            "The paths of {} fit more than one position, so none is given. Record a stretch in "
            "sight of a station too, or add a station.",
        ),
        "ambiguous/rival": (
            found.rivalled & model.used.all() & (diagnosis.found is model),
            "A second solution fits {} nearly as well, so their ellipses reach it too. Declare the "
            "clock or the heading if you know them, or add a station.",
        ),
        "assumed": (
            lone & (having(blind & (kind == "direct")) | model.heading_free) & (not mirrored),
            "In {} the first strong path was taken for the line of sight, which that snapshot "
            "cannot check. Discard those in which you know that it was blocked.",
        ),
        "assumed/mirror": (
            mirrored & having(kind == "direct") & np.isfinite(found.smooth[:, 0]),
            "In {} the first strong path was taken for the line of sight. If the station was never "
            "in sight, that is a wall's reflection and all positions are mirrored in that wall, "
            "which fits exactly as well. Discard them if you know so, or add a station.",
        ),
        "no_covariance": (
            fixed & np.isnan(found.covariance[:, 0, 0]),
            "The positions of {} have no covariance. State the paths' deviations to get one.",
        ),
        "deviations": (
            widened,
            "The paths of {} disagree beyond their deviations, so those ellipses were widened. "
            + ("Check the calibration." if diagnosis.robust else "Use --localizer slam."),
        ),
        "coverage": (
            fixed & ~having(kind == "direct") & (not diagnosis.robust),
            "There is no direct path in {}. All their paths were taken for single bounces, so a "
            "position may lie far outside its ellipse. Use --localizer slam.",
        ),
    }
    for cause, (hit, text) in sentences.items():
        if hit.any():
            yield Note(text.format(diagnosis.some(hit)), cause)


def _lack(diagnosis: Diagnosis, blind: bool) -> str:
    """Why a snapshot's own paths may fail to fix a position under this model, and the cure."""
    model = diagnosis.model
    if not diagnosis.robust:
        lack = "an array does not measure both angles" if blind else "their paths fix no point"
        return f"{lack}. Use --localizer slam, which needs fewer paths."
    if not any(np.isfinite(table.column("delay")).any() for table in diagnosis.campaign.tables):
        return "bearings need two stations that agree. Add one, or give the mobile's --height."
    if blind:
        return (
            "an array does not measure both angles. A snapshot then needs a line of sight and a "
            "known clock, or two stations. For line arrays, set planar or the mobile's --height."
        )
    if unknown := ["clock bias"] * model.clock_free + ["heading"] * model.heading_free:
        return (
            f"they have too few direct and single-bounce paths for an unknown {_listed(unknown)}. "
            "Give the mobile's --height if you know it, or add a station."
        )
    return "they have neither a line of sight nor two single bounces that cross. Add a station."
