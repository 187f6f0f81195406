"""From what was screened and learned to a link's `Calibration`, with a sentence for each cause."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..dtypes import SPEED_OF_LIGHT, ComplexArray, IntArray
from ..geometry import wrap
from ..notes import Note, as_notes
from ..sounder.error_families import has_no_codebook
from ..sounder.parameters import END_COLUMNS
from ..sounder.sounder import ENDS, Sounder
from .learners import ArrayLearner
from .learning import UNEXPLAINED, Lesson
from .results import Calibration
from .sample import BAND
from .screening import GROSS
from .spacing import Spacing
from .wavefronts import Outliers

SIDES = ("transmitter", "receiver")
LOST_POINTING = 1.0  # rad: the ports' phases no longer say which way the array looks
HALF_TURN = np.radians(160)  # a chain further off than this is called inverted
OWN_SHARE = 0.7  # of an end's residual: errors that explain as much in each stretch are real
DRIFT = 0.25  # of the residual that is left: stretch by stretch, chance explains half of this
WIDEST_GUARD = 0.2  # of the band
OFF_BORESIGHT = 0.5  # rad; a typical angle, at which a wrong spacing counts as a wrong pointing
LISTED = 8  # indices in a note


def verdict(lesson: Lesson, declared: Sounder, mobile: int) -> Calibration:
    """For a link whose `mobile` end (0 for the transmitter) moves."""
    found, sounder = lesson.screening, lesson.sounder
    learned = [part for part, learner in lesson.learners.items() if learner.values.any()]
    error = max(lesson.typical("error", end) for end in (0, 1))
    if found.scrambled and not ({0, 1} & set(learned) and error < GROSS):
        sounder, learned = replace(found.sounder, incoherent="ports"), []
        lesson = replace(lesson, learners={})
    removed = _removed(lesson) if learned else np.nan
    notes = [*_fault_notes(lesson, sounder, declared)]
    if sounder.incoherent is None and (hardware := _hardware_note(lesson, learned, removed)):
        notes.append(Note(hardware, "hardware" if _doubted(lesson) else "calibrated"))
    left = np.hypot(declared.pointing_std, [_pointing(lesson, end) for end in (0, 1)]).tolist()
    return Calibration(
        sounder=sounder,
        notes=tuple(notes),
        pointing=(left[1 - mobile], left[mobile]),
        removed=removed,
        corrections=_corrections(sounder, declared),
        order=found.order,
    )


def with_spacing(calibration: Calibration, spacing: Spacing, mobile: int) -> Calibration:
    """With another element spacing, whose deviation adds to the pointing's."""
    if (sounder := spacing.applied(calibration.sounder)) is calibration.sounder:
        return calibration
    sizes = 1e3 * np.reshape(sounder.element_spacing, (2, 2))  # type: ignore[arg-type]
    parts = [
        f"{sizes[end, 0]:.4g} by {sizes[end, 1]:.4g} mm at the {SIDES[end]} "
        f"({', '.join(f'{100 * (scale - 1):+.1f} %' for scale in spacing.scale[end])})"
        for end in (0, 1)
        if (spacing.scale[end] != 1).any()
    ]
    text = f"The direct paths meet only with an element spacing of {' and '.join(parts)}"
    note = Note(f"{text}, which was used: correct element_spacing.", "mended/spacing")
    left = OFF_BORESIGHT * spacing.deviation.max(1)[[1 - mobile, mobile]]
    station, moving = np.hypot(calibration.pointing, left).tolist()
    notes = (note, *calibration.notes)
    return replace(calibration, sounder=sounder, notes=notes, pointing=(station, moving))


def with_stations(calibrations: Sequence[Calibration], names: Sequence[str]) -> list[Calibration]:
    """With the stations' names in the notes. What holds for several is said once, by the first."""
    holders: dict[str, list[str]] = {}
    for calibration, name in zip(calibrations, names, strict=True):
        for note in calibration.notes:
            holders.setdefault(note, []).append(name)
    named = []
    for calibration, name in zip(calibrations, names, strict=True):
        notes = [
            Note(
                f"{_listed(holders[note], 'Station')}: {note[0].lower()}{note[1:]}",
                f"{note.cause}/{name}",
            )
            for note in as_notes(calibration.notes)
            if holders[note][0] == name
        ]
        named.append(replace(calibration, notes=tuple(notes)) if name else calibration)
    return named


def _gross(lesson: Lesson, end: int) -> Outliers | None:
    learner = lesson.learners.get(end)
    seeded = lesson.screening.seeds.get(end) if learner and learner.values.any() else None
    return lesson.screening.mended.get(end) or seeded


def _pointing(lesson: Lesson, end: int) -> float:
    if (gross := _gross(lesson, end)) is not None and not gross.sure:
        return LOST_POINTING
    learner = lesson.learners.get(end)
    if not isinstance(learner, ArrayLearner) or not lesson.useful:
        return 0.0
    if not learner.values.any() and end not in _doubted(lesson):
        return 0.0
    coordinates = np.array([each.omega[0, END_COLUMNS[end]] for each in lesson.useful])
    return learner.pointing(lesson.sounder, end, coordinates)


def _removed(lesson: Lesson) -> float:
    after, before = np.array([each.left for each in lesson.useful]).T
    return float(np.clip(1 - np.nanmedian(after / np.maximum(before, 1e-300)), 0, 1))


def _corrections(sounder: Sounder, declared: Sounder) -> dict[str, ComplexArray]:
    names = {"subcarrier": "calibration_subcarrier"}
    for end in ENDS:
        names |= {f"{end}_element": f"calibration_{end}", f"{end}_port": f"port_gain_{end}"}
    corrections = {}
    for key, name in names.items():
        ours, theirs = getattr(sounder, name), getattr(declared, name)
        if ours is not None and not np.array_equal(ours, theirs):
            ratio = ours / (1 if theirs is None else np.where(theirs == 0, 1, theirs))
            corrections[key] = np.where(ours == 0, np.nan, ratio).ravel()
    return corrections


def _listed(indices: Sequence[int | str] | IntArray, one: str) -> str:
    """As in "ports 1, 4 and 6"."""
    words = [str(index) for index in indices[:LISTED]]
    words += [f"{len(indices) - LISTED} more"] if len(indices) > LISTED else []
    return (
        f"{one} {words[0]}"
        if len(words) == 1
        else f"{one}s {', '.join(words[:-1])} and {words[-1]}"
    )


def _ports(sounder: Sounder, end: int, indices: Sequence[int] | IntArray) -> str:
    array = sounder.arrays[end]
    one = "port" if hasattr(array, "values") else "antenna" if has_no_codebook(array) else "beam"
    return f"the {SIDES[end]}'s {_listed(indices, one)}"


def _fault_notes(lesson: Lesson, sounder: Sounder, declared: Sounder) -> Iterator[Note]:
    found = lesson.screening
    if found.order is not None:
        yield Note(
            "The subcarriers are stored in FFT order, so their halves were swapped: say "
            'order = "fft" under [frequency].',
            "mended/order",
        )
    if found.band is not None and len(steps := found.band.steps):
        turns = np.degrees(
            np.angle(found.band.response[steps] / _before(found.band.response, steps))
        )
        yield Note(
            f"The sub-bands differ by a phase step at {_listed(steps, 'subcarrier')} "
            f"({', '.join(f'{turn:.0f}' for turn in turns[:LISTED])} degrees), now taken out.",
            "mended/steps",
        )
    if found.band is not None and len(junk := np.flatnonzero(found.band.junk)):
        cause = "junk, as in guard bins"
        runs = np.split(junk, np.flatnonzero(np.diff(junk) > 1) + 1)
        if max(map(len, runs)) > WIDEST_GUARD * len(found.band.junk):
            cause = "a sub-band with a phase of its own"
        yield Note(
            f"The channel breaks off at {_listed(junk, 'subcarrier')} ({cause}): left out.",
            "mended/junk",
        )
    if sounder.incoherent != declared.incoherent and lesson.still:
        yield Note(
            "The ports' phases fit no direction, and one still scene cannot calibrate them or the "
            "frequency response, so directions are coarse and paths may be spurious: record the "
            "source from several directions, or give a calibration.",
            "incoherent",
        )
    elif sounder.incoherent != declared.incoherent:
        lost = "directions were estimated but no delays"
        if sounder.incoherent == "ports":
            lost = "the directions rest on their amplitudes alone, and are coarse"
        kind = "beams or ports" if sounder.incoherent == "ports" else "subcarriers"
        yield Note(
            f"The {kind} share no phase, so {lost}: if that is as recorded, declare incoherent = "
            f'"{sounder.incoherent}".',
            "incoherent",
        )
    for end, wavelengths in list(found.ranges.items())[:1]:
        distance = f"{wavelengths:.0f} wavelengths"
        if sounder.carrier_frequency is not None:
            distance = f"{wavelengths * SPEED_OF_LIGHT / sounder.carrier_frequency:.2g} m"
        yield Note(
            f"The strongest path starts about {distance} from the {SIDES[end]}'s array, in its "
            "near field, where waves are not plane: expect spurious paths, and keep further away.",
            "near_field",
        )
    dead = []
    for end in (0, 1):
        noisy = found.noisy.get(end, np.zeros(sounder.ports[end], bool))
        blank = declared.live[end] & ~sounder.live[end] & ~noisy
        for ports, what in ((blank, "only zeros or NaN"), (noisy, "only noise")):
            if ports.any():
                dead.append(f"{_ports(sounder, end, np.flatnonzero(ports))} ({what})")
    if dead:
        yield Note(f"Left out as dead: {'; '.join(dead)}. Check cables and switches.", "dead_ports")
    for end in (0, 1):
        if (gross := _gross(lesson, end)) is not None:
            yield Note(
                _gross_text(sounder, end, gross), f"{'mended' if gross.sure else 'hardware'}/{end}"
            )


def _before(response: ComplexArray, places: IntArray) -> ComplexArray:
    """The last value that is not zero before each place."""
    kept = np.flatnonzero(response)
    return response[kept[np.searchsorted(kept, places) - 1]]


def _gross_text(sounder: Sounder, end: int, gross: Outliers) -> str:
    turns = wrap(gross.values.imag)
    size = ", ".join(
        f"{20 / np.log(10) * value.real:.1f} dB and {np.degrees(turn):.0f} degrees"
        for value, turn in list(zip(gross.values, turns, strict=True))[:3]
    )
    size = "half a turn" if (abs(turns) > HALF_TURN).all() else size + ", ..." * (len(turns) > 3)
    ports = _ports(sounder, end, gross.ports)
    text = f"Against the others, {ports} came out off by {size}, which was corrected"
    if gross.sure:
        return f"{text}."
    return (
        f"{text}; but other ports could be the wrong ones, so all directions at that end may be "
        "shifted: calibrate against a source in a known direction."
    )


def _doubted(lesson: Lesson) -> dict[int, str]:
    """The ends whose errors are plain to see but cannot be learned in full, and why."""
    causes = {}
    for end, learner in lesson.learners.items():
        if end == BAND or lesson.typical("excess", end) < UNEXPLAINED:
            continue
        shown = sum(each.shown[end] for each in lesson.useful) * len(learner.members)
        if learner.unshared < (DRIFT if learner.values.any() else OWN_SHARE) * shown:
            continue
        causes[end] = (
            "still" if lesson.still else "drifting" if learner.values.any() else "changing"
        )
    return causes


def _hardware_note(lesson: Lesson, learned: Sequence[int], removed: float) -> str:
    parts = [
        "the frequency response"
        if not isinstance(learner := lesson.learners[part], ArrayLearner)
        else f"the {SIDES[part]}'s {' and '.join(learner.supported)}"
        for part in sorted(learned)
    ]
    text = f"Self-calibration learned {', '.join(parts)}" if parts else ""
    if parts and removed >= 0:
        text += f", which removed {min(np.floor(1000 * removed), 999) / 10:.1f} % of the residual"
    doubted = _doubted(lesson)
    if not doubted:
        return text and f"{text}."
    whose = " and ".join(f"the {SIDES[end]}'s" for end in doubted)
    trouble = {
        "still": "show from too few directions to be told from close paths, and were left in: "
        "record the source from more directions, or give a calibration",
        "changing": "change during the campaign, and were left in: split it where they do, or "
        "calibrate each part",
        "drifting": "also change during the campaign, or with direction: split it, or measure the "
        "pattern anew",
    }[next(iter(doubted.values()))]
    return (
        f"{text}; but {whose} errors {trouble}."
        if text
        else f"{whose.capitalize()} errors {trouble}."
    )
