"""The stage before estimation: learn the hardware from a sample of each link's snapshots."""

import json
import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from beamtrack.io.calibration_file import (
    CALIBRATION_FILE,
    RESPONSES,
    calibration_arrays,
    write_calibration,
)
from beamtrack.io.folder import replace_own
from beamtrack.io.reading.containers.part import Part
from beamtrack.io.reading.containers.streaming import content_stamps, stream_snapshots
from beamtrack.io.reading.recording import Recording
from beamtrack.pipeline.calibration.learning import Lesson, Round, learn_hardware
from beamtrack.pipeline.calibration.results import Calibration
from beamtrack.pipeline.calibration.sample import Answer, Question, answer
from beamtrack.pipeline.calibration.scenes import scene_folds, scene_signature
from beamtrack.pipeline.calibration.screening import FITTED, Screening, screen
from beamtrack.pipeline.calibration.verdict import verdict, with_stations
from beamtrack.pipeline.dtypes import ComplexArray, IntArray
from beamtrack.pipeline.errors import InputError
from beamtrack.pipeline.estimation.snapshot import check_method
from beamtrack.pipeline.notes import Note, as_notes
from beamtrack.pipeline.paths.estimate import PathEstimate
from beamtrack.pipeline.settings import EstimationSettings
from beamtrack.pipeline.sounder.sounder import ENDS, Sounder

from .engine import Engine, one_thread
from .preflight import estimation_release
from .store import Store, digest, pack

# Learning from n snapshots adds about (unknowns / n) noise variances to each of the others.
SMALLEST_SAMPLE, LARGEST_SAMPLE, SAMPLED_SHARE = 32, 96, 0.01
MOST_SCREENED, SCREENED_ENTRIES = 16, 1 << 17  # more of small snapshots, which cost nothing


@dataclass(frozen=True, eq=False)
class Sample:
    """Some of a link's snapshots: each file with its rows."""

    pieces: tuple[tuple[Part, range], ...]

    @classmethod
    def of(cls, parts: Sequence[Part], rows: IntArray) -> "Sample":
        """The `rows` of the whole link, ascending."""
        edges, pieces = np.cumsum([0, *(part.snapshots for part in parts)]), []
        owner = np.searchsorted(edges, rows, "right") - 1
        for index in np.unique(owner):
            own = (rows[owner == index] - edges[index]).tolist()
            whole = range(own[0], own[-1] + 1, own[1] - own[0] if own[1:] else 1)
            spans = [whole] if list(whole) == own else [range(row, row + 1) for row in own]
            pieces += [(parts[index], span) for span in spans]
        return cls(tuple(pieces))

    def __len__(self) -> int:
        return sum(len(rows) for _, rows in self.pieces)

    def snapshots(self) -> Iterator[ComplexArray]:
        """NaN for one that cannot be read, which estimation will report."""
        for part, rows in self.pieces:
            for each in stream_snapshots(part, rows):
                yield (
                    np.full(part.shape, np.nan, part.dtype)
                    if isinstance(each, InputError)
                    else each
                )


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
    store = None if folder is None else Store(folder, "calibration")
    links = [
        (each.name, each.link.uplink, each.sounder, each.parts, [*map(content_stamps, each.parts)])
        for each in (recordings if store is not None else ())
    ]
    samples = [_spread(rows, LARGEST_SAMPLE) for rows in chosen], [*map(len, chosen)]
    key = digest([estimation_release(), links, samples, settings.calibrate, settings.method])
    if store is not None and store.has(key):
        stored = store.load(key)
        calibrations = [_restored(stored, n, each.sounder) for n, each in enumerate(recordings)]
    else:
        with one_thread():
            calibrations = _calibrate(recordings, chosen, settings, engine)
        if store is not None:
            pairs = enumerate(zip(calibrations, recordings, strict=True))
            arrays = [_stored(ours, n, theirs.sounder) for n, (ours, theirs) in pairs]
            store.save(key, pack({name: each[name] for each in arrays for name in each}))
    if folder is not None:
        calibrations = _with_file(recordings, calibrations, folder / CALIBRATION_FILE)
    return calibrations


def calibrated(recording: Recording, calibration: Calibration) -> Recording:
    """The recording that estimation reads."""
    parts = _reordered(recording.parts, calibration.order)
    return replace(recording, sounder=calibration.sounder, parts=parts)


def save_calibration(
    recordings: Sequence[Recording], calibrations: Sequence[Calibration], path: Path
) -> None:
    """Write the file that `[calibration]` reads."""
    pairs = zip(recordings, calibrations, strict=True)
    write_calibration({each.name: (ours.sounder, each.sounder) for each, ours in pairs}, path)


def _calibrate(
    recordings: Sequence[Recording],
    chosen: Sequence[range | IntArray],
    settings: EstimationSettings,
    engine: Engine,
) -> list[Calibration]:
    looks = []
    for recording, rows in zip(recordings, chosen, strict=True):
        count = np.clip(SCREENED_ENTRIES // prod(recording.sounder.shape), FITTED, MOST_SCREENED)
        looks.append((Sample.of(recording.parts, _spread(rows, count)), recording.sounder))
    screenings = engine.map(partial(_screen, settings.calibrate), looks)
    lessons = [Lesson(found, found.sounder) for found in screenings]
    # The paper's estimators are kept as published.
    if settings.method == "ml" and any(any(found.suspect) for found in screenings):
        _learn(lessons, recordings, chosen, engine)
    calibrations = [
        _for_method(_verdict(lesson, recording), recording, settings)
        for lesson, recording in zip(lessons, recordings, strict=True)
    ]
    return with_stations(calibrations, [recording.name for recording in recordings])


def _learn(
    lessons: Sequence[Lesson],
    recordings: Sequence[Recording],
    chosen: Sequence[range | IntArray],
    engine: Engine,
) -> None:
    samples, folds = [], []
    for lesson, recording, rows in zip(lessons, recordings, chosen, strict=True):
        count = int(np.clip(SAMPLED_SHARE * len(rows), SMALLEST_SAMPLE, LARGEST_SAMPLE))
        samples.append((_reordered(recording.parts, lesson.screening.order), _spread(rows, count)))
    looks = [
        (Sample.of(*each), lesson.sounder) for each, lesson in zip(samples, lessons, strict=True)
    ]
    signatures = engine.map(_signatures, looks)
    for lesson, (parts, rows), own in zip(lessons, samples, signatures, strict=True):
        members, lesson.still = scene_folds(own, lesson.screening.error)
        folds.append([Sample.of(parts, rows[fold]) for fold in members])

    def ask(questions: Round) -> list[list[Answer]]:
        tasks = [
            (link, sample, asked[1][fold] if asked[1] else [None] * len(sample))
            for link, asked in enumerate(questions)
            for fold, sample in enumerate(folds[link])
            if asked is not None
        ]
        shared = [asked and asked[0] for asked in questions]
        replies = list(zip(tasks, engine.map(partial(_answer, shared), tasks), strict=True))
        return [[reply for task, reply in replies if task[0] == n] for n in range(len(folds))]

    learn_hardware(lessons, [recording.link.ends[1] for recording in recordings], ask)


def _signatures(look: tuple[Sample, Sounder]) -> list[ComplexArray | None]:
    return [scene_signature(snapshot, look[1]) for snapshot in look[0].snapshots()]


def _verdict(lesson: Lesson, recording: Recording) -> Calibration:
    """With the declared sounder itself if nothing changed, though a copy came from a worker."""
    found = verdict(lesson, recording.sounder, recording.link.ends[1])
    return _restored(_stored(found, 0, recording.sounder), 0, recording.sounder)


def _for_method(
    found: Calibration, recording: Recording, settings: EstimationSettings
) -> Calibration:
    """Refuse a method that cannot work round the faults that were found."""
    try:
        check_method(found.sounder, settings)
    except InputError as error:
        raise InputError(f"{recording.files[0]}: {' '.join(found.notes)} But {error}") from None
    return found


def _screen(learn: bool, look: tuple[Sample, Sounder]) -> Screening:
    sample, sounder = look
    if len(sample) == 0:
        return Screening(sounder=sounder)
    snapshots = np.array(list(sample.snapshots()))
    try:
        with np.errstate(all="ignore"):
            plain = all(part.conversion.pilots is None for part, _ in sample.pieces)
            return screen(snapshots, sounder, learn=learn, reorder=plain)
    except np.linalg.LinAlgError:  # estimation has its own word for each snapshot that is to blame
        logging.getLogger(__name__).warning("The sounder could not be checked", exc_info=True)
        return Screening(sounder=sounder)


def _answer(
    questions: Sequence[Question | None], task: tuple[int, Sample, Sequence[PathEstimate | None]]
) -> Answer:
    link, sample, starts = task
    question = questions[link]
    assert question is not None
    with np.errstate(all="ignore"):
        return answer(question, sample.snapshots(), starts)


def _spread(rows: range | IntArray, count: int) -> IntArray:
    """At most `count` of them, evenly spaced, so that a file is read in one stride."""
    count = min(int(count), len(rows))
    step = max(len(rows) // max(count, 1), 1)
    if len(rows) > 1.2 * step * count:
        step += 1
    first = (len(rows) - 1 - step * min(count - 1, (len(rows) - 1) // step)) // 2
    return np.array(rows[first::step][:count], np.int64)


def _reordered(parts: tuple[Part, ...], order: IntArray | None) -> tuple[Part, ...]:
    if order is None:
        return parts
    reordered = []
    for part in parts:
        kept, factor = part.conversion.subcarriers, part.conversion.factor
        conversion = replace(
            part.conversion,
            subcarriers=order if kept is None else kept[order],
            factor=factor[order] if factor is not None and factor.size > 1 else factor,
        )
        reordered.append(replace(part, conversion=conversion))
    return tuple(reordered)


def _with_file(
    recordings: Sequence[Recording], calibrations: list[Calibration], path: Path
) -> list[Calibration]:
    """Write what was learned, or remove what an earlier run left and no recording declares."""
    pairs = list(zip(recordings, calibrations, strict=True))
    try:
        if any(ours.corrections or ours.removed >= 0 for ours in calibrations):
            save_calibration(recordings, calibrations, path)
        elif path.exists() and not any(calibration_arrays(r.sounder, r.sounder) for r, _ in pairs):
            with suppress(InputError):  # somebody else's file stays
                with replace_own(path) as draft:
                    draft.touch()
                path.unlink()
    except InputError as error:
        note = Note(f"The calibration was used, but not saved: {error}.", "calibrated/file")
        return [replace(calibrations[0], notes=(*calibrations[0].notes, note)), *calibrations[1:]]
    return calibrations


def _stored(calibration: Calibration, link: int, declared: Sounder) -> dict[str, Any]:
    sounder = calibration.sounder
    before = calibration_arrays(declared, declared)
    arrays = {
        name: value
        for name, value in calibration_arrays(sounder, declared).items()
        if not np.array_equal(value, before.get(name))  # type: ignore[arg-type]
    }
    arrays |= {f"correction/{name}": value for name, value in calibration.corrections.items()}
    arrays |= {} if calibration.order is None else {"order": calibration.order}
    notes = [(str(note), note.cause) for note in as_notes(calibration.notes)]
    facts = [notes, calibration.pointing, calibration.removed, sounder.incoherent]
    return {f"{link}/{name}": v for name, v in (arrays | {"facts": json.dumps(facts)}).items()}


def _restored(stored: dict[str, Any], link: int, declared: Sounder) -> Calibration:
    own = {k.partition("/")[2]: v for k, v in stored.items() if k.startswith(f"{link}/")}
    notes, pointing, removed, incoherent = json.loads(str(own["facts"]))
    fields = {name: own[name] for name in RESPONSES if name in own}
    for end in ENDS:
        if f"dead_{end}" in own:
            fields[f"dead_{end}"] = tuple(np.flatnonzero(own[f"dead_{end}"]))
        if f"pattern_{end}" in own:
            pattern = getattr(declared, end)
            fields[end] = replace(
                pattern, values=own[f"pattern_{end}"].reshape(pattern.values.shape)
            )
    if "element_spacing" in own:
        fields["element_spacing"] = tuple(own["element_spacing"])
    if incoherent != declared.incoherent:
        fields["incoherent"] = incoherent
    return Calibration(
        sounder=replace(declared, **fields) if fields else declared,
        notes=tuple(Note(*note) for note in notes),
        pointing=tuple(pointing),
        removed=removed,
        corrections={k.partition("/")[2]: v for k, v in own.items() if k.startswith("correction/")},
        order=own.get("order"),
    )
