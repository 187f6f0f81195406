"""Plain sentences on what the campaign contradicts or leaves open, what was done, and the cure."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..dtypes import SPEED_OF_LIGHT, BoolArray, TextArray
from ..notes import Note, gravest_first
from ..settings import LocalizationSettings
from .checks.heading import MISALIGNED, fault_of, judge_heading
from .checks.revision import HOPELESS_SCALE, LEEWAY, misalignment
from .model import AS_RECORDED, OFFSET, SHIFT, TURN, Model, by_station
from .results import KINDS
from .solution import Solution
from .stretches import Stretch

OBEYED = (
    "As you declared it {}, that was kept and the ellipses were widened to match: use --{} auto."
)
ILLUSIONS = {
    "image": "The first path is probably a reflection: none of the others is a single bounce if it "
    "is the line of sight.",
    "chance": "The arrays' declared rotations seem to be off, no line of sight checks them, and "
    "the few snapshots whose paths meet may do so by chance.",
}


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """All that positioning knows when it has finished.

    Attributes:
        campaign: Its paths and poses.
        settings: As given.
        declared: The simplest model that those allow.
        found: The simplest that the campaign does not contradict.
        model: That which was used: `found`, but for what the settings insist on.
        solution: Under `model`.
        freed: That under `found`, if it is another.
        rival: A link that might as well have been left out as one that was.
        bend: rad: of a lone station's first paths, if turned mounts do not explain it.
        illusion: A key of `ILLUSIONS`, if the whole solution may be one.
        shadowed: The links whose reflections may have led it astray.
        swung: Whether the ellipses allow for a turn that no second line of sight bears out.
        robust: False for the least-squares localizer, which tests nothing.
    """

    campaign: Stretch
    settings: LocalizationSettings
    declared: Model
    found: Model
    model: Model
    solution: Solution
    freed: Solution | None = None
    rival: int | None = None
    bend: float = 0.0
    illusion: str | None = None
    shadowed: tuple[int, ...] = ()
    swung: bool = False
    robust: bool = True

    @property
    def hopeless(self) -> bool:
        """Whether stations disagree so far that wider errors would only hide it."""
        return bool(self.found.used.sum() > 1 and self.found.noise.scale > HOPELESS_SCALE)


def describe(diagnosis: Diagnosis, status: TextArray) -> tuple[str, ...]:
    """The notes of a campaign, one for each cause, the gravest first."""
    unposed = "no_pose" in status and not np.isin(status, ("ok", "unobservable", "ambiguous")).any()
    if unposed and (missing := _missing_rotations(diagnosis)):
        return (missing,)
    if diagnosis.hopeless:
        text = (
            "The stations contradict one another, and nothing tells which are right, so positions "
            "are withheld: check their positions, their names and the order of their ports."
        )
        return (Note(text, "station/all"),)
    if diagnosis.illusion:
        cure = "record a stretch in sight of the station too, or add a station"
        text = f"{ILLUSIONS[diagnosis.illusion]} So positions are withheld: {cure}."
        return (Note(text, "ambiguous"),)
    parts = (
        _stations(diagnosis),
        _clock(diagnosis),
        _heading(diagnosis),
        _scene(diagnosis),
        _snapshots(diagnosis, status),
    )
    return tuple(gravest_first(note for part in parts for note in part))


def _missing_rotations(diagnosis: Diagnosis) -> Note | None:
    link = diagnosis.campaign.links[0]
    ends = ("rx", "tx") if link.uplink else ("tx", "rx")
    absent = [
        link.station.rotation is None,
        link.mobile.rotation is None and not diagnosis.model.heading_free,
    ]
    names = " and ".join(
        f"{end}_rotation" for end, lacks in zip(ends, absent, strict=True) if lacks
    )
    cure = "." if absent[0] or not diagnosis.robust else ", or use --heading unknown."
    return (
        Note(
            f"No positions: the campaign lacks {names}. Record the arrays' rotations{cure}",
            "no_pose",
        )
        if names
        else None
    )


def _stations(diagnosis: Diagnosis) -> Iterator[Note]:
    found, names = diagnosis.found, [link.name for link in diagnosis.campaign.links]
    check, wrong = (
        "check its position, its name and the order of its ports.",
        np.flatnonzero(diagnosis.declared.used & ~found.used),
    )
    if shadowed := [f"'{names[link]}'" for link in np.flatnonzero(~diagnosis.declared.used)]:
        yield Note(
            f"Left out: station {' and station '.join(shadowed)}. No line of sight from there is "
            "borne out, and reflections would mislead the others: check the station's pose, and "
            "record a stretch in sight of it.",
            "station/shadowed",
        )
    if len(wrong) and diagnosis.rival is not None:
        yield Note(
            f"Stations '{names[wrong[0]]}' and '{names[diagnosis.rival]}' contradict each other, "
            "and nothing tells which is right, so the first was left out and the ellipses reach "
            f"both answers: for each, {check}",
            "station/rival",
        )
        wrong = wrong[1:]
    if len(wrong):
        listed = " and ".join(f"'{names[link]}'" for link in wrong)
        one = f"Station {listed} contradicts the others and was left out: "
        several = f"Stations {listed} contradict the others and were left out: for each, "
        yield Note((one if len(wrong) == 1 else several) + check, "station/left_out")
    if diagnosis.bend > MISALIGNED:
        yield Note(
            f"The first path is {np.degrees(diagnosis.bend):.2g} degrees from straight: either the "
            "mounts are off by that, or it bends round an edge, so positions are "
            f"{'wide' if found.clock == 'known' else 'withheld'}. Survey the mounts, or add a "
            "station.",
            "poses",
        )
    freed = found.prior_std > diagnosis.declared.prior_std
    stations, errors = by_station(found.shared), []
    if by_station(freed)[:, TURN].any():
        degrees = np.degrees(misalignment(found))
        errors.append(f"rotations are off by up to {degrees:.2g} degrees")
    if by_station(freed)[:, SHIFT].any():
        errors.append(
            f"positions are off by up to {np.linalg.norm(stations[:, SHIFT], axis=1).max():.2g} m"
        )
    if errors:
        doubt = (
            "; one station cannot tell a turn of both ends together, so the ellipses allow for "
            "as much" * bool(found.used.sum() == 1)
        )
        if diagnosis.swung:
            doubt = (
                "; a reflection may have passed for a line of sight, so the ellipses allow for as "
                "much"
            )
        yield Note(
            f"The arrays' declared {' and '.join(errors)}, which was estimated (see "
            f"stations.csv){doubt}: survey the mounts to do better.",
            "poses",
        )


def _clock(diagnosis: Diagnosis) -> Iterator[Note]:
    found, stated = diagnosis.found, diagnosis.settings.clock
    misread = diagnosis.bend > MISALIGNED and found.clock != "unknown"  # a bend passes for a delay
    if found.clock in ("known", stated) or stated == "unknown" or misread:
        return
    offset = by_station(found.shared)[found.used, OFFSET] / SPEED_OF_LIGHT * 1e9
    size = f"{offset[abs(offset).argmax()]:.1f} ns" if found.used.any() else ""
    fault, remedy = {
        "offset": (
            f"All delays share a fixed clock offset of {'up to ' * (len(offset) > 1)}{size}, as "
            "from a cable",
            "it was estimated and taken out",
        ),
        "drift": ("The clock drifts", "its bias was estimated, as with --clock drift"),
        "unknown": (
            "The clock's timing jumps between snapshots",
            "a bias was estimated for each, as with --clock unknown",
        ),
    }[found.clock]
    yield Note(
        f"{fault}, so {remedy}."
        if stated == "auto"
        else f"{fault}. {OBEYED.format(stated, 'clock')}",
        "clock",
    )


def _heading(diagnosis: Diagnosis) -> Iterator[Note]:
    found, convention, doubtful = diagnosis.found, diagnosis.found.convention, False
    if diagnosis.settings.heading == "unknown" or (
        not found.heading_free and convention == AS_RECORDED
    ):
        return
    fault, remedy = fault_of(convention), "read that way"
    if found.heading_free:
        test = judge_heading(diagnosis.campaign, diagnosis.freed or diagnosis.solution)
        fault, doubtful = fault_of(test.convention), test.doubtful
        remedy = "estimated, as with --heading unknown"
    fault = f"The mobile's recorded heading {fault}"
    if doubtful:
        yield Note(
            f"{fault}, unless its first path is a reflection, so positions that rest on it are "
            "missing or wide: if there is a line of sight, use --heading unknown.",
            "heading",
        )
    elif diagnosis.settings.heading == "known":
        yield Note(f"{fault}. {OBEYED.format('known', 'heading')}", "heading")
    else:
        yield Note(f"{fault}, so it was {remedy}: record it anticlockwise from +x.", "heading")


def _scene(diagnosis: Diagnosis) -> Iterator[Note]:
    model, findings = diagnosis.model, diagnosis.solution.findings
    if not diagnosis.solution.still and diagnosis.freed is None:
        yield Note(
            f"Fixed landmarks explain only {100 * diagnosis.solution.mapped_share:.0f} % of the "
            "lasting paths, as when reflectors or the station move, so the others do not carry "
            "the track through shadow.",
            "moving_scene",
        )
    if len(jumps := np.concatenate([each.jumps for each in findings])):
        yield Note(
            f"The mobile jumps by up to {jumps.max():.3g} m between snapshots, so the smoothed "
            "track is wide wherever a snapshot has no position of its own.",
            "motion",
        )
    if (
        not model.drive
        and diagnosis.settings.motion == "auto"
        and len(np.unique(diagnosis.campaign.path_snapshot)) > 1
    ):
        yield Note(
            "Neighbouring snapshots differ as much as distant ones, so they are taken for "
            "unrelated "
            'positions: no tracks and no smoothing. If they do form a drive, set motion = "drive".',
            "motion",
        )
    scale = model.noise.scale * max(diagnosis.solution.misfit, 1) ** 0.5
    stated = any(np.isfinite(table.std).any() for table in diagnosis.campaign.tables)
    floor = float(
        np.max(model.noise.angle_floor * diagnosis.solution.snapshots.explained.any(0), initial=0)
    )
    if diagnosis.robust and floor:
        yield Note(
            f"Directions disagree by {np.degrees(floor):.2g} degrees beyond their deviations, "
            "so the ellipses are widened by that: check the calibration.",
            "deviations",
        )
    elif stated and scale > LEEWAY:
        yield Note(
            f"Paths typically disagree by {scale:.2g} times their deviations, so all ellipses "
            "are widened by that. Check the poses and the calibration.",
            "deviations",
        )
    elif stated and scale < 1:
        yield Note(
            f"Paths agree {1 / scale:.2g} times better than their deviations say. That is used "
            "to read them and to smooth, but the ellipses keep the stated deviations.",
            "deviations",
        )
    if model.noise.exponent:
        yield Note(
            "All paths state the same deviations, but the strong ones agree better, so they "
            "were given more weight. State each path's own deviations to prevent that.",
            "assumed",
        )


def _snapshots(diagnosis: Diagnosis, status: TextArray) -> Iterator[Note]:
    campaign, model, found = diagnosis.campaign, diagnosis.model, diagnosis.solution.snapshots
    kind, fixed = np.array(KINDS)[diagnosis.solution.paths.kind], status == "ok"
    blind = np.concatenate([np.isnan(table.value[:, :4]).any(1) for table in campaign.tables]) & (
        not model.planar
    )

    def having(paths: BoolArray) -> BoolArray:
        return np.bincount(campaign.path_snapshot[paths], minlength=len(status)) > 0

    lone = fixed & ~having(kind == "single") & (found.explained.sum(1) == 1)
    unchecked = lone & having(blind & (kind == "direct"))
    sentences = [
        ("no_pose", "have no position because a pose is missing (NaN).", status == "no_pose"),
        (
            "unobservable",
            f"have no position because {_lack(diagnosis, bool(blind.any()))}",
            status == "unobservable",
        ),
        (
            "ambiguous",
            "are ambiguous: their paths can be read in more than one way, and nothing in the "
            "campaign settles it. A stretch with the line of sight or with more single bounces "
            "would.",
            status == "ambiguous",
        ),
        (
            "assumed",
            "take their first strong path for the line of sight, which an array that does not "
            "measure both angles cannot check.",
            unchecked,
        ),
        (
            "assumed",
            "take their only strong path for the line of sight, which an unknown heading "
            "leaves unchecked.",
            lone & ~unchecked & model.heading_free,
        ),
        (
            "no_covariance",
            "have no covariance, because their paths have no deviations.",
            fixed & np.isnan(found.covariance[:, 0, 0]),
        ),
    ]
    # A few snapshots of any campaign have paths that are barely resolved.
    if found.widened.sum() > 2 + 0.05 * fixed.sum() or not diagnosis.robust:
        cure = " The method ml handles multiple bounces and uncalibrated arrays." * (
            not diagnosis.robust
        )
        sentences.append(
            (
                "deviations",
                "have paths that disagree beyond their deviations, and ellipses widened for "
                f"it.{cure}",
                found.widened,
            )
        )
    if not diagnosis.robust:
        text = (
            "have no direct path. Their paths are all taken for single bounces, so a position "
            "may be far outside its ellipse: use the method ml."
        )
        sentences.append(("coverage", text, fixed & ~having(kind == "direct")))
    for cause, text, hit in sentences:
        if hit.any():
            yield Note(f"{hit.sum()} of {len(status)} snapshots {text}", cause)


def _lack(diagnosis: Diagnosis, blind: bool) -> str:
    """Why paths may fail to fix a position under this model, and the cure."""
    model = diagnosis.model
    if not diagnosis.robust:
        lack = "an array does not measure both angles" if blind else "their paths fix no point"
        return f"{lack}. The method ml needs less."
    if not any(np.isfinite(table.column("delay")).any() for table in diagnosis.campaign.tables):
        return "bearings alone need two stations that agree, or one and the mobile's height."
    if blind:
        return (
            "an array does not measure both angles, so that it takes a line of sight and a "
            "known clock, "
            "or two stations, to fix a point. For line arrays, set planar or the mobile's height."
        )
    unknown = ["clock bias"] * model.clock_free + ["heading"] * model.heading_free
    if not unknown:
        return "they have neither a line of sight nor two single bounces whose lines cross."
    return (
        f"they have too few direct and single-bounce paths for an unknown {' and '.join(unknown)}. "
        "Each quantity that is known, the mobile's height included, saves a path."
    )
