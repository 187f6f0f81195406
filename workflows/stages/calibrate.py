"""The stage before estimation: learn the hardware from a sample of each link's snapshots."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from math import prod
from pathlib import Path

import numpy as np

from beamtrack.io.campaign.calibration_file import (
    CALIBRATION_FILE,
    calibration_arrays,
    restored_calibration,
    stored_calibration,
    write_calibration,
)
from beamtrack.io.reading.recording import Recording
from beamtrack.io.results.columns import Columns
from beamtrack.io.storage.ownership import maker_of, mark_outdated
from beamtrack.pipeline.calibration.learning import Lesson, Round, learn_hardware
from beamtrack.pipeline.calibration.results import Calibration
from beamtrack.pipeline.calibration.sample import Answer, Fitted, Question, answer
from beamtrack.pipeline.calibration.scenes import scene_folds, scene_signature
from beamtrack.pipeline.calibration.screening import FITTED, Screening, screen
from beamtrack.pipeline.calibration.verdict import verdict, with_stations
from beamtrack.pipeline.dtypes import ComplexArray, IntArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.estimation.snapshot import check_method
from beamtrack.pipeline.notes import Note
from beamtrack.pipeline.settings import EstimationSettings
from beamtrack.pipeline.sounder.parameters import DELAY
from beamtrack.pipeline.sounder.sounder import Sounder

from ..execution.engine import Engine, one_thread
from ..execution.preflight import estimation_release
from ..execution.store import Store, digest, pack
from .element_spacing import with_checked_spacing
from .sampling import Sample, Sampler, reread, spread_rows

# Learning from n snapshots adds about (unknowns / n) noise variances to each of the others.
SMALLEST_SAMPLE, LARGEST_SAMPLE, SAMPLED_SHARE = 32, 96, 0.01
MOST_SCREENED, SCREENED_ENTRIES = 16, 1 << 17  # more of small snapshots, which cost nothing


def calibrate_links(
    recordings: Sequence[Recording],
    chosen: Sequence[range | IntArray],
    settings: EstimationSettings,
    engine: Engine,
    folder: Path | None,
) -> list[Calibration]:
    """Each link's sounder as its `chosen` snapshots show it, and what there is to say about it.

    Args:
        folder: The results folder, for the cache and for `calibration.h5`; or None.
    """
    described = [(r.sounder, r.link, r.parts[0].conversion.pilots is None) for r in recordings]
    key = digest([estimation_release(), described, chosen, settings.calibrate, settings.method])
    store = None if folder is None else Store(folder, "calibration")
    stored = store.load(key) if store is not None and store.has(key) else {}
    # Which snapshots calibration reads depends on what it finds, so they are stored with it.
    if not stored or stored["content"] != _content(recordings, stored):
        samplers = [Sampler(r.parts, rows) for r, rows in zip(recordings, chosen, strict=True)]
        with one_thread():
            found = _calibrate(recordings, samplers, settings, engine)
        stored = {f"rows/{n}": np.array(sorted(s.taken), int) for n, s in enumerate(samplers)}
        for n, (ours, theirs) in enumerate(zip(found, recordings, strict=True)):
            stored |= stored_calibration(ours, n, theirs.sounder)
        stored["content"] = "" if store is None else _content(recordings, stored)
        for part in (part for recording in recordings for part in recording.parts):
            part.check_unchanged()
        if store is not None:
            store.save(key, pack(stored))
    found = [restored_calibration(stored, n, each.sounder) for n, each in enumerate(recordings)]
    return found if folder is None else _with_file(recordings, found, folder / CALIBRATION_FILE)


def calibrated(recording: Recording, calibration: Calibration) -> Recording:
    """The recording that estimation reads."""
    parts = reread(recording.parts, calibration.reading, recording.sounder.ports)
    return replace(recording, sounder=calibration.sounder, parts=parts)


def save_calibration(
    recordings: Sequence[Recording], calibrations: Sequence[Calibration], path: Path, maker: str
) -> None:
    """Write the file that `[calibration]` reads."""
    pairs = zip(recordings, calibrations, strict=True)
    links = {}
    for each, ours in pairs:
        tx, rx = ours.pointing[::-1] if each.link.uplink else ours.pointing
        links[each.name] = replace(ours.sounder, pointing_std=(tx, rx)), each.sounder
    write_calibration(links, path, maker)


def _content(recordings: Sequence[Recording], stored: Columns) -> str:
    samples = (Sample.of(each.parts, stored[f"rows/{n}"]) for n, each in enumerate(recordings))
    return digest([sample.content() for sample in samples])


def _calibrate(
    recordings: Sequence[Recording],
    samplers: Sequence[Sampler],
    settings: EstimationSettings,
    engine: Engine,
) -> list[Calibration]:
    looks, screened = [], []
    for recording, sampler in zip(recordings, samplers, strict=True):
        count = np.clip(SCREENED_ENTRIES // prod(recording.sounder.shape), FITTED, MOST_SCREENED)
        screened.append(spread_rows(sampler.chosen, count))
        looks.append((sampler.sample(screened[-1]), recording.sounder))
    screenings, troubles = zip(
        *engine.map(partial(_screen, settings.calibrate), looks), strict=True
    )
    for sampler, found in zip(samplers, screenings, strict=True):
        sampler.parts = reread(sampler.parts, found.reading, found.sounder.ports)
    lessons = [Lesson(found, found.sounder) for found in screenings]
    # The paper's estimators are kept as published.
    if settings.method == "ml" and any(any(found.suspect) for found in screenings):
        with _survived("its errors could not be learned", *troubles):
            learned = [Lesson(found, found.sounder) for found in screenings]
            _learn(learned, recordings, samplers, engine)
            lessons = learned
    calibrations = [
        _for_method(verdict(lesson, r.sounder, r.link.ends[1]), r, settings)
        for lesson, r in zip(lessons, recordings, strict=True)
    ]
    if settings.calibrate and settings.method == "ml":
        with _survived("its element spacing could not be checked", *troubles):
            known = [
                {rows[place]: omega[:DELAY] for place, omega in found.strongest.items()}
                for rows, found in zip(screened, screenings, strict=True)
            ]
            calibrations = with_checked_spacing(calibrations, known, recordings, samplers, engine)
    calibrations = [
        replace(each, notes=(*each.notes, *own))
        for each, own in zip(calibrations, troubles, strict=True)
    ]
    return with_stations(calibrations, [recording.name for recording in recordings])


def _learn(
    lessons: Sequence[Lesson],
    recordings: Sequence[Recording],
    samplers: Sequence[Sampler],
    engine: Engine,
) -> None:
    looks, sampled, folds = [], [], []
    for lesson, sampler in zip(lessons, samplers, strict=True):
        count = np.clip(SAMPLED_SHARE * len(sampler.chosen), SMALLEST_SAMPLE, LARGEST_SAMPLE)
        sampled.append(spread_rows(sampler.chosen, count))
        looks.append((sampler.sample(sampled[-1]), lesson.sounder))
    signatures = engine.map(_signatures, looks)
    for lesson, sampler, rows, own in zip(lessons, samplers, sampled, signatures, strict=True):
        members, still = scene_folds(own, lesson.screening.error)
        lesson.still = still or lesson.screening.still
        folds.append([sampler.sample(rows[fold]) for fold in members])

    def ask(questions: Round) -> Iterator[tuple[int, int, Answer]]:
        tasks = [
            (link, fold, sample, asked[1][fold] if asked[1] else [None] * len(sample))
            for link, asked in enumerate(questions)
            for fold, sample in enumerate(folds[link])
            if asked is not None
        ]
        shared = [asked and asked[0] for asked in questions]
        for n, reply in engine.stream(partial(_answer, shared), tasks, len(tasks), heavy=True):
            yield *tasks[n][:2], reply

    learn_hardware(lessons, [recording.link.ends[1] for recording in recordings], ask)


def _signatures(look: tuple[Sample, Sounder]) -> list[ComplexArray | None]:
    return [scene_signature(snapshot, look[1]) for snapshot in look[0].snapshots()]


def _for_method(
    found: Calibration, recording: Recording, settings: EstimationSettings
) -> Calibration:
    """Refuse a method that cannot work round the faults that were found."""
    try:
        check_method(found.sounder, settings)
    except InputError as error:
        raise InputError(f"{recording.files[0]}: {' '.join(found.notes)} But {error}") from None
    return found


def _screen(learn: bool, look: tuple[Sample, Sounder]) -> tuple[Screening, list[Note]]:
    """The first look, and a note if that broke down."""
    (sample, sounder), notes = look, list[Note]()
    found = Screening(sounder=sounder)
    if len(sample):
        with _survived("it could not be checked", notes):
            plain = all(part.conversion.pilots is None for part, _ in sample.pieces)
            found = screen(np.array(list(sample.snapshots())), sounder, learn=learn, reorder=plain)
    return found, notes


@contextmanager
def _survived(outcome: str, *links: list[Note]) -> Iterator[None]:
    """A breakdown only adds to these links' notes: estimation still doubts each snapshot."""
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError:
        raise
    except (ArithmeticError, LookupError, ValueError) as error:
        text = (
            f"The sounder is used as it is declared in all snapshots, since {outcome} ({error!r})"
            ": give a calibration, or try another choice of --snapshots."
        )
        for notes in links:
            notes.append(Note(text))


def _answer(
    questions: Sequence[Question | None], task: tuple[int, int, Sample, Sequence[Fitted | None]]
) -> Answer:
    link, _, sample, starts = task
    question = questions[link]
    assert question is not None
    with np.errstate(all="ignore"):
        return answer(question, sample.snapshots(), starts)


def _with_file(
    recordings: Sequence[Recording], calibrations: list[Calibration], path: Path
) -> list[Calibration]:
    """Write what was learned, or mark what an earlier run left and no recording declares."""
    pairs, maker = list(zip(recordings, calibrations, strict=True)), maker_of(path)
    try:
        if any(_learned(ours, each.sounder) for each, ours in pairs):
            if maker == "calibrate":
                raise InputError(f"{path} is from `beamtrack calibrate`: choose another folder")
            save_calibration(recordings, calibrations, path, "run")
        elif maker == "run" and not any(calibration_arrays(r.sounder, r.sounder) for r, _ in pairs):
            mark_outdated(path)
    except InputError as error:
        note = Note(f"The calibration was used, but not saved: {error}.", "calibrated/file")
        return [replace(calibrations[0], notes=(*calibrations[0].notes, note)), *calibrations[1:]]
    return calibrations


def _learned(calibration: Calibration, declared: Sounder) -> bool:
    spaced = calibration.sounder.element_spacing != declared.element_spacing
    patterns = (
        calibration.sounder.tx is not declared.tx or calibration.sounder.rx is not declared.rx
    )
    return bool(calibration.corrections or patterns or spaced)
