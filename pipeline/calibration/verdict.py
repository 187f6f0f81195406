"""From what was screened and learned to a link's `Calibration`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..dtypes import ComplexArray
from ..notes import Note, as_notes
from ..sounder.parameters import END_COLUMNS
from ..sounder.sounder import ENDS, Sounder
from .learners import ArrayLearner
from .learning import Lesson
from .notes import fault_notes, hardware_notes, spacing_note
from .results import Calibration
from .screening import GROSS
from .spacing import Spacing

OFF_BORESIGHT = 0.5  # rad; a typical angle, at which a wrong spacing counts as a wrong pointing


def verdict(lesson: Lesson, declared: Sounder, mobile: int) -> Calibration:
    """For a link whose `mobile` end (0 for the transmitter) moves."""
    found, sounder = lesson.screening, lesson.sounder
    error = max(lesson.typical("error", end) for end in (0, 1))
    if found.scrambled and not ({0, 1} & {*lesson.learned} and error < GROSS):
        sounder = replace(found.sounder, incoherent="ports")
        lesson = replace(lesson, learners={})
    helped = {0, 1} & {*lesson.learned} and found.error
    removed = float(np.clip(1 - error / found.error, 0, 1)) if helped else np.nan
    notes = [*fault_notes(lesson, sounder, declared)]
    if sounder.incoherent is None:
        notes += hardware_notes(lesson, removed)
    left = np.hypot(found.sounder.pointing_std, [_pointing(lesson, end) for end in (0, 1)]).tolist()
    return Calibration(
        sounder=sounder,
        notes=tuple(notes),
        pointing=(left[1 - mobile], left[mobile]),
        removed=removed,
        corrections=_corrections(sounder, declared),
        reading=found.reading,
    )


def with_spacing(calibration: Calibration, spacing: Spacing, mobile: int) -> Calibration:
    """With another element spacing, whose deviation adds to the pointing's."""
    if (sounder := spacing.applied(calibration.sounder)) is calibration.sounder:
        return calibration
    left = OFF_BORESIGHT * spacing.deviation.max(1)[[1 - mobile, mobile]]
    station, moving = np.hypot(calibration.pointing, left).tolist()
    notes = (spacing_note(sounder, spacing), *calibration.notes)
    return replace(calibration, sounder=sounder, notes=notes, pointing=(station, moving))


def _pointing(lesson: Lesson, end: int) -> float:
    learner = lesson.learners.get(end)
    if not isinstance(learner, ArrayLearner) or not lesson.useful:
        return 0.0
    if not learner.values.any() and end not in lesson.doubted:
        return 0.0
    coordinates = np.array([each.omega[0, END_COLUMNS[end]] for each in lesson.useful])
    return learner.pointing(lesson.sounder, end, coordinates)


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


def with_stations(calibrations: Sequence[Calibration], names: Sequence[str]) -> list[Calibration]:
    """With the stations' names in the notes."""
    return [
        replace(
            each,
            notes=tuple(
                Note(f"Station {name}: {note[0].lower()}{note[1:]}", f"{note.cause}/{name}")
                for note in as_notes(each.notes)
            ),
        )
        if name
        else each
        for each, name in zip(calibrations, names, strict=True)
    ]
