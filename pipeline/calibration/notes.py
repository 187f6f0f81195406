"""What calibration tells the user: what it found, in which snapshots, and what to do about it."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..dtypes import IntArray
from ..geometry import wrap
from ..notes import Note
from ..paths.estimate import Fault
from ..sounder.error_families import has_no_codebook
from ..sounder.sounder import ENDS, Sounder
from .flaws import DEAD, Flaw
from .learners import ArrayLearner
from .learning import Lesson
from .spacing import Spacing

SIDES = ("transmitter", "receiver")
HALF_TURN = 160  # degrees; a chain further off than this is called inverted
LISTED = 8  # indices in a note
EVERY = "in every snapshot"
REUSE = "To reuse this in other campaigns, name the calibration file under [calibration]."
TEXTS = {
    Fault.FFT_ORDER: "the subcarriers are stored in FFT order, so their halves were swapped in "
    'every snapshot. Say order = "fft" under [frequency].',
    Fault.TRUNCATED: "the integers were cut off {size}. Half a step was added back in every "
    "snapshot. Round them instead, or keep more bits.",
    Fault.IQ_IMAGE: "the receiver's I/Q imbalance leaves an image at {size} dB. It was taken out "
    "of every snapshot. Run the radio's I/Q calibration.",
    Fault.CONJUGATE: "the delays look mirrored: they are negative, and echoes come before the "
    "strongest path.{size} If the file holds I - jQ, switch conjugate under [channel]; if its "
    "subcarriers descend, give their order under [frequency].",
    Fault.CROSSED: "{ports} are crossed. The order {size} was used for every snapshot. Check the "
    "cables, or give [{end}] order.",
    Fault.PORT_DELAYS: "a skew shifts {ports} by up to {size} ns. It was taken out of every "
    "snapshot. Check the cables and the triggers.",
    Fault.PORT_GAINS: "{ports} differed from the others by {size}. This was corrected in every "
    "snapshot. Check the cable and the oscillator of each such chain.",
    Fault.ROLL_OFF: "all paths droop towards the band's edges, as by a pulse shape or a filter. "
    f"That was allowed for {EVERY}. {REUSE}",
    Fault.INTERPOLATED: "only {size} were used in every snapshot. The others repeat or interpolate "
    "them, or a filter has smoothed them into each other. Save the raw pilots alone.",
    Fault.PHASE_STEP: "there is a phase step between sub-bands at {size}. It was taken out of "
    "every snapshot. Unless your radio turns its sub-bands on purpose, as Wi-Fi does, check how "
    "they are joined.",
    Fault.JUNK: "the channel breaks off at {size}. That was left out of every snapshot. List it as "
    "drop under [frequency].",
}
DEATHS = dict(zip(DEAD, ("only zeros or NaN", "identical to another", "only noise"), strict=True))
UNSURE = (
    " Other ports could be the wrong ones instead, so all directions at that end may be shifted or "
    "mirrored. Calibrate against a source in a known direction."
)


def fault_notes(lesson: Lesson, sounder: Sounder, declared: Sounder) -> Iterator[Note]:
    """One for each flaw that the screening found."""
    found, dead = lesson.screening, []
    seen = f"In the snapshots that were checked ({found.snapshots} from all over the campaign),"
    for flaw in found.flaws:
        ports = "" if flaw.kind == Fault.CONJUGATE else port_names(sounder, flaw.end, flaw.places)
        if flaw.kind in DEAD:
            dead.append(f"{ports} ({DEATHS[flaw.kind]})")
            continue
        text = TEXTS[flaw.kind].format(ports=ports, size=_size(flaw, sounder), end=ENDS[flaw.end])
        text, cause = (text, "mended") if flaw.sure else (text + UNSURE, "hardware")
        yield Note(f"{seen} {text}", f"{cause}/{flaw.kind.name}/{flaw.end}")
    if sounder.incoherent != declared.incoherent:
        yield Note(f"{seen} {_incoherence(sounder, lesson.still)}", "incoherent")
    for side, name in zip(SIDES, (f"calibration_{end}" for end in ENDS), strict=True):
        if sounder.curved and not np.array_equal(getattr(sounder, name), getattr(declared, name)):
            yield Note(
                f"{seen} the {side}'s elements have gains of their own. These were learned and "
                f"corrected {EVERY}. {REUSE}",
                "calibrated",
            )
    if dead:
        yield Note(
            f"{seen} these ports are dead: {'; '.join(dead)}. They were left out of every "
            "snapshot. Check their cables and switches.",
            "dead_ports",
        )


def _size(flaw: Flaw, sounder: Sounder) -> str:
    """What the flaw's text says of its values."""
    values = flaw.values
    match flaw.kind:
        case Fault.TRUNCATED:
            return "downwards" if values[0] else "towards zero"
        case Fault.IQ_IMAGE:
            return f"{20 * np.log10(abs(values).max()):.0f}"
        case Fault.CONJUGATE:
            return " The conjugate of every snapshot was used." * values
        case Fault.PORT_DELAYS:
            return f"{1e9 * abs(values).max() / sounder.grid_size / sounder.subcarrier_spacing:.3g}"
        case Fault.INTERPOLATED:
            return _listed(np.flatnonzero(~values), "subcarrier")
        case Fault.PHASE_STEP:
            steps = np.flatnonzero(np.diff(values))
            jumps = ", ".join(f"{t:.0f}" for t in np.degrees(wrap(np.diff(values.imag)[steps])))
            return f"{_listed(steps + 1, 'subcarrier')} ({jumps} degrees)"
        case Fault.JUNK:
            cause = (
                "a sub-band with a phase of its own" if flaw.unknowns else "junk, as guard bins do"
            )
            return f"{_listed(flaw.places, 'subcarrier')}, where the file holds {cause}"
        case Fault.PORT_GAINS:
            logs = values[flaw.places]
            levels, turns = 20 / np.log(10) * logs.real, np.degrees(wrap(logs.imag))
            sizes = [f"{a:.1f} dB and {b:.0f} degrees" for a, b in zip(levels, turns, strict=True)]
            listed = ", ".join(sizes[:3]) + ", ..." * (len(sizes) > 3)
            return "half a turn" if (abs(turns) > HALF_TURN).all() else listed
    return str(values.tolist())


def _incoherence(sounder: Sounder, still: bool) -> str:
    kind = sounder.incoherent
    if still:
        return (
            "the ports' phases fit no direction, and one still scene cannot calibrate them or the "
            "frequency response. All directions are therefore coarse, and paths may be spurious. "
            "Record the source from several directions, or give a calibration."
        )
    what, lost = "subcarriers", "every snapshot has directions but no delays"
    if kind == "ports":
        what, lost = "beams or ports", "all directions rest on amplitudes alone, and are coarse"
    if sounder.curved:
        lost = "each one's is fitted anew in every snapshot, and directions are less precise"
    return (
        f"the {what} share no phase, so {lost}. If your radio works that way, say incoherent = "
        f'"{kind}" under [channel]; otherwise check its phase reference.'
    )


def hardware_notes(lesson: Lesson, removed: float) -> list[Note]:
    """One on the parts that were learned and on the errors that were left in, or none."""
    parts = [
        f"the {SIDES[part]}'s {' and '.join(learner.supported)}"
        if isinstance(learner := lesson.learners[part], ArrayLearner)
        else "the frequency response"
        for part in lesson.learned
    ]
    sample, text = f"{len(lesson.useful)} snapshots from all over the campaign", ""
    if parts:
        text = f"From {sample}, self-calibration learned {', '.join(parts)}"
        text += ", and corrected every snapshot"
        share = min(np.floor(1000 * removed), 999) / 10
        text += f", which removed {share:.1f} % of the arrays' misfit" * (removed >= 0)
    if not (doubted := lesson.doubted):
        return [Note(f"{text}. {REUSE}", "calibrated")] if parts else []
    if lesson.still:
        trouble = (
            "show from too few directions to be told from close paths, so they were left in. "
            "Record the source from more directions, or give a calibration."
        )
    elif doubted[0] in lesson.learned:
        trouble = (
            "also change during the campaign or with direction, and that part was left in. Run "
            "shorter parts with --snapshots, or measure the pattern anew."
        )
    else:
        trouble = (
            "change during the campaign in ways that are no step of a port's gain, so they were "
            "left in. Run the parts before and after a change separately, with --snapshots."
        )
    whose = " and ".join(f"the {SIDES[end]}'s" for end in doubted)
    return [
        Note(f"{f'{text}. But' if parts else f'In {sample},'} {whose} errors {trouble}", "hardware")
    ]


def spacing_note(sounder: Sounder, spacing: Spacing) -> Note:
    """For a sounder that has been given this `spacing`."""
    sizes = 1e3 * np.reshape(sounder.element_spacing, (2, 2))  # type: ignore[arg-type]
    parts = [
        f"{sizes[end, 0]:.4g} by {sizes[end, 1]:.4g} mm at the {SIDES[end]} "
        f"({', '.join(f'{100 * (scale - 1):+.1f} %' for scale in spacing.scale[end])})"
        for end in (0, 1)
        if (spacing.scale[end] != 1).any()
    ]
    return Note(
        "In snapshots from all over the campaign, the direct paths meet only with an element "
        f"spacing of {' and '.join(parts)}. That was used for every snapshot. Measure the array, "
        "and correct element_spacing or the carrier.",
        "mended/spacing",
    )


def _listed(indices: Sequence[int | str] | IntArray, one: str) -> str:
    """As in "ports 1, 4 and 6"."""
    words = [str(index) for index in indices[:LISTED]]
    words += [f"{len(indices) - LISTED} more"] if len(indices) > LISTED else []
    return (
        f"{one} {words[0]}"
        if len(words) == 1
        else f"{one}s {', '.join(words[:-1])} and {words[-1]}"
    )


def port_names(sounder: Sounder, end: int, indices: Sequence[int] | IntArray) -> str:
    """As in "the receiver's antennas 2 and 3"."""
    array = sounder.arrays[end]
    one = "port" if hasattr(array, "values") else "antenna" if has_no_codebook(array) else "beam"
    return f"the {SIDES[end]}'s {_listed(indices, one)}"
