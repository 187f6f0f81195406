"""What calibration tells the user: what it found, in which snapshots, and what to do about it."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..dtypes import IntArray
from ..geometry import wrap
from ..notes import Note
from ..sounder.error_families import has_no_codebook
from ..sounder.reading import Reading
from ..sounder.sounder import ENDS, Sounder
from .band_faults import BandFaults
from .learners import ArrayLearner
from .learning import Lesson
from .spacing import Spacing
from .wavefronts import Outliers

SIDES = ("transmitter", "receiver")
HALF_TURN = np.radians(160)  # a chain further off than this is called inverted
WIDEST_GUARD = 0.2  # of the band
LISTED = 8  # indices in a note


def fault_notes(lesson: Lesson, sounder: Sounder, declared: Sounder) -> Iterator[Note]:
    """One for each gross fault that the screening found."""
    found = lesson.screening
    seen = f"In the snapshots that were checked ({found.snapshots} from all over the campaign),"
    for kind, text in _reading_texts(found.reading, sounder):
        yield Note(f"{seen} {text}", f"mended/{kind}")
    if found.backwards:
        done = " The conjugate of every snapshot was used." * bool(found.reading.conjugate)
        yield Note(
            f"{seen} the delays look mirrored: they are negative, and echoes come before the "
            f"strongest path.{done} If the file holds I - jQ, switch conjugate under [channel]; if "
            "its subcarriers descend, give their order under [frequency].",
            "mended/conjugate",
        )
    if found.tapered:
        yield Note(
            f"{seen} all paths droop towards the band's edges, as by a pulse shape or a filter. "
            "That was allowed for in every snapshot. To reuse it in other campaigns, name the "
            "calibration file under [calibration].",
            "calibrated/taper",
        )
    if found.filled is not None:
        pilots = np.flatnonzero(~found.filled)
        yield Note(
            f"{seen} only {_listed(pilots, 'subcarrier')} hold measurements, and the others repeat "
            "or interpolate them. Those were left out of every snapshot. Save the pilots alone.",
            "mended/filled",
        )
    if found.band is not None:
        yield from _band_notes(seen, found.band)
    if sounder.incoherent != declared.incoherent:
        yield Note(f"{seen} {_incoherence(sounder, lesson.still)}", "incoherent")
    dead = []
    for end in (0, 1):
        noisy = found.noisy.get(end, np.zeros(sounder.ports[end], bool))
        copies = found.copies.get(end, np.zeros_like(noisy))
        blank = declared.live[end] & ~sounder.live[end] & ~noisy & ~copies
        kinds = {"only zeros or NaN": blank, "only noise": noisy, "identical to another": copies}
        for what, ports in kinds.items():
            if ports.any():
                dead.append(f"{port_names(sounder, end, np.flatnonzero(ports))} ({what})")
        if (gross := lesson.gross(end)) is not None:
            cause = f"{'mended' if gross.sure else 'hardware'}/{end}"
            yield Note(f"{seen} {_gross_text(sounder, end, gross)}", cause)
    if dead:
        yield Note(
            f"{seen} these ports are dead: {'; '.join(dead)}. They were left out of every "
            "snapshot. Check their cables and switches.",
            "dead_ports",
        )


def _reading_texts(reading: Reading, sounder: Sounder) -> Iterator[tuple[str, str]]:
    if reading.order is not None:
        yield "order", (
            "the subcarriers are stored in FFT order, so their halves were swapped in every "
            'snapshot. Say order = "fft" under [frequency].'
        )  # fmt: skip
    if reading.bias is not None:
        yield "bias", (
            f"the integers were cut off {'downwards' if reading.bias[0] else 'towards zero'}. Half "
            "a step was added back in every snapshot. Round them instead, or keep more bits."
        )  # fmt: skip
    if reading.image is not None:
        level = 20 * np.log10(abs(reading.image).max())
        yield "image", (
            f"the receiver's I/Q imbalance leaves an image at {level:.0f} dB. It was taken out of "
            "every snapshot. Run the radio's I/Q calibration."
        )  # fmt: skip
    for end in (0, 1):
        if (order := reading.port_order(end)) is not None:
            doubt = " Its mirror image fits too, so the directions may be mirrored."
            yield f"ports/{end}", (
                f"{port_names(sounder, end, np.flatnonzero(order != np.arange(len(order))))} are "
                f"crossed. The order {order.tolist()} was used for every snapshot."
                f"{doubt * reading.mirrored_too} Check the cables, or give [{ENDS[end]}] order."
            )  # fmt: skip
        if reading.turns is not None and reading.turns.shape[end] > 1:
            turn = np.angle(reading.turns[..., 1] / reading.turns[..., 0]).take(0, 1 - end)
            late = 1e9 * turn / (2 * np.pi * (sounder.frequency[1] - sounder.frequency[0]))
            ports = np.flatnonzero(abs(late) > abs(late).max() / 4)
            yield f"skew/{end}", (
                f"a skew shifts {port_names(sounder, end, ports)} by up to {abs(late).max():.3g} "
                "ns. It was taken out of every snapshot. Check the cables and the triggers."
            )  # fmt: skip


def _band_notes(seen: str, band: BandFaults) -> Iterator[Note]:
    if len(steps := band.steps):
        kept = np.flatnonzero(band.response)
        before = band.response[kept[np.searchsorted(kept, steps) - 1]]
        turns = ", ".join(
            f"{t:.0f}" for t in np.angle(band.response[steps] / before, True)[:LISTED]
        )
        yield Note(
            f"{seen} there is a phase step between sub-bands at {_listed(steps, 'subcarrier')} "
            f"({turns} degrees). It was taken out of every snapshot. Unless your radio turns its "
            "sub-bands on purpose, as Wi-Fi does, check how they are joined.",
            "mended/steps",
        )
    if len(junk := np.flatnonzero(band.junk)):
        cause = "junk, as guard bins do"
        runs = np.split(junk, np.flatnonzero(np.diff(junk) > 1) + 1)
        if max(map(len, runs)) > WIDEST_GUARD * len(band.junk):
            cause = "a sub-band with a phase of its own"
        yield Note(
            f"{seen} the channel breaks off at {_listed(junk, 'subcarrier')}, where the file holds "
            f"{cause}. That was left out of every snapshot. List it as drop under [frequency].",
            "mended/junk",
        )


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


def _gross_text(sounder: Sounder, end: int, gross: Outliers) -> str:
    turns = wrap(gross.values.imag)
    size = ", ".join(
        f"{20 / np.log(10) * value.real:.1f} dB and {np.degrees(turn):.0f} degrees"
        for value, turn in list(zip(gross.values, turns, strict=True))[:3]
    )
    size = "half a turn" if (abs(turns) > HALF_TURN).all() else size + ", ..." * (len(turns) > 3)
    cure = "Check the cable and the oscillator of each such chain."
    if not gross.sure:
        cure = (
            "Other ports could be the wrong ones instead, so all directions at that end may be "
            "shifted. Calibrate against a source in a known direction."
        )
    return (
        f"{port_names(sounder, end, gross.ports)} differed from the others by {size}. This was "
        f"corrected in every snapshot. {cure}"
    )


def hardware_notes(lesson: Lesson, learned: Sequence[int], removed: float) -> list[Note]:
    """One on the parts that were `learned` and on the errors that were left in, or none."""
    parts = [
        f"the {SIDES[part]}'s {' and '.join(learner.supported)}"
        if isinstance(learner := lesson.learners[part], ArrayLearner)
        else "the frequency response"
        for part in sorted(learned)
    ]
    sample, text = f"{len(lesson.useful)} snapshots from all over the campaign", ""
    if parts:
        text = f"From {sample}, self-calibration learned {', '.join(parts)}"
        text += ", and corrected every snapshot"
        if removed >= 0:
            text += (
                f", which removed {min(np.floor(1000 * removed), 999) / 10:.1f} % of the residual"
            )
    if not (doubted := lesson.doubted):
        reuse = "To reuse this in other campaigns, name the calibration file under [calibration]."
        return [Note(f"{text}. {reuse}", "calibrated")] if parts else []
    if lesson.still:
        trouble = (
            "show from too few directions to be told from close paths, so they were left in. "
            "Record the source from more directions, or give a calibration."
        )
    elif doubted[0] in learned:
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
