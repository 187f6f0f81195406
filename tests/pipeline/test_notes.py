import pickle

from beamtrack.pipeline.notes import Note, gravest_first


def test_each_cause_is_said_once_and_the_gravest_first():
    notes = [
        Note("Time is the index.", "assumed"),
        Note("The origin is the station.", "assumed"),
        "Plain.",
        "Plain.",
        Note("The fit is poor.", "poor_fit"),
        Note("A's antenna 3 is off.", "hardware/a"),
        Note("B's antenna 1 is off.", "hardware/b"),
        Note("The clock drifts.", "clock"),
        Note("The clock drifts, as I said.", "clock"),
    ]
    assert gravest_first(pickle.loads(pickle.dumps(notes))) == [
        notes[row] for row in (7, 5, 6, 2, 0, 1)
    ]
    assert gravest_first([*notes[4:7], Note("No phase.", "incoherent")]) == ["No phase."]


def test_what_several_stations_share_is_one_note():
    notes = [Note(f"Station {name}: no phase.", f"incoherent/{name}") for name in "abc"]
    notes.append(Note("Station b: port 3 is dead.", "dead_ports/b"))
    merged = gravest_first(notes)
    assert merged == ["Stations a, b and c: no phase.", "Station b: port 3 is dead."]
    assert gravest_first(merged) == merged
