"""Notes: one plain sentence for each cause of trouble, the gravest first."""

import re
from collections.abc import Iterable

# Gravest first: what makes results wrong, what withholds them, what widens them, what was assumed.
CAUSES = (
    "unreadable", "station", "clock", "heading", "poses", "aids", "subcarriers", "incoherent",
    "dead_ports", "moving_scene", "motion", "no_pose", "invalid", "empty", "failed",
    "no_paths", "unobservable", "ambiguous", "hardware", "mismatch", "poor_fit", "deviations",
    "no_covariance", "coverage", "mended", "calibrated", "other", "dense_multipath", "assumed",
    "ambiguous_angle", "ambiguous_delay", "outside_pattern", "outside_sector",
)  # fmt: skip
_MISFIT = ("mismatch", "poor_fit", "deviations", "dense_multipath", "ambiguous_angle")
# A cause, and the lesser notes that would only repeat it in other words.
SYMPTOMS = {
    "unreadable": ("invalid",),
    **dict.fromkeys(("station", "clock", "heading", "poses", "moving_scene"), ("deviations",)),
    "incoherent": ("hardware", *_MISFIT),
    **dict.fromkeys(("subcarriers", "hardware", "mismatch", "poor_fit"), _MISFIT),
}


class Note(str):
    """A sentence that knows its cause.

    The cause is one of `CAUSES`, which "/" and any detail may follow, as in "station/north":
    notes that differ in the detail are both kept. A plain sentence is a cause of its own.
    """

    cause: str

    def __new__(cls, text: str, cause: str = "other") -> "Note":
        note = super().__new__(cls, " ".join(text.splitlines()))
        note.cause = " ".join(cause.splitlines())
        return note


def as_notes(sentences: Iterable[str], kind: str = "other") -> list[Note]:
    """The sentences as notes; plain ones are of this `kind`."""
    return [each if isinstance(each, Note) else Note(each, kind) for each in sentences]


def gravest_first(sentences: Iterable[str]) -> list[Note]:
    """The first note of each cause, without those that are symptoms of a graver one."""
    kept: dict[str, Note] = {}
    explained: set[str] = set()
    for note in sorted(as_notes(sentences), key=lambda note: CAUSES.index(_kind(note))):
        if _kind(note) not in explained:
            kept.setdefault(note if note.cause in ("other", "assumed") else note.cause, note)
            explained |= set(SYMPTOMS.get(_kind(note), ())) - {_kind(note)}
    return _once_for_all_stations(kept.values())


def _kind(note: Note) -> str:
    name = note.cause.partition("/")[0]
    return name if name in CAUSES else "other"


def _once_for_all_stations(notes: Iterable[Note]) -> list[Note]:
    """Notes that differ only in their "Station x: " as one."""
    alike: dict[tuple[bool, str], list[tuple[str, Note]]] = {}
    for note in notes:
        named = re.fullmatch("Station (.+?): (.+)", note)
        name, text = named.groups() if named else ("", note)
        alike.setdefault((bool(named), text), []).append((name, note))
    merged = []
    for (of_station, text), (*others, (last, note)) in alike.items():
        if of_station and others:
            names = ", ".join(name for name, _ in others)
            note = Note(f"Stations {names} and {last}: {text}", note.cause)
        merged.append(note)
    return merged
